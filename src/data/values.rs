//! One contiguous piece of a column, in any of the layouts that are read without a copy.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// What the 64-bit keys of a column stand for. Keys sort as their values do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Bool,
    Signed,
    Unsigned,
    Float,
    /// Ticks since 1970, each of this many nanoseconds.
    Time(i64),
}

const SIGN: u64 = 1 << 63;

impl Kind {
    #[inline(always)]
    pub(crate) fn signed_key(value: i64) -> u64 {
        value as u64 ^ SIGN
    }

    pub(crate) fn signed_value(key: u64) -> i64 {
        (key ^ SIGN) as i64
    }

    #[inline(always)]
    pub(crate) fn float_key(value: f64) -> u64 {
        // Adding zero turns -0.0 into 0.0, so that the two are one level.
        let bits = (value + 0.0).to_bits();
        if bits & SIGN == 0 { bits | SIGN } else { !bits }
    }

    pub(crate) fn float_value(key: u64) -> f64 {
        f64::from_bits(if key & SIGN == 0 { !key } else { key ^ SIGN })
    }
}

/// Arrow's packed booleans.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bits<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) offset: usize,
}

impl Bits<'_> {
    #[inline(always)]
    fn get(self, i: usize) -> bool {
        let bit = i + self.offset;
        self.bytes[bit / 8] >> (bit % 8) & 1 == 1
    }
}

#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    not(feature = "python"),
    expect(dead_code, reason = "some layouts are Arrow's and NumPy's")
)]
pub(crate) enum Validity<'a> {
    Bits(Bits<'a>),
    Flags(&'a [bool]),
    /// NumPy's booleans, where any byte but zero is true.
    Bytes(&'a [u8]),
}

#[derive(Clone, Debug)]
#[cfg_attr(
    not(feature = "python"),
    expect(dead_code, reason = "some layouts are Arrow's and NumPy's")
)]
pub(crate) enum Values<'a> {
    F64(&'a [f64]),
    F32(&'a [f32]),
    I64(&'a [i64]),
    I32(&'a [i32]),
    I16(&'a [i16]),
    I8(&'a [i8]),
    U64(&'a [u64]),
    U32(&'a [u32]),
    U16(&'a [u16]),
    U8(&'a [u8]),
    Bool(&'a [bool]),
    /// NumPy's booleans, where any byte but zero is true.
    Bytes(&'a [u8]),
    Bits(Bits<'a>),
    Str(&'a [&'a str]),
    String(&'a [String]),
    Utf8(&'a [i32], &'a [u8]),
    LargeUtf8(&'a [i64], &'a [u8]),
    /// Arrow's string views: a length, then the text itself or where in the buffers it lies.
    Views(&'a [[u8; 16]], Vec<&'a [u8]>),
}

#[derive(Clone, Debug)]
pub(crate) struct Chunk<'a> {
    pub(crate) len: usize,
    pub(crate) values: Values<'a>,
    pub(crate) validity: Option<Validity<'a>>,
}

/// The longest text that fits in a view beside its length.
const INLINE: usize = 12;

/// A short text as Arrow views it: a 32-bit length, then the bytes, then zeros. The word of a long
/// or missing text only shows that it is not short.
pub(crate) type Word = [u8; 16];

const NOT_SHORT: Word = [0xff; 16];

#[inline(always)]
pub(crate) fn is_short(word: &Word) -> bool {
    u128::from_le_bytes(*word) as u32 as usize <= INLINE
}

/// Runs `$body` with `$slice` bound to the values, for each integer type below 64 unsigned bits.
macro_rules! integers {
    ($values:expr, $slice:ident => $body:expr, $other:pat => $otherwise:expr) => {
        match $values {
            Values::I64($slice) => $body,
            Values::I32($slice) => $body,
            Values::I16($slice) => $body,
            Values::I8($slice) => $body,
            Values::U32($slice) => $body,
            Values::U16($slice) => $body,
            Values::U8($slice) => $body,
            Values::Bool($slice) => $body,
            $other => $otherwise,
        }
    };
}

#[inline(always)]
fn fill<T>(out: &mut [T], values: impl Iterator<Item = T>) {
    out.iter_mut().zip(values).for_each(|(slot, value)| *slot = value);
}

#[expect(clippy::unnecessary_cast, reason = "one cast serves every integer type")]
impl<'a> Chunk<'a> {
    /// `None` for text.
    pub(crate) fn kind(&self) -> Option<Kind> {
        match self.values {
            Values::F64(_) | Values::F32(_) => Some(Kind::Float),
            Values::U64(_) => Some(Kind::Unsigned),
            Values::Bool(_) | Values::Bytes(_) | Values::Bits(_) => Some(Kind::Bool),
            ref values => integers!(values, _slice => Some(Kind::Signed), _ => None),
        }
    }

    #[inline(always)]
    pub(crate) fn is_valid(&self, i: usize) -> bool {
        match self.validity {
            None => true,
            Some(Validity::Bits(bits)) => bits.get(i),
            Some(Validity::Flags(flags)) => flags[i],
            Some(Validity::Bytes(bytes)) => bytes[i] != 0,
        }
    }

    /// Writes the numbers at `rows`, and NaN for those that are missing.
    #[inline(always)]
    pub(crate) fn numbers(&self, rows: impl Iterator<Item = usize> + Clone, out: &mut [f64]) {
        let at = rows.clone();
        integers!(&self.values, v => fill(out, at.map(|i| v[i] as i64 as f64)), other => match other {
            Values::F64(v) => fill(out, at.map(|i| v[i])),
            Values::F32(v) => fill(out, at.map(|i| f64::from(v[i]))),
            Values::U64(v) => fill(out, at.map(|i| v[i] as f64)),
            Values::Bytes(v) => fill(out, at.map(|i| f64::from(v[i] != 0))),
            Values::Bits(v) => fill(out, at.map(|i| f64::from(v.get(i)))),
            _ => out.fill(f64::NAN),
        });
        if self.validity.is_some() {
            for (slot, i) in out.iter_mut().zip(rows) {
                *slot = if self.is_valid(i) { *slot } else { f64::NAN };
            }
        }
    }

    /// Writes the keys of `rows`, and returns whether `present` had to be cleared for any of them.
    #[inline(always)]
    pub(crate) fn keys(&self, rows: Range<usize>, keys: &mut [u64], present: &mut [bool]) -> bool {
        let at = rows.clone();
        let mut floats = |values: &mut dyn Iterator<Item = f64>, keys: &mut [u64]| {
            for ((key, present), value) in keys.iter_mut().zip(&mut *present).zip(values) {
                (*key, *present) = (Kind::float_key(value), !value.is_nan());
            }
        };
        integers!(&self.values, v => fill(keys, v[at].iter().map(|&x| Kind::signed_key(x as i64))),
        other => match other {
            Values::U64(v) => keys.copy_from_slice(&v[at]),
            Values::Bytes(v) => fill(keys, v[at].iter().map(|&x| Kind::signed_key((x != 0).into()))),
            Values::Bits(v) => fill(keys, at.map(|i| Kind::signed_key(v.get(i).into()))),
            Values::F64(v) => floats(&mut v[at].iter().copied(), keys),
            Values::F32(v) => floats(&mut v[at].iter().map(|&x| x.into()), keys),
            _ => present.fill(false),
        });
        if self.validity.is_none() && !matches!(self.kind(), Some(Kind::Float) | None) {
            return false;
        }
        present.iter_mut().zip(rows).for_each(|(present, i)| *present &= self.is_valid(i));
        present.contains(&false)
    }

    /// The bytes of a text value.
    #[inline(always)]
    pub(crate) fn text(&self, i: usize) -> &'a [u8] {
        match &self.values {
            Values::Str(v) => v[i].as_bytes(),
            Values::String(v) => v[i].as_bytes(),
            Values::Utf8(ends, bytes) => &bytes[ends[i] as usize..ends[i + 1] as usize],
            Values::LargeUtf8(ends, bytes) => &bytes[ends[i] as usize..ends[i + 1] as usize],
            Values::Views(views, buffers) => {
                let view = u128::from_le_bytes(views[i]);
                let word = |k: u32| (view >> (32 * k)) as u32 as usize;
                match word(0) {
                    len @ ..=INLINE => &views[i][4..4 + len],
                    len => &buffers[word(2)][word(3)..][..len],
                }
            }
            _ => &[],
        }
    }

    /// The word of each text in `rows`: in place if they are views, and otherwise in `buffer`.
    pub(crate) fn words<'s>(&'s self, rows: Range<usize>, buffer: &'s mut [Word]) -> &'s [Word] {
        let buffer = &mut buffer[..rows.len()];
        match self.values {
            Values::Views(views, _) if self.validity.is_none() => return &views[rows],
            Values::Views(views, _) => buffer.copy_from_slice(&views[rows.clone()]),
            Values::LargeUtf8(ends, bytes) => {
                let own =
                    |ends: &[i64]| word(&bytes[ends[0] as usize..], (ends[1] - ends[0]) as usize);
                fill(buffer, ends[rows.start..].windows(2).map(own));
            }
            _ => fill(buffer, rows.clone().map(|i| self.text(i)).map(|t| word(t, t.len()))),
        }
        if self.validity.is_some() {
            for (word, _) in buffer.iter_mut().zip(rows).filter(|&(_, i)| !self.is_valid(i)) {
                *word = NOT_SHORT;
            }
        }
        buffer
    }
}

/// The word of the first `len` bytes. Where more bytes follow, one wide load replaces a copy.
#[inline(always)]
fn word(bytes: &[u8], len: usize) -> Word {
    if len > INLINE {
        return NOT_SHORT;
    }
    let text = match bytes.first_chunk::<16>() {
        Some(wide) => u128::from_le_bytes(*wide) & ((1 << (8 * len)) - 1),
        None => bytes[..len].iter().rev().fold(0, |word, &byte| word << 8 | u128::from(byte)),
    };
    (text << 32 | len as u128).to_le_bytes()
}
