//! Cancellation, progress and the memory budget of a computation.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::{Error, Result};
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

/// What every long or large step consults.
#[derive(Clone, Debug, Default)]
pub(crate) struct Control {
    pub(crate) monitor: Monitor,
    pub(crate) memory_limit: Option<u64>,
}

impl Control {
    pub(crate) fn check(&self) -> Result<()> {
        if self.monitor.0.cancelled.load(Ordering::Relaxed) {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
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

    /// Whether a step of this many bytes stays within the limit and the free memory.
    pub(crate) fn fits(&self, bytes: u64) -> bool {
        bytes <= self.memory_limit.unwrap_or(u64::MAX)
            && (bytes <= UNCHECKED_BYTES || bytes <= free_memory())
    }

    /// Refuses to go on with sums that have grown past the limit.
    pub(crate) fn within_limit(&self, bytes: u64, step: &str, advice: &str) -> Result<()> {
        if bytes <= self.memory_limit.unwrap_or(u64::MAX) {
            Ok(())
        } else {
            self.reserve(bytes, step, advice)
        }
    }

    /// Refuses a step that does not fit, before it allocates.
    pub(crate) fn reserve(&self, bytes: u64, step: &str, advice: &str) -> Result<()> {
        if self.fits(bytes) {
            return Ok(());
        }
        Err(Error::Resource {
            step: step.to_owned(),
            needed: bytes,
            available: free_memory().min(self.memory_limit.unwrap_or(u64::MAX)),
            advice: advice.to_owned(),
        })
    }
}

/// The memory that this process could still take, a container's limit included.
fn free_memory() -> u64 {
    let Ok(mut system) = sysinfo::System::new() else { return u64::MAX };
    system.refresh_memory();
    // A container's page cache counts as used but gives way, so only resident memory is charged.
    let container = system.cgroup_limits().map(|c| c.total_memory.saturating_sub(c.rss));
    match system.available_memory() {
        0 => u64::MAX,
        host => host.min(container.unwrap_or(u64::MAX)),
    }
}
