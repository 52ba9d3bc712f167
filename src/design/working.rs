//! The one source of each row's weight in a solve.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::error::Result;
use crate::index::{Schema, Selection};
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
}

impl Working {
    /// The weights that the model names.
    pub(crate) fn observed(schema: &Schema, census: &Census) -> Self {
        let typical =
            schema.weight.filter(|_| !schema.frequency).map_or(1.0, |w| census.centres[w]);
        // An even power has an exact root.
        let exponent = 2 * (typical.log2() / 2.0).clamp(-500.0, 500.0) as i32;
        let exponent = if exponent.abs() > ORDINARY { exponent } else { 0 };
        Self { column: schema.weight, frequency: schema.frequency, exponent }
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
        self.column.is_some()
    }

    /// Writes the weights of some rows, unless all are one.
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

    /// Every row's weight, unless all are one.
    pub(crate) fn all(&self, table: &Table<'_>, control: &Control) -> Result<Option<Vec<f64>>> {
        let mut all = self.column.map(|column| table.column(column, control)).transpose()?;
        all.iter_mut().for_each(|weights| self.rescale(weights));
        Ok(all)
    }
}
