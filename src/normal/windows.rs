//! Sums by level from a single reading of the rows, for rows that are dear to load.
//!
//! Each lane has its own copy of every table, but only of the *window* from its lowest level to its
//! highest. The windows of an effect by which the rows are sorted hardly overlap, however many levels
//! it has. The lanes are as many as the other effects' copies allow, whatever the number of threads.

use std::ops::Range;

use super::row_loop::{RowLoop, Target};
use crate::error::Result;
use crate::index::Selection;
use crate::matrix::{Aligned, Matrix};
use crate::parallel::{BLOCK, GRAIN, add, blocks, each, lane_for, map, split};
use crate::thresholds::Threshold;

/// The rows that repay clearing and merging one level of a window.
const ROWS_PER_LEVEL: Threshold = Threshold::new(4).lowered_to(1);
/// With fewer lanes than this, many threads would do better to read the rows again for each table.
const FEWEST_LANES: usize = 4;

struct Lane {
    rows: Range<usize>,
    /// For each target.
    windows: Vec<Range<usize>>,
}

impl Lane {
    fn joined(neighbours: &[Self]) -> Self {
        let (first, last) = (&neighbours[0], &neighbours[neighbours.len() - 1]);
        let cover = |(a, b): (&Range<usize>, &Range<usize>)| a.start.min(b.start)..a.end.max(b.end);
        let windows = first.windows.iter().zip(&last.windows).map(cover).collect();
        Self { rows: first.rows.start..last.rows.end, windows }
    }

    /// Its windows, and then a square of `width`, in rows.
    fn lens(&self, width: usize) -> impl Iterator<Item = usize> {
        self.windows.iter().map(Range::len).chain([width])
    }
}

pub(super) struct Windows(Vec<Lane>);

impl Windows {
    /// `None` if their copies would cost too much.
    pub(super) fn new(row_loop: &RowLoop<'_>, targets: &[Target<'_>]) -> Option<Self> {
        let (table, width) = (row_loop.table, row_loop.width());
        let lane = |rows: Range<usize>| {
            let window = |target: &Target<'_>| table.codes[target.factor].span(rows.clone());
            Lane { windows: targets.iter().map(window).collect(), rows }
        };
        let mut lanes: Vec<_> = map(blocks(0..table.rows, lane_for(table.rows, 0)), lane).collect();
        loop {
            let levels: usize = lanes.iter().flat_map(|lane| lane.lens(width)).sum();
            if ROWS_PER_LEVEL.get() * levels <= table.rows {
                return row_loop.control.fits(8 * (levels * width) as u64).then_some(Self(lanes));
            }
            if lanes.len() < 2 * FEWEST_LANES {
                return None;
            }
            lanes = lanes.chunks(2).map(Lane::joined).collect();
        }
    }

    /// Adds the rows to the targets and the products. `multipliers` is empty, or gets each row's.
    pub(super) fn add(
        self,
        row_loop: &RowLoop<'_>,
        targets: Vec<Target<'_>>,
        products: Option<&mut Matrix>,
        multipliers: &mut [f64],
    ) -> Result<()> {
        let (Self(lanes), width, has_products) = (self, row_loop.width(), products.is_some());
        let mut outs = split(multipliers, lanes.iter().map(|lane| lane.rows.len()));
        outs.resize_with(lanes.len(), Default::default);
        let sum = |(lane, out): (&Lane, &mut [f64])| {
            let mut tables: Vec<_> = lane.lens(width).map(|n| Aligned::zeros(n * width)).collect();
            let (mut loaded, mut outs) = (row_loop.start(), out.chunks_mut(BLOCK));
            for rows in blocks(lane.rows.clone(), BLOCK).map(Selection::Run) {
                row_loop.control.check()?;
                row_loop.load(&mut loaded, &rows);
                for ((target, window), sums) in targets.iter().zip(&lane.windows).zip(&mut tables) {
                    let (factor, first) = (target.factor, window.start);
                    row_loop.scatter(&loaded, &rows, factor, target.scaled_by, first, sums);
                }
                if has_products {
                    row_loop.add_products(&mut loaded, &mut tables[targets.len()]);
                }
                if let Some(out) = outs.next() {
                    out.copy_from_slice(&loaded.multipliers[..out.len()]);
                }
            }
            Ok(tables)
        };
        let tables = map(lanes.iter().zip(outs), sum).collect::<Result<Vec<_>>>()?;

        if let Some(products) = products {
            tables.iter().for_each(|own| add(&mut products.data, &own[targets.len()]));
        }
        for (t, target) in targets.into_iter().enumerate() {
            each(target.sums.chunks_mut(GRAIN).enumerate(), |(part, sums)| {
                for (lane, own) in lanes.iter().zip(&tables) {
                    let (first, window) = (part * GRAIN, lane.windows[t].start * width);
                    let sums = sums.get_mut(window.saturating_sub(first)..).unwrap_or_default();
                    add(sums, own[t].get(first.saturating_sub(window)..).unwrap_or_default());
                }
            });
        }
        Ok(())
    }
}
