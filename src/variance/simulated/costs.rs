//! What exact and simulated results would cost, in the planner's nanoseconds of one core.

use super::Tolerance;
use super::signs::PANEL;
use super::solver::LooseSolver;
use crate::effects::{Effects, Ridge};
use crate::error::{Error, Result};
use crate::thresholds::Threshold;
use crate::variance::meat::MeatOf;
use crate::variance::sandwich::Sandwich;

/// For a panel of columns: a row of the data in one effect, an entry of `B`, and a level.
const ROW: f64 = 5.0;
const ENTRY: f64 = 10.0;
const LEVEL: f64 = 100.0;
/// Reading and indexing a row of a stream.
const STREAMED_ROW: f64 = 60.0;
/// The derivative of the selected inverse, as a multiple of the inverse.
const DERIVATIVE: f64 = 4.0;
/// The panels that the least simulation costs, with its modes and its trials.
const FEWEST_PANELS: f64 = 4.0;
/// An exact computation below this is never worth replacing.
const TRIFLING: Threshold = Threshold::new(20_000_000);
/// How many times as long as the exact computation a simulation may take.
const ALLOWANCE: Threshold = Threshold::new(1).lowered_to(1_000_000);
/// The draws that are left must cost this many panels before a factor is considered for them.
const MANY_PANELS: f64 = 48.0;
/// About a day. A tolerance that needs more is refused.
const UNBEARABLE: f64 = 1e14;

/// The costs of one request.
#[derive(Clone, Copy)]
pub(crate) struct Costs<'s> {
    sandwich: Sandwich<'s>,
    /// The sandwich's own, or those of a ridge.
    effects: &'s Effects,
    /// `None` for what needs the inverse alone: iid errors, and leverages.
    meat: Option<MeatOf<'s>>,
}

impl<'s> Costs<'s> {
    pub(crate) fn of_levels(sandwich: Sandwich<'s>) -> Result<Self> {
        Ok(Self { sandwich, effects: &sandwich.system.effects, meat: sandwich.meat_of_levels()? })
    }

    pub(crate) fn of_leverages(sandwich: Sandwich<'s>) -> Self {
        Self { sandwich, effects: &sandwich.system.effects, meat: None }
    }

    pub(super) fn of_ridge(sandwich: Sandwich<'s>, ridge: &'s Ridge) -> Self {
        Self { sandwich, effects: &ridge.effects, meat: None }
    }

    /// Reducing a panel and substituting it back, or multiplying it by the meat.
    fn tables(&self) -> f64 {
        let matrix = self.effects.matrix();
        let entries: usize = (1..matrix.effects()).map(|e| matrix.table(0, e).entry_count()).sum();
        ENTRY * entries as f64 + LEVEL * matrix.levels() as f64
    }

    fn solve(&self) -> f64 {
        self.effects.schur_solve_cost(PANEL)
    }

    /// A panel of draws of one term.
    pub(super) fn draws(&self, solver: &LooseSolver) -> f64 {
        let Sandwich { system, rows, .. } = self.sandwich;
        let reading = if rows.table.is_some() { 0.0 } else { STREAMED_ROW };
        let pass = rows.count() as f64 * (reading + ROW * system.design.layout.effects as f64);
        let share = if self.effects.has_factor() { 1.0 } else { solver.share_of_steps() };
        pass + self.tables() + share * self.solve()
    }

    /// The exact variances of a panel of levels.
    pub(super) fn exact_panel(&self) -> f64 {
        self.solve() + if self.meat.is_some() { 3.0 * self.tables() } else { 0.0 }
    }

    /// The exact computation, with what is known of the factors.
    fn exact(&self) -> f64 {
        let Sandwich { system, control, .. } = self.sandwich;
        let layout = &system.design.layout;
        if system.effects.matrix().effects() < 2 {
            return 0.0;
        }
        let inversion = self.effects.inversion_cost(control);
        let of_levels = 2 * (layout.levels() - system.effects.matrix().weights(0).len());
        let (columns, has_derivative) = match self.meat {
            None if self.effects.has_inverse() => return 0.0,
            None => return inversion,
            Some(MeatOf::Rows { .. }) => (of_levels, true),
            Some(MeatOf::Clusters(groupings)) => {
                let clusters = groupings.iter().map(|each| each.levels);
                let is_eliminated = groupings.iter().all(|g| g.factor == layout.keyed[0].factor);
                (of_levels.min(clusters.sum()), is_eliminated)
            }
        };
        let panels = columns.div_ceil(PANEL) as f64;
        let factoring = if self.effects.has_factor() { f64::INFINITY } else { inversion };
        let by_columns = panels * self.tables() + factoring.min(panels * self.solve());
        by_columns.min(if has_derivative { DERIVATIVE * inversion } else { f64::INFINITY })
    }

    /// The seconds that the exact computation will take on the current threads, unless that is
    /// surely less than `least`. Fails if it does not fit in memory.
    #[cfg(feature = "python")]
    pub(crate) fn exact_seconds(&self, least: f64) -> Result<f64> {
        let control = self.sandwich.control;
        let seconds = || self.exact() / 1e9 / crate::parallel::threads() as f64;
        if seconds() >= least {
            match self.effects.plan_inversion(control) {
                // Robust errors can do without a factor.
                Err(Error::Resource { .. }) if self.meat.is_some() => {}
                planned => planned?,
            }
        }
        Ok(seconds())
    }

    fn exact_beats(&self, simulating: f64) -> bool {
        let exact = self.exact();
        exact <= TRIFLING.get() as f64 || exact * ALLOWANCE.get() as f64 <= simulating
    }

    /// Whether even the least simulation would be no quicker than the exact computation.
    pub(crate) fn rule_out(&self, tolerance: Tolerance) -> bool {
        self.sandwich.system.design.layout.has_slopes()
            || self.exact_beats(FEWEST_PANELS * self.draws(&LooseSolver::new(tolerance.relative)))
    }

    /// Whether to give up a simulation of which `remaining` is left, for the exact computation.
    /// A long one gets a factor, if that pays.
    pub(super) fn give_up(&self, remaining: f64, solver: &LooseSolver) -> Result<bool> {
        let control = self.sandwich.control;
        let is_long = remaining > MANY_PANELS * self.draws(solver);
        if is_long && !self.effects.has_factor() && !self.exact_beats(remaining.min(UNBEARABLE)) {
            let panels = remaining.min(UNBEARABLE) / self.draws(solver) * solver.share_of_steps();
            match self.effects.prepare(PANEL * panels as usize, control) {
                Err(Error::Resource { .. }) => {}
                prepared => prepared?,
            }
            // What remains is cheaper now, and the next plan will say by how much.
            if self.effects.has_factor() {
                return Ok(false);
            }
        }
        if self.exact_beats(remaining.min(UNBEARABLE)) {
            return Ok(true);
        } else if remaining < UNBEARABLE {
            return Ok(false);
        }
        Err(Error::Solver(
            "so small a tolerance would take days on these data; allow a larger one".into(),
        ))
    }
}
