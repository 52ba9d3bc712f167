//! The tests of an instrumented model.

use serde::{Deserialize, Serialize};

use super::reduced_form::ReducedForm;
use super::strength::{Canonical, EffectiveF, RankTest};
use crate::design::Roles;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::model::VcovKind;
use crate::regress::Triangle;
use crate::variance::{Sandwich, Test};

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
    /// Cragg and Donald's F of the combination of endogenous regressors that the instruments explain
    /// least. It assumes iid errors.
    #[serde(default)]
    pub cragg_donald: Option<RankTest>,
    /// Kleibergen and Paap's Wald F of the same, under the fit's errors. For one endogenous regressor
    /// it is the first stage's F.
    #[serde(default)]
    pub kleibergen_paap: Option<RankTest>,
    /// Under the fit's errors, for one endogenous regressor.
    #[serde(default)]
    pub effective_f: Option<EffectiveF>,
    /// Hansen's test of the over-identifying restrictions, under the fit's errors.
    #[serde(default)]
    pub hansen_j: Option<Test>,
}

impl Instrumented {
    pub(super) fn new(sandwich: Sandwich<'_>) -> Result<Option<Self>> {
        let Sandwich { system, regression, estimator, control, .. } = sandwich;
        let (Some(first), Some(form)) = (&regression.stages, ReducedForm::new(sandwich)?) else {
            return Ok(None);
        };
        let Roles { exogenous, endogenous, instruments, .. } = &first.roles;
        let excluded: Vec<usize> = (exogenous.len()..exogenous.len() + instruments.len()).collect();

        let (mut first_stage, mut effective_f) = (Vec::new(), None);
        for &outcome in endogenous {
            let stage = first.regression(system, outcome, control)?;
            let sandwich = Sandwich { regression: &stage, ..sandwich };
            let covariance = sandwich.coefficients()?;
            let test =
                sandwich.wald_test(&covariance, &excluded, &stage.slopes[exogenous.len()..])?;
            first_stage.push((
                system.design.variables[outcome].name.clone(),
                test.unwrap_or(Test::f(f64::NAN, excluded.len(), sandwich.inference().df)),
            ));
            if endogenous.len() == 1 {
                effective_f = EffectiveF::new(&form, &covariance.matrix)?;
            }
        }
        let canonical = Canonical::new(&form)?;
        let kleibergen_paap = match &first_stage[..] {
            [(_, only)] => RankTest::new(&form, only.statistic),
            _ => canonical.kleibergen_paap()?,
        };

        let surplus = instruments.len() - endogenous.len();
        let sargan = (surplus > 0 && !regression.is_exact).then(|| {
            Test::chi_squared(
                estimator.observations as f64 * first.explained / regression.rss,
                surplus,
            )
        });
        let hansen_j = match sargan {
            Some(_) if estimator.kind != VcovKind::Iid => hansen_j(&form, sandwich)?,
            same => same,
        };
        Ok(Some(Self {
            first_stage,
            sargan,
            wu_hausman: wu_hausman(sandwich, &first.roles),
            cragg_donald: canonical.cragg_donald(),
            kleibergen_paap,
            effective_f,
            hansen_j,
        }))
    }
}

/// The least m'S⁻¹m over the slopes, where m is the instruments' moments and S their covariance at
/// the residuals of two-stage least squares. That is the Wald statistic of the part of m that no slope
/// can move, so the second step of GMM need not be taken.
fn hansen_j(form: &ReducedForm<'_>, sandwich: Sandwich<'_>) -> Result<Option<Test>> {
    let count = form.roles.endogenous.len();
    let moved: Vec<_> = (0..count).map(|j| form.coefficients(&form.only(j))).collect();
    let (regression, estimator) = (form.structural(), sandwich.estimator.without_factors());
    let sandwich = Sandwich { regression: &regression, estimator: &estimator, ..sandwich };
    let statistic = form.wald_outside(sandwich, form.coefficients(&form.only(count)), &moved)?;
    Ok(statistic.map(|statistic| Test::chi_squared(statistic, form.instruments() - count)))
}

fn wu_hausman(sandwich: Sandwich<'_>, roles: &Roles) -> Option<Test> {
    let Sandwich { system, regression, .. } = sandwich;
    let Roles { exogenous, endogenous, instruments, outcome } = roles;
    let all = [&exogenous[..], instruments].concat();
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
    (added > 0 && df > 0.0 && !regression.is_exact)
        .then(|| Test::f(gained / added as f64 / (left / df), added, df))
}
