//! The extension module `fextx._core`, whose interface `_core.pyi` describes. It borrows buffers,
//! releases the GIL and converts results; every statistic is the crate's.

mod allocator;
mod columns;
mod components;
mod convert;
mod fit;
mod inference;
mod levels;
mod run;
mod samples;
mod sources;
mod staggered;

use numpy::{PyArray1, PyArray2, PyReadonlyArray2};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;

use self::convert::{from_json, square};
use self::fit::PyFit;
use self::run::Run;
use self::sources::{Batches, PyData};
use crate::control::Control;
use crate::{Model, Result, linalg};

#[pyfunction(name = "fit")]
fn fit_models(py: Python<'_>, models: &str, data: &PyData, run: Run) -> PyResult<Vec<PyFit>> {
    let models: Vec<Model> = from_json(models)?;
    let fits = run.call(py, |monitor| crate::fit_all(&models, data.0.clone(), monitor))?;
    Ok(fits.into_iter().map(PyFit).collect())
}

type Square<'py> = Bound<'py, PyArray2<f64>>;

#[pyfunction]
fn sums_of_products<'py>(
    py: Python<'py>,
    fits: Vec<PyRef<'_, PyFit>>,
) -> PyResult<Option<(Square<'py>, Square<'py>)>> {
    let fits: Vec<_> = fits.iter().map(|fit| fit.0.clone()).collect();
    crate::sums_of_products(&fits)
        .map(|sums| Ok((square(py, sums.error)?, square(py, sums.total)?)))
        .transpose()
}

#[pyfunction]
fn accumulate<'py>(
    py: Python<'py>,
    task: &[u8],
    batches: Py<PyAny>,
    run: Run,
) -> PyResult<Bound<'py, PyBytes>> {
    let source = Batches::Once(batches);
    Ok(PyBytes::new(
        py,
        &run.call(py, |monitor| crate::distributed::accumulate(task, &source, monitor))?,
    ))
}

#[pyfunction]
fn merge<'py>(
    py: Python<'py>,
    task: &[u8],
    sums: Vec<PyBackedBytes>,
    run: Run,
) -> PyResult<Bound<'py, PyBytes>> {
    Ok(PyBytes::new(py, &run.call(py, |_| crate::distributed::merge(task, &sums))?))
}

#[pyfunction]
fn cluster_bytes(py: Python<'_>, task: &[u8], run: Run) -> PyResult<u64> {
    run.call(py, |_| crate::distributed::cluster_bytes(task))
}

#[pyfunction]
fn split<'py>(
    py: Python<'py>,
    task: &[u8],
    sums: &[u8],
    ways: usize,
    run: Run,
) -> PyResult<Vec<Bound<'py, PyBytes>>> {
    let shards = run.call(py, |_| crate::distributed::split(task, sums, ways))?;
    Ok(shards.into_iter().map(|shard| PyBytes::new(py, &shard)).collect())
}

#[pyfunction]
fn finish<'py>(
    py: Python<'py>,
    task: &[u8],
    sums: &[u8],
    run: Run,
) -> PyResult<Bound<'py, PyBytes>> {
    Ok(PyBytes::new(py, &run.call(py, |_| crate::distributed::finish(task, sums))?))
}

fn on_matrix(
    matrix: &PyReadonlyArray2<'_, f64>,
    run: &Run,
    routine: fn(&[f64], usize, &Control) -> Result<Vec<f64>>,
) -> PyResult<Vec<f64>> {
    let view = matrix.as_array();
    let rows = view.as_standard_layout();
    let (entries, order) = (rows.as_slice().unwrap_or_default(), rows.nrows());
    run.call(matrix.py(), |monitor| routine(entries, order, &Control::new(monitor, None)))
}

#[pyfunction]
fn cholesky<'py>(a: PyReadonlyArray2<'py, f64>, run: Run) -> PyResult<Square<'py>> {
    square(a.py(), on_matrix(&a, &run, linalg::cholesky_with)?)
}

#[pyfunction]
fn inverse<'py>(r: PyReadonlyArray2<'py, f64>, run: Run) -> PyResult<Square<'py>> {
    square(r.py(), on_matrix(&r, &run, linalg::inverse_with)?)
}

#[pyfunction]
fn inverse_diagonal<'py>(
    r: PyReadonlyArray2<'py, f64>,
    run: Run,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    Ok(PyArray1::from_vec(r.py(), on_matrix(&r, &run, linalg::inverse_diagonal_with)?))
}

#[pyfunction]
fn free_memory() -> u64 {
    crate::machine::free_memory()
}

#[pyfunction]
fn default_threads() -> usize {
    crate::machine::Threads::from_environment().count()
}

#[pyfunction]
fn lower_thresholds(lowered: bool) {
    crate::thresholds::set_lowered(lowered);
}

/// See [`crate::meter::restart`]. The stages come as JSON.
#[pyfunction]
fn restart_meter(cores: usize) -> String {
    serde_json::to_string(&crate::meter::restart(cores)).unwrap_or_default()
}

// The guard against forks in `run.rs` relies on the GIL.
#[pymodule(gil_used = true)]
mod _core {
    use numpy::{PyArray1, PyArrayMethods};
    use pyo3::prelude::*;

    /// The numpy crate loads its interfaces by running Python on first use, and panics if Ctrl-C
    /// arrives just then. So that first use is here.
    #[pymodule_init]
    fn load_numpy(module: &Bound<'_, PyModule>) -> PyResult<()> {
        module.py().import("numpy")?;
        PyArray1::from_vec(module.py(), vec![0.0f64]).try_readonly()?;
        Ok(())
    }

    #[pymodule_export]
    use super::{
        accumulate, cholesky, columns::PyColumn, fit::PyFit, fit_models, inverse, inverse_diagonal,
        lower_thresholds, merge, restart_meter, sources::PyData, sums_of_products,
    };

    #[pymodule_export]
    use super::{default_threads, free_memory};

    #[pymodule_export]
    use super::{cluster_bytes, finish, split};

    #[pymodule_export]
    use super::components::{PyComponents, PyDecomposer};

    #[pymodule_export]
    use super::samples::{PyLags, PySplit};

    #[pymodule_export]
    use super::staggered::{
        PyEventStudy, aggregated, did2s, events, joint_intervals, pretrend_test, unlisted_terms,
    };

    #[pymodule_export]
    #[expect(non_upper_case_globals)]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
