//! Cross-products of the rows, from counts and sums that can be merged.

mod cross;
mod distinct;
mod gram;
mod grid;
mod groups;
mod sweep;

pub(crate) use cross::Crosser;
pub(crate) use gram::{Gram, Normal, Pattern, Projected};
pub(crate) use groups::Groups;
pub(crate) use sweep::{Loaded, Multiplier, Sweep, Target};
