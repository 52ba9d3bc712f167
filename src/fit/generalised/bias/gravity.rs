//! Weidner and Zylkin's bias of a Poisson model with exporter-time, importer-time and pair effects.
//!
//! A pair has, over the T periods, the residuals S, the shares p of its means and the information
//! M = Y (diag p - pp′), where Y is its total. For each exporter and each importer, summing over its n
//! partners, let A = (ΣM)⁻ and B = A (ΣSS′) A. The bias of the slopes' score is linear in the rows'
//! regressors, and each of a pair's two countries gives them the multipliers
//!
//! ```text
//! n / (n - 1) M (AS + diag(B) / 2 - Bp)
//! ```
//!
//! It costs T² for each pair and T³ for each country.

use super::panel::{Panel, by_row};
use super::{in_memory, refusal};
use crate::design::RowBlock;
use crate::error::Result;
use crate::fit::result::Live;
use crate::index::Selection;
use crate::likelihood::Point;
use crate::linalg::product;
use crate::matrix::Matrix;
use crate::parallel::{BLOCK, blocks, map};

/// An eigenvalue of a country's information, scaled by its means, is zero below this.
const SINGULAR: f64 = 1e-11;

/// Each row's period, residual and mean.
struct Flows {
    periods: Vec<u32>,
    residuals: Vec<f64>,
    means: Vec<f64>,
    count: usize,
}

/// Minus the expectation of the score, by coordinate.
pub(super) fn score_bias(live: &Live<'_>, point: &Point, panel: &Panel) -> Result<Vec<f64>> {
    let (table, control) = (in_memory(live, "for a Poisson model")?, &live.control);
    let Some(time) = panel.time else { return Err(refusal("without periods")) };
    let flows = Flows {
        periods: Panel::codes(table, &panel.others[0], time),
        residuals: by_row(live, point, table, |row| row.score)?,
        means: by_row(live, point, table, |row| row.weight)?,
        count: table.codebook.len(time),
    };
    let bytes = 64 * (flows.count * flows.count * rayon::current_num_threads()) as u64;
    control.reserve(bytes, "correcting the bias", "use fewer periods")?;
    let units = Panel::codes(table, &panel.unit, panel.unit.factor);
    let sorted = panel.sorted(table, &units, &flows.periods)?;

    let mut multipliers = vec![0.0; table.rows];
    for (side, effect) in panel.others.iter().enumerate() {
        let countries = Panel::codes(table, effect, panel.countries[side]);
        let mut pairs = vec![Vec::new(); table.codebook.len(panel.countries[side])];
        for rows in sorted.chunk_by(|&a, &b| units[a] == units[b]) {
            if rows.iter().any(|&row| countries[row] != countries[rows[0]]) {
                return Err(refusal(format!(
                    "unless each level of {} has one exporter and one importer",
                    table.schema.name(panel.unit.factor)
                )));
            }
            pairs[countries[rows[0]] as usize].push(rows);
        }
        let partners = table.codebook.len(panel.countries[1 - side]) as f64;
        let factor = partners / (partners - 1.0).max(1.0);
        let own =
            map(pairs.iter(), |pairs| control.check().and_then(|()| flows.multipliers(pairs)));
        for (pairs, own) in pairs.iter().zip(own) {
            let rows = pairs.iter().flat_map(|rows| rows.iter());
            rows.zip(own?).for_each(|(&row, value)| multipliers[row] += factor * value);
        }
    }

    let mut sums = vec![0.0; point.layout.order()];
    let (mut block, mut own) = (RowBlock::new(&point.layout, table), [0.0; BLOCK]);
    for rows in blocks(0..table.rows, BLOCK).map(Selection::Run) {
        control.check()?;
        block.load(&rows);
        rows.read(&multipliers, &mut own, |value| value);
        block.add_rows(&own, &mut sums);
    }
    Ok(sums)
}

impl Flows {
    fn period(&self, row: usize) -> usize {
        self.periods[row] as usize
    }

    fn total(&self, rows: &[usize]) -> f64 {
        rows.iter().map(|&row| self.means[row]).sum()
    }

    /// A and B for one country, from the rows of each of its pairs.
    fn inverse_and_variance(&self, pairs: &[&[usize]]) -> Result<(Matrix, Matrix)> {
        let count = self.count;
        let (mut information, mut meat) =
            (Matrix::zeros(count, count), Matrix::zeros(count, count));
        let mut sizes = vec![0.0; count];
        for rows in pairs {
            let total = self.total(rows);
            for &a in *rows {
                sizes[self.period(a)] += self.means[a];
                for &b in *rows {
                    let at = (self.period(a), self.period(b));
                    information[at] += self.means[a] * (f64::from(a == b) - self.means[b] / total);
                    meat[at] += self.residuals[a] * self.residuals[b];
                }
            }
        }
        // Any generalised inverse serves, so it may be that of a well-scaled matrix.
        let scale = |t: usize| if sizes[t] > 0.0 { sizes[t].sqrt().recip() } else { 0.0 };
        let scaled =
            Matrix::from_fn(count, count, |s, t| scale(s) * information[(s, t)] * scale(t));
        let (values, vectors) = scaled.eigen()?;
        let root = Matrix::from_fn(count, count, |t, k| match values[k] > SINGULAR {
            true => scale(t) * vectors[(t, k)] / values[k].sqrt(),
            false => 0.0,
        });
        let inverse = product(root.view(), root.view().transpose());
        let variance = product(product(inverse.view(), meat.view()).view(), inverse.view());
        Ok((inverse, variance))
    }

    /// What one country gives each row of its pairs, in their order.
    fn multipliers(&self, pairs: &[&[usize]]) -> Result<Vec<f64>> {
        let ((inverse, variance), mut all) = (self.inverse_and_variance(pairs)?, Vec::new());
        for rows in pairs {
            let total = self.total(rows);
            let direction = |&row: &usize| {
                let own = self.period(row);
                let terms = rows.iter().map(|&other| {
                    let at = (own, self.period(other));
                    inverse[at] * self.residuals[other] - variance[at] * self.means[other] / total
                });
                terms.sum::<f64>() + variance[(own, own)] / 2.0
            };
            let directions: Vec<f64> = rows.iter().map(direction).collect();
            let both = || rows.iter().map(|&row| self.means[row]).zip(&directions);
            let average = both().map(|(mean, direction)| mean * direction).sum::<f64>() / total;
            all.extend(both().map(|(mean, direction)| mean * (direction - average)));
        }
        Ok(all)
    }
}
