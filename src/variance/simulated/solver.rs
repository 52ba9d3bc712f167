//! Solves for draws, to no more digits than the tolerance needs.
//!
//! A small residual does not show that the slowest directions have converged, and they hold most of
//! the variance of weakly linked levels. So a few draws are first solved in full, and the residual
//! is lowered until loose solves agree with them, level by level.

use crate::effects::SchurSystem;
use crate::error::Result;
use crate::matrix::{Matrix, dot, tabulate};

/// The draws that are compared.
const TRIALS: usize = 4;
/// The relative residual of the solve that they are compared with.
const FULL: f64 = 1e-8;
/// The first residual that is tried, as a share of the tolerance, and the ratio of the next ones.
const FIRST: f64 = 0.1;
const RATIO: f64 = 0.2;
/// A loose solve may err by this share of the tolerance, at all but one in so many levels.
const AGREEMENT: f64 = 0.2;
const EXCEPTIONS: usize = 500;
/// A system that took no more steps to solve in full has no slow directions. It needs no trials, and
/// a residual that is small beside any simulation's error costs it a step at most.
const QUICK_STEPS: usize = 12;
const OF_QUICK_SYSTEMS: f64 = 2e-4;

pub(super) struct LooseSolver {
    tolerance: f64,
    /// The relative residual at which an iteration stops.
    pub(super) residual: f64,
    is_checked: bool,
    /// For each level of `S`, the mean square of its error in the trials. Empty without trials.
    errors: Vec<f64>,
}

impl LooseSolver {
    pub(super) fn new(tolerance: f64) -> Self {
        Self {
            tolerance,
            residual: (FIRST * tolerance).max(FULL),
            is_checked: false,
            errors: Vec::new(),
        }
    }

    /// `S⁻ b`, for draws `b`.
    pub(super) fn solve(&mut self, schur: &SchurSystem<'_>, b: Matrix) -> Result<Matrix> {
        if !std::mem::replace(&mut self.is_checked, true) && !schur.effects.has_factor() {
            if schur.effects.report().iterations > QUICK_STEPS {
                self.check(schur, &b.resized(b.rows, TRIALS))?;
            } else {
                self.residual = self.residual.min(OF_QUICK_SYSTEMS);
            }
        }
        schur.solve(b, Some(self.residual))
    }

    fn check(&mut self, schur: &SchurSystem<'_>, b: &Matrix) -> Result<()> {
        let mean_square = |x: &Matrix, j: usize| dot(x.row(j), x.row(j)) / TRIALS as f64;
        let full = schur.solve(b.clone(), Some(FULL))?;
        let allowed = tabulate(b.rows, |j| {
            let local = mean_square(b, j) * schur.inverse_diagonal[j].powi(2);
            (AGREEMENT * self.tolerance).powi(2) * mean_square(&full, j).max(local)
        });
        while self.residual > FULL {
            let mut error = schur.solve(b.clone(), Some(self.residual))?;
            error.add_scaled(-1.0, &full);
            self.errors = tabulate(b.rows, |j| mean_square(&error, j));
            let pairs = self.errors.iter().zip(&allowed);
            if pairs.filter(|(error, allowed)| error > allowed).count() <= b.rows / EXCEPTIONS {
                return Ok(());
            }
            self.residual *= RATIO;
        }
        self.errors.clear();
        Ok(())
    }

    /// The variance of what a loose solve misses at a level of `S`.
    pub(super) fn error(&self, j: usize) -> f64 {
        self.errors.get(j).copied().unwrap_or(0.0)
    }

    /// The share of the steps of a full solve that it takes.
    pub(super) fn share_of_steps(&self) -> f64 {
        (self.residual.log10() / -12.0).min(1.0)
    }
}
