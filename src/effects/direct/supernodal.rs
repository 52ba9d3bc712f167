//! The sparse Cholesky factor of `S`, solves with it, and the inverse on its pattern.
//!
//! Each runs on the branches of the elimination tree side by side, and on its trunk in order. What a
//! branch adds to the trunk it sums by itself, so the bits do not depend on the number of threads.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Pivots;
use super::fronts::{Fronts, NARROW, Triangular, add_rows};
use super::symbolic::Symbolic;
use super::tree::{Branch, Supernode, Tree};
use crate::control::Control;
use crate::effects::schur::Assembled;
use crate::error::Result;
use crate::matrix::{Matrix, Sparse, zeroed};
use crate::parallel::{blocks, both, each, map, split, try_each};

/// Right-hand sides are solved for in independent groups of this many.
const GROUP: usize = 48;
/// The rows of `S` whose entries a thread looks up at a time.
const LOOKUP_ROWS: usize = 1024;

/// Values on the pattern of a factor: those of the factor itself, the inverse or its derivative.
pub(in crate::effects) struct Supernodal {
    pub(super) symbolic: Arc<Symbolic>,
    pub(super) values: Vec<f64>,
}

pub(super) fn whole<'a>(tree: &'a Tree, values: &'a mut [f64]) -> Fronts<'a> {
    Fronts { tree, first: 0, values, boundary: &mut [] }
}

/// Each branch's part of the values.
pub(super) fn by_branch<'a>(branches: &[Branch], mut values: &'a mut [f64]) -> Vec<&'a mut [f64]> {
    let mut passed = 0;
    let own = |branch: &Branch| {
        let start = branch.values.start - std::mem::replace(&mut passed, branch.values.end);
        values.split_off_mut(..start + branch.values.len())?.get_mut(start..)
    };
    branches.iter().filter_map(own).collect()
}

/// Some supernodes in the order of their elimination.
type Nodes<'a, 'tree> = &'a mut dyn DoubleEndedIterator<Item = &'tree Supernode>;

/// Lets `sweep` change the trunk, and then each branch, which can read the trunk at its boundary.
///
/// It is also told the position in the whole tree from which those of its supernodes count.
pub(super) fn descend(
    symbolic: &Symbolic,
    values: &mut [f64],
    sweep: impl Fn(&mut Fronts<'_>, Nodes<'_, '_>, usize) -> Result<()> + Sync,
) -> Result<()> {
    let mut trunk = whole(&symbolic.tree, values);
    sweep(&mut trunk, &mut symbolic.trunk(), 0)?;
    let mut boundaries = vec![Matrix::default(); symbolic.branches.len()];
    for (branch, known) in symbolic.branches.iter().zip(&mut boundaries) {
        trunk.gather(known, &branch.boundary, &mut Vec::new());
    }
    let parts = by_branch(&symbolic.branches, values).into_iter().zip(boundaries);
    try_each(symbolic.branches.iter().zip(parts), |(branch, (values, mut known))| {
        sweep(&mut branch.fronts(values, &mut known), &mut branch.own(), branch.rows.start)
    })
}

impl Branch {
    pub(super) fn fronts<'a>(
        &'a self,
        values: &'a mut [f64],
        boundary: &'a mut Matrix,
    ) -> Fronts<'a> {
        Fronts { tree: &self.tree, first: 0, values, boundary: &mut boundary.data }
    }

    /// The branch's rows of `x`, above zeros for its boundary.
    fn take_rows(&self, x: &Matrix) -> Matrix {
        let mut own = Matrix::zeros(self.rows.len() + self.boundary.len(), x.cols);
        let rows = &x.data[self.rows.start * x.cols..self.rows.end * x.cols];
        own.data[..rows.len()].copy_from_slice(rows);
        own
    }

    fn add_boundary_rows(&self, own: &Matrix, x: &mut Matrix) {
        add_rows((own, self.rows.len()), self.boundary.iter().map(|&row| row as usize), x);
    }
}

/// The entries of `S` in the places of its factor's.
pub(super) fn place_entries(s: &Assembled, symbolic: &Symbolic) -> Vec<f64> {
    let slot = |j: usize, l: usize| symbolic.slot(j, l).expect("the factor covers the matrix");
    // Each entry has a place of its own. Atomics only tell the compiler so, and are plain stores.
    let values: Vec<_> =
        zeroed::<u64>(symbolic.tree.len()).into_iter().map(AtomicU64::new).collect();
    each(blocks(0..s.diagonal.len(), LOOKUP_ROWS), |rows| {
        for j in rows {
            for (l, entry) in std::iter::once((j, s.diagonal[j])).chain(s.upper.entries(j)) {
                values[slot(j, l)].store(entry.to_bits(), Relaxed);
            }
        }
    });
    values.into_iter().map(|bits| f64::from_bits(bits.into_inner())).collect()
}

impl Supernodal {
    pub(super) fn factor(
        s: &Assembled,
        symbolic: Arc<Symbolic>,
        pivots: &Pivots,
        control: &Control,
    ) -> Result<Self> {
        let tests = || {
            let levels = || symbolic.levels.iter().map(|&j| j as usize);
            let mut probes = Matrix::zeros(s.diagonal.len(), pivots.probe_count());
            levels()
                .enumerate()
                .for_each(|(i, j)| pivots.probe(j, s.diagonal[j], probes.row_mut(i)));
            Ok((levels().map(|j| pivots.least(j)).collect::<Vec<_>>(), probes))
        };
        let (mut values, (least, mut probes)) = both(|| Ok(place_entries(s, &symbolic)), tests)?;
        let parts = symbolic.branches.iter().zip(by_branch(&symbolic.branches, &mut values));
        let factor_branch = |(branch, values): (&Branch, _)| {
            let mut update = Matrix::zeros(branch.boundary.len(), branch.boundary.len());
            let mut carried = branch.take_rows(&probes);
            let tests = (&least[branch.rows.clone()], &mut carried);
            branch.fronts(values, &mut update).factor(branch.own(), tests, control)?;
            Ok((update, carried))
        };
        let updates = map(parts, factor_branch).collect::<Result<Vec<_>>>()?;
        let mut trunk = whole(&symbolic.tree, &mut values);
        for (branch, (mut update, carried)) in symbolic.branches.iter().zip(updates) {
            trunk.add(&mut update, &branch.boundary, &mut Vec::new());
            branch.add_boundary_rows(&carried, &mut probes);
        }
        trunk.factor(symbolic.trunk(), (&least, &mut probes), control)?;
        Ok(Self { symbolic, values })
    }

    pub(in crate::effects) fn symbolic(&self) -> &Symbolic {
        &self.symbolic
    }

    pub(in crate::effects) fn bytes(&self) -> u64 {
        8 * self.values.len() as u64
    }

    /// The entry for two levels, if it is on the pattern.
    pub(in crate::effects) fn get(&self, j: usize, l: usize) -> Option<f64> {
        self.symbolic.slot(j, l).map(|slot| self.values[slot])
    }

    fn triangular(&self) -> Triangular<'_> {
        Triangular { tree: &self.symbolic.tree, values: &self.values }
    }

    /// Overwrites `x` with `S⁻ x`.
    pub(in crate::effects) fn solve(&self, x: &mut Matrix, control: &Control) -> Result<()> {
        let Symbolic { positions, levels, .. } = &*self.symbolic;
        let solve_group = |start: usize| {
            let cols = GROUP.min(x.cols - start);
            let mut group = Matrix::zeros(x.rows, cols.max(NARROW));
            group.update_rows(|position, row| {
                row[..cols].copy_from_slice(&x.row(levels[position] as usize)[start..][..cols]);
            });
            self.solve_in_order(&mut group, control).map(|()| group)
        };
        let groups: Vec<Matrix> =
            map((0..x.cols).step_by(GROUP), solve_group).collect::<Result<_>>()?;
        x.update_rows(|j, row| {
            for (part, group) in row.chunks_mut(GROUP).zip(&groups) {
                part.copy_from_slice(&group.row(positions[j] as usize)[..part.len()]);
            }
        });
        Ok(())
    }

    /// The same for rows in the order of elimination.
    fn solve_in_order(&self, x: &mut Matrix, control: &Control) -> Result<()> {
        let branches = &self.symbolic.branches;
        let part = |b: usize| Triangular {
            tree: &branches[b].tree,
            values: &self.values[branches[b].values.clone()],
        };
        let forward = |(b, branch): (usize, &Branch)| {
            let mut own = branch.take_rows(x);
            part(b).forward(branch.own(), |position| position, &mut own, control).map(|()| own)
        };
        let mut own = map(branches.iter().enumerate(), forward).collect::<Result<Vec<_>>>()?;
        branches.iter().zip(&own).for_each(|(branch, own)| branch.add_boundary_rows(own, x));
        self.triangular().forward(self.symbolic.trunk(), |position| position, x, control)?;
        self.triangular().backward(self.symbolic.trunk(), x, control)?;
        try_each(branches.iter().zip(&mut own).enumerate(), |(b, (branch, own))| {
            for (i, &position) in (branch.rows.len()..).zip(&branch.boundary) {
                own.row_mut(i).copy_from_slice(x.row(position as usize));
            }
            part(b).backward(branch.own(), own, control)
        })?;
        for (Branch { rows, .. }, own) in branches.iter().zip(own) {
            x.data[rows.start * own.cols..rows.end * own.cols]
                .copy_from_slice(&own.data[..rows.len() * own.cols]);
        }
        Ok(())
    }

    /// The rows of `R⁻ᵀ H` that can differ from zero, where `H` is `rows` at `levels` and else
    /// zero.
    ///
    /// They lie on the paths from those levels to the root of the elimination tree.
    pub(in crate::effects) fn half_solve(
        &self,
        levels: &[usize],
        rows: &Matrix,
        control: &Control,
    ) -> Result<Matrix> {
        let Symbolic { tree, positions, .. } = &*self.symbolic;
        let mut waiting: BTreeSet<usize> =
            levels.iter().map(|&j| tree.owners[positions[j] as usize] as usize).collect();
        let (mut reached, mut starts, mut count) = (Vec::new(), vec![0; tree.nodes.len()], 0);
        while let Some(index) = waiting.pop_first() {
            let node = &tree.nodes[index];
            waiting.extend(tree.parent(node));
            starts[index] = count;
            count += node.rows.len();
            reached.push(node);
        }
        let row_of = |position: usize| {
            let index = tree.owners[position] as usize;
            starts[index] + position - tree.nodes[index].rows.start
        };
        control.reserve(
            8 * (count * rows.cols) as u64,
            "a cluster's solve",
            "use smaller clusters",
        )?;
        let mut x = Matrix::zeros(count, rows.cols);
        add_rows((rows, 0), levels.iter().map(|&j| row_of(positions[j] as usize)), &mut x);
        self.triangular().forward(reached.into_iter(), row_of, &mut x, control)?;
        Ok(x)
    }

    /// `S⁻` on the pattern of this factor.
    pub(in crate::effects) fn invert(&self, control: &Control) -> Result<Self> {
        let mut values = self.values.clone();
        descend(&self.symbolic, &mut values, |fronts, nodes, _| fronts.invert(nodes, control))?;
        Ok(Self { symbolic: Arc::clone(&self.symbolic), values })
    }

    /// These values at the entries of `pattern`.
    pub(in crate::effects) fn restrict(&self, pattern: &Sparse) -> Assembled {
        let entry = |j: usize, l: usize| self.get(j, l).expect("the factor covers the matrix");
        let mut values = zeroed(pattern.entry_count());
        let runs = || blocks(0..pattern.rows(), LOOKUP_ROWS);
        let lengths = runs().map(|rows| pattern.starts[rows.end] - pattern.starts[rows.start]);
        each(runs().zip(split(&mut values, lengths)), |(rows, values)| {
            let entries = rows.flat_map(|j| pattern.entries(j).map(move |(l, _)| entry(j, l)));
            values.iter_mut().zip(entries).for_each(|(value, entry)| *value = entry);
        });
        let diagonal = (0..pattern.rows()).map(|j| entry(j, j)).collect();
        Assembled { diagonal, upper: Sparse::floats(pattern.pattern().clone(), values) }
    }
}
