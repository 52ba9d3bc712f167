//! The variance of every level, on which their errors and those of predictions rest.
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
use super::meat::{self, Meat, MeatOf};
use super::rounding::{self, DOUBTFUL, USELESS};
use super::sandwich::Sandwich;
use super::simulated::{Diagonal, Known, Tolerance, simulate_diagonal};
use crate::design::LevelPairs;
use crate::effects::inverse_diagonal;
use crate::error::Result;
use crate::linalg::product;
use crate::matrix::{Matrix, dot};
use crate::parallel::{add, blocks, map, threads};
use crate::random::jitter;
use crate::thresholds::Threshold;

mod differences;
mod means;
mod predictions;
mod references;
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
            variances.clusters = groupings.iter().map(|grouping| grouping.levels).sum();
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
        let at_once = (1..=threads()).rev().find(|&n| control.has_room(n as u64 * bytes));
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
}
