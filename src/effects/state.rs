//! What has been formed for solving with one Schur complement, and the decisions to form more.
//!
//! Everything here is made at most once, when the planner's estimates say that it pays or when a
//! question cannot be answered without it.

use std::sync::Arc;

use super::direct::{Factorisation, Ordering, Pivots, SchurInverse, Symbolic};
use super::iterative::{Multilevel, Progress};
use super::plan::{Direct, Planner, Prospect, sparse_bytes};
use super::schur::{Schur, assemble, assemble_dense};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::matrix::Pattern;
use crate::model::Solver;
use crate::thresholds::Threshold;

const SMALLER: &str = "the automatic or the iterative solver needs no such factor";
pub(super) const FEWER: &str =
    "ask for the slopes' errors alone, or use `contrast` for chosen levels";

/// A factor that costs less than this, in nanoseconds, is below the fixed costs of a fit.
const TRIFLING: f64 = 3e5;
/// The steps that the best-connected designs take, the setup and the final check included.
const FEWEST_STEPS: f64 = 14.0;
/// What is expected of a design with a cheap sparse factor, which only narrow cuts allow.
const NARROW_STEPS: f64 = 2.0 * FEWEST_STEPS;
/// What the multilevel preconditioner is expected to cost, made and used, in steps without it.
const MULTILEVEL_STEPS: Threshold = Threshold::new(70).lowered_to(2);
/// A forecast is believed up to this multiple of the steps behind it.
const FORESIGHT: f64 = 16.0;
/// The steps after which an iteration that was asked for by name has stalled, if a factor fits.
const STALLED: usize = 1_000;
/// The steps after which it has failed in any case.
const HOPELESS: usize = 100_000;
/// Iterating for longer than this, about two hours, is no substitute for a factor.
const UNBEARABLE: f64 = 7e12;

/// What takes over from an iteration that is too slow.
#[derive(Clone, Copy)]
pub(super) enum Remedy {
    /// The same iteration with a better preconditioner.
    Multilevel,
    Factor(Direct),
}

/// The part of the state that follows from the pattern, and so serves any weights.
#[derive(Clone)]
pub(super) struct Structure {
    pub(super) planner: Planner,
    pub(super) ordering: Option<Arc<Ordering>>,
    pub(super) symbolic: Option<Arc<Symbolic>>,
}

/// Cloning it is cheap.
#[derive(Clone)]
pub(super) struct SolverState {
    pub(super) schur: Schur,
    pub(super) structure: Structure,
    pub(super) factor: Option<Arc<Factorisation>>,
    pub(super) inverse: Option<Arc<SchurInverse>>,
}

impl SolverState {
    pub(super) fn new(schur: Schur) -> Self {
        let planner = Planner::new(&schur);
        Self::with_structure(schur, Structure { planner, ordering: None, symbolic: None })
    }

    pub(super) fn with_structure(schur: Schur, structure: Structure) -> Self {
        Self { schur, structure, factor: None, inverse: None }
    }

    /// Takes over whatever a copy has formed since it was made.
    pub(super) fn absorb(&mut self, copy: Self) {
        if copy.schur.assembled().is_some() || self.schur.assembled().is_none() {
            self.schur = copy.schur;
        }
        let Structure { planner, ordering, symbolic } = copy.structure;
        self.structure.planner = planner;
        self.structure.ordering = self.structure.ordering.take().or(ordering);
        self.structure.symbolic = self.structure.symbolic.take().or(symbolic);
        self.factor = self.factor.take().or(copy.factor);
        self.inverse = self.inverse.take().or(copy.inverse);
    }

    /// Forms the entries of `S`, and orders them if that is `wanted` of their pattern.
    fn assemble_and_order(
        &mut self,
        wanted: impl Fn(&Pattern) -> bool + Sync,
        control: &Control,
    ) -> Result<()> {
        if self.schur.assembled().is_none() {
            let bytes = self.structure.planner.assembly_bytes(&self.schur);
            control.reserve(bytes, "the sparse reduced system", SMALLER)?;
        }
        let (core, is_ordered) = (self.schur.core_order(), self.structure.ordering.is_some());
        let order = |upper: &Pattern| {
            (!is_ordered && wanted(upper)).then(|| Ordering::new(upper, core, control)).transpose()
        };
        if let Some(ordering) = self.schur.form_entries(order, control)? {
            self.structure.ordering = Some(Arc::new(ordering));
        }
        control.check()
    }

    /// Forms `S`, and then orders it, as far as each is worth its cost.
    fn invest(&mut self, prospect: Prospect, control: &Control) -> Result<()> {
        let planner = &mut self.structure.planner;
        if self.schur.assembled().is_none()
            && !planner.assembly_pays(&self.schur, prospect, control)
        {
            return Ok(());
        }
        let (planner, schur) = (planner.clone(), self.schur.clone());
        let pays = |upper: &Pattern| planner.ordering_pays(&schur, upper, prospect, control);
        self.assemble_and_order(pays, control)
    }

    fn viable_sparse(&self, prospect: Prospect, control: &Control) -> Option<f64> {
        let Structure { planner, ordering, .. } = &self.structure;
        planner.viable_sparse(&self.schur, ordering.as_ref()?, prospect, control)
    }

    /// The cheapest factor that beats the iteration and fits, from what is known already.
    fn cheapest_known(&self, prospect: Prospect, control: &Control) -> Option<Direct> {
        let dense = self.structure.planner.viable_dense(&self.schur, prospect, control);
        match (dense, self.viable_sparse(prospect, control)) {
            (Some(dense), Some(sparse)) if dense <= sparse => Some(Direct::Cholesky),
            (_, Some(_)) => Some(Direct::Sparse),
            (dense, None) => dense.map(|_| Direct::Cholesky),
        }
    }

    /// The cost of the cheapest factor that is known to fit twice.
    pub(super) fn factor_cost(&self, control: &Control) -> Option<f64> {
        let endless = Prospect { steps: f64::INFINITY, columns: 1, copies: 2 };
        let dense = self.structure.planner.viable_dense(&self.schur, endless, control);
        dense.into_iter().chain(self.viable_sparse(endless, control)).reduce(f64::min)
    }

    /// The cheapest factor after any analysis that pays.
    fn cheapest(&mut self, prospect: Prospect, control: &Control) -> Result<Option<Direct>> {
        if self.structure.ordering.is_none() {
            self.invest(prospect, control)?;
        }
        Ok(self.cheapest_known(prospect, control))
    }

    /// The factor to begin with, or none if it is better to iterate.
    pub(super) fn first_choice(
        &mut self,
        asked: Solver,
        columns: usize,
        control: &Control,
    ) -> Result<Option<Direct>> {
        match asked {
            Solver::Cholesky => return Ok(Some(Direct::Cholesky)),
            Solver::Qr => return Ok(Some(Direct::Qr)),
            Solver::Sparse => return Ok(Some(Direct::Sparse)),
            Solver::Iterative => return Ok(None),
            Solver::Auto => {}
        }
        let planner = &self.structure.planner;
        if planner.dense_cost(&self.schur, columns) < TRIFLING
            && control.fits(planner.dense_bytes(&self.schur, 1))
        {
            return Ok(Some(Direct::Cholesky));
        }
        let quick = Prospect { steps: FEWEST_STEPS, columns, copies: 1 };
        self.invest(quick, control)?;
        let narrow = Prospect { steps: NARROW_STEPS, ..quick };
        let expected = if self.viable_sparse(narrow, control).is_some() { narrow } else { quick };
        Ok(self.cheapest_known(expected, control))
    }

    /// What to turn to, if anything, during an iteration on some columns.
    pub(super) fn rescue(
        &mut self,
        asked: Solver,
        Progress { steps, remaining }: Progress,
        columns: usize,
        may_coarsen: bool,
        control: &Control,
    ) -> Result<Option<Remedy>> {
        if steps >= HOPELESS {
            return self.any_factor(1, control).map(|method| Some(Remedy::Factor(method)));
        }
        // The memory is looked up on each call, so a long iteration asks less and less often.
        if !steps.is_multiple_of(steps.next_power_of_two().div_ceil(16)) {
            return Ok(None);
        }
        let expected = remaining.clamp(steps as f64 / 2.0, FORESIGHT * steps as f64);
        // Convergence slows as it goes, so the steps behind a forecast count for something too.
        let multilevel = MULTILEVEL_STEPS.get() as f64;
        let is_slow = expected + (steps as f64).min(multilevel / 3.0) > multilevel;
        let coarsens = may_coarsen && is_slow && control.fits(Multilevel::bytes(&self.schur));
        if asked != Solver::Iterative || steps >= STALLED {
            let steps = if coarsens { expected.min(multilevel) } else { expected };
            if let Some(method) = self.cheapest(Prospect { steps, columns, copies: 1 }, control)? {
                return Ok(Some(Remedy::Factor(method)));
            }
            self.schur.prepare_products(control)?;
        }
        Ok(coarsens.then_some(Remedy::Multilevel))
    }

    /// The factor to make, if any, before solving for `columns` at `steps` each.
    pub(super) fn before_many(
        &mut self,
        steps: usize,
        columns: usize,
        control: &Control,
    ) -> Result<Option<Direct>> {
        let steps = steps as f64 + 1.0;
        match self.cheapest(Prospect { steps, columns, copies: 1 }, control)? {
            None if steps * self.structure.planner.step(&self.schur, columns) > UNBEARABLE => {
                self.any_factor(1, control).map(Some)
            }
            choice => Ok(choice),
        }
    }

    /// The cheapest factor of which `copies` fit, or the refusal of the smallest.
    pub(super) fn any_factor(&mut self, copies: u64, control: &Control) -> Result<Direct> {
        let endless = Prospect { steps: f64::INFINITY, columns: 1, copies };
        if let Some(method) = self.cheapest(endless, control)? {
            return Ok(method);
        }
        let dense = self.structure.planner.dense_bytes(&self.schur, 1);
        let (bytes, method) = match self.structure.ordering.as_deref().map(sparse_bytes) {
            Some(sparse) if sparse < dense => (sparse, Direct::Sparse),
            _ => (dense, Direct::Cholesky),
        };
        let step = format!("a factor of {} linked levels", self.schur.order());
        control.reserve(copies.saturating_mul(bytes), &step, FEWER)?;
        Ok(method)
    }

    /// Factors `S` without the `grounded` levels. Unless they are `settled`, others may turn out to
    /// be dependent.
    pub(super) fn factorise(
        &mut self,
        method: Direct,
        grounded: &[bool],
        settled: bool,
        control: &Control,
    ) -> Result<Factorisation> {
        control.announce("factoring the effects");
        if method == Direct::Sparse {
            let symbolic = self.symbolic(control)?;
            let pivots = Pivots { schur: &self.schur, grounded, settled };
            let s = self.schur.assembled().expect("the symbolic analysis formed it");
            return Factorisation::sparse(s, symbolic, &pivots, control);
        }
        let (schur, planner) = (&self.schur, &self.structure.planner);
        let squares = if method == Direct::Qr { 2 } else { 1 };
        let step = format!("a dense factor of {} levels", schur.order());
        control.reserve(planner.dense_bytes(schur, squares), &step, SMALLER)?;
        let s = match schur.assembled() {
            Some(s) => s.to_dense(),
            None if planner.prefers_dense_rows(schur) => assemble_dense(schur, control)?,
            None => assemble(schur, |_| Ok(()), control)?.0.to_dense(),
        };
        let pivots = Pivots { schur, grounded, settled };
        match method {
            Direct::Qr => Factorisation::qr(s, &pivots, control),
            _ => Factorisation::cholesky(s, &pivots, control),
        }
    }

    /// Forms and orders `S`, and lays out its sparse factor.
    pub(super) fn symbolic(&mut self, control: &Control) -> Result<Arc<Symbolic>> {
        self.assemble_and_order(|_| true, control)?;
        let (Some(s), Some(ordering)) = (self.schur.assembled(), &self.structure.ordering) else {
            unreachable!("both were asked for")
        };
        control.reserve(sparse_bytes(ordering), "the sparse factor", SMALLER)?;
        let symbolic = match &self.structure.symbolic {
            Some(known) => known.clone(),
            None => Arc::new(Symbolic::new(&s.upper, ordering)?),
        };
        control.reserve(8 * symbolic.numbers() as u64, "the sparse factor", SMALLER)?;
        Ok(self.structure.symbolic.insert(symbolic).clone())
    }

    /// Factors `S` without the `grounded` levels, when the others are known to be independent.
    pub(super) fn factorise_settled(
        &mut self,
        method: Direct,
        grounded: &[bool],
        control: &Control,
    ) -> Result<Arc<Factorisation>> {
        let factor = self.factorise(method, grounded, true, control)?;
        if !factor.dependent(grounded).is_empty() {
            return Err(Error::Solver(
                "some levels are linked to the rest by so little weight that rounding hides the \
                 link; drop the rows of negligible weight, or choose heavier reference levels"
                    .to_owned(),
            ));
        }
        Ok(self.factor.insert(Arc::new(factor)).clone())
    }

    /// The factor. If there is none yet, one is made of which `copies` fit in memory.
    pub(super) fn factor(
        &mut self,
        grounded: &[bool],
        copies: u64,
        control: &Control,
    ) -> Result<Arc<Factorisation>> {
        if let Some(factor) = &self.factor {
            return Ok(factor.clone());
        }
        let method = self.any_factor(copies, control)?;
        self.factorise_settled(method, grounded, control)
    }

    /// `S⁻`, at least on the pattern of `S`.
    pub(super) fn inverse(
        &mut self,
        grounded: &[bool],
        control: &Control,
    ) -> Result<Arc<SchurInverse>> {
        if let Some(inverse) = &self.inverse {
            return Ok(inverse.clone());
        }
        let (factor, order) = (self.factor(grounded, 2, control)?, self.schur.order());
        control.announce("inverting the effects");
        let step = format!("the inverse for {order} linked levels");
        let inverse = if let Factorisation::Sparse(r) = &*factor {
            let upper = &self.schur.assembled().expect("a sparse factor comes from it").upper;
            control.reserve(r.bytes() * 3 / 2 + upper.bytes(), &step, FEWER)?;
            SchurInverse::selected(r.invert(control)?, upper)
        } else {
            let copies = if matches!(*factor, Factorisation::Qr(_)) { 2 } else { 1 };
            control.reserve(copies * 8 * (order * order) as u64, &step, FEWER)?;
            SchurInverse::Dense(factor.invert(order, control)?)
        };
        Ok(self.inverse.insert(Arc::new(inverse)).clone())
    }
}
