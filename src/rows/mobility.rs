//! The graph of two effects: its components, and the workers who alone hold one together.
//!
//! The larger effect's levels are called *workers*, and the other's *firms*. A *mover* has several
//! firms. One depth-first search over firms and movers finds the components and the articulation
//! points (Hopcroft and Tarjan), in O(matches).

use crate::control::Control;
use crate::error::Result;
use crate::matrix::{Lists, Pattern, even_runs};

/// The visit of a node that the search has not reached, and of one that is out of the graph.
const UNSEEN: u32 = 0;
const REMOVED: u32 = u32::MAX;

/// The nodes are the firms, and then the movers.
pub(super) struct Mobility<'p> {
    /// Workers by firms.
    matches: &'p Pattern,
    /// Each mover's code among the workers.
    movers: Vec<u32>,
    neighbours: Lists<u32>,
    /// The observations of each firm's stayers, and of each mover.
    observations: Vec<u64>,
    /// When the last search first came to each node.
    visits: Vec<u32>,
}

/// What a search found from one root.
#[derive(Default)]
pub(super) struct Component {
    pub(super) firms: usize,
    pub(super) observations: u64,
    /// Its nodes are those with these visits.
    visits: std::ops::Range<u32>,
    /// The movers without whom it would fall apart. One may be listed several times.
    articulation_points: Vec<u32>,
}

/// A node on the search's path.
struct Step {
    node: u32,
    /// Its next neighbour, as a position among all the nodes'.
    next: usize,
    /// The earliest visit that its subtree has an edge to.
    low: u32,
}

impl<'p> Mobility<'p> {
    /// `counts` has each worker's observations.
    pub(super) fn new(matches: &'p Pattern, counts: &[u64]) -> Self {
        let firms = matches.cols;
        let (mut movers, mut observations) = (Vec::new(), vec![0; firms]);
        let (mut starts, mut employers) = (vec![0], Vec::new());
        for (worker, &count) in counts.iter().enumerate() {
            match matches.columns(worker) {
                &[firm] => observations[firm as usize] += count,
                several => {
                    movers.push(worker as u32);
                    observations.push(count);
                    employers.extend_from_slice(several);
                    starts.push(employers.len());
                }
            }
        }
        let mut neighbours = Lists::sort(firms, even_runs(&starts), |run, buckets| {
            for mover in run {
                for &firm in &employers[starts[mover]..starts[mover + 1]] {
                    buckets.push(firm, (firms + mover) as u32);
                }
            }
        });
        neighbours.starts.extend(starts[1..].iter().map(|start| employers.len() + start));
        neighbours.items.extend(employers);
        let visits = vec![UNSEEN; observations.len()];
        Self { matches, movers, neighbours, observations, visits }
    }

    pub(super) fn has_movers(&self) -> bool {
        !self.movers.is_empty()
    }

    /// Removes all but the component of the greatest `size`, the first if several have it.
    pub(super) fn keep_largest<K: Ord>(
        &mut self,
        size: impl Fn(&Component) -> K,
        control: &Control,
    ) -> Result<Component> {
        self.visits.iter_mut().filter(|visit| **visit != REMOVED).for_each(|visit| *visit = UNSEEN);
        let (mut largest, mut clock, mut path) = (Component::default(), 1, Vec::new());
        for firm in 0..self.matches.cols {
            if self.visits[firm] == UNSEEN {
                let component = self.search(firm as u32, clock, &mut path, control)?;
                clock = component.visits.end;
                if size(&component) > size(&largest) {
                    largest = component;
                }
            }
        }
        let outside = self.visits.iter_mut().filter(|visit| !largest.visits.contains(visit));
        outside.for_each(|visit| *visit = REMOVED);
        Ok(largest)
    }

    /// Removes the movers who hold a component together, and says whether it had any.
    pub(super) fn remove_articulation_points(&mut self, component: &Component) -> bool {
        let points = &component.articulation_points;
        points.iter().for_each(|&mover| self.visits[mover as usize] = REMOVED);
        !points.is_empty()
    }

    /// Whether each worker is still in the graph, and whether each firm is.
    pub(super) fn survivors(&self) -> [Vec<bool>; 2] {
        let (firms, movers) = self.visits.split_at(self.matches.cols);
        let firms: Vec<bool> = firms.iter().map(|&visit| visit != REMOVED).collect();
        let of_first_firm = |worker: usize| firms[self.matches.columns(worker)[0] as usize];
        let mut workers: Vec<bool> = (0..self.matches.rows()).map(of_first_firm).collect();
        for (&worker, &visit) in self.movers.iter().zip(movers) {
            workers[worker as usize] = visit != REMOVED;
        }
        [workers, firms]
    }

    /// The root is a firm, so every mover has a parent.
    fn search(
        &mut self,
        root: u32,
        clock: u32,
        path: &mut Vec<Step>,
        control: &Control,
    ) -> Result<Component> {
        let mut component = Component { visits: clock..clock, ..Component::default() };
        path.push(self.visit(root, &mut component));
        while let Some(step) = path.last_mut() {
            let (node, end) = (step.node, self.neighbours.starts[step.node as usize + 1]);
            if step.next < end {
                let neighbour = self.neighbours.items[step.next];
                step.next += 1;
                match self.visits[neighbour as usize] {
                    UNSEEN => path.push(self.visit(neighbour, &mut component)),
                    visit => step.low = step.low.min(visit),
                }
                continue;
            }
            let low = step.low;
            path.pop();
            let Some(parent) = path.last_mut() else { break };
            parent.low = parent.low.min(low);
            if (node as usize) < self.matches.cols {
                control.check()?;
                if low >= self.visits[parent.node as usize] {
                    component.articulation_points.push(parent.node);
                }
            }
        }
        Ok(component)
    }

    fn visit(&mut self, node: u32, component: &mut Component) -> Step {
        let (at, visit) = (node as usize, component.visits.end);
        self.visits[at] = visit;
        component.visits.end += 1;
        component.firms += usize::from(at < self.matches.cols);
        component.observations += self.observations[at];
        Step { node, next: self.neighbours.starts[at], low: visit }
    }
}
