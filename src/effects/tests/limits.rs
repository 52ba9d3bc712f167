//! Weak links, the planner's choices, threads, memory and cancellation.

use super::*;
use crate::error::Error;

#[test]
fn a_long_chain_is_recovered() {
    let design = Design::chain(2_000);
    let truth = |j: usize| jitter(j, 0) + j as f64 / 500.0;
    let rhs = design.sums(1, |_, levels, _| levels.iter().map(|&j| truth(j)).sum());
    let (workers, base) = (design.sizes[0], design.sizes[0] + design.references[1] as usize);
    let expected: Vec<f64> = (workers..rhs.rows).map(|j| truth(j) - truth(base)).collect();
    for solver in [Solver::Cholesky, Solver::Sparse, Solver::Iterative, Solver::Auto] {
        let (effects, solution) = design.solve(&rhs, solver);
        assert_eq!(effects.analysis().rank(), rhs.rows - 1);
        assert_close(&solution.data[workers..], &expected, 1e-9, &format!("{solver:?}"));
    }
}

#[test]
fn a_weighted_chain_with_a_third_effect_keeps_its_rank() {
    let chain = Design::chain(2_000);
    let rows = chain.rows.iter().enumerate().map(|(i, row)| vec![row[0], row[1], i * i % 7]);
    let design = Design::new("a chain with years", rows).weighted(1e6);
    let rhs = design.rhs(1);
    for solver in [Solver::Cholesky, Solver::Sparse, Solver::Iterative] {
        assert_eq!(design.solve(&rhs, solver).0.analysis().rank(), rhs.rows - 2, "{solver:?}");
    }
}

#[test]
fn a_light_reference_loses_no_digits_until_it_is_refused() {
    for (weight, effect) in [(1e-8, 1), (1e-8, 2), (1e-16, 1), (1e-16, 2)] {
        let mut design = Design::random(1, 20_000, &[90, 60, 50]);
        let (starts, reference) = (design.starts(), design.references[effect] as usize);
        let rows = design.rows.iter().zip(&mut design.weights);
        rows.filter(|(row, _)| row[effect] == reference).for_each(|(_, own)| *own = weight);
        let truth = |j: usize| jitter(j, 0);
        let rhs = design.sums(1, |_, levels, _| levels.iter().map(|&j| truth(j)).sum());
        let own = starts[effect]..starts[effect + 1];
        let expected: Vec<f64> =
            own.clone().map(|j| truth(j) - truth(own.start + reference)).collect();
        for solver in SOLVERS {
            match Effects::analyse(
                design.matrix(),
                &design.references,
                &rhs,
                solver,
                &Control::default(),
            ) {
                Ok((effects, solution)) => {
                    assert_eq!((effects.analysis().rank(), weight), (198, 1e-8), "{solver:?}");
                    assert_close(
                        &solution.data[own.clone()],
                        &expected,
                        1e-10,
                        &format!("{solver:?}"),
                    );
                }
                Err(error) => assert!(weight == 1e-16 && error.to_string().contains("heavier")),
            }
        }
    }
}

#[test]
fn the_planner_follows_the_shape_of_the_graph() {
    let chosen = |design: Design| design.solve(&design.rhs(3), Solver::Auto).0.report().solver;
    assert_eq!(chosen(Design::random(1, 5_000, &[60, 40, 15])), Solver::Cholesky);
    assert_eq!(chosen(Design::random(1, 100_000, &[10_000, 4_000, 10])), Solver::Iterative);
    assert_eq!(chosen(Design::panel(1, 12_000, 4_000, 8, 4)), Solver::Sparse);
    assert_eq!(chosen(Design::chain(20_000)), Solver::Sparse);
}

#[test]
fn a_stalled_iteration_gives_way_to_a_factor() {
    let design = Design::chain(6_000);
    let report = design.solve(&design.rhs(1), Solver::Iterative).0.report();
    assert_eq!(report.solver, Solver::Sparse);
    assert!(report.iterations >= 1_000 && report.residual < 1e-12);
}

#[test]
fn iteration_finds_a_hidden_trend_in_a_large_design() {
    let base = Design::random(2, 60_000, &[10_000, 2_000, 12]);
    let rows = base.rows.iter().map(|row| vec![row[0], row[1], row[2], row[0] % 30 + row[2]]);
    let design = Design::new("workers with ages", rows);
    let rhs = design.rhs(3);
    let (iterated, solution) = design.solve(&rhs, Solver::Iterative);
    let (factored, expected) = design.solve(&rhs, Solver::Cholesky);
    assert_eq!(
        (iterated.report().solver, iterated.analysis().rank()),
        (Solver::Iterative, rhs.rows - 4)
    );
    assert!(iterated.analysis().grounded() == factored.analysis().grounded());
    assert_close(&solution.data, &expected.data, 1e-10, "levels");
}

#[test]
fn bits_do_not_depend_on_the_threads() {
    for design in
        [Design::random(1, 70_000, &[900, 330, 70, 5]), Design::panel(1, 12_000, 300, 8, 4)]
    {
        for solver in SOLVERS {
            let run = |threads| {
                let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
                pool.install(|| {
                    let (effects, solution) = design.solve(&design.rhs(3), solver);
                    (solution, SelectedInverse::new(&effects, &Control::default()).unwrap())
                })
            };
            assert!(run(1) == run(3), "{solver:?}");
        }
    }
}

#[test]
fn a_factor_that_cannot_fit_is_refused_and_solves_go_on() {
    let design = Design::random(1, 100_000, &[10_000, 2_000]);
    let (rhs, control) = (design.rhs(2), Control::default().limited_to(Some(1 << 20)));
    let start =
        |solver| Effects::analyse(design.matrix(), &design.references, &rhs, solver, &control);
    for solver in [Solver::Cholesky, Solver::Qr, Solver::Sparse] {
        assert!(matches!(start(solver), Err(Error::Resource { .. })));
    }
    let (effects, solution) = start(Solver::Auto).unwrap();
    assert!(inverse_diagonal(&effects, &control).unwrap_err().to_string().contains("`contrast`"));
    assert!(matches!(effects.prepare(1 << 40, &control), Err(Error::Resource { .. })));
    effects.prepare(100, &control).unwrap();
    assert_close(&effects.solve(&rhs, &control).unwrap().data, &solution.data, 1e-10, "again");
}

#[test]
fn many_coming_columns_are_worth_a_factor() {
    let design = Design::random(1, 30_000, &[3_000, 1_000]);
    let (effects, _) = design.solve(&design.rhs(1), Solver::Iterative);
    effects.prepare(1, &Control::default()).unwrap();
    assert!(effects.with_state(|state| state.factor.is_none()));
    effects.prepare(5_000, &Control::default()).unwrap();
    assert!(effects.with_state(|state| state.factor.is_some()));
}

#[test]
fn every_solver_can_be_cancelled() {
    let (design, control) = (Design::random(1, 500, &[30, 20, 5]), Control::default());
    control.monitor.cancel();
    for solver in SOLVERS {
        let outcome =
            Effects::analyse(design.matrix(), &design.references, &design.rhs(0), solver, &control);
        assert!(matches!(outcome, Err(Error::Cancelled)));
    }
}
