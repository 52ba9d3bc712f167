//! Disjoint sets, and the partitions that they end in.

use crate::matrix::Pattern;

/// Disjoint sets, each named by its smallest member.
pub(super) struct Sets {
    parents: Vec<u32>,
    count: usize,
}

impl Sets {
    pub(super) fn new(count: usize) -> Self {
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
    pub(super) fn join(&mut self, a: u32, b: u32) -> bool {
        let (a, b) = (self.find(a), self.find(b));
        if a != b {
            self.parents[a.max(b) as usize] = a.min(b);
            self.count -= 1;
        }
        a != b
    }

    pub(super) fn into_partition(self) -> Partition {
        let (mut classes, mut count) = (self.parents, 0);
        // A parent comes before its children, so it has its class by then.
        for member in 0..classes.len() {
            let parent = classes[member] as usize;
            classes[member] = if parent == member { count as u32 } else { classes[parent] };
            count += usize::from(parent == member);
        }
        Partition { classes, count }
    }
}

/// Members in classes, which are numbered from zero.
#[derive(Clone)]
pub(super) struct Partition {
    pub(super) classes: Vec<u32>,
    pub(super) count: usize,
}

impl Partition {
    /// The columns of a table, by connected component, in order of their first columns.
    pub(super) fn of_columns(table: &Pattern) -> Self {
        let mut sets = Sets::new(table.cols);
        for i in 0..table.rows() {
            if sets.count == 1 {
                break;
            }
            for pair in table.columns(i).windows(2) {
                sets.join(pair[0], pair[1]);
            }
        }
        sets.into_partition()
    }

    /// Whether each of its classes lies in one class of `other`.
    pub(super) fn refines(&self, other: &Self) -> bool {
        let mut within = vec![None; self.count];
        let mut pairs = self.classes.iter().zip(&other.classes);
        pairs.all(|(&own, outer)| *within[own as usize].get_or_insert(outer) == outer)
    }
}
