//! What the rows and their levels decide about `A`, whichever positive weights they have.
//!
//! With three effects the rank is a by-product of arithmetic, so the first solve makes the analysis.
//! Later ones are given it.

use std::sync::Arc;

use super::graph::Graph;
use super::plan::Direct;
use super::state::Structure;
use crate::error::{Error, Result};
use crate::matrix::{Pattern, Sparse};
use crate::model::Solver;

pub(crate) struct Analysis {
    /// Of the tables of `A`.
    pub(super) patterns: Vec<Arc<Pattern>>,
    pub(super) graph: Graph,
    /// For every level, the eliminated ones included.
    pub(super) grounded: Vec<bool>,
    /// Those of them that are slopes which their levels do not identify. Empty without slopes.
    pub(super) vanished: Vec<bool>,
    pub(super) components: Arc<Vec<u32>>,
    pub(super) eliminated: usize,
    pub(super) asked: Solver,
    /// The factor that the first solve ended with, or none if it iterated.
    pub(super) method: Option<Direct>,
    pub(super) structure: Structure,
}

impl Analysis {
    pub(crate) fn rank(&self) -> usize {
        let first = if self.vanished.is_empty() { self.eliminated } else { 0 };
        self.grounded.len() - self.grounded[first..].iter().filter(|&&fixed| fixed).count()
    }

    /// For each level, whether it is a slope that vanishes. Empty if there are no slopes.
    pub(crate) fn vanished(&self) -> &[bool] {
        &self.vanished
    }

    /// For each level, whether it is fixed at zero.
    pub(crate) fn grounded(&self) -> &[bool] {
        &self.grounded
    }

    pub(super) fn grounded_in_schur(&self) -> &[bool] {
        &self.grounded[self.eliminated..]
    }

    /// Whether the graphs of the pairs of effects show every dependence.
    pub(super) fn is_structural(&self) -> bool {
        self.grounded_in_schur() == self.graph.grounded
    }

    /// For each level, its connected component in the graph of the first two effects.
    ///
    /// They are numbered by decreasing weight. A level of a further effect has the lowest that it
    /// touches.
    pub(crate) fn components(&self) -> &Arc<Vec<u32>> {
        &self.components
    }

    /// Makes the tables of the same rows under other weights share the analysed patterns.
    pub(crate) fn share_patterns(&self, tables: &mut [Sparse]) -> Result<()> {
        let mut pairs = tables.iter_mut().zip(&self.patterns);
        let same = pairs.all(|(table, pattern)| table.share_pattern(pattern));
        if same { Ok(()) } else { Err(Error::Changed) }
    }
}
