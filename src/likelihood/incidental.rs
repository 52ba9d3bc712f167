//! How the noise in the estimates of a row's own levels biases what is computed from its predictor.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::pass::{Fitted, Point, RowSums};
use crate::design::RowBlock;
use crate::family::Information;
use crate::index::{Codebook, Selection};
use crate::model::Family;
use crate::parallel::BLOCK;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Incidental {
    /// By coordinate: one over a level's information, and zero for the others.
    pub(crate) variances: Vec<f64>,
    /// With lags, the part of each row's unit's error that its earlier rows made. Only rows in memory
    /// have it, so it never travels.
    #[serde(skip)]
    pub(crate) inherited: Option<Arc<Vec<f64>>>,
}

/// The same for a block of rows.
pub(crate) struct Noise {
    variances: [f64; BLOCK],
    inherited: [f64; BLOCK],
}

impl Noise {
    /// The bias of a function of row `i`'s predictor that has these derivatives.
    pub(crate) fn bias(&self, i: usize, first: f64, second: f64) -> f64 {
        self.inherited[i] * first + self.variances[i] * second / 2.0
    }
}

impl Incidental {
    pub(crate) fn noise(&self, block: &RowBlock<'_>, rows: &Selection<'_>) -> Noise {
        let mut noise = Noise { variances: [0.0; BLOCK], inherited: [0.0; BLOCK] };
        block.dot(&self.variances, &mut noise.variances);
        if let Some(inherited) = &self.inherited {
            rows.read(inherited, &mut noise.inherited, |value| value);
        }
        noise
    }
}

/// The pass that gives minus the expectation of a binary model's score, by coordinate.
#[derive(Serialize, Deserialize)]
pub(crate) struct ScoreBias {
    pub(crate) point: Point,
    pub(crate) incidental: Incidental,
}

impl RowSums for ScoreBias {
    const NAME: &'static str = "score bias";

    fn point(&self) -> &Point {
        &self.point
    }

    fn len(&self, _: &Codebook) -> usize {
        self.point.layout.order()
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, rows: &Selection<'_>) {
        let (likelihood, mut multipliers) = (self.point.iterate.likelihood, [0.0; BLOCK]);
        let noise = self.incidental.noise(&fitted.block, rows);
        for (i, row) in fitted.rows().enumerate() {
            let at = likelihood.derivatives(Information::Expected, row.outcome, row.predictor);
            // The mean's second derivative over its first.
            let bend = match likelihood.family {
                Family::Probit => -row.predictor,
                _ => -(row.predictor / 2.0).tanh(),
            };
            multipliers[i] = row.weight * noise.bias(i, at.weight, at.weight * bend);
        }
        fitted.block.add_rows(&multipliers, sums);
    }
}
