//! Each level's control variate: the part of a draw's solution that is the level's own noise.
//!
//! With `b̃ = b₁ - B'D⁻¹b₀`, a level of the Schur complement has `yⱼ = b̃ⱼ / Sⱼⱼ`. An eliminated level
//! with weight d and shares m has `b_g / d - mⱼyⱼ`, for the j whose `mⱼ² / Sⱼⱼ` is largest. The
//! variance of either is exact, at the cost of one reading of the meat.

use std::ops::Range;

use super::noise::{Noise, Scores};
use crate::effects::SchurSystem;
use crate::error::Result;
use crate::matrix::{Sparse, tabulate, zeroed};
use crate::parallel::{add, reduce};
use crate::variance::meat::Meat;

/// The runs of levels or of clusters that each have sums of their own.
const LANES: usize = 16;
/// The clusters' scores are reduced if that takes at most so many readings of `B` and of them.
const MOST_READINGS: usize = 64;

/// A level's control, apart from any `b_g / d`: `share * b̃ / S` at the `source`.
#[derive(Clone, Copy, Default)]
pub(super) struct Local {
    pub(super) source: usize,
    pub(super) share: f64,
}

impl Local {
    /// For every level.
    pub(super) fn all(schur: &SchurSystem<'_>) -> Vec<Self> {
        let mut all: Vec<Self> = zeroed(schur.eliminated() + schur.order());
        let (eliminated, remaining) = all.split_at_mut(schur.eliminated());
        schur.update_eliminated(eliminated, |g, own| {
            let mut largest = 0.0;
            schur.shares(g).for_each(|(source, share)| {
                let candidate = Self { source, share: -share };
                if candidate.iid_variance(schur) > largest {
                    (*own, largest) = (candidate, candidate.iid_variance(schur));
                }
            });
        });
        (0..).zip(remaining).for_each(|(source, own)| *own = Self { source, share: 1.0 });
        all
    }

    /// What multiplies `b̃` at the source.
    #[inline(always)]
    pub(super) fn weight(self, schur: &SchurSystem<'_>) -> f64 {
        self.share * schur.inverse_diagonal[self.source]
    }

    /// Under iid errors, this is also its covariance with the level.
    #[inline(always)]
    pub(super) fn iid_variance(self, schur: &SchurSystem<'_>) -> f64 {
        self.share * self.weight(schur)
    }
}

/// The controls' variances under one term of the meat.
pub(super) struct Controls {
    pub(super) variances: Vec<f64>,
    /// If not, `b₁` stands in for `b̃`. Reducing costs much only where the shares are many and small.
    pub(super) is_reduced: bool,
}

impl Controls {
    pub(super) fn new(
        schur: &SchurSystem<'_>,
        locals: &[Local],
        noise: &Noise<'_>,
    ) -> Result<Self> {
        let weights = schur.effects.matrix().weights(0);
        // From the variance of b_g, and the `moments`: at an eliminated level the covariance of b_g
        // with b̃ at its source, and at another the variance of b̃.
        let combine = |own: &(dyn Fn(usize) -> f64 + Sync), moments: Vec<f64>| {
            tabulate(locals.len(), |level| {
                let (local, weight) = (locals[level], locals[level].weight(schur));
                let of_source = weight * weight * moments[weights.len() + local.source];
                weights.get(level).map_or(of_source, |d| {
                    (own(level) / d + 2.0 * weight * moments[level]) / d + of_source
                })
            })
        };
        Ok(match noise {
            Noise::Rows(_, Meat::Rows(gram, layout)) => {
                let of_eliminated = gram.effect_tables(layout).filter(|((a, _), _)| *a == 0);
                let tables: Vec<&Sparse> = of_eliminated.map(|(_, table)| table).collect();
                let own = |g: usize| gram.sums[(g, 0)];
                let moments = of_rows(schur, locals, &tables, &own)?;
                Self { variances: combine(&own, moments), is_reduced: true }
            }
            Noise::Clusters(scores) => {
                let is_reduced = reducing_is_cheap(schur, scores);
                let moments = of_clusters(schur, locals, scores, is_reduced)?;
                Self { variances: combine(&|g| scores.square(g), moments), is_reduced }
            }
            Noise::Iid(_) | Noise::Ridge(..) | Noise::Rows(..) => {
                Self { variances: Vec::new(), is_reduced: true }
            }
        })
    }
}

/// The moments under a meat that has the pattern of `A`, from its `tables` of the eliminated effect.
fn of_rows(
    schur: &SchurSystem<'_>,
    locals: &[Local],
    tables: &[&Sparse],
    own: &(dyn Fn(usize) -> f64 + Sync),
) -> Result<Vec<f64>> {
    // The covariances of each lane's levels, and its part of the variances.
    let lane = |levels: Range<usize>| {
        let (mut covariances, mut variances) = (Vec::new(), vec![0.0; schur.order()]);
        for g in levels {
            let (total, mut covariance) = (own(g), 0.0);
            let cells = tables.iter().flat_map(|table| table.row(g).1.iter());
            for ((j, m), cell) in schur.shares(g).zip(cells) {
                variances[j] += (1.0 - m).powi(2) * cell + m * m * (total - cell).max(0.0);
                if j == locals[g].source {
                    covariance = cell - m * total;
                }
            }
            covariances.push(covariance);
        }
        schur.control.check().map(|()| (covariances, variances))
    };
    let merge = |left: &mut (Vec<f64>, Vec<f64>), right: (Vec<f64>, Vec<f64>)| {
        left.0.extend(right.0);
        add(&mut left.1, &right.1);
    };
    let count = schur.eliminated();
    let (covariances, variances) = reduce(0..count, count.div_ceil(LANES), &lane, &merge)?;
    Ok([covariances, variances].concat())
}

fn reducing_is_cheap(schur: &SchurSystem<'_>, scores: &Scores<'_>) -> bool {
    let members = &scores.by_cluster[0].1.indices;
    let work: usize = members.iter().map(|&g| schur.row_length(g as usize)).sum();
    work <= MOST_READINGS * (schur.entry_count() + members.len())
}

/// The moments as sums over the clusters, of products of their scores and their reduced scores.
fn of_clusters(
    schur: &SchurSystem<'_>,
    locals: &[Local],
    scores: &Scores<'_>,
    is_reduced: bool,
) -> Result<Vec<f64>> {
    let (eliminated, members) = (schur.eliminated(), &scores.by_cluster[0].1);
    let lane = |clusters: Range<usize>| {
        let mut moments = vec![0.0; locals.len()];
        let (mut reduced, mut touched) = (vec![0.0; schur.order()], Vec::new());
        for cluster in clusters {
            schur.control.check()?;
            let mut add_to = |j: usize, term: f64| {
                if reduced[j] == 0.0 {
                    touched.push(j);
                }
                reduced[j] += term;
            };
            for (offset, table) in &scores.by_cluster[1..] {
                let entries = table.entries(cluster);
                entries.for_each(|(code, score)| add_to(offset - eliminated + code, score));
            }
            for (g, score) in members.entries(cluster).filter(|_| is_reduced) {
                schur.shares(g).for_each(|(j, m)| add_to(j, -m * score));
            }
            for (g, score) in members.entries(cluster) {
                moments[g] += score * reduced[locals[g].source];
            }
            for j in touched.drain(..) {
                moments[eliminated + j] += std::mem::take(&mut reduced[j]).powi(2);
            }
        }
        Ok(moments)
    };
    let count = scores.clusters();
    reduce(0..count, count.div_ceil(LANES), &lane, &|left, right| add(left, &right))
}
