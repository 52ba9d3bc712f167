//! What changing one column of the data does to a row's coordinates.

use serde::{Deserialize, Serialize};

use super::row_block::RowBlock;
use crate::index::{MISSING, Selection};
use crate::model::{Binary, Dual, Transform};
use crate::parallel::BLOCK;

/// A column of numbers, and those that were computed from it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Varied {
    pub(crate) number: usize,
    pub(crate) transforms: Vec<Transform<usize>>,
}

/// Where each level of a keyed block goes when one of its columns is set. It may be [`MISSING`].
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Recoding {
    pub(crate) block: usize,
    pub(crate) codes: Vec<u32>,
}

/// A value that a column is given in every row.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Setting {
    Number(Varied, f64),
    Level(Vec<Recoding>),
}

/// For each loaded row, a sparse vector of coordinates. Each entry has a coordinate and a value a row.
#[derive(Default)]
pub(crate) struct Displacement {
    entries: Vec<Vec<(usize, f64)>>,
}

impl Displacement {
    /// Each row's product with `coefficients`.
    pub(crate) fn dot(&self, coefficients: &[f64]) -> [f64; BLOCK] {
        let mut products = [0.0; BLOCK];
        for entry in &self.entries {
            for (product, &(coordinate, value)) in products.iter_mut().zip(entry) {
                *product += value * coefficients[coordinate];
            }
        }
        products
    }

    /// Adds each row's vector, times its multiplier, to sums by coordinate.
    pub(crate) fn add_rows(&self, multipliers: &[f64; BLOCK], sums: &mut [f64]) {
        for entry in &self.entries {
            for (multiplier, &(coordinate, value)) in multipliers.iter().zip(entry) {
                sums[coordinate] += multiplier * value;
            }
        }
    }
}

impl Varied {
    /// The derivative of the loaded rows in the column.
    pub(crate) fn derivative(&self, block: &RowBlock<'_>, rows: &Selection<'_>) -> Displacement {
        self.displace(block, rows, |value| Dual { value, slope: 1.0 }, |new, _| new.slope)
    }

    /// Each product that the column enters, once it is `replaced`, measured against its own value.
    fn displace(
        &self,
        block: &RowBlock<'_>,
        rows: &Selection<'_>,
        replaced: impl Fn(f64) -> Dual,
        measure: impl Fn(Dual, f64) -> f64,
    ) -> Displacement {
        let (layout, len) = (block.layout, block.len);
        let read = |&number: &usize| -> Vec<Dual> {
            let mut buffer = [0.0; BLOCK];
            let values = block.table.numbers(number, rows, &mut buffer).iter();
            let own = |&value| {
                if number == self.number { replaced(value) } else { Dual::constant(value) }
            };
            values.map(own).collect()
        };
        let transform = |number: usize| self.transforms.iter().find(|each| each.column == number);
        let product = |numbers: &[usize]| {
            numbers.iter().find(|&&n| n == self.number || transform(n).is_some())?;
            let mut products = vec![Dual::constant(1.0); len];
            for number in numbers {
                let undefined = || vec![Dual { value: f64::NAN, slope: f64::NAN }; len];
                let factors = match transform(*number) {
                    Some(transform) => transform.evaluate(len, read).unwrap_or_else(undefined),
                    None => read(number),
                };
                let pairs = products.iter_mut().zip(factors);
                pairs.for_each(|(own, factor)| *own = Binary::Multiply.apply(*own, factor));
            }
            Some(products.into_iter().enumerate())
        };
        let mut entries = Vec::new();
        for (keyed, own) in layout.keyed.iter().zip(&block.keyed) {
            let entry = |(i, new): (usize, Dual)| {
                (keyed.offset + own.codes[i] as usize, measure(new, own.scales[i]))
            };
            entries.extend(product(&keyed.scale).map(|all| all.map(entry).collect()));
        }
        for (j, dense) in layout.dense.iter().enumerate() {
            let entry = |(i, new): (usize, Dual)| {
                let shifted = Dual { value: new.value - dense.shift, ..new };
                (layout.dense_offset + j, measure(shifted, block.values[(i, j)]))
            };
            entries.extend(product(&dense.numbers).map(|all| all.map(entry).collect()));
        }
        Displacement { entries }
    }
}

impl Setting {
    /// The loaded rows under this setting, less the rows as they are. NaN where it makes a
    /// combination of levels that does not occur.
    pub(crate) fn displacement(&self, block: &RowBlock<'_>, rows: &Selection<'_>) -> Displacement {
        let recodings = match self {
            Self::Number(varied, value) => {
                let replaced = |_| Dual::constant(*value);
                return varied.displace(block, rows, replaced, |new, own| new.value - own);
            }
            Self::Level(recodings) => recodings,
        };
        let mut entries = Vec::new();
        for Recoding { block: at, codes } in recodings {
            let (first, own) = (block.layout.keyed[*at].offset, &block.keyed[*at]);
            let cells = || own.codes[..block.len].iter().zip(own.scales);
            let entered = cells().map(|(&code, scale)| match codes[code as usize] {
                MISSING => (first, f64::NAN),
                new => (first + new as usize, scale),
            });
            entries.push(entered.collect());
            entries.push(cells().map(|(&code, scale)| (first + code as usize, -scale)).collect());
        }
        Displacement { entries }
    }
}
