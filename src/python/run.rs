//! Running the crate from Python: without the GIL, in a pool of our own, and answering Ctrl-C.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{Error, Monitor, Result};

mod errors {
    pyo3::import_exception!(fextx._errors, FormulaError);
    pyo3::import_exception!(fextx._errors, DataError);
    pyo3::import_exception!(fextx._errors, SolverError);
    pyo3::import_exception!(fextx._errors, ResourceError);
}

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Source(cause) => cause
                .downcast::<Self>()
                .map_or_else(|_| errors::DataError::new_err(message), |e| *e),
            Error::Model(_) => errors::FormulaError::new_err(message),
            Error::Solver(_) | Error::NotConverged { .. } | Error::Cancelled => {
                errors::SolverError::new_err(message)
            }
            Error::Resource { .. } => errors::ResourceError::new_err(message),
            _ => errors::DataError::new_err(message),
        }
    }
}

/// The number of threads, and a function that is told the current stage.
#[derive(FromPyObject)]
pub(super) struct Run(Option<usize>, Option<Py<PyAny>>);

type Work<'w> = dyn FnMut(&Monitor) + Send + 'w;

/// The process and the number of threads that a pool was made for.
type PoolKey = (u32, Option<usize>);

/// A pool that no call is using.
///
/// Calls never share a pool: one that waits for Python would hold up the others. The lock is only
/// taken with the GIL, so a fork cannot inherit it locked.
static IDLE: Mutex<Option<(PoolKey, ThreadPool)>> = Mutex::new(None);

impl Run {
    pub(super) fn call<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Monitor) -> Result<T> + Send,
    ) -> PyResult<T> {
        let (mut work, mut result) = (Some(work), Err(Error::Cancelled));
        self.in_pool(py, &mut |monitor| {
            if let Some(work) = work.take() {
                result = work(monitor);
            }
        })?;
        Ok(result?)
    }

    fn in_pool(&self, py: Python<'_>, work: &mut Work<'_>) -> PyResult<()> {
        let idle = || IDLE.lock().unwrap_or_else(PoisonError::into_inner);
        let (key, known) = ((std::process::id(), self.0), idle().take());
        let pool = match known {
            Some((made_for, pool)) if made_for == key => pool,
            other => {
                // A forked child has the pool without its threads, and must not even drop it.
                std::mem::forget(other.filter(|((process, _), _)| *process != key.0));
                let pool = ThreadPoolBuilder::new().num_threads(self.0.unwrap_or(0)).build();
                pool.map_err(|error| {
                    errors::ResourceError::new_err(format!("cannot start threads: {error}"))
                })?
            }
        };
        let outcome = py.detach(|| self.watch(&pool, work));
        *idle() = Some((key, pool));
        outcome
    }

    fn watch(&self, pool: &ThreadPool, work: &mut Work<'_>) -> PyResult<()> {
        let (monitor, (sender, receiver)) = (&Monitor::new(), channel());
        pool.in_place_scope(|scope| {
            scope.spawn(move |_| {
                drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(monitor)))))
            });
            loop {
                let cause = match receiver.recv_timeout(Duration::from_millis(100)) {
                    Ok(Ok(())) => return Ok(()),
                    Ok(Err(panic)) => panic.downcast_ref::<String>().cloned().unwrap_or_default(),
                    Err(RecvTimeoutError::Disconnected) => String::new(),
                    Err(RecvTimeoutError::Timeout) => {
                        Python::attach(|py| self.poll(py, monitor))
                            .inspect_err(|_| monitor.cancel())?;
                        continue;
                    }
                };
                return Err(errors::SolverError::new_err(format!(
                    "fextx failed internally; please report this: {cause}"
                )));
            }
        })
    }

    fn poll(&self, py: Python<'_>, monitor: &Monitor) -> PyResult<()> {
        py.check_signals()?;
        let step = monitor.step().map(|step| format!("step {step}: ")).unwrap_or_default();
        let stage = step + monitor.stage();
        self.1.iter().try_for_each(|progress| progress.call1(py, (&stage,)).map(drop))
    }
}
