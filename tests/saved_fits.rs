//! Saved forms: damaged bytes are errors, and what a release wrote is still read.

use fextx::{Error, Fit, Frame, Model, Reference, Term, Vcov};

struct Rows {
    y: Vec<f64>,
    x: Vec<f64>,
    worker: Vec<u32>,
    firm: Vec<&'static str>,
    year: Vec<i64>,
}

impl Rows {
    /// Two islands of workers and firms.
    fn new() -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let [y, x] = [(); 2].map(|()| (0..60).map(|_| random.f64()).collect());
        let worker: Vec<u32> = (0..60).map(|row| row % 6).collect();
        let firm =
            worker.iter().map(|w| ["a", "b", "c", "d"][(w / 3 * 2 + random.u32(..2)) as usize]);
        Self { y, x, firm: firm.collect(), worker, year: (0..60).map(|row| row / 30).collect() }
    }

    fn frame(&self) -> Frame<'_> {
        let year = fextx::Column::from(&self.year).with_time_unit(86_400_000_000_000);
        let numbers = Frame::new().with("y", &self.y).with("x", &self.x).with("again", &self.x);
        numbers.with("worker", &self.worker).with("firm", &self.firm).with("year", year)
    }
}

fn model() -> Model {
    Model::new("y")
        .regressor("x")
        .regressor("again")
        .regressor(Term::categorical("year").times("x"))
        .effect("worker")
        .combined_effect(["firm", "year"])
        .reference("worker", Reference::level(2))
        .vcov(Vcov::clustered(["firm"]))
}

/// Asks a loaded fit everything. Any answer or error will do.
fn question(fit: &Fit<'_>, frame: &Frame<'_>) {
    for (effect, _) in &fit.summary().effects {
        _ = (fit.effect_columns(effect), fit.level_groups(effect), fit.levels(effect));
        for level in fit.levels_with_errors(effect).unwrap_or_default() {
            _ = (level.text(), level.labels());
        }
    }
    for (name, _) in fit.parameters().unwrap_or_default() {
        _ = fit.contrast(&[(&name, 1.0)]).map(|estimate| estimate.p_value());
        _ = fit.wald_test(&[([(name.as_str(), 1.0)], 0.0), ([("x", 1.0)], 0.0)]);
    }
    _ = (fit.predict(frame), fit.to_bytes());
}

#[test]
fn the_outcomes_mean_and_deviation_are_saved() {
    let rows = Rows::new();
    let saved = Model::new("y").regressor("x").fit(rows.frame()).unwrap().to_bytes().unwrap();
    let loaded = Fit::from_bytes(&saved).unwrap();
    let mean = rows.y.iter().sum::<f64>() / 60.0;
    let variance = rows.y.iter().map(|y| (y - mean).powi(2)).sum::<f64>() / 59.0;
    assert!((loaded.summary().outcome_mean.unwrap() - mean).abs() < 1e-12);
    assert!((loaded.summary().outcome_sd.unwrap() - variance.sqrt()).abs() < 1e-12);
}

#[test]
fn mutated_bytes_with_a_right_checksum_load_soundly_or_not_at_all() {
    let (rows, mut random) = (Rows::new(), fastrand::Rng::with_seed(2));
    let frame = rows.frame();
    let fit = model().fit(&frame).unwrap();
    fit.levels_with_errors("worker").unwrap();
    let saved = fit.to_bytes().unwrap();
    let (mut loaded, mut refused) = (0, 0);
    for _ in 0..30_000 {
        let mut bytes = saved[..saved.len() - 4].to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..8) {
                0 => _ = bytes.remove(at),
                1 => bytes.insert(at, random.u8(..)),
                2 => _ = bytes.splice(at..=at, [0xcf].into_iter().chain([0xff; 8])),
                3 => bytes[at] = random.u8(..),
                4 => bytes[at] = bytes[at].wrapping_sub(1),
                5 => bytes[at] = bytes[at].wrapping_add(1),
                _ => bytes[at] = random.u8(..20),
            }
        }
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        match Fit::from_bytes(&bytes) {
            Ok(fit) => {
                question(&fit, &frame);
                loaded += 1;
            }
            Err(Error::Format(_)) => refused += 1,
            Err(other) => panic!("{other}"),
        }
    }
    assert!(loaded > 1_000 && refused > 1_000, "{loaded} loaded and {refused} refused");
}

#[test]
fn a_model_reads_the_serde_form_of_the_first_release() {
    let part = |column: &str, coding: &str| {
        format!(
            r#"{{"column":"{column}","label":"{column}","coding":"{coding}","reference":null}}"#
        )
    };
    let (x, again, year) =
        (part("x", "numeric"), part("again", "numeric"), part("year", "treatment"));
    let written = format!(
        r#"{{"outcome":"y","intercept":true,
        "regressors":[{{"parts":[{x}]}},{{"parts":[{again}]}},{{"parts":[{year},{x}]}}],
        "endogenous":[],"instruments":[],"effects":[["worker"],["firm","year"]],"weights":null,
        "vcov":{{"crv1":[["firm"]]}},
        "ssc":{{"k_adj":true,"k_fixef":"nonnested","k_exact":true,"g_adj":true,"g_df":"min"}},
        "drop_singletons":true,"references":{{"worker":{{"level":2}}}},"solver":"auto",
        "memory_limit":null}}"#
    );
    assert_eq!(serde_json::from_str::<Model>(&written).unwrap(), model());
}
