//! The steps of a fit, its result, and the questions that the result answers.

mod anderson_rubin;
mod average_effects;
mod bootstrap;
mod centred;
mod components;
mod generalised;
mod hypotheses;
mod instruments;
mod least_squares;
mod levels;
mod normal_equations;
mod parameters;
mod predict;
mod problem;
mod projection;
mod ranking;
mod reduced_form;
mod result;
mod simultaneous;
mod slopes;
mod split;
mod staggered;
mod strength;
mod summary;
mod warnings;

pub use anderson_rubin::AndersonRubin;
pub use average_effects::AverageEffect;
pub use bootstrap::{BootstrapTest, WildBootstrap};
#[cfg(feature = "python")]
pub(crate) use components::Decomposer;
pub use components::{ComponentsSummary, Decomposition, VarianceComponent, VarianceComponents};
pub use generalised::{BiasCorrection, Glm, Scale};
pub use instruments::Instrumented;
pub use least_squares::fit_all;
pub use levels::{Level, Parameter};
pub use normal_equations::NormalEquations;
pub(crate) use parameters::Parameters;
pub use predict::{Predictions, RowValue, Unidentified};
pub use projection::Projection;
pub use ranking::{RankedLevel, Shrink, Shrinkage, ShrunkLevel};
pub(crate) use result::Estimates;
pub use result::{Fit, SumsOfProducts, sums_of_products};
pub use staggered::{EventEstimator, EventStudy, EventStudyFit};
pub(crate) use staggered::{EventTerm, Events};
pub use strength::{EffectiveF, RankTest};
pub use summary::{SolverReport, Summary};
