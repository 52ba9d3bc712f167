//! The units in which an iteration measures its vectors: those that give `S` a unit diagonal.

use crate::matrix::Matrix;
use crate::matrix::panel::Row;
use crate::random::jitter;

/// A probe has unit variance along every direction, so a null vector leaves far more than this.
const LEFTOVER: f64 = 1e-6;

/// Grounded levels have no part in any length.
#[derive(Clone, Copy)]
pub(in crate::effects) struct Scaling<'a> {
    /// Of `S`.
    pub(in crate::effects) diagonal: &'a [f64],
    pub(in crate::effects) grounded: &'a [bool],
}

impl Scaling<'_> {
    #[inline(always)]
    fn scale(&self, j: usize) -> f64 {
        if self.grounded[j] || self.diagonal[j] <= 0.0 { 0.0 } else { self.diagonal[j].recip() }
    }

    /// The length of each column of a right-hand side or a residual.
    #[inline(always)]
    pub(super) fn lengths<const W: usize>(&self, rows: impl Iterator<Item = Row<W>>) -> [f64; W] {
        let mut squares = Row::ZERO;
        for (j, row) in rows.enumerate() {
            squares.add_each(&row, &row.times(self.scale(j)));
        }
        squares.0.map(f64::sqrt)
    }

    /// Random vectors with unit variance in every direction, from the `first` of a fixed sequence.
    pub(in crate::effects) fn probes(&self, first: usize, count: usize) -> Matrix {
        let entry = |j, k| self.scale(j).sqrt() * jitter(j, first + k);
        Matrix::from_fn(self.diagonal.len(), count, entry)
    }

    /// The expected length of a probe times `weights`.
    pub(super) fn probe_size(&self, weights: &[f64]) -> f64 {
        let squares =
            weights.iter().enumerate().map(|(j, weight)| (weight * self.scale(j)).powi(2));
        squares.sum::<f64>().sqrt()
    }

    /// Whether a column, once a probe, still holds more than the iteration's own error.
    pub(in crate::effects) fn is_left(&self, x: impl Iterator<Item = f64>) -> bool {
        let free = x.enumerate().filter(|&(j, _)| !self.grounded[j]);
        free.map(|(j, x)| x * (x * self.diagonal[j])).sum::<f64>() > LEFTOVER * LEFTOVER
    }
}
