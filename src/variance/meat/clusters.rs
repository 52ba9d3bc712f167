//! The pass that gives the scores of each cluster in every coordinate.

use serde::{Deserialize, Serialize};

use super::SparseScores;
use crate::control::Control;
use crate::design::{Layout, padded};
use crate::error::Result;
use crate::index::{Codebook, Schema};
use crate::matrix::{Matrix, Sparse};
use crate::normal::{Crosser, RowLoop, Target};
use crate::rows::{ByCluster, ClusterRows, FEWER_CLUSTERS, Met, Pass, Rows, Table};
use crate::variance::scores::Residual;

#[derive(Serialize, Deserialize)]
pub(crate) struct ClusterMeat {
    pub(in crate::variance) layout: Layout,
    pub(in crate::variance) residual: Residual,
    /// The factors whose levels are the clusters.
    pub(in crate::variance) factors: Vec<usize>,
    /// The keyed blocks whose tables are left empty.
    pub(in crate::variance) skipped: Vec<usize>,
}

/// One factor's S'S.
pub(super) struct Squared {
    /// The upper triangle.
    pub(super) upper: Matrix,
    /// For each level, a count that is at most one if the level lies in one cluster.
    pub(super) met: Vec<u32>,
}

const STEP: &str = "keeping each cluster's scores by level";

impl ClusterMeat {
    /// With no block skipped.
    pub(super) fn of_all(layout: Layout, residual: Residual, factors: Vec<usize>) -> Self {
        Self { layout, residual, factors, skipped: Vec::new() }
    }

    /// For each factor, the scores of all its clusters.
    pub(in crate::variance) fn scores(
        self,
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Vec<SparseScores>> {
        if !rows.are_remote() {
            return rows.run(&self, control);
        }
        let clusters = self.factors.iter().map(|&f| rows.codebook().expected_len(f)).sum();
        let step = "gathering every cluster's scores by level on the driver";
        control.reserve(self.least_bytes(clusters), step, FEWER_CLUSTERS)?;
        let layout = self.layout.clone();
        let terms = self.gathered(rows, control)?.into_iter();
        Ok(terms.map(|term| scores_of(&layout, term.dense, term.tables)).collect())
    }

    /// For each factor, S'S from rows on other machines, which keep S to themselves.
    pub(super) fn squared(self, rows: &Rows<'_>, control: &Control) -> Result<Vec<Squared>> {
        let order = self.layout.order();
        let unpack = |mut sums: Vec<f64>| {
            let met = sums.drain(order * order..).map(|count| count as u32).collect();
            Squared { upper: Matrix { rows: order, cols: order, data: sums.into() }, met }
        };
        Ok(self.reduced(rows, control)?.0.into_iter().map(unpack).collect())
    }

    fn least_bytes(&self, clusters: usize) -> u64 {
        (clusters * (8 * padded(self.layout.dense.len()) + 20 * self.layout.keyed.len())) as u64
    }

    /// For factors with so many clusters.
    fn empty(&self, clusters: Vec<usize>, control: &Control) -> Result<Vec<SparseScores>> {
        control.reserve(self.least_bytes(clusters.iter().sum()), STEP, FEWER_CLUSTERS)?;
        let layout = &self.layout;
        let empty = |clusters| {
            let tables = layout.keyed.iter().map(|block| Sparse::empty(clusters, block.levels));
            scores_of(layout, Matrix::zeros(clusters, padded(layout.dense.len())), tables.collect())
        };
        Ok(clusters.into_iter().map(empty).collect())
    }

    /// Adds the scores by the levels of `factors`, which stand for this pass's own.
    fn add_by(
        &self,
        factors: &[usize],
        sums: &mut [SparseScores],
        table: &Table<'_>,
        control: &Control,
    ) -> Result<()> {
        let row_loop = RowLoop {
            table,
            layout: &self.layout,
            projection: None,
            multiplier: Some(&self.residual),
            control,
        };
        let (multipliers, mut bytes) = (row_loop.multipliers(&[])?, 0);
        for (&factor, scores) in factors.iter().zip(sums) {
            let (codes, clusters) = (&table.codes[factor], scores.clusters());
            row_loop.run(
                vec![Target { factor, scaled_by: None, sums: &mut scores.dense.data }],
                None,
            )?;
            let mut shared = Crosser::new(codes, clusters, multipliers.as_deref(), control);
            let tables = scores.tables.iter_mut().enumerate();
            for (b, (_, sum)) in tables.filter(|(b, _)| !self.skipped.contains(b)) {
                sum.add(row_loop.cross(&mut shared, &[b])?);
                bytes += sum.bytes();
            }
        }
        control.within_limit(bytes, STEP, FEWER_CLUSTERS)
    }
}

/// From the dense coordinates, and a table for each keyed block.
fn scores_of(layout: &Layout, dense: Matrix, tables: Vec<Sparse>) -> SparseScores {
    let tables = layout.keyed.iter().map(|block| block.offset).zip(tables).collect();
    SparseScores { tables, dense, dense_range: layout.dense_offset..layout.order() }
}

impl Pass for ClusterMeat {
    const NAME: &'static str = "cluster meat";
    type Sums = Vec<SparseScores>;

    fn zero(&self, codebook: &Codebook, control: &Control) -> Result<Self::Sums> {
        self.empty(self.factors.iter().map(|&f| codebook.len(f)).collect(), control)
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        self.add_by(&self.factors, sums, table, control)
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        for (own, other) in sums.iter_mut().zip(other) {
            own.dense.add_scaled(1.0, &other.dense);
            own.tables.iter_mut().zip(other.tables).for_each(|(own, other)| own.1.add(other.1));
        }
        Ok(())
    }
}

impl ByCluster for ClusterMeat {
    const NAME: &'static str = "meat by cluster";
    type Rider = ();

    fn factors(&self) -> &[usize] {
        &self.factors
    }

    fn bytes(&self, rows: usize) -> usize {
        self.layout.score_bytes(rows)
    }

    fn terms(
        &self,
        table: &Table<'_>,
        met: Vec<Met>,
        (): &mut (),
        control: &Control,
    ) -> Result<Vec<ClusterRows>> {
        let factors: Vec<usize> = met.iter().map(|met| met.factor).collect();
        let mut sums = self.empty(met.iter().map(|met| met.keys.len()).collect(), control)?;
        self.add_by(&factors, &mut sums, table, control)?;
        let term = |(met, SparseScores { tables, dense, .. }): (Met, _)| {
            let tables = tables.into_iter().map(|(_, table)| table).collect();
            ClusterRows { keys: met.keys, dense, tables }
        };
        Ok(met.into_iter().zip(sums).map(term).collect())
    }

    /// The parts of a [`Squared`], end to end.
    fn reduce(&self, clusters: ClusterRows, control: &Control) -> Result<Vec<f64>> {
        let scores = scores_of(&self.layout, clusters.dense, clusters.tables);
        let order = self.layout.order();
        let mut sums = scores.squared(control)?.upper.resized(order, order).data.to_vec();
        sums.extend(scores.met(self.layout.levels()).into_iter().map(f64::from));
        Ok(sums)
    }
}
