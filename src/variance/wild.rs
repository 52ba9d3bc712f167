//! The draws of the restricted wild cluster bootstrap, and the p-value and interval that they give.
//!
//! With n and K as in [`refits`](super::refits), a draw v has the statistic n'v / |Kv|, but for
//! CRV1's factor, which the sample's statistic has too. Both are linear in the distance between the
//! estimate and the null, so five numbers give a draw's statistic under every null.

use serde::{Deserialize, Serialize};

use super::distribution::boundary;
use super::refits::{Noise, Refits};
use super::sandwich::Sandwich;
use crate::error::Result;
use crate::matrix::{Matrix, dot};
use crate::parallel::{blocks, try_each};
use crate::random::mix;

/// A squared statistic within this share of the sample's ties with it, whatever rounding says.
const TIE: f64 = 1e-9;
/// The weights that one task draws.
const WEIGHTS_AT_ONCE: usize = 1 << 15;
/// An interval's ends are sought among distances, in standard errors, that grow from the first by
/// this ratio so many times: to beyond a million.
const FIRST_DISTANCE: f64 = 0.25;
const RATIO: f64 = 1.2;
const DISTANCES: i32 = 85;

/// What multiplies a cluster's residuals in a draw. All the values are equally likely.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum WildWeights {
    /// 1 or -1.
    #[default]
    Rademacher,
    /// Webb's six: ±√½, ±1 and ±√1.5. They give many more patterns with a dozen clusters or fewer.
    Webb,
}

impl WildWeights {
    fn values(self) -> Vec<f64> {
        let squares: &[f64] = match self {
            Self::Rademacher => &[1.0],
            Self::Webb => &[0.5, 1.0, 1.5],
        };
        squares.iter().flat_map(|square| [square.sqrt(), -square.sqrt()]).collect()
    }

    /// The number of patterns of so many clusters, unless it overflows.
    pub(crate) fn patterns(self, clusters: usize) -> Option<u64> {
        (self.values().len() as u64).checked_pow(clusters.try_into().ok()?)
    }
}

/// Which weights are drawn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Plan {
    pub(crate) weights: WildWeights,
    pub(crate) reps: usize,
    pub(crate) seed: u64,
}

/// One draw, as polynomials in the sample's statistic t, from the constant upwards.
#[derive(Clone, Copy, Default)]
struct Draw {
    numerator: [f64; 2],
    squared_denominator: [f64; 3],
}

impl Draw {
    #[inline(always)]
    fn exceeds(&self, t: f64) -> bool {
        let ([n0, n1], [d0, d1, d2]) = (self.numerator, self.squared_denominator);
        (n0 + t * n1).powi(2) > (1.0 + TIE) * t * t * (d0 + t * (d1 + t * d2)).max(0.0)
    }
}

pub(crate) struct Draws {
    draws: Vec<Draw>,
    /// Whether they are every pattern, once each.
    pub(crate) are_all: bool,
    /// The standard error without any small-sample factor, which is the unit of t.
    unit: f64,
    pub(crate) clusters: usize,
    /// One over the sum of the squares of the clusters' shares in the partial leverage.
    pub(crate) effective_clusters: f64,
}

impl Draws {
    /// For the combination with these weights on the whitened slopes, and the factor `clusters`.
    pub(crate) fn new(
        sandwich: &Sandwich<'_>,
        clusters: usize,
        combination: &[f64],
        plan: Plan,
    ) -> Result<Self> {
        let (refits, control) = (Refits::new(sandwich, clusters, combination)?, sandwich.control);
        let [own, shares] = [Noise::Residuals, Noise::Influence].map(|of| refits.numerators(of));
        let (unit, clusters) = (dot(own, own).sqrt(), own.len());
        let all = plan.weights.patterns(clusters).filter(|&count| count <= plan.reps as u64);
        let count = all.map_or(plan.reps, |count| count as usize);
        let bytes = (count as u64).saturating_mul(size_of::<Draw>() as u64);
        control.reserve(bytes, "keeping the bootstrap's draws", "ask for fewer")?;

        // The weights are dealt in the order of the scores, so that the labels do not matter.
        let mut order: Vec<usize> = (0..clusters).collect();
        order.sort_by(|&a, &b| own[b].abs().total_cmp(&own[a].abs()));
        let dealer = Dealer { values: plan.weights.values(), order, seed: plan.seed, all };
        let mut draws = vec![Draw::default(); count];
        let at_once = (WEIGHTS_AT_ONCE / clusters).max(16);
        try_each(blocks(0..count, at_once).zip(draws.chunks_mut(at_once)), |(numbers, draws)| {
            let mut weights = Matrix::zeros(numbers.len(), clusters);
            numbers.enumerate().for_each(|(i, number)| dealer.deal(number, weights.row_mut(i)));
            let fixed = refits.scores(Noise::Residuals, &weights).scaled(unit.recip());
            let moving = refits.scores(Noise::Influence, &weights);
            for (i, draw) in draws.iter_mut().enumerate() {
                let (weights, fixed, moving) = (weights.row(i), fixed.row(i), moving.row(i));
                // Equal weights give the sample's own statistic, and are left as zeros.
                if weights.iter().any(|&weight| weight != weights[0]) {
                    draw.numerator = [dot(weights, own) / unit, dot(weights, shares)];
                    draw.squared_denominator =
                        [dot(fixed, fixed), 2.0 * dot(fixed, moving), dot(moving, moving)];
                }
            }
            control.check()
        })?;
        let effective_clusters = dot(shares, shares).recip();
        Ok(Self { draws, are_all: all.is_some(), unit, clusters, effective_clusters })
    }

    pub(crate) fn len(&self) -> usize {
        self.draws.len()
    }

    fn share_beyond(&self, t: f64) -> f64 {
        self.draws.iter().filter(|draw| draw.exceeds(t)).count() as f64 / self.len() as f64
    }

    /// The p-value of the null that lies `gap` below the estimate.
    pub(crate) fn p_value(&self, gap: f64) -> f64 {
        self.share_beyond(gap / self.unit)
    }

    /// The largest gap with this `sign` whose p-value exceeds `alpha`. The p-value need not fall
    /// steadily, so the search is for its last crossing.
    pub(crate) fn widest_gap(&self, sign: f64, alpha: f64) -> f64 {
        let holds = |distance: f64| self.share_beyond(sign * distance) > alpha;
        let distance = |step: i32| FIRST_DISTANCE * RATIO.powi(step);
        let widest = match (0..=DISTANCES).rev().find(|&step| holds(distance(step))) {
            Some(DISTANCES) => f64::INFINITY,
            Some(step) => boundary(distance(step), distance(step + 1), holds),
            None => boundary(0.0, FIRST_DISTANCE, holds),
        };
        sign * widest * self.unit
    }
}

/// Gives the clusters their weights.
struct Dealer {
    values: Vec<f64>,
    order: Vec<usize>,
    seed: u64,
    /// The number of patterns, if each is to be dealt once.
    all: Option<u64>,
}

impl Dealer {
    fn deal(&self, draw: usize, weights: &mut [f64]) {
        let (base, stream) = (self.values.len() as u64, mix(mix(self.seed) ^ mix(draw as u64)));
        let mut digits = draw as u64;
        for (place, &cluster) in (0..).zip(&self.order) {
            let choice = if self.all.is_some() {
                let digit = digits % base;
                digits /= base;
                digit
            } else {
                ((mix(mix(stream.wrapping_add(place))) >> 32) * base) >> 32
            };
            weights[cluster] = self.values[choice as usize];
        }
    }
}
