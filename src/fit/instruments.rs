//! The tests of an instrumented model.

use serde::{Deserialize, Serialize};

use crate::design::Roles;
use crate::error::Result;
use crate::matrix::Matrix;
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
}

impl Instrumented {
    pub(super) fn new(sandwich: Sandwich<'_>) -> Result<Option<Self>> {
        let Sandwich { system, regression, estimator, control, .. } = sandwich;
        let Some(first) = &regression.stages else { return Ok(None) };
        let Roles { exogenous, endogenous, instruments, outcome } = &first.roles;
        let all = [&exogenous[..], instruments].concat();

        let mut first_stage = Vec::new();
        for &outcome in endogenous {
            let stage = first.regression(system, outcome, control)?;
            let sandwich = Sandwich { regression: &stage, ..sandwich };
            let excluded: Vec<usize> = (exogenous.len()..all.len()).collect();
            let test = sandwich.wald_test(
                &sandwich.coefficients()?,
                &excluded,
                &stage.slopes[exogenous.len()..],
            )?;
            let df = sandwich.inference().df;
            first_stage.push((
                system.design.variables[outcome].name.clone(),
                test.unwrap_or(Test::f(f64::NAN, excluded.len(), df)),
            ));
        }

        let surplus = instruments.len() - endogenous.len();
        let sargan = (surplus > 0 && !regression.is_exact).then(|| {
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
        let wu_hausman = (added > 0 && df > 0.0 && !regression.is_exact)
            .then(|| Test::f(gained / added as f64 / (left / df), added, df));
        Ok(Some(Self { first_stage, sargan, wu_hausman }))
    }
}
