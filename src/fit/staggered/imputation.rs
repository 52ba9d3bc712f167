//! Event studies that average ỹ, the outcome less its imputed untreated value, over cells.
//!
//! Borusyak, Jaravel and Spiess's estimates after the treatment are Gardner's. Their errors measure
//! ỹ from its mean in the cell, where his measure it from the estimate. Their leads come from a
//! regression on the untreated rows, where his are the means of ỹ.

use super::clusters::ClusterCounts;
use super::events::{self, EventTerm, Events};
use super::two_stage::{Entry, FirstStage, Panel, Scored, codes_by_frame_row};
use crate::control::Control;
use crate::data::Frame;
use crate::error::{Error, Result};
use crate::fit::{Fit, Summary, fit_all};
use crate::index::MISSING;
use crate::linalg::product;
use crate::matrix::Matrix;
use crate::model::{Aggregate, EventKey, Model, SunAbraham};
use crate::rows::{Cohorts, Rows, Sample};

/// Where the estimates before the treatment come from, and with that the kind of errors.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Leads {
    MeanResiduals,
    /// This time, which is the first bin, is their reference.
    Regression(f64),
}

/// An event study whose rows are indexed, and restricted to the cells that have a comparison.
pub(super) struct Imputation<'s> {
    pub(super) model: &'s Model,
    pub(super) treatment: &'s SunAbraham,
    pub(super) leads: Leads,
    pub(super) frame: &'s Frame<'s>,
    pub(super) rows: &'s Rows<'s>,
    pub(super) cohorts: &'s Cohorts<'s>,
    pub(super) sample: Sample,
    pub(super) control: &'s Control,
}

/// Sums over the rows of a cell that have a residual.
#[derive(Clone, Copy, Default)]
struct CellSums {
    observations: f64,
    weight: f64,
    total: f64,
    /// The same two with each observation's weight squared, relative to the first row's.
    squared_weight: f64,
    squared_total: f64,
    unit: f64,
}

/// The mean of ỹ over some cells.
struct Mean {
    by: Aggregate,
    key: EventKey,
    weight: f64,
    value: f64,
}

impl Imputation<'_> {
    /// A fit without rows for each of the `aggregates`. They share one solve and one pass.
    pub(super) fn estimate(&self, aggregates: &[Aggregate]) -> Result<Vec<Fit<'static>>> {
        let Self { model, cohorts, control, .. } = *self;
        let panel = Panel::new(model, self.rows, control)?;
        let cells = codes_by_frame_row(self.rows, cohorts.factor);
        let untreated = panel.untreated(|row| cohorts.cells[cells[row] as usize].is_treated());
        let first = FirstStage::new(model, self.frame, &panel, &untreated, control)?;
        let sums = sum_cells(&panel, &cells, &first.residuals, cohorts.cells.len());
        let (means, columns) = self.means(aggregates, &sums)?;

        let entries = |row: usize, out: &mut Vec<Entry>| {
            let (cell, residual) = (cells[row] as usize, first.residuals[row]);
            out.extend(columns[cell].iter().map(|&column| {
                let centre = match self.leads {
                    Leads::MeanResiduals => means[column].value,
                    Leads::Regression(_) => sums[cell].squared_total / sums[cell].squared_weight,
                };
                Entry { column, value: means[column].weight.recip(), residual: residual - centre }
            }));
        };
        let (scores, on_one_cluster) = first.scores(means.len(), entries)?;

        let mut summary = first.summary(self.sample.clone(), |_| true);
        let counts: Vec<u64> = sums.iter().map(|own| own.observations as u64).collect();
        summary.sample.never_treated = events::never_treated(cohorts, &counts);
        summary.warnings.extend(events::of_sample(self.treatment, cohorts, &self.sample));
        let clusters = self.count_clusters(&sums)?;
        summary.warnings.extend(clusters.of_controls());
        if self.leads != Leads::MeanResiduals {
            summary.warnings.extend(clusters.of_lone_cohorts());
        }
        let conclude = |&by: &Aggregate| {
            let own: Vec<usize> = (0..means.len()).filter(|&j| means[j].by == by).collect();
            let mut keys: Vec<_> = own.iter().map(|&j| (means[j].key, means[j].weight)).collect();
            let mut scored = Scored {
                names: own.iter().map(|&j| self.treatment.name(means[j].key)).collect(),
                values: own.iter().map(|&j| means[j].value).collect(),
                sizes: vec![1.0; own.len()],
                scores: scores.select(&own),
                on_one_cluster: own.iter().map(|&j| on_one_cluster[j]).collect(),
            };
            let mut summary = summary.clone();
            summary.warnings.extend(clusters.of_few_treated(&[by]));
            if by == Aggregate::Period
                && let Some(leads) = self.regress_leads(&untreated)?
            {
                put_leads_first(&leads, &panel, &mut keys, &mut scored)?;
                let known = |own: &&String| summary.warnings.iter().any(|one| one.ends_with(*own));
                let new: Vec<_> =
                    leads.summary().warnings.iter().filter(|own| !known(own)).collect();
                summary.warnings.extend(new.into_iter().cloned());
            }
            Ok(first.conclude(self.with_events(summary, by, keys), scored))
        };
        aggregates.iter().map(conclude).collect()
    }

    /// For each cell, whether it enters no mean.
    fn omitted(&self, sums: &[CellSums]) -> Vec<bool> {
        let has_leads = self.leads == Leads::MeanResiduals;
        let cells = self.cohorts.cells.iter().zip(sums);
        cells.map(|(cell, sums)| sums.weight == 0.0 || !(has_leads || cell.is_treated())).collect()
    }

    fn count_clusters(&self, sums: &[CellSums]) -> Result<ClusterCounts> {
        let Self { model, treatment, cohorts, rows, control, .. } = *self;
        let variable = (**rows.schema()).clone().factor(&model.vcov.clusters()[0]);
        ClusterCounts::new(treatment, cohorts, &self.omitted(sums), &[variable], rows, control)
    }

    /// The means, and for each cell those that it enters.
    fn means(
        &self,
        aggregates: &[Aggregate],
        sums: &[CellSums],
    ) -> Result<(Vec<Mean>, Vec<Vec<usize>>)> {
        let cells = || self.cohorts.cells.iter().zip(sums);
        if !cells().any(|(cell, sums)| cell.is_treated() && sums.weight > 0.0) {
            return Err(Error::NotIdentified(
                "the untreated rows do not determine the outcome of any treated row".into(),
            ));
        }
        let omitted = self.omitted(sums);
        let (mut means, mut columns) = (Vec::new(), vec![Vec::new(); sums.len()]);
        for &by in aggregates {
            for (key, members) in self.cohorts.groups(by, &omitted) {
                members.iter().for_each(|&cell| columns[cell].push(means.len()));
                let weight: f64 = members.iter().map(|&cell| sums[cell].weight).sum();
                let total: f64 = members.iter().map(|&cell| sums[cell].total).sum();
                means.push(Mean { by, key, weight, value: total / weight });
            }
        }
        Ok((means, columns))
    }

    /// The regression of the `untreated` outcomes on the model and the leads, if there are any.
    fn regress_leads<'u>(&'u self, untreated: &'u [f64]) -> Result<Option<Fit<'u>>> {
        let Leads::Regression(reference) = self.leads else { return Ok(None) };
        if self.cohorts.leads().iter().all(|&time| time <= reference) {
            return Ok(None);
        }
        let leads = SunAbraham { by: Aggregate::Period, ..self.treatment.clone() };
        let model = self.model.clone().sun_abraham(leads.reference(reference));
        let masked = self.frame.clone().with(&model.outcome, untreated);
        Ok(fit_all(&[model.drop_singletons(false)], masked, &self.control.monitor)?.pop())
    }

    /// `keys` are those of the coefficients, with their weights.
    fn with_events(&self, summary: Summary, by: Aggregate, keys: Vec<(EventKey, f64)>) -> Summary {
        let is_reference =
            |time: f64| matches!(self.leads, Leads::Regression(last) if time <= last);
        let cells = self.cohorts.cells.iter();
        let references: Vec<bool> = cells.map(|cell| cell.time.is_some_and(is_reference)).collect();
        let term = |(position, (key, weight))| EventTerm { position, key, weight };
        let events = Events {
            by,
            terms: keys.into_iter().enumerate().map(term).collect(),
            leads_sum_to_zero: self.leads == Leads::MeanResiduals,
            ..Events::new(self.treatment, self.cohorts, &references)
        };
        let dropped_terms = if by == Aggregate::Period { events.lost_times() } else { Vec::new() };
        Summary { dropped_terms, events: Some(events), ..summary }
    }
}

fn sum_cells(panel: &Panel, cells: &[u32], residuals: &[f64], count: usize) -> Vec<CellSums> {
    let mut sums = vec![CellSums::default(); count];
    for (row, (&cell, &residual)) in cells.iter().zip(residuals).enumerate() {
        if cell == MISSING || residual.is_nan() {
            continue;
        }
        let (own, weight, copies) =
            (&mut sums[cell as usize], panel.weight(row), panel.copies(row));
        if own.unit == 0.0 {
            own.unit = weight;
        }
        let squared = (weight / own.unit).powi(2) / copies;
        own.observations += copies;
        own.weight += weight;
        own.total += weight * residual;
        own.squared_weight += squared;
        own.squared_total += squared * residual;
    }
    sums
}

/// Adds the identified coefficients of the regression on the `leads`. Its scores keep their
/// small-sample factor, and give the covariance with the other estimates too.
fn put_leads_first(
    leads: &Fit<'_>,
    panel: &Panel,
    keys: &mut Vec<(EventKey, f64)>,
    scored: &mut Scored,
) -> Result<()> {
    let (live, terms) = (leads.live("the leads")?, &leads.events()?.terms);
    let (system, regression, summary) = (live.system(), live.regression(), leads.summary());
    let positions: Vec<usize> = terms.iter().map(|term| term.position).collect();
    let whitened = regression.whitened_coefficients(system).select(&positions);
    let inverse = product(regression.root.view(), whitened.view());
    let scores = panel.scores(live, &system.lift(&regression.regressors(system, &inverse)))?;
    let factor = (summary.inference.k_factor * summary.inference.g_factor).sqrt();
    let scores = Matrix::tabulate(scores.rows, terms.len(), |i, j| factor * scores[(i, j)]);

    keys.splice(..0, terms.iter().map(|term| (term.key, term.weight)));
    scored.names.splice(..0, positions.iter().map(|&j| summary.terms[j].clone()));
    scored.values.splice(..0, positions.iter().map(|&j| leads.coefficients()[j].value));
    scored.sizes.resize(keys.len(), 1.0);
    // The regression's own warnings name those that do.
    scored.on_one_cluster.splice(..0, terms.iter().map(|_| false));
    scored.scores = scores.beside(&scored.scores);
    Ok(())
}
