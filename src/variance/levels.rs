//! The variance of every level, and of predictions.
//!
//! A level's error is `a - Θ δ`: a is its error with the slopes known, and δ the slopes' error. The
//! covariance of a is `C = A⁻ M A⁻`, or A⁻ itself under iid errors. Columns of C are made in blocks
//! for the levels that were not eliminated, and give the eliminated ones, with weights n and mean
//! rows m, as
//!
//! ```text
//! Var(a_g) = M_gg / n_g² - Σ_j m_gj (C_gj + (M A⁻)_gj / n_g)
//! ```
//!
//! The cost is two solves and one product with M for each remaining level, or one solve for each
//! cluster if those are fewer. The derivative of the selected inverse gives the diagonal instead,
//! wherever that is quicker.
//!
//! With slopes in the effects, a reported coefficient mixes the columns of its level's basis. So the
//! covariances among those columns come with the diagonal.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize};

pub(crate) use self::differences::{Differences, LevelCovariance};
pub(crate) use self::shrinkage::Posterior;
use super::covariance::Combinations;
use super::leverage::Leverage;
use super::meat::{self, Meat, MeatOf};
use super::rounding::{self, DOUBTFUL, USELESS};
use super::sandwich::Sandwich;
use super::simulated::{Diagonal, Known, Tolerance, simulate_diagonal};
use super::ties::tied_levels;
use crate::design::{EffectValues, LevelPairs, RowBlock};
use crate::effects::inverse_diagonal;
use crate::error::Result;
use crate::index::Selection;
use crate::linalg::product;
use crate::matrix::{Matrix, dot, tabulate};
use crate::parallel::{add, blocks, map, those, threads};
use crate::random::jitter;
use crate::rows::Table;
use crate::thresholds::Threshold;

mod differences;
mod means;
mod shrinkage;

/// Why a level's standard error is too small or missing, or why its slope means little.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Note {
    /// The level has one row, whose residual is zero.
    OneRow,
    /// The level lies in one cluster, over which its residuals sum to zero.
    OneCluster,
    /// Its difference from the reference rests on a row of leverage one, whose residual is zero.
    LeverageOne,
    /// Its variance is zero by construction, or is lost in rounding. It has no standard error.
    BelowRounding,
    /// The slope's variable is constant in this level, or collinear with those of its earlier
    /// slopes. It has no estimate.
    NotIdentified,
    /// Other effects or slopes can stand in for this slope, so its value rests on which of them were
    /// fixed at zero. Only its differences within its component are identified.
    Normalised,
}

pub(crate) struct LevelErrors {
    /// By coordinate, of the difference from the effect's reference.
    pub(crate) std_errors: Vec<f64>,
    pub(crate) notes: Vec<Option<Note>>,
    pub(crate) intercept: f64,
    /// The relative standard deviation of each standard error. Empty if none is simulated.
    pub(crate) simulation_errors: Vec<f64>,
}

/// The cells in one block of columns: wide enough for vectors, small enough to keep several.
const BLOCK_CELLS: Threshold = Threshold::new(1 << 22);

/// The random vectors that gauge the magnitudes.
const PROBES: usize = 4;
/// Beside a simulation, they are solved for only to this relative residual.
const ROUGHLY: f64 = 1e-2;
/// Doubtful variances are summed again so many at a time, for at most this many rows in all.
const BATCH: usize = 32;
const MOST_REREAD: u64 = 64_000_000;

/// A variance before the small-sample factor, and what tells whether it has any digits.
#[derive(Clone, Copy, Default)]
struct Variance {
    value: f64,
    /// The size of the terms that it is the difference of.
    magnitude: f64,
    /// A lower bound on the variance under iid errors of variance one.
    least_size: f64,
}

pub(crate) struct LevelVariances<'s> {
    sandwich: Sandwich<'s>,
    tolerance: Option<Tolerance>,
    /// `None` under iid errors.
    meat: Option<Meat>,
    /// Those of all the groupings. Without any, more than there can be.
    clusters: usize,
    /// For each level, whether it lies in one cluster.
    confined: Vec<bool>,
    /// By coordinate, the weights on the whitened slopes; and those times the slopes' covariance,
    /// plus twice the coordinate's covariance with them. The slopes' share of any variance is the
    /// product of the two.
    weights: Matrix,
    paired: Option<Matrix>,
    slopes: Matrix,
    /// With a meat, the magnitude of each level's variance and of each whitened slope's.
    level_magnitudes: Vec<f64>,
    slope_magnitudes: Vec<f64>,
}

impl<'s> LevelVariances<'s> {
    pub(crate) fn new(sandwich: Sandwich<'s>) -> Result<Self> {
        Self::within(sandwich, None)
    }

    /// With a `tolerance`, the levels' errors are simulated unless that proves slower.
    pub(crate) fn within(sandwich: Sandwich<'s>, tolerance: Option<Tolerance>) -> Result<Self> {
        Self::build(sandwich, tolerance, tolerance.map(|_| 0))
    }

    /// For only so many `columns` of the covariance, and not for its diagonal.
    pub(crate) fn for_columns(sandwich: Sandwich<'s>, columns: usize) -> Result<Self> {
        Self::build(sandwich, None, Some(columns))
    }

    /// `products` counts those with the meat, unless they are those of the exact diagonal.
    fn build(
        sandwich: Sandwich<'s>,
        tolerance: Option<Tolerance>,
        products: Option<usize>,
    ) -> Result<Self> {
        let meat_of = sandwich.meat_of_levels()?;
        let Sandwich { system, regression, control, .. } = sandwich;
        let layout = &system.design.layout;
        let copies = if meat_of.is_some() { 6 } else { 1 };
        system.reserve_lifted(copies * regression.kept.len(), "the levels' errors", control)?;
        let weights = system.lift(&regression.regressors(system, &regression.root));
        let mut variances = Self {
            sandwich,
            tolerance,
            meat: None,
            clusters: usize::MAX,
            confined: Vec::new(),
            weights,
            paired: None,
            slopes: Matrix::default(),
            level_magnitudes: Vec::new(),
            slope_magnitudes: Vec::new(),
        };
        let Some(meat_of) = meat_of else { return Ok(variances) };
        if let MeatOf::Clusters(groupings) = meat_of {
            let codebook = sandwich.rows.codebook();
            variances.clusters =
                groupings.iter().map(|grouping| codebook.len(grouping.factor)).sum();
        }
        let mut columns = products.unwrap_or(0);
        if products.is_none() {
            // A request that cannot be met is refused before the pass over the rows.
            variances.prepare()?;
            columns = variances.remaining() + variances.weights.cols;
        }
        let built = meat::build(&sandwich, meat_of, columns)?;
        let meat = built.meat;
        variances.confined = built.confined;

        let influence = system.lift(&regression.instruments(system, &regression.root));
        let sizes = meat.sizes(layout.order());
        variances.slope_magnitudes = influence.squares(|coordinate| sizes[coordinate]);
        let draws = Matrix::from_fn(layout.levels(), PROBES, |l, k| sizes[l].sqrt() * jitter(l, k));
        let moved = system.effects.solve_within(&draws, tolerance.map(|_| ROUGHLY), control)?;
        let mean_square = |l: usize| dot(moved.row(l), moved.row(l)) / PROBES as f64;
        variances.level_magnitudes = (0..moved.rows).map(mean_square).collect();
        drop((sizes, draws, moved));

        let right = meat.times(&influence);
        variances.slopes = product(influence.view().transpose(), right.view());
        let mut paired = product(variances.weights.view(), variances.slopes.view());
        paired.add_scaled(
            2.0,
            &system.effects.solve(&right.resized(layout.levels(), right.cols), control)?,
        );
        (variances.meat, variances.paired) = (Some(meat), Some(paired));
        Ok(variances)
    }

    /// Factors the effects, if that pays for the solves of the exact robust errors.
    fn prepare(&self) -> Result<()> {
        let Sandwich { system, control, .. } = self.sandwich;
        system.effects.prepare(2 * self.remaining().min(self.clusters), control)
    }

    fn levels(&self) -> usize {
        self.sandwich.system.design.layout.levels()
    }

    /// The number of levels that were not eliminated.
    fn remaining(&self) -> usize {
        let matrix = self.sandwich.system.effects.matrix();
        (1..matrix.effects()).map(|effect| matrix.weights(effect).len()).sum()
    }

    fn width(&self) -> usize {
        (BLOCK_CELLS.get() / self.weights.rows / 4 * 4).clamp(8, 64)
    }

    /// The given columns of C, and of M A⁻ unless errors are iid.
    fn columns(&self, levels: &[usize]) -> Result<(Matrix, Matrix)> {
        let mut units = Matrix::zeros(self.levels(), levels.len());
        levels.iter().enumerate().for_each(|(j, &level)| units[(level, j)] = 1.0);
        self.times(units)
    }

    /// Each reported coefficient's covariance with the reported ones of some `levels`.
    fn reported_columns(&self, levels: &[usize]) -> Result<Matrix> {
        let layout = &self.sandwich.system.design.layout;
        let mut loadings = Matrix::zeros(self.levels(), levels.len());
        for (j, &level) in levels.iter().enumerate() {
            layout.loadings(level).for_each(|(own, weight)| loadings[(own, j)] = weight);
        }
        let mut columns = self.times(loadings)?.0;
        layout.report(&mut columns.data, levels.len());
        Ok(columns)
    }

    /// A table by coordinate, as one by reported coefficient.
    fn reported<'m>(&self, table: &'m Matrix) -> Cow<'m, Matrix> {
        let (layout, mut reported) = (&self.sandwich.system.design.layout, Cow::Borrowed(table));
        if layout.has_slopes() {
            layout.report(&mut reported.to_mut().data, table.cols);
        }
        reported
    }

    /// C times `x`, and M A⁻ times it unless errors are iid.
    fn times(&self, x: Matrix) -> Result<(Matrix, Matrix)> {
        let Sandwich { system, control, .. } = self.sandwich;
        let solved = system.effects.solve(&x, control)?;
        drop(x);
        let Some(meat) = &self.meat else { return Ok((solved, Matrix::default())) };
        let right = meat.times(&solved.with_rows(self.weights.rows)).with_rows(self.levels());
        Ok((system.effects.solve(&right, control)?, right))
    }

    /// Adds `part` of each task to `sum`: side by side, a few at a time, but added in order.
    fn accumulate<T: Sync>(
        &self,
        sum: &mut [f64],
        tasks: &[T],
        part: impl Fn(&T) -> Result<Vec<f64>> + Sync,
    ) -> Result<()> {
        let control = self.sandwich.control;
        let bytes = (8 * (4 * self.weights.rows * self.width() + sum.len())) as u64;
        let (step, advice) = match self.meat {
            Some(_) => {
                ("the levels' robust errors", "use iid errors, or contrast for chosen levels")
            }
            None => {
                ("the predictions' errors", "allow more memory, or use contrast for chosen levels")
            }
        };
        control.reserve(bytes, step, advice)?;
        let at_once = (1..=threads()).rev().find(|&n| control.fits(n as u64 * bytes));
        for wave in tasks.chunks(at_once.unwrap_or(1)) {
            control.check()?;
            for values in map(wave.iter(), &part) {
                add(sum, &values?);
            }
        }
        Ok(())
    }

    /// The diagonal of C, and then its entries between the blocks of each effect that has slopes.
    fn diagonal(&self) -> Result<Vec<f64>> {
        let Sandwich { system, control, .. } = self.sandwich;
        let (effects, levels) = (system.design.layout.effects(), self.levels());
        let Some(meat) = &self.meat else { return inverse_diagonal(&system.effects, control) };
        let by_cluster = matches!(meat, Meat::Clusters(_)) && self.clusters < 2 * self.remaining();
        let (solves, products) =
            if by_cluster { (self.clusters, 0) } else { (2 * self.remaining(), self.remaining()) };
        if let Some(diagonal) =
            meat.diagonal_by_derivative(&system.effects, solves, products, control)?
        {
            return Ok(diagonal);
        }
        let pairs = system.design.layout.level_pairs();
        let slots = pairs.last().map_or(0, |pair| pair.slots().end);
        let mut diagonal = vec![0.0; slots];
        if let (Meat::Clusters(terms), true) = (meat, by_cluster) {
            for (weight, scores) in terms {
                let tasks: Vec<_> = blocks(0..scores.clusters(), self.width()).collect();
                self.accumulate(&mut diagonal, &tasks, |clusters| {
                    let moves =
                        system.effects.solve(&scores.columns(clusters.clone(), levels), control)?;
                    let mut part = Vec::with_capacity(slots);
                    for &LevelPairs { first, second, levels, .. } in &pairs {
                        let product = |l| weight * dot(moves.row(first + l), moves.row(second + l));
                        part.extend((0..levels).map(product));
                    }
                    Ok(part)
                })?;
            }
            return Ok(diagonal);
        }

        let matrix = system.effects.matrix();
        let (weights, stacked) = (matrix.weights(0), matrix.stacked());
        let eliminated = || pairs.iter().filter(|pair| pair.blocks.1 < stacked);
        for pair @ LevelPairs { first, second, slot, .. } in eliminated() {
            for (l, own) in meat.within_levels(pair).into_iter().enumerate() {
                diagonal[slot + l] = own / (weights[first + l] * weights[second + l]);
            }
        }
        let of = |e: usize| blocks(0..effects[e].levels, self.width()).map(move |codes| (e, codes));
        let tasks: Vec<(usize, Range<usize>)> = (stacked..effects.len()).flat_map(of).collect();
        self.accumulate(&mut diagonal, &tasks, |(e, codes)| {
            let chosen: Vec<usize> = codes.clone().map(|code| effects[*e].offset + code).collect();
            let (c, right) = self.columns(&chosen)?;
            let (mut part, table) = (vec![0.0; slots], matrix.table(0, e + 1 - stacked));
            for LevelPairs { first, slot, .. } in pairs.iter().filter(|pair| pair.blocks.1 == *e) {
                codes.clone().enumerate().for_each(|(j, l)| part[slot + l] = c[(first + l, j)]);
            }
            for pair in eliminated() {
                for (l, entry) in part[pair.slots()].iter_mut().enumerate() {
                    let (g, h) = (pair.first + l, pair.second + l);
                    let ((indices, of_g), of_h) = (table.row(g), table.row(h).1);
                    let first = indices.partition_point(|&code| (code as usize) < codes.start);
                    for at in
                        (first..indices.len()).take_while(|&at| (indices[at] as usize) < codes.end)
                    {
                        let (j, mean) =
                            (indices[at] as usize - codes.start, of_g.get(at) / weights[g]);
                        *entry -= (of_h.get(at) * c[(g, j)] + mean * right[(h, j)]) / weights[h];
                    }
                }
            }
            Ok(part)
        })?;
        Ok(diagonal)
    }

    /// The same, simulated unless that proves slower.
    fn diagonal_within(&self, known: &Known<'_>, tolerance: Tolerance) -> Result<Diagonal> {
        let meat = self.meat.as_ref();
        if let Some(simulated) = simulate_diagonal(self.sandwich, meat, known, tolerance)? {
            return Ok(simulated);
        }
        if meat.is_some() {
            self.prepare()?;
        }
        let layout = &self.sandwich.system.design.layout;
        Ok(Diagonal::exact(layout.reported_variances(self.diagonal()?)))
    }

    /// The magnitude of the slopes' share of a variance, from the weights on the whitened slopes.
    fn slopes_magnitude(&self, weights: impl Iterator<Item = f64>) -> f64 {
        weights.zip(&self.slope_magnitudes).map(|(weight, size)| weight * weight * size).sum()
    }

    /// The standard errors. A variance that cancellation has cost too many digits is summed again
    /// from the scores of its `combinations`, as far as that is affordable.
    ///
    /// One that is zero by construction gives zero, and one that is negative or still without digits
    /// gives NaN.
    fn std_errors(
        &self,
        mut variances: Vec<Variance>,
        combinations: impl Fn(&[usize]) -> Combinations,
    ) -> Result<Vec<f64>> {
        let (scale, zero) = (self.sandwich.scale(), self.sandwich.zero_variance());
        let mut doubts: Vec<f64> =
            variances.iter().map(|each| rounding::doubt(each.value, each.magnitude)).collect();
        let mut doubtful: Vec<usize> =
            (0..doubts.len()).filter(|&i| doubts[i] > DOUBTFUL && !scale.is_nan()).collect();
        doubtful.sort_by(|&a, &b| doubts[b].total_cmp(&doubts[a]));
        let passes = (MOST_REREAD / self.sandwich.rows.count().max(1)).max(1) as usize;
        for batch in doubtful.chunks(BATCH).take(passes) {
            let again = self.sandwich.covariance(&combinations(batch))?;
            for (j, &i) in batch.iter().enumerate() {
                if again.degenerate.contains(&j) && variances[i].magnitude.is_finite() {
                    (variances[i].value, doubts[i]) = (0.0, 0.0);
                    continue;
                }
                variances[i].value = again.matrix[(j, j)] / scale;
                // Squares of scores lose half as many digits. An overflow of the meat costs them none.
                let magnitude =
                    Some(variances[i].magnitude).filter(|magnitude| magnitude.is_finite());
                doubts[i] = magnitude
                    .map_or(0.0, |size| f64::EPSILON * rounding::doubt(variances[i].value, size));
            }
        }
        let std_error = |(variance, doubt): (Variance, f64)| {
            if doubt > USELESS {
                f64::NAN
            } else if variance.value.abs() <= zero * variance.least_size {
                0.0 * scale
            } else {
                (scale * variance.value).sqrt()
            }
        };
        Ok(variances.into_iter().zip(doubts).map(std_error).collect())
    }

    /// `counts` has each level's observations. The model has at least one effect.
    pub(crate) fn level_errors(&self, counts: &[u64]) -> Result<LevelErrors> {
        let Sandwich { system, regression, .. } = self.sandwich;
        let (design, levels) = (&system.design, self.levels());
        let (layout, weights) = (&design.layout, self.reported(&self.weights));
        let paired = self.paired.as_ref().map(|paired| self.reported(paired));
        let paired = paired.as_deref().unwrap_or(&weights);
        // The exact diagonal comes first, since any factor that it makes serves the solves too.
        let exact = self.tolerance.is_none().then(|| self.diagonal()).transpose()?;
        // The references that are not fixed at zero: without slopes, the first effect's alone.
        let origins = (0..layout.effects).filter_map(|block| design.origin(block));
        let bases: Vec<usize> = origins.filter(|&origin| !system.is_grounded(origin)).collect();
        let with_bases = self.reported_columns(&bases)?;
        // For each block, the place of its reference among those.
        let base_of = |block| bases.iter().position(|&base| Some(base) == design.origin(block));
        let places: Vec<Option<usize>> = (0..layout.effects).map(base_of).collect();
        let place_of = |level: usize| places[layout.block_of(level)];

        // The intercept is the sum of the references, less the shifts of the regressors.
        let mut shift = regression.whiten(&regression.shifts(system));
        shift.resize(self.weights.cols, 0.0);
        let times_covariance =
            |j| if self.meat.is_some() { dot(self.slopes.row(j), &shift) } else { shift[j] };
        let shift_paired: Vec<f64> = (0..shift.len()).map(times_covariance).collect();
        let (of_bases, zeros) = (
            |table: &Matrix| {
                let mut sum = vec![0.0; table.cols];
                bases.iter().for_each(|&base| add(&mut sum, table.row(base)));
                sum
            },
            vec![0.0; weights.cols],
        );
        let (intercept, intercept_paired) = (of_bases(&weights), of_bases(paired));
        // Each parameter is a level less an origin. The intercept comes after the levels.
        let own = |parameter: usize| match parameter < levels {
            true => (weights.row(parameter), paired.row(parameter)),
            false => (&intercept[..], &intercept_paired[..]),
        };
        let origin = |parameter: usize| match (parameter < levels).then(|| place_of(parameter)) {
            Some(Some(place)) => own(bases[place]),
            Some(None) => (&zeros[..], &zeros[..]),
            None => (&shift[..], &shift_paired[..]),
        };
        let on_slopes = |parameter: usize| {
            own(parameter).0.iter().zip(origin(parameter).0).map(|(own, origin)| own - origin)
        };
        let of_slopes = |parameter: usize| -> f64 {
            let paired = own(parameter).1.iter().zip(origin(parameter).1);
            on_slopes(parameter).zip(paired).map(|(a, (own, origin))| a * (own - origin)).sum()
        };
        // What a level's variance has beside its entry on the diagonal.
        let rest = |level: usize| {
            let of_base =
                |place| with_bases[(bases[place], place)] - 2.0 * with_bases[(level, place)];
            of_slopes(level) + place_of(level).map_or(0.0, of_base)
        };
        let Diagonal { values: diagonal, deviations } = match self.tolerance {
            None => Diagonal::exact(layout.reported_variances(exact.unwrap_or_default())),
            Some(tolerance) => {
                let known = Known { rest: &rest, base: (bases[0], with_bases[(bases[0], 0)]) };
                self.diagonal_within(&known, tolerance)?
            }
        };
        let magnitudes =
            self.meat.as_ref().map(|_| layout.reported_variances(self.level_magnitudes.clone()));
        let magnitudes = magnitudes.as_ref().unwrap_or(&diagonal);
        let least_size = |level: usize| {
            let own =
                |(own, weight): (usize, f64)| weight * weight / system.effects.matrix().weight(own);
            layout.loadings(level).map(own).sum::<f64>()
        };
        let of_theta = |parameter: usize| {
            let value = |values: &[f64]| {
                let of = |level| {
                    layout.loadings(level).map(|(own, weight)| weight * values[own]).sum::<f64>()
                };
                match parameter < levels {
                    true => {
                        of(parameter) - place_of(parameter).map_or(0.0, |place| of(bases[place]))
                    }
                    false => {
                        bases.iter().map(|&base| of(base)).sum::<f64>() - layout.shift_of(values)
                    }
                }
            };
            self.sandwich.estimator.theta.as_ref().map_or(0.0, |theta| theta.of(value))
        };
        let variance = |parameter: usize| {
            let of_regressors = self.slopes_magnitude(on_slopes(parameter));
            if parameter == levels {
                let among: f64 = bases.iter().flat_map(|&base| with_bases.row(base)).sum();
                return Variance {
                    value: among + of_slopes(parameter) + of_theta(parameter),
                    magnitude: bases.iter().map(|&base| magnitudes[base]).sum::<f64>()
                        + of_regressors,
                    least_size: bases.first().map_or(0.0, |&base| least_size(base)),
                };
            } else if system.is_fixed(parameter) {
                return Variance::default();
            }
            let of_base = place_of(parameter).map_or(0.0, |place| magnitudes[bases[place]]);
            Variance {
                value: diagonal[parameter] + rest(parameter) + of_theta(parameter),
                magnitude: magnitudes[parameter] + of_base + of_regressors,
                least_size: least_size(parameter),
            }
        };
        let combinations = |parameters: &[usize]| {
            let mut on_levels = Matrix::zeros(levels, parameters.len());
            let mut slopes = Matrix::zeros(regression.kept.len(), parameters.len());
            for (j, &parameter) in parameters.iter().enumerate() {
                let mut add = |level: usize, sign: f64| {
                    layout
                        .loadings(level)
                        .for_each(|(own, weight)| on_levels[(own, j)] += sign * weight);
                };
                if parameter < levels {
                    add(parameter, 1.0);
                    place_of(parameter).into_iter().for_each(|place| add(bases[place], -1.0));
                } else {
                    bases.iter().for_each(|&base| add(base, 1.0));
                }
                (0..slopes.rows)
                    .zip(on_slopes(parameter))
                    .for_each(|(s, weight)| slopes[(s, j)] = weight);
            }
            Combinations { levels: Some(on_levels), slopes }
        };
        let variances: Vec<Variance> = tabulate(levels + 1, variance);
        let is_negative: Vec<bool> = variances.iter().map(|each| each.value < 0.0).collect();
        // A standard error varies by half the share that its variance does.
        let relative = |(&deviation, variance): (&f64, &Variance)| {
            if deviation == 0.0 { 0.0 } else { deviation / variance.value.abs() / 2.0 }
        };
        let mut simulation_errors: Vec<f64> =
            deviations.iter().zip(&variances).map(relative).collect();
        let mut std_errors = self.std_errors(variances, combinations)?;
        // A zero would claim perfect precision.
        std_errors.iter_mut().filter(|error| **error == 0.0).for_each(|error| *error = f64::NAN);
        let intercept = std_errors.pop().expect("it follows the levels");
        let scale = self.sandwich.scale();
        let vanishes =
            |level: usize| system.effects.analysis().vanished().get(level) == Some(&true);
        for level in those(0..levels, |level| system.is_fixed(level) && !vanishes(level)) {
            std_errors[level] = 0.0 * scale;
        }

        let simulated = simulation_errors.iter_mut().zip(&std_errors).filter(|pair| *pair.0 != 0.0);
        simulated.filter(|pair| pair.1.is_nan()).for_each(|pair| *pair.0 = f64::NAN);

        let is_robust = self.meat.is_some() && !scale.is_nan();
        let tied = if is_robust { tied_levels(&self.sandwich, None)? } else { vec![false; levels] };
        let is_multi_way = self.sandwich.estimator.method.is_multi_way();
        let note = |level: usize| match std_errors[level].is_nan() && !scale.is_nan() {
            _ if vanishes(level) => None,
            _ if self.meat.is_some() && counts[level] == 1 => Some(Note::OneRow),
            _ if self.meat.is_some() && self.confined[level] => Some(Note::OneCluster),
            _ if tied[level] && !system.is_fixed(level) => Some(Note::LeverageOne),
            true if !(is_multi_way && is_negative[level]) => Some(Note::BelowRounding),
            _ => None,
        };
        let notes = (0..levels).map(note).collect();
        Ok(LevelErrors { std_errors, notes, intercept, simulation_errors })
    }

    /// The standard error of each row's prediction. `fitted` says that the rows are the sample's.
    pub(crate) fn prediction_errors(&self, table: &Table<'_>, fitted: bool) -> Result<Vec<f64>> {
        let Sandwich { system, regression, control, .. } = self.sandwich;
        let layout = system.design.layout.only(&table.schema);
        let effects = EffectValues::new(&layout, table, control)?;
        let of_rows = |by_level: &[f64]| {
            let term = |(level, value): (usize, f64)| value * value * by_level[level];
            tabulate(table.rows, |row| effects.of_row(row).map(term).sum::<f64>())
        };
        let start = || (RowBlock::new(&layout, table), Matrix::default(), Matrix::default());
        let (mut values, mut magnitudes) = if fitted && self.meat.is_none() {
            let leverage = Leverage::new(system, regression, control)?;
            let values = table.collect(control, start, |(block, scratch, _), rows, out| {
                block.load(rows);
                leverage.variances(block, scratch, out);
            })?;
            (values, of_rows(&leverage.diagonal()))
        } else {
            let mut values = table.collect(control, start, |(block, left, right), rows, out| {
                block.load(rows);
                block.project(&self.weights, left);
                block.project(self.paired.as_ref().unwrap_or(&self.weights), right);
                out.iter_mut()
                    .enumerate()
                    .for_each(|(i, out)| *out = dot(left.row(i), right.row(i)));
            })?;
            let (of_levels, diagonal) = self.of_cells(table, &effects)?;
            add(&mut values, &of_levels);
            let by_level = if self.meat.is_some() { &self.level_magnitudes } else { &diagonal };
            (values, of_rows(by_level))
        };
        if self.meat.is_some() {
            let of_slopes = table.collect(control, start, |(block, left, _), rows, out| {
                block.load(rows);
                block.project(&self.weights, left);
                out.iter_mut()
                    .enumerate()
                    .for_each(|(i, out)| *out = self.slopes_magnitude(left.row(i).iter().copied()));
            })?;
            add(&mut magnitudes, &of_slopes);
        }
        if let Some(theta) = &self.sandwich.estimator.theta {
            let of_theta = table.collect(control, start, |(block, ..), rows, out| {
                block.load(rows);
                theta.add_to_rows(block, out);
            })?;
            add(&mut values, &of_theta);
        }
        let combinations = |rows: &[usize]| {
            let (mut block, mut whitened, _) = start();
            let mut on_levels = Matrix::zeros(self.levels(), rows.len());
            let mut slopes = Matrix::zeros(regression.kept.len(), rows.len());
            for (j, &row) in rows.iter().enumerate() {
                effects.of_row(row).for_each(|(level, value)| on_levels[(level, j)] = value);
                block.load(&Selection::Run(row..row + 1));
                block.project(&self.weights, &mut whitened);
                (0..slopes.rows).for_each(|s| slopes[(s, j)] = whitened[(0, s)]);
            }
            Combinations { levels: Some(on_levels), slopes }
        };
        let least_size =
            if system.design.has_constant() { system.total_weight.recip() } else { 0.0 };
        let variance = |(&value, magnitude)| Variance { value, magnitude, least_size };
        self.std_errors(values.iter().zip(magnitudes).map(variance).collect(), combinations)
    }

    /// f'Cf for each row's levels f, and the diagonal of C at the levels that occur.
    fn of_cells(&self, table: &Table<'_>, rows: &EffectValues<'_>) -> Result<(Vec<f64>, Vec<f64>)> {
        let Sandwich { system, control, .. } = self.sandwich;
        let (layout, stacked) = (&system.design.layout, system.effects.matrix().stacked());
        // The rows' sums, and then the diagonal.
        let mut sums = vec![0.0; table.rows + self.levels()];
        let mut blocks = layout.effects().iter().enumerate();
        while let Some((e, effect)) = blocks.next() {
            let counts = table.codes[effect.factor].counts(effect.levels, None);
            let used: Vec<usize> =
                effect.range().filter(|l| counts[l - effect.offset] > 0).collect();
            if e == 0 && stacked * used.len() > self.remaining() {
                let diagonal = self.diagonal()?;
                for pair in layout.level_pairs().iter().filter(|pair| pair.blocks.1 < stacked) {
                    let (a, b) = pair.blocks;
                    let times = if a == b { 1.0 } else { 2.0 };
                    for (row, sum) in sums[..table.rows].iter_mut().enumerate() {
                        let values = rows.value(a, row) * rows.value(b, row);
                        *sum += times * values * diagonal[pair.slot + rows.code(0, row)];
                    }
                }
                add(&mut sums[table.rows..], &diagonal[..stacked * effect.levels]);
                blocks.by_ref().take(stacked - 1).for_each(drop);
                continue;
            }
            system.effects.prepare(used.len(), control)?;
            self.accumulate(&mut sums, &used.chunks(self.width()).collect::<Vec<_>>(), |chosen| {
                let c = self.columns(chosen)?.0;
                let mut part = vec![0.0; table.rows + self.levels()];
                for (row, share) in part[..table.rows].iter_mut().enumerate() {
                    if let Ok(j) = chosen.binary_search(&rows.level(e, row)) {
                        let earlier = rows.of_row(row).take(e).map(|(l, value)| value * c[(l, j)]);
                        let own = rows.value(e, row);
                        *share = own * (own * c[(chosen[j], j)] + 2.0 * earlier.sum::<f64>());
                    }
                }
                chosen
                    .iter()
                    .enumerate()
                    .for_each(|(j, &own)| part[table.rows + own] = c[(own, j)]);
                Ok(part)
            })?;
        }
        let diagonal = sums.split_off(table.rows);
        Ok((sums, diagonal))
    }
}
