//! The values of a sparse row: floats, or counts that each fit in one byte or in two.
//!
//! Most cells of a large table hold a row or two. A byte for each makes the table less than half the
//! size, and the solver reads it whole at every step.

use std::ops::Range;

/// A stored value.
pub(crate) trait Entry: Copy {
    fn value(self) -> f64;
}

impl Entry for f64 {
    #[inline(always)]
    fn value(self) -> f64 {
        self
    }
}

impl Entry for u16 {
    #[inline(always)]
    fn value(self) -> f64 {
        self.into()
    }
}

impl Entry for u8 {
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
pub(crate) enum Entries<'a> {
    Floats(&'a [f64]),
    Counts(&'a [u8]),
    LargeCounts(&'a [u16]),
}

/// Runs `$body` with `$entries` taken as a slice of whichever [`Entry`] it holds.
macro_rules! with_entries {
    ($entries:ident => $body:expr) => {
        match $entries {
            $crate::matrix::Entries::Floats($entries) => $body,
            $crate::matrix::Entries::Counts($entries) => $body,
            $crate::matrix::Entries::LargeCounts($entries) => $body,
        }
    };
}
pub(crate) use with_entries;

impl Entries<'_> {
    #[inline(always)]
    pub(crate) fn len(self) -> usize {
        let entries = self;
        with_entries!(entries => entries.len())
    }

    #[inline(always)]
    pub(crate) fn get(self, at: usize) -> f64 {
        let entries = self;
        with_entries!(entries => entries[at].value())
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
            Self::LargeCounts(counts) => Self::LargeCounts(&counts[range]),
        }
    }
}
