//! Finds the rows that some combination of regressors and effects predicts perfectly.
//!
//! Such a combination z is a *certificate*: it is zero in the rows that a finite predictor fits, and
//! in no other row does it point away from the infinity that would fit. The likelihood rises along
//! it for ever. So a fit that converges has none, and only one that heads outwards is searched.
//!
//! The search minimises the [squared hinge](Hinge) by Newton's method. Adding a certificate would
//! lower the loss of any separated row that had one, so a candidate with a loss at the minimum is
//! bounded. The next round holds those at zero too. Once no loss is left, z is a certificate for all
//! the separated rows, and a wide gap parts them from the others.
//!
//! A step is one weighted regression and a pass or two. It takes 3 to 40 of them in a few rounds, and
//! each round adds a vector of coefficients to the state.

use std::sync::Arc;

use super::newton::{Maximum, UNOPPOSED, maximise};
use super::start::Coefficients;
use crate::design::{Hinge, Iterate, Layout, Round, Working};
use crate::error::{Error, Result};
use crate::family::Information;
use crate::fit::problem::{Clock, Problem};
use crate::likelihood::{AlongHinge, Point, Trial};
use crate::matrix::axpy;
use crate::model::Family;
use crate::rows::{Certificate, CountGraph, Summand};
use crate::thresholds::Threshold;

/// The search begins when a step moves no row inwards by more than this share of its move outwards.
/// That is long before a solver could lose sight of the separated rows' weights.
const SUSPECT: f64 = 1e-4;
/// A probit's steps outwards are short, so a wider tolerance than this may take one for convergence.
const SHORTEST_STEP: f64 = 1e-2;
/// A certificate is within this of zero in the bounded rows, and at least a half in the others.
const ZERO: f64 = 1e-7;
/// A round ends when no residual changes by more than this share of the largest shortfall, or by more
/// than rounding. A shortfall counts from a hundred times as much.
const SETTLED: f64 = 1e-6;
const ROUNDING: f64 = 1e-13;
/// A share of a step is good enough when it leaves this much of the loss's slope.
const FLAT: f64 = 1e-2;
const MOST_STEPS: usize = 300;
const MOST_TRIALS: usize = 30;
/// The graph of two effects is searched first if each has more levels than this.
const MANY_LEVELS: Threshold = Threshold::new(2_000);

/// What dropping separated rows took from a problem.
pub(in crate::fit) struct Separation {
    pub(in crate::fit) certificate: Certificate,
    /// The regressors that had an estimate while those rows were in.
    pub(in crate::fit) terms: Vec<String>,
}

/// The maximum of the likelihood, on the rows that are not separated.
pub(super) fn maximise_finite<'a>(
    mut problem: Problem<'a>,
    family: Family,
    clock: &mut Clock<'_>,
) -> Result<(Problem<'a>, Maximum)> {
    let model = &problem.models[0];
    let has_bounds = !matches!(family, Family::Gaussian | Family::Gamma);
    let is_loose = family == Family::Probit && model.convergence.tolerance > SHORTEST_STEP;
    if model.keep_separated || !has_bounds {
        let maximum = maximise(&mut problem, family, UNOPPOSED, clock)?;
        return Ok((problem, maximum));
    }
    if let Some(certificate) = by_two_effects(&problem, family, clock)? {
        let separation = Separation { certificate, terms: Vec::new() };
        problem = problem.without_rows(separation, clock.control)?;
    }
    loop {
        let converged = match maximise(&mut problem, family, SUSPECT, clock) {
            Ok(maximum) if !is_loose => return Ok((problem, maximum)),
            Ok(maximum) => Some(maximum),
            Err(Error::NotConverged { .. }) => None,
            Err(error) => return Err(error),
        };
        if let Some(separation) = search(&mut problem, family, clock)? {
            problem = problem.without_rows(separation, clock.control)?;
            continue;
        }
        let again = || maximise(&mut problem, family, UNOPPOSED, clock);
        let maximum = converged.map_or_else(again, Ok)?;
        return Ok((problem, maximum));
    }
}

/// What the two largest effects of a count separate, if a regression on them is dear.
fn by_two_effects(
    problem: &Problem<'_>,
    family: Family,
    clock: &Clock<'_>,
) -> Result<Option<Certificate>> {
    let effects = problem.design().layout.effects().iter();
    let large =
        effects.filter(|effect| effect.scale.is_empty() && effect.levels > MANY_LEVELS.get());
    let factors: Vec<usize> = large.map(|effect| effect.factor).collect();
    let Some(&factors) = factors.first_chunk().filter(|_| !family.is_binary()) else {
        return Ok(None);
    };
    clock.control.announce("looking for separation");
    CountGraph { outcome: problem.outcome(), factors }.certificate(&problem.rows, clock.control)
}

/// `None` if no row is separated, or if rounding leaves that undecided. The fit then fails if any is.
fn search(
    problem: &mut Problem<'_>,
    family: Family,
    clock: &mut Clock<'_>,
) -> Result<Option<Separation>> {
    let start = Coefficients::start(problem).point(problem, family, Information::Observed);
    let layout = Layout { working: Working::default(), ..start.layout };
    let (mut hinge, mut coefficients) = (Arc::new(Hinge::default()), vec![0.0; layout.order()]);
    let mut terms = None;
    for _ in 0..MOST_STEPS {
        let iterate = Arc::new(Iterate {
            coefficients: coefficients.clone(),
            hinge: Some(hinge.clone()),
            ..*start.iterate
        });
        clock.next("solve", "looking for separation");
        let working = Working { iterate: Some(iterate.clone()), ..Working::default() };
        let solved = match problem.solve(working, None, clock) {
            Err(Error::Solver(_)) => return Ok(None),
            solved => solved?,
        };
        let (system, regression) = (&solved.system, &solved.regressions[0]);
        let names = regression.kept.iter().map(|&j| system.design.variables[j].name.clone());
        terms.get_or_insert_with(|| names.collect());
        let mut step = regression.fitted(system);
        system.design.layout.report(&mut step, 1);
        drop(solved);

        clock.control.announce("looking for separation");
        let point = Point { layout: layout.clone(), iterate };
        let mut along = AlongHinge { point, step, share: 1.0 };
        let trial = line_search(&mut along, problem, clock)?;
        axpy(&mut coefficients, along.share, &along.step);
        if trial.candidates == 0.0 || !trial.descent.is_finite() {
            break;
        }
        if trial.shortfall <= 0.5 && trial.departure <= ZERO {
            let certificate = certificate(&layout, &coefficients);
            return Ok(Some(Separation { certificate, terms: terms.unwrap_or_default() }));
        }
        let precision = SETTLED * trial.shortfall + ROUNDING;
        if trial.change <= precision {
            let slack = 100.0 * precision;
            if trial.shortfall <= slack {
                break;
            }
            let round = Round { coefficients: coefficients.clone(), slack };
            drop(along);
            Arc::make_mut(&mut hinge).rounds.push(round);
        }
    }
    Ok(None)
}

/// Moves the share to the least loss, by Newton's method within a bracket.
///
/// The `change` of the result is the largest of any trial, so that a short share does not pass for a
/// minimum.
fn line_search(along: &mut AlongHinge, problem: &Problem<'_>, clock: &Clock<'_>) -> Result<Trial> {
    let (mut low, mut high) = (0.0, f64::INFINITY);
    let mut trial = along.trial(&problem.rows, clock.control)?;
    for _ in 1..MOST_TRIALS {
        let is_flat = trial.descent.abs() <= FLAT * trial.first_descent.abs();
        if is_flat || trial.change <= SETTLED * trial.shortfall + ROUNDING {
            break;
        }
        *(if trial.descent > 0.0 { &mut low } else { &mut high }) = along.share;
        along.share = match along.share + trial.descent / trial.curvature {
            share if low < share && share < high => share,
            _ => (2.0 * along.share).min((low + high) / 2.0),
        };
        let next = along.trial(&problem.rows, clock.control)?;
        trial = Trial { change: next.change.max(trial.change), ..next };
    }
    Ok(trial)
}

fn certificate(layout: &Layout, coefficients: &[f64]) -> Certificate {
    let keyed = layout.keyed.iter().map(|block| Summand {
        factor: Some(block.factor),
        coefficients: coefficients[block.range()].to_vec(),
        numbers: block.scale.clone(),
        shift: 0.0,
    });
    let dense = layout.dense.iter().zip(&coefficients[layout.dense_offset..]);
    let dense = dense.map(|(product, &coefficient)| Summand {
        factor: None,
        coefficients: vec![coefficient],
        numbers: product.numbers.clone(),
        shift: product.shift,
    });
    Certificate { summands: keyed.chain(dense).collect() }
}
