//! Slopes in the effects, through the crate's public interface.

use fextx::{Data, Error, Fit, Frame, Model, Note, Vcov};

const STATE: [&str; 11] = ["a", "a", "b", "b", "b", "c", "c", "c", "c", "b", "c"];
const YEAR: [u32; 11] = [2005, 2005, 2001, 2002, 2003, 2001, 2002, 2003, 2004, 2004, 2005];
const PAY: [f64; 11] = [2.0, 4.0, 1.0, 3.0, 4.0, 4.0, 1.0, 2.0, 0.0, 8.0, 1.0];

fn rows(range: std::ops::Range<usize>) -> Frame<'static> {
    let frame = Frame::new().with("state", &STATE[range.clone()]);
    frame.with("year", &YEAR[range.clone()]).with("pay", &PAY[range])
}

#[test]
fn each_level_has_its_own_line_in_memory_in_a_stream_and_once_saved() {
    let model = Model::new("pay").effect("state").slope("state", "year").vcov(Vcov::Hc1);
    let (frame, batches) = (rows(0..11), vec![rows(0..4), rows(4..9), rows(9..11)]);
    let (whole, streamed) = (model.fit(&frame).unwrap(), model.fit(Data::stream(batches)).unwrap());
    let error = whole.levels_with_errors("state[[year]]").unwrap()[1].estimate.std_error;
    let saved = Fit::from_bytes(&whole.to_bytes().unwrap()).unwrap();
    for fit in [whole, streamed, saved] {
        let slopes = fit.levels_with_errors("state[[year]]").unwrap();
        assert!(slopes[0].estimate.value.is_nan() && slopes[0].note == Some(Note::NotIdentified));
        assert!((slopes[1].estimate.value - 2.2).abs() < 1e-12);
        assert!((slopes[2].estimate.value + 0.7).abs() < 1e-12);
        assert!((slopes[1].estimate.std_error / error - 1.0).abs() < 1e-10);
        assert_eq!(fit.summary().rank, 5);

        let later = Frame::new().with("state", &["a", "a", "b"]).with("year", &[2005, 2006, 2006]);
        let (predicted, causes) = fit.predict_with_causes(&later).unwrap();
        assert!((predicted[0] - 3.0).abs() < 1e-10 && (predicted[2] - 11.7).abs() < 1e-10);
        assert!(predicted[1].is_nan() && causes.unlinked == 1);
    }
}

#[test]
fn a_slope_needs_an_effect() {
    let model = Model::new("pay").combined_slope([""; 0], "year");
    assert!(matches!(model.fit(rows(0..11)), Err(Error::Model(_))));
}
