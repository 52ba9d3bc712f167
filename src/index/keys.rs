//! Labels that are not text, read as 64-bit keys: a column's values, or the cells of two factors.

use std::ops::Range;

use super::codes::{Codes, Selection, with_codes};
use crate::data::Column;
use crate::parallel::{BLOCK, blocks, vectorised};

/// Something that gives each row a 64-bit key.
pub(super) trait Keys: Sync {
    /// Returns whether any key is missing, which `present` then shows.
    fn read(&self, rows: Range<usize>, keys: &mut [u64], present: &mut [bool]) -> bool;
}

impl dyn Keys + '_ {
    /// Calls `each` on blocks of keys, with their presence if any is missing.
    #[inline(always)]
    pub(super) fn scan(
        &self,
        rows: Range<usize>,
        mut each: impl FnMut(Range<usize>, &[u64], Option<&[bool]>),
    ) {
        let (mut keys, mut present) = ([0; BLOCK], [true; BLOCK]);
        for block in blocks(0..rows.len(), BLOCK) {
            let (keys, present) = (&mut keys[..block.len()], &mut present[..block.len()]);
            let gaps = self.read(rows.start + block.start..rows.start + block.end, keys, present);
            each(block, keys, gaps.then_some(present));
        }
    }
}

impl Keys for Column<'_> {
    fn read(&self, rows: Range<usize>, keys: &mut [u64], present: &mut [bool]) -> bool {
        vectorised(
            #[inline(always)]
            || self.keys(rows, keys, present),
        )
    }
}

/// Cells of a grid, numbered row by row.
pub(super) struct Cells<'a> {
    pub(super) left: &'a Codes,
    pub(super) right: &'a Codes,
    pub(super) width: u64,
}

impl Keys for Cells<'_> {
    fn read(&self, rows: Range<usize>, keys: &mut [u64], _: &mut [bool]) -> bool {
        let (mut right, width) = ([0; BLOCK], u64::from(self.width as u32));
        let rows = Selection::Run(rows);
        vectorised(
            #[inline(always)]
            || {
                self.right.read(&rows, &mut right);
                with_codes!(self.left, left => rows.read(left, keys, |c| u64::from(c) * width));
                keys.iter_mut().zip(right).for_each(|(key, right)| *key += u64::from(right));
            },
        );
        false
    }
}
