//! Householder QR of chosen columns of a small matrix, in order, skipping those that are collinear.
//!
//! A reflection spans only the rows down to its column's last non-zero, so columns that are in
//! order in a triangular matrix cost O(columns²) and not O(columns³).

use crate::matrix::{Matrix, axpy, dot};

pub(crate) struct Triangle {
    /// The positions, among the candidates, of those that were kept.
    pub(crate) kept: Vec<usize>,
    /// Each candidate and then each right-hand side after the reflections, stored as a row.
    columns: Matrix,
    candidates: usize,
}

impl Triangle {
    /// `columns` holds one column in each row: first a candidate for each of `floors`, which is
    /// skipped if no more than its floor is left of it, and then right-hand sides.
    pub(crate) fn new(mut columns: Matrix, floors: &[f64]) -> Self {
        let (mut kept, len) = (Vec::new(), columns.cols);
        for (j, &floor) in floors.iter().enumerate() {
            let top = kept.len();
            let (done, later) = columns.data.split_at_mut((j + 1) * len);
            let column = &mut done[j * len + top..];
            let span = column.iter().rposition(|&value| value != 0.0).map_or(0, |last| last + 1);
            let column = &mut column[..span];
            let norm = dot(column, column).sqrt();
            if norm <= floor {
                continue;
            }
            kept.push(j);
            if span > 1 {
                let pivot = -norm.copysign(column[0]);
                column[0] -= pivot;
                let scale = 1.0 / (pivot * column[0]);
                for other in later.chunks_exact_mut(len) {
                    let other = &mut other[top..top + span];
                    axpy(other, scale * dot(column, other), column);
                }
                column.fill(0.0);
                column[0] = pivot;
            }
        }
        Self { kept, columns, candidates: floors.len() }
    }

    /// The same for the listed columns of `r`, with one floor for each of its columns.
    pub(crate) fn of(
        r: &Matrix,
        floors: &[f64],
        candidates: &[usize],
        right_sides: &[usize],
    ) -> Self {
        let all = [candidates, right_sides].concat();
        let columns = Matrix::from_fn(all.len(), r.rows, |j, i| r[(i, all[j])]);
        Self::new(columns, &candidates.iter().map(|&j| floors[j]).collect::<Vec<_>>())
    }

    /// The upper triangular factor of the kept columns.
    pub(crate) fn factor(&self) -> Matrix {
        Matrix::from_fn(self.kept.len(), self.kept.len(), |i, j| self.columns[(self.kept[j], i)])
    }

    /// The `j`th kept column, in the orthonormal basis of the kept columns.
    pub(crate) fn column(&self, j: usize) -> &[f64] {
        &self.columns.row(self.kept[j])[..self.kept.len()]
    }

    /// A right-hand side's part within the span of the kept columns, and its part outside.
    pub(crate) fn right_side(&self, j: usize) -> (&[f64], &[f64]) {
        self.columns.row(self.candidates + j).split_at(self.kept.len())
    }

    /// The coefficients of the kept columns that best give a right-hand side.
    pub(crate) fn solve(&self, side: usize) -> Vec<f64> {
        let mut x = self.right_side(side).0.to_vec();
        for j in (0..x.len()).rev() {
            x[j] /= self.column(j)[j];
            let value = x[j];
            axpy(&mut x[..j], -value, self.column(j));
        }
        x
    }

    pub(crate) fn residual_squares(&self, side: usize) -> f64 {
        let outside = self.right_side(side).1;
        dot(outside, outside)
    }
}
