//! Generalised models, by iteratively reweighted least squares on one prepared problem.
//!
//! The last step's regression, on the working residual and under the final weights, is what the fit
//! keeps. So its errors, levels and tests come from the same code as a linear fit's.

mod bias;
mod hypotheses;
mod newton;
mod offset;
mod precision;
mod predict;
mod separation;
mod start;
mod statistics;
mod theta;

use std::sync::Arc;

pub use bias::BiasCorrection;
pub use predict::Scale;
pub(super) use predict::row_residuals;
pub(super) use separation::Separation;
pub use statistics::Glm;

use super::least_squares::covariances_and_null_vectors;
use super::parameters::Parameters;
use super::problem::{Clock, Indexed, Problem};
use super::result::{Fit, Live};
use crate::error::Result;
use crate::model::{Family, Model};
use crate::variance::Estimator;

pub(super) fn fit<'a>(
    model: &Model,
    family: Family,
    indexed: Indexed<'a>,
    clock: &mut Clock<'_>,
) -> Result<Fit<'a>> {
    let control = clock.control;
    let problem = Problem::prepare(&[model], indexed, control)?;

    clock.next("index", "finding starting values");
    let doubt = offset::doubt(&problem, family, control)?;
    let (mut problem, maximum) = separation::maximise_finite(problem, family, clock)
        .map_err(|error| offset::blame(error, doubt.as_ref()))?;
    problem.warnings.extend(doubt);

    clock.next("solve", "computing standard errors");
    let glm = Glm::new(&problem, &maximum, control)?;
    let (observations, system) = (problem.census.observations, &maximum.solved.system);
    let estimator =
        Estimator::new(&model.vcov, model.ssc, observations, system, &problem.rows, control)?;
    let live = Live::of_each_model(problem, maximum.solved, estimator, control).remove(0);
    conclude(live, glm, clock)
}

/// Adds the errors and the summary to the last step's regression.
fn conclude<'a>(mut live: Live<'a>, glm: Glm, clock: &mut Clock<'_>) -> Result<Fit<'a>> {
    live.glm = Some(glm);
    live.estimator = live.with_theta_share()?;
    let (mut covariances, null_vectors) =
        covariances_and_null_vectors(std::slice::from_ref(&live))?;
    let parameters = Arc::new(Parameters::new(&live, &null_vectors)?);

    clock.next("variance", "summarising");
    Fit::conclude(live, covariances.remove(0), parameters, clock.laps.clone())
}
