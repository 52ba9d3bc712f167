//! A few hundred rows in the layout's coordinates, and their products with coefficients.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};

use super::layout::Layout;
use crate::index::{Selection, Table};
use crate::matrix::Matrix;
use crate::parallel::{BLOCK, prefetch, vectorised};

/// Rows of values are padded to whole vectors of four, so that kernels have no remainders.
pub(crate) fn padded(width: usize) -> usize {
    width.next_multiple_of(4)
}

/// Beyond this many dense values a row, a matrix product beats the loop over rows.
const MANY_VALUES: usize = 12;

pub(crate) struct Block<'a> {
    pub(crate) layout: &'a Layout,
    table: &'a Table<'a>,
    pub(crate) len: usize,
    /// For each keyed block, each row's code and the value of that coordinate.
    pub(crate) keyed: Vec<([u32; BLOCK], [f64; BLOCK])>,
    /// The dense values, row by row and padded.
    pub(crate) values: Matrix,
    pub(crate) weights: [f64; BLOCK],
    buffers: Box<[[f64; BLOCK]; 2]>,
}

impl<'a> Block<'a> {
    pub(crate) fn new(layout: &'a Layout, table: &'a Table<'a>) -> Self {
        let constant = |_, j| f64::from(j == 0);
        Self {
            layout,
            table,
            len: 0,
            keyed: vec![([0; BLOCK], [1.0; BLOCK]); layout.keyed.len()],
            values: Matrix::from_fn(BLOCK, padded(layout.dense.len()), constant),
            weights: [1.0; BLOCK],
            buffers: Box::new([[0.0; BLOCK]; 2]),
        }
    }

    pub(crate) fn load(&mut self, rows: &Selection<'_>) {
        let (table, [spare, buffer]) = (self.table, &mut *self.buffers);
        self.len = rows.len();
        vectorised(
            #[inline(always)]
            || {
                for (block, (codes, scales)) in self.layout.keyed.iter().zip(&mut self.keyed) {
                    table.codes[block.factor].read(rows, codes);
                    if !block.scale.is_empty() {
                        scales[..self.len].copy_from_slice(product(
                            table,
                            &block.scale,
                            rows,
                            buffer,
                            spare,
                        ));
                    }
                }
                let width = self.values.cols;
                for (j, dense) in self.layout.dense.iter().enumerate().skip(1) {
                    let values = product(table, &dense.numbers, rows, buffer, spare);
                    for (row, value) in self.values.data.chunks_exact_mut(width).zip(values) {
                        prefetch(std::ptr::from_ref(value).wrapping_add(BLOCK));
                        row[j] = value - dense.shift;
                    }
                }
                if let Some(weight) = table.schema.weight {
                    self.weights[..self.len].copy_from_slice(table.numbers(weight, rows, buffer));
                }
            },
        );
    }

    /// Whether a weight counts copies of its row.
    pub(crate) fn has_frequencies(&self) -> bool {
        self.table.schema.frequency
    }

    /// Replaces each value by whether it is non-zero.
    pub(crate) fn flatten(&mut self) {
        let scales = self.keyed.iter_mut().flat_map(|(_, scales)| scales);
        self.values
            .data
            .iter_mut()
            .chain(scales)
            .for_each(|value| *value = f64::from(*value != 0.0));
    }

    /// Writes each row's product with one vector of coefficients.
    pub(crate) fn dot(&self, coefficients: &[f64], out: &mut [f64]) {
        let (out, width) = (&mut out[..self.len], self.values.cols);
        let mut dense = coefficients[self.layout.dense_offset..].to_vec();
        dense.resize(width, 0.0);
        vectorised(
            #[inline(always)]
            || {
                for (out, row) in out.iter_mut().zip(self.values.data.chunks_exact(width)) {
                    let mut sums = [0.0; 4];
                    for (x, c) in row.as_chunks::<4>().0.iter().zip(dense.as_chunks::<4>().0) {
                        (0..4).for_each(|k| sums[k] += x[k] * c[k]);
                    }
                    *out = (sums[0] + sums[2]) + (sums[1] + sums[3]);
                }
                for (block, (codes, scales)) in self.layout.keyed.iter().zip(&self.keyed) {
                    let own = &coefficients[block.range()];
                    for ((out, &code), scale) in out.iter_mut().zip(codes).zip(scales) {
                        *out += scale * own[code as usize];
                    }
                }
            },
        );
    }

    /// Writes the rows' products with coefficients whose columns are [`padded`].
    pub(crate) fn project(&self, coefficients: &Matrix, out: &mut Matrix) {
        let (width, mut dense) = (coefficients.cols, self.layout.dense.len());
        if out.cols != width || out.rows != BLOCK {
            *out = Matrix::zeros(BLOCK, width);
        }
        let many = dense > MANY_VALUES;
        if many {
            dense = 0;
        }
        for first in (0..width).step_by(16) {
            vectorised(
                #[inline(always)]
                || match width - first {
                    4 => self.strip::<4>(coefficients, first, dense, out),
                    8 => self.strip::<8>(coefficients, first, dense, out),
                    12 => self.strip::<12>(coefficients, first, dense, out),
                    _ => self.strip::<16>(coefficients, first, dense, out),
                },
            );
        }
        if many {
            let dense = self.layout.dense.len();
            let values: MatRef<'_, f64> = self.values.view().submatrix(0, 0, self.len, dense);
            let out: MatMut<'_, f64> = out.view_mut().subrows_mut(0, self.len);
            let own = coefficients.view().subrows(self.layout.dense_offset, dense);
            matmul(out, Accum::Add, values, own, 1.0, Par::Seq);
        }
    }

    /// `W` columns of [`project`](Self::project), summed in registers.
    #[inline(always)]
    fn strip<const W: usize>(
        &self,
        coefficients: &Matrix,
        first: usize,
        dense: usize,
        out: &mut Matrix,
    ) {
        let width = coefficients.cols;
        let own: Vec<[f64; W]> = (0..dense)
            .map(|j| {
                std::array::from_fn(|k| coefficients[(self.layout.dense_offset + j, first + k)])
            })
            .collect();
        let tables: Vec<_> = (self.layout.keyed.iter().zip(&self.keyed))
            .map(|(block, (codes, scales))| {
                (&coefficients.data[block.offset * width + first..], codes, scales)
            })
            .collect();
        let rows =
            self.values.data.chunks_exact(self.values.cols).zip(out.data.chunks_exact_mut(width));
        for (i, (values, out)) in (0..self.len.min(BLOCK)).zip(rows) {
            let mut sums = [0.0; W];
            for (value, row) in values.iter().zip(&own) {
                (0..W).for_each(|k| sums[k] += value * row[k]);
            }
            for (table, codes, scales) in &tables {
                let (row, scale) = (&table[codes[i] as usize * width..][..W], scales[i]);
                (0..W).for_each(|k| sums[k] += scale * row[k]);
            }
            out[first..first + W].copy_from_slice(&sums);
        }
    }
}

/// The product of one or more columns of numbers.
#[inline(always)]
fn product<'s>(
    table: &'s Table<'_>,
    numbers: &[usize],
    rows: &Selection<'_>,
    buffer: &'s mut [f64; BLOCK],
    spare: &mut [f64; BLOCK],
) -> &'s [f64] {
    if let [number] = numbers {
        return table.numbers(*number, rows, buffer);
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
