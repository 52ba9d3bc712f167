//! The three direct solvers of the reduced system behind one type, and their test of a pivot.

use super::Solver;
use super::plan::{Planner, SMALLER};
use super::qr::Qr;
use super::reduced::{Reduced, jitter};
use super::supernodal::Panels;
use super::symbolic::Layout;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::linalg::{
    PROBES, factor_rows, invert_factored, mirror, solve_transposed, solve_upper, upper_copy,
};
use crate::matrix::Matrix;
use crate::parallel::those;

/// The rounding of the second effect's own block, which is formed without cancellation.
const LAPLACIAN_ROUNDING: f64 = 2e-15;

/// Decides which levels a factorisation leaves out.
///
/// A pivot is `x'Sx` for some `x`, and counts as zero if it is within the rounding error
/// `Σ floorⱼ xⱼ²` of that form. Comparing it with its own diagonal instead would fail both ways
/// when weights vary or `x` is long. Random probes carried through the elimination estimate the
/// sum.
pub(super) struct Pivots<'a> {
    pub(super) reduced: &'a Reduced,
    pub(super) grounded: &'a [bool],
    /// Whether the other levels are known to be independent, so that any positive pivot will do.
    pub(super) settled: bool,
}

impl Pivots<'_> {
    pub(super) fn least(&self, j: usize) -> f64 {
        if self.grounded[j] { f64::INFINITY } else { 0.0 }
    }

    pub(super) fn probe_count(&self) -> usize {
        if self.settled { 0 } else { PROBES }
    }

    pub(super) fn floor(&self, j: usize, diagonal: f64) -> f64 {
        if j < self.reduced.spans[0].end {
            LAPLACIAN_ROUNDING * diagonal
        } else {
            self.reduced.noise * self.reduced.weights[j]
        }
    }

    pub(super) fn probe(&self, j: usize, diagonal: f64, row: &mut [f64]) {
        let scale = (self.floor(j, diagonal) / PROBES as f64).sqrt();
        row.iter_mut().enumerate().for_each(|(k, z)| *z = scale * jitter(j, k));
    }
}

pub(super) enum Factor {
    Dense(Matrix),
    Qr(Qr),
    Sparse(Panels),
}

impl Factor {
    /// Factors `S`, and lists the levels beyond the grounded ones that turned out to be dependent.
    pub(super) fn new(
        solver: Solver,
        planner: &Planner,
        pivots: &Pivots,
        control: &Control,
    ) -> Result<(Self, Vec<usize>)> {
        let (reduced, order) = (pivots.reduced, pivots.reduced.order());
        let is_free = |j: usize| !pivots.grounded[j];
        control.announce("factoring the effects");
        if solver == Solver::Sparse {
            let (s, ordering) = planner.analyse(reduced, control)?;
            control.reserve(planner.bytes(reduced, solver), "the sparse factor", SMALLER)?;
            let layout = Layout::new(&s.upper, ordering)?;
            control.reserve(8 * layout.numbers() as u64, "the sparse factor", SMALLER)?;
            let r = Panels::factor(s, layout, pivots, control)?;
            let dependent =
                those(0..order, |j| is_free(j) && r.get(j, j).is_some_and(f64::is_infinite));
            return Ok((Self::Sparse(r), dependent));
        }
        let step = format!("a dense factor of {order} levels");
        control.reserve(planner.bytes(reduced, solver), &step, SMALLER)?;
        let mut s = match reduced.assembled.get() {
            Some(s) => s.to_dense(),
            None if planner.prefers_dense_rows(reduced) => reduced.assemble_dense(control)?,
            None => reduced.assemble(control)?.to_dense(),
        };
        if solver == Solver::Qr {
            let qr = Qr::new(s, pivots, control)?;
            let dependent = qr.dependent();
            return Ok((Self::Qr(qr), dependent));
        }
        let least: Vec<f64> = (0..order).map(|j| pivots.least(j)).collect();
        let mut probes = Matrix::zeros(order, pivots.probe_count());
        (0..order).for_each(|j| pivots.probe(j, s[(j, j)], probes.row_mut(j)));
        factor_rows(s.view_mut(), &least, probes.view_mut(), control)?;
        let dependent = those(0..order, |j| is_free(j) && s[(j, j)].is_infinite());
        Ok((Self::Dense(s), dependent))
    }

    /// Factors `S` without the `grounded` levels, when the others are known to be independent.
    pub(super) fn settled(
        solver: Solver,
        planner: &Planner,
        reduced: &Reduced,
        grounded: &[bool],
        control: &Control,
    ) -> Result<Self> {
        let pivots = Pivots { reduced, grounded, settled: true };
        let (factor, dependent) = Self::new(solver, planner, &pivots, control)?;
        if dependent.is_empty() {
            return Ok(factor);
        }
        Err(Error::Solver(
            "some levels are linked to the rest by so little weight that rounding hides the link; \
             drop the rows of negligible weight, or choose heavier reference levels"
                .to_owned(),
        ))
    }

    /// Overwrites `x` with `S⁻ x`.
    pub(super) fn solve(&self, x: &mut Matrix, control: &Control) -> Result<()> {
        match self {
            Self::Dense(r) => {
                solve_transposed(r.view(), x.view_mut(), control)?;
                solve_upper(r.view(), x.view_mut(), control)
            }
            Self::Qr(qr) => qr.solve(x, control),
            Self::Sparse(r) => r.solve(x, control),
        }
    }

    /// All of `S⁻`.
    pub(super) fn invert(&self, order: usize, control: &Control) -> Result<Matrix> {
        if let Self::Dense(r) = self {
            let mut inverse = upper_copy(&r.data, order, control)?;
            invert_factored(inverse.view_mut(), control)?;
            return Ok(inverse);
        }
        let mut inverse = Matrix::from_fn(order, order, |j, l| f64::from(j == l));
        self.solve(&mut inverse, control)?;
        mirror(inverse.view_mut());
        Ok(inverse)
    }
}
