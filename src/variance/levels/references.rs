//! The standard errors of the levels as differences from their references, and of the intercept.
//!
//! Each of these *parameters* is a level less an origin. The intercept comes after the levels: it is
//! the sum of the references, less the shifts of the regressors.

use std::borrow::Cow;

use super::{LevelErrors, LevelVariances, Note, Variance};
use crate::design::Layout;
use crate::error::Result;
use crate::matrix::{Matrix, dot, tabulate};
use crate::parallel::{add, those};
use crate::variance::covariance::Combinations;
use crate::variance::sandwich::Sandwich;
use crate::variance::simulated::{Diagonal, Known};
use crate::variance::ties::tied_levels;

/// Weights on the whitened slopes, and what they are multiplied by for the slopes' share of a variance.
#[derive(Clone, Copy)]
struct OnSlopes<T> {
    weights: T,
    paired: T,
}

impl OnSlopes<Vec<f64>> {
    fn borrowed(&self) -> OnSlopes<&[f64]> {
        OnSlopes { weights: &self.weights, paired: &self.paired }
    }
}

struct Parameters<'v> {
    variances: &'v LevelVariances<'v>,
    layout: &'v Layout,
    /// The references that are not fixed at zero: without slopes, the first effect's alone.
    bases: Vec<usize>,
    /// For each block, the place of its reference among those.
    places: Vec<Option<usize>>,
    /// Each level's covariance with those.
    with_bases: Matrix,
    /// By reported coefficient. The second is absent where it equals the first.
    weights: Cow<'v, Matrix>,
    paired: Option<Cow<'v, Matrix>>,
    of_bases: OnSlopes<Vec<f64>>,
    of_shifts: OnSlopes<Vec<f64>>,
    zeros: Vec<f64>,
}

impl<'v> Parameters<'v> {
    fn new(variances: &'v LevelVariances<'v>) -> Result<Self> {
        let Sandwich { system, regression, .. } = variances.sandwich;
        let (design, layout) = (&system.design, &system.design.layout);
        let origins = (0..layout.effects).filter_map(|block| design.origin(block));
        let bases: Vec<usize> = origins.filter(|&origin| !system.is_grounded(origin)).collect();
        let place = |block| bases.iter().position(|&base| Some(base) == design.origin(block));

        let weights = variances.reported(&variances.weights);
        let paired = variances.paired.as_ref().map(|paired| variances.reported(paired));
        let sum_of_bases = |table: &Matrix| {
            let mut sum = vec![0.0; table.cols];
            bases.iter().for_each(|&base| add(&mut sum, table.row(base)));
            sum
        };
        let mut shifts = regression.whiten(&regression.shifts(system));
        shifts.resize(weights.cols, 0.0);
        let times_covariance = |j: usize| match variances.meat {
            Some(_) => dot(variances.slopes.row(j), &shifts),
            None => shifts[j],
        };
        Ok(Self {
            variances,
            layout,
            places: (0..layout.effects).map(place).collect(),
            with_bases: variances.reported_columns(&bases)?,
            of_bases: OnSlopes {
                weights: sum_of_bases(&weights),
                paired: sum_of_bases(paired.as_ref().unwrap_or(&weights)),
            },
            of_shifts: OnSlopes {
                paired: (0..shifts.len()).map(times_covariance).collect(),
                weights: shifts,
            },
            zeros: vec![0.0; weights.cols],
            bases,
            weights,
            paired,
        })
    }

    /// Its number.
    fn intercept(&self) -> usize {
        self.with_bases.rows
    }

    fn place_of(&self, level: usize) -> Option<usize> {
        self.places[self.layout.block_of(level)]
    }

    /// A level's reference, unless that is fixed at zero.
    fn base_of(&self, level: usize) -> Option<usize> {
        self.place_of(level).map(|place| self.bases[place])
    }

    /// The levels that a parameter adds or subtracts.
    fn terms(&self, parameter: usize) -> Vec<(usize, f64)> {
        if parameter == self.intercept() {
            return self.bases.iter().map(|&base| (base, 1.0)).collect();
        }
        let base = self.base_of(parameter).map(|base| (base, -1.0));
        [(parameter, 1.0)].into_iter().chain(base).collect()
    }

    /// Of a parameter's level, and of its origin.
    fn ends(&self, parameter: usize) -> [OnSlopes<&[f64]>; 2] {
        let of_level = |level: usize| OnSlopes {
            weights: self.weights.row(level),
            paired: self.paired.as_ref().unwrap_or(&self.weights).row(level),
        };
        if parameter == self.intercept() {
            return [self.of_bases.borrowed(), self.of_shifts.borrowed()];
        }
        let nothing = OnSlopes { weights: &self.zeros[..], paired: &self.zeros[..] };
        [of_level(parameter), self.base_of(parameter).map_or(nothing, of_level)]
    }

    fn on_slopes(&self, parameter: usize) -> impl Iterator<Item = f64> {
        let [own, origin] = self.ends(parameter);
        own.weights.iter().zip(origin.weights).map(|(own, origin)| own - origin)
    }

    fn share_of_slopes(&self, parameter: usize) -> f64 {
        let [own, origin] = self.ends(parameter);
        let paired = own.paired.iter().zip(origin.paired).map(|(own, origin)| own - origin);
        self.on_slopes(parameter).zip(paired).map(|(weight, paired)| weight * paired).sum()
    }

    /// What a negative binomial's θ adds.
    fn share_of_theta(&self, parameter: usize) -> f64 {
        let value = |values: &[f64]| {
            let reported = |(level, sign): (usize, f64)| {
                let loadings = self.layout.loadings(level);
                sign * loadings.map(|(own, weight)| weight * values[own]).sum::<f64>()
            };
            let shift = (parameter == self.intercept()).then(|| self.layout.shift_of(values));
            self.terms(parameter).into_iter().map(reported).sum::<f64>() - shift.unwrap_or(0.0)
        };
        self.variances.sandwich.estimator.theta.as_ref().map_or(0.0, |theta| theta.of(value))
    }

    /// What a level's variance has beside its entry on the diagonal, and θ's share.
    fn rest(&self, level: usize) -> f64 {
        let Self { bases, with_bases, .. } = self;
        let of_base = |place| with_bases[(bases[place], place)] - 2.0 * with_bases[(level, place)];
        self.share_of_slopes(level) + self.place_of(level).map_or(0.0, of_base)
    }

    fn least_size(&self, level: usize) -> f64 {
        let matrix = self.variances.sandwich.system.effects.matrix();
        self.layout.loadings(level).map(|(own, weight)| weight * weight / matrix.weight(own)).sum()
    }

    /// From each level's entry on the `diagonal` of C, and that entry's magnitude.
    fn variance(&self, parameter: usize, diagonal: &[f64], magnitudes: &[f64]) -> Variance {
        let of_regressors = self.variances.slopes_magnitude(self.on_slopes(parameter));
        if parameter == self.intercept() {
            let among: f64 = self.bases.iter().flat_map(|&base| self.with_bases.row(base)).sum();
            let of_bases: f64 = self.bases.iter().map(|&base| magnitudes[base]).sum();
            return Variance {
                value: among + self.share_of_slopes(parameter) + self.share_of_theta(parameter),
                magnitude: of_bases + of_regressors,
                least_size: self.bases.first().map_or(0.0, |&base| self.least_size(base)),
            };
        } else if self.variances.sandwich.system.is_fixed(parameter) {
            return Variance::default();
        }
        let of_base = self.base_of(parameter).map_or(0.0, |base| magnitudes[base]);
        Variance {
            value: diagonal[parameter] + self.rest(parameter) + self.share_of_theta(parameter),
            magnitude: magnitudes[parameter] + of_base + of_regressors,
            least_size: self.least_size(parameter),
        }
    }

    fn combinations(&self, parameters: &[usize]) -> Combinations {
        let kept = self.variances.sandwich.regression.kept.len();
        let mut levels = Matrix::zeros(self.intercept(), parameters.len());
        let mut slopes = Matrix::zeros(kept, parameters.len());
        for (j, &parameter) in parameters.iter().enumerate() {
            for (level, sign) in self.terms(parameter) {
                self.layout
                    .loadings(level)
                    .for_each(|(own, weight)| levels[(own, j)] += sign * weight);
            }
            (0..kept)
                .zip(self.on_slopes(parameter))
                .for_each(|(s, weight)| slopes[(s, j)] = weight);
        }
        Combinations { levels: Some(levels), slopes }
    }

    /// Every parameter's variance, and the relative standard deviation of any simulated errors.
    fn all_variances(&self, exact: Option<Vec<f64>>) -> Result<(Vec<Variance>, Vec<f64>)> {
        let Self { variances: own, layout, bases, with_bases, .. } = self;
        let Diagonal { values: diagonal, deviations } = match own.tolerance {
            None => Diagonal::exact(layout.reported_variances(exact.unwrap_or_default())),
            Some(tolerance) => {
                let base = (bases[0], with_bases[(bases[0], 0)]);
                own.diagonal_within(&Known { rest: &|level| self.rest(level), base }, tolerance)?
            }
        };
        let magnitudes =
            own.meat.as_ref().map(|_| layout.reported_variances(own.level_magnitudes.clone()));
        let magnitudes = magnitudes.as_ref().unwrap_or(&diagonal);
        let variances = tabulate(self.intercept() + 1, |p| self.variance(p, &diagonal, magnitudes));
        // A standard error varies by half the share that its variance does.
        let relative = |(&deviation, variance): (&f64, &Variance)| {
            if deviation == 0.0 { 0.0 } else { deviation / variance.value.abs() / 2.0 }
        };
        let simulation_errors = deviations.iter().zip(&variances).map(relative).collect();
        Ok((variances, simulation_errors))
    }
}

impl LevelVariances<'_> {
    /// `counts` has each level's observations. The model has at least one effect.
    pub(crate) fn level_errors(&self, counts: &[u64]) -> Result<LevelErrors> {
        // The exact diagonal comes first, since any factor that it makes serves the solves too.
        let exact = self.tolerance.is_none().then(|| self.diagonal()).transpose()?;
        let parameters = Parameters::new(self)?;
        let (variances, mut simulation_errors) = parameters.all_variances(exact)?;
        let is_negative: Vec<bool> = variances.iter().map(|each| each.value < 0.0).collect();
        let mut std_errors =
            self.std_errors(variances, |chosen| parameters.combinations(chosen))?;

        // A zero would claim perfect precision.
        std_errors.iter_mut().filter(|error| **error == 0.0).for_each(|error| *error = f64::NAN);
        let intercept = std_errors.pop().expect("it follows the levels");
        let is_fixed = |level| self.sandwich.system.is_fixed(level) && !self.vanishes(level);
        for level in those(0..self.levels(), is_fixed) {
            std_errors[level] = 0.0 * self.sandwich.scale();
        }
        let simulated = simulation_errors.iter_mut().zip(&std_errors).filter(|pair| *pair.0 != 0.0);
        simulated.filter(|pair| pair.1.is_nan()).for_each(|pair| *pair.0 = f64::NAN);

        let notes = self.notes(&std_errors, &is_negative, counts)?;
        Ok(LevelErrors { std_errors, notes, intercept, simulation_errors })
    }

    fn vanishes(&self, level: usize) -> bool {
        self.sandwich.system.effects.analysis().vanished().get(level) == Some(&true)
    }

    fn notes(
        &self,
        std_errors: &[f64],
        is_negative: &[bool],
        counts: &[u64],
    ) -> Result<Vec<Option<Note>>> {
        let (levels, has_errors) = (self.levels(), !self.sandwich.scale().is_nan());
        let is_robust = self.meat.is_some() && has_errors;
        let tied = if is_robust { tied_levels(&self.sandwich, None)? } else { vec![false; levels] };
        let is_multi_way = self.sandwich.estimator.method.is_multi_way();
        let note = |level: usize| match std_errors[level].is_nan() && has_errors {
            _ if self.vanishes(level) => None,
            _ if self.meat.is_some() && counts[level] == 1 => Some(Note::OneRow),
            _ if self.meat.is_some() && self.confined[level] => Some(Note::OneCluster),
            _ if tied[level] && !self.sandwich.system.is_fixed(level) => Some(Note::LeverageOne),
            true if !(is_multi_way && is_negative[level]) => Some(Note::BelowRounding),
            _ => None,
        };
        Ok((0..levels).map(note).collect())
    }
}
