//! Fits each level of one effect with all else held still.
//!
//! A level's score is a positive sum P less another, Q. Adding ln(P/Q) to the level makes that zero
//! under the Poisson and the Gamma, however far off it was, and nearly so under the others. Newton's
//! method would come down from a mean that is too high by one unit of η a step.

use serde::{Deserialize, Serialize};

use super::pass::{Fitted, FittedRow, Point, RowSums};
use crate::family::{Information, Likelihood};
use crate::index::{Codebook, Selection};
use crate::model::Family;
use crate::parallel::BLOCK;

/// A logit's coefficients are about so many times a probit's.
const LOGIT_TO_PROBIT: f64 = 1.6;

/// The pass that gives P and Q for each level of an effect, or else for all the rows together.
#[derive(Serialize, Deserialize)]
pub(crate) struct Balance {
    pub(crate) point: Point,
    pub(crate) effect: Option<usize>,
}

impl Balance {
    /// What to add to each level, from the pass's sums.
    pub(crate) fn shifts(family: Family, sums: &[f64]) -> impl Iterator<Item = f64> {
        let scale = if family == Family::Probit { LOGIT_TO_PROBIT.recip() } else { 1.0 };
        let shifts = sums.as_chunks().0.iter().map(move |[up, down]| scale * (up / down).ln());
        shifts.map(|shift| if shift.is_finite() { shift } else { 0.0 })
    }
}

#[inline(always)]
fn sides(family: Family, FittedRow { outcome, predictor, .. }: FittedRow) -> [f64; 2] {
    let score =
        || Likelihood::of(family).derivatives(Information::Observed, outcome, predictor).score;
    match family {
        Family::Poisson | Family::NegativeBinomial => [outcome, family.mean(predictor)],
        Family::Gamma => [outcome / family.mean(predictor), 1.0],
        Family::Logit | Family::Probit | Family::Gaussian => {
            let score = score();
            [score.max(0.0), (-score).max(0.0)]
        }
    }
}

impl RowSums for Balance {
    const NAME: &'static str = "balance";

    fn point(&self) -> &Point {
        &self.point
    }

    fn len(&self, _: &Codebook) -> usize {
        2 * self.effect.map_or(1, |effect| self.point.layout.keyed[effect].levels)
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, _: &Selection<'_>) {
        let (family, sums) = (self.point.iterate.likelihood.family, sums.as_chunks_mut::<2>().0);
        let codes = self.effect.map(|effect| &fitted.block.keyed[effect].codes);
        let (mut ups, mut downs) = ([0.0; BLOCK], [0.0; BLOCK]);
        family.specialise(
            #[inline(always)]
            |family| {
                for (i, row) in fitted.rows().enumerate() {
                    let [up, down] = sides(family, row);
                    (ups[i], downs[i]) = (row.weight * up, row.weight * down);
                }
            },
        );
        for i in 0..fitted.block.len.min(BLOCK) {
            let own = &mut sums[codes.map_or(0, |codes| codes[i] as usize)];
            *own = [own[0] + ups[i], own[1] + downs[i]];
        }
    }
}
