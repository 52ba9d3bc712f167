//! Chosen entries of `A⁻`, from a factor of the Schur complement.

mod selected;
mod submatrix;

pub(crate) use selected::{SelectedInverse, inverse_diagonal};
pub(crate) use submatrix::Submatrices;
