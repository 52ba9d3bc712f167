//! Fills a table of two factors that is small enough to have a place for every cell.

use std::ops::Range;

use crate::control::Control;
use crate::error::Result;
use crate::index::{Codes, Selection};
use crate::matrix::{Pattern, Sparse, zeroed};
use crate::parallel::{
    BLOCK, GRAIN, add_long, blocks, each, lane_for, map, pooled, prefetch_item, reduce, split,
    vectorised,
};

/// The cells of a table of more bytes than this are asked for so many rows ahead.
const CACHED_BYTES: usize = 1 << 20;
const AHEAD: usize = 32;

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
        let threads = rows.div_ceil(lane_for(rows, cells));
        let parts = pooled(blocks(0..rows, GRAIN), threads, |stretches| {
            let (mut bytes, mut carries) = (zeroed::<u8>(cells), Vec::new());
            for rows in stretches.take_while(|_| control.check().is_ok()) {
                self.visit(rows, &mut bytes, |byte, _, place| {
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
        let lane = |rows| {
            let mut table = zeroed::<f64>(cells);
            table.fill(-0.0);
            self.visit(rows, &mut table, |sum, row, _| *sum += values[row] + 0.0);
            control.check().map(|()| table)
        };
        let table = reduce(0..rows, lane_for(rows, cells), &lane, &|a, b| add_long(a, &b))?;
        let is_met = |sum: f64| sum.to_bits() != (-0.0f64).to_bits();
        let (pattern, sums) = compress(&table, self.cols, is_met, |sum| sum);
        Ok(Sparse::floats(pattern, sums))
    }

    /// Calls `change` with each row's cell, the row's number and the cell's place.
    #[inline(always)]
    fn visit<T>(
        &self,
        rows: Range<usize>,
        table: &mut [T],
        mut change: impl FnMut(&mut T, usize, u32),
    ) {
        let (mut places, mut right, cols) = ([0; BLOCK + AHEAD], [0; BLOCK], self.cols as u32);
        for block in blocks(rows, BLOCK) {
            let (run, len) = (Selection::Run(block.clone()), block.len().min(BLOCK));
            vectorised(
                #[inline(always)]
                || {
                    self.left.read(&run, &mut places);
                    self.right.read(&run, &mut right);
                    (0..len).for_each(|i| places[i] = places[i] * cols + right[i]);
                },
            );
            if size_of_val(table) <= CACHED_BYTES {
                for (&place, row) in places[..len].iter().zip(block) {
                    change(&mut table[place as usize], row, place);
                }
                continue;
            }
            for i in 0..len {
                prefetch_item(table, places[i + AHEAD] as usize);
                change(&mut table[places[i] as usize], block.start + i, places[i]);
            }
        }
    }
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
