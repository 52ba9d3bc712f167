//! The product of sparse rows with a dense matrix.
//!
//! Each sparse row sums its share of a strip of the dense matrix in registers. That is one load for
//! each multiplication, so the strip is taken in slices that stay in the first-level cache. A flop
//! then costs little more than in a dense product, and none is spent on a zero.

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::tiles::Part;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::Entries;
use crate::matrix::panel::Row;
use crate::parallel::{blocks, map, prefetch_item, try_each, vectorised};

/// The columns of a strip, which fill half of the vector registers of AVX2.
const STRIP: usize = 32;
/// The rows of a slice of a strip: 24 kB.
const SLICE: usize = 96;
/// The most rows that the dense matrix should have, for a strip to stay in the second-level cache.
pub(crate) const SPARSE_DEPTH: usize = 10 * SLICE;
/// The sparse rows that pass over one slice, and whose sums wait in that cache for the next.
const TILE: usize = 256;
/// How many rows ahead a strip is fetched while it is copied.
const AHEAD: usize = 8;
const BY_ROWS: &str = "the dense matrices are stored by rows";

/// The columns and values of each row. Column `first` meets the first row of the dense matrix.
pub(crate) struct SparseRows<'a> {
    pub(crate) rows: Vec<(&'a [u32], Entries<'a>)>,
    pub(crate) first: usize,
}

/// The entries of one tile of rows that meet one slice.
#[derive(Default)]
struct Patch {
    /// Each row's place in the tile and its number of entries. Rows of one length are adjacent, so
    /// that the processor can foresee where each ends.
    rows: Vec<(u16, u16)>,
    columns: Vec<u8>,
    values: Vec<f64>,
}

/// Sparse rows as the kernel reads them: for each tile, a patch for each slice.
pub(crate) struct Packed(Vec<Vec<Patch>>);

impl SparseRows<'_> {
    /// For a dense matrix of `depth` rows.
    pub(crate) fn pack(&self, depth: usize) -> Packed {
        let tile = |rows: &[(&[u32], Entries<'_>)]| {
            let mut rest = rows.to_vec();
            let starts = (self.first..self.first + depth).step_by(SLICE);
            starts.map(|first| Patch::split_off(&mut rest, first)).collect()
        };
        Packed(map(self.rows.chunks(TILE), tile).collect())
    }
}

impl Patch {
    /// Takes from the front of each row the entries of the slice that begins at column `first`.
    fn split_off(rows: &mut [(&[u32], Entries<'_>)], first: usize) -> Self {
        let inside = |row: &(&[u32], _)| row.0.partition_point(|&j| (j as usize) < first + SLICE);
        let counts = (0..).zip(rows.iter().map(|row| inside(row) as u16));
        let mut patch = Self { rows: counts.filter(|row| row.1 > 0).collect(), ..Self::default() };
        patch.rows.sort_unstable_by_key(|row| row.1);
        for &(i, count) in &patch.rows {
            let ((columns, values), count) = (rows[usize::from(i)], usize::from(count));
            patch.columns.extend(columns[..count].iter().map(|&j| (j as usize - first) as u8));
            patch.values.extend(values.slice(0..count).iter());
            rows[usize::from(i)] = (&columns[count..], values.slice(count..columns.len()));
        }
        patch
    }

    fn add_product(&self, slice: &[Row<STRIP>], sums: &mut [Row<STRIP>]) {
        vectorised(
            #[inline(always)]
            move || {
                let (mut columns, mut values) = (&self.columns[..], &self.values[..]);
                for &(i, count) in &self.rows {
                    let (mut sum, count) = (Row::ZERO, usize::from(count));
                    for (&k, &value) in columns[..count].iter().zip(&values[..count]) {
                        sum.add(value, &slice[usize::from(k)]);
                    }
                    sums[usize::from(i)].add(1.0, &sum);
                    (columns, values) = (&columns[count..], &values[count..]);
                }
            },
        );
    }
}

/// Adds `scale * a * b` to a part of `out`. Both dense matrices are stored by rows.
pub(crate) fn add_sparse_product(
    mut out: MatMut<f64>,
    part: Part,
    scale: f64,
    (a, b): (&Packed, MatRef<f64>),
    control: &Control,
) -> Result<()> {
    let mut strips = Vec::new();
    for columns in blocks(0..b.ncols(), STRIP) {
        let strip;
        (strip, out) = out.split_at_col_mut(columns.len());
        strips.push((strip, columns));
    }
    // The longest strips of a triangle go first, so that the threads finish together.
    try_each(strips.into_iter().rev(), |(out, columns)| {
        let strip = copy_strip(b.get(.., columns.clone()));
        let mut out = out.try_as_row_major_mut().expect(BY_ROWS);
        let height = if part == Part::Upper { columns.end } else { out.nrows() };
        let mut sums = vec![Row::ZERO; TILE];
        for (rows, patches) in blocks(0..height, TILE).zip(&a.0) {
            for (patch, slice) in patches.iter().zip(strip.chunks(SLICE)) {
                patch.add_product(slice, &mut sums);
            }
            for (i, sum) in rows.zip(&mut sums) {
                if i + AHEAD < height {
                    prefetch_strip(out.rb_mut().row_mut(i + AHEAD).as_slice_mut());
                }
                let skipped = if part == Part::Upper { i.saturating_sub(columns.start) } else { 0 };
                let out = &mut out.rb_mut().row_mut(i).as_slice_mut()[skipped..];
                out.iter_mut().zip(&sum.0[skipped..]).for_each(|(out, sum)| *out += scale * sum);
                *sum = Row::ZERO;
            }
        }
        control.check()
    })
}

fn copy_strip(from: MatRef<f64>) -> Vec<Row<STRIP>> {
    let from = from.try_as_row_major().expect(BY_ROWS);
    let mut strip = vec![Row::ZERO; from.nrows()];
    for (k, row) in strip.iter_mut().enumerate() {
        if k + AHEAD < from.nrows() {
            prefetch_strip(from.row(k + AHEAD).as_slice());
        }
        row.0[..from.ncols()].copy_from_slice(from.row(k).as_slice());
    }
    strip
}

/// The rows of a strip lie pages apart, where the processor does not look ahead by itself.
#[inline(always)]
fn prefetch_strip(row: &[f64]) {
    (0..=STRIP).step_by(8).for_each(|at| prefetch_item(row, at.min(row.len() - 1)));
}
