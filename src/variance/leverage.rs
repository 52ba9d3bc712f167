//! Exact leverages in the full model. With f a row's levels and z its whitened regressors,
//!
//! ```text
//! h = w (f' (F'WF)⁻ f + z'z)
//! ```
//!
//! The first term reads the inverse only where F'WF itself has entries.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::design::RowBlock;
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
    diagonal: Vec<Vec<f64>>,
    pairs: Vec<Lookup>,
    whitening: Matrix,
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
            whitening,
        })
    }

    /// The diagonal of the inverse of F'WF at one level of one effect.
    pub(super) fn diagonal(&self, effect: usize, code: usize) -> f64 {
        self.diagonal[effect][code]
    }

    /// Writes each row's variance of the fitted value, in units of the error variance.
    pub(crate) fn variances(&self, block: &RowBlock<'_>, scratch: &mut Matrix, out: &mut [f64]) {
        let out = &mut out[..block.len];
        block.project(&self.whitening, scratch);
        out.iter_mut().enumerate().for_each(|(i, out)| *out = dot(scratch.row(i), scratch.row(i)));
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

    /// Writes each row's leverage: that of one copy, if weights are frequencies.
    pub(crate) fn fill(&self, block: &RowBlock<'_>, scratch: &mut Matrix, out: &mut [f64]) {
        self.variances(block, scratch, out);
        let rows = out[..block.len].iter_mut().zip(block.unit_weights());
        rows.for_each(|(out, weight)| *out *= weight);
    }
}
