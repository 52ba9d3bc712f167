//! The variances and covariances of levels as differences from their origins.
//!
//! With C the covariance of the levels if the slopes were known, and a the shares of a group,
//!
//! ```text
//! Var(ψ_j - a'ψ) = C_jj - 2 (Ca)_j + a'Ca + the slopes' share
//! ```
//!
//! The diagonal of C is the same for any origin, and is nearly all of the cost. A covariance matrix
//! costs one product with C for each of its columns.

use super::means::Covariance;
use super::{LevelErrors, LevelVariances, Note, Variance};
use crate::design::Layout;
use crate::error::Result;
use crate::matrix::{Matrix, dot, tabulate};
use crate::parallel::blocks;
use crate::variance::covariance::Combinations;
use crate::variance::origins::Origins;
use crate::variance::simulated::{Diagonal, Known};
use crate::variance::ties::tied_levels;

pub(crate) struct Differences<'d> {
    variances: &'d LevelVariances<'d>,
    origins: &'d Origins,
    /// Those of [`LevelVariances`], less their origins'. A negative binomial's θ adds a last column.
    weights: Matrix,
    paired: Option<Matrix>,
}

/// The covariance matrix of some levels.
pub(crate) struct LevelCovariance {
    /// NaN in the row and the column of a level that has no standard error.
    pub(crate) matrix: Matrix,
    pub(crate) notes: Vec<Option<Note>>,
}

impl<'d> Differences<'d> {
    pub(crate) fn new(variances: &'d LevelVariances<'d>, origins: &'d Origins) -> Self {
        let (levels, sandwich) = (origins.levels(), variances.sandwich);
        let mut weights = variances.weights.resized(levels, variances.weights.cols);
        let mut paired =
            variances.paired.as_ref().map(|paired| paired.resized(levels, paired.cols));
        if let Some(theta) = &sandwich.estimator.theta {
            let ([b, c], variance) = (theta.directions(), theta.variance);
            let scale = if paired.is_some() { 1.0 } else { variance.sqrt() };
            weights = weights.beside(&Matrix::from_fn(levels, 1, |l, _| scale * b[l]));
            let partner = Matrix::from_fn(levels, 1, |l, _| variance * b[l] - 2.0 * c[l]);
            paired = paired.map(|paired| paired.beside(&partner));
        }
        for table in std::iter::once(&mut weights).chain(&mut paired) {
            sandwich.system.design.layout.report(&mut table.data, table.cols);
            origins.subtract(&mut table.data, table.cols);
        }
        Self { variances, origins, weights, paired }
    }

    /// Under iid errors, the slopes' share of the covariance is the product of this with itself.
    pub(crate) fn into_weights(self) -> Matrix {
        let slopes = 0..self.variances.sandwich.regression.kept.len();
        let of_theta = self.variances.weights.cols..self.weights.cols;
        self.weights.select(&slopes.chain(of_theta).collect::<Vec<_>>())
    }

    fn layout(&self) -> &Layout {
        &self.variances.sandwich.system.design.layout
    }

    fn at_known_slopes(&self) -> Covariance<'_> {
        let LevelVariances { sandwich, meat, .. } = self.variances;
        let effects = &sandwich.system.effects;
        let bases = Some(self.layout()).filter(|layout| layout.has_slopes());
        Covariance { effects, meat: meat.as_ref(), bases, control: sandwich.control }
    }

    /// The slopes' share of the covariance of two levels, before it is made symmetric.
    fn of_slopes(&self, a: usize, b: usize) -> f64 {
        dot(self.weights.row(a), self.paired.as_ref().unwrap_or(&self.weights).row(b))
    }

    /// Whether a level is zero whatever the data: as its own origin, or as a further reference.
    fn is_fixed(&self, level: usize) -> bool {
        let is_grounded = || self.variances.sandwich.system.is_fixed(level);
        self.origins.is_own(level) || (!self.origins.is_pooled(level) && is_grounded())
    }

    /// With a meat, the size of the terms of each level's entry of C.
    fn magnitudes(&self) -> Option<Vec<f64>> {
        let LevelVariances { meat, level_magnitudes, .. } = self.variances;
        meat.as_ref().map(|_| self.layout().reported_variances(level_magnitudes.clone()))
    }

    /// The standard errors of the `chosen` levels, from their variances before scaling. `magnitudes`
    /// has, by level, the size of the terms of C.
    fn std_errors(&self, chosen: &[usize], values: &[f64], magnitudes: &[f64]) -> Result<Vec<f64>> {
        let Self { variances, origins, weights, .. } = self;
        let (system, regression) = (variances.sandwich.system, variances.sandwich.regression);
        let of_origins = origins.means(magnitudes, 1).data;
        let own_size =
            |(own, weight): (usize, f64)| weight * weight / system.effects.matrix().weight(own);
        let variance = |i: usize| match chosen[i] {
            level if self.is_fixed(level) || self.layout().vanishes(level) => Variance::default(),
            level => Variance {
                value: values[i],
                magnitude: magnitudes[level]
                    + of_origins[origins.group(level)]
                    + variances.slopes_magnitude(weights.row(level).iter().copied()),
                least_size: (1.0 - origins.share(level)).powi(2)
                    * self.layout().loadings(level).map(own_size).sum::<f64>(),
            },
        };
        let combinations = |batch: &[usize]| {
            let levels: Vec<usize> = batch.iter().map(|&i| chosen[i]).collect();
            let on_slope = |s: usize, j: usize| weights[(levels[j], s)];
            let slopes = Matrix::from_fn(regression.kept.len(), levels.len(), on_slope);
            Combinations {
                levels: Some(self.at_known_slopes().in_bases(origins.differences(&levels))),
                slopes,
            }
        };
        let mut errors = variances.std_errors(tabulate(chosen.len(), variance), combinations)?;
        for (error, &level) in errors.iter_mut().zip(chosen) {
            // A zero would claim perfect precision.
            if (*error == 0.0 && !self.is_fixed(level)) || self.layout().vanishes(level) {
                *error = f64::NAN;
            }
        }
        Ok(errors)
    }

    /// Those of the `chosen` levels, from their variances' `values` and their `std_errors`.
    fn notes(
        &self,
        chosen: &[usize],
        (values, std_errors): (&[f64], &[f64]),
        counts: &[u64],
    ) -> Result<Vec<Option<Note>>> {
        let LevelVariances { sandwich, meat, confined, .. } = self.variances;
        if sandwich.scale().is_nan() {
            return Ok(vec![None; chosen.len()]);
        }
        let tied = meat.as_ref().map(|_| tied_levels(sandwich, Some(self.origins))).transpose()?;
        let is_multi_way = sandwich.estimator.method.is_multi_way();
        let note = |(i, &level): (usize, &usize)| match &tied {
            _ if self.layout().vanishes(level) => Some(Note::NotIdentified),
            _ if self.is_fixed(level) => None,
            Some(_) if counts[level] == 1 => Some(Note::OneRow),
            Some(_) if confined[level] => Some(Note::OneCluster),
            Some(tied) if tied[level] => Some(Note::LeverageOne),
            _ if is_multi_way && values[i] < 0.0 => None,
            _ => std_errors[i].is_nan().then_some(Note::BelowRounding),
        };
        Ok(chosen.iter().enumerate().map(note).collect())
    }

    /// Of every level, if the origins are means. `counts` has each level's observations.
    pub(crate) fn errors(&self, counts: &[u64]) -> Result<LevelErrors> {
        let Self { variances, origins, .. } = *self;
        // The exact diagonal comes first, since any factor that it makes serves the solves too.
        let exact = variances.tolerance.is_none().then(|| variances.diagonal()).transpose()?;
        let of_centring = self.at_known_slopes().of_centring(origins)?;
        let rest = |level: usize| match self.is_fixed(level) {
            true => f64::INFINITY,
            false => of_centring[level] + self.of_slopes(level, level),
        };
        let Diagonal { values: diagonal, deviations } = match variances.tolerance {
            None => Diagonal::exact(self.layout().reported_variances(exact.unwrap_or_default())),
            Some(tolerance) => {
                let base = variances.sandwich.system.design.references[0] as usize;
                let of_base = variances.columns(&[base])?.0.data[base];
                variances
                    .diagonal_within(&Known { rest: &rest, base: (base, of_base) }, tolerance)?
            }
        };
        let all: Vec<usize> = (0..origins.levels()).collect();
        let values = tabulate(all.len(), |level| diagonal[level] + rest(level));
        let std_errors = self.std_errors(&all, &values, &self.magnitudes().unwrap_or(diagonal))?;
        // A standard error varies by half the share that its variance does.
        let simulation_errors = tabulate(deviations.len(), |level| match deviations[level] {
            0.0 => 0.0,
            _ if std_errors[level].is_nan() => f64::NAN,
            deviation => deviation / values[level].abs() / 2.0,
        });
        let notes = self.notes(&all, (&values, &std_errors), counts)?;
        Ok(LevelErrors { std_errors, notes, intercept: f64::NAN, simulation_errors })
    }

    /// Of the `chosen` levels, which belong to one effect.
    pub(crate) fn covariance(&self, chosen: &[usize], counts: &[u64]) -> Result<LevelCovariance> {
        let Self { variances, origins, .. } = *self;
        let (count, control) = (chosen.len(), variances.sandwich.control);
        let bytes = 8 * (2 * count * count + 4 * origins.levels() * variances.width()) as u64;
        let step = format!("the covariance of {count} levels");
        control.reserve(bytes, &step, "choose fewer levels")?;
        let at_known_slopes = self.at_known_slopes();
        at_known_slopes.prepare(count)?;
        let mut matrix = Matrix::zeros(count, count);
        for columns in blocks(0..count, variances.width()) {
            control.check()?;
            let of_columns = &chosen[columns.clone()];
            let mut image = at_known_slopes.times(origins.differences(of_columns))?;
            origins.subtract(&mut image.data, image.cols);
            matrix.update_rows(|i, row| {
                for (j, entry) in row[columns.clone()].iter_mut().enumerate() {
                    *entry = image[(chosen[i], j)] + self.of_slopes(chosen[i], of_columns[j]);
                }
            });
        }
        let values = matrix.diagonal();
        let magnitudes = self.magnitudes().unwrap_or_else(|| vec![0.0; origins.levels()]);
        let std_errors = self.std_errors(chosen, &values, &magnitudes)?;
        let mut matrix = matrix.symmetrised().scaled(variances.sandwich.scale());
        matrix.update_rows(|i, row| {
            for (j, entry) in row.iter_mut().enumerate() {
                // That is zero for a level that is fixed, and NaN for one that has no error.
                let both = std_errors[i] * std_errors[j];
                if chosen[i] == chosen[j] || both == 0.0 || both.is_nan() {
                    *entry = both;
                }
            }
        });
        Ok(LevelCovariance { matrix, notes: self.notes(chosen, (&values, &std_errors), counts)? })
    }
}
