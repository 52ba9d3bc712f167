//! One value for each row: predictions with their intervals, residuals and leverages.

use super::generalised::{Scale, row_residuals};
use super::parameters::Parameters;
use super::result::{Fit, Live, cached, locked, offer_tolerance};
use crate::control::Control;
use crate::data::Frame;
use crate::design::{EffectValues, Layout, RowBlock};
use crate::error::{Error, Result};
use crate::index::{MISSING, intern};
use crate::likelihood::Point;
use crate::matrix::Matrix;
use crate::rows::Table;
use crate::variance::{
    LevelVariances, Leverage, Tolerance, check_alpha, critical_value, simulate_leverages,
};

/// What the fit has for each of its own rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RowValue {
    /// The fitted value: in a generalised model, the mean.
    Fitted,
    /// The outcome less the fitted value.
    Residual,
    /// The diagonal of the hat matrix of the full model, levels included.
    Leverage,
    /// The linear predictor, with the offset.
    LinearPredictor,
    /// A generalised model's residual over its standard deviation, at a dispersion of one.
    PearsonResidual,
    /// The signed root of the row's share of a generalised model's deviance.
    DevianceResidual,
}

/// Predictions and their uncertainty, that of the effects included. Each has one value a row.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Predictions {
    /// The predicted mean.
    pub estimate: Vec<f64>,
    /// Its standard error.
    pub std_error: Vec<f64>,
    /// Half the width of the interval for the mean. For a generalised model's mean it is the delta
    /// method's, and the limits below are better.
    pub confidence_margin: Vec<f64>,
    /// Half the width of the interval for one new observation of average weight. NaN in a generalised
    /// model.
    pub prediction_margin: Vec<f64>,
    /// The lower limit of the interval for the mean.
    pub conf_low: Vec<f64>,
    /// Its upper limit.
    pub conf_high: Vec<f64>,
    /// The predictions with a level that lies in one cluster, or has one row. Robust and clustered
    /// errors leave out such a level's own noise, and may be far too small.
    pub understated: u64,
    /// Why some rows are NaN.
    pub unidentified: Unidentified,
}

/// The complete rows whose prediction the data do not determine, by cause. Each counts once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unidentified {
    /// Rows with a level that the fit did not see.
    pub unseen: u64,
    /// The effects and categorical regressors that have such levels.
    pub unseen_in: Vec<String>,
    /// Rows whose levels the data never linked, or that need a slope which their level lacks.
    pub unlinked: u64,
    /// Rows in which a dropped regressor departs from the dependence that it was dropped for.
    pub aliased: u64,
    /// Beside those, by column, the rows with an infinite value, such as the logarithm of zero.
    pub infinite: Vec<(String, u64)>,
}

pub(super) fn products(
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
    pub(super) fn table<'f>(
        &self,
        frame: &Frame<'f>,
        causes: &mut Unidentified,
        control: &Control,
    ) -> Result<Table<'f>> {
        let (mut table, row_counts) = Table::index(frame, &self.schema, control)?;
        let infinite = self.schema.columns().zip(row_counts.infinite).filter(|column| column.1 > 0);
        causes.infinite.extend(infinite.map(|(name, rows)| (name.to_owned(), rows)));
        let (complete, own_levels) = (table.rows, table.codebook.clone());
        table.recode(&self.codebook)?;
        if table.rows < complete {
            causes.unseen += (complete - table.rows) as u64;
            let codes = own_levels.codes_in(&self.schema, &self.codebook)?;
            for block in
                self.layout.keyed.iter().filter(|block| codes[block.factor].contains(&MISSING))
            {
                intern(&mut causes.unseen_in, self.schema.name(block.factor));
            }
        }
        Ok(table)
    }

    /// Predicts rows that need not be like those that were fitted.
    pub(super) fn predict(
        &self,
        table: &Table<'_>,
        causes: &mut Unidentified,
        control: &Control,
    ) -> Result<Vec<f64>> {
        let mut values = products(table, &self.layout, &self.values, control)?;
        let departures = match self.aliases.is_empty() {
            true => Vec::new(),
            false => products(table, &self.layout, &self.aliases, control)?,
        };
        let effects = EffectValues::new(&self.layout, table, control)?;
        let is_linked = |row: usize| self.identifies_row(effects.of_row(row));
        for (row, value) in values.iter_mut().enumerate() {
            let cause = if !is_linked(row) {
                &mut causes.unlinked
            } else if departures.get(row).is_some_and(|departure| departure.abs() > 1.0) {
                &mut causes.aliased
            } else {
                continue;
            };
            *cause += 1;
            *value = f64::NAN;
        }
        Ok(values)
    }
}

impl Live<'_> {
    /// Whether the model has leverages, and their exact computation is yet to be paid for.
    fn needs_inverse(&self) -> bool {
        self.regression().stages.is_none() && locked(&self.leverage).is_none()
    }
}

impl Fit<'_> {
    pub(crate) fn control(&self) -> Control {
        self.live.as_ref().map(|live| live.control.clone()).unwrap_or_default()
    }

    /// Predicts new rows, which need the columns of the regressors and the effects.
    ///
    /// A row is NaN if it has a missing value, or if the data do not determine its prediction.
    pub fn predict(&self, frame: &Frame<'_>) -> Result<Vec<f64>> {
        Ok(self.predict_with_causes(frame)?.0)
    }

    /// The same, with the causes of the predictions that the data do not determine.
    pub fn predict_with_causes(&self, frame: &Frame<'_>) -> Result<(Vec<f64>, Unidentified)> {
        self.predict_on(Scale::Response, frame)
    }

    /// The same on either scale of a generalised model. The rows need its offset too.
    pub fn predict_on(&self, scale: Scale, frame: &Frame<'_>) -> Result<(Vec<f64>, Unidentified)> {
        let (parameters, control) = (&self.estimates.parameters, &self.control());
        let mut causes = Unidentified::default();
        let table = parameters.table(frame, &mut causes, control)?;
        let values = parameters.predict(&table, &mut causes, control)?;
        Ok((table.to_frame_rows(self.on_scale(scale, values)), causes))
    }

    /// Predictions with intervals that miss with probability `alpha`, for `frame` or else for the
    /// fit's own rows.
    pub fn predict_intervals(&self, frame: Option<&Frame<'_>>, alpha: f64) -> Result<Predictions> {
        self.predict_intervals_on(Scale::Response, frame, alpha)
    }

    /// The same on either scale of a generalised model.
    pub fn predict_intervals_on(
        &self,
        scale: Scale,
        frame: Option<&Frame<'_>>,
        alpha: f64,
    ) -> Result<Predictions> {
        check_alpha(alpha)?;
        let (live, parameters) =
            (self.live("intervals of predictions")?, &self.estimates.parameters);
        live.control.announce("computing the predictions' standard errors");
        let (variances, mut all) = (LevelVariances::new(live.sandwich())?, Predictions::default());
        let mut extend = |table: &Table<'_>, estimates: Vec<f64>| {
            let mut errors = variances.prediction_errors(table, frame.is_none())?;
            errors
                .iter_mut()
                .zip(&estimates)
                .filter(|row| row.1.is_nan())
                .for_each(|row| *row.0 = f64::NAN);
            let lacking = variances.lacks_own_noise(table, &parameters.counts)?;
            let understated = lacking.iter().zip(&errors).filter(|row| *row.0 && *row.1 > 0.0);
            all.understated += understated.count() as u64;
            all.estimate.extend(table.to_frame_rows(estimates));
            all.std_error.extend(table.to_frame_rows(errors));
            Ok(())
        };
        let mut causes = Unidentified::default();
        match frame {
            Some(frame) => {
                let table = parameters.table(frame, &mut causes, &live.control)?;
                extend(&table, parameters.predict(&table, &mut causes, &live.control)?)?;
            }
            None => live.rows.for_each_table(&live.control, &mut |table| {
                extend(
                    table,
                    products(table, &parameters.layout, &parameters.values, &live.control)?,
                )
            })?,
        }
        all.unidentified = causes;
        let summary = self.summary();
        let t = critical_value(alpha, summary.inference.df);
        let noise = summary.residual_sd.map_or(f64::NAN, |sd| sd * sd);
        all.confidence_margin = all.std_error.iter().map(|error| t * error).collect();
        all.prediction_margin =
            all.std_error.iter().map(|error| t * (error * error + noise).sqrt()).collect();
        let rows = || all.estimate.iter().zip(&all.confidence_margin);
        all.conf_low = rows().map(|(estimate, margin)| estimate - margin).collect();
        all.conf_high = rows().map(|(estimate, margin)| estimate + margin).collect();
        Ok(self.intervals_on_scale(scale, all))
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

    /// Each row's leverage h, simulated where that is quicker. The tolerance holds for 1 - h too.
    pub fn leverages_within(&self, tolerance: Tolerance) -> Result<Vec<f64>> {
        let live = self.live("values for its own rows")?;
        if live.needs_inverse()
            && let Some(simulated) = simulate_leverages(live.sandwich(), tolerance)?
        {
            return Ok(simulated);
        }
        self.row_values(RowValue::Leverage)
    }

    /// The seconds that exact leverages will take, unless that is surely less than `least`.
    #[cfg(feature = "python")]
    pub(crate) fn seconds_for_leverages(&self, least: f64) -> Result<f64> {
        let live = self.live.as_ref().filter(|live| live.needs_inverse());
        let costs = live.map(|live| crate::variance::Costs::of_leverages(live.sandwich()));
        costs.map_or(Ok(0.0), |costs| costs.exact_seconds(least).map_err(offer_tolerance))
    }

    /// The values of one batch of the rows that were fitted, so that a stream's are never all held.
    pub fn batch_values(&self, what: RowValue, batch: &Frame<'_>) -> Result<Vec<f64>> {
        let live = self.live("values for its own rows")?;
        let mut table = Table::index(batch, live.rows.schema(), &live.control)?.0;
        live.rows.task.narrow(&mut table, &live.control)?;
        self.values_in(live, what, &table)
    }

    fn values_in(&self, live: &Live<'_>, what: RowValue, table: &Table<'_>) -> Result<Vec<f64>> {
        let (system, control) = (live.system(), &live.control);
        let layout = &system.design.layout;
        let Parameters { layout: unweighted, values, .. } = &*self.estimates.parameters;
        let predictors = || products(table, unweighted, values, control);
        let values = match what {
            RowValue::Fitted => self.on_scale(Scale::Response, predictors()?),
            RowValue::LinearPredictor => predictors()?,
            RowValue::Residual | RowValue::PearsonResidual | RowValue::DevianceResidual
                if let Some(point) = Point::of(layout) =>
            {
                row_residuals(live, point, values, what, table)?
            }
            RowValue::PearsonResidual | RowValue::DevianceResidual => {
                return Err(Error::Model("only a generalised model has such residuals".into()));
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
                let compute = || Leverage::new(system, live.regression(), control);
                let leverage = cached(&live.leverage, compute).map_err(offer_tolerance)?;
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
