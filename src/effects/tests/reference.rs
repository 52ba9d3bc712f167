//! The slow and obvious answers: rank in exact arithmetic, and the inverse by Gauss-Jordan.

use super::designs::Design;
use crate::matrix::Matrix;

const PRIME: u64 = 2_147_483_647;

pub(super) struct Reference {
    pub(super) inverse: Matrix,
}

impl Reference {
    /// The rank of `F'F` modulo a large prime.
    pub(super) fn rank(design: &Design) -> usize {
        let levels: usize = design.sizes.iter().sum();
        let mut rows = vec![vec![0u64; levels]; levels];
        for (row, _) in design.coordinates() {
            row.iter().for_each(|&j| row.iter().for_each(|&l| rows[j][l] += 1));
        }
        for j in 0..levels {
            let Some(at) = rows.iter().position(|row| row[j] != 0) else { continue };
            let pivot = rows.remove(at);
            for row in rows.iter_mut().filter(|row| row[j] != 0) {
                let minus = PRIME - row[j];
                (j..levels).for_each(|l| row[l] = (row[l] * pivot[j] + minus * pivot[l]) % PRIME);
            }
        }
        levels - rows.len()
    }

    pub(super) fn new(design: &Design, grounded: &[bool]) -> Self {
        let levels = grounded.len();
        let mut a = Matrix::zeros(levels, levels);
        for (mut row, weight) in design.coordinates() {
            row.retain(|&j| !grounded[j]);
            row.iter().for_each(|&j| row.iter().for_each(|&l| a[(j, l)] += weight));
        }
        for k in (0..levels).filter(|&k| !grounded[k]) {
            let pivot = std::mem::replace(&mut a[(k, k)], 1.0);
            a.row_mut(k).iter_mut().for_each(|value| *value /= pivot);
            let row = a.row(k).to_vec();
            for j in (0..levels).filter(|&j| j != k) {
                let share = std::mem::take(&mut a[(j, k)]);
                if share != 0.0 {
                    a.row_mut(j).iter_mut().zip(&row).for_each(|(value, r)| *value -= share * r);
                }
            }
        }
        Self { inverse: a }
    }

    pub(super) fn solve(&self, rhs: &Matrix) -> Matrix {
        let entry =
            |j: usize, k: usize| (0..rhs.rows).map(|l| self.inverse[(j, l)] * rhs[(l, k)]).sum();
        Matrix::from_fn(rhs.rows, rhs.cols, entry)
    }
}
