//! The parts of `S` that one pass over the block gives: its diagonal and the border's columns.

use super::reduced::Reduced;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::panel::{Row, panels, store, with_width};
use crate::matrix::{Matrix, Weight, with_weights};

impl Reduced {
    /// Whether the border's columns of `S` are a good deal smaller than the tables that they
    /// replace.
    pub(super) fn border_pays(&self) -> bool {
        let entries: usize =
            self.links().skip(self.core).map(|(_, table)| table.indices.len()).sum();
        entries > 2 * self.order() * (self.order() - self.core_order())
    }

    /// The entries of `B` that a product with `S` reads, once the border's columns are known.
    pub(super) fn swept_entries(&self) -> usize {
        if !self.border_pays() {
            return self.link_count();
        }
        let core: usize = self.links().take(self.core).map(|(_, table)| table.indices.len()).sum();
        core + self.order() * (self.order() - self.core_order())
    }

    /// The border's columns of `S`.
    pub(super) fn form_border(&self, control: &Control) -> Result<&Matrix> {
        if let Some(border) = self.border.get() {
            return Ok(border);
        }
        let first = self.core_order();
        let mut out = Matrix::zeros(self.order(), self.order() - first);
        for panel in panels(out.cols) {
            control.check()?;
            with_width!(
                panel,
                store(&self.border_panel::<W>(first + panel.start), &mut out, &panel)
            );
        }
        for (top, left, table) in self.crossings().filter(|&(_, left, _)| left >= first) {
            for i in 0..table.rows() {
                let row = &mut out.row_mut(top + i)[left - first..];
                table.entries(i).for_each(|(l, weight)| row[l] += weight);
            }
        }
        for span in &self.spans[self.core..] {
            for j in span.clone() {
                (first..j).for_each(|l| out[(j, l - first)] = out[(l, j - first)]);
                let others = span.clone().filter(|&l| l != j).map(|l| out[(j, l - first)]);
                out[(j, j - first)] = -others.sum::<f64>();
            }
        }
        Ok(self.border.get_or_init(|| out))
    }

    fn border_panel<const W: usize>(&self, first: usize) -> Vec<Row<W>> {
        let links: Vec<_> = self.links().skip(self.core).collect();
        self.eliminate(
            #[inline(always)]
            |g| {
                let mut row = Row::ZERO;
                for &(offset, table) in &links {
                    let (levels, weights) = table.row(g);
                    with_weights!(weights => for at in 0..levels.len() {
                        let column = (offset + levels[at] as usize).wrapping_sub(first);
                        if column < W {
                            row.0[column] = weights[at].value();
                        }
                    });
                }
                Some(row)
            },
        )
    }

    /// The diagonal of `S`, as a sum of the positive terms `b (d - b) / d`.
    pub(super) fn diagonal(&self) -> Vec<f64> {
        if let Some(s) = self.assembled.get() {
            return s.diagonal.clone();
        }
        let effects = if self.border.get().is_some() { self.core } else { self.spans.len() };
        let mut parts = self.map_lanes(|lane| {
            let mut out = vec![0.0; self.order()];
            for (offset, table) in self.links().take(effects) {
                for g in lane.clone() {
                    let ((levels, weights), total) = (table.row(g), self.eliminated()[g]);
                    let out = &mut out[offset..];
                    with_weights!(weights => add_spread(levels, weights, total, out));
                }
            }
            out
        });
        let mut total = parts.remove(0);
        for part in parts {
            total.iter_mut().zip(part).for_each(|(sum, term)| *sum += term);
        }
        if let Some(border) = self.border.get() {
            let first = self.core_order();
            (first..self.order()).for_each(|j| total[j] = border[(j, j - first)]);
        }
        total
    }
}

fn add_spread(levels: &[u32], weights: &[impl Weight], total: f64, out: &mut [f64]) {
    let (scale, most) = (total.recip(), 0.999 * total);
    let weights = || weights.iter().map(|weight| weight.value());
    for (&j, weight) in levels.iter().zip(weights()) {
        // Where one level has nearly all the weight, the difference would be mostly rounding.
        let others =
            if weight < most { total - weight } else { weights().filter(|&w| w < most).sum() };
        out[j as usize] += weight * scale * others;
    }
}
