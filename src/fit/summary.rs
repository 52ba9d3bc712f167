//! The statistics that come with every fit.

use serde::{Deserialize, Serialize};

use super::generalised::Glm;
use super::instruments::Instrumented;
use super::result::Live;
use super::staggered::{self, Events};
use super::warnings::warnings;
use crate::error::Result;
use crate::model::Solver;
use crate::rows::Sample;
use crate::variance::{Covariance, Inference, Sandwich, Test};

/// Everything about a fit but its parameters.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The outcome's name.
    pub outcome: String,
    /// The regressors that were kept.
    pub terms: Vec<String>,
    /// The regressors that were dropped as collinear, perhaps only once separated rows were gone.
    pub dropped_terms: Vec<String>,
    /// Each effect and its number of levels. Those of slopes come last, with names like `f[[x]]`.
    pub effects: Vec<(String, usize)>,
    /// The groups into which the two largest effects fall with no row to link them.
    pub components: usize,
    /// The observations: rows, or the sum of frequency weights.
    pub nobs: u64,
    /// The number of free parameters, levels included.
    pub rank: usize,
    /// `nobs` less `rank`.
    pub df_resid: u64,
    /// The weighted residual sum of squares. A generalised model has Pearson's.
    pub rss: f64,
    /// `rss` over `df_resid`.
    pub sigma2: f64,
    /// The standard deviation of the residual of an observation of average weight, which does not
    /// depend on the weights' scale. A weighted fit that an earlier release saved may lack it.
    #[serde(default)]
    pub residual_sd: Option<f64>,
    /// The outcome's weighted mean over the rows used. A fit that an earlier release saved lacks it.
    #[serde(default)]
    pub outcome_mean: Option<f64>,
    /// Its standard deviation over those rows, with the divisor N - 1, in a linear model.
    #[serde(default)]
    pub outcome_sd: Option<f64>,
    /// The share of the outcome's variation that the model explains. NaN in a generalised model.
    pub r2: f64,
    /// The same, adjusted for `rank`.
    pub adj_r2: f64,
    /// The share of what the effects leave that the regressors explain.
    pub r2_within: Option<f64>,
    /// The test that every slope is zero, if there are slopes and their covariance is regular. Under
    /// CRV2 it is left out for more than 64 coefficients.
    pub f_test: Option<Test>,
    /// The diagnostics of two-stage least squares.
    pub iv: Option<Instrumented>,
    /// The statistics of a generalised model.
    #[serde(default)]
    pub glm: Option<Glm>,
    #[serde(default)]
    pub(crate) events: Option<Events>,
    /// The rows used and dropped.
    pub sample: Sample,
    /// How the standard errors were computed.
    pub inference: Inference,
    /// How the effects were solved for.
    pub solver: SolverReport,
    /// Seconds by stage.
    pub timings: Vec<(String, f64)>,
    /// What a reader of the results should be told.
    pub warnings: Vec<String>,
}

/// How the effects were solved for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SolverReport {
    /// The solver that ran.
    pub name: Solver,
    /// The relative residual that it reached.
    pub residual: f64,
    /// Steps of conjugate gradients.
    pub iterations: usize,
    /// The largest effect, which was eliminated.
    pub eliminated: Option<String>,
    /// The number of levels that remained.
    pub reduced_order: usize,
}

impl Summary {
    pub(super) fn new(
        live: &Live<'_>,
        values: &[f64],
        covariance: &Covariance,
        timings: Vec<(String, f64)>,
    ) -> Result<Self> {
        let sandwich = live.sandwich();
        let Sandwich { system, regression, rows, estimator, .. } = sandwich;
        let (design, analysis) = (&system.design, system.effects.analysis());
        let (effects, report) = (design.layout.effects(), system.effects.report());
        let first_slope = usize::from(regression.has_intercept(system));
        let slopes: Vec<usize> = (first_slope..values.len()).collect();
        let f_test = sandwich.wald_test(covariance, &slopes, &values[first_slope..])?;

        let (nobs, df_resid, rss) = (estimator.observations, sandwich.df_resid(), regression.rss);
        let sigma2 = if df_resid > 0 { rss / df_resid as f64 } else { f64::NAN };
        let explained =
            |total: f64, left: f64| if total > 0.0 { 1.0 - left / total } else { f64::NAN };
        let total = system.total_products(regression.outcome, regression.outcome);
        let within = if system.absorbs(regression.outcome) {
            0.0
        } else {
            system.within_norm(regression.outcome).powi(2)
        };
        let (mean, variance) = system.mean_and_variance(regression.outcome);
        let names = |variables: &[usize]| {
            variables.iter().map(|&j| design.variables[j].name.clone()).collect()
        };
        let effect = |&e: &usize| (effects[e].name(rows.schema()), effects[e].levels);
        let mut summary = Self {
            outcome: design.variables[regression.outcome].name.clone(),
            terms: names(&regression.kept),
            dropped_terms: names(&regression.dropped),
            effects: design.listed.iter().map(effect).collect(),
            components: analysis.components().iter().max().map_or(1, |&last| last as usize + 1),
            nobs,
            rank: analysis.rank() + regression.kept.len(),
            df_resid,
            rss: design.layout.working.in_own_units(rss),
            sigma2: design.layout.working.in_own_units(sigma2),
            residual_sd: Some((sigma2 * nobs as f64 / system.total_weight).sqrt()),
            outcome_mean: Some(mean),
            outcome_sd: (nobs > 1).then(|| (variance * nobs as f64 / (nobs - 1) as f64).sqrt()),
            r2: explained(total, rss),
            adj_r2: explained(total, sigma2 * (nobs - u64::from(design.has_constant())) as f64),
            r2_within: (!effects.is_empty()).then(|| explained(within, rss)),
            f_test: f_test.filter(|test| !test.statistic.is_nan()),
            iv: Instrumented::new(sandwich)?,
            glm: None,
            events: None,
            sample: live.problem.sample.clone(),
            inference: Inference {
                unit_leverage: covariance.unit_leverage,
                clipped: covariance.clipped,
                ..sandwich.inference()
            },
            solver: SolverReport {
                name: report.solver,
                residual: report.residual,
                iterations: report.iterations,
                eliminated: effects.first().map(|effect| rows.schema().name(effect.factor)),
                reduced_order: report.schur_order,
            },
            timings,
            warnings: Vec::new(),
        };
        if let Some(glm) = &live.glm {
            summary.generalise(glm, sandwich.log_theta_error());
        }
        summary.warnings = warnings(live, &summary, covariance)?;
        staggered::describe(live, covariance, &mut summary)?;
        Ok(summary)
    }

    /// Akaike's criterion for a generalised model: 2K less twice the log-likelihood, where K counts
    /// the `rank` and any θ.
    pub fn aic(&self) -> Option<f64> {
        self.penalised(2.0)
    }

    /// Schwarz's, which has K ln N in place of 2K.
    pub fn bic(&self) -> Option<f64> {
        self.penalised((self.nobs as f64).ln())
    }

    fn penalised(&self, penalty: f64) -> Option<f64> {
        let glm = self.glm.as_ref()?;
        Some(penalty * (self.rank as f64 + f64::from(glm.theta.is_some())) - 2.0 * glm.loglik)
    }

    pub(super) fn separated_terms(&self) -> &[String] {
        self.glm.as_ref().map_or(&[], |glm| &glm.separated_terms)
    }

    /// Puts a generalised model's statistics in the place of its last step's.
    fn generalise(&mut self, glm: &Glm, log_theta_error: f64) {
        self.rss = glm.pearson;
        self.sigma2 = if self.df_resid > 0 { glm.pearson / self.df_resid as f64 } else { f64::NAN };
        (self.r2, self.adj_r2, self.r2_within, self.residual_sd) = (f64::NAN, f64::NAN, None, None);
        let theta_std_error = glm.theta.map(|theta| theta * log_theta_error);
        (self.outcome_mean, self.outcome_sd) = (glm.outcome_mean, None);
        self.glm =
            Some(Glm { theta_std_error, histories: None, outcome_mean: None, ..glm.clone() });
    }
}
