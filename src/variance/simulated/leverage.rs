//! Simulated leverages. With f a row's levels, d and m the weight and the shares of its eliminated
//! level, `l = f - m` at the levels of `S`, and z its whitened regressors,
//!
//! ```text
//! h = w (1/d + l'S⁻l + z'z)
//! ```
//!
//! The largest `lⱼ² / Sⱼⱼ` is exact, as for the levels. The rest R of `w l'S⁻l` and the effects'
//! `E = 1 - h` have a known sum. R is the mean square of what a control leaves of a draw's fitted
//! value, and E that of its residual. Each is precise where it is small, and they are combined by
//! their variances, so that 1 - h has the tolerance too.

use std::ops::Range;

use super::Tolerance;
use super::controls::Local;
use super::costs::Costs;
use super::precision::{Margins, further_draws};
use super::signs::{PANEL, RowSampler, Signs};
use super::solver::LooseSolver;
use super::term::inner;
use crate::design::RowBlock;
use crate::effects::SchurSystem;
use crate::error::{Error, Result};
use crate::index::Selection;
use crate::matrix::panel::Row;
use crate::matrix::{Matrix, dot, tabulate, zeroed};
use crate::parallel::{BLOCK, GRAIN, blocks, prefetch_item, try_each, vectorised};
use crate::rows::Table;
use crate::variance::sandwich::Sandwich;
use crate::variance::scores::UNIT_LEVERAGE;

/// A residual within so many times the solver's is the solver's error: the row has leverage one.
const SOLVER_ERRORS: f64 = 5.0;
/// How many rows ahead a row's levels are asked for.
const AHEAD: usize = 8;

/// What is kept of a row. All but `known` is for the row with all its copies.
#[derive(Clone, Copy, Default)]
struct Tally {
    /// The part of the leverage that is exact.
    known: f64,
    copies: f32,
    /// `R + E`.
    open: f32,
    /// The control is `weight` times the standardised draw at the `source`.
    source: u32,
    weight: f32,
    /// Sums over the draws, for R and for E.
    rests: f32,
    residuals: f32,
}

impl Tally {
    /// The leverage after `n` draws, and its standard deviation. `floor` is the share of E in `R + E`
    /// that the solver cannot tell from zero.
    fn estimate(self, n: f64, floor: f64) -> (f64, f64) {
        let [open, rest, residual] = [self.open, self.rests, self.residuals].map(f64::from);
        let (rest, residual, copies) = (rest / n, residual / n, f64::from(self.copies));
        if residual < floor * rest && copies == 1.0 {
            return (1.0, 0.0);
        } else if rest + residual == 0.0 || open == 0.0 {
            return (self.known.min(1.0), 0.0);
        }
        let room = open * residual / (rest + residual);
        // The row's own sign adds nothing to the variance of its squared residual.
        let (of_rest, of_residual) = ((open - room).powi(2), room * room * (1.0 - room * room));
        let share = if of_rest > 0.0 { of_rest / (of_rest + of_residual) } else { 0.0 };
        let simulated = ((1.0 - share) * rest + share * (open - residual)).clamp(0.0, open);
        let deviation = (2.0 * share * of_residual / n).sqrt();
        ((self.known + simulated / copies).min(1.0), deviation / copies)
    }
}

struct Simulation<'s> {
    sandwich: Sandwich<'s>,
    schur: SchurSystem<'s>,
    tallies: Vec<Tally>,
}

/// One for each row of the data, and NaN for one that was dropped. `None` if the exact computation
/// is quicker.
pub(crate) fn simulate_leverages(
    sandwich: Sandwich<'_>,
    tolerance: Tolerance,
) -> Result<Option<Vec<f64>>> {
    let (Sandwich { system, rows, control, .. }, costs) = (sandwich, Costs::of_leverages(sandwich));
    if costs.rule_out(tolerance) {
        return Ok(None);
    }
    control.announce("simulating leverages");
    let mut simulation = Simulation::new(sandwich)?;
    let mut sampler = RowSampler::new(rows, &system.design.layout, None, control)?;
    // A variance errs by twice as much as a standard error.
    let mut solver = LooseSolver::new(tolerance.relative / 2.0);
    let is_direct = system.effects.has_factor();
    let (mut signs, mut draws) = (Signs::new(tolerance.seed), 0);
    let mut panel = Matrix::zeros(system.design.layout.levels(), PANEL);
    loop {
        (signs, draws) = (signs.branch(1), draws + PANEL);
        sampler.draw(signs, &mut panel, control)?;
        simulation.add(&panel, signs, &mut solver)?;
        let floor =
            if is_direct { UNIT_LEVERAGE } else { (SOLVER_ERRORS * solver.residual).powi(2) };
        let estimate = |row: usize| simulation.tallies[row].estimate(draws as f64, floor);
        let margins = Margins::new(0..simulation.tallies.len(), draws, |row| match estimate(row) {
            (h, _) if 1.0 - h < UNIT_LEVERAGE => f64::INFINITY,
            (h, deviation) => tolerance.relative * h.min(1.0 - h) / deviation,
        });
        let more = further_draws().find(|&more| margins.to_solve(more) == 0);
        if more == Some(0) {
            let mut all = Vec::new();
            for_each_table(sandwich, simulation.tallies.len(), |table, own| {
                let values = tabulate(own.len(), |i| estimate(own.start + i).0);
                all.extend(table.to_frame_rows(values));
                Ok(())
            })?;
            return Ok(Some(all));
        }
        let panels = more.map_or(f64::INFINITY, |more| (more / PANEL) as f64);
        if costs.give_up(2.0 * panels * costs.draws(&solver), &solver)? {
            return Ok(None);
        }
    }
}

impl<'s> Simulation<'s> {
    fn new(sandwich: Sandwich<'s>) -> Result<Self> {
        let Sandwich { system, regression, rows, control, .. } = sandwich;
        let (layout, schur) = (&system.design.layout, SchurSystem::new(&system.effects, control));
        let bytes =
            48 * rows.count() + 8 * (PANEL * (2 * layout.levels() + 12 * schur.order())) as u64;
        control.reserve(bytes, "simulating leverages", "allow more memory")?;
        system.reserve_lifted(regression.kept.len(), "simulating leverages", control)?;
        let whitening = system.lift(&regression.regressors(system, &regression.root));
        let (locals, mut tallies) = (Local::all(&schur), Vec::new());
        rows.for_each_table(control, &mut |table| {
            let mut own: Vec<Tally> = zeroed(table.rows);
            try_each(blocks(0..table.rows, GRAIN).zip(own.chunks_mut(GRAIN)), |(rows, own)| {
                let (mut block, mut whitened) = (RowBlock::new(layout, table), Matrix::default());
                for (rows, own) in blocks(rows, BLOCK).zip(own.chunks_mut(BLOCK)) {
                    block.load(&Selection::Run(rows));
                    block.project(&whitening, &mut whitened);
                    for (i, own) in own.iter_mut().enumerate() {
                        let of_slopes = dot(whitened.row(i), whitened.row(i));
                        *own = exact_part(&schur, &locals, &block, i, of_slopes);
                    }
                }
                control.check()
            })?;
            if tallies.is_empty() {
                tallies = own
            } else {
                tallies.extend(own)
            }
            Ok(())
        })?;
        Ok(Self { sandwich, schur, tallies })
    }

    /// Adds a panel of `draws`, which were made with these `signs`.
    fn add(&mut self, draws: &Matrix, signs: Signs, solver: &mut LooseSolver) -> Result<()> {
        let Self { sandwich, schur, tallies } = self;
        let (layout, control) = (&sandwich.system.design.layout, sandwich.control);
        let mut reduced = schur.reduce(draws)?;
        let moved = schur.back_substitute(None, &solver.solve(schur, reduced.clone())?)?;
        reduced.update_rows(|j, row| {
            let scale = schur.inverse_diagonal[j].sqrt();
            row.iter_mut().for_each(|value| *value *= scale);
        });
        let [draws, moved, standardised] =
            [draws, &moved, &reduced].map(|matrix| matrix.data.as_chunks::<PANEL>().0);
        let totals = schur.effects.matrix().weights(0);
        for_each_table(*sandwich, tallies.len(), |table, positions| {
            let (signs, weights) =
                (signs.after(positions.start as u64), layout.weights(table, control)?);
            let add_rows = |rows: Range<usize>, own: &mut [Tally], codes: &[[u32; BLOCK]]| {
                vectorised(
                    #[inline(always)]
                    || {
                        for (i, (row, tally)) in rows.zip(own).enumerate() {
                            let mut rest = Row::ZERO;
                            for (effect, codes) in layout.effects().iter().zip(codes) {
                                prefetch_item(
                                    moved,
                                    effect.offset + codes[(i + AHEAD) % BLOCK] as usize,
                                );
                                rest.add(1.0, &Row(moved[effect.offset + codes[i] as usize]));
                            }
                            let scale = weights.as_ref().map_or(1.0, |weights| weights[row].sqrt());
                            let (g, mut residual) = (codes[0][i] as usize, signs.at(row));
                            rest = rest.times(scale);
                            residual.add(-1.0, &rest);
                            residual.add(-scale / totals[g], &Row(draws[g]));
                            rest.add(
                                -f64::from(tally.weight),
                                &Row(standardised[tally.source as usize]),
                            );
                            tally.rests += inner(&rest, &rest) as f32;
                            tally.residuals += inner(&residual, &residual) as f32;
                        }
                    },
                );
            };
            let lanes = blocks(0..table.rows, GRAIN).zip(tallies[positions].chunks_mut(GRAIN));
            try_each(lanes, |(rows, own)| {
                let mut codes = vec![[0; BLOCK]; layout.effects];
                for (rows, own) in blocks(rows, BLOCK).zip(own.chunks_mut(BLOCK)) {
                    for (effect, codes) in layout.effects().iter().zip(&mut codes) {
                        table.codes[effect.factor].read(&Selection::Run(rows.clone()), codes);
                    }
                    add_rows(rows, own, &codes);
                }
                control.check()
            })
        })
    }
}

/// Calls `each` with every table and the positions of its rows, of which there are `count` in all.
fn for_each_table(
    sandwich: Sandwich<'_>,
    count: usize,
    mut each: impl FnMut(&Table<'_>, Range<usize>) -> Result<()>,
) -> Result<()> {
    let mut seen = 0;
    sandwich.rows.for_each_table(sandwich.control, &mut |table| {
        seen += table.rows;
        if seen > count { Err(Error::Changed) } else { each(table, seen - table.rows..seen) }
    })
}

/// Row `i` of a block before any draw.
fn exact_part(
    schur: &SchurSystem<'_>,
    locals: &[Local],
    block: &RowBlock<'_>,
    i: usize,
    of_slopes: f64,
) -> Tally {
    let (matrix, g) = (schur.effects.matrix(), block.keyed[0].codes[i] as usize);
    let total = matrix.weights(0)[g];
    // The largest share is a candidate unless it is the row's own, where l is one more.
    let (mut best, mut is_own) = (Local::default(), false);
    for (e, effect) in block.layout.effects().iter().enumerate().skip(1) {
        let (code, (codes, cells)) = (block.keyed[e].codes[i], matrix.table(0, e).row(g));
        let cell = codes.binary_search(&code).map_or(f64::NAN, |at| cells.get(at));
        let source = effect.offset - schur.eliminated() + code as usize;
        let own = Local { source, share: 1.0 - cell / total };
        is_own |= source == locals[g].source;
        if own.iid_variance(schur) > best.iid_variance(schur) {
            best = own;
        }
    }
    if !is_own && locals[g].iid_variance(schur) > best.iid_variance(schur) {
        best = locals[g];
    }
    let (weight, of_effects) = (block.weights[i], total.recip() + best.iid_variance(schur));
    let copies = block.copies(i);
    Tally {
        known: weight / copies * (of_effects + of_slopes),
        copies: copies as f32,
        open: (1.0 - weight * of_effects).max(0.0) as f32,
        source: best.source as u32,
        weight: (best.share * (weight * schur.inverse_diagonal[best.source]).sqrt()) as f32,
        ..Tally::default()
    }
}
