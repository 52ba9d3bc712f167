//! The levels' slopes and intercepts as they are reported, and which of them the data identify.

use super::parameters::Parameters;
use crate::design::{Layout, SharedVariable};
use crate::matrix::{Matrix, axpy, tabulate};
use crate::parallel::those;
use crate::random::jitter;
use crate::regress::System;
use crate::variance::Note;

/// The size in the probes of a slope that vanishes. A new row then keeps to its level's dependence
/// within a millionth of the variable's size, which allows for single precision.
const OF_VANISHED: f64 = 0.1;

impl Parameters {
    /// Takes all but the values from the levels' bases to their reported coefficients.
    pub(super) fn report_slopes(&mut self, system: &System) {
        let (layout, analysis) = (&system.design.layout, system.effects.analysis());
        layout.report(&mut self.aliases, 1);
        layout.report(&mut self.probes.data, self.probes.cols);
        self.grounded = tabulate(layout.levels(), |level| system.is_fixed(level));
        self.vanished = those(0..layout.levels(), |level| analysis.vanished()[level]);
        let shared = system.design.slope_levels.as_ref().map_or(&[][..], |levels| &levels.shared);
        if self.probes.rows == 0 && self.vanished.is_empty() && shared.is_empty() {
            return;
        } else if self.probes.rows == 0 {
            self.probes = Matrix::zeros(layout.levels(), 2);
        }
        let unit = |level| layout.loadings(level).map(|(_, weight)| weight.abs()).sum();
        self.units = tabulate(layout.levels(), unit);
        shared.iter().for_each(|variable| self.add_shared(layout, variable));
        for slope in self.vanished.clone() {
            self.add_to_probes(layout.dependence(slope), OF_VANISHED, slope);
        }
    }

    /// Adds a null vector, times `size` and the random numbers of the `draw`.
    fn add_to_probes(
        &mut self,
        vector: impl Iterator<Item = (usize, f64)>,
        size: f64,
        draw: usize,
    ) {
        let random = |k| size * (1.5 + jitter(draw, k) / 12f64.sqrt());
        let multiples: Vec<f64> = (0..self.probes.cols).map(random).collect();
        for (level, weight) in vector {
            self.units[level] += size * weight.abs();
            axpy(self.probes.row_mut(level), weight, &multiples);
        }
    }

    /// Adds the null vectors in which the first slopes on a variable stand in for the other blocks.
    fn add_shared(&mut self, layout: &Layout, SharedVariable { slopes, effect }: &SharedVariable) {
        let all = slopes.iter().flat_map(|&block| layout.keyed[block].range());
        // One over the widest spread that the variable has in a level.
        let size = all.map(|level| self.units[level]).filter(|&unit| unit > 0.0).reduce(f64::min);
        let Some(size) = size else { return };
        let first = layout.keyed[slopes[0]].range().map(|level| (level, 1.0));
        let draw = |block: usize| layout.levels() + slopes[0] * layout.effects + block;
        for &block in &slopes[1..] {
            let other = layout.keyed[block].range().map(|level| (level, -1.0));
            self.add_to_probes(first.clone().chain(other), size, draw(block));
        }
        if let Some((block, values)) = effect {
            let other = layout.keyed[*block].range().zip(values).map(|(level, x)| (level, -x));
            self.add_to_probes(first.chain(other), size, draw(*block));
        }
    }

    /// Whether a coordinate is a slope that its level does not identify.
    pub(super) fn vanishes(&self, level: usize) -> bool {
        self.vanished.binary_search(&level).is_ok()
    }

    /// What a reader must be told of a slope's estimate.
    pub(super) fn slope_note(&self, block: usize, level: usize) -> Option<Note> {
        if self.origin(block).is_some() {
            None
        } else if self.vanishes(level) {
            Some(Note::NotIdentified)
        } else {
            (!self.identifies(std::iter::once((level, 1.0)))).then_some(Note::Normalised)
        }
    }
}
