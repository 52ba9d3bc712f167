//! Every unit's B and P by simulation, in rounds of two loose solves for sixteen columns.
//!
//! **P.** Each match gets normal noise, which is fitted. The fit of the one firm that matters most to
//! the match is known exactly. The rest R of its leverage and `1 - P` have a known sum, and are the
//! variances of two independent normal variables: what that firm leaves of the fitted value, and the
//! residual. The ratio of their sums of squares has an F distribution, whose mean is known, so
//! `1 / (1 - P)` is estimated without bias.
//!
//! **B.** Each firm gets a sign v. With `z = v / √n` less its mean over the rows and `x = S⁻(n z)`,
//! q is the mean of `(f'x)²` and c that of `(f'x)(s'z)`. These draws are independent of the others.
//!
//! So each round is unbiased by itself. One unit's values are rough, but their errors average out in
//! the sums, and the spread between a round's draws shows how far.

use std::ops::Range;

use super::bias::{Bias, Response, SimulationError, UnitBias, inflation};
use super::draws::{DRAWS, Draw, Stream};
use super::exact::exact_cost;
use super::moments::{Moments, MomentsCovariance, Statistic};
use super::panel::{Match, Panel, Side};
use crate::control::Control;
use crate::effects::SchurSystem;
use crate::error::{Error, Result};
use crate::matrix::panel::Row;
use crate::matrix::{Matrix, dot, tabulate, zeroed};
use crate::parallel::{add_long, lane_for, prefetch_item, reduce, vectorised};
use crate::thresholds::Threshold;
use crate::variance::Tolerance;

/// A result's tolerance is a share of itself, but of no less than this share of its natural scale.
/// A value near zero would otherwise need draws without end.
const LEAST_SCALE: f64 = 0.1;
/// The standard deviations that must fit within the tolerance: t's for a miss in 200 after one round.
const MARGIN: f64 = 3.3;
/// The relative residual of the leverages' solve, as a share of the tolerance. Its square is about
/// the share of the leverages that the solve misses.
const OF_LEVERAGES: f64 = 0.1;
/// A match in both passes of a round, in the planner's nanoseconds of one core.
const MATCH_COST: f64 = 200.0;
/// A round's two loose solves, as a share of one that goes to full precision.
const SOLVES: f64 = 0.7;
/// An exact computation below this cost is never worth replacing.
const TRIFLING: Threshold = Threshold::new(20_000_000);
/// How many times as long as the exact computation a simulation may take.
const ALLOWANCE: Threshold = Threshold::new(1).lowered_to(1_000_000);
/// With more rounds than this to go, a factor is considered.
const MANY_ROUNDS: f64 = 8.0;
/// About a day. A tolerance that needs more is refused.
const UNBEARABLE: f64 = 1e14;
/// The rounds behind each of the two versions that standard errors need, at least.
const ROUNDS_FOR_ERRORS: usize = 2;
/// How many matches ahead a firm's draws are asked for.
const AHEAD: usize = 6;

/// What the simulation has to be precise enough for.
pub(crate) struct Goal<'g> {
    pub(crate) tolerance: Tolerance,
    pub(crate) statistics: &'g [Statistic],
    /// The rows' common variance, for the homoskedastic correction.
    pub(crate) sigma2: f64,
    pub(crate) with_errors: bool,
}

impl Goal<'_> {
    /// How many times the rounds behind `bias` are needed in all.
    fn shortfall(&self, panel: &Panel, plug_in: Moments, bias: &Bias) -> f64 {
        let error = bias.simulation.unwrap_or_default();
        let of_spread =
            Response { spread: self.sigma2 / panel.divisor, at_own_firms: 0.0 }.moments();
        let mut homoskedastic = MomentsCovariance::default();
        homoskedastic.add_product(error.spread, of_spread, of_spread);
        let estimates = [
            (plug_in - bias.leave_out(panel), error.leave_out),
            (plug_in - bias.homoskedastic(panel, self.sigma2), homoskedastic),
        ];
        let scales = Moments { cross: plug_in.workers.sqrt() * plug_in.firms.sqrt(), ..plug_in };
        let mut worst: f64 = 0.0;
        for (moments, covariance) in estimates {
            for &statistic in self.statistics {
                // A correlation of variances that are themselves near zero has no precision to reach.
                let is_near_zero = moments.workers < LEAST_SCALE * plug_in.workers
                    || moments.firms < LEAST_SCALE * plug_in.firms;
                if statistic == Statistic::Correlation && is_near_zero {
                    continue;
                }
                let size = statistic.of(moments).abs().max(LEAST_SCALE * statistic.of(scales));
                let deviation = covariance.deviation(statistic, moments);
                worst = worst.max(MARGIN * deviation / (self.tolerance.relative() * size));
            }
        }
        worst * worst
    }
}

/// `None` if the exact computation is quicker.
pub(crate) fn simulate_bias(
    panel: &Panel,
    goal: &Goal<'_>,
    control: &Control,
) -> Result<Option<Bias>> {
    let round_cost = || {
        let solves = if panel.effects.has_factor() { 2.0 } else { SOLVES };
        solves * panel.effects.schur_solve_cost(DRAWS) + MATCH_COST * panel.units.len() as f64
    };
    let exact_beats = |rounds: f64| {
        let (exact, simulating) = (exact_cost(panel, control), rounds * round_cost());
        exact <= TRIFLING.get() as f64
            || exact * ALLOWANCE.get() as f64 <= simulating.min(UNBEARABLE)
    };
    let (versions, least) = if goal.with_errors { (2, 2 * ROUNDS_FOR_ERRORS) } else { (1, 1) };
    if panel.movers() == 0 || exact_beats(least as f64) {
        return Ok(None);
    }
    let firms = panel.weights(Side::Firms).len();
    control.reserve(
        8 * (12 * DRAWS * firms) as u64,
        "simulating the leverages",
        "allow more memory",
    )?;
    let (schur, plug_in) = (SchurSystem::new(&panel.effects, control), panel.plug_in());
    let mut bias = Bias {
        versions: (0..versions).map(|_| zeroed(panel.units.items.len())).collect(),
        spread: 0.0,
        correction: Moments::default(),
        simulation: None,
    };
    let mut rounds = 0;
    loop {
        control.announce("simulating the leverages");
        let stream = Stream::new(goal.tolerance.draws()).branch(rounds as u64);
        let round = Round::draw(panel, &schur, stream, goal.tolerance.relative())?;
        let share = 1.0 / (rounds / versions + 1) as f64;
        let sums = round.blend(&mut bias.versions[rounds % versions], share)?;
        rounds += 1;
        sums.blend(&mut bias, rounds, panel.divisor);
        if rounds < least || rounds % versions > 0 {
            continue;
        }
        let left = rounds as f64 * (goal.shortfall(panel, plug_in, &bias) - 1.0);
        if left <= 0.0 {
            return Ok(Some(bias));
        } else if left > MANY_ROUNDS && !exact_beats(left) {
            match panel.effects.prepare(DRAWS * left.min(1e9) as usize, control) {
                Err(Error::Resource { .. }) => {}
                prepared => prepared?,
            }
        }
        if exact_beats(left) {
            return Ok(None);
        } else if left * round_cost() > UNBEARABLE {
            return Err(Error::Solver(
                "so small a tolerance would take days on these data; allow a larger one".into(),
            ));
        }
    }
}

/// One firm's values in a round.
#[derive(Clone, Copy, Default)]
struct FirmDraws {
    /// Its effect in the fit of the noise, and what that would be if it were the only firm fitted.
    fitted: Draw,
    alone: Draw,
    /// z and x.
    sign: Draw,
    response: Draw,
}

struct Round<'r> {
    panel: &'r Panel,
    schur: &'r SchurSystem<'r>,
    /// Of the matches, and of a row within its match.
    noise: Stream,
    row_noise: Stream,
    firms: Vec<FirmDraws>,
}

/// A worker's means, weighted by s, of the firms' values and of the scaled noise.
struct WorkerDraws {
    fitted: Draw,
    sign: Draw,
    response: Draw,
    noise: Draw,
}

/// A firm that is fitted by itself, as seen from one match.
#[derive(Clone, Copy, Default)]
struct Local {
    firm: usize,
    /// Its entry of f, and its part `f² / Sⱼⱼ` of h.
    entry: f64,
    known: f64,
}

/// A round's sums over the units.
#[derive(Clone, Copy, Default)]
struct Sums {
    correction: Moments,
    /// By sign: the sum of `ω q` over the rows, and the parts of the correction in q and in c.
    spread: Draw,
    in_spread: Draw,
    in_own_firms: Draw,
    /// By draw of the noise, its influence on each moment's correction.
    influences: [Draw; 3],
}

impl<'r> Round<'r> {
    fn draw(
        panel: &'r Panel,
        schur: &'r SchurSystem<'r>,
        stream: Stream,
        tolerance: f64,
    ) -> Result<Self> {
        let (noise, weights) = (stream.branch(0), panel.weights(Side::Firms));
        let sums = sum_noise(panel, noise, schur.control)?;
        let fitted = schur.solve(sums.clone(), Some(OF_LEVERAGES * tolerance))?;

        let signs = stream.branch(1);
        let mut signs =
            tabulate(weights.len(), |firm| signs.signs(firm).over(weights[firm].sqrt()));
        let mut mean = Draw::ZERO;
        signs.iter().zip(weights).for_each(|(sign, weight)| mean.add(weight / panel.total, sign));
        signs.iter_mut().for_each(|sign| sign.add(-1.0, &mean));
        let sides =
            Matrix::from_fn(weights.len(), DRAWS, |firm, k| weights[firm] * signs[firm].0[k]);
        // One slow direction can hold much of q, and it is only one in so many of this right-hand side.
        let responses = schur.solve(sides, Some(tolerance / (weights.len() as f64).sqrt()))?;

        let firms = tabulate(weights.len(), |firm| FirmDraws {
            fitted: Row::read(fitted.row(firm), 0),
            alone: Row::read(sums.row(firm), 0).times(schur.inverse_diagonal[firm]),
            sign: signs[firm],
            response: Row::read(responses.row(firm), 0),
        });
        Ok(Self { panel, schur, noise, row_noise: stream.branch(2), firms })
    }

    /// Gives this round the `share` in each of the `units`.
    fn blend(&self, units: &mut [UnitBias], share: f64) -> Result<Sums> {
        let parts = self.panel.update_runs(
            units,
            #[inline(always)]
            |workers, units| {
                let (mut units, mut sums) = (units.iter_mut(), Sums::default());
                let mut keep = |bias: UnitBias| {
                    if let Some(own) = units.next() {
                        own.add(-share, *own);
                        own.add(share, bias);
                    }
                };
                for worker in workers {
                    self.add_worker(worker, &mut sums, &mut keep)?;
                }
                self.schur.control.check().map(|()| sums)
            },
        )?;
        let mut total = Sums::default();
        parts.iter().for_each(|part| total.add(part));
        Ok(total)
    }

    #[inline(always)]
    fn add_worker(
        &self,
        worker: usize,
        sums: &mut Sums,
        keep: &mut impl FnMut(UnitBias),
    ) -> Result<()> {
        let (panel, mut means, mut strongest) = (self.panel, None, [Local::default(); 2]);
        for pair in panel.matches_of(worker) {
            if pair.is_stayer {
                for unit in pair.units {
                    let slope = UnitBias::slope(panel, &pair, unit, Response::default());
                    let room = 1.0 - unit.weight / pair.worker_weight;
                    let bias = UnitBias::new(slope, inflation(room)?);
                    sums.correction += bias.weight * unit.product(panel.fitted(&pair));
                    keep(bias);
                }
                continue;
            }
            let means = means.get_or_insert_with(
                #[inline(always)]
                || self.means(worker, &mut strongest),
            );
            let own = self.local(pair.firm, 1.0 - pair.weight / pair.worker_weight);
            let other = strongest[usize::from(strongest[0].firm == pair.firm)];
            let local = if own.known >= other.known { own } else { other };
            self.add_match(&pair, means, local, sums, keep)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn local(&self, firm: usize, entry: f64) -> Local {
        Local { firm, entry, known: entry * entry * self.schur.inverse_diagonal[firm] }
    }

    /// Also finds the two of the worker's firms that matter most to the matches at other firms.
    #[inline(always)]
    fn means(&self, worker: usize, strongest: &mut [Local; 2]) -> WorkerDraws {
        let zero = Draw::ZERO;
        let mut means = WorkerDraws { fitted: zero, sign: zero, response: zero, noise: zero };
        for pair in self.panel.matches_of(worker) {
            if let Some(&ahead) = self.panel.table().indices.get(pair.at + AHEAD) {
                prefetch_item(&self.firms, ahead as usize);
            }
            let (firm, share) = (&self.firms[pair.firm], pair.weight / pair.worker_weight);
            means.fitted.add(share, &firm.fitted);
            means.sign.add(share, &firm.sign);
            means.response.add(share, &firm.response);
            means.noise.add(share / pair.weight.sqrt(), &self.noise.normals(pair.at));
            let local = self.local(pair.firm, -share);
            if local.known > strongest[0].known {
                *strongest = [local, strongest[0]];
            } else if local.known > strongest[1].known {
                strongest[1] = local;
            }
        }
        means
    }

    #[inline(always)]
    fn add_match(
        &self,
        pair: &Match<'_>,
        means: &WorkerDraws,
        local: Local,
        sums: &mut Sums,
        keep: &mut impl FnMut(UnitBias),
    ) -> Result<()> {
        let (panel, firm) = (self.panel, &self.firms[pair.firm]);
        let moved = difference(&firm.response, &means.response);
        let (spread, at_own_firms) = (product(&moved, &moved), product(&moved, &means.sign));
        let response = Response { spread: mean(&spread), at_own_firms: mean(&at_own_firms) };
        sums.spread.add(pair.weight, &spread);

        // These three are means over the match's rows.
        let mut rest = difference(&firm.fitted, &means.fitted);
        let mut residual = self.noise.normals(pair.at).times(pair.weight.sqrt().recip());
        residual.add(-1.0, &means.noise);
        residual.add(-1.0, &rest);
        rest.add(-local.entry, &self.firms[local.firm].alone);
        let rests = product(&rest, &rest);
        let rest = mean(&rests);

        for (position, unit) in (pair.first_unit..).zip(pair.units) {
            let mut residual = residual;
            if unit.weight < pair.weight {
                let within = (unit.weight.recip() - pair.weight.recip()).sqrt();
                residual.add(within, &self.row_noise.normals(position));
            }
            let residuals = product(&residual, &residual);
            let residual = mean(&residuals);
            let least = inflation(1.0 - unit.weight * (pair.worker_weight.recip() + local.known))?;
            let scale = least * (DRAWS - 2) as f64 / DRAWS as f64 / residual;
            let slope = UnitBias::slope(panel, pair, unit, response);
            let bias = UnitBias::new(slope, least + scale * rest);
            keep(bias);

            let product = unit.product(panel.fitted(pair));
            sums.correction += bias.weight * product;
            sums.in_spread.add(product * unit.weight * bias.inflation, &spread);
            sums.in_own_firms.add(product * unit.weight * bias.inflation, &at_own_firms);
            let mut influence = rests;
            influence.add(-rest / residual, &residuals);
            for (sum, slope) in sums.influences.iter_mut().zip(slope.to_array()) {
                sum.add(product * slope * scale, &influence);
            }
        }
        Ok(())
    }
}

impl Sums {
    fn add(&mut self, other: &Self) {
        self.correction += other.correction;
        self.spread.add(1.0, &other.spread);
        self.in_spread.add(1.0, &other.in_spread);
        self.in_own_firms.add(1.0, &other.in_own_firms);
        self.influences.iter_mut().zip(&other.influences).for_each(|(a, b)| a.add(1.0, b));
    }

    /// Makes `bias` the mean of so many `rounds`, of which this is the last.
    fn blend(&self, bias: &mut Bias, rounds: usize, divisor: f64) {
        let share = 1.0 / rounds as f64;
        bias.spread += share * (mean(&self.spread) - bias.spread);
        bias.correction += (self.correction - bias.correction) * share;

        let (earlier, own) = ((1.0 - share).powi(2), share * share / (DRAWS * (DRAWS - 1)) as f64);
        let before = bias.simulation.unwrap_or_default();
        let [spread, in_spread, in_own_firms] = [self.spread, self.in_spread, self.in_own_firms]
            .map(|sums| sums.0.map(|x| x - mean(&sums)));
        let mut leave_out = MomentsCovariance::default();
        leave_out.add(earlier, &before.leave_out);
        for k in 0..DRAWS {
            let of_sign =
                Response { spread: in_spread[k], at_own_firms: in_own_firms[k] }.moments();
            let of_noise = Moments::from_slice(&self.influences.map(|sums| sums.0[k]));
            for change in [of_sign, of_noise].map(|sum| sum * divisor.recip()) {
                leave_out.add_product(own, change, change);
            }
        }
        let spread = earlier * before.spread + own * dot(&spread, &spread);
        bias.simulation = Some(SimulationError { draws: rounds * DRAWS, leave_out, spread });
    }
}

/// The sum of `√w f` times each match's noise: the right-hand side of its fit.
fn sum_noise(panel: &Panel, noise: Stream, control: &Control) -> Result<Matrix> {
    let (workers, firms) = (panel.table().rows(), panel.table().cols);
    let lane = |workers: Range<usize>| {
        let mut sums = Matrix::zeros(firms, DRAWS);
        let (rows, mut scaled) = (sums.data.as_chunks_mut::<DRAWS>().0, Vec::new());
        vectorised(
            #[inline(always)]
            || {
                for worker in workers.filter(|&worker| panel.table().columns(worker).len() > 1) {
                    let mut total = Draw::ZERO;
                    for pair in panel.matches_of(worker) {
                        prefetch_item(rows, pair.firm);
                        let own = noise.normals(pair.at).times(pair.weight.sqrt());
                        total.add(1.0, &own);
                        scaled.push(own);
                    }
                    for (pair, mut own) in panel.matches_of(worker).zip(scaled.drain(..)) {
                        own.add(-pair.weight / pair.worker_weight, &total);
                        own.add(1.0, &Row(rows[pair.firm]));
                        rows[pair.firm] = own.0;
                    }
                }
            },
        );
        control.check().map(|()| sums)
    };
    reduce(0..workers, lane_for(workers, firms / 4), &lane, &|a, b| add_long(&mut a.data, &b.data))
}

#[inline(always)]
fn difference(a: &Draw, b: &Draw) -> Draw {
    let mut difference = *a;
    difference.add(-1.0, b);
    difference
}

#[inline(always)]
fn product(a: &Draw, b: &Draw) -> Draw {
    let mut product = Draw::ZERO;
    product.add_each(a, b);
    product
}

#[inline(always)]
fn mean(draws: &Draw) -> f64 {
    let mut quad = Row::<4>::ZERO;
    draws.0.as_chunks().0.iter().for_each(|values| quad.add(1.0, &Row(*values)));
    ((quad.0[0] + quad.0[2]) + (quad.0[1] + quad.0[3])) / DRAWS as f64
}
