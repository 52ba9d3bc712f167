//! The analysis of levels through the crate's public interface, on a layout with closed forms.

use fextx::{Center, Error, Frame, Label, Model, Shrink, Vcov};

/// Three firms with means of 1, 2 and 9, and noise of variance 2. The last row is dropped.
const PAY: [f64; 7] = [0.0, 2.0, 1.0, 3.0, 8.0, 10.0, f64::NAN];
const FIRM: [&str; 7] = ["a", "a", "b", "b", "c", "c", "c"];

fn frame() -> Frame<'static> {
    Frame::new().with("pay", &PAY).with("firm", &FIRM)
}

fn assert_close(actual: impl IntoIterator<Item = f64>, expected: &[f64]) {
    let actual: Vec<f64> = actual.into_iter().collect();
    let is_close = actual.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-10);
    assert!(is_close && actual.len() == expected.len(), "{actual:?} is not {expected:?}");
}

#[test]
fn centred_levels_have_the_covariance_of_deviations_from_a_mean() -> fextx::Result<()> {
    let frame = frame();
    let fit = Model::new("pay").effect("firm").fit(&frame)?;
    let levels = fit.centered_levels_with_errors("firm", Center::Mean, None)?;
    assert_close(levels.iter().map(|level| level.estimate.value), &[-3.0, -2.0, 5.0]);
    assert_close(levels.iter().map(|level| level.estimate.std_error.powi(2)), &[2.0 / 3.0; 3]);
    let chosen = [Label::from("c"), Label::from("a")];
    let covariance = fit.level_covariance("firm", Some(&chosen), Some(Center::Mean))?;
    assert_close(covariance.iter().map(|entry| 3.0 * entry), &[2.0, -1.0, -1.0, 2.0]);

    let effects = fit.row_effects(None, Some(Center::Weighted))?;
    assert_close(effects[0][..6].iter().copied(), &[-3.0, -3.0, -2.0, -2.0, 5.0, 5.0]);
    assert!(effects[0][6].is_nan());
    assert_eq!(fit.used_rows()?, [true, true, true, true, true, true, false]);
    Ok(())
}

#[test]
fn balanced_levels_are_shrunk_by_one_factor_and_ranked() -> fextx::Result<()> {
    let frame = frame();
    let fit = Model::new("pay").effect("firm").fit(&frame)?;
    let shrinkage = fit.shrink("firm", Shrink::Jointly, None)?;
    assert_close([shrinkage.raw_variance, shrinkage.variance], &[19.0, 18.0]);
    assert_close(shrinkage.levels.iter().map(|firm| firm.shrunk * 19.0 / 18.0), &[-3.0, -2.0, 5.0]);
    let ranks = fit.ranks("firm", None, 0.1, 0)?;
    let sets: Vec<_> =
        ranks.iter().map(|firm| (firm.rank_low, firm.rank, firm.rank_high)).collect();
    assert_eq!(sets, [(2, 3, 3), (2, 2, 3), (1, 1, 1)]);

    let clustered = Model::new("pay").effect("firm").vcov(Vcov::clustered(["firm"])).fit(&frame)?;
    let refused = clustered.shrink("firm", Shrink::LevelByLevel, None);
    assert!(matches!(refused, Err(Error::NotIdentified(_))));
    Ok(())
}
