//! A stable counting sort of the rows by level, in O(rows + levels).
//!
//! Where the levels are few beside the rows, each thread deals its own run of rows to places that it
//! has counted beforehand. Otherwise each takes some of the levels, and picks out their rows.

use std::borrow::Cow;
use std::ops::Range;

use crate::control::Control;
use crate::error::Result;
use crate::index::{Code, Codes, with_codes};
use crate::matrix::zeroed;
use crate::parallel::{BLOCK, GRAIN, blocks, each, map, prefetch, split, threads, try_each};

/// Where each group's rows lie once the rows are sorted. A group is a level, or a run of levels.
pub(crate) struct Groups<'a> {
    codes: &'a Codes,
    pub(super) starts: Vec<u32>,
    /// A row's group is its code without so many low bits.
    shift: u32,
    way: Way,
}

enum Way {
    AlreadySorted,
    /// Runs of rows, each with the place of its first row in every group.
    ByRows(Vec<(Range<usize>, Vec<u32>)>),
    ByLevels,
}

/// The rows that a run needs for each group, to repay having places of its own.
const ROWS_PER_PLACE: usize = 4;

/// The rows in a run: a thread's share, or less where that is still long beside the groups, so that
/// the threads finish together.
fn run_length(rows: usize, groups: usize) -> usize {
    let share = rows.div_ceil(threads());
    share.div_ceil((share / (16 * ROWS_PER_PLACE * groups).max(1)).clamp(1, 8)).max(GRAIN)
}

/// The first row of each level or of a later one, and then the number of rows.
fn sorted_starts<C: Code>(codes: &[C], levels: usize) -> Vec<u32> {
    let mut starts = zeroed(levels + 1);
    each(blocks(0..levels + 1, GRAIN).zip(starts.chunks_mut(GRAIN)), |(levels, starts)| {
        let first_row = |level: usize| codes.partition_point(|code| code.index() < level);
        let rows = first_row(levels.start)..first_row(levels.end);
        starts.fill(rows.end as u32);
        rows.rev().for_each(|row| starts[codes[row].index() - levels.start] = row as u32);
        (1..starts.len()).rev().for_each(|i| starts[i - 1] = starts[i - 1].min(starts[i]));
    });
    starts
}

impl<'a> Groups<'a> {
    pub(crate) fn new(codes: &'a Codes, levels: usize) -> Self {
        if codes.is_sorted() {
            let starts = with_codes!(codes, codes => sorted_starts(codes, levels));
            return Self { codes, starts, shift: 0, way: Way::AlreadySorted };
        }
        if run_length(codes.len(), levels) >= ROWS_PER_PLACE * levels {
            return Self::coarse(codes, levels, 0);
        }
        let mut end = 0;
        let ends = codes.counts(levels, None).into_iter().map(|count| {
            end += count as u32;
            end
        });
        let starts = std::iter::once(0).chain(ends).collect();
        Self { codes, starts, shift: 0, way: Way::ByLevels }
    }

    /// Groups of `1 << shift` levels each, of which there should be far fewer than rows.
    pub(crate) fn coarse(codes: &'a Codes, levels: usize, shift: u32) -> Self {
        let groups = levels.div_ceil(1 << shift);
        let count = |rows: Range<usize>| {
            let mut counts = zeroed::<u32>(groups);
            codes.count_into(rows.clone(), shift, &mut counts);
            (rows, counts)
        };
        let runs = blocks(0..codes.len(), run_length(codes.len(), groups));
        let mut runs: Vec<_> = map(runs, count).collect();
        let (mut starts, mut end) = (zeroed(groups + 1), 0);
        for group in 0..groups {
            for (_, counts) in &mut runs {
                end += std::mem::replace(&mut counts[group], end);
            }
            starts[group + 1] = end;
        }
        Self { codes, starts, shift, way: Way::ByRows(runs) }
    }

    pub(crate) fn rows(&self, groups: Range<usize>) -> Range<usize> {
        self.starts[groups.start] as usize..self.starts[groups.end] as usize
    }

    /// The values of the rows, sorted.
    pub(crate) fn sort<'v, T>(&self, values: &'v [T], control: &Control) -> Result<Cow<'v, [T]>>
    where
        T: Copy + Default + Send + Sync,
    {
        match self.way {
            Way::AlreadySorted => Ok(values.into()),
            _ => self.deal(move |row| values[row], control).map(Cow::from),
        }
    }

    /// The numbers of the rows, sorted.
    pub(crate) fn order(&self, control: &Control) -> Result<Vec<u32>> {
        self.deal(|row| row as u32, control)
    }

    fn deal<T>(&self, value: impl Fn(usize) -> T + Copy + Sync, control: &Control) -> Result<Vec<T>>
    where
        T: Copy + Default + Send + Sync,
    {
        let mut sorted = zeroed(self.codes.len());
        let Way::ByRows(runs) = &self.way else {
            return self.deal_by_levels(value, &mut sorted, control).map(|()| sorted);
        };
        let out = Shared(sorted.as_mut_ptr(), sorted.len());
        try_each(runs.iter(), |(rows, places)| {
            let mut next = places.clone();
            blocks(rows.clone(), GRAIN).try_for_each(|rows| {
                with_codes!(self.codes, codes => {
                    let groups = codes[rows.clone()].iter().map(|code| code.index() >> self.shift);
                    // SAFETY: `sorted` is alive and not otherwise used. The places were counted from
                    // these codes, so no two rows get the same one.
                    unsafe { out.deal(groups.zip(rows.map(value)), &mut next) }
                });
                control.check()
            })
        })?;
        Ok(sorted)
    }

    fn deal_by_levels<T: Copy + Default + Send>(
        &self,
        value: impl Fn(usize) -> T + Sync,
        sorted: &mut [T],
        control: &Control,
    ) -> Result<()> {
        let codes = self.codes;
        let ranges = codes.level_ranges(self.starts.len() - 1);
        let parts = split(sorted, ranges.iter().map(|range| self.rows(range.levels.clone()).len()));
        try_each(parts.into_iter().zip(ranges), |(part, range)| {
            let (levels, base) = (&range.levels, self.starts[range.levels.start]);
            let mut next: Vec<u32> =
                self.starts[levels.clone()].iter().map(|start| start - base).collect();
            let mut own = [0; BLOCK];
            let out = Shared(part.as_mut_ptr(), part.len());
            codes.for_rows_in(&range, control, |rows| {
                codes.read(rows, &mut own);
                let groups = own[..rows.len()].iter().map(|&code| code as usize - levels.start);
                let values = (0..rows.len()).map(|at| value(rows.row(at)));
                // SAFETY: this thread alone has `part`.
                unsafe { out.deal(groups.zip(values), &mut next) }
            })
        })
    }
}

/// The start and the length of a slice that several threads write to.
#[derive(Clone, Copy)]
struct Shared<T>(*mut T, usize);

// SAFETY: values are only moved in, and the caller of `deal` keeps the threads apart.
unsafe impl<T: Send> Sync for Shared<T> {}

impl<T: Copy> Shared<T> {
    /// Writes each value at its group's next place.
    ///
    /// # Safety
    /// The slice must be alive, and nothing else may use the places that are written.
    #[inline(never)]
    unsafe fn deal(&self, values: impl Iterator<Item = (usize, T)>, next: &mut [u32]) {
        let Self(start, len) = *self;
        for (group, value) in values {
            let at = next[group] as usize;
            assert!(at < len);
            next[group] += 1;
            // The group's later rows will need the following line.
            prefetch(start.wrapping_add(at + 32 / size_of::<T>()));
            // SAFETY: the place is inside the slice, and the caller answers for the rest.
            unsafe { start.add(at).write(value) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_is_a_stable_sort() {
        let (mut rng, control) = (fastrand::Rng::with_seed(1), Control::default());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
        for (rows, levels) in [(0, 0), (1, 1), (70_000, 50), (70_000, 60_000)] {
            let mut codes: Vec<u32> = (0..rows).map(|_| rng.u32(..levels)).collect();
            for _ in ["shuffled", "sorted"] {
                let (own, levels) = (Codes::Wide(codes.clone()), levels as usize);
                pool.install(|| {
                    for groups in [Groups::new(&own, levels), Groups::coarse(&own, levels, 5)] {
                        let all: Vec<u32> = (0..rows).collect();
                        let group = |row: &u32| (codes[*row as usize] >> groups.shift) as usize;
                        let mut expected = all.clone();
                        expected.sort_by_key(group);
                        assert_eq!(groups.order(&control).unwrap(), expected);
                        assert_eq!(groups.sort(&all, &control).unwrap(), expected);
                        let inside =
                            |(at, row)| groups.rows(group(row)..group(row) + 1).contains(&at);
                        assert!(expected.iter().enumerate().all(inside));
                    }
                });
                codes.sort_unstable();
            }
        }
    }
}
