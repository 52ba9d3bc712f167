//! Conjugate gradients on the reduced system, a panel of right-hand sides to each sweep.
//!
//! The preconditioner is the diagonal of `S` plus, for each component, `11'/s` with `s` the
//! diagonal at its grounded levels. That undoes the small eigenvalue which grounding brings: the
//! iteration runs as it would on the singular system.

use std::ops::Range;

use super::graph::Structure;
use super::reduced::Reduced;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::matrix::panel::{Row, load, panels, store, with_width};
use crate::parallel::{map, vectorised};

/// The relative residual at which a quick iteration stops. A slow one, whose error is a larger
/// multiple of its residual, goes further.
const TOLERANCE: f64 = 1e-12;
/// The residual that rounding alone can leave, as a share of `diag(C) x`.
const ATTAINABLE: f64 = 8.0 * f64::EPSILON;
/// A probe has unit variance along every direction, so a null vector leaves far more than this.
const LEFTOVER: f64 = 1e-6;
const MOST_RESTARTS: usize = 3;
/// The levels of a vector that a thread updates at a time.
const RUN: usize = 4096;

pub(super) struct Preconditioner {
    /// One over the diagonal of `S`, and zero at grounded levels.
    pub(super) scales: Vec<f64>,
    components: Vec<u32>,
    component_scales: Vec<f64>,
}

impl Preconditioner {
    pub(super) fn new(reduced: &Reduced, structure: &Structure) -> Self {
        let components = structure.classes.clone();
        let (mut scales, mut held) = (reduced.diagonal(), vec![0.0; structure.class_count]);
        for j in (0..scales.len()).filter(|&j| structure.grounded[j]) {
            held[components[j] as usize] += std::mem::take(&mut scales[j]);
        }
        for entry in scales.iter_mut().chain(&mut held).filter(|entry| **entry > 0.0) {
            *entry = entry.recip();
        }
        Self { scales, components, component_scales: held }
    }

    /// Whether a column of `x`, once a probe, still holds more than the iteration's own error.
    pub(super) fn is_left(&self, x: impl Iterator<Item = f64>) -> bool {
        let free = x.zip(&self.scales).filter(|&(_, &scale)| scale > 0.0);
        free.map(|(x, scale)| x * (x / scale)).sum::<f64>() > LEFTOVER * LEFTOVER
    }

    /// Clears the grounded rows in a run of `r` that begins at level `first`, and sums the others
    /// by component. Neighbours of one component, as most are, make one sum.
    #[inline(always)]
    fn totals<const W: usize>(&self, first: usize, r: &mut [Row<W>]) -> Vec<(u32, Row<W>)> {
        let (mut totals, mut j) = (Vec::new(), first);
        for run in self.components[first..first + r.len()].chunk_by(u32::eq) {
            let mut total = Row::ZERO;
            for (r, &scale) in r[j - first..][..run.len()].iter_mut().zip(&self.scales[j..]) {
                if scale == 0.0 {
                    *r = Row::ZERO;
                }
                total.add(1.0, r);
            }
            totals.push((run[0], total));
            j += run.len();
        }
        totals
    }

    /// Sets `z` to the preconditioned `r`, and returns `r'z`. Before that, `change` is given each run
    /// of `r` and what `z` held from there on.
    fn apply<const W: usize>(
        &self,
        r: &mut [Row<W>],
        z: &mut [Row<W>],
        change: impl Fn(&mut [Row<W>], &[Row<W>]) + Sync,
    ) -> Row<W> {
        let mut sums = vec![Row::ZERO; self.component_scales.len()];
        let totals = by_runs(
            r,
            #[inline(always)]
            |first, r| {
                change(r, &z[first..]);
                self.totals(first, r)
            },
        );
        for (component, total) in totals.into_iter().flatten() {
            sums[component as usize].add(self.component_scales[component as usize], &total);
        }
        total(by_runs(
            z,
            #[inline(always)]
            |first, z| {
                let mut product = Row::ZERO;
                for (j, z) in (first..).zip(z) {
                    let scale = self.scales[j];
                    *z = if scale == 0.0 { Row::ZERO } else { sums[self.components[j] as usize] };
                    z.add(scale, &r[j]);
                    product.add_each(&r[j], z);
                }
                product
            },
        ))
    }

    /// The length of each column of some rows, with `S` scaled to a unit diagonal.
    #[inline(always)]
    fn lengths<const W: usize>(&self, rows: impl Iterator<Item = Row<W>>) -> [f64; W] {
        let mut squares = Row::ZERO;
        for (row, &scale) in rows.zip(&self.scales) {
            squares.add_each(&row, &row.times(scale));
        }
        squares.0.map(f64::sqrt)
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

fn total<const W: usize>(parts: Vec<Row<W>>) -> Row<W> {
    let mut sum = Row::ZERO;
    parts.iter().for_each(|part| sum.add(1.0, part));
    sum
}

#[derive(PartialEq)]
pub(super) enum Outcome {
    Converged,
    /// The probe was left with a null vector, so the other columns were abandoned.
    Singular,
    Stalled,
}

/// Told the steps that a panel has taken and is expected still to need, says whether to go on.
pub(super) type Patience<'a> = dyn FnMut(usize, f64) -> Result<bool> + 'a;

pub(super) struct Iteration<'a> {
    pub(super) reduced: &'a Reduced,
    pub(super) preconditioner: &'a Preconditioner,
    pub(super) patience: &'a mut Patience<'a>,
    pub(super) control: &'a Control,
    /// The most steps that any panel has taken.
    pub(super) steps: usize,
}

impl Iteration<'_> {
    /// Solves `S x = b`, and leaves the true residual in `b`.
    ///
    /// The first `probes` columns have `b = 0` and start from the given `x`, so that only its part
    /// in the null space remains. The others must start from zero.
    pub(super) fn solve(
        &mut self,
        b: &mut Matrix,
        x: &mut Matrix,
        probes: usize,
    ) -> Result<Outcome> {
        for panel in panels(b.cols) {
            let probes = probes.saturating_sub(panel.start).min(panel.len());
            let outcome = with_width!(panel, self.solve_panel::<W>(b, x, &panel, probes))?;
            if outcome != Outcome::Converged {
                return Ok(outcome);
            }
        }
        Ok(Outcome::Converged)
    }

    fn solve_panel<const W: usize>(
        &mut self,
        sides: &mut Matrix,
        solution: &mut Matrix,
        panel: &Range<usize>,
        probes: usize,
    ) -> Result<Outcome> {
        let (reduced, preconditioner) = (self.reduced, self.preconditioner);
        let (b, mut x) = (load::<W>(sides, panel), load::<W>(solution, panel));
        let residual = |x: &[Row<W>]| {
            let mut r = reduced.apply_panel(x);
            for (r, b) in r.iter_mut().zip(&b) {
                *r = r.times(-1.0);
                r.add(1.0, b);
            }
            r
        };
        let size = |x: &[Row<W>]| {
            preconditioner.lengths(x.iter().zip(&reduced.weights).map(|(x, &w)| x.times(w)))
        };
        let (start, given) = (size(&x), preconditioner.lengths(b.iter().copied()));
        let targets = |steps: usize| -> [f64; W] {
            let tolerance = (TOLERANCE / (1.0 + (steps as f64 / 20.0).powi(2))).max(1e-15);
            std::array::from_fn(|k| reduced.noise * start[k] + tolerance * given[k])
        };
        let (mut descent, mut history) = (Descent::new(preconditioner, b.clone()), Vec::new());
        let first_steps = usize::from(probes > 0);
        if probes > 0 {
            descent.launch(reduced, probes, descent.gaps(targets(0)).map(|gap| gap > 0.0), &mut x);
            self.steps = self.steps.max(1);
        }
        // A lone probe only has to show whether anything is left of it.
        let lone = probes == 1 && panel.len() > 1;
        let mut watching = lone;
        for _ in 0..=MOST_RESTARTS {
            loop {
                self.control.check()?;
                let mut gaps = descent.gaps(targets(history.len()));
                watching = watching && preconditioner.is_left(x.iter().map(|x| x.0[0]));
                if watching && gaps[0] == 0.0 {
                    return Ok(Outcome::Singular);
                } else if lone && !watching {
                    gaps[0] = 0.0;
                }
                // Until the probe has vanished, the others may be chasing a null vector.
                let gap = if watching { gaps[0] } else { gaps.into_iter().fold(0.0, f64::max) };
                if gap == 0.0 {
                    break;
                }
                history.push(gap);
                if !gap.is_finite() || !(self.patience)(history.len() - 1, forecast(&history))? {
                    return Ok(Outcome::Stalled);
                }
                descent.step(reduced, 0, gaps.map(|gap| gap > 0.0), &mut x);
                self.steps = self.steps.max(first_steps + history.len());
            }
            let r = if probes < panel.len() { residual(&x) } else { descent.r };
            let (lengths, sizes) = (preconditioner.lengths(r.iter().copied()), size(&x));
            let targets = targets(history.len());
            if (probes..W).all(|k| lengths[k] <= 4.0 * targets[k] + ATTAINABLE * sizes[k]) {
                store(&x, solution, panel);
                store(&r, sides, panel);
                return Ok(Outcome::Converged);
            }
            descent = Descent::new(preconditioner, r);
        }
        Ok(Outcome::Stalled)
    }
}

/// The steps still needed at the rate of the later half of those taken.
fn forecast(gaps: &[f64]) -> f64 {
    let (taken, span) = (gaps.len() - 1, (gaps.len() - 1).div_ceil(2));
    let rate = (gaps[taken - span] - gaps[taken]) / span as f64;
    if rate > 0.0 { gaps[taken] / rate } else { f64::INFINITY }
}

/// The state of the recurrence. Each column has step lengths of its own.
struct Descent<'a, const W: usize> {
    preconditioner: &'a Preconditioner,
    r: Vec<Row<W>>,
    direction: Vec<Row<W>>,
    /// `r'z`, the square of the preconditioned residual.
    energy: Row<W>,
}

impl<'a, const W: usize> Descent<'a, W> {
    fn new(preconditioner: &'a Preconditioner, mut r: Vec<Row<W>>) -> Self {
        let mut direction = vec![Row::ZERO; r.len()];
        let energy = preconditioner.apply(&mut r, &mut direction, |_, _| {});
        Self { preconditioner, r, direction, energy }
    }

    /// The logarithm of how many times each residual exceeds its target, or zero if it does not.
    fn gaps(&self, targets: [f64; W]) -> [f64; W] {
        std::array::from_fn(|k| match self.energy.0[k].abs().sqrt() {
            length if length <= targets[k] => 0.0,
            length if length.is_finite() => (length / targets[k]).ln(),
            _ => f64::INFINITY,
        })
    }

    /// The first step, in which the `probes` move from zero to where `x` has them. That finds
    /// their residuals without a sweep of their own.
    fn launch(&mut self, reduced: &Reduced, probes: usize, active: [bool; W], x: &mut [Row<W>]) {
        for (direction, x) in self.direction.iter_mut().zip(x.iter_mut()) {
            direction.0[..probes].swap_with_slice(&mut x.0[..probes]);
        }
        self.step(reduced, probes, active, x);
    }

    /// The first `whole` columns go all the way along their directions.
    fn step(&mut self, reduced: &Reduced, whole: usize, active: [bool; W], x: &mut [Row<W>]) {
        let ratios = |above: Row<W>, below: Row<W>| {
            let ratio = |k: usize| {
                if active[k] && below.0[k] > 0.0 { above.0[k] / below.0[k] } else { 0.0 }
            };
            Row(std::array::from_fn(ratio))
        };
        let (direction, mut image) = (&self.direction, reduced.apply_panel(&self.direction));
        let curvature = total(by_runs(
            &mut image,
            #[inline(always)]
            |first, image| {
                let mut sum = Row::ZERO;
                image.iter().zip(&direction[first..]).for_each(|(a, b)| sum.add_each(a, b));
                sum
            },
        ));
        let mut forward = ratios(self.energy, curvature);
        forward.0[..whole].fill(1.0);
        let energy = self.preconditioner.apply(
            &mut self.r,
            &mut image,
            #[inline(always)]
            |r, image| advance(r, forward.times(-1.0), image),
        );
        let memory = ratios(energy, self.energy);
        for (vector, steps) in [(x, forward), (&mut image, memory)] {
            by_runs(
                vector,
                #[inline(always)]
                |first, run| advance(run, steps, &direction[first..]),
            );
        }
        (self.direction, self.energy) = (image, energy);
    }
}

/// Moves each column of `vector` by its own step along `direction`.
#[inline(always)]
fn advance<const W: usize>(vector: &mut [Row<W>], steps: Row<W>, direction: &[Row<W>]) {
    vector.iter_mut().zip(direction).for_each(|(row, along)| row.add_each(&steps, along));
}
