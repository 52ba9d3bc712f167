//! The one source of each row's weight in a solve.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::error::Result;
use crate::index::{Schema, Selection};
use crate::rows::Table;

/// The working weights. They must be positive on the whole sample. The default is no weights.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Working {
    /// The column of numbers that holds them.
    pub(crate) column: Option<usize>,
    /// Whether a weight counts copies of its row.
    pub(crate) frequency: bool,
}

impl Working {
    /// The weights that the model names.
    pub(crate) fn observed(schema: &Schema) -> Self {
        Self { column: schema.weight, frequency: schema.frequency }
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
        }
    }

    /// Every row's weight, unless all are one.
    pub(crate) fn all(&self, table: &Table<'_>, control: &Control) -> Result<Option<Vec<f64>>> {
        self.column.map(|column| table.column(column, control)).transpose()
    }
}
