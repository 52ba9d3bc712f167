//! How a pass reads a row: its coordinates, and its weight.
//!
//! A row has one non-zero coordinate in each keyed block, at its level, and then a few dense
//! values. The effects' blocks come first, the largest leading; categorical regressors follow.
//! An effect with slopes has a block for its intercepts, if any, and then one for each slope.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::basis::Basis;
use super::working::Working;
use crate::index::{Factor, Schema};
use crate::model::slope_name;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Keyed {
    pub(crate) factor: usize,
    /// The numbers whose product is the coordinate's value. With none it is one.
    pub(crate) scale: Vec<usize>,
    pub(crate) offset: usize,
    pub(crate) levels: usize,
}

impl Keyed {
    pub(crate) fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.levels
    }

    /// Among the effects, whether it holds slopes.
    pub(crate) fn is_scaled(&self) -> bool {
        !self.scale.is_empty()
    }

    /// What results call a block of the effects.
    pub(crate) fn name(&self, schema: &Schema) -> String {
        let effect = schema.name(self.factor);
        match self.scale.first().and_then(|&number| schema.numbers[number].as_ref()) {
            Some(column) => slope_name(&effect, column),
            None => effect,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Product {
    pub(crate) numbers: Vec<usize>,
    /// Subtracted as the product is read, so that a large mean costs no digits.
    pub(crate) shift: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub(crate) keyed: Vec<Keyed>,
    /// How many of the keyed blocks are effects.
    pub(crate) effects: usize,
    /// The first is the constant.
    pub(crate) dense: Vec<Product>,
    pub(crate) dense_offset: usize,
    pub(crate) working: Working,
    /// One for each effect with slopes. Without them, slopes are read as the data has them.
    pub(crate) bases: Vec<Arc<Basis>>,
}

impl Layout {
    pub(crate) fn effects(&self) -> &[Keyed] {
        &self.keyed[..self.effects]
    }

    pub(crate) fn has_slopes(&self) -> bool {
        self.effects().iter().any(Keyed::is_scaled)
    }

    /// Whether some effect has intercepts.
    pub(crate) fn has_indicators(&self) -> bool {
        !self.effects().iter().all(Keyed::is_scaled)
    }

    /// The blocks of each effect.
    pub(crate) fn effect_blocks(&self) -> impl Iterator<Item = Range<usize>> {
        self.effects().chunk_by(|a, b| a.factor == b.factor).scan(0, |end, blocks| {
            *end += blocks.len();
            Some(*end - blocks.len()..*end)
        })
    }

    /// The number of blocks of the first effect.
    pub(crate) fn eliminated_blocks(&self) -> usize {
        self.effect_blocks().next().map_or(0, |blocks| blocks.len())
    }

    /// The block of a level's coordinate.
    pub(crate) fn block_of(&self, level: usize) -> usize {
        self.effects().partition_point(|effect| effect.range().end <= level)
    }

    /// The same blocks, with the slopes' variables as the data has them.
    pub(crate) fn reported(&self) -> Self {
        Self { bases: Vec::new(), ..self.clone() }
    }

    /// The number of coordinates that belong to effects.
    pub(crate) fn levels(&self) -> usize {
        self.effects().last().map_or(0, |effect| effect.range().end)
    }

    /// The number of coordinates.
    pub(crate) fn order(&self) -> usize {
        self.dense_offset + self.dense.len()
    }

    /// The most that a message takes for the score, in every coordinate, of a cluster of so many rows.
    pub(crate) fn score_bytes(&self, rows: usize) -> usize {
        let entries: usize = self.keyed.iter().map(|block| block.levels.min(rows)).sum();
        12 * entries + 4 * self.keyed.len() + 8 * (self.dense.len() + 3)
    }

    /// What the shifts of the dense values take from a row's product with `coefficients`.
    pub(crate) fn shift_of(&self, coefficients: &[f64]) -> f64 {
        let dense = self.dense.iter().zip(&coefficients[self.dense_offset..]);
        dense.map(|(product, coefficient)| product.shift * coefficient).sum()
    }

    /// For predicting: without weights, or the blocks that `schema` does not read.
    /// The others keep their coordinates.
    pub(crate) fn only(&self, schema: &Schema) -> Self {
        let mut layout = Self { working: Working::default(), ..self.clone() };
        layout.keyed.retain(|block| schema.factors[block.factor] != Factor::Unused);
        layout
    }
}
