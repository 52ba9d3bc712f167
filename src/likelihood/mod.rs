//! Sums over the rows of a generalised model at one iterate, beside its normal equations.

mod balance;
mod pass;
mod step;
mod theta;
mod totals;

pub(crate) use balance::Balance;
pub(crate) use pass::{Fitted, Point, RowSums};
pub(crate) use step::{Loss, Moves, Reach};
pub(crate) use theta::{NullTheta, ThetaSums};
pub(crate) use totals::{Sums, Totals};
