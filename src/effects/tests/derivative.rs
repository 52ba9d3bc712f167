//! The derivative of the inverse gives the diagonal of `A⁻MA⁻` that solves give.

use std::collections::BTreeMap;

use super::designs::Design;
use super::{SOLVERS, assert_close};
use crate::control::Control;
use crate::effects::{Direction, Effects, TermEntry, sandwich_diagonal};
use crate::matrix::Matrix;
use crate::model::Solver;
use crate::random::jitter;

/// A random term for each group of rows, and a random diagonal at the remaining levels.
struct Random {
    terms: Vec<Vec<TermEntry>>,
    eliminated: usize,
}

impl Random {
    /// `group` is given a row's coordinates.
    fn new(design: &Design, group: impl Fn(&[usize]) -> usize) -> Self {
        let mut groups = BTreeMap::<usize, BTreeMap<usize, [f64; 2]>>::new();
        for (i, (levels, _)) in design.coordinates().enumerate() {
            let term = groups.entry(group(&levels)).or_default();
            term.extend(levels.iter().map(|&j| (j, [jitter(i, 2 * j), jitter(i, 2 * j + 1)])));
        }
        let entries = |term: BTreeMap<_, _>| {
            term.into_iter().map(|(level, values)| TermEntry { level, values }).collect()
        };
        Self { terms: groups.into_values().map(entries).collect(), eliminated: design.sizes[0] }
    }

    /// `x'Mx` for the columns `x` of `A⁻` at the `chosen` levels.
    fn by_solves(&self, effects: &Effects, chosen: &[usize]) -> Vec<f64> {
        let levels = effects.matrix().levels();
        let units = Matrix::from_fn(levels, chosen.len(), |j, k| f64::from(j == chosen[k]));
        let x = effects.solve(&units, &Control::default()).unwrap();
        let form = |k: usize| {
            let along = |term: &[TermEntry], side: usize| {
                term.iter().map(|entry| entry.values[side] * x[(entry.level, k)]).sum::<f64>()
            };
            let terms = self.terms.iter().map(|term| 2.0 * along(term, 0) * along(term, 1));
            let rest = (self.eliminated..levels).map(|j| jitter(j, 0) * x[(j, k)].powi(2));
            terms.chain(rest).sum()
        };
        (0..chosen.len()).map(form).collect()
    }
}

impl Direction for Random {
    fn terms(&self) -> usize {
        self.terms.len()
    }

    fn read_term(&self, term: usize, entries: &mut Vec<TermEntry>) {
        entries.extend(&self.terms[term]);
    }

    fn visit_rest(&self, level: usize, mut visit: impl FnMut(usize, f64)) {
        visit(level, jitter(level, 0));
    }
}

fn by_derivative(effects: &Effects, m: &Random, threads: usize) -> Vec<f64> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
    let diagonal = || sandwich_diagonal(effects, m, f64::INFINITY, &Control::default());
    pool.install(diagonal).unwrap().expect("nothing limits it")
}

/// On the pattern of `S`, and on two wider ones.
fn check(design: &Design, solvers: &[Solver]) {
    let groups: [fn(&[usize]) -> usize; 3] = [|row| row[0], |row| row[0] / 2, |row| row[1]];
    for &solver in solvers {
        let (effects, _) = design.solve(&design.rhs(1), solver);
        let levels = effects.matrix().levels();
        let chosen: Vec<usize> = (0..levels).rev().step_by(1 + levels / 150).collect();
        for group in groups {
            let m = Random::new(design, group);
            let diagonal = by_derivative(&effects, &m, 3);
            assert!(diagonal == by_derivative(&effects, &m, 1));
            let got: Vec<f64> = chosen.iter().map(|&level| diagonal[level]).collect();
            let what = format!("{solver:?} on {}", design.name);
            assert_close(&got, &m.by_solves(&effects, &chosen), 1e-9, &what);
        }
    }
}

#[test]
fn every_factor_gives_it_with_borders_islands_and_dependent_levels() {
    let direct = &SOLVERS[..3];
    for sizes in [&[40, 30][..], &[60, 35, 4], &[120, 80, 55, 20], &[40, 1]] {
        check(&Design::random(1, 500, sizes).weighted(100.0), direct);
    }
    check(&Design::random(7, 130, &[90, 80, 70]), direct);
    check(&Design::cohorts(30, 20), direct);
    check(&Design::panel(5, 400, 250, 6, 4), direct);
}

#[test]
fn wide_supernodes_and_branches_give_it() {
    check(&Design::random(4, 3_000, &[600, 450]), &[Solver::Cholesky, Solver::Sparse]);
    check(&Design::markets(32, 80, true, true), &[Solver::Sparse]);
}

#[test]
fn it_is_declined_without_time_memory_or_a_factor() {
    let design = Design::panel(5, 400, 250, 6, 4);
    let m = Random::new(&design, |row| row[0]);
    let is_declined = |solver, budget, memory_limit| {
        let (effects, _) = design.solve(&design.rhs(1), solver);
        let control = Control::default().limited_to(memory_limit);
        sandwich_diagonal(&effects, &m, budget, &control).unwrap().is_none()
    };
    for solver in [Solver::Sparse, Solver::Cholesky] {
        assert!(!is_declined(solver, 1e12, Some(1 << 30)));
        assert!(is_declined(solver, 1e3, None) && is_declined(solver, 1e12, Some(1 << 12)));
    }
    assert!(is_declined(Solver::Iterative, 1e12, None));
}
