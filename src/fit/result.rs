//! A fitted model.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::centred::CentredErrors;
use super::generalised::Glm;
use super::parameters::Parameters;
use super::problem::{Problem, Solved};
use super::summary::Summary;
use crate::control::{Control, Monitor};
use crate::error::{Error, Result};
use crate::linalg::product;
use crate::matrix::Matrix;
use crate::model::VcovKind;
use crate::regress::{Regression, System};
use crate::rows::Rows;
use crate::variance::{
    Covariance, Estimate, Estimator, LevelErrors, Leverage, Sandwich, ThetaShare, Tolerance,
};

/// A fitted model. Cloning it is cheap.
#[derive(Clone)]
pub struct Fit<'a> {
    pub(crate) estimates: Arc<Estimates>,
    pub(super) live: Option<Live<'a>>,
}

/// The part of a fit that has no rows in it, and that is saved.
pub(crate) struct Estimates {
    pub(crate) summary: Summary,
    pub(crate) vcov: VcovKind,
    pub(crate) coefficients: Vec<Estimate>,
    pub(crate) covariance: Matrix,
    pub(crate) parameters: Arc<Parameters>,
    /// Computed when first asked for.
    pub(crate) level_errors: Mutex<Option<Arc<LevelErrors>>>,
    /// The last that were simulated. They answer the same request only, and are not saved.
    pub(crate) simulated_errors: Mutex<Option<(Tolerance, Arc<LevelErrors>)>>,
    pub(crate) centred_errors: Mutex<CentredErrors>,
}

/// The rows and the factor, which a saved fit does not have.
#[derive(Clone)]
pub(super) struct Live<'a> {
    /// Shared by the models that were fitted together.
    pub(super) problem: Arc<Problem<'a>>,
    solved: Arc<Solved>,
    /// The model's place among them.
    pub(super) member: usize,
    /// The problem's rows, with any further columns that the estimator reads.
    pub(super) rows: Arc<Rows<'a>>,
    pub(super) estimator: Arc<Estimator>,
    pub(super) control: Control,
    pub(super) leverage: Arc<Mutex<Option<Arc<Leverage>>>>,
    /// A generalised model's statistics. Its system is then that of its last step.
    pub(super) glm: Option<Glm>,
}

impl<'a> Live<'a> {
    pub(super) fn of_each_model(
        problem: Problem<'a>,
        solved: Solved,
        estimator: Estimator,
        control: &Control,
    ) -> Vec<Self> {
        let first = Self {
            rows: problem.rows.clone(),
            problem: Arc::new(problem),
            solved: Arc::new(solved),
            member: 0,
            estimator: Arc::new(estimator),
            control: control.clone(),
            leverage: Arc::default(),
            glm: None,
        };
        let of = |member| Self { member, leverage: Arc::default(), ..first.clone() };
        (0..first.problem.models.len()).map(of).collect()
    }

    /// The estimator, completed with what a negative binomial's θ adds.
    pub(super) fn with_theta_share(&self) -> Result<Arc<Estimator>> {
        let mut estimator = Estimator::clone(&self.estimator);
        estimator.theta = ThetaShare::new(&self.sandwich())?.map(Arc::new);
        Ok(Arc::new(estimator))
    }

    pub(super) fn system(&self) -> &System {
        &self.solved.system
    }

    pub(super) fn regression(&self) -> &Regression {
        &self.solved.regressions[self.member]
    }

    pub(super) fn sandwich(&self) -> Sandwich<'_> {
        let Self { rows, estimator, control, .. } = self;
        Sandwich { system: self.system(), regression: self.regression(), rows, estimator, control }
    }
}

pub(super) fn locked<T>(slot: &Mutex<T>) -> MutexGuard<'_, T> {
    slot.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Adds to the refusal of an exact computation that simulation could replace.
pub(super) fn offer_tolerance(mut error: Error) -> Error {
    if let Error::Resource { advice, .. } = &mut error {
        advice.insert_str(
            0,
            "pass tolerance=0.02 to simulate them within 2% in far less memory, or ",
        );
    }
    error
}

/// What `slot` holds, computed first if it is empty. The lock is not held meanwhile, because a
/// thread that waits for its parallel work may take up another task that asks the same.
pub(super) fn cached<T>(
    slot: &Mutex<Option<Arc<T>>>,
    compute: impl FnOnce() -> Result<T>,
) -> Result<Arc<T>> {
    let lock = || locked(slot);
    let known = lock().clone();
    known.map_or_else(|| compute().map(|value| lock().insert(Arc::new(value)).clone()), Ok)
}

impl<'a> Fit<'a> {
    /// Adds the summary. Its time goes to the last of `timings`.
    pub(super) fn conclude(
        live: Live<'a>,
        covariance: Covariance,
        parameters: Arc<Parameters>,
        timings: Vec<(String, f64)>,
    ) -> Result<Self> {
        let (start, sandwich) = (Instant::now(), live.sandwich());
        let values = live.regression().coefficients(sandwich.system);
        let mut summary = Summary::new(&live, &values, &covariance, timings)?;
        let estimate = |(j, &value): (usize, &f64)| {
            let df = covariance.dfs.as_ref().map_or(summary.inference.df, |dfs| dfs[j]);
            Estimate { value, std_error: covariance.matrix[(j, j)].sqrt(), df }
        };
        let coefficients = values.iter().enumerate().map(estimate).collect();
        if let Some(last) = summary.timings.last_mut() {
            last.1 += start.elapsed().as_secs_f64();
        }
        let estimates = Estimates {
            summary,
            vcov: live.estimator.kind,
            coefficients,
            covariance: covariance.matrix,
            parameters,
            level_errors: Mutex::default(),
            simulated_errors: Mutex::default(),
            centred_errors: Mutex::default(),
        };
        Ok(Self { estimates: Arc::new(estimates), live: Some(live) })
    }

    /// The rows and the factor, once it is certain that the rows have not changed.
    pub(super) fn live(&self, purpose: &str) -> Result<&Live<'a>> {
        let absent = || {
            Error::Data(format!(
                "a saved fit has no rows, and so cannot give {purpose}; fit it again"
            ))
        };
        let live = self.live.as_ref().ok_or_else(absent)?;
        live.rows.verify(&live.control)?;
        Ok(live)
    }

    /// The sample, the goodness of fit, what was dropped, and any warnings.
    pub fn summary(&self) -> &Summary {
        &self.estimates.summary
    }

    /// The coefficient of each of the summary's `terms`.
    pub fn coefficients(&self) -> &[Estimate] {
        &self.estimates.coefficients
    }

    /// The coefficient of one term.
    pub fn coefficient(&self, term: &str) -> Result<Estimate> {
        self.term(term)?
            .map(|j| self.coefficients()[j])
            .ok_or_else(|| Error::not_found("term", term, &self.summary().terms))
    }

    /// The position of a term, if the model has one of that name and kept it.
    pub(super) fn term(&self, name: &str) -> Result<Option<usize>> {
        let position = self.summary().terms.iter().position(|term| term == name);
        let is_among = |terms: &[String]| position.is_none() && terms.iter().any(|own| own == name);
        let cause = if is_among(self.summary().separated_terms()) {
            "separated"
        } else if is_among(&self.summary().dropped_terms) {
            "collinear"
        } else {
            return Ok(position);
        };
        Err(Error::NotIdentified(format!("{name:?} is not identified: it was dropped as {cause}")))
    }

    /// The coefficients' covariance matrix, row by row.
    pub fn covariance(&self) -> &[f64] {
        &self.estimates.covariance.data
    }

    /// The same fit, whose further work `monitor` watches.
    #[must_use]
    pub fn watched_by(&self, monitor: &Monitor) -> Self {
        let mut fit = self.clone();
        fit.live.iter_mut().for_each(|live| live.control = live.control.watched_by(monitor));
        fit
    }

    /// The fit without its rows, as if it had been saved and loaded.
    pub fn detach(&self) -> Fit<'static> {
        Fit::without_rows(self.estimates.clone())
    }

    /// A fit without rows that has other coefficients, and these levels and predictions.
    pub(super) fn with_coefficients(
        &self,
        summary: Summary,
        coefficients: Vec<Estimate>,
        covariance: Matrix,
    ) -> Fit<'static> {
        Fit::without_rows(Arc::new(Estimates {
            summary,
            vcov: self.estimates.vcov,
            coefficients,
            covariance,
            parameters: self.estimates.parameters.clone(),
            level_errors: Mutex::default(),
            simulated_errors: Mutex::default(),
            centred_errors: Mutex::default(),
        }))
    }

    pub(crate) fn without_rows(estimates: Arc<Estimates>) -> Fit<'static> {
        Fit { estimates, live: None }
    }
}

impl std::fmt::Debug for Fit<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Fit")
            .field("summary", self.summary())
            .field("coefficients", &self.coefficients())
            .finish()
    }
}

/// Sums of squares and products of several outcomes, each matrix row by row.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SumsOfProducts {
    /// Of the residuals.
    pub error: Vec<f64>,
    /// Of the outcomes: about their means, if the model has a constant.
    pub total: Vec<f64>,
}

/// `None` unless one call of [`fit_all`](crate::fit_all) fitted them to one design and one sample.
pub fn sums_of_products(fits: &[Fit<'_>]) -> Option<SumsOfProducts> {
    let lives: Vec<&Live<'_>> = fits.iter().map(|fit| fit.live.as_ref()).collect::<Option<_>>()?;
    let (first, system) = (lives.first()?, lives.first()?.system());
    if !lives.iter().all(|live| {
        Arc::ptr_eq(&live.solved, &first.solved)
            && live.glm.is_none()
            && live.regression().kept == first.regression().kept
    }) {
        return None;
    }
    let pairs =
        || lives.iter().flat_map(|a| lives.iter().map(|b| (a.regression(), b.regression())));
    let working = &system.design.layout.working;
    let mut residuals = Matrix::zeros(lives.len(), system.r.rows);
    for (i, live) in lives.iter().enumerate() {
        residuals.row_mut(i).copy_from_slice(&live.regression().projected_residual(system));
    }
    let error = product(residuals.view(), residuals.view().transpose()).symmetrised();
    Some(SumsOfProducts {
        error: error.data.iter().map(|&sum| working.in_own_units(sum)).collect(),
        total: pairs()
            .map(|(a, b)| working.in_own_units(system.total_products(a.outcome, b.outcome)))
            .collect(),
    })
}
