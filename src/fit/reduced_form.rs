//! The regressions of the endogenous variables and the outcome on the instruments.
//!
//! The controls and the effects are taken out, and the instruments made orthonormal. A *variable* here
//! is any combination of the endogenous regressors and then the outcome, given by its weights.

use crate::design::Roles;
use crate::error::Result;
use crate::linalg::product;
use crate::matrix::{Matrix, axpy};
use crate::regress::{Regression, Triangle};
use crate::variance::{Combinations, Sandwich, wald};

pub(super) struct ReducedForm<'s> {
    sandwich: Sandwich<'s>,
    pub(super) roles: &'s Roles,
    /// The controls and then the instruments, with each endogenous regressor and the outcome beside.
    rotated: Triangle,
    /// Of the outcome, on the same.
    regression: Regression,
}

impl<'s> ReducedForm<'s> {
    /// `None` without instruments.
    pub(super) fn new(sandwich: Sandwich<'s>) -> Result<Option<Self>> {
        let Sandwich { system, regression, control, .. } = sandwich;
        let Some(first) = &regression.stages else { return Ok(None) };
        let roles = &first.roles;
        let regression = first.regression(system, roles.outcome, control)?;
        let sides = [&roles.endogenous[..], &[roles.outcome]].concat();
        let rotated = Triangle::of(&system.r, &system.floors, &regression.kept, &sides);
        Ok(Some(Self { sandwich, roles, rotated, regression }))
    }

    /// The errors of the outcome's regression, which has the degrees of freedom of all of them.
    pub(super) fn sandwich(&self) -> Sandwich<'_> {
        Sandwich { regression: &self.regression, ..self.sandwich }
    }

    pub(super) fn instruments(&self) -> usize {
        self.roles.instruments.len()
    }

    /// Whether there are clusters, periods or places enough for the instruments' covariance.
    pub(super) fn has_regular_covariance(&self) -> bool {
        self.sandwich
            .estimator
            .method
            .most_restrictions()
            .is_none_or(|most| self.instruments() <= most)
    }

    /// The variable that is one endogenous regressor, or after those the outcome.
    pub(super) fn only(&self, side: usize) -> Vec<f64> {
        (0..=self.roles.endogenous.len()).map(|j| f64::from(j == side)).collect()
    }

    /// A variable net of the controls, in orthonormal coordinates. The first are the instruments'.
    pub(super) fn coordinates(&self, variable: &[f64]) -> Vec<f64> {
        let controls = self.roles.exogenous.len();
        let mut sum = vec![0.0; self.sandwich.system.r.rows - controls];
        for (side, &weight) in variable.iter().enumerate() {
            let (inside, outside) = self.rotated.right_side(side);
            axpy(&mut sum, weight, &[&inside[controls..], outside].concat());
        }
        sum
    }

    /// Its coefficients on the orthonormal instruments.
    pub(super) fn coefficients(&self, variable: &[f64]) -> Vec<f64> {
        self.coordinates(variable)[..self.instruments()].to_vec()
    }

    /// The regression of a variable.
    pub(super) fn regression_of(&self, variable: &[f64]) -> Regression {
        let system = self.sandwich.system;
        let mut residual = vec![0.0; system.r.cols];
        let sides = self.roles.endogenous.iter().chain([&self.roles.outcome]);
        for (side, (&own, &weight)) in sides.zip(variable).enumerate() {
            residual[own] += weight;
            for (&regressor, slope) in self.regression.kept.iter().zip(self.rotated.solve(side)) {
                residual[regressor] -= weight * slope;
            }
        }
        self.regression.with_residual(system, residual)
    }

    /// The covariance of the coefficients along each column of `directions`, if the noise is the
    /// residual of `sandwich`'s regression. It is not repaired.
    pub(super) fn covariance(&self, sandwich: Sandwich<'_>, directions: &Matrix) -> Result<Matrix> {
        let controls = self.roles.exogenous.len();
        let weight = |i: usize, j| i.checked_sub(controls).map_or(0.0, |i| directions[(i, j)]);
        let slopes = Matrix::from_fn(controls + directions.rows, directions.cols, weight);
        Ok(sandwich.covariance(&Combinations { levels: None, slopes })?.matrix)
    }

    /// The same on the orthonormal instruments, from the covariance of all of a stage's coefficients.
    pub(super) fn whitened(&self, covariance: &Matrix) -> Matrix {
        let (first, count) = (self.roles.exogenous.len(), self.instruments());
        let factor = self.rotated.factor();
        let [factor, own] =
            [&factor, covariance].map(|all| all.view().submatrix(first, first, count, count));
        product(product(factor, own).view(), factor.transpose())
    }

    /// The Wald χ² statistic that `coefficients` lie in the span of the rows of `span`, with the noise
    /// of `sandwich`'s regression. `None` if the covariance is singular or missing.
    pub(super) fn wald_outside(
        &self,
        sandwich: Sandwich<'_>,
        coefficients: Vec<f64>,
        span: &[Vec<f64>],
    ) -> Result<Option<f64>> {
        if !self.has_regular_covariance() {
            return Ok(None);
        }
        // The reflections that triangulate the span take each axis to its parts outside it.
        let (count, inside) = (self.instruments(), span.len());
        let entry = |j: usize, i| span.get(j).map_or_else(|| f64::from(i + inside == j), |v| v[i]);
        let axes = Triangle::new(Matrix::from_fn(inside + count, count, entry), &vec![0.0; inside]);
        let outside = count - axes.kept.len();
        let directions = Matrix::from_fn(count, outside, |i, j| axes.right_side(i).1[j]);

        let mut values = vec![0.0; outside];
        (0..count).for_each(|i| axpy(&mut values, coefficients[i], directions.row(i)));
        let covariance = self.covariance(sandwich, &directions)?;
        Ok(wald(&values, covariance, sandwich.control)?.map(|f| f * outside as f64))
    }

    /// The same regressors, with the residuals of two-stage least squares.
    pub(super) fn structural(&self) -> Regression {
        let Sandwich { system, regression, .. } = self.sandwich;
        self.regression.with_residual(system, regression.residual(system))
    }
}
