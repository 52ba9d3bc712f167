//! Labels to dense codes, and nothing else.

mod build;
mod codebook;
mod codes;
mod hash;
mod keys;
mod levels;
mod ranges;
mod schema;
mod short;
mod uncatalogued;

pub(crate) use build::{index_column, index_pair};
pub(crate) use codebook::{Codebook, Declared};
pub(crate) use codes::{Code, Codes, MISSING, Selection, surviving, survivors, with_codes};
pub use levels::Label;
pub(crate) use levels::Levels;
pub(crate) use schema::{Factor, Schema, Subset, intern};
pub(crate) use uncatalogued::{Key, hash_level};
