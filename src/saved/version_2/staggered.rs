//! A staggered treatment in version 2 of the format. These structs are frozen as the others are.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::index::Factor;
use crate::saved::damaged;
use crate::{fit, model, rows};

#[derive(Serialize, Deserialize)]
pub(super) struct Staggered {
    treated_throughout: u64,
    without_controls: u64,
    never_treated: u64,
    /// The factor in which a missing value is the level of the never treated.
    cohort_factor: Option<usize>,
    events: Option<Events>,
}

#[derive(Serialize, Deserialize)]
struct Events {
    cohort: String,
    period: String,
    by: Aggregate,
    terms: Vec<Term>,
    times: Vec<Time>,
    cohorts: usize,
    dfs: Vec<(String, f64)>,
    leads_sum_to_zero: bool,
    listed_by: Option<Aggregate>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Aggregate {
    Att,
    Period,
    Cohort,
    Cells,
}

#[derive(Serialize, Deserialize)]
struct Term {
    position: usize,
    time: Option<f64>,
    cohort: Option<f64>,
    weight: f64,
}

#[derive(Serialize, Deserialize)]
struct Time {
    time: f64,
    first: f64,
    last: f64,
    is_reference: bool,
}

impl Staggered {
    /// `None` if the fit has nothing of the kind.
    pub(super) fn of(own: &fit::Estimates) -> Option<Self> {
        let (sample, factors) = (&own.summary.sample, &own.parameters.schema.factors);
        (own.summary.events.is_some() || sample.without_controls > 0).then(|| Self {
            treated_throughout: sample.treated_throughout,
            without_controls: sample.without_controls,
            never_treated: sample.never_treated,
            cohort_factor: factors.iter().position(|factor| matches!(factor, Factor::Cohort(_))),
            events: own.summary.events.clone().map(Events::from),
        })
    }

    pub(super) fn restore(self, own: &mut fit::Estimates) -> Result<()> {
        let misfit = || damaged("its treatment does not fit the rest");
        let sample = &mut own.summary.sample;
        sample.treated_throughout = self.treated_throughout;
        sample.without_controls = self.without_controls;
        sample.never_treated = self.never_treated;
        if let Some(factor) = self.cohort_factor {
            let parameters = Arc::get_mut(&mut own.parameters).expect("they were just read");
            let factor = Arc::make_mut(&mut parameters.schema).factors.get_mut(factor);
            let factor = factor.ok_or_else(misfit)?;
            let Factor::Column(name) = factor else { return Err(misfit()) };
            *factor = Factor::Cohort(name.clone());
        }
        let is_sound = |term: &Term| {
            let mut levels = term.time.iter().chain(&term.cohort);
            term.position < own.coefficients.len() && levels.all(|level| level.is_finite())
        };
        if !self.events.iter().flat_map(|events| &events.terms).all(is_sound) {
            return Err(misfit());
        }
        own.summary.events = self.events.map(fit::Events::from);
        Ok(())
    }
}

impl From<fit::Events> for Events {
    fn from(own: fit::Events) -> Self {
        let term = |fit::EventTerm { position, key, weight }| Term {
            position,
            time: key.time,
            cohort: key.cohort,
            weight,
        };
        let time = |rows::EventTime { time, first, last, is_reference }| Time {
            time,
            first,
            last,
            is_reference,
        };
        let by = |by| match by {
            model::Aggregate::Att => Aggregate::Att,
            model::Aggregate::Period => Aggregate::Period,
            model::Aggregate::Cohort => Aggregate::Cohort,
            model::Aggregate::Cells => Aggregate::Cells,
        };
        Self {
            cohort: own.cohort,
            period: own.period,
            by: by(own.by),
            terms: own.terms.into_iter().map(term).collect(),
            times: own.times.into_iter().map(time).collect(),
            cohorts: own.cohorts,
            dfs: own.dfs,
            leads_sum_to_zero: own.leads_sum_to_zero,
            listed_by: own.listed_by.map(by),
        }
    }
}

impl From<Events> for fit::Events {
    fn from(form: Events) -> Self {
        let term = |Term { position, time, cohort, weight }| fit::EventTerm {
            position,
            key: model::EventKey { time, cohort },
            weight,
        };
        let time = |Time { time, first, last, is_reference }| rows::EventTime {
            time,
            first,
            last,
            is_reference,
        };
        let by = |by| match by {
            Aggregate::Att => model::Aggregate::Att,
            Aggregate::Period => model::Aggregate::Period,
            Aggregate::Cohort => model::Aggregate::Cohort,
            Aggregate::Cells => model::Aggregate::Cells,
        };
        Self {
            cohort: form.cohort,
            period: form.period,
            by: by(form.by),
            terms: form.terms.into_iter().map(term).collect(),
            times: form.times.into_iter().map(time).collect(),
            cohorts: form.cohorts,
            dfs: form.dfs,
            leads_sum_to_zero: form.leads_sum_to_zero,
            listed_by: form.listed_by.map(by),
        }
    }
}
