//! The product of sparse rows with a dense matrix.
//!
//! A strip of the dense matrix is copied to where it stays in the second-level cache, and each
//! sparse row sums its share of it in registers. That is one load for each multiplication, so a
//! flop costs more than in a dense product, but none is spent on a zero.

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::tiles::Part;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::panel::Row;
use crate::parallel::{blocks, prefetch_item, try_each, vectorised};

/// The columns of a strip, which fill half of the vector registers of AVX2.
const STRIP: usize = 32;
/// The most rows that the dense matrix should have: a strip of them takes 256 kB.
pub(crate) const SPARSE_DEPTH: usize = 1024;
/// How many rows ahead a strip is fetched while it is copied.
const AHEAD: usize = 8;
const BY_ROWS: &str = "the dense matrices are stored by rows";

/// The columns and values of each row. Column `first` meets the first row of the dense matrix.
pub(crate) struct SparseRows<'a> {
    pub(crate) rows: Vec<(&'a [u32], &'a [f64])>,
    pub(crate) first: usize,
}

/// Adds `scale * a * b` to a part of `out`. Both dense matrices are stored by rows.
pub(crate) fn add_sparse_product(
    mut out: MatMut<f64>,
    part: Part,
    scale: f64,
    (a, b): (&SparseRows, MatRef<f64>),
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
        let right = b.get(.., columns.clone()).try_as_row_major().expect(BY_ROWS);
        let mut out = out.try_as_row_major_mut().expect(BY_ROWS);
        let height = if part == Part::Upper { columns.end } else { a.rows.len() };
        let mut strip = vec![Row::<STRIP>::ZERO; right.nrows()];
        for (k, row) in strip.iter_mut().enumerate() {
            if k + AHEAD < right.nrows() {
                prefetch_strip(right.row(k + AHEAD).as_slice());
            }
            row.0[..columns.len()].copy_from_slice(right.row(k).as_slice());
        }
        for (i, &row) in a.rows[..height].iter().enumerate() {
            let out = out.rb_mut().row_mut(i).as_slice_mut();
            prefetch_strip(out);
            let sums = combine(row, a.first, &strip);
            let skipped = if part == Part::Upper { i.saturating_sub(columns.start) } else { 0 };
            let pairs = out[skipped..].iter_mut().zip(&sums.0[skipped..]);
            pairs.for_each(|(out, sum)| *out += scale * sum);
        }
        control.check()
    })
}

/// The rows of a strip lie pages apart, where the processor does not look ahead by itself.
#[inline(always)]
fn prefetch_strip(row: &[f64]) {
    (0..=STRIP).step_by(8).for_each(|at| prefetch_item(row, at.min(row.len() - 1)));
}

fn combine((columns, values): (&[u32], &[f64]), first: usize, strip: &[Row<STRIP>]) -> Row<STRIP> {
    vectorised(
        #[inline(always)]
        move || {
            let mut sums = Row::ZERO;
            for (&k, &value) in columns.iter().zip(values) {
                sums.add(value, &strip[k as usize - first]);
            }
            sums
        },
    )
}
