//! The variables' cross-products, gathered from those of their coordinates.

use std::mem::take;

use crate::control::Control;
use crate::design::Design;
use crate::effects::EffectsMatrix;
use crate::error::{Error, Result};
use crate::matrix::{Matrix, axpy};
use crate::normal::{Gram, LevelSums};

/// Sums of squares below this have lost digits to underflow.
const TINY: f64 = 1e-280;

pub(super) struct Moments {
    /// F'WV, without the rows of any levels that were skipped.
    pub(super) with_levels: Matrix,
    /// V'WV.
    pub(super) among: Matrix,
    pub(super) totals: Vec<f64>,
}

/// What the eliminated effect's rows `T` of F'WV leave behind.
pub(super) struct Reduction {
    /// `T'D⁻¹T`.
    pub(super) explained: Matrix,
    /// The squared length of each column of F'WV, with F'WF scaled to a unit diagonal.
    pub(super) sizes: Vec<f64>,
}

impl Moments {
    /// The first `skipped` levels are none or the eliminated ones, whose tables `gram` has given up.
    pub(super) fn new(design: &Design, mut gram: Gram, skipped: usize) -> Result<Self> {
        let (layout, m) = (&design.layout, design.variables.len());
        let levels = layout.levels();
        let mut members = vec![Vec::new(); layout.order() - levels];
        for (j, variable) in design.variables.iter().enumerate() {
            variable.coordinates.iter().for_each(|&c| members[c - levels].push(j));
        }
        let mut with_rest = Matrix::zeros(members.len(), m);
        gram.for_each_in_sums(layout, layout.effects, |row, col, value| {
            members[col - levels].iter().for_each(|&j| with_rest[(row - levels, j)] += value);
        });
        let of_dense = &members[layout.dense_offset - levels..];
        let mut with_levels = take(&mut gram.sums).into_mapped(skipped..levels, m, |own, sums| {
            for (members, value) in of_dense.iter().zip(own) {
                members.iter().for_each(|&j| sums[j] += value);
            }
        });
        gram.for_each_in_tables(layout, |row, col, value| {
            if col >= levels {
                let sums = if row < levels {
                    with_levels.row_mut(row - skipped)
                } else {
                    with_rest.row_mut(row - levels)
                };
                members[col - levels].iter().for_each(|&j| sums[j] += value);
            }
        });
        let mut among = Matrix::zeros(m, m);
        for (c, members) in members.iter().enumerate() {
            members.iter().for_each(|&j| axpy(among.row_mut(j), 1.0, with_rest.row(c)));
        }
        if let Some(j) = (0..m).find(|&j| !among[(j, j)].is_finite()) {
            let problem = "is too large: its weighted sum of squares overflows; rescale it";
            return Err(Error::column(&design.variables[j].name, problem));
        }
        let totals = with_rest.row(layout.dense_offset - levels).to_vec();
        let varies = |j: usize| among[(j, j)] > 0.0 || totals[j] != 0.0;
        if let Some(j) = (0..m).find(|&j| among[(j, j)] < TINY && varies(j)) {
            let problem = "is too small: its weighted sum of squares underflows; rescale it";
            return Err(Error::column(&design.variables[j].name, problem));
        }
        Ok(Self { with_levels, among, totals })
    }

    /// Turns `with_levels`, which skipped the eliminated levels, into the right-hand sides of the
    /// Schur complement's system.
    pub(super) fn reduce(
        &mut self,
        design: &Design,
        matrix: &EffectsMatrix,
        sums: &LevelSums<'_>,
        control: &Control,
    ) -> Result<Reduction> {
        let (variables, levels) = (&design.variables, design.layout.levels());
        let products = sums.products(self.with_levels.rows, control)?;
        let with_variable = |row: usize, j: usize| -> f64 {
            variables[j].coordinates.iter().map(|&c| products[(row, c - levels)]).sum()
        };
        let mut explained = Matrix::zeros(variables.len(), variables.len());
        explained.update_rows(|i, out| {
            for row in variables[i].coordinates.iter().map(|&c| c - sums.levels()) {
                out.iter_mut().enumerate().for_each(|(j, out)| *out += with_variable(row, j));
            }
        });
        let mut sizes = self.with_levels.squares(|row| matrix.weight(sums.levels() + row).recip());
        axpy(&mut sizes, 1.0, &explained.diagonal());
        self.with_levels.update_rows(|row, out| {
            out.iter_mut().enumerate().for_each(|(j, out)| *out -= with_variable(row, j));
        });
        Ok(Reduction { explained, sizes })
    }
}
