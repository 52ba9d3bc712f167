//! Makes the meat M in the form that is cheapest for the products that will be taken with it.

use std::ops::Range;

use super::meat::{ClusterMeat, Meat, RowMeat, Scores};
use super::outer;
use super::sandwich::Sandwich;
use super::scores::Residual;
use crate::control::Control;
use crate::error::Result;
use crate::index::Table;
use crate::linalg::mirror;
use crate::matrix::{Matrix, Sparse, axpy};
use crate::parallel::{GRAIN, blocks, map};

/// The largest order at which M is formed: each thread holds a few copies, of 70 MB at most.
const FORMED_ORDER: usize = 3000;

/// The meat, and what the pass for it found on the way.
pub(super) struct Filling {
    pub(super) meat: Meat,
    pub(super) unit_leverage: u64,
    /// For each level, whether some cluster variable has all of its rows in one cluster.
    pub(super) confined: Vec<bool>,
}

impl Sandwich<'_> {
    /// The meat of a robust or CRV1 estimator, in the form that suits so many products with it.
    pub(super) fn meat(&self, columns: usize) -> Result<Filling> {
        let layout = self.system.design.layout.clone();
        let (levels, residual) = (layout.levels(), Residual::Coefficients(self.residual()));
        let (groupings, control) = (&self.plan.groupings, self.control);
        if groupings.is_empty() {
            let pass = RowMeat { layout, squared: self.squared(residual)? };
            let (gram, unit_leverage) = self.rows.run(&pass, control)?;
            return Ok(Filling {
                meat: Meat::Rows(gram, pass.layout),
                unit_leverage,
                confined: Vec::new(),
            });
        }
        let mut met = Vec::new();
        let meat =
            if let Some(table) = self.rows.table.as_ref().filter(|t| self.forms_from(t, columns)) {
                let term = |&(factor, weight): &(usize, f64)| {
                    let formed = outer::from_rows(table, &layout, (&residual, factor), control)?;
                    met.push(formed.met);
                    Ok((weight, formed.upper))
                };
                Meat::formed(layout.order(), groupings.iter().map(term))?
            } else {
                let pass = ClusterMeat { layout, residual, factors: self.factors() };
                let scores = self.rows.run(&pass, control)?;
                met.extend(scores.iter().map(|scores| scores.met(levels)));
                let terms = groupings.iter().map(|grouping| grouping.1).zip(scores);
                Meat::Clusters(terms.collect()).ready_for(columns, control)?
            };
        let variables = 0..self.plan.vcov.clusters().len();
        let in_one = |level: usize| variables.clone().any(|v| met[(1 << v) - 1][level] <= 1);
        Ok(Filling { meat, unit_leverage: 0, confined: (0..levels).map(in_one).collect() })
    }

    /// Whether the clusters are so small that M is best formed as the rows are read.
    fn forms_from(&self, table: &Table<'_>, columns: usize) -> bool {
        let (layout, mut largest) = (&self.system.design.layout, 0);
        if layout.order() > FORMED_ORDER {
            return false;
        }
        let cost = |factor: usize| {
            let counts = table.codes[factor].counts(table.codebook.len(factor), None);
            let batches = counts.chunks(outer::BATCH).map(|batch| batch.iter().sum());
            largest = batches.fold(largest, u64::max);
            Cost::of(counts.len(), |cluster| {
                let most =
                    layout.keyed.iter().map(|block| block.levels.min(counts[cluster] as usize));
                most.sum::<usize>() + layout.dense.len()
            })
        };
        let cost: Cost = self.factors().into_iter().map(cost).sum();
        largest <= outer::MOST_ROWS
            && cost.favours_forming(layout.order(), columns, self.control)
            && self.control.fits(4 * table.rows as u64)
    }
}

impl Meat {
    /// Forms M if that is cheaper than this many products with its factors.
    pub(super) fn ready_for(self, columns: usize, control: &Control) -> Result<Self> {
        let Self::Clusters(terms) = &self else { return Ok(self) };
        let order = terms[0].1.dense_range.end;
        let cost: Cost = terms.iter().map(|term| Cost::of_scores(&term.1)).sum();
        if !cost.favours_forming(order, columns, control) {
            return Ok(self);
        }
        Self::formed(
            order,
            terms.iter().map(|(weight, scores)| Ok((*weight, scores.squared(control)?.upper))),
        )
    }

    /// The weighted sum of some upper triangles, mirrored.
    fn formed(order: usize, terms: impl Iterator<Item = Result<(f64, Matrix)>>) -> Result<Self> {
        let mut sum = Matrix::zeros(order, order);
        for term in terms {
            let (weight, upper) = term?;
            (0..order).for_each(|i| axpy(sum.row_mut(i), weight, upper.row(i)));
        }
        mirror(sum.view_mut());
        Ok(Self::Formed(sum))
    }
}

/// The entries of S, and the pairs of them that share a cluster.
#[derive(Default)]
struct Cost {
    entries: f64,
    pairs: f64,
}

impl Cost {
    /// From the number of entries of each cluster.
    fn of(clusters: usize, size: impl Fn(usize) -> usize + Sync) -> Self {
        let one = |c| size(c) as f64;
        let run =
            |run: Range<usize>| run.map(one).map(|n| Self { entries: n, pairs: n * n / 2.0 }).sum();
        map(blocks(0..clusters, GRAIN), run).sum()
    }

    fn of_scores(scores: &Scores) -> Self {
        let len = |table: &Sparse, c: usize| table.starts[c + 1] - table.starts[c];
        Self::of(scores.clusters(), |c| {
            scores.tables.iter().map(|table| len(&table.1, c)).sum::<usize>()
                + scores.dense_range.len()
        })
    }

    /// Whether forming M is cheaper than this many products with its factors.
    fn favours_forming(&self, order: usize, columns: usize, control: &Control) -> bool {
        // A product works on whole vectors, and a formed M on whole tiles, so their steps cost less.
        order <= FORMED_ORDER
            && self.pairs + (order * order * columns) as f64 / 32.0
                <= self.entries * columns as f64 / 2.0
            && control.fits(48 * (order * order) as u64)
    }
}

impl std::iter::Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            entries: a.entries + b.entries,
            pairs: a.pairs + b.pairs,
        })
    }
}
