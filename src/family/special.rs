//! An exponential that vectorises, the normal's tails, and the remainders of Stirling's series.
//!
//! The negative binomial needs differences of ln Γ and its derivatives at arguments that may be a
//! million times their distance apart. The leading terms are subtracted by algebra, and only the
//! small remainders by arithmetic.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E, TAU};

/// From here on the series below are exact to rounding.
const ASYMPTOTIC: f64 = 15.0;
/// Beyond this the normal's density nears underflow, and a continued fraction takes over.
const FAR_TAIL: f64 = 30.0;

/// Within two units in the last place, and zero where the result would be subnormal. It has no
/// branch or call, so a loop over rows runs in vector registers.
#[inline(always)]
pub(crate) fn exp(x: f64) -> f64 {
    // Adding this rounds a number to a whole one, which it leaves in the last bits.
    const ROUNDER: f64 = (3u64 << 51) as f64;
    // The first part of ln 2 has so few bits that its product with that number is exact.
    const LN_2_HIGH: f64 = f64::from_bits(LN_2.to_bits() & !0 << 32);
    const LN_2_LOW: f64 = 4.749_325_039_031_672_6e-7;
    const TAYLOR: [f64; 14] = {
        let (mut terms, mut k) = ([1.0; 14], 1);
        while k < terms.len() {
            terms[k] = terms[k - 1] / k as f64;
            k += 1;
        }
        terms
    };
    let rounded = x * LOG2_E + ROUNDER;
    let power = rounded - ROUNDER;
    let rest = x - power * LN_2_HIGH - power * LN_2_LOW;
    // The even and the odd terms are two chains that the processor can overlap.
    let (square, mut even, mut odd) = (rest * rest, TAYLOR[12], TAYLOR[13]);
    for k in (1..6).rev() {
        even = even * square + TAYLOR[2 * k];
        odd = odd * square + TAYLOR[2 * k + 1];
    }
    let series = 1.0 + (rest + square * (even + rest * odd));
    let value = series * f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52);
    let value = if x < -708.0 { 0.0 } else { value };
    if x > 709.0 { f64::INFINITY } else { value }
}

pub(crate) fn log_gamma(x: f64) -> f64 {
    libm::lgamma(x)
}

pub(super) fn normal_density(x: f64) -> f64 {
    (-0.5 * x * x).exp() / TAU.sqrt()
}

pub(super) fn normal_cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x * FRAC_1_SQRT_2)
}

pub(super) fn log_normal_cdf(x: f64) -> f64 {
    match x {
        0.0.. => (-normal_cdf(-x)).ln_1p(),
        _ if x > -FAR_TAIL => normal_cdf(x).ln(),
        _ => -0.5 * (x * x + TAU.ln()) - inverse_mills(x).ln(),
    }
}

/// φ(x) / Φ(x).
pub(super) fn inverse_mills(x: f64) -> f64 {
    if x > -FAR_TAIL {
        return normal_density(x) / normal_cdf(x);
    }
    (1..=8).rev().fold(-x, |tail, k| -x + f64::from(k) / tail)
}

/// The sum of `coefficients[k] / x^(2k)`.
fn series(coefficients: &[f64], x: f64) -> f64 {
    let ratio = (x * x).recip();
    coefficients.iter().rev().fold(0.0, |sum, coefficient| coefficient + ratio * sum)
}

/// ln Γ(x) less (x - ½) ln x - x + ½ ln 2π.
pub(super) fn log_gamma_remainder(x: f64) -> f64 {
    if x < ASYMPTOTIC {
        return log_gamma(x) - (x - 0.5) * x.ln() + x - 0.5 * TAU.ln();
    }
    series(&[1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0, -1.0 / 1680.0, 1.0 / 1188.0], x) / x
}

/// ψ(x) less ln x, and the derivative of that.
pub(super) fn digamma_remainder(x: f64) -> (f64, f64) {
    const VALUE: [f64; 6] =
        [1.0 / 12.0, -1.0 / 120.0, 1.0 / 252.0, -1.0 / 240.0, 1.0 / 132.0, -691.0 / 32760.0];
    const SLOPE: [f64; 6] =
        [1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0, -1.0 / 30.0, 5.0 / 66.0, -691.0 / 2730.0];
    let (mut far, mut value, mut slope) = (x, 0.0, 0.0);
    while far < ASYMPTOTIC {
        let reciprocal = far.recip();
        value -= reciprocal;
        slope += reciprocal * reciprocal;
        far += 1.0;
    }
    if far > x {
        value += (far / x).ln();
        slope += far.recip() - x.recip();
    }
    value -= (0.5 + series(&VALUE, far) / far) / far;
    slope += (0.5 + series(&SLOPE, far) / far) / (far * far);
    (value, slope)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_function_is_continuous_where_its_method_changes() {
        let jump = |f: fn(f64) -> f64, at: f64| (f(at.next_down()) / f(at.next_up()) - 1.0).abs();
        assert!(jump(inverse_mills, -FAR_TAIL) < 1e-12);
        assert!(jump(log_normal_cdf, -FAR_TAIL) < 1e-14);
        assert!(jump(log_gamma_remainder, ASYMPTOTIC) < 1e-11);
        assert!(jump(|x| digamma_remainder(x).0, ASYMPTOTIC) < 1e-13);
        assert!(jump(|x| digamma_remainder(x).1, ASYMPTOTIC) < 1e-13);
    }

    #[test]
    fn the_exponential_is_the_librarys() {
        for x in (-70_000..70_000).map(|step| f64::from(step) * 0.010_1) {
            assert!((exp(x) / x.exp() - 1.0).abs() <= 2.0 * f64::EPSILON, "{x}");
        }
        assert_eq!([-1e300, 0.0, 1e300].map(exp), [0.0, 1.0, f64::INFINITY]);
        assert!(exp(f64::NAN).is_nan());
    }

    #[test]
    fn digamma_and_trigamma_of_one_are_the_known_constants() {
        let (value, slope) = digamma_remainder(1.0);
        assert!((value + 0.577_215_664_901_532_9).abs() < 1e-14);
        assert!((slope + 1.0 - std::f64::consts::PI.powi(2) / 6.0).abs() < 1e-14);
    }
}
