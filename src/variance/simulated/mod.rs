//! Simulated variances of levels, and leverages, in memory that follows the levels and their pairs.
//!
//! A *draw* is `b = F'(s∘z)`, with random signs z and each row's or cluster's scale s, so that its
//! covariance is the meat M. Then `x = A⁻b` has the covariance `A⁻MA⁻` of the estimates. Averages of
//! `x²` converge slowly, so the two largest parts of each variance are exact: the level's own noise,
//! and the few directions in which many levels move together. Only the rest is simulated.
//!
//! | Module | Holds |
//! | --- | --- |
//! | `signs`, `noise` | the draws, by rows or by clusters, and products with their covariance |
//! | `solver` | solves to the few digits that a draw needs |
//! | `controls`, `modes` | the local and the global part of each variance |
//! | `term` | the sums over the draws of one term of the meat |
//! | `precision`, `costs` | how many results would miss, and the cheapest way to fewer |
//! | `levels`, `leverage` | the two simulations |

mod controls;
mod costs;
mod levels;
mod leverage;
mod modes;
mod noise;
mod precision;
mod signs;
mod solver;
mod term;

pub(crate) use self::costs::Costs;
pub(super) use self::levels::{Diagonal, Known, simulate_diagonal, simulate_ridge};
pub(crate) use self::leverage::simulate_leverages;
pub(crate) use self::signs::RowDraws;
use crate::error::{Error, Result};

/// Allows simulation where that is quicker than the exact computation.
///
/// At least 99% of the results then lie within this relative distance of the exact ones. The seed
/// fixes the draws, and their bits do not depend on the number of threads.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tolerance {
    relative: f64,
    seed: u64,
}

impl Tolerance {
    /// Such as 0.02 for two percent, with the seed zero. Fails unless it lies between 0 and 1.
    pub fn new(relative: f64) -> Result<Self> {
        if relative > 0.0 && relative < 1.0 {
            return Ok(Self { relative, seed: 0 });
        }
        Err(Error::Model(format!(
            "the tolerance must lie between 0 and 1, as 0.02 does for 2%, not {relative}"
        )))
    }

    /// The same tolerance with other draws.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    pub(crate) fn relative(self) -> f64 {
        self.relative
    }

    /// The seed.
    pub(crate) fn draws(self) -> u64 {
        self.seed
    }
}
