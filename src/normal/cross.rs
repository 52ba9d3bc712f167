//! The table of one factor against another: each cell's rows counted, or their values summed.
//!
//! A small table is filled directly. For a large one the rows are sorted by the first factor, by
//! counting, and each level's run is reduced to its distinct cells. Both cost O(rows + levels).

use std::borrow::Cow;
use std::mem::take;
use std::ops::AddAssign;

use super::groups::Groups;
use crate::control::Control;
use crate::error::Result;
use crate::index::{Code, Codes, Selection, with_codes};
use crate::matrix::{Sparse, occupied, zeroed};
use crate::parallel::{
    BLOCK, GRAIN, add, blocks, each, lane_for, map, prefetch_item, reduce, split, try_each,
    vectorised,
};

/// A direct table beyond this many cells misses the cache as often as sorting does.
const DIRECT_CELLS: usize = 6 << 20;

/// Crosses one factor with others, sorting the rows by it at most once.
pub(crate) struct Crosser<'a> {
    codes: &'a Codes,
    levels: usize,
    /// What a row adds to its cell, if not one.
    values: Option<&'a [f64]>,
    groups: Option<(Groups, Option<Cow<'a, [f64]>>)>,
    control: &'a Control,
}

impl<'a> Crosser<'a> {
    pub(crate) fn new(
        codes: &'a Codes,
        levels: usize,
        values: Option<&'a [f64]>,
        control: &'a Control,
    ) -> Self {
        Self { codes, levels, values, groups: None, control }
    }

    /// The same factor with other values.
    pub(crate) fn with_values<'v>(&'v self, values: Option<&'v [f64]>) -> Crosser<'v> {
        Crosser::new(self.codes, self.levels, values, self.control)
    }

    pub(crate) fn cross(&mut self, other: &Codes, cols: usize) -> Result<Sparse> {
        if self.levels.saturating_mul(cols) <= (self.codes.len() / 2).clamp(1 << 12, DIRECT_CELLS) {
            return match self.values {
                None => self.direct(other, cols, |_| 1u32),
                Some(values) => self.direct(other, cols, |row| values[row]),
            };
        }
        let (codes, control) = (self.codes, self.control);
        let (groups, values) = match &mut self.groups {
            Some(known) => known,
            unknown => {
                let groups = Groups::new(codes, self.levels);
                let values =
                    self.values.map(|values| groups.sort(codes, values, control)).transpose()?;
                unknown.insert((groups, values))
            }
        };
        with_codes!(other, other => {
            let other = groups.sort(codes, other, control)?;
            groups.distinct(&other, values.as_deref(), cols, control)
        })
    }

    fn direct<T>(
        &self,
        other: &Codes,
        cols: usize,
        value: impl Fn(usize) -> T + Sync,
    ) -> Result<Sparse>
    where
        T: Copy + Default + AddAssign + Into<f64> + Send + Sync,
    {
        let (rows, cells) = (self.codes.len(), self.levels * cols);
        let is_large = cells * size_of::<T>() > (1 << 20);
        let lane = |rows| {
            let (mut table, mut places, mut right) = (zeroed::<T>(cells), [0; BLOCK], [0; BLOCK]);
            for block in blocks(rows, BLOCK) {
                let run = Selection::Run(block.clone());
                vectorised(
                    #[inline(always)]
                    || {
                        self.codes.read(&run, &mut places);
                        other.read(&run, &mut right);
                        (0..block.len())
                            .for_each(|i| places[i] = places[i] * cols as u32 + right[i]);
                    },
                );
                for (at, row) in block.enumerate() {
                    if is_large {
                        prefetch_item(&table, places[(at + 32) % BLOCK] as usize);
                    }
                    table[places[at] as usize] += value(row);
                }
            }
            self.control.check().map(|()| table)
        };
        let table = reduce(0..rows, lane_for(rows, cells), &lane, &|a, b| add(a, &b))?;
        Ok(compress(&table, cols))
    }
}

/// The cells of a whole table that are not zero.
fn compress<T: Copy + Into<f64> + Sync>(table: &[T], cols: usize) -> Sparse {
    let cols_or_one = cols.max(1);
    let parts = || table.chunks((GRAIN / cols_or_one).max(1) * cols_or_one);
    let filled = |row: &[T]| row.iter().filter(|&&cell| cell.into() != 0.0).count();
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
                    (indices[at], values[at]) = (j, cell.into());
                    at += usize::from(cell.into() != 0.0);
                }
            }
        }
    });
    Sparse::new(cols, starts, indices, values)
}

impl Groups {
    /// Reduces each level's run of sorted codes to its distinct cells: counts them, then fills them.
    fn distinct<C: Code>(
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
        let mut starts = zeroed::<usize>(levels + 1);
        try_each(starts[1..][met.clone()].chunks_mut(per_part).zip(&parts), |(counts, part)| {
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn tables_match_counting_in_a_map_and_add_up() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Direct, large and direct, sorted, with some rows of ones, and with none but those.
        let shapes = [(9, 7), (700, 500), (30, 2_000), (2_000, 300), (2_000, 3_000_000)];
        for ((levels, cols), shared) in shapes.into_iter().zip([false, false, false, true, true]) {
            let rows = if levels == 700 { 800_000 } else { 10_000 };
            let [left, right] =
                [levels, cols].map(|count| (0..rows).map(|_| rng.u32(..count)).collect::<Vec<_>>());
            let mut expected = BTreeMap::new();
            for (&i, &j) in left.iter().zip(&right) {
                *expected.entry((i as usize, j as usize)).or_insert(0.0) += 1.0;
            }
            let (left, right, control) =
                (Codes::Wide(left), Codes::Wide(right), Control::default());
            let mut crosser = Crosser::new(&left, levels as usize, None, &control);
            let mut table = crosser.cross(&right, cols as usize).unwrap();
            assert_eq!(table.values.len() < table.indices.len(), shared);
            for copies in [1.0, 2.0] {
                let row = |i| table.entries(i).map(move |(j, count)| ((i, j), count / copies));
                assert!((0..table.rows()).flat_map(row).eq(expected.clone()));
                table.add(table.clone());
            }
        }
    }
}
