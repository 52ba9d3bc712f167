//! A treatment that begins in different periods for different cohorts.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::description::Model;
use crate::error::{Error, Result};

/// What the effects of a staggered treatment are averaged by. A *cell* is one cohort at one time
/// since its treatment, and weighs as much as its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Aggregate {
    /// One average over all the treated rows, named `ATT`.
    Att,
    /// One for each time since treatment, named like `year::-2`.
    Period,
    /// One over each cohort's treated rows, named like `cohort::2007`.
    Cohort,
    /// The cells themselves, named like `year::-2:cohort::2007`.
    #[default]
    Cells,
}

/// Which cells an estimate is the average of. `None` stands for all.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(crate) struct EventKey {
    pub(crate) time: Option<f64>,
    pub(crate) cohort: Option<f64>,
}

impl EventKey {
    /// Whether it lies before the treatment.
    pub(crate) fn is_lead(self) -> bool {
        self.time.is_some_and(|time| time < 0.0)
    }

    pub(crate) fn name(self, cohort_column: &str, period_column: &str) -> String {
        let time = self.time.map(|time| format!("{period_column}::{time}"));
        let cohort = self.cohort.map(|cohort| format!("{cohort_column}::{cohort}"));
        match (time, cohort) {
            (Some(time), Some(cohort)) => format!("{time}:{cohort}"),
            (time, cohort) => time.or(cohort).unwrap_or_else(|| "ATT".to_owned()),
        }
    }
}

impl Aggregate {
    /// Sorts the `members`, each with the key of its cell, into the averages that they belong to.
    pub(crate) fn group<T>(
        self,
        members: impl Iterator<Item = (EventKey, T)>,
    ) -> Vec<(EventKey, Vec<T>)> {
        let (by_time, by_cohort) = match self {
            Self::Att => (false, false),
            Self::Period => (true, false),
            Self::Cohort => (false, true),
            Self::Cells => (true, true),
        };
        let coarsened = |(cell, member): (EventKey, T)| {
            let (time, cohort) = (cell.time.filter(|_| by_time), cell.cohort.filter(|_| by_cohort));
            (by_time || !cell.is_lead()).then_some((EventKey { time, cohort }, member))
        };
        let mut members: Vec<_> = members.filter_map(coarsened).collect();
        members.sort_by(|a, b| a.0.partial_cmp(&b.0).unwrap_or(std::cmp::Ordering::Equal));
        let mut groups: Vec<(EventKey, Vec<T>)> = Vec::new();
        for (key, member) in members {
            match groups.last_mut() {
                Some((last, group)) if *last == key => group.push(member),
                _ => groups.push((key, vec![member])),
            }
        }
        groups
    }
}

/// The times since treatment from `first` to `last`, which all count as `time`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bin {
    pub(crate) time: f64,
    pub(crate) first: f64,
    pub(crate) last: f64,
}

/// Sun and Abraham's regressors: an indicator for each cohort at each time since its treatment.
///
/// A cohort is the period in which its treatment begins. One that is missing, infinite or after the
/// last period is never treated, and so is 0 unless that is a period. A cohort with no row before its
/// treatment is dropped. If every cohort is treated, the last one is the control, and the periods
/// from its treatment on are dropped.
///
/// ```
/// use fextx::{Aggregate, Frame, Model, SunAbraham};
///
/// let (unit, t) = ([1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3], [1, 2, 3, 4, 1, 2, 3, 4, 1, 2, 3, 4]);
/// let cohort = [3, 3, 3, 3, 4, 4, 4, 4, 0, 0, 0, 0];
/// let y = [0, 0, 1, 2, 0, 0, 0, 5, 0, 0, 0, 0];
/// let frame = Frame::new().with("unit", &unit).with("t", &t).with("cohort", &cohort).with("y", &y);
///
/// let model = Model::new("y").sun_abraham(SunAbraham::new("cohort", "t"));
/// let fit = model.effect("unit").effect("t").fit(&frame)?;
///
/// assert!((fit.aggregate(Aggregate::Att)?.coefficient("ATT")?.value - 8.0 / 3.0).abs() < 1e-12);
/// assert!((fit.aggregate(Aggregate::Period)?.coefficient("t::0")?.value - 3.0).abs() < 1e-12);
/// # Ok::<(), fextx::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[must_use]
pub struct SunAbraham {
    pub(crate) cohort: String,
    pub(crate) period: String,
    pub(crate) references: Vec<f64>,
    pub(crate) bins: Vec<Bin>,
    /// What gets an indicator. Only cells are Sun and Abraham's; the others pool the cohorts' effects.
    #[serde(default)]
    pub(crate) by: Aggregate,
    /// Whether the Python package lists the ATT in place of the effects by period.
    #[serde(default)]
    pub(crate) shows_att: bool,
}

impl SunAbraham {
    /// From two columns of numbers.
    pub fn new(cohort: impl Into<String>, period: impl Into<String>) -> Self {
        Self {
            cohort: cohort.into(),
            period: period.into(),
            references: Vec::new(),
            bins: Vec::new(),
            by: Aggregate::Cells,
            shows_att: false,
        }
    }

    /// Adds a time before treatment that gets no indicator. A cohort that has none of them is
    /// measured from its last period before treatment.
    pub fn reference(mut self, time: f64) -> Self {
        self.references.push(time);
        self
    }

    /// Counts all these `times` since treatment as the one `time`.
    pub fn bin(mut self, time: f64, times: RangeInclusive<f64>) -> Self {
        self.bins.push(Bin { time: time + 0.0, first: *times.start(), last: *times.end() });
        self
    }

    /// What a time since treatment counts as.
    pub(crate) fn binned(&self, time: f64) -> f64 {
        let holds = |bin: &&Bin| (bin.first..=bin.last).contains(&time);
        self.bins.iter().find(holds).map_or(time, |bin| bin.time)
    }

    pub(crate) fn name(&self, key: EventKey) -> String {
        key.name(&self.cohort, &self.period)
    }

    pub(super) fn check(&self, model: &Model) -> Result<()> {
        let is_sound = |bin: &Bin| {
            let sides = [bin.time, bin.first, bin.last].map(|time| time < 0.0);
            bin.time.is_finite() && bin.first <= bin.last && sides == [sides[0]; 3]
        };
        let clashes = |a: &Bin| {
            self.bins.iter().any(|b| a.time != b.time && a.first <= b.last && b.first <= a.last)
        };
        let problem = if self.cohort == self.period {
            "needs one column of cohorts and another of periods"
        } else if !self.references.iter().all(|&time| time < 0.0) {
            "needs references before the treatment, such as -1"
        } else if !self.bins.iter().all(is_sound) {
            "needs each bin, and its name, wholly before the treatment or wholly from it on"
        } else if self.bins.iter().any(clashes) {
            "cannot have one time in two bins"
        } else if !model.endogenous.is_empty() {
            "cannot be combined with instruments"
        } else {
            return Ok(());
        };
        Err(Error::Model(format!("a staggered treatment {problem}")))
    }
}

impl Model {
    /// Adds an indicator for each cell of a staggered treatment, after the other regressors.
    /// [`Fit::aggregate`](crate::Fit::aggregate) averages their coefficients.
    pub fn sun_abraham(self, treatment: SunAbraham) -> Self {
        Self { staggered: Some(treatment), ..self }
    }
}
