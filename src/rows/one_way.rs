//! Finds the zeros of a count that two effects separate by themselves, from their graph alone.
//!
//! Give each level of the two a height, and let z be the first's less the second's. It certifies
//! separation if it is zero where the outcome is positive and nowhere above zero. So a positive row
//! ties its two levels, and a zero is an arc from the first to the second. An arc that lies on no
//! cycle is separated, and the strongly connected components in topological order give the heights.
//!
//! Registers nearly always have such rows, as where one zero is a small firm's only link. This takes
//! two passes and O(levels), and the general search many regressions.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::certificate::{Certificate, Summand};
use super::pass::Pass;
use super::reader::Rows;
use super::table::Table;
use crate::control::Control;
use crate::error::Result;
use crate::index::{Codebook, Schema, Selection};
use crate::parallel::{BLOCK, blocks, lane_for, reduce};

/// The outcome among the numbers, and two factors. Their levels are the nodes, end to end.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct CountGraph {
    pub(crate) outcome: usize,
    pub(crate) factors: [usize; 2],
}

impl CountGraph {
    fn nodes(&self, codebook: &Codebook) -> usize {
        self.factors.iter().map(|&factor| codebook.len(factor)).sum()
    }

    /// Visits the two nodes of each row whose outcome is, or is not, positive.
    fn visit(
        &self,
        table: &Table<'_>,
        rows: std::ops::Range<usize>,
        positive: bool,
        control: &Control,
        mut visit: impl FnMut(u32, u32),
    ) -> Result<()> {
        let (mut buffer, mut codes) = ([0.0; BLOCK], [[0; BLOCK]; 2]);
        let (second, mut chosen) = (table.codebook.len(self.factors[0]) as u32, [(0, 0); BLOCK]);
        for rows in blocks(rows, BLOCK).map(Selection::Run) {
            control.check()?;
            for (&factor, codes) in self.factors.iter().zip(&mut codes) {
                table.codes[factor].read(&rows, codes);
            }
            // Every row is written and the unwanted overwritten, which saves a branch on the outcome.
            let mut count = 0;
            for (i, &outcome) in table.numbers(self.outcome, &rows, &mut buffer).iter().enumerate()
            {
                chosen[count] = (codes[0][i], second + codes[1][i]);
                count += usize::from((outcome > 0.0) == positive);
            }
            chosen[..count].chunk_by(PartialEq::eq).for_each(|same| visit(same[0].0, same[0].1));
        }
        Ok(())
    }

    /// `None` if the two effects separate no row.
    pub(crate) fn certificate(
        self,
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Option<Certificate>> {
        let mut ties = rows.run(&Ties(self), control)?;
        (0..ties.len() as u32).for_each(|node| ties[node as usize] = root(&mut ties, node));
        let pass = Arcs { graph: self, ties };
        let arcs: Vec<(u32, u32)> = rows.run(&pass, control)?.into_iter().collect();
        let heights = heights(&arcs, pass.ties.len());
        if arcs.iter().all(|&(from, to)| heights[from as usize] == heights[to as usize]) {
            return Ok(None);
        }
        let (first, second) = pass.ties.split_at(rows.codebook().len(self.factors[0]));
        let summand = |factor, ties: &[u32], sign: f64| Summand {
            factor: Some(factor),
            coefficients: ties.iter().map(|&tie| sign * f64::from(heights[tie as usize])).collect(),
            numbers: Vec::new(),
            shift: 0.0,
        };
        let summands =
            vec![summand(self.factors[0], first, 1.0), summand(self.factors[1], second, -1.0)];
        Ok(Some(Certificate { summands }))
    }
}

/// The last node of this one's set, in a forest of `parents`.
fn root(parents: &mut [u32], mut node: u32) -> u32 {
    while parents[node as usize] != node {
        parents[node as usize] = parents[parents[node as usize] as usize];
        node = parents[node as usize];
    }
    node
}

fn join(parents: &mut [u32], a: u32, b: u32) {
    let (a, b) = (root(parents, a), root(parents, b));
    parents[a.min(b) as usize] = a.max(b);
}

/// The pass that gives the forest of the nodes which positive rows tie together.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ties(CountGraph);

impl Pass for Ties {
    const NAME: &'static str = "ties";
    type Sums = Vec<u32>;

    fn zero(&self, codebook: &Codebook, _: &Control) -> Result<Vec<u32>> {
        Ok((0..self.0.nodes(codebook) as u32).collect())
    }

    fn add(&self, parents: &mut Vec<u32>, table: &Table<'_>, control: &Control) -> Result<()> {
        self.0.visit(table, 0..table.rows, true, control, |a, b| join(parents, a, b))
    }

    fn merge(&self, parents: &mut Vec<u32>, other: Vec<u32>, _: &Schema) -> Result<()> {
        (0..).zip(other).for_each(|(node, parent)| join(parents, node, parent));
        Ok(())
    }
}

/// The pass that gives the distinct arcs between those sets.
#[derive(Serialize, Deserialize)]
pub(crate) struct Arcs {
    graph: CountGraph,
    /// Each node's root.
    ties: Vec<u32>,
}

impl Pass for Arcs {
    const NAME: &'static str = "arcs";
    type Sums = BTreeSet<(u32, u32)>;

    fn zero(&self, _: &Codebook, _: &Control) -> Result<Self::Sums> {
        Ok(BTreeSet::new())
    }

    fn add(&self, arcs: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        let lane = |rows| {
            let mut own = BTreeSet::new();
            self.graph.visit(table, rows, false, control, |a, b| {
                let (from, to) = (self.ties[a as usize], self.ties[b as usize]);
                own.extend((from != to).then_some((from, to)));
            })?;
            Ok(own)
        };
        arcs.extend(reduce(0..table.rows, lane_for(table.rows, 0), &lane, &|a, b| a.extend(b))?);
        Ok(())
    }

    fn merge(&self, arcs: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        arcs.extend(other);
        Ok(())
    }
}

/// A height for each node that no arc descends, and that only the nodes of a cycle share. A node
/// without arcs has zero. This is Kosaraju's algorithm, on `arcs` in ascending order.
fn heights(arcs: &[(u32, u32)], nodes: usize) -> Vec<u32> {
    let (mut seen, mut finished) = (vec![false; nodes], Vec::new());
    arcs.iter().for_each(|arc| explore(arcs, arc.0, &mut seen, &mut finished));

    let mut reversed: Vec<(u32, u32)> = arcs.iter().map(|&(from, to)| (to, from)).collect();
    reversed.sort_unstable();
    seen.fill(false);
    let (mut heights, mut component) = (vec![0; nodes], Vec::new());
    for (height, &node) in (1..).zip(finished.iter().rev()) {
        explore(&reversed, node, &mut seen, &mut component);
        component.drain(..).for_each(|member| heights[member as usize] = height);
    }
    heights
}

/// A depth-first search, which lists each node that it is the first to see once it is done with it.
fn explore(arcs: &[(u32, u32)], start: u32, seen: &mut [bool], finished: &mut Vec<u32>) {
    let mut enter = |node: u32| {
        let is_new = !std::mem::replace(&mut seen[node as usize], true);
        is_new.then(|| (node, arcs.partition_point(|arc| arc.0 < node)))
    };
    let mut path = Vec::from_iter(enter(start));
    while let Some((node, next)) = path.pop() {
        match arcs.get(next).filter(|arc| arc.0 == node) {
            Some(&(_, to)) => path.extend([(node, next + 1)].into_iter().chain(enter(to))),
            None => finished.push(node),
        }
    }
}
