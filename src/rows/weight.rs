//! The total weight of a sample.

use serde::{Deserialize, Serialize};

use super::census::Census;
use super::pass::Pass;
use super::reader::Rows;
use super::table::Table;
use crate::control::Control;
use crate::error::Result;
use crate::index::{Codebook, Schema, Selection};
use crate::parallel::{BLOCK, blocks};

/// The pass that sums a column of numbers.
#[derive(Serialize, Deserialize)]
pub(crate) struct TotalWeight(usize);

impl Pass for TotalWeight {
    const NAME: &'static str = "total weight";
    type Sums = f64;

    fn zero(&self, _: &Codebook, _: &Control) -> Result<f64> {
        Ok(0.0)
    }

    fn add(&self, sum: &mut f64, table: &Table<'_>, control: &Control) -> Result<()> {
        let mut buffer = [0.0; BLOCK];
        for rows in blocks(0..table.rows, BLOCK).map(Selection::Run) {
            *sum += table.numbers(self.0, &rows, &mut buffer).iter().sum::<f64>();
        }
        control.check()
    }

    fn merge(&self, sum: &mut f64, other: f64, _: &Schema) -> Result<()> {
        *sum += other;
        Ok(())
    }
}

impl Census {
    /// The weight of the `rows` that it counted. Only analytic weights take a pass.
    pub(crate) fn weight(&self, rows: &Rows<'_>, control: &Control) -> Result<f64> {
        match rows.schema().weight.filter(|_| !rows.schema().frequency) {
            Some(column) => rows.run(&TotalWeight(column), control),
            None => Ok(self.observations as f64),
        }
    }
}
