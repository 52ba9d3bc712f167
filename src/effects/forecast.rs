//! What further work with the effects would cost, in the planner's nanoseconds of one core.

use super::direct::Factorisation;
use super::solve::Effects;
use crate::control::Control;

/// One number of a factor in a solve: reading it, and using it for one column.
const FACTOR_READ: f64 = 1.0;
const FACTOR_USE: f64 = 0.15;
/// The entries of the inverse that are read, as a multiple of the planner's cost of a factor.
const INVERSION: f64 = 1.0;
const FACTOR_AND_INVERSION: f64 = 1.5;

impl Effects {
    /// Whether solves use a factor, and so are exact whatever residual is allowed.
    pub(crate) fn has_factor(&self) -> bool {
        self.with_state(|state| state.factor.is_some())
    }

    /// Whether the selected inverse has been formed.
    pub(crate) fn has_inverse(&self) -> bool {
        self.with_state(|state| state.inverse.is_some())
    }

    /// The cost of `S⁻` times some columns, to full precision.
    pub(crate) fn schur_solve_cost(&self, columns: usize) -> f64 {
        self.with_state(|state| {
            let numbers = match state.factor.as_deref() {
                Some(Factorisation::Sparse(r)) => r.bytes() as f64 / 8.0,
                Some(_) => (state.schur.order() as f64).powi(2) / 2.0,
                None => {
                    let steps = self.report().iterations as f64 + 1.0;
                    return steps * state.structure.planner.step(&state.schur, columns);
                }
            };
            2.0 * numbers * (FACTOR_READ + FACTOR_USE * columns as f64)
        })
    }

    /// The cost of the selected inverse, by the best factor that is known. Infinite if none fits.
    pub(crate) fn inversion_cost(&self, control: &Control) -> f64 {
        self.with_state(|state| {
            let share = if state.factor.is_some() { INVERSION } else { FACTOR_AND_INVERSION };
            share * state.factor_cost(control).unwrap_or(f64::INFINITY)
        })
    }

    /// Does the analysis that an inversion begins with, after which its cost is known. Fails if no
    /// factor fits.
    #[cfg(feature = "python")]
    pub(crate) fn plan_inversion(&self, control: &Control) -> crate::Result<()> {
        self.with_state(|state| match state.factor {
            Some(_) => Ok(()),
            None => state.any_factor(2, control).map(drop),
        })
    }
}
