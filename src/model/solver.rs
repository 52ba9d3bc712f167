//! The choice of a solver.

use serde::{Deserialize, Serialize};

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
