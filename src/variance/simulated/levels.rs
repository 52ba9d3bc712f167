//! The diagonal of `A⁻MA⁻`, simulated until few enough standard errors of each effect would miss.
//!
//! After each panel of draws it takes the cheapest way on: more draws, further modes, a solve for
//! each of the worst levels, or the exact computation of them all.

use std::ops::Range;

use super::Tolerance;
use super::controls::Local;
use super::costs::Costs;
use super::modes::{effective_rank, of_references};
use super::noise::Noise;
use super::precision::{Margins, further_draws};
use super::signs::{PANEL, Signs};
use super::term::{Simulated, Term};
use crate::effects::{Effects, Ridge, SchurSystem};
use crate::error::Result;
use crate::matrix::{Matrix, tabulate};
use crate::parallel::those;
use crate::variance::meat::Meat;
use crate::variance::sandwich::Sandwich;

/// Modes are added, up to so many, while fewer directions than this hold what is left to simulate
/// and the plan costs more than so many panels. They are what makes levels miss together.
const MOST_MODES: usize = 64;
const FEW_DIRECTIONS: f64 = 40.0;
const WORTH_MODES: f64 = 3.0;
/// A variance within so many deviations of zero may be zero. Up to so many of those are solved for.
const UNRESOLVED: f64 = 3.0;
const MOST_UNRESOLVED: usize = 4 * PANEL;

/// The variance of each level with the slopes known.
pub(in crate::variance) struct Diagonal {
    pub(in crate::variance) values: Vec<f64>,
    /// The standard deviation of each value's simulation. Empty if none is simulated.
    pub(in crate::variance) deviations: Vec<f64>,
}

impl Diagonal {
    pub(in crate::variance) fn exact(values: Vec<f64>) -> Self {
        Self { values, deviations: Vec::new() }
    }
}

/// What is exact before the simulation.
pub(in crate::variance) struct Known<'k> {
    /// What a level's reported variance has beside its entry on the diagonal. Infinite for a level
    /// whose variance is not wanted.
    pub(in crate::variance) rest: &'k (dyn Fn(usize) -> f64 + Sync),
    /// The first effect's reference, and its entry.
    pub(in crate::variance) base: (usize, f64),
}

/// The `A⁻MA⁻` whose diagonal is sought.
struct Target<'s> {
    effects: &'s Effects,
    meat: Option<&'s Meat>,
    /// The terms of M, each with its weight.
    noises: Vec<(f64, Noise<'s>)>,
    costs: Costs<'s>,
}

struct Simulation<'s> {
    meat: Option<&'s Meat>,
    schur: &'s SchurSystem<'s>,
    costs: Costs<'s>,
    tolerance: Tolerance,
    terms: Vec<Term<'s>>,
    rest: Vec<f64>,
    base: usize,
    /// The sandwich's variance that is zero, for a level of weight one.
    zero: f64,
    /// The draws at the levels of `S`, and at the eliminated ones if those need no more.
    draws: usize,
    eliminated_draws: Option<usize>,
}

/// What is left to do.
struct Plan {
    draws: usize,
    cost: f64,
}

/// `None` if the exact computation turns out to be quicker.
pub(in crate::variance) fn simulate_diagonal(
    sandwich: Sandwich<'_>,
    meat: Option<&Meat>,
    known: &Known<'_>,
    tolerance: Tolerance,
) -> Result<Option<Diagonal>> {
    let noises = Noise::terms(sandwich, meat)?;
    if noises.is_empty() {
        return Ok(None);
    }
    let (effects, costs) = (&sandwich.system.effects, Costs::of_levels(sandwich)?);
    simulate(sandwich, Target { effects, meat, noises, costs }, known, tolerance)
}

/// The same for the inverse of the matrix of a `ridge`.
pub(in crate::variance) fn simulate_ridge(
    sandwich: Sandwich<'_>,
    ridge: &Ridge,
    known: &Known<'_>,
    tolerance: Tolerance,
) -> Result<Option<Diagonal>> {
    let costs = Costs::of_ridge(sandwich, ridge);
    if costs.rule_out(tolerance) {
        return Ok(None);
    }
    let noises = vec![(1.0, Noise::of_ridge(sandwich, ridge)?)];
    simulate(
        sandwich,
        Target { effects: &ridge.effects, meat: None, noises, costs },
        known,
        tolerance,
    )
}

fn simulate(
    sandwich: Sandwich<'_>,
    Target { effects, meat, noises, costs }: Target<'_>,
    known: &Known<'_>,
    tolerance: Tolerance,
) -> Result<Option<Diagonal>> {
    let control = sandwich.control;
    control.announce("simulating the levels' standard errors");
    let (schur, levels) = (SchurSystem::new(effects, control), effects.matrix().levels());
    let numbers = levels * (PANEL + 8 + 5 * noises.len())
        + schur.order() * (12 * PANEL + 2 * MOST_MODES * noises.len());
    let advice = "allow more memory, or use contrast for chosen levels";
    control.reserve(8 * numbers as u64, "simulating the levels' errors", advice)?;

    let (locals, (base, of_base)) = (Local::all(&schur), known.base);
    let error_variance = sandwich.regression.rss / sandwich.estimator.observations as f64;
    let term = |noise| {
        let mut term = Term::new(noise, &schur, &locals, error_variance, tolerance.relative)?;
        term.add_modes(of_references(&schur, base), true)?;
        Ok(term)
    };
    let mut simulation = Simulation {
        meat,
        schur: &schur,
        costs,
        tolerance,
        terms: noises.into_iter().map(term).collect::<Result<_>>()?,
        rest: tabulate(levels, known.rest),
        base,
        zero: sandwich.zero_variance(),
        draws: 0,
        eliminated_draws: None,
    };
    let Some(chosen) = simulation.run()? else { return Ok(None) };
    let mut diagonal = Diagonal {
        values: tabulate(levels, |level| simulation.estimate(level).value),
        deviations: tabulate(levels, |level| simulation.estimate(level).reported.sqrt()),
    };
    diagonal.values[base] = of_base;
    for chosen in chosen.chunks(PANEL) {
        for (&level, value) in chosen.iter().zip(simulation.solve_for(chosen)?) {
            (diagonal.values[level], diagonal.deviations[level]) = (value, 0.0);
        }
    }
    Ok(Some(diagonal))
}

impl Simulation<'_> {
    /// Draws as long as that pays, and returns the levels to solve for.
    fn run(&mut self) -> Result<Option<Vec<usize>>> {
        let matrix = self.schur.effects.matrix();
        let effects: Vec<Range<usize>> = matrix.ranges().collect();
        let mut signs = Signs::new(self.tolerance.seed);
        let mut scratch = Matrix::zeros(matrix.levels(), PANEL);
        loop {
            let (included, mut residuals) = (self.eliminated_draws.is_none(), Vec::new());
            for term in &mut self.terms {
                signs = signs.branch(1);
                residuals.push(term.draw(signs, &mut scratch, included)?);
            }
            self.draws += PANEL;
            let open = &effects[usize::from(!included)..];
            let of = |levels: Range<usize>| Margins::new(levels, self.draws, |l| self.margin(l));
            let margins: Vec<Margins> = open.iter().cloned().map(of).collect();
            if included && margins[0].to_solve(0) == 0 {
                self.eliminated_draws = Some(self.draws);
            }
            let plan = self.plan(&margins);
            let is_long = plan.cost > WORTH_MODES * self.panel_cost();
            if self.draws == PANEL && is_long && self.add_modes(residuals)? {
                continue;
            }
            if self.costs.give_up(plan.cost, &self.terms[0].solver)? {
                return Ok(None);
            }
            if plan.draws == 0 {
                let worst = open.iter().zip(&margins).flat_map(|(effect, margins)| {
                    self.worst(effect.clone().collect(), margins.to_solve(0))
                });
                return Ok(Some(self.with_unresolved(worst.collect())));
            }
        }
    }

    fn panel_cost(&self) -> f64 {
        self.terms.iter().map(|term| self.costs.draws(&term.solver)).sum()
    }

    /// The cheapest number of further draws, with the solves that must follow them.
    fn plan(&self, margins: &[Margins]) -> Plan {
        let (of_draws, of_solves) = (self.panel_cost(), self.costs.exact_panel());
        let plans = further_draws().map(|draws| {
            let solves: usize = margins.iter().map(|effect| effect.to_solve(draws)).sum();
            let cost =
                of_draws * (draws / PANEL) as f64 + of_solves * solves.div_ceil(PANEL) as f64;
            Plan { draws, cost }
        });
        plans
            .reduce(|best, plan| if plan.cost < best.cost { plan } else { best })
            .expect("there are plans")
    }

    /// Makes the directions of the last draws' `residuals` exact if they are few, and begins again.
    fn add_modes(&mut self, mut residuals: Vec<Matrix>) -> Result<bool> {
        let eliminated = self.schur.eliminated();
        // Each level counts by the share of its variance that is simulated.
        let scales = tabulate(self.schur.order(), |j| {
            let Simulated { value, noise, .. } = self.estimate(eliminated + j);
            let size = (value + self.rest[eliminated + j]).abs().max(noise.sqrt());
            if size.is_normal() { size.sqrt().recip() } else { 0.0 }
        });
        let rescale = |draws: &mut Matrix| {
            draws.update_rows(|j, row| row.iter_mut().for_each(|value| *value *= scales[j]));
        };
        residuals.iter_mut().for_each(rescale);
        if self.terms[0].modes.count() + PANEL > MOST_MODES
            || !residuals.iter().any(|draws| effective_rank(draws) < FEW_DIRECTIONS)
        {
            return Ok(false);
        }
        for (term, mut draws) in self.terms.iter_mut().zip(residuals) {
            rescale(&mut draws);
            term.add_modes(draws, self.eliminated_draws.is_none())?;
        }
        self.draws = 0;
        Ok(true)
    }

    /// A level's entry on the diagonal, summed over the terms.
    fn estimate(&self, level: usize) -> Simulated {
        let mut sum = Simulated::default();
        if level == self.base || self.schur.effects.analysis().grounded()[level] {
            return sum;
        }
        let earlier = self.eliminated_draws.filter(|_| level < self.schur.eliminated());
        for term in &self.terms {
            let own = term.estimate(level, earlier.unwrap_or(self.draws) as f64);
            sum.value += term.weight * own.value;
            sum.noise += term.weight.powi(2) * own.noise;
            sum.reported += term.weight.powi(2) * own.reported;
            sum.bias += term.weight.powi(2) * own.bias;
        }
        sum
    }

    /// A level's reported variance in its own deviations. Infinite if it is exact, or surely zero.
    fn distance_from_zero(&self, level: usize) -> f64 {
        let Simulated { value, noise, bias, .. } = self.estimate(level);
        let (variance, deviation) = (value + self.rest[level], (noise + bias).sqrt());
        let zero = self.zero / self.schur.effects.matrix().weight(level);
        let is_open = deviation > 0.0 && variance.abs() + deviation > zero;
        if is_open && deviation.is_finite() { variance / deviation } else { f64::INFINITY }
    }

    /// A negative variance has no standard error, and misses only if its sign is wrong.
    fn margin(&self, level: usize) -> f64 {
        match self.distance_from_zero(level) {
            distance if distance < 0.0 => -distance,
            distance => distance * self.tolerance.relative * (2.0 - self.tolerance.relative),
        }
    }

    /// So many of the `levels`, with the narrowest margins.
    fn worst(&self, levels: Vec<usize>, count: usize) -> Vec<usize> {
        if count == 0 {
            return Vec::new();
        }
        let mut ranked = tabulate(levels.len(), |i| (self.margin(levels[i]), levels[i]));
        ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        ranked.into_iter().take(count).map(|(_, level)| level).collect()
    }

    fn with_unresolved(&self, mut chosen: Vec<usize>) -> Vec<usize> {
        chosen.sort_unstable();
        let unresolved = those(0..self.rest.len(), |level| {
            self.distance_from_zero(level).abs() < UNRESOLVED
                && chosen.binary_search(&level).is_err()
        });
        chosen.extend(self.worst(unresolved, MOST_UNRESOLVED));
        chosen
    }

    /// The exact entries of some levels.
    fn solve_for(&self, levels: &[usize]) -> Result<Vec<f64>> {
        let (schur, weights) = (self.schur, self.schur.effects.matrix().weights(0));
        let mut sides = Matrix::zeros(schur.order(), levels.len());
        for (k, &level) in levels.iter().enumerate() {
            match level.checked_sub(weights.len()) {
                Some(j) => sides[(j, k)] = 1.0,
                None => schur.shares(level).for_each(|(j, share)| sides[(j, k)] = -share),
            }
        }
        let own = |level: usize| weights.get(level).map_or(0.0, |d| d.recip());
        let solved = schur.solve(sides.clone(), None)?;
        let Some(meat) = self.meat else {
            let forms = column_products(&sides, &solved);
            return Ok(levels.iter().zip(forms).map(|(&level, form)| own(level) + form).collect());
        };
        let mut influence = schur.back_substitute(None, &solved)?;
        levels.iter().enumerate().for_each(|(k, &level)| influence[(level, k)] += own(level));
        Ok(column_products(&meat.times_at_levels(influence.clone()), &influence))
    }
}

/// The product of each column of `a` with the same column of `b`.
fn column_products(a: &Matrix, b: &Matrix) -> Vec<f64> {
    let mut sums = vec![0.0; a.cols];
    for i in 0..a.rows {
        let terms = a.row(i).iter().zip(b.row(i));
        sums.iter_mut().zip(terms).for_each(|(sum, (a, b))| *sum += a * b);
    }
    sums
}
