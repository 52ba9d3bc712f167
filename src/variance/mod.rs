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
mod origins;
mod periods;
mod places;
mod ranks;
mod refits;
mod reliance;
mod rounding;
mod sandwich;
mod satterthwaite;
mod scores;
mod simulated;
mod simultaneous;
mod theta;
mod ties;
mod wild;

pub(crate) use covariance::{Combinations, Covariance};
pub use distribution::{Estimate, Test};
pub(crate) use distribution::{
    boundary, check_alpha, critical_value, f_critical_value, noncentral_critical_value, wald,
};
pub(crate) use estimator::Estimator;
pub use estimator::Inference;
pub use levels::Note;
pub(crate) use levels::{Differences, LevelCovariance, LevelErrors, LevelVariances, Posterior};
pub(crate) use leverage::Leverage;
pub(crate) use meat::{ClusterMeat, RowMeat};
pub(crate) use nesting::{CountClusters, Nesting};
pub use origins::Center;
pub(crate) use origins::Origins;
pub(crate) use periods::places as places_in_time;
pub(crate) use ranks::{DegreesOfFreedom, Ranking};
pub(crate) use reliance::{FEW_TREATED, ReliancePass, count_clusters};
pub(crate) use sandwich::Sandwich;
pub(crate) use scores::{ClusterScores, Residual, RowScores, ScoreProducts};
pub use simulated::Tolerance;
pub(crate) use simulated::{Costs, RowDraws, simulate_leverages};
pub(crate) use simultaneous::simultaneous_intervals;
pub(crate) use theta::{ThetaByCluster, ThetaMeat, ThetaScores, ThetaShare};
pub(crate) use ties::ExactRows;
pub use wild::WildWeights;
pub(crate) use wild::{Draws, Plan};
