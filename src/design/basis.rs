//! An orthogonal basis for each level of an effect that has slopes.
//!
//! A level's columns z are its indicator, if it has an intercept, and that times each slope's
//! variable. Gram-Schmidt under the working weights turns them into
//!
//! ```text
//! uₐ = zₐ - Σ_{b<a} rₐᵦ uᵦ        qₐ = sₐ uₐ
//! ```
//!
//! where `sₐ` gives `qₐ` a mean square of one. The effect's own part of X'WX is then diagonal. A
//! slope that its level does not identify *vanishes*: its `sₐ` is zero.
//!
//! Solvers and variances work with the coefficients of q. Those of z are the *reported* ones.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::layout::Layout;
use super::row_block::KeyedRows;
use crate::matrix::{Matrix, axpy, tabulate};
use crate::model::MOST_SLOPES;

/// The most columns that a level has.
pub(crate) const MOST_COLUMNS: usize = MOST_SLOPES + 1;

/// Where `rₐ₀` lies in a triangle that is stored column by column, each ending on the diagonal.
#[inline(always)]
pub(crate) fn packed(a: usize) -> usize {
    a * (a + 1) / 2
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Basis {
    /// The effect's keyed blocks.
    pub(crate) blocks: Range<usize>,
    /// The place of the first slope among them: one if there are intercepts, and else zero.
    pub(crate) first: usize,
    /// For each level, the packed `r` and `s` of its slopes. A second round takes the first one's
    /// q for its z, and removes what rounding left.
    pub(crate) rounds: Vec<Matrix>,
}

/// A level's entries of a symmetric matrix in two blocks of one effect, or twice in one block.
#[derive(Clone, Copy)]
pub(crate) struct LevelPairs {
    pub(crate) blocks: (usize, usize),
    /// The coordinates of the first level in each.
    pub(crate) first: usize,
    pub(crate) second: usize,
    pub(crate) levels: usize,
    /// Where they begin in a vector that has the diagonal, and then the pairs of distinct blocks.
    pub(crate) slot: usize,
}

impl LevelPairs {
    pub(crate) fn slots(&self) -> Range<usize> {
        self.slot..self.slot + self.levels
    }
}

impl Basis {
    fn slopes(&self) -> Range<usize> {
        self.first..self.blocks.len()
    }

    /// A slope's `r` on the columns before it, and its `s`.
    #[inline(always)]
    fn column<'r>(&self, round: &'r Matrix, code: usize, a: usize) -> (&'r [f64], f64) {
        let own = &round.row(code)[packed(a) - self.first..];
        (&own[..a], own[a])
    }

    /// Turns the first `len` rows of the effect's blocks from z into q.
    pub(super) fn apply(&self, keyed: &mut [KeyedRows], len: usize) {
        for round in &self.rounds {
            for a in self.slopes() {
                let (earlier, [own, ..]) = keyed.split_at_mut(a) else { continue };
                for (b, earlier) in earlier.iter().enumerate() {
                    let rows = own.scales[..len].iter_mut().zip(&own.codes).zip(&earlier.scales);
                    for ((value, &code), u) in rows {
                        *value -= round[(code as usize, packed(a) - self.first + b)] * u;
                    }
                }
            }
            for a in self.slopes() {
                let KeyedRows { codes, scales } = &mut keyed[a];
                for (value, &code) in scales[..len].iter_mut().zip(&*codes) {
                    *value *= round[(code as usize, packed(a) - self.first + a)];
                }
            }
        }
    }

    /// The weights on a level's coefficients that give the reported one of its column `j`.
    fn loadings(&self, code: usize, j: usize) -> [f64; MOST_COLUMNS] {
        let mut values = [0.0; MOST_COLUMNS];
        values[j] = 1.0;
        for round in &self.rounds {
            for a in self.slopes() {
                let terms = self.column(round, code, a).0.iter().zip(&values);
                values[a] -= terms.map(|(r, u)| r * u).sum::<f64>();
            }
            self.slopes().for_each(|a| values[a] *= self.column(round, code, a).1);
        }
        values
    }

    /// Turns coefficients of q into those of z. `values` has `width` for each block and level.
    fn report(&self, values: &mut [f64], width: usize) {
        for round in self.rounds.iter().rev() {
            let at = |a: usize, code: usize| (a * round.rows + code) * width;
            for code in 0..round.rows {
                for a in self.slopes() {
                    let scale = self.column(round, code, a).1;
                    values[at(a, code)..][..width].iter_mut().for_each(|value| *value *= scale);
                }
                for a in self.slopes().rev() {
                    let (earlier, own) = values.split_at_mut(at(a, code));
                    for (b, r) in self.column(round, code, a).0.iter().enumerate() {
                        axpy(&mut earlier[at(b, code)..][..width], -r, own);
                    }
                }
            }
        }
    }

    /// Turns coefficients of z into those of q. `values` has one for each block and level.
    fn adopt(&self, values: &mut [f64]) {
        for round in &self.rounds {
            let at = |a: usize, code: usize| a * round.rows + code;
            for code in 0..round.rows {
                for a in self.slopes() {
                    for (b, r) in self.column(round, code, a).0.iter().enumerate() {
                        values[at(b, code)] += r * values[at(a, code)];
                    }
                }
                for a in self.slopes() {
                    let (value, scale) = (&mut values[at(a, code)], self.column(round, code, a).1);
                    *value = if scale == 0.0 { 0.0 } else { *value / scale };
                }
            }
        }
    }

    fn vanishes(&self, code: usize, a: usize) -> bool {
        a >= self.first && self.column(&self.rounds[0], code, a).1 == 0.0
    }

    /// For a slope that vanishes, the weights on the level's columns z that give zero in each of its
    /// rows. They are in units of the root mean square of the slope's variable there.
    fn dependence(&self, code: usize, a: usize) -> [f64; MOST_COLUMNS] {
        let (round, mut weights) = (&self.rounds[0], [0.0; MOST_COLUMNS]);
        let part = |(b, r): (usize, &f64)| match b < self.first {
            true => *r,
            false if self.vanishes(code, b) => 0.0,
            false => r / self.column(round, code, b).1,
        };
        let parts = self.column(round, code, a).0.iter().enumerate().map(part);
        weights[a] = parts.fold(0.0, f64::hypot).max(1e-100).recip();
        for later in (self.first..=a).rev() {
            let weight = weights[later];
            axpy(&mut weights, -weight, self.column(round, code, later).0);
        }
        weights
    }
}

impl Layout {
    /// The basis that a level's coordinate belongs to, its code, and its column there.
    fn place(&self, level: usize) -> Option<(&Basis, usize, usize)> {
        self.bases.iter().find_map(|basis| {
            let first = &self.keyed[basis.blocks.start];
            let within = level.checked_sub(first.offset)?;
            let (column, code) = (within / first.levels, within % first.levels);
            (column < basis.blocks.len()).then_some((&**basis, code, column))
        })
    }

    /// The coordinates of one level in each block of a basis, with their `weights`, unless zero.
    fn spread(
        &self,
        (first, levels): (usize, usize),
        weights: [f64; MOST_COLUMNS],
        columns: usize,
    ) -> impl Iterator<Item = (usize, f64)> + Clone + use<> {
        let entries = (0..columns).map(move |a| (first + a * levels, weights[a]));
        entries.filter(|&(_, weight)| weight != 0.0)
    }

    /// The coordinates and weights that give the reported coefficient of a level.
    pub(crate) fn loadings(
        &self,
        level: usize,
    ) -> impl Iterator<Item = (usize, f64)> + Clone + use<> {
        let Some((basis, code, column)) = self.place(level) else {
            return self.spread((level, 0), [1.0; MOST_COLUMNS], 1);
        };
        let first = &self.keyed[basis.blocks.start];
        let weights = basis.loadings(code, column);
        self.spread((first.offset + code, first.levels), weights, basis.blocks.len())
    }

    /// Whether a coordinate is a slope that its level does not identify.
    pub(crate) fn vanishes(&self, level: usize) -> bool {
        self.place(level).is_some_and(|(basis, code, column)| basis.vanishes(code, column))
    }

    /// For a slope that vanishes, a combination of reported coefficients that changes no row.
    pub(crate) fn dependence(&self, level: usize) -> impl Iterator<Item = (usize, f64)> {
        self.place(level).into_iter().flat_map(|(basis, code, column)| {
            let first = &self.keyed[basis.blocks.start];
            let weights = basis.dependence(code, column);
            self.spread((first.offset + code, first.levels), weights, column + 1)
        })
    }

    /// Turns coefficients into the reported ones. `values` has `width` for each coordinate, or none.
    pub(crate) fn report(&self, values: &mut [f64], width: usize) {
        for basis in self.bases.iter().filter(|_| width > 0) {
            if let Some(own) = values.get_mut(self.keyed[basis.blocks.start].offset * width..)
                && !own.is_empty()
            {
                basis.report(own, width);
            }
        }
    }

    /// The levels' coefficients that have these `reported` ones.
    pub(crate) fn in_bases(&self, reported: &[f64]) -> Vec<f64> {
        let mut values = reported[..self.levels()].to_vec();
        for basis in &self.bases {
            basis.adopt(&mut values[self.keyed[basis.blocks.start].offset..]);
        }
        values
    }

    /// Every block of an effect with itself, and then with each earlier one of the same effect.
    pub(crate) fn level_pairs(&self) -> Vec<LevelPairs> {
        let later = self.effect_blocks().flat_map(|blocks| {
            blocks.clone().flat_map(move |b| (blocks.start..b).map(move |a| (a, b)))
        });
        let mut end = 0;
        let pairs = |(a, b): (usize, usize)| {
            let (first, second) = (&self.keyed[a], &self.keyed[b]);
            let (slot, levels) = (end, first.levels);
            end += levels;
            LevelPairs { blocks: (a, b), first: first.offset, second: second.offset, levels, slot }
        };
        (0..self.effects).map(|a| (a, a)).chain(later).map(pairs).collect()
    }

    /// The variance of each reported coefficient, from the covariances of the
    /// [`level_pairs`](Self::level_pairs). Those that are left off are zero.
    pub(crate) fn reported_variances(&self, covariances: Vec<f64>) -> Vec<f64> {
        if self.bases.is_empty() {
            return covariances;
        }
        let pairs = self.level_pairs();
        tabulate(self.levels(), |level| {
            let Some((basis, code, column)) = self.place(level) else { return covariances[level] };
            let loadings = basis.loadings(code, column);
            let term = |pair: &LevelPairs| {
                let (a, b) =
                    (pair.blocks.0 - basis.blocks.start, pair.blocks.1 - basis.blocks.start);
                let times = if a == b { 1.0 } else { 2.0 };
                Some(times * loadings[a] * loadings[b] * covariances.get(pair.slot + code)?)
            };
            pairs.iter().filter(|pair| basis.blocks.contains(&pair.blocks.0)).filter_map(term).sum()
        })
    }
}
