//! One event study, by any of four estimators, on one sample.

use serde::Deserialize;

use super::imputation::{Imputation, Leads};
use super::two_stage::{self, table_of};
use crate::control::Control;
use crate::data::Frame;
use crate::design::Design;
use crate::error::{Error, Result};
use crate::fit::{Fit, fit_all};
use crate::index::MISSING;
use crate::model::{Aggregate, Model, SunAbraham, Vcov};
use crate::rows::{Cohorts, CountLevels, Rows, Sample, keep_comparable};

/// The most leads that imputation estimates unasked. The earlier half of the times is its reference.
const DEFAULT_LEADS: usize = 5;
/// The aggregates that are computed at once. The cells can be very many, and wait to be asked for.
const AT_ONCE: [Aggregate; 3] = [Aggregate::Period, Aggregate::Att, Aggregate::Cohort];

/// How an [`EventStudy`] is estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventEstimator {
    /// Borusyak, Jaravel and Spiess's. Its leads come from a regression on the untreated rows, and
    /// are measured from the first period of the window.
    #[default]
    Imputation,
    /// Sun and Abraham's, as with [`SunAbraham`].
    Saturated,
    /// Gardner's. Its leads are mean residuals of the first stage.
    Did2s,
    /// Two-way fixed effects with one coefficient for all cohorts, which is biased if their effects
    /// differ. Each aggregate is a regression of its own.
    Twfe,
}

/// The effects of a staggered treatment by time since it began, for [`Model::event_study`].
///
/// [`SunAbraham`] says which cohorts count as never treated, and which rows are dropped.
///
/// ```
/// use fextx::{Aggregate, EventStudy, Frame, Model};
///
/// let (unit, t) = ([1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3], [1, 2, 3, 4, 1, 2, 3, 4, 1, 2, 3, 4]);
/// let cohort = [3, 3, 3, 3, 4, 4, 4, 4, 0, 0, 0, 0];
/// let y = [0, 0, 1, 2, 0, 0, 0, 5, 0, 0, 0, 0];
/// let frame = Frame::new().with("unit", &unit).with("t", &t).with("cohort", &cohort).with("y", &y);
///
/// let study = Model::new("y").event_study(&EventStudy::new("unit", "t", "cohort"), &frame)?;
///
/// assert!((study.by_period().coefficient("t::1")?.value - 2.0).abs() < 1e-12);
/// assert!((study.aggregate(Aggregate::Att)?.coefficient("ATT")?.value - 8.0 / 3.0).abs() < 1e-12);
/// # Ok::<(), fextx::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[must_use]
pub struct EventStudy {
    unit: String,
    period: String,
    cohort: String,
    estimator: EventEstimator,
    first: Option<f64>,
    last: Option<f64>,
}

impl EventStudy {
    /// From the columns of the units, of the periods, and of the period in which treatment begins.
    pub fn new(
        unit: impl Into<String>,
        period: impl Into<String>,
        cohort: impl Into<String>,
    ) -> Self {
        let (unit, period, cohort) = (unit.into(), period.into(), cohort.into());
        Self { unit, period, cohort, estimator: EventEstimator::default(), first: None, last: None }
    }

    /// The estimator. The default is imputation.
    pub fn estimator(self, estimator: EventEstimator) -> Self {
        Self { estimator, ..self }
    }

    /// Bins the times before `first` with it, and those after `last` with that. Imputation has a
    /// `first` by default, which leaves it up to five leads.
    pub fn window(self, first: Option<f64>, last: Option<f64>) -> Self {
        Self { first, last, ..self }
    }

    fn treatment(&self, first: Option<f64>, by: Aggregate) -> SunAbraham {
        let mut treatment = SunAbraham { by, ..SunAbraham::new(&self.cohort, &self.period) };
        if let Some(first) = first {
            treatment = treatment.bin(first, f64::NEG_INFINITY..=first);
        }
        match self.last {
            Some(last) => treatment.bin(last, last..=f64::INFINITY),
            None => treatment,
        }
    }

    /// The model with this study's effects, errors and treatment.
    fn complete(&self, model: &Model) -> Result<Model> {
        if self.first.is_some_and(|time| time >= 0.0) || self.last.is_some_and(|time| time < 0.0) {
            return Err(Error::Model(
                "the window must begin before 0, and end at 0 or later".into(),
            ));
        }
        if model.staggered.is_some() {
            return Err(Error::Model(
                "an event study adds the treatment to its model itself".into(),
            ));
        }
        let mut model = model.clone().sun_abraham(self.treatment(self.first, Aggregate::Cells));
        let own = [vec![self.unit.clone()], vec![self.period.clone()]];
        model.effects.retain(|effect| !own.contains(effect));
        model.effects.splice(..0, own);
        if model.vcov == Vcov::Iid {
            model.vcov = Vcov::clustered([&self.unit]);
        }
        match self.estimator {
            EventEstimator::Imputation | EventEstimator::Did2s => two_stage::check(&model)?,
            EventEstimator::Saturated | EventEstimator::Twfe => model.check(true)?,
        }
        Ok(model)
    }

    /// Refuses a unit that lies in two cohorts.
    fn check_units(&self, treatment: &SunAbraham, rows: &Rows<'_>) -> Result<()> {
        let (table, mut schema) = (table_of(rows), (**rows.schema()).clone());
        let units = schema.factor(&[&self.unit]);
        let (cohorts, _) = Cohorts::factors(treatment, &mut schema);
        let mut known = vec![MISSING; table.codebook.len(units)];
        for row in 0..table.rows {
            let (unit, cohort) =
                (table.codes[units].get(row), table.codes[cohorts].get(row) as u32);
            if ![MISSING, cohort].contains(&std::mem::replace(&mut known[unit], cohort)) {
                let (name, unit) = (&self.unit, table.codebook.text(&schema, units, unit));
                let problem = format!(
                    "changes within {name} {unit}; it must hold the period in which the unit's \
                     treatment begins, in all its rows"
                );
                return Err(Error::column(&self.cohort, problem));
            }
        }
        Ok(())
    }

    /// The time that imputation's leads are measured from.
    fn reference_of_leads(&self, cohorts: &Cohorts<'_>) -> f64 {
        let leads = cohorts.leads();
        let default = leads.get(DEFAULT_LEADS.min(leads.len() / 2)).copied().unwrap_or(-1.0);
        self.first.map_or(default, |first| leads.last().map_or(first, |own| own.max(first)))
    }

    /// A fit without rows for each of the `aggregates`, from a [complete](Self::complete) model.
    fn estimate(
        &self,
        model: &Model,
        aggregates: &[Aggregate],
        frame: &Frame<'_>,
        control: &Control,
    ) -> Result<Vec<Fit<'static>>> {
        control.announce("indexing");
        let treatment = self.treatment(self.first, Aggregate::Cells);
        let mut rows = Rows::open(&frame.into(), Design::schema(&[model]), control)?;
        let census = rows.run(&CountLevels::new(Vec::new()), control)?;
        let mut sample = Sample::of(&rows, census.rows);
        if census.rows == 0 {
            return Err(sample.exhausted());
        }
        self.check_units(&treatment, &rows)?;
        let (census, dropped) = keep_comparable(&treatment, census, &mut rows, control)?;
        sample.include(&dropped);
        let cohorts = Cohorts::new(&treatment, rows.schema(), &census.codebook)?;
        cohorts.require_treated()?;

        let regress = |by| {
            let model = model.clone().sun_abraham(self.treatment(self.first, by));
            fit_all(&[model], frame, &control.monitor).map(|mut fits| fits.remove(0))
        };
        let (leads, first) = match self.estimator {
            EventEstimator::Saturated => {
                let fit = regress(Aggregate::Cells)?;
                return aggregates.iter().map(|&by| fit.aggregate(by)).collect();
            }
            EventEstimator::Twfe => {
                return aggregates.iter().map(|&by| regress(by)?.aggregate(by)).collect();
            }
            EventEstimator::Did2s => (Leads::MeanResiduals, self.first),
            EventEstimator::Imputation => {
                let reference = self.reference_of_leads(&cohorts);
                (Leads::Regression(reference), Some(reference))
            }
        };
        let treatment = &self.treatment(first, Aggregate::Cells);
        let cohorts = &Cohorts::new(treatment, rows.schema(), &census.codebook)?;
        Imputation { model, treatment, leads, frame, rows: &rows, cohorts, sample, control }
            .estimate(aggregates)
    }
}

/// An estimated [`EventStudy`]. Its estimates are the coefficients of fits without rows.
#[derive(Clone, Debug)]
pub struct EventStudyFit<'a> {
    /// In the order of [`AT_ONCE`].
    fits: Vec<Fit<'static>>,
    study: EventStudy,
    model: Model,
    frame: Frame<'a>,
}

impl Model {
    /// Estimates an event study, in which this model's regressors and effects are the controls.
    ///
    /// It adds the effects of the units and the periods. The default errors, [`Vcov::Iid`], give way
    /// to clusters by unit. Imputation and the two-stage estimator need one cluster variable.
    pub fn event_study<'a>(
        &self,
        study: &EventStudy,
        frame: &Frame<'a>,
    ) -> Result<EventStudyFit<'a>> {
        let control = Control::default().limited_to(self.memory_limit);
        self.event_study_with(study, frame, &control)
    }

    pub(crate) fn event_study_with<'a>(
        &self,
        study: &EventStudy,
        frame: &Frame<'a>,
        control: &Control,
    ) -> Result<EventStudyFit<'a>> {
        let model = study.complete(self)?;
        let fits = study.estimate(&model, &AT_ONCE, frame, control)?;
        Ok(EventStudyFit { fits, study: study.clone(), model, frame: frame.clone() })
    }
}

impl EventStudyFit<'_> {
    /// The effects by time since treatment, with their [`pretrend_test`](Fit::pretrend_test).
    pub fn by_period(&self) -> &Fit<'static> {
        &self.fits[0]
    }

    /// The effects under any aggregate. Only the cells read the rows again.
    pub fn aggregate(&self, by: Aggregate) -> Result<Fit<'static>> {
        self.aggregate_with(by, &Control::default())
    }

    pub(crate) fn aggregate_with(&self, by: Aggregate, control: &Control) -> Result<Fit<'static>> {
        if let Some(known) = AT_ONCE.iter().position(|&own| own == by) {
            return Ok(self.fits[known].clone());
        }
        if self.study.estimator == EventEstimator::Twfe {
            return Err(Error::Model(
                "two-way fixed effects pool the cells; the saturated estimator has them".into(),
            ));
        }
        let control = &control.limited_to(self.model.memory_limit);
        let again =
            self.study.estimate(&self.model, &[by, Aggregate::Att], &self.frame, control)?;
        let mark =
            |att: &Fit<'_>| [att.coefficients()[0].value, att.summary().rss].map(f64::to_bits);
        if mark(&again[1]) == mark(&self.fits[1]) {
            Ok(again[0].clone())
        } else {
            Err(Error::Changed)
        }
    }
}
