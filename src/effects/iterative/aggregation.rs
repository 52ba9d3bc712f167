//! Coarsens a weighted graph, by merging each node into the neighbour that it is most tied to.
//!
//! Ties are weighed against the degrees of both ends, and a node joins only a heavier one. So a
//! group that hangs on a hub by a weak link becomes one node before the hub takes it.

use std::ops::Range;

use crate::effects::sets::{Partition, Sets};
use crate::matrix::{Buckets, Lists, even_runs};
use crate::parallel::{each, split};
use crate::random::mix;

/// The parent of a node that has no edges, and so no place in the coarser graph.
pub(super) const NONE: u32 = u32::MAX;

/// A round that leaves more than this share of the nodes lets them join lighter ones too.
const SLOW_ROUND: f64 = 0.8;

/// Single precision will do for a preconditioner, and halves the memory.
#[derive(Clone, Copy, Default)]
pub(super) struct Edge {
    to: u32,
    weight: f32,
}

/// Takes the edges of a graph.
pub(super) struct Edges<'a>(&'a mut Buckets<Edge>);

impl Edges<'_> {
    /// One end may be `ground`, which stands for all the grounded levels and follows the nodes.
    #[inline(always)]
    pub(super) fn add(&mut self, a: u32, b: u32, weight: f64) {
        if a != b {
            self.0.push(a.min(b), Edge { to: a.max(b), weight: weight.clamp(1e-30, 1e28) as f32 });
        }
    }
}

pub(super) struct Network {
    /// Each node's edges to later ones. One that was merged into another has no weight.
    edges: Lists<Edge>,
    /// The weight of each node's edges, those to the ground included.
    pub(super) degrees: Vec<f64>,
}

/// Each node's place in a coarser graph.
pub(super) struct Aggregates {
    pub(super) parents: Vec<u32>,
    pub(super) count: usize,
}

impl Network {
    /// From the edges that `list` gives for each of the `runs`. The ground is numbered `nodes`.
    pub(super) fn new(
        nodes: usize,
        runs: Vec<Range<usize>>,
        list: impl Fn(Range<usize>, &mut Edges<'_>) + Sync,
    ) -> Self {
        let mut edges = Lists::sort(nodes, runs, |run, buckets| list(run, &mut Edges(buckets)));
        merge_parallel_edges(&mut edges);
        let mut network = Self { edges, degrees: Vec::new() };
        let mut degrees = vec![0.0; nodes + 1];
        network.visit(0..nodes, |a, b, weight| {
            degrees[a] += weight;
            degrees[b] += weight;
        });
        degrees.pop();
        network.degrees = degrees;
        network
    }

    #[inline(always)]
    fn visit(&self, nodes: Range<usize>, mut visit: impl FnMut(usize, usize, f64)) {
        for a in nodes {
            for edge in self.edges.list(a).iter().take_while(|edge| edge.weight > 0.0) {
                visit(a, edge.to as usize, f64::from(edge.weight));
            }
        }
    }

    /// For each node, the neighbour with the largest weight for its degree.
    fn strongest_neighbours(&self) -> Vec<u32> {
        #[derive(Clone, Copy)]
        struct Choice {
            scale: f32,
            strength: f32,
            neighbour: u32,
        }
        let open = |(node, degree): (u64, &f64)| {
            // A little noise breaks ties, which would otherwise all fall one way along a chain.
            let noise = 1.0 + (mix(node) >> 54) as f32 / 1e5;
            Choice { scale: noise / degree.sqrt() as f32, strength: -1.0, neighbour: NONE }
        };
        let mut choices: Vec<Choice> = (0..).zip(&self.degrees).map(open).collect();
        let nodes = choices.len();
        self.visit(0..nodes, |a, b, weight| {
            for (own, other) in [(a, b), (b, a)].into_iter().filter(|_| b < nodes) {
                let strength = weight as f32 * choices[other].scale;
                if strength > choices[own].strength {
                    (choices[own].strength, choices[own].neighbour) = (strength, other as u32);
                }
            }
        });
        choices.iter().map(|choice| choice.neighbour).collect()
    }

    /// One round of merging. It gives no aggregates once no two nodes are linked.
    pub(super) fn aggregate(&self) -> Aggregates {
        let neighbours = self.strongest_neighbours();
        let linked = || (0..).zip(&neighbours).filter(|(_, neighbour)| **neighbour != NONE);
        let weight = |node: u32| (self.degrees[node as usize], mix(node.into()));
        let (mut sets, mut joins) = (Sets::new(neighbours.len()), 0.0);
        for (node, &neighbour) in linked().filter(|&(node, &other)| weight(other) > weight(node)) {
            joins += f64::from(sets.join(node, neighbour));
        }
        if joins < (1.0 - SLOW_ROUND) * linked().count() as f64 {
            linked().for_each(|(node, &neighbour)| _ = sets.join(node, neighbour));
        }

        let Partition { classes, count } = sets.into_partition();
        let (mut numbers, mut count) = (vec![NONE; count], 0);
        for (node, _) in linked() {
            let number = &mut numbers[classes[node as usize] as usize];
            if *number == NONE {
                (*number, count) = (count as u32, count + 1);
            }
        }
        Aggregates {
            parents: classes.iter().map(|&class| numbers[class as usize]).collect(),
            count,
        }
    }

    /// The graph among the aggregates.
    pub(super) fn contract(&self, Aggregates { parents, count }: &Aggregates) -> Self {
        Self::new(*count, even_runs(&self.edges.starts), |nodes, edges| {
            self.visit(nodes, |a, b, weight| {
                if parents[a] != NONE {
                    edges.add(parents[a], parents.get(b).copied().unwrap_or(*count as u32), weight);
                }
            });
        })
    }
}

/// Sums each list's edges to one node into the first of them, and moves those to the front.
fn merge_parallel_edges(Lists { starts, items }: &mut Lists<Edge>) {
    let runs = even_runs(starts);
    let parts = split(items, runs.iter().map(|run| starts[run.end] - starts[run.start]));
    each(runs.into_iter().zip(parts), |(run, mut rest)| {
        // For each node, where the present list has it, if it does.
        let mut places = vec![0u32; starts.len()];
        for node in run {
            let (list, mut kept);
            ((list, rest), kept) = (rest.split_at_mut(starts[node + 1] - starts[node]), 0);
            for at in 0..list.len() {
                let edge = std::mem::take(&mut list[at]);
                let place = &mut places[edge.to as usize];
                match list[..kept].get_mut(*place as usize) {
                    Some(known) if known.to == edge.to => known.weight += edge.weight,
                    _ => (list[kept], *place, kept) = (edge, kept as u32, kept + 1),
                }
            }
        }
    });
}
