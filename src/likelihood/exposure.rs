//! Whether an offset is an exposure that was given in place of its logarithm.
//!
//! Under the log link an offset o shares the outcome's total Y among the rows in proportion to exp o.
//! An exposure would share it in proportion to o. The log-likelihood of shares in proportion to s is
//! Σ y ln s - Y ln Σ s, so one pass compares the two, whatever the outcome's units.

use serde::{Deserialize, Serialize};

use super::pass::{Fitted, Point, RowSums};
use crate::control::Control;
use crate::error::Result;
use crate::index::{Codebook, Selection};
use crate::parallel::{BLOCK, add};
use crate::rows::Rows;

/// Nothing that is counted has a logarithm beyond this.
const ABSURD: f64 = 100.0;
/// The exposure's shares must be likelier by this much for each unit of the outcome, which a logarithm
/// that the effects partly undo seldom reaches, and by this much over all the positive rows.
const GAIN: f64 = 0.5;
const TOTAL_GAIN: f64 = 20.0;

/// The pass over the offset, which is this column of numbers.
#[derive(Serialize, Deserialize)]
pub(crate) struct Exposure {
    pub(crate) point: Point,
    pub(crate) offset: usize,
}

impl Exposure {
    /// The offset's largest value, if it looks like an exposure.
    pub(crate) fn suspected(&self, rows: &Rows<'_>, control: &Control) -> Result<Option<f64>> {
        let sums = rows.run(self, control)?;
        let Some(&[most, negative, positive, total, sizes, powers, differences]) =
            sums.first_chunk()
        else {
            return Ok(None);
        };
        let gain = differences / total + (powers / sizes).ln();
        let is_likelier = gain > GAIN && gain * positive > TOTAL_GAIN;
        Ok((negative == 0.0 && (most > ABSURD || is_likelier)).then_some(most))
    }
}

impl RowSums for Exposure {
    const NAME: &'static str = "exposure";

    fn point(&self) -> &Point {
        &self.point
    }

    fn len(&self, _: &Codebook) -> usize {
        7
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, rows: &Selection<'_>) {
        let mut buffer = [0.0; BLOCK];
        let offsets = fitted.block.table.numbers(self.offset, rows, &mut buffer);
        for (row, &offset) in fitted.rows().zip(offsets) {
            let outcome = row.weight * row.outcome;
            let terms = [
                offset,
                f64::from(offset < 0.0),
                f64::from(outcome > 0.0),
                outcome,
                row.weight * offset,
                row.weight * offset.min(ABSURD).exp(),
                if outcome > 0.0 { outcome * (offset.ln() - offset) } else { 0.0 },
            ];
            Self::combine(sums, &terms);
        }
    }

    fn combine(sums: &mut [f64], other: &[f64]) {
        sums[0] = sums[0].max(other[0]);
        add(&mut sums[1..], &other[1..]);
    }
}
