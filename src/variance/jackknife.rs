//! CRV2 and CRV3: each cluster's residuals times a power of `I - H`, H being its block of the hat matrix.
//!
//! Let U be the cluster's rows, scaled by the root of their weights, in the levels that they touch
//! and the whitened regressors, and Σ the inverse of X'WX there. Then `H = U Σ U'`. For any `U = QR`,
//! H acts as `R Σ R'` on Q's columns and as zero elsewhere, so the work is cubic in the smaller of
//! the cluster's rows and its coordinates. Levels of the largest effect that lie inside the cluster
//! have eigenvalue one and no residual, so they are projected out first and do not count.

use std::ops::Range;

use hashbrown::HashMap;

use super::covariance::Covariance;
use super::estimator::Adjustment;
use super::sandwich::Sandwich;
use super::satterthwaite::Loadings;
use super::scores::UNIT_LEVERAGE;
use crate::design::RowBlock;
use crate::effects::Submatrices;
use crate::error::{Error, Result};
use crate::index::Selection;
use crate::linalg::{cholesky_dropping, product};
use crate::matrix::{Matrix, axpy};
use crate::model::Grouping;
use crate::normal::Groups;
use crate::parallel::{BLOCK, reduce};
use crate::rows::Table;

/// A coordinate is a combination of a cluster's others when less than this share of it is left.
const DEPENDENT: f64 = 1e-12;
/// The share of a combination that, lying in one cluster alone, makes it rest on that cluster.
const RESTING: f64 = 1e-8;

/// The covariance of combinations of the whitened slopes, which are to be tested `jointly` or not.
pub(super) fn jackknife(
    sandwich: &Sandwich<'_>,
    Grouping { factor, weight, .. }: Grouping,
    adjustment: Adjustment,
    combinations: &Matrix,
    jointly: bool,
) -> Result<Covariance> {
    let Sandwich { system, regression, rows, control, .. } = *sandwich;
    let table = rows
        .table
        .as_ref()
        .ok_or_else(|| Error::Model("CRV2 and CRV3 need the rows in memory".into()))?;

    let (codes, count) = (&table.codes[factor], table.codebook.len(factor));
    let satterthwaite = adjustment == Adjustment::BellMcCaffrey;
    if satterthwaite {
        let bytes = 24
            * (count
                * (combinations.rows
                    + 2 * system.design.layout.effects
                    + usize::from(jointly) * combinations.cols)
                * combinations.cols) as u64;
        control.reserve(bytes, "Satterthwaite's degrees of freedom", "use CRV3 or CRV1")?;
    }
    system.reserve_lifted(regression.kept.len(), "the clusters' leverages", control)?;
    let submatrices = Submatrices::prepared(&system.effects, control)?;

    let groups = Groups::new(codes, count);
    let sorted = groups.order(control)?;
    let largest = system.design.layout.effects().first();
    let context = Context {
        sandwich,
        table,
        combinations,
        adjustment,
        submatrices,
        whitening: system.lift(&regression.regressors(system, &regression.root)),
        residual: sandwich.residual(),
        sizes: largest
            .map_or(Vec::new(), |effect| table.codes[effect.factor].counts(effect.levels, None)),
    };
    let lane = |clusters: Range<usize>| {
        let mut block = RowBlock::new(&system.design.layout, table);
        let mut scratch = Matrix::default();
        let mut sums = Sums {
            squares: Matrix::zeros(combinations.cols, combinations.cols),
            loadings: satterthwaite.then(|| Loadings::new(combinations.cols, jointly)),
            resting: vec![false; combinations.cols],
        };
        for cluster in clusters {
            control.check()?;
            let rows =
                context.load(&sorted[groups.rows(cluster..cluster + 1)], &mut block, &mut scratch);
            context.add(&rows, &mut sums)?;
        }
        Ok(sums)
    };
    let sums = reduce(0..count, count.div_ceil(256), &lane, &Sums::merge)?;
    Ok(Covariance {
        dfs: sums.loadings.as_ref().map(|loadings| loadings.dfs(sandwich)).transpose()?,
        loadings: sums.loadings.filter(|_| jointly),
        on_one_cluster: (0..combinations.cols).filter(|&j| sums.resting[j]).collect(),
        ..sums.squares.scaled(weight).into()
    })
}

struct Sums {
    squares: Matrix,
    /// Under CRV2.
    loadings: Option<Loadings>,
    /// For each combination, whether it rests on one cluster.
    resting: Vec<bool>,
}

impl Sums {
    fn merge(&mut self, other: Self) {
        self.squares.add_scaled(1.0, &other.squares);
        self.resting.iter_mut().zip(other.resting).for_each(|(own, other)| *own |= other);
        if let (Some(own), Some(other)) = (&mut self.loadings, other.loadings) {
            own.append(other);
        }
    }
}

struct Context<'a> {
    sandwich: &'a Sandwich<'a>,
    table: &'a Table<'a>,
    combinations: &'a Matrix,
    adjustment: Adjustment,
    submatrices: Submatrices<'a>,
    whitening: Matrix,
    residual: Vec<f64>,
    /// The rows of each level of the largest effect.
    sizes: Vec<u64>,
}

/// One cluster's rows. Their coordinates are the `levels`, the whitened regressors and the residual.
struct Cluster {
    levels: Vec<u32>,
    weights: Vec<f64>,
    /// For each row and block of the effects, the position among `levels` unless the level is
    /// nested, and the row's value.
    positions: Vec<Option<usize>>,
    scales: Matrix,
    values: Matrix,
    /// The rows of each nested level, and the number of blocks that those levels have.
    nested: Vec<Vec<usize>>,
    nested_blocks: usize,
}

impl Cluster {
    fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let positions = self.positions[row * self.scales.cols..].iter().zip(self.scales.row(row));
        let levels = positions.filter_map(|(&at, &scale)| Some((at?, scale)));
        levels.chain((self.levels.len()..).zip(self.values.row(row).iter().copied()))
    }

    /// Calls `visit` with the rows of each nested level, each of its blocks, their weight and their
    /// weighted mean. For a block of slopes, those are the sum of squares and the coefficients.
    fn for_each_nested(&self, mut visit: impl FnMut(&[usize], usize, f64, &[f64])) {
        let mut mean = vec![0.0; self.levels.len() + self.values.cols];
        for rows in &self.nested {
            for block in 0..self.nested_blocks {
                let weighted = |row: usize| self.weights[row] * self.scales[(row, block)];
                let total: f64 = rows.iter().map(|&r| weighted(r) * self.scales[(r, block)]).sum();
                if total == 0.0 {
                    continue;
                }
                mean.fill(0.0);
                for &row in rows {
                    self.entries(row)
                        .for_each(|(j, value)| mean[j] += weighted(row) / total * value);
                }
                visit(rows, block, total, &mean);
            }
        }
    }

    /// A matrix with the cross-products of the scaled rows, once the nested levels are out of them.
    fn factor(&self, sandwich: &Sandwich<'_>) -> Result<Matrix> {
        let (rows, width) = (self.weights.len(), self.levels.len() + self.values.cols);
        let bytes = 48 * (rows.min(width) * width) as u64 + 8 * self.levels.len().pow(2) as u64;
        sandwich.control.reserve(bytes, "the leverages of one cluster", "use CRV1")?;
        if rows <= width {
            let mut u = Matrix::zeros(rows, width);
            (0..rows).for_each(|row| self.entries(row).for_each(|(j, value)| u[(row, j)] = value));
            self.for_each_nested(|rows, block, _, mean| {
                rows.iter().for_each(|&row| axpy(u.row_mut(row), -self.scales[(row, block)], mean))
            });
            (0..rows).for_each(|row| {
                u.row_mut(row).iter_mut().for_each(|v| *v *= self.weights[row].sqrt())
            });
            return Ok(u);
        }
        let mut gram = Matrix::zeros(width, width);
        for (row, weight) in self.weights.iter().enumerate() {
            for (i, left) in self.entries(row) {
                self.entries(row).for_each(|(j, right)| gram[(i, j)] += weight * left * right);
            }
        }
        let before = gram.diagonal();
        self.for_each_nested(|_, _, total, mean| {
            for (i, left) in mean.iter().enumerate().filter(|entry| *entry.1 != 0.0) {
                axpy(gram.row_mut(i), -total * left, mean);
            }
        });
        for j in 0..width {
            if gram[(j, j)] <= DEPENDENT * before[j] {
                (0..width).for_each(|i| (gram[(i, j)], gram[(j, i)]) = (0.0, 0.0));
            }
        }
        cholesky_dropping(&mut gram, DEPENDENT, sandwich.control)?;
        Ok(gram)
    }
}

impl Context<'_> {
    fn load(&self, rows: &[u32], block: &mut RowBlock<'_>, scratch: &mut Matrix) -> Cluster {
        let (effects, k) = (block.layout.effects(), self.combinations.rows);
        let level = |e: usize, row: u32| {
            (effects[e].offset + self.table.codes[effects[e].factor].get(row as usize)) as u32
        };
        let mut by_level: HashMap<u32, Vec<usize>> = HashMap::new();
        for (i, &row) in rows.iter().enumerate().filter(|_| !effects.is_empty()) {
            by_level.entry(level(0, row)).or_default().push(i);
        }
        by_level.retain(|&level, rows| rows.len() as u64 == self.sizes[level as usize]);
        let touched =
            || rows.iter().flat_map(|&row| (0..effects.len()).map(move |e| level(e, row)));
        let nested_blocks = block.layout.eliminated_blocks();
        let is_nested = |&level: &u32| {
            let count = effects[0].levels as u32;
            level / count < nested_blocks as u32 && by_level.contains_key(&(level % count))
        };
        let mut levels: Vec<u32> = touched().filter(|level| !is_nested(level)).collect();
        levels.sort_unstable();
        levels.dedup();
        let positions = touched().map(|level| levels.binary_search(&level).ok()).collect();
        let mut nested: Vec<_> = by_level.into_values().collect();
        nested.sort_unstable();

        let (mut values, mut weights, mut residuals) =
            (Matrix::zeros(rows.len(), k + 1), Vec::new(), [0.0; BLOCK]);
        let mut scales = Matrix::zeros(rows.len(), effects.len());
        for picked in rows.chunks(BLOCK) {
            block.load(&Selection::Picked(picked));
            block.project(&self.whitening, scratch);
            block.dot(&self.residual, &mut residuals);
            for (i, residual) in residuals.iter().enumerate().take(picked.len()) {
                let row = values.row_mut(weights.len());
                row[..k].copy_from_slice(&scratch.row(i)[..k]);
                row[k] = *residual;
                let own = scales.row_mut(weights.len()).iter_mut().zip(&block.keyed);
                own.for_each(|(scale, keyed)| *scale = keyed.scales[i]);
                weights.push(block.weights[i]);
            }
        }
        Cluster { levels, weights, positions, scales, values, nested, nested_blocks }
    }

    fn add(&self, cluster: &Cluster, sums: &mut Sums) -> Result<()> {
        let control = self.sandwich.control;
        let (p, k) = (cluster.levels.len(), self.combinations.rows);
        let r = cluster.factor(self.sandwich)?;
        let (r_levels, r_slopes) = (r.view().subcols(0, p), r.view().subcols(p, k));
        let inverse = self.submatrices.among(&cluster.levels, control)?;
        let mut hat = product(product(r_levels, inverse.view()).view(), r_levels.transpose());
        hat.add_scaled(1.0, &product(r_slopes, r_slopes.transpose()));
        let (values, vectors) = hat.into_eigen(control)?;

        // Everything below is in the basis of H's eigenvectors.
        let r = product(vectors.view().transpose(), r.view());
        let mut a = product(r.view().subcols(p, k), self.combinations.view());
        let plain_scores = product(a.view().transpose(), r.view().subcols(p + k, 1));
        for (i, value) in values.iter().enumerate() {
            let room = 1.0 - value;
            if room < UNIT_LEVERAGE {
                let size =
                    |j: usize| (0..k).map(|s| self.combinations[(s, j)].powi(2)).sum::<f64>();
                (0..a.cols).for_each(|j| sums.resting[j] |= a[(i, j)].powi(2) > RESTING * size(j));
            }
            let power =
                if self.adjustment == Adjustment::BellMcCaffrey { room.sqrt() } else { room };
            a.row_mut(i)
                .iter_mut()
                .for_each(|a| *a = if room < UNIT_LEVERAGE { 0.0 } else { *a / power });
        }
        let t = product(a.view().transpose(), r.view());
        let scores: Vec<f64> = (0..t.rows).map(|j| t[(j, p + k)]).collect();
        let other_side = match self.adjustment {
            Adjustment::BellMcCaffrey | Adjustment::Jackknife => &scores[..],
            Adjustment::WeidnerZylkin => &plain_scores.data[..],
        };
        (0..t.rows).for_each(|j| axpy(sums.squares.row_mut(j), scores[j], other_side));
        if let Some(loadings) = &mut sums.loadings {
            loadings.push(&cluster.levels, t.view().subcols(0, p + k), &a, &values);
        }
        Ok(())
    }
}
