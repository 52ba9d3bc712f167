//! The Cholesky factor `R'R = A` (n³/3 flops), its inverse (n³/3) and the inverse of `A` (2n³/3).
//!
//! A column that is left out gets an infinite diagonal and an otherwise empty row. Every solve and
//! inverse then gives zero there and the inverse of the other columns elsewhere, with no special
//! case.

use faer::linalg::triangular_inverse::invert_upper_triangular;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef, Par};

use super::tiles::{
    LEAF, Part, add_product, halve, mirror, solve_transposed, solve_upper, transpose_into,
};
use crate::control::Control;
use crate::error::Result;
use crate::matrix::{Matrix, zeroed};
use crate::parallel::{each, try_each};

/// The most columns that `factor_rows` can carry as probes.
pub(crate) const PROBES: usize = 8;
/// The rows that a thread copies or checks at a time.
pub(super) const BAND: usize = 128;
/// The most rows that an inverse gains in one step, which bounds its scratch space.
pub(super) const INVERSE_STEP: usize = 960;

/// Factors a symmetric matrix in natural order, leaving upper-triangular `R` in its place.
///
/// A column whose pivot is at most `tolerance` times its diagonal is flagged, and its row is zero.
pub(crate) fn cholesky_dropping(
    a: &mut Matrix,
    tolerance: f64,
    control: &Control,
) -> Result<Vec<bool>> {
    let least: Vec<f64> = (0..a.rows).map(|j| (tolerance * a[(j, j)]).max(0.0)).collect();
    cholesky_above(a, &least, control)
}

/// The same, where each column's pivot must exceed its `least`.
pub(crate) fn cholesky_above(
    a: &mut Matrix,
    least: &[f64],
    control: &Control,
) -> Result<Vec<bool>> {
    let order = a.rows;
    factor_rows(a.view_mut(), least, Matrix::zeros(order, 0).view_mut(), control)?;
    let dropped: Vec<bool> = (0..order).map(|j| a[(j, j)].is_infinite()).collect();
    for (j, &dropped) in dropped.iter().enumerate() {
        a.row_mut(j)[..if dropped { order } else { j }].fill(0.0);
    }
    Ok(dropped)
}

/// Turns the leading rows of a symmetric matrix into those of `R`, in the upper triangle alone.
///
/// Pivot `j` is `x'Ax` for the best `x` that ends with a one at `j`. The `probes` are eliminated
/// like further columns, so that their row `j` then holds `x'z` for each probe `z`. Column `j` is
/// left out unless its pivot exceeds `least[j]` plus the sum of those squares.
pub(crate) fn factor_rows(
    a: MatMut<f64>,
    least: &[f64],
    probes: MatMut<f64>,
    control: &Control,
) -> Result<()> {
    let order = a.nrows();
    let (mut square, rest) = a.split_at_col_mut(order);
    if order <= LEAF {
        factor_leaf(square.rb_mut(), least, probes);
    } else {
        let half = halve(order);
        let (mut top, bottom) = square.rb_mut().split_at_row_mut(half);
        let (mut early, mut late) = probes.split_at_row_mut(half);
        factor_rows(top.rb_mut(), &least[..half], early.rb_mut(), control)?;
        let corner = top.rb().get(.., half..);
        let mut last = bottom.get_mut(.., half..);
        add_product(last.rb_mut(), Part::Upper, -1.0, (corner.transpose(), corner), control)?;
        add_product(late.rb_mut(), Part::All, -1.0, (corner.transpose(), early.rb()), control)?;
        factor_rows(last, &least[half..], late, control)?;
    }
    if rest.ncols() == 0 { Ok(()) } else { solve_transposed(square.rb(), rest, control) }
}

fn factor_leaf(mut a: MatMut<f64>, least: &[f64], mut probes: MatMut<f64>) {
    let (order, carried) = probes.shape();
    let width = order + carried;
    let mut rows = [[0.0; LEAF + PROBES]; LEAF];
    for (i, row) in rows[..order].iter_mut().enumerate() {
        (i..order).for_each(|j| row[j] = a[(i, j)]);
        (0..carried).for_each(|k| row[order + k] = probes[(i, k)]);
    }
    for i in 0..order {
        let (done, later) = rows[..order].split_at_mut(i + 1);
        let row = &mut done[i][..width];
        let noise: f64 = row[order..].iter().map(|z| z * z).sum();
        if row[i] > least[i] + noise {
            let root = row[i].sqrt();
            let scale = root.recip();
            row[i] = root;
            row[i + 1..].iter_mut().for_each(|value| *value *= scale);
            for (j, other) in (i + 1..).zip(later) {
                let share = row[j];
                other[j..width].iter_mut().zip(&row[j..]).for_each(|(to, r)| *to -= share * r);
            }
        } else {
            row.fill(0.0);
            row[i] = f64::INFINITY;
        }
        (i..order).for_each(|j| a[(i, j)] = row[j]);
        (0..carried).for_each(|k| probes[(i, k)] = row[order + k]);
    }
}

/// `R⁻¹` of an upper-triangular matrix. A zero on the diagonal gives a zero row and column.
pub(crate) fn invert_upper(r: &Matrix, control: &Control) -> Result<Matrix> {
    let mut inverse = upper_copy(&r.data, r.rows, control)?;
    for j in (0..r.rows).filter(|&j| r[(j, j)] == 0.0) {
        inverse[(j, j)] = f64::INFINITY;
    }
    invert_triangle(inverse.view_mut(), control)?;
    Ok(inverse)
}

/// The upper triangle of a square matrix, over zeros.
pub(crate) fn upper_copy(values: &[f64], order: usize, control: &Control) -> Result<Matrix> {
    control.reserve(8 * values.len() as u64, "a copy of the matrix", "use a smaller one")?;
    // Not aligned, so that it can be handed to the caller without being moved.
    let mut copy = Matrix { rows: order, cols: order, data: zeroed(values.len()).into() };
    let bands = copy.data.chunks_mut(BAND * order.max(1)).enumerate();
    each(bands, |(band, rows)| {
        for (i, row) in (band * BAND..).zip(rows.chunks_mut(order)) {
            row[i..].copy_from_slice(&values[i * order..][i..order]);
        }
    });
    Ok(copy)
}

pub(super) fn invert_triangle(mut r: MatMut<f64>, control: &Control) -> Result<()> {
    let order = r.nrows();
    if order <= LEAF {
        let mut copy = [0.0; LEAF * LEAF];
        let mut copy = MatMut::from_row_major_slice_mut(&mut copy[..order * order], order, order);
        copy.copy_from_triangular_upper(r.rb());
        invert_upper_triangular(r.rb_mut(), copy.rb(), Par::Seq);
        return Ok(());
    }
    let half = halve(order);
    let (first, mut corner, _, last) = r.split_at_mut(half, half);
    solve_upper(first.rb(), corner.rb_mut(), control)?;
    solve_transposed(last.rb(), corner.rb_mut().transpose_mut(), control)?;
    corner *= -1.0;
    if order <= 4 * LEAF {
        return invert_triangle(first, control).and(invert_triangle(last, control));
    }
    try_each([first, last].into_iter(), |half| invert_triangle(half, control))
}

/// Overwrites the factor `R` with both triangles of `(R'R)⁻¹`.
pub(crate) fn invert_factored(mut r: MatMut<f64>, control: &Control) -> Result<()> {
    let order = r.nrows();
    if order <= LEAF {
        invert_leaf(r);
        return Ok(());
    }
    let half = halve(order).min(INVERSE_STEP);
    let (mut top, bottom) = r.rb_mut().split_at_row_mut(half);
    let (lower, mut last) = bottom.split_at_col_mut(half);
    invert_factored(last.rb_mut(), control)?;
    invert_rows(top.rb_mut(), last.rb(), control)?;
    transpose_into(lower, top.rb().get(.., half..));
    Ok(())
}

/// Turns rows `[R₁₁ R₁₂]` of a factor into rows `[Z₁₁ Z₁₂]` of the inverse, given `later = Z₂₂`.
///
/// With `U = R₁₁⁻¹ R₁₂`: `Z₁₂ = -U Z₂₂` and `Z₁₁ = (R₁₁'R₁₁)⁻¹ - Z₁₂ U'`.
pub(crate) fn invert_rows(rows: MatMut<f64>, later: MatRef<f64>, control: &Control) -> Result<()> {
    let order = rows.nrows();
    let (mut first, mut corner) = rows.split_at_col_mut(order);
    let mut solved = Matrix::zeros(order, corner.ncols());
    solved.view_mut().copy_from(corner.rb());
    solve_upper(first.rb(), solved.view_mut(), control)?;
    corner.fill(0.0);
    add_product(corner.rb_mut(), Part::All, -1.0, (solved.view(), later), control)?;
    invert_factored(first.rb_mut(), control)?;
    let factors = (corner.rb(), solved.view().transpose());
    add_product(first.rb_mut(), Part::Upper, -1.0, factors, control)?;
    mirror(first);
    Ok(())
}

fn invert_leaf(mut r: MatMut<f64>) {
    let order = r.nrows();
    let mut z = [[0.0; LEAF]; LEAF];
    for i in (0..order).rev() {
        let scale = r[(i, i)].recip();
        let mut row = [0.0; LEAF];
        for k in i + 1..order {
            let share = scale * r[(i, k)];
            let pairs = row[i + 1..order].iter_mut().zip(&z[k][i + 1..]);
            pairs.for_each(|(to, z)| *to -= share * z);
        }
        row[i] = scale * (scale - (i + 1..order).map(|k| r[(i, k)] * row[k]).sum::<f64>());
        (i + 1..order).for_each(|k| z[k][i] = row[k]);
        z[i] = row;
    }
    for (i, row) in z[..order].iter().enumerate() {
        (0..order).for_each(|j| r[(i, j)] = row[j]);
    }
}
