mod derivative;
mod designs;
mod graphs;
mod limits;
mod reference;

use self::designs::Design;
use self::reference::Reference;
use std::sync::Arc;

use super::schur::{Bands, Schur};
use super::state::SolverState;
use super::*;
use crate::control::Control;
use crate::linalg::{Part, product};
use crate::matrix::Matrix;
use crate::model::Solver;
use crate::random::jitter;

const SOLVERS: [Solver; 5] =
    [Solver::Cholesky, Solver::Qr, Solver::Sparse, Solver::Iterative, Solver::Auto];

#[track_caller]
fn assert_close(got: &[f64], expected: &[f64], tolerance: f64, what: &str) {
    assert_eq!(got.len(), expected.len(), "{what}");
    let scale = expected.iter().fold(f64::MIN_POSITIVE, |most, value| most.max(value.abs()));
    for (got, expected) in got.iter().zip(expected) {
        assert!(
            (got - expected).abs() <= tolerance * scale,
            "{what}: {got} for {expected} of {scale}"
        );
    }
}

/// Holds the null vectors against the rows, and the rank of all effects but one against its own.
fn check_structure(design: &Design, effects: &Effects, what: &str) {
    let (control, count) = (Control::default(), design.sizes.len());
    let of_schur = effects.schur_null_vectors(&design.references, &control).unwrap();
    let nulls = effects.null_vectors(&of_schur, &control).unwrap();
    for k in 0..nulls.cols {
        let moves = |(levels, _): (Vec<usize>, f64)| levels.iter().map(|&j| nulls[(j, k)]).sum();
        assert!(design.coordinates().map(moves).all(|sum: f64| sum.abs() < 1e-7), "{what}");
    }
    for left_out in 0..count {
        if let Some(rank) = effects.rank_without(left_out) {
            let others: Vec<usize> = (0..count).filter(|&e| e != left_out).collect();
            let alone = rank_of(effects.matrix().of_effects(&others), &control).unwrap();
            assert_eq!(rank, alone, "{what}");
        }
    }
}

/// Holds every answer of every solver against the dense reference, and returns the rank.
fn check(design: &Design, tolerance: f64) -> usize {
    let control = Control::default();
    let (rhs, rank) = (design.rhs(3), Reference::rank(design));
    let mut first: Option<(Vec<bool>, Reference)> = None;
    for solver in SOLVERS {
        let what = |step: &str| format!("{step} by {solver:?} on {}", design.name);
        let (effects, solution) = design.solve(&rhs, solver);
        assert_eq!(effects.analysis().rank(), rank, "{}", what("rank"));
        let (grounded, reference) = first.get_or_insert_with(|| {
            (
                effects.analysis().grounded().to_vec(),
                Reference::new(design, effects.analysis().grounded()),
            )
        });
        assert!(effects.analysis().grounded() == grounded, "{}", what("grounding"));
        assert_close(&solution.data, &reference.solve(&rhs).data, tolerance, &what("solution"));
        assert!(effects.report().residual < 1e-10, "{}", what("residual"));
        assert!(
            solver == Solver::Auto
                || solver == Solver::Iterative
                || effects.report().solver == solver
        );

        check_structure(design, &effects, &what("structure"));

        let (levels, z) = (rhs.rows, &reference.inverse);
        for columns in [0, 1, 7, 11, 50] {
            let any = Matrix::from_fn(levels, columns, |j, k| jitter(j, k) * (k % 3) as f64);
            let solved = effects.solve(&any, &control).unwrap();
            assert_close(&solved.data, &reference.solve(&any).data, tolerance, &what("solve"));
        }
        let diagonal: Vec<f64> = (0..levels).map(|j| z[(j, j)]).collect();
        assert_close(
            &inverse_diagonal(&effects, &control).unwrap(),
            &diagonal,
            tolerance,
            &what("diagonal"),
        );
        let (got, expected): (Vec<f64>, Vec<f64>) =
            designs::entries(&SelectedInverse::new(&effects, &control).unwrap())
                .map(|(j, l, value)| (value, z[(j, l)]))
                .unzip();
        let stored = effects.matrix().tables().map(|table| table.entry_count());
        assert_eq!(got.len(), levels + stored.sum::<usize>());
        assert_close(&got, &expected, tolerance, &what("pattern"));
        for make in [Submatrices::new, Submatrices::prepared] {
            let submatrices = make(&effects, &control).unwrap();
            for stride in [1 + levels / 2, 1 + levels / 9, 1 + levels / 70] {
                let chosen: Vec<u32> = (0..levels as u32).rev().step_by(stride).collect();
                let entry = |a: usize, b: usize| z[(chosen[a] as usize, chosen[b] as usize)];
                let expected = Matrix::from_fn(chosen.len(), chosen.len(), entry);
                let among = submatrices.among(&chosen, &control).unwrap();
                assert_close(&among.data, &expected.data, tolerance, &what("among"));
            }
        }
    }
    let grounded = first.unwrap().0;
    let starts = design.starts();
    assert!(!grounded[..design.sizes.first().copied().unwrap_or(0)].contains(&true));
    assert!((1..design.sizes.len()).all(|e| grounded[starts[e] + design.references[e] as usize]));
    assert_eq!(rank_of(design.matrix(), &control).unwrap(), rank);
    rank
}

#[test]
fn no_effect_and_one_effect() {
    assert_eq!(check(&Design::random(1, 5, &[]), 1e-14), 0);
    assert_eq!(check(&Design::random(1, 200, &[7]).weighted(1e3), 1e-14), 7);
    assert_eq!(check(&Design::random(1, 200, &[7, 1, 1]), 1e-14), 7);
}

#[test]
fn crossed_effects_of_any_number_and_density() {
    for sizes in
        [&[40, 30][..], &[60, 35, 4], &[90, 70, 60], &[120, 80, 55, 20], &[50, 20, 19, 18, 3]]
    {
        for rows in [400, 6_000] {
            check(&Design::random(rows as u64, rows, sizes), 1e-9);
            check(&Design::random(rows as u64, rows, sizes).weighted(100.0), 1e-9);
        }
    }
}

#[test]
fn designs_large_enough_for_lanes_and_wide_supernodes() {
    check(&Design::random(3, 60_000, &[420, 300, 60, 5]), 1e-9);
    check(&Design::random(4, 2_200, &[500, 450]), 1e-9);
    check(&Design::panel(5, 400, 250, 6, 4), 1e-9);
    check(&Design::random(6, 9_000, &[700, 20, 14, 9]), 1e-9);
}

#[test]
fn an_iteration_on_long_vectors_equals_the_factor_on_any_threads() {
    let design = Design::markets(150, 60, false, false);
    let solve = |solver, threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        let (effects, solution) = pool.install(|| design.solve(&design.rhs(3), solver));
        assert_eq!(effects.report().solver, solver);
        solution
    };
    let iterated = solve(Solver::Iterative, 3);
    assert!(iterated == solve(Solver::Iterative, 1));
    assert_close(&iterated.data, &solve(Solver::Sparse, 2).data, 1e-9, "long vectors");
}

#[test]
fn a_factor_in_branches_equals_the_dense_one_on_any_threads() {
    let control = Control::default();
    let answers = |design: &Design, solver, threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            let (effects, solution) = design.solve(&design.rhs(3), solver);
            let inverse = SelectedInverse::new(&effects, &control).unwrap();
            let entries: Vec<f64> = designs::entries(&inverse).map(|entry| entry.2).collect();
            let many = effects.solve(&design.rhs(50), &control).unwrap();
            (
                effects.analysis().grounded().to_vec(),
                [solution.data.to_vec(), many.data.to_vec(), entries],
            )
        })
    };
    for (linked, aged) in [(true, false), (false, false), (true, true)] {
        let design = Design::markets(32, 80, linked, aged);
        let mut state = SolverState::new(Schur::new(Arc::new(design.matrix())));
        let symbolic = state.symbolic(&control).unwrap();
        let branches = symbolic.branches.len();
        assert!(branches > 8 && symbolic.trunk().count() > 0, "{branches} branches");

        let (sparse, dense) =
            (answers(&design, Solver::Sparse, 3), answers(&design, Solver::Cholesky, 2));
        assert!(sparse == answers(&design, Solver::Sparse, 1) && sparse.0 == dense.0);
        sparse.1.iter().zip(&dense.1).for_each(|(a, b)| assert_close(a, b, 1e-9, "branches"));
    }
}

#[test]
fn bands_that_are_mostly_zeros() {
    let design = Design::random(8, 30_000, &[1_100, 530, 70]).weighted(10.0);
    let (schur, control) = (Schur::new(Arc::new(design.matrix())), Control::default());
    let mut bands = Bands::new(schur.eliminated());
    assert!(schur::product_share(schur.eliminated()) < 1.0 && bands.ranges().count() == 2);
    let by_pairs = schur::assemble(&schur, |_| Ok(()), &control).unwrap().0.to_dense();
    let by_bands = schur::assemble_dense(&schur, &control).unwrap();
    assert_close(&by_bands.data, &by_pairs.data, 1e-13, "S");

    let order = schur.order();
    let band = 700..1_100;
    let rows = bands.densify(&band, |_| 1.0).to_owned();
    for part in [Part::All, Part::Upper] {
        let kept = |j, l| f64::from(part == Part::All || j <= l);
        let z = Matrix::from_fn(order, order, |j, l| jitter(j, l) * kept(j, l));
        let mut out = Matrix::zeros(band.len(), order);
        bands.add_product(out.view_mut(), &band, z.view(), part, &control).unwrap();
        assert_close(&out.data, &product(rows.as_ref(), z.view()).data, 1e-13, "B Z");
    }
}

#[test]
fn thin_designs_with_islands_and_many_hidden_dependences() {
    for seed in 0..150 {
        let sizes = &[14, 12, 11, 9, 5][..2 + seed % 4];
        check(&Design::random(seed as u64, 6 + seed / 3, sizes), 1e-8);
    }
    check(&Design::random(7, 130, &[90, 80, 70]), 1e-8);
}

#[test]
fn age_period_and_cohort_lose_a_trend() {
    assert_eq!(check(&Design::cohorts(4, 4), 1e-9), 12);
    assert_eq!(check(&Design::cohorts(70, 55), 1e-9), 70 + 55 + 124 - 3);
    assert_eq!(check(&Design::cohorts(30, 20).weighted(1e6), 1e-7), 30 + 20 + 49 - 3);
}

#[test]
fn margins_add_nothing_to_their_cells() {
    let cells = Design::new("cells", (0..36).map(|i| vec![i % 12, i % 12 % 4, i % 12 / 4]));
    assert_eq!(check(&cells, 1e-12), 12);
    let trade = (0..6).flat_map(|i| (0..5).flat_map(move |j| (0..4).map(move |t| (i, j, t))));
    let trade = Design::new("trade", trade.map(|(i, j, t)| vec![5 * i + j, 4 * i + t, 4 * j + t]));
    assert_eq!(check(&trade, 1e-9), 6 * 5 * 4 - 5 * 4 * 3);
}

#[test]
fn the_scale_and_spread_of_weights_change_no_rank() {
    for scale in [1e-100, 1e-9, 0.1, 1e100] {
        let mut design = Design::cohorts(9, 7);
        design.weights.fill(scale);
        assert_eq!(check(&design, 1e-9), 28);
    }
    for seed in 0..40 {
        check(&Design::random(seed, 25 + seed as usize, &[14, 12, 9]).weighted(1e6), 1e-6);
    }
}

#[test]
fn components_are_numbered_by_weight() {
    let rows = [[0, 0, 0], [0, 1, 1], [1, 2, 1], [2, 2, 1], [2, 3, 2], [3, 4, 0], [4, 4, 3]];
    let mut design = Design::new("islands", rows.iter().map(|row| row.to_vec()));
    design.references = vec![0, 3, 0];
    let (effects, _) = design.solve(&design.rhs(1), Solver::Auto);
    assert_eq!(effects.analysis().components()[..], [1, 0, 0, 2, 2, 1, 1, 0, 0, 2, 1, 0, 0, 2]);
    assert_eq!(effects.analysis().grounded()[5..10], [true, false, false, true, true]);
}
