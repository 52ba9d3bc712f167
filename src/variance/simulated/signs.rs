//! Random signs, and the pass that sums them by level.
//!
//! A row's signs follow from its position, so that identical rows have independent ones. Parts on
//! other machines do not know their positions, and are told apart by a checksum of their numbers.

use std::sync::atomic::AtomicU64;

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::data::Origin;
use crate::design::Layout;
use crate::error::Result;
use crate::index::{Codebook, Codes, Schema, Selection};
use crate::matrix::panel::Row;
use crate::matrix::{Aligned, Matrix};
use crate::normal::{Multiplier, RowLoop};
use crate::parallel::{
    BLOCK, add, blocks, lane_for, prefetch_item, reduce, split, try_each, vectorised,
};
use crate::random::mix;
use crate::rows::{Pass, Rows, Table};
use crate::thresholds::Threshold;
use crate::variance::scores::{Counting, SquaredResidual};

/// The draws that are made at a time: one panel of the solver.
pub(super) const PANEL: usize = 16;

/// Each lane has its own copy of an effect's sums up to this many levels.
const COPIED_LEVELS: Threshold = Threshold::new(1 << 14).lowered_to(8);
/// How many rows ahead a level's sums are asked for.
const AHEAD: usize = 12;

/// The signs of one panel of draws.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Signs(u64);

impl Signs {
    pub(super) fn new(seed: u64) -> Self {
        Self(mix(seed))
    }

    /// Signs that are independent of these, and of those of any other `key`.
    pub(super) fn branch(self, key: u64) -> Self {
        Self(mix(self.0 ^ mix(key)))
    }

    /// The same signs, counted from a later position.
    pub(super) fn after(self, positions: u64) -> Self {
        Self(self.0.wrapping_add(positions))
    }

    #[inline(always)]
    pub(super) fn at(self, position: usize) -> Row<PANEL> {
        static QUADS: [[f64; 4]; 16] = {
            let (mut quads, mut bit) = ([[1.0; 4]; 16], 0);
            while bit < 64 {
                quads[bit / 4][bit % 4] = if (bit / 4) >> (bit % 4) & 1 == 1 { -1.0 } else { 1.0 };
                bit += 1;
            }
            quads
        };
        let bits = mix(mix(self.0.wrapping_add(position as u64)));
        let mut row = Row::ZERO;
        for (q, quad) in row.0.as_chunks_mut().0.iter_mut().enumerate() {
            *quad = QUADS[(bits >> (4 * q) & 15) as usize];
        }
        row
    }
}

/// The pass that gives a panel of draws, with a sign for each row.
#[derive(Serialize, Deserialize)]
pub(crate) struct RowDraws {
    layout: Layout,
    /// The square of a row's scale. Without it, that is the row's weight.
    squared: Option<SquaredResidual>,
    signs: Signs,
    is_remote: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DrawSums {
    /// Levels by draws.
    draws: Matrix,
    rows: u64,
}

impl RowDraws {
    /// Each row's scale, unless all are one.
    fn scales(&self, table: &Table<'_>, control: &Control) -> Result<Option<Vec<f64>>> {
        let counting = self.squared.as_ref().map(|squared| Counting(squared, AtomicU64::new(0)));
        let multiplier = counting.as_ref().map(|counting| counting as &dyn Multiplier);
        let row_loop =
            RowLoop { table, layout: &self.layout, projection: None, multiplier, control };
        let mut scales = row_loop.multipliers(&[])?;
        scales.iter_mut().flatten().for_each(|square| *square = square.sqrt());
        Ok(scales)
    }

    fn add_scaled(
        &self,
        sums: &mut DrawSums,
        table: &Table<'_>,
        scales: Option<&[f64]>,
        control: &Control,
    ) -> Result<()> {
        let signs = if self.is_remote { self.signs.branch(table.checksum()) } else { self.signs };
        let (signs, effects) = (signs.after(sums.rows), self.layout.effects());
        let parts = split(&mut sums.draws.data, effects.iter().map(|effect| effect.levels * PANEL));
        try_each(effects.iter().zip(parts), |(effect, sums)| {
            Scatter { codes: &table.codes[effect.factor], scales, signs }.run(sums, control)
        })?;
        sums.rows += table.rows as u64;
        Ok(())
    }
}

impl Pass for RowDraws {
    const NAME: &'static str = "row draws";
    type Sums = DrawSums;

    fn zero(&self, _: &Codebook, _: &Control) -> Result<DrawSums> {
        Ok(DrawSums { draws: Matrix::zeros(self.layout.levels(), PANEL), rows: 0 })
    }

    fn add(&self, sums: &mut DrawSums, table: &Table<'_>, control: &Control) -> Result<()> {
        self.add_scaled(sums, table, self.scales(table, control)?.as_deref(), control)
    }

    /// Parts that are copies of each other have the same sums. So each goes to other columns than its
    /// own, under fresh signs.
    fn merge(&self, sums: &mut DrawSums, other: DrawSums, _: &Schema) -> Result<()> {
        let flips = self.signs.branch(sums.rows).at(0).0;
        let turn = (sums.rows / other.rows.max(1)) as usize;
        sums.draws.update_rows(|level, own| {
            for (k, (own, flip)) in own.iter_mut().zip(flips).enumerate() {
                *own += flip * other.draws[(level, (k + turn) % PANEL)];
            }
        });
        sums.rows += other.rows;
        Ok(())
    }
}

/// Adds the rows' scaled signs to the levels of one effect.
struct Scatter<'a> {
    codes: &'a Codes,
    scales: Option<&'a [f64]>,
    signs: Signs,
}

impl Scatter<'_> {
    fn run(&self, sums: &mut [f64], control: &Control) -> Result<()> {
        let (levels, rows) = (sums.len() / PANEL, self.codes.len());
        if levels > COPIED_LEVELS.get() {
            let ranges = self.codes.level_ranges(levels);
            let parts = split(sums, ranges.iter().map(|range| range.levels.len() * PANEL));
            return try_each(parts.into_iter().zip(ranges), |(sums, range)| {
                let add_rows = |rows: &Selection<'_>| self.add(rows, range.levels.start, sums);
                self.codes.for_rows_in(&range, control, add_rows)
            });
        }
        let lane = |rows| {
            let mut own = Aligned::zeros(levels * PANEL);
            blocks(rows, BLOCK).for_each(|rows| self.add(&Selection::Run(rows), 0, &mut own));
            control.check().map(|()| own)
        };
        add(sums, &reduce(0..rows, lane_for(rows, 4 * levels), &lane, &|a, b| add(a, &b))?);
        Ok(())
    }

    /// `sums` begin at level `first`.
    fn add(&self, rows: &Selection<'_>, first: usize, sums: &mut [f64]) {
        let (sums, signs) = (sums.as_chunks_mut::<PANEL>().0, self.signs);
        vectorised(
            #[inline(always)]
            || {
                let mut codes = [0; BLOCK];
                self.codes.read(rows, &mut codes);
                for (i, &code) in codes[..rows.len()].iter().enumerate() {
                    prefetch_item(sums, (codes[(i + AHEAD) % BLOCK] as usize).wrapping_sub(first));
                    let (row, own) = (rows.row(i), &mut sums[code as usize - first]);
                    let mut sum = Row(*own);
                    sum.add(self.scales.map_or(1.0, |scales| scales[row]), &signs.at(row));
                    *own = sum.0;
                }
            },
        );
    }
}

/// Draws from the rows, wherever they are.
pub(super) struct RowSampler<'s> {
    rows: &'s Rows<'s>,
    pass: RowDraws,
    /// Of rows in memory, unless all are one.
    scales: Option<Vec<f64>>,
}

impl<'s> RowSampler<'s> {
    pub(super) fn new(
        rows: &'s Rows<'s>,
        layout: &Layout,
        squared: Option<SquaredResidual>,
        control: &Control,
    ) -> Result<Self> {
        let is_remote = matches!(rows.data.0, Origin::Remote(_));
        let pass = RowDraws { layout: layout.clone(), squared, signs: Signs(0), is_remote };
        let scales = rows.table.as_ref().map(|table| pass.scales(table, control)).transpose()?;
        Ok(Self { rows, pass, scales: scales.flatten() })
    }

    /// Overwrites `draws`, whose memory is dear enough to be used again.
    pub(super) fn draw(
        &mut self,
        signs: Signs,
        draws: &mut Matrix,
        control: &Control,
    ) -> Result<()> {
        self.pass.signs = signs;
        let mut sums = DrawSums { draws: std::mem::take(draws), rows: 0 };
        if let Some(table) = &self.rows.table {
            sums.draws.update_rows(|_, row| row.fill(0.0));
            self.pass.add_scaled(&mut sums, table, self.scales.as_deref(), control)?;
        } else {
            drop(sums);
            sums = self.rows.run(&self.pass, control)?;
        }
        *draws = sums.draws;
        Ok(())
    }
}
