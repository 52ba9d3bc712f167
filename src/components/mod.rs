//! The variances and the covariance of two effects over the rows, without the bias that the noise
//! in their estimates causes (Kline, Saggio and Sølvsten 2020).
//!
//! The larger effect's levels are *workers*, with effects α, and the other's *firms*, with effects ψ.
//! A *match* is a worker and a firm that share rows. A *unit* is what is left out, and whose noise is
//! independent of all other units': a match or a row. Each moment is a quadratic form `y'By`, and its
//! bias is `Σ Bᵤ σᵤ²` over the units. With P a unit's leverage and ω its weight,
//!
//! ```text
//! σᵤ² = ω (y - ȳ) e / (1 - P)
//! ```
//!
//! is unbiased. Controls and further effects have been taken out of y, and count as known.
//!
//! | Module | Holds |
//! | --- | --- |
//! | `moments` | the three moments as one value, and their covariance |
//! | `panel` | the matches, their units, and the system of the two effects |
//! | `bias` | each unit's B and P, and the corrections that follow |
//! | `exact`, `simulated`, `draws` | the two ways to B and P |
//! | `errors` | the standard errors of the moments, and of linear functions of the effects |

mod bias;
mod draws;
mod errors;
mod exact;
mod moments;
mod panel;
mod simulated;

pub(crate) use bias::Bias;
pub(crate) use errors::{covariance_of_moments, variances_of_sums};
pub(crate) use exact::exact_bias;
#[cfg(feature = "python")]
pub(crate) use exact::exact_cost;
pub(crate) use moments::{Moments, Statistic};
pub use panel::LeaveOut;
pub(crate) use panel::{Panel, PanelBuilder, Side};
pub(crate) use simulated::{Goal, simulate_bias};
