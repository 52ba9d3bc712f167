//! The eliminated effect's rows of X'WX: each of its levels' sums of the later coordinates.
//!
//! With D the levels' weights and C these sums, a combination `z` of the later coordinates has the
//! means `D⁻¹Cz`. A level meets few of a wide block's coordinates, so C is far smaller than the
//! means of every variable would be. Here the later coordinates are numbered from zero.

use std::ops::Range;

use crate::control::Control;
use crate::design::Layout;
use crate::error::Result;
use crate::linalg::{Lanes, SparseVector, mirror, scatter};
use crate::matrix::{Entry, Matrix, Sparse, axpy, with_entries};
use crate::parallel::{BLOCK, GRAIN, blocks, each, map, vectorised};

pub(crate) struct LevelSums<'a> {
    /// One for each later keyed block, with its first coordinate.
    tables: Vec<(usize, &'a Sparse)>,
    /// The sums of the dense values. The first, of the constant, is the level's weight.
    dense: &'a Matrix,
    dense_range: Range<usize>,
    levels: usize,
}

impl<'a> LevelSums<'a> {
    pub(crate) fn new(
        layout: &Layout,
        tables: impl Iterator<Item = &'a Sparse>,
        dense: &'a Matrix,
    ) -> Self {
        let levels = layout.keyed[0].levels;
        let offsets = layout.keyed[1..].iter().map(|block| block.offset - levels);
        let dense_range = layout.dense_offset - levels..layout.order() - levels;
        Self { tables: offsets.zip(tables).collect(), dense, dense_range, levels }
    }

    pub(crate) fn levels(&self) -> usize {
        self.levels
    }

    /// The number of later coordinates.
    pub(crate) fn order(&self) -> usize {
        self.dense_range.end
    }

    #[inline(always)]
    pub(crate) fn weight(&self, level: usize) -> f64 {
        self.dense[(level, 0)]
    }

    pub(crate) fn entry_count(&self) -> usize {
        let keyed: usize = self.tables.iter().map(|(_, table)| table.entry_count()).sum();
        keyed + self.levels * self.dense_range.len()
    }

    /// The sum of the squares of the rows' lengths, which is what their outer products cost.
    pub(crate) fn pair_count(&self) -> usize {
        let length = |level: usize| {
            let keyed = self.tables.iter().map(|(_, table)| table.columns(level).len());
            keyed.sum::<usize>() + self.dense_range.len()
        };
        let run = |levels: Range<usize>| levels.map(|level| length(level).pow(2)).sum::<usize>();
        map(blocks(0..self.levels, GRAIN), run).sum()
    }

    /// Visits a level's entries, in ascending order.
    #[inline(always)]
    pub(crate) fn for_each(&self, level: usize, mut visit: impl FnMut(usize, f64)) {
        for &(offset, table) in &self.tables {
            let (columns, values) = table.row(level);
            with_entries!(values => {
                for (&j, value) in columns.iter().zip(values) {
                    visit(offset + j as usize, value.value());
                }
            });
        }
        for (j, &value) in self.dense_range.clone().zip(self.dense.row(level)) {
            visit(j, value);
        }
    }

    /// Replaces `row` by a level's entries.
    pub(crate) fn read(&self, level: usize, row: &mut SparseVector) {
        row.clear();
        self.for_each(level, |j, value| row.push(j, value));
    }

    /// Subtracts `D⁻¹Cz` from `out`, where both have `width` values to a row.
    pub(crate) fn subtract_means(&self, z: &[f64], width: usize, out: &mut [f64]) {
        each(out.chunks_mut(BLOCK * width.max(1)).enumerate(), |(part, out)| {
            vectorised(
                #[inline(always)]
                || {
                    for (level, out) in (part * BLOCK..).zip(out.chunks_exact_mut(width)) {
                        if let [only] = out {
                            let mut sum = 0.0;
                            self.for_each(level, |j, value| sum += value * z[j]);
                            *only -= sum / self.weight(level);
                            continue;
                        }
                        let weight = self.weight(level);
                        self.for_each(
                            level,
                            #[inline(always)]
                            |j, value| axpy(out, -value / weight, &z[j * width..][..width]),
                        );
                    }
                },
            );
        });
    }

    /// `C'D⁻¹y`, for the first `width` columns of a `y` that begins with a row for each level.
    pub(crate) fn times_means(
        &self,
        y: &Matrix,
        width: usize,
        control: &Control,
    ) -> Result<Matrix> {
        let lane = |levels: Range<usize>| {
            let mut sums = Matrix::zeros(self.order(), width);
            for level in levels {
                control.check()?;
                let (weight, own) = (self.weight(level), y.row(level));
                self.for_each(level, |j, value| axpy(sums.row_mut(j), value / weight, own));
            }
            Ok(sums)
        };
        let lanes = Lanes::new(self.entry_count() * width, self.order() * width, control)?;
        lanes.sum(self.levels, &lane, &|a, b| a.add_scaled(1.0, &b))
    }

    /// The columns of `C'D⁻¹C` from `first` on.
    pub(crate) fn products(&self, first: usize, control: &Control) -> Result<Matrix> {
        let width = self.order() - first;
        let lane = |levels: Range<usize>| {
            let (mut sums, mut row) = (Matrix::zeros(self.order(), width), SparseVector::default());
            let mut columns = Vec::new();
            for level in levels {
                control.check()?;
                self.read(level, &mut row);
                let skipped = row.indices.partition_point(|&j| (j as usize) < first);
                columns.clear();
                columns.extend(row.indices[skipped..].iter().map(|&j| j - first as u32));
                let weight = self.weight(level);
                for (at, (i, value)) in row.entries().enumerate() {
                    let from = at.max(skipped);
                    let (columns, values) = (&columns[from - skipped..], &row.values[from..]);
                    scatter(sums.row_mut(i), value / weight, columns, values);
                }
            }
            Ok(sums)
        };
        let lanes = Lanes::new(self.pair_count() / 2, self.order() * width, control)?;
        let mut sums = lanes.sum(self.levels, &lane, &|a, b| a.add_scaled(1.0, &b))?;
        mirror(sums.view_mut().subrows_mut(first, width));
        Ok(sums)
    }
}
