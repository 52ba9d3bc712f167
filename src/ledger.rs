//! The running total of the memory that a computation holds.
//!
//! The Python extension gives each call a pool of threads with an [`Account`], and its allocator
//! enters there every block that those threads take or free. So nothing has to be estimated to be
//! counted. An allocator cannot refuse, though. It marks the account as overdrawn, and the work ends
//! at the next `Control::check`, or at the next [`admit`] in code that returns no errors.
//!
//! The threads of a Rust program have no account, and for them nothing here has any effect.

#![cfg_attr(not(feature = "python"), allow(dead_code, reason = "only the extension has accounts"))]

use std::cell::Cell;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use crate::error::Error;
use crate::machine::free_memory;

/// A thread enters its blocks once they add up to this, so that threads seldom meet at the total.
const UNENTERED: i64 = 16 << 10;
/// The total up to which it is not worth asking the system what is free.
const UNASKED: u64 = 8 << 20;

/// Only totals are shared through it, so no order between its fields matters.
#[derive(Debug, Default)]
pub(crate) struct Account {
    /// What this call has taken, less what it has freed.
    taken: AtomicI64,
    /// What earlier calls left in the fit that this one works on.
    earlier: AtomicU64,
    peak: AtomicU64,
    limit: AtomicU64,
    /// The total up to which the machine is known to have room.
    cleared: AtomicU64,
    /// The total that overdrew the account, or zero, and the most that it could have been. An
    /// overdraft lasts for the call, since work that was cut short for it must not pass as whole.
    wanted: AtomicU64,
    allowed: AtomicU64,
}

/// What work unwinds with when [`admit`] ends it.
pub(crate) struct Overdrawn;

struct Local {
    account: Cell<*const Account>,
    unentered: Cell<i64>,
}

thread_local! {
    // It has no destructor, so using it allocates nothing.
    static LOCAL: Local = const { Local { account: Cell::new(std::ptr::null()), unentered: Cell::new(0) } };
}

/// Asks something of this thread's account, if it has one.
#[inline]
pub(crate) fn with_account<T>(ask: impl FnOnce(&Account) -> T) -> Option<T> {
    // SAFETY: the pointer is set only while `Account::charged_for` borrows the account.
    unsafe { LOCAL.with(|local| local.account.get()).as_ref() }.map(ask)
}

/// Enters bytes that this thread has taken or, if they are negative, freed.
#[inline]
pub(crate) fn enter(bytes: i64) {
    LOCAL.with(|local| {
        let sum = local.unentered.get() + bytes;
        if sum.abs() < UNENTERED {
            local.unentered.set(sum);
        } else {
            local.unentered.set(0);
            with_account(|account| account.add(sum));
        }
    });
}

/// Ends the work, by unwinding, unless so many more bytes may be taken.
#[inline]
pub(crate) fn admit(bytes: usize) {
    if with_account(|account| account.admits(bytes as u64)) == Some(false) {
        std::panic::resume_unwind(Box::new(Overdrawn));
    }
}

/// The result of `work` on a thread that has no account, and the bytes that it left allocated.
pub(crate) fn tallied<T>(work: impl FnOnce() -> T) -> (T, i64) {
    let account = Account::default();
    account.reset();
    let result = account.charged_for(work);
    (result, account.taken.load(Relaxed))
}

impl Account {
    /// Runs `work` with this thread's blocks entered here.
    pub(crate) fn charged_for<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore(*const Account);
        impl Drop for Restore {
            fn drop(&mut self) {
                LOCAL.with(|local| local.account.set(self.0));
            }
        }
        let _restore = Restore(LOCAL.with(|local| local.account.replace(self)));
        work()
    }

    /// Begins a call, with nothing held and no limit.
    pub(crate) fn reset(&self) {
        self.taken.store(0, Relaxed);
        [&self.earlier, &self.peak, &self.wanted].iter().for_each(|total| total.store(0, Relaxed));
        self.limit.store(u64::MAX, Relaxed);
        self.cleared.store(UNASKED, Relaxed);
    }

    /// Holds the rest of the call to `limit`, of which `earlier` calls have used some.
    pub(crate) fn restrict(&self, limit: u64, earlier: u64) {
        self.limit.fetch_min(limit, Relaxed);
        self.earlier.fetch_max(earlier, Relaxed);
    }

    pub(crate) fn held(&self) -> u64 {
        self.earlier.load(Relaxed).saturating_add_signed(self.taken.load(Relaxed))
    }

    /// Whether the limit is near enough, and a freed block large enough, that its pages should not
    /// wait to be used again. A batch's buffers are smaller, and the next batch takes them.
    pub(crate) fn is_tight_for(&self, bytes: usize) -> bool {
        let limit = self.limit.load(Relaxed);
        self.peak.load(Relaxed) > limit / 4 && bytes as u64 > limit / 128
    }

    fn add(&self, bytes: i64) {
        self.taken.fetch_add(bytes, Relaxed);
        let (held, limit) = (self.held(), self.limit.load(Relaxed));
        if self.peak.fetch_max(held, Relaxed) < held && held > limit {
            self.overdraw(held, limit);
        }
    }

    /// Admits nothing more in this call, which so ends even in a loop that returns no errors.
    pub(crate) fn close(&self) {
        self.wanted.fetch_max(1, Relaxed);
    }

    fn overdraw(&self, wanted: u64, allowed: u64) {
        self.allowed.store(allowed, Relaxed);
        self.wanted.fetch_max(wanted.max(1), Relaxed);
    }

    /// Whether the limit and the machine have room for so many more bytes. If not, that is final.
    pub(crate) fn admits(&self, bytes: u64) -> bool {
        let (held, limit) = (self.held(), self.limit.load(Relaxed));
        let wanted = held.saturating_add(bytes);
        if wanted > limit {
            self.overdraw(wanted, limit);
        } else if wanted > self.cleared.load(Relaxed) {
            match free_memory().checked_sub(bytes) {
                // Others take memory too, so ask again when half of what is left has gone.
                Some(left @ 1..) => self.cleared.store(wanted.saturating_add(left / 2), Relaxed),
                _ => self.overdraw(wanted, held.saturating_add(free_memory())),
            }
        }
        self.wanted.load(Relaxed) == 0
    }

    /// The error for an account that was overdrawn during `stage`.
    pub(crate) fn refusal(&self, stage: &str) -> Error {
        let allowed = self.allowed.load(Relaxed);
        let advice = if allowed == self.limit.load(Relaxed) {
            "later steps may need more, so raise memory_limit well beyond that"
        } else {
            "that is all that the machine, or this job's share of it, has free"
        };
        let stage = if stage.is_empty() { "the work" } else { stage };
        Error::Resource {
            step: format!("{stage}, with all that the fit holds,"),
            needed: self.wanted.load(Relaxed),
            available: allowed,
            advice: advice.to_owned(),
        }
    }
}
