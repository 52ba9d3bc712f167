//! The two kinds of matrix that the layers hand to each other.

mod buffer;
mod dense;
mod sparse;

pub(crate) use buffer::zeroed;
pub(crate) use dense::{Matrix, axpy, dot};
pub(crate) use sparse::Sparse;
