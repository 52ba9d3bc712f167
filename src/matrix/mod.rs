//! The two kinds of matrix that the layers hand to each other.

mod buffer;
mod dense;
pub(crate) mod panel;
mod sparse;
mod weights;

pub(crate) use buffer::{Aligned, make_room, tabulate, zeroed};
pub(crate) use dense::{Matrix, axpy, dot};
pub(crate) use sparse::{Sparse, occupied};
pub(crate) use weights::{Weight, Weights, with_weights};
