//! The table of one factor against another: each cell's rows counted, or their values summed.
//!
//! A small table is filled directly. For a large one the rows are sorted by the first factor, by
//! counting, and each level's run is reduced to its distinct cells. Both cost O(rows + levels).

use std::borrow::Cow;

use super::distinct::Runs;
use super::grid::Grid;
use super::groups::Groups;
use crate::control::Control;
use crate::error::Result;
use crate::index::{Codes, with_codes};
use crate::matrix::Sparse;
use crate::thresholds::Threshold;

/// A direct table beyond this many cells misses the cache as often as sorting does.
const DIRECT_CELLS: Threshold = Threshold::new(6 << 20).lowered_to(64);

/// Crosses one factor with others, sorting the rows by it at most once.
pub(crate) struct Crosser<'a> {
    codes: &'a Codes,
    levels: usize,
    /// What a row adds to its cell, if not one.
    values: Option<&'a [f64]>,
    groups: Option<(Groups<'a>, Option<Cow<'a, [f64]>>)>,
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
        if self.levels.saturating_mul(cols)
            <= (self.codes.len() / 2).max(1 << 12).min(DIRECT_CELLS.get())
        {
            let grid = Grid { left: self.codes, right: other, rows: self.levels, cols };
            return match self.values {
                None => grid.count(self.control),
                Some(values) => grid.sum(values, self.control),
            };
        }
        let (codes, control) = (self.codes, self.control);
        let (groups, values) = match &mut self.groups {
            Some(known) => known,
            unknown => {
                let groups = Groups::new(codes, self.levels);
                let values = self.values.map(|values| groups.sort(values, control)).transpose()?;
                unknown.insert((groups, values))
            }
        };
        with_codes!(other, other => {
            let other = groups.sort(other, control)?;
            let runs = Runs::new(groups, (&other, cols), control)?;
            match values.as_deref() {
                None => runs.counts(),
                Some(values) => runs.sums(|row| values[row]),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn tables_match_counting_in_a_map_and_add_up() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Direct and then sorted, each with counts of every size; and all ones.
        let shapes = [(9, 7), (700, 500), (2, 300_000), (3, 2_000), (2_000, 300), (10_000, 5_000)];
        for ((levels, cols), bytes) in shapes.into_iter().zip([8, 1, 8, 2, 1, 0]) {
            let rows = if matches!(levels, 2 | 9 | 700) { 800_000 } else { 10_000 };
            let [mut left, mut right] =
                [levels, cols].map(|count| (0..rows).map(|_| rng.u32(..count)).collect::<Vec<_>>());
            right[..if levels <= 3 { rows as usize / 5 } else { 0 }].fill(5);
            if bytes == 0 {
                left = (0..rows).map(|row| row / 40).collect();
                right = (0..rows).map(|row| row * 7 % cols).collect();
            }
            let mut expected = BTreeMap::new();
            for (&i, &j) in left.iter().zip(&right) {
                *expected.entry((i as usize, j as usize)).or_insert(0.0) += 1.0;
            }
            let (left, right, control) =
                (Codes::Wide(left), Codes::Wide(right), Control::default());
            let mut crosser = Crosser::new(&left, levels as usize, None, &control);
            let mut table = crosser.cross(&right, cols as usize).unwrap();
            let pattern = 8 * table.starts.len() + 4 * table.indices.len();
            assert_eq!((table.bytes() as usize - pattern) / table.indices.len(), bytes);
            for copies in [1.0, 2.0] {
                let row = |i| table.entries(i).map(move |(j, count)| ((i, j), count / copies));
                assert!((0..table.rows()).flat_map(row).eq(expected.clone()));
                table.add(table.clone());
            }
        }
    }
}
