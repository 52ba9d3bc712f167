//! A fit's methods.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use numpy::{PyArray1, PyArray2};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList};

use super::convert::{self, Dict, array, dict, from_json};
use super::run::Run;
use super::samples::PyLags;
use super::sources::{Columns, PyData, frame};
use super::{inference, levels};
use crate::{
    Error, Fit, Label, Level, Note, Result, RowValue, Scale, Shrink, Tolerance, WildBootstrap,
};

type Weights = BTreeMap<String, f64>;

/// A tolerance and a seed, if simulation is allowed.
pub(super) type Simulation = Option<(f64, u64)>;

pub(super) fn tolerance(simulation: Simulation) -> Result<Option<Tolerance>> {
    simulation.map(|(relative, seed)| Ok(Tolerance::new(relative)?.seed(seed))).transpose()
}

fn scale(link: bool) -> Scale {
    if link { Scale::Link } else { Scale::Response }
}

#[pyclass(name = "Fit", module = "fextx._core", frozen)]
pub(super) struct PyFit(pub(super) Fit<'static>);

impl PyFit {
    fn ask<T: Send>(
        &self,
        py: Python<'_>,
        run: &Run,
        question: impl FnOnce(&Fit<'static>) -> Result<T> + Send,
    ) -> PyResult<T> {
        run.call(py, |monitor| question(&self.0.watched_by(monitor)))
    }

    /// The same, for a question whose answer, and all that it makes, stay with the fit.
    fn ask_to_keep<T: Send>(
        &self,
        py: Python<'_>,
        run: &Run,
        question: impl FnOnce(&Fit<'static>) -> Result<T> + Send,
    ) -> PyResult<T> {
        self.ask(py, run, |fit| question(fit).inspect(|_| fit.control().keep()))
    }
}

#[pymethods]
impl PyFit {
    fn summary<'py>(&self, py: Python<'py>) -> Dict<'py> {
        convert::summary(py, self.0.listed().summary())
    }

    fn covariance<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
        convert::square(py, self.0.listed().covariance().to_vec())
    }

    fn estimates(&self) -> Vec<(String, f64, f64)> {
        let listed = self.0.listed();
        let terms = listed.summary().terms.iter().zip(listed.coefficients());
        terms.map(|(term, row)| (term.clone(), row.value, row.std_error)).collect()
    }

    fn degrees_of_freedom(&self) -> Vec<f64> {
        self.0.listed().coefficients().iter().map(|estimate| estimate.df).collect()
    }

    fn level_groups(&self, effect: &str) -> PyResult<usize> {
        Ok(self.0.level_groups(effect)?)
    }

    fn coefficients<'py>(&self, py: Python<'py>, alpha: f64) -> Dict<'py> {
        let listed = self.0.listed();
        let table = convert::table(py, listed.coefficients().iter().copied(), alpha)?;
        table.set_item("term", &listed.summary().terms)?;
        Ok(table)
    }

    fn parameters<'py>(
        &self,
        py: Python<'py>,
        alpha: f64,
        simulation: Simulation,
        run: Run,
    ) -> Dict<'py> {
        let all = self.ask(py, &run, |fit| fit.all_parameters(tolerance(simulation)?))?;
        let table = convert::table(py, all.iter().map(|row| row.estimate), alpha)?;
        table.set_item("term", PyList::new(py, all.iter().map(|row| &row.name))?)?;
        table
            .set_item("simulation_error", array(py, all.iter().map(|row| row.simulation_error)))?;
        Ok(table)
    }

    fn seconds_for_level_errors(
        &self,
        py: Python<'_>,
        center: Option<&str>,
        least: f64,
        run: Run,
    ) -> PyResult<f64> {
        self.ask_to_keep(py, &run, |fit| {
            fit.seconds_for_level_errors(levels::center(center)?, least)
        })
    }

    fn seconds_for_leverages(&self, py: Python<'_>, least: f64, run: Run) -> PyResult<f64> {
        self.ask_to_keep(py, &run, |fit| fit.seconds_for_leverages(least))
    }

    fn leverages_within<'py>(
        &self,
        py: Python<'py>,
        relative: f64,
        seed: u64,
        run: Run,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let tolerance = Tolerance::new(relative)?.seed(seed);
        Ok(PyArray1::from_vec(py, self.ask(py, &run, |fit| fit.leverages_within(tolerance))?))
    }

    #[expect(clippy::too_many_arguments, reason = "they are those of `fixef`")]
    fn levels<'py>(
        &self,
        py: Python<'py>,
        effect: usize,
        center: Option<&str>,
        se: bool,
        alpha: f64,
        simulation: Simulation,
        run: Run,
    ) -> Dict<'py> {
        let effect = self.0.summary().effects.get(effect).map_or("", |effect| &effect.0);
        let (block, center) = (self.0.effect(effect)?, levels::center(center)?);
        let compute = |fit: &Fit<'_>| match center {
            Some(center) => fit.centred_errors(center, tolerance(simulation)?),
            None => fit.level_errors(tolerance(simulation)?),
        };
        let errors = se.then(|| self.ask_to_keep(py, &run, compute)).transpose()?;
        let levels = match center {
            Some(center) => self.0.centred_table(block, center, errors.as_deref()),
            None => self.0.level_table(block, errors.as_deref()),
        };
        let note = |level: &Level<'_>| match level.note {
            None => 0u8,
            Some(Note::OneRow) => 1,
            Some(Note::OneCluster) => 2,
            Some(Note::LeverageOne) => 3,
            Some(Note::BelowRounding) => 4,
            Some(Note::NotIdentified) => 5,
            Some(Note::Normalised) => 6,
        };
        // Python makes the names of whole numbers and of text from the labels, and far faster.
        let first = levels.first().map(Level::labels).unwrap_or_default();
        let is_plain = matches!(first[..], [Label::Int(_) | Label::UInt(_) | Label::Text(_)]);
        let names = (!is_plain).then(|| PyList::new(py, levels.iter().map(Level::text)));
        let table = dict!(py;
            level: names.transpose()?,
            labels: levels::labels(py, &self.0.effect_columns(effect)?, levels.iter())?,
            n: array(py, levels.iter().map(|level| level.observations)),
            is_reference: array(py, levels.iter().map(|level| level.is_reference)),
            component: array(py, levels.iter().map(|level| level.component)),
            simulation_error: array(py, levels.iter().map(|level| level.simulation_error)),
            note: array(py, levels.iter().map(note))
        );
        table.update(
            convert::intervals(py, levels.iter().map(|level| level.estimate), alpha)?.as_mapping(),
        )?;
        Ok(table)
    }

    fn level_covariance<'py>(
        &self,
        py: Python<'py>,
        effect: &str,
        labels: &str,
        center: Option<&str>,
        run: Run,
    ) -> Dict<'py> {
        let (labels, center): (Option<Vec<Label>>, _) =
            (from_json(labels)?, levels::center(center)?);
        let found =
            self.ask(py, &run, |fit| fit.noted_covariance(effect, labels.as_deref(), center))?;
        Ok(dict!(py;
            noted: found.notes.iter().flatten().count(),
            matrix: convert::square(py, found.matrix.data.into_vec())?
        ))
    }

    fn shrink<'py>(
        &self,
        py: Python<'py>,
        effect: &str,
        joint: bool,
        simulation: Simulation,
        run: Run,
    ) -> Dict<'py> {
        let (how, fit) =
            (if joint { Shrink::Jointly } else { Shrink::LevelByLevel }, OnceLock::new());
        let shrinkage = run.call(py, |monitor| {
            fit.get_or_init(|| self.0.watched_by(monitor)).shrink(
                effect,
                how,
                tolerance(simulation)?,
            )
        })?;
        levels::shrinkage(py, &self.0, effect, &shrinkage)
    }

    fn ranks<'py>(
        &self,
        py: Python<'py>,
        effect: &str,
        component: Option<u32>,
        alpha: f64,
        seed: u64,
        run: Run,
    ) -> Dict<'py> {
        // The levels borrow from the fit that is watched, so it has to outlive the call.
        let fit = OnceLock::new();
        let ranks = run.call(py, |monitor| {
            fit.get_or_init(|| self.0.watched_by(monitor)).ranks(effect, component, alpha, seed)
        })?;
        levels::ranks(py, &self.0, effect, &ranks)
    }

    fn row_effects<'py>(
        &self,
        py: Python<'py>,
        frame: Option<Columns>,
        center: Option<&str>,
        run: Run,
    ) -> PyResult<Vec<Bound<'py, PyArray1<f64>>>> {
        let (frame, center) = (frame.map(self::frame), levels::center(center)?);
        let columns = self.ask(py, &run, |fit| fit.row_effects(frame.as_ref(), center))?;
        Ok(columns.into_iter().map(|column| PyArray1::from_vec(py, column)).collect())
    }

    fn used_rows<'py>(&self, py: Python<'py>, run: Run) -> PyResult<Bound<'py, PyArray1<bool>>> {
        Ok(PyArray1::from_vec(py, self.ask(py, &run, Fit::used_rows)?))
    }

    fn with_vcov(
        &self,
        py: Python<'_>,
        vcov: &str,
        ssc: &str,
        more: Option<&PyData>,
        run: Run,
    ) -> PyResult<Self> {
        let (vcov, ssc) = (from_json(vcov)?, from_json(ssc)?);
        let fit = self.ask(py, &run, |fit| match more {
            Some(data) => fit.with_vcov_on(data.0.clone(), vcov, ssc),
            None => fit.with_vcov(vcov, ssc),
        });
        fit.map(Self)
    }

    #[pyo3(signature = (frame, run, link = false))]
    fn predict<'py>(&self, py: Python<'py>, frame: Columns, run: Run, link: bool) -> Dict<'py> {
        let frame = self::frame(frame);
        let (values, causes) = self.ask(py, &run, |fit| fit.predict_on(scale(link), &frame))?;
        Ok(
            dict!(py; estimate: PyArray1::from_vec(py, values), unidentified: convert::unidentified(py, &causes)?),
        )
    }

    #[pyo3(signature = (frame, alpha, run, link = false))]
    fn predict_interval<'py>(
        &self,
        py: Python<'py>,
        frame: Option<Columns>,
        alpha: f64,
        run: Run,
        link: bool,
    ) -> Dict<'py> {
        let frame = frame.map(self::frame);
        let all =
            self.ask(py, &run, |fit| fit.predict_intervals_on(scale(link), frame.as_ref(), alpha))?;
        let bound = |margins: &[f64], sign: f64| {
            array(py, all.estimate.iter().zip(margins).map(|(e, m)| e + sign * m))
        };
        Ok(dict!(py;
            unidentified: convert::unidentified(py, &all.unidentified)?,
            understated: all.understated,
            pred_low: bound(&all.prediction_margin, -1.0),
            pred_high: bound(&all.prediction_margin, 1.0),
            conf_low: PyArray1::from_vec(py, all.conf_low),
            conf_high: PyArray1::from_vec(py, all.conf_high),
            estimate: PyArray1::from_vec(py, all.estimate),
            std_error: PyArray1::from_vec(py, all.std_error)
        ))
    }

    fn row_values<'py>(
        &self,
        py: Python<'py>,
        what: &str,
        frame: Option<Columns>,
        run: Run,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let what = match what {
            "fitted" => RowValue::Fitted,
            "residuals" => RowValue::Residual,
            "leverage" => RowValue::Leverage,
            "link" => RowValue::LinearPredictor,
            "pearson" => RowValue::PearsonResidual,
            "deviance" => RowValue::DevianceResidual,
            _ => {
                return Err(Error::not_found(
                    "kind of value",
                    what,
                    ["fitted", "residuals", "leverage"],
                )
                .into());
            }
        };
        let batch = frame.map(self::frame);
        let values = self.ask(py, &run, |fit| {
            batch.as_ref().map_or_else(|| fit.row_values(what), |b| fit.batch_values(what, b))
        });
        Ok(PyArray1::from_vec(py, values?))
    }

    fn wald_test<'py>(&self, py: Python<'py>, rows: Vec<(Weights, f64)>, run: Run) -> Dict<'py> {
        let rows: Vec<(Vec<_>, f64)> =
            rows.into_iter().map(|row| (row.0.into_iter().collect(), row.1)).collect();
        convert::test(py, self.ask(py, &run, |fit| fit.wald_test(&rows))?)
    }

    fn contrast<'py>(&self, py: Python<'py>, weights: Weights, alpha: f64, run: Run) -> Dict<'py> {
        let weights: Vec<_> = weights.into_iter().collect();
        convert::table(py, [self.ask(py, &run, |fit| fit.contrast(&weights))?].into_iter(), alpha)
    }

    fn delta_method<'py>(
        &self,
        py: Python<'py>,
        function: &str,
        alpha: f64,
        run: Run,
    ) -> Dict<'py> {
        let function = from_json(function)?;
        let estimate = self.ask(py, &run, |fit| inference::delta_method(fit, &function))?;
        convert::table(py, [estimate].into_iter(), alpha)
    }

    #[expect(clippy::too_many_arguments, reason = "they are those of `wildboottest`")]
    fn wild_bootstrap<'py>(
        &self,
        py: Python<'py>,
        restriction: (Weights, f64),
        reps: usize,
        weights_type: &str,
        seed: u64,
        alpha: f64,
        run: Run,
    ) -> Dict<'py> {
        let options = WildBootstrap::new().reps(reps).seed(seed).alpha(alpha);
        let options = options.weights(from_json(weights_type)?);
        let (weights, value) = (Vec::from_iter(restriction.0), restriction.1);
        let test = self.ask(py, &run, |fit| fit.wild_bootstrap(&weights, value, options))?;
        inference::bootstrap(py, &test)
    }

    fn anderson_rubin<'py>(&self, py: Python<'py>, alpha: f64, run: Run) -> Dict<'py> {
        inference::anderson_rubin(py, &self.ask(py, &run, |fit| fit.anderson_rubin(alpha))?)
    }

    fn first_stages(&self, py: Python<'_>, run: Run) -> PyResult<Vec<Self>> {
        Ok(self.ask(py, &run, Fit::first_stages)?.into_iter().map(Self).collect())
    }

    fn average_effects<'py>(
        &self,
        py: Python<'py>,
        variations: &str,
        more: Option<&PyData>,
        alpha: f64,
        run: Run,
    ) -> Dict<'py> {
        let (variations, more): (Vec<_>, _) =
            (from_json(variations)?, more.map(|data| data.0.clone()));
        let all = self.ask(py, &run, |fit| fit.average_effects_of(&variations, more))?;
        let table = convert::table(py, all.iter().map(|row| row.estimate), alpha)?;
        table.set_item("term", PyList::new(py, all.iter().map(|row| &row.term))?)?;
        Ok(table)
    }

    fn bias_corrected(
        &self,
        py: Python<'_>,
        lags: usize,
        panel: Option<&PyLags>,
        errors: bool,
        run: Run,
    ) -> PyResult<Self> {
        self.ask(py, &run, |fit| fit.corrected(lags, panel.map(|own| &own.0), errors)).map(Self)
    }

    fn effect_test<'py>(&self, py: Python<'py>, effect: &str, run: Run) -> Dict<'py> {
        convert::test(py, self.ask(py, &run, |fit| fit.effect_test(effect))?)
    }

    fn normal_equations<'py>(&self, py: Python<'py>, run: Run) -> Dict<'py> {
        let all = self.ask(py, &run, Fit::normal_equations)?;
        let start = |row: usize| all.xtx.partition_point(|entry| (entry.0 as usize) < row) as i64;
        Ok(dict!(py, all => [names, matrix_density, operation_density];
            indptr: array(py, (0..=all.names.len()).map(start)),
            indices: array(py, all.xtx.iter().map(|entry| i64::from(entry.1))),
            data: array(py, all.xtx.iter().map(|entry| entry.2)),
            xty: PyArray1::from_slice(py, &all.xty),
            rank: self.0.summary().rank
        ))
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &py.detach(|| self.0.to_bytes())?))
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, data: &[u8]) -> PyResult<Self> {
        Ok(Self(py.detach(|| Fit::from_bytes(data))?))
    }
}
