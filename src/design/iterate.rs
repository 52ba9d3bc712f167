//! The point at which a generalised model is linearised.
//!
//! A row's working weight and working residual follow from its linear predictor, and that from the
//! coefficients. So every pass computes them afresh, and no row keeps any state.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::hinge::Hinge;
use super::row_block::RowBlock;
use crate::family::{Information, Likelihood};
use crate::index::Selection;
use crate::parallel::BLOCK;

/// A weight is held above this, so that the score over it is finite and so is the square of that.
const LEAST_WEIGHT: f64 = 1e-130;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Iterate {
    pub(crate) likelihood: Likelihood,
    pub(crate) information: Information,
    /// By coordinate: a row's product with these is its linear predictor. An offset's is one.
    /// Those of slopes are the reported ones, which the weights do not change.
    pub(crate) coefficients: Vec<f64>,
    /// The outcome, among the columns of numbers.
    pub(crate) outcome: usize,
    /// The dense value that holds the working residual. It is zero until that is written.
    pub(crate) residual: usize,
    /// In the search for separation, what stands in for the likelihood.
    pub(crate) hinge: Option<Arc<Hinge>>,
}

/// What a block of rows has at an iterate.
#[derive(Clone)]
pub(crate) struct Evaluation {
    pub(crate) outcomes: [f64; BLOCK],
    pub(crate) predictors: [f64; BLOCK],
}

impl Default for Evaluation {
    fn default() -> Self {
        Self { outcomes: [0.0; BLOCK], predictors: [0.0; BLOCK] }
    }
}

impl Iterate {
    /// The outcome and the linear predictor of the `rows` that `block` has loaded as reported.
    pub(crate) fn evaluate(
        &self,
        block: &RowBlock<'_>,
        rows: &Selection<'_>,
        out: &mut Evaluation,
    ) {
        let outcomes = block.table.numbers(self.outcome, rows, &mut out.predictors);
        out.outcomes[..block.len].copy_from_slice(outcomes);
        block.dot(&self.coefficients, &mut out.predictors);
    }

    /// Multiplies the block's weights by the information, and writes its working residuals.
    pub(super) fn linearise(&self, block: &mut RowBlock<'_>, rows: &Selection<'_>) {
        let mut at = Evaluation::default();
        self.evaluate(block, rows, &mut at);
        if let Some(hinge) = &self.hinge {
            return hinge.linearise(self.likelihood.family, block, &at, self.residual);
        }
        let (&Self { likelihood, information, .. }, len) = (self, block.len.min(BLOCK));
        let mut residuals = [0.0; BLOCK];
        if block.layout.working.column.is_none() {
            block.weights.fill(1.0);
        }
        likelihood.family.specialise(
            #[inline(always)]
            |family| {
                let likelihood = Likelihood { family, ..likelihood };
                for (i, residual) in residuals[..len].iter_mut().enumerate() {
                    let row = likelihood.derivatives(information, at.outcomes[i], at.predictors[i]);
                    let weight = row.weight.max(LEAST_WEIGHT);
                    *residual = row.score / weight;
                    block.information[i] = weight;
                    block.weights[i] *= weight;
                }
            },
        );
        let rows = block.values.data.chunks_exact_mut(block.values.cols);
        rows.zip(&residuals[..len]).for_each(|(row, &residual)| row[self.residual] = residual);
    }
}
