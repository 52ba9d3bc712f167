//! Symmetric Gauss-Seidel on two effects that share a part, as exporter-years and importer-years do.
//!
//! Their table T falls into small blocks, so each level depends strongly on a few of the other
//! effect's. Where the eliminated effect takes little from them, `S` is close to `C`, and a sweep
//! from one to the other and back follows that dependence:
//!
//! ```text
//! u = r₁ / c₁        z₂ = (r₂ - T'u) / c₂        z₁ = u - T z₂ / c₁
//! ```
//!
//! It costs one reading of T each way, and halves the steps. Other effects have their diagonal.

use std::ops::Range;
use std::sync::Arc;

use super::gauge::Gauge;
use super::{Preconditioner, by_runs};
use crate::effects::graph::Graph;
use crate::effects::matrix::EffectsMatrix;
use crate::effects::schur::Schur;
use crate::matrix::panel::Row;

/// The share of their weight that both effects must keep on the diagonal of `S`.
const KEPT: f64 = 0.8;

pub(in crate::effects) struct GaussSeidel {
    matrix: Arc<EffectsMatrix>,
    /// Which of its crossings is T.
    swept: usize,
    /// Of `C` in the two effects, and of `S` in the others.
    inverse_diagonal: Vec<f64>,
    gauge: Gauge,
}

impl GaussSeidel {
    /// The largest crossing that suits it, if any does.
    pub(super) fn suited(schur: &Schur, diagonal: &[f64], graph: &Graph) -> Option<usize> {
        let is_kept = |levels: Range<usize>| {
            let total = |entries: &[f64]| entries[levels.clone()].iter().sum::<f64>();
            levels.end <= schur.core_order() && total(diagonal) >= KEPT * total(schur.weights())
        };
        let crossings = if schur.is_laplacian() { schur.crossings() } else { &[] };
        let suits = |&at: &usize| {
            let blocks = &graph.partitions[schur.spans().len() + at];
            blocks.count > 1 && is_kept(crossings[at].rows()) && is_kept(crossings[at].columns())
        };
        (0..crossings.len()).filter(suits).max_by_key(|&at| crossings[at].table.entry_count())
    }

    pub(super) fn new(schur: &Schur, swept: usize, diagonal: &[f64], gauge: Gauge) -> Self {
        let crossing = &schur.crossings()[swept];
        let is_swept = |j: usize| crossing.rows().contains(&j) || crossing.columns().contains(&j);
        let invert = |j: usize| match if is_swept(j) { schur.weights()[j] } else { diagonal[j] } {
            entry if entry > 0.0 => entry.recip(),
            _ => 0.0,
        };
        let inverse_diagonal = (0..diagonal.len()).map(invert).collect();
        Self { matrix: schur.matrix().clone(), swept, inverse_diagonal, gauge }
    }

    /// Takes `terms` over the diagonal from the `levels` of `z`.
    fn subtract<const W: usize>(&self, terms: &[Row<W>], levels: Range<usize>, z: &mut [Row<W>]) {
        let scales = &self.inverse_diagonal[levels.clone()];
        by_runs(
            &mut z[levels],
            #[inline(always)]
            |first, z| (first..).zip(z).for_each(|(j, z)| z.add(-scales[j], &terms[j])),
        );
    }
}

impl Preconditioner for GaussSeidel {
    fn apply<const W: usize>(&self, r: &[Row<W>], z: &mut [Row<W>]) {
        let Self { matrix, swept, inverse_diagonal, gauge } = self;
        let crossing = &matrix.crossings()[*swept];
        by_runs(
            z,
            #[inline(always)]
            |first, z| (first..).zip(z).for_each(|(j, z)| *z = r[j].times(inverse_diagonal[j])),
        );
        for (level, residual) in gauge.residuals(r) {
            z[level] = residual.times(inverse_diagonal[level]);
        }
        self.subtract(&crossing.transposed_times(&z[crossing.rows()]), crossing.columns(), z);
        self.subtract(&crossing.times(&z[crossing.columns()]), crossing.rows(), z);
        gauge.ground(z);
    }
}
