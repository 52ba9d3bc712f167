//! The reduced matrix `S = C - B'D⁻¹B`, held implicitly as the block that it comes from.

use std::ops::Range;
use std::sync::OnceLock;

use super::assemble::Assembled;
use super::block::Block;
use super::symbolic::Ordering;
use crate::matrix::{Matrix, Sparse};
use crate::parallel::{map, split};

/// Trailing effects with at most this many levels in all, such as years, are taken as dense.
const WIDEST_BORDER: usize = 48;
const MOST_LANES: usize = 32;
/// The relative error that forming and factoring `S` leaves in a quadratic form, with a margin.
const ROUNDING: f64 = 3e-14;

/// One of the runs that a pass is cut into, whatever the number of threads.
#[derive(Clone, Copy)]
pub(super) struct Lane {
    pub(super) index: usize,
    pub(super) count: usize,
}

impl Lane {
    /// How many there are for so many entries, if each should have `least`.
    pub(super) fn count(entries: usize, least: usize) -> usize {
        match entries >> 15 {
            0 | 1 => 1,
            most => 1 << (entries / least).min(most).clamp(2, MOST_LANES).ilog2(),
        }
    }

    fn all(count: usize) -> impl Iterator<Item = Self> {
        (0..count).map(move |index| Self { index, count })
    }

    /// Its share of so many items.
    pub(super) fn of(self, len: usize) -> Range<usize> {
        len * self.index / self.count..len * (self.index + 1) / self.count
    }

    /// Its share of a table's rows. The shares hold about equally many entries.
    pub(super) fn rows(self, table: &Sparse) -> Range<usize> {
        let entries = self.of(table.indices.len());
        let cut = |entry: usize| table.starts.partition_point(|&start| start < entry);
        cut(entries.start)..if self.index + 1 == self.count {
            table.rows()
        } else {
            cut(entries.end)
        }
    }
}

pub(super) struct Reduced {
    pub(super) block: Block,
    /// The reduced coordinates of each effect after the first.
    pub(super) spans: Vec<Range<usize>>,
    /// The diagonal of `C`.
    pub(super) weights: Vec<f64>,
    /// How many of `spans` are sparse. The levels of the others make up the dense border.
    pub(super) core: usize,
    /// The number of lanes where each has to clear and read a table of all the levels.
    lanes: usize,
    /// How uncertain `x'Sx` is, as a share of `x' diag(C) x`.
    pub(super) noise: f64,
    /// The border's columns of `S`, all its entries, and their elimination order, once paid for.
    pub(super) border: OnceLock<Matrix>,
    pub(super) assembled: OnceLock<Assembled>,
    pub(super) ordering: OnceLock<Ordering>,
}

impl Reduced {
    pub(super) fn new(block: Block) -> Self {
        let mut weights = Vec::new();
        let mut spans = Vec::new();
        for levels in block.diagonal.iter().skip(1) {
            spans.push(weights.len()..weights.len() + levels.len());
            weights.extend(levels);
        }
        let order = weights.len();
        let narrow = spans.iter().skip(1).filter(|span| order - span.start <= WIDEST_BORDER);
        let core = spans.len() - narrow.count();
        let entries: usize = block.pairs.iter().map(|table| table.indices.len()).sum();
        let lanes = Lane::count(entries, 32 * order);
        let noise = ROUNDING + 4.0 * inconsistency(&block);
        let (border, assembled, ordering) = Default::default();
        Self { block, spans, weights, core, lanes, noise, border, assembled, ordering }
    }

    pub(super) fn order(&self) -> usize {
        self.weights.len()
    }

    /// The number of levels before the border.
    pub(super) fn core_order(&self) -> usize {
        self.spans.get(self.core).map_or(self.order(), |span| span.start)
    }

    /// The diagonal of `D`.
    pub(super) fn eliminated(&self) -> &[f64] {
        self.block.diagonal.first().map_or(&[], Vec::as_slice)
    }

    /// The tables that make up `B`, each with the coordinate of its first column.
    #[inline(always)]
    pub(super) fn links(&self) -> impl Iterator<Item = (usize, &Sparse)> {
        self.spans.iter().map(|span| span.start).zip(&self.block.pairs)
    }

    /// The tables above the diagonal of `C`, each with the coordinates of its first row and column.
    pub(super) fn crossings(&self) -> impl Iterator<Item = (usize, usize, &Sparse)> {
        let spans = &self.spans;
        (0..spans.len()).flat_map(move |a| {
            let cross = move |b: usize| self.block.table(a + 1, b + 1);
            (a + 1..spans.len()).map(move |b| (spans[a].start, spans[b].start, cross(b)))
        })
    }

    /// The coordinates and weights in row `g` of `B`, in ascending order.
    pub(super) fn entries(&self, g: usize) -> impl Iterator<Item = (usize, f64)> {
        self.links().flat_map(move |(offset, table)| {
            table.entries(g).map(move |(j, weight)| (offset + j, weight))
        })
    }

    /// The number of entries in `B`.
    pub(super) fn link_count(&self) -> usize {
        self.links().map(|(_, table)| table.indices.len()).sum()
    }

    /// The number of runs for work that needs no vector of its own, enough for threads to finish
    /// together.
    pub(super) fn parts(&self) -> usize {
        if self.lanes == 1 { 1 } else { (16 * self.lanes).max(64) }
    }

    /// One lane's share of the eliminated levels.
    pub(super) fn levels(&self, lane: Lane) -> Range<usize> {
        self.block.pairs.first().map_or(lane.of(self.eliminated().len()), |table| lane.rows(table))
    }

    /// Runs of the eliminated levels, each with its part of `values`, in which level `g` begins at
    /// `start(g)`.
    pub(super) fn split_by_level<'a>(
        &self,
        values: &'a mut [f64],
        start: impl Fn(usize) -> usize,
    ) -> Vec<(Range<usize>, &'a mut [f64])> {
        let runs = || Lane::all(self.parts()).map(|lane| self.levels(lane));
        let lengths = runs().map(|levels| start(levels.end) - start(levels.start));
        runs().zip(split(values, lengths)).collect()
    }

    /// The result of `work` on each lane's eliminated levels.
    pub(super) fn map_lanes<T: Send>(
        &self,
        work: impl Fn(Range<usize>) -> T + Send + Sync,
    ) -> Vec<T> {
        self.map_parts(Lane::all(self.lanes).map(|lane| self.levels(lane)).collect(), work)
    }

    /// Maps in parallel, unless the problem is too small to be worth waking a thread.
    pub(super) fn map_parts<P: Send, T: Send>(
        &self,
        parts: Vec<P>,
        work: impl Fn(P) -> T + Send + Sync,
    ) -> Vec<T> {
        if self.lanes == 1 {
            parts.into_iter().map(work).collect()
        } else {
            map(parts.into_iter(), work).collect()
        }
    }
}

/// How far the sums of weights disagree, judged by a sample of the tables' row totals.
fn inconsistency(block: &Block) -> f64 {
    let effects = block.diagonal.len();
    let mut worst: f64 = 0.0;
    for (a, b) in (2..effects).flat_map(|b| (0..b).map(move |a| (a, b))) {
        let table = block.table(a, b);
        for i in (0..table.rows()).step_by(1 + table.rows() / 16) {
            let total: f64 = table.row(i).1.iter().sum();
            worst = worst.max((total / block.diagonal[a][i] - 1.0).abs());
        }
    }
    worst
}

/// A fixed pseudo-random value of mean zero and variance one for a coordinate and a column.
pub(super) fn jitter(coordinate: usize, column: usize) -> f64 {
    let mut bits = ((column as u64) << 32 | coordinate as u64).wrapping_add(0x9e37_79b9_7f4a_7c15);
    for multiplier in [0xbf58_476d_1ce4_e5b9, 0x94d0_49bb_1331_11eb] {
        bits = (bits ^ bits >> 29).wrapping_mul(multiplier);
    }
    ((bits >> 11) as f64 / (1u64 << 53) as f64 - 0.5) * 12f64.sqrt()
}
