//! Cross-products of the rows, from counts and sums that can be merged.

mod cross;
mod gram;
mod sweep;

pub(crate) use cross::{Crosser, Groups};
pub(crate) use gram::{Gram, Normal, Pattern, Projected};
pub(crate) use sweep::{Multiplier, Sweep, Target, add_products};
