//! The sandwich for a few combinations of the parameters.
//!
//! Each row is projected on the combinations' influence, so its score is already a change in the
//! estimates, and the sums of squares of the scores are the covariance itself.

use std::iter::repeat_n;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::leverage::Leverage;
use super::places::{Neighbours, Places};
use super::reliance::{Evidence, Search};
use crate::control::Control;
use crate::design::Layout;
use crate::error::Result;
use crate::index::{Codebook, Schema};
use crate::linalg::{Part, add_product};
use crate::matrix::{Matrix, axpy};
use crate::model::Grouping;
use crate::normal::{Loaded, Multiplier, RowLoop, Target};
use crate::parallel::BLOCK;
use crate::rows::{ByCluster, ClusterRows, FEWER_CLUSTERS, Met, Pass, Rows, Table};

/// A leverage this close to one is one: the row's residual is rounding error, and says nothing.
pub(super) const UNIT_LEVERAGE: f64 = 1e-9;

/// Conley's variance has cancelled to zero below this share of the places' own squared scores.
const CANCELLED: f64 = 1e-10;

/// Multiplies each row by its weight and its residual.
#[derive(Serialize, Deserialize)]
pub(crate) enum Residual {
    /// The residual is the row's product with these.
    Coefficients(Vec<f64>),
    /// It is this column of the row loop's projection, which saves looking the levels up twice.
    Projected(usize),
}

impl Residual {
    fn write(&self, Loaded { block, projected, multipliers, .. }: &mut Loaded<'_>) {
        match self {
            Self::Coefficients(coefficients) => block.dot(coefficients, multipliers),
            Self::Projected(column) => {
                let rows = projected.data.chunks_exact(projected.cols);
                multipliers.iter_mut().zip(rows).for_each(|(out, row)| *out = row[*column]);
            }
        }
    }
}

impl Multiplier for Residual {
    fn fill(&self, loaded: &mut Loaded<'_>) {
        self.write(loaded);
        let residuals = &mut loaded.multipliers[..loaded.block.len];
        residuals.iter_mut().zip(&loaded.block.weights).for_each(|(out, weight)| *out *= weight);
    }
}

/// Multiplies each row by the square of its score's multiplier, over a power of 1 - h.
#[derive(Serialize, Deserialize)]
pub(crate) struct SquaredResidual {
    pub(super) residual: Residual,
    pub(super) leverage: Option<(Arc<Leverage>, i32)>,
}

/// The same, counting the rows with a leverage of one as it goes.
pub(super) struct Counting<'a>(pub(super) &'a SquaredResidual, pub(super) AtomicU64);

impl Multiplier for Counting<'_> {
    fn fill(&self, loaded: &mut Loaded<'_>) {
        self.0.residual.write(loaded);
        let Loaded { block, multipliers, scratch, .. } = loaded;
        let out = &mut multipliers[..block.len];
        // Copies of a row are independent observations, so a frequency enters once and not twice.
        for ((out, weight), of_one) in out.iter_mut().zip(&block.weights).zip(block.unit_weights())
        {
            *out *= *out * weight * of_one;
        }
        if let Some((leverage, power)) = &self.0.leverage {
            let (mut leverages, mut units) = ([0.0; BLOCK], 0);
            leverage.fill(block, scratch, &mut leverages);
            for (out, h) in out.iter_mut().zip(leverages) {
                let room = 1.0 - h;
                units += u64::from(room < UNIT_LEVERAGE);
                *out = if room < UNIT_LEVERAGE {
                    0.0
                } else {
                    *out / if *power == 1 { room } else { room * room }
                };
            }
            self.1.fetch_add(units, Relaxed);
        }
    }
}

/// The pass that sums the squares of the rows' scores, and counts rows with a leverage of one.
#[derive(Serialize, Deserialize)]
pub(crate) struct RowScores {
    pub(super) layout: Layout,
    pub(super) influence: Matrix,
    pub(super) squared: SquaredResidual,
}

impl Pass for RowScores {
    const NAME: &'static str = "row scores";
    type Sums = (Matrix, u64);

    fn zero(&self, _: &Codebook, _: &Control) -> Result<Self::Sums> {
        Ok((Matrix::zeros(self.influence.cols, self.influence.cols), 0))
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        let counting = Counting(&self.squared, AtomicU64::new(0));
        let (layout, projection) = (&self.layout, Some(&self.influence));
        RowLoop { table, layout, projection, multiplier: Some(&counting), control }
            .run(Vec::new(), Some(&mut sums.0))?;
        sums.1 += counting.1.into_inner();
        Ok(())
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        sums.0.add_scaled(1.0, &other.0);
        sums.1 += other.1;
        Ok(())
    }
}

/// The pass that sums the scores by level: a table for each factor and, within that, each residual.
#[derive(Serialize, Deserialize)]
pub(crate) struct ClusterScores {
    pub(super) layout: Layout,
    pub(super) influence: Matrix,
    pub(super) residuals: Vec<Residual>,
    pub(super) factors: Vec<usize>,
    /// Rides along, to spare a stream a pass.
    pub(super) search: Option<Search>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ClusterSums {
    pub(super) tables: Vec<Matrix>,
    pub(super) evidence: Vec<Evidence>,
}

impl ClusterScores {
    /// For each residual, the meat of the first `width` combinations, perhaps with padding; and
    /// what the search found. The `groupings` are those of the factors.
    pub(super) fn meats(
        self,
        groupings: &[Grouping],
        width: usize,
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<(Vec<Matrix>, Vec<Evidence>)> {
        let residuals = self.residuals.len();
        let (products, evidence): (Vec<Matrix>, _) = if rows.are_remote() {
            let (sums, evidence) = ScoreProducts { scores: self, width }.reduced(rows, control)?;
            let square = |sums: Vec<f64>| Matrix { rows: width, cols: width, data: sums.into() };
            (sums.into_iter().map(square).collect(), evidence)
        } else {
            let ClusterSums { tables, evidence } = rows.run(&self, control)?;
            let products = tables.iter().map(|table| products_of(table, table, control));
            (products.collect::<Result<_>>()?, evidence)
        };
        let mut meats: Vec<Matrix> = Vec::new();
        for (term, products) in products.into_iter().enumerate() {
            let weighted = products.scaled(groupings[term / residuals].weight);
            match meats.get_mut(term % residuals) {
                Some(meat) => meat.add_scaled(1.0, &weighted),
                None => meats.push(weighted),
            }
        }
        Ok((meats, evidence))
    }

    fn empty(
        &self,
        clusters: impl Iterator<Item = usize>,
        control: &Control,
    ) -> Result<Vec<Matrix>> {
        let clusters: Vec<usize> =
            clusters.flat_map(|count| repeat_n(count, self.residuals.len())).collect();
        let width = self.influence.cols;
        let bytes = 8 * (clusters.iter().sum::<usize>() * width) as u64;
        control.reserve(bytes, "summing the scores of each cluster", FEWER_CLUSTERS)?;
        Ok(clusters.into_iter().map(|clusters| Matrix::zeros(clusters, width)).collect())
    }

    fn no_evidence(&self, codebook: &Codebook) -> Vec<Evidence> {
        let zero = |search: &Search| search.zero(&self.layout, self.influence.cols, codebook);
        self.search.iter().flat_map(zero).collect()
    }

    /// Adds the scores by the levels of `factors`, which stand for this pass's own.
    fn add_by(
        &self,
        factors: &[usize],
        sums: &mut [Matrix],
        evidence: &mut [Evidence],
        table: &Table<'_>,
        control: &Control,
    ) -> Result<()> {
        if let Some(search) = &self.search {
            search.add(evidence, table, &self.layout, &self.influence, control)?;
        }
        let row_loop = RowLoop {
            table,
            layout: &self.layout,
            projection: Some(&self.influence),
            multiplier: None,
            control,
        };
        let [residual] = &self.residuals[..] else {
            let mut tables = factors.iter().zip(sums.chunks_mut(self.residuals.len()));
            return tables.try_for_each(|(&factor, tables)| {
                row_loop.run_each(factor, &self.residuals, tables)
            });
        };
        let targets = factors.iter().zip(sums);
        let targets =
            targets.map(|(&factor, sums)| Target { factor, scaled_by: None, sums: &mut sums.data });
        RowLoop { multiplier: Some(residual), ..row_loop }.run(targets.collect(), None)
    }
}

impl Pass for ClusterScores {
    const NAME: &'static str = "cluster scores";
    type Sums = ClusterSums;

    fn zero(&self, codebook: &Codebook, control: &Control) -> Result<Self::Sums> {
        let tables = self.empty(self.factors.iter().map(|&f| codebook.len(f)), control)?;
        Ok(ClusterSums { tables, evidence: self.no_evidence(codebook) })
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        self.add_by(&self.factors, &mut sums.tables, &mut sums.evidence, table, control)
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        sums.tables
            .iter_mut()
            .zip(other.tables)
            .for_each(|(own, other)| own.add_scaled(1.0, &other));
        Search::merge(&mut sums.evidence, other.evidence);
        Ok(())
    }
}

/// The same pass on other machines, which gives only each table's sum of outer products.
#[derive(Serialize, Deserialize)]
pub(crate) struct ScoreProducts {
    scores: ClusterScores,
    /// The columns of the influence that are not padding.
    width: usize,
}

impl ByCluster for ScoreProducts {
    const NAME: &'static str = "score products";
    type Rider = Vec<Evidence>;

    fn factors(&self) -> &[usize] {
        &self.scores.factors
    }

    fn bytes(&self, _: usize) -> usize {
        8 * self.width * self.scores.residuals.len()
    }

    fn terms(
        &self,
        table: &Table<'_>,
        met: Vec<Met>,
        evidence: &mut Vec<Evidence>,
        control: &Control,
    ) -> Result<Vec<ClusterRows>> {
        if evidence.is_empty() {
            *evidence = self.scores.no_evidence(&table.codebook);
        }
        let factors: Vec<usize> = met.iter().map(|met| met.factor).collect();
        let mut tables = self.scores.empty(met.iter().map(|met| met.keys.len()), control)?;
        self.scores.add_by(&factors, &mut tables, evidence, table, control)?;
        let keys = met.into_iter().flat_map(|met| repeat_n(met.keys, self.scores.residuals.len()));
        let term = |(keys, sums): (_, Matrix)| ClusterRows {
            keys,
            dense: sums.resized(sums.rows, self.width),
            tables: Vec::new(),
        };
        Ok(keys.zip(tables).map(term).collect())
    }

    fn reduce(&self, clusters: ClusterRows, control: &Control) -> Result<Vec<f64>> {
        Ok(products_of(&clusters.dense, &clusters.dense, control)?.data.to_vec())
    }

    fn merge_riders(evidence: &mut Vec<Evidence>, other: Vec<Evidence>) {
        if evidence.is_empty() { *evidence = other } else { Search::merge(evidence, other) }
    }
}

/// The scores of some combinations, summed by the levels of one grouping.
pub(super) struct GroupScores {
    pub(super) grouping: Grouping,
    /// A row for each level, and a column for each combination.
    pub(super) sums: Matrix,
}

/// Where a level of a grouping lies among time series.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cell {
    pub(super) series: usize,
    pub(super) period: usize,
}

impl GroupScores {
    /// The meat where the levels are `cells`, with Bartlett's weights over `lag` periods of a series.
    pub(super) fn bartlett(&self, cells: &[Cell], lag: usize, control: &Control) -> Result<Matrix> {
        let mut order: Vec<usize> = (0..cells.len()).collect();
        order.sort_by_key(|&level| cells[level]);
        // Half of each cell's own scores and the weighted earlier ones; symmetry supplies the rest.
        let mut earlier = self.sums.clone().scaled(0.5);
        for (at, &level) in order.iter().enumerate() {
            control.check()?;
            let Cell { series, period } = cells[level];
            for &other in order[..at].iter().rev() {
                if cells[other].series != series || period - cells[other].period > lag {
                    break;
                }
                let weight = 1.0 - (period - cells[other].period) as f64 / (lag as f64 + 1.0);
                axpy(earlier.row_mut(level), weight, self.sums.row(other));
            }
        }
        let half = products_of(&self.sums, &earlier, control)?.symmetrised();
        Ok(half.scaled(2.0 * self.grouping.weight))
    }

    /// The same where the levels are `places`, with the weights of their kernel.
    pub(super) fn conley(&self, places: &Places, control: &Control) -> Result<Matrix> {
        let earlier = places.sums(&self.sums, Neighbours::Earlier, control)?;
        let mut meat = products_of(&self.sums, &earlier, control)?.symmetrised().scaled(2.0);
        // The scores add up to zero, so nothing is left if all that have any are neighbours.
        for (j, squares) in self.sums.squares(|_| 1.0).into_iter().enumerate() {
            if meat[(j, j)].abs() <= CANCELLED * squares {
                meat[(j, j)] = 0.0;
            }
        }
        Ok(meat)
    }
}

/// The sum of the outer products of the rows of one matrix with those of another.
fn products_of(left: &Matrix, right: &Matrix, control: &Control) -> Result<Matrix> {
    let mut sum = Matrix::zeros(left.cols, right.cols);
    add_product(sum.view_mut(), Part::All, 1.0, (left.view().transpose(), right.view()), control)?;
    Ok(sum)
}
