//! Solves with the effects' part `A = F'WF` of the normal equations, and reads its inverse.
//!
//! The largest effect's own part `D` is diagonal, so with `A = [D B; B' C]` it is *eliminated*, and
//! only the Schur complement `S = C - B'D⁻¹B` needs a solver. `A` is singular. Some levels are
//! *grounded*, that is fixed at zero, and `A⁻` is the inverse of the other rows and columns, padded
//! with zeros.
//!
//! | Module | Holds |
//! | --- | --- |
//! | `matrix`, `slopes`, `schur` | `A`, the elimination, and products with `S` |
//! | `graph`, `slope_graph`, `rank`, `analysis` | the grounded levels and all else that weights do not change |
//! | `plan`, `state`, `watch` | what each solver would cost, what has been paid for, and when to change |
//! | `schur_system`, `forecast` | the steps of a solve one by one, and their costs, for simulated errors |
//! | `ridge` | `A` with a penalty on one effect, for shrinkage |
//! | `direct`, `iterative` | factorisations of `S`, and conjugate gradients |
//! | `sides`, `solve`, `inverse` | `A⁻` times a matrix, and chosen entries of `A⁻` and of `A⁻MA⁻` |

mod analysis;
mod direct;
mod first_solve;
mod forecast;
mod graph;
mod inverse;
mod iterative;
mod light_references;
mod matrix;
mod plan;
mod rank;
mod ridge;
mod schur;
mod schur_system;
mod sets;
mod sides;
mod slope_graph;
mod slopes;
mod solve;
mod state;
#[cfg(test)]
mod tests;
mod watch;

pub(crate) use analysis::Analysis;
pub(crate) use inverse::{Direction, TABLE_ENTRY, TermEntry, sandwich_diagonal, solve_cost};
pub(crate) use inverse::{
    RowForms, SelectedInverse, Submatrices, inverse_diagonal, sandwich_trace,
};
pub(crate) use matrix::EffectsMatrix;
pub(crate) use ridge::Ridge;
pub(crate) use schur_system::SchurSystem;
pub(crate) use sides::RightSides;
pub(crate) use slopes::Parts;
pub(crate) use solve::{Effects, Warm, rank_of};
