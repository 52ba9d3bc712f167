//! Drops separated rows by their values, so that no row keeps any state.

use serde::{Deserialize, Serialize};

use super::table::Table;
use crate::control::Control;
use crate::error::Result;
use crate::index::Selection;
use crate::parallel::BLOCK;

/// A combination of regressors and effects whose size is at least a half in the rows that it
/// separates, and rounding error in the others.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Certificate {
    pub(crate) summands: Vec<Summand>,
}

/// A coefficient times the product of some columns of numbers, less a shift.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Summand {
    /// The factor whose levels have the coefficients. Without one, there is a single coefficient.
    pub(crate) factor: Option<usize>,
    pub(crate) coefficients: Vec<f64>,
    pub(crate) numbers: Vec<usize>,
    pub(crate) shift: f64,
}

/// Within the gap between the two kinds of row.
const CUT: f64 = 0.25;

impl Certificate {
    /// The same for a codebook of fewer levels, which have these `codes` in the present one.
    pub(super) fn recoded(&self, codes: &[Vec<u32>]) -> Self {
        let mut recoded = self.clone();
        for Summand { factor, coefficients, .. } in &mut recoded.summands {
            if let Some(factor) = *factor {
                *coefficients = codes[factor].iter().map(|&c| coefficients[c as usize]).collect();
            }
        }
        recoded
    }

    /// Drops its rows from a table that has the same codebook.
    pub(super) fn apply(&self, table: &mut Table<'_>, control: &Control) -> Result<()> {
        let fill = |(): &mut (), rows: &Selection<'_>, out: &mut [f64]| {
            self.summands.iter().for_each(|summand| summand.add_to(table, rows, out));
        };
        let values = table.collect(control, || (), fill)?;
        let dropped: Vec<bool> = values.iter().map(|value| value.abs() > CUT).collect();
        if dropped.contains(&true) { table.drop_rows(&dropped) } else { Ok(()) }
    }
}

impl Summand {
    fn add_to(&self, table: &Table<'_>, rows: &Selection<'_>, out: &mut [f64]) {
        let (mut products, mut buffer, mut codes) = ([1.0; BLOCK], [0.0; BLOCK], [0; BLOCK]);
        for &number in &self.numbers {
            let values = table.numbers(number, rows, &mut buffer);
            products.iter_mut().zip(values).for_each(|(product, value)| *product *= value);
        }
        if let Some(factor) = self.factor {
            table.codes[factor].read(rows, &mut codes);
        }
        for ((out, product), code) in out.iter_mut().zip(products).zip(codes) {
            *out += self.coefficients[code as usize] * (product - self.shift);
        }
    }
}
