//! The table of two effects that are not eliminated, and its products with a panel.

use std::ops::Range;

use super::kernels::{gather, scatter};
use super::lanes::{ENTRIES_PER_LEVEL, Lane};
use crate::matrix::panel::Row;
use crate::matrix::{Sparse, even_runs};
use crate::parallel::{fold_tree, update_runs, vectorised};

pub(in crate::effects) struct Crossing {
    /// The coordinates in `C` of its first row and its first column.
    pub(in crate::effects) top: usize,
    pub(in crate::effects) left: usize,
    pub(in crate::effects) table: Sparse,
}

impl Crossing {
    pub(in crate::effects) fn rows(&self) -> Range<usize> {
        self.top..self.top + self.table.rows()
    }

    pub(in crate::effects) fn columns(&self) -> Range<usize> {
        self.left..self.left + self.table.cols
    }

    pub(in crate::effects) fn times<const W: usize>(&self, x: &[Row<W>]) -> Vec<Row<W>> {
        let mut out = vec![Row::ZERO; self.table.rows()];
        update_runs(
            &mut out,
            even_runs(&self.table.starts),
            #[inline(always)]
            |rows, out| {
                for (i, out) in rows.zip(out) {
                    *out = gather(&self.table, i, x, |row| row);
                }
            },
        );
        out
    }

    pub(in crate::effects) fn transposed_times<const W: usize>(&self, x: &[Row<W>]) -> Vec<Row<W>> {
        let table = &self.table;
        let count = Lane::count(table.entry_count(), ENTRIES_PER_LEVEL * table.cols);
        let lane = |lanes: Range<usize>| {
            let mut out = vec![Row::ZERO; table.cols];
            vectorised(
                #[inline(always)]
                || {
                    for i in (Lane { index: lanes.start, count }).rows(table) {
                        scatter(table.row(i), x[i], &mut out, |row| row);
                    }
                },
            );
            out
        };
        let merge = |sums: &mut Vec<Row<W>>, part: Vec<Row<W>>| {
            sums.iter_mut().zip(&part).for_each(|(sum, term)| sum.add(1.0, term));
        };
        fold_tree(0..count, 1, &lane, &merge)
    }
}
