//! Directions in which many levels move together. The reference's own noise is one: it is in every
//! level of its effect, so that simulating it would make all of them miss at once.
//!
//! A mode is a vector v over the levels of `S`, and a draw has `u = v'b̃` of it. The modes are scaled
//! and turned so that the u are uncorrelated, with a variance of one. Each draw loses the part `q u`
//! that they explain, where `q = Cov(b̃, u)`, and the variance that this takes from a level is exact.
//! Any v will do, so it is found by a loose solve.

use super::noise::Noise;
use crate::effects::SchurSystem;
use crate::error::Result;
use crate::linalg::{product, update};
use crate::matrix::Matrix;

/// The relative residuals of the solves for a mode, and for its covariances with the levels.
const OF_MODES: f64 = 1e-4;
const OF_COVARIANCES: f64 = 1e-7;
/// A combination of modes is dropped if its variance is less than this share of what the noise would
/// give each of them were it iid. It depends on the others, or is zero by construction.
const DEPENDENT: f64 = 1e-8;

pub(super) struct Modes {
    /// v and q, with a column for each mode.
    vectors: Matrix,
    images: Matrix,
    /// The variance of iid errors that are as large as the noise.
    typical: f64,
}

/// The covariances of some further modes.
pub(super) struct Covariances {
    /// With `b̃`, and with the solution at the levels of `S`.
    pub(super) reduced: Matrix,
    pub(super) solved: Matrix,
    /// With `b`. Under iid errors there is none with `b₀`.
    pub(super) whole: Option<Matrix>,
}

impl Modes {
    pub(super) fn none(order: usize, typical: f64) -> Self {
        Self { vectors: Matrix::zeros(order, 0), images: Matrix::zeros(order, 0), typical }
    }

    pub(super) fn count(&self) -> usize {
        self.vectors.cols
    }

    /// Reduced draws without their part in the modes.
    pub(super) fn remove_from(&self, draws: &Matrix) -> Matrix {
        without(draws.clone(), &self.vectors, &self.images)
    }

    /// Adds the modes that are these `combinations` of the solution, as far as they are new.
    pub(super) fn extend(
        &mut self,
        schur: &SchurSystem<'_>,
        noise: &Noise<'_>,
        combinations: Matrix,
    ) -> Result<Covariances> {
        let found = schur.solve(combinations.clone(), Some(OF_MODES))?;
        let sizes = product(found.view().transpose(), combinations.view()).scaled(self.typical);
        let found = without(found, &self.images, &self.vectors);
        let whole = noise.times(|| schur.back_substitute(None, &found))?;
        let images = whole.as_ref().map_or_else(|| schur.times(&found), |m| schur.reduce(m))?;
        let covariance = product(found.view().transpose(), images.view()).symmetrised();
        let turn = whitening(&covariance, &sizes.diagonal())?;
        let turned = |matrix: &Matrix| product(matrix.view(), turn.view());
        let (vectors, reduced, whole) =
            (turned(&found), turned(&images), whole.as_ref().map(turned));
        self.vectors = self.vectors.beside(&vectors);
        self.images = self.images.beside(&reduced);
        let solved = match whole {
            Some(_) => schur.solve(reduced.clone(), Some(OF_COVARIANCES))?,
            None => vectors,
        };
        Ok(Covariances { reduced, solved, whole })
    }
}

/// `x - along * measures' x`.
fn without(mut x: Matrix, measures: &Matrix, along: &Matrix) -> Matrix {
    if measures.cols > 0 {
        let parts = product(measures.view().transpose(), x.view());
        update(x.view_mut(), -1.0, (along.view(), parts.view()));
    }
    x
}

/// T such that `T' covariance T` is one, but for columns of zeros in place of dependent ones.
fn whitening(covariance: &Matrix, sizes: &[f64]) -> Result<Matrix> {
    let count = covariance.rows;
    let scale = |(k, size): (usize, &f64)| match size.max(covariance[(k, k)]) {
        size if size > 0.0 && size.is_normal() && covariance[(k, k)].is_finite() => size.powf(-0.5),
        _ => 0.0,
    };
    let scales: Vec<f64> = sizes.iter().enumerate().map(scale).collect();
    let correlation = |a: usize, b: usize| match scales[a].min(scales[b]) > 0.0 {
        true => covariance[(a, b)] * scales[a] * scales[b],
        false => 0.0,
    };
    let (values, vectors) = Matrix::from_fn(count, count, correlation).eigen()?;
    let entry = |a: usize, k: usize| match values[k] > DEPENDENT {
        true => scales[a] * vectors[(a, k)] / values[k].sqrt(),
        false => 0.0,
    };
    Ok(Matrix::from_fn(count, count, entry))
}

/// The combinations that every design has in common: the part of the first effect's reference that
/// it takes from the other effects, and the mean of each of those over the largest component.
pub(super) fn of_references(schur: &SchurSystem<'_>, base: usize) -> Matrix {
    let (matrix, eliminated) = (schur.effects.matrix(), schur.eliminated());
    let components = &schur.effects.analysis().components()[eliminated..];
    let mut combinations = Matrix::zeros(schur.order(), matrix.effects());
    schur.shares(base).for_each(|(j, share)| combinations[(j, 0)] = share);
    let effects = (1..matrix.effects()).flat_map(|e| matrix.weights(e).iter().map(move |_| e));
    for (j, effect) in effects.enumerate() {
        if components[j] == 0 && schur.inverse_diagonal[j] > 0.0 {
            combinations[(j, effect)] = schur.inverse_diagonal[j].recip();
        }
    }
    combinations
}

/// About how many directions hold the variance of these draws: the squared trace of their
/// covariance over the sum of its squared entries.
pub(super) fn effective_rank(draws: &Matrix) -> f64 {
    let (products, count) = (product(draws.view().transpose(), draws.view()), draws.cols as f64);
    let own = products.diagonal();
    let squares = |values: &[f64]| values.iter().map(|value| value * value).sum::<f64>();
    let between = (squares(&products.data) - squares(&own)) / (count * (count - 1.0));
    (own.iter().sum::<f64>() / count).powi(2) / between
}
