//! Estimates the time and memory of each solver. It forms nothing itself.
//!
//! The cost of a dense factor and of one step of the iteration follow from counts. That of a sparse
//! factor is known only once `S` is ordered, and the number of steps only as they run. So the same
//! question is asked before and during the iteration: is any factor cheaper than this many more
//! steps? An ordering is advised only when it is small beside what it might save.
//!
//! Costs are nanoseconds of one core, and never depend on the number of threads.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::direct::{MOST_ENTRIES, Ordering};
use super::schur::{BAND, Schur, distinct_share, envelope, product_share};
use crate::control::Control;
use crate::matrix::Pattern;

/// One flop of a large dense product.
pub(super) const FLOP: f64 = 0.05;
/// Clearing, filling and reading one entry of a dense matrix.
const DENSE_ENTRY: f64 = 3.0;
/// One entry of a table, and one row of it, in a product with four columns.
const PRODUCT_ENTRY: f64 = 5.5;
const PRODUCT_ROW: f64 = 25.0;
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
/// What wide fronts add to that, for each entry of the envelope, and at most for each one of `S`.
const ORDER_FILL: f64 = 1.0;
const ORDER_FILLING_ENTRY: f64 = 4000.0;
/// One entry of a sparse factor apart from its flops, and one of those flops.
const FACTOR_ENTRY: f64 = 60.0;
const FACTOR_FLOP: f64 = 0.09;

/// The entries to a level at which the factor of a well-connected graph is as good as dense.
const FILLING_DEGREE: f64 = 200.0;

/// A way to factor `S`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Direct {
    Cholesky,
    Qr,
    Sparse,
}

/// The iteration that a factor would replace.
#[derive(Clone, Copy)]
pub(super) struct Prospect {
    pub(super) steps: f64,
    pub(super) columns: usize,
    /// How many times the factor must fit in memory.
    pub(super) copies: u64,
}

#[derive(Clone)]
pub(super) struct Planner {
    /// The pairs of core entries that share a row of `B`.
    pairs: f64,
    /// The cost of the border's columns, of the core's sparse rows, and of all `S` from dense rows.
    border: f64,
    sparse_rows: f64,
    dense_rows: f64,
    implicit_product: f64,
    /// An estimate of the entries above the diagonal in the core of `S`, once it has been wanted.
    entries: Option<f64>,
    /// The envelope of that core, once it has been wanted of any copy.
    envelope: Arc<OnceLock<f64>>,
    /// Whether the first solve showed that the graph has no narrow cut.
    well_connected: bool,
}

fn table_cost(entries: usize, rows: usize) -> f64 {
    PRODUCT_ENTRY * entries as f64 + PRODUCT_ROW * rows as f64
}

fn pattern_cost(pattern: &Pattern) -> f64 {
    table_cost(pattern.entry_count(), pattern.rows())
}

/// The pairs of core entries that share a row of `B`, and the entries that have a later one.
fn count_pairs(schur: &Schur) -> (f64, f64) {
    let lane = |levels: Range<usize>| {
        let (mut pairs, mut visits) = (0.0, 0.0);
        for g in levels {
            let lengths = schur.core_links().iter().map(|link| link.table.columns(g).len());
            let length = lengths.sum::<usize>() as f64;
            pairs += length * (length - 1.0) / 2.0;
            visits += (length - 1.0).max(0.0);
        }
        (pairs, visits)
    };
    let lanes = schur.eliminated().map_lanes(lane).into_iter();
    lanes.fold((0.0, 0.0), |(pairs, visits), (more, further)| (pairs + more, visits + further))
}

impl Planner {
    pub(super) fn new(schur: &Schur) -> Self {
        let (order, width) = (schur.order() as f64, schur.border_width() as f64);
        let (pairs, visits) = count_pairs(schur);
        let whole: f64 = schur.matrix().tables().map(|table| pattern_cost(table)).sum();
        let links = schur.core_links().iter().map(|link| &link.table);
        let crossings = schur.crossings().iter().filter(|each| each.left < schur.core_order());
        let core_tables = links.chain(crossings.map(|crossing| &crossing.table));
        let core: f64 = core_tables.map(|table| pattern_cost(table)).sum();
        let dense_entry = FLOP * order * product_share(schur.eliminated()) + 1.0;
        Self {
            pairs,
            border: if width == 0.0 { 0.0 } else { whole * (0.4 + width / 16.0) },
            sparse_rows: PAIR * pairs + VISIT * visits,
            dense_rows: schur.eliminated().len() as f64 * order * dense_entry + whole / 2.0,
            implicit_product: if schur.border_pays() { core + 2.0 * order * width } else { whole },
            entries: None,
            envelope: Arc::default(),
            well_connected: false,
        }
    }

    /// The cost of a dense `S` by way of sparse rows.
    fn by_sparse_rows(&self, schur: &Schur) -> f64 {
        let entries = self.pairs.min((schur.order() as f64).powi(2) / 2.0);
        self.border + self.sparse_rows + STORE_ENTRY * entries
    }

    pub(super) fn prefers_dense_rows(&self, schur: &Schur) -> bool {
        self.dense_rows < self.by_sparse_rows(schur)
    }

    /// Notes that the first solve took `steps`, with so many levels in the largest component.
    pub(super) fn observe(&mut self, schur: &Schur, steps: usize, largest_component: usize) {
        self.well_connected = steps <= 20 && 10 * largest_component > 7 * schur.core_order();
    }

    /// Whether no order can keep the factor sparse, which an ordering would take minutes to find.
    fn fills(&mut self, schur: &Schur) -> bool {
        self.well_connected && self.entries(schur) > FILLING_DEGREE * schur.core_order() as f64
    }

    fn entries(&mut self, schur: &Schur) -> f64 {
        let most = (schur.core_order() as f64).powi(2) / 2.0;
        *self
            .entries
            .get_or_insert_with(|| most.min(self.pairs * distinct_share(schur, self.pairs)))
    }

    /// The cost of one step of the iteration on some columns.
    pub(super) fn step(&self, schur: &Schur, columns: usize) -> f64 {
        self.step_given(schur, schur.assembled().map(|s| &*s.upper), columns)
    }

    /// The same, if the entries of `S` are or are not known.
    fn step_given(&self, schur: &Schur, upper: Option<&Pattern>, columns: usize) -> f64 {
        let product = upper.map_or(f64::INFINITY, pattern_cost).min(self.implicit_product);
        let width = 0.4 * columns.div_ceil(16) as f64 + 0.6 * columns.div_ceil(4) as f64;
        (product + STEP_LEVEL * schur.order() as f64) * width
    }

    /// What a dense factor still costs, with solves for some columns.
    pub(super) fn dense_cost(&self, schur: &Schur, columns: usize) -> f64 {
        let order = schur.order() as f64;
        let factoring = order * order * (FLOP * order / 3.0 + DENSE_ENTRY + solves(columns) / 2.0);
        match schur.assembled() {
            Some(_) => factoring,
            None => factoring + self.dense_rows.min(self.by_sparse_rows(schur)),
        }
    }

    /// The memory that making a dense factor takes, in so many square matrices.
    pub(super) fn dense_bytes(&self, schur: &Schur, squares: u64) -> u64 {
        let order = schur.order() as f64;
        let forming = match schur.assembled() {
            Some(_) => 0.0,
            None if self.prefers_dense_rows(schur) => {
                8.0 * order * BAND.min(schur.eliminated().len()) as f64
            }
            None => 12.0 * self.pairs.min(order * order / 2.0),
        };
        (8.0 * squares as f64 * order * order + forming) as u64
    }

    /// The memory that forming and ordering `S` takes.
    pub(super) fn assembly_bytes(&mut self, schur: &Schur) -> u64 {
        let entries = self.entries(schur) + (schur.order() * schur.border_width()) as f64;
        (24.0 * entries) as u64 + 4 * schur.eliminated().entry_count() as u64
    }

    /// The cost of a dense factor, if it beats the iteration and fits.
    pub(super) fn viable_dense(
        &self,
        schur: &Schur,
        prospect: Prospect,
        control: &Control,
    ) -> Option<f64> {
        let cost = self.dense_cost(schur, prospect.columns);
        self.is_viable(schur, cost, self.dense_bytes(schur, 1), prospect, control).then_some(cost)
    }

    /// The cost of a sparse factor, if it beats the iteration and fits.
    pub(super) fn viable_sparse(
        &self,
        schur: &Schur,
        ordering: &Ordering,
        prospect: Prospect,
        control: &Control,
    ) -> Option<f64> {
        let cost = ordering.entries * (FACTOR_ENTRY + 2.0 * solves(prospect.columns))
            + FACTOR_FLOP * ordering.flops;
        self.is_viable(schur, cost, sparse_bytes(ordering), prospect, control).then_some(cost)
    }

    fn is_viable(
        &self,
        schur: &Schur,
        cost: f64,
        bytes: u64,
        prospect: Prospect,
        control: &Control,
    ) -> bool {
        cost < prospect.steps * self.step(schur, prospect.columns)
            && control.fits(prospect.copies.saturating_mul(bytes))
    }

    /// What the best solver without a sparse factor would cost, if `upper` is or is not known.
    fn stake(
        &self,
        schur: &Schur,
        upper: Option<&Pattern>,
        prospect: Prospect,
        control: &Control,
    ) -> f64 {
        let iterating = prospect.steps.min(1e12) * self.step_given(schur, upper, prospect.columns);
        self.viable_dense(schur, prospect, control).unwrap_or(f64::MAX).min(iterating)
    }

    /// Whether forming `S` is worth its cost: for quicker steps, or as a way to a sparse factor.
    pub(super) fn assembly_pays(
        &mut self,
        schur: &Schur,
        prospect: Prospect,
        control: &Control,
    ) -> bool {
        let stake = self.stake(schur, None, prospect, control);
        if self.sparse_rows >= stake || self.fills(schur) {
            return false;
        }
        let (order, entries) = (schur.order() as f64, self.entries(schur));
        let forming = self.sparse_rows + STORE_ENTRY * entries;
        let border = order * schur.border_width() as f64;
        let explicit = table_cost(entries as usize, schur.order()) + 2.0 * border;
        let saving = stake * (self.implicit_product - explicit)
            / (self.implicit_product + STEP_LEVEL * order);
        (forming < saving || forming + ordering_cost(schur, entries) < stake / 2.0)
            && entries < MOST_ENTRIES
            && control.fits(self.assembly_bytes(schur))
    }

    /// Whether ordering `S`, whose pattern is `upper`, is worth its cost. That is many times higher
    /// if the factor fills in, which is also when nothing is gained.
    pub(super) fn ordering_pays(
        &self,
        schur: &Schur,
        upper: &Pattern,
        prospect: Prospect,
        control: &Control,
    ) -> bool {
        let core_entries =
            upper.entry_count() as f64 - (schur.order() * schur.border_width()) as f64;
        let stake = self.stake(schur, Some(upper), prospect, control);
        let spare = stake / 2.0 - ordering_cost(schur, core_entries);
        let fronts = || match self.envelope.get() {
            Some(&known) => known,
            None => {
                let found = envelope(upper, schur.core_order());
                *self.envelope.get_or_init(|| found)
            }
        };
        spare > 0.0
            && (spare > ORDER_FILLING_ENTRY * core_entries || spare > ORDER_FILL * fronts())
            && !sample_overfills(schur, upper, prospect.copies, control)
    }
}

/// Whether the factor of a sample of the levels is too large already. A quarter of the levels have a
/// sixteenth of the entries, so this is known far sooner than the ordering of all.
fn sample_overfills(schur: &Schur, upper: &Pattern, copies: u64, control: &Control) -> bool {
    let core = schur.core_order();
    let is_too_large = |bytes: u64| !control.could_fit(copies.saturating_mul(bytes));
    let core_entries = upper.entry_count().saturating_sub(schur.order() * schur.border_width());
    // A sample with few entries to a level hardly fills in.
    let could_show = |&stride: &usize| {
        core_entries > 2 * stride * core && is_too_large(8 * (core / stride).pow(2) as u64)
    };
    [64, 32, 16, 8, 4].into_iter().filter(could_show).any(|stride| {
        let sample = Ordering::of_sample(upper, core, stride, control);
        sample.is_ok_and(|ordering| is_too_large(sparse_bytes(&ordering)))
    })
}

/// What solving for some columns costs for each entry of a factor.
fn solves(columns: usize) -> f64 {
    8.0 * FLOP * columns as f64
}

fn ordering_cost(schur: &Schur, entries: f64) -> f64 {
    ORDER_LEVEL * schur.order() as f64 + ORDER_ENTRY * entries
}

/// The memory that making a sparse factor takes.
pub(super) fn sparse_bytes(ordering: &Ordering) -> u64 {
    let order = ordering.positions.len() as f64;
    // Supernodes store some zeros, and the square of a wide one in full.
    let stored = (2.0 * ordering.entries).min(order * order);
    (8.0 * (stored + ordering.matrix_entries as f64) + 128.0 * order) as u64
}
