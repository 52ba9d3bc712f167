//! Sums by level on many threads, where the levels are many and their rows are scattered.
//!
//! A thread that picked out the rows of its own levels would fetch a cache line for each value. So
//! the rows are read in order, a *wave* at a time. Each thread works out the terms of some rows and
//! deals them by range of levels, and then adds up the terms of some ranges. The work does not grow
//! with the threads, and each level's sum is still taken in the order of its rows.

use std::ops::Range;

use super::row_loop::{Loaded, RowLoop, Target};
use crate::error::Result;
use crate::index::Selection;
use crate::matrix::panel::Row;
use crate::parallel::{BLOCK, blocks, each, threads, try_each, vectorised};

/// The terms that a task deals, in numbers. They stay in its cache.
const DEALT: usize = 1 << 15;
/// The ranges of levels for each thread, at the most.
const RANGES: usize = 8;

/// The terms of some rows, sorted by range of levels.
struct Hand<'a> {
    loaded: Loaded<'a>,
    /// Where each range's terms end.
    ends: Vec<usize>,
    codes: Vec<u32>,
    terms: Vec<Row<4>>,
}

/// How the terms of a target are laid out.
#[derive(Clone, Copy)]
struct Shape {
    /// A level's range is its code without so many low bits.
    shift: u32,
    /// The groups of four numbers in a row's term.
    quads: usize,
}

/// Adds the loop's rows to the target.
pub(super) fn add_in_waves(row_loop: &RowLoop<'_>, target: Target<'_>) -> Result<()> {
    let width = row_loop.width();
    let levels = target.sums.len() / width;
    let range = levels.div_ceil(RANGES * threads()).next_power_of_two();
    let shape = Shape { shift: range.ilog2(), quads: width / 4 };
    let rows = (DEALT / width).max(BLOCK);
    let empty = |_| Hand {
        loaded: row_loop.start(),
        ends: vec![0; levels.div_ceil(range)],
        codes: vec![0; rows],
        terms: vec![Row::ZERO; rows * shape.quads],
    };
    let mut hands: Vec<Hand<'_>> = (0..threads()).map(empty).collect();
    for wave in blocks(0..row_loop.table.rows, rows * hands.len()) {
        let shares = blocks(wave, rows);
        let used = shares.len();
        try_each(shares.zip(&mut hands), |(rows, hand)| hand.deal(row_loop, &target, shape, rows))?;
        each(target.sums.chunks_mut(range * width).enumerate(), |(range, sums)| {
            hands[..used].iter().for_each(|hand| hand.add_range(range, shape, sums));
        });
    }
    Ok(())
}

impl Hand<'_> {
    fn deal(
        &mut self,
        row_loop: &RowLoop<'_>,
        target: &Target<'_>,
        Shape { shift, quads }: Shape,
        rows: Range<usize>,
    ) -> Result<()> {
        let Self { loaded, ends, codes, terms } = self;
        let all_codes = &row_loop.table.codes[target.factor];
        ends.fill(0);
        all_codes.count_into(rows.clone(), shift, ends);
        let mut start = 0;
        ends.iter_mut().for_each(|end| start += std::mem::replace(end, start));

        let mut own = [0; BLOCK];
        for block in blocks(rows, BLOCK).map(Selection::Run) {
            row_loop.load(loaded, &block);
            all_codes.read(&block, &mut own);
            let multipliers = loaded.scaled_multipliers(target.scaled_by);
            let vectors = row_loop.vectors(loaded).as_chunks().0.chunks_exact(quads);
            vectorised(
                #[inline(always)]
                || {
                    for ((vector, &code), &multiplier) in vectors.zip(&own).zip(&*multipliers) {
                        let end = &mut ends[(code >> shift) as usize];
                        codes[*end] = code;
                        for (term, &quad) in terms[*end * quads..].iter_mut().zip(vector) {
                            *term = Row(quad).times(multiplier);
                        }
                        *end += 1;
                    }
                },
            );
        }
        row_loop.control.check()
    }

    /// Adds the terms of one range to its `sums`.
    fn add_range(&self, range: usize, Shape { shift, quads }: Shape, sums: &mut [f64]) {
        let own = range.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[range];
        let terms = self.terms[own.start * quads..].chunks_exact(quads);
        vectorised(
            #[inline(always)]
            || {
                for (&code, term) in self.codes[own].iter().zip(terms) {
                    let level = code as usize - (range << shift);
                    for (sum, quad) in sums.as_chunks_mut().0[level * quads..].iter_mut().zip(term)
                    {
                        let mut total = Row(*sum);
                        total.add(1.0, quad);
                        *sum = total.0;
                    }
                }
            },
        );
    }
}
