//! Jacobi's preconditioner, the inverse of the diagonal of `S`, within a [`Gauge`].

use super::gauge::Gauge;
use super::{Preconditioner, by_runs};
use crate::matrix::panel::Row;

pub(in crate::effects) struct Jacobi {
    inverse_diagonal: Vec<f64>,
    gauge: Gauge,
}

impl Jacobi {
    pub(in crate::effects) fn new(diagonal: &[f64], gauge: Gauge) -> Self {
        let invert = |&entry: &f64| if entry > 0.0 { entry.recip() } else { 0.0 };
        Self { inverse_diagonal: diagonal.iter().map(invert).collect(), gauge }
    }
}

impl Preconditioner for Jacobi {
    fn apply<const W: usize>(&self, r: &[Row<W>], z: &mut [Row<W>]) {
        by_runs(
            z,
            #[inline(always)]
            |first, z| {
                (first..).zip(z).for_each(|(j, z)| *z = r[j].times(self.inverse_diagonal[j]))
            },
        );
        for (level, residual) in self.gauge.residuals(r) {
            z[level] = residual.times(self.inverse_diagonal[level]);
        }
        self.gauge.ground(z);
    }
}
