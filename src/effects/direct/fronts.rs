//! The arithmetic of a sparse factor, one supernode after another, in a whole tree or in a branch.
//!
//! Each supernode is factored as a dense panel and then updates the panels that its pattern names.
//! The selected inverse runs the same way backwards, for twice the flops.

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::tree::{Supernode, Tree};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{
    Part, add_product, factor_rows, invert_rows, mirror, solve_transposed, solve_upper,
};
use crate::matrix::Matrix;
use crate::matrix::panel::Row;
use crate::parallel::vectorised;

/// The most rows of an update that are held at once.
pub(super) const UPDATE_ROWS: usize = 192;
/// The fewest columns that are solved for together: one vector.
pub(super) const NARROW: usize = 4;

/// Reuses a matrix as zeros of another shape.
pub(super) fn clear(matrix: &mut Matrix, rows: usize, cols: usize) -> MatMut<'_, f64> {
    matrix.data.resize(0);
    matrix.data.resize(rows * cols);
    (matrix.rows, matrix.cols) = (rows, cols);
    matrix.view_mut()
}

/// Adds the rows of `from`, from `first` on, to the given rows of `to`.
pub(super) fn add_rows(
    (from, first): (&Matrix, usize),
    rows: impl Iterator<Item = usize>,
    to: &mut Matrix,
) {
    for (i, row) in (first..).zip(rows) {
        to.row_mut(row).iter_mut().zip(from.row(i)).for_each(|(to, from)| *to += from);
    }
}

/// Panels that are being changed.
pub(super) struct Fronts<'a> {
    pub(super) tree: &'a Tree,
    /// The tree's values from `first` on, and then those of a branch's boundary.
    pub(super) first: usize,
    pub(super) values: &'a mut [f64],
    pub(super) boundary: &'a mut [f64],
}

impl Fronts<'_> {
    fn panel(&mut self, node: &Supernode) -> &mut [f64] {
        let own = node.values.start - self.first..node.values.end - self.first;
        self.values.get_mut(own).unwrap_or(self.boundary)
    }

    /// One supernode's panel, and those after it.
    pub(super) fn split(&mut self, node: &Supernode) -> (MatMut<'_, f64>, Fronts<'_>) {
        let from_here = &mut self.values[node.values.start - self.first..];
        let (own, values) = from_here.split_at_mut(node.values.len());
        let later =
            Fronts { tree: self.tree, first: node.values.end, values, boundary: self.boundary };
        (MatMut::from_row_major_slice_mut(own, node.rows.len(), node.width()), later)
    }

    /// Pairs each entry in the upper triangle of `block` with its own in the panels.
    ///
    /// The block's columns are `columns`, which share a panel, and its rows are the first of them.
    #[inline(always)]
    fn pair(
        &mut self,
        (block, columns): (&mut Matrix, &[u32]),
        places: &mut Vec<usize>,
        visit: impl Fn(&mut f64, &mut f64),
    ) {
        self.tree.each_row(columns, block.rows, places, |i, node, start, places| {
            let (own, row) = (&mut block.row_mut(i)[i..], &mut self.panel(node)[start..]);
            own.iter_mut().zip(places).for_each(|(own, &at)| visit(own, &mut row[at]));
        });
    }

    /// Adds the upper triangle of a block: see [`Self::pair`].
    pub(super) fn add(&mut self, block: &mut Matrix, columns: &[u32], places: &mut Vec<usize>) {
        self.pair((block, columns), places, |own, entry| *entry += *own);
    }

    /// Makes `block` the upper triangle among some columns that share a panel.
    pub(super) fn gather(&mut self, block: &mut Matrix, columns: &[u32], places: &mut Vec<usize>) {
        clear(block, columns.len(), columns.len());
        self.pair((block, columns), places, |own, entry| *own = *entry);
    }

    /// Factors some supernodes, with the pivots' tests of [`factor_rows`].
    pub(super) fn factor<'n>(
        &mut self,
        nodes: impl Iterator<Item = &'n Supernode>,
        (least, probes): (&[f64], &mut Matrix),
        control: &Control,
    ) -> Result<()> {
        let (tree, mut update, mut places) = (self.tree, Matrix::default(), Vec::new());
        for node in nodes {
            let (own, pattern) = (node.rows.clone(), tree.pattern(node));
            let (mut rows, mut later) = self.split(node);
            let carried = probes.view_mut().subrows_mut(own.start, own.len());
            factor_rows(rows.rb_mut(), &least[own.clone()], carried, control)?;
            let right = rows.rb().get(.., own.len()..);
            if probes.cols > 0 {
                let factors = (right.transpose(), probes.view().subrows(own.start, own.len()));
                let out = clear(&mut update, pattern.len(), probes.cols);
                add_product(out, Part::All, -1.0, factors, control)?;
                add_rows((&update, 0), pattern.iter().map(|&row| row as usize), probes);
            }
            for start in (0..pattern.len()).step_by(UPDATE_ROWS) {
                let (columns, right) = (&pattern[start..], right.get(.., start..));
                let count = UPDATE_ROWS.min(columns.len());
                let factors = (right.get(.., ..count).transpose(), right);
                let out = clear(&mut update, count, columns.len());
                add_product(out, Part::All, -1.0, factors, control)?;
                later.add(&mut update, columns, &mut places);
            }
        }
        Ok(())
    }

    /// Turns some supernodes of a factor into those of the inverse, as their ancestors are already.
    pub(super) fn invert<'n>(
        &mut self,
        nodes: impl DoubleEndedIterator<Item = &'n Supernode>,
        control: &Control,
    ) -> Result<()> {
        let (tree, mut known, mut places) = (self.tree, Matrix::default(), Vec::new());
        for node in nodes.rev() {
            let (rows, mut later) = self.split(node);
            later.gather(&mut known, tree.pattern(node), &mut places);
            mirror(known.view_mut());
            invert_rows(rows, known.view(), control)?;
        }
        Ok(())
    }
}

/// The panels of a finished factor `R`.
pub(super) struct Triangular<'a> {
    pub(super) tree: &'a Tree,
    pub(super) values: &'a [f64],
}

/// Whether plain loops solve through a supernode sooner than dense products could be set up.
fn is_small(node: &Supernode, x: &Matrix) -> bool {
    x.cols == NARROW && node.values.len() <= 1 << 14
}

#[inline(always)]
fn subtract(x: &mut [f64], at: usize, entry: f64, solved: &Row<NARROW>) {
    let mut later = Row::at(x, at, NARROW);
    later.add(-entry, solved);
    later.put(x, at, NARROW);
}

impl Triangular<'_> {
    /// A supernode's own triangle, and its columns to the right.
    fn parts(&self, node: &Supernode) -> (MatRef<'_, f64>, MatRef<'_, f64>) {
        let (values, rows) = (&self.values[node.values.clone()], node.rows.len());
        MatRef::from_row_major_slice(values, rows, node.width()).split_at_col(rows)
    }

    /// Row `i` of a supernode: its diagonal entry, the rest of its own columns, and its pattern's.
    #[inline(always)]
    fn row(&self, node: &Supernode, i: usize) -> (f64, &[f64], &[f64]) {
        let row = &self.values[node.values.start + i * node.width()..][..node.width()];
        (row[i], &row[i + 1..node.rows.len()], &row[node.rows.len()..])
    }

    /// [`Self::forward`] through one small supernode.
    #[inline(always)]
    fn forward_small(&self, node: &Supernode, row_of: impl Fn(usize) -> usize, x: &mut [f64]) {
        let (first, pattern) = (row_of(node.rows.start), self.tree.pattern(node));
        for i in 0..node.rows.len() {
            let (diagonal, own, right) = self.row(node, i);
            let solved = Row::<NARROW>::at(x, first + i, NARROW).over(diagonal);
            solved.put(x, first + i, NARROW);
            for (at, &entry) in (first + i + 1..).zip(own) {
                subtract(x, at, entry, &solved);
            }
            for (&position, &entry) in pattern.iter().zip(right) {
                subtract(x, row_of(position as usize), entry, &solved);
            }
        }
    }

    /// [`Self::backward`] through one small supernode.
    #[inline(always)]
    fn backward_small(&self, node: &Supernode, x: &mut [f64]) {
        let (first, pattern) = (node.rows.start, self.tree.pattern(node));
        for i in (0..node.rows.len()).rev() {
            let (diagonal, own, right) = self.row(node, i);
            let mut rest = Row::<NARROW>::at(x, first + i, NARROW);
            // The row that was solved last comes last, so that the other terms need not wait for it.
            for (&position, &entry) in pattern.iter().zip(right).rev() {
                rest.add(-entry, &Row::at(x, position as usize, NARROW));
            }
            for (at, &entry) in (first + i + 1..node.rows.end).zip(own).rev() {
                rest.add(-entry, &Row::at(x, at, NARROW));
            }
            rest.over(diagonal).put(x, first + i, NARROW);
        }
    }

    /// Applies `R⁻ᵀ` through some supernodes. `row_of` gives the row of `x` that holds a position.
    pub(super) fn forward<'a>(
        &self,
        nodes: impl Iterator<Item = &'a Supernode>,
        row_of: impl Fn(usize) -> usize,
        x: &mut Matrix,
        control: &Control,
    ) -> Result<()> {
        let mut update = Matrix::default();
        for node in nodes {
            if is_small(node, x) {
                vectorised(
                    #[inline(always)]
                    || self.forward_small(node, &row_of, &mut x.data),
                );
                continue;
            }
            let ((triangle, right), pattern) = (self.parts(node), self.tree.pattern(node));
            let out = clear(&mut update, pattern.len(), x.cols);
            let mut own = x.view_mut().subrows_mut(row_of(node.rows.start), node.rows.len());
            solve_transposed(triangle, own.rb_mut(), control)?;
            add_product(out, Part::All, -1.0, (right.transpose(), own.rb()), control)?;
            add_rows((&update, 0), pattern.iter().map(|&position| row_of(position as usize)), x);
        }
        Ok(())
    }

    /// Applies `R⁻¹` through some supernodes, from the last to the first.
    pub(super) fn backward<'a>(
        &self,
        nodes: impl DoubleEndedIterator<Item = &'a Supernode>,
        x: &mut Matrix,
        control: &Control,
    ) -> Result<()> {
        let mut known = Vec::new();
        for node in nodes.rev() {
            if is_small(node, x) {
                vectorised(
                    #[inline(always)]
                    || self.backward_small(node, &mut x.data),
                );
                continue;
            }
            let ((triangle, right), pattern) = (self.parts(node), self.tree.pattern(node));
            known.clear();
            pattern.iter().for_each(|&position| known.extend_from_slice(x.row(position as usize)));
            let known = MatRef::from_row_major_slice(&known, pattern.len(), x.cols);
            let mut own = x.view_mut().subrows_mut(node.rows.start, node.rows.len());
            add_product(own.rb_mut(), Part::All, -1.0, (right, known), control)?;
            solve_upper(triangle, own, control)?;
        }
        Ok(())
    }
}
