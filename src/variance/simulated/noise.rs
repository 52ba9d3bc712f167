//! The positive terms of the meat, each as something to draw from and to multiply by.

use super::signs::{PANEL, RowSampler, Signs};
use crate::control::Control;
use crate::design::Layout;
use crate::effects::Ridge;
use crate::error::Result;
use crate::matrix::panel::Row;
use crate::matrix::{Matrix, Pattern, Sparse, axpy};
use crate::parallel::{blocks, try_each, vectorised};
use crate::variance::meat::{Meat, MeatOf, SparseScores};
use crate::variance::sandwich::Sandwich;
use crate::variance::scores::Residual;

/// The levels whose draws a thread sums at a time.
const RUN: usize = 256;

pub(super) enum Noise<'s> {
    /// The covariance is A itself.
    Iid(RowSampler<'s>),
    /// The same for the matrix of a ridge. The draws of the data's own rows have a table to themselves.
    Ridge(RowSampler<'s>, &'s Ridge, Matrix),
    Rows(RowSampler<'s>, &'s Meat),
    Clusters(Scores<'s>),
}

/// The clusters' scores at the levels of the effects.
pub(super) struct Scores<'s> {
    /// For each effect, its first level and its table of clusters by levels.
    pub(super) by_cluster: &'s [(usize, Sparse)],
    by_level: Sparse,
}

impl<'s> Noise<'s> {
    /// Each term with its weight in the meat. There are none if the meat has been formed.
    pub(super) fn terms(
        sandwich: Sandwich<'s>,
        meat: Option<&'s Meat>,
    ) -> Result<Vec<(f64, Self)>> {
        let Sandwich { system, rows, control, .. } = sandwich;
        let layout = &system.design.layout;
        let sampler = |squared| RowSampler::new(rows, layout, squared, control);
        Ok(match (meat, sandwich.meat_of_levels()?) {
            (None, _) => vec![(1.0, Self::Iid(sampler(None)?))],
            (Some(meat), Some(MeatOf::Rows { leverage_power })) => {
                let residual = Residual::Coefficients(sandwich.residual());
                let squared = sandwich.squared(residual, leverage_power)?;
                vec![(1.0, Self::Rows(sampler(Some(squared))?, meat))]
            }
            (Some(Meat::Clusters(terms)), _) => {
                let term = |(weight, scores): &'s (f64, SparseScores)| {
                    Ok((*weight, Self::Clusters(Scores::new(scores, layout, control)?)))
                };
                terms.iter().map(term).collect::<Result<_>>()?
            }
            (Some(_), _) => Vec::new(),
        })
    }

    /// Iid errors in the data's rows and in those of a `ridge`.
    pub(super) fn of_ridge(sandwich: Sandwich<'s>, ridge: &'s Ridge) -> Result<Self> {
        let Sandwich { system, rows, control, .. } = sandwich;
        let layout = &system.design.layout;
        let sampler = RowSampler::new(rows, layout, None, control)?;
        Ok(Self::Ridge(sampler, ridge, Matrix::zeros(layout.levels(), PANEL)))
    }

    pub(super) fn is_iid(&self) -> bool {
        matches!(self, Self::Iid(_) | Self::Ridge(..))
    }

    /// Overwrites `draws`, which has a row for each level.
    pub(super) fn draw(
        &mut self,
        signs: Signs,
        draws: &mut Matrix,
        control: &Control,
    ) -> Result<()> {
        match self {
            Self::Iid(sampler) | Self::Rows(sampler, _) => sampler.draw(signs, draws, control),
            Self::Clusters(scores) => scores.draw(signs, draws, control),
            Self::Ridge(sampler, ridge, of_data) => {
                sampler.draw(signs, of_data, control)?;
                draw_with_ridge(ridge, of_data, signs.branch(0), draws);
                Ok(())
            }
        }
    }

    /// The covariance times `z`, which has a row for each level. `None` if that is A.
    pub(super) fn times(&self, z: impl FnOnce() -> Result<Matrix>) -> Result<Option<Matrix>> {
        Ok(match self {
            Self::Iid(_) | Self::Ridge(..) => None,
            Self::Rows(_, meat) => Some(meat.times_at_levels(z()?)),
            Self::Clusters(scores) => Some(scores.times(&z()?)),
        })
    }
}

/// Sets `draws` to those `of_data`, plus those of the ridge's further rows.
fn draw_with_ridge(ridge: &Ridge, of_data: &Matrix, signs: Signs, draws: &mut Matrix) {
    draws.data.fill(0.0);
    let mut rest = &of_data.data[..];
    for levels in &ridge.places {
        let own;
        (own, rest) = rest.split_at(levels.len() * PANEL);
        draws.data[levels.start * PANEL..levels.end * PANEL].copy_from_slice(own);
    }
    // With a lone effect the ridge adds a constant, whose level is grounded and needs no draw.
    let scale = ridge.row_weight().sqrt();
    ridge.for_each_row(|row, level| axpy(draws.row_mut(level), scale, &signs.at(row).0));
}

impl<'s> Scores<'s> {
    fn new(scores: &'s SparseScores, layout: &Layout, control: &Control) -> Result<Self> {
        let by_cluster = &scores.tables[..layout.effects];
        let entries: usize = by_cluster.iter().map(|(_, table)| table.entry_count()).sum();
        let advice = "use robust errors or coarser clusters, or allow more memory";
        control.reserve(12 * entries as u64, "keeping each level's scores by cluster", advice)?;
        let mut starts = vec![0; layout.levels() + 1];
        for (offset, table) in by_cluster {
            table.indices.iter().for_each(|&code| starts[offset + code as usize + 1] += 1);
        }
        (1..starts.len()).for_each(|level| starts[level] += starts[level - 1]);
        let (mut next, mut indices, mut values) =
            (starts.clone(), vec![0; entries], vec![0.0; entries]);
        for (offset, table) in by_cluster {
            control.check()?;
            for cluster in 0..table.rows() {
                for (code, score) in table.entries(cluster) {
                    let at = &mut next[offset + code];
                    (indices[*at], values[*at]) = (cluster as u32, score);
                    *at += 1;
                }
            }
        }
        let pattern = Pattern { cols: scores.clusters(), starts, indices };
        Ok(Self { by_cluster, by_level: Sparse::floats(pattern, values) })
    }

    pub(super) fn clusters(&self) -> usize {
        self.by_level.cols
    }

    /// The sum of the squares of a level's scores.
    pub(super) fn square(&self, level: usize) -> f64 {
        self.by_level.entries(level).map(|(_, score)| score * score).sum()
    }

    fn draw(&self, signs: Signs, draws: &mut Matrix, control: &Control) -> Result<()> {
        let runs = blocks(0..draws.rows, RUN).zip(draws.data.chunks_mut(RUN * PANEL));
        try_each(runs, |(levels, out)| {
            vectorised(
                #[inline(always)]
                || {
                    for (level, out) in levels.zip(out.as_chunks_mut().0) {
                        let mut sum = Row::ZERO;
                        for (cluster, score) in self.by_level.entries(level) {
                            sum.add(score, &signs.at(cluster));
                        }
                        *out = sum.0;
                    }
                },
            );
            control.check()
        })
    }

    fn times(&self, z: &Matrix) -> Matrix {
        let mut moves = Matrix::zeros(self.clusters(), z.cols);
        moves.update_rows(|cluster, sum| {
            for (offset, table) in self.by_cluster {
                let entries = table.entries(cluster);
                entries.for_each(|(code, score)| axpy(sum, score, z.row(offset + code)));
            }
        });
        let mut out = Matrix::zeros(z.rows, z.cols);
        out.update_rows(|level, sum| {
            let entries = self.by_level.entries(level);
            entries.for_each(|(cluster, score)| axpy(sum, score, moves.row(cluster)));
        });
        out
    }
}
