//! The mean, and the first two derivatives of a row's log-likelihood.

use serde::{Deserialize, Serialize};

use super::special::{digamma_remainder, exp, inverse_mills, normal_cdf, normal_density};
use crate::model::Family;
use crate::parallel::vectorised;

/// A family, with the one parameter that it may have beside the linear predictor.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Likelihood {
    pub(crate) family: Family,
    /// The negative binomial's size. No other family reads it.
    pub(crate) theta: f64,
}

/// What weights a row. The two are the same under a family's canonical link.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Information {
    /// Minus the second derivative, with which the steps are Newton's.
    Observed,
    /// Its expectation.
    Expected,
}

/// The derivative in η, and the information.
#[derive(Clone, Copy)]
pub(crate) struct Derivatives {
    pub(crate) score: f64,
    pub(crate) weight: f64,
}

/// The negative binomial's derivatives that involve τ = ln θ.
pub(crate) struct ThetaDerivatives {
    pub(crate) score: f64,
    /// Minus the second derivative in τ, and minus that in τ and η.
    pub(crate) information: f64,
    pub(crate) cross: f64,
}

/// The probabilities of one and of zero under the logit, each to full relative precision.
#[inline(always)]
fn logistic(predictor: f64) -> (f64, f64) {
    let odds = exp(-predictor.abs());
    let likelier = (1.0 + odds).recip();
    if predictor >= 0.0 { (likelier, odds * likelier) } else { (odds * likelier, likelier) }
}

impl Family {
    /// Runs a loop over rows, compiled for each family apart and for the best vector instructions.
    #[inline(always)]
    pub(crate) fn specialise<T>(self, kernel: impl FnOnce(Self) -> T) -> T {
        macro_rules! arms {
            ($($family:ident),*) => {
                match self {
                    $(Self::$family => vectorised(#[inline(always)] || kernel(Self::$family)),)*
                }
            };
        }
        arms!(Gaussian, Poisson, Logit, Probit, NegativeBinomial, Gamma)
    }

    #[inline(always)]
    pub(crate) fn mean(self, predictor: f64) -> f64 {
        match self {
            Self::Gaussian => predictor,
            Self::Poisson | Self::NegativeBinomial | Self::Gamma => exp(predictor),
            Self::Logit => logistic(predictor).0,
            Self::Probit => normal_cdf(predictor),
        }
    }

    /// The mean, and its first three derivatives in η.
    pub(crate) fn mean_derivatives(self, predictor: f64) -> [f64; 4] {
        match self {
            Self::Gaussian => [predictor, 1.0, 0.0, 0.0],
            Self::Poisson | Self::NegativeBinomial | Self::Gamma => [predictor.exp(); 4],
            Self::Logit => {
                let (one, zero) = logistic(predictor);
                let slope = one * zero;
                [one, slope, slope * (zero - one), slope * (1.0 - 6.0 * slope)]
            }
            Self::Probit => {
                let (slope, square) = (normal_density(predictor), predictor * predictor);
                [normal_cdf(predictor), slope, -predictor * slope, (square - 1.0) * slope]
            }
        }
    }

    /// The derivative of the mean in η.
    pub(crate) fn mean_slope(self, predictor: f64) -> f64 {
        match self {
            Self::Gaussian => 1.0,
            Self::Poisson | Self::NegativeBinomial | Self::Gamma => exp(predictor),
            Self::Logit => {
                let (one, zero) = logistic(predictor);
                one * zero
            }
            Self::Probit => normal_density(predictor),
        }
    }
}

impl Likelihood {
    /// With any value of θ.
    pub(crate) fn of(family: Family) -> Self {
        Self { family, theta: 1.0 }
    }

    #[inline(always)]
    pub(crate) fn derivatives(
        self,
        information: Information,
        outcome: f64,
        predictor: f64,
    ) -> Derivatives {
        let is_observed = information == Information::Observed;
        let (score, weight) = match self.family {
            Family::Gaussian => (outcome - predictor, 1.0),
            Family::Poisson => {
                let mean = exp(predictor);
                (outcome - mean, mean)
            }
            Family::Logit => {
                let (one, zero) = logistic(predictor);
                (outcome * zero - (1.0 - outcome) * one, one * zero)
            }
            Family::Probit => {
                let sign = 2.0 * outcome - 1.0;
                let ratio = inverse_mills(sign * predictor);
                let other = match is_observed {
                    true => ratio + sign * predictor,
                    false => inverse_mills(-sign * predictor),
                };
                (sign * ratio, ratio * other)
            }
            Family::NegativeBinomial => {
                let (mean, theta) = (exp(predictor), self.theta);
                let share = theta / (mean + theta);
                let excess = if is_observed { (outcome + theta) / (mean + theta) } else { 1.0 };
                (share * (outcome - mean), share * mean * excess)
            }
            Family::Gamma => {
                let ratio = outcome * exp(-predictor);
                (ratio - 1.0, if is_observed { ratio } else { 1.0 })
            }
        };
        Derivatives { score, weight }
    }

    pub(crate) fn theta_derivatives(self, outcome: f64, predictor: f64) -> ThetaDerivatives {
        let (mean, theta) = (exp(predictor), self.theta);
        let gap = (outcome - mean) / (mean + theta);
        let (mut first, mut second) = (self.log_excess(outcome, mean) - gap, 0.0);
        second += gap * gap / (outcome + theta);
        if outcome > 0.0 {
            let (above, at) = (digamma_remainder(outcome + theta), digamma_remainder(theta));
            first += above.0 - at.0;
            second += above.1 - at.1;
        }
        ThetaDerivatives {
            score: theta * first,
            information: -theta * (first + theta * second),
            cross: -theta * gap * mean / (mean + theta),
        }
    }

    /// The logarithm of (y + θ) / (μ + θ), which may be near one or near zero.
    pub(super) fn log_excess(self, outcome: f64, mean: f64) -> f64 {
        match (outcome - mean) / (mean + self.theta) {
            gap @ -0.5.. => gap.ln_1p(),
            _ => ((outcome + self.theta) / (mean + self.theta)).ln(),
        }
    }
}
