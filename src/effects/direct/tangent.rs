//! `K = S⁻MS⁻` on the pattern of a sparse factor, for an `M` that lies on that pattern.
//!
//! `K` is the derivative of `-(S + tM)⁻`, and the factor and the selected inverse of `S + tM` have
//! the pattern of those of `S`. So a sweep up the tree differentiates the factorisation, for twice
//! its flops, and a sweep down differentiates the selected inverse, for twice the flops of that.

use faer::MatRef;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::fronts::{Fronts, UPDATE_ROWS, clear};
use super::supernodal::{Supernodal, by_branch, descend, place_entries, whole};
use super::tree::{Branch, Supernode};
use crate::control::Control;
use crate::effects::schur::Assembled;
use crate::error::Result;
use crate::linalg::{Part, add_product, mirror, subtract_both_ways, unwhiten_rows, whiten_rows};
use crate::matrix::Matrix;
use crate::parallel::map;

impl Supernodal {
    /// `K` on the pattern of this factor, whose selected `inverse` is known.
    pub(in crate::effects) fn sandwich(
        &self,
        inverse: &Self,
        m: &Assembled,
        control: &Control,
    ) -> Result<Self> {
        let symbolic = &*self.symbolic;
        let mut values = place_entries(m, symbolic);
        let in_branch = |(branch, values): (&Branch, _)| {
            let mut update = Matrix::zeros(branch.boundary.len(), branch.boundary.len());
            let mut fronts = branch.fronts(values, &mut update);
            self.whiten(&mut fronts, branch.own(), branch.rows.start, control)?;
            Ok(update)
        };
        let parts = symbolic.branches.iter().zip(by_branch(&symbolic.branches, &mut values));
        let updates = map(parts, in_branch).collect::<Result<Vec<_>>>()?;
        let mut trunk = whole(&symbolic.tree, &mut values);
        for (branch, mut update) in symbolic.branches.iter().zip(updates) {
            trunk.add(&mut update, &branch.boundary, &mut Vec::new());
        }
        self.whiten(&mut trunk, symbolic.trunk(), 0, control)?;
        descend(symbolic, &mut values, |fronts, nodes, first| {
            self.unwhiten(inverse, fronts, nodes.rev(), first, control)
        })?;
        Ok(Self { symbolic: self.symbolic.clone(), values })
    }

    /// The supernode that begins at a position of the whole tree, and its panel.
    fn panel_at(&self, position: usize) -> (&Supernode, MatRef<'_, f64>) {
        let node = self.symbolic.tree.owner(position as u32);
        let values = &self.values[node.values.clone()];
        (node, MatRef::from_row_major_slice(values, node.rows.len(), node.width()))
    }

    /// Makes `block` the symmetric matrix among some columns that share a panel.
    fn read(&self, block: &mut Matrix, columns: &[u32], places: &mut Vec<usize>) {
        clear(block, columns.len(), columns.len());
        self.symbolic.tree.each_row(columns, columns.len(), places, |i, node, start, places| {
            let row = &self.values[node.values.start + start..];
            block.row_mut(i)[i..].iter_mut().zip(places).for_each(|(own, &at)| *own = row[at]);
        });
        mirror(block.view_mut());
    }

    /// The sweep up through some supernodes, whose positions count from `first`.
    fn whiten<'n>(
        &self,
        fronts: &mut Fronts<'_>,
        nodes: impl Iterator<Item = &'n Supernode>,
        first: usize,
        control: &Control,
    ) -> Result<()> {
        let (tree, mut update, mut places) = (fronts.tree, Matrix::default(), Vec::new());
        for node in nodes {
            let (_, r) = self.panel_at(first + node.rows.start);
            let (rows, mut later) = fronts.split(node);
            let halfway = whiten_rows(r, rows, control)?;
            let (pattern, right) = (tree.pattern(node), r.get(.., node.rows.len()..));
            for start in (0..pattern.len()).step_by(UPDATE_ROWS) {
                let columns = &pattern[start..];
                let out = clear(&mut update, UPDATE_ROWS.min(columns.len()), columns.len());
                let factors = (right.get(.., start..), halfway.view().get(.., start..));
                subtract_both_ways(out, Part::All, factors, control)?;
                later.add(&mut update, columns, &mut places);
            }
        }
        Ok(())
    }

    /// The sweep down through some supernodes, each of which comes after its ancestors.
    fn unwhiten<'n>(
        &self,
        inverse: &Self,
        fronts: &mut Fronts<'_>,
        nodes: impl Iterator<Item = &'n Supernode>,
        first: usize,
        control: &Control,
    ) -> Result<()> {
        let (tree, mut places) = (fronts.tree, Vec::new());
        let (mut known, mut image) = (Matrix::default(), Matrix::default());
        for node in nodes {
            let (in_whole, r) = self.panel_at(first + node.rows.start);
            let (mut rows, mut later) = fronts.split(node);
            let mut corner = rows.rb_mut().get_mut(.., node.rows.len()..);
            inverse.read(&mut known, self.symbolic.tree.pattern(in_whole), &mut places);
            let out = clear(&mut image, corner.nrows(), corner.ncols());
            add_product(out, Part::All, 1.0, (corner.rb(), known.view()), control)?;
            corner.copy_from(image.view());

            later.gather(&mut known, tree.pattern(node), &mut places);
            mirror(known.view_mut());
            unwhiten_rows(r, rows, known.view(), control)?;
        }
        Ok(())
    }
}
