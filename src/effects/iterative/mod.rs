//! Preconditioned conjugate gradients on the Schur complement, a panel of right-hand sides at once.

mod aggregation;
mod conjugate_gradients;
mod gauge;
mod gauss_seidel;
mod jacobi;
mod multilevel;
mod scaling;
mod sieve;

pub(super) use conjugate_gradients::{Iteration, Outcome, Progress, Supervisor};
pub(super) use gauge::Gauge;
pub(super) use multilevel::{Hierarchies, Multilevel};
pub(super) use scaling::Scaling;

use self::gauss_seidel::GaussSeidel;
use self::jacobi::Jacobi;
use super::graph::Graph;
use super::schur::Schur;
use crate::matrix::panel::Row;
use crate::parallel::{map, vectorised};

/// The levels of a vector that a thread updates at a time.
const RUN: usize = 4096;

/// A symmetric positive definite approximation of `S⁻`.
pub(super) trait Preconditioner: Sync {
    /// Sets `z` to its product with `r`, which is zero at the grounded levels.
    ///
    /// What it leaves there in `z` is ignored. The bits must not depend on the number of threads.
    fn apply<const W: usize>(&self, r: &[Row<W>], z: &mut [Row<W>]);
}

/// The preconditioner that an iteration begins with, or the one that a slow iteration changes to.
pub(super) enum Chosen {
    Jacobi(Jacobi),
    GaussSeidel(GaussSeidel),
    Multilevel(Multilevel),
}

impl Chosen {
    /// One that costs next to nothing to make, given the `diagonal` of `S`.
    pub(super) fn first(schur: &Schur, diagonal: &[f64], graph: &Graph) -> Self {
        let gauge = Gauge::new(graph, schur.matrix());
        match GaussSeidel::suited(schur, diagonal, graph) {
            Some(swept) => Self::GaussSeidel(GaussSeidel::new(schur, swept, diagonal, gauge)),
            None => Self::Jacobi(Jacobi::new(diagonal, gauge)),
        }
    }
}

impl Preconditioner for Chosen {
    fn apply<const W: usize>(&self, r: &[Row<W>], z: &mut [Row<W>]) {
        match self {
            Self::Jacobi(jacobi) => jacobi.apply(r, z),
            Self::GaussSeidel(sweeps) => sweeps.apply(r, z),
            Self::Multilevel(multilevel) => multilevel.apply(r, z),
        }
    }
}

/// The results of `work` on runs of a vector, each given with its first level.
#[inline(always)]
fn by_runs<const W: usize, T: Send>(
    vector: &mut [Row<W>],
    work: impl Fn(usize, &mut [Row<W>]) -> T + Sync,
) -> Vec<T> {
    let run = |(index, run): (usize, &mut [Row<W>])| {
        vectorised(
            #[inline(always)]
            || work(index * RUN, run),
        )
    };
    map(vector.chunks_mut(RUN).enumerate(), run).collect()
}
