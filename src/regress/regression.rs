//! One model's slopes, by least squares or two-stage least squares on the columns of R.
//!
//! R has the geometry of the projected variables, so any regression among its columns has the
//! coefficients and the residual sum of squares of the same regression on the rows.

use super::system::System;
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
    /// Upper triangular, with `root root'` the inverse of X'WX. Regressors times it are "whitened".
    pub(crate) root: Matrix,
    pub(crate) rss: f64,
    pub(crate) stages: Option<FirstStage>,
}

pub(crate) struct FirstStage {
    /// Variables by slopes: the weights that give the regressors' fitted values.
    fitted: Matrix,
    /// Those of the model's variables that were kept in each role.
    pub(crate) roles: Roles,
    /// The part of the residual sum of squares that the instruments explain.
    pub(crate) explained: f64,
}

impl Regression {
    pub(crate) fn new(system: &System, roles: &Roles, control: &Control) -> Result<Self> {
        let candidates = [&roles.exogenous[..], &roles.endogenous].concat();
        let triangle = Triangle::of(&system.r, &system.floors, &candidates, &[roles.outcome]);
        let kept: Vec<usize> = triangle.kept.iter().map(|&j| candidates[j]).collect();
        let dropped = (0..candidates.len()).filter(|j| triangle.kept.binary_search(j).is_err());
        let dropped = dropped.map(|j| candidates[j]).collect();
        let exogenous = triangle.kept.partition_point(|&j| j < roles.exogenous.len());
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
        let mut regression =
            Self { outcome: roles.outcome, kept, dropped, slopes, root, rss, stages };
        if regression.stages.is_some() {
            regression.rss = regression.residual_products(&regression, system);
        }
        Ok(regression)
    }

    /// The weights on the variables that give the residual.
    pub(crate) fn residual(&self, system: &System) -> Vec<f64> {
        let mut weights = vec![0.0; system.r.cols];
        weights[self.outcome] = 1.0;
        self.kept.iter().zip(&self.slopes).for_each(|(&j, slope)| weights[j] -= slope);
        weights
    }

    /// The weighted sum of products of this model's residuals and another's.
    pub(crate) fn residual_products(&self, other: &Self, system: &System) -> f64 {
        let (own, other) = (self.residual(system), other.residual(system));
        (0..system.r.rows).map(|i| dot(system.r.row(i), &own) * dot(system.r.row(i), &other)).sum()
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

    pub(crate) fn shifts(&self, system: &System) -> Vec<f64> {
        self.kept.iter().map(|&j| system.design.variables[j].shift).collect()
    }

    /// What undoing the shifts adds to the constant.
    pub(crate) fn unshift(&self, system: &System) -> f64 {
        system.design.variables[self.outcome].shift - dot(&self.shifts(system), &self.slopes)
    }

    /// The coefficients of the variables as the user gave them.
    pub(crate) fn coefficients(&self, system: &System) -> Vec<f64> {
        let mut coefficients = self.slopes.clone();
        if system.design.intercept {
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
        if system.design.intercept {
            axpy(rows.row_mut(0), -1.0, &self.whiten(&self.shifts(system)));
        }
        rows.transposed()
    }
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
