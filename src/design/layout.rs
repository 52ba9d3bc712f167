//! How a pass reads a row: its coordinates, and its weight.
//!
//! A row has one non-zero coordinate in each keyed block, at its level, and then a few dense
//! values. The effects' blocks come first, the largest leading; categorical regressors follow.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::working::Working;
use crate::index::{Factor, Schema};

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
}

impl Layout {
    pub(crate) fn effects(&self) -> &[Keyed] {
        &self.keyed[..self.effects]
    }

    /// The number of coordinates that belong to effects.
    pub(crate) fn levels(&self) -> usize {
        self.effects().last().map_or(0, |effect| effect.range().end)
    }

    /// The number of coordinates.
    pub(crate) fn order(&self) -> usize {
        self.dense_offset + self.dense.len()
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
