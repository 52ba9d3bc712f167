//! The parts of `S` that one pass over `A` gives: the border's columns, and the diagonal.

use super::{Link, Schur};
use crate::control::Control;
use crate::error::Result;
use crate::matrix::panel::{Row, panels, store, with_width};
use crate::matrix::{Entry, Matrix, with_entries};
use crate::parallel::add;

/// The border's columns of `S`.
pub(super) fn columns(schur: &Schur, control: &Control) -> Result<Matrix> {
    let first = schur.core_order();
    let mut out = Matrix::zeros(schur.order(), schur.border_width());
    for panel in panels(out.cols) {
        control.check()?;
        with_width!(
            panel,
            store(&eliminated_part::<W>(schur, first + panel.start), &mut out, &panel)
        );
    }
    for crossing in schur.crossings().iter().filter(|crossing| crossing.left >= first) {
        for i in 0..crossing.table.rows() {
            let row = &mut out.row_mut(crossing.top + i)[crossing.left - first..];
            crossing.table.entries(i).for_each(|(l, weight)| row[l] += weight);
        }
    }
    for (number, span) in schur.spans().iter().enumerate().skip(schur.core) {
        for j in span.clone() {
            (first..j).for_each(|l| out[(j, l - first)] = out[(l, j - first)]);
            let others = span.clone().filter(|&l| l != j).map(|l| out[(j, l - first)]);
            out[(j, j - first)] = match schur.matrix().sums_to_zero(number) {
                true => -others.sum::<f64>(),
                false => schur.weights()[j] + out[(j, j - first)],
            };
        }
    }
    Ok(out)
}

/// `W` columns of `-B'D⁻¹B`, from column `first` on.
fn eliminated_part<const W: usize>(schur: &Schur, first: usize) -> Vec<Row<W>> {
    let links = schur.border_links();
    schur.eliminated().eliminate(
        #[inline(always)]
        |g| {
            let mut row = Row::ZERO;
            for Link { offset, table } in links {
                let (levels, weights) = table.row(g);
                with_entries!(weights => for at in 0..levels.len() {
                    let column = (offset + levels[at] as usize).wrapping_sub(first);
                    if column < W {
                        row.0[column] = weights[at].value();
                    }
                });
            }
            Some(row)
        },
    )
}

/// The diagonal of `S`, as a sum of the positive terms `b (d - b) / d` where both the row and the
/// column of `B` are indicators.
pub(super) fn diagonal(schur: &Schur) -> Vec<f64> {
    let eliminated = schur.eliminated();
    let links = if schur.border.is_some() { schur.core_links() } else { eliminated.links() };
    let intercepts = eliminated.len() / schur.matrix().stacked();
    let lanes = eliminated.map_lanes(|lane| {
        let mut out = vec![0.0; schur.order()];
        for (number, Link { offset, table }) in links.iter().enumerate() {
            let indicators = if schur.matrix().sums_to_zero(number) { intercepts } else { 0 };
            for g in lane.clone() {
                let (levels, weights) = table.row(g);
                let total = eliminated.weights()[g];
                if g < indicators {
                    with_entries!(weights => add_terms(levels, weights, total, &mut out[*offset..]));
                } else {
                    table.entries(g).for_each(|(j, b)| out[offset + j] -= b / total * b);
                }
            }
        }
        out
    });
    let mut diagonal = vec![0.0; schur.order()];
    lanes.iter().for_each(|lane| add(&mut diagonal, lane));
    for (number, span) in schur.spans().iter().enumerate() {
        if !schur.matrix().sums_to_zero(number) {
            add(&mut diagonal[span.clone()], &schur.weights()[span.clone()]);
        }
    }
    if let Some(border) = &schur.border {
        let first = schur.core_order();
        (first..schur.order()).for_each(|j| diagonal[j] = border[(j, j - first)]);
    }
    diagonal
}

fn add_terms(levels: &[u32], weights: &[impl Entry], total: f64, out: &mut [f64]) {
    let (scale, most) = (total.recip(), 0.999 * total);
    let weights = || weights.iter().map(|weight| weight.value());
    for (&j, weight) in levels.iter().zip(weights()) {
        // Where one level has nearly all the weight, the difference would be mostly rounding.
        let others =
            if weight < most { total - weight } else { weights().filter(|&w| w < most).sum() };
        out[j as usize] += weight * scale * others;
    }
}
