//! Parallel dense Cholesky routines over matrices stored by rows.
//!
//! They run in the current rayon pool and give the same bits at any thread count.
//!
//! ```
//! let r = fextx::linalg::cholesky(&[4.0, 2.0, 2.0, 5.0], 2)?;
//! assert_eq!(r, [2.0, 1.0, 0.0, 2.0]);
//! assert_eq!(fextx::linalg::inverse_diagonal(&r, 2)?, [0.3125, 0.25]);
//! # Ok::<(), fextx::Error>(())
//! ```

mod factor;
mod outer;
mod sparse;
mod tangent;
#[cfg(test)]
mod tests;
mod tiles;

use factor::BAND;

pub(crate) use factor::{
    PROBES, cholesky_above, cholesky_dropping, factor_rows, invert_factored, invert_rows,
    invert_upper, upper_copy,
};
pub(crate) use outer::{Lanes, SparseAccumulator, SparseVector, scatter};
pub(crate) use sparse::{SPARSE_DEPTH, SparseRows, add_sparse_product};
pub(crate) use tangent::{sandwich, subtract_both_ways, unwhiten_rows, whiten_rows};
pub(crate) use tiles::{Part, add_product, mirror, product, solve_transposed, solve_upper, update};

use crate::control::Control;
use crate::error::{Error, Result};
use crate::matrix::Matrix;
use crate::parallel::{blocks, map};

/// Mirrored entries may differ by this share of their diagonals, as sums taken in two orders do.
const ASYMMETRY: f64 = 1e-10;

/// The upper-triangular `R` with `R'R = a`, for a symmetric positive definite `a`.
///
/// # Errors
/// [`Error::Data`] if `a` does not hold `order * order` finite values or is not symmetric, and
/// [`Error::Solver`] if it is not positive definite.
pub fn cholesky(a: &[f64], order: usize) -> Result<Vec<f64>> {
    cholesky_with(a, order, &Control::default())
}

/// `(R'R)⁻¹`, the inverse of the matrix whose [`cholesky`] factor is `r`.
///
/// # Errors
/// [`Error::Data`] if `r` does not hold `order * order` finite values or is not upper triangular,
/// and [`Error::Solver`] if it is singular.
pub fn inverse(r: &[f64], order: usize) -> Result<Vec<f64>> {
    inverse_with(r, order, &Control::default())
}

/// The diagonal of [`inverse`], for half the work.
///
/// # Errors
/// As for [`inverse`].
pub fn inverse_diagonal(r: &[f64], order: usize) -> Result<Vec<f64>> {
    inverse_diagonal_with(r, order, &Control::default())
}

pub(crate) fn cholesky_with(a: &[f64], order: usize, control: &Control) -> Result<Vec<f64>> {
    check_values(a, order)?;
    check_symmetric(a, order)?;
    let mut r = upper_copy(a, order, control)?;
    // A pivot within rounding of zero has no correct digit, whatever its sign.
    let least: Vec<f64> = (0..order).map(|j| 4.0 * f64::EPSILON * r[(j, j)].abs()).collect();
    factor_rows(r.view_mut(), &least, Matrix::zeros(order, 0).view_mut(), control)?;
    match (0..order).find(|&j| r[(j, j)].is_infinite()) {
        None => Ok(r.data.into_vec()),
        Some(j) => Err(Error::Solver(format!(
            "the matrix is not positive definite: the pivot of row {j} is zero or negative"
        ))),
    }
}

pub(crate) fn inverse_with(r: &[f64], order: usize, control: &Control) -> Result<Vec<f64>> {
    let mut inverse = checked_factor(r, order, control)?;
    invert_factored(inverse.view_mut(), control)?;
    check_range((0..order).map(|j| inverse[(j, j)]))?;
    Ok(inverse.data.into_vec())
}

pub(crate) fn inverse_diagonal_with(
    r: &[f64],
    order: usize,
    control: &Control,
) -> Result<Vec<f64>> {
    let mut inverse = checked_factor(r, order, control)?;
    factor::invert_triangle(inverse.view_mut(), control)?;
    let diagonal = row_squares(&inverse);
    check_range(diagonal.iter().copied())?;
    Ok(diagonal)
}

/// The sum of squares of each row of an upper triangle.
pub(crate) fn row_squares(triangle: &Matrix) -> Vec<f64> {
    let square = |i: usize| triangle.view().get(i, i..).squared_norm_l2();
    map(blocks(0..triangle.rows, BAND), |rows| rows.map(square).collect::<Vec<_>>())
        .flatten()
        .collect()
}

fn checked_factor(r: &[f64], order: usize, control: &Control) -> Result<Matrix> {
    check_values(r, order)?;
    if let Some((i, j)) = find_in_rows(r, order, |i, row| position(&row[..i], |v| v != 0.0)) {
        let value = r[i * order + j];
        return Err(Error::Data(format!(
            "the factor is not upper triangular: entry ({i}, {j}) is {value}"
        )));
    }
    if let Some(j) = (0..order).find(|&j| r[j * order + j] == 0.0) {
        return Err(Error::Solver(format!("the factor is singular: entry ({j}, {j}) is zero")));
    }
    upper_copy(r, order, control)
}

fn check_range(mut diagonal: impl Iterator<Item = f64>) -> Result<()> {
    if diagonal.all(f64::is_finite) {
        return Ok(());
    }
    Err(Error::Solver("the factor is so nearly singular that the inverse overflows".to_owned()))
}

fn check_values(a: &[f64], order: usize) -> Result<()> {
    if order.checked_mul(order) != Some(a.len()) {
        let length = a.len();
        return Err(Error::Data(format!(
            "{length} values are not a square matrix of order {order}"
        )));
    }
    match find_in_rows(a, order, |_, row| position(row, |v| !v.is_finite())) {
        None => Ok(()),
        Some((i, j)) => Err(Error::Data(format!(
            "the matrix is not finite: entry ({i}, {j}) is {}",
            a[i * order + j]
        ))),
    }
}

/// Like `Iterator::position`, but its first pass has no early exit and so runs on vectors.
fn position(values: &[f64], wrong: impl Fn(f64) -> bool) -> Option<usize> {
    let any = values.iter().fold(false, |any, &value| any | wrong(value));
    if any { values.iter().position(|&value| wrong(value)) } else { None }
}

fn find_in_rows(
    a: &[f64],
    order: usize,
    find: impl Fn(usize, &[f64]) -> Option<usize> + Sync,
) -> Option<(usize, usize)> {
    let in_row = |i: usize| find(i, &a[i * order..][..order]).map(|j| (i, j));
    map(blocks(0..order, BAND), |mut rows| rows.find_map(in_row)).flatten().next()
}

fn check_symmetric(a: &[f64], order: usize) -> Result<()> {
    let roots: Vec<f64> = (0..order).map(|j| (ASYMMETRY * a[j * order + j].abs()).sqrt()).collect();
    let found = map(blocks(0..order, BAND), |rows| {
        (rows.start..order).find_map(|j| {
            let differs =
                |&i: &usize| (a[i * order + j] - a[j * order + i]).abs() > roots[i] * roots[j];
            rows.clone().find(differs).map(|i| (i, j))
        })
    });
    match found.flatten().next() {
        None => Ok(()),
        Some((i, j)) => Err(Error::Data(format!(
            "the matrix is not symmetric: entry ({i}, {j}) is {} but entry ({j}, {i}) is {}",
            a[i * order + j],
            a[j * order + i]
        ))),
    }
}
