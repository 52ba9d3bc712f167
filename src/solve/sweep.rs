//! Passes over the block that apply `B`, `B'` and `S` to a panel of columns at once.
//!
//! `S x = C x - B'(D⁻¹(B x))` reads each row of `B` once: it gathers the row's mean of `x` and
//! scatters it back while the row is still in cache. The cost is two vector operations an entry.

use std::ops::Range;

use super::reduced::{Lane, Reduced};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{Part, add_product};
use crate::matrix::panel::{Row, load, panels, store, with_width};
use crate::matrix::{Matrix, Sparse, Weight, Weights, with_weights};
use crate::parallel::{prefetch_item, reduce, vectorised};

/// Vectors of more bytes than this are prefetched, this many entries ahead.
const CACHED_BYTES: usize = 512 << 10;
const AHEAD: usize = 32;
/// The entries that repay clearing and merging one level of a lane's own vector.
const ENTRIES_PER_LEVEL: usize = 16;

/// A level's input and output, adjacent so that gathering the one fetches the other.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Cell<const W: usize> {
    input: Row<W>,
    output: Row<W>,
}

/// Prefetches what a row a little after row `i` will touch. A long row hides its own misses.
#[inline(always)]
fn warm<T>(table: &Sparse, i: usize, items: &[T]) {
    if table.cols * size_of::<T>() > CACHED_BYTES
        && let Some(later) = table.indices.get(table.starts[i] + AHEAD..table.starts[i + 1] + AHEAD)
        && later.len() <= AHEAD
    {
        for &j in later {
            prefetch_item(items, j as usize);
        }
    }
}

#[inline(always)]
fn gather<T, const W: usize>(
    table: &Sparse,
    i: usize,
    items: &[T],
    part: impl Fn(&T) -> &Row<W>,
) -> Row<W> {
    warm(table, i, items);
    let (levels, weights) = table.row(i);
    // Two sums, so that an addition need not wait for the one before it.
    let (mut even, mut odd, mut at) = (Row::ZERO, Row::ZERO, 0);
    with_weights!(weights => {
        while at + 1 < levels.len() {
            even.add(weights[at].value(), part(&items[levels[at] as usize]));
            odd.add(weights[at + 1].value(), part(&items[levels[at + 1] as usize]));
            at += 2;
        }
        if at < levels.len() {
            even.add(weights[at].value(), part(&items[levels[at] as usize]));
        }
    });
    even.add(1.0, &odd);
    even
}

#[inline(always)]
fn scatter<T, const W: usize>(
    (levels, weights): (&[u32], Weights<'_>),
    value: Row<W>,
    items: &mut [T],
    part: impl Fn(&mut T) -> &mut Row<W>,
) {
    const RUN: usize = 8;
    let (runs, rest) = levels.as_chunks::<RUN>();
    with_weights!(weights => {
        let (run_weights, rest_weights) = weights[..levels.len()].as_chunks::<RUN>();
        for (run, weights) in runs.iter().zip(run_weights) {
            // This row is in cache by now, which leaves memory free to fetch the next.
            prefetch_item(run, levels.len() + RUN);
            prefetch_item(weights, levels.len() + RUN);
            for k in 0..RUN {
                part(&mut items[run[k] as usize]).add(weights[k].value(), &value);
            }
        }
        for (&j, weight) in rest.iter().zip(rest_weights) {
            part(&mut items[j as usize]).add(weight.value(), &value);
        }
    });
}

/// Adds the product with some rows of a table that lies above the diagonal, and with their mirror.
#[inline(always)]
fn add_symmetric<const W: usize>(
    (top, left, table): (usize, usize, &Sparse),
    rows: Range<usize>,
    cells: &mut [Cell<W>],
) {
    for i in rows {
        let sum = gather(table, i, &cells[left..], |cell| &cell.input);
        cells[top + i].output.add(1.0, &sum);
        scatter(table.row(i), cells[top + i].input, &mut cells[left..], |cell| &mut cell.output);
    }
}

impl Reduced {
    /// The sum of the vectors that the lanes of a pass over some `entries` give.
    fn sum_lanes<T: Send>(
        &self,
        entries: usize,
        fill: impl Fn(Lane) -> Vec<T> + Sync,
        add: impl Fn(&mut T, &T) + Sync,
    ) -> Vec<T> {
        let count = Lane::count(entries, ENTRIES_PER_LEVEL * self.order());
        let lane = |lanes: Range<usize>| Ok(fill(Lane { index: lanes.start, count }));
        let merge = |sums: &mut Vec<T>, part: Vec<T>| {
            sums.iter_mut().zip(&part).for_each(|(sum, term)| add(sum, term));
        };
        reduce(0..count, 1, &lane, &merge).unwrap_or_default()
    }

    /// `-B'D⁻¹v`, where `value(g)` is row `g` of `v`, or nothing for a row of zeros.
    #[inline(always)]
    pub(super) fn eliminate<const W: usize>(
        &self,
        value: impl Fn(usize) -> Option<Row<W>> + Sync,
    ) -> Vec<Row<W>> {
        let fill = |lane| {
            let mut out = vec![Row::ZERO; self.order()];
            vectorised(
                #[inline(always)]
                || {
                    for g in self.levels(lane) {
                        let Some(value) = value(g) else { continue };
                        let mean = value.times(-1.0 / self.eliminated()[g]);
                        for (offset, table) in self.links() {
                            warm(table, g, &out[offset..]);
                            scatter(table.row(g), mean, &mut out[offset..], |row| row);
                        }
                    }
                },
            );
            out
        };
        self.sum_lanes(self.link_count(), fill, |sum, row| sum.add(1.0, row))
    }

    /// One lane's part of the implicit product, among the first `effects` of the reduced system.
    #[inline(always)]
    fn sweep<const W: usize>(&self, lane: Lane, effects: usize, cells: &mut [Cell<W>]) {
        let links: Vec<_> = self.links().take(effects).collect();
        match links[..] {
            // A panel has one table of short rows, where looking each up twice would show.
            [only] => self.sweep_links(lane, &[only], cells),
            _ => self.sweep_links(lane, &links, cells),
        }
        let end = self.spans[..effects].last().map_or(0, |span| span.end);
        for crossing in self.crossings().filter(|&(_, left, _)| left < end) {
            add_symmetric(crossing, lane.rows(crossing.2), cells);
        }
    }

    #[inline(always)]
    fn sweep_links<const W: usize>(
        &self,
        lane: Lane,
        links: &[(usize, &Sparse)],
        cells: &mut [Cell<W>],
    ) {
        let weights = self.eliminated();
        for g in self.levels(lane) {
            let mut sum = Row::ZERO;
            for &(offset, table) in links {
                sum.add(1.0, &gather(table, g, &cells[offset..], |cell| &cell.input));
            }
            let mean = sum.times(-1.0 / weights[g]);
            for &(offset, table) in links {
                scatter(table.row(g), mean, &mut cells[offset..], |cell| &mut cell.output);
            }
        }
    }

    /// `S x`, from whichever entries of `S` are known and fewer than those that they come from.
    pub(super) fn apply_panel<const W: usize>(&self, x: &[Row<W>]) -> Vec<Row<W>> {
        let explicit =
            self.assembled.get().filter(|s| s.upper.indices.len() < self.swept_entries());
        let border = self.border.get().filter(|_| explicit.is_none() && self.border_pays());
        let fill = |lane: Lane| {
            let mut cells: Vec<_> =
                x.iter().map(|&input| Cell { input, output: Row::ZERO }).collect();
            vectorised(
                #[inline(always)]
                || match (explicit, border) {
                    (Some(s), _) => {
                        add_symmetric((0, 0, &s.upper), lane.rows(&s.upper), &mut cells);
                    }
                    (None, None) => self.sweep(lane, self.spans.len(), &mut cells),
                    (None, Some(border)) => {
                        self.sweep(lane, self.core, &mut cells);
                        add_border(border, lane.of(border.rows), &mut cells);
                    }
                },
            );
            cells
        };
        let crossed: usize = self.crossings().map(|crossing| crossing.2.indices.len()).sum();
        let entries = explicit.map_or(self.swept_entries() + crossed, |s| s.upper.indices.len());
        let mut cells =
            self.sum_lanes(entries, fill, |sum, cell| sum.output.add(1.0, &cell.output));
        let diagonal = explicit.map_or(&self.weights, |s| &s.diagonal);
        let diagonal = &diagonal[..if border.is_some() { self.core_order() } else { x.len() }];
        cells
            .iter_mut()
            .zip(diagonal)
            .for_each(|(cell, &entry)| cell.output.add(entry, &cell.input));
        cells.iter().map(|cell| cell.output).collect()
    }

    /// `S x`.
    pub(super) fn apply(&self, x: &Matrix, control: &Control) -> Result<Matrix> {
        let mut out = Matrix::zeros(x.rows, x.cols);
        for panel in panels(x.cols) {
            control.check()?;
            with_width!(panel, store(&self.apply_panel(&load::<W>(x, &panel)), &mut out, &panel));
        }
        Ok(out)
    }

    /// Whether `B` is so full, and the columns so many, that dense products with it are quicker.
    fn is_dense_for(&self, columns: usize) -> bool {
        let cells = (self.eliminated().len() * self.order()) as f64;
        columns > 16 && cells * (columns + 40) as f64 <= 10.0 * (self.link_count() * columns) as f64
    }

    /// The right-hand side `b₁ - B'D⁻¹b₀` of the reduced system, from that of the whole.
    pub(super) fn reduce(&self, rhs: &Matrix, control: &Control) -> Result<Matrix> {
        let levels = self.eliminated().len();
        let (top, own) = rhs.data.split_at(levels * rhs.cols);
        let mut out = Matrix::zeros(self.order(), rhs.cols);
        let used =
            |g: usize, panel: Range<usize>| rhs.row(g)[panel].iter().any(|&value| value != 0.0);
        if self.is_dense_for(rhs.cols)
            && 4 * (0..levels).filter(|&g| used(g, 0..rhs.cols)).count() > levels
        {
            let mut buffer = self.band_buffer();
            for band in self.bands() {
                let means = self.densify(&band, f64::recip, &mut buffer);
                let factors = (means.transpose(), rhs.view().subrows(band.start, band.len()));
                add_product(out.view_mut(), Part::All, -1.0, factors, control)?;
            }
        } else if top.iter().any(|&value| value != 0.0) {
            for panel in panels(rhs.cols) {
                control.check()?;
                with_width!(panel, {
                    let rows = self.eliminate::<W>(
                        #[inline(always)]
                        |g| used(g, panel.clone()).then(|| Row::padded(&rhs.row(g)[panel.clone()])),
                    );
                    store(&rows, &mut out, &panel)
                });
            }
        }
        out.data.iter_mut().zip(own).for_each(|(out, own)| *out += own);
        Ok(out)
    }

    /// The whole solution: `D⁻¹(b₀ - B x)` above the reduced solution `x`. Without `rhs`, `b₀` is zero.
    pub(super) fn expand(
        &self,
        rhs: Option<&Matrix>,
        x: &Matrix,
        control: &Control,
    ) -> Result<Matrix> {
        let weights = self.eliminated();
        let mut out = Matrix::zeros(weights.len() + x.rows, x.cols);
        let (top, bottom) = out.data.split_at_mut(weights.len() * x.cols);
        bottom.copy_from_slice(&x.data);
        if !self.is_dense_for(x.cols) {
            for panel in panels(x.cols) {
                control.check()?;
                with_width!(
                    panel,
                    self.expand_panel(rhs, &load::<W>(x, &panel), &panel, (top, x.cols))
                );
            }
            return Ok(out);
        }
        if let Some(rhs) = rhs {
            for (g, weight) in weights.iter().enumerate() {
                out.row_mut(g)
                    .iter_mut()
                    .zip(rhs.row(g))
                    .for_each(|(out, total)| *out = total / weight);
            }
        }
        let mut buffer = self.band_buffer();
        for band in self.bands() {
            let means = self.densify(&band, f64::recip, &mut buffer);
            let rows = out.view_mut().subrows_mut(band.start, band.len());
            add_product(rows, Part::All, -1.0, (means, x.view()), control)?;
        }
        Ok(out)
    }

    fn expand_panel<const W: usize>(
        &self,
        rhs: Option<&Matrix>,
        x: &[Row<W>],
        panel: &Range<usize>,
        (out, cols): (&mut [f64], usize),
    ) {
        self.map_parts(self.split_by_level(out, |g| g * cols), |(levels, out)| {
            vectorised(
                #[inline(always)]
                || {
                    for (g, out) in levels.zip(out.chunks_exact_mut(cols)) {
                        let mut rest =
                            Row::padded(rhs.map_or(&[], |rhs| &rhs.row(g)[panel.clone()]));
                        for (offset, table) in self.links() {
                            rest.add(-1.0, &gather(table, g, &x[offset..], |row| row));
                        }
                        let mean = rest.over(self.eliminated()[g]).0;
                        for (k, out) in out[panel.clone()].iter_mut().enumerate() {
                            *out = mean[k];
                        }
                    }
                },
            )
        });
    }
}

/// Adds the product with some rows of the border's columns, and with the mirror of the core's rows.
#[inline(always)]
fn add_border<const W: usize>(border: &Matrix, rows: Range<usize>, cells: &mut [Cell<W>]) {
    let first = border.rows - border.cols;
    for j in rows {
        let (input, mut sum) = (cells[j].input, Row::ZERO);
        for (k, &entry) in border.row(j).iter().enumerate() {
            sum.add(entry, &cells[first + k].input);
            if j < first {
                cells[first + k].output.add(entry, &input);
            }
        }
        cells[j].output.add(1.0, &sum);
    }
}
