//! The families of generalised models, and when their iteration stops.

use serde::{Deserialize, Serialize};

/// The distribution of an outcome, with the link from its mean to the linear predictor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Family {
    /// Normal errors and the identity link: least squares, with a likelihood and an offset.
    Gaussian,
    /// The log link, for any outcome that is not negative.
    Poisson,
    /// The log odds of an outcome that is 0 or 1.
    Logit,
    /// The normal quantile of its probability.
    Probit,
    /// The log link and the variance μ + μ²/θ, where θ is estimated too.
    #[serde(rename = "negbin")]
    NegativeBinomial,
    /// The log link and a variance in proportion to μ², for a positive outcome.
    Gamma,
}

impl Family {
    /// Its name in a sentence.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Gaussian => "Gaussian",
            Self::Poisson => "Poisson",
            Self::Logit => "logit",
            Self::Probit => "probit",
            Self::NegativeBinomial => "negative binomial",
            Self::Gamma => "Gamma",
        }
    }

    pub(crate) fn is_binary(self) -> bool {
        matches!(self, Self::Logit | Self::Probit)
    }

    /// Whether the variance has a factor that is estimated from the residuals.
    pub(crate) fn has_dispersion(self) -> bool {
        matches!(self, Self::Gaussian | Self::Gamma)
    }

    /// Whether an outcome can have this value.
    #[inline(always)]
    pub(crate) fn allows(self, outcome: f64) -> bool {
        match self {
            Self::Gaussian => true,
            Self::Poisson | Self::NegativeBinomial => outcome >= 0.0,
            Self::Logit | Self::Probit => outcome == 0.0 || outcome == 1.0,
            Self::Gamma => outcome > 0.0,
        }
    }

    /// Those values, in words.
    pub(crate) fn range(self) -> &'static str {
        match self {
            Self::Gaussian => "a number",
            Self::Poisson | Self::NegativeBinomial => "zero or more",
            Self::Logit | Self::Probit => "0 or 1",
            Self::Gamma => "positive",
        }
    }

    /// The sign of the infinite predictor that fits an outcome perfectly, or zero if a finite one does.
    #[inline(always)]
    pub(crate) fn boundary(self, outcome: f64) -> i8 {
        match self {
            Self::Gaussian | Self::Gamma => 0,
            Self::Poisson | Self::NegativeBinomial => -i8::from(outcome == 0.0),
            Self::Logit | Self::Probit => 2 * i8::from(outcome != 0.0) - 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Convergence {
    /// The most that the last step may move any row's linear predictor.
    pub(crate) tolerance: f64,
    pub(crate) most_steps: usize,
}

impl Default for Convergence {
    fn default() -> Self {
        Self { tolerance: 1e-8, most_steps: 100 }
    }
}
