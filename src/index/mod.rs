//! Labels to dense codes, the rows that enter the fit, and passes over them.

mod build;
mod codebook;
mod codes;
mod hash;
mod keys;
mod levels;
mod rows;
mod sample;
mod scan;
mod schema;
mod shares;
mod short;
mod table;

pub(crate) use codebook::Codebook;
pub(crate) use codes::{Code, Codes, Selection, with_codes};
pub use levels::Label;
pub(crate) use rows::{Envelope, Pass, Rows, Task, decode, encode};
pub use sample::Sample;
pub(crate) use sample::{Census, Links, Survey};
pub(crate) use schema::{Factor, Schema, intern};
pub(crate) use table::Table;
