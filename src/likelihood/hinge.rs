//! The [squared hinge](Hinge) at a share of a step.

use serde::{Deserialize, Serialize};

use super::pass::{Fitted, Point, RowSums};
use crate::control::Control;
use crate::design::Hinge;
use crate::error::Result;
use crate::index::{Codebook, Selection};
use crate::parallel::BLOCK;
use crate::rows::Rows;

/// How many of the pass's results are sums. The others are maxima.
const SUMS: usize = 4;

#[derive(Serialize, Deserialize)]
pub(crate) struct AlongHinge {
    pub(crate) point: Point,
    pub(crate) step: Vec<f64>,
    pub(crate) share: f64,
}

#[derive(Clone, Copy)]
pub(crate) struct Trial {
    /// How fast half the loss falls with the share: at the start, and here.
    pub(crate) first_descent: f64,
    pub(crate) descent: f64,
    pub(crate) curvature: f64,
    pub(crate) candidates: f64,
    /// The most that any row's residual has changed.
    pub(crate) change: f64,
    /// The largest residual of a candidate, and that of any other row.
    pub(crate) shortfall: f64,
    pub(crate) departure: f64,
}

impl AlongHinge {
    pub(crate) fn trial(&self, rows: &Rows<'_>, control: &Control) -> Result<Trial> {
        let sums = rows.run(self, control)?;
        Ok(Trial {
            first_descent: sums[0],
            descent: sums[1],
            curvature: sums[2],
            candidates: sums[3],
            change: sums[4],
            shortfall: sums[5],
            departure: sums[6],
        })
    }
}

impl RowSums for AlongHinge {
    const NAME: &'static str = "hinge";

    fn point(&self) -> &Point {
        &self.point
    }

    fn len(&self, _: &Codebook) -> usize {
        SUMS + 3
    }

    fn add_block(&self, sums: &mut [f64], fitted: &Fitted<'_>, _: &Selection<'_>) {
        let iterate = &self.point.iterate;
        let Some(hinge) = &iterate.hinge else { return };
        let signs = hinge.signs(iterate.likelihood.family, &fitted.block, fitted.outcomes());
        let mut moves = [0.0; BLOCK];
        fitted.block.dot(&self.step, &mut moves);
        for ((row, sign), moved) in fitted.rows().zip(signs).zip(moves) {
            let product = row.predictor + self.share * moved;
            let before = Hinge::residual(sign, row.predictor);
            let after = Hinge::residual(sign, product);
            let is_candidate = sign != 0.0;
            let own = [
                before * moved,
                after * moved,
                if sign * product < 1.0 { moved * moved } else { 0.0 },
                f64::from(is_candidate),
                (after - before).abs(),
                if is_candidate { after.abs() } else { 0.0 },
                if is_candidate { 0.0 } else { after.abs() },
            ];
            Self::combine(sums, &own);
        }
    }

    #[inline]
    fn combine(sums: &mut [f64], other: &[f64]) {
        let (sums, maxima) = sums.split_at_mut(SUMS);
        sums.iter_mut().zip(other).for_each(|(own, other)| *own += other);
        maxima.iter_mut().zip(&other[SUMS..]).for_each(|(own, &other)| *own = own.max(other));
    }
}
