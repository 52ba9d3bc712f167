//! Work on the rows that is shared out by level.
//!
//! Threads that own different levels can fill one large table without copies or locks, and each
//! level's sum is taken in the order of its rows however the levels are shared out.

use std::ops::Range;

use super::codes::{Code, Codes, Selection, with_codes};
use crate::control::Control;
use crate::error::Result;
use crate::parallel::{BLOCK, GRAIN, blocks, map, vectorised};

/// The ranges of levels that keep a few threads busy to the end.
const BALANCED: usize = 16;

/// A range of levels, and one of rows outside which they do not occur.
pub(crate) struct LevelRange {
    pub(crate) levels: Range<usize>,
    rows: Range<usize>,
}

impl Codes {
    /// Divides the levels into ranges for the threads, with about as many rows in each.
    ///
    /// Each range costs a reading of every cache line that has one of its rows. Where neighbouring
    /// rows share a range that is little, and more ranges than threads let those finish together.
    pub(crate) fn level_ranges(&self, levels: usize) -> Vec<LevelRange> {
        let most = (self.len() / GRAIN).max(1);
        let few = rayon::current_num_threads().min(most);
        let many = if few == 1 { 1 } else { few.max(BALANCED).min(most) };
        let rows = || (0..self.len()).step_by((self.len() / (128 * many)).max(1) | 1);
        let mut sample: Vec<usize> = rows().map(|row| self.get(row)).collect();
        sample.sort_unstable();
        let ranges = |parts: usize| -> Vec<Range<usize>> {
            let bound = |part: usize| match part {
                0 => 0,
                _ => sample.get(part * sample.len() / parts).copied().unwrap_or(levels),
            };
            (0..parts).map(|part| bound(part)..bound(part + 1)).collect()
        };
        let fine = ranges(many);
        let range_of = |row: usize| fine.partition_point(|range| range.end <= self.get(row));
        let parted =
            rows().filter(|&row| range_of(row) != range_of(row.saturating_sub(64))).count();
        if many > 1 && 16 * parted <= sample.len() {
            return self.bounded(fine);
        }
        ranges(few).into_iter().map(|levels| LevelRange { levels, rows: 0..self.len() }).collect()
    }

    /// Each range of levels, with the stretches of rows from the first that may have one to the last.
    fn bounded(&self, ranges: Vec<Range<usize>>) -> Vec<LevelRange> {
        #[inline(always)]
        fn extremes<C: Code>(codes: &[C]) -> (usize, usize) {
            let widen = |(low, high): (C, C), &code: &C| (low.min(code), high.max(code));
            let (low, high) = codes.iter().fold((C::MISSING, C::new(0)), widen);
            (low.index(), high.index())
        }
        let stretch = |rows: Range<usize>| {
            vectorised(
                #[inline(always)]
                || (with_codes!(self, codes => extremes(&codes[rows.clone()])), rows.clone()),
            )
        };
        let stretches: Vec<_> = map(blocks(0..self.len(), GRAIN), stretch).collect();
        let range = |levels: Range<usize>| {
            let met = stretches.iter().filter(|s| s.0.0 < levels.end && s.0.1 >= levels.start);
            let rows = met.map(|s| s.1.clone()).reduce(|first, last| first.start..last.end);
            LevelRange { levels, rows: rows.unwrap_or_default() }
        };
        ranges.into_iter().map(range).collect()
    }

    /// Calls `each` on the rows whose level is in the range, in order.
    #[inline(always)]
    pub(crate) fn for_rows_in(
        &self,
        LevelRange { levels, rows }: &LevelRange,
        control: &Control,
        mut each: impl FnMut(&Selection<'_>),
    ) -> Result<()> {
        let (first, span) = (levels.start as u32, levels.len() as u32);
        let (mut codes, mut picked, mut count) = ([0; BLOCK], [0; 2 * BLOCK], 0);
        for rows in blocks(rows.clone(), BLOCK) {
            control.check()?;
            let codes = &mut codes[..rows.len()];
            let inside = vectorised(
                #[inline(always)]
                || {
                    self.read(&Selection::Run(rows.clone()), codes);
                    codes.iter().map(|c| u32::from(c.wrapping_sub(first) < span)).sum::<u32>()
                        as usize
                },
            );
            if inside > 0 && count + inside > BLOCK {
                if count > 0 {
                    each(&Selection::Picked(&picked[..count]));
                }
                count = 0;
            }
            if inside == BLOCK {
                each(&Selection::Run(rows));
            } else if inside > 0 {
                for (row, code) in rows.zip(codes) {
                    picked[count % (2 * BLOCK)] = row as u32;
                    count += usize::from(code.wrapping_sub(first) < span);
                }
            }
        }
        if count > 0 {
            each(&Selection::Picked(&picked[..count]));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_meet_every_row_once_and_in_order() {
        let (mut rng, control) = (fastrand::Rng::with_seed(1), Control::default());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
        let (rows, levels) = (20 * GRAIN + 7, 50_000);
        let sorted: Vec<u32> = (0..rows).map(|row| (row * levels / rows) as u32).collect();
        let [mut reversed, mut strays, mut shuffled] = [(); 3].map(|()| sorted.clone());
        reversed.reverse();
        strays.swap(3, rows - 1);
        rng.shuffle(&mut shuffled);
        for values in [sorted, reversed, strays, shuffled] {
            let (codes, mut total) = (Codes::Wide(values.clone()), 0);
            for range in pool.install(|| codes.level_ranges(levels)) {
                let mut met = Vec::new();
                let note = |rows: &Selection<'_>| met.extend((0..rows.len()).map(|i| rows.row(i)));
                codes.for_rows_in(&range, &control, note).unwrap();
                total += met.len();
                let own = |&row: &usize| range.levels.contains(&(values[row] as usize));
                assert!((0..rows).filter(own).eq(met));
            }
            assert_eq!(total, rows);
        }
    }
}
