//! The one loop over the rows that every sum of dense values goes through.
//!
//! Each row has a vector `v`, its dense values or their projection, and a multiplier `m`. The loop
//! adds `m v` to the row's level in any number of tables, and `m v v'` to one matrix.

use std::borrow::Cow;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatRef, Par};

use super::cross::Crosser;
use super::waves::add_in_waves;
use super::windows::Windows;
use crate::control::Control;
use crate::design::{Layout, RowBlock, padded};
use crate::error::Result;
use crate::index::Selection;
use crate::matrix::panel::{Row, panels, with_stride, with_width};
use crate::matrix::{Aligned, Matrix, Sparse, zeroed};
use crate::parallel::{
    BLOCK, add, blocks, both, lane_for, prefetch_item, reduce, split, try_each, vectorised,
};
use crate::rows::Table;
use crate::thresholds::Threshold;

/// Each lane has its own copy of a table up to this many cells. Larger ones are shared out by level.
const COPIED_CELLS: Threshold = Threshold::new(1 << 18).lowered_to(32);

/// The rows of a table beyond this many cells are asked for so far ahead as to cover a trip to memory.
const CACHED_CELLS: usize = 1 << 16;
const AHEAD: usize = 24;

/// Gives each row of a block its multiplier.
pub(crate) trait Multiplier: Sync {
    fn fill(&self, loaded: &mut Loaded<'_>);
}

/// A table of sums, with one padded row for each level of a factor.
pub(crate) struct Target<'a> {
    pub(crate) factor: usize,
    /// The keyed block whose value multiplies each row too.
    pub(crate) scaled_by: Option<usize>,
    pub(crate) sums: &'a mut [f64],
}

pub(crate) struct RowLoop<'a> {
    pub(crate) table: &'a Table<'a>,
    pub(crate) layout: &'a Layout,
    /// Coefficients with padded columns. Without them `v` is the row's dense values.
    pub(crate) projection: Option<&'a Matrix>,
    /// Without one, `m` is the row's weight.
    pub(crate) multiplier: Option<&'a dyn Multiplier>,
    pub(crate) control: &'a Control,
}

/// One thread's buffers.
pub(crate) struct Loaded<'a> {
    pub(crate) block: RowBlock<'a>,
    pub(crate) projected: Matrix,
    pub(crate) multipliers: [f64; BLOCK],
    pub(crate) scratch: Matrix,
    /// The vectors times their multipliers.
    weighted: Vec<f64>,
}

impl Loaded<'_> {
    /// The multipliers, times the values of a keyed block if one is given.
    #[inline(always)]
    pub(super) fn scaled_multipliers(&self, scaled_by: Option<usize>) -> Cow<'_, [f64; BLOCK]> {
        let Some(b) = scaled_by else { return Cow::Borrowed(&self.multipliers) };
        Cow::Owned(std::array::from_fn(|i| self.multipliers[i] * self.block.keyed[b].scales[i]))
    }
}

impl<'a> RowLoop<'a> {
    pub(super) fn width(&self) -> usize {
        self.projection.map_or(padded(self.layout.dense.len()), |projection| projection.cols)
    }

    pub(crate) fn start(&self) -> Loaded<'a> {
        let (projected, scratch) = Default::default();
        Loaded {
            block: RowBlock::new(self.layout, self.table),
            projected,
            multipliers: [1.0; BLOCK],
            scratch,
            weighted: Vec::new(),
        }
    }

    pub(crate) fn load(&self, loaded: &mut Loaded<'_>, rows: &Selection<'_>) {
        loaded.block.load(rows);
        if let Some(projection) = self.projection {
            loaded.block.project(projection, &mut loaded.projected);
        }
        match self.multiplier {
            Some(multiplier) => multiplier.fill(loaded),
            None if self.layout.working.is_weighted() => loaded.multipliers = loaded.block.weights,
            None => {}
        }
    }

    pub(super) fn vectors<'l>(&self, loaded: &'l Loaded<'_>) -> &'l [f64] {
        let vectors =
            if self.projection.is_some() { &loaded.projected } else { &loaded.block.values };
        &vectors.data[..loaded.block.len * vectors.cols]
    }

    /// Each row's multiplier times the values of the given keyed blocks, unless all are one.
    pub(crate) fn multipliers(&self, keyed: &[usize]) -> Result<Option<Vec<f64>>> {
        if self.unscaled(keyed) && self.multiplier.is_none() {
            return self.layout.weights(self.table, self.control);
        }
        let fill = |loaded: &mut Loaded<'_>, rows: &Selection<'_>, out: &mut [f64]| {
            self.load(loaded, rows);
            out.copy_from_slice(&loaded.multipliers[..out.len()]);
            for &b in keyed {
                out.iter_mut()
                    .zip(&loaded.block.keyed[b].scales)
                    .for_each(|(out, scale)| *out *= scale);
            }
        };
        self.table.collect(self.control, || self.start(), fill).map(Some)
    }

    /// The table of the crosser's factor against the last of `keyed`, scaled by all of them.
    /// The crosser has this loop's plain multipliers.
    pub(crate) fn cross(&self, crosser: &mut Crosser<'_>, keyed: &[usize]) -> Result<Sparse> {
        let other = &self.layout.keyed[keyed[keyed.len() - 1]];
        let codes = &self.table.codes[other.factor];
        if self.unscaled(keyed) {
            return crosser.cross(codes, other.levels);
        }
        crosser.with_values(self.multipliers(keyed)?.as_deref()).cross(codes, other.levels)
    }

    fn unscaled(&self, keyed: &[usize]) -> bool {
        keyed.iter().all(|&b| self.layout.keyed[b].scale.is_empty())
    }

    /// Adds the table's rows to the targets, and to `products` if that is given.
    pub(crate) fn run(
        &self,
        targets: Vec<Target<'_>>,
        products: Option<&mut Matrix>,
    ) -> Result<()> {
        if self.width() == 0 {
            return Ok(());
        }
        match self.windows(&targets) {
            Some(windows) => windows.add(self, targets, products, &mut []),
            None => self.run_apart(targets, products),
        }
    }

    /// The same beside some `other` work, which is given the [`multipliers`](Self::multipliers).
    pub(super) fn run_beside(
        &self,
        targets: Vec<Target<'_>>,
        products: &mut Matrix,
        other: impl FnOnce(Option<&[f64]>) -> Result<()> + Send,
    ) -> Result<()> {
        let Some(windows) = self.windows(&targets) else {
            let other = || other(self.multipliers(&[])?.as_deref());
            return both(other, || self.run_apart(targets, Some(products))).map(drop);
        };
        let mut multipliers = zeroed(self.table.rows);
        windows.add(self, targets, Some(products), &mut multipliers)?;
        other(Some(&multipliers))
    }

    /// A generalised model's rows are dear to load, so they are read once if that can be done.
    fn windows(&self, targets: &[Target<'_>]) -> Option<Windows> {
        self.layout.working.iterate.as_ref().and_then(|_| Windows::new(self, targets))
    }

    /// Reads the rows once for all the small tables, and once for each large one.
    fn run_apart(&self, targets: Vec<Target<'_>>, products: Option<&mut Matrix>) -> Result<()> {
        let (copied, shared): (Vec<_>, Vec<_>) =
            targets.into_iter().partition(|t| t.sums.len() <= COPIED_CELLS.get());
        if shared.is_empty() {
            return self.run_in_lanes(copied, products);
        }
        let by_level = || shared.into_iter().try_for_each(|target| self.run_by_level(target));
        both(|| self.run_in_lanes(copied, products), by_level).map(drop)
    }

    fn run_in_lanes(&self, targets: Vec<Target<'_>>, products: Option<&mut Matrix>) -> Result<()> {
        let (width, rows) = (self.width(), self.table.rows);
        let square = products.as_ref().map_or(0, |products| products.data.len());
        let cells = square + targets.iter().map(|target| target.sums.len()).sum::<usize>();
        if cells == 0 {
            return Ok(());
        }
        let lens = || targets.iter().map(|target| target.sums.len()).chain([square]);
        let lane = |rows| {
            let (mut all, mut loaded) = (Aligned::zeros(cells), self.start());
            let mut tables = split(&mut all, lens());
            for block in blocks(rows, BLOCK) {
                self.control.check()?;
                let rows = Selection::Run(block);
                self.load(&mut loaded, &rows);

                for (target, sums) in targets.iter().zip(&mut tables) {
                    self.scatter(&loaded, &rows, target.factor, target.scaled_by, 0, sums);
                }
                if square > 0 {
                    self.add_products(&mut loaded, tables[targets.len()]);
                }
            }
            Ok(all)
        };
        let all = reduce(0..rows, lane_for(rows, cells / width), &lane, &|a, b| add(a, &b))?;
        let mut rest = &*all;
        for sums in targets.into_iter().map(|t| t.sums).chain(products.map(|p| &mut *p.data)) {
            add(sums, rest.split_off(..sums.len()).unwrap_or_default());
        }
        Ok(())
    }

    /// Adds `m v v'` of the loaded rows.
    pub(super) fn add_products(&self, loaded: &mut Loaded<'_>, products: &mut [f64]) {
        let mut weighted = std::mem::take(&mut loaded.weighted);
        let (vectors, width) = (self.vectors(loaded), self.width());
        if self.multiplier.is_none() && !self.layout.working.is_weighted() {
            add_products(vectors, vectors, width, products);
        } else {
            scale_rows(vectors, width, &loaded.multipliers, &mut weighted);
            add_products(&weighted, vectors, width, products);
        }
        loaded.weighted = weighted;
    }

    fn run_by_level(&self, target: Target<'_>) -> Result<()> {
        let (codes, width) = (&self.table.codes[target.factor], self.width());
        let Ok(ranges) = codes.in_stretches(target.sums.len() / width) else {
            return add_in_waves(self, target);
        };
        let Target { factor, scaled_by, sums } = target;
        let parts = split(sums, ranges.iter().map(|range| range.levels.len() * width));
        try_each(parts.into_iter().zip(ranges), |(sums, range)| {
            let mut loaded = self.start();
            codes.for_rows_in(&range, self.control, |rows| {
                self.load(&mut loaded, rows);
                self.scatter(&loaded, rows, factor, scaled_by, range.levels.start, sums);
            })
        })
    }

    /// The sum of `m d v'`, where `d` is a row's dense values.
    pub(crate) fn dense_by_projected(&self) -> Result<Matrix> {
        let (dense, width, rows) = (padded(self.layout.dense.len()), self.width(), self.table.rows);
        let lane = |rows| {
            let (mut sum, mut loaded, mut weighted) =
                (Matrix::zeros(dense, width), self.start(), Vec::new());
            for block in blocks(rows, BLOCK) {
                self.control.check()?;
                self.load(&mut loaded, &Selection::Run(block.clone()));
                scale_rows(self.vectors(&loaded), width, &loaded.multipliers, &mut weighted);
                let values = loaded.block.values.view().subrows(0, block.len());
                let weighted = MatRef::from_row_major_slice(&weighted, block.len(), width);
                matmul(sum.view_mut(), Accum::Add, values.transpose(), weighted, 1.0, Par::Seq);
            }
            Ok(sum)
        };
        reduce(0..rows, lane_for(rows, dense), &lane, &|a, b| a.add_scaled(1.0, &b))
    }

    /// Fills one table for each multiplier, by level of `factor`, reading each row once.
    pub(crate) fn run_each(
        &self,
        factor: usize,
        multipliers: &[impl Multiplier],
        tables: &mut [Matrix],
    ) -> Result<()> {
        let (codes, width) = (&self.table.codes[factor], self.width());
        let ranges = codes.level_ranges(tables[0].rows);
        let mut parts: Vec<Vec<&mut [f64]>> = ranges.iter().map(|_| Vec::new()).collect();
        for table in tables {
            let pieces =
                split(&mut table.data, ranges.iter().map(|range| range.levels.len() * width));
            parts.iter_mut().zip(pieces).for_each(|(part, piece)| part.push(piece));
        }
        try_each(parts.into_iter().zip(ranges), |(mut part, range)| {
            let mut loaded = self.start();
            codes.for_rows_in(&range, self.control, |rows| {
                self.load(&mut loaded, rows);
                for (multiplier, sums) in multipliers.iter().zip(&mut part) {
                    multiplier.fill(&mut loaded);
                    self.scatter(&loaded, rows, factor, None, range.levels.start, sums);
                }
            })
        })
    }

    /// Adds the loaded rows to `sums`, whose first row is level `first`.
    pub(super) fn scatter(
        &self,
        loaded: &Loaded<'_>,
        rows: &Selection<'_>,
        factor: usize,
        scaled_by: Option<usize>,
        first: usize,
        sums: &mut [f64],
    ) {
        let (vectors, width) = (self.vectors(loaded), self.width());
        let mut codes;
        let codes = match self.layout.keyed.iter().position(|block| block.factor == factor) {
            Some(b) => &loaded.block.keyed[b].codes,
            None => {
                codes = [0; BLOCK];
                self.table.codes[factor].read(rows, &mut codes);
                &codes
            }
        };
        let multipliers = &*loaded.scaled_multipliers(scaled_by);
        let rows = Scattered { len: rows.len(), width, codes, first: first as u32, multipliers };
        for panel in panels(width).filter(|_| rows.len > 0) {
            with_width!(panel, rows.add::<W>(&vectors[panel.start..], &mut sums[panel.start..]));
        }
    }
}

/// Where each row of a block goes in a table of `width` columns whose first row is level `first`.
#[derive(Clone, Copy)]
struct Scattered<'a> {
    len: usize,
    width: usize,
    codes: &'a [u32; BLOCK],
    first: u32,
    multipliers: &'a [f64; BLOCK],
}

impl Scattered<'_> {
    /// Adds the first `W` columns.
    fn add<const W: usize>(self, vectors: &[f64], sums: &mut [f64]) {
        vectorised(
            #[inline(always)]
            move || {
                let (width, len) = (self.width, self.len.min(BLOCK));
                with_stride!(width, {
                    if sums.len() <= CACHED_CELLS {
                        for i in 0..len {
                            self.add_row::<W>(i, width, vectors, sums);
                        }
                        return;
                    }
                    for i in 0..len {
                        let ahead = self.place((i + AHEAD) % BLOCK) * width;
                        (0..W.div_ceil(8)).for_each(|k| prefetch_item(sums, ahead + 8 * k));
                        self.add_row::<W>(i, width, vectors, sums);
                    }
                })
            },
        );
    }

    #[inline(always)]
    fn place(self, i: usize) -> usize {
        self.codes[i].wrapping_sub(self.first) as usize
    }

    #[inline(always)]
    fn add_row<const W: usize>(self, i: usize, width: usize, vectors: &[f64], sums: &mut [f64]) {
        let (place, vector) = (self.place(i), Row::at(vectors, i, width));
        let mut sum = Row::<W>::at(sums, place, width);
        sum.add(self.multipliers[i], &vector);
        sum.put(sums, place, width);
    }
}

fn scale_rows(vectors: &[f64], width: usize, multipliers: &[f64], out: &mut Vec<f64>) {
    out.resize(vectors.len(), 0.0);
    vectorised(
        #[inline(always)]
        || {
            let rows = out.chunks_exact_mut(width).zip(vectors.chunks_exact(width));
            for ((out, vector), multiplier) in rows.zip(multipliers) {
                for (out, quad) in
                    out.as_chunks_mut::<4>().0.iter_mut().zip(vector.as_chunks::<4>().0)
                {
                    *out = quad.map(|value| multiplier * value);
                }
            }
        },
    );
}

/// `products += left' right`, for rows of a padded width.
fn add_products(left: &[f64], right: &[f64], width: usize, products: &mut [f64]) {
    if width > 8 {
        let rows = left.len() / width;
        let [left, right] =
            [left, right].map(|side| MatRef::from_row_major_slice(side, rows, width));
        let products = faer::MatMut::from_row_major_slice_mut(products, width, width);
        return matmul(products, Accum::Add, left.transpose(), right, 1.0, Par::Seq);
    }
    #[inline(always)]
    fn kernel<const W: usize>(left: &[f64], right: &[f64], products: &mut [f64]) {
        for first in (0..W).step_by(4) {
            let mut tile = [[0.0; W]; 4];
            for (left, right) in left.as_chunks::<W>().0.iter().zip(right.as_chunks::<W>().0) {
                for (i, row) in tile.iter_mut().enumerate() {
                    *row = std::array::from_fn(|j| row[j] + left[first + i] * right[j]);
                }
            }
            add(&mut products[first * W..], tile.as_flattened());
        }
    }
    vectorised(
        #[inline(always)]
        || {
            if width == 4 {
                kernel::<4>(left, right, products)
            } else {
                kernel::<8>(left, right, products)
            }
        },
    );
}
