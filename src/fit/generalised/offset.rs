//! Says so when an offset looks like an exposure, whether the fit then converges or not.

use super::start::Coefficients;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::family::Information;
use crate::fit::problem::Problem;
use crate::likelihood::Exposure;
use crate::model::Family;

/// It costs a pass, unless a typical row's offset is negative.
pub(super) fn doubt(
    problem: &Problem<'_>,
    family: Family,
    control: &Control,
) -> Result<Option<String>> {
    let has_log_link = matches!(family, Family::Poisson | Family::NegativeBinomial | Family::Gamma);
    let Some(name) = problem.models[0].offset.as_ref().filter(|_| has_log_link) else {
        return Ok(None);
    };
    let offset = (**problem.rows.schema()).clone().number(name);
    if problem.census.centres[offset] < 0.0 {
        return Ok(None);
    }
    let point = Coefficients::start(problem).point(problem, family, Information::Observed);
    let most = Exposure { point, offset }.suspected(&problem.rows, control)?;
    Ok(most.map(|most| {
        format!(
            "the offset {name:?} looks like an exposure: it multiplies a mean by up to exp({most:.1}), \
             and the outcome does not rise so fast; an offset is the logarithm of an exposure, as in \
             log({name})"
        )
    }))
}

/// The failure of an iteration, put down to the offset if that is in `doubt`.
pub(super) fn blame(error: Error, doubt: Option<&String>) -> Error {
    match (error, doubt) {
        (Error::NotConverged { steps, .. }, Some(doubt)) => {
            Error::NotConverged { steps, cause: doubt.clone() }
        }
        (Error::Solver(cause), Some(doubt)) => Error::Solver(format!("{doubt} ({cause})")),
        (error, _) => error,
    }
}
