//! Items sorted into one list for each key, by counting.
//!
//! Tasks first deal their items into buckets of neighbouring keys, and each bucket is then sorted
//! by itself, within the cache. Both steps are parallel, and a list keeps the order of the tasks.

use std::ops::Range;

use super::zeroed;
use crate::parallel::{GRAIN, each, map, split};

/// The most buckets, and the most tasks that a table's rows are cut into.
const MOST_PARTS: usize = 64;

pub(crate) struct Lists<T> {
    /// List `i` holds the items `starts[i]..starts[i + 1]`.
    pub(crate) starts: Vec<usize>,
    pub(crate) items: Vec<T>,
}

/// Takes one task's items.
pub(crate) struct Buckets<T> {
    shift: u32,
    buckets: Vec<Vec<(u32, T)>>,
}

impl<T> Buckets<T> {
    #[inline(always)]
    pub(crate) fn push(&mut self, key: u32, item: T) {
        self.buckets[(key >> self.shift) as usize].push((key, item));
    }
}

/// Runs of the rows that begin at `starts`, with about equally many rows and items in each.
pub(crate) fn even_runs(starts: &[usize]) -> Vec<Range<usize>> {
    let rows = starts.len() - 1;
    let work_before = |row: usize| starts[row] + row;
    let count = (work_before(rows) / GRAIN).clamp(1, MOST_PARTS);
    let cut = |part: usize| {
        let (share, mut open) = (work_before(rows) * part / count, 0..rows);
        while !open.is_empty() {
            let middle = open.start.midpoint(open.end);
            open =
                if work_before(middle) < share { middle + 1..open.end } else { open.start..middle };
        }
        open.start
    };
    (0..count).map(|part| cut(part)..cut(part + 1)).collect()
}

impl<T: Copy + Default + Send + Sync> Lists<T> {
    /// Sorts what `deal` gives for each of the `runs`, under keys below `keys`.
    pub(crate) fn sort(
        keys: usize,
        runs: Vec<Range<usize>>,
        deal: impl Fn(Range<usize>, &mut Buckets<T>) + Sync,
    ) -> Self {
        let width = keys.div_ceil(runs.len().max(1)).next_power_of_two();
        let count = keys.div_ceil(width);
        let task = |run| {
            let mut own = Buckets { shift: width.ilog2(), buckets: vec![Vec::new(); count] };
            deal(run, &mut own);
            own.buckets
        };
        let mut by_bucket: Vec<Vec<Vec<(u32, T)>>> = vec![Vec::new(); count];
        for buckets in map(runs.into_iter(), task) {
            by_bucket.iter_mut().zip(buckets).for_each(|(parts, part)| parts.push(part));
        }

        let (mut spans, mut total) = (Vec::new(), 0);
        for parts in &by_bucket {
            let first = total;
            total += parts.iter().map(Vec::len).sum::<usize>();
            spans.push(first..total);
        }
        let (mut starts, mut items) = (zeroed(keys + 1), zeroed(total));
        let places = split(&mut items, spans.iter().map(|span| span.len()));
        let tasks = by_bucket.into_iter().zip(spans).zip(starts[1..].chunks_mut(width).zip(places));
        each(tasks, |((parts, span), (ends, items))| {
            let within = |key: u32| key as usize & (width - 1);
            parts.iter().flatten().for_each(|&(key, _)| ends[within(key)] += 1);
            let mut next = span.start;
            ends.iter_mut().for_each(|end| next += std::mem::replace(end, next));
            for (key, item) in parts.into_iter().flatten() {
                let end = &mut ends[within(key)];
                items[*end - span.start] = item;
                *end += 1;
            }
        });
        Self { starts, items }
    }

    pub(crate) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub(crate) fn list(&self, key: usize) -> &[T] {
        &self.items[self.starts[key]..self.starts[key + 1]]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_equal_a_stable_sort() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (keys, count) in [(0, 0), (1, 5), (7, 0), (300, 100_000), (70_000, 100_000)] {
            let dealt: Vec<u32> =
                (0..count).map(|_| rng.u32(..keys).min(rng.u32(..keys))).collect();
            let runs = even_runs(&(0..=count).collect::<Vec<_>>());
            let lists = Lists::sort(keys as usize, runs, |run, buckets| {
                run.for_each(|i| buckets.push(dealt[i], i));
            });
            let mut expected: Vec<usize> = (0..count).collect();
            expected.sort_by_key(|&i| dealt[i]);
            assert_eq!((lists.len(), &lists.items), (keys as usize, &expected));
            assert!((0..keys).all(|key| lists.list(key as usize).iter().all(|&i| dealt[i] == key)));
        }
    }
}
