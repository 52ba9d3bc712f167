//! Sums over the rows of a generalised model at one iterate, beside its normal equations.

mod balance;
mod exposure;
mod hinge;
mod incidental;
mod partial;
mod pass;
mod step;
mod theta;
mod totals;

pub(crate) use balance::Balance;
pub(crate) use exposure::Exposure;
pub(crate) use hinge::{AlongHinge, Trial};
pub(crate) use incidental::{Incidental, ScoreBias};
pub(crate) use partial::{Change, NonBinary, PartialEffects, PartialSums};
pub(crate) use pass::{Fitted, Point, RowSums};
pub(crate) use step::{Gradient, Loss, Moves, Reach};
pub(crate) use theta::{NullTheta, ThetaSums};
pub(crate) use totals::{Sums, Totals};
