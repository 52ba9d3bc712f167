//! What the pattern alone shows: connected components, and the levels that they force to be
//! grounded.
//!
//! Adding one to the levels of effect `b` in a component of the graph of effects `a` and `b`, and
//! taking one from those of `a`, changes no row. With two effects these are all the null vectors.

use super::matrix::{EffectsMatrix, pairs};
use super::sets::{Partition, Sets};
use crate::matrix::{Matrix, tabulate, zeroed};
use crate::parallel::{GRAIN, each, map, split};
use crate::random::jitter;

/// One effect's part in the graph of a pair.
pub(super) struct Side {
    pub(super) pair: usize,
    /// Of its levels in the pair's null vectors.
    pub(super) sign: f64,
    pub(super) partition: Partition,
}

/// A grounded level, and the component of a pair's graph whose null vector can move it.
#[derive(Clone, Copy)]
pub(super) struct Anchor {
    pub(super) effect: usize,
    /// Within the effect.
    pub(super) level: u32,
    pub(super) pair: usize,
    pub(super) class: u32,
}

/// An [`Anchor`] among some partitions of one effect.
struct Held {
    level: usize,
    partition: usize,
}

/// The grounded levels that need no arithmetic to find, among those of the Schur complement.
pub(super) struct Graph {
    pub(super) grounded: Vec<bool>,
    /// Each level's class in the finest partition of its effect whose classes are null vectors of
    /// `S`. The classes of all effects are numbered in one sequence.
    pub(super) classes: Vec<u32>,
    pub(super) class_count: usize,
    /// For each pair of effects, the later one's levels by their components in the pair's graph.
    pub(super) partitions: Vec<Partition>,
    /// In an order in which no null vector moves an earlier anchor's level.
    pub(super) anchors: Vec<Anchor>,
}

impl Graph {
    pub(super) fn new(matrix: &EffectsMatrix, references: &[u32]) -> Self {
        let tables: Vec<_> = matrix.tables().collect();
        let partitions: Vec<Partition> =
            map(tables.into_iter(), |table| Partition::of_columns(table)).collect();
        Self::from_partitions(matrix, references, partitions)
    }

    /// Given the components of each pair's graph.
    pub(super) fn from_partitions(
        matrix: &EffectsMatrix,
        references: &[u32],
        partitions: Vec<Partition>,
    ) -> Self {
        let (mut grounded, mut classes, mut class_count) = (Vec::new(), Vec::new(), 0);
        let mut anchors = Vec::new();
        for (effect, &reference) in references.iter().enumerate().skip(1) {
            let all = pairs(matrix.effects()).enumerate();
            let mut own: Vec<usize> = all.filter(|(_, ab)| ab.1 == effect).map(|p| p.0).collect();
            own.sort_by_key(|&pair| std::cmp::Reverse(partitions[pair].count));
            let finest_first: Vec<&Partition> = own.iter().map(|&pair| &partitions[pair]).collect();
            let (finest, first) = (finest_first[0], grounded.len());
            grounded.resize(first + finest.classes.len(), false);
            let mut held = Vec::new();
            for Held { level, partition } in ground(&finest_first, reference as usize) {
                grounded[first + level] = true;
                let class = finest_first[partition].classes[level];
                held.push(Anchor { effect, level: level as u32, pair: own[partition], class });
            }
            anchors.splice(..0, held);
            classes.extend(finest.classes.iter().map(|class| class_count as u32 + class));
            class_count += finest.count;
        }
        Self { grounded, classes, class_count, partitions, anchors }
    }

    /// An effect's levels by their components in its graph with each other effect.
    pub(super) fn sides(&self, matrix: &EffectsMatrix, effect: usize) -> Vec<Side> {
        let side = |(pair, ((a, b), of_later)): (usize, ((usize, usize), &Partition))| {
            if effect == b {
                return Some(Side { pair, sign: 1.0, partition: of_later.clone() });
            }
            let table = (effect == a).then(|| matrix.table(a, b))?;
            let classes =
                tabulate(table.rows(), |i| of_later.classes[table.columns(i)[0] as usize]);
            Some(Side { pair, sign: -1.0, partition: Partition { classes, count: of_later.count } })
        };
        pairs(matrix.effects()).zip(&self.partitions).enumerate().filter_map(side).collect()
    }

    /// Random combinations of the pairs' null vectors, on the levels of `S`.
    pub(super) fn null_vectors(&self, matrix: &EffectsMatrix, columns: usize) -> Matrix {
        let mut vectors = Matrix::zeros(self.grounded.len(), columns);
        for (effect, span) in matrix.indicator_spans().into_iter().enumerate() {
            let Some(span) = span else { continue };
            for Side { pair, sign, partition } in self.sides(matrix.indicators(), effect) {
                for (j, &class) in span.clone().zip(&partition.classes) {
                    for (k, entry) in (pair * columns..).zip(vectors.row_mut(j)) {
                        *entry += sign * jitter(class as usize, k);
                    }
                }
            }
        }
        vectors
    }

    /// The dimension that the pairs' null vectors have on the levels of one effect, unless more
    /// than two partitions cut across each other there.
    pub(super) fn nullity_on(&self, matrix: &EffectsMatrix, effect: usize) -> Option<usize> {
        let mut sides = self.sides(matrix, effect);
        sides.sort_by_key(|side| std::cmp::Reverse(side.partition.count));
        let mut finest: Vec<&Partition> = Vec::new();
        for Side { partition, .. } in &sides {
            if !finest.iter().any(|finer| finer.refines(partition)) {
                finest.push(partition);
            }
        }
        let spanned = || ground(&finest, 0).len();
        (1..=2).contains(&finest.len()).then(spanned)
    }

    /// For every level its component in the graph of the first two effects, the heaviest being 0.
    pub(super) fn components(&self, matrix: &EffectsMatrix) -> Vec<u32> {
        let classes = &self.classes[matrix.spans().first().cloned().unwrap_or_default()];
        let count = classes.iter().max().map_or(0, |&last| last as usize + 1);
        if count <= 1 {
            return vec![0; matrix.levels()];
        }
        let table = matrix.table(0, 1);
        let mut components: Vec<u32> = zeroed(matrix.levels());
        let (eliminated, rest) = components.split_at_mut(table.rows());
        each(eliminated.chunks_mut(GRAIN).zip(table.starts.chunks(GRAIN)), |(own, starts)| {
            own.iter_mut()
                .zip(starts)
                .for_each(|(own, &at)| *own = classes[table.indices[at] as usize]);
        });
        let (mut totals, mut firsts) = (vec![0.0; count], vec![usize::MAX; count]);
        for (g, weight) in matrix.weights(0).iter().enumerate() {
            let class = eliminated[g] as usize;
            totals[class] += weight;
            firsts[class] = g.min(firsts[class]);
        }
        let mut order: Vec<usize> = (0..count).collect();
        order.sort_unstable_by(|&a, &b| {
            totals[b].total_cmp(&totals[a]).then(firsts[a].cmp(&firsts[b]))
        });
        let mut numbers = vec![0; count];
        order.iter().zip(0..).for_each(|(&class, number)| numbers[class] = number);

        let mut later = split(rest, matrix.spans().iter().map(|span| span.len()));
        later[0].copy_from_slice(classes);
        for part in [&mut *eliminated, later[0]] {
            part.iter_mut().for_each(|class| *class = numbers[*class as usize]);
        }
        for (b, least) in (1..).zip(later).skip(1) {
            let (table, mut open) = (matrix.table(0, b), least.len());
            least.fill(u32::MAX);
            for (g, &component) in eliminated.iter().enumerate() {
                for &j in table.columns(g) {
                    open -= usize::from(component == 0 && least[j as usize] > 0);
                    least[j as usize] = component.min(least[j as usize]);
                }
                if open == 0 {
                    break;
                }
            }
        }
        components
    }
}

/// Levels that the classes' indicators can set to any values: the reference, then the first ones.
///
/// Take the classes of two partitions as nodes and the levels as edges. The indicators span one
/// dimension for each edge of a spanning forest. A class of a further partition adds another if it
/// holds no grounded level yet.
fn ground(partitions: &[&Partition], reference: usize) -> Vec<Held> {
    let (finest, second) = (&partitions[0], partitions.get(1));
    let ends = |j: usize| {
        [finest.classes[j], finest.count as u32 + second.map_or(0, |second| second.classes[j])]
    };
    let nodes = finest.count + second.map_or(1, |second| second.count);
    let mut forest = Sets::new(nodes);
    let levels = std::iter::once(reference).chain(0..finest.classes.len());
    let edges: Vec<usize> = levels.filter(|&j| forest.join(ends(j)[0], ends(j)[1])).collect();

    let outwards = from_the_leaves(nodes, &edges, ends).into_iter().rev();
    let partition_of = |node: usize| usize::from(node >= finest.count);
    let mut held: Vec<Held> =
        outwards.map(|(level, node)| Held { level, partition: partition_of(node) }).collect();
    for (partition, Partition { classes, count }) in partitions.iter().enumerate().skip(2) {
        let mut is_held = vec![false; *count];
        held.iter().for_each(|own| is_held[classes[own.level] as usize] = true);
        for (level, &class) in classes.iter().enumerate() {
            if !std::mem::replace(&mut is_held[class as usize], true) {
                held.push(Held { level, partition });
            }
        }
    }
    held
}

/// Takes a forest apart: each edge, with the node that is a leaf when it goes. Each tree's last node
/// is left to the end.
fn from_the_leaves(
    nodes: usize,
    edges: &[usize],
    ends: impl Fn(usize) -> [u32; 2],
) -> Vec<(usize, usize)> {
    // A leaf's edge is the exclusive or of all that it still has.
    let (mut degrees, mut own_edges) = (vec![0u32; nodes], vec![0; nodes]);
    for &edge in edges {
        for node in ends(edge) {
            degrees[node as usize] += 1;
            own_edges[node as usize] ^= edge;
        }
    }
    let mut order = Vec::with_capacity(edges.len());
    for latest in 0..nodes {
        let mut leaf = latest;
        while leaf <= latest && degrees[leaf] == 1 {
            let edge = own_edges[leaf];
            order.push((edge, leaf));
            let [a, b] = ends(edge).map(|node| node as usize);
            degrees[leaf] = 0;
            leaf = a + b - leaf;
            degrees[leaf] -= 1;
            own_edges[leaf] ^= edge;
        }
    }
    order
}
