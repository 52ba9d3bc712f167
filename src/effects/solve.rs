//! Solves with `A`: the first time, which also finds its rank; for other weights; and again.

use std::sync::{Arc, Mutex, PoisonError};

use super::analysis::Analysis;
use super::first_solve::{FirstSolve, Preconditioned, Report, Solved};
use super::graph::Graph;
use super::iterative::{Hierarchies, Iteration, Outcome, Scaling};
use super::matrix::EffectsMatrix;
use super::schur::Schur;
use super::sets::Partition;
use super::sides::RightSides;
use super::slope_graph::{self, some_rows};
use super::state::{SolverState, Structure};
use super::watch::Watch;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::{Matrix, axpy};
use crate::model::Solver;
use crate::parallel::both;
use crate::random::jitter;

/// `A` under one set of weights, ready to apply `A⁻`.
pub(crate) struct Effects {
    matrix: Arc<EffectsMatrix>,
    analysis: Arc<Analysis>,
    /// If the first solve iterated.
    preconditioned: Option<Preconditioned>,
    state: Mutex<SolverState>,
    report: Report,
}

/// What one solve hands to the next, under similar weights.
pub(crate) struct Warm {
    /// The solution at the levels of `S`.
    pub(crate) start: Matrix,
    /// By column, the relative residual at which an iteration may stop. Zero asks for every digit.
    pub(crate) enough: Vec<f64>,
    /// With any ordering that was made after the analysis.
    structure: Structure,
    hierarchies: Option<Hierarchies>,
}

impl Warm {
    /// Says that the weights have changed too much for the preconditioner to be kept.
    pub(crate) fn drop_preconditioner(&mut self) {
        self.hierarchies = None;
    }
}

impl Effects {
    /// From a `solution` that ends with the levels of `S`.
    pub(crate) fn warm(&self, solution: &Matrix) -> Warm {
        let order = self.report.schur_order;
        let entry = |j: usize, k: usize| solution[(solution.rows - order + j, k)];
        Warm {
            start: Matrix::from_fn(order, solution.cols, entry),
            enough: vec![0.0; solution.cols],
            structure: self.with_state(|state| state.structure.clone()),
            hierarchies: self.preconditioned.as_ref().and_then(Preconditioned::hierarchies),
        }
    }

    /// Analyses `matrix`, grounding one of `references` in each later effect, and solves for `rhs`.
    pub(crate) fn analyse<'r>(
        matrix: EffectsMatrix,
        references: &[u32],
        rhs: impl Into<RightSides<'r>>,
        asked: Solver,
        control: &Control,
    ) -> Result<(Self, Matrix)> {
        control.announce("solving for the effects");
        let (matrix, rhs) = (Arc::new(matrix), rhs.into());
        let mut state = SolverState::new(Schur::new(matrix.clone()));
        let connect = || {
            if let Some(slopes) = matrix.slopes() {
                return Ok(slope_graph::connect(&matrix, slopes, references));
            }
            let graph = Graph::new(&matrix, references);
            Ok((graph.components(&matrix), graph))
        };
        let choose = || state.first_choice(asked, rhs.count() + 1, control);
        let measure = || Ok(rhs.sizes(&matrix));
        let (method, ((components, mut graph), sizes)) = both(choose, || both(connect, measure))?;

        let absorbed = state.schur.absorbed();
        slope_graph::ground_shared(&matrix, &mut graph, &absorbed);
        let mut grounded = graph.grounded.clone();
        absorbed.into_iter().for_each(|j| grounded[j] = true);
        let mut first = FirstSolve {
            state,
            graph: &graph,
            grounded,
            settled: false,
            asked,
            sizes,
            enough: &[],
            hierarchies: None,
            iterations: 0,
            control,
        };
        let Solved { solution, method, preconditioned, report } = first.run(method, rhs, None)?;
        let FirstSolve { mut state, grounded, .. } = first;

        let eliminated = matrix.eliminated().len();
        if method.is_none() {
            let second = matrix.spans().first().map_or(0, |span| span.len());
            let outside = components[eliminated..][..second].iter().filter(|&&c| c != 0).count();
            let largest = state.schur.core_order() - outside;
            state.structure.planner.observe(&state.schur, report.iterations, largest);
        }
        let vanished = matrix.vanished().to_vec();
        let of_eliminated = vanished.get(..eliminated).map_or(vec![false; eliminated], Vec::from);
        let analysis = Arc::new(Analysis {
            patterns: matrix.tables().map(|table| table.pattern().clone()).collect(),
            graph,
            grounded: [of_eliminated, grounded].concat(),
            vanished,
            components: Arc::new(components),
            eliminated,
            asked,
            method,
            structure: state.structure.clone(),
        });
        Ok((Self { matrix, analysis, preconditioned, state: state.into(), report }, solution))
    }

    /// Solves for `rhs` with the `matrix` of analysed rows under other weights.
    ///
    /// An iteration begins at the solution of a similar system, if it is given one.
    pub(crate) fn with_analysis<'r>(
        analysis: Arc<Analysis>,
        matrix: EffectsMatrix,
        rhs: impl Into<RightSides<'r>>,
        warm: Option<&Warm>,
        control: &Control,
    ) -> Result<(Self, Matrix)> {
        control.announce("solving for the effects");
        let (matrix, rhs) = (Arc::new(matrix), rhs.into());
        let schur = Schur::new(matrix.clone());
        let structure = warm.map_or(&analysis.structure, |warm| &warm.structure);
        let mut first = FirstSolve {
            state: SolverState::with_structure(schur, structure.clone()),
            graph: &analysis.graph,
            grounded: analysis.grounded_in_schur().to_vec(),
            settled: true,
            asked: analysis.asked,
            sizes: rhs.sizes(&matrix),
            enough: warm.map_or(&[], |warm| &warm.enough),
            hierarchies: warm.and_then(|warm| warm.hierarchies.as_ref()),
            iterations: 0,
            control,
        };
        let Solved { solution, preconditioned, report, .. } =
            first.run(analysis.method, rhs, warm.map(|warm| &warm.start))?;
        let state = first.state.into();
        Ok((Self { matrix, analysis, preconditioned, state, report }, solution))
    }

    pub(crate) fn matrix(&self) -> &EffectsMatrix {
        &self.matrix
    }

    pub(crate) fn analysis(&self) -> &Arc<Analysis> {
        &self.analysis
    }

    pub(crate) fn report(&self) -> Report {
        self.report
    }

    /// Runs `work` on a copy of the state, and keeps whatever it has formed.
    ///
    /// The lock is not held meanwhile: a thread that waits inside rayon may be handed a task that
    /// asks for the same thing, and would wait for itself.
    pub(super) fn with_state<T>(&self, work: impl FnOnce(&mut SolverState) -> T) -> T {
        let lock = || self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let mut state = lock().clone();
        let result = work(&mut state);
        lock().absorb(state);
        result
    }

    /// `A⁻ rhs`.
    pub(crate) fn solve(&self, rhs: &Matrix, control: &Control) -> Result<Matrix> {
        self.solve_within(rhs, None, control)
    }

    /// The same, but an iteration may stop at a `loose` relative residual.
    pub(crate) fn solve_within(
        &self,
        rhs: &Matrix,
        loose: Option<f64>,
        control: &Control,
    ) -> Result<Matrix> {
        let eliminated = self.matrix.eliminated();
        let x = self.solve_schur(eliminated.reduce(rhs, control)?, loose, control)?;
        eliminated.back_substitute(Some(rhs), &x, control)
    }

    /// `S⁻ b`. An iteration may stop at a `loose` relative residual.
    pub(super) fn solve_schur(
        &self,
        mut b: Matrix,
        loose: Option<f64>,
        control: &Control,
    ) -> Result<Matrix> {
        let grounded = self.analysis.grounded_in_schur();
        self.with_state(|state| {
            if let (None, Some(preconditioned)) = (&state.factor, &self.preconditioned) {
                let Preconditioned { diagonal, preconditioner } = preconditioned;
                // Up to the length of the first solve, the iteration does what it was chosen for.
                let allowance = Some(2 * self.report.iterations);
                let mut watch = Watch::new(state, self.analysis.asked, b.cols, allowance, control);
                let scaling = Scaling { diagonal, grounded };
                let mut iteration = Iteration {
                    supervisor: &mut watch,
                    preconditioner,
                    scaling,
                    control,
                    steps: 0,
                };
                let mut x = Matrix::zeros(b.rows, b.cols);
                if iteration.solve_within(&mut b.clone(), &mut x, 0, loose)? == Outcome::Converged {
                    return Ok(x);
                }
                let method = watch.successor()?;
                state.factorise_settled(method, grounded, control)?;
            }
            state.factor(grounded, 1, control)?.solve(&mut b, control)?;
            Ok(b)
        })
    }

    /// The diagonal of `S`.
    pub(super) fn schur_diagonal(&self) -> Vec<f64> {
        match &self.preconditioned {
            Some(preconditioned) => preconditioned.diagonal.clone(),
            None => self.with_state(|state| state.schur.diagonal()),
        }
    }

    /// Announces about `columns` more right-hand sides, so as to factor now if that is cheaper.
    pub(crate) fn prepare(&self, columns: usize, control: &Control) -> Result<()> {
        self.with_state(|state| {
            if state.factor.is_none()
                && let Some(method) = state.before_many(self.report.iterations, columns, control)?
            {
                state.factorise_settled(method, self.analysis.grounded_in_schur(), control)?;
            }
            Ok(())
        })
    }

    /// The rank of the other effects, if the analysis shows it and there are no slopes.
    pub(crate) fn rank_without(&self, effect: usize) -> Option<usize> {
        let Self { matrix, analysis, .. } = self;
        let is_shown = matrix.slopes().is_none() && analysis.is_structural();
        let shared = is_shown.then(|| analysis.graph.nullity_on(matrix, effect))??;
        Some(analysis.rank() + shared - matrix.weights(effect).len())
    }

    /// Two random null vectors of `S` that are zero at the later effects' `references`, and of
    /// order one at the other grounded levels. Empty if there are no such levels. With slopes they
    /// need not be zero at the references, and leave out the slopes that vanish and shared variables.
    pub(crate) fn schur_null_vectors(
        &self,
        references: &[u32],
        control: &Control,
    ) -> Result<Matrix> {
        let Self { matrix, analysis, .. } = self;
        let (spans, grounded) = (matrix.spans(), analysis.grounded_in_schur());
        let vanished = analysis.vanished.iter().filter(|&&vanishes| vanishes).count();
        let trades = matrix.indicators().effects().saturating_sub(1);
        if analysis.rank() + trades + vanished == matrix.levels() {
            return Ok(Matrix::default());
        }
        let mut x = analysis.graph.null_vectors(matrix, 2);
        if !analysis.is_structural() {
            let is_hidden = |j: usize| grounded[j] && !analysis.graph.grounded[j];
            let random = |j, k| if is_hidden(j) { 1.5 + jitter(j, k) / 12f64.sqrt() } else { 0.0 };
            let hidden = Matrix::from_fn(x.rows, x.cols, random);
            let image = self.with_state(|state| state.schur.times(&hidden, control))?;
            x.add_scaled(1.0, &hidden);
            x.add_scaled(-1.0, &self.solve_schur(image, None, control)?);
        }
        for (span, &reference) in
            spans.iter().zip(&references[1..]).filter(|_| matrix.slopes().is_none())
        {
            let origin = x.row(span.start + reference as usize).to_vec();
            span.clone().for_each(|j| axpy(x.row_mut(j), -1.0, &origin));
        }
        Ok(x)
    }

    /// The null vectors of `A` that those of `S` extend to.
    pub(crate) fn null_vectors(&self, of_schur: &Matrix, control: &Control) -> Result<Matrix> {
        if of_schur.cols == 0 {
            return Ok(Matrix::default());
        }
        self.matrix.eliminated().back_substitute(None, of_schur, control)
    }
}

/// Whether there are three effects, and the eliminated levels that meet one level of the second link
/// all those of the third. A null vector is then constant on the third, and the graph shows it.
fn stayers_link_third(matrix: &EffectsMatrix) -> bool {
    let stays = |g: usize| matrix.table(0, 1).columns(g).len() == 1;
    matrix.effects() == 3 && Partition::of_columns(&some_rows(matrix.table(0, 2), stays)).count == 1
}

/// The rank of a matrix, where nothing is to be solved for.
pub(crate) fn rank_of(matrix: EffectsMatrix, control: &Control) -> Result<usize> {
    let heaviest = |effect: usize| {
        let weights = matrix.weights(effect);
        (0..weights.len()).max_by(|&a, &b| weights[a].total_cmp(&weights[b])).unwrap_or(0) as u32
    };
    let references: Vec<u32> = (0..matrix.effects()).map(heaviest).collect();
    let levels = matrix.levels();
    if matrix.effects() <= 2 || stayers_link_third(&matrix) {
        let grounded = Graph::new(&matrix, &references).grounded;
        return Ok(levels - grounded.iter().filter(|&&fixed| fixed).count());
    }
    let nothing = Matrix::zeros(levels, 0);
    let (effects, _) = Effects::analyse(matrix, &references, &nothing, Solver::Auto, control)?;
    Ok(effects.analysis().rank())
}
