//! Products of `B` with dense matrices of the reduced order, a band of its rows at a time.
//!
//! A dense product costs `q²` flops for each row of `B`, or twice that for a whole `B Z`. Where
//! most of `B` is zeros, its entries multiply the dense matrix one by one instead.

use std::ops::Range;

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::{Eliminated, Link};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{Part, SPARSE_DEPTH, SparseRows, add_product, add_sparse_product};
use crate::matrix::{Matrix, Pattern, Sparse};
use crate::parallel::{blocks, try_each};

/// The rows in a band.
pub(in crate::effects) const BAND: usize = SPARSE_DEPTH;
/// The width of the column blocks in which a product skips the zeros of a triangle.
const STRIP: usize = 240;
/// The cost of a flop in a sparse product over that in a dense one.
const SPARSE_FLOP: f64 = 1.5;
/// What a row of `B` costs in a sparse product beyond its entries, as a share of its length.
const SPARSE_OVERHEAD: f64 = 0.04;

/// The cost of a product of `B` with a triangle, as a share of that of the dense way.
pub(in crate::effects) fn product_share(eliminated: &Eliminated) -> f64 {
    let order = eliminated.remaining();
    // An entry meets the columns after its own.
    let meets = |Link { offset, table }: &Link| {
        table.entry_count() as f64 * (2 * (order - offset) - table.cols) as f64
    };
    let sparse: f64 = eliminated.links().iter().map(meets).sum();
    let dense = eliminated.len() as f64 * (order as f64).powi(2);
    (SPARSE_FLOP * (sparse / dense + SPARSE_OVERHEAD)).min(1.0)
}

/// `B`, with room for one band as a dense matrix.
pub(in crate::effects) struct Bands<'a> {
    eliminated: &'a Eliminated,
    buffer: Matrix,
}

/// A run of one table's columns.
struct Columns<'a> {
    link: &'a Link,
    range: Range<usize>,
}

impl<'a> Bands<'a> {
    pub(in crate::effects) fn new(eliminated: &'a Eliminated) -> Self {
        let buffer = Matrix::zeros(BAND.min(eliminated.len()), eliminated.remaining());
        Self { eliminated, buffer }
    }

    /// The rows of each band.
    pub(in crate::effects) fn ranges(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        blocks(0..self.eliminated.len(), BAND)
    }

    /// Zeros in the shape of a band.
    pub(in crate::effects) fn zeros(&self) -> Matrix {
        Matrix::zeros(self.buffer.rows, self.buffer.cols)
    }

    /// A band, with each row times `scale` of its level's weight.
    pub(in crate::effects) fn densify(
        &mut self,
        band: &Range<usize>,
        scale: impl Fn(f64) -> f64 + Sync,
    ) -> MatRef<'_, f64> {
        let (eliminated, order) = (self.eliminated, self.buffer.cols);
        let runs = self.buffer.data[..band.len() * order].chunks_mut(64 * order.max(1));
        eliminated.map_tasks(band.clone().step_by(64).zip(runs).collect(), |(first, run)| {
            for (g, row) in (first..).zip(run.chunks_mut(order)) {
                let scale = scale(eliminated.weights()[g]);
                row.fill(0.0);
                eliminated.entries(g).for_each(|(j, weight)| row[j] = weight * scale);
            }
        });
        self.buffer.view().subrows(0, band.len())
    }

    /// The upper triangle of `-B'D⁻¹B`.
    pub(super) fn eliminated_square(&mut self, control: &Control) -> Result<Matrix> {
        let eliminated = self.eliminated;
        let mut s = Matrix::zeros(eliminated.remaining(), eliminated.remaining());
        for band in self.ranges() {
            if product_share(eliminated) < 1.0 {
                let parts = eliminated.map_tasks(self.columns(), |Columns { link, range }| {
                    transposed(&within(&link.table, &band, &range), range.len())
                });
                let rows = parts.iter().flat_map(|part| (0..part.rows()).map(|j| part.row(j)));
                let left = SparseRows { rows: rows.collect(), first: 0 }.pack(band.len());
                let means = self.densify(&band, f64::recip);
                add_sparse_product(s.view_mut(), Part::Upper, -1.0, (&left, means), control)?;
            } else {
                let rows = self.densify(&band, |weight| weight.sqrt().recip());
                add_product(s.view_mut(), Part::Upper, -1.0, (rows.transpose(), rows), control)?;
            }
        }
        Ok(s)
    }

    /// Adds a band times `z`. [`Part::Upper`] says that `z` is zero below its diagonal.
    pub(in crate::effects) fn add_product(
        &mut self,
        mut out: MatMut<f64>,
        band: &Range<usize>,
        z: MatRef<f64>,
        part: Part,
        control: &Control,
    ) -> Result<()> {
        if product_share(self.eliminated) >= 1.0 {
            let rows = self.densify(band, |_| 1.0);
            return match part {
                Part::All => add_product(out, part, 1.0, (rows, z), control),
                Part::Upper => add_triangle_product(out, rows, z, control),
            };
        }
        for Columns { link, range } in self.columns() {
            let left = within(&link.table, band, &range).pack(range.len());
            let own = link.offset + range.start..link.offset + range.end;
            let first = if part == Part::Upper { own.start } else { 0 };
            let (out, z) = (out.rb_mut().get_mut(.., first..), z.get(own, first..));
            add_sparse_product(out, Part::All, 1.0, (&left, z), control)?;
        }
        Ok(())
    }

    fn columns(&self) -> Vec<Columns<'a>> {
        let runs = |link: &'a Link| {
            blocks(0..link.table.cols, SPARSE_DEPTH / 2).map(move |range| Columns { link, range })
        };
        self.eliminated.links().iter().flat_map(runs).collect()
    }
}

/// The entries of a table in some of its rows and columns.
fn within<'a>(table: &'a Sparse, rows: &Range<usize>, columns: &Range<usize>) -> SparseRows<'a> {
    let cut = |g: usize| {
        let (levels, weights) = table.row(g);
        let before = |column: usize| levels.partition_point(|&j| (j as usize) < column);
        let kept = before(columns.start)..before(columns.end);
        (&levels[kept.clone()], weights.slice(kept))
    };
    SparseRows { rows: rows.clone().map(cut).collect(), first: columns.start }
}

fn transposed(part: &SparseRows, columns: usize) -> Sparse {
    let mut starts = vec![0; columns + 1];
    for &j in part.rows.iter().flat_map(|row| row.0) {
        starts[j as usize - part.first + 1] += 1;
    }
    (0..columns).for_each(|j| starts[j + 1] += starts[j]);
    let (mut indices, mut values) = (vec![0; starts[columns]], vec![0.0; starts[columns]]);
    let mut next = starts.clone();
    for (g, &(levels, weights)) in (0..).zip(&part.rows) {
        for (&j, weight) in levels.iter().zip(weights.iter()) {
            let at = &mut next[j as usize - part.first];
            (indices[*at], values[*at]) = (g, weight);
            *at += 1;
        }
    }
    Sparse::floats(Pattern { cols: part.rows.len(), starts, indices }, values)
}

/// Adds `rows * z`, for an upper-triangular `z`.
fn add_triangle_product(
    out: MatMut<f64>,
    rows: MatRef<f64>,
    z: MatRef<f64>,
    control: &Control,
) -> Result<()> {
    if z.nrows() <= STRIP {
        return add_product(out, Part::All, 1.0, (rows, z), control);
    }
    let half = (z.nrows() / 2).next_multiple_of(STRIP / 2);
    let ((left, mut right), (early, late)) = (out.split_at_col_mut(half), rows.split_at_col(half));
    let (first, corner, _, last) = z.split_at(half, half);
    add_product(right.rb_mut(), Part::All, 1.0, (early, corner), control)?;
    let halves = [(left, early, first), (right, late, last)].into_iter();
    try_each(halves, |(out, rows, z)| add_triangle_product(out, rows, z, control))
}
