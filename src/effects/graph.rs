//! What the pattern alone shows: connected components, and the levels that they force to be
//! grounded.
//!
//! Adding one to the levels of effect `b` in a component of the graph of effects `a` and `b`, and
//! taking one from those of `a`, changes no row. With two effects these are all the null vectors.

use super::matrix::EffectsMatrix;
use crate::matrix::{Pattern, zeroed};
use crate::parallel::{GRAIN, each, split};

/// Disjoint sets, each named by its smallest member.
struct Sets {
    parents: Vec<u32>,
    count: usize,
}

impl Sets {
    fn new(count: usize) -> Self {
        Self { parents: (0..count as u32).collect(), count }
    }

    fn find(&mut self, mut member: u32) -> u32 {
        loop {
            let parent = self.parents[member as usize];
            let above = self.parents[parent as usize];
            if parent == above {
                return parent;
            }
            self.parents[member as usize] = above;
            member = above;
        }
    }

    /// Whether the two were apart.
    fn join(&mut self, a: u32, b: u32) -> bool {
        let (a, b) = (self.find(a), self.find(b));
        if a != b {
            self.parents[a.max(b) as usize] = a.min(b);
            self.count -= 1;
        }
        a != b
    }
}

/// The levels of one effect in classes, numbered in order of their first levels.
struct Partition {
    classes: Vec<u32>,
    count: usize,
}

impl Partition {
    /// The columns of a table, by connected component.
    fn of_columns(table: &Pattern) -> Self {
        let mut sets = Sets::new(table.cols);
        for i in 0..table.rows() {
            if sets.count == 1 {
                break;
            }
            for pair in table.columns(i).windows(2) {
                sets.join(pair[0], pair[1]);
            }
        }
        let mut classes: Vec<u32> = Vec::with_capacity(table.cols);
        let mut count = 0;
        for j in 0..table.cols {
            let first = sets.find(j as u32) as usize;
            classes.push(if first == j { count as u32 } else { classes[first] });
            count += usize::from(first == j);
        }
        Self { classes, count }
    }
}

/// The grounded levels that need no arithmetic to find, among those of the Schur complement.
pub(super) struct Graph {
    pub(super) grounded: Vec<bool>,
    /// Each level's class in the finest partition of its effect whose classes are null vectors of
    /// `S`. The classes of all effects are numbered in one sequence.
    pub(super) classes: Vec<u32>,
    pub(super) class_count: usize,
}

impl Graph {
    pub(super) fn new(matrix: &EffectsMatrix, references: &[u32]) -> Self {
        let mut graph = Self { grounded: Vec::new(), classes: Vec::new(), class_count: 0 };
        for (b, &reference) in references.iter().enumerate().skip(1) {
            let mut partitions: Vec<Partition> =
                (0..b).map(|a| Partition::of_columns(matrix.table(a, b))).collect();
            partitions.sort_by_key(|partition| std::cmp::Reverse(partition.count));
            graph.grounded.extend(ground(&partitions, reference as usize));
            let first = graph.class_count as u32;
            graph.classes.extend(partitions[0].classes.iter().map(|class| first + class));
            graph.class_count += partitions[0].count;
        }
        graph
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
fn ground(partitions: &[Partition], reference: usize) -> Vec<bool> {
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
