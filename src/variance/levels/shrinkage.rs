//! Empirical Bayes for centred levels ψ with the covariance V, under a prior of variance τ².
//!
//! ```text
//! mean = τ² (τ²I + V)⁻¹ ψ        covariance = τ² V (τ²I + V)⁻¹
//! ```
//!
//! Under iid errors `V = σ² (K + WW')`, with K the centred part of A⁻ and W the centred weights on
//! the whitened slopes. With K̃ the same part for a ridge of `λ = σ²/τ²`, and `R = I - λK̃`,
//!
//! ```text
//! mean = Rψ - λ TT'ψ        covariance = σ² (K̃ + TT')        TT' = RW (I + λW'RW)⁻¹ W'R
//! ```
//!
//! That costs a fit of the effects and one more diagonal of an inverse, and V is never formed. Under
//! other errors, or with slopes in the effects, V is formed and factored.

use std::ops::Range;

use super::means::Covariance;
use super::{Differences, LevelVariances};
use crate::control::Control;
use crate::effects::{Ridge, inverse_diagonal};
use crate::error::{Error, Result};
use crate::linalg::{cholesky_dropping, invert_upper, product, row_squares};
use crate::matrix::{Matrix, dot, tabulate};
use crate::variance::origins::Origins;
use crate::variance::sandwich::Sandwich;
use crate::variance::simulated::{Known, Tolerance, simulate_ridge};

/// The distribution of each level's true effect, given the data.
pub(crate) struct Posterior {
    pub(crate) means: Vec<f64>,
    pub(crate) variances: Vec<f64>,
}

impl Posterior {
    /// With each level's own standard error alone.
    pub(crate) fn level_by_level(estimates: &[f64], std_errors: &[f64], prior: f64) -> Self {
        let reliability = |j: usize| prior / (prior + std_errors[j].powi(2));
        Self {
            means: tabulate(estimates.len(), |j| reliability(j) * estimates[j]),
            variances: tabulate(estimates.len(), |j| reliability(j) * std_errors[j].powi(2)),
        }
    }

    /// From the whole `covariance` of the estimates.
    pub(crate) fn from_covariance(
        estimates: &[f64],
        mut covariance: Matrix,
        prior: f64,
        control: &Control,
    ) -> Result<Self> {
        let count = estimates.len();
        let indefinite = || {
            Error::NotIdentified(
                "the covariance of the levels has a negative eigenvalue, as a multi-way clustered \
                 one can; shrink level by level, or use other errors"
                    .into(),
            )
        };
        (0..count).for_each(|j| covariance[(j, j)] += prior);
        if cholesky_dropping(&mut covariance, f64::EPSILON, control)?.contains(&true) {
            return Err(indefinite());
        }
        let root = invert_upper(&covariance, control)?;
        let estimates = Matrix::from_fn(count, 1, |j, _| estimates[j]);
        let whitened = product(root.view().transpose(), estimates.view());
        let means = product(root.view(), whitened.view()).scaled(prior).data.into_vec();
        let variance = |inverse: f64| prior * (1.0 - prior * inverse);
        let variances: Vec<f64> = row_squares(&root).into_iter().map(variance).collect();
        if variances.iter().any(|&variance| variance < 0.0) {
            return Err(indefinite());
        }
        Ok(Self { means, variances })
    }

    /// Under iid errors, for the `estimates` of one `effect`, which the `origins` have centred.
    pub(crate) fn from_ridge(
        sandwich: Sandwich<'_>,
        origins: &Origins,
        (effect, estimates): (usize, &[f64]),
        prior: f64,
        tolerance: Option<Tolerance>,
    ) -> Result<Self> {
        let Sandwich { system, control, .. } = sandwich;
        let (levels, penalty) =
            (system.design.layout.keyed[effect].range(), sandwich.scale() / prior);
        let first = origins.group(levels.start);
        let hubs: Vec<u32> = levels.clone().map(|l| (origins.group(l) - first) as u32).collect();
        let references = &system.design.references;
        let ridge = Ridge::new(&system.effects, references, (effect, &hubs), penalty, control)?;
        let shrinker = Shrinker::new(&ridge, effect, &hubs, control);
        // The exact diagonal comes first, since any factor that it makes serves the solves too.
        let exact = || inverse_diagonal(&ridge.effects, control);
        let diagonal = tolerance.is_none().then(exact).transpose()?;

        let weights = Differences::new(&LevelVariances::new(sandwich)?, origins).into_weights();
        let slopes = weights.cols;
        let weights = Matrix::from_fn(hubs.len(), slopes, |j, s| weights[(levels.start + j, s)]);
        let estimates = Matrix::from_fn(hubs.len(), 1, |j, _| estimates[j]);
        let shrunk = shrinker.times(&weights.beside(&estimates), penalty)?;
        let loadings = loadings(&weights, &shrunk.resized(hubs.len(), slopes), penalty, control)?;
        let parts = product(loadings.view().transpose(), estimates.view()).data;
        let mean = |j: usize| shrunk[(j, slopes)] - penalty * dot(loadings.row(j), &parts);

        let of_centring = shrinker.inverse.of_centring(&shrinker.origins)?;
        let own = &shrinker.levels;
        let rest = |level: usize| match shrinker.origins.is_pooled(level) {
            true => {
                let on_slopes = loadings.row(level - own.start);
                of_centring[level] + dot(on_slopes, on_slopes)
            }
            false => f64::INFINITY,
        };
        let diagonal = match (diagonal, tolerance) {
            (None, Some(tolerance)) => {
                let base = references[0] as usize;
                let known = Known { rest: &rest, base: (base, shrinker.entry(base)?) };
                let simulated = simulate_ridge(sandwich, &ridge, &known, tolerance)?;
                simulated.map_or_else(exact, |diagonal| Ok(diagonal.values))?
            }
            (diagonal, _) => diagonal.unwrap_or_default(),
        };
        let scale = sandwich.scale();
        let variance = |j: usize| scale * (diagonal[own.start + j] + rest(own.start + j));
        Ok(Self { means: tabulate(hubs.len(), mean), variances: tabulate(hubs.len(), variance) })
    }
}

/// T, from W and RW.
fn loadings(weights: &Matrix, shrunk: &Matrix, penalty: f64, control: &Control) -> Result<Matrix> {
    if weights.cols == 0 {
        return Ok(weights.clone());
    }
    let mut factor =
        product(weights.view().transpose(), shrunk.view()).symmetrised().scaled(penalty);
    (0..factor.rows).for_each(|s| factor[(s, s)] += 1.0);
    cholesky_dropping(&mut factor, 0.0, control)?;
    Ok(product(shrunk.view(), invert_upper(&factor, control)?.view()))
}

/// R, as something to multiply by.
struct Shrinker<'r> {
    inverse: Covariance<'r>,
    /// The coordinates of the effect's levels in the ridge's matrix, and their groups there.
    levels: Range<usize>,
    origins: Origins,
}

impl<'r> Shrinker<'r> {
    fn new(ridge: &'r Ridge, effect: usize, hubs: &[u32], control: &'r Control) -> Self {
        let levels = ridge.places[effect].clone();
        let parts = [0..levels.start, levels.clone(), levels.end..ridge.effects.matrix().levels()];
        let hub = |level: usize| hubs.get(level.wrapping_sub(levels.start));
        let origins = Origins::new(
            parts.into_iter(),
            |level| hub(level).map_or(0, |&hub| hub as usize),
            |level| f64::from(hub(level).is_some()),
        );
        Self {
            inverse: Covariance { effects: &ridge.effects, meat: None, bases: None, control },
            levels,
            origins,
        }
    }

    /// `R x`, for a centred `x`.
    fn times(&self, x: &Matrix, penalty: f64) -> Result<Matrix> {
        let cells = self.levels.start * x.cols..self.levels.end * x.cols;
        let mut sides = Matrix::zeros(self.origins.levels(), x.cols);
        sides.data[cells.clone()].copy_from_slice(&x.data);
        let mut solved = self.inverse.times(sides)?;
        self.origins.subtract(&mut solved.data, x.cols);
        let solved = &solved.data[cells];
        Ok(Matrix::from_fn(x.rows, x.cols, |j, k| x[(j, k)] - penalty * solved[j * x.cols + k]))
    }

    /// One entry on the diagonal of the ridge's inverse.
    fn entry(&self, level: usize) -> Result<f64> {
        let unit = Matrix::from_fn(self.origins.levels(), 1, |l, _| f64::from(l == level));
        Ok(self.inverse.times(unit)?.data[level])
    }
}
