//! Standard errors: of slopes, of any combination of parameters, of every level and of predictions.

mod distribution;
mod estimator;
mod jackknife;
mod levels;
mod leverage;
mod meat;
mod nesting;
mod sandwich;
mod scores;

pub use distribution::{Estimate, Test};
pub(crate) use distribution::{check_alpha, critical_value, wald};
pub(crate) use estimator::Estimator;
pub use estimator::Inference;
pub use levels::Note;
pub(crate) use levels::{LevelErrors, LevelVariances};
pub(crate) use leverage::Leverage;
pub(crate) use meat::{ClusterMeat, RowMeat};
pub(crate) use nesting::Nesting;
pub(crate) use sandwich::{Combinations, Covariance, Sandwich};
pub(crate) use scores::{ClusterScores, RowScores};
