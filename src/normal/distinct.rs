//! From codes that are sorted by level to a sparse table, with a row for each level.

use std::mem::take;
use std::ops::Range;

use super::groups::Groups;
use crate::control::Control;
use crate::error::Result;
use crate::index::Code;
use crate::matrix::{Pattern, Sparse, occupied, release, zeroed};
use crate::parallel::{GRAIN, blocks, split, try_each};

/// Each level's run of sorted codes, and where its distinct cells go.
pub(super) struct Runs<'a, C> {
    groups: &'a Groups<'a>,
    codes: &'a [C],
    cols: usize,
    /// Consecutive ranges of levels for the threads, which have every level with a row.
    parts: Vec<Range<usize>>,
    starts: Vec<usize>,
    control: &'a Control,
}

impl<'a, C: Code> Runs<'a, C> {
    /// Counts each level's distinct cells.
    pub(super) fn new(
        groups: &'a Groups<'a>,
        (codes, cols): (&'a [C], usize),
        control: &'a Control,
    ) -> Result<Self> {
        let met = occupied(&groups.starts);
        let per_part = (met.len() * (4 * GRAIN).max(4 * cols) / codes.len().max(1)).max(1);
        let parts: Vec<_> = blocks(met.clone(), per_part).collect();
        let mut starts = zeroed::<usize>(groups.starts.len());
        let counts = split(&mut starts[1..][met.clone()], parts.iter().map(Range::len));
        try_each(counts.into_iter().zip(&parts), |(counts, part)| {
            let mut last_seen_in = vec![u32::MAX; cols];
            for (level, count) in part.clone().zip(counts) {
                let fresh = |code: &&C| {
                    std::mem::replace(&mut last_seen_in[code.index()], level as u32) != level as u32
                };
                *count = codes[groups.rows(level..level + 1)].iter().filter(fresh).count();
            }
            control.check()
        })?;
        met.clone().for_each(|level| starts[level + 1] += starts[level]);
        let entries = starts[met.end];
        starts[met.end..].fill(entries);
        Ok(Self { groups, codes, cols, parts, starts, control })
    }

    /// The table of each cell's rows.
    pub(super) fn counts(self) -> Result<Sparse> {
        // Levels that never meet another twice, as a panel's units and periods, need no counts.
        if self.starts.last() == Some(&self.codes.len()) {
            let (indices, _) = self.fill(|_| ())?.expect("nothing is summed");
            return Ok(Sparse::ones(self.into_pattern(indices)));
        }
        if let Some((indices, counts)) = self.fill(|_| 1u8)? {
            return Ok(Sparse::counts(self.into_pattern(indices), counts));
        }
        match self.fill(|_| 1u16)? {
            Some((indices, counts)) => Ok(Sparse::large_counts(self.into_pattern(indices), counts)),
            None => self.sums(|_| 1.0),
        }
    }

    /// The table of each cell's sum, from the value of each sorted row.
    pub(super) fn sums(self, value: impl Fn(usize) -> f64 + Sync) -> Result<Sparse> {
        let (indices, sums) = self.fill(value)?.expect("a float holds any total");
        Ok(Sparse::floats(self.into_pattern(indices), sums))
    }

    fn into_pattern(self, indices: Vec<u32>) -> Pattern {
        Pattern { cols: self.cols, starts: self.starts, indices }
    }

    /// The cells' columns and totals, unless a total is more than its type holds.
    fn fill<T: Total>(
        &self,
        value: impl Fn(usize) -> T + Sync,
    ) -> Result<Option<(Vec<u32>, Vec<T>)>> {
        let Self { groups, codes, cols, parts, starts, control } = self;
        let entries = starts[starts.len() - 1];
        let advice = "use fewer or coarser effects or clusters, or allow more memory";
        let bytes = (4 + size_of::<T>()) * entries;
        control.reserve(bytes as u64, "the table of two factors' levels", advice)?;
        let (mut indices, mut totals) = (zeroed(entries), zeroed::<T>(entries));
        let lens = || parts.iter().map(|part| starts[part.end] - starts[part.start]);
        let outputs = split(&mut indices, lens()).into_iter().zip(split(&mut totals, lens()));
        let filled = try_each(outputs.zip(parts), |((indices, totals), part)| {
            let mut cells =
                Cells { totals: vec![T::default(); *cols], marks: vec![0; cols.div_ceil(64)] };
            for level in part.clone() {
                let (rows, first) = (groups.rows(level..level + 1), starts[part.start]);
                let own = starts[level] - first..starts[level + 1] - first;
                let (codes, value) = (&codes[rows.clone()], |at| value(rows.start + at));
                cells.reduce(codes, value, &mut indices[own.clone()], &mut totals[own]);
            }
            if T::overflowed(totals) || control.check().is_err() { Err(()) } else { Ok(()) }
        });
        control.check()?;
        if filled.is_ok() {
            return Ok(Some((indices, totals)));
        }
        release(indices);
        release(totals);
        Ok(None)
    }
}

/// What a cell holds.
trait Total: Copy + Default + Send + Sync {
    fn add(&mut self, other: Self);

    fn overflowed(_: &[Self]) -> bool {
        false
    }
}

impl Total for () {
    fn add(&mut self, (): Self) {}
}

impl Total for f64 {
    #[inline(always)]
    fn add(&mut self, other: Self) {
        *self += other;
    }
}

macro_rules! count {
    ($type:ty) => {
        impl Total for $type {
            #[inline(always)]
            fn add(&mut self, other: Self) {
                *self = self.saturating_add(other);
            }

            fn overflowed(totals: &[Self]) -> bool {
                totals.contains(&Self::MAX)
            }
        }
    };
}

count!(u8);
count!(u16);

/// Scratch for one row of the table. It is all zeros between rows.
struct Cells<T> {
    totals: Vec<T>,
    marks: Vec<u64>,
}

impl<T: Total> Cells<T> {
    /// Fills a row from its codes, and the value at each.
    #[inline(always)]
    fn reduce<C: Code>(
        &mut self,
        codes: &[C],
        value: impl Fn(usize) -> T,
        indices: &mut [u32],
        sums: &mut [T],
    ) {
        if let ([index], [sum]) = (&mut *indices, &mut *sums) {
            *index = codes[0].into();
            return (0..codes.len()).for_each(|at| sum.add(value(at)));
        }
        if indices.len() == codes.len() && place_distinct(codes, &value, indices, sums) {
            return;
        }
        let (totals, marks) = (self.totals.as_mut_slice(), self.marks.as_mut_slice());
        // Reading the marks in order sorts the cells, where there are enough of them to repay it.
        let crowded = marks.len() <= 4 * codes.len();
        let mut add = |at: usize, code: C| {
            totals[code.index()].add(value(at));
            let (word, bit) = (&mut marks[code.index() / 64], 1 << (code.index() % 64));
            std::mem::replace(word, *word | bit) & bit == 0
        };
        let mut found = 0;
        if crowded {
            codes.iter().enumerate().for_each(|(at, &code)| _ = add(at, code));
            for (w, word) in marks.iter_mut().enumerate() {
                let mut bits = take(word);
                while bits != 0 {
                    let index = 64 * w + bits.trailing_zeros() as usize;
                    (indices[found], sums[found]) = (index as u32, take(&mut totals[index]));
                    (found, bits) = (found + 1, bits & (bits - 1));
                }
            }
            return;
        }
        for (at, &code) in codes.iter().enumerate() {
            if add(at, code) {
                indices[found] = code.into();
                found += 1;
            }
        }
        indices.sort_unstable();
        for (sum, &index) in sums.iter_mut().zip(&*indices) {
            (*sum, marks[index as usize / 64]) = (take(&mut totals[index as usize]), 0);
        }
    }
}

/// Fills a row from distinct codes, if they are sorted or few, and says whether it did.
#[inline(always)]
fn place_distinct<C: Code, T>(
    codes: &[C],
    value: impl Fn(usize) -> T,
    indices: &mut [u32],
    sums: &mut [T],
) -> bool {
    const FEW: usize = 16;
    if codes.is_sorted() {
        indices.iter_mut().zip(codes).for_each(|(index, &code)| *index = code.into());
        sums.iter_mut().enumerate().for_each(|(at, sum)| *sum = value(at));
        return true;
    }
    if codes.len() <= FEW {
        // A code's place is the number of smaller ones, which takes no branch to count.
        let all: [u32; FEW] = std::array::from_fn(|at| codes.get(at).map_or(!0, |&c| c.into()));
        for (at, &code) in all[..codes.len()].iter().enumerate() {
            let place = all.iter().map(|&other| u32::from(other < code)).sum::<u32>() as usize;
            (indices[place], sums[place]) = (code, value(at));
        }
    }
    codes.len() <= FEW
}
