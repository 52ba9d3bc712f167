//! The wild cluster bootstrap of one restriction on the slopes.

use super::result::{Fit, Live};
use crate::error::{Error, Result};
use crate::model::VcovKind;
use crate::parallel::both;
use crate::variance::{Draws, Plan, WildWeights, check_alpha};

/// The bootstrap fails when a combination's partial leverage lies, in effect, in fewer clusters than
/// this, and in under this share of them all.
const FEW_EFFECTIVE: f64 = 3.0;
const SMALL_SHARE: f64 = 0.2;

/// The options of [`Fit::wild_bootstrap`]: by default 9,999 draws of signs, and a 95% interval.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct WildBootstrap {
    plan: Plan,
    alpha: f64,
}

impl Default for WildBootstrap {
    fn default() -> Self {
        Self { plan: Plan { weights: WildWeights::default(), reps: 9999, seed: 0 }, alpha: 0.05 }
    }
}

impl WildBootstrap {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of draws. If the weights have no more patterns than this, each is taken once.
    pub fn reps(mut self, reps: usize) -> Self {
        self.plan.reps = reps;
        self
    }

    /// What multiplies a cluster's residuals.
    pub fn weights(mut self, weights: WildWeights) -> Self {
        self.plan.weights = weights;
        self
    }

    /// Fixes the draws.
    pub fn seed(mut self, seed: u64) -> Self {
        self.plan.seed = seed;
        self
    }

    /// The interval holds the values whose p-values exceed this.
    pub fn alpha(self, alpha: f64) -> Self {
        Self { alpha, ..self }
    }
}

/// What a wild cluster bootstrap found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BootstrapTest {
    /// The weighted sum of slopes, as estimated.
    pub estimate: f64,
    /// The t statistic of the restriction, under the fit's CRV1 errors.
    pub statistic: f64,
    /// The share of the draws whose statistics are greater in absolute value.
    pub p_value: f64,
    /// The least value of the sum that the same draws do not reject.
    pub conf_low: f64,
    /// The greatest.
    pub conf_high: f64,
    /// The draws that were made.
    pub reps: usize,
    /// Whether they are all the patterns of weights, so that no seed matters.
    pub enumerated: bool,
    /// What a reader of the result should be told.
    pub warnings: Vec<String>,
}

/// The factor of the clusters, if the fit can be bootstrapped.
fn clusters_to_bootstrap(live: &Live<'_>) -> Result<usize> {
    let variables = live.estimator.method.cluster_variables();
    let needed = match variables[..] {
        _ if live.glm.is_some() => "least squares, without a family",
        _ if live.regression().stages.is_some() => {
            "least squares, without instruments; bootstrap the reduced form, or use anderson_rubin"
        }
        [clusters] if live.estimator.kind == VcovKind::Crv1 => return Ok(clusters),
        _ => "CRV1 errors on one cluster variable; choose them with with_vcov",
    };
    Err(Error::Model(format!("the wild cluster bootstrap needs {needed}")))
}

impl Fit<'_> {
    /// The restricted wild cluster bootstrap of the hypothesis that a weighted sum of slopes equals
    /// `value`, and the interval of the values that it does not reject.
    ///
    /// The fit must be by least squares, with CRV1 errors on one cluster variable. The result is that
    /// of refitting the slopes and the effects in every draw, though nothing is refitted.
    pub fn wild_bootstrap(
        &self,
        weights: &[(impl AsRef<str>, f64)],
        value: f64,
        options: WildBootstrap,
    ) -> Result<BootstrapTest> {
        let WildBootstrap { plan, alpha } = options;
        check_alpha(alpha)?;
        if plan.reps == 0 || !value.is_finite() {
            return Err(Error::Model("the bootstrap needs a draw, and a finite value".into()));
        }
        let live = self.live("a bootstrap")?;
        let clusters = clusters_to_bootstrap(live)?;
        let combination = self.on_whitened_slopes(live, weights)?;
        let estimate = self.contrast(weights)?;
        if estimate.std_error.is_nan() {
            return Err(Error::NotIdentified(
                "this restriction has no CRV1 standard error, and so no statistic to bootstrap"
                    .into(),
            ));
        }

        live.control.announce("bootstrapping");
        let draws = Draws::new(&live.sandwich(), clusters, &combination, plan)?;
        let gap = estimate.value - value;
        let end = |sign| Ok(estimate.value - draws.widest_gap(sign, alpha));
        let (conf_low, conf_high) = both(|| end(1.0), || end(-1.0))?;
        Ok(BootstrapTest {
            estimate: estimate.value,
            statistic: gap / estimate.std_error,
            p_value: draws.p_value(gap),
            conf_low,
            conf_high,
            reps: draws.len(),
            enumerated: draws.are_all,
            warnings: warnings(&draws, options),
        })
    }
}

fn warnings(draws: &Draws, options: WildBootstrap) -> Vec<String> {
    let clusters = draws.clusters;
    let (WildBootstrap { plan, alpha }, mut warnings) = (options, Vec::new());
    // A pattern and its negative give one statistic, so p-values come in steps of two.
    let patterns = plan.weights.patterns(clusters);
    if let Some(patterns) = patterns.filter(|&count| 2.0 > alpha * count as f64) {
        let advice = if plan.weights == WildWeights::Webb { "" } else { "; use Webb's weights" };
        warnings.push(format!(
            "{clusters} clusters have only {patterns} patterns of weights, too few for a test at \
             the level {alpha}{advice}"
        ));
    } else if alpha * (draws.len() as f64 + 1.0) < 1.0 {
        warnings.push(format!("the draws are too few for a test at the level {alpha}"));
    }
    let effective = draws.effective_clusters;
    if effective < FEW_EFFECTIVE.min(SMALL_SHARE * clusters as f64) {
        warnings.push(format!(
            "this estimate rests in effect on {effective:.1} of the {clusters} clusters, as when \
             few are treated; the bootstrap then seldom rejects, even when it should"
        ));
    }
    warnings
}
