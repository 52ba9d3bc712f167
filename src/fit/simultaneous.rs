//! Confidence intervals that hold for several coefficients at once.

use super::result::Fit;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::variance::simultaneous_intervals;

impl Fit<'_> {
    /// Intervals that hold the true coefficients of all these `terms` together, with probability
    /// `1 - alpha`: sup-t bands. Their critical value is simulated, and `seed` fixes the draws.
    pub fn joint_intervals(
        &self,
        terms: &[impl AsRef<str>],
        alpha: f64,
        seed: u64,
    ) -> Result<Vec<(f64, f64)>> {
        self.joint_intervals_with(terms, alpha, seed, &self.control())
    }

    pub(crate) fn joint_intervals_with(
        &self,
        terms: &[impl AsRef<str>],
        alpha: f64,
        seed: u64,
        control: &Control,
    ) -> Result<Vec<(f64, f64)>> {
        let position = |name: &str| {
            self.term(name)?.ok_or_else(|| Error::not_found("term", name, &self.summary().terms))
        };
        let chosen: Vec<usize> =
            terms.iter().map(|name| position(name.as_ref())).collect::<Result<_>>()?;
        let estimates: Vec<_> = chosen.iter().map(|&j| self.coefficients()[j]).collect();
        let covariance = |a: usize, b: usize| self.estimates.covariance[(chosen[a], chosen[b])];
        simultaneous_intervals(&estimates, covariance, alpha, seed, control)
    }
}
