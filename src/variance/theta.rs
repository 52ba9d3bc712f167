//! What estimating the negative binomial's θ adds to the covariance of the other parameters.
//!
//! Let G be their information, h that between them and τ = ln θ, d that of τ, and b = G⁻¹h. A row with
//! the scores s and t moves τ by ψ = (t - b's) / (d - h'b), and the others by G⁻¹s - bψ. So
//!
//! ```text
//! V = V₀ - bc' - cb' + bb'v
//! ```
//!
//! where V₀ is their covariance at a known θ, v the variance of τ, and c the covariance of G⁻¹s and ψ,
//! which iid errors take to be zero. It costs two solves and up to three passes.

use serde::{Deserialize, Serialize};

use super::estimator::Method;
use super::places::Neighbours;
use super::sandwich::Sandwich;
use super::scores::Cell;
use crate::control::Control;
use crate::design::{Keyed, padded};
use crate::error::{Error, Result};
use crate::family::Information;
use crate::index::{Codebook, Selection};
use crate::likelihood::{Fitted, Point, RowSums, ThetaSums};
use crate::matrix::{Matrix, axpy, dot};
use crate::model::{Family, Grouping};
use crate::normal::Crosser;
use crate::parallel::{BLOCK, blocks};
use crate::rows::{ByCluster, ClusterRows, FEWER_CLUSTERS, Met, Table};

/// A vector G⁻¹u, in the two forms that its products with combinations of parameters need.
struct Direction {
    by_coordinate: Vec<f64>,
    /// Of u: the levels' part, and each variable's net of the effects.
    levels: Vec<f64>,
    variables: Vec<f64>,
}

impl Direction {
    fn new(sandwich: &Sandwich<'_>, mut sums: Vec<f64>) -> Result<Self> {
        let Sandwich { system, regression, control, .. } = *sandwich;
        let by_coordinate = regression.solve(system, &sums, control)?;
        let variables = system.net_of_effects(&sums, control)?;
        sums.truncate(system.design.layout.levels());
        Ok(Self { by_coordinate, levels: sums, variables })
    }

    /// Its product with each combination, from their influence.
    fn products(&self, variables: &Matrix, levels: Option<&Matrix>) -> Vec<f64> {
        let mut products = vec![0.0; variables.cols];
        let sides = [(Some(variables), &self.variables), (levels, &self.levels)];
        for (weights, sums) in sides.into_iter().filter_map(|side| Some((side.0?, side.1))) {
            sums.iter().enumerate().for_each(|(i, &sum)| axpy(&mut products, sum, weights.row(i)));
        }
        products
    }
}

/// All before the small-sample factor.
pub(crate) struct ThetaShare {
    b: Direction,
    c: Direction,
    pub(super) variance: f64,
}

impl ThetaShare {
    /// `None` unless the model is a negative binomial that has standard errors.
    pub(crate) fn new(sandwich: &Sandwich<'_>) -> Result<Option<Self>> {
        let Sandwich { system, rows, estimator, control, .. } = *sandwich;
        let has_theta = |point: &Point| point.iterate.likelihood.family == Family::NegativeBinomial;
        let point = Point::of(&system.design.layout).filter(has_theta);
        let Some(point) = point.filter(|_| !matches!(estimator.method, Method::None)) else {
            return Ok(None);
        };
        let border = ThetaSums(point.clone()).border(rows, control)?;
        let b = Direction::new(sandwich, border.cross.clone())?;
        let information = border.information - dot(&border.cross, &b.by_coordinate);
        let influence = ThetaInfluence { point, b: b.by_coordinate.clone(), information };
        let (variance, sums) = match &estimator.method {
            Method::None | Method::Iid => (information.recip(), vec![0.0; border.cross.len()]),
            Method::Heteroskedastic { leverage_power: 0 } => {
                let mut sums = rows.run(&ThetaMeat { influence, groups: Vec::new() }, control)?;
                (sums.pop().expect("it follows the coordinates"), sums)
            }
            Method::Clustered(groupings) if rows.are_remote() => {
                influence.by_cluster(sandwich, groupings)?
            }
            Method::Clustered(groupings) => influence.grouped(sandwich, groupings)?,
            Method::Serial { cells, .. } | Method::Spatial { cells, .. } => {
                influence.grouped(sandwich, &[*cells])?
            }
            Method::Heteroskedastic { .. } | Method::Adjusted { .. } => {
                let name = estimator.kind.name();
                return Err(Error::Model(format!("{name} has no form for a negative binomial")));
            }
        };
        Ok(Some(Self { b, c: Direction::new(sandwich, sums)?, variance }))
    }

    /// What it adds to the variance of the combination that `value` takes of the coordinates.
    pub(super) fn of(&self, value: impl Fn(&[f64]) -> f64) -> f64 {
        let (b, c) = (value(&self.b.by_coordinate), value(&self.c.by_coordinate));
        b * (b * self.variance - 2.0 * c)
    }

    /// b and c, by coordinate.
    pub(super) fn directions(&self) -> [&[f64]; 2] {
        [&self.b.by_coordinate, &self.c.by_coordinate]
    }

    /// The same for each row of a block, added to `out`.
    pub(super) fn add_to_rows(&self, block: &crate::design::RowBlock<'_>, out: &mut [f64]) {
        let (mut b, mut c) = ([0.0; BLOCK], [0.0; BLOCK]);
        block.dot(&self.b.by_coordinate, &mut b);
        block.dot(&self.c.by_coordinate, &mut c);
        (0..block.len).for_each(|i| out[i] += b[i] * (b[i] * self.variance - 2.0 * c[i]));
    }

    /// Adds to the covariance of the combinations that have this influence.
    pub(super) fn add_to(&self, matrix: &mut Matrix, variables: &Matrix, levels: Option<&Matrix>) {
        let (b, c) = (self.b.products(variables, levels), self.c.products(variables, levels));
        for i in 0..b.len() {
            axpy(matrix.row_mut(i), b[i] * self.variance - c[i], &b);
            axpy(matrix.row_mut(i), -b[i], &c);
        }
    }
}

#[derive(Serialize, Deserialize)]
struct ThetaInfluence {
    point: Point,
    b: Vec<f64>,
    /// d - h'b.
    information: f64,
}

impl ThetaInfluence {
    /// Each row's score in η, and its ψ.
    fn of_rows(&self, fitted: &Fitted<'_>) -> [[f64; BLOCK]; 2] {
        let likelihood = self.point.iterate.likelihood;
        let (mut scores, mut moves) = ([0.0; BLOCK], [0.0; BLOCK]);
        fitted.block.dot(&self.b, &mut moves);
        for (i, row) in fitted.rows().enumerate() {
            let (y, predictor) = (row.outcome, row.predictor);
            scores[i] =
                row.weight * likelihood.derivatives(Information::Observed, y, predictor).score;
            let own = row.weight * likelihood.theta_derivatives(y, predictor).score;
            moves[i] = (own - moves[i] * scores[i]) / self.information;
        }
        [scores, moves]
    }

    /// v and Gc, where the rows of a group are correlated, and in time or space the groups too.
    fn grouped(self, sandwich: &Sandwich<'_>, groupings: &[Grouping]) -> Result<(f64, Vec<f64>)> {
        let Sandwich { rows, control, .. } = *sandwich;
        let factors = groupings.iter().map(|grouping| grouping.factor).collect();
        let pass = ThetaScores { influence: self, factors };
        let bytes = 16 * pass.len(&rows.codebook()) as u64;
        control.reserve(bytes, "summing the scores of each cluster", FEWER_CLUSTERS)?;
        let all = rows.run(&pass, control)?;
        let (mut rest, mut variance, mut groups) = (&all[..], 0.0, Vec::new());
        for grouping in groupings {
            let sums;
            (sums, rest) = rest.split_at(rows.codebook().len(grouping.factor));
            let mut partners = match &sandwich.estimator.method {
                Method::Serial { lag, .. } => {
                    smoothed(sums, &sandwich.cells(grouping.factor)?, *lag)
                }
                Method::Spatial { places, .. } => {
                    let scores = Matrix::from_fn(sums.len(), padded(1), |level, _| sums[level]);
                    let around = places.sums(&scores, Neighbours::All, control)?;
                    (0..sums.len()).map(|level| around[(level, 0)]).collect()
                }
                _ => sums.to_vec(),
            };
            partners.iter_mut().for_each(|sum| *sum *= grouping.weight);
            variance += dot(sums, &partners);
            groups.push((grouping.factor, partners));
        }
        let mut sums = rows.run(&ThetaMeat { influence: pass.influence, groups }, control)?;
        sums.pop();
        Ok((variance, sums))
    }

    /// The same for clusters on other machines, where no row can look up the ψ of its cluster.
    fn by_cluster(
        self,
        sandwich: &Sandwich<'_>,
        groupings: &[Grouping],
    ) -> Result<(f64, Vec<f64>)> {
        let mut sums = vec![0.0; self.point.layout.order() + 1];
        let factors = groupings.iter().map(|grouping| grouping.factor).collect();
        let pass = ThetaByCluster { influence: self, factors };
        let (terms, ()) = pass.reduced(sandwich.rows, sandwich.control)?;
        groupings.iter().zip(terms).for_each(|(each, term)| axpy(&mut sums, each.weight, &term));
        Ok((sums.pop().expect("it follows the coordinates"), sums))
    }
}

/// Each cell's sum with those of its series, under Bartlett's weights.
fn smoothed(sums: &[f64], cells: &[Cell], lag: usize) -> Vec<f64> {
    let mut smoothed = sums.to_vec();
    let mut order: Vec<usize> = (0..cells.len()).collect();
    order.sort_by_key(|&level| cells[level]);
    for (at, &later) in order.iter().enumerate() {
        let same_series = |other: &&usize| cells[**other].series == cells[later].series;
        for &earlier in order[..at].iter().rev().take_while(same_series) {
            let gap = cells[later].period - cells[earlier].period;
            if gap > lag {
                break;
            }
            let weight = 1.0 - gap as f64 / (lag as f64 + 1.0);
            smoothed[later] += weight * sums[earlier];
            smoothed[earlier] += weight * sums[later];
        }
    }
    smoothed
}

/// The pass that sums ψ by the levels of each factor, end to end.
#[derive(Serialize, Deserialize)]
pub(crate) struct ThetaScores {
    influence: ThetaInfluence,
    factors: Vec<usize>,
}

impl RowSums for ThetaScores {
    const NAME: &'static str = "theta scores";

    fn point(&self) -> &Point {
        &self.influence.point
    }

    fn len(&self, codebook: &Codebook) -> usize {
        self.factors.iter().map(|&factor| codebook.len(factor)).sum()
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, rows: &Selection<'_>) {
        let (table, [_, moves]) = (fitted.block.table, self.influence.of_rows(fitted));
        let (mut codes, mut first) = ([0; BLOCK], 0);
        for &factor in &self.factors {
            table.codes[factor].read(rows, &mut codes);
            (0..rows.len()).for_each(|i| sums[first + codes[i] as usize] += moves[i]);
            first += table.codebook.len(factor);
        }
    }
}

/// The pass that gives Gc, and after it the v of independent rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct ThetaMeat {
    influence: ThetaInfluence,
    /// Factors, with the ψ that each level's rows are correlated with. None for independent rows.
    groups: Vec<(usize, Vec<f64>)>,
}

impl RowSums for ThetaMeat {
    const NAME: &'static str = "theta meat";

    fn point(&self) -> &Point {
        &self.influence.point
    }

    fn len(&self, _: &Codebook) -> usize {
        self.point().layout.order() + 1
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, rows: &Selection<'_>) {
        let (block, [mut scores, moves]) = (&fitted.block, self.influence.of_rows(fitted));
        let (mut partners, mut codes) = ([0.0; BLOCK], [0; BLOCK]);
        if self.groups.is_empty() {
            (0..block.len).for_each(|i| partners[i] = moves[i] / block.copies(i));
        }
        for (factor, by_level) in &self.groups {
            block.table.codes[*factor].read(rows, &mut codes);
            (0..block.len).for_each(|i| partners[i] += by_level[codes[i] as usize]);
        }
        scores.iter_mut().zip(&partners).for_each(|(score, partner)| *score *= partner);
        let (by_coordinate, variance) = sums.split_at_mut(block.layout.order());
        block.add_rows(&scores, by_coordinate);
        variance[0] += dot(&moves[..block.len], &partners);
    }
}

/// The pass that sums each cluster's score in every coordinate, with its ψ after the dense ones.
/// Their products with ψ are Gc and v.
#[derive(Serialize, Deserialize)]
pub(crate) struct ThetaByCluster {
    influence: ThetaInfluence,
    factors: Vec<usize>,
}

impl ByCluster for ThetaByCluster {
    const NAME: &'static str = "theta by cluster";
    type Rider = ();

    fn factors(&self) -> &[usize] {
        &self.factors
    }

    fn bytes(&self, rows: usize) -> usize {
        self.influence.point.layout.score_bytes(rows)
    }

    fn terms(
        &self,
        table: &Table<'_>,
        met: Vec<Met>,
        (): &mut (),
        control: &Control,
    ) -> Result<Vec<ClusterRows>> {
        let point = &self.influence.point;
        let (keyed, width) = (&point.layout.keyed, point.layout.dense.len());
        let mut dense: Vec<Matrix> =
            met.iter().map(|met| Matrix::zeros(met.keys.len(), width + 1)).collect();
        // By keyed block, each row's score at its level.
        let mut at_levels = vec![Vec::new(); keyed.len()];
        let mut fitted = point.start(table);
        for rows in blocks(0..table.rows, BLOCK) {
            control.check()?;
            fitted.load(&Selection::Run(rows.clone()));
            let [scores, moves] = self.influence.of_rows(&fitted);
            for (own, block) in at_levels.iter_mut().zip(&fitted.block.keyed) {
                own.extend((0..rows.len()).map(|i| scores[i] * block.scales[i]));
            }
            for (met, dense) in met.iter().zip(&mut dense) {
                for (i, row) in rows.clone().enumerate() {
                    let sums = dense.row_mut(table.codes[met.factor].get(row));
                    axpy(&mut sums[..width], scores[i], &fitted.block.values.row(i)[..width]);
                    sums[width] += moves[i];
                }
            }
        }
        let term = |(Met { factor, keys }, dense)| {
            let cross = |(block, scores): (&Keyed, &Vec<f64>)| {
                Crosser::new(&table.codes[factor], keys.len(), Some(scores), control)
                    .cross(&table.codes[block.factor], block.levels)
            };
            let tables = keyed.iter().zip(&at_levels).map(cross).collect::<Result<_>>()?;
            Ok(ClusterRows { keys, dense, tables })
        };
        met.into_iter().zip(dense).map(term).collect()
    }

    fn reduce(
        &self,
        ClusterRows { dense, tables, .. }: ClusterRows,
        _: &Control,
    ) -> Result<Vec<f64>> {
        let layout = &self.influence.point.layout;
        let mut sums = vec![0.0; layout.order() + 1];
        for cluster in 0..dense.rows {
            let moved = dense[(cluster, dense.cols - 1)];
            for (block, table) in layout.keyed.iter().zip(&tables) {
                table
                    .entries(cluster)
                    .for_each(|(l, score)| sums[block.offset + l] += moved * score);
            }
            axpy(&mut sums[layout.dense_offset..], moved, dense.row(cluster));
        }
        Ok(sums)
    }
}
