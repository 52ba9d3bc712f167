//! Detects that the rows of a source differ between two passes.
//!
//! Labels must repeat exactly. Numbers may differ in their last bits, as a grouped mean does from
//! run to run and a logarithm from one processor to another. So they are compared through sums,
//! each row weighted by a hash of its labels, and nothing depends on the rows' order or batching.

use serde::{Deserialize, Serialize};

use super::scan::Precision;
use super::table::Table;
use crate::index::{Factor, Levels, Selection};
use crate::parallel::{BLOCK, GRAIN, blocks, fold_tree, vectorised};
use crate::random::mix;

/// What the order of adding and the last bits of doubles can change, as a share of the terms' sizes.
const SUMMING: f64 = 1e-13;
/// What the last bits of single precision can, as a share of the root of the terms' squares.
const SINGLE: f64 = 1e-6;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    /// For each factor, the sum over the rows of a hash of their labels up to that one.
    labels: Vec<u64>,
    /// Of each column of numbers, and of its product with the one before.
    moments: Vec<Moment>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Moment {
    sum: f64,
    size: f64,
    /// Zero unless the terms have single precision.
    squares: f64,
}

impl Moment {
    #[inline(always)]
    fn of(terms: &[f64; BLOCK], single: bool) -> Self {
        let mut sums = [[0.0; 8]; 3];
        for terms in terms.as_chunks::<8>().0 {
            for (k, term) in terms.iter().enumerate() {
                sums[0][k] += term;
                sums[1][k] += term.abs();
                sums[2][k] += term * term;
            }
        }
        let [sum, size, squares] = sums.map(|parts| parts.iter().sum());
        Self { sum, size, squares: if single { squares } else { 0.0 } }
    }

    fn add(&mut self, other: Self) {
        self.sum += other.sum;
        self.size += other.size;
        self.squares += other.squares;
    }

    fn differs_from(&self, other: &Self) -> bool {
        (self.sum - other.sum).abs() > SUMMING * self.size + SINGLE * self.squares.sqrt()
    }
}

/// A hash of each level's label that is the same on every platform.
fn hash_labels(levels: &Levels) -> Vec<u64> {
    let of_text = |text: &String| {
        let words = text.as_bytes().chunks(8);
        let word = |bytes: &[u8]| bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        words.fold(text.len() as u64, |hash, bytes| mix(hash ^ word(bytes)))
    };
    match levels {
        Levels::Keys(_, keys) => keys.iter().map(|&key| mix(key)).collect(),
        Levels::Text(texts) => texts.iter().map(of_text).collect(),
    }
}

impl Fingerprint {
    /// The rows are weighted by their labels in the first `identifying` factors.
    pub(super) fn of(table: &Table<'_>, identifying: usize) -> Self {
        let factors = table.schema.factors.iter().zip(&table.codebook.levels);
        let of_column = |(factor, levels)| {
            matches!(factor, &Factor::Column(_) | &Factor::Cohort(_)).then(|| hash_labels(levels))
        };
        let hashes: Vec<Option<Vec<u64>>> = factors.map(of_column).collect();
        let lane = |rows| {
            let moments = vec![Moment::default(); 2 * table.schema.numbers.len()];
            let mut sums = Self { labels: vec![0; hashes.len()], moments };
            for block in blocks(rows, BLOCK) {
                let rows = Selection::Run(block);
                let weights = sums.add_labels(table, &rows, &hashes, identifying);
                vectorised(
                    #[inline(always)]
                    || sums.add_numbers(table, &rows, &weights),
                );
            }
            sums
        };
        fold_tree(0..table.rows, GRAIN, &lane, &Self::merge)
    }

    /// Returns each row's weight, between one and two, and zeros after the last row.
    fn add_labels(
        &mut self,
        table: &Table<'_>,
        rows: &Selection<'_>,
        hashes: &[Option<Vec<u64>>],
        identifying: usize,
    ) -> [f64; BLOCK] {
        let (mut chain, mut codes, mut weights) = ([0; BLOCK], [0; BLOCK], [0.0; BLOCK]);
        weights[..rows.len()].fill(1.0);
        for (factor, hashes) in hashes.iter().enumerate() {
            if let Some(hashes) = hashes {
                table.codes[factor].read(rows, &mut codes);
                for (hash, &code) in chain[..rows.len()].iter_mut().zip(&codes) {
                    *hash = mix(*hash ^ hashes[code as usize]);
                    self.labels[factor] = self.labels[factor].wrapping_add(*hash);
                }
            }
            if factor + 1 == identifying {
                for (weight, hash) in weights[..rows.len()].iter_mut().zip(chain) {
                    *weight = f64::from_bits(1f64.to_bits() | hash >> 12);
                }
            }
        }
        weights
    }

    #[inline(always)]
    fn add_numbers(&mut self, table: &Table<'_>, rows: &Selection<'_>, weights: &[f64; BLOCK]) {
        let (mut buffer, mut terms, mut was_single) = ([0.0; BLOCK], [0.0; BLOCK], false);
        for (number, moments) in self.moments.chunks_exact_mut(2).enumerate() {
            let values = table.numbers(number, rows, &mut buffer);
            let single = table.precision(number) == Precision::Single;
            terms.iter_mut().zip(values).for_each(|(before, value)| *before *= value);
            moments[1].add(Moment::of(&terms, single || was_single));
            terms.iter_mut().zip(values).zip(weights).for_each(|((term, x), w)| *term = x * w);
            moments[0].add(Moment::of(&terms, single));
            was_single = single;
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.labels
            .iter_mut()
            .zip(other.labels)
            .for_each(|(own, sum)| *own = own.wrapping_add(sum));
        self.moments.iter_mut().zip(other.moments).for_each(|(own, moment)| own.add(moment));
    }

    /// Whether these are the rows of `earlier`, perhaps with further factors.
    pub(super) fn repeats(&self, earlier: &Self) -> bool {
        let mut moments = earlier.moments.iter().zip(&self.moments);
        self.labels.starts_with(&earlier.labels) && !moments.any(|(a, b)| a.differs_from(b))
    }
}
