//! `z'Mz`, for a symmetric M that arrives as a sum of outer products of sparse vectors.
//!
//! The sums hold a half H of it, with `M = H + H'`. Where `z` is nearly square they hold H itself,
//! and a vector of n entries costs n²/2 steps. Where `z` is tall they hold `Hz`, and it costs 2n
//! operations on rows of `z`.

use crate::control::Control;
use crate::error::Result;
use crate::linalg::{Part, SparseVector, add_product, scatter};
use crate::matrix::{Matrix, axpy};
use crate::parallel::vectorised;
use crate::thresholds::Threshold;

/// H is formed if it has at most so many times the columns of `z`.
const NEARLY_SQUARE: Threshold = Threshold::new(4).lowered_to(2);

/// A quadratic form's value, and for each column the size of the terms of its diagonal entry.
pub(in crate::variance) struct Form {
    pub(in crate::variance) matrix: Matrix,
    pub(in crate::variance) magnitudes: Vec<f64>,
}

pub(super) struct Quadratic<'a> {
    z: &'a Matrix,
    is_formed: bool,
    half: Matrix,
    /// For each coordinate, the size of the terms on the diagonal of M.
    sizes: Vec<f64>,
    projected: Vec<f64>,
}

impl<'a> Quadratic<'a> {
    /// The number of columns of the sums.
    pub(super) fn width(z: &Matrix) -> usize {
        if z.rows <= NEARLY_SQUARE.get() * z.cols { z.rows } else { z.cols }
    }

    pub(super) fn new(z: &'a Matrix) -> Self {
        let half = Matrix::zeros(z.rows, Self::width(z));
        let (sizes, projected) = (vec![0.0; z.rows], vec![0.0; z.cols]);
        Self { z, is_formed: half.cols == z.rows, half, sizes, projected }
    }

    /// Adds to one entry of M. Its mirror image must be added too.
    pub(super) fn add_entry(&mut self, i: usize, j: usize, value: f64) {
        if i == j {
            self.sizes[i] += value.abs();
        }
        if self.is_formed {
            self.half[(i, j)] += value / 2.0;
        } else {
            axpy(self.half.row_mut(i), value / 2.0, self.z.row(j));
        }
    }

    /// Adds `vv'`.
    pub(super) fn add_square(&mut self, v: &SparseVector) {
        v.entries().for_each(|(i, value)| self.sizes[i] += value * value);
        if !self.is_formed {
            return self.add_projected(0.5, v, &v.values);
        }
        for (at, (i, value)) in v.entries().enumerate() {
            let sums = self.half.row_mut(i);
            sums[i] += value * value / 2.0;
            scatter(sums, value, &v.indices[at + 1..], &v.values[at + 1..]);
        }
    }

    /// Adds `uv' + vu'`, where `v` has values at the indices of `u`.
    pub(super) fn add_pair(&mut self, u: &SparseVector, v: &[f64]) {
        u.entries().zip(v).for_each(|((i, u), v)| self.sizes[i] += 2.0 * (u * v).abs());
        if !self.is_formed {
            return self.add_projected(1.0, u, v);
        }
        for (at, ((i, own_u), own_v)) in u.entries().zip(v).enumerate() {
            let sums = self.half.row_mut(i);
            sums[i] += own_u * own_v;
            let later = u.values[at + 1..].iter().zip(&v[at + 1..]);
            for (&j, (u, v)) in u.indices[at + 1..].iter().zip(later) {
                sums[j as usize] += own_u * v + own_v * u;
            }
        }
    }

    /// Adds `scale × uv'z`.
    fn add_projected(&mut self, scale: f64, u: &SparseVector, v: &[f64]) {
        let Self { z, half, projected, .. } = self;
        vectorised(
            #[inline(always)]
            || {
                projected.fill(0.0);
                for (&j, &value) in u.indices.iter().zip(v) {
                    axpy(projected, value, z.row(j as usize));
                }
                for (i, value) in u.entries() {
                    axpy(half.row_mut(i), scale * value, projected);
                }
            },
        );
    }

    pub(super) fn add_scaled(&mut self, weight: f64, other: &Self) {
        self.half.add_scaled(weight, &other.half);
        axpy(&mut self.sizes, weight.abs(), &other.sizes);
    }

    pub(super) fn finish(self, control: &Control) -> Result<Form> {
        let Self { z, is_formed, mut half, sizes, .. } = self;
        if is_formed {
            let formed = std::mem::replace(&mut half, Matrix::zeros(z.rows, z.cols));
            add_product(half.view_mut(), Part::All, 1.0, (formed.view(), z.view()), control)?;
        }
        let mut matrix = Matrix::zeros(z.cols, z.cols);
        let factors = (z.view().transpose(), half.view());
        add_product(matrix.view_mut(), Part::All, 2.0, factors, control)?;
        Ok(Form { matrix: matrix.symmetrised(), magnitudes: z.squares(|i| sizes[i]) })
    }
}
