//! Each row's level of one factor, in two bytes where they suffice and otherwise four.

use std::ops::{AddAssign, Range};

use crate::matrix::{release, zeroed};
use crate::parallel::{
    BLOCK, GRAIN, add_long, blocks, each, fold_tree, lane_for, map, prefetch_beyond, prefetch_item,
    split, try_each, vectorised,
};

/// The code of a missing value or an unknown level. Narrowing keeps it the largest code.
pub(crate) const MISSING: u32 = u32::MAX;

pub(crate) trait Code: Copy + Default + Ord + Send + Sync + Into<u32> {
    const MISSING: Self;

    fn new(code: u32) -> Self;

    fn wrap(codes: Vec<Self>) -> Codes;

    #[inline(always)]
    fn index(self) -> usize {
        self.into() as usize
    }
}

macro_rules! code {
    ($type:ty, $variant:ident) => {
        impl Code for $type {
            const MISSING: Self = Self::MAX;

            #[inline(always)]
            fn new(code: u32) -> Self {
                code as Self
            }

            fn wrap(codes: Vec<Self>) -> Codes {
                Codes::$variant(codes)
            }
        }
    };
}

code!(u16, Narrow);
code!(u32, Wide);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Codes {
    Narrow(Vec<u16>),
    Wide(Vec<u32>),
}

/// Runs `$body` with `$codes` bound to the vector inside, whichever its type.
macro_rules! with_codes {
    ($value:expr, $codes:ident => $body:expr) => {
        match $value {
            Codes::Narrow($codes) => $body,
            Codes::Wide($codes) => $body,
        }
    };
}
pub(crate) use with_codes;

/// At most [`BLOCK`] rows, in ascending order.
#[derive(Clone, Debug)]
pub(crate) enum Selection<'a> {
    Run(Range<usize>),
    Picked(&'a [u32]),
}

impl Selection<'_> {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Run(rows) => rows.len(),
            Self::Picked(rows) => rows.len(),
        }
    }

    /// The number of the row at a place in the selection.
    #[inline(always)]
    pub(crate) fn row(&self, at: usize) -> usize {
        match self {
            Self::Run(rows) => rows.start + at,
            Self::Picked(rows) => rows[at] as usize,
        }
    }

    /// Writes `convert` of each selected value.
    #[inline(always)]
    pub(crate) fn read<T: Copy, U>(&self, values: &[T], out: &mut [U], convert: impl Fn(T) -> U) {
        match self {
            Self::Run(rows) => {
                let next = (rows.end..rows.end + rows.len()).step_by(64 / size_of::<T>());
                next.for_each(|row| prefetch_item(values, row));
                out.iter_mut().zip(&values[rows.clone()]).for_each(|(o, &v)| *o = convert(v));
            }
            Self::Picked(rows) => {
                prefetch_beyond(values, 0, rows);
                out.iter_mut().zip(*rows).for_each(|(o, &i)| *o = convert(values[i as usize]));
            }
        }
    }
}

impl Codes {
    pub(crate) fn len(&self) -> usize {
        with_codes!(self, codes => codes.len())
    }

    #[inline(always)]
    pub(crate) fn get(&self, row: usize) -> usize {
        with_codes!(self, codes => codes[row].index())
    }

    #[inline(always)]
    pub(crate) fn read(&self, rows: &Selection<'_>, out: &mut [u32]) {
        with_codes!(self, codes => rows.read(codes, out, Into::into));
    }

    /// Frees these codes, and takes `others`.
    pub(crate) fn replace(&mut self, others: Self) {
        with_codes!(std::mem::replace(self, others), codes => release(codes));
    }

    pub(crate) fn is_sorted(&self) -> bool {
        let check = |rows: Range<usize>| {
            let sorted = with_codes!(self, codes => codes[rows.start - 1..rows.end].is_sorted());
            if sorted { Ok(()) } else { Err(()) }
        };
        try_each(blocks(1..self.len(), 4 * GRAIN), check).is_ok()
    }

    /// Renumbers the levels. `levels` is how many there are afterwards.
    pub(crate) fn renumber(&mut self, map: &[u32], levels: usize) {
        if map.iter().enumerate().all(|(old, &new)| old == new as usize) {
            return;
        }
        if let (Self::Narrow(codes), true) = (&*self, levels >= usize::from(u16::MAX)) {
            let new = |code: &u16| map.get(code.index()).copied().unwrap_or(MISSING);
            let mut wide = zeroed(codes.len());
            each(wide.chunks_mut(GRAIN).zip(codes.chunks(GRAIN)), |(wide, codes)| {
                wide.iter_mut().zip(codes).for_each(|(wide, code)| *wide = new(code));
            });
            *self = Self::Wide(wide);
            return;
        }
        with_codes!(self, codes => each(codes.chunks_mut(4 * GRAIN), |part| renumber(part, map)));
    }

    /// Marks the rows whose code is missing in `dropped`, which is empty until there is one.
    pub(crate) fn mark_missing(&self, dropped: &mut Vec<bool>) -> u64 {
        fn mark<C: Code>(codes: &[C], dropped: &mut Vec<bool>) -> u64 {
            let count = |part: &[C]| {
                vectorised(
                    #[inline(always)]
                    || part.iter().map(|&code| u32::from(code == C::MISSING)).sum::<u32>(),
                )
            };
            let missing = map(codes.chunks(4 * GRAIN), count).sum::<u32>();
            if missing > 0 {
                if dropped.is_empty() {
                    *dropped = zeroed(codes.len());
                }
                each(dropped.chunks_mut(4 * GRAIN).zip(codes.chunks(4 * GRAIN)), |(out, codes)| {
                    out.iter_mut().zip(codes).for_each(|(out, &code)| *out |= code == C::MISSING);
                });
            }
            missing.into()
        }
        with_codes!(self, codes => mark(codes, dropped))
    }

    /// Counts some rows by their codes without `shift` low bits.
    #[inline(always)]
    pub(crate) fn count_into<T: AddAssign + From<u8>>(
        &self,
        rows: Range<usize>,
        shift: u32,
        counts: &mut [T],
    ) {
        with_codes!(self, codes => {
            // Four distant rows at a time, so that in a run of one level each increment does not
            // wait for the one before.
            let (codes, quarter) = (&codes[rows.clone()], rows.len() / 4);
            let quarters: [_; 4] = std::array::from_fn(|k| &codes[k * quarter..][..quarter]);
            let mut count = |code: usize| counts[code >> shift] += T::from(1);
            (0..quarter).for_each(|i| quarters.iter().for_each(|codes| count(codes[i].index())));
            codes[4 * quarter..].iter().for_each(|code| count(code.index()));
        });
    }

    /// The rows of each level, where a row counts `weights` times if they are given.
    pub(crate) fn counts(&self, levels: usize, weights: Option<&[f64]>) -> Vec<u64> {
        let count = |rows: Range<usize>| {
            let mut counts = zeroed::<u64>(levels);
            self.add_rows(rows, weights, &mut counts);
            counts
        };
        fold_tree(0..self.len(), lane_for(self.len(), levels), &count, &|a, b| add_long(a, &b))
    }

    /// Adds the same to `counts`, at a cost that follows the rows however many the levels are.
    pub(crate) fn add_counts(&self, counts: &mut [u64], weights: Option<&[f64]>) {
        if self.len() < 4 * counts.len() {
            self.add_rows(0..self.len(), weights, counts);
        } else {
            add_long(counts, &self.counts(counts.len(), weights));
        }
    }

    fn add_rows(&self, rows: Range<usize>, weights: Option<&[f64]>, counts: &mut [u64]) {
        match weights {
            Some(weights) => rows.for_each(|i| counts[self.get(i)] += weights[i] as u64),
            None => self.count_into(rows, 0, counts),
        }
    }
}

#[inline(always)]
pub(super) fn renumber<C: Code>(codes: &mut [C], map: &[u32]) {
    for code in codes {
        *code = map.get(code.index()).map_or(C::MISSING, |&new| C::new(new));
    }
}

/// Each level's code once some are dropped.
pub(super) fn ranks(dropped: &[bool]) -> Vec<u32> {
    let mut fresh = 0..MISSING;
    dropped
        .iter()
        .map(|&gone| if gone { MISSING } else { fresh.next().unwrap_or(MISSING) })
        .collect()
}

/// The values that are not dropped.
pub(crate) fn survivors<T: Copy + Default + Send + Sync>(dropped: &[bool], values: &[T]) -> Vec<T> {
    surviving(dropped, |rows, out| out.copy_from_slice(&values[rows]))
}

/// The values of the rows that are not dropped. `fill` writes those of a run of rows.
pub(crate) fn surviving<T: Copy + Default + Send>(
    dropped: &[bool],
    fill: impl Fn(Range<usize>, &mut [T]) + Sync,
) -> Vec<T> {
    let count =
        |part: &[bool]| part.len() - part.iter().map(|&gone| u32::from(gone)).sum::<u32>() as usize;
    let lens: Vec<usize> = map(dropped.chunks(GRAIN), count).collect();
    let mut kept = zeroed(lens.iter().sum());
    let parts = split(&mut kept, lens.into_iter());
    each(parts.into_iter().zip(blocks(0..dropped.len(), GRAIN)), |(mut out, rows)| {
        let mut values = [T::default(); BLOCK];
        for block in blocks(rows, BLOCK) {
            let dropped = &dropped[block.clone()];
            let own = out.split_off_mut(..count(dropped)).unwrap_or_default();
            if own.len() == block.len() {
                fill(block, own);
                continue;
            }
            fill(block, &mut values[..dropped.len()]);
            let mut at = 0;
            for (row, &gone) in dropped.iter().enumerate() {
                values[at] = values[row];
                at += usize::from(!gone);
            }
            own.copy_from_slice(&values[..at]);
        }
    });
    kept
}
