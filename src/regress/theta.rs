//! Θ = (F'WF)⁻ F'WV, the effects of every variable.
//!
//! It has a row for each level and a column for each variable. With wide categorical regressors the
//! eliminated levels' rows would be nearly all of a fit's memory, so they are left implicit:
//!
//! ```text
//! Θ₀ = D⁻¹(F₀'WV - BΘ₁)
//! ```
//!
//! in which both tables are sparse. A product with Θ₀ then costs one step for each of their entries.

use crate::control::Control;
use crate::design::{Design, Layout, padded};
use crate::effects::EffectsMatrix;
use crate::error::Result;
use crate::linalg::{product, update};
use crate::matrix::{Matrix, Sparse, axpy, zeroed};
use crate::normal::{Gram, LevelSums};
use crate::parallel::update_chunks;
use crate::thresholds::Threshold;

/// Categorical regressors are wide beyond this many coordinates.
const WIDE: Threshold = Threshold::new(32);
/// Sparse rows pay if the variables are this many times as many as a typical row's entries.
const SPARSITY: Threshold = Threshold::new(2);
/// The tables have a column for each coordinate, so there may be only so many for each variable.
const COORDINATES_PER_VARIABLE: usize = 4;

/// The weights that are not zero, with their variables. One model of many uses few of them.
pub(super) fn nonzero(weights: &[f64]) -> Vec<(usize, f64)> {
    weights.iter().copied().enumerate().filter(|&(_, weight)| weight != 0.0).collect()
}

#[inline(always)]
pub(super) fn sparse_dot(row: &[f64], weights: &[(usize, f64)]) -> f64 {
    weights.iter().fold(0.0, |sum, &(j, weight)| sum + row[j] * weight)
}

/// The eliminated levels' sums of the coordinates that are not effects'.
pub(super) struct RegressorSums {
    tables: Vec<Sparse>,
    dense: Matrix,
}

impl RegressorSums {
    /// Whether Θ is better left implicit, judged from a `gram` that has all its tables.
    pub(super) fn pay(design: &Design, gram: &Gram) -> bool {
        let (layout, m) = (&design.layout, design.variables.len());
        let keyed = layout.dense_offset - layout.levels();
        let has_plain_means = layout.eliminated_blocks() == 1 && !layout.keyed[0].is_scaled();
        if !has_plain_means || keyed <= WIDE.get() || keyed > COORDINATES_PER_VARIABLE * m {
            return false;
        }
        let sums = gram.level_sums(layout);
        SPARSITY.get() * sums.pair_count() <= m * sums.entry_count()
    }

    /// From a `gram` that has given up the effects' own tables.
    pub(super) fn take(gram: &mut Gram, layout: &Layout) -> Self {
        let dense = gram.sums.resized(layout.keyed[0].levels, gram.sums.cols);
        Self { tables: gram.take_eliminated_tables(layout), dense }
    }

    /// These beside the sums of the remaining levels.
    pub(super) fn beside<'a>(
        &'a self,
        layout: &Layout,
        matrix: &'a EffectsMatrix,
    ) -> LevelSums<'a> {
        let links = (1..layout.effects).map(|effect| matrix.table(0, effect));
        LevelSums::new(layout, links.chain(&self.tables), &self.dense)
    }
}

/// What is stored of Θ.
pub(super) struct Stored {
    /// The rows of the last levels: of all, or of the remaining ones.
    pub(super) rows: Matrix,
    /// What stands for the others.
    pub(super) sums: Option<RegressorSums>,
}

impl Stored {
    /// Adds `correction × weights`, where the correction solves for the sums by level `left`.
    pub(super) fn correct(
        &mut self,
        design: &Design,
        left: &Matrix,
        correction: &Matrix,
        weights: &Matrix,
    ) {
        let implicit = correction.rows - self.rows.rows;
        let own = correction.view().subrows(implicit, self.rows.rows);
        self.rows.add_scaled(1.0, &product(own, weights.view()));
        let Some(RegressorSums { dense, .. }) = &mut self.sums else { return };
        // The implicit rows follow the others. What is left is the rounding of their sums, which
        // only the dense values have room for.
        let mut by_coordinate = Matrix::zeros(weights.rows, dense.cols);
        for (j, variable) in design.variables.iter().enumerate() {
            if let Some(c) = variable.coordinates[0].checked_sub(design.layout.dense_offset) {
                (0..weights.rows).for_each(|i| by_coordinate[(i, c)] = weights[(i, j)]);
            }
        }
        update(dense.view_mut(), 1.0, (left.view().subrows(0, implicit), by_coordinate.view()));
    }
}

/// Θ, as something to multiply by.
pub(crate) struct Theta<'a> {
    design: &'a Design,
    rows: &'a Matrix,
    sums: Option<LevelSums<'a>>,
}

impl<'a> Theta<'a> {
    pub(super) fn new(stored: &'a Stored, design: &'a Design, matrix: &'a EffectsMatrix) -> Self {
        let sums = stored.sums.as_ref().map(|sums| sums.beside(&design.layout, matrix));
        Self { design, rows: &stored.rows, sums }
    }

    /// The eliminated levels' sums, if their rows are implicit.
    pub(crate) fn level_sums(&self) -> Option<&LevelSums<'a>> {
        self.sums.as_ref()
    }

    /// The number of implicit rows.
    fn implicit(&self) -> usize {
        self.sums.as_ref().map_or(0, LevelSums::levels)
    }

    /// The coefficients by coordinate that give (V - FΘ) `weights`, with padded columns.
    pub(super) fn lift(&self, weights: &Matrix) -> Matrix {
        let mut lifted = self.lift_from(0, weights);
        if let Some(sums) = &self.sums {
            let width = lifted.cols;
            let (top, rest) = lifted.data.split_at_mut(sums.levels() * width);
            sums.subtract_means(rest, width, top);
        }
        lifted
    }

    /// The same without the implicit rows.
    pub(crate) fn lift_explicit(&self, weights: &Matrix) -> Matrix {
        self.lift_from(self.implicit(), weights)
    }

    /// The coefficients from coordinate `first` on, with zeros in any implicit rows.
    fn lift_from(&self, first: usize, weights: &Matrix) -> Matrix {
        let mut lifted = Matrix::zeros(self.design.layout.order() - first, padded(weights.cols));
        let top = self.implicit() - first;
        let levels = lifted.view_mut().submatrix_mut(top, 0, self.rows.rows, weights.cols);
        update(levels, -1.0, (self.rows.view(), weights.view()));
        for (j, variable) in self.design.variables.iter().enumerate() {
            for &coordinate in &variable.coordinates {
                axpy(lifted.row_mut(coordinate - first), 1.0, weights.row(j));
            }
        }
        lifted
    }

    /// [`lift`](Self::lift) for one vector.
    pub(super) fn lift_vector(&self, weights: &[f64]) -> Vec<f64> {
        let mut lifted = zeroed(self.design.layout.order());
        let used = nonzero(weights);
        update_chunks(&mut lifted[self.implicit()..][..self.rows.rows], 1, |row, value| {
            value[0] = -sparse_dot(self.rows.row(row), &used);
        });
        for (variable, weight) in self.design.variables.iter().zip(weights) {
            variable.coordinates.iter().for_each(|&c| lifted[c] += weight);
        }
        if let Some(sums) = &self.sums {
            let (top, rest) = lifted.split_at_mut(sums.levels());
            sums.subtract_means(rest, 1, top);
        }
        lifted
    }

    /// One level's row.
    pub(crate) fn row(&self, level: usize) -> Vec<f64> {
        let Some(sums) = self.sums.as_ref().filter(|sums| level < sums.levels()) else {
            return self.rows.row(level - self.implicit()).to_vec();
        };
        let (mut row, mut means) = (vec![0.0; self.rows.cols], vec![0.0; sums.order()]);
        sums.for_each(level, |j, value| {
            means[j] = value / sums.weight(level);
            if j < self.rows.rows {
                axpy(&mut row, -means[j], self.rows.row(j));
            }
        });
        for (out, variable) in row.iter_mut().zip(&self.design.variables) {
            *out += variable.coordinates.iter().map(|&c| means[c - sums.levels()]).sum::<f64>();
        }
        row
    }

    /// `Θ'y`, for the first `width` columns of a `y` that begins with a row for each level.
    pub(crate) fn transposed_times(
        &self,
        y: &Matrix,
        width: usize,
        control: &Control,
    ) -> Result<Matrix> {
        let (first, explicit) = (self.implicit(), self.rows.view().transpose());
        let mut out = product(explicit, y.view().submatrix(first, 0, self.rows.rows, width));
        if let Some(sums) = &self.sums {
            let spread = sums.times_means(y, width, control)?;
            update(out.view_mut(), -1.0, (explicit, spread.view().subrows(0, self.rows.rows)));
            for (j, variable) in self.design.variables.iter().enumerate() {
                for &coordinate in &variable.coordinates {
                    axpy(out.row_mut(j), 1.0, spread.row(coordinate - first));
                }
            }
        }
        Ok(out)
    }
}
