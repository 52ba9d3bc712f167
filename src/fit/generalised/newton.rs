//! Newton's method on the log-likelihood.
//!
//! A step is the weighted regression of the working residual on everything. It solves for the change
//! and not for the coefficients, so the solver's error shrinks with the step, and the next one mends
//! it. The iteration ends when a step would move no row's linear predictor by more than the
//! tolerance. Unlike a test on the deviance, that sees a level however light it is.

use super::precision::Precision;
use super::start::{Coefficients, Heaviest};
use super::theta;
use crate::design::Working;
use crate::effects::Warm;
use crate::error::{Error, Result};
use crate::family::Information;
use crate::fit::problem::{Clock, Problem, Solved};
use crate::likelihood::{Gradient, Loss, Moves, Point, Reach};
use crate::model::{Convergence, Family, Solver};
use crate::normal::KnownCells;

/// A step is a direction of separation if it moves rows outwards by this much, and none inwards by
/// more than this share of that.
const SEPARATING: f64 = 1e-2;
pub(super) const UNOPPOSED: f64 = 1e-9;
/// A step that does not raise the likelihood is halved, and at once cut to move no row beyond this.
const LONGEST_RETRY: f64 = 8.0;
const MOST_RETRIES: usize = 40;
/// A loss may rise by this share through rounding.
const LOSS_ROUNDING: f64 = 1e-12;
/// After a step that moves a row this far, some levels may be far from their own rows' means.
const UNBALANCING: f64 = 2.0;
/// So many chord steps cost about half of the two Newton steps that they replace.
const MOST_CHORDS: usize = 4;
/// Working residuals are rounding error below this share of the predictors' unit.
const EXACT: f64 = 1e-13;

pub(super) struct Maximum {
    /// The last step's regression, with the earlier steps' slopes as its base.
    pub(super) solved: Solved,
    /// The estimates, which include that step.
    pub(super) point: Point,
    pub(super) steps: usize,
}

struct Newton<'n, 'a, 'c> {
    problem: &'n mut Problem<'a>,
    clock: &'n mut Clock<'c>,
    family: Family,
    /// The share of a move outwards below which those inwards count for nothing.
    unopposed: f64,
    at: Coefficients,
    /// Whether only the effects move.
    holds_slopes: bool,
    /// The regressors that the first step kept.
    kept: Vec<usize>,
    steps: usize,
    /// How far the last step moved a row, or τ.
    last_move: f64,
}

pub(super) fn maximise(
    problem: &mut Problem<'_>,
    family: Family,
    unopposed: f64,
    clock: &mut Clock<'_>,
) -> Result<Maximum> {
    let (control, mut at) = (clock.control, Coefficients::start(problem));
    if family != Family::Gaussian {
        for Heaviest { effect, code } in at.balance(problem, family, control)? {
            problem.replace_light_reference(effect, code);
            at.zero_references(problem);
        }
    }
    Newton { unopposed, ..Newton::new(problem, family, at, clock) }.finish()
}

/// The maximum over the effects alone, with the slopes of `at`.
pub(super) fn maximise_effects(
    problem: &mut Problem<'_>,
    family: Family,
    at: Coefficients,
    clock: &mut Clock<'_>,
) -> Result<Maximum> {
    Newton { holds_slopes: true, ..Newton::new(problem, family, at, clock) }.finish()
}

impl<'n, 'a, 'c> Newton<'n, 'a, 'c> {
    fn new(
        problem: &'n mut Problem<'a>,
        family: Family,
        at: Coefficients,
        clock: &'n mut Clock<'c>,
    ) -> Self {
        Self {
            problem,
            clock,
            family,
            unopposed: UNOPPOSED,
            at,
            holds_slopes: false,
            kept: Vec::new(),
            steps: 0,
            last_move: f64::INFINITY,
        }
    }

    fn finish(mut self) -> Result<Maximum> {
        let maximum = self.run();
        self.problem.cells = KnownCells::default();
        self.clock.control.announce_step(0);
        maximum
    }

    fn run(&mut self) -> Result<Maximum> {
        let Convergence { tolerance, most_steps } = self.problem.models[0].convergence;
        // By convention, the errors rest on the expected information but for the negative binomial's.
        let has_one_information = !matches!(self.family, Family::Probit | Family::Gamma);
        let (mut warm, mut information) = (None, Information::Observed);
        let mut precision = Precision::Full;
        while self.steps < most_steps {
            let point = self.at.point(self.problem, self.family, information);
            let solved = self.regress(&point, warm.as_ref())?;
            let step = self.step_of(&solved, point)?;
            let reach = self.reach(&step)?;
            let unit = if self.family == Family::Gaussian { reach.outcome } else { 1.0 };
            self.last_move = (reach.largest() / unit).max(step.log_theta.abs());

            let is_grounded = self.at.are_grounded(&solved);
            let is_reported = has_one_information || information == Information::Expected;
            if self.last_move <= tolerance
                && is_reported
                && is_grounded
                && precision.serves(&solved)
            {
                return Ok(self.conclude(solved, &step, unit));
            }
            self.refuse_divergence(reach)?;
            self.advance(&step, reach)?;
            if !self.at.are_grounded(&solved) {
                self.at.ground(&solved.system, self.clock.control)?;
            }
            // Newton's next step is about the square of this one.
            let is_near =
                self.last_move <= 0.1 * tolerance.sqrt() || self.take_chords(&solved, tolerance)?;
            information =
                if is_near && !is_reported { Information::Expected } else { Information::Observed };
            precision = Precision::after(&solved, self.steps, reach, self.last_move, tolerance);
            warm = Some(precision.start(&solved, self.last_move));
        }
        Err(self.failure(format!(
            "its last step still moved a row's linear predictor by {:.1e}; allow more steps \
             (iwls_maxiter) or a wider tolerance (iwls_tol)",
            self.last_move
        )))
    }

    /// Goes the rest of the way with the factor of the `last` step, if that is near enough to do so.
    ///
    /// That step moved no row further than m, and so changed no weight by much more than that share.
    /// It left an error of m²/2, which each of these *chord* steps multiplies by m.
    fn take_chords(&mut self, last: &Solved, tolerance: f64) -> Result<bool> {
        let (system, regression, control) =
            (&last.system, &last.regressions[0], self.clock.control);
        let has_factor = system.effects.report().solver != Solver::Iterative;
        let is_plain = !matches!(self.family, Family::Gaussian | Family::NegativeBinomial)
            && !self.holds_slopes
            && !system.design.layout.has_slopes();
        let suffices = |&chords: &usize| self.last_move.powi(2 + chords as i32) <= 2.0 * tolerance;
        let Some(chords) = (1..=MOST_CHORDS).find(suffices).filter(|_| has_factor && is_plain)
        else {
            return Ok(false);
        };
        for _ in 0..chords {
            let gradient = self.problem.rows.run(&Gradient(self.point(&self.at)), control)?;
            let step = Coefficients {
                by_coordinate: regression.solve(system, &gradient, control)?,
                slopes: regression.solve_variables(system, &gradient, control)?,
                log_theta: 0.0,
            };
            self.at.add(1.0, &step);
        }
        Ok(true)
    }

    fn failure(&self, cause: impl Into<String>) -> Error {
        Error::NotConverged { steps: self.steps, cause: cause.into() }
    }

    /// The regression of the working residual at `point`.
    fn regress(&mut self, point: &Point, warm: Option<&Warm>) -> Result<Solved> {
        const VANISHED: &str = "some rows' weights have all but vanished, as they do when the \
                                regressors and effects predict those outcomes perfectly";
        self.steps += 1;
        self.clock.control.announce_step(self.steps);
        self.clock.next("solve", "building the normal equations");
        let working = Working { iterate: Some(point.iterate.clone()), ..point.layout.working };
        let mut solved = match self.problem.solve(working, warm, self.clock) {
            Err(Error::Solver(cause)) if self.steps > 1 => {
                return Err(self.failure(format!("{VANISHED} ({cause})")));
            }
            Err(Error::Column { .. })
                if self.steps == 1 && self.problem.design().offset.is_some() =>
            {
                let cause = "the means overflow; an offset is on the scale of the linear predictor, \
                             so it is the logarithm of an exposure";
                return Err(self.failure(cause));
            }
            solved => solved?,
        };
        if self.holds_slopes {
            solved.regressions[0].zero_slopes(&solved.system);
        }
        let kept = &solved.regressions[0].kept;
        if self.steps == 1 {
            self.kept.clone_from(kept);
        }
        if *kept == self.kept { Ok(solved) } else { Err(self.failure(VANISHED)) }
    }

    fn step_of(&self, solved: &Solved, mut point: Point) -> Result<Coefficients> {
        let (system, regression) = (&solved.system, &solved.regressions[0]);
        let mut slopes = vec![0.0; self.at.slopes.len()];
        regression.kept.iter().zip(&regression.slopes).for_each(|(&j, &slope)| slopes[j] = slope);
        let by_coordinate = regression.fitted(system);
        let mut step = Coefficients { by_coordinate, slopes, log_theta: 0.0 };
        if self.family == Family::NegativeBinomial {
            let (rows, control) = (&self.problem.rows, self.clock.control);
            point.layout.bases.clone_from(&system.design.layout.bases);
            theta::extend(&mut step, point, (system, regression), rows, control)?;
        }
        system.design.layout.report(&mut step.by_coordinate, 1);
        Ok(step)
    }

    fn point(&self, at: &Coefficients) -> Point {
        at.point(self.problem, self.family, Information::Observed)
    }

    fn reach(&self, step: &Coefficients) -> Result<Reach> {
        self.clock.control.announce("measuring the step");
        Moves(self.point(step)).reach(&self.problem.rows, self.clock.control)
    }

    /// Fails if the likelihood has no maximum.
    fn refuse_divergence(&self, reach: Reach) -> Result<()> {
        let outcome = &self.problem.models[0].outcome;
        if reach.outwards > SEPARATING && reach.inwards <= self.unopposed * reach.outwards {
            return Err(self.failure(format!(
                "the regressors and effects predict {outcome:?} perfectly in some rows \
                 (separation), so some estimates are infinite; the separation check drops those rows"
            )));
        }
        if self.at.log_theta.exp() > theta::UNBOUNDED * reach.outcome.max(1.0) {
            return Err(self.failure(format!(
                "theta grows without bound, because {outcome:?} varies no more about its fitted \
                 means than a Poisson outcome would; fit a Poisson model"
            )));
        }
        Ok(())
    }

    /// The longest move that is sure to raise the likelihood, given how fast the weights change.
    fn safe_move(&self) -> f64 {
        match self.family {
            Family::Gaussian => f64::INFINITY,
            Family::Poisson | Family::Logit | Family::Gamma => 1.5,
            Family::Probit => 0.25,
            Family::NegativeBinomial => 0.05,
        }
    }

    /// Takes as much of the step as raises the likelihood.
    fn advance(&mut self, step: &Coefficients, reach: Reach) -> Result<()> {
        let is_safe = self.last_move <= self.safe_move();
        let share = if is_safe { 1.0 } else { self.search(step, reach)? };
        self.at.add(share, step);
        let has_exact_balance = matches!(self.family, Family::Poisson | Family::Gamma);
        if has_exact_balance && share * reach.largest() > UNBALANCING {
            self.at.balance(self.problem, self.family, self.clock.control)?;
        }
        Ok(())
    }

    fn search(&self, step: &Coefficients, reach: Reach) -> Result<f64> {
        let loss = |at: &Coefficients| -> Result<f64> {
            Ok(self.problem.rows.run(&Loss(self.point(at)), self.clock.control)?[0])
        };
        let (before, mut share) = (loss(&self.at)?, 1.0);
        for _ in (0..MOST_RETRIES).filter(|_| reach.largest().is_finite()) {
            let mut trial = self.at.clone();
            trial.add(share, step);
            if loss(&trial)? <= before + LOSS_ROUNDING * before.abs() {
                return Ok(share);
            }
            share = (share / 2.0).min(LONGEST_RETRY / reach.largest());
        }
        Err(self.failure("no step raises the likelihood; rescale the regressors or the offset"))
    }

    fn conclude(&mut self, mut solved: Solved, step: &Coefficients, unit: f64) -> Maximum {
        let regression = &mut solved.regressions[0];
        regression.base = regression.kept.iter().map(|&j| self.at.slopes[j]).collect();
        regression.is_exact =
            regression.rss.sqrt() <= EXACT * unit * solved.system.total_weight.sqrt();
        self.at.add(1.0, step);
        Maximum { solved, point: self.point(&self.at), steps: self.steps }
    }
}
