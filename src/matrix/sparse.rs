//! A sparse matrix in compressed rows, with the columns of each row in ascending order.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Weights;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sparse {
    pub(crate) cols: usize,
    /// Row `i` holds the entries `starts[i]..starts[i + 1]`.
    pub(crate) starts: Vec<usize>,
    pub(crate) indices: Vec<u32>,
    /// One for each entry, unless there are counts.
    pub(crate) values: Vec<f64>,
    /// One for each entry, or none. If there are fewer, they are ones, which every row reads.
    counts: Vec<u8>,
}

impl Sparse {
    pub(crate) fn new(
        cols: usize,
        starts: Vec<usize>,
        indices: Vec<u32>,
        values: Vec<f64>,
    ) -> Self {
        Self { cols, starts, indices, values, counts: Vec::new() }
    }

    pub(crate) fn counted(
        cols: usize,
        starts: Vec<usize>,
        indices: Vec<u32>,
        counts: Vec<u8>,
    ) -> Self {
        Self { cols, starts, indices, values: Vec::new(), counts }
    }

    /// A table whose entries are all one.
    pub(crate) fn ones(cols: usize, starts: Vec<usize>, indices: Vec<u32>) -> Self {
        let longest = cols.min(indices.len());
        Self::counted(cols, starts, indices, vec![1; longest])
    }

    pub(crate) fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub(crate) fn columns(&self, i: usize) -> &[u32] {
        &self.indices[self.starts[i]..self.starts[i + 1]]
    }

    #[inline(always)]
    pub(crate) fn row(&self, i: usize) -> (&[u32], Weights<'_>) {
        let (indices, first) = (self.columns(i), self.starts[i]);
        if self.counts.is_empty() {
            return (indices, Weights::Floats(&self.values[first..][..indices.len()]));
        }
        let first = if self.counts.len() < self.indices.len() { 0 } else { first };
        (indices, Weights::Counts(&self.counts[first..][..indices.len()]))
    }

    pub(crate) fn empty(rows: usize, cols: usize) -> Self {
        Self::new(cols, vec![0; rows + 1], Vec::new(), Vec::new())
    }

    #[inline(always)]
    pub(crate) fn entries(&self, i: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let (indices, values) = self.row(i);
        indices.iter().zip(values.iter()).map(|(&j, value)| (j as usize, value))
    }

    pub(crate) fn bytes(&self) -> u64 {
        let floats = self.starts.len() + self.values.len();
        (8 * floats + 4 * self.indices.len() + self.counts.len()) as u64
    }

    /// The size of a table of floats with this pattern.
    pub(crate) fn bytes_as_floats(&self) -> u64 {
        (8 * self.starts.len() + 12 * self.indices.len()) as u64
    }

    /// Appends a row to a table of floats.
    pub(crate) fn push(&mut self, entries: impl IntoIterator<Item = (usize, f64)>) {
        for (j, value) in entries {
            self.indices.push(j as u32);
            self.values.push(value);
        }
        self.starts.push(self.indices.len());
    }

    /// Adds a matrix of the same shape, in place: entries move once, from the last one back.
    ///
    /// One without rows is the zero of any shape.
    pub(crate) fn add(&mut self, other: Self) {
        if other.rows() == 0 {
            return;
        }
        if self.indices.is_empty() {
            *self = other;
            return;
        }
        let (met, mut added) = (occupied(&other.starts), 0);
        for i in met.clone() {
            let own = self.columns(i);
            added += other.columns(i).iter().filter(|j| own.binary_search(j).is_err()).count();
        }
        let later = self.starts[met.end]..self.indices.len();
        if !self.counts.is_empty() {
            let mut values = Vec::with_capacity(later.end + added);
            (0..self.rows()).for_each(|i| values.extend(self.row(i).1.iter()));
            (self.values, self.counts) = (values, Vec::new());
        }
        self.indices.reserve_exact(added);
        self.values.reserve_exact(added);
        self.indices.resize(later.end + added, 0);
        self.values.resize(later.end + added, 0.0);
        let mut end = later.start + added;
        self.indices.copy_within(later.clone(), end);
        self.values.copy_within(later, end);
        self.starts[met.end + 1..].iter_mut().for_each(|start| *start += added);
        for i in met.rev() {
            let (start, mut own) = (self.starts[i], self.starts[i + 1]);
            self.starts[i + 1] = end;
            let (indices, values) = other.row(i);
            for (&j, mut value) in indices.iter().zip(values.iter()).rev() {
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

/// The rows from the first that has an entry to the last. A batch of sorted data has only a few.
pub(crate) fn occupied<T: Ord>(starts: &[T]) -> Range<usize> {
    let first = starts.partition_point(|start| *start == starts[0]) - 1;
    first..starts.partition_point(|start| Some(start) < starts.last()).max(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_match_dense_ones_wherever_the_rows_lie() {
        let mut rng = fastrand::Rng::with_seed(1);
        let compress = |dense: &[[u8; 4]; 6]| {
            let mut table = Sparse::empty(0, 4);
            for row in dense {
                table.push(row.map(f64::from).into_iter().enumerate().filter(|cell| cell.1 > 0.0));
            }
            table
        };
        for _ in 0..500 {
            let [a, b] = [(); 2].map(|()| {
                let rows = rng.usize(..6)..rng.usize(..=6);
                std::array::from_fn(|i| [(); 4].map(|()| rng.u8(..3) * u8::from(rows.contains(&i))))
            });
            let mut sum = compress(&a);
            sum.add(compress(&b));
            let expected = std::array::from_fn(|i| std::array::from_fn(|j| a[i][j] + b[i][j]));
            sum.add(Sparse::empty(0, 0));
            assert_eq!(sum, compress(&expected));
        }
    }
}
