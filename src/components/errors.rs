//! Standard errors of the leave-out moments, and of linear functions of the effects.
//!
//! A leave-out moment is `y'Cy`, with `C = B - (ΛM + MΛ) / 2` and M the residual maker. Its variance
//! is `4 Σ σᵤ² E(Cy)ᵤ² - 2 tr(CΩCΩ)`. The trace has no exact form that a factor can afford, and leaving
//! it out can only widen an interval, by √2 at most. `Cy` takes one solve for each moment.
//!
//! A unit's own estimate of σᵤ² is too noisy here, and is correlated with `(Cy)ᵤ`. It is replaced by a
//! mean of `ω e² / (1 - P)` over the units with a like P and B.

use super::bias::{Bias, UnitBias};
use super::moments::{Moments, MomentsCovariance};
use super::panel::{Match, Panel, Side};
use crate::control::Control;
use crate::error::Result;
use crate::matrix::panel::panels;
use crate::matrix::{Matrix, axpy};
use crate::parallel::add;

/// The grid has so many nodes in P, from zero to one, and in the logarithm of the firms' B.
const LEVERAGES: usize = 5;
const SPREADS: usize = 16;
/// Its nodes in B are at this value times the powers of four, less this value.
const LEAST_SPREAD: f64 = 1e-3;
/// Stayers have a plane of their own.
const NODES: usize = 2 * LEVERAGES * SPREADS;

/// The four nodes around a unit, and its shares in them. These change continuously with P and B, so
/// that rounding moves no unit to another bin.
fn nodes(pair: &Match<'_>, bias: UnitBias) -> [(usize, f64); 4] {
    let around = |position: f64, nodes: usize| {
        let position = position.clamp(0.0, (nodes - 1) as f64);
        let below = (position as usize).min(nodes - 2);
        [(below, (below + 1) as f64 - position), (below + 1, position - below as f64)]
    };
    let leverages = around((1.0 - bias.inflation.recip()) * (LEVERAGES - 1) as f64, LEVERAGES);
    let spread = (bias.weight.firms / bias.inflation).max(0.0);
    let spreads = around((1.0 + spread / LEAST_SPREAD).log2() / 2.0, SPREADS);
    std::array::from_fn(|corner| {
        let ((row, across), (column, along)) = (leverages[corner / 2], spreads[corner % 2]);
        ((usize::from(pair.is_stayer) * LEVERAGES + row) * SPREADS + column, across * along)
    })
}

/// The mean variance of the units at each node.
fn smooth_variances(panel: &Panel, bias: &Bias) -> Vec<f64> {
    let mut totals = Matrix::zeros(NODES, 2);
    let parts = panel.map_runs(|workers| {
        let mut sums = Matrix::zeros(NODES, 2);
        for pair in panel.matches(workers) {
            for (position, unit) in (pair.first_unit..).zip(pair.units) {
                let bias = bias.of_unit(position);
                let own = [unit.product(0.0) * bias.inflation, unit.copies];
                for (node, share) in nodes(&pair, bias) {
                    axpy(sums.row_mut(node), share, &own);
                }
            }
        }
        sums
    });
    parts.for_each(|sums| totals.add_scaled(1.0, &sums));
    let mean = |sums: &[f64]| if sums[1] > 0.0 { sums[0] / sums[1] } else { 0.0 };
    (0..NODES).map(|node| mean(totals.row(node))).collect()
}

/// The effects whose fitted values are `By + HΛy / 2`, with a column for each moment.
fn solve_gradients(panel: &Panel, units: &[UnitBias], control: &Control) -> Result<Matrix> {
    let workers = panel.table().rows();
    let mut sides = Matrix::zeros(workers + panel.table().cols, 3);
    for pair in panel.matches(0..workers) {
        let alpha = pair.weight * panel.centred(Side::Workers)[pair.worker];
        let psi = pair.weight * panel.centred(Side::Firms)[pair.firm];
        let mut shared = Moments::default();
        for (unit, bias) in pair.units.iter().zip(&units[pair.first_unit..]) {
            let outcome = panel.fitted(&pair) + unit.residual;
            shared += bias.weight * (unit.copies * unit.weight * outcome / 2.0);
        }
        let of_worker = Moments { workers: alpha, firms: 0.0, cross: psi / 2.0 };
        let of_firm = Moments { workers: 0.0, firms: psi, cross: alpha / 2.0 };
        add(sides.row_mut(pair.worker), &(shared + of_worker).to_array());
        add(sides.row_mut(workers + pair.firm), &(shared + of_firm).to_array());
    }
    panel.effects.solve(&sides, control)
}

/// The covariance of the leave-out moments.
///
/// A simulated `Cy` has noise, which would add to its square. So one version of it is multiplied by
/// another from independent draws.
pub(crate) fn covariance_of_moments(
    panel: &Panel,
    bias: &Bias,
    control: &Control,
) -> Result<MomentsCovariance> {
    control.announce("computing the components' standard errors");
    let (variances, first_firm) = (smooth_variances(panel, bias), panel.table().rows());
    let solve = |units: &Vec<UnitBias>| solve_gradients(panel, units, control);
    let solutions = bias.versions.iter().map(solve).collect::<Result<Vec<_>>>()?;
    let versions = [0, solutions.len() - 1];
    let parts = panel.map_runs(|workers| {
        let mut sum = MomentsCovariance::default();
        for pair in panel.matches(workers) {
            for (position, unit) in (pair.first_unit..).zip(pair.units) {
                let nodes = nodes(&pair, bias.of_unit(position));
                let variance: f64 =
                    nodes.iter().map(|&(node, share)| share * variances[node]).sum();
                let weights = versions.map(|version| bias.versions[version][position].weight);
                let [a, b] = [0, 1].map(|k| {
                    let at = |level: usize| Moments::from_slice(solutions[versions[k]].row(level));
                    let own = weights[k] * (panel.fitted(&pair) / 2.0 + unit.residual);
                    at(pair.worker) + at(first_firm + pair.firm) - own
                });
                let scale = variance * unit.weight;
                sum.add_product(scale * unit.copies, a, b);
                sum.add_product(scale * unit.scatter, weights[0], weights[1]);
            }
        }
        sum
    });
    let mut covariance = MomentsCovariance::default();
    parts.for_each(|part| covariance.add(4.0 / (panel.divisor * panel.divisor), &part));
    control.check().map(|()| covariance)
}

/// The leave-out variance of each weighted sum of one side's centred effects. `weights` has a row for
/// each level. Such a sum is `c'y`, so its variance is `Σ cᵤ² σᵤ²`, whose estimate can be negative.
pub(crate) fn variances_of_sums(
    panel: &Panel,
    bias: &Bias,
    side: Side,
    weights: &Matrix,
    control: &Control,
) -> Result<Vec<f64>> {
    let (first_firm, sizes) = (panel.table().rows(), panel.weights(side));
    let first = if side == Side::Firms { first_firm } else { 0 };
    let mut variances = vec![0.0; weights.cols];
    for columns in panels(weights.cols) {
        let mut sides = Matrix::zeros(first_firm + panel.table().cols, columns.len());
        let mut totals = vec![0.0; columns.len()];
        (0..weights.rows).for_each(|level| add(&mut totals, &weights.row(level)[columns.clone()]));
        for (level, size) in sizes.iter().enumerate() {
            let row = sides.row_mut(first + level);
            row.copy_from_slice(&weights.row(level)[columns.clone()]);
            axpy(row, -size / panel.total, &totals);
        }
        let solution = panel.effects.solve(&sides, control)?;
        let parts = panel.map_runs(|workers| {
            let mut sums = vec![0.0; columns.len()];
            for pair in panel.matches(workers) {
                let mut variance = 0.0;
                for (position, unit) in (pair.first_unit..).zip(pair.units) {
                    let own = unit.product(panel.fitted(&pair)) * bias.of_unit(position).inflation;
                    variance += unit.weight * own;
                }
                let effects =
                    solution.row(pair.worker).iter().zip(solution.row(first_firm + pair.firm));
                sums.iter_mut()
                    .zip(effects)
                    .for_each(|(sum, (a, b))| *sum += variance * (a + b).powi(2));
            }
            sums
        });
        parts.for_each(|sums| add(&mut variances[columns.clone()], &sums));
    }
    Ok(variances)
}
