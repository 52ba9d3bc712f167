//! Multilevel diagonal scaling: Jacobi's preconditioner on levels, on groups of them, and so on up.
//!
//! An iteration is slow when moving a whole group of levels changes few rows: firms that few workers
//! leave, or a school's teachers against its school-years. Such a group is a weakly attached part
//! of the graph of two effects. So that graph is coarsened for each pair, and every aggregate gets
//! a step of its own, in inverse proportion to the weight that cuts it off:
//!
//! ```text
//! M⁻¹ = diag(S)⁻¹ + Σ step · v v'
//! ```
//!
//! Here `v` is one at the aggregate's levels of one effect, and minus one at those of the other.
//! Applying it reads no table, and costs a few operations for each level and pair.

use std::ops::Range;
use std::sync::Arc;

use super::aggregation::{Aggregates, NONE, Network};
use super::sieve::Sieve;
use super::{Preconditioner, RUN, by_runs};
use crate::control::Control;
use crate::effects::matrix::pairs;
use crate::effects::schur::Schur;
use crate::error::Result;
use crate::matrix::panel::Row;
use crate::matrix::{Lists, Pattern, Sparse, even_runs, tabulate};
use crate::parallel::{blocks, update_runs};

pub(in crate::effects) struct Multilevel {
    inverse_diagonal: Vec<f64>,
    hierarchies: Hierarchies,
}

/// The aggregates and their steps, which serve similar weights too. Cloning it is cheap.
#[derive(Clone)]
pub(in crate::effects) struct Hierarchies(Arc<[Hierarchy]>);

/// The levels of `S` that are a graph's nodes: those of one effect, and then perhaps of another.
struct Nodes {
    positive: Range<usize>,
    negative: Range<usize>,
}

struct Hierarchy {
    nodes: Nodes,
    /// From the finest up.
    layers: Vec<Layer>,
}

/// The aggregates of one round.
struct Layer {
    parents: Vec<u32>,
    children: Lists<u32>,
    steps: Vec<f64>,
}

impl Nodes {
    fn len(&self) -> usize {
        self.positive.len() + self.negative.len()
    }

    /// A node's level, and its sign.
    #[inline(always)]
    fn level(&self, node: usize) -> (usize, f64) {
        match node.checked_sub(self.positive.len()) {
            None => (self.positive.start + node, 1.0),
            Some(later) => (self.negative.start + later, -1.0),
        }
    }

    /// What thins the edges that come from `table`.
    fn sieve(&self, schur: &Schur, table: &Pattern) -> Sieve {
        Sieve::new(self.len(), table.entry_count(), |node| schur.weights()[self.level(node).0])
    }

    /// The node itself, or the ground.
    #[inline(always)]
    fn end(&self, node: usize, grounded: &[bool]) -> u32 {
        (if grounded[self.level(node).0] { self.len() } else { node }) as u32
    }
}

impl Multilevel {
    pub(in crate::effects) fn new(
        schur: &Schur,
        diagonal: &[f64],
        grounded: &[bool],
        control: &Control,
    ) -> Result<Self> {
        let mut hierarchies = Vec::new();
        // Slopes have no graph, and are left to the diagonal.
        let (matrix, spans) = (schur.matrix().indicators(), schur.matrix().indicator_spans());
        let is_saturated = |g| schur.matrix().slopes().is_some_and(|slopes| slopes.is_saturated(g));
        for (a, b) in pairs(matrix.effects()) {
            let (None, Some(span), table) = (&spans[a], &spans[b], matrix.table(a, b)) else {
                continue;
            };
            let nodes = Nodes { positive: span.clone(), negative: 0..0 };
            let sieve = nodes.sieve(schur, table);
            // An eliminated level links all of its levels. A star on the heaviest stands for that.
            let network = Network::new(nodes.len(), even_runs(&table.starts), |levels, edges| {
                for g in levels.filter(|&g| table.columns(g).len() > 1 && !is_saturated(g)) {
                    let heavier = |a: (usize, f64), b: (usize, f64)| if b.1 > a.1 { b } else { a };
                    let centre = table.entries(g).fold((0, 0.0), heavier).0;
                    let scale = schur.eliminated().weights()[g].recip();
                    for (j, weight) in table.entries(g) {
                        if let Some(weight) =
                            sieve.pass(g, centre, j, weight * (1.0 - weight * scale))
                        {
                            edges.add(nodes.end(centre, grounded), nodes.end(j, grounded), weight);
                        }
                    }
                }
            });
            hierarchies.push(Hierarchy::new(nodes, network, diagonal, control)?);
        }
        for (a, b) in pairs(matrix.effects()) {
            let (Some(rows), Some(columns), table) = (&spans[a], &spans[b], matrix.table(a, b))
            else {
                continue;
            };
            let nodes = Nodes { positive: rows.clone(), negative: columns.clone() };
            let sieve = nodes.sieve(schur, table);
            let network = Network::new(nodes.len(), even_runs(&table.starts), |levels, edges| {
                for i in levels {
                    let own = nodes.end(i, grounded);
                    for (j, weight) in table.entries(i) {
                        if let Some(weight) = sieve.pass(i, i, table.rows() + j, weight) {
                            edges.add(own, nodes.end(table.rows() + j, grounded), weight);
                        }
                    }
                }
            });
            hierarchies.push(Hierarchy::new(nodes, network, diagonal, control)?);
        }
        hierarchies.retain(|hierarchy| !hierarchy.layers.is_empty());
        Ok(Self::with_hierarchies(Hierarchies(hierarchies.into()), diagonal))
    }

    pub(in crate::effects) fn with_hierarchies(hierarchies: Hierarchies, diagonal: &[f64]) -> Self {
        let invert = |j: usize| if diagonal[j] > 0.0 { diagonal[j].recip() } else { 0.0 };
        Self { inverse_diagonal: tabulate(diagonal.len(), invert), hierarchies }
    }

    pub(in crate::effects) fn hierarchies(&self) -> Hierarchies {
        self.hierarchies.clone()
    }

    /// The memory that making one takes.
    pub(in crate::effects) fn bytes(schur: &Schur) -> u64 {
        let edges = |table: &Sparse| Sieve::most_edges(schur.order(), table.entry_count());
        let largest = schur.matrix().indicators().tables().map(edges).max();
        (32 * largest.unwrap_or(0) + 64 * schur.order() * schur.spans().len()) as u64
    }
}

impl Hierarchy {
    fn new(
        nodes: Nodes,
        mut network: Network,
        diagonal: &[f64],
        control: &Control,
    ) -> Result<Self> {
        // For each node, the weight that the finer layers take it to be held by.
        let mut stiffness = tabulate(nodes.len(), |node| diagonal[nodes.level(node).0]);
        let mut layers: Vec<Layer> = Vec::new();
        loop {
            control.check()?;
            let aggregates = network.aggregate();
            if aggregates.count == 0 {
                break;
            }
            network = network.contract(&aggregates);
            let Aggregates { parents, count } = aggregates;
            let runs = blocks(0..parents.len(), parents.len().div_ceil(64).max(RUN)).collect();
            let children = Lists::sort(count, runs, |nodes, buckets| {
                nodes
                    .filter(|&i| parents[i] != NONE)
                    .for_each(|i| buckets.push(parents[i], i as u32));
            });
            let (cuts, finer) = (&network.degrees, &stiffness);
            let held: Vec<f64> =
                tabulate(count, |a| children.list(a).iter().map(|&i| finer[i as usize]).sum());
            let is_loose = |a: usize| cuts[a] > 0.0 && cuts[a] < held[a];
            let step = |a: usize| if is_loose(a) { cuts[a].recip() - held[a].recip() } else { 0.0 };
            layers.push(Layer { parents, children, steps: tabulate(count, step) });
            stiffness = tabulate(count, |a| if is_loose(a) { cuts[a] } else { held[a] });
        }
        while layers.last().is_some_and(|layer| layer.steps.iter().all(|&step| step == 0.0)) {
            layers.pop();
        }
        Ok(Self { nodes, layers })
    }

    /// How far each of the finest aggregates moves, by its own step and by those of its ancestors.
    fn moves<const W: usize>(&self, r: &[Row<W>]) -> Vec<Row<W>> {
        let mut sums = vec![self.layers[0].sum(
            #[inline(always)]
            |node| {
                let (level, sign) = self.nodes.level(node);
                r[level].times(sign)
            },
        )];
        for (depth, layer) in self.layers.iter().enumerate().skip(1) {
            let finer = &sums[depth - 1];
            sums.push(layer.sum(
                #[inline(always)]
                |node| finer[node],
            ));
        }
        let (mut coarser, mut parents): (Vec<Row<W>>, &[u32]) = (Vec::new(), &[]);
        for (layer, mut own) in self.layers.iter().zip(sums).rev() {
            by_runs(
                &mut own,
                #[inline(always)]
                |first, run| {
                    for (a, row) in (first..).zip(run) {
                        *row = row.times(layer.steps[a]);
                        if let Some(above) = parents.get(a).and_then(|&p| coarser.get(p as usize)) {
                            row.add(1.0, above);
                        }
                    }
                },
            );
            (coarser, parents) = (own, &layer.parents);
        }
        coarser
    }

    /// Adds the `moves` to a run of `z` that begins at level `first`.
    #[inline(always)]
    fn spread<const W: usize>(&self, moves: &[Row<W>], first: usize, z: &mut [Row<W>]) {
        let Nodes { positive, negative } = &self.nodes;
        let parents = self.layers[0].parents.split_at(positive.len());
        for (span, parents, sign) in [(positive, parents.0, 1.0), (negative, parents.1, -1.0)] {
            for j in span.start.max(first)..span.end.min(first + z.len()) {
                if let Some(row) = moves.get(parents[j - span.start] as usize) {
                    z[j - first].add(sign, row);
                }
            }
        }
    }
}

impl Layer {
    /// The sum of `value` over the children of each aggregate.
    #[inline(always)]
    fn sum<const W: usize>(&self, value: impl Fn(usize) -> Row<W> + Sync) -> Vec<Row<W>> {
        let mut sums = vec![Row::ZERO; self.children.len()];
        update_runs(
            &mut sums,
            even_runs(&self.children.starts),
            #[inline(always)]
            |aggregates, sums| {
                for (a, sum) in aggregates.zip(sums) {
                    self.children.list(a).iter().for_each(|&i| sum.add(1.0, &value(i as usize)));
                }
            },
        );
        sums
    }
}

impl Preconditioner for Multilevel {
    fn apply<const W: usize>(&self, r: &[Row<W>], z: &mut [Row<W>]) {
        let Hierarchies(hierarchies) = &self.hierarchies;
        let moves: Vec<_> = hierarchies.iter().map(|hierarchy| hierarchy.moves(r)).collect();
        by_runs(
            z,
            #[inline(always)]
            |first, z| {
                for (j, z) in (first..).zip(&mut *z) {
                    *z = r[j].times(self.inverse_diagonal[j]);
                }
                for (hierarchy, moves) in hierarchies.iter().zip(&moves) {
                    hierarchy.spread(moves, first, z);
                }
            },
        );
    }
}
