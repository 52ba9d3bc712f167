//! Analytical corrections of the incidental-parameter bias.
//!
//! The noise in the levels' estimates gives the score an expectation -u, by coordinate. With H the
//! information of the slopes and b what the effects leave of u, the corrected slopes are β + H⁻¹b.
//! The effects are then fitted again around them, and the errors are those of that point.
//!
//! It costs a pass or two over the rows, and the few Newton steps of that fit.

mod gravity;
mod lags;
mod panel;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::newton::maximise_effects;
use super::start::Coefficients;
use super::statistics::Glm;
use crate::error::{Error, Result};
use crate::fit::problem::{Clock, Problem};
use crate::fit::result::{Fit, Live};
use crate::likelihood::{Incidental, Point, ScoreBias};
use crate::matrix::{Matrix, axpy};
use crate::model::{Family, Weights};
use crate::rows::{Lags, Table};
use crate::variance::Estimator;
pub(super) use lags::Histories;
use panel::Panel;

/// How a fit's slopes were corrected for the incidental-parameter bias.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BiasCorrection {
    /// The earlier periods whose outcomes may have moved a regressor.
    pub lags: usize,
    /// The effect whose levels were followed over time, if the correction needed one.
    pub unit: Option<String>,
    /// Whether the clustered errors have Weidner and Zylkin's adjustment.
    #[serde(default)]
    pub adjusted_errors: bool,
}

/// What the average effects of a corrected binary model need for a correction of their own.
pub(in crate::fit) struct LevelNoise {
    pub(in crate::fit) incidental: Incidental,
    /// Each level's bias at the true slopes.
    pub(in crate::fit) biases: Vec<f64>,
}

fn refusal(cause: impl std::fmt::Display) -> Error {
    Error::Model(format!("there is no bias correction {cause}"))
}

fn in_memory<'l>(live: &'l Live<'_>, purpose: &str) -> Result<&'l Table<'l>> {
    live.rows.table.as_ref().ok_or_else(|| {
        refusal(format!(
            "{purpose} unless the rows are in memory, as it follows each unit over time; fit them \
             on one machine, with stream=False"
        ))
    })
}

/// Refuses a fit for which the formulas do not hold.
fn check(live: &Live<'_>, lags: usize) -> Result<Family> {
    let (model, effects) = (&live.problem.models[0], live.system().design.layout.effects());
    let Some(glm) = &live.glm else { return Err(refusal("for a linear model")) };
    let is_poisson = glm.family == Family::Poisson;
    let cause = if glm.bias_correction.is_some() {
        "for a fit that is corrected already".into()
    } else if !is_poisson && !glm.family.is_binary() {
        format!("for a {} model, only for a logit, a probit and a Poisson", glm.family.name())
    } else if effects.is_empty() {
        "for a model without fixed effects, which has no incidental parameters".into()
    } else if effects.iter().any(|effect| effect.is_scaled()) {
        "for effects with slopes".into()
    } else if is_poisson && effects.len() < 3 {
        "for a Poisson model with one or two effects, which needs none if its regressors are \
         exogenous"
            .into()
    } else if is_poisson && lags > 0 {
        "with lags for a Poisson model".into()
    } else if matches!(model.weights, Some(Weights::Analytic(_))) {
        "with analytic weights".into()
    } else if model.weights.is_some() && (is_poisson || lags > 0) {
        "that follows units over time with weights".into()
    } else {
        return Ok(glm.family);
    };
    Err(refusal(cause))
}

/// `histories` are needed for any `lags`.
fn incidental(
    live: &Live<'_>,
    point: &Point,
    lags: usize,
    histories: Option<&Histories>,
) -> Result<Incidental> {
    let (layout, matrix) = (&point.layout, live.system().effects.matrix());
    let variance = |c: usize| if c < layout.levels() { matrix.weight(c).recip() } else { 0.0 };
    let variances: Vec<f64> = (0..layout.order()).map(variance).collect();
    let inherited = histories.map(|own| own.inherited(live, point, &variances, lags));
    Ok(Incidental { inherited: inherited.transpose()?.map(Arc::new), variances })
}

impl<'a> Fit<'a> {
    /// The fit with its slopes corrected for the incidental-parameter bias, and its effects, errors
    /// and statistics at those slopes.
    ///
    /// A logit or a probit may have one effect, two, or the three of a gravity model: Fernández-Val and
    /// Weidner's correction. `lags` allows for regressors that respond to so many earlier outcomes of
    /// their unit. A Poisson must have those three: Weidner and Zylkin's. Any other fit is an
    /// [`Error::Model`]. Lags and the Poisson need the rows in memory.
    ///
    /// Lags follow a gravity model's pairs, or else the first of two effects over the second, which
    /// must have fewer levels. [`bias_corrected_in`](Self::bias_corrected_in) assumes neither.
    pub fn bias_corrected(&self, lags: usize) -> Result<Self> {
        self.corrected(lags, None, false)
    }

    /// The same with lags in a `panel` of the fit's own frame, whose units are one of the effects.
    pub fn bias_corrected_in(&self, panel: &Lags, lags: usize) -> Result<Self> {
        self.corrected(lags, Some(panel), false)
    }

    /// The same for a Poisson with one-way CRV1 errors, which also get Weidner and Zylkin's adjustment
    /// for each cluster's leverage. It costs an inverse for the levels of all but the largest effect,
    /// and the levels and predictions then have no errors.
    pub fn bias_corrected_with_errors(&self) -> Result<Self> {
        self.corrected(0, None, true)
    }

    pub(crate) fn corrected(
        &self,
        lags: usize,
        declared: Option<&Lags>,
        adjusted_errors: bool,
    ) -> Result<Self> {
        let live = self.live("a bias correction")?;
        let (family, control) = (check(live, lags)?, &live.control);
        let estimator = match adjusted_errors {
            false => Estimator::clone(&live.estimator),
            true => (live.estimator.adjusted_for_leverage())
                .filter(|_| family == Family::Poisson)
                .ok_or_else(|| refusal("of the errors but for a Poisson with one-way CRV1"))?,
        };
        let clock = &mut Clock::start(control, "correcting the bias");
        clock.laps.clone_from(&self.summary().timings);
        clock.laps.pop();
        let (panel, point) = (Panel::of(live)?, self.fitted_point(live));
        let histories = (lags > 0).then(|| Histories::new(live, &panel, declared)).transpose()?;
        let scores = if family == Family::Poisson {
            gravity::score_bias(live, &point, &panel)?
        } else {
            let incidental = incidental(live, &point, lags, histories.as_ref())?;
            live.rows.run(&ScoreBias { point, incidental }, control)?
        };

        let (system, regression) = (live.system(), live.regression());
        let mut slopes = regression.solve_variables(system, &scores, control)?;
        let mut by_coordinate = system.lift_vector(&slopes);
        axpy(&mut by_coordinate, 1.0, &self.estimates.parameters.values);
        for (&j, own) in regression.kept.iter().zip(self.coefficients()) {
            slopes[j] += own.value;
        }
        let mut problem = Problem::clone(&live.problem);
        problem.warnings.extend(histories.as_ref().and_then(|own| own.warning.clone()));
        let start = Coefficients { by_coordinate, slopes, log_theta: 0.0 };
        let maximum = maximise_effects(&mut problem, family, start, clock)?;

        clock.next("solve", "computing standard errors");
        let follows_units = family == Family::Poisson || lags > 0;
        let listed_unit = histories.as_ref().map_or(panel.listed_unit, |own| own.listed_unit);
        let unit = follows_units.then(|| self.summary().effects[listed_unit].0.clone());
        let bias_correction = Some(BiasCorrection { lags, unit, adjusted_errors });
        let histories = histories.map(Arc::new);
        let glm = Glm { bias_correction, histories, ..Glm::new(&problem, &maximum, control)? };
        let mut corrected =
            Live::of_each_model(problem, maximum.solved, estimator, control).remove(0);
        corrected.rows = live.rows.clone();
        super::conclude(corrected, glm, clock)
    }

    /// `None` unless this is a corrected binary model.
    pub(in crate::fit) fn noise_of_levels(&self, live: &Live<'_>) -> Result<Option<LevelNoise>> {
        let binary = live.glm.as_ref().filter(|glm| glm.family.is_binary());
        let Some(correction) = binary.and_then(|glm| glm.bias_correction.as_ref()) else {
            return Ok(None);
        };
        let point = self.fitted_point(live);
        let histories = binary.and_then(|glm| glm.histories.as_deref());
        let incidental = incidental(live, &point, correction.lags, histories)?;
        let pass = ScoreBias { incidental, point };
        let scores = live.rows.run(&pass, &live.control)?;
        let by_level = Matrix::from_fn(pass.point.layout.levels(), 1, |level, _| -scores[level]);
        let biases = live.system().effects.solve(&by_level, &live.control)?.data.to_vec();
        Ok(Some(LevelNoise { incidental: pass.incidental, biases }))
    }
}
