//! Chooses among the solvers from estimates of their time and memory.
//!
//! The cost of a dense factor and of one sweep follow from counts. That of a sparse factor is known
//! only after an analysis, and the number of sweeps only as they run. So the planner is asked the
//! same question before and during the iteration: is any factor cheaper than this many more sweeps?
//! It pays for the analysis only when that is small beside what it might save.
//!
//! Costs are nanoseconds of one core, and never depend on the number of threads.

use std::ops::Range;
use std::sync::OnceLock;

use super::Solver;
use super::assemble::Assembled;
use super::bands::BAND;
use super::fill::distinct_share;
use super::reduced::Reduced;
use super::symbolic::{MOST_ENTRIES, Ordering};
use crate::control::Control;
use crate::error::Result;
use crate::matrix::Sparse;

pub(super) const SMALLER: &str = "the automatic or the iterative solver needs no such factor";
pub(super) const FEWER: &str =
    "ask for the slopes' errors alone, or use `contrast` for chosen levels";

/// One flop of a large dense product.
pub(super) const FLOP: f64 = 0.05;
/// Clearing, filling and reading one entry of a dense matrix.
const DENSE_ENTRY: f64 = 3.0;
/// One entry of a table, and one row of it, in a sweep with four columns.
const SWEEP_ENTRY: f64 = 5.5;
const SWEEP_ROW: f64 = 25.0;
/// The vector operations of one step, for one level.
const STEP_LEVEL: f64 = 80.0;
/// One product of a pair of entries of `B`, and finding the row of one entry.
pub(super) const PAIR: f64 = 3.0;
const VISIT: f64 = 40.0;
/// Storing one entry of a sparse `S`.
const STORE_ENTRY: f64 = 20.0;
/// Ordering one entry of `S`, and one level.
const ORDER_ENTRY: f64 = 120.0;
const ORDER_LEVEL: f64 = 400.0;
/// One entry of a sparse factor apart from its flops, and one of those flops.
const FACTOR_ENTRY: f64 = 60.0;
const FACTOR_FLOP: f64 = 0.09;

/// The entries to a level at which the factor of a well-connected graph is as good as dense.
const FILLING_DEGREE: f64 = 200.0;

/// What the best-connected designs take, the setup and the final check included.
const FEWEST_SWEEPS: f64 = 14.0;
/// What is expected of a design with a cheap sparse factor, which only narrow cuts allow.
const NARROW_SWEEPS: f64 = 2.0 * FEWEST_SWEEPS;
/// A forecast is believed up to this multiple of the steps behind it.
const FORESIGHT: f64 = 16.0;
/// The steps after which an iteration that was asked for by name has stalled, if a factor fits.
const STALLED: usize = 1_000;
/// The steps after which it has failed in any case.
const HOPELESS: usize = 100_000;
/// Iterating for longer than this, about two hours, is no substitute for a factor.
const UNBEARABLE: f64 = 7e12;

pub(super) struct Planner {
    /// The pairs of core entries that share a row of `B`.
    pairs: f64,
    /// The cost of the border's columns, of the core's sparse rows, and of all `S` from dense rows.
    border: f64,
    sparse_rows: f64,
    dense_rows: f64,
    implicit_sweep: f64,
    /// An estimate of the entries above the diagonal in the core of `S`.
    entries: OnceLock<f64>,
    /// Whether the first solve showed that the graph has no narrow cut.
    well_connected: bool,
}

fn table_cost(entries: usize, rows: usize) -> f64 {
    SWEEP_ENTRY * entries as f64 + SWEEP_ROW * rows as f64
}

impl Planner {
    pub(super) fn new(reduced: &Reduced) -> Self {
        let (order, levels) = (reduced.order() as f64, reduced.eliminated().len());
        let core = &reduced.block.pairs[..reduced.core];
        let lane = |levels: Range<usize>| {
            let length = |g| core.iter().map(|table| table.columns(g).len()).sum::<usize>() as f64;
            let add = |sums: [f64; 2], length: f64| {
                [sums[0] + length * (length - 1.0) / 2.0, sums[1] + (length - 1.0).max(0.0)]
            };
            levels.map(length).fold([0.0; 2], add)
        };
        let lanes = reduced.map_lanes(lane);
        let [pairs, visits] = [0, 1].map(|k| lanes.iter().map(|sums| sums[k]).sum::<f64>());
        let cost = |table: &Sparse| table_cost(table.indices.len(), table.rows());
        let whole: f64 = reduced.block.pairs.iter().map(cost).sum();
        let width = (reduced.order() - reduced.core_order()) as f64;
        let inner = reduced.crossings().filter(|&(_, left, _)| left < reduced.core_order());
        let core_sweep: f64 = core.iter().chain(inner.map(|crossing| crossing.2)).map(cost).sum();
        Self {
            pairs,
            border: if width == 0.0 { 0.0 } else { whole * (0.4 + width / 16.0) },
            sparse_rows: PAIR * pairs + VISIT * visits,
            dense_rows: levels as f64 * order * (FLOP * order * reduced.product_share() + 1.0)
                + whole / 2.0,
            implicit_sweep: if reduced.border_pays() {
                core_sweep + 2.0 * order * width
            } else {
                whole
            },
            entries: OnceLock::new(),
            well_connected: false,
        }
    }

    /// The cost of a dense `S` by way of sparse rows.
    fn by_sparse_rows(&self, reduced: &Reduced) -> f64 {
        let entries = self.pairs.min((reduced.order() as f64).powi(2) / 2.0);
        self.border + self.sparse_rows + STORE_ENTRY * entries
    }

    pub(super) fn prefers_dense_rows(&self, reduced: &Reduced) -> bool {
        self.dense_rows < self.by_sparse_rows(reduced)
    }

    /// Notes that the first solve took `steps`, with so many levels in the largest component.
    pub(super) fn observe(&mut self, reduced: &Reduced, steps: usize, largest_component: usize) {
        self.well_connected = steps <= 20 && 10 * largest_component > 7 * reduced.core_order();
    }

    /// Whether no order can keep the factor sparse, which an analysis would take minutes to find.
    fn fills(&self, reduced: &Reduced) -> bool {
        self.well_connected && self.entries(reduced) > FILLING_DEGREE * reduced.core_order() as f64
    }

    fn entries(&self, reduced: &Reduced) -> f64 {
        *self.entries.get_or_init(|| {
            let most = (reduced.core_order() as f64).powi(2) / 2.0;
            most.min(self.pairs * distinct_share(reduced, self.pairs))
        })
    }

    /// The cost of one step of the iteration on some columns.
    fn sweep(&self, reduced: &Reduced, columns: usize) -> f64 {
        self.sweep_given(reduced, reduced.assembled.get().map(|s| &s.upper), columns)
    }

    /// The same, if the entries of `S` are or are not known.
    fn sweep_given(&self, reduced: &Reduced, upper: Option<&Sparse>, columns: usize) -> f64 {
        let order = reduced.order() as f64;
        let explicit = |upper: &Sparse| table_cost(upper.indices.len(), upper.rows());
        let product = upper.map_or(f64::INFINITY, explicit).min(self.implicit_sweep);
        let width = 0.4 * columns.div_ceil(16) as f64 + 0.6 * columns.div_ceil(4) as f64;
        (product + STEP_LEVEL * order) * width
    }

    /// What a factor still costs, with `columns` solves. A sparse one is unknown before the
    /// analysis.
    fn cost(&self, reduced: &Reduced, solver: Solver, columns: usize) -> f64 {
        let (order, solves) = (reduced.order() as f64, 8.0 * FLOP * columns as f64);
        let square = order * order;
        let dense = square * (FLOP * order / 3.0 + DENSE_ENTRY + solves / 2.0);
        match (solver, reduced.ordering.get()) {
            (Solver::Sparse, None) => f64::INFINITY,
            (Solver::Sparse, Some(ordering)) => {
                ordering.entries * (FACTOR_ENTRY + 2.0 * solves) + FACTOR_FLOP * ordering.flops
            }
            _ if reduced.assembled.get().is_some() => dense,
            _ => dense + self.dense_rows.min(self.by_sparse_rows(reduced)),
        }
    }

    /// The memory that making a factor takes. A sparse one must have been analysed.
    pub(super) fn bytes(&self, reduced: &Reduced, solver: Solver) -> u64 {
        let order = reduced.order() as f64;
        let forming = match (reduced.assembled.get(), reduced.ordering.get()) {
            (Some(s), Some(ordering)) if solver == Solver::Sparse => {
                // Panels store some zeros, and the square of a wide supernode in full.
                let panels = (2.0 * ordering.entries).min(order * order);
                return (8.0 * (panels + s.upper.indices.len() as f64) + 128.0 * order) as u64;
            }
            (Some(_), _) => 0.0,
            _ if self.prefers_dense_rows(reduced) => {
                8.0 * order * BAND.min(reduced.eliminated().len()) as f64
            }
            _ => 12.0 * self.pairs.min(order * order / 2.0),
        };
        let copies = if solver == Solver::Qr { 2.0 } else { 1.0 };
        (8.0 * copies * order * order + forming) as u64
    }

    fn analysis_bytes(&self, reduced: &Reduced) -> u64 {
        let border = reduced.order() * (reduced.order() - reduced.core_order());
        let entries = self.entries(reduced) + border as f64;
        (24.0 * entries) as u64 + 4 * reduced.link_count() as u64
    }

    /// The entries of `S`, which are kept. So is their elimination order, if it is `wanted`.
    fn form<'a>(
        &self,
        reduced: &'a Reduced,
        wanted: impl Fn(&Sparse) -> bool + Sync,
        control: &Control,
    ) -> Result<&'a Assembled> {
        let order = |upper: &Sparse| {
            let wanted = reduced.ordering.get().is_none() && wanted(upper);
            wanted.then(|| Ordering::new(upper, reduced.core_order())).transpose()
        };
        let (s, ordering) = if let Some(s) = reduced.assembled.get() {
            (s, order(&s.upper)?)
        } else {
            control.reserve(self.analysis_bytes(reduced), "the sparse reduced system", SMALLER)?;
            let (s, ordering) = reduced.assemble_beside(order, control)?;
            (reduced.assembled.get_or_init(|| s), ordering)
        };
        if let Some(ordering) = ordering {
            reduced.ordering.get_or_init(|| ordering);
        }
        control.check().map(|()| s)
    }

    /// The entries of `S`.
    pub(super) fn assembled<'a>(
        &self,
        reduced: &'a Reduced,
        control: &Control,
    ) -> Result<&'a Assembled> {
        self.form(reduced, |_| false, control)
    }

    /// The entries of `S` and their elimination order.
    pub(super) fn analyse<'a>(
        &self,
        reduced: &'a Reduced,
        control: &Control,
    ) -> Result<(&'a Assembled, &'a Ordering)> {
        let s = self.form(reduced, |_| true, control)?;
        Ok((s, reduced.ordering.get().expect("the order was wanted")))
    }

    /// Forms `S`, and then orders it, as far as each is worth its cost when `sweeps` lie ahead.
    fn invest(
        &self,
        reduced: &Reduced,
        (sweeps, columns): (f64, usize),
        copies: u64,
        control: &Control,
    ) -> Result<()> {
        let dense = self.viable(reduced, Solver::Cholesky, (sweeps, columns), copies, control);
        let (rival, sweeps) = (dense.unwrap_or(f64::MAX), sweeps.min(1e12));
        let stake =
            |upper: Option<&Sparse>| rival.min(sweeps * self.sweep_given(reduced, upper, columns));
        let order = reduced.order() as f64;
        let border = order * (order - reduced.core_order() as f64);
        let ordering = |entries: f64| ORDER_LEVEL * order + ORDER_ENTRY * entries;
        if reduced.assembled.get().is_none() {
            let stake = stake(None);
            if self.sparse_rows >= stake || self.fills(reduced) {
                return Ok(());
            }
            let entries = self.entries(reduced);
            let forming = self.sparse_rows + STORE_ENTRY * entries;
            let explicit = table_cost(entries as usize, reduced.order()) + 2.0 * border;
            let saving = stake * (self.implicit_sweep - explicit)
                / (self.implicit_sweep + STEP_LEVEL * order);
            if (forming >= saving && forming + ordering(entries) >= stake / 2.0)
                || entries >= MOST_ENTRIES
                || !control.fits(self.analysis_bytes(reduced))
            {
                return Ok(());
            }
        }
        let pays = |upper: &Sparse| {
            ordering(upper.indices.len() as f64 - border) < stake(Some(upper)) / 2.0
        };
        self.form(reduced, pays, control).map(drop)
    }

    /// The cost of a factor, if it is less than `sweeps` on `columns` and if `copies` of it fit.
    fn viable(
        &self,
        reduced: &Reduced,
        solver: Solver,
        (sweeps, columns): (f64, usize),
        copies: u64,
        control: &Control,
    ) -> Option<f64> {
        let cost = self.cost(reduced, solver, columns);
        let fits = || control.fits(copies.saturating_mul(self.bytes(reduced, solver)));
        (cost < sweeps * self.sweep(reduced, columns) && fits()).then_some(cost)
    }

    /// The cheapest factor that is [`viable`](Self::viable).
    fn cheapest(
        &self,
        reduced: &Reduced,
        work: (f64, usize),
        copies: u64,
        control: &Control,
    ) -> Result<Option<Solver>> {
        if reduced.ordering.get().is_none() {
            self.invest(reduced, work, copies, control)?;
        }
        Ok(self.cheapest_known(reduced, work, copies, control))
    }

    /// The same with no further analysis.
    fn cheapest_known(
        &self,
        reduced: &Reduced,
        work: (f64, usize),
        copies: u64,
        control: &Control,
    ) -> Option<Solver> {
        let viable = |solver| Some((self.viable(reduced, solver, work, copies, control)?, solver));
        let candidates = [Solver::Cholesky, Solver::Sparse].into_iter().filter_map(viable);
        candidates.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, solver)| solver)
    }

    /// The solver to begin with.
    pub(super) fn first(
        &self,
        reduced: &Reduced,
        asked: Solver,
        columns: usize,
        control: &Control,
    ) -> Result<Solver> {
        if asked != Solver::Auto {
            return Ok(asked);
        }
        // A factor this small takes less than the fixed costs of a fit, and serves every later
        // question.
        if self.cost(reduced, Solver::Cholesky, columns) < 3e5
            && control.fits(self.bytes(reduced, Solver::Cholesky))
        {
            return Ok(Solver::Cholesky);
        }
        self.invest(reduced, (FEWEST_SWEEPS, columns), 1, control)?;
        let narrow = self.viable(reduced, Solver::Sparse, (NARROW_SWEEPS, columns), 1, control);
        let sweeps = if narrow.is_some() { NARROW_SWEEPS } else { FEWEST_SWEEPS };
        Ok(self.cheapest_known(reduced, (sweeps, columns), 1, control).unwrap_or(Solver::Iterative))
    }

    /// The factor to turn to, if any, when an iteration has taken `steps` and expects `remaining`
    /// more.
    pub(super) fn rescue(
        &self,
        reduced: &Reduced,
        asked: Solver,
        (steps, remaining): (usize, f64),
        columns: usize,
        control: &Control,
    ) -> Result<Option<Solver>> {
        if steps >= HOPELESS {
            return self.any_factor(reduced, 1, control).map(Some);
        }
        // The memory is looked up on each call, so a long iteration asks less and less often.
        if steps < 3
            || !steps.is_multiple_of(steps.next_power_of_two().div_ceil(16))
            || (asked == Solver::Iterative && steps < STALLED)
        {
            return Ok(None);
        }
        let sweeps = remaining.clamp(steps as f64 / 2.0, FORESIGHT * steps as f64);
        self.cheapest(reduced, (sweeps, columns), 1, control)
    }

    /// The factor to make, if any, before solving for `columns` at `steps` each.
    pub(super) fn before_many(
        &self,
        reduced: &Reduced,
        steps: usize,
        columns: usize,
        control: &Control,
    ) -> Result<Option<Solver>> {
        let sweeps = steps as f64 + 1.0;
        match self.cheapest(reduced, (sweeps, columns), 1, control)? {
            None if sweeps * self.sweep(reduced, columns) > UNBEARABLE => {
                self.any_factor(reduced, 1, control).map(Some)
            }
            choice => Ok(choice),
        }
    }

    /// The cheapest factor of which `copies` fit, or the refusal of the smallest.
    pub(super) fn any_factor(
        &self,
        reduced: &Reduced,
        copies: u64,
        control: &Control,
    ) -> Result<Solver> {
        if let Some(solver) = self.cheapest(reduced, (f64::INFINITY, 1), copies, control)? {
            return Ok(solver);
        }
        let sparse = reduced.ordering.get().map(|_| Solver::Sparse);
        let needs = |solver: Solver| (copies.saturating_mul(self.bytes(reduced, solver)), solver);
        let (bytes, solver) = sparse
            .map(needs)
            .filter(|sparse| sparse.0 < needs(Solver::Cholesky).0)
            .unwrap_or(needs(Solver::Cholesky));
        control.reserve(bytes, &format!("a factor of {} linked levels", reduced.order()), FEWER)?;
        Ok(solver)
    }
}
