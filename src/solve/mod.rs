//! Solves with the effects' block `A = F'WF` of the normal equations, and reads its inverse.
//!
//! The first effect's own block `D` is diagonal, so with `A = [D B; B' C]` only the reduced matrix
//! `S = C - B'D⁻¹B` needs a solver. `A` is singular. Some levels are *grounded*, that is fixed at
//! zero, and `A⁻` is the inverse of the other rows and columns, padded with zeros.

mod among;
mod anchor;
mod assemble;
mod bands;
mod block;
mod effects;
mod factor;
mod fill;
mod fronts;
mod graph;
mod inverse;
mod iterative;
mod margins;
mod plan;
mod qr;
mod rank;
mod reduced;
mod supernodal;
mod sweep;
mod symbolic;
#[cfg(test)]
mod tests;
mod tree;

use serde::{Deserialize, Serialize};

pub(crate) use block::Block;
pub(crate) use effects::{Effects, rank_of};

/// How to solve for the levels that remain once the largest effect is eliminated.
///
/// Every solver gives the same rank and reference levels, and the same estimates up to rounding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Solver {
    /// Whichever is expected to be quickest within the memory.
    #[default]
    Auto,
    /// A dense Cholesky factor.
    Cholesky,
    /// A dense QR factorisation with column pivoting. It is many times slower than Cholesky.
    Qr,
    /// A sparse Cholesky factor, in an order that limits fill-in.
    Sparse,
    /// Preconditioned conjugate gradients, which give way to a factor if they stall.
    Iterative,
}

/// How the first solve went.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Report {
    /// What ran, so never `Auto`.
    pub(crate) solver: Solver,
    /// The largest true relative residual of a column, with `A` scaled to a unit diagonal.
    pub(crate) residual: f64,
    /// Steps of conjugate gradients, those before a change to a factor included.
    pub(crate) iterations: usize,
    /// The order of `S`.
    pub(crate) reduced_order: usize,
}
