//! Products with the part of the meat that links levels of the same island.

use super::{Meat, SparseScores};
use crate::matrix::{Matrix, axpy};

impl Meat {
    /// M z without the entries between different `islands`, which the first levels have. The other
    /// levels' rows of `z` count as zeros, and those of the product are zeros.
    pub(in crate::variance) fn times_within(&self, z: &Matrix, islands: &[u32]) -> Matrix {
        let mut out = Matrix::zeros(z.rows, z.cols);
        let mut add = |i: usize, j: usize, value: f64| {
            if i.max(j) < islands.len() && islands[i] == islands[j] {
                axpy(out.row_mut(i), value, z.row(j));
            }
        };
        match self {
            Self::Rows(gram, layout) => gram.for_each(layout, add),
            Self::Formed(meat) => {
                for i in 0..islands.len() {
                    (0..islands.len()).for_each(|j| add(i, j, meat[(i, j)]));
                }
            }
            Self::Clusters(terms) => {
                for (weight, scores) in terms {
                    add_clusters(*weight, scores, z, islands, &mut out);
                }
            }
        }
        out
    }
}

/// Each cluster counts as one cluster in each island that it meets.
fn add_clusters(weight: f64, scores: &SparseScores, z: &Matrix, islands: &[u32], out: &mut Matrix) {
    let count = islands.iter().max().map_or(0, |&last| last as usize + 1);
    let (mut sums, mut entries) = (Matrix::zeros(count, z.cols), Vec::new());
    for cluster in 0..scores.clusters() {
        scores.read(cluster, &mut entries);
        entries.retain(|&(level, _)| level < islands.len());
        for &(level, score) in &entries {
            axpy(sums.row_mut(islands[level] as usize), score, z.row(level));
        }
        for &(level, score) in &entries {
            axpy(out.row_mut(level), weight * score, sums.row(islands[level] as usize));
        }
        entries.iter().for_each(|&(level, _)| sums.row_mut(islands[level] as usize).fill(0.0));
    }
}
