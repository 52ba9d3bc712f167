//! Applies the Schur complement to a panel of columns.
//!
//! `S x = C x - B'(D⁻¹(B x))` reads each row of `B` once: it gathers the row's mean of `x` and
//! scatters it back while the row is still in cache. The cost is two vector operations an entry.

use std::ops::Range;

use super::kernels::{gather, scatter};
use super::lanes::Lane;
use super::{Assembled, Eliminated, Link, Schur};
use crate::matrix::panel::Row;
use crate::matrix::{Matrix, Sparse};
use crate::parallel::vectorised;

/// A level's input and output, adjacent so that gathering the one fetches the other.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Cell<const W: usize> {
    input: Row<W>,
    output: Row<W>,
}

/// What a product reads.
#[derive(Clone, Copy)]
enum Form<'a> {
    /// The tables of `A`.
    Implicit,
    /// The core's tables, and the border's columns of `S`.
    Bordered(&'a Matrix),
    Assembled(&'a Assembled),
}

/// `S x`, from whichever entries of `S` are known and fewer than those that they come from.
pub(super) fn times<const W: usize>(schur: &Schur, x: &[Row<W>]) -> Vec<Row<W>> {
    let eliminated = schur.eliminated();
    let form = match (schur.assembled(), &schur.border) {
        (Some(s), _) if s.upper.entry_count() < implicit_entries(schur) => Form::Assembled(s),
        (_, Some(border)) => Form::Bordered(border),
        (_, None) => Form::Implicit,
    };
    let fill = |lane: Lane| {
        let mut cells: Vec<_> = x.iter().map(|&input| Cell { input, output: Row::ZERO }).collect();
        vectorised(
            #[inline(always)]
            || match form {
                Form::Assembled(s) => add_symmetric(&s.upper, 0, 0, lane, &mut cells),
                Form::Implicit => add_implicit(schur, eliminated.links(), lane, &mut cells),
                Form::Bordered(border) => {
                    add_implicit(schur, schur.core_links(), lane, &mut cells);
                    add_border(border, lane.of(border.rows), &mut cells);
                }
            },
        );
        cells
    };
    let crossed: usize = schur.crossings().iter().map(|each| each.table.entry_count()).sum();
    let (entries, diagonal) = match form {
        Form::Assembled(s) => (s.upper.entry_count(), &s.diagonal[..]),
        Form::Implicit => (implicit_entries(schur) + crossed, schur.weights()),
        Form::Bordered(_) => {
            (implicit_entries(schur) + crossed, &schur.weights()[..schur.core_order()])
        }
    };
    let mut cells =
        eliminated.sum_lanes(entries, fill, |sum, cell| sum.output.add(1.0, &cell.output));
    for (cell, &entry) in cells.iter_mut().zip(diagonal) {
        cell.output.add(entry, &cell.input);
    }
    cells.iter().map(|cell| cell.output).collect()
}

/// The entries that stand for `B` in a product, once the border's columns are known if they pay.
fn implicit_entries(schur: &Schur) -> usize {
    if !schur.border_pays() {
        return schur.eliminated().entry_count();
    }
    let core: usize = schur.core_links().iter().map(|link| link.table.entry_count()).sum();
    core + schur.order() * schur.border_width()
}

/// Adds one lane's part of the product off `C`'s diagonal, among the effects of the first `links`.
#[inline(always)]
fn add_implicit<const W: usize>(schur: &Schur, links: &[Link], lane: Lane, cells: &mut [Cell<W>]) {
    match links {
        // A panel has one table of short rows, where looking each up twice would show.
        [_] => subtract_eliminated(schur.eliminated(), &links[..1], lane, cells),
        _ => subtract_eliminated(schur.eliminated(), links, lane, cells),
    }
    let end = links.last().map_or(0, |link| link.offset + link.table.cols);
    for crossing in schur.crossings().iter().filter(|crossing| crossing.left < end) {
        add_symmetric(&crossing.table, crossing.top, crossing.left, lane, cells);
    }
}

#[inline(always)]
fn subtract_eliminated<const W: usize>(
    eliminated: &Eliminated,
    links: &[Link],
    lane: Lane,
    cells: &mut [Cell<W>],
) {
    let weights = eliminated.weights();
    for g in eliminated.levels(lane) {
        let mut sum = Row::ZERO;
        for Link { offset, table } in links {
            sum.add(1.0, &gather(table, g, &cells[*offset..], |cell| &cell.input));
        }
        let mean = sum.times(-1.0 / weights[g]);
        for Link { offset, table } in links {
            scatter(table.row(g), mean, &mut cells[*offset..], |cell| &mut cell.output);
        }
    }
}

/// Adds the product with a lane's rows of a table above the diagonal, and with their mirror.
#[inline(always)]
fn add_symmetric<const W: usize>(
    table: &Sparse,
    top: usize,
    left: usize,
    lane: Lane,
    cells: &mut [Cell<W>],
) {
    for i in lane.rows(table) {
        let sum = gather(table, i, &cells[left..], |cell| &cell.input);
        cells[top + i].output.add(1.0, &sum);
        scatter(table.row(i), cells[top + i].input, &mut cells[left..], |cell| &mut cell.output);
    }
}

/// Adds the product with some rows of the border's columns, and with the mirror of the core's rows.
#[inline(always)]
fn add_border<const W: usize>(border: &Matrix, rows: Range<usize>, cells: &mut [Cell<W>]) {
    let first = border.rows - border.cols;
    for j in rows {
        let (input, mut sum) = (cells[j].input, Row::ZERO);
        for (k, &entry) in border.row(j).iter().enumerate() {
            sum.add(entry, &cells[first + k].input);
            if j < first {
                cells[first + k].output.add(entry, &input);
            }
        }
        cells[j].output.add(1.0, &sum);
    }
}
