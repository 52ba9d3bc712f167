//! From a model's terms to the coordinates of its rows, without ever expanding them.

mod block;
mod layout;
mod model;
mod strip;
mod term;
mod variables;
mod vcov;

pub(crate) use block::{Block, padded};
pub(crate) use layout::{Keyed, Layout};
pub use model::Model;
pub use term::{Reference, Term};
pub(crate) use variables::{Design, Roles, Variable};
pub use vcov::{ClusterFactor, EffectCount, Ssc, Vcov};
