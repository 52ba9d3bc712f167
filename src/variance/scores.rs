//! The sandwich for a few combinations of the parameters.
//!
//! Each row is projected on the combinations' influence, so its score is already a change in the
//! estimates, and the sums of squares of the scores are the covariance itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::leverage::Leverage;
use crate::control::Control;
use crate::design::{Block, Layout};
use crate::error::Result;
use crate::index::{Codebook, Pass, Schema, Table};
use crate::matrix::{Matrix, axpy};
use crate::normal::{Multiplier, Sweep, Target, add_products};
use crate::parallel::{BLOCK, blocks, lane_for, reduce};

/// A leverage this close to one is one: the row's residual is rounding error, and says nothing.
pub(super) const UNIT_LEVERAGE: f64 = 1e-9;

/// Multiplies each row by its weight and its residual.
#[derive(Serialize, Deserialize)]
pub(crate) struct Residual(pub(super) Vec<f64>);

impl Multiplier for Residual {
    fn fill(&self, block: &mut Block<'_>, _: &mut Matrix, out: &mut [f64]) {
        block.dot(&self.0, out);
        out[..block.len].iter_mut().zip(&block.weights).for_each(|(out, weight)| *out *= weight);
    }
}

/// Multiplies each row by the square of its score's multiplier, over a power of 1 - h.
#[derive(Serialize, Deserialize)]
pub(crate) struct SquaredResidual {
    pub(super) residual: Vec<f64>,
    pub(super) leverage: Option<(Arc<Leverage>, i32)>,
}

/// The same, counting the rows with a leverage of one as it goes.
pub(super) struct Counting<'a>(pub(super) &'a SquaredResidual, pub(super) AtomicU64);

impl Multiplier for Counting<'_> {
    fn fill(&self, block: &mut Block<'_>, scratch: &mut Matrix, out: &mut [f64]) {
        let out = &mut out[..block.len];
        block.dot(&self.0.residual, out);
        // Copies of a row are independent observations, so a frequency enters once and not twice.
        let frequency = block.has_frequencies();
        for (out, &weight) in out.iter_mut().zip(&block.weights) {
            *out *= *out * weight * if frequency { 1.0 } else { weight };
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
        Sweep { table, layout, projection, multiplier: Some(&counting), control }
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
}

pub(super) const FEWER_CLUSTERS: &str =
    "use robust errors or coarser clusters, or allow more memory";

impl Pass for ClusterScores {
    const NAME: &'static str = "cluster scores";
    type Sums = Vec<Matrix>;

    fn zero(&self, codebook: &Codebook, control: &Control) -> Result<Self::Sums> {
        let clusters =
            self.factors.iter().flat_map(|&f| self.residuals.iter().map(move |_| codebook.len(f)));
        let width = self.influence.cols;
        let bytes = 8 * (clusters.clone().sum::<usize>() * width) as u64;
        control.reserve(bytes, "summing the scores of each cluster", FEWER_CLUSTERS)?;
        Ok(clusters.map(|clusters| Matrix::zeros(clusters, width)).collect())
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        let sweep = Sweep {
            table,
            layout: &self.layout,
            projection: Some(&self.influence),
            multiplier: None,
            control,
        };
        let [residual] = &self.residuals[..] else {
            let mut tables = self.factors.iter().zip(sums.chunks_mut(self.residuals.len()));
            return tables
                .try_for_each(|(&factor, tables)| sweep.run_each(factor, &self.residuals, tables));
        };
        let targets = self.factors.iter().zip(sums);
        let targets =
            targets.map(|(&factor, sums)| Target { factor, scaled_by: None, sums: &mut sums.data });
        Sweep { multiplier: Some(residual), ..sweep }.run(targets.collect(), None)
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        sums.iter_mut().zip(other).for_each(|(own, other)| own.add_scaled(1.0, &other));
        Ok(())
    }
}

/// `left' right`, for two tall matrices of the same padded shape.
pub(super) fn products(left: &Matrix, right: &Matrix, control: &Control) -> Result<Matrix> {
    let width = left.cols;
    let lane = |rows| {
        let mut sum = Matrix::zeros(width, width);
        for rows in blocks(rows, 4 * BLOCK).filter(|_| width > 0) {
            let cells = rows.start * width..rows.end * width;
            add_products(&left.data[cells.clone()], &right.data[cells], width, &mut sum.data);
        }
        control.check().map(|()| sum)
    };
    reduce(0..left.rows, lane_for(left.rows, width), &lane, &|a, b| a.add_scaled(1.0, &b))
}

/// The sum of products of the scores of each series, with Bartlett's weights over `lag` periods.
///
/// `cells` gives each row of `scores` its series and its period.
pub(super) fn bartlett(
    scores: &Matrix,
    cells: &[(usize, usize)],
    lag: usize,
    control: &Control,
) -> Result<Matrix> {
    let mut order: Vec<usize> = (0..cells.len()).collect();
    order.sort_by_key(|&cell| cells[cell]);
    // Half of each cell's own scores and the weighted earlier ones; symmetry supplies the rest.
    let mut earlier = scores.clone().scaled(0.5);
    for (at, &cell) in order.iter().enumerate() {
        control.check()?;
        let (series, period) = cells[cell];
        let within = |&&other: &&usize| cells[other].0 == series && period - cells[other].1 <= lag;
        for &other in order[..at].iter().rev().take_while(within) {
            let weight = 1.0 - (period - cells[other].1) as f64 / (lag as f64 + 1.0);
            axpy(earlier.row_mut(cell), weight, scores.row(other));
        }
    }
    Ok(products(scores, &earlier, control)?.symmetrised().scaled(2.0))
}
