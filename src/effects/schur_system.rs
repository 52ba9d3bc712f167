//! The steps of a solve with `A` one by one, for callers that work among the levels of `S`.

use super::iterative::Gauge;
use super::schur::Eliminated;
use super::solve::Effects;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::matrix::panel::{Row, load};
use crate::parallel::update_chunks;

/// Level `j` of `S` is level `eliminated + j` of `A`.
pub(crate) struct SchurSystem<'e> {
    pub(crate) effects: &'e Effects,
    /// One over the diagonal of `S`, and zero at the grounded levels.
    pub(crate) inverse_diagonal: Vec<f64>,
    pub(crate) control: &'e Control,
}

impl<'e> SchurSystem<'e> {
    pub(crate) fn new(effects: &'e Effects, control: &'e Control) -> Self {
        let entries = effects.schur_diagonal().into_iter();
        let invert = |(entry, &grounded): (f64, &bool)| {
            if grounded || entry <= 0.0 { 0.0 } else { entry.recip() }
        };
        let inverse_diagonal = entries.zip(effects.analysis().grounded_in_schur()).map(invert);
        Self { effects, inverse_diagonal: inverse_diagonal.collect(), control }
    }

    fn top(&self) -> &'e Eliminated {
        self.effects.matrix().eliminated()
    }

    pub(crate) fn order(&self) -> usize {
        self.inverse_diagonal.len()
    }

    /// The number of eliminated levels.
    pub(crate) fn eliminated(&self) -> usize {
        self.top().len()
    }

    /// The number of entries in `B`.
    pub(crate) fn entry_count(&self) -> usize {
        self.top().entry_count()
    }

    /// The number of entries in row `g` of `B`.
    pub(crate) fn row_length(&self, g: usize) -> usize {
        self.top().links().iter().map(|link| link.table.columns(g).len()).sum()
    }

    /// Row `g` of `D⁻¹B`: the shares of an eliminated level's weight in the levels of `S`.
    #[inline(always)]
    pub(crate) fn shares(&self, g: usize) -> impl Iterator<Item = (usize, f64)> {
        let total = self.top().weights()[g];
        self.top().entries(g).map(move |(j, weight)| (j, weight / total))
    }

    /// Calls `change` with each eliminated level and its item, in parallel.
    pub(crate) fn update_eliminated<T: Send>(
        &self,
        items: &mut [T],
        change: impl Fn(usize, &mut T) + Sync,
    ) {
        self.top().update_levels(items, change);
    }

    /// Calls `change` with each level of `A`, its item and its solution for `b₀ = 0`, given the
    /// panel `x` at the levels of `S`. The eliminated levels may be left out.
    #[inline(always)]
    pub(crate) fn update_levels<const W: usize, T: Send>(
        &self,
        x: &Matrix,
        items: &mut [T],
        with_eliminated: bool,
        change: impl Fn(usize, Row<W>, &mut T) + Sync,
    ) {
        let (top, x) = (self.top(), load::<W>(x, &(0..x.cols)));
        let (eliminated, remaining) = items.split_at_mut(top.len());
        update_chunks(remaining, 1, |j, item| change(top.len() + j, x[j], &mut item[0]));
        if with_eliminated {
            top.update_levels(
                eliminated,
                #[inline(always)]
                |g, item| change(g, top.mean(g, &x).times(-1.0), item),
            );
        }
    }

    /// `b₁ - B'D⁻¹b₀`.
    pub(crate) fn reduce(&self, rhs: &Matrix) -> Result<Matrix> {
        self.top().reduce(rhs, self.control)
    }

    /// `S⁻ b`. An iteration may stop at a `loose` relative residual.
    pub(crate) fn solve(&self, b: Matrix, loose: Option<f64>) -> Result<Matrix> {
        self.effects.solve_schur(b, loose, self.control)
    }

    /// The solution at all the levels, from `x` at those of `S`. Without `rhs`, `b₀` is zero.
    pub(crate) fn back_substitute(&self, rhs: Option<&Matrix>, x: &Matrix) -> Result<Matrix> {
        self.top().back_substitute(rhs, x, self.control)
    }

    /// The null vector of `S` that agrees with `fixed`, which is zero but at the grounded levels.
    /// Where the graph does not show it, an iteration may stop at a `loose` relative residual.
    pub(crate) fn null_vector(&self, mut fixed: Matrix, loose: Option<f64>) -> Result<Matrix> {
        let (analysis, matrix) = (self.effects.analysis(), self.effects.matrix());
        if analysis.is_structural() && matrix.slopes().is_none() {
            let mut rest = load::<4>(&fixed, &(0..1));
            Gauge::new(&analysis.graph, matrix).ground(&mut rest);
            fixed.data.iter_mut().zip(rest).for_each(|(entry, rest)| *entry -= rest.0[0]);
        } else {
            fixed.add_scaled(-1.0, &self.solve(self.times(&fixed)?, loose)?);
        }
        Ok(fixed)
    }

    /// `S x`.
    pub(crate) fn times(&self, x: &Matrix) -> Result<Matrix> {
        self.effects.with_state(|state| state.schur.times(x, self.control))
    }
}
