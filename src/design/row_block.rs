//! A few hundred rows in the layout's coordinates, and their products with coefficients.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};

use super::layout::Layout;
use super::strip::{Strip, with_count};
use crate::index::Selection;
use crate::matrix::Matrix;
use crate::matrix::panel::{Row, panels, with_width};
use crate::parallel::{BLOCK, add, prefetch_item, vectorised};
use crate::rows::Table;

/// Rows of values are padded to whole vectors of four, so that kernels have no remainders.
pub(crate) fn padded(width: usize) -> usize {
    width.next_multiple_of(4)
}

/// Beyond this many dense values a row, a matrix product beats the loop over rows.
const MANY_VALUES: usize = 12;

/// How many rows ahead a column is asked for.
const AHEAD: usize = 128;

static ZEROS: [f64; BLOCK] = [0.0; BLOCK];
static ONES: [f64; BLOCK] = [1.0; BLOCK];

/// Each row's level in one keyed block, and the value of that coordinate.
#[derive(Clone)]
pub(crate) struct KeyedRows {
    pub(crate) codes: [u32; BLOCK],
    pub(crate) scales: [f64; BLOCK],
}

pub(crate) struct RowBlock<'a> {
    pub(crate) layout: &'a Layout,
    pub(crate) table: &'a Table<'a>,
    pub(crate) len: usize,
    /// For each keyed block of the layout.
    pub(crate) keyed: Vec<KeyedRows>,
    /// The dense values, row by row and padded.
    pub(crate) values: Matrix,
    pub(crate) weights: [f64; BLOCK],
    /// The factor in them that is not the user's: one, but in a generalised model.
    pub(super) information: [f64; BLOCK],
    buffers: Box<[[f64; BLOCK]; 5]>,
}

impl<'a> RowBlock<'a> {
    pub(crate) fn new(layout: &'a Layout, table: &'a Table<'a>) -> Self {
        Self {
            layout,
            table,
            len: 0,
            keyed: vec![KeyedRows { codes: [0; BLOCK], scales: [1.0; BLOCK] }; layout.keyed.len()],
            values: Matrix::zeros(BLOCK, padded(layout.dense.len())),
            weights: [1.0; BLOCK],
            information: [1.0; BLOCK],
            buffers: Box::new([[0.0; BLOCK]; 5]),
        }
    }

    pub(crate) fn load(&mut self, rows: &Selection<'_>) {
        self.load_reported(rows);
        if let Some(iterate) = &self.layout.working.iterate {
            iterate.linearise(self, rows);
        }
        self.apply_bases();
    }

    /// Reads the user's weights, and the slopes' variables as the data has them.
    pub(crate) fn load_reported(&mut self, rows: &Selection<'_>) {
        let (table, [spare, buffers @ ..]) = (self.table, &mut *self.buffers);
        let (len, width) = (rows.len(), self.values.cols);
        self.len = len;
        vectorised(
            #[inline(always)]
            || {
                for (block, KeyedRows { codes, scales }) in
                    self.layout.keyed.iter().zip(&mut self.keyed)
                {
                    table.codes[block.factor].read(rows, codes);
                    if !block.scale.is_empty() {
                        let values = product(table, &block.scale, rows, &mut buffers[0], spare);
                        scales[..len].copy_from_slice(values);
                    }
                }
                self.layout.working.read(table, rows, spare, &mut self.weights);
            },
        );
        for (quad, dense) in self.layout.dense.chunks(4).enumerate() {
            let (mut columns, mut shifts) = ([&ZEROS[..len]; 4], [0.0; 4]);
            for (k, (dense, buffer)) in dense.iter().zip(buffers.iter_mut()).enumerate() {
                columns[k] = product(table, &dense.numbers, rows, buffer, spare);
                shifts[k] = dense.shift;
            }
            interleave(columns, shifts, &mut self.values.data[4 * quad..], width);
        }
    }

    /// Takes the rows that [`load_reported`](Self::load_reported) read to their levels' bases.
    pub(crate) fn apply_bases(&mut self) {
        for basis in &self.layout.bases {
            basis.apply(&mut self.keyed[basis.blocks.clone()], self.len);
        }
    }

    /// Whether a weight counts copies of its row.
    pub(crate) fn has_frequencies(&self) -> bool {
        self.layout.working.frequency
    }

    /// The weight of one copy of each row.
    pub(crate) fn unit_weights(&self) -> &[f64; BLOCK] {
        if self.has_frequencies() { &self.information } else { &self.weights }
    }

    /// The observations that a row stands for.
    pub(crate) fn copies(&self, i: usize) -> f64 {
        if self.has_frequencies() { self.weights[i] / self.information[i] } else { 1.0 }
    }

    /// Adds each row, times its multiplier, to sums by coordinate.
    pub(crate) fn add_rows(&self, multipliers: &[f64; BLOCK], sums: &mut [f64]) {
        for (block, KeyedRows { codes, scales }) in self.layout.keyed.iter().zip(&self.keyed) {
            let own = &mut sums[block.range()];
            (0..self.len).for_each(|i| own[codes[i] as usize] += multipliers[i] * scales[i]);
        }
        let dense = &mut sums[self.layout.dense_offset..self.layout.order()];
        for (quad, dense) in dense.chunks_mut(4).enumerate() {
            let mut sum = Row::<4>::ZERO;
            for (i, &multiplier) in multipliers[..self.len].iter().enumerate() {
                sum.add(multiplier, &Row::read(&self.values.data, i * self.values.cols + 4 * quad));
            }
            add(dense, &sum.0);
        }
    }

    /// Replaces each value by whether it is non-zero.
    pub(crate) fn flatten(&mut self) {
        let scales = self.keyed.iter_mut().flat_map(|keyed| &mut keyed.scales);
        self.values
            .data
            .iter_mut()
            .chain(scales)
            .for_each(|value| *value = f64::from(*value != 0.0));
    }

    /// Writes each row's product with one vector of coefficients.
    pub(crate) fn dot(&self, coefficients: &[f64], out: &mut [f64]) {
        self.strip::<1>(coefficients, 1, out);
        self.add_many_values(coefficients, 1, out);
    }

    /// Writes the rows' products with coefficients whose columns are [`padded`].
    pub(crate) fn project(&self, coefficients: &Matrix, out: &mut Matrix) {
        let width = coefficients.cols;
        if out.cols != width || out.rows != BLOCK {
            *out = Matrix::zeros(BLOCK, width);
        }
        for panel in panels(width) {
            let (own, out) = (&coefficients.data[panel.start..], &mut out.data[panel.start..]);
            with_width!(panel, self.strip::<W>(own, width, out));
        }
        self.add_many_values(&coefficients.data, width, &mut out.data);
    }

    fn add_many_values(&self, coefficients: &[f64], width: usize, out: &mut [f64]) {
        let (dense, first) = (self.layout.dense.len(), self.layout.dense_offset);
        if dense > MANY_VALUES && width > 0 {
            let values = self.values.view().submatrix(0, 0, self.len, dense);
            let own = &coefficients[first * width..][..dense * width];
            let own = MatRef::from_row_major_slice(own, dense, width);
            let out =
                MatMut::from_row_major_slice_mut(&mut out[..self.len * width], self.len, width);
            matmul(out, Accum::Add, values, own, 1.0, Par::Seq);
        }
    }

    /// The first `W` columns of a product, where `coefficients` and `out` have `width` to a row.
    fn strip<const W: usize>(&self, coefficients: &[f64], width: usize, out: &mut [f64]) {
        let Layout { keyed, dense, dense_offset, .. } = self.layout;
        let own = |j: usize| Row::<W>::read(coefficients, (dense_offset + j) * width);
        let few = if dense.len() > MANY_VALUES { 0 } else { dense.len() };
        let values: Vec<_> =
            (1..few).map(|j| (j, own(j))).filter(|term| term.1.0 != [0.0; W]).collect();
        let start = Some(if few > 0 { own(0) } else { Row::ZERO });
        let mut strip = Strip { len: self.len, width, out, start };
        for terms in values.chunks(3) {
            with_count!(terms, strip.add_values(&self.values, terms));
        }
        let mut plain = Vec::new();
        for (block, KeyedRows { codes, scales }) in keyed.iter().zip(&self.keyed) {
            let table = &coefficients[block.offset * width..];
            if block.scale.is_empty() {
                plain.push((table, codes));
            } else {
                strip.add_scaled_levels(table, codes, scales);
            }
        }
        for terms in plain.chunks(4) {
            with_count!(terms, strip.add_levels(terms));
        }
        strip.finish();
    }
}

/// Writes four columns, less their shifts, as the first four values of rows of `width`.
fn interleave(columns: [&[f64]; 4], shifts: [f64; 4], out: &mut [f64], width: usize) {
    vectorised(
        #[inline(always)]
        move || {
            let (len, width) = (columns[0].len().min(BLOCK), width as u32 as usize);
            let [a, b, c, d] = columns;
            let columns = [&a[..len], &b[..len], &c[..len], &d[..len]];
            let row = |i: usize| Row::<4>(std::array::from_fn(|k| columns[k][i] - shifts[k]));
            // Four rows at a time are a transposition of whole vectors.
            let quads = columns.map(|column| column.as_chunks::<4>().0);
            for (q, out) in out.chunks_mut(4 * width).take(len / 4).enumerate() {
                columns.iter().for_each(|column| prefetch_item(column, 4 * q + AHEAD));
                let square: [[f64; 4]; 4] = std::array::from_fn(|k| quads[k][q]);
                let out = &mut out[..3 * width + 4];
                #[expect(clippy::needless_range_loop, reason = "`i` is the inner index")]
                for i in 0..4 {
                    Row::<4>(std::array::from_fn(|k| square[k][i] - shifts[k]))
                        .write(out, i * width);
                }
            }
            (len - len % 4..len).for_each(|i| row(i).write(out, i * width));
        },
    );
}

/// The product of any number of columns of numbers.
#[inline(always)]
fn product<'s>(
    table: &'s Table<'_>,
    numbers: &[usize],
    rows: &Selection<'_>,
    buffer: &'s mut [f64; BLOCK],
    spare: &mut [f64; BLOCK],
) -> &'s [f64] {
    match numbers {
        [] => return &ONES[..rows.len()],
        [number] => return table.numbers(*number, rows, buffer),
        _ => {}
    }
    buffer.fill(1.0);
    for &number in numbers {
        buffer
            .iter_mut()
            .zip(table.numbers(number, rows, spare))
            .for_each(|(p, value)| *p *= value);
    }
    &buffer[..rows.len()]
}
