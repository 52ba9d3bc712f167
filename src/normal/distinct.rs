//! From codes that are sorted by level to a sparse table, with a row for each level.

use std::mem::take;
use std::ops::Range;

use super::groups::Groups;
use crate::control::Control;
use crate::error::Result;
use crate::index::Code;
use crate::matrix::{Sparse, occupied, zeroed};
use crate::parallel::{GRAIN, blocks, split, try_each};

impl Groups<'_> {
    /// Reduces each level's run of sorted codes to its distinct cells: counts them, then fills them.
    pub(super) fn distinct<C: Code>(
        &self,
        codes: &[C],
        values: Option<&[f64]>,
        cols: usize,
        control: &Control,
    ) -> Result<Sparse> {
        let levels = self.starts.len() - 1;
        let met = occupied(&self.starts);
        let per_part = (met.len() * (4 * GRAIN).max(4 * cols) / codes.len().max(1)).max(1);
        let parts: Vec<_> = blocks(met.clone(), per_part).collect();
        let starts = self.count_cells(codes, cols, &parts, control)?;
        let entries = starts[levels];

        // Levels that never meet another twice, as a panel's units and periods, share their counts.
        let len = |level: usize| starts[level + 1] - starts[level];
        let is_ones = |level: usize| len(level) == self.rows(level..level + 1).len();
        let ones = met.filter(|&level| values.is_none() && is_ones(level)).map(len);
        let (run, saved) = ones.fold((0, 0), |(run, saved), len| (len.max(run), saved + len));
        let sharing = saved > run + levels;
        let (run, kept) = if sharing { (run, entries - saved) } else { (0, entries) };
        let own_len = |level| if sharing && is_ones(level) { 0 } else { len(level) };

        let advice = "use fewer or coarser effects or clusters, or allow more memory";
        let bytes = 4 * entries + 8 * (run + kept);
        control.reserve(bytes as u64, "the table of two factors' levels", advice)?;
        let (mut indices, mut sums) = (zeroed(entries), zeroed(run + kept));
        sums[..run].fill(1.0);
        let lens = parts.iter().map(|part| starts[part.end] - starts[part.start]);
        let own_lens = parts.iter().map(|part| part.clone().map(own_len).sum());
        let outputs = split(&mut indices, lens).into_iter().zip(split(&mut sums[run..], own_lens));
        try_each(outputs.zip(&parts), |((mut indices, mut sums), part)| {
            let mut cells = Cells { sums: vec![0.0; cols], marks: vec![0; cols.div_ceil(64)] };
            for level in part.clone() {
                let rows = self.rows(level..level + 1);
                let indices = indices.split_off_mut(..len(level)).unwrap_or_default();
                let sums = sums.split_off_mut(..own_len(level)).unwrap_or_default();
                let values = values.map(|values| &values[rows.clone()]);
                cells.reduce(&codes[rows], values, indices, sums);
            }
            control.check()
        })?;
        let mut next = run;
        let first = |level| match own_len(level) {
            0 => 0,
            own => {
                next += own;
                (next - own) as u32
            }
        };
        let firsts = (0..if sharing && kept > 0 { levels } else { 0 }).map(first).collect();
        Ok(Sparse { cols, starts, indices, values: sums, firsts })
    }

    /// Where each level's cells start. `parts` are consecutive, and have every level with a row.
    fn count_cells<C: Code>(
        &self,
        codes: &[C],
        cols: usize,
        parts: &[Range<usize>],
        control: &Control,
    ) -> Result<Vec<usize>> {
        let (mut starts, met) = (zeroed::<usize>(self.starts.len()), occupied(&self.starts));
        let counts = split(&mut starts[1..][met.clone()], parts.iter().map(Range::len));
        try_each(counts.into_iter().zip(parts), |(counts, part)| {
            let mut last_seen_in = vec![usize::MAX; cols];
            for (level, count) in part.clone().zip(counts) {
                let fresh =
                    |code: &&C| std::mem::replace(&mut last_seen_in[code.index()], level) != level;
                *count = codes[self.rows(level..level + 1)].iter().filter(fresh).count();
            }
            control.check()
        })?;
        met.clone().for_each(|level| starts[level + 1] += starts[level]);
        let entries = starts[met.end];
        starts[met.end..].fill(entries);
        Ok(starts)
    }
}

/// Scratch for one row of the table. It is all zeros between rows.
struct Cells {
    sums: Vec<f64>,
    marks: Vec<u64>,
}

impl Cells {
    /// Fills a row from its codes. `sums` is empty if the row shares its values.
    #[inline(always)]
    fn reduce<C: Code>(
        &mut self,
        codes: &[C],
        values: Option<&[f64]>,
        indices: &mut [u32],
        sums: &mut [f64],
    ) {
        if sums.is_empty() {
            return sort_distinct(codes, indices);
        }
        if let ([index], [sum]) = (&mut *indices, &mut *sums) {
            (*index, *sum) =
                (codes[0].into(), values.map_or(codes.len() as f64, |v| v.iter().sum()));
            return;
        }
        if indices.len() == codes.len() && codes.is_sorted() {
            indices.iter_mut().zip(codes).for_each(|(index, &code)| *index = code.into());
            match values {
                None => sums.fill(1.0),
                Some(values) => sums.copy_from_slice(values),
            }
            return;
        }
        let (totals, marks) = (self.sums.as_mut_slice(), self.marks.as_mut_slice());
        // Reading the marks in order sorts the cells, where there are enough of them to repay it.
        let crowded = marks.len() <= 4 * codes.len();
        let mut add = |at: usize, code: C| {
            totals[code.index()] += values.map_or(1.0, |values| values[at]);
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

/// Writes distinct codes in ascending order.
#[inline(always)]
fn sort_distinct<C: Code>(codes: &[C], sorted: &mut [u32]) {
    const FEW: usize = 16;
    sorted.iter_mut().zip(codes).for_each(|(index, &code)| *index = code.into());
    if sorted.len() > FEW {
        return sorted.sort_unstable();
    }
    if codes.is_sorted() {
        return;
    }
    // A code's place is the number of smaller ones, which takes no branch to count.
    let mut all = [u32::MAX; FEW];
    all[..sorted.len()].copy_from_slice(sorted);
    for &code in &all[..sorted.len()] {
        sorted[all.iter().map(|&other| u32::from(other < code)).sum::<u32>() as usize] = code;
    }
}
