//! Sparse matrices in compressed rows: a pattern that can be shared, and values apart from it.

use std::ops::{Deref, Range};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Entries, Lists, even_runs, tabulate};

/// Where a matrix has entries, whether or not their values are zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pattern {
    pub(crate) cols: usize,
    /// Row `i` holds the entries `starts[i]..starts[i + 1]`.
    pub(crate) starts: Vec<usize>,
    /// The columns of each row, in ascending order.
    pub(crate) indices: Vec<u32>,
}

impl Pattern {
    pub(crate) fn empty(rows: usize, cols: usize) -> Self {
        Self { cols, starts: vec![0; rows + 1], indices: Vec::new() }
    }

    pub(crate) fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.indices.len()
    }

    #[inline(always)]
    pub(crate) fn columns(&self, i: usize) -> &[u32] {
        &self.indices[self.starts[i]..self.starts[i + 1]]
    }

    fn bytes(&self) -> u64 {
        (8 * self.starts.len() + 4 * self.indices.len()) as u64
    }

    /// The size of a table of floats with this pattern.
    pub(crate) fn bytes_as_floats(&self) -> u64 {
        self.bytes() + 8 * self.indices.len() as u64
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Values {
    /// One for each entry.
    Floats(Vec<f64>),
    /// One for each entry.
    Counts(Vec<u8>),
    LargeCounts(Vec<u16>),
    /// Every entry is one. There are as many as the longest row can have, and every row reads them.
    Ones(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sparse {
    pattern: Arc<Pattern>,
    values: Values,
}

impl Deref for Sparse {
    type Target = Pattern;

    #[inline(always)]
    fn deref(&self) -> &Pattern {
        &self.pattern
    }
}

impl Sparse {
    pub(crate) fn floats(pattern: impl Into<Arc<Pattern>>, values: Vec<f64>) -> Self {
        Self { pattern: pattern.into(), values: Values::Floats(values) }
    }

    pub(crate) fn counts(pattern: Pattern, counts: Vec<u8>) -> Self {
        Self { pattern: pattern.into(), values: Values::Counts(counts) }
    }

    pub(crate) fn large_counts(pattern: Pattern, counts: Vec<u16>) -> Self {
        Self { pattern: pattern.into(), values: Values::LargeCounts(counts) }
    }

    pub(crate) fn ones(pattern: Pattern) -> Self {
        let longest_row = pattern.cols.min(pattern.entry_count());
        Self { pattern: pattern.into(), values: Values::Ones(vec![1; longest_row]) }
    }

    pub(crate) fn empty(rows: usize, cols: usize) -> Self {
        Self::floats(Pattern::empty(rows, cols), Vec::new())
    }

    pub(crate) fn pattern(&self) -> &Arc<Pattern> {
        &self.pattern
    }

    /// Gives up its own copy of the pattern if `known` is the same, and says whether it was.
    pub(crate) fn share_pattern(&mut self, known: &Arc<Pattern>) -> bool {
        let same = self.pattern == *known;
        if same {
            self.pattern = known.clone();
        }
        same
    }

    #[inline(always)]
    pub(crate) fn row(&self, i: usize) -> (&[u32], Entries<'_>) {
        let (columns, first) = (self.columns(i), self.starts[i]);
        let values = match &self.values {
            Values::Floats(values) => Entries::Floats(&values[first..][..columns.len()]),
            Values::Counts(counts) => Entries::Counts(&counts[first..][..columns.len()]),
            Values::LargeCounts(counts) => Entries::LargeCounts(&counts[first..][..columns.len()]),
            Values::Ones(ones) => Entries::Counts(&ones[..columns.len()]),
        };
        (columns, values)
    }

    #[inline(always)]
    pub(crate) fn entries(&self, i: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let (columns, values) = self.row(i);
        columns.iter().zip(values.iter()).map(|(&j, value)| (j as usize, value))
    }

    pub(crate) fn bytes(&self) -> u64 {
        let values = match &self.values {
            Values::Floats(values) => size_of_val(&values[..]),
            Values::LargeCounts(counts) => size_of_val(&counts[..]),
            Values::Counts(bytes) | Values::Ones(bytes) => bytes.len(),
        };
        self.pattern.bytes() + values as u64
    }

    /// From the columns and values of each row.
    pub(crate) fn from_lists(cols: usize, rows: Lists<(u32, f64)>) -> Self {
        let (pattern, values) = unzip(cols, rows);
        Self::floats(pattern, values)
    }

    pub(crate) fn transposed(&self) -> Self {
        fn lists<T: Copy + Default + Send + Sync>(
            pattern: &Pattern,
            value: impl Fn(usize) -> T + Sync,
        ) -> (Pattern, Vec<T>) {
            let columns = Lists::sort(pattern.cols, even_runs(&pattern.starts), |rows, buckets| {
                for i in rows {
                    for at in pattern.starts[i]..pattern.starts[i + 1] {
                        buckets.push(pattern.indices[at], (i as u32, value(at)));
                    }
                }
            });
            unzip(pattern.rows(), columns)
        }
        match &self.values {
            Values::Floats(values) => {
                let (pattern, values) = lists(self, |at| values[at]);
                Self::floats(pattern, values)
            }
            Values::Counts(counts) => {
                let (pattern, counts) = lists(self, |at| counts[at]);
                Self::counts(pattern, counts)
            }
            Values::LargeCounts(counts) => {
                let (pattern, counts) = lists(self, |at| counts[at]);
                Self::large_counts(pattern, counts)
            }
            Values::Ones(_) => Self::ones(lists(self, |_| ()).0),
        }
    }

    /// Adds `other` to a sum that may have no terms yet.
    pub(crate) fn accumulate(sum: &mut Option<Self>, other: Self) {
        match sum {
            Some(sum) => sum.add(other),
            None => *sum = Some(other),
        }
    }

    /// Adds a matrix of the same shape, in place: entries move once, from the last one back.
    pub(crate) fn add(&mut self, other: Self) {
        if self.indices.is_empty() {
            *self = other;
            return;
        }
        let met = occupied(&other.starts);
        let new_in_row = |i: usize| {
            let own = self.columns(i);
            other.columns(i).iter().filter(|j| own.binary_search(j).is_err()).count()
        };
        let added: usize = met.clone().map(new_in_row).sum();
        let later = self.starts[met.end]..self.entry_count();
        let mut values = self.take_floats(later.end + added);
        let Pattern { starts, indices, .. } = Arc::make_mut(&mut self.pattern);
        indices.reserve_exact(added);
        values.reserve_exact(added);
        indices.resize(later.end + added, 0);
        values.resize(later.end + added, 0.0);
        let mut end = later.start + added;
        indices.copy_within(later.clone(), end);
        values.copy_within(later, end);
        starts[met.end + 1..].iter_mut().for_each(|start| *start += added);
        for i in met.rev() {
            let (start, mut own) = (starts[i], starts[i + 1]);
            starts[i + 1] = end;
            let (columns, terms) = other.row(i);
            for (&j, mut value) in columns.iter().zip(terms.iter()).rev() {
                while own > start && indices[own - 1] >= j {
                    own -= 1;
                    if indices[own] == j {
                        value += values[own];
                    } else {
                        end -= 1;
                        (indices[end], values[end]) = (indices[own], values[own]);
                    }
                }
                end -= 1;
                (indices[end], values[end]) = (j, value);
            }
            end -= own - start;
            if end != start && own != start {
                indices.copy_within(start..own, end);
                values.copy_within(start..own, end);
            }
        }
        self.values = Values::Floats(values);
    }

    /// The values as floats. If they must be converted, with room for `capacity`.
    fn take_floats(&mut self, capacity: usize) -> Vec<f64> {
        if let Values::Floats(values) = &mut self.values {
            return std::mem::take(values);
        }
        let mut values = Vec::with_capacity(capacity);
        (0..self.rows()).for_each(|i| values.extend(self.row(i).1.iter()));
        values
    }
}

fn unzip<T: Copy + Default + Send + Sync>(
    cols: usize,
    Lists { starts, items }: Lists<(u32, T)>,
) -> (Pattern, Vec<T>) {
    let indices = tabulate(items.len(), |at| items[at].0);
    (Pattern { cols, starts, indices }, tabulate(items.len(), |at| items[at].1))
}

/// A table of floats that grows row by row.
#[derive(Clone)]
pub(crate) struct SparseBuilder {
    pub(crate) pattern: Pattern,
    pub(crate) values: Vec<f64>,
}

impl SparseBuilder {
    pub(crate) fn new(cols: usize) -> Self {
        Self { pattern: Pattern::empty(0, cols), values: Vec::new() }
    }

    /// Appends a row, whose columns ascend.
    pub(crate) fn push(&mut self, entries: impl IntoIterator<Item = (usize, f64)>) {
        for (j, value) in entries {
            self.pattern.indices.push(j as u32);
            self.values.push(value);
        }
        self.pattern.starts.push(self.values.len());
    }

    pub(crate) fn finish(self) -> Sparse {
        Sparse::floats(self.pattern, self.values)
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
            let mut table = SparseBuilder::new(4);
            for row in dense {
                table.push(row.map(f64::from).into_iter().enumerate().filter(|cell| cell.1 > 0.0));
            }
            table.finish()
        };
        for _ in 0..500 {
            let [a, b] = [(); 2].map(|()| {
                let rows = rng.usize(..6)..rng.usize(..=6);
                std::array::from_fn(|i| [(); 4].map(|()| rng.u8(..3) * u8::from(rows.contains(&i))))
            });
            let mut sum = compress(&a);
            sum.add(compress(&b));
            let expected = std::array::from_fn(|i| std::array::from_fn(|j| a[i][j] + b[i][j]));
            sum.add(Sparse::empty(6, 4));
            assert_eq!(sum, compress(&expected));
        }
    }
}
