//! Cross-products of the rows, from counts and sums that can be merged.

mod cells;
mod cross;
mod distinct;
mod gram;
mod grid;
mod groups;
mod level_sums;
mod level_values;
mod row_loop;
mod waves;
mod windows;
mod within_levels;

pub(crate) use cells::KnownCells;
pub(crate) use cross::Crosser;
pub(crate) use gram::{CrossProducts, Gram, NonZeros, Projected, ProjectedWithDesign};
pub(crate) use groups::Groups;
pub(crate) use level_sums::LevelSums;
pub(crate) use row_loop::{Loaded, Multiplier, RowLoop, Target};
pub(crate) use within_levels::{LevelFactors, orthogonalise};
