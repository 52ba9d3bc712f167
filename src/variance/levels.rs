//! The variance of every level, and of predictions.
//!
//! A level's error is `a - Θ δ`: a is its error with the slopes known, and δ the slopes' error. The
//! covariance of a is `C = A⁻ M A⁻`, or A⁻ itself under iid errors. Columns of C are made in blocks
//! for the levels that were not eliminated, and give the eliminated ones, with weights n and mean
//! rows m, as
//!
//! ```text
//! Var(a_g) = M_gg / n_g² - Σ_j m_gj (C_gj + (M A⁻)_gj / n_g)
//! ```
//!
//! The cost is two solves and one product with M for each remaining level, or one solve for each
//! cluster if those are fewer.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::leverage::Leverage;
use super::meat::{self, Meat, MeatOf};
use super::sandwich::Sandwich;
use crate::design::RowBlock;
use crate::effects::inverse_diagonal;
use crate::error::Result;
use crate::linalg::product;
use crate::matrix::{Matrix, dot};
use crate::parallel::{add, blocks, map};
use crate::rows::Table;

/// Why a level's standard error leaves out the level's own noise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Note {
    /// The level has one row, whose residual is zero.
    OneRow,
    /// The level lies in one cluster, over which its residuals sum to zero.
    OneCluster,
}

pub(crate) struct LevelErrors {
    /// By coordinate, of the difference from the effect's reference.
    pub(crate) std_errors: Vec<f64>,
    pub(crate) notes: Vec<Option<Note>>,
    pub(crate) intercept: f64,
}

/// The cells in one block of columns: wide enough for vectors, small enough to keep several.
const BLOCK_CELLS: usize = 1 << 22;

pub(crate) struct LevelVariances<'s> {
    sandwich: Sandwich<'s>,
    /// `None` under iid errors.
    meat: Option<Meat>,
    /// Those of all the groupings. Without any, more than there can be.
    clusters: usize,
    /// For each level, whether it lies in one cluster.
    confined: Vec<bool>,
    /// By coordinate, the weights on the whitened slopes; and those times the slopes' covariance,
    /// plus twice the coordinate's covariance with them. The slopes' share of any variance is the
    /// product of the two.
    weights: Matrix,
    paired: Option<Matrix>,
    slopes: Matrix,
}

impl<'s> LevelVariances<'s> {
    pub(crate) fn new(sandwich: Sandwich<'s>) -> Result<Self> {
        let meat_of = sandwich.meat_of_levels()?;
        let Sandwich { system, regression, control, .. } = sandwich;
        let layout = &system.design.layout;
        let weights = system.lift(&regression.regressors(system, &regression.root));
        let mut variances = Self {
            sandwich,
            meat: None,
            clusters: usize::MAX,
            confined: Vec::new(),
            weights,
            paired: None,
            slopes: Matrix::default(),
        };
        let Some(meat_of) = meat_of else { return Ok(variances) };
        if let MeatOf::Clusters(groupings) = meat_of {
            let codebook = sandwich.rows.codebook();
            variances.clusters =
                groupings.iter().map(|grouping| codebook.len(grouping.factor)).sum();
        }
        // A request that cannot be met is refused before the pass over the rows.
        system.effects.prepare(2 * variances.remaining().min(variances.clusters), control)?;
        let built =
            meat::build(&sandwich, meat_of, variances.remaining() + variances.weights.cols)?;
        let meat = built.meat;
        variances.confined = built.confined;

        let influence = system.lift(&regression.instruments(system, &regression.root));
        let right = meat.times(&influence);
        variances.slopes = product(influence.view().transpose(), right.view());
        let mut paired = product(variances.weights.view(), variances.slopes.view());
        paired.add_scaled(
            2.0,
            &system.effects.solve(&right.resized(layout.levels(), right.cols), control)?,
        );
        (variances.meat, variances.paired) = (Some(meat), Some(paired));
        Ok(variances)
    }

    fn levels(&self) -> usize {
        self.sandwich.system.design.layout.levels()
    }

    /// The number of levels that were not eliminated.
    fn remaining(&self) -> usize {
        self.sandwich
            .system
            .design
            .layout
            .effects()
            .iter()
            .skip(1)
            .map(|effect| effect.levels)
            .sum()
    }

    fn width(&self) -> usize {
        (BLOCK_CELLS / self.weights.rows / 4 * 4).clamp(8, 64)
    }

    /// The given columns of C, and of M A⁻ unless errors are iid.
    fn columns(&self, levels: &[usize]) -> Result<(Matrix, Matrix)> {
        let Sandwich { system, control, .. } = self.sandwich;
        let mut units = Matrix::zeros(self.levels(), levels.len());
        levels.iter().enumerate().for_each(|(j, &level)| units[(level, j)] = 1.0);
        let solved = system.effects.solve(&units, control)?;
        drop(units);
        let Some(meat) = &self.meat else { return Ok((solved, Matrix::default())) };
        let right = meat.times(&solved.with_rows(self.weights.rows)).with_rows(self.levels());
        Ok((system.effects.solve(&right, control)?, right))
    }

    /// Adds `part` of each task to `sum`: side by side, a few at a time, but added in order.
    fn accumulate<T: Sync>(
        &self,
        sum: &mut [f64],
        tasks: &[T],
        part: impl Fn(&T) -> Result<Vec<f64>> + Sync,
    ) -> Result<()> {
        let control = self.sandwich.control;
        let bytes = (8 * (4 * self.weights.rows * self.width() + sum.len())) as u64;
        control.reserve(
            bytes,
            "the levels' robust errors",
            "use iid errors, or contrast for chosen levels",
        )?;
        let at_once =
            (1..=rayon::current_num_threads()).rev().find(|&n| control.fits(n as u64 * bytes));
        for wave in tasks.chunks(at_once.unwrap_or(1)) {
            control.check()?;
            for values in map(wave.iter(), &part) {
                add(sum, &values?);
            }
        }
        Ok(())
    }

    /// The diagonal of C.
    fn diagonal(&self) -> Result<Vec<f64>> {
        let Sandwich { system, control, .. } = self.sandwich;
        let (effects, levels) = (system.design.layout.effects(), self.levels());
        let Some(meat) = &self.meat else { return inverse_diagonal(&system.effects, control) };
        let mut diagonal = vec![0.0; levels];
        if let (Meat::Clusters(terms), true) = (meat, self.clusters < 2 * self.remaining()) {
            for (weight, scores) in terms {
                let tasks: Vec<_> = blocks(0..scores.clusters(), self.width()).collect();
                self.accumulate(&mut diagonal, &tasks, |clusters| {
                    let moves =
                        system.effects.solve(&scores.columns(clusters.clone(), levels), control)?;
                    Ok((0..levels).map(|l| weight * dot(moves.row(l), moves.row(l))).collect())
                })?;
            }
            return Ok(diagonal);
        }

        let matrix = system.effects.matrix();
        let weights = matrix.weights(0);
        for (g, own) in meat.diagonal(weights.len()).into_iter().enumerate() {
            diagonal[g] = own / (weights[g] * weights[g]);
        }
        let of = |e: usize| blocks(0..effects[e].levels, self.width()).map(move |codes| (e, codes));
        let tasks: Vec<(usize, Range<usize>)> = (1..effects.len()).flat_map(of).collect();
        self.accumulate(&mut diagonal, &tasks, |(e, codes)| {
            let chosen: Vec<usize> = codes.clone().map(|code| effects[*e].offset + code).collect();
            let (c, right) = self.columns(&chosen)?;
            let mut part = vec![0.0; levels];
            chosen.iter().enumerate().for_each(|(j, &level)| part[level] = c[(level, j)]);
            for (g, n) in weights.iter().enumerate() {
                let (indices, values) = matrix.table(0, *e).row(g);
                let first = indices.partition_point(|&code| (code as usize) < codes.start);
                let entries = indices[first..]
                    .iter()
                    .map(|&code| code as usize - codes.start)
                    .zip(values.slice(first..indices.len()).iter());
                for (j, shared) in entries.take_while(|entry| entry.0 < codes.len()) {
                    part[g] -= shared / n * (c[(g, j)] + right[(g, j)] / n);
                }
            }
            Ok(part)
        })?;
        Ok(diagonal)
    }

    /// The square root of a variance. Several cluster variables can make one negative, and then
    /// there is no standard error; otherwise only rounding can.
    fn std_error(&self, variance: f64, scale: f64) -> f64 {
        let signed = self.sandwich.estimator.method.is_multi_way();
        (scale * if signed || variance.is_nan() { variance } else { variance.max(0.0) }).sqrt()
    }

    /// `counts` has each level's observations. The model has at least one effect.
    pub(crate) fn level_errors(&self, counts: impl Iterator<Item = u64>) -> Result<LevelErrors> {
        let Sandwich { system, regression, .. } = self.sandwich;
        let (design, scale) = (&system.design, self.sandwich.scale());
        let (diagonal, paired) = (self.diagonal()?, self.paired.as_ref().unwrap_or(&self.weights));
        let base = design.references[0] as usize;
        let with_base = self.columns(&[base])?.0.data;
        let slopes = |level: usize, from: (&[f64], &[f64])| {
            let (weights, paired) = (self.weights.row(level), paired.row(level));
            (0..weights.len())
                .map(|j| (weights[j] - from.0[j]) * (paired[j] - from.1[j]))
                .sum::<f64>()
        };

        let mut std_errors = Vec::with_capacity(diagonal.len());
        for (e, effect) in design.layout.effects().iter().enumerate() {
            let reference = effect.offset + design.references[e] as usize;
            let from = (self.weights.row(reference), paired.row(reference));
            std_errors.extend(effect.range().map(|level| {
                if level == reference || system.effects.analysis().grounded()[level] {
                    return 0.0 * scale;
                }
                // The other effects' references are fixed at zero, so only the first has a variance.
                let shared = if e == 0 { diagonal[base] - 2.0 * with_base[level] } else { 0.0 };
                self.std_error(diagonal[level] + shared + slopes(level, from), scale)
            }));
        }

        let mut shift = regression.whiten(&regression.shifts(system));
        shift.resize(self.weights.cols, 0.0);
        let times_covariance =
            |j| if self.meat.is_some() { dot(self.slopes.row(j), &shift) } else { shift[j] };
        let shift_paired: Vec<f64> = (0..shift.len()).map(times_covariance).collect();
        let intercept =
            self.std_error(diagonal[base] + slopes(base, (&shift, &shift_paired)), scale);
        let note = |(level, count)| match self.confined.get(level) {
            _ if self.meat.is_some() && count == 1 => Some(Note::OneRow),
            Some(true) => Some(Note::OneCluster),
            _ => None,
        };
        Ok(LevelErrors { std_errors, notes: counts.enumerate().map(note).collect(), intercept })
    }

    /// The standard error of each row's prediction. `fitted` says that the rows are the sample's.
    pub(crate) fn prediction_errors(&self, table: &Table<'_>, fitted: bool) -> Result<Vec<f64>> {
        let Sandwich { system, regression, control, .. } = self.sandwich;
        let layout = system.design.layout.only(&table.schema);
        let start = || (RowBlock::new(&layout, table), Matrix::default(), Matrix::default());
        let variances = if fitted && self.meat.is_none() {
            let leverage = Leverage::new(system, regression, control)?;
            table.collect(control, start, |(block, scratch, _), rows, out| {
                block.load(rows);
                leverage.variances(block, scratch, out);
            })?
        } else {
            let mut variances =
                table.collect(control, start, |(block, left, right), rows, out| {
                    block.load(rows);
                    block.project(&self.weights, left);
                    block.project(self.paired.as_ref().unwrap_or(&self.weights), right);
                    out.iter_mut()
                        .enumerate()
                        .for_each(|(i, out)| *out = dot(left.row(i), right.row(i)));
                })?;
            self.add_cells(table, &mut variances)?;
            variances
        };
        let scale = self.sandwich.scale();
        Ok(variances.into_iter().map(|variance| self.std_error(variance, scale)).collect())
    }

    /// Adds f'Cf for each row's levels f, from the columns of C at the levels that occur.
    fn add_cells(&self, table: &Table<'_>, variances: &mut [f64]) -> Result<()> {
        let Sandwich { system, control, .. } = self.sandwich;
        let effects = system.design.layout.effects();
        let level =
            |e: usize, row: usize| effects[e].offset + table.codes[effects[e].factor].get(row);
        for (e, effect) in effects.iter().enumerate() {
            let counts = table.codes[effect.factor].counts(effect.levels, None);
            let used: Vec<usize> =
                effect.range().filter(|l| counts[l - effect.offset] > 0).collect();
            if e == 0 && used.len() > self.remaining() {
                let diagonal = self.diagonal()?;
                variances
                    .iter_mut()
                    .enumerate()
                    .for_each(|(row, sum)| *sum += diagonal[level(0, row)]);
                continue;
            }
            system.effects.prepare(used.len(), control)?;
            self.accumulate(variances, &used.chunks(self.width()).collect::<Vec<_>>(), |chosen| {
                let c = self.columns(chosen)?.0;
                let share = |row| match chosen.binary_search(&level(e, row)) {
                    Ok(j) => {
                        c[(chosen[j], j)] + 2.0 * (0..e).map(|a| c[(level(a, row), j)]).sum::<f64>()
                    }
                    Err(_) => 0.0,
                };
                Ok((0..table.rows).map(share).collect())
            })?;
        }
        Ok(())
    }
}
