//! Applies a Schur complement whose levels have few entries each.
//!
//! A thread that scattered into a vector of its own would spend its time clearing and merging that
//! vector. So the tables are held both ways, and every level gathers its own result.

use super::kernels::gather;
use super::{Assembled, Schur};
use crate::matrix::panel::Row;
use crate::matrix::{Lists, Matrix, Sparse, even_runs, zeroed};
use crate::parallel::{GRAIN, blocks, map, update_runs, vectorised};

/// The transposes of the first tables of `B`, and of the tables among those effects.
pub(super) struct Transposes {
    links: Vec<Sparse>,
    /// In the places of the crossings.
    crossings: Vec<Option<Sparse>>,
}

/// The entries of `S` on both sides of the diagonal.
pub(super) struct Mirrored {
    core: Sparse,
    border: Matrix,
}

/// A table with a row for each level of one effect, and the vector that it multiplies.
struct Term<'a, const W: usize> {
    table: &'a Sparse,
    vector: &'a [Row<W>],
}

impl Transposes {
    pub(super) fn new(schur: &Schur, effects: usize) -> Self {
        let (links, end) = (&schur.eliminated().links()[..effects], schur.spans()[effects - 1].end);
        let crossings = schur.crossings().iter();
        Self {
            links: links.iter().map(|link| link.table.transposed()).collect(),
            crossings: crossings
                .map(|crossing| (crossing.left < end).then(|| crossing.table.transposed()))
                .collect(),
        }
    }

    /// Sets `out` to `S x`. The effects that have no transposes are those of the `border`.
    pub(super) fn times<const W: usize>(
        &self,
        schur: &Schur,
        border: Option<&Matrix>,
        x: &[Row<W>],
        means: &mut Vec<Row<W>>,
        out: &mut [Row<W>],
    ) {
        let eliminated = schur.eliminated();
        let links = &eliminated.links()[..self.links.len()];
        if means.is_empty() {
            *means = zeroed(eliminated.len());
        }
        update_runs(
            means,
            even_runs(&links[0].table.starts),
            #[inline(always)]
            |levels, means| {
                for (g, mean) in levels.zip(means) {
                    let mut sum = Row::ZERO;
                    for link in links {
                        sum.add(1.0, &gather(&link.table, g, &x[link.offset..], |row| row));
                    }
                    *mean = sum.times(-1.0 / eliminated.weights()[g]);
                }
            },
        );
        for (span, link) in schur.spans().iter().zip(&self.links) {
            let mut terms = vec![Term { table: link, vector: means }];
            for (crossing, transposed) in schur.crossings().iter().zip(&self.crossings) {
                let Some(transposed) = transposed else { continue };
                if crossing.top == span.start {
                    terms.push(Term { table: &crossing.table, vector: &x[crossing.left..] });
                } else if crossing.left == span.start {
                    terms.push(Term { table: transposed, vector: &x[crossing.top..] });
                }
            }
            let (diagonal, own) = (&schur.weights()[span.clone()], &x[span.clone()]);
            gather_terms(&terms, diagonal, own, &mut out[span.clone()]);
        }
        border.into_iter().for_each(|border| add_border(border, x, out));
    }
}

impl Mirrored {
    pub(super) fn new(schur: &Schur, s: &Assembled) -> Self {
        let (core, width) = (schur.core_order(), schur.border_width());
        let rows = Lists::sort(core, even_runs(&s.upper.starts[..=core]), |rows, buckets| {
            for j in rows {
                let (columns, values) = s.row(j);
                for (&l, &value) in columns[..columns.len() - width].iter().zip(values) {
                    buckets.push(j as u32, (l, value));
                    buckets.push(l, (j as u32, value));
                }
            }
        });
        let above = |j: usize, l: usize| {
            let values = s.row(j).1;
            values[values.len() - (schur.order() - l)]
        };
        let mut border = Matrix::zeros(schur.order(), width);
        border.update_rows(|j, row| {
            for (l, entry) in (core..).zip(row) {
                *entry = if j == l { s.diagonal[j] } else { above(j.min(l), j.max(l)) };
            }
        });
        Self { core: Sparse::from_lists(core, rows), border }
    }

    /// Sets `out` to `S x`.
    pub(super) fn times<const W: usize>(&self, diagonal: &[f64], x: &[Row<W>], out: &mut [Row<W>]) {
        let core = &mut out[..self.core.rows()];
        gather_terms(&[Term { table: &self.core, vector: x }], diagonal, x, core);
        add_border(&self.border, x, out);
    }
}

/// Sets `out` to the sum of the terms and of `diagonal` times `x`.
fn gather_terms<const W: usize>(
    terms: &[Term<'_, W>],
    diagonal: &[f64],
    x: &[Row<W>],
    out: &mut [Row<W>],
) {
    update_runs(
        out,
        even_runs(&terms[0].table.starts),
        #[inline(always)]
        |levels, out| {
            for (j, out) in levels.zip(out) {
                let mut sum = x[j].times(diagonal[j]);
                for Term { table, vector } in terms {
                    sum.add(1.0, &gather(table, j, vector, |row| row));
                }
                *out = sum;
            }
        },
    );
}

/// Adds the product with the border's columns to the core's part of `out`, and sets the border's.
fn add_border<const W: usize>(border: &Matrix, x: &[Row<W>], out: &mut [Row<W>]) {
    if border.cols == 0 {
        return;
    }
    let first = border.rows - border.cols;
    let (core, last) = out.split_at_mut(first);
    let runs = blocks(0..first, GRAIN / 8).zip(core.chunks_mut(GRAIN / 8));
    let parts = map(runs, |(levels, out)| {
        let mut sums = vec![Row::ZERO; border.cols];
        vectorised(
            #[inline(always)]
            || {
                for (j, out) in levels.zip(out) {
                    let (input, mut own) = (x[j], *out);
                    for ((&entry, other), sum) in
                        border.row(j).iter().zip(&x[first..]).zip(&mut sums)
                    {
                        own.add(entry, other);
                        sum.add(entry, &input);
                    }
                    *out = own;
                }
            },
        );
        sums
    });
    for (j, out) in (first..).zip(&mut *last) {
        *out = Row::ZERO;
        border.row(j).iter().zip(&x[first..]).for_each(|(&entry, other)| out.add(entry, other));
    }
    for sums in parts {
        last.iter_mut().zip(&sums).for_each(|(out, sum)| out.add(1.0, sum));
    }
}
