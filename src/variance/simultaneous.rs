//! Simultaneous confidence intervals by the sup-t method.
//!
//! The critical value is a quantile of the largest |t| over draws from the multivariate t that has
//! the estimates' correlations. For K estimates it costs their factor, and K² operations a draw.

use super::distribution::{Estimate, check_alpha, critical_value};
use super::ranks::Normals;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::linalg::{cholesky_dropping, product};
use crate::matrix::Matrix;
use crate::parallel::blocks;

/// The draws: as many as so many operations allow, within these bounds. The most give a critical
/// value at 95% a standard deviation of about 0.007.
const OPERATIONS: usize = 2_000_000_000;
const FEWEST_DRAWS: usize = 5_000;
const MOST_DRAWS: usize = 50_000;
/// Whatever it costs, so many of them lie beyond the quantile.
const IN_TAIL: f64 = 100.0;
/// The draws that are held at one time.
const BATCH: usize = 2_048;
/// Each variance is raised by this share, so that a singular covariance has a factor.
const MARGIN: f64 = 1e-8;

/// Intervals that all hold their true values with probability `1 - alpha`. An estimate without a
/// standard error takes no part, and its interval is NaN.
pub(crate) fn simultaneous_intervals(
    estimates: &[Estimate],
    covariance: impl Fn(usize, usize) -> f64,
    alpha: f64,
    seed: u64,
    control: &Control,
) -> Result<Vec<(f64, f64)>> {
    check_alpha(alpha)?;
    let has_error = |&j: &usize| estimates[j].std_error > 0.0 && estimates[j].df > 0.0;
    let known: Vec<usize> = (0..estimates.len()).filter(has_error).collect();
    let mut each = alpha;
    if known.len() > 1 {
        let count = known.len();
        let affordable = (OPERATIONS / (count * count)).clamp(FEWEST_DRAWS, MOST_DRAWS);
        let draws = affordable.max((IN_TAIL / alpha).min(1e15) as usize);
        let bytes = 8 * (draws + count * (count + 2 * BATCH)) as u64;
        control.reserve(
            bytes,
            "simulating the largest t",
            "choose a larger alpha or fewer terms",
        )?;
        let correlations = Matrix::from_fn(count, count, |a, b| {
            let (i, j) = (known[a], known[b]);
            let raised = if a == b { 1.0 + MARGIN } else { 1.0 };
            raised * covariance(i, j) / estimates[i].std_error / estimates[j].std_error
        });
        let df = known.iter().map(|&j| estimates[j].df).fold(1.0, f64::max).floor();
        let mut largest = largest_statistics(correlations, df, draws, seed, control)?;
        let place = ((1.0 - alpha) * (draws + 1) as f64).ceil() as usize;
        let critical = *largest.select_nth_unstable_by(place.clamp(1, draws) - 1, f64::total_cmp).1;
        // As a level for each interval it serves terms with degrees of freedom of their own, and
        // Šidák's bound, which holds under any correlation, caps the noise of the draws.
        let sidak = -((-alpha).ln_1p() / count as f64).exp_m1();
        each = Estimate { value: critical, std_error: 1.0, df }.p_value().max(sidak).min(alpha);
    }
    let mut last = (f64::NAN, f64::NAN);
    let interval = |own: &Estimate| {
        if own.df != last.0 {
            last = (own.df, critical_value(each, own.df));
        }
        (own.value - last.1 * own.std_error, own.value + last.1 * own.std_error)
    };
    Ok(estimates.iter().map(interval).collect())
}

fn largest_statistics(
    mut factor: Matrix,
    df: f64,
    draws: usize,
    seed: u64,
    control: &Control,
) -> Result<Vec<f64>> {
    if cholesky_dropping(&mut factor, 0.0, control)?.contains(&true) {
        return Err(Error::NotIdentified(
            "the covariance has a negative eigenvalue, so there are no simultaneous intervals; use \
             other errors"
                .into(),
        ));
    }
    let mut largest = Vec::with_capacity(draws);
    for batch in blocks(0..draws, BATCH) {
        control.check()?;
        let mut spherical = Matrix::zeros(batch.len(), factor.rows);
        spherical.update_rows(|i, row| {
            let mut stream = Normals::new(seed, batch.start + i);
            let scale = stream.chi_squared_over_df(df).sqrt().recip();
            row.iter_mut().for_each(|value| *value = scale * stream.draw());
        });
        let statistics = product(spherical.view(), factor.view());
        let of_draw = |i| statistics.row(i).iter().fold(0.0, |most, t: &f64| t.abs().max(most));
        largest.extend((0..batch.len()).map(of_draw));
    }
    Ok(largest)
}
