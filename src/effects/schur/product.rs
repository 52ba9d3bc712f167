//! Applies the Schur complement to a panel of columns.
//!
//! `S x = C x - B'(D⁻¹(B x))` reads each row of `B` once: it gathers the row's mean of `x` and
//! scatters it back while the row is still in cache. The cost is two vector operations an entry.
//! Each lane scatters into a vector of its own, so levels with few entries are `gathered` instead.

use std::ops::Range;

use super::gathered::{Mirrored, Transposes};
use super::kernels::{gather, scatter};
use super::lanes::Lane;
use super::{Assembled, Eliminated, Link, Schur};
use crate::control::Control;
use crate::matrix::panel::Row;
use crate::matrix::{Matrix, Pool, Sparse};
use crate::parallel::{update_chunks, vectorised};

/// A level's input and output, adjacent so that gathering the one fetches the other.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Cell<const W: usize> {
    input: Row<W>,
    output: Row<W>,
}

/// Memory that a product leaves for the next.
#[derive(Default)]
pub(in crate::effects) struct Room<const W: usize> {
    /// For the eliminated levels.
    means: Vec<Row<W>>,
    /// For the lanes: while they scatter, and while their sums are merged.
    cells: Pool<Cell<W>>,
    sums: Pool<Row<W>>,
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

impl<'a> Form<'a> {
    /// Whichever entries of `S` are known, and fewer than those that they come from.
    fn of(schur: &'a Schur) -> Self {
        match (schur.assembled(), &schur.border) {
            (Some(s), _) if s.upper.entry_count() < implicit_entries(schur) => Self::Assembled(s),
            (_, Some(border)) => Self::Bordered(border),
            (_, None) => Self::Implicit,
        }
    }

    fn entries(self, schur: &Schur) -> usize {
        let crossed = schur.crossings().iter().map(|each| each.table.entry_count());
        match self {
            Self::Assembled(s) => s.upper.entry_count(),
            Self::Implicit | Self::Bordered(_) => implicit_entries(schur) + crossed.sum::<usize>(),
        }
    }
}

pub(super) fn reads_entries(schur: &Schur) -> bool {
    matches!(Form::of(schur), Form::Assembled(_))
}

/// Holds the tables both ways, if their entries are too few to be scattered in many lanes.
pub(super) fn prepare(schur: &mut Schur, control: &Control) {
    let form = Form::of(schur);
    let entries = form.entries(schur);
    let is_held = match form {
        Form::Assembled(_) => schur.mirrored.is_some(),
        Form::Implicit | Form::Bordered(_) => schur.transposes.is_some(),
    };
    if is_held || !Lane::are_scarce(entries, schur.order()) || !control.fits(48 * entries as u64) {
        return;
    }
    let effects = match form {
        Form::Assembled(s) => {
            (schur.mirrored, schur.transposes) = (Some(Mirrored::new(schur, s).into()), None);
            return;
        }
        Form::Bordered(_) => schur.core,
        Form::Implicit => schur.spans().len(),
    };
    schur.transposes = Some(Transposes::new(schur, effects).into());
}

/// Sets `out` to `S x`.
pub(super) fn times<const W: usize>(
    schur: &Schur,
    x: &[Row<W>],
    room: &mut Room<W>,
    out: &mut [Row<W>],
) {
    match (Form::of(schur), &schur.mirrored, &schur.transposes) {
        (Form::Assembled(s), Some(mirrored), _) => mirrored.times(&s.diagonal, x, out),
        (Form::Bordered(border), _, Some(tables)) => {
            tables.times(schur, Some(border), x, &mut room.means, out)
        }
        (Form::Implicit, _, Some(tables)) => tables.times(schur, None, x, &mut room.means, out),
        (form, ..) => scatter_in_lanes(schur, form, x, room, out),
    }
}

fn scatter_in_lanes<const W: usize>(
    schur: &Schur,
    form: Form<'_>,
    x: &[Row<W>],
    room: &Room<W>,
    out: &mut [Row<W>],
) {
    let eliminated = schur.eliminated();
    let fill = |lane: Lane| {
        let mut cells =
            room.cells.collect(x.iter().map(|&input| Cell { input, output: Row::ZERO }));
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
        let sums = room.sums.collect(cells.iter().map(|cell| cell.output));
        room.cells.put_back(cells);
        sums
    };
    let diagonal = match form {
        Form::Assembled(s) => &s.diagonal[..],
        Form::Implicit => schur.weights(),
        Form::Bordered(_) => &schur.weights()[..schur.core_order()],
    };
    let sums = eliminated.sum_lanes(form.entries(schur), fill, &room.sums);
    update_chunks(out, 1, |j, out| {
        out[0] = sums[j];
        diagonal.get(j).into_iter().for_each(|&entry| out[0].add(entry, &x[j]));
    });
    room.sums.put_back(sums);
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
