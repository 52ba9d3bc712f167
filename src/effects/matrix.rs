//! `A = F'WF`, partitioned as `[D B; B' C]`. Its coordinates are the effects' levels, end to end.

use std::ops::Range;

use super::schur::{Crossing, Eliminated, Link};
use super::slopes::{Parts, Slopes};
use crate::matrix::Sparse;

pub(crate) struct EffectsMatrix {
    /// `D` and `B`.
    eliminated: Eliminated,
    /// For each effect after the first, its coordinates in `C`.
    spans: Vec<Range<usize>>,
    /// `C` on its diagonal, and above it.
    remaining_weights: Vec<f64>,
    crossings: Vec<Crossing>,
    effects: usize,
    slopes: Option<Box<Slopes>>,
}

/// The pairs `a < b` of so many effects, in the order in which their tables are listed.
pub(super) fn pairs(effects: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..effects).flat_map(move |a| (a + 1..effects).map(move |b| (a, b)))
}

impl EffectsMatrix {
    /// From the weight of each level of each effect, the largest effect first, and the tables of
    /// the effects (0, 1), (0, 2), ..., (1, 2), ...
    pub(crate) fn new(weights: Vec<Vec<f64>>, tables: Vec<Sparse>) -> Self {
        let effects = weights.len();
        let entries = tables.iter().map(|table| table.entry_count()).sum();
        let mut weights = weights.into_iter();
        let eliminated_weights = weights.next().unwrap_or_default();
        let (mut remaining_weights, mut spans) = (Vec::new(), Vec::new());
        for levels in weights {
            spans.push(remaining_weights.len()..remaining_weights.len() + levels.len());
            remaining_weights.extend(levels);
        }
        let (mut links, mut crossings) = (Vec::new(), Vec::new());
        for ((a, b), table) in pairs(effects).zip(tables) {
            let left = spans[b - 1].start;
            match a {
                0 => links.push(Link { offset: left, table }),
                _ => crossings.push(Crossing { top: spans[a - 1].start, left, table }),
            }
        }
        let eliminated = Eliminated::new(eliminated_weights, links, entries);
        Self { eliminated, spans, remaining_weights, crossings, effects, slopes: None }
    }

    pub(crate) fn from_parts(Parts { weights, tables, slopes }: Parts) -> Self {
        Self { slopes: slopes.map(Box::new), ..Self::new(weights, tables) }
    }

    pub(super) fn slopes(&self) -> Option<&Slopes> {
        self.slopes.as_deref()
    }

    pub(crate) fn effects(&self) -> usize {
        self.effects
    }

    /// The order of `A`.
    pub(crate) fn levels(&self) -> usize {
        self.eliminated.len() + self.remaining_weights.len()
    }

    /// The weight of each level of one effect.
    pub(crate) fn weights(&self, effect: usize) -> &[f64] {
        match effect {
            0 => self.eliminated.weights(),
            _ => &self.remaining_weights[self.spans[effect - 1].clone()],
        }
    }

    /// The coordinates of each effect.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        let first = self.eliminated.len();
        let later = self.spans.iter().map(move |span| first + span.start..first + span.end);
        std::iter::once(0..first).chain(later)
    }

    /// The entry on the diagonal at a coordinate.
    #[inline(always)]
    pub(crate) fn weight(&self, level: usize) -> f64 {
        let eliminated = self.eliminated.weights();
        match eliminated.get(level) {
            Some(&weight) => weight,
            None => self.remaining_weights[level - eliminated.len()],
        }
    }

    /// The table of effects `a < b`.
    pub(crate) fn table(&self, a: usize, b: usize) -> &Sparse {
        let links = self.eliminated.links();
        let position = a * (2 * self.effects - a - 1) / 2 + b - a - 1;
        match links.get(position) {
            Some(link) => &link.table,
            None => &self.crossings[position - links.len()].table,
        }
    }

    /// Every table, in the order of [`pairs`].
    pub(super) fn tables(&self) -> impl Iterator<Item = &Sparse> {
        pairs(self.effects).map(|(a, b)| self.table(a, b))
    }

    /// The matrix of some of the effects, listed in ascending order. None may have slopes.
    pub(crate) fn of_effects(&self, chosen: &[usize]) -> Self {
        let weights = chosen.iter().map(|&effect| self.weights(effect).to_vec());
        let tables = pairs(chosen.len()).map(|(a, b)| self.table(chosen[a], chosen[b]).clone());
        Self::new(weights.collect(), tables.collect())
    }

    pub(super) fn eliminated(&self) -> &Eliminated {
        &self.eliminated
    }

    pub(super) fn spans(&self) -> &[Range<usize>] {
        &self.spans
    }

    pub(super) fn remaining_weights(&self) -> &[f64] {
        &self.remaining_weights
    }

    pub(super) fn crossings(&self) -> &[Crossing] {
        &self.crossings
    }
}
