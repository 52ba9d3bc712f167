//! The loop over the rows that these sums share.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::design::{Evaluation, Iterate, Layout, RowBlock};
use crate::error::Result;
use crate::index::{Codebook, Schema, Selection};
use crate::matrix::zeroed;
use crate::parallel::{BLOCK, add, blocks, lane_for, reduce};
use crate::rows::{Pass, Table};

/// An iterate, and a layout that has the user's weights alone.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Point {
    pub(crate) layout: Layout,
    pub(crate) iterate: Arc<Iterate>,
}

impl Point {
    /// The point at which a layout is linearised, if it is.
    pub(crate) fn of(layout: &Layout) -> Option<Self> {
        let mut layout = layout.clone();
        let iterate = layout.working.iterate.take()?;
        Some(Self { layout, iterate })
    }

    pub(crate) fn start<'a>(&'a self, table: &'a Table<'a>) -> Fitted<'a> {
        let block = RowBlock::new(&self.layout, table);
        Fitted { iterate: &self.iterate, block, at: Evaluation::default() }
    }
}

/// A block of rows, with their outcomes and linear predictors.
pub(crate) struct Fitted<'a> {
    iterate: &'a Iterate,
    pub(crate) block: RowBlock<'a>,
    at: Evaluation,
}

#[derive(Clone, Copy)]
pub(crate) struct FittedRow {
    /// The user's.
    pub(crate) weight: f64,
    pub(crate) outcome: f64,
    pub(crate) predictor: f64,
}

impl Fitted<'_> {
    pub(crate) fn load(&mut self, rows: &Selection<'_>) {
        self.block.load_reported(rows);
        self.iterate.evaluate(&self.block, rows, &mut self.at);
        self.block.apply_bases();
    }

    pub(crate) fn outcomes(&self) -> &[f64; BLOCK] {
        &self.at.outcomes
    }

    #[inline(always)]
    pub(crate) fn rows(&self) -> impl Iterator<Item = FittedRow> {
        (0..self.block.len.min(BLOCK)).map(|i| FittedRow {
            weight: self.block.weights[i],
            outcome: self.at.outcomes[i],
            predictor: self.at.predictors[i],
        })
    }
}

/// A pass whose result is a list of numbers that start at zero.
pub(crate) trait RowSums: Serialize + DeserializeOwned + Sync {
    const NAME: &'static str;

    fn point(&self) -> &Point;

    fn len(&self, codebook: &Codebook) -> usize;

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, rows: &Selection<'_>);

    fn combine(sums: &mut [f64], other: &[f64]) {
        add(sums, other);
    }
}

impl<P: RowSums> Pass for P {
    const NAME: &'static str = <P as RowSums>::NAME;
    type Sums = Vec<f64>;

    fn zero(&self, codebook: &Codebook, control: &Control) -> Result<Vec<f64>> {
        let len = self.len(codebook);
        control.reserve(8 * len as u64, "summing by level", "allow more memory")?;
        Ok(zeroed(len))
    }

    fn add(&self, sums: &mut Vec<f64>, table: &Table<'_>, control: &Control) -> Result<()> {
        let add_rows = |sums: &mut [f64], rows| {
            let mut fitted = self.point().start(table);
            for rows in blocks(rows, BLOCK).map(Selection::Run) {
                control.check()?;
                fitted.load(&rows);
                self.add_block(sums, &fitted, &rows);
            }
            Ok(())
        };
        let len = sums.len();
        // A batch of a stream may have far fewer rows than there are sums.
        if table.rows <= len / 2 {
            return add_rows(sums, 0..table.rows);
        }
        let lane = |rows| {
            let mut own = zeroed(len);
            add_rows(&mut own, rows).map(|()| own)
        };
        let combine = |own: &mut Vec<f64>, other: Vec<f64>| P::combine(own, &other);
        P::combine(sums, &reduce(0..table.rows, lane_for(table.rows, len), &lane, &combine)?);
        Ok(())
    }

    fn merge(&self, sums: &mut Vec<f64>, other: Vec<f64>, _: &Schema) -> Result<()> {
        P::combine(sums, &other);
        Ok(())
    }
}
