//! The sparse Cholesky factor of `S`, solves with it, and the inverse on its pattern.
//!
//! Each supernode is factored as a dense panel and then updates the panels that its pattern names.
//! The selected inverse runs the same way backwards, for twice the flops.

use std::collections::BTreeSet;
use std::sync::Arc;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::assemble::Assembled;
use super::factor::Pivots;
use super::symbolic::{Layout, Supernode};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{
    Part, add_product, factor_rows, invert_rows, mirror, solve_transposed, solve_upper,
};
use crate::matrix::panel::Row;
use crate::matrix::{Matrix, Sparse, zeroed};
use crate::parallel::{blocks, each, map, split};

/// The most rows of an update that are held at once.
const UPDATE_ROWS: usize = 192;
/// Right-hand sides are solved for in independent groups of this many.
const GROUP: usize = 48;
/// The fewest columns in a group: one vector.
const NARROW: usize = 4;

/// Values on the pattern of a factor: those of the factor itself, or of the inverse.
pub(super) struct Panels {
    layout: Arc<Layout>,
    values: Vec<f64>,
}

fn panel<'a>(node: &Supernode, values: &'a mut [f64]) -> MatMut<'a, f64> {
    MatMut::from_row_major_slice_mut(
        &mut values[node.values.clone()],
        node.rows.len(),
        node.width(),
    )
}

/// Reuses a matrix as zeros of another shape.
fn clear(matrix: &mut Matrix, rows: usize, cols: usize) -> MatMut<'_, f64> {
    matrix.data.resize(0);
    matrix.data.resize(rows * cols);
    (matrix.rows, matrix.cols) = (rows, cols);
    matrix.view_mut()
}

/// Whether plain loops solve through a supernode sooner than dense products could be set up.
fn is_small(node: &Supernode, x: &Matrix) -> bool {
    x.cols == NARROW && node.values.len() <= 1 << 14
}

fn add_rows(from: &Matrix, rows: impl Iterator<Item = usize>, to: &mut Matrix) {
    for (i, row) in rows.enumerate() {
        to.row_mut(row).iter_mut().zip(from.row(i)).for_each(|(to, from)| *to += from);
    }
}

impl Panels {
    pub(super) fn factor(
        s: &Assembled,
        layout: Layout,
        pivots: &Pivots,
        control: &Control,
    ) -> Result<Self> {
        let order = s.diagonal.len();
        let mut values = zeroed(layout.len());
        let (mut least, mut probes) =
            (vec![0.0; order], Matrix::zeros(order, pivots.probe_count()));
        for (j, &position) in layout.positions.iter().enumerate() {
            least[position as usize] = pivots.least(j);
            pivots.probe(j, s.diagonal[j], probes.row_mut(position as usize));
            let (levels, entries) = s.upper.row(j);
            let right = levels.iter().map(|&l| l as usize).zip(entries);
            for (l, &entry) in right.chain([(j, &s.diagonal[j])]) {
                values[layout.slot(j, l).expect("the factor covers the matrix")] = entry;
            }
        }
        let (mut update, mut places) = (Matrix::default(), Vec::new());
        for node in &layout.nodes {
            let (own, pattern) = (node.rows.clone(), layout.pattern(node));
            let (done, later) = values.split_at_mut(node.values.end);
            let mut rows = panel(node, done);
            let carried = probes.view_mut().subrows_mut(own.start, own.len());
            factor_rows(rows.rb_mut(), &least[own.clone()], carried, control)?;
            let right = rows.rb().get(.., own.len()..);
            if probes.cols > 0 {
                let factors = (right.transpose(), probes.view().subrows(own.start, own.len()));
                let out = clear(&mut update, pattern.len(), probes.cols);
                add_product(out, Part::All, -1.0, factors, control)?;
                add_rows(&update, pattern.iter().map(|&row| row as usize), &mut probes);
            }
            for start in (0..pattern.len()).step_by(UPDATE_ROWS) {
                let (columns, right) = (&pattern[start..], right.get(.., start..));
                let count = UPDATE_ROWS.min(columns.len());
                let out = clear(&mut update, count, columns.len());
                add_product(
                    out,
                    Part::All,
                    -1.0,
                    (right.get(.., ..count).transpose(), right),
                    control,
                )?;
                let mut first = 0;
                while first < count {
                    let (target, owned) = layout.locate(&columns[first..], &mut places);
                    let to = &mut later[target.values.start - node.values.end..];
                    for i in 0..owned.min(count - first) {
                        let to = &mut to[places[i] * target.width()..];
                        let from = &update.row(first + i)[first + i..];
                        places[i..].iter().zip(from).for_each(|(&place, from)| to[place] += from);
                    }
                    first += owned;
                }
            }
        }
        Ok(Self { layout: Arc::new(layout), values })
    }

    pub(super) fn bytes(&self) -> u64 {
        8 * self.values.len() as u64
    }

    /// The entry for two levels, if it is on the pattern.
    pub(super) fn get(&self, j: usize, l: usize) -> Option<f64> {
        self.layout.slot(j, l).map(|slot| self.values[slot])
    }

    /// A supernode's own triangle, and its columns to the right.
    fn parts(&self, node: &Supernode) -> (MatRef<'_, f64>, MatRef<'_, f64>) {
        let (values, rows) = (&self.values[node.values.clone()], node.rows.len());
        MatRef::from_row_major_slice(values, rows, node.width()).split_at_col(rows)
    }

    /// The diagonal entry at a position of a supernode, and the positions and entries to its right.
    #[inline(always)]
    fn row(&self, node: &Supernode, position: usize) -> (f64, impl Iterator<Item = (usize, f64)>) {
        let i = position - node.rows.start;
        let row = &self.values[node.values.start + i * node.width()..][i..node.width()];
        let (own, right) = row[1..].split_at(node.rows.end - position - 1);
        let pattern = self.layout.pattern(node).iter().map(|&j| j as usize);
        (
            row[0],
            (position + 1..).zip(own.iter().copied()).chain(pattern.zip(right.iter().copied())),
        )
    }

    /// Overwrites `x` with `S⁻ x`.
    pub(super) fn solve(&self, x: &mut Matrix, control: &Control) -> Result<()> {
        let positions = &self.layout.positions;
        let solve_group = |start: usize| {
            let cols = GROUP.min(x.cols - start);
            let mut group = Matrix::zeros(x.rows, cols.max(NARROW));
            for (j, &position) in positions.iter().enumerate() {
                group.row_mut(position as usize)[..cols]
                    .copy_from_slice(&x.row(j)[start..][..cols]);
            }
            self.forward(self.layout.nodes.iter(), |position| position, &mut group, control)?;
            self.backward(&mut group, control)?;
            Ok((start, group))
        };
        let groups: Vec<(usize, Matrix)> =
            map((0..x.cols).step_by(GROUP), solve_group).collect::<Result<_>>()?;
        for (start, group) in groups {
            let cols = GROUP.min(x.cols - start);
            for (j, &position) in positions.iter().enumerate() {
                x.row_mut(j)[start..][..cols]
                    .copy_from_slice(&group.row(position as usize)[..cols]);
            }
        }
        Ok(())
    }

    /// Applies `R⁻ᵀ` through some supernodes. `row_of` gives the row of `x` that holds a position.
    fn forward<'a>(
        &self,
        nodes: impl Iterator<Item = &'a Supernode>,
        row_of: impl Fn(usize) -> usize,
        x: &mut Matrix,
        control: &Control,
    ) -> Result<()> {
        let mut update = Matrix::default();
        for node in nodes {
            if is_small(node, x) {
                let place = |position| NARROW * row_of(position);
                for i in node.rows.clone() {
                    let (diagonal, right) = self.row(node, i);
                    let own = Row::<NARROW>::read(&x.data, place(i)).over(diagonal);
                    own.write(&mut x.data, place(i));
                    right.for_each(|(j, entry)| {
                        let mut later = Row::read(&x.data, place(j));
                        later.add(-entry, &own);
                        later.write(&mut x.data, place(j));
                    });
                }
                continue;
            }
            let ((triangle, right), pattern) = (self.parts(node), self.layout.pattern(node));
            let out = clear(&mut update, pattern.len(), x.cols);
            let mut own = x.view_mut().subrows_mut(row_of(node.rows.start), node.rows.len());
            solve_transposed(triangle, own.rb_mut(), control)?;
            add_product(out, Part::All, -1.0, (right.transpose(), own.rb()), control)?;
            add_rows(&update, pattern.iter().map(|&position| row_of(position as usize)), x);
        }
        Ok(())
    }

    fn backward(&self, x: &mut Matrix, control: &Control) -> Result<()> {
        let mut known = Vec::new();
        for node in self.layout.nodes.iter().rev() {
            if is_small(node, x) {
                for i in node.rows.clone().rev() {
                    let (diagonal, right) = self.row(node, i);
                    let mut own = Row::<NARROW>::read(&x.data, NARROW * i);
                    right.for_each(|(j, entry)| own.add(-entry, &Row::read(&x.data, NARROW * j)));
                    own.over(diagonal).write(&mut x.data, NARROW * i);
                }
                continue;
            }
            let ((triangle, right), pattern) = (self.parts(node), self.layout.pattern(node));
            known.clear();
            pattern.iter().for_each(|&position| known.extend_from_slice(x.row(position as usize)));
            let known = MatRef::from_row_major_slice(&known, pattern.len(), x.cols);
            let mut own = x.view_mut().subrows_mut(node.rows.start, node.rows.len());
            add_product(own.rb_mut(), Part::All, -1.0, (right, known), control)?;
            solve_upper(triangle, own, control)?;
        }
        Ok(())
    }

    /// The rows of `R⁻ᵀ H` that can differ from zero, where `H` is `rows` at `levels` and else
    /// zero.
    ///
    /// They lie on the paths from those levels to the root of the elimination tree.
    pub(super) fn half_solve(
        &self,
        levels: &[usize],
        rows: &Matrix,
        control: &Control,
    ) -> Result<Matrix> {
        let layout = &*self.layout;
        let mut waiting: BTreeSet<u32> =
            levels.iter().map(|&j| layout.owners[layout.positions[j] as usize]).collect();
        let (mut reached, mut starts, mut count) = (Vec::new(), vec![0; layout.nodes.len()], 0);
        while let Some(index) = waiting.pop_first() {
            let node = &layout.nodes[index as usize];
            waiting.extend(layout.pattern(node).first().map(|&next| layout.owners[next as usize]));
            starts[index as usize] = count;
            count += node.rows.len();
            reached.push(node);
        }
        let row_of = |position: usize| {
            let index = layout.owners[position] as usize;
            starts[index] + position - layout.nodes[index].rows.start
        };
        control.reserve(
            8 * (count * rows.cols) as u64,
            "a cluster's solve",
            "use smaller clusters",
        )?;
        let mut x = Matrix::zeros(count, rows.cols);
        add_rows(rows, levels.iter().map(|&j| row_of(layout.positions[j] as usize)), &mut x);
        self.forward(reached.into_iter(), row_of, &mut x, control)?;
        Ok(x)
    }

    /// `S⁻` on the pattern of this factor.
    pub(super) fn invert(&self, control: &Control) -> Result<Self> {
        let layout = &*self.layout;
        let mut values = self.values.clone();
        let (mut later, mut places) = (Matrix::default(), Vec::new());
        for node in layout.nodes.iter().rev() {
            let pattern = layout.pattern(node);
            clear(&mut later, pattern.len(), pattern.len());
            let mut first = 0;
            while first < pattern.len() {
                let (source, owned) = layout.locate(&pattern[first..], &mut places);
                for i in 0..owned {
                    let from = &values[source.values.start + places[i] * source.width()..];
                    let to = &mut later.row_mut(first + i)[first + i..];
                    to.iter_mut().zip(&places[i..]).for_each(|(to, &place)| *to = from[place]);
                }
                first += owned;
            }
            mirror(later.view_mut());
            invert_rows(panel(node, &mut values), later.view(), control)?;
        }
        Ok(Self { layout: Arc::clone(&self.layout), values })
    }

    /// These values at the entries of `pattern`.
    pub(super) fn restrict(&self, pattern: &Sparse) -> Assembled {
        let entry = |j: usize, l: usize| self.get(j, l).expect("the factor covers the matrix");
        let (mut upper, runs) = (pattern.clone(), || blocks(0..pattern.rows(), 1024));
        let lengths = runs().map(|rows| pattern.starts[rows.end] - pattern.starts[rows.start]);
        each(runs().zip(split(&mut upper.values, lengths)), |(rows, values)| {
            let entries = rows.flat_map(|j| pattern.entries(j).map(move |(l, _)| entry(j, l)));
            values.iter_mut().zip(entries).for_each(|(value, entry)| *value = entry);
        });
        Assembled { diagonal: (0..pattern.rows()).map(|j| entry(j, j)).collect(), upper }
    }
}
