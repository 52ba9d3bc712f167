//! The recurrence of conjugate gradients, and when it stops.
//!
//! A step costs one product with `S` and one with the preconditioner, for a whole panel. Each column
//! has step lengths of its own.

use std::ops::Range;

use super::{Preconditioner, Scaling, by_runs};
use crate::control::Control;
use crate::effects::schur::{Room, Schur};
use crate::error::Result;
use crate::matrix::panel::{Row, load, panels, store, with_width};
use crate::matrix::{Matrix, release, zeroed};

/// The relative residual at which a quick iteration stops. A slow one, whose error is a larger
/// multiple of its residual, goes further.
const TOLERANCE: f64 = 1e-12;
/// The residual that is put down to rounding, as a share of `diag(C) x`: at first, and after each
/// restart. A level with many links sums many terms, and no restart can remove their rounding.
const ATTAINABLE: [f64; 4] = [8.0 * f64::EPSILON, 2e-14, 2e-13, 2e-12];

#[derive(PartialEq)]
pub(in crate::effects) enum Outcome {
    Converged,
    /// The probe was left with a null vector, so the other columns were abandoned.
    Singular,
    Stalled,
}

/// The relative residuals at which an iteration may stop early: for all columns, and for each.
#[derive(Clone, Copy)]
struct Goal<'a> {
    loose: Option<f64>,
    enough: &'a [f64],
}

/// How far a panel has come.
#[derive(Clone, Copy)]
pub(in crate::effects) struct Progress {
    pub(in crate::effects) steps: usize,
    /// The steps that it is expected still to need.
    pub(in crate::effects) remaining: f64,
}

/// Owns the matrix, whose entries it may form as the steps add up, and can call the iteration off.
pub(in crate::effects) trait Supervisor {
    fn schur(&self) -> &Schur;

    fn should_go_on(&mut self, progress: Progress) -> Result<bool>;
}

pub(in crate::effects) struct Iteration<'a, P> {
    pub(in crate::effects) supervisor: &'a mut dyn Supervisor,
    pub(in crate::effects) preconditioner: &'a P,
    pub(in crate::effects) scaling: Scaling<'a>,
    pub(in crate::effects) control: &'a Control,
    /// The most steps that any panel has taken.
    pub(in crate::effects) steps: usize,
}

impl<P: Preconditioner> Iteration<'_, P> {
    /// Solves `S x = b`, and leaves the true residual in `b`.
    ///
    /// The first `probes` columns have `b = 0` and start from the given `x`, so that only its part
    /// in the null space remains. The others start from `x` too, which is zero at grounded levels.
    pub(in crate::effects) fn solve(
        &mut self,
        b: &mut Matrix,
        x: &mut Matrix,
        probes: usize,
    ) -> Result<Outcome> {
        self.solve_within(b, x, probes, None)
    }

    /// The same, where a column needs no less than its relative residual in `enough`.
    pub(in crate::effects) fn solve_roughly(
        &mut self,
        b: &mut Matrix,
        x: &mut Matrix,
        probes: usize,
        enough: &[f64],
    ) -> Result<Outcome> {
        self.solve_panels(b, x, probes, Goal { loose: None, enough })
    }

    /// The same, or only to a `loose` relative residual. That is far above what rounding leaves, so
    /// no true residual is formed, and `b` stays as it is.
    pub(in crate::effects) fn solve_within(
        &mut self,
        b: &mut Matrix,
        x: &mut Matrix,
        probes: usize,
        loose: Option<f64>,
    ) -> Result<Outcome> {
        self.solve_panels(b, x, probes, Goal { loose, enough: &[] })
    }

    fn solve_panels(
        &mut self,
        b: &mut Matrix,
        x: &mut Matrix,
        probes: usize,
        goal: Goal<'_>,
    ) -> Result<Outcome> {
        for panel in panels(b.cols) {
            let probes = probes.saturating_sub(panel.start).min(panel.len());
            let outcome = with_width!(panel, self.solve_panel::<W>(b, x, &panel, probes, goal))?;
            if outcome != Outcome::Converged {
                return Ok(outcome);
            }
        }
        Ok(Outcome::Converged)
    }

    /// `b - S x`.
    fn residual<const W: usize>(&self, b: &[Row<W>], x: &[Row<W>]) -> Vec<Row<W>> {
        let mut r = self.supervisor.schur().times_panel(x);
        by_runs(&mut r, |first, r| {
            for (r, b) in r.iter_mut().zip(&b[first..]) {
                *r = r.times(-1.0);
                r.add(1.0, b);
            }
        });
        r
    }

    /// The length of each column of `diag(C) x`, with which the rounding of `S x` grows.
    fn sizes<const W: usize>(&self, x: &[Row<W>]) -> [f64; W] {
        let weights = self.supervisor.schur().weights();
        self.scaling.lengths(|j| x[j].times(weights[j]))
    }

    fn solve_panel<const W: usize>(
        &mut self,
        sides: &mut Matrix,
        solution: &mut Matrix,
        panel: &Range<usize>,
        probes: usize,
        Goal { loose, enough }: Goal<'_>,
    ) -> Result<Outcome> {
        let (scaling, preconditioner) = (self.scaling, self.preconditioner);
        let (b, mut x) = (load::<W>(sides, panel), load::<W>(solution, panel));
        let (noise, start) = (self.supervisor.schur().noise(), self.sizes(&x));
        // A lone probe may have taken some steps already, so its first size is taken as expected.
        let unit = if probes == 1 {
            [scaling.probe_size(self.supervisor.schur().weights()); W]
        } else {
            start
        };
        let given = scaling.lengths(|j| b[j]);
        let targets = |steps: usize| -> [f64; W] {
            let tolerance = (TOLERANCE / (1.0 + (steps as f64 / 20.0).powi(2))).max(1e-15);
            let tolerance = loose.unwrap_or(tolerance);
            let own =
                |k: usize| enough.get(panel.start + k).map_or(tolerance, |own| own.max(tolerance));
            std::array::from_fn(|k| if k < probes { noise * unit[k] } else { own(k) * given[k] })
        };
        let warm = start[probes..].iter().any(|&size| size != 0.0);
        let first_residual = if warm { self.residual(&b, &x) } else { b.clone() };
        let mut recurrence = Recurrence::new(preconditioner, scaling.grounded, first_residual);
        if probes > 0 && !warm {
            let active = recurrence.gaps(targets(0)).map(|gap| gap > 0.0);
            recurrence.launch(self.supervisor.schur(), probes, active, &mut x);
            self.steps = self.steps.max(1);
        }
        // A lone probe only has to show whether anything is left of it.
        let lone = probes == 1 && panel.len() > 1;
        let (mut watching, mut history) = (lone, Vec::new());
        for attainable in ATTAINABLE {
            loop {
                self.control.check()?;
                let mut gaps = recurrence.gaps(targets(history.len()));
                watching = watching && scaling.is_left(|j| x[j].0[0]);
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
                let progress = Progress { steps: history.len() - 1, remaining: forecast(&history) };
                if !gap.is_finite() || !self.supervisor.should_go_on(progress)? {
                    store(&x, solution, panel);
                    return Ok(Outcome::Stalled);
                }
                recurrence.step(self.supervisor.schur(), 0, gaps.map(|gap| gap > 0.0), &mut x);
                self.steps = self.steps.max(usize::from(probes > 0) + history.len());
            }
            if loose.is_some() {
                store(&x, solution, panel);
                return Ok(Outcome::Converged);
            }
            // The recurrence's room goes first, or the product's would come on top of it.
            let last = recurrence.into_residual();
            let r = if probes < panel.len() { self.residual(&b, &x) } else { last };
            let (lengths, sizes) = (scaling.lengths(|j| r[j]), self.sizes(&x));
            let targets = targets(history.len());
            if (probes..W).all(|k| lengths[k] <= 4.0 * targets[k] + attainable * sizes[k]) {
                store(&x, solution, panel);
                store(&r, sides, panel);
                [b, x, r].into_iter().for_each(release);
                return Ok(Outcome::Converged);
            }
            recurrence = Recurrence::new(preconditioner, scaling.grounded, r);
        }
        Ok(Outcome::Stalled)
    }
}

/// The steps still needed at the rate of the later half of those taken.
fn forecast(gaps: &[f64]) -> f64 {
    let taken = gaps.len() - 1;
    let span = taken.div_ceil(2);
    let rate = (gaps[taken - span] - gaps[taken]) / span as f64;
    if rate > 0.0 { gaps[taken] / rate } else { f64::INFINITY }
}

struct Recurrence<'a, P, const W: usize> {
    preconditioner: &'a P,
    grounded: &'a [bool],
    r: Vec<Row<W>>,
    direction: Vec<Row<W>>,
    /// `r'z`, where `z` is the preconditioned residual.
    r_dot_z: Row<W>,
    /// Room that each step reuses.
    spare: Vec<Row<W>>,
    for_products: Room<W>,
}

impl<'a, P: Preconditioner, const W: usize> Recurrence<'a, P, W> {
    fn new(preconditioner: &'a P, grounded: &'a [bool], mut r: Vec<Row<W>>) -> Self {
        clear_grounded(&mut r, grounded);
        let (mut z, spare) = (zeroed(r.len()), zeroed(r.len()));
        let mut recurrence = Self {
            preconditioner,
            grounded,
            r,
            direction: Vec::new(),
            r_dot_z: Row::ZERO,
            spare,
            for_products: Room::default(),
        };
        recurrence.r_dot_z = recurrence.precondition(&mut z);
        Self { direction: z, ..recurrence }
    }

    fn into_residual(self) -> Vec<Row<W>> {
        [self.direction, self.spare].into_iter().for_each(release);
        self.r
    }

    /// Sets `z` to the preconditioned residual, and returns `r'z`.
    fn precondition(&self, z: &mut [Row<W>]) -> Row<W> {
        self.preconditioner.apply(&self.r, z);
        total(by_runs(
            z,
            #[inline(always)]
            |first, z| {
                clear_grounded(z, &self.grounded[first..]);
                dot(&self.r[first..], z)
            },
        ))
    }

    /// The logarithm of how many times each residual exceeds its target, or zero if it does not.
    fn gaps(&self, targets: [f64; W]) -> [f64; W] {
        std::array::from_fn(|k| match self.r_dot_z.0[k].abs().sqrt() {
            length if length <= targets[k] => 0.0,
            length if length.is_finite() => (length / targets[k]).ln(),
            _ => f64::INFINITY,
        })
    }

    /// The first step, in which the `probes` move from zero to where `x` has them. That finds
    /// their residuals without a product of their own.
    fn launch(&mut self, schur: &Schur, probes: usize, active: [bool; W], x: &mut [Row<W>]) {
        for (direction, x) in self.direction.iter_mut().zip(x.iter_mut()) {
            direction.0[..probes].swap_with_slice(&mut x.0[..probes]);
        }
        self.step(schur, probes, active, x);
    }

    /// The first `whole` columns go all the way along their directions.
    fn step(&mut self, schur: &Schur, whole: usize, active: [bool; W], x: &mut [Row<W>]) {
        let ratios = |above: Row<W>, below: Row<W>| {
            let ratio = |k: usize| {
                if active[k] && below.0[k] > 0.0 { above.0[k] / below.0[k] } else { 0.0 }
            };
            Row(std::array::from_fn(ratio))
        };
        let mut image = std::mem::take(&mut self.spare);
        schur.multiply(&self.direction, &mut self.for_products, &mut image);
        let curvature = total(by_runs(
            &mut image,
            #[inline(always)]
            |first, image| dot(image, &self.direction[first..]),
        ));
        let mut alpha = ratios(self.r_dot_z, curvature);
        alpha.0[..whole].fill(1.0);
        by_runs(
            &mut self.r,
            #[inline(always)]
            |first, r| {
                advance(r, alpha.times(-1.0), &image[first..]);
                clear_grounded(r, &self.grounded[first..]);
            },
        );
        let mut z = image;
        let r_dot_z = self.precondition(&mut z);
        let beta = ratios(r_dot_z, self.r_dot_z);
        for (vector, lengths) in [(x, alpha), (&mut z, beta)] {
            by_runs(
                vector,
                #[inline(always)]
                |first, run| advance(run, lengths, &self.direction[first..]),
            );
        }
        self.spare = std::mem::replace(&mut self.direction, z);
        self.r_dot_z = r_dot_z;
    }
}

#[inline(always)]
fn clear_grounded<const W: usize>(vector: &mut [Row<W>], grounded: &[bool]) {
    for (row, _) in vector.iter_mut().zip(grounded).filter(|(_, grounded)| **grounded) {
        *row = Row::ZERO;
    }
}

#[inline(always)]
fn dot<const W: usize>(a: &[Row<W>], b: &[Row<W>]) -> Row<W> {
    let mut sum = Row::ZERO;
    a.iter().zip(b).for_each(|(a, b)| sum.add_each(a, b));
    sum
}

fn total<const W: usize>(parts: Vec<Row<W>>) -> Row<W> {
    let mut sum = Row::ZERO;
    parts.iter().for_each(|part| sum.add(1.0, part));
    sum
}

/// Moves each column of `vector` by its own length along `direction`.
#[inline(always)]
fn advance<const W: usize>(vector: &mut [Row<W>], lengths: Row<W>, direction: &[Row<W>]) {
    vector.iter_mut().zip(direction).for_each(|(row, along)| row.add_each(&lengths, along));
}
