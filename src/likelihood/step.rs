//! The score that calls for a step, how far the step moves the rows, and what it leaves of the likelihood.

use serde::{Deserialize, Serialize};

use super::pass::{Fitted, Point, RowSums};
use crate::control::Control;
use crate::error::Result;
use crate::family::{Information, Likelihood};
use crate::index::{Codebook, Selection};
use crate::model::Family;
use crate::parallel::BLOCK;
use crate::rows::Rows;

/// The pass that gives the gradient of the log-likelihood, by coordinate.
#[derive(Serialize, Deserialize)]
pub(crate) struct Gradient(pub(crate) Point);

impl RowSums for Gradient {
    const NAME: &'static str = "gradient";

    fn point(&self) -> &Point {
        &self.0
    }

    fn len(&self, _: &Codebook) -> usize {
        self.0.layout.order()
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, _: &Selection<'_>) {
        let (likelihood, mut scores) = (self.0.iterate.likelihood, [0.0; BLOCK]);
        likelihood.family.specialise(
            #[inline(always)]
            |family| {
                let likelihood = Likelihood { family, ..likelihood };
                for (score, row) in scores.iter_mut().zip(fitted.rows()) {
                    let own =
                        likelihood.derivatives(Information::Observed, row.outcome, row.predictor);
                    *score = row.weight * own.score;
                }
            },
        );
        fitted.block.add_rows(&scores, sums);
    }
}

/// The pass that measures a step, which stands in the place of the point's coefficients.
#[derive(Serialize, Deserialize)]
pub(crate) struct Moves(pub(crate) Point);

/// The most that a step moves any row's linear predictor.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    /// Towards the infinity that would fit the row perfectly.
    pub(crate) outwards: f64,
    /// In any other way. It is infinite if the step is not a number.
    pub(crate) inwards: f64,
    /// The largest size of an outcome.
    pub(crate) outcome: f64,
}

impl Reach {
    pub(crate) fn largest(self) -> f64 {
        self.outwards.max(self.inwards)
    }
}

impl Moves {
    pub(crate) fn reach(&self, rows: &Rows<'_>, control: &Control) -> Result<Reach> {
        let sums = rows.run(self, control)?;
        let is_finite = self.0.iterate.coefficients.iter().all(|value| value.is_finite());
        let inwards = if is_finite { sums[1] } else { f64::INFINITY };
        Ok(Reach { outwards: sums[0], inwards, outcome: sums[2] })
    }
}

impl RowSums for Moves {
    const NAME: &'static str = "moves";

    fn point(&self) -> &Point {
        &self.0
    }

    fn len(&self, _: &Codebook) -> usize {
        3
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, _: &Selection<'_>) {
        // The bits of sizes order as the sizes do, and their maximum vectorises.
        let size = |value: f64| value.abs().to_bits() as i64;
        let most = self.0.iterate.likelihood.family.specialise(
            #[inline(always)]
            |family| {
                let (mut outwards, mut inwards, mut outcome) = (0, 0, 0);
                for row in fitted.rows() {
                    let is_outwards = row.predictor * f64::from(family.boundary(row.outcome)) > 0.0;
                    outwards = outwards.max(if is_outwards { size(row.predictor) } else { 0 });
                    inwards = inwards.max(if is_outwards { 0 } else { size(row.predictor) });
                    outcome = outcome.max(size(row.outcome));
                }
                [outwards, inwards, outcome]
            },
        );
        Self::combine(sums, &most.map(|bits| f64::from_bits(bits as u64)));
    }

    fn combine(sums: &mut [f64], other: &[f64]) {
        sums.iter_mut().zip(other).for_each(|(own, &other)| *own = own.max(other));
    }
}

/// The pass that gives minus twice the log-likelihood, but for what no parameter changes.
#[derive(Serialize, Deserialize)]
pub(crate) struct Loss(pub(crate) Point);

impl RowSums for Loss {
    const NAME: &'static str = "loss";

    fn point(&self) -> &Point {
        &self.0
    }

    fn len(&self, _: &Codebook) -> usize {
        1
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, _: &Selection<'_>) {
        let likelihood = self.0.iterate.likelihood;
        let has_theta = likelihood.family == Family::NegativeBinomial;
        let losses = fitted.rows().map(|row| {
            let saturated = if has_theta { likelihood.saturated(row.outcome) } else { 0.0 };
            row.weight * (likelihood.deviance(row.outcome, row.predictor) - 2.0 * saturated)
        });
        sums[0] += losses.sum::<f64>();
    }
}
