//! What the models of a group share. With F the effects' indicators and V all the variables,
//!
//! ```text
//! Θ = (F'WF)⁻ F'WV        R'R = (V - FΘ)' W (V - FΘ)
//! ```
//!
//! R first comes from the normal equations, which square the condition number. Where that could
//! cost digits, the rows are read again as Z = (V - FΘ) R⁻¹. Z is nearly orthonormal, so its own
//! factor is accurate, and the product of the two is as good as that of a QR decomposition.

use std::sync::Arc;

use crate::control::Control;
use crate::design::{Design, Variable, padded};
use crate::effects::{Analysis, Effects, EffectsMatrix};
use crate::error::{Error, Result};
use crate::linalg::{cholesky_dropping, invert_upper, product, update};
use crate::matrix::{Matrix, axpy, dot, zeroed};
use crate::model::Solver;
use crate::normal::{CrossProducts, Gram, Projected};
use crate::parallel::{add, update_chunks};
use crate::rows::Rows;

/// A variable is collinear when less than this share of its spread is left. Refinement resolves
/// far less, but a slope estimated from so little has under seven good digits.
const COLLINEAR: f64 = 1e-9;
/// What is left of a variable is rounding error below this share of its uncentred size.
const ROUNDING: f64 = 1e-14;
/// The share of a sum of squares below which the normal equations cannot tell it from zero.
const UNRESOLVED: f64 = 1e-11;
/// The relative error that the first factor may have without being refined.
const TOLERATED: f64 = 5e-12;
/// The multiplications that refinement may take. Only hundreds of regressors reach it.
const REFINEMENT_BUDGET: f64 = 2e11;
/// Each round gains about as many digits as the first factor had.
const MOST_ROUNDS: usize = 3;

pub(crate) struct System {
    pub(crate) design: Design,
    pub(crate) effects: Effects,
    pub(crate) theta: Matrix,
    pub(crate) r: Matrix,
    /// For each variable, the residual norm at or below which it is collinear.
    pub(crate) floors: Vec<f64>,
    /// V'WV, among the outcomes only, and the weighted sum of every variable.
    outcomes: Vec<(usize, Vec<f64>)>,
    totals: Vec<f64>,
    pub(crate) total_weight: f64,
    /// The relative error that R may have, if refinement was called for but too costly.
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
        let floor = |(j, variable): (usize, &Variable)| {
            (COLLINEAR * squares[j].sqrt())
                .max(ROUNDING * variable.shift.abs() * total_weight.sqrt())
        };
        let floors = design.variables.iter().enumerate().map(floor).collect();
        let outcomes =
            design.roles.iter().map(|r| (r.outcome, among.row(r.outcome).to_vec())).collect();
        let mut r = among;
        r.add_scaled(-1.0, &product(theta.view().transpose(), with_levels.view()));
        drop(with_levels);
        let r = r.symmetrised();
        let mut system =
            Self { design, effects, theta, r, floors, outcomes, totals, total_weight, doubt: None };
        system.factor(&squares, rows, control)?;
        Ok(system)
    }

    /// Replaces the projected cross-products in `self.r` by their factor.
    fn factor(&mut self, squares: &[f64], rows: &Rows<'_>, control: &Control) -> Result<()> {
        let m = squares.len();
        // Rounding errors are in proportion to what was subtracted, which large effects inflate.
        let mut sizes = self.theta.squares(|level| self.effects.matrix().weight(level));
        add(&mut sizes, squares);
        for (j, size) in sizes.iter().enumerate() {
            if self.r[(j, j)] <= UNRESOLVED * size {
                (0..m).for_each(|i| (self.r[(i, j)], self.r[(j, i)]) = (0.0, 0.0));
            }
        }
        let mut vanished = cholesky_dropping(&mut self.r, UNRESOLVED, control)?;
        let mut basis = self.basis(&vanished, squares);
        let mut inverse = invert_upper(&basis, control)?;
        let inflation =
            (0..m).map(|j| sizes[j] * dot(inverse.row(j), inverse.row(j))).fold(1.0, f64::max);
        let error = inflation * self.effects.report().residual.max(f64::EPSILON);
        if error <= TOLERATED && !(0..m).any(|j| vanished[j] && squares[j] > 0.0) {
            return Ok(());
        }
        if rows.count() as f64 * (m * m) as f64 > REFINEMENT_BUDGET && m > 256 {
            self.doubt = Some(error);
            return Ok(());
        }

        control.announce("refining");
        for _ in 0..MOST_ROUNDS {
            let second = self.reread(&basis, &inverse, rows, control)?;
            self.r = product(second.view(), basis.view());
            vanished = (0..m).map(|j| self.r[(j, j)] <= ROUNDING * squares[j].sqrt()).collect();
            let length = |j: usize| (0..=j).map(|i| second[(i, j)].powi(2)).sum::<f64>().sqrt();
            if (0..m).all(|j| {
                length(j) * basis[(j, j)] <= self.floors[j] || second[(j, j)] > 0.1 * length(j)
            }) {
                break;
            }
            basis = self.basis(&vanished, squares);
            inverse = invert_upper(&basis, control)?;
        }
        Ok(())
    }

    /// R made invertible: a variable that vanished keeps its own scale, and no other leans on it.
    fn basis(&self, vanished: &[bool], squares: &[f64]) -> Matrix {
        let mut basis = self.r.clone();
        for j in (0..basis.rows).filter(|&j| vanished[j]) {
            basis.row_mut(j).fill(0.0);
            basis[(j, j)] = if squares[j] > 0.0 { squares[j].sqrt() } else { 1.0 };
        }
        basis
    }

    /// Reads Z = (V - FΘ) `inverse`, takes what is left of the effects out of it and into Θ, and
    /// returns its factor.
    fn reread(
        &mut self,
        basis: &Matrix,
        inverse: &Matrix,
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Matrix> {
        let m = basis.rows;
        let pass =
            Projected { layout: self.design.layout.clone(), coefficients: self.lift(inverse) };
        let gram = rows.run(&pass, control)?;
        drop(pass);
        let left = gram.sums.resized(gram.sums.rows, m);
        let correction = self.effects.solve(&left, control)?;
        self.theta.add_scaled(1.0, &product(correction.view(), basis.view()));
        let mut products = gram.products.resized(m, m);
        products.add_scaled(-1.0, &product(correction.view().transpose(), left.view()));
        let mut factor = products.symmetrised();
        cholesky_dropping(&mut factor, ROUNDING, control)?;
        Ok(factor)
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
        Ok(Self {
            with_levels,
            among,
            totals: with_rest.row(layout.dense_offset - levels).to_vec(),
        })
    }
}
