//! Detects that the rows of a source differ between two passes.

use std::hash::BuildHasher;

use super::table::Table;
use crate::error::Result;
use crate::index::{Code, Codes, Factor, Levels, Selection, with_codes};
use crate::parallel::{BLOCK, GRAIN, blocks, reduce};
use crate::random::mix;

/// Sums over the rows of a hash of the row's numbers, then of those with each factor's label.
///
/// They do not depend on the order of the rows or on how they are batched, so passes over a
/// source can be compared.
pub(super) fn fingerprints(table: &Table<'_>) -> Result<Vec<u64>> {
    let hasher = foldhash::fast::FixedState::default();
    let hashes = |(factor, levels): (&Factor, &Levels)| match (factor, levels) {
        (Factor::Column(_), Levels::Keys(_, keys)) => keys.iter().map(|&key| mix(key)).collect(),
        (Factor::Column(_), Levels::Text(texts)) => {
            texts.iter().map(|t| hasher.hash_one(t)).collect()
        }
        _ => Vec::new(),
    };
    let labels: Vec<Vec<u64>> =
        table.schema.factors.iter().zip(&table.codebook.levels).map(hashes).collect();
    let lane = |rows| {
        let (mut sums, mut buffer) = (vec![0u64; 1 + labels.len()], [0.0; BLOCK]);
        for block in blocks(rows, BLOCK) {
            let row_hashes = &mut [0; BLOCK][..block.len()];
            for number in 0..table.schema.numbers.len() {
                let values = table.numbers(number, &Selection::Run(block.clone()), &mut buffer);
                row_hashes.iter_mut().zip(values).for_each(|(h, v)| *h = mix(*h ^ v.to_bits()));
            }
            sums[0] = row_hashes.iter().fold(sums[0], |sum, &hash| sum.wrapping_add(hash));
            for (f, labels) in labels.iter().enumerate().filter(|l| !l.1.is_empty()) {
                sums[1 + f] = with_codes!(&table.codes[f], codes => (codes[block.clone()].iter().zip(&*row_hashes))
                        .map(|(code, hash)| mix(hash ^ labels[code.index()]))
                        .fold(sums[1 + f], u64::wrapping_add));
            }
        }
        Ok(sums)
    };
    reduce(0..table.rows, GRAIN, &lane, &|a, b| {
        a.iter_mut().zip(b).for_each(|(a, b)| *a = a.wrapping_add(b));
    })
}
