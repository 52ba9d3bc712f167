//! Factors with too many levels for one machine to list. Their levels are known by a hash.
//!
//! Among G labels, two have the same 128 bits with a chance of G² / 2¹²⁹: 10⁻²¹ for a billion.

use serde::{Deserialize, Serialize};
use siphasher::sip128::SipHasher13;

use super::codebook::Codebook;
use super::levels::{Label, united};
use super::schema::{Factor, Schema};

/// What every machine knows a level by: its code, or else the hash of its label.
pub(crate) type Key = u128;

/// The number of levels is estimated from so many hashes, with a standard error of 9%.
const LEAST_HASHES: usize = 128;

/// The hash of a level's label. It is the same on every platform, and for equal values of any type.
pub(crate) fn hash_level(codebook: &Codebook, schema: &Schema, factor: usize, code: usize) -> Key {
    let of_bytes = |bytes: &[u8]| SipHasher13::new().hash(bytes).as_u128();
    if let Factor::Pair(left, right) = schema.factors[factor] {
        let [first, second] = codebook.parts_of(factor, code);
        let part = |factor, code: u32| hash_level(codebook, schema, factor, code as usize);
        let both = [part(left, first), part(right, second)].map(Key::to_le_bytes);
        return of_bytes(both.as_flattened());
    }
    let whole = match codebook.levels[factor].label(code) {
        Label::Text(text) => return of_bytes(text.as_bytes()),
        Label::Bool(value) => i128::from(value),
        Label::Int(value) => i128::from(value),
        Label::UInt(value) => i128::from(value),
        Label::Float(value) if value.fract() == 0.0 && value.abs() <= u64::MAX as f64 => {
            value as i128
        }
        Label::Float(value) => return of_bytes(&value.to_le_bytes()),
        Label::Time { ticks, nanoseconds_per_tick } => {
            i128::from(ticks) * i128::from(nanoseconds_per_tick)
        }
    };
    of_bytes(&whole.to_le_bytes())
}

/// What is kept of a factor's labels in their place.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sketch {
    /// Their type, in words.
    pub(super) holds: String,
    /// The power of two beyond which distinct ids seem to have been rounded to one float.
    pub(super) rounded_beyond: Option<u32>,
    /// The upper halves of their least hashes, in ascending order.
    least: Vec<u64>,
}

impl Sketch {
    pub(super) fn of(codebook: &Codebook, schema: &Schema, factor: usize) -> Self {
        let levels = &codebook.levels[factor];
        let upper_half = |code| (hash_level(codebook, schema, factor, code) >> 64) as u64;
        let mut hashes: Vec<u64> = (0..levels.len()).map(upper_half).collect();
        if hashes.len() > LEAST_HASHES {
            hashes = hashes.select_nth_unstable(LEAST_HASHES).0.to_vec();
        }
        hashes.sort_unstable();
        Self {
            holds: levels.describe().to_owned(),
            rounded_beyond: levels.rounded_beyond(),
            least: hashes,
        }
    }

    /// Of the labels of both. `None` if their types differ.
    pub(super) fn union(&self, other: &Self) -> Option<Self> {
        let mut least = united(&self.least, &other.least);
        least.truncate(LEAST_HASHES);
        let rounded_beyond = self.rounded_beyond.max(other.rounded_beyond);
        (self.holds == other.holds).then(|| Self {
            holds: self.holds.clone(),
            rounded_beyond,
            least,
        })
    }

    /// An estimate of the number of labels, from how closely their hashes lie together.
    pub(super) fn levels(&self) -> usize {
        match self.least.get(LEAST_HASHES - 1) {
            Some(&last) => ((LEAST_HASHES - 1) as f64 * (u64::MAX as f64 / last as f64)) as usize,
            None => self.least.len(),
        }
    }
}
