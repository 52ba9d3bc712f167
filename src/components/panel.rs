//! The rows, summed to the matches and units that the components need.
//!
//! Rows of one match that have the same weight have the same B and P, so they are kept as one unit
//! with copies. Memory therefore follows the matches, unless rows with analytic weights are left out.

use std::ops::Range;
use std::sync::Arc;

use super::moments::Moments;
use crate::control::Control;
use crate::effects::{Effects, EffectsMatrix};
use crate::error::{Error, Result};
use crate::index::Codes;
use crate::matrix::{Lists, Matrix, Pattern, Sparse, dot, even_runs, zeroed};
use crate::model::Solver;
use crate::parallel::{GRAIN, blocks, map, split, vectorised};
use crate::random::jitter;

/// What the leave-out estimator leaves out, and so takes to have independent noise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LeaveOut {
    /// All the rows of one worker at one firm. A worker who has one firm is left out row by row.
    #[default]
    Match,
    /// One row.
    Row,
}

/// One of the two effects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Workers,
    Firms,
}

/// The memory for a match, and for a row that is a unit by itself, at the peak.
const UNIT_BYTES: u64 = 160;

/// Units of one match that differ only in their residuals.
#[derive(Clone, Copy, Default)]
pub(super) struct Unit {
    /// Of each copy.
    pub(super) weight: f64,
    pub(super) copies: f64,
    /// The copies' mean residual, and their sum of squares about it.
    pub(super) residual: f64,
    pub(super) scatter: f64,
}

impl Unit {
    /// The sum of `ω (y - ȳ) e` over the copies, where `fitted` is their `ŷ - ȳ`.
    #[inline(always)]
    pub(super) fn product(&self, fitted: f64) -> f64 {
        self.weight * (self.copies * (fitted + self.residual) * self.residual + self.scatter)
    }
}

/// A match's sums of w, w e and w e².
#[derive(Clone, Copy, Default)]
struct MatchSums {
    weight: f64,
    residuals: f64,
    squares: f64,
}

impl MatchSums {
    fn as_one_unit(self) -> Unit {
        Unit {
            weight: self.weight,
            copies: 1.0,
            residual: self.residuals / self.weight,
            scatter: 0.0,
        }
    }

    fn as_copies(self) -> Unit {
        let residual = self.residuals / self.weight;
        let scatter = (self.squares - self.residuals * residual).max(0.0);
        Unit { weight: 1.0, copies: self.weight, residual, scatter }
    }
}

pub(crate) struct PanelBuilder {
    /// Workers by firms.
    pattern: Arc<Pattern>,
    leave_out: LeaveOut,
    /// Whether a weight is an inverse variance, and not a count.
    is_analytic: bool,
    sums: Vec<MatchSums>,
    /// With analytic weights, the rows that are units, and their matches.
    single_rows: Vec<(u32, Unit)>,
}

impl PanelBuilder {
    pub(crate) fn new(
        pattern: Arc<Pattern>,
        leave_out: LeaveOut,
        is_analytic: bool,
        rows: u64,
        control: &Control,
    ) -> Result<Self> {
        let units = if is_analytic { rows } else { pattern.entry_count() as u64 };
        control.reserve(UNIT_BYTES * units, "summing the matches", "allow more memory")?;
        if units >= u64::from(u32::MAX) {
            return Err(Error::Data(format!("{units} units are too many to leave out")));
        }
        let sums = zeroed(pattern.entry_count());
        Ok(Self { pattern, leave_out, is_analytic, sums, single_rows: Vec::new() })
    }

    fn leaves_out_rows(&self, worker: usize) -> bool {
        self.leave_out == LeaveOut::Row || self.pattern.columns(worker).len() == 1
    }

    /// Adds some rows. Without `firms`, all are at one firm.
    pub(crate) fn add(
        &mut self,
        workers: &Codes,
        firms: Option<&Codes>,
        residuals: &[f64],
        weights: Option<&[f64]>,
        control: &Control,
    ) -> Result<()> {
        for rows in blocks(0..residuals.len(), GRAIN) {
            control.check()?;
            for row in rows {
                let (worker, firm) = (workers.get(row), firms.map_or(0, |firms| firms.get(row)));
                let found = self.pattern.columns(worker).binary_search(&(firm as u32));
                let at = self.pattern.starts[worker] + found.map_err(|_| Error::Changed)?;
                let (weight, residual) = (weights.map_or(1.0, |all| all[row]), residuals[row]);
                let sums = &mut self.sums[at];
                sums.weight += weight;
                sums.residuals += weight * residual;
                sums.squares += weight * residual * residual;
                if self.is_analytic && self.leaves_out_rows(worker) {
                    let unit = Unit { weight, copies: 1.0, residual, scatter: 0.0 };
                    self.single_rows.push((at as u32, unit));
                }
            }
        }
        Ok(())
    }

    fn units(&self) -> Lists<Unit> {
        let (rows, matches) = (&self.single_rows, self.sums.len());
        let single_rows = self.is_analytic.then(|| {
            let runs = blocks(0..rows.len(), rows.len().div_ceil(64).max(GRAIN)).collect();
            Lists::sort(matches, runs, |run, buckets| {
                rows[run].iter().for_each(|&(at, unit)| buckets.push(at, unit));
            })
        });
        let mut units =
            Lists { starts: Vec::with_capacity(matches + 1), items: Vec::with_capacity(matches) };
        units.starts.push(0);
        for worker in 0..self.pattern.rows() {
            for at in self.pattern.starts[worker]..self.pattern.starts[worker + 1] {
                match (self.leaves_out_rows(worker), &single_rows) {
                    (false, _) => units.items.push(self.sums[at].as_one_unit()),
                    (true, None) => units.items.push(self.sums[at].as_copies()),
                    (true, Some(rows)) => units.items.extend_from_slice(rows.list(at)),
                }
                units.starts.push(units.items.len());
            }
        }
        units
    }

    /// `effects` are the workers' and the firms', from any origins.
    pub(crate) fn finish(
        self,
        effects: [&[f64]; 2],
        observations: u64,
        solver: Solver,
        control: &Control,
    ) -> Result<Panel> {
        let (units, pattern) = (self.units(), self.pattern);
        let weights: Vec<f64> = self.sums.into_iter().map(|sums| sums.weight).collect();
        let table = Sparse::floats(pattern, weights);
        let (mut of_workers, mut of_firms) = (vec![0.0; table.rows()], vec![0.0; table.cols]);
        for (worker, total) in of_workers.iter_mut().enumerate() {
            for (firm, weight) in table.entries(worker) {
                *total += weight;
                of_firms[firm] += weight;
            }
        }
        let total: f64 = of_firms.iter().sum();
        let centred = |values: &[f64], weights: &[f64]| {
            let origin = values[0];
            let mean =
                values.iter().zip(weights).map(|(x, w)| w * (x - origin)).sum::<f64>() / total;
            values.iter().map(|value| value - origin - mean).collect()
        };
        Ok(Panel {
            worker_effects: centred(effects[0], &of_workers),
            firm_effects: centred(effects[1], &of_firms),
            runs: even_runs(&table.starts),
            effects: analyse(
                EffectsMatrix::new(vec![of_workers, of_firms], vec![table]),
                solver,
                control,
            )?,
            units,
            total,
            divisor: total * (1.0 - 1.0 / observations as f64),
        })
    }
}

/// Readies a solver, with the heaviest firm grounded. A random right-hand side shows it how long an
/// iteration takes.
fn analyse(matrix: EffectsMatrix, solver: Solver, control: &Control) -> Result<Effects> {
    let (workers, weights) = (matrix.weights(0).len(), matrix.weights(1));
    let heaviest = (0..weights.len()).max_by(|&a, &b| weights[a].total_cmp(&weights[b]));
    let random = |firm: usize| weights[firm].sqrt() * jitter(firm, 0);
    let trial =
        Matrix::from_fn(matrix.levels(), 1, |j, _| j.checked_sub(workers).map_or(0.0, random));
    let references = [0, heaviest.unwrap_or(0) as u32];
    Ok(Effects::analyse(matrix, &references, &trial, solver, control)?.0)
}

pub(crate) struct Panel {
    /// Of the workers and the firms alone. The workers are eliminated, so its `S` is the firms'.
    pub(crate) effects: Effects,
    /// By match, in the order of the table of workers by firms.
    pub(super) units: Lists<Unit>,
    /// Less their means over the rows.
    worker_effects: Vec<f64>,
    firm_effects: Vec<f64>,
    /// Consecutive workers, for threads to share.
    runs: Vec<Range<usize>>,
    /// The weight of all the rows, and what a sum of squares is divided by: N - 1 in those units.
    pub(super) total: f64,
    pub(super) divisor: f64,
}

/// One worker at one firm.
#[derive(Clone, Copy)]
pub(super) struct Match<'p> {
    /// Its place in the table of workers by firms.
    pub(super) at: usize,
    pub(super) worker: usize,
    pub(super) firm: usize,
    pub(super) weight: f64,
    /// Of all the worker's rows.
    pub(super) worker_weight: f64,
    pub(super) is_stayer: bool,
    /// The place of its first unit among all.
    pub(super) first_unit: usize,
    pub(super) units: &'p [Unit],
}

impl Panel {
    pub(crate) fn weights(&self, side: Side) -> &[f64] {
        self.effects.matrix().weights(side as usize)
    }

    /// The effects of one side, less their mean over the rows.
    pub(crate) fn centred(&self, side: Side) -> &[f64] {
        match side {
            Side::Workers => &self.worker_effects,
            Side::Firms => &self.firm_effects,
        }
    }

    /// Workers by firms.
    pub(crate) fn table(&self) -> &Sparse {
        self.effects.matrix().table(0, 1)
    }

    /// The free parameters of the two effects, which are connected.
    pub(crate) fn rank(&self) -> usize {
        self.effects.matrix().levels() - 1
    }

    pub(crate) fn movers(&self) -> usize {
        self.table().starts.windows(2).filter(|row| row[1] - row[0] > 1).count()
    }

    /// `ŷ - ȳ`.
    #[inline(always)]
    pub(super) fn fitted(&self, pair: &Match<'_>) -> f64 {
        self.worker_effects[pair.worker] + self.firm_effects[pair.firm]
    }

    #[inline(always)]
    pub(super) fn matches_of(&self, worker: usize) -> impl Iterator<Item = Match<'_>> + Clone {
        let (table, worker_weight) = (self.table(), self.weights(Side::Workers)[worker]);
        let is_stayer = table.columns(worker).len() == 1;
        (table.starts[worker]..).zip(table.entries(worker)).map(move |(at, (firm, weight))| Match {
            at,
            worker,
            firm,
            weight,
            worker_weight,
            is_stayer,
            first_unit: self.units.starts[at],
            units: self.units.list(at),
        })
    }

    #[inline(always)]
    pub(super) fn matches(&self, workers: Range<usize>) -> impl Iterator<Item = Match<'_>> {
        workers.flat_map(|worker| self.matches_of(worker))
    }

    /// What `work` makes of each run of workers, in order.
    pub(super) fn map_runs<T: Send>(
        &self,
        work: impl Fn(Range<usize>) -> T + Sync,
    ) -> impl Iterator<Item = T> {
        map(self.runs.iter().cloned(), work)
    }

    /// The same, where `work` also changes an item for each unit of those workers.
    #[inline(always)]
    pub(super) fn update_runs<U: Send, T: Send>(
        &self,
        items: &mut [U],
        work: impl Fn(Range<usize>, &mut [U]) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let units_before = |worker: usize| self.units.starts[self.table().starts[worker]];
        let lengths = self.runs.iter().map(|run| units_before(run.end) - units_before(run.start));
        let tasks = self.runs.iter().cloned().zip(split(items, lengths));
        map(tasks, |(workers, items)| {
            vectorised(
                #[inline(always)]
                || work(workers, items),
            )
        })
        .collect()
    }

    /// The moments of the estimated effects.
    pub(crate) fn plug_in(&self) -> Moments {
        let squares = |side: Side| {
            let squares: Vec<f64> = self.centred(side).iter().map(|value| value * value).collect();
            dot(&squares, self.weights(side))
        };
        let product = |pair: Match<'_>| {
            pair.weight * self.worker_effects[pair.worker] * self.firm_effects[pair.firm]
        };
        let cross = self.map_runs(|workers| self.matches(workers).map(product).sum::<f64>()).sum();
        Moments { workers: squares(Side::Workers), firms: squares(Side::Firms), cross }
            * self.divisor.recip()
    }

    /// The variance of the outcome net of the controls, whose residuals' sum of squares is `rss`.
    pub(crate) fn outcome_variance(&self, rss: f64) -> f64 {
        let Moments { workers, firms, cross } = self.plug_in();
        workers + firms + 2.0 * cross + rss / self.divisor
    }
}
