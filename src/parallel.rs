//! The ways in which work is divided so that sums do not depend on the number of threads.
//!
//! Closures reach rayon as trait objects. Its generic machinery is then compiled once and not for
//! every loop, which costs one indirect call for each task.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use crate::control::Control;
use crate::error::{Error, Result};
use crate::ledger::{self, admit};
use crate::meter;
use crate::thresholds::Threshold;

/// Rows that a kernel handles at once: their buffers stay in the first-level cache or near it.
pub(crate) const BLOCK: usize = 512;

/// The least work, in rows, that is worth handing to another thread.
pub(crate) const GRAIN: usize = 16_384;

/// The fewest rows in a lane that has a table to itself.
const LEAST_LANE: Threshold = Threshold::new(GRAIN).lowered_to(40);

/// `range` in consecutive pieces of at most `size`.
pub(crate) fn blocks(
    range: Range<usize>,
    size: usize,
) -> impl ExactSizeIterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}

/// The number of threads that work is divided for.
pub(crate) fn threads() -> usize {
    meter::cores().unwrap_or_else(|| if is_alone() { 1 } else { rayon::current_num_threads() })
}

/// Whether this is one of Python's own threads. Parallel work there would start rayon's global pool,
/// which knows nothing of `threads=` and does not survive a fork.
fn is_alone() -> bool {
    cfg!(feature = "python") && rayon::current_thread_index().is_none()
}

fn join(left: &mut (dyn FnMut() + Send), right: &mut (dyn FnMut() + Send)) {
    let Some(cores) = meter::cores() else {
        if is_alone() {
            left();
            right();
        } else {
            rayon::join(left, right);
        }
        return;
    };
    let jobs: [&mut dyn FnMut(); 2] = [left, right];
    let mut jobs = jobs.into_iter();
    meter::side_by_side(cores, &mut || jobs.next().map(|job| job()).is_some());
}

/// The results of two different jobs, run side by side. The first one's error takes precedence.
///
/// Each may be parallel itself. A thread that one leaves idle, in a serial step or at the end of a
/// loop, then finds work in the other.
pub(crate) fn both<A: Send, B: Send>(
    left: impl FnOnce() -> Result<A> + Send,
    right: impl FnOnce() -> Result<B> + Send,
) -> Result<(A, B)> {
    fn once<T>(job: &mut Option<impl FnOnce() -> Result<T>>) -> Result<T> {
        job.take().map_or(Err(Error::Cancelled), |job| job())
    }
    let (mut left, mut right) = (Some(left), Some(right));
    let (mut a, mut b) = (Err(Error::Cancelled), Err(Error::Cancelled));
    join(&mut || a = once(&mut left), &mut || b = once(&mut right));
    Ok((a?, b?))
}

/// Runs a library's routine that cannot be stopped halfway, and that takes `scratch` bytes.
///
/// It has a thread of its own, which is left to finish alone if the fit is cancelled.
pub(crate) fn abandonable<T: Send + 'static>(
    routine: impl Fn() -> T + Send + Sync + 'static,
    scratch: usize,
    control: &Control,
) -> Result<T> {
    let ((sender, receiver), routine) = (mpsc::channel(), Arc::new(routine));
    let shared = routine.clone();
    let run = move || {
        let answer = ledger::tallied(&*shared);
        drop(shared);
        _ = sender.send(answer);
    };
    admit(scratch);
    ledger::enter(scratch as i64);
    // Without a thread there is no sender either, and the routine runs here.
    _ = std::thread::Builder::new().spawn(run);
    loop {
        match receiver.recv_timeout(Duration::from_millis(20)) {
            Ok((result, left)) => {
                ledger::enter(left - scratch as i64);
                return Ok(result);
            }
            Err(RecvTimeoutError::Timeout) => control.check()?,
            Err(RecvTimeoutError::Disconnected) => {
                ledger::enter(-(scratch as i64));
                return Ok(routine());
            }
        }
    }
}

/// Calls `task` on so many threads, on each until it says that there was none left.
fn repeat(threads: usize, task: &(dyn Fn() -> bool + Sync)) {
    if let Some(cores) = meter::cores() {
        meter::side_by_side(cores, &mut || task());
    } else if threads <= 1 {
        while task() {}
    } else {
        join(&mut || repeat(threads / 2, task), &mut || repeat(threads - threads / 2, task));
    }
}

/// Does `work` on every task, each thread taking the next one as it comes free, until one fails.
pub(crate) fn try_each<T, E: Send>(
    tasks: impl ExactSizeIterator<Item = T> + Send,
    work: impl Fn(T) -> std::result::Result<(), E> + Sync,
) -> std::result::Result<(), E> {
    let threads = tasks.len().min(self::threads());
    let queue = Mutex::new(Ok(tasks));
    let lock = || queue.lock().unwrap_or_else(PoisonError::into_inner);
    let next = || lock().as_mut().ok()?.next();
    repeat(threads, &|| {
        let Some(task) = next() else { return false };
        admit(0);
        if let Err(error) = work(task) {
            *lock() = Err(error);
        }
        true
    });
    queue.into_inner().unwrap_or_else(PoisonError::into_inner).map(drop)
}

/// [`try_each`] for work that cannot fail.
pub(crate) fn each<T>(tasks: impl ExactSizeIterator<Item = T> + Send, work: impl Fn(T) + Sync) {
    let Ok(()) = try_each(tasks, |task| {
        work(task);
        Ok::<(), Infallible>(())
    });
}

/// Calls `change` with the number and the values of each chunk of `size`.
pub(crate) fn update_chunks<T: Send>(
    values: &mut [T],
    size: usize,
    change: impl Fn(usize, &mut [T]) + Sync,
) {
    each(values.chunks_mut(GRAIN * size).enumerate(), |(part, values)| {
        (part * GRAIN..).zip(values.chunks_exact_mut(size)).for_each(|(i, own)| change(i, own));
    });
}

/// Calls `work` with each of some consecutive `runs` and its part of `values`, vectorised.
#[inline(always)]
pub(crate) fn update_runs<T: Send>(
    values: &mut [T],
    runs: Vec<Range<usize>>,
    work: impl Fn(Range<usize>, &mut [T]) + Sync,
) {
    let parts = split(values, runs.iter().map(|run| run.len()));
    each(runs.into_iter().zip(parts), |(run, part)| {
        vectorised(
            #[inline(always)]
            || work(run, part),
        );
    });
}

/// The result of `work` on each task, in order.
pub(crate) fn map<T, U: Send>(
    tasks: impl ExactSizeIterator<Item = T> + Send,
    work: impl Fn(T) -> U + Sync,
) -> impl Iterator<Item = U> {
    let mut results: Vec<Option<U>> = (0..tasks.len()).map(|_| None).collect();
    each(tasks.zip(&mut results), |(task, result)| *result = Some(work(task)));
    results.into_iter().flatten()
}

/// The numbers in `range` that pass `test`, in order.
pub(crate) fn those(range: Range<usize>, test: impl Fn(usize) -> bool + Sync) -> Vec<usize> {
    let run = |run: Range<usize>| run.filter(|&i| test(i)).collect::<Vec<_>>();
    map(blocks(range, GRAIN), run).flatten().collect()
}

/// Lets at most `threads` threads each run `work` once, on the tasks that it takes as it comes free.
///
/// This is for exact results that a thread gathers in a table of its own. Which tasks go together
/// differs from run to run, and a thread that finds none left gives no result.
pub(crate) fn pooled<T, U: Send>(
    tasks: impl ExactSizeIterator<Item = T> + Send,
    threads: usize,
    work: impl Fn(&mut dyn Iterator<Item = T>) -> U + Sync,
) -> Vec<U> {
    let threads = threads.max(1).min(tasks.len()).min(self::threads());
    // Under the meter the threads take turns, and the first would take every task.
    let most = meter::cores().map_or(usize::MAX, |_| tasks.len().div_ceil(threads.max(1)));
    let queue = Mutex::new(tasks);
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    let own =
        |_| Some(work(&mut std::iter::once(next()?).chain(std::iter::from_fn(next)).take(most)));
    map(0..threads, own).flatten().collect()
}

/// Sums over `range` by halving it down to lanes of at most `lane`, and merging the halves.
///
/// The tree depends on the two sizes alone, so the result has the same bits on any number of
/// threads, and only a few partial sums per thread exist at a time.
pub(crate) fn reduce<T: Send>(
    range: Range<usize>,
    lane: usize,
    sum: &(dyn Fn(Range<usize>) -> Result<T> + Sync),
    merge: &(dyn Fn(&mut T, T) + Sync),
) -> Result<T> {
    if range.len() <= lane.max(1) {
        return sum(range);
    }
    let middle = range.start + range.len() / 2;
    let half = |range| reduce(range, lane, sum, merge);
    let (mut left, right) = both(|| half(range.start..middle), || half(middle..range.end))?;
    merge(&mut left, right);
    Ok(left)
}

/// [`reduce`] for work that cannot fail.
pub(crate) fn fold_tree<T: Send>(
    range: Range<usize>,
    lane: usize,
    sum: &(dyn Fn(Range<usize>) -> T + Sync),
    merge: &(dyn Fn(&mut T, T) + Sync),
) -> T {
    reduce(range, lane, &|range| Ok(sum(range)), merge).expect("no lane fails")
}

/// The rows in a lane that has a table of `cells` to itself: enough to repay clearing and merging
/// the table, yet few enough that two threads have work.
pub(crate) fn lane_for(rows: usize, cells: usize) -> usize {
    (16 * cells).min(rows.div_ceil(2)).max(rows.div_ceil(256)).max(LEAST_LANE.get())
}

/// Cuts `values` into consecutive parts of the given lengths.
pub(crate) fn split<T>(mut values: &mut [T], lens: impl Iterator<Item = usize>) -> Vec<&mut [T]> {
    lens.filter_map(|len| values.split_off_mut(..len)).collect()
}

pub(crate) fn add<T: Copy + std::ops::AddAssign>(sum: &mut [T], other: &[T]) {
    sum.iter_mut().zip(other).for_each(|(sum, &other)| *sum += other);
}

/// [`add`] in parallel.
pub(crate) fn add_long<T: Copy + std::ops::AddAssign + Send + Sync>(sum: &mut [T], other: &[T]) {
    each(sum.chunks_mut(4 * GRAIN).zip(other.chunks(4 * GRAIN)), |(sum, other)| add(sum, other));
}

/// Runs `kernel`, compiled for the best vector instructions that this processor has.
///
/// Only what is inlined into the closure benefits, so mark the closure `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorised<T>(kernel: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(kernel)
}

/// Asks for the memory at `address`, which need not be valid, to be brought into the cache.
///
/// The processor's own prefetcher stops at the end of each page, and a block of a column is one page.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has this instruction, and it is a hint that never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Asks for every cache line of `items[index]`, which need not exist.
#[inline(always)]
pub(crate) fn prefetch_item<T>(items: &[T], index: usize) {
    for line in 0..size_of::<T>().div_ceil(64) {
        prefetch(items.as_ptr().wrapping_add(index).wrapping_byte_add(64 * line));
    }
}

/// Asks for what lies a little beyond some rows, in items that begin at row `first`.
///
/// Rows that are picked out of sorted data come in runs, and the next pick goes on where each ends.
#[inline(always)]
pub(crate) fn prefetch_beyond<T>(items: &[T], first: usize, rows: &[u32]) {
    const AHEAD: usize = 256;
    for run in rows.chunks(64 / size_of::<T>()) {
        prefetch_item(items, run[0] as usize - first + AHEAD);
    }
}
