//! The negative binomial's derivatives in τ = ln θ, summed over the rows.

use serde::{Deserialize, Serialize};

use super::pass::{Fitted, Point, RowSums};
use crate::control::Control;
use crate::error::Result;
use crate::family::Likelihood;
use crate::index::{Codebook, Selection};
use crate::parallel::BLOCK;
use crate::rows::Rows;

/// The pass that gives τ's part of the score and of the information.
#[derive(Serialize, Deserialize)]
pub(crate) struct ThetaSums(pub(crate) Point);

pub(crate) struct ThetaBorder {
    pub(crate) score: f64,
    pub(crate) information: f64,
    /// The information between τ and each coordinate.
    pub(crate) cross: Vec<f64>,
}

impl ThetaSums {
    pub(crate) fn border(&self, rows: &Rows<'_>, control: &Control) -> Result<ThetaBorder> {
        let mut cross = rows.run(self, control)?;
        let own = cross.split_off(self.0.layout.order());
        Ok(ThetaBorder { score: own[0], information: own[1], cross })
    }
}

impl RowSums for ThetaSums {
    const NAME: &'static str = "theta";

    fn point(&self) -> &Point {
        &self.0
    }

    fn len(&self, _: &Codebook) -> usize {
        self.0.layout.order() + 2
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, _: &Selection<'_>) {
        let (by_coordinate, own) = sums.split_at_mut(self.0.layout.order());
        let mut cross = [0.0; BLOCK];
        for (cross, row) in cross.iter_mut().zip(fitted.rows()) {
            let theta = self.0.iterate.likelihood.theta_derivatives(row.outcome, row.predictor);
            *cross = row.weight * theta.cross;
            own[0] += row.weight * theta.score;
            own[1] += row.weight * theta.information;
        }
        fitted.block.add_rows(&cross, by_coordinate);
    }
}

/// The pass that gives τ's score and information, and the log-likelihood, at one mean for all.
#[derive(Serialize, Deserialize)]
pub(crate) struct NullTheta {
    pub(crate) point: Point,
    pub(crate) likelihood: Likelihood,
    pub(crate) predictor: f64,
}

impl RowSums for NullTheta {
    const NAME: &'static str = "null theta";

    fn point(&self) -> &Point {
        &self.point
    }

    fn len(&self, _: &Codebook) -> usize {
        3
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, _: &Selection<'_>) {
        let Self { likelihood, predictor, .. } = *self;
        for row in fitted.rows() {
            let theta = likelihood.theta_derivatives(row.outcome, predictor);
            let deviance = likelihood.deviance(row.outcome, predictor);
            sums[0] += row.weight * theta.score;
            sums[1] += row.weight * theta.information;
            sums[2] += row.weight * (likelihood.saturated(row.outcome) - deviance / 2.0);
        }
    }
}
