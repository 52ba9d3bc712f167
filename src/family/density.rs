//! A row's deviance, its log-likelihood and its residuals.

use super::derivatives::Likelihood;
use super::special::{exp, log_gamma, log_gamma_remainder, log_normal_cdf};
use crate::model::Family;

/// `x ln x`, which is zero at zero.
fn times_log(x: f64) -> f64 {
    if x == 0.0 || x == 1.0 { 0.0 } else { x * x.ln() }
}

impl Likelihood {
    /// Twice what the log-likelihood lacks of a perfect fit's, at a dispersion of one.
    #[inline(always)]
    pub(crate) fn deviance(self, outcome: f64, predictor: f64) -> f64 {
        // The predictor, signed so that more of it fits a binary outcome better.
        let towards = (2.0 * outcome - 1.0) * predictor;
        let half = match self.family {
            Family::Gaussian => 0.5 * (outcome - predictor).powi(2),
            Family::Poisson => times_log(outcome) - outcome * predictor - outcome + exp(predictor),
            Family::Logit => (-towards).max(0.0) + exp(-towards.abs()).ln_1p(),
            Family::Probit => -log_normal_cdf(towards),
            Family::NegativeBinomial => {
                let excess = self.log_excess(outcome, exp(predictor));
                times_log(outcome) - outcome * predictor - (outcome + self.theta) * excess
            }
            Family::Gamma => {
                let log_ratio = outcome.ln() - predictor;
                log_ratio.exp_m1() - log_ratio
            }
        };
        2.0 * half
    }

    /// The log-likelihood of a perfect fit, without the terms in a dispersion.
    pub(crate) fn saturated(self, outcome: f64) -> f64 {
        let poisson = || match outcome {
            0.0 => 0.0,
            // Stirling's leading terms cancel.
            16.0.. => -0.5 * (std::f64::consts::TAU * outcome).ln() - log_gamma_remainder(outcome),
            _ => times_log(outcome) - outcome - log_gamma(outcome + 1.0),
        };
        match self.family {
            Family::Gaussian | Family::Logit | Family::Probit => 0.0,
            Family::Poisson => poisson(),
            Family::NegativeBinomial if outcome == 0.0 => 0.0,
            Family::NegativeBinomial => {
                let theta = self.theta;
                let remainders = log_gamma_remainder(outcome + theta) - log_gamma_remainder(theta);
                poisson() - 0.5 * (outcome / theta).ln_1p() + remainders
            }
            Family::Gamma => -outcome.ln(),
        }
    }

    /// The outcome less its mean.
    pub(crate) fn residual(self, outcome: f64, predictor: f64) -> f64 {
        match self.family.is_binary() && outcome == 1.0 {
            true => self.family.mean(-predictor),
            false => outcome - self.family.mean(predictor),
        }
    }

    /// The same over its standard deviation, at a dispersion of one.
    #[inline(always)]
    pub(crate) fn pearson_residual(self, outcome: f64, predictor: f64) -> f64 {
        let mean = self.family.mean(predictor);
        let (residual, deviation) = match self.family {
            Family::Gaussian => (outcome - mean, 1.0),
            Family::Poisson => (outcome - mean, mean.sqrt()),
            Family::Logit | Family::Probit => {
                let complement = self.family.mean(-predictor);
                (if outcome == 1.0 { complement } else { -mean }, (mean * complement).sqrt())
            }
            Family::NegativeBinomial => (outcome - mean, (mean * (1.0 + mean / self.theta)).sqrt()),
            Family::Gamma => (outcome - mean, mean),
        };
        if residual == 0.0 { 0.0 } else { residual / deviation }
    }

    pub(crate) fn deviance_residual(self, outcome: f64, predictor: f64) -> f64 {
        let size = self.deviance(outcome, predictor).max(0.0).sqrt();
        size.copysign(self.residual(outcome, predictor))
    }
}
