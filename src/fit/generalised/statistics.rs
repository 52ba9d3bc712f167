//! The statistics of a generalised model.

use std::f64::consts::TAU;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bias::{BiasCorrection, Histories};
use super::newton::Maximum;
use super::theta::null_likelihood;
use crate::control::Control;
use crate::error::Result;
use crate::family::log_gamma;
use crate::fit::problem::Problem;
use crate::likelihood::{Sums, Totals};
use crate::model::Family;

/// The statistics of a generalised model. Weights scale each row's term of a likelihood.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Glm {
    /// The family.
    pub family: Family,
    /// The log-likelihood. A Gaussian or a Gamma takes its dispersion from the deviance, as in R.
    pub loglik: f64,
    /// That of a constant alone on the same rows, without the offset.
    pub loglik_null: f64,
    /// Twice what the log-likelihood lacks of a perfect fit's, at a dispersion of one.
    pub deviance: f64,
    /// The sum of the squares of the Pearson residuals.
    pub pearson: f64,
    /// McFadden's: one less the ratio of the two log-likelihoods.
    pub pseudo_r2: f64,
    /// The factor in the variance: Pearson's statistic over the residual degrees of freedom for a
    /// Gaussian or a Gamma, and otherwise one.
    pub dispersion: f64,
    /// The negative binomial's θ.
    pub theta: Option<f64>,
    /// Its standard error, under the fit's estimator.
    pub theta_std_error: Option<f64>,
    /// The regressions that the iteration ran.
    pub iterations: usize,
    /// Whether every outcome is a whole number that is not negative.
    pub is_count: bool,
    /// How the slopes were [corrected](crate::Fit::bias_corrected), if they were.
    #[serde(default)]
    pub bias_correction: Option<BiasCorrection>,
    /// The regressors that have no estimate because separated rows were dropped.
    #[serde(default)]
    pub separated_terms: Vec<String>,
    /// What a correction's lags followed. Only a fit with its rows has them.
    #[serde(skip)]
    pub(crate) histories: Option<Arc<Histories>>,
    /// On its way to the summary, which holds it for every kind of model.
    #[serde(skip)]
    pub(crate) outcome_mean: Option<f64>,
}

/// The deviance of the mean outcome, from that of the `typical` linear predictor.
fn null_deviance(family: Family, sums: &Sums, typical: f64) -> f64 {
    let (weight, mean) = (sums.weight, sums.outcome / sums.weight);
    let excess = match family {
        Family::Logit | Family::Probit => {
            return -2.0 * weight * (mean * mean.ln() + (1.0 - mean) * (-mean).ln_1p());
        }
        // The deviance about any mean is that about the best, plus that of the best about it.
        _ => crate::family::Likelihood::of(family).deviance(mean, typical),
    };
    sums.typical_deviance - weight * excess
}

fn log_likelihood(family: Family, sums: &Sums, deviance: f64, observations: f64) -> f64 {
    match family {
        Family::Gaussian => {
            (sums.log_weights - observations * ((TAU * deviance / observations).ln() + 1.0)) / 2.0
        }
        Family::Gamma => {
            let shape = sums.weight / deviance;
            sums.saturated + sums.weight * (shape * shape.ln() - log_gamma(shape) - shape - 0.5)
        }
        Family::Poisson | Family::NegativeBinomial | Family::Logit | Family::Probit => {
            sums.saturated - deviance / 2.0
        }
    }
}

impl Glm {
    /// All but θ's standard error.
    pub(super) fn new(problem: &Problem<'_>, maximum: &Maximum, control: &Control) -> Result<Self> {
        let Maximum { solved, point, steps } = maximum;
        let likelihood = point.iterate.likelihood;
        let (family, observations) = (likelihood.family, problem.census.observations as f64);
        let typical = match problem.census.centres[problem.outcome()] {
            centre if family == Family::Gaussian => centre,
            centre if centre > 0.0 => centre.ln(),
            _ => 0.0,
        };
        let sums = Totals::new(point.clone(), typical).sums(&problem.rows, control)?;
        let deviance = sums.deviance.max(0.0);
        let loglik = log_likelihood(family, &sums, deviance, observations);
        let loglik_null = match family {
            Family::NegativeBinomial => {
                null_likelihood(point, sums.outcome / sums.weight, &problem.rows, control)?
            }
            _ => log_likelihood(family, &sums, null_deviance(family, &sums, typical), observations),
        };
        let rank = solved.system.effects.analysis().rank() + solved.regressions[0].kept.len();
        let dispersion = match observations - rank as f64 {
            _ if !family.has_dispersion() => 1.0,
            df_resid @ 1.0.. => sums.pearson / df_resid,
            _ => f64::NAN,
        };
        let variables = &solved.system.design.variables;
        let kept: hashbrown::HashSet<&String> =
            solved.regressions[0].kept.iter().map(|&j| &variables[j].name).collect();
        let lost = problem.earlier_terms.iter().filter(|term| !kept.contains(term));
        Ok(Self {
            family,
            loglik,
            loglik_null,
            deviance,
            pearson: sums.pearson,
            pseudo_r2: 1.0 - loglik / loglik_null,
            dispersion,
            theta: (family == Family::NegativeBinomial).then_some(likelihood.theta),
            theta_std_error: None,
            iterations: *steps,
            is_count: sums.fractional == 0.0,
            bias_correction: None,
            separated_terms: lost.cloned().collect(),
            histories: None,
            outcome_mean: Some(sums.outcome / sums.weight),
        })
    }
}
