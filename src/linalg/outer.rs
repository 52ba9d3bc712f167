//! The parts of a dense sum of the outer products of sparse vectors.

use std::ops::Range;

use crate::control::Control;
use crate::error::Result;
use crate::parallel::{reduce, threads};
use crate::thresholds::Threshold;

/// The products that repay clearing and merging one cell of a lane's own table.
const WORK_PER_CELL: Threshold = Threshold::new(8);
const MOST_LANES: Threshold = Threshold::new(64).lowered_to(5);
/// The cells of all the lanes' tables, 256 MB, unless two tables have more.
const MOST_CELLS: usize = 1 << 25;

/// A vector's entries. No index comes twice.
#[derive(Default)]
pub(crate) struct SparseVector {
    pub(crate) indices: Vec<u32>,
    pub(crate) values: Vec<f64>,
}

impl SparseVector {
    pub(crate) fn clear(&mut self) {
        self.indices.clear();
        self.values.clear();
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, index: usize, value: f64) {
        self.indices.push(index as u32);
        self.values.push(value);
    }

    #[inline(always)]
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, f64)> {
        self.indices.iter().zip(&self.values).map(|(&index, &value)| (index as usize, value))
    }
}

/// A sum that takes terms in any order, and is read and cleared in the time of its entries.
pub(crate) struct SparseAccumulator {
    /// For each index, one more than its place in the sum, or zero.
    places: Vec<u32>,
    sum: SparseVector,
}

impl SparseAccumulator {
    pub(crate) fn new(len: usize) -> Self {
        Self { places: vec![0; len], sum: SparseVector::default() }
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, index: usize, value: f64) {
        match self.places[index] {
            0 => {
                self.sum.push(index, value);
                self.places[index] = self.sum.indices.len() as u32;
            }
            place => self.sum.values[place as usize - 1] += value,
        }
    }

    /// The entries, in the order of their first terms.
    pub(crate) fn sum(&self) -> &SparseVector {
        &self.sum
    }

    pub(crate) fn clear(&mut self) {
        self.sum.indices.iter().for_each(|&index| self.places[index as usize] = 0);
        self.sum.clear();
    }
}

/// Adds `scale` times a sparse vector to a dense one.
#[inline(always)]
pub(crate) fn scatter(sums: &mut [f64], scale: f64, indices: &[u32], values: &[f64]) {
    for (&index, value) in indices.iter().zip(values) {
        sums[index as usize] += scale * value;
    }
}

/// The lanes of a sum in which each has a dense table to itself. Their number follows from the
/// sizes alone.
#[derive(Clone, Copy)]
pub(crate) struct Lanes(usize);

impl Lanes {
    /// For about `work` products into a table of so many `cells`. It reserves the tables.
    pub(crate) fn new(work: usize, cells: usize, control: &Control) -> Result<Self> {
        let affordable = (MOST_CELLS / cells.max(1)).clamp(2, MOST_LANES.get());
        let repaid = (work / (WORK_PER_CELL.get() * cells).max(1)).clamp(1, affordable);
        // The tree of a sum halves its range.
        let count = 1 << repaid.ilog2();
        let at_once = count.min(2 * threads());
        let advice = "use fewer regressors or levels, or allow more memory";
        control.reserve(8 * (at_once * cells) as u64, "the regressors' cross-products", advice)?;
        Ok(Self(count))
    }

    /// The merged results of `lane`, on runs of so many items.
    pub(crate) fn sum<T: Send>(
        self,
        items: usize,
        lane: &(dyn Fn(Range<usize>) -> Result<T> + Sync),
        merge: &(dyn Fn(&mut T, T) + Sync),
    ) -> Result<T> {
        reduce(0..items, items.div_ceil(self.0), lane, merge)
    }
}
