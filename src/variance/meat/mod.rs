//! The sandwich's meat M over all coordinates, as something to multiply by.
//!
//! For robust errors M has the pattern of X'X. For clustered ones it is S'S, where the rows of S are
//! the clusters' sparse scores, and it stays in that form unless forming it is the cheaper way.

mod build;
mod clusters;
mod direction;
mod outer;
mod quadratic;
mod reduced;
mod within;

use std::ops::Range;
use std::sync::atomic::AtomicU64;

use serde::{Deserialize, Serialize};

pub(super) use self::build::{Built, MeatOf, build, outgrows_driver};
pub(crate) use self::clusters::ClusterMeat;
use self::outer::{BATCH, Batch, Formed, Shape};
pub(super) use self::quadratic::Form;
pub(super) use self::reduced::reduced_form;
use super::scores::{Counting, SquaredResidual};
use crate::control::Control;
use crate::design::{Layout, LevelPairs};
use crate::error::Result;
use crate::index::{Codebook, Schema};
use crate::linalg::product;
use crate::matrix::{Matrix, Sparse, axpy};
use crate::normal::{Gram, RowLoop};
use crate::parallel::vectorised;
use crate::rows::{Pass, Table};

/// The clusters' scores in every coordinate.
#[derive(Serialize, Deserialize)]
pub(crate) struct SparseScores {
    /// Tables of clusters by coordinates, each with its first coordinate, in ascending order.
    pub(super) tables: Vec<(usize, Sparse)>,
    /// Clusters by the dense coordinates, which lie in `dense_range`.
    pub(super) dense: Matrix,
    pub(super) dense_range: Range<usize>,
}

impl SparseScores {
    pub(super) fn clusters(&self) -> usize {
        self.dense.rows
    }

    /// Replaces `entries` by those of one cluster, in ascending order.
    #[inline(always)]
    pub(super) fn read(&self, cluster: usize, entries: &mut Vec<(usize, f64)>) {
        entries.clear();
        for (offset, table) in &self.tables {
            entries.extend(table.entries(cluster).map(|(j, value)| (offset + j, value)));
        }
        entries.extend(self.dense_range.clone().zip(self.dense.row(cluster).iter().copied()));
    }

    /// The scores of some clusters as the columns of a matrix, cut to its first `rows` coordinates.
    pub(super) fn columns(&self, clusters: Range<usize>, rows: usize) -> Matrix {
        let (mut columns, mut entries) = (Matrix::zeros(rows, clusters.len()), Vec::new());
        for (j, cluster) in clusters.enumerate() {
            self.read(cluster, &mut entries);
            entries
                .iter()
                .filter(|entry| entry.0 < rows)
                .for_each(|&(i, value)| columns[(i, j)] = value);
        }
        columns
    }

    /// Calls `visit` with each cluster's entries and their product with `z`.
    #[inline(always)]
    pub(super) fn times(&self, z: &Matrix, mut visit: impl FnMut(&[(usize, f64)], &[f64])) {
        let (mut entries, mut sum) = (Vec::new(), vec![0.0; z.cols]);
        for cluster in 0..self.clusters() {
            self.read(cluster, &mut entries);
            sum.fill(0.0);
            entries.iter().for_each(|&(i, value)| axpy(&mut sum, value, z.row(i)));
            visit(&entries, &sum);
        }
    }

    fn squared(&self, control: &Control) -> Result<Formed> {
        let fill = |(): &mut (), index: usize, batch: &mut Batch| {
            for cluster in index * BATCH..self.clusters().min((index + 1) * BATCH) {
                for (b, (offset, table)) in self.tables.iter().enumerate() {
                    batch.add_levels(
                        (b, *offset),
                        table.entries(cluster).map(|(l, v)| (cluster, l, v)),
                    );
                }
                batch.add_dense(cluster, 1.0, self.dense.row(cluster));
            }
            Ok(())
        };
        let entries = self.tables.iter().map(|table| table.1.indices.len()).sum();
        let shape = Shape::new(self.tables.iter().map(|table| table.0), self.dense_range.clone());
        shape.sum((self.clusters(), entries), || (), fill, control)
    }

    /// For each of the first `levels` coordinates, its clusters, counted up to two at least.
    pub(super) fn met(&self, levels: usize) -> Vec<u32> {
        let mut met = vec![0; levels];
        for (offset, table) in self.tables.iter().filter(|table| table.0 < levels) {
            let (mut codes, mut open) = (table.indices.iter(), table.cols);
            while let (1.., Some(&code)) = (open, codes.next()) {
                met[offset + code as usize] += 1;
                open -= usize::from(met[offset + code as usize] == 2);
            }
        }
        met
    }
}

pub(super) enum Meat {
    Rows(Gram, Layout),
    /// The weighted sum of S'S over the terms.
    Clusters(Vec<(f64, SparseScores)>),
    Formed(Matrix),
}

impl Meat {
    /// M z, for a `z` that has a row for every coordinate.
    pub(super) fn times(&self, z: &Matrix) -> Matrix {
        if let Self::Formed(meat) = self {
            return product(meat.view(), z.view());
        }
        let mut out = Matrix::zeros(z.rows, z.cols);
        vectorised(
            #[inline(always)]
            || match self {
                Self::Rows(gram, layout) => gram.for_each(
                    layout,
                    #[inline(always)]
                    |i, j, value| axpy(out.row_mut(i), value, z.row(j)),
                ),
                Self::Clusters(terms) => {
                    for (weight, scores) in terms {
                        scores.times(
                            z,
                            #[inline(always)]
                            |entries, sum| {
                                entries.iter().for_each(|&(i, value)| {
                                    axpy(out.row_mut(i), weight * value, sum)
                                });
                            },
                        );
                    }
                }
                Self::Formed(_) => {}
            },
        );
        out
    }

    /// The part of M among the levels times `z`, which has a row for each of those.
    pub(super) fn times_at_levels(&self, z: Matrix) -> Matrix {
        let (levels, order) = match self {
            Self::Rows(_, layout) => (z.rows, layout.order()),
            Self::Clusters(terms) => (z.rows, terms[0].1.dense_range.end),
            Self::Formed(meat) => (z.rows, meat.rows),
        };
        self.times(&z.with_rows(order)).with_rows(levels)
    }

    /// For each of `order` coordinates, the size of the terms on the diagonal.
    pub(super) fn sizes(&self, order: usize) -> Vec<f64> {
        let mut sizes = vec![0.0; order];
        match self {
            Self::Rows(gram, layout) => gram.for_each(layout, |i, j, value| {
                if i == j {
                    sizes[i] += value.abs()
                }
            }),
            Self::Formed(meat) => {
                sizes.iter_mut().enumerate().for_each(|(i, size)| *size = meat[(i, i)].abs())
            }
            Self::Clusters(terms) => {
                let mut entries = Vec::new();
                for (weight, scores) in terms {
                    for cluster in 0..scores.clusters() {
                        scores.read(cluster, &mut entries);
                        entries
                            .iter()
                            .for_each(|&(i, value)| sizes[i] += weight.abs() * value * value);
                    }
                }
            }
        }
        sizes
    }

    /// Each level's entry between two blocks of one effect, or on the diagonal of one.
    pub(super) fn within_levels(&self, pair: &LevelPairs) -> Vec<f64> {
        let &LevelPairs { blocks, first, second, levels, .. } = pair;
        match self {
            Self::Rows(gram, layout) => gram.within_levels(layout, blocks),
            Self::Formed(meat) => (0..levels).map(|l| meat[(first + l, second + l)]).collect(),
            Self::Clusters(terms) => {
                let mut diagonal = vec![0.0; levels];
                for (weight, scores) in terms {
                    let (left, right) = (&scores.tables[blocks.0].1, &scores.tables[blocks.1].1);
                    for cluster in 0..left.rows() {
                        let entries = left.entries(cluster).zip(right.row(cluster).1.iter());
                        entries.for_each(|((l, a), b)| diagonal[l] += weight * a * b);
                    }
                }
                diagonal
            }
        }
    }
}

/// The pass that gives the meat of robust errors, and counts rows with a leverage of one.
#[derive(Serialize, Deserialize)]
pub(crate) struct RowMeat {
    pub(super) layout: Layout,
    pub(super) squared: SquaredResidual,
}

impl Pass for RowMeat {
    const NAME: &'static str = "row meat";
    type Sums = (Gram, u64);

    fn zero(&self, _: &Codebook, control: &Control) -> Result<Self::Sums> {
        Ok((Gram::zero(&self.layout, control)?, 0))
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        let counting = Counting(&self.squared, AtomicU64::new(0));
        let row_loop = RowLoop {
            table,
            layout: &self.layout,
            projection: None,
            multiplier: Some(&counting),
            control,
        };
        if self.squared.leverage.is_some() {
            // The sums may read a row more than once, so the count has a reading to itself.
            row_loop.multipliers(&[])?;
            sums.1 += counting.1.load(std::sync::atomic::Ordering::Relaxed);
        }
        sums.0.add(&row_loop)
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        sums.0.merge(other.0);
        sums.1 += other.1;
        Ok(())
    }
}
