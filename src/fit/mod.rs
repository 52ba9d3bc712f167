//! The steps of a fit, its result, and the questions that the result answers.

mod estimates;
mod hypotheses;
mod levels;
mod normal_equations;
mod predict;
mod result;
mod steps;
mod summary;

pub use levels::Level;
pub use normal_equations::NormalEquations;
pub use predict::{Predictions, RowValue};
pub use result::{Fit, SumsOfProducts, sums_of_products};
pub use steps::fit_all;
pub use summary::{Instrumented, SolverReport, Summary};
