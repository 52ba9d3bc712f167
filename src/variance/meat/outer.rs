//! Forms S'S, the sum of the outer products of the clusters' scores, a batch of clusters at a time.
//!
//! A cluster meets few levels of a wide block, and those are its *head*. It fills much of the last
//! blocks, such as the years and the dense values, so its *tail* is multiplied as a dense vector.

use std::mem::{replace, take};
use std::ops::Range;

use crate::control::Control;
use crate::design::{Layout, padded};
use crate::error::Result;
use crate::index::Selection;
use crate::linalg::{Part, add_product};
use crate::matrix::{Matrix, axpy};
use crate::normal::{Groups, RowLoop};
use crate::parallel::{BLOCK, GRAIN, add, prefetch_item, reduce, vectorised};
use crate::rows::Table;
use crate::variance::scores::Residual;

/// The clusters in a batch.
pub(super) const BATCH: usize = 512;
/// The most rows in a batch that is read straight from them. A thread holds all their terms at once.
pub(super) const MOST_ROWS: u64 = 1 << 18;
/// The most levels in a tail. Each has a bit in a word.
const NARROW: usize = 48;
/// The products that wait together, and how many ahead their cells are asked for.
const WAITING: usize = 1024;
const AHEAD: usize = 24;
const NO_TERM: (u32, f64) = (u32::MAX, 0.0);

pub(super) struct Formed {
    /// The upper triangle of S'S, with some padding after it.
    pub(super) upper: Matrix,
    /// For each level, a count that is at most one if the level lies in one cluster.
    pub(super) met: Vec<u32>,
}

/// Where the parts of a cluster's scores begin.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    tail: usize,
    dense: usize,
    end: usize,
}

impl Shape {
    /// From the first coordinate of each keyed block, and the dense coordinates.
    pub(super) fn new(mut offsets: impl Iterator<Item = usize>, dense: Range<usize>) -> Self {
        let tail = offsets.find(|offset| dense.start - offset <= NARROW).unwrap_or(dense.start);
        Self { tail, dense: dense.start, end: dense.start + padded(dense.len()) }
    }

    /// Sums over the batches of `clusters`, whose scores `fill` adds in about `work` steps in all.
    pub(super) fn sum<S>(
        self,
        (clusters, work): (usize, usize),
        start: impl Fn() -> S + Sync,
        fill: impl Fn(&mut S, usize, &mut Batch) -> Result<()> + Sync,
        control: &Control,
    ) -> Result<Formed> {
        let lane = |batches: Range<usize>| {
            let (mut state, mut batch) = (start(), Batch::new(self));
            let mut sums = Sums::new(self);
            for index in batches {
                fill(&mut state, index, &mut batch)?;
                batch.empty_into(&mut sums, control)?;
            }
            Ok(sums.finish())
        };
        let batches = clusters.div_ceil(BATCH);
        let lanes = (2 * work / (self.end * self.end).max(GRAIN)).clamp(2, 32);
        reduce(0..batches, batches.div_ceil(lanes), &lane, &|a, b| {
            a.upper.add_scaled(1.0, &b.upper);
            add(&mut a.met, &b.met);
        })
    }
}

/// One lane's sums. The square is far larger than the cache, so what every cluster adds to is kept
/// apart, and the products of two head levels wait until their cells have been fetched.
struct Sums {
    formed: Formed,
    /// For each level before the tail, its products with the tail and with itself.
    edge: Matrix,
    squares: Vec<f64>,
    waiting: Vec<(usize, f64)>,
}

impl Sums {
    fn new(Shape { tail, dense, end }: Shape) -> Self {
        Self {
            formed: Formed { upper: Matrix::zeros(end, end), met: vec![0; dense] },
            edge: Matrix::zeros(tail, padded(end - tail)),
            squares: vec![0.0; tail],
            waiting: Vec::new(),
        }
    }

    #[inline(always)]
    fn add_waiting(&mut self) {
        let upper = &mut *self.formed.upper.data;
        for (at, &(place, product)) in self.waiting.iter().enumerate() {
            if let Some(later) = self.waiting.get(at + AHEAD) {
                prefetch_item(upper, later.0);
            }
            upper[place] += product;
        }
        self.waiting.clear();
    }

    fn finish(mut self) -> Formed {
        self.add_waiting();
        for (i, &square) in self.squares.iter().enumerate() {
            let row = self.formed.upper.row_mut(i);
            row[i] = square;
            add(&mut row[self.squares.len()..], self.edge.row(i));
        }
        self.formed
    }
}

/// The scores of a batch of clusters, as they arrive in any order.
pub(super) struct Batch {
    shape: Shape,
    /// The cluster, the coordinate and the value of each term of a head; and the same by cluster.
    terms: Vec<(u32, u32, f64)>,
    sorted: Vec<(u32, f64)>,
    /// By block of the head, each cluster's latest term. It grows while the level stays the same.
    latest: Vec<[(u32, f64); BATCH]>,
    tails: Matrix,
    /// The levels of each tail that have had a term.
    present: [u64; BATCH],
}

impl Batch {
    fn new(shape: Shape) -> Self {
        let tails = Matrix::zeros(BATCH, padded(shape.end - shape.tail));
        let (terms, sorted, latest) = Default::default();
        Self { shape, terms, sorted, latest, tails, present: [0; BATCH] }
    }

    /// Adds terms to a block, whose first coordinate is `offset`. Each has a cluster, a level and a value.
    #[inline(always)]
    pub(super) fn add_levels(
        &mut self,
        (block, offset): (usize, usize),
        terms: impl Iterator<Item = (usize, usize, f64)>,
    ) {
        let Some(first) = offset.checked_sub(self.shape.tail) else {
            self.latest.resize_with(self.latest.len().max(block + 1), || [NO_TERM; BATCH]);
            let latest = &mut self.latest[block];
            for (cluster, level, value) in terms {
                let (latest, level) = (&mut latest[cluster % BATCH], (offset + level) as u32);
                if latest.0 == level {
                    latest.1 += value;
                    continue;
                }
                if *latest != NO_TERM {
                    self.terms.push(((cluster % BATCH) as u32, latest.0, latest.1));
                }
                *latest = (level, value);
            }
            return;
        };
        let (width, tails) = (self.tails.cols, &mut *self.tails.data);
        for (cluster, level, value) in terms {
            tails[cluster % BATCH * width + first + level] += value;
            self.present[cluster % BATCH] |= 1 << (first + level);
        }
    }

    /// Adds `scale` times the dense values to a cluster.
    #[inline(always)]
    pub(super) fn add_dense(&mut self, cluster: usize, scale: f64, values: &[f64]) {
        let tail = self.tails.row_mut(cluster % BATCH);
        add_quads(&mut tail[self.shape.dense - self.shape.tail..], scale, values);
    }

    fn empty_into(&mut self, sums: &mut Sums, control: &Control) -> Result<()> {
        let Shape { tail, end, .. } = self.shape;
        let ends = self.sort();
        vectorised(
            #[inline(always)]
            || self.add_heads(&ends, sums),
        );
        let formed = &mut sums.formed;
        let tails = self.tails.view().subcols(0, end - tail);
        let corner = formed.upper.view_mut().get_mut(tail.., tail..);
        add_product(corner, Part::Upper, 1.0, (tails.transpose(), tails), control)?;
        self.tails.data.fill(0.0);

        let meet = |(once, twice), levels: &mut u64| (once | *levels, twice | once & take(levels));
        let (once, twice) = self.present.iter_mut().fold((0, 0), meet);
        for (level, met) in formed.met[tail..].iter_mut().enumerate() {
            *met += ((once >> level & 1) + (twice >> level & 1)) as u32;
        }
        Ok(())
    }

    /// Moves the terms to `sorted`, and returns where each cluster's end.
    fn sort(&mut self) -> [usize; BATCH] {
        for latest in self.latest.drain(..) {
            let open = (0..).zip(latest).filter(|&(_, term)| term != NO_TERM);
            self.terms.extend(open.map(|(cluster, (level, value))| (cluster, level, value)));
        }
        let (mut counts, mut total) = ([0; BATCH], 0);
        self.terms.iter().for_each(|term| counts[term.0 as usize % BATCH] += 1);
        let start = |count| {
            total += count;
            total - count
        };
        let mut next = counts.map(start);
        self.sorted.resize(total.max(self.sorted.len()), (0, 0.0));
        for (cluster, level, value) in self.terms.drain(..) {
            let next = &mut next[cluster as usize % BATCH];
            self.sorted[*next] = (level, value);
            *next += 1;
        }
        next
    }

    /// Adds each head's product with itself and with its tail.
    #[inline(always)]
    fn add_heads(&self, ends: &[usize], sums: &mut Sums) {
        let (Shape { tail, end: order, .. }, mut start) = (self.shape, 0);
        let (mut totals, mut head) = (vec![(usize::MAX, 0.0); tail], vec![0; tail + 1]);
        for (cluster, &end) in ends.iter().enumerate() {
            let mut found = 0;
            for &(level, value) in &self.sorted[replace(&mut start, end)..end] {
                let (last_met_in, total) = &mut totals[level as usize];
                *total += value;
                head[found] = level as usize;
                found += usize::from(replace(last_met_in, cluster) != cluster);
            }
            for (at, &i) in head[..found].iter().enumerate() {
                let left = take(&mut totals[i].1);
                for &j in &head[at + 1..found] {
                    sums.waiting.push((i.min(j) * order + i.max(j), left * totals[j].1));
                }
                if sums.waiting.len() >= WAITING {
                    sums.add_waiting();
                }
                sums.squares[i] += left * left;
                sums.formed.met[i] += 1;
                add_quads(sums.edge.row_mut(i), left, self.tails.row(cluster));
            }
        }
    }
}

/// [`axpy`] for a few vectors, which the compiler's own unrolled loop would take number by number.
#[inline(always)]
fn add_quads(sums: &mut [f64], scale: f64, values: &[f64]) {
    let (quads, rest) = values.as_chunks::<4>();
    for (sums, values) in sums.as_chunks_mut::<4>().0.iter_mut().zip(quads) {
        *sums = std::array::from_fn(|k| sums[k] + scale * values[k]);
    }
    axpy(&mut sums[4 * quads.len()..], scale, rest);
}

/// S'S straight from rows in memory, so that S is never held. `factor` has the clusters.
pub(super) fn from_rows(
    table: &Table<'_>,
    layout: &Layout,
    residual: &Residual,
    factor: usize,
    control: &Control,
) -> Result<Formed> {
    let (codes, clusters) = (&table.codes[factor], table.codebook.len(factor));
    let batches = Groups::coarse(codes, clusters, BATCH.ilog2());
    let order = batches.order(control)?;
    let row_loop = RowLoop { table, layout, projection: None, multiplier: Some(residual), control };
    let fill = |loaded: &mut _, index: usize, batch: &mut Batch| {
        let mut clusters = [0; BLOCK];
        for rows in order[batches.rows(index..index + 1)].chunks(BLOCK) {
            let rows = Selection::Picked(rows);
            row_loop.load(loaded, &rows);
            codes.read(&rows, &mut clusters);
            let scaled = || {
                (0..rows.len().min(BLOCK)).map(|i| (i, clusters[i] as usize, loaded.multipliers[i]))
            };
            vectorised(
                #[inline(always)]
                || {
                    for (b, keyed) in loaded.block.keyed.iter().enumerate() {
                        let term = |(i, c, m): (usize, _, f64)| {
                            (c, keyed.codes[i] as usize, m * keyed.scales[i])
                        };
                        batch.add_levels((b, layout.keyed[b].offset), scaled().map(term));
                    }
                    for (i, cluster, multiplier) in scaled() {
                        batch.add_dense(cluster, multiplier, loaded.block.values.row(i));
                    }
                },
            );
            control.check()?;
        }
        Ok(())
    };
    let offsets = layout.keyed.iter().map(|block| block.offset);
    let shape = Shape::new(offsets, layout.dense_offset..layout.order());
    shape.sum((clusters, table.rows), || row_loop.start(), fill, control)
}
