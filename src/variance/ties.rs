//! Finds the levels whose difference from their reference rests on a row of leverage one.
//!
//! Such a row, like the one move that links two groups of firms, has no residual, so a sandwich
//! leaves its noise out. No leverage is computed. The rows without a residual get random outcomes,
//! and all others zero. Those that the model then fits exactly have leverage one, or are identical
//! copies of such a row, and the levels that their outcomes move are the ones sought.

use serde::{Deserialize, Serialize};

use super::origins::Origins;
use super::sandwich::Sandwich;
use crate::control::Control;
use crate::design::{Layout, RowBlock};
use crate::error::Result;
use crate::index::{Codebook, Schema, Selection};
use crate::matrix::axpy;
use crate::parallel::{BLOCK, add, blocks, lane_for, reduce};
use crate::random::mix;
use crate::rows::{Pass, Table};

/// A residual may be zero below these shares of the others' size, and of its own terms'.
const OF_RESIDUALS: f64 = 1e-8;
const OF_TERMS: f64 = 1e-13;
/// What counts as nothing beside the random outcomes, which lie between one and two.
const NEGLIGIBLE: f64 = 1e-6;

/// For each level, whether it is tied to its reference by a row of leverage one. With `origins`,
/// whether it is so tied to most of the levels that have a share in its own.
pub(super) fn tied_levels(sandwich: &Sandwich<'_>, origins: Option<&Origins>) -> Result<Vec<bool>> {
    let Sandwich { system, regression, rows, control, .. } = *sandwich;
    let (design, layout) = (&system.design, &system.design.layout);
    let size = OF_RESIDUALS * regression.rss.sqrt()
        + OF_TERMS * regression.magnitude(system, |norms| norms.with_effects);
    let tolerance = size / system.total_weight.sqrt();
    let mut pass = ExactRows {
        layout: layout.clone(),
        residual: sandwich.residual(),
        tolerance,
        fitted: None,
    };
    let mut tied = vec![false; layout.levels()];
    for _ in ["without a residual", "and fitted exactly"] {
        let Some(sums) = rows.run(&pass, control)? else { return Ok(tied) };
        pass.fitted = Some(regression.solve(system, &sums, control)?);
    }
    let mut moved = pass.fitted.expect("both rounds found rows");
    layout.report(&mut moved, 1);
    let unit = |level| layout.loadings(level).map(|(_, weight)| weight.abs()).sum::<f64>();
    if let Some(origins) = origins {
        let medians = origins.medians(&moved);
        let distance = |level: usize| (moved[level] - medians[origins.group(level)]).abs();
        return Ok((0..tied.len())
            .map(|level| distance(level) > NEGLIGIBLE * unit(level))
            .collect());
    }
    for (block, effect) in layout.effects().iter().enumerate() {
        let origin = design.origin(block);
        let (base, least) = origin.map_or((0.0, 0.0), |origin| (moved[origin], unit(origin)));
        for level in effect.range() {
            tied[level] = (moved[level] - base).abs() > NEGLIGIBLE * unit(level).max(least);
        }
    }
    Ok(tied)
}

/// The pass that gives X'W times the random outcomes of the rows without a residual, if there are
/// any. With coefficients, only the rows whose outcomes those have `fitted` count.
#[derive(Serialize, Deserialize)]
pub(crate) struct ExactRows {
    layout: Layout,
    residual: Vec<f64>,
    tolerance: f64,
    fitted: Option<Vec<f64>>,
}

/// A row's random outcome. It follows from the row's content, so every pass gives it the same: the
/// last bits of its numbers are left out, since those can differ between passes.
fn random_outcome(block: &RowBlock<'_>, i: usize) -> f64 {
    let codes = block.keyed.iter().map(|keyed| u64::from(keyed.codes[i]));
    let effects = block.layout.effects().iter().zip(&block.keyed);
    let slopes = effects.filter(|(effect, _)| effect.is_scaled()).map(|(_, rows)| &rows.scales[i]);
    let values = block.values.row(i).iter().chain(slopes);
    let values = values.map(|&value| u64::from((value as f32).to_bits()));
    let hash = codes.chain(values).fold(0, |hash, word| mix(hash ^ word));
    f64::from_bits(1f64.to_bits() | hash >> 12)
}

fn accumulate(sums: &mut Option<Vec<f64>>, other: Option<Vec<f64>>) {
    match (sums, other) {
        (Some(sums), Some(other)) => add(sums, &other),
        (sums @ None, other) => *sums = other,
        (Some(_), None) => {}
    }
}

impl Pass for ExactRows {
    const NAME: &'static str = "exact rows";
    type Sums = Option<Vec<f64>>;

    fn zero(&self, _: &Codebook, _: &Control) -> Result<Self::Sums> {
        Ok(None)
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        let layout = &self.layout;
        let lane = |rows| {
            let (mut block, mut sums) = (RowBlock::new(layout, table), None);
            let (mut residuals, mut fitted) = ([0.0; BLOCK], [0.0; BLOCK]);
            for rows in blocks(rows, BLOCK) {
                control.check()?;
                block.load(&Selection::Run(rows));
                block.dot(&self.residual, &mut residuals);
                self.fitted.iter().for_each(|coefficients| block.dot(coefficients, &mut fitted));
                for i in (0..block.len).filter(|&i| residuals[i].abs() <= self.tolerance) {
                    let outcome = random_outcome(&block, i);
                    if self.fitted.is_some() && (fitted[i] - outcome).abs() > NEGLIGIBLE {
                        continue;
                    }
                    let sums: &mut Vec<f64> = sums.get_or_insert_with(|| vec![0.0; layout.order()]);
                    let weighted = block.weights[i] * outcome;
                    for (keyed, rows) in layout.keyed.iter().zip(&block.keyed) {
                        sums[keyed.offset + rows.codes[i] as usize] += weighted * rows.scales[i];
                    }
                    axpy(&mut sums[layout.dense_offset..], weighted, block.values.row(i));
                }
            }
            Ok(sums)
        };
        let lane_size = lane_for(table.rows, layout.order());
        accumulate(sums, reduce(0..table.rows, lane_size, &lane, &accumulate)?);
        Ok(())
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        accumulate(sums, other);
        Ok(())
    }
}
