//! Connected sets and variance components, through the crate's public interface.

use fextx::{Connected, Data, Decomposition, Error, Family, Frame, LeaveOut, Model, Monitor, Term};

/// Three movers link firms 0 and 1, one alone links firm 2, and firm 3 is an island.
const WORKER: [u32; 12] = [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5];
const FIRM: [u32; 12] = [0, 1, 0, 1, 0, 1, 1, 2, 3, 3, 0, 0];
const PAY: [f64; 12] = [1.0, 2.0, 3.0, 5.0, 2.0, 5.0, 4.0, 9.0, 1.0, 2.0, 7.0, 8.0];

fn frame() -> Frame<'static> {
    Frame::new().with("worker", &WORKER).with("firm", &FIRM).with("pay", &PAY)
}

fn model() -> Model {
    Model::new("pay").effect("worker").effect("firm")
}

#[test]
fn each_connected_set_counts_what_it_drops() {
    for (connected, dropped) in
        [(Connected::All, 0), (Connected::Largest, 2), (Connected::LeaveOut, 4)]
    {
        let fit = model().drop_singletons(false).connected(connected).fit(frame()).unwrap();
        assert_eq!(fit.summary().sample.disconnected, dropped);
    }
}

#[test]
fn two_firms_have_the_variance_of_one_difference() {
    let request = Decomposition::new().of(["firm"]).leave_out(LeaveOut::Row).standard_errors(true);
    let result = model().variance_components(Data::stream(frame()), &request).unwrap();
    // The movers gain 1, 2 and 3, and 3 of the 8 rows are at the second firm.
    let (gain, variance_of_gain, share) = (2.0, 1.0 / 3.0, 3.0 * 5.0 / 8.0 / 7.0);
    let firms = result.component("var(firm)").unwrap();
    assert!((firms.plug_in - share * gain * gain).abs() < 1e-12);
    assert!((firms.leave_out - share * (gain * gain - variance_of_gain)).abs() < 1e-12);
    assert!(firms.std_error > 0.0);
    assert_eq!((result.summary().movers, result.fit().summary().nobs), (3, 8));

    let projection = result.project("firm", [Term::categorical("firm")], frame()).unwrap();
    let difference = projection.coefficients[1];
    assert!((difference.value - gain).abs() < 1e-12);
    assert!((difference.std_error.powi(2) - variance_of_gain).abs() < 1e-12);
}

#[test]
fn what_has_no_answer_is_an_error_of_its_kind() {
    let error = |model: Model, request| model.variance_components(frame(), &request).unwrap_err();
    let all = Decomposition::new;
    assert!(matches!(error(Model::new("pay"), all()), Error::Model(_)));
    assert!(matches!(error(model(), all().of(["firm", "firm"])), Error::Model(_)));
    assert!(matches!(error(model(), all().of(["frim"])), Error::NotFound { .. }));
    assert!(matches!(error(model().family(Family::Poisson), all()), Error::Model(_)));
    let nested = Model::new("pay").effect("firm").combined_effect(["worker", "firm"]);
    assert!(matches!(error(nested, all()), Error::NotIdentified(_)));
    let monitor = Monitor::new();
    monitor.cancel();
    assert!(matches!(error(model(), all().watched_by(&monitor)), Error::Cancelled));
}
