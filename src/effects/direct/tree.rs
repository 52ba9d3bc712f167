//! The elimination tree of a sparse factor, in supernodes, and its division among threads.

use std::ops::Range;

use crate::parallel::map;

/// The parts into which the work is cut, whatever the number of threads.
const PARTS: usize = 32;
/// What a supernode costs beyond its entries and its update, in entries.
const NODE_WORK: usize = 500;
/// The work that repays a branch's own tree and boundary.
const LEAST_WORK: usize = 1 << 14;

/// Consecutive rows of the factor that share a pattern, stored as one dense panel.
pub(in crate::effects) struct Supernode {
    pub(super) rows: Range<usize>,
    /// The part of `Tree::columns` that lists the panel's columns to the right of its own.
    pattern: Range<usize>,
    /// Where the panel lies among the factor's values.
    pub(super) values: Range<usize>,
}

impl Supernode {
    pub(super) fn width(&self) -> usize {
        self.rows.len() + self.pattern.len()
    }
}

/// Supernodes in the order of their elimination, with each subtree in one run.
#[derive(Default)]
pub(in crate::effects) struct Tree {
    pub(super) nodes: Vec<Supernode>,
    /// The supernode of each position.
    pub(super) owners: Vec<u32>,
    columns: Vec<u32>,
}

/// Whole subtrees of one parent, which need nothing from the rest of the tree.
///
/// They form a small tree of their own, whose last supernode stands for all that they touch outside.
pub(in crate::effects) struct Branch {
    pub(super) tree: Tree,
    /// What it takes up of the whole tree's supernodes, positions and values.
    pub(super) nodes: Range<usize>,
    pub(super) rows: Range<usize>,
    pub(super) values: Range<usize>,
    /// The positions in the whole tree of the last supernode's rows.
    pub(super) boundary: Vec<u32>,
}

impl Branch {
    /// The supernodes but for the boundary.
    pub(super) fn own(&self) -> std::slice::Iter<'_, Supernode> {
        self.tree.nodes[..self.nodes.len()].iter()
    }
}

impl Tree {
    pub(super) fn push(&mut self, rows: Range<usize>, pattern: impl Iterator<Item = usize>) {
        let (first, start) = (self.columns.len(), self.len());
        self.columns.extend(pattern.map(|column| column as u32));
        let pattern = first..self.columns.len();
        let values = start..start + rows.len() * (rows.len() + pattern.len());
        self.owners.resize(rows.end, self.nodes.len() as u32);
        self.nodes.push(Supernode { rows, pattern, values });
    }

    /// The number of values in all panels.
    pub(super) fn len(&self) -> usize {
        self.nodes.last().map_or(0, |node| node.values.end)
    }

    pub(super) fn pattern(&self, node: &Supernode) -> &[u32] {
        &self.columns[node.pattern.clone()]
    }

    pub(super) fn owner(&self, position: u32) -> &Supernode {
        &self.nodes[self.owners[position as usize] as usize]
    }

    pub(super) fn parent(&self, node: &Supernode) -> Option<usize> {
        self.pattern(node).first().map(|&next| self.owners[next as usize] as usize)
    }

    /// For each supernode, its rows and its columns to the right of them.
    pub(in crate::effects) fn shapes(&self) -> impl Iterator<Item = (usize, usize)> {
        self.nodes.iter().map(|node| (node.rows.len(), node.pattern.len()))
    }

    /// Finds the first `rows` rows of the upper triangle among some columns that share a panel.
    ///
    /// `visit` is given a row's number, its supernode, where the row starts in that panel, and the
    /// places in the row of the columns from its diagonal on.
    #[inline(always)]
    pub(super) fn each_row(
        &self,
        columns: &[u32],
        rows: usize,
        places: &mut Vec<usize>,
        mut visit: impl FnMut(usize, &Supernode, usize, &[usize]),
    ) {
        let mut first = 0;
        while first < rows {
            let (node, owned) = self.locate(&columns[first..], places);
            for i in 0..owned.min(rows - first) {
                visit(first + i, node, places[i] * node.width(), &places[i..]);
            }
            first += owned;
        }
    }

    /// Finds `columns`, a tail of some supernode's pattern, in the panel that owns the first of
    /// them.
    ///
    /// Returns that supernode and how many of the columns are its own rows.
    fn locate(&self, columns: &[u32], places: &mut Vec<usize>) -> (&Supernode, usize) {
        let node = self.owner(columns[0]);
        let own = columns.partition_point(|&column| (column as usize) < node.rows.end);
        places.clear();
        places.extend(columns[..own].iter().map(|&column| column as usize - node.rows.start));
        let pattern = self.pattern(node);
        let dense = pattern.len() < 8 * (columns.len() - own);
        let mut at = 0;
        for &column in &columns[own..] {
            if dense {
                while pattern[at] < column {
                    at += 1;
                }
            } else {
                at += pattern[at..].partition_point(|&other| other < column);
            }
            places.push(node.rows.len() + at);
            at += 1;
        }
        (node, own)
    }

    /// The branches, in order. The supernodes that none has are the trunk.
    pub(super) fn branches(&self) -> Vec<Branch> {
        map(self.independent_runs().into_iter(), |nodes| self.branch(nodes)).flatten().collect()
    }

    /// Runs of supernodes that are whole subtrees of one parent, and have at most a part's work.
    fn independent_runs(&self) -> Vec<Range<usize>> {
        let work = |node: &Supernode| NODE_WORK + node.values.len() + node.pattern.len().pow(2);
        // Of each subtree: its work, and its first supernode.
        let mut subtrees: Vec<(usize, usize)> = self.nodes.iter().map(work).zip(0..).collect();
        let most = subtrees.iter().map(|subtree| subtree.0).sum::<usize>() / PARTS;
        for (index, node) in self.nodes.iter().enumerate() {
            let (work, first) = subtrees[index];
            if let Some(above) = self.parent(node).map(|parent| &mut subtrees[parent]) {
                *above = (above.0 + work, first.min(above.1));
            }
        }
        let (mut runs, mut end) = (Vec::<(Range<usize>, _, _)>::new(), self.nodes.len());
        while let Some(root) = end.checked_sub(1) {
            let ((work, first), parent) = (subtrees[root], self.parent(&self.nodes[root]));
            if work > most {
                end = root;
                continue;
            }
            match runs.last_mut() {
                Some((run, above, sum))
                    if run.start == end && *above == parent && *sum + work <= most =>
                {
                    (run.start, *sum) = (first, *sum + work);
                }
                _ => runs.push((first..end, parent, work)),
            }
            end = first;
        }
        runs.into_iter().rev().filter(|run| run.2 >= LEAST_WORK).map(|run| run.0).collect()
    }

    /// `None` if the square of the boundary would outweigh the branch's own values.
    fn branch(&self, nodes: Range<usize>) -> Option<Branch> {
        let own = &self.nodes[nodes.clone()];
        let (first, last) = (own.first()?, own.last()?);
        let (rows, values) = (first.rows.start..last.rows.end, first.values.start..last.values.end);
        let roots = own.iter().filter(|node| self.parent(node) >= Some(nodes.end));
        let mut boundary: Vec<u32> = roots.flat_map(|node| self.pattern(node)).copied().collect();
        boundary.sort_unstable();
        boundary.dedup();
        if boundary.len().pow(2) > values.len() {
            return None;
        }
        let local = |&position: &u32| match position as usize {
            inside if inside < rows.end => inside - rows.start,
            _ => rows.len() + boundary.partition_point(|&other| other < position),
        };
        let mut tree = Self::default();
        for node in own {
            let own_rows = node.rows.start - rows.start..node.rows.end - rows.start;
            tree.push(own_rows, self.pattern(node).iter().map(local));
        }
        tree.push(rows.len()..rows.len() + boundary.len(), std::iter::empty());
        Some(Branch { tree, nodes, rows, values, boundary })
    }
}
