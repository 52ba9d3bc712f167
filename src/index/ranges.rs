//! Work on the rows that is shared out by level.
//!
//! Threads that own different levels can fill one large table without copies or locks, and each
//! level's sum is taken in the order of its rows however the levels are shared out.

use std::ops::Range;

use super::codes::{Code, Codes, Selection, with_codes};
use crate::control::Control;
use crate::error::Result;
use crate::parallel::{BLOCK, GRAIN, blocks, map, threads, vectorised};

/// The ranges of levels that keep a few threads busy to the end.
const BALANCED: usize = 16;

/// With more threads than this, the ranges may not look through the rows more often than this.
const MOST_READINGS: usize = 2;

/// A range of levels, and where their rows are.
pub(crate) struct LevelRange {
    pub(crate) levels: Range<usize>,
    rows: Whereabouts,
}

enum Whereabouts {
    /// Among others, in this stretch.
    Within(Range<usize>),
    /// In order, in several pieces.
    Listed(Vec<Vec<u32>>),
}

/// Ranges of levels whose rows lie all over the table.
pub(crate) struct Scattered(Vec<Range<usize>>);

impl Codes {
    /// Divides the levels into ranges for the threads, with about as many rows in each.
    pub(crate) fn level_ranges(&self, levels: usize) -> Vec<LevelRange> {
        self.in_stretches(levels).unwrap_or_else(|Scattered(ranges)| self.listed(ranges))
    }

    /// The same, unless the threads would have to look through the rows many times.
    ///
    /// Each range costs a reading of every cache line that has one of its rows. Where neighbouring
    /// rows share a range that is little, and more ranges than threads let those finish together.
    pub(crate) fn in_stretches(
        &self,
        levels: usize,
    ) -> std::result::Result<Vec<LevelRange>, Scattered> {
        let most = (self.len() / GRAIN).max(1);
        let few = threads().min(most);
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
        let stretches = match many > 1 && 16 * parted <= sample.len() {
            true => self.bounded(fine.clone()),
            false => ranges(few).into_iter().map(|levels| (levels, 0..self.len())).collect(),
        };
        let read: usize = stretches.iter().map(|(_, rows)| rows.len()).sum();
        if few > MOST_READINGS && read > MOST_READINGS * self.len() {
            return Err(Scattered(fine));
        }
        let within = |(levels, rows)| LevelRange { levels, rows: Whereabouts::Within(rows) };
        Ok(stretches.into_iter().map(within).collect())
    }

    /// Each range of levels with its rows, from one reading of them all.
    fn listed(&self, ranges: Vec<Range<usize>>) -> Vec<LevelRange> {
        let ends: Vec<usize> = ranges.iter().map(|range| range.end).collect();
        let deal = |rows: Range<usize>| {
            let (mut lists, mut last) = (vec![Vec::new(); ends.len() + 1], 0);
            with_codes!(self, codes => for row in rows {
                let level = codes[row].index();
                if !ranges.get(last).is_some_and(|range| range.contains(&level)) {
                    last = ends.partition_point(|&end| end <= level);
                }
                lists[last].push(row as u32);
            });
            lists
        };
        let mut pieces = vec![Vec::new(); ranges.len()];
        for lists in map(blocks(0..self.len(), 8 * GRAIN), deal) {
            pieces.iter_mut().zip(lists).for_each(|(pieces, list)| pieces.push(list));
        }
        let listed = |(levels, rows)| LevelRange { levels, rows: Whereabouts::Listed(rows) };
        ranges.into_iter().zip(pieces).map(listed).collect()
    }

    /// The levels from the lowest that some rows have to the highest.
    pub(crate) fn span(&self, rows: Range<usize>) -> Range<usize> {
        #[inline(always)]
        fn span<C: Code>(codes: &[C]) -> Range<usize> {
            let widen = |(low, high): (C, C), &code: &C| (low.min(code), high.max(code));
            let (low, high) = codes.iter().fold((C::MISSING, C::new(0)), widen);
            low.index()..high.index() + 1
        }
        vectorised(
            #[inline(always)]
            || with_codes!(self, codes => span(&codes[rows])),
        )
    }

    /// Each range of levels, with the stretches of rows from the first that may have one to the last.
    fn bounded(&self, ranges: Vec<Range<usize>>) -> Vec<(Range<usize>, Range<usize>)> {
        let stretch = |rows: Range<usize>| (self.span(rows.clone()), rows);
        let stretches: Vec<_> = map(blocks(0..self.len(), GRAIN), stretch).collect();
        let range = |levels: Range<usize>| {
            let met = stretches.iter().filter(|s| s.0.start < levels.end && s.0.end > levels.start);
            let rows = met.map(|s| s.1.clone()).reduce(|first, last| first.start..last.end);
            (levels, rows.unwrap_or_default())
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
        let rows = match rows {
            Whereabouts::Within(rows) => rows,
            Whereabouts::Listed(pieces) => {
                return pieces.iter().flat_map(|piece| piece.chunks(BLOCK)).try_for_each(|rows| {
                    each(&Selection::Picked(rows));
                    control.check()
                });
            }
        };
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
        let (rows, levels) = (20 * GRAIN + 7, 50_000);
        let sorted: Vec<u32> = (0..rows).map(|row| (row * levels / rows) as u32).collect();
        let [mut reversed, mut strays, mut shuffled] = [(); 3].map(|()| sorted.clone());
        reversed.reverse();
        strays.swap(3, rows - 1);
        rng.shuffle(&mut shuffled);
        for (values, threads) in [&sorted, &reversed, &strays, &shuffled]
            .into_iter()
            .flat_map(|values| [(values, 2), (values, 5)])
        {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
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
