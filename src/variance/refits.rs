//! What refitting would make of each cluster's score, once the clusters' residuals are rescaled.
//!
//! Let a be the rows' influence on a combination of slopes, P the hat matrix of the slopes and the
//! effects, and u a vector that the model leaves or could leave as its residuals. With cluster g's
//! part of u multiplied by v_g, the estimate moves by n'v and the clusters' scores become Kv:
//!
//! ```text
//! n_g = a_g'W u_g        K_hg = 1{h = g} n_g - a_h'W P_hg u_g
//! ```
//!
//! An effect that is nested in the clusters drops out, since a sums to zero in each of its levels.
//! The others cost one solve for each cluster. The rows are read twice, once the nesting is known.

use std::ops::Range;

use super::meat::{ClusterMeat, SparseScores};
use super::nesting::Clustering;
use super::sandwich::Sandwich;
use super::scores::Residual;
use crate::effects::SchurSystem;
use crate::error::Result;
use crate::linalg::{product, update};
use crate::matrix::{Matrix, Sparse, axpy, dot};
use crate::parallel::{blocks, both, lane_for, reduce, vectorised};

/// The clusters whose systems are solved together.
const SOLVED_AT_ONCE: usize = 64;

/// The two vectors that stand for u, of which the residuals under any null hypothesis are made.
#[derive(Clone, Copy)]
pub(super) enum Noise {
    /// The fit's residuals.
    Residuals,
    /// a / a'Wa, which is what they gain for each unit between the estimate and the null.
    Influence,
}

/// A part of `a_h'W P_hg u_g`, for each kind of [`Noise`].
enum Projection {
    /// With a row for each g, and a column for each h.
    Dense([Matrix; 2]),
    /// The product of row h of `left` and row g of `right`.
    Factored { left: Matrix, right: [Matrix; 2] },
}

pub(super) struct Refits {
    /// n, for each kind of [`Noise`].
    numerators: [Vec<f64>; 2],
    projections: Vec<Projection>,
}

impl Refits {
    /// For the combination with these weights on the whitened slopes, and the factor `clusters`.
    pub(super) fn new(sandwich: &Sandwich<'_>, clusters: usize, weights: &[f64]) -> Result<Self> {
        let Sandwich { system, regression, rows, control, .. } = *sandwich;
        let (layout, size) = (&system.design.layout, dot(weights, weights));
        let effects = layout.effects();
        let nested = Clustering::new(system, &[clusters], &[], rows, control)?.nested;
        // An effect's slopes are nested if its intercepts are.
        let is_nested = |&block: &usize| {
            let factor = effects[block].factor;
            factor == clusters || nested.iter().any(|&other| effects[other].factor == factor)
        };
        let (skipped, crossing): (Vec<usize>, Vec<usize>) = (0..effects.len()).partition(is_nested);

        system.reserve_lifted(weights.len(), "each level's influence", control)?;
        let whitened = system.lift(&regression.regressors(system, &regression.root));
        let influence = (0..whitened.rows).map(|c| dot(whitened.row(c), weights) / size).collect();
        let sum = |coefficients: Vec<f64>| -> Result<SparseScores> {
            let pass = ClusterMeat {
                layout: layout.clone(),
                residual: Residual::Coefficients(coefficients),
                factors: vec![clusters],
                skipped: skipped.clone(),
            };
            Ok(pass.scores(rows, control)?.remove(0))
        };
        let scores = [sum(sandwich.residual())?, sum(influence)?];

        let project = |of: usize| Ok(times(&scores[of], &whitened));
        let right: [Matrix; 2] = both(|| project(0), || project(1))?.into();
        let numerator = |sums: &Matrix| (0..sums.rows).map(|g| dot(sums.row(g), weights)).collect();
        let numerators = right.each_ref().map(numerator);
        let left = right[Noise::Influence as usize].clone().scaled(size);
        let mut projections = vec![Projection::Factored { left, right }];
        if !crossing.is_empty() {
            projections.push(Crossing::new(sandwich, &scores, &crossing, size).solve()?);
        }
        Ok(Self { numerators, projections })
    }

    pub(super) fn numerators(&self, of: Noise) -> &[f64] {
        &self.numerators[of as usize]
    }

    /// Kv for each row v of `draws`.
    pub(super) fn scores(&self, of: Noise, draws: &Matrix) -> Matrix {
        let own = self.numerators(of);
        let mut scores = Matrix::from_fn(draws.rows, draws.cols, |i, g| draws[(i, g)] * own[g]);
        for projection in &self.projections {
            match projection {
                Projection::Dense(whole) => {
                    update(scores.view_mut(), -1.0, (draws.view(), whole[of as usize].view()));
                }
                Projection::Factored { left, right } => {
                    let moved = product(draws.view(), right[of as usize].view());
                    update(scores.view_mut(), -1.0, (moved.view(), left.view().transpose()));
                }
            }
        }
        scores
    }
}

/// The clusters' scores times `columns`, which has a row for every coordinate.
fn times(scores: &SparseScores, columns: &Matrix) -> Matrix {
    let (mut out, mut cluster) = (Matrix::zeros(scores.clusters(), columns.cols), 0);
    scores.times(columns, |_, sum| {
        out.row_mut(cluster).copy_from_slice(sum);
        cluster += 1;
    });
    out
}

/// One block of the effects, with a table of its levels by the clusters for each kind of [`Noise`].
struct Tables {
    offset: usize,
    scores: [Sparse; 2],
}

/// The effects that cross the clusters.
struct Crossing<'a> {
    sandwich: &'a Sandwich<'a>,
    tables: Vec<Tables>,
    clusters: usize,
    /// a'Wa.
    size: f64,
}

/// `A⁻F'Wa` within each of some clusters, as the columns of a matrix that begins at level `first`.
struct Solved {
    clusters: Range<usize>,
    first: usize,
    columns: Matrix,
}

impl<'a> Crossing<'a> {
    fn new(
        sandwich: &'a Sandwich<'a>,
        scores: &[SparseScores; 2],
        blocks: &[usize],
        size: f64,
    ) -> Self {
        let tables = |&block: &usize| Tables {
            offset: scores[0].tables[block].0,
            scores: scores.each_ref().map(|scores| scores.tables[block].1.transposed()),
        };
        Self {
            sandwich,
            tables: blocks.iter().map(tables).collect(),
            clusters: scores[0].clusters(),
            size,
        }
    }

    /// The coordinate of each of their levels, with its block's tables and its row in them.
    fn levels(&self) -> impl Iterator<Item = (usize, &[Sparse; 2], usize)> {
        self.tables.iter().flat_map(|Tables { offset, scores }| {
            (0..scores[0].rows()).map(move |row| (offset + row, scores, row))
        })
    }

    fn each_solution(&self, mut visit: impl FnMut(&Solved) -> Result<()>) -> Result<()> {
        let Sandwich { system, control, .. } = *self.sandwich;
        let layout = &system.design.layout;
        system.effects.prepare(self.clusters, control)?;
        // If the eliminated effect is nested, its levels are neither given nor needed.
        let schur = (self.tables[0].offset > 0).then(|| SchurSystem::new(&system.effects, control));
        let first = schur.as_ref().map_or(0, SchurSystem::eliminated);
        let bytes = 24 * ((layout.levels() - first) * self.clusters.min(SOLVED_AT_ONCE)) as u64;
        control.reserve(bytes, "solving for each cluster's effects", "allow more memory")?;
        for clusters in blocks(0..self.clusters, SOLVED_AT_ONCE) {
            let mut sides = Matrix::zeros(layout.levels() - first, clusters.len());
            for (level, scores, row) in self.levels() {
                let side = sides.row_mut(level - first);
                let entries = scores[Noise::Influence as usize].entries(row);
                for (cluster, value) in entries.filter(|entry| clusters.contains(&entry.0)) {
                    side[cluster - clusters.start] = self.size * value;
                }
            }
            let columns = match &schur {
                Some(schur) => schur.solve(sides, None)?,
                None => system.effects.solve(&sides, control)?,
            };
            visit(&Solved { clusters, first, columns })?;
        }
        Ok(())
    }

    /// Their part of the projection, in the form that makes a draw cheaper.
    fn solve(&self) -> Result<Projection> {
        let width: usize = self.tables.iter().map(|tables| tables.scores[0].rows()).sum();
        let bytes = 24 * (self.clusters * (2 * width).min(self.clusters)) as u64;
        let step = "the bootstrap under effects that cross the clusters";
        let advice = "with so many clusters, CRV1 seldom needs a bootstrap";
        self.sandwich.control.reserve(bytes, step, advice)?;
        if 2 * width < self.clusters { self.factored(width) } else { self.dense() }
    }

    fn factored(&self, width: usize) -> Result<Projection> {
        let mut left = Matrix::zeros(self.clusters, width);
        self.each_solution(|Solved { clusters, first, columns }| {
            for (j, (level, ..)) in self.levels().enumerate() {
                let solution = clusters.clone().zip(columns.row(level - first));
                solution.for_each(|(cluster, &value)| left[(cluster, j)] = value);
            }
            Ok(())
        })?;
        let right = [0, 1].map(|of| {
            let mut right = Matrix::zeros(self.clusters, width);
            for (j, (_, scores, row)) in self.levels().enumerate() {
                scores[of].entries(row).for_each(|(cluster, value)| right[(cluster, j)] = value);
            }
            right
        });
        Ok(Projection::Factored { left, right })
    }

    fn dense(&self) -> Result<Projection> {
        let mut whole = [0, 1].map(|_| Matrix::zeros(self.clusters, self.clusters));
        self.each_solution(|solved| {
            for Tables { offset, scores } in &self.tables {
                for (whole, table) in whole.iter_mut().zip(scores) {
                    let part = self.product(table, *offset, solved)?;
                    for g in 0..self.clusters {
                        axpy(&mut whole.row_mut(g)[solved.clusters.clone()], 1.0, part.row(g));
                    }
                }
            }
            Ok(())
        })?;
        Ok(Projection::Dense(whole))
    }

    /// The transpose of a `table` whose levels begin at `offset`, times their rows of the solution.
    fn product(&self, table: &Sparse, offset: usize, solved: &Solved) -> Result<Matrix> {
        let lane = |rows: Range<usize>| {
            let mut sum = Matrix::zeros(self.clusters, solved.columns.cols);
            vectorised(
                #[inline(always)]
                || {
                    for row in rows {
                        let solution = solved.columns.row(offset + row - solved.first);
                        for (cluster, value) in table.entries(row) {
                            axpy(sum.row_mut(cluster), value, solution);
                        }
                    }
                },
            );
            self.sandwich.control.check().map(|()| sum)
        };
        let size = lane_for(table.rows(), self.clusters);
        reduce(0..table.rows(), size, &lane, &|sum, other| sum.add_scaled(1.0, &other))
    }
}
