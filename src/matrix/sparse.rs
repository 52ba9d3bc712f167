//! A sparse matrix in compressed rows, with the columns of each row in ascending order.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sparse {
    pub(crate) cols: usize,
    /// Row `i` holds the entries `starts[i]..starts[i + 1]`.
    pub(crate) starts: Vec<usize>,
    pub(crate) indices: Vec<u32>,
    /// One for each entry. A table of ones, such as a panel's units by its periods, keeps only as
    /// many as its longest row has, and all its rows share them.
    pub(crate) values: Vec<f64>,
}

impl Sparse {
    /// A matrix in which every entry is one.
    pub(crate) fn ones(cols: usize, starts: Vec<usize>, indices: Vec<u32>) -> Self {
        let longest = starts.windows(2).map(|row| row[1] - row[0]).max().unwrap_or(0);
        Self { cols, starts, indices, values: vec![1.0; longest] }
    }

    pub(crate) fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub(crate) fn row(&self, i: usize) -> (&[u32], &[f64]) {
        let entries = self.starts[i]..self.starts[i + 1];
        let first = if self.values.len() < self.indices.len() { 0 } else { entries.start };
        let indices = &self.indices[entries];
        (indices, &self.values[first..first + indices.len()])
    }

    pub(crate) fn empty(rows: usize, cols: usize) -> Self {
        Self { cols, starts: vec![0; rows + 1], indices: Vec::new(), values: Vec::new() }
    }

    #[inline(always)]
    pub(crate) fn entries(&self, i: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let (indices, values) = self.row(i);
        indices.iter().zip(values).map(|(&j, &value)| (j as usize, value))
    }

    pub(crate) fn bytes(&self) -> u64 {
        (8 * self.starts.len() + 4 * self.indices.len() + 8 * self.values.len()) as u64
    }

    /// Appends a row.
    pub(crate) fn push(&mut self, entries: impl IntoIterator<Item = (usize, f64)>) {
        for (j, value) in entries {
            self.indices.push(j as u32);
            self.values.push(value);
        }
        self.starts.push(self.indices.len());
    }

    /// Adds a matrix of the same shape, in place: entries move once, from the last one back.
    pub(crate) fn add(&mut self, other: Self) {
        if self.values.is_empty() {
            *self = other;
            return;
        }
        let mut added = 0;
        for i in 0..self.rows() {
            let own = self.row(i).0;
            added += other.row(i).0.iter().filter(|j| own.binary_search(j).is_err()).count();
        }
        let mut end = self.indices.len() + added;
        self.indices.reserve_exact(added);
        self.values.reserve_exact(end - self.values.len());
        self.indices.resize(end, 0);
        // This also gives each entry of a table of ones a value of its own.
        self.values.resize(end, 1.0);
        for i in (0..self.rows()).rev() {
            let (start, mut own) = (self.starts[i], self.starts[i + 1]);
            self.starts[i + 1] = end;
            let (indices, values) = other.row(i);
            for (&j, &(mut value)) in indices.iter().zip(values).rev() {
                while own > start && self.indices[own - 1] >= j {
                    own -= 1;
                    if self.indices[own] == j {
                        value += self.values[own];
                    } else {
                        end -= 1;
                        (self.indices[end], self.values[end]) =
                            (self.indices[own], self.values[own]);
                    }
                }
                end -= 1;
                (self.indices[end], self.values[end]) = (j, value);
            }
            end -= own - start;
            if end != start && own != start {
                self.indices.copy_within(start..own, end);
                self.values.copy_within(start..own, end);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_of_ones_reads_and_adds_like_any_other() {
        let ones = Sparse::ones(4, vec![0, 2, 2, 5], vec![1, 3, 0, 1, 2]);
        let plain = Sparse { values: vec![1.0; 5], ..ones.clone() };
        assert!(ones.bytes() < plain.bytes());
        assert!((0..3).all(|i| ones.row(i) == plain.row(i)));

        let other = Sparse::ones(4, vec![0, 1, 2, 3], vec![3, 2, 3]);
        let [from_ones, from_plain] = [ones, plain].map(|mut table| {
            table.add(other.clone());
            table
        });
        assert_eq!(from_ones, from_plain);
        assert_eq!(from_ones.values, [1.0, 2.0, 1.0, 1.0, 1.0, 1.0, 1.0]);
    }
}
