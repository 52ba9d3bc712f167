//! Standard errors: of slopes, of any combination of parameters, of every level and of predictions.

mod distribution;
mod filling;
mod inference;
mod jackknife;
mod leverage;
mod meat;
mod outer;
mod sandwich;
mod scores;
mod spread;

pub use distribution::{Estimate, Test};
pub(crate) use distribution::{check_alpha, critical_value, wald};
pub use inference::Inference;
pub(crate) use inference::{Nesting, Plan};
pub(crate) use leverage::Leverage;
pub(crate) use meat::{ClusterMeat, RowMeat};
pub(crate) use sandwich::{Combinations, Covariance, Sandwich};
pub(crate) use scores::{ClusterScores, RowScores};
pub use spread::Note;
pub(crate) use spread::{LevelErrors, Spread};
