//! Exact linear regression with very large fixed effects.

mod control;
mod error;
pub mod linalg;
mod matrix;
mod solve;

pub use control::Monitor;
pub use error::{Error, Result};
pub use solve::Solver;
