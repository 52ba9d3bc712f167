//! Works out how a fit would spread over more cores than the machine has.
//!
//! While the meter runs, work is divided as for that many threads, but the tasks run one after
//! another and are timed. Tasks that could run side by side are taken to last as long as the longest
//! of them, or as their total shared among the cores, whichever is more. Memory bandwidth and the
//! cost of waking threads are left out.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use serde::Serialize;

/// Zero unless the meter runs.
static CORES: AtomicUsize = AtomicUsize::new(0);
static READING: Mutex<Option<Reading>> = Mutex::new(None);

/// In seconds.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Times {
    /// On one core.
    work: f64,
    /// The longest chain of tasks that wait for each other.
    span: f64,
    /// On the meter's cores.
    spread: f64,
}

struct Reading {
    since: Instant,
    /// Of the present stage, and of each task that is under way within it, outermost first.
    open: Vec<Times>,
    stage: &'static str,
    stages: Vec<(&'static str, Times)>,
}

fn reading() -> MutexGuard<'static, Option<Reading>> {
    READING.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Reading {
    /// Adds the time since the last call to the innermost task, and then `more`.
    fn add(&mut self, more: Times) {
        let serial = std::mem::replace(&mut self.since, Instant::now()).elapsed().as_secs_f64();
        if let Some(times) = self.open.last_mut() {
            times.work += serial + more.work;
            times.span += serial + more.span;
            times.spread += serial + more.spread;
        }
    }
}

/// The cores that work is to be divided for, if the meter runs.
#[inline]
pub(crate) fn cores() -> Option<usize> {
    Some(CORES.load(Relaxed)).filter(|&cores| cores > 0)
}

/// Calls `task` until it says that there was none left, as if the calls ran side by side.
pub(crate) fn side_by_side(cores: usize, task: &mut dyn FnMut() -> bool) {
    let (mut all, mut more) = (Times::default(), true);
    while more {
        if let Some(reading) = &mut *reading() {
            reading.add(Times::default());
            reading.open.push(Times::default());
        }
        more = task();
        if let Some(reading) = &mut *reading() {
            reading.add(Times::default());
            let Times { work, span, spread } = reading.open.pop().unwrap_or_default();
            all = Times {
                work: all.work + work,
                span: all.span.max(span),
                spread: all.spread.max(spread),
            };
        }
    }
    all.spread = all.spread.max(all.work / cores as f64);
    reading().iter_mut().for_each(|reading| reading.add(all));
}

/// Ends the present stage, unless that would cut through tasks that run side by side.
pub(crate) fn begin(stage: &'static str) {
    if let Some(reading) = reading().as_mut().filter(|reading| reading.open.len() == 1) {
        reading.add(Times::default());
        let ended = std::mem::replace(&mut reading.stage, stage);
        reading.stages.push((ended, std::mem::take(&mut reading.open[0])));
    }
}

/// Starts the meter for so many cores, or stops it at zero, and returns the stages that it has timed.
/// It serves one fit at a time.
#[cfg(feature = "python")]
pub(crate) fn restart(cores: usize) -> Vec<(&'static str, Times)> {
    begin("");
    CORES.store(cores, Relaxed);
    let open = vec![Times::default()];
    let fresh = Reading { since: Instant::now(), open, stage: "starting", stages: Vec::new() };
    let last = std::mem::replace(&mut *reading(), (cores > 0).then_some(fresh));
    last.map_or_else(Vec::new, |reading| reading.stages)
}
