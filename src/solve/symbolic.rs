//! The elimination order of a sparse `S`, and the layout of its factor in supernodes.
//!
//! The core is ordered by approximate minimum degree. The border is linked to everything, so it
//! would only blur the degrees: it is left out of the analysis and comes last.

use std::ops::Range;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::amd;
use faer::sparse::linalg::cholesky::{simplicial, supernodal};
use faer::sparse::{FaerError, SymbolicSparseColMatRef};

use crate::error::{Error, Result};
use crate::matrix::Sparse;

/// The ordering counts in 31 bits, and its workspace is 2.4 times the entries.
pub(super) const MOST_ENTRIES: f64 = 8e8;

pub(super) struct Ordering {
    /// The step at which each level is eliminated.
    pub(super) positions: Vec<u32>,
    core: usize,
    /// The number of entries in the factor.
    pub(super) entries: f64,
    pub(super) flops: f64,
}

fn failed(error: FaerError) -> Error {
    Error::Solver(format!("the sparse analysis failed ({error}); try the iterative solver"))
}

/// The columns of row `j` that lie in the core.
fn core_row(upper: &Sparse, core: usize, j: usize) -> &[u32] {
    let levels = upper.row(j).0;
    &levels[..levels.len() - (upper.cols - core)]
}

impl Ordering {
    pub(super) fn new(upper: &Sparse, core: usize) -> Result<Self> {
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
            entries: count.n_div + order * (border + 1.0),
            flops: 2.0 * (count.n_mult_subs_ldl + count.n_div * border) + order * border * border,
        })
    }

    /// The pattern of the core's upper triangle after reordering, in compressed columns.
    fn permute(&self, upper: &Sparse) -> (Vec<usize>, Vec<usize>) {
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

/// Consecutive rows of the factor that share a pattern, stored as one dense panel.
pub(super) struct Supernode {
    pub(super) rows: Range<usize>,
    /// The part of `Layout::columns` that lists the panel's columns to the right of its own.
    pattern: Range<usize>,
    /// Where the panel lies among the factor's values.
    pub(super) values: Range<usize>,
}

impl Supernode {
    pub(super) fn width(&self) -> usize {
        self.rows.len() + self.pattern.len()
    }
}

pub(super) struct Layout {
    pub(super) positions: Vec<u32>,
    pub(super) nodes: Vec<Supernode>,
    /// The supernode of each position.
    pub(super) owners: Vec<u32>,
    columns: Vec<u32>,
    core: usize,
}

impl Layout {
    pub(super) fn new(upper: &Sparse, ordering: &Ordering) -> Result<Self> {
        let (core, order) = (ordering.core, upper.cols);
        let positions = ordering.positions.clone();
        let mut layout =
            Self { positions, nodes: Vec::new(), owners: Vec::new(), columns: Vec::new(), core };
        if core == 0 {
            return Ok(layout);
        }
        let (starts, rows) = ordering.permute(upper);
        let pattern =
            SymbolicSparseColMatRef::new_unsorted_checked(core, core, &starts, None, &rows);
        let scratch = supernodal::factorize_supernodal_symbolic_cholesky_scratch::<usize>(core);
        let mut scratch = MemBuffer::new(scratch);
        let stack = MemStack::new(&mut scratch);
        let (mut parents, mut counts) = (vec![0; core], vec![0; core]);
        let tree =
            simplicial::prefactorize_symbolic_cholesky(&mut parents, &mut counts, pattern, stack);
        let symbolic = supernodal::factorize_supernodal_symbolic_cholesky(
            pattern,
            tree,
            &counts,
            stack,
            Default::default(),
        )
        .map_err(failed)?;
        for (index, &end) in symbolic.supernode_end().iter().enumerate() {
            let node = symbolic.supernode(index);
            layout.push(node.start()..end, node.pattern().iter().copied().chain(core..order));
        }
        if core < order {
            layout.push(core..order, std::iter::empty());
        }
        Ok(layout)
    }

    fn push(&mut self, rows: Range<usize>, pattern: impl Iterator<Item = usize>) {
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

    /// Where the entry for two levels is stored, if the factor has one.
    pub(super) fn slot(&self, j: usize, l: usize) -> Option<usize> {
        let (a, b) = (self.positions[j], self.positions[l]);
        let (row, column) = (a.min(b), a.max(b));
        let node = self.owner(row);
        let within = if (column as usize) < node.rows.end {
            column as usize - node.rows.start
        } else if column as usize >= self.core {
            node.width() - (self.positions.len() - column as usize)
        } else {
            node.rows.len() + self.pattern(node).binary_search(&column).ok()?
        };
        Some(node.values.start + (row as usize - node.rows.start) * node.width() + within)
    }

    /// Finds `columns`, a tail of some supernode's pattern, in the panel that owns the first of
    /// them.
    ///
    /// Returns that supernode and how many of the columns are its own rows.
    pub(super) fn locate(&self, columns: &[u32], places: &mut Vec<usize>) -> (&Supernode, usize) {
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
}
