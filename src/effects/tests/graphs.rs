//! Graphs that both fill in and converge slowly, and graphs of many islands.

use super::*;
use crate::effects::iterative::{Multilevel, Preconditioner};
use crate::matrix::panel::Row;

#[test]
fn nearly_nested_effects_converge_in_few_steps_on_any_threads() {
    for design in [Design::schools(150), Design::schools(150).weighted(1e3)] {
        let solve = |solver, threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| design.solve(&design.rhs(3), solver))
        };
        let (effects, iterated) = solve(Solver::Iterative, 1);
        let report = effects.report();
        assert!(report.solver == Solver::Iterative && report.iterations < 200, "{report:?}");
        assert!(iterated == solve(Solver::Iterative, 64).1);
        assert_close(&iterated.data, &solve(Solver::Cholesky, 2).1.data, 1e-9, &design.name);
    }
}

#[test]
fn the_multilevel_preconditioner_is_symmetric_and_positive() {
    let design = Design::schools(30).weighted(1e4);
    let (effects, _) = design.solve(&design.rhs(1), Solver::Cholesky);
    let (schur, grounded) =
        (Schur::new(Arc::new(design.matrix())), effects.analysis().grounded_in_schur());
    let multilevel =
        Multilevel::new(&schur, &schur.diagonal(), grounded, &Control::default()).unwrap();
    let entry = |j: usize, k: usize| if grounded[j] { 0.0 } else { jitter(j, k) };
    let r: Vec<Row<4>> =
        (0..schur.order()).map(|j| Row(std::array::from_fn(|k| entry(j, k)))).collect();
    let mut z = r.clone();
    multilevel.apply(&r, &mut z);
    let forms = Matrix::from_fn(4, 4, |a, b| r.iter().zip(&z).map(|(r, z)| r.0[a] * z.0[b]).sum());
    assert_close(&forms.data, &forms.transposed().data, 1e-12, "symmetry");
    assert!(forms.diagonal().iter().all(|&form| form > 0.0));
}

#[test]
fn products_that_gather_equal_those_that_scatter() {
    let control = Control::default();
    for (design, assembled) in [
        (Design::random(1, 140_000, &[50_000, 30_000]), false),
        (Design::random(2, 60_000, &[20_000, 9_000, 5_000, 6]).weighted(10.0), false),
        (Design::random(3, 140_000, &[30_000, 9_000, 4]), false),
        (Design::panel(4, 60_000, 30_000, 5, 3), true),
    ] {
        let mut schur = Schur::new(Arc::new(design.matrix()));
        let x = Matrix::from_fn(schur.order(), 5, jitter);
        if assembled {
            schur.form_entries(|_| Ok(()), &control).unwrap();
        }
        let scattered = schur.times(&x, &control).unwrap();
        schur.prepare_products(&control).unwrap();
        assert!(schur.gathers(), "{}", design.name);
        assert_close(
            &schur.times(&x, &control).unwrap().data,
            &scattered.data,
            1e-13,
            &design.name,
        );
    }
}

#[test]
fn a_hidden_trend_on_each_of_many_islands_takes_one_round() {
    assert_eq!(check(&Design::islands_of_cohorts(20), 1e-9), 20 * 10);
    let steps = |islands: usize| {
        let design = Design::islands_of_cohorts(islands);
        let [iterated, factored] = [Solver::Iterative, Solver::Sparse]
            .map(|solver| design.solve(&design.rhs(1), solver).0);
        assert_eq!(iterated.analysis().rank(), 10 * islands);
        assert!(iterated.analysis().grounded() == factored.analysis().grounded());
        iterated.report().iterations
    };
    assert!(steps(2_000) < 2 * steps(20));
}

#[test]
fn a_graph_that_fills_in_is_not_ordered() {
    // Stayers make the tables large beside `S`, and an ordering look cheap.
    let row = |i: usize| {
        let worker = i / 2;
        let firm = if worker.is_multiple_of(4) {
            crate::random::mix(i as u64) as usize
        } else {
            worker / 4
        };
        vec![worker, firm % 20_000]
    };
    let design = Design::new("long moves", (0..800_000).map(row));
    let (effects, _) = design.solve(&design.rhs(3), Solver::Auto);
    assert_eq!(effects.report().solver, Solver::Iterative);
    assert!(effects.with_state(|state| state.structure.ordering.is_none()));
}
