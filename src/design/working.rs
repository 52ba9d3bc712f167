//! The one source of each row's weight in a solve.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::iterate::Iterate;
use super::layout::Layout;
use super::row_block::RowBlock;
use crate::control::Control;
use crate::error::Result;
use crate::index::{Schema, Selection};
use crate::model::Family;
use crate::rows::{Census, Table};

/// Weights within this power of two of one are left as they are.
const ORDINARY: i32 = 32;

/// The working weights. They must be positive on the whole sample. The default is no weights.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Working {
    /// The column of numbers that holds them.
    pub(crate) column: Option<usize>,
    /// Whether a weight counts copies of its row.
    pub(crate) frequency: bool,
    /// The column is read in units of two to this power, so that no product of weights overflows.
    /// That changes no digit of a result.
    pub(crate) exponent: i32,
    /// For a generalised model, where it is linearised. Its information multiplies the column.
    pub(crate) iterate: Option<Arc<Iterate>>,
}

impl Working {
    /// The weights that the model names.
    pub(crate) fn observed(schema: &Schema, census: &Census) -> Self {
        let typical =
            schema.weight.filter(|_| !schema.frequency).map_or(1.0, |w| census.centres[w]);
        // An even power has an exact root.
        let exponent = 2 * (typical.log2() / 2.0).clamp(-500.0, 500.0) as i32;
        let exponent = if exponent.abs() > ORDINARY { exponent } else { 0 };
        Self { column: schema.weight, frequency: schema.frequency, exponent, iterate: None }
    }

    /// A weighted sum in the units of the user's weights.
    pub(crate) fn in_own_units(&self, sum: f64) -> f64 {
        sum * 2f64.powi(self.exponent)
    }

    fn rescale(&self, weights: &mut [f64]) {
        if self.exponent != 0 {
            let scale = 2f64.powi(-self.exponent);
            weights.iter_mut().for_each(|weight| *weight *= scale);
        }
    }

    pub(crate) fn is_weighted(&self) -> bool {
        self.column.is_some() || self.iterate.is_some()
    }

    pub(crate) fn family(&self) -> Option<Family> {
        self.iterate.as_ref().map(|iterate| iterate.likelihood.family)
    }

    /// Writes the column's weights of some rows, if there is one.
    #[inline(always)]
    pub(super) fn read(
        &self,
        table: &Table<'_>,
        rows: &Selection<'_>,
        buffer: &mut [f64],
        out: &mut [f64],
    ) {
        if let Some(column) = self.column {
            out[..rows.len()].copy_from_slice(table.numbers(column, rows, buffer));
            self.rescale(&mut out[..rows.len()]);
        }
    }
}

impl Layout {
    /// Every row's working weight, unless all are one.
    pub(crate) fn weights(&self, table: &Table<'_>, control: &Control) -> Result<Option<Vec<f64>>> {
        let working = &self.working;
        if working.iterate.is_some() {
            let fill = |block: &mut RowBlock<'_>, rows: &Selection<'_>, out: &mut [f64]| {
                block.load(rows);
                out.copy_from_slice(&block.weights[..out.len()]);
            };
            return table.collect(control, || RowBlock::new(self, table), fill).map(Some);
        }
        let mut all = working.column.map(|column| table.column(column, control)).transpose()?;
        all.iter_mut().for_each(|weights| working.rescale(weights));
        Ok(all)
    }
}
