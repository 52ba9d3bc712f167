//! The distinct values of one factor. They are kept sorted, so a level's code is its rank, two
//! lists match in one walk, and nothing depends on the order of the rows.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::codes::{MISSING, survivors};
use crate::data::Kind;
use crate::ledger::admit;
use crate::matrix::zeroed;
use crate::parallel::{GRAIN, blocks, each};

/// The value that names a level.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Label {
    /// A boolean.
    Bool(bool),
    /// A signed integer.
    Int(i64),
    /// An unsigned integer of 64 bits.
    UInt(u64),
    /// A floating-point number.
    Float(f64),
    /// Text.
    Text(String),
    /// A date or time.
    Time {
        /// Ticks since 1970.
        ticks: i64,
        /// The length of a tick.
        nanoseconds_per_tick: i64,
    },
}

impl Label {
    pub(crate) fn number(&self) -> Option<f64> {
        match *self {
            Self::Int(value) => Some(value as f64),
            Self::UInt(value) => Some(value as f64),
            Self::Float(value) => Some(value),
            _ => None,
        }
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bool(value) => f.write_str(if value { "True" } else { "False" }),
            Self::Int(value) => write!(f, "{value}"),
            Self::UInt(value) => write!(f, "{value}"),
            Self::Float(value) => write!(f, "{value:?}"),
            Self::Text(ref value) => f.write_str(value),
            Self::Time { ticks, nanoseconds_per_tick } => {
                let nanoseconds = i128::from(ticks) * i128::from(nanoseconds_per_tick);
                let seconds = i64::try_from(nanoseconds.div_euclid(1_000_000_000)).ok();
                let fraction = nanoseconds.rem_euclid(1_000_000_000) as u32;
                match seconds.and_then(|s| chrono::DateTime::from_timestamp(s, fraction)) {
                    Some(t) if t.time() == chrono::NaiveTime::MIN => {
                        write!(f, "{}", t.date_naive())
                    }
                    Some(t) => write!(f, "{}", t.naive_utc()),
                    None => write!(f, "{ticks}"),
                }
            }
        }
    }
}

macro_rules! labels_from {
    ($($variant:ident: $value:ty),*) => {$(
        impl From<$value> for Label {
            fn from(value: $value) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

labels_from!(Bool: bool, Int: i64, Int: i32, Int: u32, UInt: u64, Float: f64, Text: &str, Text: String);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Levels {
    Keys(Kind, Vec<u64>),
    Text(Vec<String>),
}

impl Default for Levels {
    fn default() -> Self {
        Self::Text(Vec::new())
    }
}

impl Levels {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Keys(_, keys) => keys.len(),
            Self::Text(texts) => texts.len(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Keys(_, keys) => size_of_val(&keys[..]),
            Self::Text(texts) => texts.iter().map(|text| size_of::<String>() + text.len()).sum(),
        }
    }

    pub(crate) fn label(&self, code: usize) -> Label {
        let (kind, key) = match self {
            Self::Keys(kind, keys) => (*kind, keys[code]),
            Self::Text(texts) => return Label::Text(texts[code].clone()),
        };
        let signed = Kind::signed_value(key);
        match kind {
            Kind::Bool => Label::Bool(signed != 0),
            Kind::Signed => Label::Int(signed),
            Kind::Unsigned => Label::UInt(key),
            Kind::Float => Label::Float(Kind::float_value(key)),
            Kind::Time(nanoseconds_per_tick) => Label::Time { ticks: signed, nanoseconds_per_tick },
        }
    }

    pub(crate) fn describe(&self) -> &'static str {
        match self {
            Self::Text(_) => "text",
            Self::Keys(Kind::Time(_), _) => "dates or times",
            Self::Keys(..) => "numbers",
        }
    }

    /// This level alone.
    pub(crate) fn one(label: &Label) -> Self {
        let keys = |kind, key| Self::Keys(kind, vec![key]);
        match *label {
            Label::Bool(value) => keys(Kind::Bool, Kind::signed_key(value.into())),
            Label::Int(value) => keys(Kind::Signed, Kind::signed_key(value)),
            Label::UInt(value) => keys(Kind::Unsigned, value),
            Label::Float(value) => keys(Kind::Float, Kind::float_key(value)),
            Label::Text(ref text) => Self::Text(vec![text.clone()]),
            Label::Time { ticks, nanoseconds_per_tick } => {
                keys(Kind::Time(nanoseconds_per_tick), Kind::signed_key(ticks))
            }
        }
    }

    /// The level that has this value, whatever its type.
    pub(crate) fn find(&self, label: &Label) -> Option<usize> {
        let codes = Self::one(label).codes_in(self);
        let exact = codes.map(|codes| codes[0]).filter(|&code| code != MISSING);
        match (exact, label) {
            // A column of single precision holds the nearest value that it can.
            (None, &Label::Float(value))
                if self.are_single()
                    && f64::from(value as f32) != value
                    && (value as f32).is_finite() =>
            {
                self.find(&Label::Float(f64::from(value as f32)))
            }
            _ => exact.map(|code| code as usize),
        }
    }

    fn floats(&self) -> impl DoubleEndedIterator<Item = f64> + Clone {
        let keys = if let Self::Keys(Kind::Float, keys) = self { &keys[..] } else { &[] };
        keys.iter().map(|&key| Kind::float_value(key)).filter(|value| value.is_finite())
    }

    /// Whether the levels are floats that single precision holds.
    fn are_single(&self) -> bool {
        matches!(self, Self::Keys(Kind::Float, _))
            && self.floats().all(|value| f64::from(value as f32) == value)
    }

    /// The power of two beyond which these floats skip whole numbers, if distinct ids seem to have
    /// been rounded to one there.
    pub(crate) fn rounded_beyond(&self) -> Option<u32> {
        let largest = self.floats().next()?.abs().max(self.floats().next_back()?.abs());
        let reaches = |value: f64, digits: u32| value.abs() >= (1u64 << digits) as f64;
        let are_neighbours = |(a, b): (f64, f64)| {
            reaches(a, f32::MANTISSA_DIGITS) && (a as f32).next_up() == b as f32
        };
        if reaches(largest, f64::MANTISSA_DIGITS) {
            Some(f64::MANTISSA_DIGITS)
        } else if reaches(largest, f32::MANTISSA_DIGITS) && self.are_single() {
            self.floats()
                .zip(self.floats().skip(1))
                .any(are_neighbours)
                .then_some(f32::MANTISSA_DIGITS)
        } else {
            None
        }
    }

    /// The levels that are not `dropped`.
    pub(crate) fn without(&self, dropped: &[bool]) -> Self {
        match self {
            Self::Keys(kind, keys) => Self::Keys(*kind, survivors(dropped, keys)),
            Self::Text(texts) => {
                let kept = texts.iter().zip(dropped).filter(|text| !text.1);
                Self::Text(kept.map(|text| admitted(text.0.clone())).collect())
            }
        }
    }

    /// Each level's code in `target`, or [`MISSING`]. `None` if the two cannot be compared.
    pub(crate) fn codes_in(&self, target: &Self) -> Option<Vec<u32>> {
        match (self, target) {
            _ if self.len() == 0 || target.len() == 0 => Some(vec![MISSING; self.len()]),
            _ if self.describe() != target.describe() => None,
            (Self::Keys(from, keys), Self::Keys(to, known)) => {
                Some(locate(keys.len(), |i| convert(keys[i], *from, *to), known))
            }
            (Self::Text(texts), Self::Text(known)) => {
                Some(locate(texts.len(), |i| texts.get(i), known))
            }
            _ => None,
        }
    }

    /// The levels of both. `None` if no one type holds them all exactly.
    pub(crate) fn union(&self, other: &Self) -> Option<Self> {
        let into = |kind: Kind, own: &[u64], from: Kind, keys: &[u64]| {
            let keys: Option<Vec<u64>> = keys.iter().map(|&k| convert(k, from, kind)).collect();
            keys.map(|keys| Self::Keys(kind, united(own, &keys)))
        };
        match (self, other) {
            _ if other.len() == 0 => Some(self.clone()),
            _ if self.len() == 0 => Some(other.clone()),
            (Self::Text(a), Self::Text(b)) => {
                Some(Self::Text(merged(a, b).cloned().map(admitted).collect()))
            }
            (Self::Keys(k, a), Self::Keys(l, b)) if k == l => Some(Self::Keys(*k, united(a, b))),
            (Self::Keys(k, a), Self::Keys(l, b)) => {
                into(*k, a, *l, b).or_else(|| into(*l, b, *k, a))
            }
            _ => None,
        }
    }
}

/// A label that has just been made, unless there was no room for it.
pub(super) fn admitted(text: String) -> String {
    admit(0);
    text
}

/// The values of two ascending lists, in order and once each.
fn merged<'a, T: Ord>(mut a: &'a [T], mut b: &'a [T]) -> impl Iterator<Item = &'a T> {
    std::iter::from_fn(move || match a.first().zip(b.first()).map(|(a, b)| a.cmp(b)) {
        None => a.split_off_first().or_else(|| b.split_off_first()),
        Some(Ordering::Less) => a.split_off_first(),
        Some(Ordering::Greater) => b.split_off_first(),
        Some(Ordering::Equal) => a.split_off_first().and(b.split_off_first()),
    })
}

pub(super) fn united<T: Ord + Copy>(a: &[T], b: &[T]) -> Vec<T> {
    admit(size_of_val(a) + size_of_val(b));
    let mut all = Vec::with_capacity(a.len() + b.len());
    all.extend(merged(a, b));
    all.shrink_to_fit();
    all
}

/// The positions of `count` ascending values in a sorted list.
pub(super) fn locate<T: Ord + Sync, V: Borrow<T>>(
    count: usize,
    value: impl Fn(usize) -> Option<V> + Sync,
    known: &[T],
) -> Vec<u32> {
    let mut positions = zeroed(count);
    each(blocks(0..count, GRAIN).zip(positions.chunks_mut(GRAIN)), |(run, positions)| {
        let mut at = 0;
        for (i, position) in run.zip(positions) {
            *position = value(i).map_or(MISSING, |value| gallop(known, &mut at, value.borrow()));
        }
    });
    positions
}

/// The position of a value, sought onwards from that of a smaller one.
#[inline(always)]
fn gallop<T: Ord>(known: &[T], at: &mut usize, value: &T) -> u32 {
    if known.get(*at + 1) == Some(value) {
        *at += 1;
        return *at as u32;
    }
    // The first steps are each a cache line of keys, which the processor fetches ahead.
    let (start, mut step) = (*at, 8);
    while known.get(*at + step).is_some_and(|next| next < value) {
        *at += step;
        step = step.max((*at - start) / 8);
    }
    *at += known[*at..known.len().min(*at + step)].partition_point(|next| next < value);
    if known.get(*at) == Some(value) { *at as u32 } else { MISSING }
}

/// The key of exactly the same value in another type, if it has one.
#[inline(always)]
fn convert(key: u64, from: Kind, to: Kind) -> Option<u64> {
    if from == to {
        return Some(key);
    }
    if matches!(from, Kind::Time(_)) != matches!(to, Kind::Time(_)) {
        return None;
    }
    let whole = match from {
        Kind::Bool | Kind::Signed => i128::from(Kind::signed_value(key)),
        Kind::Unsigned => i128::from(key),
        Kind::Time(tick) => i128::from(Kind::signed_value(key)) * i128::from(tick),
        Kind::Float => Some(Kind::float_value(key)).filter(|x| x.fract() == 0.0)? as i128,
    };
    let signed = |value: i128| i64::try_from(value).ok().map(Kind::signed_key);
    match to {
        Kind::Bool => signed(whole).filter(|_| (0..=1).contains(&whole)),
        Kind::Signed => signed(whole),
        Kind::Unsigned => u64::try_from(whole).ok(),
        Kind::Time(tick) => {
            signed(whole / i128::from(tick)).filter(|_| whole % i128::from(tick) == 0)
        }
        Kind::Float => (whole as f64 as i128 == whole).then(|| Kind::float_key(whole as f64)),
    }
}
