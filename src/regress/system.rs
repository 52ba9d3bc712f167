//! What the models of a group share. With F the effects' indicators and V all the variables,
//!
//! ```text
//! Θ = (F'WF)⁻ F'WV        R'R = (V - FΘ)' W (V - FΘ)
//! ```

use std::sync::Arc;

use super::refinement;
use crate::control::Control;
use crate::design::{Design, Variable, padded};
use crate::effects::{Analysis, Effects, EffectsMatrix};
use crate::error::{Error, Result};
use crate::linalg::{product, update};
use crate::matrix::{Matrix, axpy, dot, zeroed};
use crate::model::Solver;
use crate::normal::{CrossProducts, Gram};
use crate::parallel::update_chunks;
use crate::rows::Rows;

/// A variable is collinear when less than this share of its spread is left. Refinement resolves
/// far less, but a slope estimated from so little has under seven good digits.
const COLLINEAR: f64 = 1e-9;
/// What is left of a variable is rounding error below this share of its uncentred size.
pub(super) const ROUNDING: f64 = 1e-14;
/// The same for one that was rounded to single precision, perhaps in a few steps.
const SINGLE_ROUNDING: f64 = f32::EPSILON as f64;
/// Sums of squares below this have lost digits to underflow.
const TINY: f64 = 1e-280;

/// A variable's weighted norm, in the senses that its rounding errors follow.
#[derive(Clone, Copy)]
pub(crate) struct Norms {
    /// About its shift.
    pub(crate) centred: f64,
    /// About zero.
    pub(crate) uncentred: f64,
    /// With that of its effects, term by term. It is what the arithmetic handles.
    pub(crate) with_effects: f64,
}

pub(crate) struct System {
    pub(crate) design: Design,
    pub(crate) effects: Effects,
    pub(crate) theta: Matrix,
    pub(crate) r: Matrix,
    /// For each variable, the residual norm at or below which it is collinear.
    pub(crate) floors: Vec<f64>,
    pub(crate) norms: Vec<Norms>,
    /// V'WV, among the outcomes only, and the weighted sum of every variable.
    outcomes: Vec<(usize, Vec<f64>)>,
    totals: Vec<f64>,
    pub(crate) total_weight: f64,
    /// The relative error that R may have, if refining all of it was too costly.
    pub(crate) doubt: Option<f64>,
}

/// What a solve for the effects begins from.
pub(crate) enum Start<'a> {
    /// Nothing: it analyses them too.
    Afresh(Solver),
    /// The analysis of the same rows, and perhaps Θ under similar weights.
    Analysed(Arc<Analysis>, Option<&'a Matrix>),
}

impl System {
    /// X'WX, from one pass over the rows.
    pub(crate) fn cross_products(
        design: &Design,
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Gram> {
        rows.run(&CrossProducts(design.layout.clone()), control)
    }

    pub(crate) fn new(
        design: Design,
        mut gram: Gram,
        start: Start<'_>,
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Self> {
        let (layout, m) = (&design.layout, design.variables.len());
        let mut tables = gram.take_effect_tables(layout)?;
        if let Start::Analysed(analysis, _) = &start {
            analysis.share_patterns(&mut tables)?;
        }
        let matrix = EffectsMatrix::new(gram.effect_weights(layout), tables);
        let bytes = 8 * (3 * layout.order() * m + 6 * m * m) as u64;
        let advice = "list a large categorical among the effects instead, after the bar";
        control.reserve(bytes, &format!("solving for {m} variables"), advice)?;
        let Moments { with_levels, among, totals } = Moments::new(&design, &gram)?;
        let total_weight = gram.products[(0, 0)];
        drop(gram);

        let (effects, theta) = match start {
            Start::Afresh(solver) => {
                Effects::analyse(matrix, &design.references, &with_levels, solver, control)?
            }
            Start::Analysed(analysis, theta) => {
                Effects::with_analysis(analysis, matrix, &with_levels, theta, control)?
            }
        };
        let squares = among.diagonal();
        let effect_squares = theta.squares(|level| effects.matrix().weight(level));
        let norms_of = |(j, variable): (usize, &Variable)| {
            let (shift, centred) = (variable.shift, squares[j].sqrt());
            // The mean about the shift, and what is left about the mean.
            let mean = totals[j] / total_weight;
            let deviations = (squares[j] - mean * totals[j]).max(0.0).sqrt();
            let uncentred = deviations.hypot((mean + shift) * total_weight.sqrt());
            Norms { centred, uncentred, with_effects: (squares[j] + effect_squares[j]).sqrt() }
        };
        let norms: Vec<Norms> = design.variables.iter().enumerate().map(norms_of).collect();
        let floor = |(variable, norms): (&Variable, &Norms)| {
            (COLLINEAR * norms.centred).max(rounding(variable, norms))
        };
        let floors = design.variables.iter().zip(&norms).map(floor).collect();
        let outcomes =
            design.roles.iter().map(|r| (r.outcome, among.row(r.outcome).to_vec())).collect();
        let mut r = among;
        r.add_scaled(-1.0, &product(theta.view().transpose(), with_levels.view()));
        drop(with_levels);
        let r = r.symmetrised();
        let mut system = Self {
            design,
            effects,
            theta,
            r,
            floors,
            norms,
            outcomes,
            totals,
            total_weight,
            doubt: None,
        };
        refinement::factor(&mut system, &squares, rows, control)?;
        Ok(system)
    }

    /// The norm of the rounding error that a variable's stored values may have.
    pub(crate) fn rounding(&self, variable: usize) -> f64 {
        rounding(&self.design.variables[variable], &self.norms[variable])
    }

    /// Whether the effects leave nothing of a variable but rounding error.
    pub(crate) fn absorbs(&self, variable: usize) -> bool {
        self.within_norm(variable)
            <= self.rounding(variable).max(ROUNDING * self.norms[variable].with_effects)
    }

    /// The norm of what the effects leave of a variable.
    pub(crate) fn within_norm(&self, variable: usize) -> f64 {
        (0..self.r.rows).map(|i| self.r[(i, variable)].powi(2)).sum::<f64>().sqrt()
    }

    /// The coefficients by coordinate that give (V - FΘ) `weights`, with padded columns.
    pub(crate) fn lift(&self, weights: &Matrix) -> Matrix {
        let mut lifted = Matrix::zeros(self.design.layout.order(), padded(weights.cols));
        let levels = lifted.view_mut().submatrix_mut(0, 0, self.theta.rows, weights.cols);
        update(levels, -1.0, (self.theta.view(), weights.view()));
        for (j, variable) in self.design.variables.iter().enumerate() {
            variable.coordinates.iter().for_each(|&c| axpy(lifted.row_mut(c), 1.0, weights.row(j)));
        }
        lifted
    }

    /// [`lift`](Self::lift) for one vector.
    pub(crate) fn lift_vector(&self, weights: &[f64]) -> Vec<f64> {
        let mut lifted = zeroed(self.design.layout.order());
        update_chunks(&mut lifted[..self.theta.rows], 1, |level, value| {
            value[0] = -dot(self.theta.row(level), weights);
        });
        for (variable, weight) in self.design.variables.iter().zip(weights) {
            variable.coordinates.iter().for_each(|&c| lifted[c] += weight);
        }
        lifted
    }

    /// The total sum of products of two outcomes: about their means, if there is a constant.
    pub(crate) fn total_products(&self, a: usize, b: usize) -> f64 {
        let raw = self.outcomes.iter().find(|row| row.0 == a).map_or(f64::NAN, |row| row.1[b]);
        let means = self.totals[a] * self.totals[b] / self.total_weight;
        if self.design.has_constant() { raw - means } else { raw }
    }
}

fn rounding(variable: &Variable, norms: &Norms) -> f64 {
    norms.uncentred * if variable.is_single { SINGLE_ROUNDING } else { ROUNDING }
}

/// The variables' cross-products, gathered from those of their coordinates.
struct Moments {
    with_levels: Matrix,
    among: Matrix,
    totals: Vec<f64>,
}

impl Moments {
    fn new(design: &Design, gram: &Gram) -> Result<Self> {
        let (layout, m) = (&design.layout, design.variables.len());
        let levels = layout.levels();
        let mut members = vec![Vec::new(); layout.order() - levels];
        for (j, variable) in design.variables.iter().enumerate() {
            variable.coordinates.iter().for_each(|&c| members[c - levels].push(j));
        }
        let mut with_levels = Matrix::zeros(levels, m);
        let mut with_rest = Matrix::zeros(members.len(), m);
        with_levels.update_rows(|level, sums| {
            for (members, value) in
                members[layout.dense_offset - levels..].iter().zip(gram.sums.row(level))
            {
                members.iter().for_each(|&j| sums[j] += value);
            }
        });
        gram.for_each_after(layout, layout.effects, |row, col, value| {
            if col >= levels {
                let sums = if row < levels {
                    with_levels.row_mut(row)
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
}
