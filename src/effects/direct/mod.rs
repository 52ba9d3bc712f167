//! The three factorisations of the Schur complement behind one type, and their test of a pivot.

mod fronts;
mod qr;
mod supernodal;
mod symbolic;
mod tangent;
mod tree;

use std::sync::Arc;

use self::qr::Qr;
pub(super) use self::supernodal::Supernodal;
pub(super) use self::symbolic::{MOST_ENTRIES, Ordering, Symbolic};
use super::schur::{Assembled, Schur};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{
    PROBES, factor_rows, invert_factored, mirror, solve_transposed, solve_upper, upper_copy,
};
use crate::matrix::{Matrix, Sparse};
use crate::parallel::those;
use crate::random::jitter;

/// The rounding of the second effect's own block, which is formed without cancellation.
const LAPLACIAN_ROUNDING: f64 = 2e-15;

/// Decides which levels a factorisation leaves out.
///
/// A pivot is `x'Sx` for some `x`, and counts as zero if it is within the rounding error
/// `Σ floorⱼ xⱼ²` of that form. Comparing it with its own diagonal instead would fail both ways
/// when weights vary or `x` is long. Random probes carried through the elimination estimate the
/// sum.
pub(super) struct Pivots<'a> {
    pub(super) schur: &'a Schur,
    pub(super) grounded: &'a [bool],
    /// Whether the other levels are known to be independent, so that any positive pivot will do.
    pub(super) settled: bool,
}

impl Pivots<'_> {
    fn least(&self, j: usize) -> f64 {
        if self.grounded[j] { f64::INFINITY } else { 0.0 }
    }

    fn probe_count(&self) -> usize {
        if self.settled { 0 } else { PROBES }
    }

    fn floor(&self, j: usize, diagonal: f64) -> f64 {
        if j < self.schur.spans()[0].end && self.schur.is_laplacian() {
            LAPLACIAN_ROUNDING * diagonal
        } else {
            self.schur.noise() * self.schur.weights()[j]
        }
    }

    fn probe(&self, j: usize, diagonal: f64, row: &mut [f64]) {
        let scale = (self.floor(j, diagonal) / PROBES as f64).sqrt();
        row.iter_mut().enumerate().for_each(|(k, z)| *z = scale * jitter(j, k));
    }
}

pub(super) enum Factorisation {
    Dense(Matrix),
    Qr(Qr),
    Sparse(Supernodal),
}

impl Factorisation {
    /// From the upper triangle of `S`.
    pub(super) fn cholesky(mut s: Matrix, pivots: &Pivots, control: &Control) -> Result<Self> {
        let least: Vec<f64> = (0..s.rows).map(|j| pivots.least(j)).collect();
        let mut probes = Matrix::zeros(s.rows, pivots.probe_count());
        (0..s.rows).for_each(|j| pivots.probe(j, s[(j, j)], probes.row_mut(j)));
        factor_rows(s.view_mut(), &least, probes.view_mut(), control)?;
        Ok(Self::Dense(s))
    }

    /// From the upper triangle of `S`.
    pub(super) fn qr(s: Matrix, pivots: &Pivots, control: &Control) -> Result<Self> {
        Qr::new(s, pivots, control).map(Self::Qr)
    }

    pub(super) fn sparse(
        s: &Assembled,
        symbolic: Arc<Symbolic>,
        pivots: &Pivots,
        control: &Control,
    ) -> Result<Self> {
        Supernodal::factor(s, symbolic, pivots, control).map(Self::Sparse)
    }

    /// The levels beyond the `grounded` ones that turned out to be dependent.
    pub(super) fn dependent(&self, grounded: &[bool]) -> Vec<usize> {
        let levels = 0..grounded.len();
        match self {
            Self::Dense(r) => those(levels, |j| !grounded[j] && r[(j, j)].is_infinite()),
            Self::Qr(qr) => qr.dependent(),
            Self::Sparse(r) => {
                those(levels, |j| !grounded[j] && r.get(j, j).is_some_and(f64::is_infinite))
            }
        }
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

/// `S⁻` or its derivative, at least on the pattern of `S`.
pub(super) enum SchurInverse {
    Dense(Matrix),
    /// On the pattern of a sparse factor, and again on that of `S`, which is quicker to search.
    Selected {
        on_factor: Supernodal,
        on_schur: Assembled,
    },
}

impl SchurInverse {
    pub(super) fn selected(on_factor: Supernodal, pattern: &Sparse) -> Self {
        Self::Selected { on_schur: on_factor.restrict(pattern), on_factor }
    }

    pub(super) fn get(&self, j: usize, l: usize) -> Option<f64> {
        match self {
            Self::Dense(z) => Some(z[(j, l)]),
            Self::Selected { on_factor, .. } => on_factor.get(j, l),
        }
    }

    pub(super) fn diagonal(&self) -> Vec<f64> {
        match self {
            Self::Dense(z) => z.diagonal(),
            Self::Selected { on_schur, .. } => on_schur.diagonal.clone(),
        }
    }
}
