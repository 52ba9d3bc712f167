//! Standard errors: of slopes, of any combination of parameters, of every level and of predictions.

mod beta;
mod covariance;
mod distribution;
mod estimator;
mod jackknife;
mod levels;
mod leverage;
mod meat;
mod nesting;
mod periods;
mod reliance;
mod rounding;
mod sandwich;
mod satterthwaite;
mod scores;
mod simulated;
mod theta;
mod ties;

pub(crate) use covariance::{Combinations, Covariance};
pub use distribution::{Estimate, Test};
pub(crate) use distribution::{check_alpha, critical_value, wald};
pub(crate) use estimator::Estimator;
pub use estimator::Inference;
pub use levels::Note;
pub(crate) use levels::{LevelErrors, LevelVariances};
pub(crate) use leverage::Leverage;
pub(crate) use meat::{ClusterMeat, RowMeat};
pub(crate) use nesting::Nesting;
pub(crate) use reliance::ReliancePass;
pub(crate) use sandwich::Sandwich;
pub(crate) use scores::{ClusterScores, RowScores};
pub use simulated::Tolerance;
pub(crate) use simulated::{Costs, RowDraws, simulate_leverages};
pub(crate) use theta::{ThetaMeat, ThetaScores, ThetaShare};
pub(crate) use ties::ExactRows;
