//! The standard errors of predictions: f'Cf for each row's levels f, and the slopes' share.

use super::{LevelVariances, Variance};
use crate::design::{EffectValues, RowBlock};
use crate::error::Result;
use crate::index::Selection;
use crate::matrix::{Matrix, dot, tabulate};
use crate::parallel::add;
use crate::rows::Table;
use crate::variance::covariance::Combinations;
use crate::variance::leverage::Leverage;
use crate::variance::sandwich::Sandwich;

impl LevelVariances<'_> {
    /// The standard error of each row's prediction. `fitted` says that the rows are the sample's.
    pub(crate) fn prediction_errors(&self, table: &Table<'_>, fitted: bool) -> Result<Vec<f64>> {
        let Sandwich { system, regression, control, .. } = self.sandwich;
        let layout = system.design.layout.only(&table.schema);
        let effects = EffectValues::new(&layout, table, control)?;
        let of_rows = |by_level: &[f64]| {
            let term = |(level, value): (usize, f64)| value * value * by_level[level];
            tabulate(table.rows, |row| effects.of_row(row).map(term).sum::<f64>())
        };
        let start = || (RowBlock::new(&layout, table), Matrix::default(), Matrix::default());
        let (mut values, mut magnitudes) = if fitted && self.meat.is_none() {
            let leverage = Leverage::new(system, regression, control)?;
            let values = table.collect(control, start, |(block, scratch, _), rows, out| {
                block.load(rows);
                leverage.variances(block, scratch, out);
            })?;
            (values, of_rows(&leverage.diagonal()))
        } else {
            let mut values = table.collect(control, start, |(block, left, right), rows, out| {
                block.load(rows);
                block.project(&self.weights, left);
                block.project(self.paired.as_ref().unwrap_or(&self.weights), right);
                out.iter_mut()
                    .enumerate()
                    .for_each(|(i, out)| *out = dot(left.row(i), right.row(i)));
            })?;
            let (of_levels, diagonal) = self.of_cells(table, &effects)?;
            add(&mut values, &of_levels);
            let by_level = if self.meat.is_some() { &self.level_magnitudes } else { &diagonal };
            (values, of_rows(by_level))
        };
        if self.meat.is_some() {
            let of_slopes = table.collect(control, start, |(block, left, _), rows, out| {
                block.load(rows);
                block.project(&self.weights, left);
                out.iter_mut()
                    .enumerate()
                    .for_each(|(i, out)| *out = self.slopes_magnitude(left.row(i).iter().copied()));
            })?;
            add(&mut magnitudes, &of_slopes);
        }
        if let Some(theta) = &self.sandwich.estimator.theta {
            let of_theta = table.collect(control, start, |(block, ..), rows, out| {
                block.load(rows);
                theta.add_to_rows(block, out);
            })?;
            add(&mut values, &of_theta);
        }
        let combinations = |rows: &[usize]| {
            let (mut block, mut whitened, _) = start();
            let mut on_levels = Matrix::zeros(self.levels(), rows.len());
            let mut slopes = Matrix::zeros(regression.kept.len(), rows.len());
            for (j, &row) in rows.iter().enumerate() {
                effects.of_row(row).for_each(|(level, value)| on_levels[(level, j)] = value);
                block.load(&Selection::Run(row..row + 1));
                block.project(&self.weights, &mut whitened);
                (0..slopes.rows).for_each(|s| slopes[(s, j)] = whitened[(0, s)]);
            }
            Combinations { levels: Some(on_levels), slopes }
        };
        let least_size =
            if system.design.has_constant() { system.total_weight.recip() } else { 0.0 };
        let variance = |(&value, magnitude)| Variance { value, magnitude, least_size };
        self.std_errors(values.iter().zip(magnitudes).map(variance).collect(), combinations)
    }

    /// For each row, whether it has a level whose own noise no residual shows: one that lies in one
    /// cluster, or whose entry of `counts` is one.
    pub(crate) fn lacks_own_noise(&self, table: &Table<'_>, counts: &[u64]) -> Result<Vec<bool>> {
        let Sandwich { system, control, .. } = self.sandwich;
        if self.meat.is_none() {
            return Ok(vec![false; table.rows]);
        }
        let layout = system.design.layout.only(&table.schema);
        let effects = EffectValues::new(&layout, table, control)?;
        let is_unseen = |(level, value): (usize, f64)| {
            value != 0.0 && (self.confined[level] || counts[level] == 1)
        };
        Ok((0..table.rows).map(|row| effects.of_row(row).any(is_unseen)).collect())
    }

    /// f'Cf for each row's levels f, and the diagonal of C at the levels that occur.
    fn of_cells(&self, table: &Table<'_>, rows: &EffectValues<'_>) -> Result<(Vec<f64>, Vec<f64>)> {
        let Sandwich { system, control, .. } = self.sandwich;
        let (layout, stacked) = (&system.design.layout, system.effects.matrix().stacked());
        // The rows' sums, and then the diagonal.
        let mut sums = vec![0.0; table.rows + self.levels()];
        let mut blocks = layout.effects().iter().enumerate();
        while let Some((e, effect)) = blocks.next() {
            let counts = table.codes[effect.factor].counts(effect.levels, None);
            let used: Vec<usize> =
                effect.range().filter(|l| counts[l - effect.offset] > 0).collect();
            if e == 0 && stacked * used.len() > self.remaining() {
                let diagonal = self.diagonal()?;
                for pair in layout.level_pairs().iter().filter(|pair| pair.blocks.1 < stacked) {
                    let (a, b) = pair.blocks;
                    let times = if a == b { 1.0 } else { 2.0 };
                    for (row, sum) in sums[..table.rows].iter_mut().enumerate() {
                        let values = rows.value(a, row) * rows.value(b, row);
                        *sum += times * values * diagonal[pair.slot + rows.code(0, row)];
                    }
                }
                add(&mut sums[table.rows..], &diagonal[..stacked * effect.levels]);
                blocks.by_ref().take(stacked - 1).for_each(drop);
                continue;
            }
            system.effects.prepare(used.len(), control)?;
            self.accumulate(&mut sums, &used.chunks(self.width()).collect::<Vec<_>>(), |chosen| {
                let c = self.columns(chosen)?.0;
                let mut part = vec![0.0; table.rows + self.levels()];
                for (row, share) in part[..table.rows].iter_mut().enumerate() {
                    if let Ok(j) = chosen.binary_search(&rows.level(e, row)) {
                        let earlier = rows.of_row(row).take(e).map(|(l, value)| value * c[(l, j)]);
                        let own = rows.value(e, row);
                        *share = own * (own * c[(chosen[j], j)] + 2.0 * earlier.sum::<f64>());
                    }
                }
                chosen
                    .iter()
                    .enumerate()
                    .for_each(|(j, &own)| part[table.rows + own] = c[(own, j)]);
                Ok(part)
            })?;
        }
        let diagonal = sums.split_off(table.rows);
        Ok((sums, diagonal))
    }
}
