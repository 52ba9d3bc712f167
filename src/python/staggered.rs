//! Staggered treatment, and the simultaneous intervals that its plots draw.

use pyo3::prelude::*;

use super::convert::{self, Dict, dict, from_json};
use super::fit::PyFit;
use super::run::Run;
use super::sources::PyData;
use crate::control::Control;
use crate::data::Origin;
use crate::{Aggregate, Error, EventStudy, EventStudyFit, Frame, Model, Monitor, Result, Term};

fn control(monitor: &Monitor, memory_limit: Option<u64>) -> Control {
    Control::new(monitor, memory_limit)
}

fn frame(data: &PyData) -> Result<&Frame<'static>> {
    match &data.0.0 {
        Origin::Memory(frame) => Ok(frame),
        _ => Err(Error::Model("this estimator needs its rows in memory".into())),
    }
}

fn aggregate(name: &str) -> PyResult<Aggregate> {
    from_json(&format!("{name:?}"))
}

/// The cells and the averages that tests and contrasts know, beyond the terms that are listed.
#[pyfunction]
pub(super) fn unlisted_terms(fit: &PyFit) -> Vec<String> {
    let averages = fit.0.average_names();
    if averages.is_empty() { averages } else { [&averages[..], &fit.0.summary().terms].concat() }
}

#[pyfunction]
pub(super) fn aggregated(fit: &PyFit, by: &str) -> PyResult<PyFit> {
    Ok(PyFit(fit.0.aggregate(aggregate(by)?)?))
}

#[pyfunction]
pub(super) fn pretrend_test<'py>(py: Python<'py>, fit: &PyFit, run: Run) -> Dict<'py> {
    convert::test(py, run.call(py, |monitor| fit.0.watched_by(monitor).pretrend_test())?)
}

/// `None` without a staggered treatment.
#[pyfunction]
pub(super) fn events<'py>(py: Python<'py>, fit: &PyFit) -> PyResult<Option<Bound<'py, PyAny>>> {
    let Some(events) = &fit.0.summary().events else { return Ok(None) };
    let times = events.times.iter().map(|own| (own.time, own.first, own.last, own.is_reference));
    let described = dict!(py, events => [period, cohorts]; times: times.collect::<Vec<_>>());
    Ok(Some(described.into_any()))
}

#[pyfunction]
pub(super) fn joint_intervals(
    py: Python<'_>,
    fit: &PyFit,
    terms: Vec<String>,
    alpha: f64,
    seed: u64,
    run: Run,
) -> PyResult<Vec<(f64, f64)>> {
    let listed = fit.0.listed();
    run.call(py, |own| listed.joint_intervals_with(&terms, alpha, seed, &control(own, None)))
}

#[pyfunction]
pub(super) fn did2s(
    py: Python<'_>,
    first_stage: &str,
    treatment: &str,
    terms: &str,
    data: &PyData,
    run: Run,
) -> PyResult<PyFit> {
    let (model, terms): (Model, Vec<Term>) = (from_json(first_stage)?, from_json(terms)?);
    let fit = run.call(py, |monitor| {
        model.did2s_with(treatment, terms, frame(data)?, &control(monitor, model.memory_limit))
    });
    fit.map(PyFit)
}

#[pyclass(name = "EventStudy", module = "fextx._core", frozen)]
pub(super) struct PyEventStudy(EventStudyFit<'static>);

#[pymethods]
impl PyEventStudy {
    #[new]
    fn new(py: Python<'_>, model: &str, study: &str, data: &PyData, run: Run) -> PyResult<Self> {
        let (model, study): (Model, EventStudy) = (from_json(model)?, from_json(study)?);
        let fit = run.call(py, |monitor| {
            model.event_study_with(&study, frame(data)?, &control(monitor, model.memory_limit))
        });
        fit.map(Self)
    }

    fn aggregate(&self, py: Python<'_>, by: &str, run: Run) -> PyResult<PyFit> {
        let by = aggregate(by)?;
        run.call(py, |monitor| self.0.aggregate_with(by, &control(monitor, None))).map(PyFit)
    }
}
