//! Exact linear regression with very large fixed effects.

mod control;
mod error;
mod matrix;

pub use control::Monitor;
pub use error::{Error, Result};
