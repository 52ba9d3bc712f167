//! What the user describes: the model, its terms, its standard errors and its solver.

mod arithmetic;
mod connected;
mod description;
mod family;
mod level_choice;
mod slope;
mod solver;
mod staggered;
mod subset;
mod term;
mod transform;
mod vcov;

pub use arithmetic::Expression;
pub use connected::Connected;
pub use description::Model;
pub(crate) use description::Weights;
pub(crate) use family::Convergence;
pub use family::Family;
pub(crate) use level_choice::{Bin, LevelChoice, LevelSet};
pub(crate) use slope::{MOST_SLOPES, Slope, slope_name};
pub use solver::Solver;
pub(crate) use staggered::EventKey;
pub use staggered::{Aggregate, SunAbraham};
pub(crate) use term::{Coding, Part};
pub use term::{Reference, Term};
pub(crate) use transform::{Binary, Dual, Transform};
pub use vcov::{ClusterFactor, EffectCount, Kernel, Ssc, Vcov};
pub(crate) use vcov::{Grouping, VcovKind};
