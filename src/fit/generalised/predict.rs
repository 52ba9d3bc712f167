//! From linear predictors to means, and a generalised model's residuals.

use std::sync::Arc;

use crate::design::Iterate;
use crate::error::Result;
use crate::fit::predict::{Predictions, RowValue};
use crate::fit::result::{Fit, Live};
use crate::likelihood::Point;
use crate::model::Family;
use crate::rows::Table;

/// What a generalised model predicts. For a linear model the two are the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scale {
    /// The outcome's mean.
    #[default]
    Response,
    /// The linear predictor, with the offset.
    Link,
}

impl Fit<'_> {
    /// The family, if its link stands between the linear predictor and this scale.
    fn link_to(&self, scale: Scale) -> Option<Family> {
        let family = self.summary().glm.as_ref()?.family;
        (scale == Scale::Response && family != Family::Gaussian).then_some(family)
    }

    pub(in crate::fit) fn on_scale(&self, scale: Scale, mut predictors: Vec<f64>) -> Vec<f64> {
        if let Some(family) = self.link_to(scale) {
            predictors.iter_mut().for_each(|value| *value = family.mean(*value));
        }
        predictors
    }

    /// The limits go through the link, so they stay within the mean's range.
    pub(in crate::fit) fn intervals_on_scale(
        &self,
        scale: Scale,
        mut all: Predictions,
    ) -> Predictions {
        let Some(family) = self.link_to(scale) else { return all };
        for errors in [&mut all.std_error, &mut all.confidence_margin] {
            let rows = errors.iter_mut().zip(&all.estimate);
            rows.for_each(|(error, &predictor)| *error *= family.mean_slope(predictor));
        }
        Predictions {
            estimate: self.on_scale(scale, all.estimate),
            conf_low: self.on_scale(scale, all.conf_low),
            conf_high: self.on_scale(scale, all.conf_high),
            ..all
        }
    }
}

/// One kind of residual for each row of `table`, at the `coefficients` by coordinate.
///
/// An analytic weight scales a standardised residual by its root. A frequency does not.
pub(in crate::fit) fn row_residuals(
    live: &Live<'_>,
    linearised: Point,
    coefficients: &[f64],
    what: RowValue,
    table: &Table<'_>,
) -> Result<Vec<f64>> {
    let iterate =
        Iterate { coefficients: coefficients.to_vec(), hinge: None, ..*linearised.iterate };
    let likelihood = iterate.likelihood;
    let point = Point { iterate: Arc::new(iterate), ..linearised };
    let working = &point.layout.working;
    table.collect(
        &live.control,
        || point.start(table),
        |fitted, rows, out| {
            fitted.load(rows);
            for (out, row) in out.iter_mut().zip(fitted.rows()) {
                let (y, predictor) = (row.outcome, row.predictor);
                let weight = if working.frequency { 1.0 } else { working.in_own_units(row.weight) };
                *out = match what {
                    RowValue::PearsonResidual => {
                        weight.sqrt() * likelihood.pearson_residual(y, predictor)
                    }
                    RowValue::DevianceResidual => {
                        weight.sqrt() * likelihood.deviance_residual(y, predictor)
                    }
                    _ => likelihood.residual(y, predictor),
                };
            }
        },
    )
}
