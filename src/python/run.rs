//! Running the crate from Python: without the GIL, in a pool of our own, and answering Ctrl-C.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::ledger::{Account, Overdrawn};
use crate::machine::Threads;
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

/// Threads, and the account of all that they allocate.
struct Pool {
    threads: ThreadPool,
    account: Arc<Account>,
    process: u32,
    size: Threads,
}

impl Pool {
    fn new(size: Threads) -> PyResult<Self> {
        let account = Arc::<Account>::default();
        account.reset();
        let spawn = |thread: rayon::ThreadBuilder| {
            let account = account.clone();
            std::thread::Builder::new()
                .spawn(move || account.charged_for(|| thread.run()))
                .map(drop)
        };
        let threads =
            ThreadPoolBuilder::new().num_threads(size.count()).spawn_handler(spawn).build();
        let threads = threads.map_err(|error| {
            errors::ResourceError::new_err(format!("cannot start threads: {error}"))
        })?;
        Ok(Self { threads, account, process: std::process::id(), size })
    }

    /// The exception for work that unwound with `payload`.
    fn failure(&self, payload: &(dyn Any + Send), monitor: &Monitor) -> PyErr {
        // Unwinding through Python, as from a source, loses the payload.
        if payload.is::<Overdrawn>() || !self.account.admits(0) {
            return self.account.refusal(monitor.stage()).into();
        }
        let cause = payload.downcast_ref::<String>().map_or("", String::as_str);
        errors::SolverError::new_err(format!(
            "fextx failed internally; please report this: {cause}"
        ))
    }
}

/// A pool that no call is using.
///
/// Calls never share a pool: one that waits for Python would hold up the others. The lock is only
/// taken with the GIL, so a fork cannot inherit it locked.
static IDLE: Mutex<Option<Pool>> = Mutex::new(None);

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
        let size = self.0.map_or_else(Threads::from_environment, Threads::Exactly);
        let (process, known) = (std::process::id(), idle().take());
        let pool = match known {
            Some(pool) if (pool.process, pool.size) == (process, size) => pool,
            other => {
                // A forked child has the pool without its threads, and must not even drop it.
                std::mem::forget(other.filter(|pool| pool.process != process));
                Pool::new(size)?
            }
        };
        pool.account.reset();
        let outcome = py.detach(|| self.watch(&pool, work));
        *idle() = Some(pool);
        outcome
    }

    fn watch(&self, pool: &Pool, work: &mut Work<'_>) -> PyResult<()> {
        let (monitor, (sender, receiver)) = (&Monitor::new(), channel());
        pool.threads.in_place_scope(|scope| {
            scope.spawn(move |_| {
                drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(monitor)))))
            });
            loop {
                match receiver.recv_timeout(Duration::from_millis(100)) {
                    Ok(outcome) => {
                        return outcome.map_err(|payload| pool.failure(&*payload, monitor));
                    }
                    Err(RecvTimeoutError::Disconnected) => return Err(pool.failure(&(), monitor)),
                    Err(RecvTimeoutError::Timeout) => {
                        Python::attach(|py| self.poll(py, monitor)).inspect_err(|_| {
                            monitor.cancel();
                            pool.account.close();
                        })?;
                    }
                }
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
