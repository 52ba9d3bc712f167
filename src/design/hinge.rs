//! The squared hinge, which the search for separation minimises in the place of a likelihood.
//!
//! A *candidate* is a row that an infinite predictor of sign s would fit perfectly, and that is not
//! yet known to be bounded. With z a row's product with the coefficients, its loss is (1 - sz)² until
//! sz reaches one, and zero from there. Every other row's is z².

use serde::{Deserialize, Serialize};

use super::iterate::Evaluation;
use super::row_block::RowBlock;
use crate::model::Family;
use crate::parallel::BLOCK;

/// A candidate is past the hinge by more than rounding from here.
const PAST: f64 = 1.0 + 1e-9;
/// Such a row has no curvature, but a solve needs a positive weight. It is this over z², so that
/// rows which are far out may move far, and at least the second.
const DAMPING: f64 = 1e-6;
const LEAST_DAMPING: f64 = 1e-10;

/// The rounds that the search has finished. They say which rows are still candidates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hinge {
    pub(crate) rounds: Vec<Round>,
}

/// A minimum of the loss. The candidates that fall short of one by more than `slack` are bounded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Round {
    pub(crate) coefficients: Vec<f64>,
    pub(crate) slack: f64,
}

impl Hinge {
    /// Each loaded row's s, or zero if it is no candidate.
    pub(crate) fn signs(
        &self,
        family: Family,
        block: &RowBlock<'_>,
        outcomes: &[f64; BLOCK],
    ) -> [f64; BLOCK] {
        let mut signs = outcomes.map(|outcome| f64::from(family.boundary(outcome)));
        let mut products = [0.0; BLOCK];
        for Round { coefficients, slack } in &self.rounds {
            block.dot(coefficients, &mut products);
            for (sign, product) in signs.iter_mut().zip(products) {
                if 1.0 - *sign * product > *slack {
                    *sign = 0.0;
                }
            }
        }
        signs
    }

    /// What a row's product lacks of one that has no loss.
    pub(crate) fn residual(sign: f64, product: f64) -> f64 {
        if sign == 0.0 { -product } else { sign * (1.0 - sign * product).max(0.0) }
    }

    /// Writes the weights of a Newton step, and its outcome as the dense value `residual`.
    pub(super) fn linearise(
        &self,
        family: Family,
        block: &mut RowBlock<'_>,
        at: &Evaluation,
        residual: usize,
    ) {
        let signs = self.signs(family, block, &at.outcomes);
        for (i, &product) in at.predictors[..block.len].iter().enumerate() {
            let damped = || (DAMPING / (product * product)).max(LEAST_DAMPING);
            let weight = if signs[i] * product > PAST { damped() } else { 1.0 };
            block.values[(i, residual)] = Self::residual(signs[i], product);
            (block.weights[i], block.information[i]) = (weight, weight);
        }
    }
}
