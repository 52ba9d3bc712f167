//! The effects' part of the meat as a direction in which to differentiate their inverse.

use super::{Meat, SparseScores};
use crate::control::Control;
use crate::design::{Keyed, Layout};
use crate::effects::{Direction, Effects, TABLE_ENTRY, TermEntry, sandwich_diagonal, solve_cost};
use crate::error::Result;
use crate::matrix::Sparse;
use crate::normal::Gram;
use crate::thresholds::Threshold;

/// Solves that take less than this, in nanoseconds, are not worth replacing.
const TRIFLING: Threshold = Threshold::new(10_000_000);
/// How many times as long as the solves the derivative may take.
const ALLOWANCE: Threshold = Threshold::new(1).lowered_to(1_000_000);

impl Meat {
    /// The diagonal of `A⁻MA⁻`, if the derivative of the inverse gives it sooner than so many
    /// `solves` and `products` with M would.
    pub(in crate::variance) fn diagonal_by_derivative(
        &self,
        effects: &Effects,
        solves: usize,
        products: usize,
        control: &Control,
    ) -> Result<Option<Vec<f64>>> {
        let Some(solve) = solve_cost(effects) else { return Ok(None) };
        let product = 2.0 * TABLE_ENTRY * self.table_entries() as f64;
        let cost = solves as f64 * solve + products as f64 * product;
        if cost <= TRIFLING.get() as f64 {
            return Ok(None);
        }
        let budget = cost * ALLOWANCE.get() as f64;
        match self {
            Self::Rows(gram, layout) => {
                sandwich_diagonal(effects, &OfRows::new(gram, layout), budget, control)
            }
            Self::Clusters(groupings) => {
                let blocks = effects.matrix().effects() + effects.matrix().stacked() - 1;
                let of_clusters = OfClusters { groupings, effects: blocks };
                sandwich_diagonal(effects, &of_clusters, budget, control)
            }
            // It is formed only for few levels, whose columns cost little.
            Self::Formed(_) => Ok(None),
        }
    }

    fn table_entries(&self) -> usize {
        match self {
            Self::Rows(gram, _) => gram.table_entries() + gram.sums.data.len(),
            Self::Clusters(groupings) => {
                let tables = groupings.iter().flat_map(|(_, scores)| &scores.tables);
                tables.map(|(_, table)| table.entry_count()).sum()
            }
            Self::Formed(_) => 0,
        }
    }
}

/// The table of two effects, which has a row for each level of the first.
struct Block<'a> {
    rows: &'a Keyed,
    columns: &'a Keyed,
    table: &'a Sparse,
}

/// A meat on the pattern of `A`. Each eliminated level has a term: `p` is its unit vector, and `q`
/// its row with half of the entry on the diagonal.
struct OfRows<'a> {
    diagonal: Vec<f64>,
    eliminated: usize,
    blocks: Vec<Block<'a>>,
}

impl<'a> OfRows<'a> {
    fn new(gram: &'a Gram, layout: &'a Layout) -> Self {
        let block =
            |((a, b), table)| Block { rows: &layout.keyed[a], columns: &layout.keyed[b], table };
        let blocks = gram.effect_tables(layout).filter(|((a, b), _)| a != b).map(block).collect();
        let diagonal = (0..layout.effects).flat_map(|a| gram.within_levels(layout, (a, a)));
        let eliminated = layout.keyed[0].levels * layout.eliminated_blocks();
        Self { diagonal: diagonal.collect(), eliminated, blocks }
    }

    /// Visits a level's row to the right of the diagonal.
    #[inline(always)]
    fn visit_right(&self, level: usize, mut visit: impl FnMut(usize, f64)) {
        for Block { rows, columns, table } in &self.blocks {
            if rows.range().contains(&level) {
                let entries = table.entries(level - rows.offset);
                entries.for_each(|(code, value)| visit(columns.offset + code, value));
            }
        }
    }
}

impl Direction for OfRows<'_> {
    fn terms(&self) -> usize {
        self.eliminated
    }

    fn read_term(&self, term: usize, entries: &mut Vec<TermEntry>) {
        entries.push(TermEntry { level: term, values: [1.0, self.diagonal[term] / 2.0] });
        self.visit_right(term, |level, value| {
            entries.push(TermEntry { level, values: [0.0, value] });
        });
    }

    fn visit_rest(&self, level: usize, mut visit: impl FnMut(usize, f64)) {
        visit(level, self.diagonal[level]);
        self.visit_right(level, visit);
    }
}

/// Each cluster has a term: `p` is its scores, and `q` those times half of its grouping's weight.
struct OfClusters<'a> {
    groupings: &'a [(f64, SparseScores)],
    effects: usize,
}

impl Direction for OfClusters<'_> {
    fn terms(&self) -> usize {
        self.groupings.iter().map(|(_, scores)| scores.clusters()).sum()
    }

    fn read_term(&self, mut term: usize, entries: &mut Vec<TermEntry>) {
        for (weight, scores) in self.groupings {
            if let Some(later) = term.checked_sub(scores.clusters()) {
                term = later;
                continue;
            }
            for (offset, table) in &scores.tables[..self.effects] {
                entries.extend(table.entries(term).map(|(code, score)| TermEntry {
                    level: offset + code,
                    values: [score, score * weight / 2.0],
                }));
            }
            return;
        }
    }

    fn visit_rest(&self, _: usize, _: impl FnMut(usize, f64)) {}
}
