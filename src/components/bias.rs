//! Each unit's part in the bias of the plug-in moments.
//!
//! A worker has the weight T and the shares s by firm, the firms have the weights n, and all rows N.
//! For a match at firm j let `f = eⱼ - s` and `u = S⁻f`, which is how ψ answers to that match's
//! outcome. With `h = f'u`, `q = Σ n (u - ū)²` and `c = s'u - ū`, a unit of weight ω has
//!
//! ```text
//! P = ω (1/T + h)      Bψψ = ω q      Bαψ = ω (c - q + h)      Bαα = ω (1/T - 1/N - 2c + q - h)
//! ```

use super::moments::{Moments, MomentsCovariance};
use super::panel::{Match, Panel, Side, Unit};
use crate::error::{Error, Result};

/// A unit whose `1 - P` is below this has a residual that is mostly rounding error.
const LEAST_ROOM: f64 = 1e-10;

/// How ψ answers to one match: q and c.
#[derive(Clone, Copy, Default)]
pub(super) struct Response {
    pub(super) spread: f64,
    pub(super) at_own_firms: f64,
}

impl Response {
    /// Its part in `B / ω`.
    #[inline(always)]
    pub(super) fn moments(self) -> Moments {
        let Self { spread: q, at_own_firms: c } = self;
        Moments { workers: q - 2.0 * c, firms: q, cross: c - q }
    }
}

/// The part of h in `B / ω`.
const OF_LEVERAGE: Moments = Moments { workers: -1.0, firms: 0.0, cross: 1.0 };

#[derive(Clone, Copy, Default)]
pub(super) struct UnitBias {
    /// `1 / (1 - P)`.
    pub(super) inflation: f64,
    /// `Λ = B / (1 - P)`.
    pub(super) weight: Moments,
}

impl UnitBias {
    /// What Λ gains for each unit of inflation. Writing ωh as `1 - ω/T - (1 - P)` makes it linear in
    /// that, so that an unbiased estimate of the one gives an unbiased estimate of the other.
    #[inline(always)]
    pub(super) fn slope(
        panel: &Panel,
        pair: &Match<'_>,
        unit: &Unit,
        response: Response,
    ) -> Moments {
        let share = unit.weight / pair.worker_weight;
        let own = Moments { workers: share - unit.weight / panel.total, ..Moments::default() };
        own + response.moments() * unit.weight + OF_LEVERAGE * (1.0 - share)
    }

    #[inline(always)]
    pub(super) fn new(slope: Moments, inflation: f64) -> Self {
        Self { inflation, weight: slope * inflation - OF_LEVERAGE }
    }

    /// Adds `scale` times another.
    #[inline(always)]
    pub(super) fn add(&mut self, scale: f64, other: Self) {
        self.inflation += scale * other.inflation;
        self.weight += other.weight * scale;
    }
}

/// One over `room`, which is `1 - P` or a bound on it.
#[inline(always)]
pub(super) fn inflation(room: f64) -> Result<f64> {
    if room > LEAST_ROOM { Ok(room.recip()) } else { Err(leverage_of_one()) }
}

#[cold]
fn leverage_of_one() -> Error {
    Error::NotIdentified(
        "the weights are so uneven that a row or a match has a leverage of one within rounding, \
         and cannot be left out; drop the rows of negligible weight"
            .into(),
    )
}

/// B and P of every unit, exact or simulated.
pub(crate) struct Bias {
    /// By unit. A simulation for standard errors has two independent versions, whose mean counts.
    pub(super) versions: Vec<Vec<UnitBias>>,
    /// The sum of `ω q` over the rows.
    pub(super) spread: f64,
    /// The sum of `Λ ω (y - ȳ) e` over the units.
    pub(super) correction: Moments,
    pub(crate) simulation: Option<SimulationError>,
}

/// What other draws would change.
#[derive(Clone, Copy, Default)]
pub(crate) struct SimulationError {
    pub(crate) draws: usize,
    pub(crate) leave_out: MomentsCovariance,
    /// The variance of the sum of `ω q`.
    pub(super) spread: f64,
}

impl Bias {
    #[inline(always)]
    pub(super) fn of_unit(&self, unit: usize) -> UnitBias {
        let mut mean = UnitBias::default();
        let share = 1.0 / self.versions.len() as f64;
        self.versions.iter().for_each(|version| mean.add(share, version[unit]));
        mean
    }

    /// What the leave-out estimator takes from the plug-in moments.
    pub(crate) fn leave_out(&self, panel: &Panel) -> Moments {
        self.correction * panel.divisor.recip()
    }

    /// The bias if every row has the variance `sigma2` at a weight of one (Andrews et al. 2008).
    /// Over the rows, `ω h` adds up to the rank of `S`, and `ω c` to zero.
    pub(crate) fn homoskedastic(&self, panel: &Panel, sigma2: f64) -> Moments {
        let free = |side: Side| panel.weights(side).len() as f64 - 1.0;
        let own = Moments { workers: free(Side::Workers), ..Moments::default() };
        let response = Response { spread: self.spread, at_own_firms: 0.0 };
        (own + response.moments() + OF_LEVERAGE * free(Side::Firms)) * (sigma2 / panel.divisor)
    }
}
