//! Products of `B` with dense matrices of the reduced order, a band of its rows at a time.
//!
//! A dense product costs `q²` flops for each row of `B`, or twice that for a whole `B Z`. Where
//! most of `B` is zeros, its entries multiply the dense matrix one by one instead.

use std::ops::Range;

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::reduced::Reduced;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{Part, SPARSE_DEPTH, SparseRows, add_product, add_sparse_product};
use crate::matrix::{Matrix, Sparse};
use crate::parallel::{blocks, try_each};

/// The rows in a band.
pub(super) const BAND: usize = SPARSE_DEPTH;
/// The width of the column blocks in which a product skips the zeros of a triangle.
const STRIP: usize = 240;
/// The cost of a flop in a sparse product over that in a dense one.
const SPARSE_FLOP: f64 = 1.5;
/// What a row of `B` costs in a sparse product beyond its entries, as a share of its length.
const SPARSE_OVERHEAD: f64 = 0.04;

impl Reduced {
    pub(super) fn bands(&self) -> impl Iterator<Item = Range<usize>> {
        blocks(0..self.eliminated().len(), BAND)
    }

    /// Room for one band as a dense matrix.
    pub(super) fn band_buffer(&self) -> Matrix {
        Matrix::zeros(BAND.min(self.eliminated().len()), self.order())
    }

    /// The cost of a product with a triangle, as a share of that of the dense way.
    pub(super) fn product_share(&self) -> f64 {
        // An entry meets the columns after its own.
        let meets = |(span, table): (&Range<usize>, &Sparse)| {
            table.indices.len() as f64 * (2 * self.order() - span.start - span.end) as f64
        };
        let sparse: f64 = self.spans.iter().zip(&self.block.pairs).map(meets).sum();
        let dense = self.eliminated().len() as f64 * (self.order() as f64).powi(2);
        (SPARSE_FLOP * (sparse / dense + SPARSE_OVERHEAD)).min(1.0)
    }

    /// A band of `B`, with each row times `scale` of its level's weight.
    pub(super) fn densify<'a>(
        &self,
        band: &Range<usize>,
        scale: impl Fn(f64) -> f64 + Sync,
        buffer: &'a mut Matrix,
    ) -> MatRef<'a, f64> {
        let order = buffer.cols;
        let runs = buffer.data[..band.len() * order].chunks_mut(64 * order.max(1));
        self.map_parts(band.clone().step_by(64).zip(runs).collect(), |(first, run)| {
            for (g, row) in (first..).zip(run.chunks_mut(order)) {
                let scale = scale(self.eliminated()[g]);
                row.fill(0.0);
                self.entries(g).for_each(|(j, weight)| row[j] = weight * scale);
            }
        });
        buffer.view().subrows(0, band.len())
    }

    /// The upper triangle of `-B'D⁻¹B`.
    pub(super) fn eliminated_square(&self, control: &Control) -> Result<Matrix> {
        let (mut s, mut buffer) = (Matrix::zeros(self.order(), self.order()), self.band_buffer());
        for band in self.bands() {
            if self.product_share() < 1.0 {
                let means = self.densify(&band, f64::recip, &mut buffer);
                let parts = self.map_parts(self.column_blocks(), |(_, table, columns)| {
                    transposed(&within(table, &band, &columns), columns.len())
                });
                let rows = parts.iter().flat_map(|part| (0..part.rows()).map(|j| part.row(j)));
                let left = SparseRows { rows: rows.collect(), first: 0 }.pack(band.len());
                add_sparse_product(s.view_mut(), Part::Upper, -1.0, (&left, means), control)?;
            } else {
                let rows = self.densify(&band, |weight| weight.sqrt().recip(), &mut buffer);
                add_product(s.view_mut(), Part::Upper, -1.0, (rows.transpose(), rows), control)?;
            }
        }
        Ok(s)
    }

    /// Adds a band of `B` times `z`. [`Part::Upper`] says that `z` is zero below its diagonal.
    pub(super) fn add_band_product(
        &self,
        mut out: MatMut<f64>,
        (band, z, part): (&Range<usize>, MatRef<f64>, Part),
        buffer: &mut Matrix,
        control: &Control,
    ) -> Result<()> {
        if self.product_share() >= 1.0 {
            let rows = self.densify(band, |_| 1.0, buffer);
            return match part {
                Part::All => add_product(out, part, 1.0, (rows, z), control),
                Part::Upper => add_triangle_product(out, rows, z, control),
            };
        }
        for (offset, table, columns) in self.column_blocks() {
            let left = within(table, band, &columns).pack(columns.len());
            let own = offset + columns.start..offset + columns.end;
            let first = if part == Part::Upper { own.start } else { 0 };
            let (out, z) = (out.rb_mut().get_mut(.., first..), z.get(own, first..));
            add_sparse_product(out, Part::All, 1.0, (&left, z), control)?;
        }
        Ok(())
    }

    /// Runs of each table's columns, with the coordinate of the table's first column.
    fn column_blocks(&self) -> Vec<(usize, &Sparse, Range<usize>)> {
        let runs = self.links().flat_map(|(offset, table)| {
            blocks(0..table.cols, SPARSE_DEPTH / 2).map(move |columns| (offset, table, columns))
        });
        runs.collect()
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
    Sparse::new(part.rows.len(), starts, indices, values)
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
