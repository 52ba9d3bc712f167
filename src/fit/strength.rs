//! How strongly the instruments move the endogenous regressors.
//!
//! With X those k regressors and Z the L instruments, both net of the controls and the effects, the
//! combination Xb that Z explains least solves |X'PX - λX'MX| = 0 for the least λ. A model is no
//! better identified than that combination, however large each regressor's own first-stage F is.

use serde::{Deserialize, Serialize};

use super::reduced_form::ReducedForm;
use crate::error::Result;
use crate::linalg::{invert_upper, product};
use crate::matrix::{Matrix, dot};
use crate::regress::Triangle;
use crate::variance::{Sandwich, Test, noncentral_critical_value};

/// The effective F's critical value is for a test at this level, that the bias of two-stage least
/// squares is within this share of its worst case.
const LEVEL: f64 = 0.05;
const TOLERATED_BIAS: f64 = 0.1;

/// A test that the instruments move every combination of the endogenous regressors.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RankTest {
    /// In its F form: the χ² statistic over the number of instruments.
    pub statistic: f64,
    /// Of that χ² statistic, if the model is not identified. A small one does not show strength.
    pub p_value: f64,
    /// The degrees of freedom of χ²: the spare instruments, and one.
    pub df: f64,
}

/// Montiel Olea and Pflueger's effective first-stage F.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EffectiveF {
    /// The statistic.
    pub statistic: f64,
    /// Above this it shows, at the 5% level, that the bias is under 10% of its worst case.
    pub critical_value: f64,
}

impl RankTest {
    pub(super) fn new(form: &ReducedForm<'_>, statistic: f64) -> Option<Self> {
        let (instruments, endogenous) = (form.instruments(), form.roles.endogenous.len());
        let test = Test::chi_squared(statistic * instruments as f64, instruments + 1 - endogenous);
        (!statistic.is_nan()).then_some(Self { statistic, p_value: test.p_value, df: test.df_num })
    }
}

impl EffectiveF {
    /// `covariance` is that of the one first stage's coefficients.
    pub(super) fn new(form: &ReducedForm<'_>, covariance: &Matrix) -> Result<Option<Self>> {
        let covariance = form.whitened(covariance);
        let trace: f64 = covariance.diagonal().iter().sum();
        if !(trace > 0.0 && trace.is_finite()) {
            return Ok(None);
        }
        let coefficients = form.coefficients(&form.only(0));
        let shares = covariance.scaled(trace.recip()).eigen()?.0;
        let (largest, x) = (shares[shares.len() - 1], TOLERATED_BIAS.recip());
        let df = (1.0 + 2.0 * x) / (dot(&shares, &shares) + 2.0 * x * largest);
        Ok(Some(Self {
            statistic: dot(&coefficients, &coefficients) / trace,
            critical_value: noncentral_critical_value(LEVEL, df, x * df) / df,
        }))
    }
}

/// The canonical combinations of the endogenous regressors, from the least explained to the most.
pub(super) struct Canonical<'a> {
    form: &'a ReducedForm<'a>,
    variables: Vec<Vec<f64>>,
}

impl<'a> Canonical<'a> {
    pub(super) fn new(form: &'a ReducedForm<'a>) -> Result<Self> {
        let count = form.roles.endogenous.len();
        let own: Vec<Vec<f64>> = (0..count).map(|j| form.coordinates(&form.only(j))).collect();
        let rows = |length| Matrix::from_fn(count, length, |j, i| own[j][i]);
        // X'MX may be singular, as when age instruments experience. X'X is not, and has the same vectors.
        let factor = Triangle::new(rows(own[0].len()), &vec![0.0; count]).factor();
        let root = invert_upper(&factor, form.sandwich().control)?;
        let explained = product(root.view().transpose(), rows(form.instruments()).view());
        let vectors = product(explained.view(), explained.view().transpose()).eigen()?.1;
        let weights = product(root.view(), vectors.view()).transposed();
        Ok(Self { form, variables: (0..count).map(|j| weights.row(j).to_vec()).collect() })
    }

    pub(super) fn cragg_donald(&self) -> Option<RankTest> {
        let (form, weakest) = (self.form, &self.variables[0]);
        let (regression, df) = (form.regression_of(weakest), form.sandwich().df_resid());
        let coefficients = form.coefficients(weakest);
        let explained = dot(&coefficients, &coefficients) / form.instruments() as f64;
        let left = if regression.is_exact { 0.0 } else { regression.rss };
        RankTest::new(form, explained / (left / df as f64))
    }

    pub(super) fn kleibergen_paap(&self) -> Result<Option<RankTest>> {
        let (form, weakest) = (self.form, &self.variables[0]);
        let others: Vec<_> = self.variables[1..].iter().map(|v| form.coefficients(v)).collect();
        let regression = form.regression_of(weakest);
        let sandwich = Sandwich { regression: &regression, ..form.sandwich() };
        let wald = form.wald_outside(sandwich, form.coefficients(weakest), &others)?;
        Ok(wald.and_then(|wald| RankTest::new(form, wald / form.instruments() as f64)))
    }
}
