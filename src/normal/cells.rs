//! Each row's cell in a table of two factors, for rows in memory that are summed under many weights.
//!
//! Finding a table's cells takes a sort of the rows. Once they are known, for four bytes a row, its
//! values take one addition each.

use std::sync::Arc;

use crate::control::Control;
use crate::error::{Error, Result};
use crate::index::{Code, Codes, with_codes};
use crate::matrix::{Pattern, Sparse, release, zeroed};
use crate::parallel::{GRAIN, blocks, prefetch_item, try_each};

/// How many rows ahead a cell is asked for.
const AHEAD: usize = 32;

/// For each of the design's tables, its cells if they are remembered.
#[derive(Clone, Default)]
pub(crate) struct KnownCells(pub(super) Vec<Option<Arc<Cells>>>);

pub(super) struct Cells {
    pattern: Arc<Pattern>,
    /// Each row's place among the pattern's entries.
    places: Vec<u32>,
}

impl Drop for Cells {
    fn drop(&mut self) {
        release(std::mem::take(&mut self.places));
    }
}

impl Cells {
    /// The cells of the rows with these codes in their `table`, if there is room to keep them.
    pub(super) fn find(
        table: &Sparse,
        [left, right]: [&Codes; 2],
        control: &Control,
    ) -> Result<Option<Arc<Self>>> {
        if !control.fits(16 * left.len() as u64) {
            return Ok(None);
        }
        let mut places = zeroed(left.len());
        try_each(places.chunks_mut(GRAIN).zip(blocks(0..left.len(), GRAIN)), |(places, rows)| {
            with_codes!(left, left => with_codes!(right, right => {
                locate(table, &left[rows.clone()], &right[rows], places)
            }))?;
            control.check()
        })?;
        Ok(Some(Arc::new(Self { pattern: table.pattern().clone(), places })))
    }

    /// The table of each cell's sum. That is taken in the rows' order, however the cells are shared.
    pub(super) fn sum(&self, values: &[f64], threads: usize, control: &Control) -> Result<Sparse> {
        let mut sums = zeroed::<f64>(self.pattern.entry_count());
        let share = sums.len().div_ceil(threads).max(GRAIN);
        try_each(sums.chunks_mut(share).enumerate(), |(part, sums)| {
            let within = |place: u32| (place as usize).wrapping_sub(part * share);
            for rows in blocks(0..values.len(), GRAIN) {
                control.check()?;
                let (places, last) = (&self.places[rows.clone()], rows.len() - 1);
                for (i, (&place, value)) in places.iter().zip(&values[rows]).enumerate() {
                    prefetch_item(sums, within(places[last.min(i + AHEAD)]));
                    if let Some(sum) = sums.get_mut(within(place)) {
                        *sum += value;
                    }
                }
            }
            Ok(())
        })?;
        Ok(Sparse::floats(self.pattern.clone(), sums))
    }
}

fn locate(table: &Pattern, left: &[impl Code], right: &[impl Code], out: &mut [u32]) -> Result<()> {
    let (mut last, mut place) = ((usize::MAX, usize::MAX), 0);
    for (at, out) in out.iter_mut().enumerate() {
        // Where a row of the table starts is asked for first, and then its columns.
        let ahead = |rows: usize| left[(at + rows).min(left.len() - 1)].index();
        prefetch_item(&table.starts, ahead(AHEAD));
        prefetch_item(&table.indices, table.starts[ahead(AHEAD / 2)]);
        let (i, j) = (left[at].index(), right[at].index());
        if (i, j) != last {
            let is_next = i == last.0
                && place + 1 < table.starts[i + 1]
                && table.indices[place + 1] as usize == j;
            place = if is_next { place + 1 } else { search(table, i, j)? };
            last = (i, j);
        }
        *out = place as u32;
    }
    Ok(())
}

#[inline(always)]
fn search(table: &Pattern, i: usize, j: usize) -> Result<usize> {
    let columns = table.columns(i);
    // A row without gaps needs no search.
    let guess = j.wrapping_sub(columns.first().map_or(0, |&first| first as usize));
    if columns.get(guess) == Some(&(j as u32)) {
        return Ok(table.starts[i] + guess);
    }
    match columns.binary_search(&(j as u32)) {
        Ok(at) => Ok(table.starts[i] + at),
        Err(_) => Err(Error::Changed),
    }
}
