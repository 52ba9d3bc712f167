//! A column's samples, and a panel's lags.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::convert::from_json;
use super::fit::PyFit;
use super::run::Run;
use super::sources::{Columns, PyData, frame};
use crate::control::Control;
use crate::{Data, Label, Lags, Model, Monitor, fit_all};

fn control(monitor: &Monitor) -> Control {
    Control::new(monitor, None)
}

#[pyclass(name = "Split", module = "fextx._core", frozen)]
pub(super) struct PySplit {
    models: Vec<Model>,
    data: Data<'static>,
    column: String,
    levels: Vec<Label>,
}

#[pymethods]
impl PySplit {
    #[new]
    fn new(
        py: Python<'_>,
        models: &str,
        column: String,
        data: &PyData,
        run: Run,
    ) -> PyResult<Self> {
        let (models, data): (Vec<Model>, _) = (from_json(models)?, data.0.clone());
        let levels = run.call(py, |monitor| match models.first() {
            Some(model) => model.split_levels(&column, &data, &control(monitor)),
            None => Ok(Vec::new()),
        })?;
        Ok(Self { models, data, column, levels })
    }

    fn levels(&self) -> Vec<String> {
        self.levels.iter().map(Label::to_string).collect()
    }

    fn fit(&self, py: Python<'_>, level: usize, run: Run) -> PyResult<Vec<PyFit>> {
        let within = |model: &Model| model.clone().within(&self.column, self.levels[level].clone());
        let models: Vec<Model> = self.models.iter().map(within).collect();
        let fits = run.call(py, |monitor| fit_all(&models, self.data.clone(), monitor))?;
        Ok(fits.into_iter().map(PyFit).collect())
    }
}

#[pyclass(name = "Lags", module = "fextx._core", frozen)]
pub(super) struct PyLags(pub(super) Lags);

#[pymethods]
impl PyLags {
    #[new]
    fn new(
        py: Python<'_>,
        columns: Columns,
        unit: &str,
        time: &str,
        step: &str,
        run: Run,
    ) -> PyResult<Self> {
        let (frame, step) = (frame(columns), from_json(step)?);
        run.call(py, |monitor| Lags::with_step(&frame, unit, time, step, &control(monitor)))
            .map(Self)
    }

    fn step(&self) -> String {
        serde_json::to_string(&self.0.step).unwrap_or_default()
    }

    fn of<'py>(
        &self,
        values: PyReadonlyArray1<'py, f64>,
        periods: i32,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(PyArray1::from_vec(values.py(), self.0.of(values.as_slice()?, periods)?))
    }
}
