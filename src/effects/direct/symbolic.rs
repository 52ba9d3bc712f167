//! The elimination order of a sparse `S`, and the symbolic analysis: the layout of its factor in supernodes.
//!
//! The core is ordered by approximate minimum degree. The border is linked to everything, so it
//! would only blur the degrees: it is left out of the analysis and comes last.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::amd;
use faer::sparse::linalg::cholesky::{simplicial, supernodal};
use faer::sparse::{FaerError, SymbolicSparseColMatRef};

use super::tree::{Branch, Supernode, Tree};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::matrix::Pattern;
use crate::parallel::abandonable;

/// The ordering counts in 31 bits, and its workspace is 2.4 times the entries.
pub(in crate::effects) const MOST_ENTRIES: f64 = 8e8;

/// So few entries are ordered within a moment, however they fill in.
const BRIEF_ENTRIES: usize = 100_000;

pub(in crate::effects) struct Ordering {
    /// The step at which each level is eliminated.
    pub(in crate::effects) positions: Vec<u32>,
    core: usize,
    /// The number of entries above the diagonal of `S`, and in the factor.
    pub(in crate::effects) matrix_entries: usize,
    pub(in crate::effects) entries: f64,
    pub(in crate::effects) flops: f64,
}

fn failed(error: FaerError) -> Error {
    Error::Solver(format!("the sparse analysis failed ({error}); try the iterative solver"))
}

/// The columns of row `j` that lie in the core.
fn core_row(upper: &Pattern, core: usize, j: usize) -> &[u32] {
    let levels = upper.columns(j);
    &levels[..levels.len() - (upper.cols - core)]
}

impl Ordering {
    pub(in crate::effects) fn new(upper: &Pattern, core: usize, control: &Control) -> Result<Self> {
        if upper.entry_count() < BRIEF_ENTRIES {
            return Self::by_minimum_degree(upper, core);
        }
        let scratch = amd::order_scratch::<u32>(core, upper.entry_count()).size_bytes();
        let copy = upper.clone();
        abandonable(move || Self::by_minimum_degree(&copy, core), scratch, control)?
    }

    /// The ordering of every `stride`th level of the core alone. Leaving levels out adds no fill, so
    /// its factor is the smaller.
    pub(in crate::effects) fn of_sample(
        upper: &Pattern,
        core: usize,
        stride: usize,
        control: &Control,
    ) -> Result<Self> {
        let mut sample = Pattern::empty(0, core.div_ceil(stride));
        for j in (0..core).step_by(stride) {
            let kept =
                core_row(upper, core, j).iter().filter(|&&l| l.is_multiple_of(stride as u32));
            sample.indices.extend(kept.map(|l| l / stride as u32));
            sample.starts.push(sample.indices.len());
        }
        Self::new(&sample, sample.cols, control)
    }

    fn by_minimum_degree(upper: &Pattern, core: usize) -> Result<Self> {
        let border = upper.cols - core;
        if upper.indices.len() as f64 > MOST_ENTRIES {
            return Err(failed(FaerError::IndexOverflow));
        }
        let starts: Vec<u32> = upper.starts[..=core].iter().map(|&start| start as u32).collect();
        let counts: Vec<u32> = (0..core).map(|j| core_row(upper, core, j).len() as u32).collect();
        let pattern = SymbolicSparseColMatRef::new_checked(
            core,
            core,
            &starts,
            Some(&counts),
            &upper.indices,
        );
        let scratch = amd::order_scratch::<u32>(core, upper.starts[core] - core * border);
        let mut scratch =
            MemBuffer::try_new(scratch).map_err(|_| failed(FaerError::OutOfMemory))?;
        let (mut levels, mut positions) = (vec![0; core], vec![0; core]);
        let stack = MemStack::new(&mut scratch);
        let count = amd::order(&mut levels, &mut positions, pattern, Default::default(), stack)
            .map_err(failed)?;
        positions.extend(core as u32..upper.cols as u32);
        let (order, border) = (upper.cols as f64, border as f64);
        Ok(Self {
            positions,
            core,
            matrix_entries: upper.entry_count(),
            entries: count.n_div + order * (border + 1.0),
            flops: 2.0 * (count.n_mult_subs_ldl + count.n_div * border) + order * border * border,
        })
    }

    /// The pattern of the core's upper triangle after reordering, in compressed columns.
    fn permute(&self, upper: &Pattern) -> (Vec<usize>, Vec<usize>) {
        let pairs = || {
            (0..self.core).flat_map(|j| {
                let a = self.positions[j] as usize;
                let others = core_row(upper, self.core, j).iter();
                others
                    .map(|&l| self.positions[l as usize] as usize)
                    .map(move |b| (a.min(b), a.max(b)))
            })
        };
        let mut starts = vec![0; self.core + 2];
        pairs().for_each(|(_, column)| starts[column + 2] += 1);
        (2..starts.len()).for_each(|j| starts[j] += starts[j - 1]);
        let mut rows = vec![0; starts[self.core + 1]];
        pairs().for_each(|(row, column)| {
            rows[starts[column + 1]] = row;
            starts[column + 1] += 1;
        });
        starts.pop();
        (starts, rows)
    }
}

/// The nodes of a forest with each subtree in one run, which minimum degree does not quite give.
///
/// A parent comes after its children, and that of a root is the number of nodes.
fn postorder(parents: &[usize]) -> Vec<usize> {
    let mut sizes = vec![1; parents.len() + 1];
    parents.iter().enumerate().for_each(|(node, &parent)| sizes[parent] += sizes[node]);
    // Where the children of each node end that have no place yet.
    let (mut ends, mut order) = (vec![parents.len(); sizes.len()], vec![0; parents.len()]);
    for (node, &parent) in parents.iter().enumerate().rev() {
        ends[node] = ends[parent] - 1;
        ends[parent] -= sizes[node];
        order[ends[node]] = node;
    }
    order
}

pub(in crate::effects) struct Symbolic {
    /// Each level's position in the order of elimination, and each position's level.
    pub(in crate::effects) positions: Vec<u32>,
    pub(in crate::effects) levels: Vec<u32>,
    pub(in crate::effects) tree: Tree,
    pub(in crate::effects) branches: Vec<Branch>,
    core: usize,
}

impl Symbolic {
    pub(in crate::effects) fn new(upper: &Pattern, ordering: &Ordering) -> Result<Self> {
        let (core, order) = (ordering.core, upper.cols);
        let (mut positions, mut tree) = (ordering.positions.clone(), Tree::default());
        if core == 0 {
            return Ok(Self {
                levels: positions.clone(),
                positions,
                tree,
                branches: Vec::new(),
                core,
            });
        }
        let (starts, rows) = ordering.permute(upper);
        let pattern =
            SymbolicSparseColMatRef::new_unsorted_checked(core, core, &starts, None, &rows);
        let scratch = supernodal::factorize_supernodal_symbolic_cholesky_scratch::<usize>(core);
        let mut scratch = MemBuffer::new(scratch);
        let stack = MemStack::new(&mut scratch);
        let (mut parents, mut counts) = (vec![0; core], vec![0; core]);
        let columns =
            simplicial::prefactorize_symbolic_cholesky(&mut parents, &mut counts, pattern, stack);
        let supernodes = supernodal::factorize_supernodal_symbolic_cholesky(
            pattern,
            columns,
            &counts,
            stack,
            Default::default(),
        )
        .map_err(failed)?;
        let ends = supernodes.supernode_end();
        let parent = |node: usize| {
            let next = supernodes.supernode(node).pattern().first();
            next.map_or(ends.len(), |next| ends.partition_point(|end| end <= next))
        };
        let nodes = postorder(&(0..ends.len()).map(parent).collect::<Vec<_>>());
        let rows = |node: usize| supernodes.supernode(node).start()..ends[node];
        let mut moved: Vec<usize> = (0..order).collect();
        nodes.iter().flat_map(|&node| rows(node)).zip(0..).for_each(|(from, to)| moved[from] = to);
        positions.iter_mut().for_each(|position| *position = moved[*position as usize] as u32);
        for node in nodes {
            // A pattern lies on the path to the root, so it stays in ascending order.
            let pattern = supernodes.supernode(node).pattern().iter().map(|&column| moved[column]);
            let first = moved[rows(node).start];
            tree.push(first..first + rows(node).len(), pattern.chain(core..order));
        }
        if core < order {
            tree.push(core..order, std::iter::empty());
        }
        let mut levels = vec![0; order];
        (0..).zip(&positions).for_each(|(level, &position)| levels[position as usize] = level);
        Ok(Self { positions, levels, branches: tree.branches(), tree, core })
    }

    /// The supernodes that no branch has, in order.
    pub(in crate::effects) fn trunk(&self) -> impl DoubleEndedIterator<Item = &Supernode> {
        let (branches, nodes) = (&self.branches, &self.tree.nodes);
        (0..=branches.len()).flat_map(move |next| {
            let start = branches[..next].last().map_or(0, |branch| branch.nodes.end);
            &nodes[start..branches.get(next).map_or(nodes.len(), |branch| branch.nodes.start)]
        })
    }

    /// The most numbers that are held at once while the factor is made.
    pub(in crate::effects) fn numbers(&self) -> usize {
        self.branches.iter().map(|branch| branch.tree.len() - branch.values.len()).sum::<usize>()
            + self.tree.len()
    }

    /// Where the entry for two levels is stored, if the factor has one.
    pub(in crate::effects) fn slot(&self, j: usize, l: usize) -> Option<usize> {
        let (a, b) = (self.positions[j], self.positions[l]);
        let (row, column) = (a.min(b), a.max(b));
        let node = self.tree.owner(row);
        let within = if (column as usize) < node.rows.end {
            column as usize - node.rows.start
        } else if column as usize >= self.core {
            node.width() - (self.positions.len() - column as usize)
        } else {
            node.rows.len() + self.tree.pattern(node).binary_search(&column).ok()?
        };
        Some(node.values.start + (row as usize - node.rows.start) * node.width() + within)
    }
}
