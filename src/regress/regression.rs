//! One model's slopes, by least squares or two-stage least squares on the columns of R.
//!
//! R has the geometry of the projected variables, so any regression among its columns has the
//! coefficients and the residual sum of squares of the same regression on the rows.

use super::system::{Norms, ROUNDING, System};
use super::theta::{nonzero, sparse_dot};
use super::triangle::Triangle;
use crate::control::Control;
use crate::design::Roles;
use crate::error::{Error, Result};
use crate::linalg::{invert_upper, product};
use crate::matrix::{Matrix, axpy, dot};

pub(crate) struct Regression {
    pub(crate) outcome: usize,
    pub(crate) kept: Vec<usize>,
    pub(crate) dropped: Vec<usize>,
    /// Of the shifted variables.
    pub(crate) slopes: Vec<f64>,
    /// The slopes that the outcome is net of already, as a working residual is. Otherwise zeros.
    pub(crate) base: Vec<f64>,
    /// Upper triangular, with `root root'` the inverse of X'WX. Regressors times it are "whitened".
    pub(crate) root: Matrix,
    pub(crate) rss: f64,
    /// Whether the residuals are nothing but rounding error.
    pub(crate) is_exact: bool,
    pub(crate) stages: Option<FirstStage>,
    /// The weights on the variables of a residual that stands in for its own.
    other_residual: Option<Vec<f64>>,
}

pub(crate) struct FirstStage {
    /// Variables by slopes: the weights that give the regressors' fitted values.
    fitted: Matrix,
    /// Those of the model's variables that were kept in each role.
    pub(crate) roles: Roles,
    /// The part of the residual sum of squares that the instruments explain.
    pub(crate) explained: f64,
}

impl FirstStage {
    /// The regression of one endogenous variable on all that is exogenous.
    pub(crate) fn regression(
        &self,
        system: &System,
        outcome: usize,
        control: &Control,
    ) -> Result<Regression> {
        let exogenous = [&self.roles.exogenous[..], &self.roles.instruments].concat();
        Regression::new(system, &Roles { outcome, exogenous, ..Roles::default() }, control)
    }
}

impl Regression {
    pub(crate) fn new(system: &System, roles: &Roles, control: &Control) -> Result<Self> {
        let candidates = [&roles.exogenous[..], &roles.endogenous].concat();
        let (triangle, kept) = independent(system, roles);
        let is_kept = membership(system, &kept);
        let dropped = candidates.into_iter().filter(|&j| !is_kept[j]).collect();
        let exogenous = roles.exogenous.iter().filter(|&&j| is_kept[j]).count();
        let (triangle, stages) = if roles.endogenous.is_empty() {
            (triangle, None)
        } else {
            let (exogenous, endogenous) = (kept[..exogenous].to_vec(), kept[exogenous..].to_vec());
            let (second, first) =
                instrument(system, Roles { exogenous, endogenous, ..roles.clone() })?;
            (second, Some(first))
        };
        let (slopes, root) = (triangle.solve(0), invert_upper(&triangle.factor(), control)?);
        let rss = triangle.residual_squares(0);
        let mut regression = Self {
            outcome: roles.outcome,
            base: vec![0.0; kept.len()],
            kept,
            dropped,
            slopes,
            root,
            rss,
            is_exact: false,
            stages,
            other_residual: None,
        };
        if regression.stages.is_some() {
            regression.rss = regression.residual_products(&regression, system);
        }
        regression.is_exact = regression.is_rounding(system, system.rounding(roles.outcome));
        Ok(regression)
    }

    /// Whether the residual is within the rounding error of its terms, or within `least`.
    fn is_rounding(&self, system: &System, least: f64) -> bool {
        let arithmetic = self.magnitude(system, |norms| norms.with_effects);
        let stored = self.magnitude(system, |norms| norms.uncentred);
        self.rss.sqrt() <= (ROUNDING * arithmetic.max(stored)).max(least)
    }

    /// The same regressors, with the `residual` that has these weights on the variables. It serves
    /// only to give a sandwich other noise.
    pub(crate) fn with_residual(&self, system: &System, residual: Vec<f64>) -> Self {
        let mut other = Self {
            kept: self.kept.clone(),
            dropped: self.dropped.clone(),
            slopes: self.slopes.clone(),
            base: self.base.clone(),
            root: self.root.clone(),
            stages: None,
            other_residual: Some(residual),
            ..*self
        };
        other.rss = other.residual_products(&other, system);
        other.is_exact = other.is_rounding(system, 0.0);
        other
    }

    /// Leaves the outcome to the effects alone. The regressors keep their information.
    pub(crate) fn zero_slopes(&mut self, system: &System) {
        self.slopes.fill(0.0);
        self.rss = self.residual_products(self, system);
    }

    /// The sum of a `norm` of each term of the residual. Its rounding error is in proportion.
    pub(crate) fn magnitude(&self, system: &System, norm: impl Fn(&Norms) -> f64) -> f64 {
        let terms = self.residual(system).into_iter().zip(&system.norms);
        terms.map(|(weight, norms)| weight.abs() * norm(norms)).sum()
    }

    /// For each dropped regressor, the weights on the variables that give what the kept ones and the
    /// effects leave of it. That is zero in every row that was fitted.
    pub(crate) fn dependences(&self, system: &System) -> Vec<Vec<f64>> {
        let triangle =
            Triangle::of(&system.r, &vec![0.0; system.r.cols], &self.kept, &self.dropped);
        let dependence = |(side, &dropped): (usize, &usize)| {
            let mut weights = vec![0.0; system.r.cols];
            weights[dropped] = 1.0;
            triangle
                .kept
                .iter()
                .zip(triangle.solve(side))
                .for_each(|(&j, slope)| weights[self.kept[j]] -= slope);
            weights
        };
        self.dropped.iter().enumerate().map(dependence).collect()
    }

    /// The weights on the variables that give the residual.
    pub(crate) fn residual(&self, system: &System) -> Vec<f64> {
        if let Some(other) = &self.other_residual {
            return other.clone();
        }
        let mut weights = vec![0.0; system.r.cols];
        weights[self.outcome] = 1.0;
        self.kept.iter().zip(&self.slopes).for_each(|(&j, slope)| weights[j] -= slope);
        weights
    }

    /// The weighted sum of products of this model's residuals and another's.
    pub(crate) fn residual_products(&self, other: &Self, system: &System) -> f64 {
        dot(&self.projected_residual(system), &other.projected_residual(system))
    }

    /// R times the residual's weights: a short vector with the products of the residual itself.
    pub(crate) fn projected_residual(&self, system: &System) -> Vec<f64> {
        let weights = nonzero(&self.residual(system));
        (0..system.r.rows).map(|i| sparse_dot(system.r.row(i), &weights)).collect()
    }

    /// The weights on the variables that give the regressors times `columns`.
    pub(crate) fn regressors(&self, system: &System, columns: &Matrix) -> Matrix {
        let mut weights = Matrix::zeros(system.r.cols, columns.cols);
        self.kept
            .iter()
            .enumerate()
            .for_each(|(j, &v)| axpy(weights.row_mut(v), 1.0, columns.row(j)));
        weights
    }

    /// The same for what multiplies the residuals in the scores: under IV, the fitted regressors.
    pub(crate) fn instruments(&self, system: &System, columns: &Matrix) -> Matrix {
        match &self.stages {
            Some(first) => product(first.fitted.view(), columns.view()),
            None => self.regressors(system, columns),
        }
    }

    /// The coefficients by coordinate that give the fitted value: the outcome less the residual.
    pub(crate) fn fitted(&self, system: &System) -> Vec<f64> {
        let mut values = system.lift_vector(&self.residual(system));
        values.iter_mut().for_each(|value| *value = 0.0 - *value);
        let outcome = &system.design.variables[self.outcome];
        values[outcome.coordinates[0]] += 1.0;
        values[system.design.layout.dense_offset] += outcome.shift;
        values
    }

    /// The slopes, by variable, of another outcome, from its weighted `sums` with each coordinate.
    pub(crate) fn solve_variables(
        &self,
        system: &System,
        sums: &[f64],
        control: &Control,
    ) -> Result<Vec<f64>> {
        let with_variables = system.net_of_effects(sums, control)?;
        let whitened = self.instruments(system, &self.root);
        let mut slopes = vec![0.0; whitened.cols];
        (0..whitened.rows).for_each(|v| axpy(&mut slopes, with_variables[v], whitened.row(v)));
        Ok((0..whitened.rows).map(|v| dot(whitened.row(v), &slopes)).collect())
    }

    /// All its coefficients, by coordinate.
    pub(crate) fn solve(
        &self,
        system: &System,
        sums: &[f64],
        control: &Control,
    ) -> Result<Vec<f64>> {
        let mut coefficients = system.lift_vector(&self.solve_variables(system, sums, control)?);
        let by_level = Matrix::from_fn(system.design.layout.levels(), 1, |l, _| sums[l]);
        axpy(&mut coefficients, 1.0, &system.effects.solve(&by_level, control)?.data);
        Ok(coefficients)
    }

    fn whole_slopes(&self) -> Vec<f64> {
        self.slopes.iter().zip(&self.base).map(|(slope, base)| slope + base).collect()
    }

    pub(crate) fn shifts(&self, system: &System) -> Vec<f64> {
        self.kept.iter().map(|&j| system.design.variables[j].shift).collect()
    }

    /// What undoing the shifts adds to the constant.
    pub(crate) fn unshift(&self, system: &System) -> f64 {
        system.design.variables[self.outcome].shift
            - dot(&self.shifts(system), &self.whole_slopes())
    }

    /// Whether the first coefficient is the intercept. The effects' slopes may have absorbed it.
    pub(crate) fn has_intercept(&self, system: &System) -> bool {
        system.design.intercept && self.kept.first() == Some(&0)
    }

    /// The coefficients of the variables as the user gave them.
    pub(crate) fn coefficients(&self, system: &System) -> Vec<f64> {
        let mut coefficients = self.whole_slopes();
        if self.has_intercept(system) {
            coefficients[0] += self.unshift(system);
        }
        coefficients
    }

    /// A combination of the shifted slopes, as one of the whitened slopes.
    pub(crate) fn whiten(&self, weights: &[f64]) -> Vec<f64> {
        let mut whitened = vec![0.0; weights.len()];
        weights
            .iter()
            .enumerate()
            .for_each(|(j, &weight)| axpy(&mut whitened, weight, self.root.row(j)));
        whitened
    }

    /// Each of [`coefficients`](Self::coefficients) as a column of weights on the whitened slopes.
    pub(crate) fn whitened_coefficients(&self, system: &System) -> Matrix {
        let mut rows = self.root.clone();
        if self.has_intercept(system) {
            axpy(rows.row_mut(0), -1.0, &self.whiten(&self.shifts(system)));
        }
        rows.transposed()
    }
}

/// For each of the system's variables, whether it is one of these.
fn membership(system: &System, variables: &[usize]) -> Vec<bool> {
    let mut is_member = vec![false; system.r.cols];
    variables.iter().for_each(|&j| is_member[j] = true);
    is_member
}

/// The regressors that are not collinear, in the model's order, and their regression.
///
/// Of collinear regressors the later one goes, unless another belongs to a reference level.
fn independent(system: &System, roles: &Roles) -> (Triangle, Vec<usize>) {
    let in_order = |candidates: &[usize]| {
        let triangle = Triangle::of(&system.r, &system.floors, candidates, &[roles.outcome]);
        let kept: Vec<usize> = triangle.kept.iter().map(|&j| candidates[j]).collect();
        (triangle, kept)
    };
    let mut candidates = [&roles.exogenous[..], &roles.endogenous].concat();
    let references = |&j: &usize| system.design.variables[j].references;
    let (triangle, kept) = in_order(&candidates);
    if kept.len() == candidates.len() || candidates.iter().all(|j| references(j) == 0) {
        return (triangle, kept);
    }
    let mut references_last = candidates.clone();
    let (exogenous, endogenous) = references_last.split_at_mut(roles.exogenous.len());
    exogenous.sort_by_key(references);
    endogenous.sort_by_key(references);
    let is_kept = membership(system, &in_order(&references_last).1);
    candidates.retain(|&j| is_kept[j]);
    in_order(&candidates)
}

/// Projects the regressors and the outcome on the instruments, and returns the second stage.
fn instrument(system: &System, mut roles: Roles) -> Result<(Triangle, FirstStage)> {
    let names = |variables: &[usize]| {
        variables
            .iter()
            .map(|&j| system.design.variables[j].name.as_str())
            .collect::<Vec<_>>()
            .join(", ")
    };
    let unidentified =
        |why: String| Error::NotIdentified(format!("the model is not identified: {why}"));
    let (exogenous, endogenous) = (roles.exogenous.len(), roles.endogenous.len());
    if endogenous == 0 {
        return Err(unidentified(
            "the effects and other regressors absorb every endogenous regressor".into(),
        ));
    }
    let candidates = [&roles.exogenous[..], &roles.instruments].concat();
    let right_sides = [&roles.endogenous[..], &[roles.outcome]].concat();
    let first = Triangle::of(&system.r, &system.floors, &candidates, &right_sides);
    let kept: Vec<usize> = first.kept.iter().map(|&j| candidates[j]).collect();
    let lost: Vec<usize> =
        roles.instruments.iter().copied().filter(|j| !kept[exogenous..].contains(j)).collect();
    roles.instruments = kept[exogenous..].to_vec();
    if roles.instruments.len() < endogenous {
        let mut why = format!(
            "{endogenous} endogenous regressors have {} usable instruments",
            roles.instruments.len()
        );
        if !lost.is_empty() {
            why +=
                &format!("; the effects, regressors or other instruments absorb {}", names(&lost));
        }
        return Err(unidentified(why));
    }

    let regressors = [&roles.exogenous[..], &roles.endogenous].concat();
    let projected =
        |j: usize| if j < exogenous { first.column(j) } else { first.right_side(j - exogenous).0 };
    let columns = Matrix::from_fn(regressors.len() + 1, kept.len(), |j, i| projected(j)[i]);
    let second =
        Triangle::new(columns, &regressors.iter().map(|&j| system.floors[j]).collect::<Vec<_>>());
    if second.kept.len() < regressors.len() {
        return Err(unidentified(format!(
            "the instruments do not move {} independently",
            names(&roles.endogenous)
        )));
    }

    let mut fitted = Matrix::zeros(system.r.cols, regressors.len());
    roles.exogenous.iter().enumerate().for_each(|(j, &v)| fitted[(v, j)] = 1.0);
    for j in 0..endogenous {
        kept.iter()
            .zip(first.solve(j))
            .for_each(|(&v, weight)| fitted[(v, exogenous + j)] = weight);
    }
    let explained = second.residual_squares(0);
    Ok((second, FirstStage { fitted, roles, explained }))
}
