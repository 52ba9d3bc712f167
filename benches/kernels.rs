//! The dense routines, each solver and the levels' errors, through the public interface.
//!
//! Run them with `cargo bench --features bench`, and add `-- solvers` for one group.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use fextx::{Frame, Model, Solver, Vcov, linalg};

const ROWS: u32 = 200_000;
const YEARS: u32 = 8;
const FIRMS: u32 = 1_001;

/// Workers seen for a few years each, at firms that are random or that follow each other on a ring.
struct Panel {
    name: &'static str,
    values: [Vec<f64>; 2],
    effects: [Vec<u32>; 3],
}

impl Panel {
    fn both() -> [Self; 2] {
        let mut random = fastrand::Rng::with_seed(1);
        ["random", "ring"].map(|name| {
            let firm = |row| if name == "ring" { row % FIRMS } else { random.u32(..FIRMS) };
            let effects = [
                (0..ROWS).map(|row| row / YEARS).collect(),
                (0..ROWS).map(firm).collect(),
                (0..ROWS).map(|row| row % YEARS).collect(),
            ];
            let values = [(); 2].map(|()| (0..ROWS).map(|_| random.f64()).collect());
            Self { name, values, effects }
        })
    }

    fn frame(&self) -> Frame<'_> {
        let ([y, x], [worker, firm, year]) = (&self.values, &self.effects);
        Frame::new()
            .with("y", y)
            .with("x", x)
            .with("worker", worker)
            .with("firm", firm)
            .with("year", year)
    }
}

fn model() -> Model {
    Model::new("y").regressor("x").effect("worker").effect("firm").effect("year")
}

fn dense(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("dense");
    for order in [30usize, 300, 2_000] {
        let entry = |at: usize| 1.0 / (1 + (at / order).abs_diff(at % order)) as f64;
        let a: Vec<f64> = (0..order * order).map(entry).collect();
        let r = linalg::cholesky(&a, order).unwrap();
        let routines = [
            ("cholesky", linalg::cholesky as fn(&[f64], usize) -> _, &a),
            ("inverse", linalg::inverse, &r),
            ("inverse_diagonal", linalg::inverse_diagonal, &r),
        ];
        for (name, routine, input) in routines {
            group.bench_function(BenchmarkId::new(name, order), |bencher| {
                bencher.iter(|| routine(black_box(input), order).unwrap());
            });
        }
    }
    group.finish();
}

fn solvers(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("solvers");
    group.throughput(Throughput::Elements(ROWS.into()));
    for panel in Panel::both() {
        let frame = panel.frame();
        for solver in [Solver::Auto, Solver::Cholesky, Solver::Sparse, Solver::Iterative] {
            let model = model().solver(solver);
            group.bench_function(BenchmarkId::new(panel.name, format!("{solver:?}")), |bencher| {
                bencher.iter(|| model.fit(&frame).unwrap());
            });
        }
    }
    group.finish();
}

/// The fit is timed too, because a fit keeps its inverse once it has been asked.
fn errors(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("errors");
    for panel in Panel::both() {
        let frame = panel.frame();
        group.bench_function(BenchmarkId::new(panel.name, "every worker"), |bencher| {
            bencher
                .iter(|| model().fit(&frame).unwrap().levels_with_errors("worker").unwrap().len());
        });
        for (name, vcov) in [("HC2", Vcov::Hc2), ("clustered", Vcov::clustered(["firm"]))] {
            let model = model().vcov(vcov);
            group.bench_function(BenchmarkId::new(panel.name, name), |bencher| {
                bencher.iter(|| model.fit(&frame).unwrap());
            });
        }
    }
    group.finish();
}

criterion_group! {
    name = kernels;
    config = Criterion::default().sample_size(10);
    targets = dense, solvers, errors
}
criterion_main!(kernels);
