//! Products and triangular solves, cut into tiles that depend on the shapes alone.
//!
//! Each entry of a result is summed by one task in one order, so the bits are the same at any
//! thread count. faer does the arithmetic of each tile.

use std::ops::Range;

use faer::linalg::matmul::triangular::BlockStructure;
use faer::linalg::matmul::{matmul, triangular};
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use crate::control::Control;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::parallel::{blocks, each, map, try_each};

/// Below this many multiplications, handing work to another thread costs more than it saves.
const SERIAL_WORK: usize = 1 << 21;
/// Tile edges are multiples of the height of faer's widest kernel.
const GRAIN: usize = 48;
const WIDEST_TILE: usize = 10 * GRAIN;
/// The rows and columns of `b` that a tile takes at a time, which fill a third of a 1 MB cache.
const DEPTH: usize = 384;
const STRIP: usize = 2 * GRAIN;
/// The terms of a sum that are worth a task of their own.
const DEEP: usize = 32 * DEPTH;
/// The order at which the triangular recursions stop.
pub(super) const LEAF: usize = 32;

/// Which entries of a matrix a routine reads or writes. A triangle includes the diagonal.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    All,
    Upper,
}

/// `a * b`.
pub(crate) fn product(a: MatRef<f64>, b: MatRef<f64>) -> Matrix {
    let mut out = Matrix::zeros(a.nrows(), b.ncols());
    update(out.view_mut(), 1.0, (a, b));
    out
}

/// Adds `scale * a * b` to `out`, which is stored by rows. It cannot be cancelled.
pub(crate) fn update(out: MatMut<f64>, scale: f64, (a, b): (MatRef<f64>, MatRef<f64>)) {
    Update { scale, control: None }.run((out, Part::All, a, b));
}

/// Adds `scale * a * b` to a part of `out`.
pub(crate) fn add_product(
    out: MatMut<f64>,
    part: Part,
    scale: f64,
    (a, b): (MatRef<f64>, MatRef<f64>),
    control: &Control,
) -> Result<()> {
    let update = Update { scale, control: Some(control) };
    if part == Part::All && out.col_stride() != 1 {
        update.run((out.transpose_mut(), part, b.transpose(), a.transpose()));
    } else {
        update.run((out, part, a, b));
    }
    control.check()
}

/// A part of an output, and the two factors whose product is added to it.
type Tile<'a> = (MatMut<'a, f64>, Part, MatRef<'a, f64>, MatRef<'a, f64>);

/// Halves a tile until no edge is longer than `edge`.
fn cut<'a>((out, part, a, b): Tile<'a>, edge: usize, tiles: &mut Vec<Tile<'a>>) {
    let (rows, cols) = out.shape();
    let longest = rows.max(cols);
    if longest <= edge || rows * cols * a.ncols() <= SERIAL_WORK {
        return tiles.push((out, part, a, b));
    }
    let count = longest.div_ceil(edge);
    let half = (longest * (count / 2) / count).next_multiple_of(GRAIN);
    if part == Part::Upper {
        let (first, corner, _, last) = out.split_at_mut(half, half);
        let ((top, bottom), (left, right)) = (a.split_at_row(half), b.split_at_col(half));
        cut((corner, Part::All, top, right), edge, tiles);
        cut((first, part, top, left), edge, tiles);
        cut((last, part, bottom, right), edge, tiles);
    } else if rows >= cols {
        let ((first, last), (top, bottom)) = (out.split_at_row_mut(half), a.split_at_row(half));
        cut((first, part, top, b), edge, tiles);
        cut((last, part, bottom, b), edge, tiles);
    } else {
        let ((first, last), (left, right)) = (out.split_at_col_mut(half), b.split_at_col(half));
        cut((first, part, a, left), edge, tiles);
        cut((last, part, a, right), edge, tiles);
    }
}

struct Update<'a> {
    scale: f64,
    control: Option<&'a Control>,
}

impl Update<'_> {
    fn run(&self, whole: Tile) {
        let cells = whole.0.nrows() * whole.0.ncols();
        if cells * whole.2.ncols() <= SERIAL_WORK {
            return self.add(whole);
        }
        if whole.1 == Part::All && cells <= STRIP * STRIP && whole.2.ncols() > DEEP {
            return self.run_by_depth(whole);
        }
        let edge = (cells.isqrt() / 2).next_multiple_of(GRAIN).clamp(2 * GRAIN, WIDEST_TILE);
        let mut tiles = Vec::new();
        cut(whole, edge, &mut tiles);
        each(tiles.into_iter(), |tile| self.add(tile));
    }

    /// An output of one tile leaves only the sum itself to be shared out.
    fn run_by_depth(&self, (mut out, part, a, b): Tile) {
        let lane = |depth: Range<usize>| {
            let mut sum = Matrix::zeros(a.nrows(), b.ncols());
            self.add((sum.view_mut(), part, a.get(.., depth.clone()), b.get(depth, ..)));
            sum
        };
        let lanes = blocks(0..a.ncols(), DEEP.max(a.ncols().div_ceil(256)));
        map(lanes, lane).for_each(|sum| out += sum.view());
    }

    fn add(&self, (mut out, part, a, b): Tile) {
        let (rows, depth) = a.shape();
        // faer packs `b` but reads `a` where it lies, which is slow unless its rows are contiguous.
        let pack = a.col_stride() != 1 && out.ncols() > 2 * GRAIN && depth >= LEAF;
        let mut packed = Matrix::zeros(if pack { rows } else { 0 }, DEPTH.min(depth) + 8);
        for start in (0..depth).step_by(DEPTH) {
            if self.control.is_some_and(|control| control.check().is_err()) {
                return;
            }
            let length = DEPTH.min(depth - start);
            let (mut a, b) = (a.subcols(start, length), b.subrows(start, length));
            if pack {
                copy_across(packed.view_mut().subcols_mut(0, length), a);
                a = packed.view().subcols(0, length);
            }
            match part {
                Part::All => {
                    for left in (0..out.ncols()).step_by(STRIP) {
                        let width = STRIP.min(out.ncols() - left);
                        let (out, b) =
                            (out.rb_mut().subcols_mut(left, width), b.subcols(left, width));
                        matmul(out, Accum::Add, a, b, self.scale, Par::Seq);
                    }
                }
                Part::Upper => triangular::matmul(
                    out.rb_mut().transpose_mut(),
                    BlockStructure::TriangularLower,
                    Accum::Add,
                    b.transpose(),
                    BlockStructure::Rectangular,
                    a.transpose(),
                    BlockStructure::Rectangular,
                    self.scale,
                    Par::Seq,
                ),
            }
        }
    }
}

/// Copies between matrices of opposite layouts, in strips that use whole cache lines of both.
fn copy_across(mut to: MatMut<f64>, from: MatRef<f64>) {
    let (rows, cols) = to.shape();
    assert_eq!(from.shape(), (rows, cols));
    let whole = cols - cols % 8;
    for start in (0..whole).step_by(8) {
        for i in 0..rows {
            for j in start..start + 8 {
                // SAFETY: both matrices have the shape asserted above, `i < rows` and `j < cols`.
                unsafe { *to.rb_mut().get_mut_unchecked(i, j) = *from.get_unchecked(i, j) };
            }
        }
    }
    for j in whole..cols {
        for i in 0..rows {
            to[(i, j)] = from[(i, j)];
        }
    }
}

/// Copies the upper triangle of a square matrix onto the lower.
pub(crate) fn mirror(mut a: MatMut<f64>) {
    let order = a.nrows();
    if order <= LEAF {
        for i in 1..order {
            for j in 0..i {
                a[(i, j)] = a[(j, i)];
            }
        }
        return;
    }
    let (first, upper, lower, last) = a.split_at_mut(order / 2, order / 2);
    mirror(first);
    transpose_into(lower, upper.rb());
    mirror(last);
}

/// Writes the transpose of `from` to `to`.
pub(super) fn transpose_into(to: MatMut<f64>, from: MatRef<f64>) {
    let rows = to.nrows();
    if rows <= 4 * GRAIN {
        return copy_across(to, from.transpose());
    }
    let ((top, bottom), (left, right)) =
        (to.split_at_row_mut(rows / 2), from.split_at_col(rows / 2));
    each([(top, left), (bottom, right)].into_iter(), |(to, from)| transpose_into(to, from));
}

/// Overwrites `x` with `R⁻¹ x`, reading the upper triangle of `r`.
pub(crate) fn solve_upper(r: MatRef<f64>, x: MatMut<f64>, control: &Control) -> Result<()> {
    substitute(r, false, x, control)
}

/// Overwrites `x` with `R⁻ᵀ x`, reading the upper triangle of `r`.
pub(crate) fn solve_transposed(r: MatRef<f64>, x: MatMut<f64>, control: &Control) -> Result<()> {
    substitute(r, true, x, control)
}

fn substitute(r: MatRef<f64>, transposed: bool, x: MatMut<f64>, control: &Control) -> Result<()> {
    let (order, cols) = x.shape();
    if order <= WIDEST_TILE && cols > 4 * GRAIN && order * order * cols > 2 * SERIAL_WORK {
        let (left, right) = x.split_at_col_mut((cols / 2).next_multiple_of(GRAIN));
        return try_each([left, right].into_iter(), |x| substitute(r, transposed, x, control));
    }
    if order <= LEAF {
        if transposed {
            solve_lower_triangular_in_place(r.transpose(), x, Par::Seq);
        } else {
            solve_upper_triangular_in_place(r, x, Par::Seq);
        }
        return Ok(());
    }
    let half = halve(order);
    let (first, corner, _, last) = r.split_at(half, half);
    let (mut top, mut bottom) = x.split_at_row_mut(half);
    if transposed {
        substitute(first, transposed, top.rb_mut(), control)?;
        add_product(bottom.rb_mut(), Part::All, -1.0, (corner.transpose(), top.rb()), control)?;
        substitute(last, transposed, bottom, control)
    } else {
        substitute(last, transposed, bottom.rb_mut(), control)?;
        add_product(top.rb_mut(), Part::All, -1.0, (corner, bottom.rb()), control)?;
        substitute(first, transposed, top, control)
    }
}

/// Where to cut a triangle of more than `LEAF` rows.
pub(super) fn halve(order: usize) -> usize {
    (order / 2).next_multiple_of(match order {
        0..=192 => LEAF / 2,
        193..=1536 => GRAIN,
        _ => DEPTH,
    })
}
