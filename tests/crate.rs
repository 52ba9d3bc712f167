//! The crate by itself, through its public interface. The sizes here reach the paths for large
//! tables, which are held against the definitions and against the same rows in small batches.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use fextx::{
    Column, Data, Error, Executor, Fit, Frame, Label, Model, Monitor, Result, RowValue, Source,
    Ssc, Term, Vcov, distributed, fit_all,
};

struct Panel {
    y: Vec<f64>,
    x: Vec<f64>,
    weight: Vec<f64>,
    worker: Vec<i64>,
    firm: Vec<String>,
    kind: Vec<u8>,
}

impl Panel {
    /// Shuffled rows, with singletons and gaps, ids that need hashing, and short and long labels.
    fn new(rows: usize, workers: i64, firms: u32) -> Self {
        let mut random = fastrand::Rng::with_seed(7);
        let x: Vec<f64> = (0..rows).map(|_| 1e3 + random.f64()).collect();
        let label = |n: u32| {
            if n.is_multiple_of(2) { format!("f{n}") } else { format!("a longer label {n}") }
        };
        Self {
            y: (0..rows)
                .map(|i| if i % 97 == 0 { f64::NAN } else { 2.0 * x[i] + random.f64() })
                .collect(),
            weight: (0..rows).map(|_| 0.5 + random.f64()).collect(),
            worker: (0..rows).map(|_| (random.i64(0..workers) - 5) * 1_000_003_000).collect(),
            firm: (0..rows).map(|_| label(random.u32(..firms))).collect(),
            kind: (0..rows).map(|_| random.u8(..3)).collect(),
            x,
        }
    }

    fn batches(&self, size: usize) -> Vec<Frame<'_>> {
        let batch = |start: usize| {
            let rows = start..self.y.len().min(start + size);
            Frame::new()
                .with("y", &self.y[rows.clone()])
                .with("x", &self.x[rows.clone()])
                .with("weight", &self.weight[rows.clone()])
                .with("worker", &self.worker[rows.clone()])
                .with("firm", &self.firm[rows.clone()])
                .with("kind", &self.kind[rows])
        };
        (0..self.y.len()).step_by(size).map(batch).collect()
    }

    fn frame(&self) -> Frame<'_> {
        self.batches(self.y.len()).remove(0)
    }
}

fn model() -> Model {
    let slopes = Model::new("y").regressor("x").regressor(Term::categorical("kind"));
    slopes.effect("firm").effect("worker").analytic_weights("weight")
}

/// Every estimate and standard error, the levels' included.
fn numbers(fit: &Fit<'_>) -> Vec<f64> {
    fit.parameters()
        .unwrap()
        .iter()
        .flat_map(|(_, estimate)| [estimate.value, estimate.std_error])
        .collect()
}

fn assert_close(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert!(
            (found - expected).abs() <= 1e-9 * expected.abs().max(1.0),
            "{found} is not {expected}"
        );
    }
}

#[test]
fn residuals_are_orthogonal_to_every_column() {
    let panel = Panel::new(300_000, 90_000, 300);
    let fit = model().fit(panel.frame()).unwrap();
    assert!(fit.summary().sample.singletons > 0 && fit.summary().effects[1].1 > 65_536);
    let mut sums: HashMap<String, f64> = HashMap::new();
    for (i, residual) in
        fit.row_values(RowValue::Residual).unwrap().iter().enumerate().filter(|r| !r.1.is_nan())
    {
        let score = panel.weight[i] * residual;
        for key in
            [panel.firm[i].clone(), panel.worker[i].to_string(), format!("kind {}", panel.kind[i])]
        {
            *sums.entry(key).or_default() += score;
        }
        *sums.entry("x".into()).or_default() += score * (panel.x[i] - 1e3);
    }
    assert!(sums.values().all(|sum| sum.abs() < 1e-7));
    let leverages = fit.row_values(RowValue::Leverage).unwrap();
    assert_close(&[leverages.iter().filter(|h| !h.is_nan()).sum()], &[fit.summary().rank as f64]);
}

#[test]
fn clustered_errors_follow_their_definition_over_many_clusters() {
    let panel = Panel::new(300_000, 90_000, 300);
    let fit = Model::new("weight")
        .regressor("x")
        .vcov(Vcov::clustered(["worker"]))
        .fit(panel.frame())
        .unwrap();
    let (n, residuals) = (panel.x.len() as f64, fit.row_values(RowValue::Residual).unwrap());
    let mean = panel.x.iter().sum::<f64>() / n;
    let mut scores: HashMap<i64, f64> = HashMap::new();
    for ((x, worker), residual) in panel.x.iter().zip(&panel.worker).zip(residuals) {
        *scores.entry(*worker).or_default() += (x - mean) * residual;
    }
    let g = scores.len() as f64;
    let meat = scores.values().map(|score| score * score).sum::<f64>() * g / (g - 1.0) * (n - 1.0)
        / (n - 2.0);
    let expected = meat.sqrt() / panel.x.iter().map(|x| (x - mean).powi(2)).sum::<f64>();
    assert_close(&[fit.coefficient("x").unwrap().std_error / expected], &[1.0]);
}

#[test]
fn any_number_of_threads_gives_the_same_bits() {
    let panel = Panel::new(300_000, 90_000, 40);
    let with = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            numbers(&model().vcov(Vcov::clustered(["worker"])).fit(panel.frame()).unwrap())
        })
    };
    let one = with(1);
    assert!(one == with(2) && one == with(7));
}

struct Parts<'a>(Vec<Frame<'a>>);

impl Executor for Parts<'_> {
    fn execute(&self, task: &[u8]) -> Result<Vec<u8>> {
        let sums = self.0.iter().map(|part| distributed::accumulate(task, part, &Monitor::new()));
        distributed::merge(task, &sums.collect::<Result<Vec<_>>>()?)
    }
}

#[test]
fn streamed_and_distributed_fits_equal_the_one_in_memory() {
    let panel = Panel::new(40_000, 9_000, 60);
    for vcov in [Vcov::Iid, Vcov::Hc3, Vcov::clustered(["worker"])] {
        let model = model().vcov(vcov);
        let expected = numbers(&model.fit(panel.frame()).unwrap());
        assert_close(&numbers(&model.fit(Data::stream(panel.batches(777))).unwrap()), &expected);
        assert_close(
            &numbers(&model.fit(Data::remote(Parts(panel.batches(15_000)))).unwrap()),
            &expected,
        );
    }
}

/// From a task, a shard's number and its pieces, to the sums for the last merge.
type OfShard = fn(&[u8], usize, &[Vec<u8>]) -> Result<Vec<Vec<u8>>>;

/// Splits the sums three ways.
struct Shuffled<'a>(Vec<Frame<'a>>, OfShard);

impl Executor for Shuffled<'_> {
    fn execute(&self, task: &[u8]) -> Result<Vec<u8>> {
        let sums = self.0.iter().map(|part| distributed::accumulate(task, part, &Monitor::new()));
        let sums = sums.collect::<Result<Vec<_>>>()?;
        if distributed::cluster_bytes(task)? == 0 {
            assert!(matches!(distributed::split(task, &sums[0], 2), Err(Error::Model(_))));
            return distributed::finish(task, &distributed::merge(task, &sums)?);
        }
        let pieces = sums.iter().map(|part| distributed::split(task, part, 3));
        let (pieces, mut finished) = (pieces.collect::<Result<Vec<_>>>()?, Vec::new());
        for shard in 0..3 {
            let own: Vec<_> = pieces.iter().map(|part| part[shard].clone()).collect();
            finished.extend(self.1(task, shard, &own)?);
        }
        distributed::merge(task, &finished)
    }
}

fn finish(task: &[u8], pieces: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
    Ok(vec![distributed::finish(task, &distributed::merge(task, pieces)?)?])
}

#[test]
fn clusters_beyond_the_catalogue_are_summed_with_shards_or_without() {
    let panel = Panel::new(90_000, 400_000, 8);
    let model = Model::new("y").regressor("x").effect("firm").vcov(Vcov::clustered(["worker"]));
    let expected = model.fit(panel.frame()).unwrap();
    assert!(expected.summary().inference.clusters[0].1 > 65_536);
    let parts = panel.batches(40_000);
    let shuffled = Shuffled(parts.clone(), |task, _, pieces| finish(task, pieces));
    for data in [Data::remote(Parts(parts)), Data::remote(shuffled)] {
        let fit = model.fit(data).unwrap();
        assert_eq!(fit.summary().inference, expected.summary().inference);
        assert_close(&numbers(&fit), &numbers(&expected));
    }
}

#[test]
fn shards_that_are_put_together_wrongly_are_refused() {
    let panel = Panel::new(600, 100, 8);
    let model = Model::new("y").regressor("x").vcov(Vcov::clustered(["worker"]));
    let parts = || panel.batches(200);
    let too_soon = Shuffled(parts(), |task, _, pieces| {
        pieces.iter().map(|piece| distributed::finish(task, piece)).collect()
    });
    let lost = Shuffled(parts(), |task, shard, pieces| match shard {
        2 => Ok(Vec::new()),
        _ => finish(task, pieces),
    });
    let short = Shuffled(parts(), |task, shard, pieces| finish(task, &pieces[shard / 2..]));
    let unfinished = Shuffled(parts(), |_, _, pieces| Ok(pieces.to_vec()));
    for executor in [too_soon, lost, short, unfinished] {
        assert!(matches!(model.fit(Data::remote(executor)), Err(Error::Format(_))));
    }
}

/// Gives other rows from its second reading on.
struct Shifting<'a>(Vec<Frame<'a>>, AtomicUsize);

impl Source for Shifting<'_> {
    fn read(&self, each: &mut dyn FnMut(&Frame<'_>) -> Result<()>) -> Result<()> {
        each(&self.0[self.1.fetch_add(1, Ordering::Relaxed).min(1)])
    }
}

#[test]
fn a_source_that_changes_is_an_error() {
    let panel = Panel::new(2_000, 100, 10);
    let source = Shifting(panel.batches(1_000), AtomicUsize::new(0));
    assert!(matches!(model().fit(Data::stream(source)), Err(Error::Changed)));
}

#[test]
fn a_saved_fit_predicts_and_damage_is_noticed() {
    let panel = Panel::new(2_000, 100, 10);
    let fit = model().fit(panel.frame()).unwrap();
    let (expected, mut bytes) = (numbers(&fit), fit.to_bytes().unwrap());
    let loaded = Fit::from_bytes(&bytes).unwrap();
    assert_eq!(numbers(&loaded), expected);
    assert_eq!(loaded.predict(&panel.frame()).unwrap(), fit.predict(&panel.frame()).unwrap());
    assert!(matches!(loaded.with_vcov(Vcov::Hc1, Ssc::default()), Err(Error::Data(_))));
    bytes[500] ^= 1;
    for damaged in [&bytes[..], &bytes[..100], b"", b"something else"] {
        assert!(matches!(Fit::from_bytes(damaged), Err(Error::Format(_))));
    }
}

#[test]
fn masks_and_dictionaries_give_the_levels() {
    let codes =
        Column::from(&[1i8, 1, 0, 0, -1, 0, 1]).with_labels(&["low", "high", "unused"], true);
    let y =
        Column::from(&[5, 7, 1, 3, 9, 9, 9]).with_validity(&[true, true, true, true, true, false]);
    let fit = Model::new("y").effect("f").fit(Frame::new().with("y", y).with("f", codes)).unwrap();
    let levels: Vec<_> =
        fit.levels("f").unwrap().iter().map(|l| (l.labels(), l.estimate.value)).collect();
    assert_eq!(levels, [(vec![Label::from("low")], 0.0), (vec![Label::from("high")], 4.0)]);
    assert_eq!(fit.summary().sample.incomplete, 3);
}

#[test]
fn bad_input_is_a_typed_error() {
    let panel = Panel::new(2_000, 100, 10);
    let failure = |model: Model| model.fit(panel.frame()).unwrap_err();
    assert!(
        matches!(failure(model().effect("frim")), Error::NotFound { nearest, .. } if nearest[0] == "firm")
    );
    assert!(
        matches!(failure(model().regressor("firm")), Error::Column { name, .. } if name == "firm")
    );
    assert!(matches!(failure(model().frequency_weights("weight")), Error::Column { .. }));
    assert!(matches!(failure(model().effect("x")), Error::Data(_)));
    assert!(matches!(failure(model().vcov(Vcov::Crv1(Vec::new()))), Error::Model(_)));
    assert!(matches!(failure(model().endogenous("weight")), Error::NotIdentified(_)));
    assert!(matches!(failure(model().memory_limit(100)), Error::Resource { .. }));
    let short = panel.frame().with("x", &[1.0]);
    assert!(matches!(model().fit(short), Err(Error::Column { name, .. }) if name == "x"));

    let monitor = Monitor::new();
    monitor.cancel();
    assert!(matches!(fit_all(&[model()], panel.frame(), &monitor), Err(Error::Cancelled)));
}

/// A source whose later passes see the rows in reverse, and `change` made to them.
struct Drifting {
    passes: AtomicUsize,
    change: fn(&mut [f64], &mut [f64], &mut [u32]),
}

impl Source for Drifting {
    fn read(&self, each: &mut dyn FnMut(&Frame<'_>) -> Result<()>) -> Result<()> {
        let mut random = fastrand::Rng::with_seed(3);
        let [mut y, mut x] =
            [(); 2].map(|()| (0..50_000).map(|_| random.f64() - 0.5).collect::<Vec<_>>());
        let mut group: Vec<u32> = (0..50_000).map(|row| row % 40).collect();
        if self.passes.fetch_add(1, Ordering::Relaxed) > 0 {
            (self.change)(&mut y, &mut x, &mut group);
            y.reverse();
            x.reverse();
            group.reverse();
        }
        each(&Frame::new().with("y", &y).with("x", &x).with("group", &group))
    }
}

#[test]
fn last_bits_may_differ_between_passes_and_nothing_else() {
    let fit = |change| {
        let source = Drifting { passes: AtomicUsize::new(0), change };
        Model::new("y").regressor("x").effect("group").fit(Data::stream(source)).map(drop)
    };
    fit(|y, _, _| y.iter_mut().for_each(|value| *value = value.next_up())).unwrap();
    type Change = fn(&mut [f64], &mut [f64], &mut [u32]);
    let changes: [Change; 4] = [
        |y, _, _| y[7] += 1e-6,
        |_, x, _| x.swap(0, 40),
        |_, _, group| group.swap(0, 1),
        |_, _, group| group[5] = 6,
    ];
    for change in changes {
        assert!(matches!(fit(change), Err(Error::Changed)));
    }
}

#[test]
fn bins_of_a_sample_and_the_lags_of_a_panel() -> Result<()> {
    let (firm, year) = ([1, 1, 1, 1, 2, 2, 2, 2], [1, 2, 3, 4, 1, 2, 3, 5]);
    let y = [1.0, 2.0, 4.0, 6.0, 9.0, 7.0, 5.0, 3.0];
    let frame = Frame::new().with("firm", &firm).with("year", &year).with("y", &y);
    let model = Model::new("y").regressor(Term::indicators("year").bin(3, 3..=9).without([1, 2]));
    for ((_, own), expected) in model.split("firm", &frame)?.iter().zip([3.5, -4.0]) {
        assert!((own.fit(&frame)?.coefficient("year::3")?.value - expected).abs() < 1e-12);
    }
    let next = fextx::Lags::new(&frame, "firm", "year")?.of(&y, -1)?;
    assert_eq!(format!("{next:?}"), "[2.0, 4.0, 6.0, NaN, 7.0, 5.0, NaN, NaN]");
    Ok(())
}

#[test]
fn the_bootstrap_conley_errors_and_the_tests_of_instruments() -> Result<()> {
    let mut random = fastrand::Rng::with_seed(3);
    let [y, z, noise] = [(); 3].map(|()| (0..96).map(|_| random.f64()).collect::<Vec<_>>());
    let x: Vec<f64> = z.iter().zip(&noise).map(|(z, noise)| z + noise).collect();
    let town: Vec<i32> = (0..96).map(|row| row % 8).collect();
    let frame = Frame::new().with("y", &y).with("x", &x).with("z", &z);
    let frame = frame.with("town", &town).with("lat", &town).with("lon", &town);
    let by_town = Model::new("y").vcov(Vcov::clustered(["town"]));
    let close = |a: f64, b: f64| (a / b - 1.0).abs() < 1e-9;

    let fit = by_town.clone().regressor("x").fit(&frame)?;
    let (slope, options) = (fit.coefficient("x")?, fextx::WildBootstrap::new());
    let test = fit.wild_bootstrap(&[("x", 1.0)], 0.0, options)?;
    assert!(test.reps == 256 && close(test.statistic, slope.statistic()));
    let growth = fit.delta_method(&["x"], |b| (b[0].exp(), vec![b[0].exp()]))?;
    assert!(close(growth.std_error, slope.value.exp() * slope.std_error));

    // The towns are over 100 km apart, so only the small-sample factors differ.
    let conley = Vcov::conley("lat", "lon", 100.0, fextx::Kernel::Uniform);
    let error = fit.with_vcov(conley, Ssc::default())?.coefficient("x")?.std_error;
    assert!(close((slope.std_error / error).powi(2), 95.0 / 96.0 * 8.0 / 7.0));

    let fit = by_town.clone().endogenous("x").instrument("z").fit(&frame)?;
    let reduced_form = by_town.regressor("z").fit(&frame)?.coefficient("z")?;
    assert!(close(fit.anderson_rubin(0.05)?.test.p_value, reduced_form.p_value()));
    let effective = fit.summary().iv.as_ref().and_then(|iv| iv.effective_f).unwrap();
    let first_stage = fit.first_stages()?[0].coefficient("z")?;
    assert!(close(effective.statistic, first_stage.statistic().powi(2)));
    Ok(())
}
