//! The slopes: the variables with the effects taken out, their triangular factor, and from that
//! small factor alone every model's coefficients.

mod moments;
mod refinement;
mod regression;
mod system;
mod theta;
mod triangle;

pub(crate) use regression::Regression;
pub(crate) use system::{Start, System};
pub(crate) use triangle::Triangle;
