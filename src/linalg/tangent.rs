//! `K = A⁻¹MA⁻¹` from the factor `R'R = A`, in 2n³ flops. It is the derivative of `-(A + tM)⁻¹`.
//!
//! A forward sweep whitens `M` to `X = R⁻ᵀMR⁻¹`, and a backward one gives `K = R⁻¹XR⁻ᵀ`. Both take
//! some leading rows `[R₁₁ R₁₂]` at a time, so a sparse factor can take the same steps by supernode.

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::factor::INVERSE_STEP;
use super::tiles::{
    LEAF, Part, add_product, halve, mirror, solve_transposed, solve_upper, transpose_into,
};
use crate::control::Control;
use crate::error::Result;
use crate::matrix::Matrix;

/// Overwrites the upper triangle of `M` with both triangles of `K`.
pub(crate) fn sandwich(r: MatRef<f64>, mut m: MatMut<f64>, control: &Control) -> Result<()> {
    whiten(r, m.rb_mut(), control)?;
    unwhiten(r, m, control)
}

/// Subtracts `a'b + b'a`, cut to the leading rows that `out` has, from a part of `out`.
pub(crate) fn subtract_both_ways(
    mut out: MatMut<f64>,
    part: Part,
    (a, b): (MatRef<f64>, MatRef<f64>),
    control: &Control,
) -> Result<()> {
    let rows = out.nrows();
    add_product(out.rb_mut(), part, -1.0, (a.get(.., ..rows).transpose(), b), control)?;
    add_product(out, part, -1.0, (b.get(.., ..rows).transpose(), a), control)
}

/// The forward step: turns rows `[M₁₁ M₁₂]` into `[X₁₁ W]`, where `W = R₁₁⁻ᵀM₁₂ - X₁₁R₁₂`.
///
/// Returns `Y = W + X₁₁R₁₂ / 2`. The later rows of `M` are to lose `R₁₂'Y + Y'R₁₂`, which is the
/// derivative of what those of `A` lost.
pub(crate) fn whiten_rows(r: MatRef<f64>, m: MatMut<f64>, control: &Control) -> Result<Matrix> {
    let order = r.nrows();
    let (triangle, right) = r.split_at_col(order);
    let (mut first, mut corner) = m.split_at_col_mut(order);
    whiten(triangle, first.rb_mut(), control)?;
    solve_transposed(triangle, corner.rb_mut(), control)?;
    subtract_in_halves(corner, (first.rb(), right), control)
}

/// The backward step: turns rows `[X₁₁ WZ₂₂]` into `[K₁₁ K₁₂]`, given `later = K₂₂`. `Z` is `A⁻¹`.
///
/// With `G = WZ₂₂ - R₁₂K₂₂ / 2`: `K₁₁ = R₁₁⁻¹(X₁₁ - GR₁₂' - R₁₂G')R₁₁⁻ᵀ` and
/// `K₁₂ = R₁₁⁻¹(WZ₂₂ - R₁₂K₂₂)`.
pub(crate) fn unwhiten_rows(
    r: MatRef<f64>,
    m: MatMut<f64>,
    later: MatRef<f64>,
    control: &Control,
) -> Result<()> {
    let order = r.nrows();
    let (triangle, right) = r.split_at_col(order);
    let (mut first, mut corner) = m.split_at_col_mut(order);
    let halfway = subtract_in_halves(corner.rb_mut(), (right, later), control)?;
    let factors = (right.transpose(), halfway.view().transpose());
    subtract_both_ways(first.rb_mut(), Part::Upper, factors, control)?;
    solve_upper(triangle, corner, control)?;
    unwhiten(triangle, first, control)
}

/// Subtracts a product from `out`, and returns what `out` was halfway.
fn subtract_in_halves(
    mut out: MatMut<f64>,
    factors: (MatRef<f64>, MatRef<f64>),
    control: &Control,
) -> Result<Matrix> {
    let mut halfway = Matrix::zeros(out.nrows(), out.ncols());
    add_product(halfway.view_mut(), Part::All, -0.5, factors, control)?;
    for i in 0..halfway.rows {
        for (j, entry) in halfway.row_mut(i).iter_mut().enumerate() {
            let half = *entry;
            *entry += out[(i, j)];
            out[(i, j)] = *entry + half;
        }
    }
    Ok(halfway)
}

/// Applies `solve` from the left and from the right to a small matrix, given by its upper triangle.
fn on_both_sides(mut m: MatMut<f64>, solve: impl Fn(MatMut<f64>) -> Result<()>) -> Result<()> {
    mirror(m.rb_mut());
    solve(m.rb_mut())?;
    solve(m.rb_mut().transpose_mut())?;
    mirror(m);
    Ok(())
}

/// Overwrites the upper triangle of `M` with both triangles of `X`.
fn whiten(r: MatRef<f64>, m: MatMut<f64>, control: &Control) -> Result<()> {
    if r.nrows() <= LEAF {
        return on_both_sides(m, |m| solve_transposed(r, m, control));
    }
    let half = halve(r.nrows()).min(INVERSE_STEP);
    let (mut top, bottom) = m.split_at_row_mut(half);
    let (lower, mut last) = bottom.split_at_col_mut(half);
    let (right, rest) = (r.get(..half, half..), r.get(half.., half..));
    let halfway = whiten_rows(r.get(..half, ..), top.rb_mut(), control)?;
    subtract_both_ways(last.rb_mut(), Part::Upper, (right, halfway.view()), control)?;
    drop(halfway);
    let mut corner = top.get_mut(.., half..);
    solve_transposed(rest, corner.rb_mut().transpose_mut(), control)?;
    transpose_into(lower, corner.rb());
    whiten(rest, last, control)
}

/// Overwrites the upper triangle of `X` with both triangles of `K`.
fn unwhiten(r: MatRef<f64>, m: MatMut<f64>, control: &Control) -> Result<()> {
    if r.nrows() <= LEAF {
        return on_both_sides(m, |m| solve_upper(r, m, control));
    }
    let half = halve(r.nrows()).min(INVERSE_STEP);
    let (mut top, bottom) = m.split_at_row_mut(half);
    let (lower, mut last) = bottom.split_at_col_mut(half);
    let rest = r.get(half.., half..);
    unwhiten(rest, last.rb_mut(), control)?;
    solve_upper(rest, top.rb_mut().get_mut(.., half..).transpose_mut(), control)?;
    unwhiten_rows(r.get(..half, ..), top.rb_mut(), last.rb(), control)?;
    transpose_into(lower, top.rb().get(.., half..));
    Ok(())
}
