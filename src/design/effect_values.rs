//! A table's rows in the blocks of the effects, for reading in any order.

use super::layout::{Keyed, Layout};
use super::row_block::RowBlock;
use crate::control::Control;
use crate::error::Result;
use crate::rows::Table;

pub(crate) struct EffectValues<'a> {
    effects: &'a [Keyed],
    table: &'a Table<'a>,
    /// For each block of slopes, each row's value.
    scales: Vec<Option<Vec<f64>>>,
}

impl<'a> EffectValues<'a> {
    pub(crate) fn new(layout: &'a Layout, table: &'a Table<'a>, control: &Control) -> Result<Self> {
        let read = |e: usize| {
            table.collect(
                control,
                || RowBlock::new(layout, table),
                |block, rows, out| {
                    block.load(rows);
                    out.copy_from_slice(&block.keyed[e].scales[..out.len()]);
                },
            )
        };
        let effects = layout.effects();
        let scales =
            (0..effects.len()).map(|e| effects[e].is_scaled().then(|| read(e)).transpose());
        Ok(Self { effects, table, scales: scales.collect::<Result<_>>()? })
    }

    #[inline(always)]
    pub(crate) fn code(&self, block: usize, row: usize) -> usize {
        self.table.codes[self.effects[block].factor].get(row)
    }

    /// A row's coordinate in a block.
    #[inline(always)]
    pub(crate) fn level(&self, block: usize, row: usize) -> usize {
        self.effects[block].offset + self.code(block, row)
    }

    #[inline(always)]
    pub(crate) fn value(&self, block: usize, row: usize) -> f64 {
        self.scales[block].as_ref().map_or(1.0, |scales| scales[row])
    }

    /// A row's coordinate and value in each block.
    #[inline(always)]
    pub(crate) fn of_row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        (0..self.effects.len()).map(move |block| (self.level(block, row), self.value(block, row)))
    }
}
