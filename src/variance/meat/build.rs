//! Builds the meat M in the form that is cheapest for the products that will be taken with it.

use std::ops::Range;

use super::clusters::Squared;
use super::{ClusterMeat, Meat, RowMeat, SparseScores, outer};
use crate::control::Control;
use crate::design::Layout;
use crate::error::Result;
use crate::linalg::mirror;
use crate::matrix::{Matrix, Sparse, axpy};
use crate::model::Grouping;
use crate::parallel::{GRAIN, blocks, map};
use crate::rows::{MANY_CLUSTERS, Table};
use crate::thresholds::Threshold;
use crate::variance::estimator::cluster_variables;
use crate::variance::sandwich::Sandwich;
use crate::variance::scores::Residual;

/// The largest order at which M is formed: each thread holds a few copies, of 70 MB at most.
const FORMED_ORDER: Threshold = Threshold::new(3000).lowered_to(24);

/// Whose scores are multiplied.
#[derive(Clone, Copy)]
pub(in crate::variance) enum MeatOf<'a> {
    Rows { leverage_power: i32 },
    Clusters(&'a [Grouping]),
}

/// The meat, and what the pass for it found on the way.
pub(in crate::variance) struct Built {
    pub(in crate::variance) meat: Meat,
    pub(in crate::variance) unit_leverage: u64,
    /// For each level, whether some cluster variable has all of its rows in one cluster.
    pub(in crate::variance) confined: Vec<bool>,
}

/// The meat in the form that suits products with so many columns.
pub(in crate::variance) fn build(
    sandwich: &Sandwich<'_>,
    of: MeatOf<'_>,
    columns: usize,
) -> Result<Built> {
    let Sandwich { system, rows, control, .. } = *sandwich;
    let layout = system.design.layout.clone();
    let (levels, residual) = (layout.levels(), Residual::Coefficients(sandwich.residual()));
    let groupings = match of {
        MeatOf::Clusters(groupings) => groupings,
        MeatOf::Rows { leverage_power } => {
            let pass = RowMeat { layout, squared: sandwich.squared(residual, leverage_power)? };
            let (gram, unit_leverage) = rows.run(&pass, control)?;
            let meat = Meat::Rows(gram, pass.layout);
            return Ok(Built { meat, unit_leverage, confined: vec![false; levels] });
        }
    };
    let factors: Vec<usize> = groupings.iter().map(|grouping| grouping.factor).collect();
    let mut confined = vec![false; levels];
    let mut note = |factor: usize, clusters_met: &[u32]| {
        if cluster_variables(groupings).any(|variable| variable == factor) {
            confined.iter_mut().zip(clusters_met).for_each(|(one, &met)| *one |= met <= 1);
        }
    };
    let in_memory = rows.table.as_ref();
    let meat = match in_memory
        .filter(|table| forms_from(table, &layout, &factors, columns, control))
    {
        Some(table) => {
            let term = |grouping: &Grouping| {
                let formed = outer::from_rows(table, &layout, &residual, grouping.factor, control)?;
                note(grouping.factor, &formed.met);
                Ok((grouping.weight, formed.upper))
            };
            Meat::formed(layout.order(), groupings.iter().map(term))?
        }
        None if rows.are_remote() && forms_on_workers(groupings, layout.order(), control) => {
            let (order, pass) = (layout.order(), ClusterMeat::of_all(layout, residual, factors));
            let term = |(grouping, squared): (&Grouping, Squared)| {
                note(grouping.factor, &squared.met);
                Ok((grouping.weight, squared.upper))
            };
            Meat::formed(order, groupings.iter().zip(pass.squared(rows, control)?).map(term))?
        }
        None => {
            let scores = ClusterMeat::of_all(layout, residual, factors).scores(rows, control)?;
            for (grouping, scores) in groupings.iter().zip(&scores) {
                note(grouping.factor, &scores.met(levels));
            }
            let terms = groupings.iter().map(|grouping| grouping.weight).zip(scores);
            Meat::Clusters(terms.collect()).ready_for(columns, control)?
        }
    };
    Ok(Built { meat, unit_leverage: 0, confined })
}

/// Whether the meat, in its reduced form or not, would take more of the clusters' scores to the
/// driver than it has room for.
pub(in crate::variance) fn outgrows_driver(
    sandwich: &Sandwich<'_>,
    of: MeatOf<'_>,
    reduced: bool,
) -> bool {
    let Sandwich { system, rows, control, .. } = *sandwich;
    let (MeatOf::Clusters(groupings), true) = (of, rows.are_remote()) else { return false };
    let layout = &system.design.layout;
    let bytes = |&Grouping { levels, .. }: &Grouping| {
        (levels * layout.score_bytes(rows.count() as usize / levels + 1)) as u64
    };
    (reduced || !forms_on_workers(groupings, layout.order(), control))
        && !control.fits(groupings.iter().map(bytes).sum())
}

/// Whether the clusters are too many for the driver to gather, while M is small enough to send.
fn forms_on_workers(groupings: &[Grouping], order: usize, control: &Control) -> bool {
    groupings.iter().any(|grouping| grouping.levels > MANY_CLUSTERS.get())
        && order <= FORMED_ORDER.get()
        && control.fits(16 * ((groupings.len() + 1) * order * order) as u64)
}

/// Whether the clusters of all `factors` are so small that M is best formed as the rows are read.
fn forms_from(
    table: &Table<'_>,
    layout: &Layout,
    factors: &[usize],
    columns: usize,
    control: &Control,
) -> bool {
    if layout.order() > FORMED_ORDER.get() {
        return false;
    }
    let mut largest = 0;
    let cost = |&factor: &usize| {
        let counts = table.codes[factor].counts(table.codebook.len(factor), None);
        let batches = counts.chunks(outer::BATCH).map(|batch| batch.iter().sum());
        largest = batches.fold(largest, u64::max);
        Cost::of(counts.len(), |cluster| {
            let most = layout.keyed.iter().map(|block| block.levels.min(counts[cluster] as usize));
            most.sum::<usize>() + layout.dense.len()
        })
    };
    let cost: Cost = factors.iter().map(cost).sum();
    largest <= outer::MOST_ROWS
        && cost.favours_forming(layout.order(), columns, control)
        && control.fits(4 * table.rows as u64)
}

impl Meat {
    /// Forms M if that is cheaper than this many products with its factors.
    pub(in crate::variance) fn ready_for(self, columns: usize, control: &Control) -> Result<Self> {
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

    fn of_scores(scores: &SparseScores) -> Self {
        let len = |table: &Sparse, c: usize| table.starts[c + 1] - table.starts[c];
        Self::of(scores.clusters(), |c| {
            scores.tables.iter().map(|table| len(&table.1, c)).sum::<usize>()
                + scores.dense_range.len()
        })
    }

    /// Whether forming M is cheaper than this many products with its factors.
    fn favours_forming(&self, order: usize, columns: usize, control: &Control) -> bool {
        // A product works on whole vectors, and a formed M on whole tiles, so their steps cost less.
        order <= FORMED_ORDER.get()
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
