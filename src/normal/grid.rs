//! Fills a table of two factors that is small enough to have a place for every cell.

use std::ops::Range;

use crate::control::Control;
use crate::error::Result;
use crate::index::{Codes, Selection};
use crate::matrix::{Pattern, Sparse, tabulate, zeroed};
use crate::parallel::{
    BLOCK, GRAIN, add_long, blocks, each, lane_for, map, pooled, prefetch_item, reduce, split,
    try_each, vectorised,
};
use crate::thresholds::Threshold;

/// The cells of a table of more bytes than this are asked for so many rows ahead.
const CACHED_BYTES: usize = 1 << 20;
const AHEAD: usize = 32;
/// Counting a row costs about as much as clearing and merging so many cells of a byte.
const ROWS_TO_CELLS: usize = 4;
/// Each lane has its own copy of a table of sums up to this many cells.
const COPIED_CELLS: Threshold = Threshold::new(1 << 18).lowered_to(32);

pub(super) struct Grid<'a> {
    pub(super) left: &'a Codes,
    pub(super) right: &'a Codes,
    /// The levels of the two.
    pub(super) rows: usize,
    pub(super) cols: usize,
}

impl Grid<'_> {
    /// Each thread counts in bytes, so that its table stays in the cache, and lists the carries.
    pub(super) fn count(&self, control: &Control) -> Result<Sparse> {
        let (rows, cells) = (self.left.len(), self.rows * self.cols);
        let threads = ROWS_TO_CELLS * rows / cells.max(1);
        let parts = pooled(blocks(0..rows, GRAIN), threads, |stretches| {
            let (mut bytes, mut carries) = (zeroed::<u8>(cells), Vec::new());
            for rows in stretches.take_while(|_| control.check().is_ok()) {
                self.visit(runs(rows), 0, &mut bytes, |byte, _, place| {
                    *byte = byte.wrapping_add(1);
                    if *byte == 0 {
                        std::hint::cold_path();
                        carries.push(place);
                    }
                });
            }
            (bytes, carries)
        });
        control.check()?;
        let mut table = zeroed::<u32>(cells);
        each(table.chunks_mut(4 * GRAIN).enumerate(), |(index, counts)| {
            for (bytes, _) in &parts {
                let bytes = &bytes[index * 4 * GRAIN..];
                counts.iter_mut().zip(bytes).for_each(|(count, &byte)| *count += u32::from(byte));
            }
        });
        parts.into_iter().flat_map(|part| part.1).for_each(|place| table[place as usize] += 256);
        let is_small = |part: &[u32]| part.iter().fold(0, |bits, count| bits | count) < 256;
        let is_met = |count: u32| count != 0;
        if map(table.chunks(4 * GRAIN), is_small).all(|small| small) {
            let (pattern, counts) = compress(&table, self.cols, is_met, |count| count as u8);
            return Ok(Sparse::counts(pattern, counts));
        }
        let (pattern, counts) = compress(&table, self.cols, is_met, f64::from);
        Ok(Sparse::floats(pattern, counts))
    }

    /// A cell that has a row stays even if its sum is zero, so the pattern does not depend on the
    /// values. The others hold a negative zero, which no sum of the terms can be.
    pub(super) fn sum(&self, values: &[f64], control: &Control) -> Result<Sparse> {
        let (rows, cells) = (self.left.len(), self.rows * self.cols);
        let add = |sum: &mut f64, row: usize, _| *sum += values[row] + 0.0;
        let lane = |rows| {
            let mut table = vec![-0.0; cells];
            self.visit(runs(rows), 0, &mut table, add);
            control.check().map(|()| table)
        };
        let by_level = || {
            let (mut table, ranges) =
                (tabulate(cells, |_| -0.0), self.left.level_ranges(self.rows));
            let parts = split(&mut table, ranges.iter().map(|own| own.levels.len() * self.cols));
            try_each(parts.into_iter().zip(ranges), |(part, range)| {
                self.left.for_rows_in(&range, control, |rows| {
                    self.visit([rows.clone()], range.levels.start, part, add);
                })
            })?;
            Ok(table)
        };
        let table = match cells <= COPIED_CELLS.get() {
            true => reduce(0..rows, lane_for(rows, cells), &lane, &|a, b| add_long(a, &b)),
            false => by_level(),
        }?;
        let is_met = |sum: f64| sum.to_bits() != (-0.0f64).to_bits();
        let (pattern, sums) = compress(&table, self.cols, is_met, |sum| sum);
        Ok(Sparse::floats(pattern, sums))
    }

    /// Calls `change` with each row's cell, the row's number and the cell's place, in a table that
    /// begins at level `first`.
    #[inline(always)]
    fn visit<'s, T>(
        &self,
        blocks: impl IntoIterator<Item = Selection<'s>>,
        first: usize,
        table: &mut [T],
        mut change: impl FnMut(&mut T, usize, u32),
    ) {
        let (mut places, mut right, cols) = ([0; BLOCK + AHEAD], [0; BLOCK], self.cols as u32);
        for run in blocks {
            let len = run.len().min(BLOCK);
            vectorised(
                #[inline(always)]
                || {
                    self.left.read(&run, &mut places);
                    self.right.read(&run, &mut right);
                    (0..len).for_each(|i| places[i] = (places[i] - first as u32) * cols + right[i]);
                },
            );
            if size_of_val(table) <= CACHED_BYTES {
                for (i, &place) in places[..len].iter().enumerate() {
                    change(&mut table[place as usize], run.row(i), place);
                }
                continue;
            }
            for i in 0..len {
                prefetch_item(table, places[i + AHEAD] as usize);
                change(&mut table[places[i] as usize], run.row(i), places[i]);
            }
        }
    }
}

fn runs(rows: Range<usize>) -> impl Iterator<Item = Selection<'static>> {
    blocks(rows, BLOCK).map(Selection::Run)
}

/// The cells of a whole table that a row has met.
fn compress<T: Copy + Sync, U: Clone + Default + Send>(
    table: &[T],
    cols: usize,
    is_met: impl Fn(T) -> bool + Sync,
    store: impl Fn(T) -> U + Sync,
) -> (Pattern, Vec<U>) {
    let cols_or_one = cols.max(1);
    let parts = || table.chunks((GRAIN / cols_or_one).max(1) * cols_or_one);
    let filled = |row: &[T]| row.iter().filter(|&&cell| is_met(cell)).count();
    let counts: Vec<Vec<_>> =
        map(parts(), |part| part.chunks(cols_or_one).map(filled).collect()).collect();
    let mut starts = vec![0];
    counts.iter().flatten().for_each(|count| starts.push(starts[starts.len() - 1] + count));
    let entries = starts[starts.len() - 1];
    let (mut indices, mut values) = (zeroed(entries), zeroed(entries));
    let lens = || counts.iter().map(|part| part.iter().sum());
    let outputs = split(&mut indices, lens()).into_iter().zip(split(&mut values, lens()));
    each(outputs.zip(parts()), |((indices, values), part)| {
        let mut at = 0;
        for row in part.chunks(cols_or_one) {
            // An empty cell is written too and then overwritten, which saves a branch on it.
            for (j, &cell) in (0..).zip(row) {
                if at < indices.len() {
                    (indices[at], values[at]) = (j, store(cell));
                    at += usize::from(is_met(cell));
                }
            }
        }
    });
    (Pattern { cols, starts, indices }, values)
}
