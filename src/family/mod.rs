//! What each family says of one row: its mean, its score, its information and its likelihood.
//!
//! All are functions of the outcome y and the linear predictor η, for a weight of one.

mod density;
mod derivatives;
mod special;

pub(crate) use derivatives::{Derivatives, Information, Likelihood};
pub(crate) use special::log_gamma;
