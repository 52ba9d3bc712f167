//! A symmetric matrix over the levels of all effects, stored effect by effect.

use serde::{Deserialize, Serialize};

use crate::matrix::Sparse;

/// A symmetric matrix on the pattern of `A`. Its coordinates are the effects' levels, end to end.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Block {
    /// For each effect, largest first, an entry for each level.
    pub(crate) diagonal: Vec<Vec<f64>>,
    /// The levels of `a` by those of `b`, for `(a, b)` = (0, 1), (0, 2), ..., (1, 2), ...
    pub(crate) pairs: Vec<Sparse>,
}

impl Block {
    /// The entry on the diagonal at a coordinate.
    #[inline(always)]
    pub(crate) fn weight(&self, mut level: usize) -> f64 {
        let mut effect = 0;
        while level >= self.diagonal[effect].len() {
            level -= self.diagonal[effect].len();
            effect += 1;
        }
        self.diagonal[effect][level]
    }

    /// The table of effects `a < b`.
    pub(super) fn table(&self, a: usize, b: usize) -> &Sparse {
        &self.pairs[a * (2 * self.diagonal.len() - a - 1) / 2 + b - a - 1]
    }
}
