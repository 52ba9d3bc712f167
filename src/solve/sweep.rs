//! Passes over the block that apply `B`, `B'` and `S` to a panel of up to 16 columns at once.
//!
//! `S x = C x - B'(D⁻¹(B x))` reads each row of `B` once: it gathers the row's mean of `x` and
//! scatters it back while the row is still in cache. The cost is two vector operations an entry.

use std::ops::Range;

use pulp::Arch;

use super::reduced::Reduced;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::{Matrix, Sparse};

/// One level's values in a panel of `W` columns.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Row<const W: usize>(pub(super) [f64; W]);

impl<const W: usize> Row<W> {
    pub(super) const ZERO: Self = Self([0.0; W]);

    #[inline(always)]
    pub(super) fn padded(values: &[f64]) -> Self {
        Self(std::array::from_fn(|k| values.get(k).copied().unwrap_or(0.0)))
    }

    #[inline(always)]
    pub(super) fn add(&mut self, scale: f64, other: &Self) {
        for k in 0..W {
            self.0[k] += scale * other.0[k];
        }
    }

    /// Adds the product of two rows, column by column.
    #[inline(always)]
    pub(super) fn add_each(&mut self, a: &Self, b: &Self) {
        for k in 0..W {
            self.0[k] += a.0[k] * b.0[k];
        }
    }

    #[inline(always)]
    pub(super) fn times(mut self, scale: f64) -> Self {
        for k in 0..W {
            self.0[k] *= scale;
        }
        self
    }
}

/// The columns of a matrix, in panels.
pub(super) fn panels(columns: usize) -> impl Iterator<Item = Range<usize>> {
    (0..columns).step_by(16).map(move |start| start..columns.min(start + 16))
}

/// Evaluates an expression with `W` set to the narrowest width that holds a panel.
macro_rules! with_width {
    ($panel:expr, $body:expr) => {
        with_width!($panel, $body, 0..=4 => 4, 5..=8 => 8, 9..=12 => 12, _ => 16)
    };
    ($panel:expr, $body:expr, $($lengths:pat => $width:literal),*) => {
        match $panel.len() {
            $($lengths => {
                const W: usize = $width;
                $body
            })*
        }
    };
}
pub(super) use with_width;

pub(super) fn load<const W: usize>(from: &Matrix, panel: &Range<usize>) -> Vec<Row<W>> {
    (0..from.rows).map(|j| Row::padded(&from.row(j)[panel.clone()])).collect()
}

pub(super) fn store<const W: usize>(rows: &[Row<W>], to: &mut Matrix, panel: &Range<usize>) {
    for (j, row) in rows.iter().enumerate() {
        to.row_mut(j)[panel.clone()].copy_from_slice(&row.0[..panel.len()]);
    }
}

#[inline(always)]
fn gather<const W: usize>((levels, weights): (&[u32], &[f64]), x: &[Row<W>]) -> Row<W> {
    // Two sums, so that an addition need not wait for the one before it.
    let (mut even, mut odd) = (Row::ZERO, Row::ZERO);
    let ((levels, last), (weights, last_weight)) =
        (levels.as_chunks::<2>(), weights.as_chunks::<2>());
    for (j, weight) in levels.iter().zip(weights) {
        even.add(weight[0], &x[j[0] as usize]);
        odd.add(weight[1], &x[j[1] as usize]);
    }
    if let ([j], [weight]) = (last, last_weight) {
        even.add(*weight, &x[*j as usize]);
    }
    even.add(1.0, &odd);
    even
}

#[inline(always)]
fn scatter<const W: usize>((levels, weights): (&[u32], &[f64]), value: Row<W>, out: &mut [Row<W>]) {
    for (&j, &weight) in levels.iter().zip(weights) {
        out[j as usize].add(weight, &value);
    }
}

/// Adds the product with some rows of a table that lies above the diagonal, and with their mirror.
#[inline(always)]
fn add_symmetric<const W: usize>(
    (top, left, table): (usize, usize, &Sparse),
    rows: Range<usize>,
    x: &[Row<W>],
    out: &mut [Row<W>],
) {
    for i in rows {
        let row = table.row(i);
        out[top + i].add(1.0, &gather(row, &x[left..]));
        scatter(row, x[top + i], &mut out[left..]);
    }
}

impl Reduced {
    /// The sum, in lane order, of what `work` adds to a vector of zeros in each lane.
    #[inline(always)]
    fn sum_lanes<const W: usize>(&self, work: impl Fn(usize, &mut [Row<W>]) + Sync) -> Vec<Row<W>> {
        let mut parts = self.map_lanes(|lane| {
            let mut out = vec![Row::ZERO; self.order()];
            Arch::new().dispatch(
                #[inline(always)]
                || work(lane, &mut out),
            );
            out
        });
        let mut total = parts.remove(0);
        let run = self.order().div_ceil(self.lanes).max(1);
        self.map_parts(total.chunks_mut(run).enumerate().collect(), |(index, sums)| {
            for part in &parts {
                sums.iter_mut().zip(&part[index * run..]).for_each(|(sum, row)| sum.add(1.0, row));
            }
        });
        total
    }

    /// Row `g` of `B x`.
    #[inline(always)]
    fn gather<const W: usize>(&self, g: usize, x: &[Row<W>]) -> Row<W> {
        let mut sum = Row::ZERO;
        for (offset, table) in self.links() {
            sum.add(1.0, &gather(table.row(g), &x[offset..]));
        }
        sum
    }

    /// Takes `value / d` times row `g` of `B` from `out`.
    #[inline(always)]
    fn eliminate<const W: usize>(&self, g: usize, value: Row<W>, out: &mut [Row<W>]) {
        let mean = value.times(-1.0 / self.eliminated()[g]);
        for (offset, table) in self.links() {
            scatter(table.row(g), mean, &mut out[offset..]);
        }
    }

    /// `S x`, from the entries of `S` if they are known and fewer than the block's.
    pub(super) fn apply_panel<const W: usize>(&self, x: &[Row<W>]) -> Vec<Row<W>> {
        let assembled = self.analysis.get().map(|(assembled, _)| assembled);
        let explicit = assembled.filter(|s| s.upper.indices.len() < self.link_count());
        let mut out = self.sum_lanes(
            #[inline(always)]
            |lane, out| {
                if let Some(s) = explicit {
                    return add_symmetric((0, 0, &s.upper), self.share(&s.upper, lane), x, out);
                }
                for g in self.lane(lane) {
                    self.eliminate(g, self.gather(g, x), out);
                }
                for crossing in self.crossings() {
                    add_symmetric(crossing, self.share(crossing.2, lane), x, out);
                }
            },
        );
        let diagonal = explicit.map_or(&self.weights, |s| &s.diagonal);
        out.iter_mut().zip(diagonal).zip(x).for_each(|((out, &entry), x)| out.add(entry, x));
        out
    }

    /// `S x`.
    pub(super) fn apply(&self, x: &Matrix, control: &Control) -> Result<Matrix> {
        let mut out = Matrix::zeros(x.rows, x.cols);
        for panel in panels(x.cols) {
            control.check()?;
            with_width!(panel, store(&self.apply_panel(&load::<W>(x, &panel)), &mut out, &panel));
        }
        Ok(out)
    }

    /// The right-hand side `b₁ - B'D⁻¹b₀` of the reduced system, from that of the whole.
    pub(super) fn reduce(&self, rhs: &Matrix, control: &Control) -> Result<Matrix> {
        let mut out = Matrix::zeros(self.order(), rhs.cols);
        for panel in panels(rhs.cols) {
            control.check()?;
            with_width!(panel, store(&self.reduce_panel::<W>(rhs, &panel), &mut out, &panel));
        }
        let own = &rhs.data[self.eliminated().len() * rhs.cols..];
        out.data.iter_mut().zip(own).for_each(|(out, own)| *out += own);
        Ok(out)
    }

    fn reduce_panel<const W: usize>(&self, rhs: &Matrix, panel: &Range<usize>) -> Vec<Row<W>> {
        self.sum_lanes(
            #[inline(always)]
            |lane, out| {
                for g in self.lane(lane) {
                    let values = &rhs.row(g)[panel.clone()];
                    if values.iter().any(|&value| value != 0.0) {
                        self.eliminate(g, Row::padded(values), out);
                    }
                }
            },
        )
    }

    /// The whole solution: `D⁻¹(b₀ - B x)` above the reduced solution `x`.
    pub(super) fn expand(&self, rhs: &Matrix, x: &Matrix, control: &Control) -> Result<Matrix> {
        let mut out = Matrix::zeros(rhs.rows, rhs.cols);
        let (top, bottom) = out.data.split_at_mut(self.eliminated().len() * rhs.cols);
        bottom.copy_from_slice(&x.data);
        for panel in panels(rhs.cols) {
            control.check()?;
            with_width!(panel, self.expand_panel(rhs, &load::<W>(x, &panel), &panel, top));
        }
        Ok(out)
    }

    fn expand_panel<const W: usize>(
        &self,
        rhs: &Matrix,
        x: &[Row<W>],
        panel: &Range<usize>,
        out: &mut [f64],
    ) {
        self.map_parts(self.split_by_lane(out, |g| g * rhs.cols), |(levels, out)| {
            Arch::new().dispatch(
                #[inline(always)]
                || {
                    for (g, out) in levels.zip(out.chunks_exact_mut(rhs.cols)) {
                        let (sum, weight) = (self.gather(g, x), self.eliminated()[g]);
                        let known = rhs.row(g)[panel.clone()].iter().zip(sum.0);
                        for (out, (total, sum)) in out[panel.clone()].iter_mut().zip(known) {
                            *out = (total - sum) / weight;
                        }
                    }
                },
            )
        });
    }

    /// Each lane's eliminated levels with its part of `values`, in which level `g` begins at `start(g)`.
    pub(super) fn split_by_lane<'a>(
        &self,
        mut values: &'a mut [f64],
        start: impl Fn(usize) -> usize,
    ) -> Vec<(Range<usize>, &'a mut [f64])> {
        let part = |levels: Range<usize>| {
            let length = start(levels.end) - start(levels.start);
            let (own, rest) = std::mem::take(&mut values).split_at_mut(length);
            values = rest;
            (levels, own)
        };
        (0..self.lanes).map(|lane| self.lane(lane)).map(part).collect()
    }

    /// The border's columns of `-B'D⁻¹B`.
    pub(super) fn border_products(&self, control: &Control) -> Result<Matrix> {
        let mut out = Matrix::zeros(self.order(), self.order() - self.core_order());
        for panel in panels(out.cols) {
            control.check()?;
            let first = self.core_order() + panel.start;
            with_width!(panel, store(&self.border_panel::<W>(first), &mut out, &panel));
        }
        Ok(out)
    }

    fn border_panel<const W: usize>(&self, first: usize) -> Vec<Row<W>> {
        self.sum_lanes(
            #[inline(always)]
            |lane, out| {
                for g in self.lane(lane) {
                    let mut row = Row::ZERO;
                    for (offset, table) in self.links().skip(self.core) {
                        let (levels, weights) = table.row(g);
                        for (&j, &weight) in levels.iter().zip(weights) {
                            let column = (offset + j as usize).wrapping_sub(first);
                            if column < W {
                                row.0[column] = weight;
                            }
                        }
                    }
                    self.eliminate(g, row, out);
                }
            },
        )
    }

    /// The diagonal of `S`, as a sum of the positive terms `b (d - b) / d`.
    pub(super) fn diagonal(&self) -> Vec<f64> {
        if let Some((assembled, _)) = self.analysis.get() {
            return assembled.diagonal.clone();
        }
        let mut parts = self.map_lanes(|lane| {
            let mut out = vec![0.0; self.order()];
            for (offset, table) in self.links() {
                for g in self.lane(lane) {
                    add_spread(table.row(g), self.eliminated()[g], &mut out[offset..]);
                }
            }
            out
        });
        let mut total = parts.remove(0);
        for part in parts {
            total.iter_mut().zip(part).for_each(|(sum, term)| *sum += term);
        }
        total
    }
}

fn add_spread((levels, weights): (&[u32], &[f64]), total: f64, out: &mut [f64]) {
    let (scale, most) = (total.recip(), 0.999 * total);
    for (&j, &weight) in levels.iter().zip(weights) {
        // Where one level has nearly all the weight, the difference would be mostly rounding.
        let others = if weight < most {
            total - weight
        } else {
            weights.iter().filter(|&&w| w < most).sum()
        };
        out[j as usize] += weight * scale * others;
    }
}
