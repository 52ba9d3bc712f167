//! The regularised incomplete beta function, for parameters of any size.
//!
//! statrs stops its continued fraction after 140 terms, but near the mean it needs about the root of
//! the smaller parameter. The leading factor is taken through Stirling's series, since the
//! difference of three log-gammas of millions would lose half its digits.

use std::f64::consts::TAU;

use statrs::function::gamma::ln_gamma;

/// Enough for parameters beyond 10¹².
const MOST_TERMS: usize = 10_000_000;

/// `I_x(a, b)`, where `y` is `1 - x`. NaN unless `a` and `b` are positive and finite.
pub(super) fn regularised(a: f64, b: f64, x: f64, y: f64) -> f64 {
    if !(a > 0.0 && b > 0.0 && (a + b).is_finite() && x >= 0.0 && y >= 0.0) {
        return f64::NAN;
    }
    if x * (b + 1.0) <= y * (a + 1.0) {
        leading_factor(a, b, x, y) * continued_fraction(a, b, x) / a
    } else {
        1.0 - leading_factor(a, b, x, y) * continued_fraction(b, a, y) / b
    }
}

/// `xᵃ yᵇ / B(a, b)`.
fn leading_factor(a: f64, b: f64, x: f64, y: f64) -> f64 {
    let n = a + b;
    // How far `n x` lies above `a`, and so `n y` below `b`.
    let excess = x * b - y * a;
    let log_ratio = |count: f64, share: f64, excess: f64| match excess.abs() < count / 2.0 {
        true => count * (excess / count).ln_1p(),
        false => count * (n * share / count).ln(),
    };
    let exponent = log_ratio(a, x, excess) + log_ratio(b, y, -excess);
    let corrections = stirling_error(n) - stirling_error(a) - stirling_error(b);
    (a / n * b / TAU).sqrt() * (exponent + corrections).exp()
}

/// `ln Γ(z)` less Stirling's approximation.
fn stirling_error(z: f64) -> f64 {
    if z < 30.0 {
        return ln_gamma(z) - ((z - 0.5) * z.ln() - z + 0.5 * TAU.ln());
    }
    let r = (z * z).recip();
    (1.0 / 12.0 - r * (1.0 / 360.0 - r * (1.0 / 1260.0 - r / 1680.0))) / z
}

/// By Lentz's method. NaN if it does not converge.
fn continued_fraction(a: f64, b: f64, x: f64) -> f64 {
    let away_from_zero = |value: f64| if value.abs() < 1e-300 { 1e-300 } else { value };
    let mut numerators = 1.0;
    let mut denominators = away_from_zero(1.0 - (a + b) / (a + 1.0) * x).recip();
    let mut fraction = denominators;
    for m in (1..MOST_TERMS).map(|m| m as f64) {
        let even = m * (b - m) * x / ((a + 2.0 * m - 1.0) * (a + 2.0 * m));
        let odd = -(a + m) * (a + b + m) * x / ((a + 2.0 * m) * (a + 2.0 * m + 1.0));
        let before = fraction;
        for term in [even, odd] {
            denominators = away_from_zero(1.0 + term * denominators).recip();
            numerators = away_from_zero(1.0 + term / numerators);
            fraction *= numerators * denominators;
        }
        if fraction.is_nan() || (fraction / before - 1.0).abs() < 1e-15 {
            return fraction;
        }
    }
    f64::NAN
}
