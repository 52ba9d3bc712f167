//! Averages of the cells' coefficients: `a'b`, with the variance `a'Va`. The shares `a` are the
//! cells' weights, and count as fixed.

use super::events::{EventTerm, Events};
use crate::error::{Error, Result};
use crate::fit::{Fit, Summary};
use crate::matrix::Matrix;
use crate::model::Aggregate;
use crate::variance::{Estimate, Test};

/// A weighted sum of coefficients, by position.
type Shares = Vec<(usize, f64)>;

impl Fit<'_> {
    pub(super) fn events(&self) -> Result<&Events> {
        let absent = || {
            Error::Model("the model has no staggered treatment, such as sunab(cohort, year)".into())
        };
        self.summary().events.as_ref().ok_or_else(absent)
    }

    /// The averages of a [staggered treatment](crate::SunAbraham)'s effects, as the coefficients of
    /// a fit without rows. Cells that are not identified are left out.
    ///
    /// The [`contrast`](Self::contrast) and [`wald_test`](Self::wald_test) of the fit itself know
    /// the averages by their names too.
    pub fn aggregate(&self, by: Aggregate) -> Result<Fit<'static>> {
        let events = self.events()?;
        if ![Aggregate::Cells, by].contains(&events.by) {
            return Err(Error::Model("these estimates are averages already".into()));
        }
        Ok(self.averaged(events, by, &[]))
    }

    /// The fit as the Python package lists it: with averages in place of any cells.
    #[cfg(feature = "python")]
    pub(crate) fn listed(&self) -> Fit<'static> {
        let summary = self.summary();
        let Some(events @ &Events { listed_by: Some(by), .. }) = summary.events.as_ref() else {
            return self.detach();
        };
        let is_cell = |name: &str| super::events::is_cell(name, &events.cohort, &events.period);
        let others: Vec<usize> =
            (0..summary.terms.len()).filter(|&j| !is_cell(&summary.terms[j])).collect();
        let mut listed = self.averaged(events, by, &others);
        if let Some(own) = std::sync::Arc::get_mut(&mut listed.estimates) {
            let dropped = summary.dropped_terms.iter().filter(|name| !is_cell(name));
            own.summary.dropped_terms.extend(dropped.cloned());
            own.summary.f_test = summary.f_test;
        }
        listed
    }

    /// The averages, and after them some `others` of the coefficients.
    fn averaged(&self, events: &Events, by: Aggregate, others: &[usize]) -> Fit<'static> {
        let (mut terms, mut names, mut sums) = (Vec::new(), Vec::new(), Vec::<Shares>::new());
        for (position, average) in events.averages(by).into_iter().enumerate() {
            terms.push(EventTerm { position, key: average.key, weight: average.weight });
            names.push(average.name);
            sums.push(average.shares);
        }
        names.extend(others.iter().map(|&j| self.summary().terms[j].clone()));
        sums.extend(others.iter().map(|&j| vec![(j, 1.0)]));

        let (own, known) = (self.coefficients(), &self.estimates.covariance);
        let between = |a: &Shares, b: &Shares| {
            let with_b = |i: usize| b.iter().map(|&(j, share)| share * known[(i, j)]).sum::<f64>();
            a.iter().map(|&(i, share)| share * with_b(i)).sum::<f64>()
        };
        let covariance =
            Matrix::from_fn(sums.len(), sums.len(), |a, b| between(&sums[a], &sums[b]))
                .symmetrised();
        let estimate = |(j, shares): (usize, &Shares)| {
            let own_df = events.dfs.iter().find(|(name, _)| *name == names[j]);
            Estimate {
                value: shares.iter().map(|&(i, share)| share * own[i].value).sum(),
                std_error: covariance[(j, j)].sqrt(),
                df: own_df.map_or(own[shares[0].0].df, |&(_, df)| df),
            }
        };
        let coefficients = sums.iter().enumerate().map(estimate).collect();
        let summary = Summary {
            terms: names,
            dropped_terms: if by == Aggregate::Period { events.lost_times() } else { Vec::new() },
            f_test: None,
            events: Some(Events { by, terms, listed_by: None, ..events.clone() }),
            ..self.summary().clone()
        };
        self.with_coefficients(summary, coefficients, covariance)
    }

    /// The coefficients and the shares of the average of this name, if there is one.
    pub(in crate::fit) fn average_named(&self, name: &str) -> Option<Shares> {
        let mut averages = self.summary().events.as_ref()?.all_averages();
        averages.find(|average| average.name == name).map(|average| average.shares)
    }

    /// The names of the averages that are not among the terms.
    #[cfg(feature = "python")]
    pub(crate) fn average_names(&self) -> Vec<String> {
        let of_cells = self.summary().events.iter().filter(|own| own.by == Aggregate::Cells);
        of_cells.flat_map(Events::all_averages).map(|average| average.name).collect()
    }

    /// The test that a staggered treatment's effects by period are all zero before it begins.
    pub fn pretrend_test(&self) -> Result<Test> {
        let events = self.events()?;
        let leads = events.averages(Aggregate::Period).into_iter().filter(|own| own.key.is_lead());
        let mut restrictions: Vec<_> = leads.map(|lead| ([(lead.name, 1.0)], 0.0)).collect();
        if events.leads_sum_to_zero {
            restrictions.pop();
        }
        if restrictions.is_empty() {
            return Err(Error::NotIdentified(
                "there is no trend to test: that takes two times before the treatment, in \
                 different bins, of which one is the reference"
                    .into(),
            ));
        }
        self.wald_test(&restrictions)
    }
}
