//! What the models of a group share. With F the effects' indicators and V all the variables,
//!
//! ```text
//! Θ = (F'WF)⁻ F'WV        R'R = (V - FΘ)' W (V - FΘ)
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;

use super::moments::Moments;
use super::refinement;
use super::theta::{RegressorSums, Stored, Theta};
use crate::control::Control;
use crate::design::{Design, Variable, padded};
use crate::effects::{Analysis, Effects, EffectsMatrix, Parts, RightSides, SchurSystem, Warm};
use crate::error::Result;
use crate::linalg::product;
use crate::matrix::{Matrix, axpy};
use crate::model::Solver;
use crate::normal::{CrossProducts, Gram};
use crate::parallel::those;
use crate::rows::Rows;

/// A variable is collinear when less than this share of its spread is left. Refinement resolves
/// far less, but a slope estimated from so little has under seven good digits.
const COLLINEAR: f64 = 1e-9;
/// What is left of a variable is rounding error below this share of its uncentred size.
pub(super) const ROUNDING: f64 = 1e-14;
/// The same for one that was rounded to single precision, perhaps in a few steps.
const SINGLE_ROUNDING: f64 = f32::EPSILON as f64;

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
    pub(super) theta: Stored,
    pub(crate) r: Matrix,
    /// For each variable, the residual norm at or below which it is collinear.
    pub(crate) floors: Vec<f64>,
    pub(crate) norms: Vec<Norms>,
    /// V'WV, among the outcomes only, and the weighted sum of every variable.
    outcomes: BTreeMap<usize, Vec<f64>>,
    totals: Vec<f64>,
    pub(crate) total_weight: f64,
    /// The relative error that R may have, if refining all of it was too costly.
    pub(crate) doubt: Option<f64>,
}

/// What a solve for the effects begins from.
pub(crate) enum Start<'a> {
    /// Nothing: it analyses them too.
    Afresh(Solver),
    /// The analysis of the same rows, and perhaps their solution under similar weights.
    Analysed(Arc<Analysis>, Option<&'a Warm>),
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
        let is_wide = RegressorSums::pay(&design, &gram);
        let (weights, tables) = (gram.effect_weights(layout), gram.take_effect_tables(layout));
        let mut parts = Parts::new(layout, design.slope_levels.as_ref(), weights, tables)?;
        if let Start::Analysed(analysis, _) = &start {
            analysis.share_patterns(&mut parts.tables)?;
        }
        let matrix = EffectsMatrix::from_parts(parts);
        let sums = is_wide.then(|| RegressorSums::take(&mut gram, layout));
        let implicit = if is_wide { layout.keyed[0].levels } else { 0 };
        // F'WV and Θ are tables of levels by variables. The first replaces the sums, in place if it can.
        let table = (layout.order() - implicit) * m;
        let beside_sums = if m > gram.sums.cols { table } else { 0 };
        let growth = (2 * table).saturating_sub(gram.sums.data.len()).max(beside_sums);
        let bytes = 8 * (growth + 6 * m * m) as u64;
        let advice = "list a large categorical among the effects instead, after the bar";
        control.reserve(bytes, &format!("solving for {m} variables"), advice)?;
        let total_weight = gram.products[(0, 0)];
        let mut moments = Moments::new(&design, gram, implicit)?;

        let reduce = |sums: &RegressorSums| {
            moments.reduce(&design, &matrix, &sums.beside(layout, &matrix), control)
        };
        let reduction = sums.as_ref().map(reduce).transpose()?;
        let Moments { with_levels, among, totals } = moments;
        let sides = match &reduction {
            Some(reduction) => RightSides::Reduced { b: &with_levels, sizes: &reduction.sizes },
            None => RightSides::Whole(&with_levels),
        };
        let (effects, theta) = match start {
            Start::Afresh(solver) => {
                Effects::analyse(matrix, &design.references, sides, solver, control)?
            }
            Start::Analysed(analysis, warm) => {
                Effects::with_analysis(analysis, matrix, sides, warm, control)?
            }
        };
        let squares = among.diagonal();
        let mut effect_squares = theta.squares(|row| effects.matrix().weight(implicit + row));
        if let Some(reduction) = &reduction {
            // An implicit row's terms are the variable's mean, and the mean of the remaining effects.
            for (j, squares) in effect_squares.iter_mut().enumerate() {
                *squares = 2.0 * *squares + reduction.explained[(j, j)];
            }
        }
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
        if let Some(reduction) = reduction {
            r.add_scaled(-1.0, &reduction.explained);
        }
        r.add_scaled(-1.0, &product(theta.view().transpose(), with_levels.view()));
        drop(with_levels);
        let r = r.symmetrised();
        let mut system = Self {
            design,
            effects,
            theta: Stored { rows: theta, sums },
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

    /// Whether a level is reported as zero by construction: it is the reference, or it and the
    /// reference are made of grounded coordinates alone.
    pub(crate) fn is_fixed(&self, level: usize) -> bool {
        let origin = self.design.origin(self.design.layout.block_of(level));
        origin == Some(level) || [level].into_iter().chain(origin).all(|l| self.is_grounded(l))
    }

    /// Whether a level's reported coefficient is made of grounded coordinates alone.
    pub(crate) fn is_grounded(&self, level: usize) -> bool {
        let grounded = self.effects.analysis().grounded();
        match self.design.layout.bases.is_empty() {
            true => grounded[level],
            false => self.design.layout.loadings(level).all(|(coordinate, _)| grounded[coordinate]),
        }
    }

    /// Gives reported `coefficients` zeros where the solver has them, by taking away the null vector
    /// that agrees with them there. It is solved for to this relative residual, or else fully.
    pub(crate) fn ground(
        &self,
        coefficients: &mut [f64],
        residual: Option<f64>,
        control: &Control,
    ) -> Result<()> {
        let (schur, layout) = (SchurSystem::new(&self.effects, control), &self.design.layout);
        let (grounded, own) = (self.effects.analysis().grounded(), layout.in_bases(coefficients));
        let fixed = |j: usize, _| match schur.eliminated() + j {
            level if grounded[level] => own[level],
            _ => 0.0,
        };
        let fixed = Matrix::from_fn(schur.order(), 1, fixed);
        if fixed.data.iter().all(|&value| value == 0.0) {
            return Ok(());
        }
        let mut null = schur.back_substitute(None, &schur.null_vector(fixed, residual)?)?;
        layout.report(&mut null.data, 1);
        axpy(coefficients, -1.0, &null.data);
        for level in those(0..layout.levels(), |level| self.is_grounded(level)) {
            coefficients[level] = 0.0;
        }
        Ok(())
    }

    pub(crate) fn theta(&self) -> Theta<'_> {
        Theta::new(&self.theta, &self.design, self.effects.matrix())
    }

    /// The weighted sums of a vector with each variable net of the effects, from its `sums` with each
    /// coordinate.
    pub(crate) fn net_of_effects(&self, sums: &[f64], control: &Control) -> Result<Vec<f64>> {
        let by_level = Matrix::from_fn(self.design.layout.levels(), 1, |l, _| sums[l]);
        let explained = self.theta().transposed_times(&by_level, 1, control)?;
        let own = |variable: &Variable| variable.coordinates.iter().map(|&c| sums[c]).sum::<f64>();
        let variables = self.design.variables.iter().zip(explained.data.iter());
        Ok(variables.map(|(variable, explained)| own(variable) - explained).collect())
    }

    /// The start of a solve under similar weights, with a column for each variable.
    pub(crate) fn warm(&self) -> Warm {
        self.effects.warm(&self.theta.rows)
    }

    /// Whether the eliminated levels' rows of Θ are implicit.
    pub(crate) fn is_wide(&self) -> bool {
        self.theta.sums.is_some()
    }

    /// The coefficients by coordinate that give (V - FΘ) `weights`, with padded columns.
    pub(crate) fn lift(&self, weights: &Matrix) -> Matrix {
        self.theta().lift(weights)
    }

    /// [`lift`](Self::lift) for one vector.
    pub(crate) fn lift_vector(&self, weights: &[f64]) -> Vec<f64> {
        self.theta().lift_vector(weights)
    }

    /// Refuses a `step` for which so many lifted columns do not fit. A Θ that is held whole has
    /// reserved the room for a few copies of itself already.
    pub(crate) fn reserve_lifted(
        &self,
        columns: usize,
        step: &str,
        control: &Control,
    ) -> Result<()> {
        if !self.is_wide() {
            return Ok(());
        }
        let bytes = 8 * (self.design.layout.order() * padded(columns)) as u64;
        let advice = "with so many regressors, keep to the slopes' iid, HC1 or CRV1 errors, or \
                      allow more memory";
        control.reserve(bytes, step, advice)
    }

    /// A variable's weighted mean, and its weighted mean square about that.
    pub(crate) fn mean_and_variance(&self, variable: usize) -> (f64, f64) {
        let from_shift = self.totals[variable] / self.total_weight;
        let square = self.norms[variable].centred.powi(2) / self.total_weight;
        let mean = self.design.variables[variable].shift + from_shift;
        (mean, (square - from_shift * from_shift).max(0.0))
    }

    /// The total sum of products of two outcomes: about their means, if there is a constant.
    pub(crate) fn total_products(&self, a: usize, b: usize) -> f64 {
        let raw = self.outcomes.get(&a).map_or(f64::NAN, |row| row[b]);
        let means = self.totals[a] * self.totals[b] / self.total_weight;
        if self.design.has_constant() { raw - means } else { raw }
    }
}

fn rounding(variable: &Variable, norms: &Norms) -> f64 {
    norms.uncentred * if variable.is_single { SINGLE_ROUNDING } else { ROUNDING }
}
