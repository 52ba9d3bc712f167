//! The two kinds of matrix that the layers hand to each other.

mod dense;
mod sparse;

pub(crate) use dense::Matrix;
pub(crate) use sparse::Sparse;
