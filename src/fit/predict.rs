//! One value for each row: predictions with their intervals, residuals and leverages.

use super::parameters::Parameters;
use super::result::{Fit, Live, cached};
use crate::control::Control;
use crate::data::Frame;
use crate::design::{Layout, RowBlock};
use crate::error::{Error, Result};
use crate::matrix::Matrix;
use crate::rows::Table;
use crate::variance::{LevelVariances, Leverage, check_alpha, critical_value};

/// What the fit has for each of its own rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RowValue {
    /// The fitted value.
    Fitted,
    /// The outcome less the fitted value.
    Residual,
    /// The diagonal of the hat matrix of the full model, levels included.
    Leverage,
}

/// Predictions and their uncertainty, that of the effects included. Each has one value a row.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Predictions {
    /// The predicted mean.
    pub estimate: Vec<f64>,
    /// Its standard error.
    pub std_error: Vec<f64>,
    /// Half the width of the interval for the mean.
    pub confidence_margin: Vec<f64>,
    /// Half the width of the interval for one new observation of average weight.
    pub prediction_margin: Vec<f64>,
}

fn products(
    table: &Table<'_>,
    layout: &Layout,
    coefficients: &[f64],
    control: &Control,
) -> Result<Vec<f64>> {
    table.collect(
        control,
        || RowBlock::new(layout, table),
        |block, rows, out| {
            block.load(rows);
            block.dot(coefficients, out);
        },
    )
}

impl Parameters {
    /// The rows of `frame` that are complete and have known levels.
    fn table<'f>(&self, frame: &Frame<'f>, control: &Control) -> Result<Table<'f>> {
        let mut table = Table::index(frame, &self.schema, control)?.0;
        table.recode(&self.codebook)?;
        Ok(table)
    }

    fn predict(&self, table: &Table<'_>, control: &Control) -> Result<Vec<f64>> {
        let mut values = products(table, &self.layout, &self.values, control)?;
        for (row, value) in values.iter_mut().enumerate().filter(|_| self.probes.rows > 0) {
            let levels = self
                .layout
                .effects()
                .iter()
                .map(|e| (e.offset + table.codes[e.factor].get(row), 1.0));
            if !self.identifies(levels) {
                *value = f64::NAN;
            }
        }
        Ok(values)
    }
}

impl Fit<'_> {
    fn control(&self) -> Control {
        self.live.as_ref().map(|live| live.control.clone()).unwrap_or_default()
    }

    /// Predicts new rows, which need the columns of the regressors and the effects.
    ///
    /// A row is NaN if it has a missing value, an unseen level, or levels that the data never linked.
    pub fn predict(&self, frame: &Frame<'_>) -> Result<Vec<f64>> {
        let (parameters, control) = (&self.estimates.parameters, &self.control());
        let table = parameters.table(frame, control)?;
        Ok(table.to_frame_rows(parameters.predict(&table, control)?))
    }

    /// Predictions with intervals that miss with probability `alpha`, for `frame` or else for the
    /// fit's own rows.
    pub fn predict_intervals(&self, frame: Option<&Frame<'_>>, alpha: f64) -> Result<Predictions> {
        check_alpha(alpha)?;
        let (live, parameters) =
            (self.live("intervals of predictions")?, &self.estimates.parameters);
        live.control.announce("computing the predictions' standard errors");
        let (variances, mut all) = (LevelVariances::new(live.sandwich())?, Predictions::default());
        let mut extend = |table: &Table<'_>| {
            let estimates = parameters.predict(table, &live.control)?;
            let mut errors = variances.prediction_errors(table, frame.is_none())?;
            errors
                .iter_mut()
                .zip(&estimates)
                .filter(|row| row.1.is_nan())
                .for_each(|row| *row.0 = f64::NAN);
            all.estimate.extend(table.to_frame_rows(estimates));
            all.std_error.extend(table.to_frame_rows(errors));
            Ok(())
        };
        match frame {
            Some(frame) => extend(&parameters.table(frame, &live.control)?)?,
            None => live.rows.for_each_table(&live.control, &mut extend)?,
        }
        let summary = self.summary();
        let (t, noise) = (
            critical_value(alpha, summary.inference.df),
            summary.sigma2 * summary.nobs as f64 / live.system().total_weight,
        );
        all.confidence_margin = all.std_error.iter().map(|error| t * error).collect();
        all.prediction_margin =
            all.std_error.iter().map(|error| t * (error * error + noise).sqrt()).collect();
        Ok(all)
    }

    /// One value for each row of the data, in order, and NaN for a row that was dropped.
    pub fn row_values(&self, what: RowValue) -> Result<Vec<f64>> {
        let (live, mut all) = (self.live("values for its own rows")?, Vec::new());
        live.rows.for_each_table(&live.control, &mut |table| {
            let values = self.values_in(live, what, table)?;
            if all.is_empty() {
                all = values
            } else {
                all.extend(values)
            }
            Ok(())
        })?;
        Ok(all)
    }

    /// The same for one batch of the rows that were fitted, so that a stream's are never all held.
    pub fn batch_values(&self, what: RowValue, batch: &Frame<'_>) -> Result<Vec<f64>> {
        let live = self.live("values for its own rows")?;
        let mut table = Table::index(batch, live.rows.schema(), &live.control)?.0;
        table.recode(&live.rows.codebook())?;
        self.values_in(live, what, &table)
    }

    fn values_in(&self, live: &Live<'_>, what: RowValue, table: &Table<'_>) -> Result<Vec<f64>> {
        let (system, control) = (live.system(), &live.control);
        let layout = &system.design.layout;
        let values = match what {
            RowValue::Fitted => {
                products(table, layout, &self.estimates.parameters.values, control)?
            }
            RowValue::Residual => products(
                table,
                layout,
                &system.lift_vector(&live.regression().residual(system)),
                control,
            )?,
            RowValue::Leverage if live.regression().stages.is_some() => {
                return Err(Error::Model("two-stage least squares has no leverages".into()));
            }
            RowValue::Leverage => {
                let leverage =
                    cached(&live.leverage, || Leverage::new(system, live.regression(), control))?;
                table.collect(
                    control,
                    || (RowBlock::new(layout, table), Matrix::default()),
                    |(block, scratch), rows, out| {
                        block.load(rows);
                        leverage.fill(block, scratch, out);
                    },
                )?
            }
        };
        Ok(table.to_frame_rows(values))
    }
}
