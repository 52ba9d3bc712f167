//! Exact leverages in the full model. With f a row's levels and z its whitened regressors,
//!
//! ```text
//! h = w (f' (F'WF)⁻ f + z'z)
//! ```
//!
//! The first term reads the inverse only where F'WF itself has entries.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::design::{Layout, RowBlock};
use crate::effects::SelectedInverse;
use crate::error::Result;
use crate::matrix::{Matrix, Sparse, dot};
use crate::regress::{Regression, System};
use crate::thresholds::Threshold;

/// A table up to this many cells is expanded, which spares each row a search.
const EXPANDED_CELLS: Threshold = Threshold::new(1 << 21);

#[derive(Serialize, Deserialize)]
enum Lookup {
    Dense(Matrix),
    Sparse(Sparse),
}

impl Lookup {
    fn new(table: Sparse) -> Self {
        if table.rows() * table.cols > EXPANDED_CELLS.get().max(2 * table.indices.len()) {
            return Self::Sparse(table);
        }
        let mut dense = Matrix::zeros(table.rows(), table.cols);
        (0..table.rows())
            .for_each(|i| table.entries(i).for_each(|(j, value)| dense[(i, j)] = value));
        Self::Dense(dense)
    }

    #[inline(always)]
    fn get(&self, i: u32, j: u32) -> f64 {
        match self {
            Self::Dense(table) => table[(i as usize, j as usize)],
            Self::Sparse(table) => {
                let (indices, values) = table.row(i as usize);
                indices.binary_search(&j).map_or(f64::NAN, |at| values.get(at))
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Leverage {
    /// For each effect of the matrix, in which the eliminated one's blocks are stacked.
    diagonal: Vec<Vec<f64>>,
    pairs: Vec<Lookup>,
    /// Between the blocks of each effect that has slopes.
    siblings: Vec<f64>,
    whitening: Matrix,
}

/// The effect of the matrix that holds a block, and the block's first level there.
fn place(layout: &Layout, block: usize) -> (usize, u32) {
    match block.checked_sub(layout.eliminated_blocks()) {
        None => (0, layout.keyed[block].offset as u32),
        Some(later) => (later + 1, 0),
    }
}

impl Leverage {
    pub(crate) fn new(system: &System, regression: &Regression, control: &Control) -> Result<Self> {
        control.announce("computing leverages");
        system.reserve_lifted(regression.kept.len(), "computing leverages", control)?;
        let inverse = SelectedInverse::new(&system.effects, control)?;
        let whitening = system.lift(&regression.regressors(system, &regression.root));
        Ok(Self {
            diagonal: inverse.diagonal,
            pairs: inverse.tables.into_iter().map(Lookup::new).collect(),
            siblings: inverse.siblings,
            whitening,
        })
    }

    /// The diagonal of the inverse of F'WF.
    pub(super) fn diagonal(&self) -> Vec<f64> {
        self.diagonal.concat()
    }

    /// Writes each row's variance of the fitted value, in units of the error variance.
    pub(crate) fn variances(&self, block: &RowBlock<'_>, scratch: &mut Matrix, out: &mut [f64]) {
        let out = &mut out[..block.len];
        block.project(&self.whitening, scratch);
        out.iter_mut().enumerate().for_each(|(i, out)| *out = dot(scratch.row(i), scratch.row(i)));
        if block.layout.has_slopes() {
            return self.add_with_slopes(block, out);
        }
        let mut pairs = self.pairs.iter();
        for (a, diagonal) in self.diagonal.iter().enumerate() {
            let own = &block.keyed[a].codes;
            out.iter_mut().zip(own).for_each(|(out, &i)| *out += diagonal[i as usize]);
            for (other, table) in block.keyed[a + 1..self.diagonal.len()].iter().zip(&mut pairs) {
                out.iter_mut()
                    .zip(own)
                    .zip(&other.codes)
                    .for_each(|((out, &i), &j)| *out += 2.0 * table.get(i, j));
            }
        }
    }

    /// Adds the effects' part, where some have slopes.
    fn add_with_slopes(&self, block: &RowBlock<'_>, out: &mut [f64]) {
        let (layout, effects) = (block.layout, self.diagonal.len());
        let mut add = |(a, b): (usize, usize), entry: &dyn Fn(u32, u32) -> f64| {
            let (own, other, times) =
                (&block.keyed[a], &block.keyed[b], f64::from(1 + u8::from(a != b)));
            for (i, out) in out.iter_mut().enumerate() {
                *out +=
                    times * own.scales[i] * other.scales[i] * entry(own.codes[i], other.codes[i]);
            }
        };
        for pair in layout.level_pairs() {
            let (effect, first) = place(layout, pair.blocks.0);
            let entries = match pair.slot.checked_sub(layout.levels()) {
                None => &self.diagonal[effect][first as usize..],
                Some(slot) => &self.siblings[slot..],
            };
            add(pair.blocks, &|code, _| entries[code as usize]);
        }
        for a in 0..layout.effects {
            for b in
                (a..layout.effects).filter(|&b| layout.keyed[a].factor != layout.keyed[b].factor)
            {
                let ((left, first), (right, _)) = (place(layout, a), place(layout, b));
                let table = &self.pairs[left * (2 * effects - left - 1) / 2 + right - left - 1];
                add((a, b), &|i, j| table.get(first + i, j));
            }
        }
    }

    /// Writes each row's leverage: that of one copy, if weights are frequencies.
    pub(crate) fn fill(&self, block: &RowBlock<'_>, scratch: &mut Matrix, out: &mut [f64]) {
        self.variances(block, scratch, out);
        let rows = out[..block.len].iter_mut().zip(block.unit_weights());
        rows.for_each(|(out, weight)| *out *= weight);
    }
}
