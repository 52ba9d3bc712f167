//! How many results are expected to miss the tolerance, now and after more draws.
//!
//! A result's *margin* is the distance that it may be off, in its own standard deviations. It grows
//! with the root of the draws. A histogram of the margins is all that a forecast needs.

use std::ops::Range;

use super::signs::PANEL;
use crate::parallel::{GRAIN, add, fold_tree};

/// The expected share of misses. It is far below the 1% that is promised, because results miss in
/// groups.
const MISSES: f64 = 0.003;
/// The chance of any miss among so few results that none may miss.
const ANY_MISS: f64 = 0.005;
/// A margin is binned by the leading bits of a single-precision number: sixteen bins to an octave.
const DROPPED_BITS: u32 = 19;
const BINS: usize = 1 << (31 - DROPPED_BITS);
/// Forecasts end here.
const MOST_DRAWS: usize = 1 << 30;

pub(super) struct Margins {
    /// The middle of each bin that is not empty and its count, with the widest margin first.
    bins: Vec<(f64, f64)>,
    count: usize,
    draws: usize,
}

/// The chance that a t statistic with `draws` degrees of freedom lies beyond `margin` on either side.
/// It is close enough for a forecast: Wallace's normal deviate, in a bound on Mills's ratio.
fn chance_of_miss(margin: f64, draws: f64) -> f64 {
    let z = (draws * (margin * margin / draws).ln_1p()).sqrt();
    let density = (-z * z / 2.0).exp() / std::f64::consts::TAU.sqrt();
    4.0 * density / (z + (z * z + 8.0 / std::f64::consts::PI).sqrt())
}

impl Margins {
    /// Of the results in `range` after so many draws. One that is exact has an infinite margin.
    pub(super) fn new(
        range: Range<usize>,
        draws: usize,
        margin: impl Fn(usize) -> f64 + Sync,
    ) -> Self {
        let lane = |results: Range<usize>| {
            let mut counts = vec![0u64; BINS];
            for margin in results.map(&margin).filter(|margin| *margin < f64::from(f32::MAX)) {
                counts[((margin as f32).abs().to_bits() >> DROPPED_BITS) as usize] += 1;
            }
            counts
        };
        let counts = fold_tree(range.clone(), 4 * GRAIN, &lane, &|a, b| add(a, &b));
        let middle = |bin: usize| f32::from_bits((2 * bin as u32 + 1) << (DROPPED_BITS - 1));
        let filled = counts.into_iter().enumerate().rev().filter(|&(_, count)| count > 0);
        let bins = filled.map(|(bin, count)| (f64::from(middle(bin)), count as f64)).collect();
        Self { bins, count: range.len(), draws }
    }

    /// The misses that may be expected. Few results vary more in their share, and so get less.
    fn allowance(&self) -> f64 {
        let may_miss = (self.count / 100) as f64;
        ANY_MISS + MISSES * self.count as f64 * may_miss / (may_miss + 4.0)
    }

    /// How many of the worst results must be made exact, if there are `more` draws.
    pub(super) fn to_solve(&self, more: usize) -> usize {
        let draws = (self.draws + more) as f64;
        let (growth, mut left) = ((draws / self.draws as f64).sqrt(), self.allowance());
        let mut beyond = 0.0;
        for &(margin, count) in &self.bins {
            let chance = chance_of_miss(margin * growth, draws);
            let kept = if chance * count <= left { count } else { (left / chance).floor() };
            left = (left - chance * kept).max(0.0);
            beyond += count - kept;
        }
        // Margins are estimates. Among many narrow ones, the few wide ones are mostly luck.
        let open: f64 = self.bins.iter().map(|&(_, count)| count).sum();
        (if 2.0 * beyond > open { open } else { beyond }) as usize
    }
}

/// The numbers of further draws that a plan considers: none, and then more and more whole panels.
pub(super) fn further_draws() -> impl Iterator<Item = usize> {
    let next = |&draws: &usize| Some((draws + draws / 4 + 1).next_multiple_of(PANEL));
    std::iter::successors(Some(0), next).take_while(|&draws| draws < MOST_DRAWS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chances_are_near_those_of_the_t_distribution() {
        for (margin, draws, exact) in [(0.0, 16.0, 1.0), (2.921, 16.0, 0.01), (2.576, 1e6, 0.01)] {
            let ratio = chance_of_miss(margin, draws) / exact;
            assert!((0.9..1.1).contains(&ratio), "{margin} after {draws}: {ratio}");
        }
    }

    #[test]
    fn only_the_worst_need_solves_and_draws_spare_them() {
        let margins = Margins::new(0..50, 64, |i| if i < 7 { 1.0 } else { f64::INFINITY });
        assert_eq!([0, 64 * 15].map(|more| margins.to_solve(more)), [7, 0]);
    }
}
