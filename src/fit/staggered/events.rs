//! What a fit remembers of a staggered treatment, and what a reader must be told about it.

use serde::{Deserialize, Serialize};

use super::clusters::ClusterCounts;
use crate::design::{Keyed, Layout, Product};
use crate::error::{Error, Result};
use crate::fit::result::Live;
use crate::fit::summary::Summary;
use crate::fit::warnings::{agreeing, listed};
use crate::matrix::{Matrix, dot};
use crate::model::{Aggregate, Coding, EventKey, SunAbraham, Term, VcovKind};
use crate::normal::CrossProducts;
use crate::rows::{Cohorts, EventTime, Sample};
use crate::variance::{Combinations, Covariance};

/// An indicator takes part in a dependence if its weight there is above this. Such weights are of
/// order one, and the others are rounding error.
const TAKES_PART: f64 = 1e-6;

/// A coefficient that is the effect on some cells.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct EventTerm {
    /// Among the fit's coefficients.
    pub(crate) position: usize,
    pub(crate) key: EventKey,
    /// That of its rows, in any unit.
    pub(crate) weight: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Events {
    /// The columns' names.
    pub(crate) cohort: String,
    pub(crate) period: String,
    /// What the `terms` are. Only cells can be averaged further.
    pub(crate) by: Aggregate,
    /// Those that are identified.
    pub(crate) terms: Vec<EventTerm>,
    pub(crate) times: Vec<EventTime>,
    /// The number of treated cohorts.
    pub(crate) cohorts: usize,
    /// Under CRV2, the degrees of freedom of the averages, by name.
    pub(crate) dfs: Vec<(String, f64)>,
    /// Whether any one lead follows from the others, as mean residuals do.
    pub(crate) leads_sum_to_zero: bool,
    /// The averages of the `terms` that the Python package lists in their place, if any.
    pub(crate) listed_by: Option<Aggregate>,
}

/// A weighted mean of a fit's coefficients.
pub(super) struct Average {
    pub(super) name: String,
    pub(super) key: EventKey,
    pub(super) weight: f64,
    /// By position.
    pub(super) shares: Vec<(usize, f64)>,
}

impl Events {
    /// Without any terms.
    pub(super) fn new(treatment: &SunAbraham, cohorts: &Cohorts<'_>, references: &[bool]) -> Self {
        Self {
            cohort: treatment.cohort.clone(),
            period: treatment.period.clone(),
            by: treatment.by,
            terms: Vec::new(),
            times: cohorts.times(references),
            cohorts: cohorts.count(),
            dfs: Vec::new(),
            leads_sum_to_zero: false,
            listed_by: None,
        }
    }

    pub(super) fn name(&self, key: EventKey) -> String {
        key.name(&self.cohort, &self.period)
    }

    /// None unless the terms are cells, or those averages already.
    pub(super) fn averages(&self, by: Aggregate) -> Vec<Average> {
        let terms = self.terms.iter().filter(|_| [Aggregate::Cells, by].contains(&self.by));
        let average = |(key, terms): (EventKey, Vec<&EventTerm>)| {
            let weight: f64 = terms.iter().map(|term| term.weight).sum();
            let shares = terms.iter().map(|term| (term.position, term.weight / weight)).collect();
            Average { name: self.name(key), key, weight, shares }
        };
        by.group(terms.map(|term| (term.key, term))).into_iter().map(average).collect()
    }

    /// Those by period, by cohort and in all.
    pub(super) fn all_averages(&self) -> impl Iterator<Item = Average> {
        let kinds = [Aggregate::Period, Aggregate::Cohort, Aggregate::Att];
        kinds.into_iter().flat_map(|by| self.averages(by))
    }

    /// The names of the times that have no estimate, though they are not references.
    pub(super) fn lost_times(&self) -> Vec<String> {
        let is_estimated = |time| self.terms.iter().any(|term| term.key.time == Some(time));
        let lost = self.times.iter().filter(|own| !own.is_reference && !is_estimated(own.time));
        lost.map(|own| self.name(EventKey { time: Some(own.time), cohort: None })).collect()
    }
}

/// Completes the summary of a model that has a staggered treatment.
pub(in crate::fit) fn describe(
    live: &Live<'_>,
    covariance: &Covariance,
    summary: &mut Summary,
) -> Result<()> {
    let Some(treatment) = &live.problem.models[live.member].staggered else { return Ok(()) };
    let (census, schema) = (&live.problem.census, live.problem.rows.schema());
    let cohorts = Cohorts::new(treatment, schema, &census.codebook)?;
    let mut events = Events::new(treatment, &cohorts, &cohorts.references()?);
    let (weights, is_identified) = (cell_weights(live, cohorts.factor)?, identified(live));
    let (mut unidentified, mut omitted) = (Vec::new(), vec![true; cohorts.cells.len()]);
    for (key, cells) in cohorts.indicators()? {
        let name = treatment.name(key);
        match summary.terms.iter().rposition(|term| *term == name) {
            Some(position) if is_identified[position] => {
                let weight = cells.iter().map(|&cell| weights[cell]).sum();
                events.terms.push(EventTerm { position, key, weight });
                cells.iter().for_each(|&cell| omitted[cell] = false);
            }
            _ => unidentified.push(name),
        }
    }
    if cohorts.require_treated().is_ok() && events.terms.iter().all(|term| term.key.is_lead()) {
        return Err(Error::NotIdentified(format!(
            "no effect of the treatment is identified: the effects or the other regressors can \
             stand in for {}",
            listed(&unidentified)
        )));
    }
    if treatment.by == Aggregate::Cells {
        refuse_shared_names(&events, &summary.terms)?;
        events.listed_by =
            Some(if treatment.shows_att { Aggregate::Att } else { Aggregate::Period });
        events.dfs = degrees_of_freedom(live, &events)?;
        summary.warnings.extend(of_own_references(&cohorts));
        summary.warnings.extend(of_missing_effects(live, treatment));
        if summary.df_resid > 0 && !live.sandwich().lacks_noise() {
            summary.warnings.extend(of_missing_errors(
                &events,
                covariance,
                &summary.inference.name,
            ));
            summary.warnings.extend(of_clusters(live, treatment, &cohorts, &omitted)?);
        }
    }
    if !unidentified.is_empty() {
        summary.warnings.push(format!(
            "the effects or the other regressors can stand in for {}, as in a period without an \
             untreated row; those are not identified, and are left out of every average",
            listed(&unidentified)
        ));
    }
    summary.sample.never_treated = never_treated(&cohorts, &census.counts[cohorts.factor]);
    summary.warnings.extend(of_sample(treatment, &cohorts, &summary.sample));
    summary.events = Some(events);
    Ok(())
}

/// Whether a term is one of the cells that the fit lists averages of. [`describe`] warns of those.
pub(in crate::fit) fn is_averaged_cell(live: &Live<'_>, term: &str) -> bool {
    let treatment = live.problem.models[live.member].staggered.as_ref();
    treatment
        .is_some_and(|own| own.by == Aggregate::Cells && is_cell(term, &own.cohort, &own.period))
}

/// Whether a term is named like a cell of these columns.
pub(super) fn is_cell(term: &str, cohort: &str, period: &str) -> bool {
    let rest = term.strip_prefix(period).and_then(|rest| rest.strip_prefix("::"));
    let levels = rest.and_then(|rest| rest.split_once(&format!(":{cohort}::")));
    levels.is_some_and(|(time, cohort)| [time, cohort].iter().all(|x| x.parse::<f64>().is_ok()))
}

/// From the observations of each cell.
pub(super) fn never_treated(cohorts: &Cohorts<'_>, counts: &[u64]) -> u64 {
    let cells = cohorts.cells.iter().zip(counts);
    cells.filter(|(cell, _)| cell.time.is_none()).map(|(_, count)| count).sum()
}

/// The sum of the user's weights in each level of the `factor`.
fn cell_weights(live: &Live<'_>, factor: usize) -> Result<Vec<f64>> {
    let (counts, working) = (&live.problem.census.counts[factor], live.problem.observed_weights());
    if working.column.is_none() || working.frequency {
        return Ok(counts.iter().map(|&count| count as f64).collect());
    }
    let pass = CrossProducts(Layout {
        keyed: vec![Keyed { factor, scale: Vec::new(), offset: 0, levels: counts.len() }],
        effects: 1,
        dense: vec![Product { numbers: Vec::new(), shift: 0.0 }],
        dense_offset: counts.len(),
        working,
        ..Layout::default()
    });
    Ok(live.rows.run(&pass, &live.control)?.effect_weights(&pass.0).concat())
}

/// For each coefficient, whether it would be the same whichever regressor had been dropped.
fn identified(live: &Live<'_>) -> Vec<bool> {
    let regression = live.regression();
    let dependences = match regression.dropped.is_empty() {
        true => Vec::new(),
        false => regression.dependences(live.system()),
    };
    // The treatment's indicators come last, so only the loss of one of them can involve another.
    let variables = &live.system().design.variables;
    let of_indicators = || {
        let all = dependences.iter().zip(&regression.dropped);
        all.filter(|&(_, &dropped)| variables[dropped].is_indicator).map(|(weights, _)| weights)
    };
    let is_free = |&j: &usize| of_indicators().all(|weights| weights[j].abs() < TAKES_PART);
    regression.kept.iter().map(is_free).collect()
}

fn refuse_shared_names(events: &Events, terms: &[String]) -> Result<()> {
    match events.all_averages().find(|average| terms.contains(&average.name)) {
        None => Ok(()),
        Some(Average { name, .. }) => Err(Error::Model(format!(
            "{name:?} would name both a regressor and an effect of the treatment; list that \
             column among the effects, write it as C(...), or rename it"
        ))),
    }
}

fn degrees_of_freedom(live: &Live<'_>, events: &Events) -> Result<Vec<(String, f64)>> {
    if live.estimator.kind != VcovKind::Crv2 {
        return Ok(Vec::new());
    }
    let averages: Vec<Average> = events.all_averages().collect();
    let whitened = live.regression().whitened_coefficients(live.system());
    let mut shares = Matrix::zeros(averages.len(), whitened.cols);
    for (i, average) in averages.iter().enumerate() {
        average.shares.iter().for_each(|&(j, share)| shares[(i, j)] = share);
    }
    let slopes =
        Matrix::from_fn(whitened.rows, shares.rows, |i, j| dot(whitened.row(i), shares.row(j)));
    let covariance = live.sandwich().covariance(&Combinations { levels: None, slopes })?;
    let names = averages.into_iter().map(|average| average.name);
    Ok(names.zip(covariance.dfs.unwrap_or_default()).collect())
}

/// Without two sets of levels, the cells' coefficients are no differences in differences.
fn of_missing_effects(live: &Live<'_>, treatment: &SunAbraham) -> Option<String> {
    let model = &live.problem.models[live.member];
    let has_levels = |term: &&Term| term.parts.iter().any(|part| part.coding != Coding::Numeric);
    let by_level = model.regressors.iter().filter(has_levels);
    let SunAbraham { cohort, period, .. } = treatment;
    (model.effects.len() + by_level.count() < 2).then(|| {
        format!(
            "Sun and Abraham's estimator needs effects of the units, or of {cohort:?}, and of \
             {period:?}; without both, its estimates are not differences in differences"
        )
    })
}

fn of_missing_errors(events: &Events, covariance: &Covariance, estimator: &str) -> Option<String> {
    let lacks = |own: &Average| own.shares.iter().any(|(j, _)| covariance.degenerate.contains(j));
    let names: Vec<String> = events.all_averages().filter(lacks).map(|own| own.name).collect();
    (!names.is_empty()).then(|| {
        format!(
            "the {estimator} variance of a cell is zero by construction, or lost in rounding, so \
             there is no standard error for {}",
            listed(&names)
        )
    })
}

fn of_clusters(
    live: &Live<'_>,
    treatment: &SunAbraham,
    cohorts: &Cohorts<'_>,
    omitted: &[bool],
) -> Result<Vec<String>> {
    let variables = live.estimator.method.cluster_variables();
    if variables.is_empty() {
        return Ok(Vec::new());
    }
    let counts =
        ClusterCounts::new(treatment, cohorts, omitted, &variables, &live.rows, &live.control)?;
    // CRV2 and CRV3 allow for few treated clusters.
    let few = counts.of_few_treated(&[Aggregate::Att, Aggregate::Period, Aggregate::Cohort]);
    let few = few.filter(|_| live.estimator.kind == VcovKind::Crv1);
    let all = [counts.of_single_clusters(), counts.of_lone_cohorts(), few, counts.of_controls()];
    Ok(all.into_iter().flatten().collect())
}

fn of_own_references(cohorts: &Cohorts<'_>) -> Option<String> {
    let own = cohorts.own_references().into_iter();
    let own: Vec<String> = own.map(|(cohort, time)| format!("{cohort} from {time}")).collect();
    (!own.is_empty()).then(|| {
        format!(
            "a cohort without a row at the reference is measured from its last time before \
             treatment: {}",
            listed(&own)
        )
    })
}

/// The warnings about the rows that [`keep_comparable`](crate::rows::keep_comparable) dropped.
pub(super) fn of_sample(
    treatment: &SunAbraham,
    cohorts: &Cohorts<'_>,
    sample: &Sample,
) -> Vec<String> {
    let (cohort, mut warnings) = (&treatment.cohort, Vec::new());
    let dropped = |rows| agreeing(rows, "row was", "rows were") + " dropped";
    if sample.treated_throughout > 0 {
        warnings.push(format!(
            "a cohort that is treated from its first row on has no comparison, so {}; to mark the \
             never treated, leave {cohort:?} missing or infinite",
            dropped(sample.treated_throughout)
        ));
    }
    let control = cohorts.cells.iter().find(|cell| cell.time.is_none());
    if let (Some(control), 1..) = (control, sample.without_controls) {
        warnings.push(format!(
            "every cohort is treated, so the last one, {}, is the control while it lasts; from then \
             on {}",
            control.cohort,
            dropped(sample.without_controls)
        ));
    }
    if let Some(&(_, rows)) = sample.missing.iter().find(|(name, _)| name == cohort) {
        warnings.push(format!(
            "a missing {cohort:?} marks the never treated, but the model has another use for that \
             column, so {}; make it infinite there to keep them",
            dropped(rows)
        ));
    }
    warnings
}
