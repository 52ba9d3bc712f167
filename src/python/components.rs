//! Variance components, in two steps so that Python can warn between them.

use pyo3::prelude::*;

use super::convert::{self, Dict, array, dict, from_json};
use super::fit::{PyFit, Simulation, tolerance};
use super::run::Run;
use super::sources::PyData;
use crate::fit::Decomposer;
use crate::{LeaveOut, Term, VarianceComponents};

#[pyclass(name = "Decomposer", module = "fextx._core", frozen)]
pub(super) struct PyDecomposer(Decomposer<'static>);

#[pymethods]
impl PyDecomposer {
    #[new]
    fn new(py: Python<'_>, fit: &PyFit, by_match: bool, run: Run) -> PyResult<Self> {
        let leave_out = if by_match { LeaveOut::Match } else { LeaveOut::Row };
        run.call(py, |monitor| {
            let decomposer = Decomposer::new(fit.0.watched_by(monitor), leave_out)?;
            fit.0.control().keep();
            Ok(Self(decomposer))
        })
    }

    fn exact_seconds(&self, py: Python<'_>, least: f64, run: Run) -> PyResult<f64> {
        run.call(py, |monitor| self.0.watched_by(monitor).exact_seconds(least))
    }

    fn estimate(
        &self,
        py: Python<'_>,
        se: bool,
        simulation: Simulation,
        run: Run,
    ) -> PyResult<PyComponents> {
        let tolerance = tolerance(simulation)?;
        run.call(py, |monitor| self.0.watched_by(monitor).estimate(se, tolerance)).map(PyComponents)
    }
}

#[pyclass(name = "Components", module = "fextx._core", frozen)]
pub(super) struct PyComponents(VarianceComponents<'static>);

#[pymethods]
impl PyComponents {
    fn summary<'py>(&self, py: Python<'py>) -> Dict<'py> {
        let summary = self.0.summary();
        let rows = || summary.components.iter();
        let table = dict!(py;
            component: rows().map(|row| &row.name).collect::<Vec<_>>(),
            plug_in: array(py, rows().map(|row| row.plug_in)),
            homoskedastic: array(py, rows().map(|row| row.homoskedastic)),
            leave_out: array(py, rows().map(|row| row.leave_out)),
            std_error: array(py, rows().map(|row| row.std_error)),
            simulation_error: array(py, rows().map(|row| row.simulation_error))
        );
        Ok(dict!(py, summary => [outcome_variance, linked, movers, matches, draws, warnings];
            table: table,
            by_match: summary.leave_out == LeaveOut::Match
        ))
    }

    fn project<'py>(
        &self,
        py: Python<'py>,
        effect: &str,
        terms: &str,
        data: &PyData,
        alpha: f64,
        run: Run,
    ) -> Dict<'py> {
        let terms: Vec<Term> = from_json(terms)?;
        let projection = run.call(py, |monitor| {
            self.0.watched_by(monitor).project(effect, terms, data.0.clone())
        })?;
        let table = convert::table(py, projection.coefficients.iter().copied(), alpha)?;
        table.set_item("term", projection.terms)?;
        table.set_item("warnings", projection.warnings)?;
        Ok(table)
    }
}
