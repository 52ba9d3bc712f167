//! The solved block: its rank and grounded levels, and further solves with it.

use std::sync::OnceLock;

use super::anchor::{find_light, recentre};
use super::block::Block;
use super::factor::Factor;
use super::graph::Structure;
use super::inverse::Inverse;
use super::iterative::{Iteration, Outcome, Preconditioner};
use super::plan::Planner;
use super::rank::{factor_and_ground, iterate_and_ground, probes};
use super::reduced::{Reduced, jitter};
use super::{Report, Solver};
use crate::control::Control;
use crate::error::Result;
use crate::matrix::{Matrix, make_room};
use crate::parallel::both;

/// A factor's first solution is refined if its relative residual is above this.
const REFINE_ABOVE: f64 = 1e-14;

/// The block `A`, ready to apply `A⁻`.
///
/// What is made on demand is computed outside its `OnceLock` and then stored. A thread that waits
/// inside rayon may be handed a task that asks for the same thing, and would wait for itself.
pub(crate) struct Effects {
    pub(super) reduced: Reduced,
    pub(super) planner: Planner,
    pub(super) factor: OnceLock<Factor>,
    pub(super) inverse: OnceLock<Inverse>,
    /// All of `A⁻`, or of `S⁻` beside a sparse factor, where they make `inverse_among` cheap.
    pub(super) whole: OnceLock<Matrix>,
    pub(super) whole_reduced: OnceLock<Matrix>,
    preconditioner: Option<Preconditioner>,
    asked: Solver,
    grounded: Vec<bool>,
    components: Vec<u32>,
    report: Report,
}

/// A reduced solution and its residual.
type Solved = (Matrix, Matrix);

/// What a solver needs before it sees a right-hand side.
enum Start {
    /// With the levels that it grounds.
    Factored(Factor, Vec<bool>),
    Iterating(Preconditioner),
}

impl Start {
    fn new(
        solver: Solver,
        (planner, reduced): (&Planner, &Reduced),
        structure: &Structure,
        control: &Control,
    ) -> Result<Self> {
        if solver != Solver::Iterative {
            let mut grounded = structure.grounded.clone();
            let factor = factor_and_ground(solver, planner, reduced, &mut grounded, control)?;
            return Ok(Self::Factored(factor, grounded));
        }
        if reduced.border_pays() {
            reduced.form_border(control)?;
        }
        Ok(Self::Iterating(Preconditioner::new(reduced, structure)))
    }
}

/// The rank of a block.
pub(crate) fn rank_of(block: Block, control: &Control) -> Result<usize> {
    let heaviest = |weights: &Vec<f64>| {
        (0..weights.len()).max_by(|&a, &b| weights[a].total_cmp(&weights[b])).unwrap_or(0) as u32
    };
    let references: Vec<u32> = block.diagonal.iter().map(heaviest).collect();
    let levels = block.diagonal.iter().map(Vec::len).sum();
    if block.diagonal.len() <= 2 {
        let grounded = Structure::new(&block, &references).grounded;
        return Ok(levels - grounded.iter().filter(|&&fixed| fixed).count());
    }
    Ok(Effects::new(block, &references, &Matrix::zeros(levels, 0), Solver::Auto, control)?.0.rank())
}

impl Effects {
    /// Finds the rank of `block`, grounding one of `references` in each later effect, and solves
    /// for `rhs`.
    pub(crate) fn new(
        block: Block,
        references: &[u32],
        rhs: &Matrix,
        solver: Solver,
        control: &Control,
    ) -> Result<(Self, Matrix)> {
        control.announce("solving for the effects");
        let reduced = Reduced::new(block);
        let (block, planner) = (&reduced.block, Planner::new(&reduced));
        let graph = || {
            let structure = Structure::new(block, references);
            Ok((find_light(&reduced, &structure)?, structure.components(block), structure))
        };
        let sizes = || Ok(rhs.squares(|level| block.weight(level).recip()));
        let (first, ((light, components, structure), sizes)) =
            both(|| planner.first(&reduced, solver, rhs.cols + 1, control), || both(graph, sizes))?;
        let (start, b) = both(
            || Start::new(first, (&planner, &reduced), &structure, control),
            || reduced.reduce(rhs, control),
        )?;
        let mut effects = Self {
            report: Report { solver: first, residual: 0.0, iterations: 0, reduced_order: b.rows },
            grounded: vec![false; reduced.eliminated().len()],
            reduced,
            planner,
            factor: OnceLock::new(),
            inverse: OnceLock::new(),
            whole: OnceLock::new(),
            whole_reduced: OnceLock::new(),
            preconditioner: None,
            asked: solver,
            components,
        };
        let (mut x, residual) = effects.begin(start, &structure, (&b, &sizes), control)?;
        effects.report.residual = effects.relative(&residual, &sizes);
        recentre(
            &effects.reduced,
            (&structure, &light),
            effects.reduced_grounded(),
            &residual,
            &mut x,
        );
        make_room(rhs.data.len());
        let solution = effects.reduced.expand(Some(rhs), &x, control)?;
        Ok((effects, solution))
    }

    /// The first solve, for `b`, whose columns had these `sizes` before they were reduced.
    fn begin(
        &mut self,
        mut start: Start,
        structure: &Structure,
        (b, sizes): (&Matrix, &[f64]),
        control: &Control,
    ) -> Result<Solved> {
        loop {
            match start {
                Start::Factored(factor, grounded) => {
                    self.grounded.extend(grounded);
                    return self.begin_with_factor(factor, b, sizes, control);
                }
                Start::Iterating(preconditioner) => {
                    let grounded = structure.grounded.clone();
                    if let Some(solved) =
                        self.begin_iterating(preconditioner, grounded, b, control)?
                    {
                        return Ok(solved);
                    }
                }
            }
            let system = (&self.planner, &self.reduced);
            start = Start::new(self.report.solver, system, structure, control)?;
        }
    }

    fn begin_with_factor(
        &mut self,
        factor: Factor,
        b: &Matrix,
        sizes: &[f64],
        control: &Control,
    ) -> Result<Solved> {
        let (mut x, mut residual) = (Matrix::zeros(b.rows, b.cols), b.clone());
        for _ in 0..2 {
            factor.solve(&mut residual, control)?;
            x.data.iter_mut().zip(residual.data.iter()).for_each(|(x, step)| *x += step);
            residual = self.reduced.apply(&x, control)?;
            residual.data.iter_mut().zip(b.data.iter()).for_each(|(r, b)| *r = b - *r);
            if self.relative(&residual, sizes) <= REFINE_ABOVE {
                break;
            }
        }
        self.factor = factor.into();
        Ok((x, residual))
    }

    /// Solves by iteration, or else leaves in the report the factor that should take over.
    fn begin_iterating(
        &mut self,
        mut preconditioner: Preconditioner,
        mut grounded: Vec<bool>,
        b: &Matrix,
        control: &Control,
    ) -> Result<Option<Solved>> {
        let (reduced, planner, asked) = (&self.reduced, &self.planner, self.asked);
        // With three effects, a first column that is a probe shows whether the pattern told the
        // whole rank.
        let mut extra = usize::from(reduced.spans.len() > 1);
        let (mut rescue, mut spent) = (None, 0);
        let mut patience = |steps: usize, remaining: f64| {
            spent += 1;
            let progress = (if asked == Solver::Auto { spent - 1 } else { steps }, remaining);
            rescue = planner.rescue(reduced, asked, progress, b.cols.clamp(1, 16), control)?;
            Ok(rescue.is_none())
        };
        let solved = loop {
            let probe = probes(&preconditioner, 0, extra);
            let widen = |left: &dyn Fn(usize) -> f64, right: &dyn Fn(usize, usize) -> f64| {
                let entry = |j, k: usize| if k < extra { left(j) } else { right(j, k - extra) };
                Matrix::from_fn(b.rows, extra + b.cols, entry)
            };
            let mut x = widen(&|j| probe[(j, 0)], &|_, _| 0.0);
            let mut sides = widen(&|_| 0.0, &|j, k| b[(j, k)]);
            let mut iteration = Iteration {
                reduced,
                preconditioner: &preconditioner,
                patience: &mut patience,
                control,
                steps: 0,
            };
            let outcome = iteration.solve(&mut sides, &mut x, extra)?;
            self.report.iterations = iteration.steps;
            let left = || extra > 0 && preconditioner.is_left((0..x.rows).map(|j| x[(j, 0)]));
            if outcome == Outcome::Converged && !left() {
                let narrow = |m: Matrix| Matrix::from_fn(b.rows, b.cols, |j, k| m[(j, extra + k)]);
                break Some((narrow(x), narrow(sides)));
            }
            if outcome == Outcome::Stalled
                || !iterate_and_ground(
                    reduced,
                    &mut preconditioner,
                    &mut grounded,
                    &mut patience,
                    control,
                )?
            {
                break None;
            }
            extra = 0;
        };
        if solved.is_none() {
            self.report.solver =
                rescue.map_or_else(|| planner.any_factor(reduced, 1, control), Ok)?;
            return Ok(None);
        }
        let second = reduced.spans.first().map_or(0, |span| span.len());
        let main =
            self.components[self.grounded.len()..][..second].iter().filter(|&&c| c == 0).count();
        self.planner.observe(reduced, self.report.iterations, main + reduced.core_order() - second);
        self.grounded.extend(grounded);
        self.preconditioner = Some(preconditioner);
        Ok(solved)
    }

    /// The largest ratio of a column of a reduced residual to that of the right-hand side.
    fn relative(&self, residual: &Matrix, sizes: &[f64]) -> f64 {
        let (weights, grounded) = (&self.reduced.weights, self.reduced_grounded());
        let scale = |j: usize| if grounded[j] { 0.0 } else { weights[j].recip() };
        let ratios = residual.squares(scale).into_iter().zip(sizes).map(|(r, size)| r / size);
        ratios.fold(0.0, f64::max).sqrt()
    }

    fn reduced_grounded(&self) -> &[bool] {
        &self.grounded[self.reduced.eliminated().len()..]
    }

    pub(crate) fn block(&self) -> &Block {
        &self.reduced.block
    }

    pub(crate) fn rank(&self) -> usize {
        self.grounded.len() - self.reduced_grounded().iter().filter(|&&fixed| fixed).count()
    }

    /// For each level, whether it is fixed at zero.
    pub(crate) fn grounded(&self) -> &[bool] {
        &self.grounded
    }

    /// For each level, its connected component in the graph of the first two effects.
    ///
    /// They are numbered by decreasing weight. A level of a further effect has the lowest that it
    /// touches.
    pub(crate) fn components(&self) -> &[u32] {
        &self.components
    }

    pub(crate) fn report(&self) -> Report {
        self.report
    }

    /// `A⁻ rhs`.
    pub(crate) fn solve(&self, rhs: &Matrix, control: &Control) -> Result<Matrix> {
        let x = self.solve_reduced(self.reduced.reduce(rhs, control)?, control)?;
        self.reduced.expand(Some(rhs), &x, control)
    }

    fn solve_reduced(&self, mut b: Matrix, control: &Control) -> Result<Matrix> {
        match (self.factor.get(), &self.preconditioner) {
            (None, Some(preconditioner)) => self.iterate(preconditioner, b, control),
            _ => self.factored(1, control)?.solve(&mut b, control).map(|()| b),
        }
    }

    /// Two null vectors of `S` that are zero at the later effects' `references`, and random between
    /// one and two at the other grounded levels. Empty if there are no such levels.
    pub(crate) fn reduced_null_vectors(
        &self,
        references: &[u32],
        control: &Control,
    ) -> Result<Matrix> {
        let (reduced, levels) = (&self.reduced, self.grounded.len());
        if self.rank() + reduced.spans.len() == levels {
            return Ok(Matrix::default());
        }
        let grounded = self.reduced_grounded();
        let random = |j, k| if grounded[j] { 1.5 + jitter(j, k) / 12f64.sqrt() } else { 0.0 };
        let mut x = Matrix::from_fn(reduced.order(), 2, random);
        for (span, &reference) in reduced.spans.iter().zip(&references[1..]) {
            x.row_mut(span.start + reference as usize).fill(0.0);
        }
        x.add_scaled(-1.0, &self.solve_reduced(reduced.apply(&x, control)?, control)?);
        Ok(x)
    }

    /// The null vectors of `A` that those of `S` extend to.
    pub(crate) fn null_vectors(&self, reduced: &Matrix, control: &Control) -> Result<Matrix> {
        if reduced.cols == 0 {
            return Ok(Matrix::default());
        }
        self.reduced.expand(None, reduced, control)
    }

    fn iterate(
        &self,
        preconditioner: &Preconditioner,
        mut b: Matrix,
        control: &Control,
    ) -> Result<Matrix> {
        let (reduced, columns, mut rescue) = (&self.reduced, b.cols, None);
        let mut patience = |steps: usize, remaining: f64| {
            // Up to the length of the first solve, the iteration is doing what it was chosen for.
            if steps > 2 * self.report.iterations {
                rescue = self.planner.rescue(
                    reduced,
                    self.asked,
                    (steps, remaining),
                    columns,
                    control,
                )?;
            }
            Ok(rescue.is_none())
        };
        let mut x = Matrix::zeros(b.rows, b.cols);
        let mut iteration =
            Iteration { reduced, preconditioner, patience: &mut patience, control, steps: 0 };
        if iteration.solve(&mut b.clone(), &mut x, 0)? == Outcome::Converged {
            return Ok(x);
        }
        match rescue {
            Some(solver) => self.factor_with(solver, control)?,
            None => self.factored(1, control)?,
        }
        .solve(&mut b, control)?;
        Ok(b)
    }

    /// Announces about `columns` more right-hand sides, so as to factor now if that is cheaper.
    pub(crate) fn prepare(&self, columns: usize, control: &Control) -> Result<()> {
        if self.factor.get().is_none()
            && let Some(solver) =
                self.planner.before_many(&self.reduced, self.report.iterations, columns, control)?
        {
            self.factor_with(solver, control)?;
        }
        Ok(())
    }

    /// The factor. If there is none yet, one is made of which `copies` fit in memory.
    pub(super) fn factored(&self, copies: u64, control: &Control) -> Result<&Factor> {
        match self.factor.get() {
            Some(factor) => Ok(factor),
            None => {
                self.factor_with(self.planner.any_factor(&self.reduced, copies, control)?, control)
            }
        }
    }

    fn factor_with(&self, solver: Solver, control: &Control) -> Result<&Factor> {
        let grounded = self.reduced_grounded();
        let factor = Factor::settled(solver, &self.planner, &self.reduced, grounded, control)?;
        Ok(self.factor.get_or_init(|| factor))
    }
}
