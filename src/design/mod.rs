//! From a model's terms to the coordinates and weights of its rows, without ever expanding them.

mod basis;
mod bins;
mod change;
mod effect_values;
mod events;
mod hinge;
mod iterate;
mod layout;
mod row_block;
mod strip;
mod variables;
mod working;

pub(crate) use basis::{Basis, LevelPairs, MOST_COLUMNS, packed};
pub(crate) use bins::BinnedLevels;
pub(crate) use change::{Displacement, Recoding, Setting, Varied};
pub(crate) use effect_values::EffectValues;
pub(crate) use hinge::{Hinge, Round};
pub(crate) use iterate::{Evaluation, Iterate};
pub(crate) use layout::{Keyed, Layout, Product};
pub(crate) use row_block::{RowBlock, padded};
pub(crate) use variables::{Design, Roles, SharedVariable, SlopeLevels, Variable};
pub(crate) use working::Working;
