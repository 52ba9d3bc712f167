//! Chosen entries of `A⁻` and of its derivative, from a factor of the Schur complement.

mod cost;
mod derivative;
mod direction;
mod selected;
mod submatrix;
mod two_way;

pub(crate) use cost::{TABLE_ENTRY, solve_cost};
pub(crate) use derivative::{sandwich_diagonal, sandwich_trace};
pub(crate) use direction::{Direction, TermEntry};
pub(crate) use selected::{SelectedInverse, inverse_diagonal};
pub(crate) use submatrix::Submatrices;
pub(crate) use two_way::RowForms;
