//! The Schur complement `S = C - B'D⁻¹B`: implicit in `A`, until its entries are worth forming.
//!
//! Every row of the data has one level of each effect. So within one effect `S` is a graph's
//! Laplacian: no entry off the diagonal is positive, and each row adds up to zero. The diagonal is
//! always taken from that sum, so that heavy levels whose members never move cancel nothing.
//!
//! With slopes, entries have either sign, and only indicators beside an eliminated intercept still
//! add up to zero.

mod assemble;
mod bands;
mod border;
mod crossing;
mod eliminated;
mod fill;
mod gathered;
mod kernels;
mod lanes;
mod product;

use std::ops::Range;
use std::sync::Arc;

pub(super) use self::assemble::{Assembled, assemble, assemble_dense, stack};
pub(super) use self::bands::{BAND, Bands, product_share};
pub(super) use self::crossing::Crossing;
pub(super) use self::eliminated::{Eliminated, Link};
pub(super) use self::fill::{distinct_share, envelope};
use self::gathered::{Mirrored, Transposes};
pub(super) use self::product::Room;
use super::matrix::{EffectsMatrix, pairs};
use crate::control::Control;
use crate::error::Result;
use crate::linalg;
use crate::matrix::panel::{Row, load, panels, store, with_width};
use crate::matrix::{Matrix, Pattern, zeroed};
use crate::parallel::those;

/// Trailing effects with at most this many levels in all, such as years, are taken as dense.
const WIDEST_BORDER: usize = 48;
/// A product with more columns than this, and than twice the order, goes through those of `S` itself.
const MANY_COLUMNS: usize = 32;
/// The relative error that forming and factoring `S` leaves in a quadratic form, with a margin.
const ROUNDING: f64 = 3e-14;
/// The same with slopes, whose tables are sums of rounded terms even without weights.
const ROUNDING_WITH_SLOPES: f64 = 1e-12;

/// Cloning it is cheap.
#[derive(Clone)]
pub(super) struct Schur {
    matrix: Arc<EffectsMatrix>,
    /// How many of the remaining effects make up the sparse *core*. The others are the *border*.
    core: usize,
    noise: f64,
    /// The border's columns, and all the entries, once they have been formed.
    border: Option<Arc<Matrix>>,
    assembled: Option<Arc<Assembled>>,
    /// The tables, or those entries, held both ways for products that gather.
    transposes: Option<Arc<Transposes>>,
    mirrored: Option<Arc<Mirrored>>,
}

impl Schur {
    pub(super) fn new(matrix: Arc<EffectsMatrix>) -> Self {
        let (spans, order) = (matrix.spans(), matrix.remaining_weights().len());
        let narrow = spans.iter().skip(1).filter(|span| order - span.start <= WIDEST_BORDER);
        let core = spans.len() - narrow.count();
        let rounding = if matrix.slopes().is_some() { ROUNDING_WITH_SLOPES } else { ROUNDING };
        let noise = rounding + 4.0 * inconsistency(matrix.indicators());
        Self {
            matrix,
            core,
            noise,
            border: None,
            assembled: None,
            transposes: None,
            mirrored: None,
        }
    }

    pub(super) fn matrix(&self) -> &Arc<EffectsMatrix> {
        &self.matrix
    }

    #[inline(always)]
    pub(super) fn eliminated(&self) -> &Eliminated {
        self.matrix.eliminated()
    }

    /// The coordinates of each remaining effect.
    pub(super) fn spans(&self) -> &[Range<usize>] {
        self.matrix.spans()
    }

    /// The diagonal of `C`.
    pub(super) fn weights(&self) -> &[f64] {
        self.matrix.remaining_weights()
    }

    pub(super) fn crossings(&self) -> &[Crossing] {
        self.matrix.crossings()
    }

    pub(super) fn order(&self) -> usize {
        self.weights().len()
    }

    /// The number of levels before the border.
    pub(super) fn core_order(&self) -> usize {
        self.spans().get(self.core).map_or(self.order(), |span| span.start)
    }

    pub(super) fn border_width(&self) -> usize {
        self.order() - self.core_order()
    }

    /// The tables of `B` whose columns lie in the core, and the others.
    pub(super) fn core_links(&self) -> &[Link] {
        &self.eliminated().links()[..self.core]
    }

    fn border_links(&self) -> &[Link] {
        &self.eliminated().links()[self.core..]
    }

    /// How uncertain `x'Sx` is, as a share of `x' diag(C) x`.
    pub(super) fn noise(&self) -> f64 {
        self.noise
    }

    /// Whether it is a Laplacian within each effect, as it is without slopes.
    pub(super) fn is_laplacian(&self) -> bool {
        self.matrix.slopes().is_none()
    }

    /// Whether it can have null vectors that the graph does not show.
    pub(super) fn may_hide_dependence(&self) -> bool {
        self.spans().len() > usize::from(self.is_laplacian())
    }

    /// Whether this entry on the diagonal is what rounding leaves of a zero. A Laplacian has none.
    pub(super) fn is_rounding(&self, j: usize, entry: f64) -> bool {
        !self.is_laplacian() && entry <= self.noise * self.weights()[j]
    }

    /// The levels that the eliminated effect's slopes absorb, each by itself.
    pub(super) fn absorbed(&self) -> Vec<usize> {
        let diagonal = if self.is_laplacian() { Vec::new() } else { self.diagonal() };
        those(0..diagonal.len(), |j| self.is_rounding(j, diagonal[j]))
    }

    pub(super) fn assembled(&self) -> Option<&Assembled> {
        self.assembled.as_deref()
    }

    /// Whether the border's columns are a good deal smaller than the tables that they replace.
    pub(super) fn border_pays(&self) -> bool {
        let entries: usize = self.border_links().iter().map(|link| link.table.entry_count()).sum();
        entries > 2 * self.order() * self.border_width()
    }

    /// Forms whatever makes many products quicker.
    pub(super) fn prepare_products(&mut self, control: &Control) -> Result<()> {
        if self.border.is_none() && self.border_pays() && !product::reads_entries(self) {
            self.border = Some(Arc::new(border::columns(self, control)?));
        }
        product::prepare(self, control);
        control.check()
    }

    #[cfg(test)]
    pub(super) fn gathers(&self) -> bool {
        self.transposes.is_some() || self.mirrored.is_some()
    }

    /// Forms all the entries, and returns what `inspect` makes of their pattern.
    pub(super) fn form_entries<T: Send>(
        &mut self,
        inspect: impl FnOnce(&Pattern) -> Result<T> + Send,
        control: &Control,
    ) -> Result<T> {
        if let Some(assembled) = &self.assembled {
            return inspect(&assembled.upper);
        }
        let (assembled, found) = assemble(self, inspect, control)?;
        self.assembled = Some(Arc::new(assembled));
        Ok(found)
    }

    pub(super) fn diagonal(&self) -> Vec<f64> {
        match &self.assembled {
            Some(assembled) => assembled.diagonal.clone(),
            None => border::diagonal(self),
        }
    }

    /// Sets `out` to `S x` for one panel.
    pub(super) fn multiply<const W: usize>(
        &self,
        x: &[Row<W>],
        room: &mut Room<W>,
        out: &mut [Row<W>],
    ) {
        product::times(self, x, room, out);
    }

    /// `S x` for one panel.
    pub(super) fn times_panel<const W: usize>(&self, x: &[Row<W>]) -> Vec<Row<W>> {
        let mut out = zeroed(x.len());
        self.multiply(x, &mut Room::default(), &mut out);
        out
    }

    /// `S x`.
    pub(super) fn times(&self, x: &Matrix, control: &Control) -> Result<Matrix> {
        if x.cols > MANY_COLUMNS.max(2 * x.rows) {
            let identity = Matrix::from_fn(x.rows, x.rows, |i, j| f64::from(i == j));
            return Ok(linalg::product(self.times(&identity, control)?.view(), x.view()));
        }
        let mut out = Matrix::zeros(x.rows, x.cols);
        for panel in panels(x.cols) {
            control.check()?;
            with_width!(panel, store(&self.times_panel(&load::<W>(x, &panel)), &mut out, &panel));
        }
        Ok(out)
    }
}

/// How far the sums of weights disagree, judged by a sample of the tables' row totals.
fn inconsistency(matrix: &EffectsMatrix) -> f64 {
    let mut worst: f64 = 0.0;
    for (a, b) in pairs(matrix.effects()).filter(|&(_, b)| b >= 2) {
        let table = matrix.table(a, b);
        for i in (0..table.rows()).step_by(1 + table.rows() / 16) {
            let total: f64 = table.row(i).1.iter().sum();
            worst = worst.max((total / matrix.weights(a)[i] - 1.0).abs());
        }
    }
    worst
}
