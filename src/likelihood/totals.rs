//! The sums from which a fit's deviance and log-likelihood follow, and those of a constant alone.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::pass::{Fitted, Point, RowSums};
use crate::control::Control;
use crate::error::Result;
use crate::family::Likelihood;
use crate::index::{Codebook, Selection};
use crate::model::Family;
use crate::parallel::BLOCK;
use crate::rows::Rows;

/// The terms that depend on the outcome alone are looked up for counts below this.
const SMALL_COUNTS: usize = 256;

#[derive(Serialize, Deserialize)]
pub(crate) struct Totals {
    point: Point,
    /// The linear predictor of any one typical mean.
    typical: f64,
    #[serde(skip)]
    of_counts: OnceLock<Vec<OfOutcome>>,
}

/// Each is a sum over the rows, times the user's weights.
pub(crate) struct Sums {
    pub(crate) weight: f64,
    pub(crate) outcome: f64,
    pub(crate) deviance: f64,
    pub(crate) pearson: f64,
    pub(crate) saturated: f64,
    /// The deviance of the typical mean.
    pub(crate) typical_deviance: f64,
    /// Of the outcomes that are not whole numbers.
    pub(crate) fractional: f64,
    /// The plain sum of the logarithms of analytic weights, under the Gaussian.
    pub(crate) log_weights: f64,
}

#[derive(Clone, Copy)]
struct OfOutcome {
    saturated: f64,
    typical_deviance: f64,
}

impl Totals {
    pub(crate) fn new(point: Point, typical: f64) -> Self {
        Self { point, typical, of_counts: OnceLock::new() }
    }

    pub(crate) fn sums(&self, rows: &Rows<'_>, control: &Control) -> Result<Sums> {
        let sums = rows.run(self, control)?;
        let own = |k: usize| self.point.layout.working.in_own_units(sums[k]);
        Ok(Sums {
            weight: own(0),
            outcome: own(1),
            deviance: own(2),
            pearson: own(3),
            saturated: own(4),
            typical_deviance: own(5),
            fractional: own(6),
            log_weights: sums[7],
        })
    }

    fn of_outcome(&self, outcome: f64) -> OfOutcome {
        let likelihood = self.point.iterate.likelihood;
        OfOutcome {
            saturated: likelihood.saturated(outcome),
            typical_deviance: likelihood.deviance(outcome, self.typical),
        }
    }
}

impl RowSums for Totals {
    const NAME: &'static str = "totals";

    fn point(&self) -> &Point {
        &self.point
    }

    fn len(&self, _: &Codebook) -> usize {
        8
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, _: &Selection<'_>) {
        let (likelihood, working) = (self.point.iterate.likelihood, &self.point.layout.working);
        let tabulate = || (0..SMALL_COUNTS).map(|count| self.of_outcome(count as f64)).collect();
        let of_counts = self.of_counts.get_or_init(tabulate);
        let has_precisions = likelihood.family == Family::Gaussian && !working.frequency;
        let mut own = [0.0; 8];
        let (mut deviances, mut residuals) = ([0.0; BLOCK], [0.0; BLOCK]);
        likelihood.family.specialise(
            #[inline(always)]
            |family| {
                let likelihood = Likelihood { family, ..likelihood };
                for (out, row) in residuals.iter_mut().zip(fitted.rows()) {
                    *out = likelihood.pearson_residual(row.outcome, row.predictor);
                }
                for (out, row) in deviances.iter_mut().zip(fitted.rows()) {
                    *out = likelihood.deviance(row.outcome, row.predictor);
                }
            },
        );
        for (i, row) in fitted.rows().enumerate() {
            let count = row.outcome as usize;
            let is_count = count as f64 == row.outcome;
            let known = of_counts.get(count).filter(|_| is_count).copied();
            let of_outcome = known.unwrap_or_else(|| self.of_outcome(row.outcome));
            let terms = [
                1.0,
                row.outcome,
                deviances[i],
                residuals[i].powi(2),
                of_outcome.saturated,
                of_outcome.typical_deviance,
                f64::from(!is_count),
            ];
            own.iter_mut().zip(terms).for_each(|(sum, term)| *sum += row.weight * term);
            if has_precisions {
                own[7] += working.in_own_units(row.weight).ln();
            }
        }
        Self::combine(sums, &own);
    }
}
