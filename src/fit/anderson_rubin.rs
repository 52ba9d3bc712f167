//! Anderson and Rubin's test, which keeps its size however weak the instruments are.
//!
//! It tests β = b by the Wald test of the instruments in the regression of y - Xb. For one endogenous
//! regressor, y - xb is a multiple of p cos ψ - q sin ψ, where q and p are x and then y made
//! orthonormal. The coefficients are linear in (cos ψ, sin ψ) and their covariance is quadratic, so
//! three passes give the statistic at every b. Half a turn of ψ covers the line and its infinities.

use std::f64::consts::{FRAC_PI_2, PI};

use super::reduced_form::ReducedForm;
use super::result::Fit;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::matrix::{Matrix, axpy, dot};
use crate::model::VcovKind;
use crate::variance::{Sandwich, Test, boundary, check_alpha, f_critical_value, wald};

/// The statistic is a ratio of smooth functions of ψ with a few turning points. They are bracketed on
/// a grid of so many steps and then found exactly, so that no narrow piece of the set is missed.
const STEPS: usize = 360;

/// Anderson and Rubin's test and confidence set.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct AndersonRubin {
    /// That every endogenous regressor's coefficient is zero.
    pub test: Test,
    /// The values that the test does not reject, as closed intervals in rising order. Their ends are
    /// infinite if the instruments may be useless, and there are none if the instruments disagree.
    /// `None` for several endogenous regressors.
    pub intervals: Option<Vec<(f64, f64)>>,
}

impl Fit<'_> {
    /// Anderson and Rubin's test under the fit's errors, and the set that misses the true coefficient
    /// with probability `alpha`. The fit must have instruments.
    pub fn anderson_rubin(&self, alpha: f64) -> Result<AndersonRubin> {
        check_alpha(alpha)?;
        let live = self.live("the Anderson-Rubin test")?;
        let refusal = |needed| Error::Model(format!("the Anderson-Rubin test needs {needed}"));
        let form = ReducedForm::new(live.sandwich())?.ok_or_else(|| refusal("instruments"))?;
        if live.estimator.kind == VcovKind::None {
            return Err(refusal("standard errors; use with_vcov to choose some"));
        }
        let (sandwich, count) = (form.sandwich(), form.instruments());
        let (endogenous, df) = (form.roles.endogenous.len(), sandwich.inference().df);
        let wald = form.wald_outside(sandwich, form.coefficients(&form.only(endogenous)), &[])?;
        let Some(wald) = wald.filter(|_| !live.regression().is_exact) else {
            return Err(Error::NotIdentified(format!(
                "the {} covariance of the {count} instruments is singular or indefinite, as when \
                 they outnumber the clusters or the fit is exact; use fewer, or other errors",
                live.estimator.kind.name()
            )));
        };
        let set = || Statistic::new(&form)?.set_below(f_critical_value(alpha, count, df));
        Ok(AndersonRubin {
            test: Test::f(wald / count as f64, count, df),
            intervals: (endogenous == 1).then(set).transpose()?,
        })
    }
}

/// The F statistic as a function of ψ.
struct Statistic<'a> {
    /// Those of p and of -q.
    coefficients: [Vec<f64>; 2],
    /// The multipliers of cos² ψ, cos ψ sin ψ and sin² ψ.
    covariances: [Matrix; 3],
    /// b is `centre + spread * tan ψ`.
    centre: f64,
    spread: f64,
    control: &'a Control,
}

impl<'a> Statistic<'a> {
    fn new(form: &'a ReducedForm<'_>) -> Result<Self> {
        let (x, mut y) = (form.coordinates(&form.only(0)), form.coordinates(&form.only(1)));
        let centre = dot(&x, &y) / dot(&x, &x);
        axpy(&mut y, -centre, &x);
        let (of_x, of_y) = (dot(&x, &x).sqrt(), dot(&y, &y).sqrt());
        let (p, minus_q) = ([-centre / of_y, of_y.recip()], [-of_x.recip(), 0.0]);

        let count = form.instruments();
        let axes = Matrix::from_fn(count, count, |i, j| f64::from(i == j));
        let covariance = |variable: &[f64]| match form.regression_of(variable) {
            exact if exact.is_exact => Ok(Matrix::zeros(count, count)),
            regression => {
                form.covariance(Sandwich { regression: &regression, ..form.sandwich() }, &axes)
            }
        };
        let (first, last) = (covariance(&p)?, covariance(&minus_q)?);
        let mut mixed = covariance(&[p[0] + minus_q[0], p[1]])?;
        mixed.add_scaled(-1.0, &first);
        mixed.add_scaled(-1.0, &last);
        if mixed.data.iter().any(|entry| !entry.is_finite()) {
            let problem = "an instrument's variance is zero by construction, so there is no \
                           Anderson-Rubin set; use other errors";
            return Err(Error::NotIdentified(problem.into()));
        }
        Ok(Self {
            coefficients: [form.coefficients(&p), form.coefficients(&minus_q)],
            covariances: [first, mixed, last],
            centre,
            spread: of_y / of_x,
            control: form.sandwich().control,
        })
    }

    /// Infinite where the covariance is not positive definite, as it is in the limit before that.
    fn at(&self, angle: f64) -> f64 {
        let ((sin, cos), [p, q]) = (angle.sin_cos(), &self.coefficients);
        let values: Vec<f64> = p.iter().zip(q).map(|(p, q)| cos * p + sin * q).collect();
        let mut covariance = self.covariances[0].clone().scaled(cos * cos);
        covariance.add_scaled(cos * sin, &self.covariances[1]);
        covariance.add_scaled(sin * sin, &self.covariances[2]);
        // It fails only if it is cancelled, which the caller finds out for itself.
        wald(&values, covariance, self.control).ok().flatten().unwrap_or(f64::INFINITY)
    }

    /// The angle within a grid's `step` of this one at which `sign` times the statistic is least.
    fn turning_point(&self, angle: f64, step: f64, sign: f64) -> f64 {
        let (mut best, mut least, mut reach) = (angle, sign * self.at(angle), step);
        while reach > f64::EPSILON {
            reach /= 2.0;
            for trial in [best - reach, best + reach] {
                let value = sign * self.at(trial);
                if value < least {
                    (best, least) = (trial, value);
                }
            }
        }
        (best + FRAC_PI_2).rem_euclid(PI) - FRAC_PI_2
    }

    /// The grid and the turning points, in rising order, each with its statistic.
    fn outline(&self) -> Vec<(f64, f64)> {
        let (step, point) = (PI / STEPS as f64, |angle| (angle, self.at(angle)));
        let mut points: Vec<_> = (0..STEPS).map(|i| point(i as f64 * step - FRAC_PI_2)).collect();
        for i in 0..STEPS {
            let (angle, own) = points[i];
            let (before, after) = (points[(i + STEPS - 1) % STEPS].1, points[(i + 1) % STEPS].1);
            for sign in [1.0, -1.0] {
                if sign * own < sign * before && sign * own <= sign * after {
                    points.push(point(self.turning_point(angle, step, sign)));
                }
            }
        }
        points.push((FRAC_PI_2, points[0].1));
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points
    }

    fn set_below(&self, critical: f64) -> Result<Vec<(f64, f64)>> {
        let points = self.outline();
        let holds = |angle| self.at(angle) <= critical;
        let mut ends = Vec::from_iter((points[0].1 <= critical).then_some(f64::NEG_INFINITY));
        for pair in points.windows(2) {
            let angle = match (pair[0].1 <= critical, pair[1].1 <= critical) {
                (true, false) => boundary(pair[0].0, pair[1].0, holds),
                (false, true) => boundary(pair[1].0, pair[0].0, holds),
                _ => continue,
            };
            ends.push(self.centre + self.spread * angle.tan());
        }
        self.control.check()?;
        let interval = |ends: &[f64]| (ends[0], ends.get(1).copied().unwrap_or(f64::INFINITY));
        Ok(ends.chunks(2).map(interval).collect())
    }
}
