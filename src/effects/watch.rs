//! Watches an iteration, and calls it off once something else would be quicker.

use super::iterative::{Progress, Supervisor};
use super::plan::Direct;
use super::schur::Schur;
use super::state::{Remedy, SolverState};
use crate::control::Control;
use crate::error::Result;
use crate::model::Solver;

pub(super) struct Watch<'a> {
    state: &'a mut SolverState,
    asked: Solver,
    columns: usize,
    /// The steps of a panel that are not questioned. `None` in the first solve, where the steps of
    /// all the panels count together if the choice was left to the planner.
    allowance: Option<usize>,
    /// Whether the multilevel preconditioner is still to be tried.
    may_coarsen: bool,
    spent: usize,
    remedy: Option<Remedy>,
    control: &'a Control,
}

impl<'a> Watch<'a> {
    /// For the first solve.
    pub(super) fn first(
        state: &'a mut SolverState,
        asked: Solver,
        columns: usize,
        may_coarsen: bool,
        control: &'a Control,
    ) -> Self {
        Self { may_coarsen, ..Self::new(state, asked, columns, None, control) }
    }

    pub(super) fn new(
        state: &'a mut SolverState,
        asked: Solver,
        columns: usize,
        allowance: Option<usize>,
        control: &'a Control,
    ) -> Self {
        Self {
            state,
            asked,
            columns,
            allowance,
            may_coarsen: false,
            spent: 0,
            remedy: None,
            control,
        }
    }

    /// What should take over from an iteration that has stalled.
    pub(super) fn remedy(&mut self) -> Result<Remedy> {
        if let Some(Remedy::Multilevel) = self.remedy {
            (self.remedy, self.may_coarsen, self.spent) = (None, false, 0);
            return Ok(Remedy::Multilevel);
        }
        self.successor().map(Remedy::Factor)
    }

    /// The same, where only a factor can.
    pub(super) fn successor(&mut self) -> Result<Direct> {
        match self.remedy {
            Some(Remedy::Factor(method)) => Ok(method),
            Some(Remedy::Multilevel) | None => self.state.any_factor(1, self.control),
        }
    }
}

impl Supervisor for Watch<'_> {
    fn schur(&self) -> &Schur {
        &self.state.schur
    }

    fn should_go_on(&mut self, mut progress: Progress) -> Result<bool> {
        // A panel that has only begun gives no forecast.
        let has_forecast = progress.steps >= 3;
        match self.allowance {
            Some(allowance) if progress.steps <= allowance => return Ok(true),
            None if self.asked == Solver::Auto => progress.steps = self.spent,
            _ => {}
        }
        self.spent += 1;
        if has_forecast {
            let Self { asked, columns, may_coarsen, control, .. } = *self;
            self.remedy = self.state.rescue(asked, progress, columns, may_coarsen, control)?;
        }
        Ok(self.remedy.is_none())
    }
}
