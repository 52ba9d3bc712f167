//! What rounding can make of a sandwich's variance.
//!
//! Summed as squares of scores, a variance is as accurate as the residuals, and one that is zero by
//! construction comes out as the square of their rounding error. Taken as `a'Ma` through the meat,
//! it is the difference of terms of the size of `Σ Mⱼⱼ aⱼ²`, its *magnitude*. When weights or
//! residuals span many orders, that can be too large for any digit to survive.

use crate::regress::{Regression, System};

/// The error of the residuals: from their terms' rounding, and from the solver's tolerance.
const OF_TERMS: f64 = 4e-15;
const OF_RESIDUALS: f64 = 1e-10;
/// A sandwich's variance above this share of the iid one is never taken for zero.
const BELIEVABLE: f64 = 1e-6;
/// A variance is summed again from the scores if its relative error may exceed this.
pub(super) const DOUBTFUL: f64 = 1e-7;
/// And it is not reported if, in the end, that may exceed this.
pub(super) const USELESS: f64 = 1e-3;

/// The variance that is zero for all that can be told, for each unit of a combination's variance
/// under errors of variance one.
pub(super) fn zero_variance(system: &System, regression: &Regression, observations: u64) -> f64 {
    let terms = regression.magnitude(system, |norms| norms.with_effects);
    let noise = OF_TERMS * terms + OF_RESIDUALS * regression.rss.sqrt();
    (noise * noise).min(BELIEVABLE * regression.rss / observations as f64)
}

/// The relative error that cancellation may have left in a variance. Infinite if it overflowed.
pub(super) fn doubt(variance: f64, magnitude: f64) -> f64 {
    match f64::EPSILON * magnitude / variance.abs() {
        _ if magnitude == 0.0 => 0.0,
        doubt if doubt.is_nan() || variance.is_infinite() => f64::INFINITY,
        doubt => doubt,
    }
}
