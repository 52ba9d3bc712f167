//! The table of one factor against another: each cell's rows counted, or their values summed.
//!
//! A small table is filled directly. For a large one the rows are sorted by the first factor, by
//! counting, and each level's run is reduced to its distinct cells. Both cost O(rows + levels).

use std::borrow::Cow;
use std::ops::AddAssign;

use super::groups::Groups;
use crate::control::Control;
use crate::error::Result;
use crate::index::{Codes, Selection, with_codes};
use crate::matrix::{Sparse, zeroed};
use crate::parallel::{
    BLOCK, GRAIN, add, blocks, each, lane_for, map, prefetch_item, reduce, split, vectorised,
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
