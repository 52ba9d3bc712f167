//! Frames, streams and clusters that Python provides.

use std::collections::BTreeMap;

use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::columns::PyColumn;
use crate::{Data, Error, Executor, Frame, Result, Source};

pub(super) type Columns = BTreeMap<String, PyColumn>;

pub(super) fn frame(columns: Columns) -> Frame<'static> {
    columns.into_iter().fold(Frame::new(), |frame, (name, column)| frame.with(name, column.0))
}

/// Runs Python from one of the crate's threads. An exception passes through the crate unchanged.
fn attached<T>(code: impl FnOnce(Python<'_>) -> PyResult<T>) -> Result<T> {
    Python::attach(code).map_err(|error| Error::Source(error.into()))
}

pub(super) enum Batches {
    /// A function that returns a fresh iterator.
    Repeated(Py<PyAny>),
    Once(Py<PyAny>),
}

impl Source for Batches {
    fn read(&self, each: &mut dyn FnMut(&Frame<'_>) -> Result<()>) -> Result<()> {
        let iterator = attached(|py| match self {
            Self::Repeated(batches) => Ok(batches.bind(py).call0()?.try_iter()?.unbind()),
            Self::Once(batches) => Ok(batches.bind(py).try_iter()?.unbind()),
        })?;
        let next = |py: Python<'_>| {
            iterator.bind(py).clone().next().map(|batch| batch?.extract()).transpose()
        };
        while let Some(columns) = attached(next)? {
            each(&frame(columns))?;
        }
        Ok(())
    }
}

struct Remote(Py<PyAny>);

impl Executor for Remote {
    fn execute(&self, task: &[u8]) -> Result<Vec<u8>> {
        attached(|py| {
            Ok(self
                .0
                .bind(py)
                .call1((PyBytes::new(py, task),))?
                .cast_into::<PyBytes>()?
                .as_bytes()
                .to_vec())
        })
    }
}

#[pyclass(name = "Data", module = "fextx._core", frozen)]
pub(super) struct PyData(pub(super) Data<'static>);

#[pymethods]
impl PyData {
    #[staticmethod]
    fn memory(frame: Columns) -> Self {
        Self(self::frame(frame).into())
    }

    #[staticmethod]
    fn stream(batches: Py<PyAny>) -> Self {
        Self(Data::stream(Batches::Repeated(batches)))
    }

    #[staticmethod]
    fn remote(execute: Py<PyAny>) -> Self {
        Self(Data::remote(Remote(execute)))
    }
}
