//! The values of a sparse row: floats, or counts that each fit in a byte.
//!
//! Most cells of a large table hold a row or two. A byte for each makes the table less than half the
//! size, and the solver reads it whole at every step.

use std::ops::Range;

/// A stored value.
pub(crate) trait Weight: Copy {
    fn value(self) -> f64;
}

impl Weight for f64 {
    #[inline(always)]
    fn value(self) -> f64 {
        self
    }
}

impl Weight for u8 {
    /// One load fills a vector from this table, where a conversion would take three steps.
    #[inline(always)]
    fn value(self) -> f64 {
        static FLOATS: [f64; 256] = {
            let (mut floats, mut count) = ([0.0; 256], 0);
            while count < 256 {
                floats[count] = count as f64;
                count += 1;
            }
            floats
        };
        FLOATS[usize::from(self)]
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Weights<'a> {
    Floats(&'a [f64]),
    Counts(&'a [u8]),
}

/// Runs `$body` with `$weights` taken as a slice of whichever [`Weight`] it holds.
macro_rules! with_weights {
    ($weights:ident => $body:expr) => {
        match $weights {
            $crate::matrix::Weights::Floats($weights) => $body,
            $crate::matrix::Weights::Counts($weights) => $body,
        }
    };
}
pub(crate) use with_weights;

impl Weights<'_> {
    #[inline(always)]
    pub(crate) fn len(self) -> usize {
        let weights = self;
        with_weights!(weights => weights.len())
    }

    #[inline(always)]
    pub(crate) fn get(self, at: usize) -> f64 {
        let weights = self;
        with_weights!(weights => weights[at].value())
    }

    #[inline(always)]
    pub(crate) fn iter(self) -> impl DoubleEndedIterator<Item = f64> + ExactSizeIterator + Clone {
        (0..self.len()).map(move |at| self.get(at))
    }

    #[inline(always)]
    pub(crate) fn slice(self, range: Range<usize>) -> Self {
        match self {
            Self::Floats(floats) => Self::Floats(&floats[range]),
            Self::Counts(counts) => Self::Counts(&counts[range]),
        }
    }
}
