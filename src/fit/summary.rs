//! The statistics that come with every fit, and its warnings.

use serde::{Deserialize, Serialize};

use super::result::Live;
use crate::design::Roles;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::model::Solver;
use crate::regress::{Regression, Triangle};
use crate::rows::Sample;
use crate::variance::{Covariance, Inference, Sandwich, Test, wald};

/// Everything about a fit but its parameters.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The outcome's name.
    pub outcome: String,
    /// The regressors that were kept.
    pub terms: Vec<String>,
    /// The regressors that were dropped as collinear.
    pub dropped_terms: Vec<String>,
    /// Each effect and its number of levels.
    pub effects: Vec<(String, usize)>,
    /// The groups into which the two largest effects fall with no row to link them.
    pub components: usize,
    /// The observations: rows, or the sum of frequency weights.
    pub nobs: u64,
    /// The number of free parameters, levels included.
    pub rank: usize,
    /// `nobs` less `rank`.
    pub df_resid: u64,
    /// The weighted residual sum of squares.
    pub rss: f64,
    /// `rss` over `df_resid`.
    pub sigma2: f64,
    /// The share of the outcome's variation that the model explains.
    pub r2: f64,
    /// The same, adjusted for `rank`.
    pub adj_r2: f64,
    /// The share of what the effects leave that the regressors explain.
    pub r2_within: Option<f64>,
    /// The test that every slope is zero, if there are slopes and their covariance is regular.
    pub f_test: Option<Test>,
    /// The diagnostics of two-stage least squares.
    pub iv: Option<Instrumented>,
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

/// The diagnostics of two-stage least squares.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Instrumented {
    /// For each endogenous regressor, the F test of the excluded instruments under the fit's errors.
    pub first_stage: Vec<(String, Test)>,
    /// Sargan's test of the over-identifying restrictions, if there are any. It assumes iid errors.
    pub sargan: Option<Test>,
    /// The Wu-Hausman test that least squares would have done. It assumes iid errors.
    pub wu_hausman: Option<Test>,
}

/// A regressor within this factor of being dropped is as likely to be rounding error as signal.
const NEARLY: f64 = 300.0;
/// The relative error of an unrefined factor that is worth a warning.
const DOUBTFUL: f64 = 1e-8;

impl Summary {
    /// Clips `covariance` if it comes from several cluster variables.
    pub(super) fn new(
        live: &Live<'_>,
        values: &[f64],
        covariance: &mut Covariance,
        timings: Vec<(String, f64)>,
    ) -> Result<Self> {
        let sandwich = live.sandwich();
        let Sandwich { system, regression, rows, estimator, control } = sandwich;
        let (design, effects) = (&system.design, system.design.layout.effects());
        let clipped = estimator.method.is_multi_way() && covariance.clip()?;
        let inference =
            Inference { unit_leverage: covariance.unit_leverage, clipped, ..sandwich.inference() };
        let slopes: Vec<usize> = (usize::from(design.intercept)..values.len()).collect();
        let f_test = wald(
            &values[usize::from(design.intercept)..],
            block(&covariance.matrix, &slopes),
            inference.df,
            control,
        )?;

        let (nobs, df_resid, rss) = (estimator.observations, sandwich.df_resid(), regression.rss);
        let sigma2 = if df_resid > 0 { rss / df_resid as f64 } else { f64::NAN };
        let explained =
            |total: f64, left: f64| if total > 0.0 { 1.0 - left / total } else { f64::NAN };
        let total = system.total_products(regression.outcome, regression.outcome);
        let within = (0..system.r.rows).map(|i| system.r[(i, regression.outcome)].powi(2)).sum();
        let names = |variables: &[usize]| {
            variables.iter().map(|&j| design.variables[j].name.clone()).collect()
        };
        let report = system.effects.report();
        let mut summary = Self {
            outcome: design.variables[regression.outcome].name.clone(),
            terms: names(&regression.kept),
            dropped_terms: names(&regression.dropped),
            effects: design
                .listed
                .iter()
                .map(|&e| (rows.schema().name(effects[e].factor), effects[e].levels))
                .collect(),
            components: system
                .effects
                .analysis()
                .components()
                .iter()
                .max()
                .map_or(1, |&last| last as usize + 1),
            nobs,
            rank: system.effects.analysis().rank() + regression.kept.len(),
            df_resid,
            rss,
            sigma2,
            r2: explained(total, rss),
            adj_r2: explained(total, sigma2 * (nobs - u64::from(design.has_constant())) as f64),
            r2_within: (!effects.is_empty()).then(|| explained(within, rss)),
            f_test,
            iv: Instrumented::new(sandwich)?,
            sample: live.problem.sample.clone(),
            inference,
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
        summary.warnings = summary.warnings(sandwich, covariance);
        Ok(summary)
    }

    fn warnings(&self, sandwich: Sandwich<'_>, covariance: &Covariance) -> Vec<String> {
        let Sandwich { system, regression, .. } = sandwich;
        let infinite = |(name, rows): &(String, u64)| {
            format!("{name:?} is infinite in {rows} rows, which were dropped")
        };
        let mut warnings: Vec<String> = self.sample.infinite.iter().map(infinite).collect();
        let mut warn =
            |applies: bool, text: &dyn Fn() -> String| warnings.extend(applies.then(text));

        warn(!self.dropped_terms.is_empty(), &|| {
            format!("dropped as collinear: {}", listed(&self.dropped_terms))
        });
        let weak = |&j: &usize| {
            1.0 / regression.root[(j, j)].abs() < NEARLY * system.floors[regression.kept[j]]
        };
        let weak: Vec<String> =
            (0..self.terms.len()).filter(weak).map(|j| self.terms[j].clone()).collect();
        warn(!weak.is_empty(), &|| {
            format!(
                "nearly collinear, so rounding in the data may decide the estimates: {}",
                listed(&weak)
            )
        });
        let doubt = system.doubt.unwrap_or_default();
        warn(doubt > DOUBTFUL, &|| {
            format!(
                "the regressors are ill-conditioned and too many to refine; expect relative errors near {doubt:.0e}"
            )
        });
        warn(self.df_resid == 0, &|| {
            format!(
                "{} observations leave no degrees of freedom, so there are no standard errors",
                self.nobs
            )
        });
        warn(self.inference.clipped, &|| {
            "the multi-way covariance was not positive definite: negative eigenvalues were set to zero, \
             and a term left with no variance has no standard error"
                .to_owned()
        });
        warn(self.inference.unit_leverage > 0, &|| {
            format!(
                "{} rows have a leverage of one, and {} leaves them out",
                self.inference.unit_leverage, self.inference.name
            )
        });
        warn(covariance.rests_on_one_cluster, &|| {
            format!(
                "a coefficient rests on a single cluster, whose own noise {} cannot see",
                self.inference.name
            )
        });
        warnings
    }
}

fn listed(names: &[String]) -> String {
    const SHOWN: usize = 8;
    let more = if names.len() > SHOWN {
        format!(" and {} more", names.len() - SHOWN)
    } else {
        String::new()
    };
    names[..names.len().min(SHOWN)].join(", ") + &more
}

fn block(matrix: &Matrix, chosen: &[usize]) -> Matrix {
    Matrix::from_fn(chosen.len(), chosen.len(), |i, j| matrix[(chosen[i], chosen[j])])
}

impl Instrumented {
    fn new(sandwich: Sandwich<'_>) -> Result<Option<Self>> {
        let Sandwich { system, regression, estimator, control, .. } = sandwich;
        let Some(first) = &regression.stages else { return Ok(None) };
        let Roles { exogenous, endogenous, instruments, outcome } = &first.roles;
        let all = [&exogenous[..], instruments].concat();

        let mut first_stage = Vec::new();
        for &outcome in endogenous {
            let stage = Regression::new(
                system,
                &Roles { outcome, exogenous: all.clone(), ..Roles::default() },
                control,
            )?;
            let sandwich = Sandwich { regression: &stage, ..sandwich };
            let mut covariance = sandwich.coefficients()?;
            if estimator.method.is_multi_way() {
                covariance.clip()?;
            }
            let excluded: Vec<usize> = (exogenous.len()..all.len()).collect();
            let df = sandwich.inference().df;
            let test = wald(
                &stage.slopes[exogenous.len()..],
                block(&covariance.matrix, &excluded),
                df,
                control,
            )?;
            first_stage.push((
                system.design.variables[outcome].name.clone(),
                test.unwrap_or(Test::f(f64::NAN, excluded.len(), df)),
            ));
        }

        let surplus = instruments.len() - endogenous.len();
        let sargan = (surplus > 0).then(|| {
            Test::chi_squared(
                estimator.observations as f64 * first.explained / regression.rss,
                surplus,
            )
        });

        // The first stages' residuals join the regressors: they are what lies outside the instruments.
        let rotated = Triangle::of(
            &system.r,
            &system.floors,
            &all,
            &[&regression.kept[..], &[*outcome]].concat(),
        );
        let (k, q) = (regression.kept.len(), endogenous.len());
        let columns = Matrix::from_fn(k + q + 1, system.r.rows, |j, i| {
            let control_function = (k..k + q).contains(&j);
            let (inside, outside) = rotated.right_side(if j < k { j } else { j - q });
            if i >= inside.len() {
                outside[i - inside.len()]
            } else if control_function {
                0.0
            } else {
                inside[i]
            }
        });
        let floors: Vec<f64> =
            regression.kept.iter().chain(endogenous).map(|&j| system.floors[j]).collect();
        let augmented = Triangle::new(columns, &floors);
        let (added, left) = (augmented.kept.len().saturating_sub(k), augmented.residual_squares(0));
        let gained: f64 = augmented.right_side(0).0.iter().skip(k).map(|value| value * value).sum();
        let df = sandwich.df_resid() as f64 - added as f64;
        let wu_hausman = (added > 0 && df > 0.0)
            .then(|| Test::f(gained / added as f64 / (left / df), added, df));
        Ok(Some(Self { first_stage, sargan, wu_hausman }))
    }
}
