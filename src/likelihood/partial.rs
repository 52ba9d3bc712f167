//! Sums of the rows' partial effects Δ, and of their gradients in every parameter.
//!
//! With x a row's coordinates and b the coefficients, a derivative is Δ = μ′(x′b) d′b, where d is the
//! derivative of x. A difference is Δ = μ(x₁′b) - μ(x₀′b). Each change costs about one light pass.

use serde::{Deserialize, Serialize};

use super::incidental::Incidental;
use super::pass::{Fitted, Point, RowSums};
use crate::design::{Displacement, Setting, Varied};
use crate::index::{Codebook, Selection};
use crate::model::Family;
use crate::parallel::BLOCK;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    Derivative(Varied),
    Difference { from: Setting, to: Setting },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PartialEffects {
    pub(crate) point: Point,
    pub(crate) changes: Vec<Change>,
    /// A row whose product with these exceeds one is unlike any that was fitted. It may be empty.
    pub(crate) aliases: Vec<f64>,
    /// Given if the effects' noise is to be corrected for.
    pub(crate) incidental: Option<Incidental>,
}

/// One change's sums over the rows, times their weights.
pub(crate) struct PartialSums<'s> {
    pub(crate) gradient: &'s [f64],
    /// NaN if any row's is not determined.
    pub(crate) effect: f64,
    /// What the noise of each row's own levels adds to that on average, if they were unbiased.
    pub(crate) noise: f64,
    pub(crate) weight: f64,
}

/// The sums that follow each gradient.
const TOTALS: usize = 3;

impl PartialEffects {
    fn stride(&self) -> usize {
        self.point.layout.order() + TOTALS
    }

    pub(crate) fn each<'s>(&self, sums: &'s [f64]) -> impl Iterator<Item = PartialSums<'s>> {
        sums.chunks(self.stride()).filter_map(|own| {
            let (gradient, &[effect, noise, weight]) = own.split_last_chunk::<TOTALS>()?;
            Some(PartialSums { gradient, effect, noise, weight })
        })
    }

    /// How far the rows' predictors move. NaN where the data do not determine that, once the move is
    /// scaled to a typical size by the `units`.
    fn moves(&self, displacement: &Displacement, units: &[f64]) -> [f64; BLOCK] {
        let mut moves = displacement.dot(&self.point.iterate.coefficients);
        if !self.aliases.is_empty() {
            let departures = displacement.dot(&self.aliases);
            for ((moved, departure), unit) in moves.iter_mut().zip(departures).zip(units) {
                if (departure * unit).abs() > 1.0 {
                    *moved = f64::NAN;
                }
            }
        }
        moves
    }

    /// Each row's Δ and its first two derivatives in η. What its displacements add goes to `gradient`.
    fn effects(
        &self,
        change: &Change,
        fitted: &Fitted<'_>,
        rows: &Selection<'_>,
        gradient: &mut [f64],
    ) -> [[f64; 3]; BLOCK] {
        let (family, block) = (self.point.iterate.likelihood.family, &fitted.block);
        let (mut effects, mut multipliers) = ([[0.0; 3]; BLOCK], [0.0; BLOCK]);
        match change {
            Change::Derivative(varied) => {
                let (derivative, mut buffer) = (varied.derivative(block, rows), [0.0; BLOCK]);
                let values = block.table.numbers(varied.number, rows, &mut buffer);
                let moves = self.moves(&derivative, values);
                for (i, row) in fitted.rows().enumerate() {
                    let [_, slopes @ ..] = family.mean_derivatives(row.predictor);
                    effects[i] = slopes.map(|slope| slope * moves[i]);
                    multipliers[i] = row.weight * slopes[0];
                }
                derivative.add_rows(&multipliers, gradient);
            }
            Change::Difference { from, to } => {
                for (setting, sign) in [(from, -1.0), (to, 1.0)] {
                    let displacement = setting.displacement(block, rows);
                    let moves = self.moves(&displacement, &[1.0; BLOCK]);
                    for (i, row) in fitted.rows().enumerate() {
                        // The rest of a linear predictor cancels, and would only cost digits.
                        let rest = if family == Family::Gaussian { 0.0 } else { row.predictor };
                        let means = family.mean_derivatives(rest + moves[i]);
                        effects[i]
                            .iter_mut()
                            .zip(means)
                            .for_each(|(own, mean)| *own += sign * mean);
                        multipliers[i] = sign * row.weight * means[1];
                    }
                    displacement.add_rows(&multipliers, gradient);
                }
            }
        }
        effects
    }
}

impl RowSums for PartialEffects {
    const NAME: &'static str = "partial effects";

    fn point(&self) -> &Point {
        &self.point
    }

    fn len(&self, _: &Codebook) -> usize {
        self.changes.len() * self.stride()
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, rows: &Selection<'_>) {
        let noise = self.incidental.as_ref().map(|own| own.noise(&fitted.block, rows));
        for (change, sums) in self.changes.iter().zip(sums.chunks_mut(self.stride())) {
            let (gradient, totals) = sums.split_at_mut(self.point.layout.order());
            let effects = self.effects(change, fitted, rows, gradient);
            let (mut multipliers, mut own) = ([0.0; BLOCK], [0.0; TOTALS]);
            for (i, row) in fitted.rows().enumerate() {
                let [effect, first, second] = effects[i];
                let bias = noise.as_ref().map_or(0.0, |noise| noise.bias(i, first, second));
                Self::combine(&mut own, &[effect, bias, 1.0].map(|term| row.weight * term));
                multipliers[i] = row.weight * first;
            }
            fitted.block.add_rows(&multipliers, gradient);
            Self::combine(totals, &own);
        }
    }
}

/// The pass that counts, for each of some columns, the rows in which it is neither zero nor one.
#[derive(Serialize, Deserialize)]
pub(crate) struct NonBinary {
    pub(crate) point: Point,
    pub(crate) numbers: Vec<usize>,
}

impl RowSums for NonBinary {
    const NAME: &'static str = "non-binary";

    fn point(&self) -> &Point {
        &self.point
    }

    fn len(&self, _: &Codebook) -> usize {
        self.numbers.len()
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, rows: &Selection<'_>) {
        let mut buffer = [0.0; BLOCK];
        for (sum, &number) in sums.iter_mut().zip(&self.numbers) {
            let values = fitted.block.table.numbers(number, rows, &mut buffer);
            *sum += values.iter().filter(|&&value| value != 0.0 && value != 1.0).count() as f64;
        }
    }
}
