//! How a pass over a sparse table is divided among threads.

use std::ops::Range;

use crate::matrix::Pattern;
use crate::thresholds::Threshold;

const MOST_LANES: usize = 32;
const ENOUGH_LANES: usize = 16;
/// The entries that repay clearing and merging one level of a lane's own vector.
pub(super) const ENTRIES_PER_LEVEL: usize = 12;
/// The fewest entries in a lane.
const LEAST_ENTRIES: Threshold = Threshold::new(1 << 15).lowered_to(16);

/// One of the runs that a pass is cut into, whatever the number of threads.
#[derive(Clone, Copy)]
pub(super) struct Lane {
    pub(super) index: usize,
    pub(super) count: usize,
}

impl Lane {
    /// How many there are for so many entries, if each should have `least`.
    pub(super) fn count(entries: usize, least: usize) -> usize {
        match entries / LEAST_ENTRIES.get() {
            0 | 1 => 1,
            most => 1 << (entries / least).min(most).clamp(2, MOST_LANES).ilog2(),
        }
    }

    /// Whether so many entries could keep more lanes busy than they could pay vectors of `levels` for.
    pub(super) fn are_scarce(entries: usize, levels: usize) -> bool {
        Self::count(entries, ENTRIES_PER_LEVEL * levels) < Self::count(entries, 1).min(ENOUGH_LANES)
    }

    pub(super) fn all(count: usize) -> impl Iterator<Item = Self> {
        (0..count).map(move |index| Self { index, count })
    }

    /// Its share of so many items.
    pub(super) fn of(self, len: usize) -> Range<usize> {
        len * self.index / self.count..len * (self.index + 1) / self.count
    }

    /// Its share of a table's rows. The shares hold about equally many entries.
    pub(super) fn rows(self, table: &Pattern) -> Range<usize> {
        let entries = self.of(table.indices.len());
        let cut = |entry: usize| table.starts.partition_point(|&start| start < entry);
        cut(entries.start)..if self.index + 1 == self.count {
            table.rows()
        } else {
            cut(entries.end)
        }
    }
}
