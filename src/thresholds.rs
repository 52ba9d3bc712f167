//! The sizes from which work takes the paths meant for large data.
//!
//! Tests lower them all at once, so that designs small enough for a dense reference take those paths.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static LOWERED: AtomicBool = AtomicBool::new(false);

/// A size, and what it is while the thresholds are lowered.
#[derive(Clone, Copy)]
pub(crate) struct Threshold {
    usual: usize,
    lowered: usize,
}

impl Threshold {
    pub(crate) const fn new(usual: usize) -> Self {
        Self { usual, lowered: 0 }
    }

    pub(crate) const fn lowered_to(self, lowered: usize) -> Self {
        Self { lowered, ..self }
    }

    #[inline]
    pub(crate) fn get(self) -> usize {
        if LOWERED.load(Relaxed) { self.lowered } else { self.usual }
    }
}

#[cfg(feature = "python")]
pub(crate) fn set_lowered(lowered: bool) {
    LOWERED.store(lowered, Relaxed);
}
