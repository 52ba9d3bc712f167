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
struct Side {
    pair: usize,
    /// Of its levels in the pair's null vectors.
    sign: f64,
    partition: Partition,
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
        for (b, &reference) in references.iter().enumerate().skip(1) {
            let own =
                pairs(matrix.effects()).zip(&partitions).filter(|((_, later), _)| *later == b);
            let mut own: Vec<&Partition> = own.map(|(_, partition)| partition).collect();
            own.sort_by_key(|partition| std::cmp::Reverse(partition.count));
            grounded.extend(ground(&own, reference as usize));
            classes.extend(own[0].classes.iter().map(|class| class_count as u32 + class));
            class_count += own[0].count;
        }
        Self { grounded, classes, class_count, partitions }
    }

    /// An effect's levels by their components in its graph with each other effect.
    fn sides(&self, matrix: &EffectsMatrix, effect: usize) -> Vec<Side> {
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
        let spanned = || ground(&finest, 0).into_iter().filter(|&fixed| fixed).count();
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
fn ground(partitions: &[&Partition], reference: usize) -> Vec<bool> {
    let (finest, second) = (&partitions[0], partitions.get(1));
    let mut grounded = vec![false; finest.classes.len()];
    let mut forest = Sets::new(finest.count + second.map_or(1, |second| second.count));
    for j in std::iter::once(reference).chain(0..grounded.len()) {
        let other = finest.count as u32 + second.map_or(0, |second| second.classes[j]);
        grounded[j] |= forest.join(finest.classes[j], other);
    }
    for Partition { classes, count } in partitions.iter().skip(2) {
        let mut held = vec![false; *count];
        classes.iter().zip(&grounded).for_each(|(&class, fixed)| held[class as usize] |= fixed);
        for (&class, fixed) in classes.iter().zip(&mut grounded) {
            *fixed |= !std::mem::replace(&mut held[class as usize], true);
        }
    }
    grounded
}
