//! Cancellation, progress and the memory budget of a computation.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::error::{Error, Result};
use crate::ledger::{Account, with_account};
use crate::machine::free_memory;
use crate::meter;

/// A handle through which another thread watches a fit, or stops it.
#[derive(Clone, Debug, Default)]
pub struct Monitor(Arc<State>);

#[derive(Debug, Default)]
struct State {
    cancelled: AtomicBool,
    stage: Mutex<&'static str>,
    step: AtomicUsize,
}

impl Monitor {
    /// A monitor that has not been cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes the work in progress end soon with [`Error::Cancelled`].
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Ordering::Relaxed);
    }

    /// A few words on the stage that is running.
    pub fn stage(&self) -> &'static str {
        *self.0.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The step of a generalised model's iteration that is running, counted from one.
    pub fn step(&self) -> Option<usize> {
        Some(self.0.step.load(Ordering::Relaxed)).filter(|&step| step > 0)
    }
}

/// Allocations below this size are not worth asking the system about.
const UNCHECKED_BYTES: u64 = 64 << 20;
/// A lower limit bounds each step, and the total is held to this. Even the least fit has buffers
/// for each thread, and a low limit is a way to ask for small batches.
const LEAST_TOTAL: u64 = 12_000_000;

/// What every long or large step consults.
#[derive(Clone, Debug, Default)]
pub(crate) struct Control {
    pub(crate) monitor: Monitor,
    pub(crate) memory_limit: Option<u64>,
    holdings: Arc<Holdings>,
}

/// The bytes that a fit holds for as long as it lives.
#[derive(Debug, Default)]
struct Holdings {
    /// Its codes, labels and normal equations, from their lengths.
    settled: OnceLock<u64>,
    /// Everything, as the ledger had it when the fit last made something to keep.
    counted: AtomicU64,
}

impl Control {
    pub(crate) fn new(monitor: &Monitor, memory_limit: Option<u64>) -> Self {
        Self::default().watched_by(monitor).limited_to(memory_limit)
    }

    /// The same budget in a later call.
    pub(crate) fn watched_by(&self, monitor: &Monitor) -> Self {
        Self { monitor: monitor.clone(), ..self.limited_to(self.memory_limit) }
    }

    pub(crate) fn limited_to(&self, memory_limit: Option<u64>) -> Self {
        if let Some(limit) = memory_limit {
            let earlier = self.holdings.counted.load(Ordering::Relaxed);
            with_account(|account| account.restrict(limit.max(LEAST_TOTAL), earlier));
        }
        Self { memory_limit, ..self.clone() }
    }

    /// Fails if the work was cancelled, or has outgrown its memory.
    pub(crate) fn check(&self) -> Result<()> {
        if self.monitor.0.cancelled.load(Ordering::Relaxed) {
            return Err(Error::Cancelled);
        }
        let verdict = |account: &Account| {
            if account.admits(0) { Ok(()) } else { Err(account.refusal(self.monitor.stage())) }
        };
        with_account(verdict).unwrap_or(Ok(()))
    }

    pub(crate) fn announce(&self, stage: &'static str) {
        if meter::cores().is_some() {
            meter::begin(stage);
        }
        *self.monitor.0.stage.lock().unwrap_or_else(PoisonError::into_inner) = stage;
    }

    /// Zero says that the iteration is over.
    pub(crate) fn announce_step(&self, step: usize) {
        self.monitor.0.step.store(step, Ordering::Relaxed);
    }

    /// Notes the size of the codes, the labels and the normal equations, once they are first known.
    pub(crate) fn settle(&self, bytes: impl FnOnce() -> u64) {
        if self.memory_limit.is_some() {
            self.holdings.settled.get_or_init(bytes);
        }
    }

    /// Notes that all that is held now stays with the fit, and so counts in its later calls.
    pub(crate) fn keep(&self) {
        with_account(|account| self.holdings.counted.store(account.held(), Ordering::Relaxed));
    }

    fn settled(&self) -> u64 {
        self.holdings.settled.get().copied().unwrap_or(0)
    }

    /// The most that one step may take, if it can have one part in `parts` of what `held` leaves.
    fn left_beside(&self, held: u64, parts: u64) -> u64 {
        let left = |limit: u64| limit.min(limit.max(LEAST_TOTAL).saturating_sub(held) / parts);
        self.memory_limit.map_or(u64::MAX, left)
    }

    fn left(&self) -> u64 {
        self.left_beside(with_account(Account::held).unwrap_or(0).max(self.settled()), 1)
    }

    /// Whether to take a quicker way that needs this many bytes.
    ///
    /// The way decides a result's last bits, so it must not follow the running total, which varies
    /// with the threads. It may have half of what the settled bytes leave.
    pub(crate) fn fits(&self, bytes: u64) -> bool {
        bytes <= self.left_beside(self.settled(), 2) && machine_has(bytes)
    }

    /// Whether this many bytes would fit if nothing were held but what is settled.
    pub(crate) fn could_fit(&self, bytes: u64) -> bool {
        bytes <= self.left_beside(self.settled(), 1) && machine_has(bytes)
    }

    /// Whether this many bytes can be had now. No result may depend on the answer.
    pub(crate) fn has_room(&self, bytes: u64) -> bool {
        bytes <= self.left() && machine_has(bytes)
    }

    /// Refuses to go on with sums that have grown past the limit.
    pub(crate) fn within_limit(&self, bytes: u64, step: &str, advice: &str) -> Result<()> {
        match self.memory_limit {
            Some(limit) if bytes > limit => Err(refusal(step, bytes, limit, advice)),
            _ => self.check(),
        }
    }

    /// Refuses a step that does not fit beside what is held, before it allocates.
    ///
    /// A caller may go on in another way. But a refusal that only the running total caused ends the
    /// whole call, or the result would depend on the threads' timing.
    pub(crate) fn reserve(&self, bytes: u64, step: &str, advice: &str) -> Result<()> {
        if self.could_fit(bytes) && with_account(|account| account.admits(bytes)) != Some(false) {
            return Ok(());
        }
        Err(refusal(step, bytes, free_memory().min(self.left()), advice))
    }
}

fn machine_has(bytes: u64) -> bool {
    bytes <= UNCHECKED_BYTES || bytes <= free_memory()
}

fn refusal(step: &str, needed: u64, available: u64, advice: &str) -> Error {
    Error::Resource { step: step.to_owned(), needed, available, advice: advice.to_owned() }
}
