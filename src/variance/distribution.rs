//! Estimates with their t statistics and intervals, and F and chi-squared tests.

use serde::{Deserialize, Serialize};
use statrs::function::gamma::{checked_gamma_ur, ln_gamma};

use super::beta;

use crate::control::Control;
use crate::error::{Error, Result};
use crate::linalg::cholesky_dropping;
use crate::matrix::Matrix;

/// A value and its uncertainty. Where there is no standard error, that and all that follows from
/// it are NaN.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The point estimate.
    pub value: f64,
    /// Its standard error.
    pub std_error: f64,
    /// The degrees of freedom of its t statistic. They are infinite if that is a z statistic.
    pub df: f64,
}

impl Estimate {
    /// The t statistic for a true value of zero.
    pub fn statistic(&self) -> f64 {
        self.value / self.std_error
    }

    /// The two-sided p-value of that statistic.
    pub fn p_value(&self) -> f64 {
        t_tails(self.statistic(), self.df)
    }

    /// The interval that misses the true value with probability `alpha`, which lies between 0 and 1.
    pub fn interval(&self, alpha: f64) -> Result<(f64, f64)> {
        check_alpha(alpha)?;
        let reach = critical_value(alpha, self.df) * self.std_error;
        Ok((self.value - reach, self.value + reach))
    }
}

/// An F test, or a chi-squared test.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Test {
    /// The statistic.
    pub statistic: f64,
    /// The probability of one at least as large if the hypothesis holds.
    pub p_value: f64,
    /// The number of restrictions.
    pub df_num: f64,
    /// The denominator's degrees of freedom. A chi-squared test has none.
    pub df_denom: Option<f64>,
}

impl Test {
    /// With infinite `df` it is the chi-squared test that F tends to.
    pub(crate) fn f(statistic: f64, restrictions: usize, df: f64) -> Self {
        let df_num = restrictions as f64;
        if df == f64::INFINITY {
            return Self::chi_squared(statistic * df_num, restrictions);
        }
        let p_value = if restrictions == 1 {
            t_tails(statistic.sqrt(), df)
        } else {
            f_tail(statistic, df_num, df)
        };
        Self { statistic, p_value, df_num, df_denom: Some(df) }
    }

    /// From the Wald F statistic of a covariance that has `df` degrees of freedom as a Wishart
    /// matrix. NaN if they are too few for so many restrictions.
    pub(crate) fn hotelling(wald: f64, restrictions: usize, df: f64) -> Self {
        let left = df - restrictions as f64 + 1.0;
        let statistic = if left > 0.0 { wald * left / df } else { f64::NAN };
        Self::f(statistic, restrictions, left.max(0.0))
    }

    pub(crate) fn chi_squared(statistic: f64, restrictions: usize) -> Self {
        let df_num = restrictions as f64;
        Self { statistic, p_value: chi_squared_tail(statistic, df_num), df_num, df_denom: None }
    }
}

fn chi_squared_tail(x: f64, df: f64) -> f64 {
    match x {
        0.0 => 1.0,
        f64::INFINITY => 0.0,
        _ => checked_gamma_ur(df / 2.0, x / 2.0).unwrap_or(f64::NAN),
    }
}

fn f_tail(f: f64, df_num: f64, df_denom: f64) -> f64 {
    if !(f >= 0.0 && df_denom > 0.0) {
        return f64::NAN;
    }
    let odds = df_num / df_denom * f;
    if odds.is_infinite() {
        return 0.0;
    }
    beta::regularised(df_denom / 2.0, df_num / 2.0, 1.0 / (1.0 + odds), odds / (1.0 + odds))
}

/// From here on Hill's normalising transformation is more accurate than the incomplete beta.
const MANY_DF: f64 = 1e5;

fn t_tails(t: f64, df: f64) -> f64 {
    if df < MANY_DF {
        return f_tail(t * t, 1.0, df);
    }
    if df == f64::INFINITY {
        return libm::erfc(t.abs() * std::f64::consts::FRAC_1_SQRT_2);
    }
    let y = (df - 0.5) * (t * t / df).ln_1p();
    chi_squared_tail(y * (1.0 + (y + 3.0) / (48.0 * (df - 0.5).powi(2))).powi(2), 1.0)
}

pub(crate) fn check_alpha(alpha: f64) -> Result<()> {
    if alpha > 0.0 && alpha < 1.0 {
        return Ok(());
    }
    Err(Error::Model(format!("alpha must lie between 0 and 1, not {alpha}")))
}

/// The t with this two-sided tail.
pub(crate) fn critical_value(alpha: f64, df: f64) -> f64 {
    if df.is_nan() || df <= 0.0 {
        return f64::NAN;
    }
    with_tail(alpha, |t| t_tails(t, df))
}

/// The F statistic with this tail.
pub(crate) fn f_critical_value(alpha: f64, restrictions: usize, df: f64) -> f64 {
    with_tail(alpha, |f| Test::f(f, restrictions, df).p_value)
}

/// The positive number whose `tail` is `alpha`, by bisection on the bits, which order as the numbers do.
fn with_tail(alpha: f64, tail: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high) = (1e-150f64.to_bits(), 1e150f64.to_bits());
    while high - low > 1 {
        let middle = low.midpoint(high);
        *(if tail(f64::from_bits(middle)) > alpha { &mut low } else { &mut high }) = middle;
    }
    f64::from_bits(high)
}

/// The noncentral χ² with this tail, which is a Poisson mixture of central ones.
pub(crate) fn noncentral_critical_value(alpha: f64, df: f64, noncentrality: f64) -> f64 {
    // Ten standard deviations either way hold all of the mixture.
    let mean = noncentrality / 2.0;
    let reach = 10.0 * mean.sqrt() + 10.0;
    let counts = (mean - reach).max(0.0) as u64..(mean + reach) as u64;
    let chance = |j: f64| (j, (j * mean.ln() - mean - ln_gamma(j + 1.0)).exp());
    let mixture: Vec<(f64, f64)> = counts.map(|j| chance(j as f64)).collect();
    let tail = |x: f64| -> f64 {
        mixture.iter().map(|(j, chance)| chance * chi_squared_tail(x, df + 2.0 * j)).sum()
    };
    // By Markov's inequality, the tail is at most alpha there.
    boundary(0.0, (df + noncentrality) / alpha, |x| tail(x) > alpha)
}

/// The last point at which something `holds`, on the way from one `inside` to one `outside`.
pub(crate) fn boundary(mut inside: f64, mut outside: f64, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..f64::MANTISSA_DIGITS {
        let middle = inside.midpoint(outside);
        *(if holds(middle) { &mut inside } else { &mut outside }) = middle;
    }
    inside
}

/// The share of an estimate's variance below which the others determine it.
const DETERMINED: f64 = 1e-13;

/// The F statistic for all `values` being zero. `None` if their covariance is singular or missing.
pub(crate) fn wald(
    values: &[f64],
    mut covariance: Matrix,
    control: &Control,
) -> Result<Option<f64>> {
    if values.is_empty() || covariance.data.iter().any(|entry| !entry.is_finite()) {
        return Ok(None);
    }
    if cholesky_dropping(&mut covariance, DETERMINED, control)?.contains(&true) {
        return Ok(None);
    }
    let (mut left, mut sum) = (values.to_vec(), 0.0);
    for i in 0..left.len() {
        let whitened = left[i] / covariance[(i, i)];
        crate::matrix::axpy(&mut left[i..], -whitened, &covariance.row(i)[i..]);
        sum += whitened * whitened;
    }
    Ok(Some(sum / values.len() as f64))
}
