//! Thins a graph whose nodes have many edges, so that coarsening it costs less than a few steps.
//!
//! An edge is kept with a chance in proportion to its share of its lighter end's weight, and is made
//! heavier by the inverse of that chance. So every cut keeps its expected weight, and a light node
//! keeps all its edges.

use crate::matrix::tabulate;
use crate::random::mix;
use crate::thresholds::Threshold;

/// The edges that are kept: so many for each node, and at least so many in all.
const FOR_EACH_NODE: usize = 6;
const FEWEST: Threshold = Threshold::new(1 << 19).lowered_to(256);
/// A graph is left whole unless it has this many times the edges that would be kept.
const WORTHWHILE: usize = 4;

pub(super) struct Sieve {
    /// For each node, the chance that an edge of unit weight is kept for its sake. Empty if all are.
    chances: Vec<f64>,
}

fn wanted(nodes: usize) -> usize {
    (FOR_EACH_NODE * nodes).max(FEWEST.get())
}

impl Sieve {
    pub(super) fn new(nodes: usize, edges: usize, weight: impl Fn(usize) -> f64 + Sync) -> Self {
        let count = if edges < WORTHWHILE * wanted(nodes) { 0 } else { nodes };
        let for_each = wanted(nodes) as f64 / nodes as f64;
        Self { chances: tabulate(count, |node| for_each / weight(node)) }
    }

    /// A bound on the edges that are kept, of a graph with at most so many nodes.
    pub(super) fn most_edges(nodes: usize, edges: usize) -> usize {
        edges.min(WORTHWHILE * wanted(nodes))
    }

    /// The weight of the edge between `a` and `b` that a table's `row` gives, if it is kept.
    #[inline(always)]
    pub(super) fn pass(&self, row: usize, a: usize, b: usize, weight: f64) -> Option<f64> {
        if self.chances.is_empty() {
            return Some(weight);
        }
        let chance = (weight * self.chances[a].max(self.chances[b])).min(1.0);
        let draw = mix(mix((row as u64) << 32 | b as u64)) as u32;
        (f64::from(draw) < chance * f64::from(u32::MAX)).then(|| weight / chance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_keeps_its_weight_and_a_light_node_its_edges() {
        let (nodes, edges) = (1_000, 8 * FEWEST.get());
        let sieve = Sieve::new(nodes, edges, |node| if node == 0 { 3.0 } else { 8_000.0 });
        let kept: Vec<f64> =
            (0..edges / 8).filter_map(|row| sieve.pass(row, 1, 2 + row % 900, 1.0)).collect();
        assert!(kept.len() < edges / 64);
        assert!((kept.iter().sum::<f64>() / (edges / 8) as f64 - 1.0).abs() < 0.02);
        assert!((0..100).all(|row| sieve.pass(row, 0, 5, 1.0) == Some(1.0)));
    }
}
