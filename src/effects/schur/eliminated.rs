//! The eliminated effect: its diagonal `D`, its rows `B` of `A`, and the two steps that surround a
//! solve with the Schur complement.
//!
//! ```text
//! reduce: b₁ - B'D⁻¹b₀        back-substitute: x₀ = D⁻¹(b₀ - B x₁)
//! ```
//!
//! Each costs one vector operation for each entry of `B`.

use std::ops::Range;

use super::bands::Bands;
use super::kernels::{gather, scatter, warm};
use super::lanes::{ENTRIES_PER_LEVEL, Lane};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{Part, add_product};
use crate::matrix::panel::{Row, load, panels, store, with_width};
use crate::matrix::{Matrix, Pool, Sparse};
use crate::parallel::{GRAIN, add_long, each, fold_tree, map, split, vectorised};

/// The table of the eliminated effect against another.
pub(in crate::effects) struct Link {
    /// The coordinate in `S` of its first column.
    pub(in crate::effects) offset: usize,
    pub(in crate::effects) table: Sparse,
}

pub(in crate::effects) struct Eliminated {
    weights: Vec<f64>,
    links: Vec<Link>,
    /// The number of lanes where each has to clear and read a table of all the remaining levels.
    lanes: usize,
}

impl Eliminated {
    /// `entries` counts those of all the tables of `A`.
    pub(in crate::effects) fn new(weights: Vec<f64>, links: Vec<Link>, entries: usize) -> Self {
        let remaining: usize = links.iter().map(|link| link.table.cols).sum();
        Self { weights, links, lanes: Lane::count(entries, 32 * remaining) }
    }

    /// The number of its levels.
    pub(in crate::effects) fn len(&self) -> usize {
        self.weights.len()
    }

    /// The diagonal of `D`.
    #[inline(always)]
    pub(in crate::effects) fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// The tables that make up `B`.
    #[inline(always)]
    pub(in crate::effects) fn links(&self) -> &[Link] {
        &self.links
    }

    /// The number of columns of `B`.
    pub(in crate::effects) fn remaining(&self) -> usize {
        self.links.last().map_or(0, |link| link.offset + link.table.cols)
    }

    /// The number of entries in `B`.
    pub(in crate::effects) fn entry_count(&self) -> usize {
        self.links.iter().map(|link| link.table.entry_count()).sum()
    }

    /// The coordinates and weights in row `g` of `B`, in ascending order.
    pub(in crate::effects) fn entries(&self, g: usize) -> impl Iterator<Item = (usize, f64)> {
        self.links.iter().flat_map(move |Link { offset, table }| {
            table.entries(g).map(move |(j, weight)| (offset + j, weight))
        })
    }

    /// The number of runs for work that needs no vector of its own, enough for threads to finish
    /// together.
    pub(super) fn runs(&self) -> usize {
        if self.lanes == 1 { 1 } else { (16 * self.lanes).max(64) }
    }

    /// One lane's share of the levels.
    pub(super) fn levels(&self, lane: Lane) -> Range<usize> {
        self.links.first().map_or(lane.of(self.len()), |link| lane.rows(&link.table))
    }

    /// Runs of the levels, each with its part of `values`, in which level `g` begins at `start(g)`.
    pub(in crate::effects) fn split_by_level<'a>(
        &self,
        values: &'a mut [f64],
        start: impl Fn(usize) -> usize,
    ) -> Vec<(Range<usize>, &'a mut [f64])> {
        let runs = || Lane::all(self.runs()).map(|lane| self.levels(lane));
        let lengths = runs().map(|levels| start(levels.end) - start(levels.start));
        runs().zip(split(values, lengths)).collect()
    }

    /// Calls `change` with each level and its item, in parallel.
    #[inline(always)]
    pub(in crate::effects) fn update_levels<T: Send>(
        &self,
        items: &mut [T],
        change: impl Fn(usize, &mut T) + Sync,
    ) {
        let runs = || Lane::all(self.runs()).map(|lane| self.levels(lane));
        let tasks = runs().zip(split(items, runs().map(|levels| levels.len())));
        self.map_tasks(tasks.collect(), |(levels, items)| {
            vectorised(
                #[inline(always)]
                || {
                    for (g, item) in levels.zip(items) {
                        change(g, item);
                    }
                },
            )
        });
    }

    /// Row `g` of `D⁻¹B x`.
    #[inline(always)]
    pub(in crate::effects) fn mean<const W: usize>(&self, g: usize, x: &[Row<W>]) -> Row<W> {
        let mut sum = Row::ZERO;
        for Link { offset, table } in &self.links {
            sum.add(1.0, &gather(table, g, &x[*offset..], |row| row));
        }
        sum.times(self.weights[g].recip())
    }

    /// The result of `work` on each lane's levels.
    pub(in crate::effects) fn map_lanes<T: Send>(
        &self,
        work: impl Fn(Range<usize>) -> T + Send + Sync,
    ) -> Vec<T> {
        self.map_tasks(Lane::all(self.lanes).map(|lane| self.levels(lane)).collect(), work)
    }

    /// Maps in parallel, unless the problem is too small to be worth waking a thread.
    pub(in crate::effects) fn map_tasks<P: Send, T: Send>(
        &self,
        tasks: Vec<P>,
        work: impl Fn(P) -> T + Send + Sync,
    ) -> Vec<T> {
        if self.lanes == 1 {
            tasks.into_iter().map(work).collect()
        } else {
            map(tasks.into_iter(), work).collect()
        }
    }

    /// The sum of the vectors that the lanes of a pass over some `entries` give.
    pub(super) fn sum_lanes<const W: usize>(
        &self,
        entries: usize,
        fill: impl Fn(Lane) -> Vec<Row<W>> + Sync,
        pool: &Pool<Row<W>>,
    ) -> Vec<Row<W>> {
        let count = Lane::count(entries, ENTRIES_PER_LEVEL * self.remaining());
        let lane = |lanes: Range<usize>| fill(Lane { index: lanes.start, count });
        let merge = |sums: &mut Vec<Row<W>>, part: Vec<Row<W>>| {
            each(sums.chunks_mut(GRAIN / 2).zip(part.chunks(GRAIN / 2)), |(sums, part)| {
                sums.iter_mut().zip(part).for_each(|(sum, term)| sum.add(1.0, term));
            });
            pool.put_back(part);
        };
        fold_tree(0..count, 1, &lane, &merge)
    }

    /// `-B'D⁻¹v`, where `value(g)` is row `g` of `v`, or nothing for a row of zeros.
    #[inline(always)]
    pub(super) fn eliminate<const W: usize>(
        &self,
        value: impl Fn(usize) -> Option<Row<W>> + Sync,
    ) -> Vec<Row<W>> {
        let pool = Pool::default();
        let fill = |lane| {
            let mut out = pool.collect(std::iter::repeat_n(Row::ZERO, self.remaining()));
            vectorised(
                #[inline(always)]
                || {
                    for g in self.levels(lane) {
                        let Some(value) = value(g) else { continue };
                        let mean = value.times(-1.0 / self.weights[g]);
                        for Link { offset, table } in &self.links {
                            warm(table, g, &out[*offset..]);
                            scatter(table.row(g), mean, &mut out[*offset..], |row| row);
                        }
                    }
                },
            );
            out
        };
        self.sum_lanes(self.entry_count(), fill, &pool)
    }

    /// Whether `B` is so full, and the columns so many, that dense products with it are quicker.
    fn is_dense_for(&self, columns: usize) -> bool {
        let dense = (self.len() * self.remaining()) as f64 * (columns + 40) as f64;
        columns > 16 && dense <= 10.0 * (self.entry_count() * columns) as f64
    }

    /// The right-hand side of the Schur complement's system, from that of the whole.
    pub(in crate::effects) fn reduce(&self, rhs: &Matrix, control: &Control) -> Result<Matrix> {
        let (top, bottom) = rhs.data.split_at(self.len() * rhs.cols);
        let mut out = Matrix::zeros(self.remaining(), rhs.cols);
        let used =
            |g: usize, panel: Range<usize>| rhs.row(g)[panel].iter().any(|&value| value != 0.0);
        let rows_used = || (0..self.len()).filter(|&g| used(g, 0..rhs.cols)).count();
        if self.is_dense_for(rhs.cols) && 4 * rows_used() > self.len() {
            let mut bands = Bands::new(self);
            for band in bands.ranges() {
                let means = bands.densify(&band, f64::recip);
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
        add_long(&mut out.data, bottom);
        Ok(out)
    }

    /// The whole solution, from `x` at the remaining levels. Without `rhs`, `b₀` is zero.
    pub(in crate::effects) fn back_substitute(
        &self,
        rhs: Option<&Matrix>,
        x: &Matrix,
        control: &Control,
    ) -> Result<Matrix> {
        let mut out = Matrix::zeros(self.len() + x.rows, x.cols);
        let (top, bottom) = out.data.split_at_mut(self.len() * x.cols);
        bottom.copy_from_slice(&x.data);
        if !self.is_dense_for(x.cols) {
            for panel in panels(x.cols) {
                control.check()?;
                with_width!(panel, self.back_substitute_panel::<W>(rhs, x, &panel, top));
            }
            return Ok(out);
        }
        if let Some(rhs) = rhs {
            for (g, weight) in self.weights.iter().enumerate() {
                let means = out.row_mut(g).iter_mut();
                means.zip(rhs.row(g)).for_each(|(mean, total)| *mean = total / weight);
            }
        }
        let mut bands = Bands::new(self);
        for band in bands.ranges() {
            let means = bands.densify(&band, f64::recip);
            let rows = out.view_mut().subrows_mut(band.start, band.len());
            add_product(rows, Part::All, -1.0, (means, x.view()), control)?;
        }
        Ok(out)
    }

    fn back_substitute_panel<const W: usize>(
        &self,
        rhs: Option<&Matrix>,
        x: &Matrix,
        panel: &Range<usize>,
        out: &mut [f64],
    ) {
        let (cols, x) = (x.cols, load::<W>(x, panel));
        self.map_tasks(self.split_by_level(out, |g| g * cols), |(levels, out)| {
            vectorised(
                #[inline(always)]
                || {
                    for (g, out) in levels.zip(out.chunks_exact_mut(cols)) {
                        let mut rest =
                            Row::padded(rhs.map_or(&[], |rhs| &rhs.row(g)[panel.clone()]));
                        for Link { offset, table } in &self.links {
                            rest.add(-1.0, &gather(table, g, &x[*offset..], |row| row));
                        }
                        let mean = rest.over(self.weights[g]).0;
                        for (k, out) in out[panel.clone()].iter_mut().enumerate() {
                            *out = mean[k];
                        }
                    }
                },
            )
        });
    }
}
