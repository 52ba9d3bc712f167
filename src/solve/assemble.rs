//! Forms the entries of `S = C - B'D⁻¹B`, row by row from sparse products or by dense blocks.
//!
//! Within one effect, the entries off the diagonal are sums of terms of one sign and each row adds
//! up to zero. The diagonal is taken from that sum, so heavy levels that never move cancel nothing.

use std::ops::Range;

use super::reduced::Reduced;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::{Matrix, Sparse, Weight, Weights, with_weights, zeroed};
use crate::parallel::{blocks, both, each, prefetch_item, split};

/// The rows of `B` that are looked up together.
const VISITS: usize = 32;

/// A symmetric matrix on the pattern of `S`.
pub(super) struct Assembled {
    pub(super) diagonal: Vec<f64>,
    /// The entries above the diagonal. Every row ends with all the border's columns to its right.
    pub(super) upper: Sparse,
}

/// For each core level, the eliminated levels of one lane that link it to a later core level.
struct Visitors {
    starts: Vec<usize>,
    levels: Vec<u32>,
}

/// Row `j` of `B'D⁻¹B` while it is summed.
struct Accumulator {
    sums: Vec<f64>,
    touched: Vec<u32>,
}

impl Reduced {
    /// `S` as a sparse matrix, at one operation for each pair of core entries in a row of `B`.
    pub(super) fn assemble(&self, control: &Control) -> Result<Assembled> {
        Ok(self.assemble_beside(|_| Ok(()), control)?.0)
    }

    /// The same, with what `inspect` makes of the pattern. That is known before the border's
    /// values are, so the other threads have work even if `inspect` is serial.
    pub(super) fn assemble_beside<T: Send>(
        &self,
        inspect: impl FnOnce(&Sparse) -> Result<T> + Send,
        control: &Control,
    ) -> Result<(Assembled, T)> {
        let mut upper = self.assemble_core(control)?;
        let (found, border) = both(|| inspect(&upper), || self.form_border(control))?;
        let mut diagonal = vec![0.0; self.order()];
        for span in &self.spans {
            for j in span.clone() {
                let right = &border.row(j)[(j + 1).saturating_sub(self.core_order())..];
                upper.values[upper.starts[j + 1] - right.len()..][..right.len()]
                    .copy_from_slice(right);
                let mut total = 0.0;
                for (l, value) in upper.entries(j).take_while(|entry| entry.0 < span.end) {
                    total += value;
                    diagonal[l] -= value;
                }
                diagonal[j] -= total;
            }
        }
        Ok((Assembled { diagonal, upper }, found))
    }

    /// The entries above the diagonal, with zeros in the border's columns.
    fn assemble_core(&self, control: &Control) -> Result<Sparse> {
        let visitors = self.map_lanes(|levels| self.visitors(levels));
        let order = self.order();
        let run = order.div_ceil(self.parts()).max(1);
        let runs = (0..order).step_by(run).map(|start| start..order.min(start + run)).collect();
        let parts = self.map_parts(runs, |rows| self.assemble_rows(rows, &visitors, control));
        drop(visitors);

        Ok(stack(order, parts.into_iter().collect::<Result<_>>()?))
    }

    fn visitors(&self, rows: Range<usize>) -> Visitors {
        let mut starts = vec![0; self.core_order() + 2];
        self.each_visit(rows.clone(), |j, _| starts[j + 2] += 1);
        (2..starts.len()).for_each(|j| starts[j] += starts[j - 1]);
        let mut levels = vec![0; starts[starts.len() - 1]];
        self.each_visit(rows, |j, g| {
            levels[starts[j + 1]] = g as u32;
            starts[j + 1] += 1;
        });
        Visitors { starts, levels }
    }

    /// Calls `visit(j, g)` for each core entry but the last of each row.
    fn each_visit(&self, rows: Range<usize>, mut visit: impl FnMut(usize, usize)) {
        for (effect, (offset, table)) in self.links().take(self.core).enumerate() {
            let skipped = usize::from(effect + 1 == self.core);
            for g in rows.clone() {
                let levels = table.columns(g);
                levels[..levels.len() - skipped]
                    .iter()
                    .for_each(|&j| visit(offset + j as usize, g));
            }
        }
    }

    fn assemble_rows(
        &self,
        rows: Range<usize>,
        visitors: &[Visitors],
        control: &Control,
    ) -> Result<Sparse> {
        let (order, core) = (self.order(), self.core_order());
        let mut out = Sparse::empty(0, order);
        let mut row = Accumulator { sums: vec![0.0; order], touched: Vec::new() };
        let crossings: Vec<_> = self.crossings().filter(|&(_, left, _)| left < core).collect();
        for j in rows {
            control.check()?;
            if j < core {
                self.accumulate(j, visitors, &mut row);
                row.sort(j + 1..core);
            }
            row.touched.extend(core.max(j + 1) as u32..order as u32);
            for &(top, left, table) in &crossings {
                if (top..top + table.rows()).contains(&j) {
                    table.entries(j - top).for_each(|(l, weight)| row.sums[left + l] += weight);
                }
            }
            out.values
                .extend(row.touched.iter().map(|&l| std::mem::take(&mut row.sums[l as usize])));
            out.indices.append(&mut row.touched);
            out.starts.push(out.indices.len());
        }
        Ok(out)
    }

    fn accumulate(&self, j: usize, visitors: &[Visitors], row: &mut Accumulator) {
        let effect = self.spans.partition_point(|span| span.end <= j);
        let (offset, own) = (self.spans[effect].start, &self.block.pairs[effect]);
        let mut found = [(0.0, (&[][..], Weights::Floats(&[]))); VISITS];
        for lane in visitors {
            for visits in blocks(lane.starts[j]..lane.starts[j + 1], VISITS) {
                // The searches come first, so that they overlap: the loops after them have lengths
                // that the processor cannot foresee.
                for (visit, found) in visits.clone().zip(&mut found) {
                    if let Some(&[near, .., far]) = lane.levels.get(visit + 8..visit + 17) {
                        prefetch_item(&own.starts, far as usize);
                        prefetch_item(self.eliminated(), near as usize);
                        prefetch_item(&own.indices, own.starts[near as usize]);
                        let weights = own.row(near as usize).1;
                        with_weights!(weights => prefetch_item(weights, 0));
                    }
                    let g = lane.levels[visit] as usize;
                    let (levels, weights) = own.row(g);
                    let at = levels.partition_point(|&l| (l as usize) < j - offset);
                    *found = (
                        weights.get(at) / self.eliminated()[g],
                        (&levels[at + 1..], weights.slice(at + 1..levels.len())),
                    );
                }
                for (&g, &(share, rest)) in lane.levels[visits].iter().zip(&found) {
                    row.subtract(offset, share, rest);
                    for later in effect + 1..self.core {
                        let entries = self.block.pairs[later].row(g as usize);
                        row.subtract(self.spans[later].start, share, entries);
                    }
                }
            }
        }
    }

    /// The upper triangle of `S` from products of bands of `B`.
    pub(super) fn assemble_dense(&self, control: &Control) -> Result<Matrix> {
        let mut s = self.eliminated_square(control)?;
        for (top, left, table) in self.crossings() {
            for i in 0..table.rows() {
                let row = &mut s.row_mut(top + i)[left..];
                table.entries(i).for_each(|(l, weight)| row[l] += weight);
            }
        }
        let mut above = vec![0.0; self.order()];
        for span in &self.spans {
            for j in span.clone() {
                let right = &s.row(j)[j + 1..span.end];
                above[j + 1..].iter_mut().zip(right).for_each(|(sum, value)| *sum += value);
                s[(j, j)] = -above[j] - right.iter().sum::<f64>();
            }
        }
        Ok(s)
    }
}

impl Accumulator {
    #[inline(always)]
    fn subtract(&mut self, offset: usize, share: f64, (levels, weights): (&[u32], Weights<'_>)) {
        let sums = &mut self.sums[offset..];
        with_weights!(weights => for (&l, weight) in levels.iter().zip(weights) {
            let sum = &mut sums[l as usize];
            if *sum == 0.0 {
                self.touched.push(offset as u32 + l);
            }
            *sum -= share * weight.value();
        });
    }

    /// Puts the touched columns, all of which lie in `range`, in ascending order.
    fn sort(&mut self, range: Range<usize>) {
        if self.touched.len() * 8 > range.len() {
            self.touched.clear();
            self.touched.extend(range.filter(|&l| self.sums[l] != 0.0).map(|l| l as u32));
        } else {
            self.touched.sort_unstable();
            self.touched.dedup();
        }
    }
}

impl Assembled {
    /// The columns and entries to the right of the diagonal, which are always floats.
    #[inline(always)]
    pub(super) fn row(&self, j: usize) -> (&[u32], &[f64]) {
        let Sparse { starts, values, .. } = &self.upper;
        (self.upper.columns(j), &values[starts[j]..starts[j + 1]])
    }

    /// The upper triangle, as a dense matrix.
    pub(super) fn to_dense(&self) -> Matrix {
        let order = self.diagonal.len();
        let mut s = Matrix::zeros(order, order);
        for (j, &entry) in self.diagonal.iter().enumerate() {
            let row = s.row_mut(j);
            row[j] = entry;
            self.upper.entries(j).for_each(|(l, value)| row[l] = value);
        }
        s
    }
}

/// The rows of all the parts in one table.
fn stack(cols: usize, parts: Vec<Sparse>) -> Sparse {
    let (mut starts, mut entries) = (vec![0], 0);
    for part in &parts {
        starts.extend(part.starts[1..].iter().map(|end| entries + end));
        entries += part.indices.len();
    }
    let (mut indices, mut values) = (zeroed(entries), zeroed(entries));
    let lens = || parts.iter().map(|part| part.indices.len());
    let places = split(&mut indices, lens()).into_iter().zip(split(&mut values, lens()));
    each(places.zip(parts), |((indices, values), part)| {
        indices.copy_from_slice(&part.indices);
        values.copy_from_slice(&part.values);
    });
    Sparse::new(cols, starts, indices, values)
}
