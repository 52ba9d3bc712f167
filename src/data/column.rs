//! A column: borrowed chunks of values, and what they mean.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::values::{Chunk, Kind, Validity, Values};
use crate::parallel::prefetch_beyond;

/// Borrowed values, made with `into()` from a slice, array or vector of numbers, booleans or text.
///
/// NaN is missing. Values are never copied or altered.
#[derive(Clone, Debug)]
pub struct Column<'a> {
    chunks: Vec<Chunk<'a>>,
    /// The row at which each chunk starts, and then the length.
    starts: Vec<usize>,
    nanoseconds_per_tick: Option<i64>,
    /// The labels that the values are positions in, and whether their order is the levels'.
    pub(crate) dictionary: Option<(Arc<Column<'a>>, bool)>,
    /// What keeps foreign buffers alive.
    _owner: Option<Arc<dyn Any + Send + Sync>>,
}

impl<'a> Column<'a> {
    pub(crate) fn new(chunks: Vec<Chunk<'a>>, owner: Option<Arc<dyn Any + Send + Sync>>) -> Self {
        let mut starts = vec![0];
        for chunk in &chunks {
            starts.push(starts[starts.len() - 1] + chunk.len);
        }
        Self { chunks, starts, nanoseconds_per_tick: None, dictionary: None, _owner: owner }
    }

    /// Marks as missing each row whose flag is false, or that has no flag.
    #[must_use]
    pub fn with_validity(mut self, valid: &'a [bool]) -> Self {
        static ABSENT: [bool; 1024] = [false; 1024];
        let flagged = valid.len().min(self.len());
        let mut missing = self.len() - flagged;
        for (chunk, &start) in self.chunks.iter_mut().zip(&self.starts) {
            let flags = &valid[start.min(flagged)..(start + chunk.len).min(flagged)];
            (chunk.len, chunk.validity) = (flags.len(), Some(Validity::Flags(flags)));
        }
        while missing > 0 {
            let flags = &ABSENT[..missing.min(ABSENT.len())];
            let validity = Some(Validity::Flags(flags));
            self.chunks.push(Chunk { len: flags.len(), values: Values::Bool(flags), validity });
            missing -= flags.len();
        }
        Self { starts: Self::new(self.chunks.clone(), None).starts, ..self }
    }

    /// Reads these integers as positions in `labels`. A negative one is missing. If `ordered`,
    /// levels are listed in the order of `labels` instead of by value.
    #[must_use]
    pub fn with_labels(self, labels: impl Into<Column<'a>>, ordered: bool) -> Self {
        Self { dictionary: Some((Arc::new(labels.into()), ordered)), ..self }
    }

    /// Reads these integers as ticks since 1970, so that times match across resolutions.
    #[must_use]
    pub fn with_time_unit(self, nanoseconds_per_tick: i64) -> Self {
        Self { nanoseconds_per_tick: Some(nanoseconds_per_tick.max(1)), ..self }
    }

    pub(crate) fn len(&self) -> usize {
        self.starts[self.chunks.len()]
    }

    /// `None` for text.
    pub(crate) fn kind(&self) -> Option<Kind> {
        match (
            self.chunks.first().map_or(Some(Kind::Float), Chunk::kind),
            self.nanoseconds_per_tick,
        ) {
            (Some(Kind::Signed), Some(tick)) => Some(Kind::Time(tick)),
            (kind, _) => kind,
        }
    }

    fn chunk_of(&self, row: usize) -> usize {
        self.starts.partition_point(|&start| start <= row) - 1
    }

    /// The chunks that cover `rows`, each with its own rows and their place within `rows`.
    #[inline(always)]
    pub(crate) fn pieces(
        &self,
        rows: Range<usize>,
    ) -> impl Iterator<Item = (&Chunk<'a>, Range<usize>, Range<usize>)> {
        let Range { start, end } = rows;
        (self.chunk_of(start)..self.chunks.len()).take_while(move |&c| self.starts[c] < end).map(
            move |c| {
                let base = self.starts[c];
                let (from, to) = (start.max(base), end.min(self.starts[c + 1]));
                (&self.chunks[c], from - base..to - base, from - start..to - start)
            },
        )
    }

    /// The numbers in `rows`: in place if they are plain doubles, and otherwise in `buffer`.
    #[inline(always)]
    pub(crate) fn numbers<'s>(&'s self, rows: Range<usize>, buffer: &'s mut [f64]) -> &'s [f64] {
        let len = rows.len();
        for (chunk, own, place) in self.pieces(rows) {
            match (&chunk.values, chunk.validity) {
                (Values::F64(values), None) if own.len() == len => return &values[own],
                _ => chunk.numbers(own, &mut buffer[place]),
            }
        }
        &buffer[..len]
    }

    /// Writes the numbers at `rows`, which ascend.
    pub(crate) fn gather(&self, mut rows: &[u32], mut out: &mut [f64]) {
        while let Some(&first) = rows.first() {
            let c = self.chunk_of(first as usize);
            let (start, count) = (self.starts[c], self.starts[c + 1]);
            let count = rows.partition_point(|&row| (row as usize) < count);
            let (here, later) = out.split_at_mut(count);
            if let Values::F64(values) = self.chunks[c].values {
                prefetch_beyond(values, start, &rows[..count]);
            }
            self.chunks[c].numbers(rows[..count].iter().map(|&row| row as usize - start), here);
            (rows, out) = (&rows[count..], later);
        }
    }

    /// Writes the keys of `rows`. Returns whether any is missing, which `present` then shows.
    #[inline(always)]
    pub(crate) fn keys(&self, rows: Range<usize>, keys: &mut [u64], present: &mut [bool]) -> bool {
        present.fill(true);
        let mut gaps = false;
        for (chunk, own, place) in self.pieces(rows) {
            gaps |= chunk.keys(own, &mut keys[place.clone()], &mut present[place]);
        }
        gaps
    }
}

macro_rules! from_slices {
    ($($variant:ident: $item:ty),*) => {$(
        impl<'a> From<&'a [$item]> for Column<'a> {
            fn from(values: &'a [$item]) -> Self {
                let len = values.len();
                Self::new(vec![Chunk { len, values: Values::$variant(values), validity: None }], None)
            }
        }

        impl<'a> From<&'a Vec<$item>> for Column<'a> {
            fn from(values: &'a Vec<$item>) -> Self {
                values.as_slice().into()
            }
        }

        impl<'a, const N: usize> From<&'a [$item; N]> for Column<'a> {
            fn from(values: &'a [$item; N]) -> Self {
                values.as_slice().into()
            }
        }
    )*};
}

from_slices!(F64: f64, F32: f32, I64: i64, I32: i32, I16: i16, I8: i8, U64: u64, U32: u32,
    U16: u16, U8: u8, Bool: bool, Str: &'a str, String: String);
