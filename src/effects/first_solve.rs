//! The first solve under one set of weights: it readies a solver, grounds any further levels that
//! turn out to be dependent, and changes from iterating to a factor if that stalls.

use std::sync::Arc;

use super::direct::Factorisation;
use super::graph::Graph;
use super::iterative::{Chosen, Hierarchies, Iteration, Multilevel, Outcome, Scaling, Supervisor};
use super::light_references::{find_light, recentre};
use super::plan::Direct;
use super::rank::{Search, factor_and_ground, iterate_and_ground};
use super::schur::Schur;
use super::sides::RightSides;
use super::state::{Remedy, SolverState};
use super::watch::Watch;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::model::Solver;
use crate::parallel::both;

/// A factor's first solution is refined if its relative residual is above this.
const REFINE_ABOVE: f64 = 1e-14;

/// How the first solve went.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Report {
    /// What ran, so never `Auto`.
    pub(crate) solver: Solver,
    /// The largest true relative residual of a column, with `A` scaled to a unit diagonal.
    pub(crate) residual: f64,
    /// Steps of conjugate gradients, those before a change to a factor included.
    pub(crate) iterations: usize,
    /// The order of `S`.
    pub(crate) schur_order: usize,
}

/// What an iteration needs beside `S`.
pub(super) struct Preconditioned {
    pub(super) diagonal: Vec<f64>,
    pub(super) preconditioner: Chosen,
}

impl Preconditioned {
    fn new(
        schur: &mut Schur,
        graph: &Graph,
        known: Option<&Hierarchies>,
        control: &Control,
    ) -> Result<Self> {
        schur.prepare_products(control)?;
        let mut diagonal = schur.diagonal();
        for j in (0..diagonal.len()).filter(|&j| graph.grounded[j]) {
            if schur.is_rounding(j, diagonal[j]) {
                diagonal[j] = 0.0;
            }
        }
        let preconditioner = match known.cloned() {
            Some(known) => Chosen::Multilevel(Multilevel::with_hierarchies(known, &diagonal)),
            None => Chosen::first(schur, &diagonal, graph),
        };
        Ok(Self { diagonal, preconditioner })
    }

    pub(super) fn hierarchies(&self) -> Option<Hierarchies> {
        match &self.preconditioner {
            Chosen::Multilevel(multilevel) => Some(multilevel.hierarchies()),
            Chosen::Jacobi(_) | Chosen::GaussSeidel(_) => None,
        }
    }
}

/// A solver that has not seen a right-hand side yet.
enum Ready {
    Direct(Direct, Arc<Factorisation>),
    Iterative(Preconditioned),
}

/// A solution of the Schur complement's system.
struct Solution {
    x: Matrix,
    residual: Matrix,
}

/// The first solve under one set of weights.
pub(super) struct FirstSolve<'a> {
    pub(super) state: SolverState,
    pub(super) graph: &'a Graph,
    /// Among the levels of `S`. Unless they are `settled`, more may be found.
    pub(super) grounded: Vec<bool>,
    pub(super) settled: bool,
    pub(super) asked: Solver,
    /// The squared length of each column of the right-hand side, with `A` scaled to a unit diagonal.
    pub(super) sizes: Vec<f64>,
    /// By column, a relative residual that will do, or zero. Empty unless the levels are `settled`.
    pub(super) enough: &'a [f64],
    /// Those of a solve under similar weights, if it needed them.
    pub(super) hierarchies: Option<&'a Hierarchies>,
    pub(super) iterations: usize,
    pub(super) control: &'a Control,
}

/// What the first solve leaves.
pub(super) struct Solved {
    pub(super) solution: Matrix,
    pub(super) method: Option<Direct>,
    pub(super) preconditioned: Option<Preconditioned>,
    pub(super) report: Report,
}

impl FirstSolve<'_> {
    /// Solves for `rhs` with a factor, or by iterating from `start` if there is no `method`.
    pub(super) fn run(
        &mut self,
        method: Option<Direct>,
        rhs: RightSides<'_>,
        start: Option<&Matrix>,
    ) -> Result<Solved> {
        let (control, implicit) = (self.control, self.state.schur.clone());
        let (light, eliminated) = (find_light(&implicit, self.graph)?, implicit.eliminated());
        let (mut ready, b) = both(|| self.get_ready(method), || rhs.reduced(eliminated, control))?;
        let (Solution { mut x, residual }, method, preconditioned) = loop {
            match ready {
                Ready::Direct(method, factor) => {
                    break (self.solve_directly(&factor, &b)?, Some(method), None);
                }
                Ready::Iterative(mut preconditioned) => {
                    match self.iterate(&mut preconditioned, &b, start)? {
                        Ok(solution) => break (solution, None, Some(preconditioned)),
                        Err(successor) => ready = self.get_ready(Some(successor))?,
                    }
                }
            }
        };
        let report = Report {
            solver: match method {
                Some(Direct::Cholesky) => Solver::Cholesky,
                Some(Direct::Qr) => Solver::Qr,
                Some(Direct::Sparse) => Solver::Sparse,
                None => Solver::Iterative,
            },
            residual: self.relative(&residual, self.enough),
            iterations: self.iterations,
            schur_order: b.rows,
        };
        recentre(&self.state.schur, self.graph, &light, &self.grounded, &residual, &mut x);
        let solution = rhs.solution(eliminated, x, control)?;
        Ok(Solved { solution, method, preconditioned, report })
    }

    fn get_ready(&mut self, method: Option<Direct>) -> Result<Ready> {
        let Self { state, grounded, control, .. } = self;
        let Some(method) = method else {
            return Preconditioned::new(&mut state.schur, self.graph, self.hierarchies, control)
                .map(Ready::Iterative);
        };
        let factor = if self.settled {
            state.factorise_settled(method, grounded, control)?
        } else {
            factor_and_ground(state, method, grounded, control)?
        };
        Ok(Ready::Direct(method, factor))
    }

    fn solve_directly(&self, factor: &Factorisation, b: &Matrix) -> Result<Solution> {
        let (mut x, mut residual) = (Matrix::zeros(b.rows, b.cols), b.clone());
        for _ in 0..2 {
            factor.solve(&mut residual, self.control)?;
            x.add_scaled(1.0, &residual);
            residual = self.state.schur.times(&x, self.control)?;
            residual.data.iter_mut().zip(b.data.iter()).for_each(|(r, b)| *r = b - *r);
            if self.relative(&residual, &[]) <= REFINE_ABOVE {
                break;
            }
        }
        Ok(Solution { x, residual })
    }

    /// The solution, or else the factor that should take over.
    fn iterate(
        &mut self,
        Preconditioned { diagonal, preconditioner }: &mut Preconditioned,
        b: &Matrix,
        start: Option<&Matrix>,
    ) -> Result<std::result::Result<Solution, Direct>> {
        let (control, mut grounded) = (self.control, self.grounded.clone());
        // With three effects or slopes, a first column that is a probe shows whether any dependence is left.
        let mut probes = usize::from(!self.settled && self.state.schur.may_hide_dependence());
        let (zeros, mut resumed) = (Matrix::zeros(b.rows, b.cols), None);
        let (columns, may_coarsen) = (b.cols.clamp(1, 16), self.hierarchies.is_none());
        let mut watch = Watch::first(&mut self.state, self.asked, columns, may_coarsen, control);
        for attempt in 0.. {
            let scaling = Scaling { diagonal, grounded: &grounded };
            let afresh = || scaling.probes(attempt << 16, probes).beside(start.unwrap_or(&zeros));
            let mut x = resumed.take().unwrap_or_else(afresh);
            let mut sides = Matrix::zeros(b.rows, probes).beside(b);
            let mut iteration =
                Iteration { supervisor: &mut watch, preconditioner, scaling, control, steps: 0 };
            let outcome = iteration.solve_roughly(&mut sides, &mut x, probes, self.enough)?;
            self.iterations += iteration.steps;
            let probe_is_left = || probes > 0 && scaling.is_left(|j| x[(j, 0)]);
            if outcome == Outcome::Converged && !probe_is_left() {
                let wanted: Vec<usize> = (probes..x.cols).collect();
                self.grounded = grounded;
                return Ok(Ok(Solution { x: x.select(&wanted), residual: sides.select(&wanted) }));
            }
            if outcome != Outcome::Stalled {
                let first = (attempt << 16) + 1;
                match iterate_and_ground(
                    &mut watch,
                    preconditioner,
                    diagonal,
                    &mut grounded,
                    first,
                    control,
                )? {
                    Search::Found => continue,
                    Search::Exhausted => {
                        probes = 0;
                        continue;
                    }
                    Search::Stalled => {}
                }
            }
            match watch.remedy()? {
                Remedy::Factor(method) => return Ok(Err(method)),
                Remedy::Multilevel => {
                    let multilevel = Multilevel::new(watch.schur(), diagonal, &grounded, control)?;
                    *preconditioner = Chosen::Multilevel(multilevel);
                    resumed = (outcome == Outcome::Stalled).then_some(x);
                }
            }
        }
        unreachable!("each attempt grounds a level or uses up a remedy")
    }

    /// The largest ratio of a column of the Schur complement's residual to the right-hand side's.
    /// Those for which a larger one was `enough` do not count.
    fn relative(&self, residual: &Matrix, enough: &[f64]) -> f64 {
        let (weights, grounded) = (self.state.schur.weights(), &self.grounded);
        let scale = |j: usize| if grounded[j] { 0.0 } else { weights[j].recip() };
        let ratios = residual.squares(scale).into_iter().zip(&self.sizes).map(|(r, size)| r / size);
        let counts = |k: usize| enough.get(k).is_none_or(|&own| own == 0.0);
        ratios
            .enumerate()
            .filter(|&(k, _)| counts(k))
            .map(|(_, ratio)| ratio)
            .fold(0.0, f64::max)
            .sqrt()
    }
}
