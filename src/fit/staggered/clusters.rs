//! Finds the averages, the cohorts and the controls of a staggered treatment that lie in few clusters.
//!
//! Nearly every study has some cell with few, which says little of the averages that it reports.

use crate::control::Control;
use crate::error::Result;
use crate::fit::warnings::listed;
use crate::model::{Aggregate, EventKey, SunAbraham};
use crate::rows::{Cohorts, Rows};
use crate::variance::{FEW_TREATED, count_clusters};

/// An average, and the number of clusters that its cells lie in, up to one more than a few.
struct Counted {
    by: Aggregate,
    key: EventKey,
    name: String,
    clusters: usize,
}

pub(super) struct ClusterCounts {
    averages: Vec<Counted>,
    controls: usize,
    /// Whether all the clusters are few, which the fit says anyway.
    are_few: bool,
}

impl ClusterCounts {
    /// For one or more cluster `variables`. No average has the `omitted` cells.
    pub(super) fn new(
        treatment: &SunAbraham,
        cohorts: &Cohorts<'_>,
        omitted: &[bool],
        variables: &[usize],
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Self> {
        let of_kind = |by| cohorts.groups(by, omitted).into_iter().map(move |own| (by, own));
        let kinds = [Aggregate::Att, Aggregate::Period, Aggregate::Cohort];
        let averages: Vec<_> = kinds.into_iter().flat_map(of_kind).collect();
        let is_control = |&cell: &usize| cohorts.cells[cell].time.is_none();
        let controls: Vec<usize> = (0..cohorts.cells.len()).filter(is_control).collect();

        let mut groups = vec![&controls[..]];
        groups.extend(averages.iter().map(|(_, (_, cells))| &cells[..]));
        let codebook =
            rows.table.as_ref().map_or_else(|| rows.codebook(), |table| table.codebook.clone());
        let counts = count_clusters(rows, &codebook, cohorts.factor, &groups, variables, control)?;
        let counted = |(&(by, (key, _)), &clusters): (&(Aggregate, (EventKey, _)), &usize)| {
            Counted { by, key, name: treatment.name(key), clusters }
        };
        Ok(Self {
            averages: averages.iter().zip(&counts[1..]).map(counted).collect(),
            controls: counts[0],
            are_few: variables.iter().any(|&own| codebook.expected_len(own) <= FEW_TREATED),
        })
    }

    /// The names of some averages, and what follows if a lead is among them.
    fn name(&self, is_named: impl Fn(&Counted) -> bool) -> Option<(String, &'static str)> {
        let found: Vec<&Counted> = self.averages.iter().filter(|own| is_named(own)).collect();
        let of_leads = match found.iter().any(|own| own.key.is_lead()) {
            true => ", and the pre-trend test rejects too often",
            false => "",
        };
        (!found.is_empty()).then(|| (listed(found.iter().map(|own| &own.name)), of_leads))
    }

    /// Of the effects by period and in all that have one cluster.
    pub(super) fn of_single_clusters(&self) -> Option<String> {
        let (names, of_leads) =
            self.name(|own| own.clusters == 1 && own.by != Aggregate::Cohort)?;
        Some(format!(
            "a coefficient rests on a single cluster, whose own noise the errors cannot see: \
             {names}; its standard error is too small{of_leads}"
        ))
    }

    /// For errors that measure the rows from the mean of their cell.
    pub(super) fn of_lone_cohorts(&self) -> Option<String> {
        let (names, _) = self.name(|own| own.clusters == 1 && own.by == Aggregate::Cohort)?;
        let (_, of_leads) = self.name(|_| true)?;
        Some(format!(
            "a cohort lies in one cluster, whose noise the errors take for its effect: {names}; \
             every average that includes it has a standard error that is too small{of_leads}; \
             compare the estimator did2s"
        ))
    }

    /// Of the averages of these `kinds` that have several clusters, but few.
    pub(super) fn of_few_treated(&self, kinds: &[Aggregate]) -> Option<String> {
        let (names, of_leads) = self.name(|own| {
            !self.are_few && kinds.contains(&own.by) && (2..=FEW_TREATED).contains(&own.clusters)
        })?;
        Some(few_treated(&names) + of_leads)
    }

    pub(super) fn of_controls(&self) -> Option<String> {
        let (count, noise) = match self.controls {
            1 => ("one cluster".into(), "cannot see"),
            count @ 2..=FEW_TREATED if !self.are_few => (format!("{count} clusters"), "understate"),
            _ => return None,
        };
        Some(format!(
            "the controls that are never treated lie in only {count}, whose noise the errors \
             {noise}, so the standard errors are too small"
        ))
    }
}

pub(super) fn few_treated(names: &str) -> String {
    format!(
        "an effect has few treated clusters, {FEW_TREATED} or fewer: {names}; its standard error is \
         too small"
    )
}
