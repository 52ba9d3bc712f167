//! Jacobi's preconditioner, corrected for grounding.
//!
//! It is the inverse of the diagonal of `S` plus, for each component, `11'/s` with `s` the diagonal
//! at its grounded levels. That undoes the small eigenvalue which grounding brings: the iteration
//! runs as it would on the singular system.

use super::{Preconditioner, RUN, by_runs};
use crate::effects::graph::Graph;
use crate::matrix::panel::Row;
use crate::parallel::{map, vectorised};

pub(in crate::effects) struct Jacobi {
    inverse_diagonal: Vec<f64>,
    components: Vec<u32>,
    /// By component, `1/s`.
    component_scales: Vec<f64>,
}

/// The sum of a residual over neighbouring levels of one component.
struct Total<const W: usize> {
    component: usize,
    sum: Row<W>,
}

impl Jacobi {
    pub(in crate::effects) fn new(diagonal: &[f64], graph: &Graph) -> Self {
        let components = graph.classes.clone();
        let mut grounded_weights = vec![0.0; graph.class_count];
        for j in (0..diagonal.len()).filter(|&j| graph.grounded[j]) {
            grounded_weights[components[j] as usize] += diagonal[j];
        }
        let invert = |&entry: &f64| if entry > 0.0 { entry.recip() } else { 0.0 };
        Self {
            inverse_diagonal: diagonal.iter().map(invert).collect(),
            components,
            component_scales: grounded_weights.iter().map(invert).collect(),
        }
    }

    /// For a run of `r` that begins at level `first`.
    #[inline(always)]
    fn totals<const W: usize>(&self, first: usize, mut r: &[Row<W>]) -> Vec<Total<W>> {
        let mut totals = Vec::new();
        for neighbours in self.components[first..first + r.len()].chunk_by(u32::eq) {
            let (own, mut sum);
            ((own, r), sum) = (r.split_at(neighbours.len()), Row::ZERO);
            own.iter().for_each(|row| sum.add(1.0, row));
            totals.push(Total { component: neighbours[0] as usize, sum });
        }
        totals
    }
}

impl Preconditioner for Jacobi {
    fn apply<const W: usize>(&self, r: &[Row<W>], z: &mut [Row<W>]) {
        let run_totals = |(index, run): (usize, &[Row<W>])| {
            vectorised(
                #[inline(always)]
                || self.totals(index * RUN, run),
            )
        };
        let mut shifts = vec![Row::ZERO; self.component_scales.len()];
        for Total { component, sum } in map(r.chunks(RUN).enumerate(), run_totals).flatten() {
            shifts[component].add(self.component_scales[component], &sum);
        }
        by_runs(
            z,
            #[inline(always)]
            |first, z| {
                for (j, z) in (first..).zip(z) {
                    *z = shifts[self.components[j] as usize];
                    z.add(self.inverse_diagonal[j], &r[j]);
                }
            },
        );
    }
}
