//! The indicators of a staggered treatment, each a sum of the coordinates of its cells.

use super::layout::Keyed;
use super::variables::Variable;
use crate::error::Result;
use crate::index::{Codebook, Schema};
use crate::model::SunAbraham;
use crate::rows::Cohorts;

/// `cells` is the block of the factor that pairs the cohorts with the periods.
pub(super) fn indicators(
    treatment: &SunAbraham,
    cells: &Keyed,
    schema: &Schema,
    codebook: &Codebook,
) -> Result<Vec<Variable>> {
    let variable = |(key, codes): (_, Vec<usize>)| Variable {
        coordinates: codes.into_iter().map(|code| cells.offset + code).collect(),
        ..Variable::indicator(treatment.name(key))
    };
    Ok(Cohorts::new(treatment, schema, codebook)?.indicators()?.into_iter().map(variable).collect())
}
