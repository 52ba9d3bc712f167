//! What each level is measured from: a weighted mean of the levels in its group.
//!
//! With a the shares of a group, a level is reported as `ψ_j - a'ψ`. A reference is the mean that
//! gives one level the whole share.

use std::ops::Range;

use crate::matrix::{Matrix, axpy};

/// The mean that centred levels are differences from, within each component.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Center {
    /// The plain mean of the levels.
    Mean,
    /// The mean over the rows: each level counts by its observations.
    Weighted,
}

pub(crate) struct Origins {
    /// By level. A group lies within one effect.
    groups: Vec<u32>,
    /// By level. Those of a group add up to one, or are all zero if it has no origin.
    shares: Vec<f64>,
    /// By group, the number of levels that have a share.
    sizes: Vec<usize>,
}

impl Origins {
    /// A group for each `component` of each of the `effects`, which lie end to end. A level's share
    /// is in proportion to its `weight`.
    pub(crate) fn new(
        effects: impl Iterator<Item = Range<usize>>,
        component: impl Fn(usize) -> usize,
        weight: impl Fn(usize) -> f64,
    ) -> Self {
        let (mut groups, mut shares) = (Vec::new(), Vec::new());
        let (mut sizes, mut totals) = (Vec::new(), Vec::new());
        for levels in effects {
            let mut numbers = vec![None; levels.clone().map(&component).max().unwrap_or(0) + 1];
            for level in levels {
                let group = *numbers[component(level)].get_or_insert_with(|| {
                    sizes.push(0);
                    totals.push(0.0);
                    sizes.len() - 1
                });
                let weight = weight(level);
                sizes[group] += usize::from(weight > 0.0);
                totals[group] += weight;
                groups.push(group as u32);
                shares.push(weight);
            }
        }
        for (share, &group) in shares.iter_mut().zip(&groups).filter(|pair| *pair.0 > 0.0) {
            *share /= totals[group as usize];
        }
        Self { groups, shares, sizes }
    }

    pub(crate) fn levels(&self) -> usize {
        self.groups.len()
    }

    pub(crate) fn group_count(&self) -> usize {
        self.sizes.len()
    }

    pub(crate) fn group(&self, level: usize) -> usize {
        self.groups[level] as usize
    }

    pub(crate) fn share(&self, level: usize) -> f64 {
        self.shares[level]
    }

    /// Whether a level is its own origin, and so is zero whatever the data.
    pub(crate) fn is_own(&self, level: usize) -> bool {
        self.shares[level] > 0.0 && self.sizes[self.group(level)] == 1
    }

    /// Whether a level has a share in a mean of several.
    pub(crate) fn is_pooled(&self, level: usize) -> bool {
        self.shares[level] > 0.0 && self.sizes[self.group(level)] > 1
    }

    /// Each group's mean of a `table` that has so many `columns`, and begins with the levels' rows.
    pub(crate) fn means(&self, table: &[f64], columns: usize) -> Matrix {
        let mut means = Matrix::zeros(self.group_count(), columns);
        for level in (0..self.levels()).filter(|&level| self.shares[level] > 0.0) {
            let row = &table[level * columns..][..columns];
            axpy(means.row_mut(self.group(level)), self.shares[level], row);
        }
        means
    }

    /// Takes from each level's row of such a table the mean of its group.
    pub(crate) fn subtract(&self, table: &mut [f64], columns: usize) {
        let means = self.means(table, columns);
        for level in 0..self.levels() {
            axpy(&mut table[level * columns..][..columns], -1.0, means.row(self.group(level)));
        }
    }

    /// The weights that give each of the `chosen` levels less its origin, as columns.
    pub(crate) fn differences(&self, chosen: &[usize]) -> Matrix {
        let mut weights = Matrix::zeros(self.levels(), chosen.len());
        weights.update_rows(|level, row| {
            for (weight, &own) in row.iter_mut().zip(chosen) {
                if self.groups[own] == self.groups[level] {
                    *weight = f64::from(own == level) - self.shares[level];
                }
            }
        });
        weights
    }

    /// Each group's median of some `values`, among the levels that have a share.
    pub(crate) fn medians(&self, values: &[f64]) -> Vec<f64> {
        let mut levels: Vec<usize> =
            (0..self.levels()).filter(|&level| self.shares[level] > 0.0).collect();
        levels.sort_unstable_by(|&a, &b| {
            self.groups[a].cmp(&self.groups[b]).then(values[a].total_cmp(&values[b]))
        });
        let mut medians = vec![0.0; self.group_count()];
        for group in levels.chunk_by(|&a, &b| self.groups[a] == self.groups[b]) {
            let [low, high] = [(group.len() - 1) / 2, group.len() / 2].map(|at| values[group[at]]);
            medians[self.group(group[0])] = (low + high) / 2.0;
        }
        medians
    }
}
