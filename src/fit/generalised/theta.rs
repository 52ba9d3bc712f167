//! The negative binomial's steps in τ = ln θ.

use super::start::Coefficients;
use crate::control::Control;
use crate::error::Result;
use crate::family::Likelihood;
use crate::likelihood::{NullTheta, Point, ThetaSums};
use crate::matrix::{axpy, dot};
use crate::model::Family;
use crate::regress::{Regression, System};
use crate::rows::Rows;

/// The likelihood is not concave in τ, so no step is trusted beyond this.
const LONGEST_STEP: f64 = 1.5;
/// The model is a Poisson once θ is so many times the largest outcome.
pub(super) const UNBOUNDED: f64 = 1e6;
/// A constant alone is fitted when its step is below this. Its likelihood is then within the square.
const NULL_TOLERANCE: f64 = 1e-7;

/// Newton's step where that leads uphill, and otherwise the longest that does.
fn uphill(score: f64, information: f64) -> f64 {
    match information > 0.0 {
        true => (score / information).clamp(-LONGEST_STEP, LONGEST_STEP),
        false => LONGEST_STEP.copysign(score),
    }
}

/// Turns Newton's `step` at a known θ into that of all the parameters together.
pub(super) fn extend(
    step: &mut Coefficients,
    point: Point,
    (system, regression): (&System, &Regression),
    rows: &Rows<'_>,
    control: &Control,
) -> Result<()> {
    let border = ThetaSums(point).border(rows, control)?;
    let response = regression.solve(system, &border.cross, control)?;
    let slopes = regression.solve_variables(system, &border.cross, control)?;
    step.log_theta = uphill(
        border.score - dot(&border.cross, &step.by_coordinate),
        border.information - dot(&border.cross, &response),
    );
    axpy(&mut step.by_coordinate, -step.log_theta, &response);
    axpy(&mut step.slopes, -step.log_theta, &slopes);
    Ok(())
}

/// The greatest log-likelihood of one `mean` for every row, or its limit as θ grows.
pub(super) fn null_likelihood(
    point: &Point,
    mean: f64,
    rows: &Rows<'_>,
    control: &Control,
) -> Result<f64> {
    // The maximum lies between these, of which one is finite after the first pass.
    let (mut below, mut above) = (f64::NEG_INFINITY, f64::INFINITY);
    let mut log_theta = 0.0f64;
    loop {
        let likelihood = Likelihood { family: Family::NegativeBinomial, theta: log_theta.exp() };
        let pass = NullTheta { point: point.clone(), likelihood, predictor: mean.ln() };
        let sums = rows.run(&pass, control)?;
        let step = uphill(sums[0], sums[1]);
        *(if step > 0.0 { &mut below } else { &mut above }) = log_theta;
        let is_poisson = likelihood.theta > UNBOUNDED * UNBOUNDED * mean.max(1.0);
        if is_poisson || step.is_nan() || step.abs().min(above - below) < NULL_TOLERANCE {
            return Ok(point.layout.working.in_own_units(sums[2]));
        }
        log_theta += step;
        if log_theta <= below || log_theta >= above {
            log_theta = below.midpoint(above);
        }
    }
}
