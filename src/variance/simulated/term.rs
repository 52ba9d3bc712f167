//! The variance of every level under one term of the meat, from the draws so far.
//!
//! With t a level's solution, y its control and `r = t - y`, iid errors make `Cov(t, y)` known, so
//!
//! ```text
//! Var(t) = 2 Cov(t, y) - Var(y) + mean(r²)
//! ```
//!
//! Otherwise t is regressed on y, and the known `Var(y)` takes the place of `mean(y²)`. The draws are
//! sums of many signs, and their precision is that of normal ones or better.

use super::controls::{Controls, Local};
use super::modes::{Covariances, Modes};
use super::noise::Noise;
use super::signs::{PANEL, Signs};
use super::solver::LooseSolver;
use crate::effects::SchurSystem;
use crate::error::Result;
use crate::matrix::panel::{Row, panels, with_width};
use crate::matrix::{Matrix, tabulate};

/// A control whose mean square is not within this factor of its variance is rounding error.
const PLAUSIBLE: f64 = 16.0;
/// An estimate that is too low comes with a deviation that is too low. The reported one is larger by
/// so much over the number of draws: for the square of a mean, and for a mean of squares.
const FIRST_ORDER_MARGIN: f64 = 3.0;
const SECOND_ORDER_MARGIN: f64 = 12.0;

#[derive(Clone, Copy, Default)]
struct Tally {
    /// The part of the variance that is exact.
    known: f64,
    /// Sums over the draws.
    rr: f64,
    ry: f64,
    yy: f64,
}

/// A variance, and the variance of its simulation.
#[derive(Clone, Copy, Default)]
pub(super) struct Simulated {
    pub(super) value: f64,
    pub(super) noise: f64,
    /// The same with the margins, and with the solver's error.
    pub(super) reported: f64,
    /// The solver's error alone, which more draws would not lower.
    pub(super) bias: f64,
}

pub(super) struct Term<'s> {
    pub(super) weight: f64,
    schur: &'s SchurSystem<'s>,
    locals: &'s [Local],
    noise: Noise<'s>,
    controls: Controls,
    pub(super) modes: Modes,
    pub(super) solver: LooseSolver,
    tallies: Vec<Tally>,
}

#[inline(always)]
pub(super) fn inner<const W: usize>(a: &Row<W>, b: &Row<W>) -> f64 {
    let mut sums = Row::<4>::ZERO;
    for (a, b) in a.0.as_chunks().0.iter().zip(b.0.as_chunks().0) {
        sums.add_each(&Row(*a), &Row(*b));
    }
    (sums.0[0] + sums.0[1]) + (sums.0[2] + sums.0[3])
}

impl<'s> Term<'s> {
    pub(super) fn new(
        (weight, noise): (f64, Noise<'s>),
        schur: &'s SchurSystem<'s>,
        locals: &'s [Local],
        error_variance: f64,
        tolerance: f64,
    ) -> Result<Self> {
        let (weights, is_iid) = (schur.effects.matrix().weights(0), noise.is_iid());
        let tallies = tabulate(locals.len(), |level| {
            let own = weights.get(level).map_or(0.0, |d| d.recip());
            let known = if is_iid { own + locals[level].iid_variance(schur) } else { 0.0 };
            Tally { known, ..Tally::default() }
        });
        let controls = Controls::new(schur, locals, &noise)?;
        let modes = Modes::none(schur.order(), if is_iid { 1.0 } else { error_variance });
        let solver = LooseSolver::new(tolerance);
        Ok(Self { weight, schur, locals, noise, controls, modes, solver, tallies })
    }

    /// Makes up to a panel of further `combinations` exact, and forgets the draws. The eliminated
    /// levels stay as they are unless they are `included`.
    pub(super) fn add_modes(&mut self, combinations: Matrix, included: bool) -> Result<()> {
        let Self { schur, locals, .. } = *self;
        let Covariances { reduced, solved, whole } =
            self.modes.extend(schur, &self.noise, combinations)?;
        let weights = schur.effects.matrix().weights(0);
        for panel in panels(solved.cols) {
            with_width!(
                panel,
                schur.update_levels::<W, _>(
                    &solved,
                    &mut self.tallies,
                    included,
                    |level, t, tally| {
                        // Its covariance with what the draws keep is known too.
                        let kept = match (&whole, weights.get(level)) {
                            (Some(whole), Some(&d)) => Row::padded(whole.row(level)).over(d),
                            (Some(_), None) => Row::ZERO,
                            (None, _) => Row::padded(reduced.row(locals[level].source))
                                .times(-locals[level].weight(schur)),
                        };
                        let known = tally.known + inner(&t, &t) + 2.0 * inner(&t, &kept);
                        *tally = Tally { known, ..Tally::default() };
                    }
                )
            );
        }
        Ok(())
    }

    /// Adds a panel of draws, and returns their r at the levels of `S`. `draws` is scratch.
    pub(super) fn draw(
        &mut self,
        signs: Signs,
        draws: &mut Matrix,
        included: bool,
    ) -> Result<Matrix> {
        let Self { schur, locals, .. } = *self;
        self.noise.draw(signs, draws, schur.control)?;
        let reduced = schur.reduce(draws)?;
        let mut x = self.solver.solve(schur, self.modes.remove_from(&reduced))?;
        let sources: &[f64] = match self.controls.is_reduced {
            true => &reduced.data,
            false => &draws.data[schur.eliminated() * PANEL..],
        };
        let weights = if self.noise.is_iid() { &[] } else { schur.effects.matrix().weights(0) };
        let local = |level: usize| {
            Row::<PANEL>::read(sources, locals[level].source * PANEL)
                .times(locals[level].weight(schur))
        };
        schur.update_levels(
            &x,
            &mut self.tallies,
            included,
            #[inline(always)]
            |level, mut r, tally| {
                let mut y = local(level);
                r.add(-1.0, &y);
                if let Some(d) = weights.get(level) {
                    y.add(d.recip(), &Row::read(&draws.data, level * PANEL));
                }
                tally.rr += inner(&r, &r);
                tally.ry += inner(&r, &y);
                tally.yy += inner(&y, &y);
            },
        );
        x.update_rows(|j, r| {
            r.iter_mut().zip(local(schur.eliminated() + j).0).for_each(|(r, y)| *r -= y);
        });
        Ok(x)
    }

    /// A level's variance after `n` draws.
    #[inline]
    pub(super) fn estimate(&self, level: usize, n: f64) -> Simulated {
        let Tally { known, rr, ry, yy } = self.tallies[level];
        // The variance, the part of it that the control leaves, and the error of the part that it explains.
        let (value, rest, first_order) = match self.controls.variances.get(level) {
            None => (rr / n, rr / n, 0.0),
            Some(&exact) if n * exact < PLAUSIBLE * yy && yy < PLAUSIBLE * n * exact => {
                let (slope, share) = (1.0 + ry / yy, exact / yy);
                let rest = (rr - ry / yy * ry).max(0.0) / (n - 1.0);
                let explained = slope * slope * exact;
                (explained + rest * (1.0 - share), rest, 4.0 * explained * share * rest)
            }
            Some(_) => {
                let plain = (rr + 2.0 * ry + yy).max(0.0) / n;
                (plain, plain, 0.0)
            }
        };
        let second_order = 2.0 * rest * rest / n;
        let Local { source, share } = self.locals[level];
        let missed = share * share * self.solver.error(source);
        let bias = missed * (missed + rest);
        let widened = |variance: f64, margin: f64| variance * (1.0 + margin / n).powi(2);
        Simulated {
            value: known + value,
            noise: first_order + second_order,
            reported: widened(first_order, FIRST_ORDER_MARGIN)
                + widened(second_order, SECOND_ORDER_MARGIN)
                + bias,
            bias,
        }
    }
}
