//! The units in which an iteration measures its vectors: those that give `S` a unit diagonal.

use std::ops::Range;

use super::RUN;
use crate::matrix::Matrix;
use crate::matrix::panel::Row;
use crate::parallel::{blocks, map};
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

    /// The sum of `term` over the levels.
    #[inline(always)]
    fn sum<const W: usize>(&self, term: impl Fn(usize) -> Row<W> + Sync) -> [f64; W] {
        let run = |levels: Range<usize>| {
            let mut sum = Row::ZERO;
            levels.for_each(|j| sum.add(1.0, &term(j)));
            sum
        };
        let mut sum = Row::ZERO;
        map(blocks(0..self.diagonal.len(), RUN), run).for_each(|part| sum.add(1.0, &part));
        sum.0
    }

    /// The length of each column of a right-hand side or a residual, given its row at each level.
    #[inline(always)]
    pub(super) fn lengths<const W: usize>(&self, row: impl Fn(usize) -> Row<W> + Sync) -> [f64; W] {
        let squares = |j: usize| Row(row(j).0.map(|value| value * (value * self.scale(j))));
        self.sum(squares).map(f64::sqrt)
    }

    /// Random vectors with unit variance in every direction, from the `first` of a fixed sequence.
    pub(in crate::effects) fn probes(&self, first: usize, count: usize) -> Matrix {
        let entry = |j, k| self.scale(j).sqrt() * jitter(j, first + k);
        Matrix::tabulate(self.diagonal.len(), count, entry)
    }

    /// The expected length of a probe times `weights`.
    pub(super) fn probe_size(&self, weights: &[f64]) -> f64 {
        self.sum(|j| Row([(weights[j] * self.scale(j)).powi(2)]))[0].sqrt()
    }

    /// Whether a column, once a probe, still holds more than the iteration's own error.
    pub(in crate::effects) fn is_left(&self, x: impl Fn(usize) -> f64 + Sync) -> bool {
        let square =
            |j: usize| if self.grounded[j] { 0.0 } else { x(j) * (x(j) * self.diagonal[j]) };
        self.sum(|j| Row([square(j)]))[0] > LEFTOVER * LEFTOVER
    }
}
