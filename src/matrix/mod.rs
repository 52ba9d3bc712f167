//! The two kinds of matrix that the layers hand to each other.

mod buffer;
mod dense;
mod entries;
mod lists;
pub(crate) mod panel;
mod sparse;

#[cfg(feature = "python")]
pub(crate) use buffer::give_back;
pub(crate) use buffer::{Aligned, Pool, release, tabulate, zeroed};
pub(crate) use dense::{Matrix, axpy, dot};
pub(crate) use entries::{Entries, Entry, with_entries};
pub(crate) use lists::{Buckets, Lists, even_runs};
pub(crate) use sparse::{Pattern, Sparse, SparseBuilder, occupied};
