//! `A` where effects have slopes.
//!
//! Each level's columns are orthogonal, so an effect's own part is still diagonal. The blocks of
//! the eliminated effect are stacked, which gives each of its levels several rows of `B` with one
//! pattern. Every other block counts as an effect of its own.
//!
//! `S` is no Laplacian then, and the graph shows only the dependence among the indicators.

use std::ops::Range;
use std::sync::Arc;

use super::matrix::{EffectsMatrix, pairs};
use crate::design::{Layout, LevelPairs, SlopeLevels};
use crate::error::{Error, Result};
use crate::matrix::{Pattern, Sparse, zeroed};
use crate::parallel::{GRAIN, blocks, each, split};

pub(crate) struct Slopes {
    /// `A` without the slopes.
    pub(super) indicators: EffectsMatrix,
    /// For each effect of that matrix, its place among those of the whole.
    pub(super) places: Vec<usize>,
    /// The number of blocks of the eliminated effect.
    pub(super) stacked: usize,
    /// The pairs of distinct blocks of one effect.
    pub(super) siblings: Vec<LevelPairs>,
    pub(super) levels: Arc<SlopeLevels>,
}

/// What [`EffectsMatrix::new`] takes.
pub(crate) struct Parts {
    pub(crate) weights: Vec<Vec<f64>>,
    pub(crate) tables: Vec<Sparse>,
    pub(crate) slopes: Option<Slopes>,
}

impl Parts {
    /// From the diagonal of each block of the effects, and the table of each two. Two blocks of one
    /// effect have none.
    pub(crate) fn new(
        layout: &Layout,
        levels: Option<&Arc<SlopeLevels>>,
        mut weights: Vec<Vec<f64>>,
        mut tables: Vec<Option<Sparse>>,
    ) -> Result<Self> {
        // The sample has rows, so a table can be absent only if a pass did not see them.
        let seen = |table: Option<Sparse>| table.ok_or(Error::Changed);
        let Some(levels) = levels else {
            let tables = tables.into_iter().map(seen).collect::<Result<_>>()?;
            return Ok(Self { weights, tables, slopes: None });
        };
        let (effects, stacked) = (layout.effects(), layout.eliminated_blocks());
        for (basis, own) in layout.bases.iter().zip(&levels.weights) {
            basis.blocks.clone().skip(basis.first).for_each(|block| weights[block].clone_from(own));
        }
        let at = |a: usize, b: usize| a * (2 * effects.len() - a - 1) / 2 + b - a - 1;

        let plain: Vec<usize> = (0..effects.len()).filter(|&e| !effects[e].is_scaled()).collect();
        let of_plain =
            pairs(plain.len()).map(|(a, b)| seen(tables[at(plain[a], plain[b])].clone()));
        let indicators = EffectsMatrix::new(
            plain.iter().map(|&e| weights[e].clone()).collect(),
            of_plain.collect::<Result<_>>()?,
        );

        let table = |(a, b): (usize, usize)| {
            let (block, other) = (a + stacked - 1, b + stacked - 1);
            if a == 0 {
                let parts = (0..stacked).map(|block| seen(tables[at(block, other)].take()));
                stack(parts.collect::<Result<_>>()?)
            } else if effects[block].factor == effects[other].factor {
                Ok(zero_diagonal(effects[block].levels))
            } else {
                seen(tables[at(block, other)].take())
            }
        };
        let tables = pairs(effects.len() + 1 - stacked).map(table).collect::<Result<_>>()?;
        let eliminated = weights.drain(..stacked).flatten().collect();
        weights.insert(0, eliminated);
        let slopes = Slopes {
            indicators,
            places: plain.iter().map(|e| (e + 1).saturating_sub(stacked)).collect(),
            stacked,
            siblings: layout.level_pairs().split_off(effects.len()),
            levels: levels.clone(),
        };
        Ok(Self { weights, tables, slopes: Some(slopes) })
    }
}

/// Tables of one pattern, one above the other.
fn stack(mut parts: Vec<Sparse>) -> Result<Sparse> {
    if parts.len() == 1 {
        return Ok(parts.remove(0));
    }
    let own = parts[0].pattern().clone();
    if !parts.iter_mut().all(|part| part.share_pattern(&own)) {
        return Err(Error::Changed);
    }
    let (count, entries) = (parts.len(), own.entry_count());
    let mut values: Vec<f64> = zeroed(count * entries);
    for (part, values) in parts.into_iter().zip(values.chunks_mut(entries)) {
        let runs = || blocks(0..own.rows(), GRAIN);
        let places =
            split(values, runs().map(|rows| own.starts[rows.end] - own.starts[rows.start]));
        each(runs().zip(places), |(rows, places)| {
            let terms = rows.flat_map(|i| part.row(i).1.iter());
            terms.enumerate().for_each(|(at, term)| places[at] = term);
        });
    }
    let ends =
        (0..count).flat_map(|part| own.starts[1..].iter().map(move |end| part * entries + end));
    let starts = std::iter::once(0).chain(ends).collect();
    Ok(Sparse::floats(
        Pattern { cols: own.cols, starts, indices: own.indices.repeat(count) },
        values,
    ))
}

/// It keeps the entries of the inverse between a level's columns among those that are read.
fn zero_diagonal(order: usize) -> Sparse {
    let (starts, indices) = ((0..=order).collect(), (0..order as u32).collect());
    Sparse::floats(Pattern { cols: order, starts, indices }, vec![0.0; order])
}

impl Slopes {
    /// Whether the eliminated effect has intercepts.
    pub(super) fn eliminates_constant(&self) -> bool {
        self.places.first() == Some(&0)
    }

    /// Whether an eliminated level has no more rows than parameters. It then links nothing.
    pub(super) fn is_saturated(&self, code: usize) -> bool {
        self.levels.saturated.get(code) == Some(&true)
    }
}

impl EffectsMatrix {
    /// The matrix without the slopes, which is itself if there are none.
    pub(crate) fn indicators(&self) -> &Self {
        self.slopes().map_or(self, |slopes| &slopes.indicators)
    }

    /// For each effect of that matrix, its coordinates in `S`, unless it is eliminated.
    pub(super) fn indicator_spans(&self) -> Vec<Option<Range<usize>>> {
        let place = |effect: usize| self.slopes().map_or(effect, |slopes| slopes.places[effect]);
        let span = |effect: usize| Some(self.spans()[place(effect).checked_sub(1)?].clone());
        (0..self.indicators().effects()).map(span).collect()
    }

    /// Whether each row of `S` adds up to zero over the span with this number.
    pub(super) fn sums_to_zero(&self, span: usize) -> bool {
        self.slopes()
            .is_none_or(|own| own.eliminates_constant() && own.places.contains(&(span + 1)))
    }

    /// The number of rows of `B` that each eliminated level has.
    pub(crate) fn stacked(&self) -> usize {
        self.slopes().map_or(1, |slopes| slopes.stacked)
    }

    /// The pairs of distinct blocks of one effect.
    pub(super) fn siblings(&self) -> &[LevelPairs] {
        self.slopes().map_or(&[], |slopes| &slopes.siblings)
    }

    /// For each coordinate, whether it is a slope that its level does not identify. Empty if there
    /// are no slopes. Such a coordinate has no entry but its level's weight on the diagonal.
    pub(super) fn vanished(&self) -> &[bool] {
        self.slopes().map_or(&[], |slopes| &slopes.levels.vanished)
    }
}
