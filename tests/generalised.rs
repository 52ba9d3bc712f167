//! Generalised models through the crate's public interface.

use fextx::{Data, Error, Family, Fit, Frame, Lags, Model, RowValue, Scale, Vcov};

const CLAIMS: [f64; 8] = [2.0, 4.0, 0.0, 0.0, 3.0, 9.0, 1.0, 1.0];
const YOUNG: [u8; 8] = [0, 1, 0, 1, 0, 1, 0, 1];
const LOG_POLICIES: [f64; 8] = [0.0, 0.5, 0.0, 0.5, 1.0, 1.5, 0.0, 0.5];
const REGION: [&str; 8] = ["a", "a", "b", "b", "c", "c", "d", "d"];

fn frame(rows: std::ops::Range<usize>) -> Frame<'static> {
    Frame::new()
        .with("claims", &CLAIMS[rows.clone()])
        .with("young", &YOUNG[rows.clone()])
        .with("log policies", &LOG_POLICIES[rows.clone()])
        .with("region", &REGION[rows])
}

fn model() -> Model {
    let terms = Model::new("claims").regressor("young").effect("region");
    terms.family(Family::Poisson).offset("log policies")
}

#[test]
fn a_poisson_has_its_closed_form_in_memory_streamed_and_saved() -> Result<(), Error> {
    let whole = model().fit(frame(0..8))?;
    let streamed = model().fit(Data::stream(vec![frame(0..3), frame(3..8)]))?;
    let saved = Fit::from_bytes(&whole.to_bytes()?)?;
    for fit in [&whole, &streamed, &saved] {
        let slope = fit.coefficient("young")?;
        assert!((slope.value - ((14.0f64 / 6.0).ln() - 0.5)).abs() < 1e-12);
        // The information of a ratio of two totals, times (N - 1) / (N - K).
        assert!((slope.std_error.powi(2) - (1.0 / 14.0 + 1.0 / 6.0) * 5.0 / 2.0).abs() < 1e-8);
        assert!(slope.df.is_infinite());
        assert_eq!(fit.summary().sample.perfect_fit, 2);
        assert_eq!(fit.summary().glm.as_ref().map(|glm| glm.family), Some(Family::Poisson));

        let means = fit.predict(&frame(0..3))?;
        assert!((means[0] - 1.8).abs() < 1e-12 && means[2].is_nan());
        assert_eq!(fit.predict_on(Scale::Link, &frame(0..1))?.0[0].exp(), means[0]);
    }
    let pearson = whole.row_values(RowValue::PearsonResidual)?;
    assert!((pearson[0] - 0.2 / 1.8f64.sqrt()).abs() < 1e-12);
    Ok(())
}

#[test]
fn failures_can_be_matched() {
    let fit = |model: Model| model.fit(frame(0..8)).map(drop);
    assert!(matches!(fit(model().iwls_max_steps(1)), Err(Error::NotConverged { steps: 1, .. })));
    assert!(matches!(fit(model().family(Family::Logit)), Err(Error::Column { .. })));
    assert!(matches!(fit(model().iwls_tolerance(f64::NAN)), Err(Error::Model(_))));
    assert!(matches!(fit(model().vcov(Vcov::Crv3(vec!["region".into()]))), Err(Error::Model(_))));
    assert!(matches!(fit(Model::new("claims").offset("young")), Err(Error::Model(_))));
}

#[test]
fn separated_rows_are_dropped_unless_the_check_is_off() -> Result<(), Error> {
    let rows = Frame::new().with("y", &[0, 0, 1, 3, 2, 6]).with("d", &[1, 1, 0, 0, 0, 0]);
    let rows = rows.with("x", &[0, 1, 0, 0, 1, 1]);
    let model = Model::new("y").regressor("d").regressor("x").family(Family::Poisson);
    for fit in [model.fit(&rows)?, model.fit(Data::stream(rows.clone()))?] {
        assert_eq!(fit.summary().sample.separated, 2);
        assert!((fit.coefficient("x")?.value - 2f64.ln()).abs() < 1e-12);
        // Four rows gain two each, and the separated ones nothing.
        let effects = fit.average_effects(&[])?;
        assert!(effects[0].estimate.value.is_nan());
        assert!((effects[1].estimate.value - 8.0 / 6.0).abs() < 1e-12);
        assert!(matches!(fit.average_effects(&["y"]), Err(Error::NotFound { .. })));
    }
    assert!(matches!(model.separation_check(false).fit(&rows), Err(Error::NotConverged { .. })));
    Ok(())
}

#[test]
fn a_logit_of_two_periods_has_its_correction_in_closed_form() -> Result<(), Error> {
    let rows = Frame::new().with("y", &[0, 1, 0, 1, 0, 1, 1, 0]).with("x", &YOUNG);
    let rows = rows.with("unit", &REGION);
    let logit = Model::new("y").regressor("x").effect("unit").family(Family::Logit);
    // H comes from the last step's weights, which are as precise as the iteration.
    let fit = logit.iwls_tolerance(1e-12).fit(&rows)?;
    // The fitted probabilities are 1/4 and 3/4, so b = -1/2 and H = 3/8.
    let slope = fit.bias_corrected(0)?.coefficient("x")?.value;
    assert!((slope - (2.0 * 3f64.ln() - 4.0 / 3.0)).abs() < 1e-9);
    assert!(matches!(model().fit(frame(0..8))?.bias_corrected(0), Err(Error::Model(_))));

    // The first period's scores sum to zero, so a lag adds nothing.
    let rows = Frame::new().with("unit", &REGION).with("period", &YOUNG);
    let lagged = fit.bias_corrected_in(&Lags::new(&rows, "unit", "period")?, 1)?;
    assert!((lagged.coefficient("x")?.value - slope).abs() < 1e-9);
    assert!(matches!(fit.bias_corrected(1), Err(Error::Model(_))));
    let other = Frame::new().with("unit", &[1, 1]).with("period", &[1, 2]);
    let other = Lags::new(&other, "unit", "period")?;
    assert!(matches!(fit.bias_corrected_in(&other, 1), Err(Error::Data(_))));
    Ok(())
}
