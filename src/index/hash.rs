//! Indexes labels by hashing: each thread numbers them as it meets them, and the rows are
//! renumbered once the threads' lists are merged.

use std::ops::Range;

use hashbrown::HashMap;

use super::codes::{Code, Codes, renumber};
use super::keys::Keys;
use super::levels::{Levels, admitted, locate, united};
use super::short::{BATCH, ShortTexts};
use crate::control::Control;
use crate::data::{Column, is_short};
use crate::error::{Error, Result};
use crate::matrix::zeroed;
use crate::parallel::{GRAIN, blocks, each, fold_tree, map, pooled};

pub(super) fn hash_keys(
    source: &dyn Keys,
    rows: usize,
    control: &Control,
) -> Result<(Codes, Vec<u64>)> {
    let narrow = hashed::<u16, _>(rows, control, &|stretches| number_keys(source, stretches))?;
    let wide = || hashed::<u32, _>(rows, control, &|stretches| number_keys(source, stretches));
    narrow.map_or_else(|| wide()?.ok_or_else(too_many), Ok)
}

pub(super) fn hash_text(column: &Column<'_>, control: &Control) -> Result<(Codes, Levels)> {
    let rows = column.len();
    let narrow = hashed::<u16, _>(rows, control, &|stretches| number_texts(column, stretches))?;
    let wide = || hashed::<u32, _>(rows, control, &|stretches| number_texts(column, stretches));
    let (codes, texts) = narrow.map_or_else(|| wide()?.ok_or_else(too_many), Ok)?;
    let texts = texts.into_iter().map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    Ok((codes, Levels::Text(texts.map(admitted).collect())))
}

fn too_many() -> Error {
    Error::Data("a column has more than 4 billion levels".into())
}

/// Runs of rows, each with the room for its codes.
type Stretches<'s, 'c, C> = dyn Iterator<Item = (Range<usize>, &'c mut [C])> + 's;

/// Writes codes in order of appearance and returns their labels, unless the codes run out.
type Numbering<'n, C, K> = dyn Fn(&mut Stretches<'_, '_, C>) -> Option<Vec<K>> + Sync + 'n;

/// `None` if the levels outnumber the codes of this width.
fn hashed<C: Code, K: Ord + Copy + Send + Sync>(
    rows: usize,
    control: &Control,
    number: &Numbering<'_, C, K>,
) -> Result<Option<(Codes, Vec<K>)>> {
    let mut codes = zeroed::<C>(rows);
    let stretches = blocks(0..rows, GRAIN).zip(codes.chunks_mut(GRAIN));
    let lists = pooled(stretches, usize::MAX, |stretches| {
        let (mut taken, stretches) =
            (Vec::new(), stretches.take_while(|_| control.check().is_ok()));
        let list = number(&mut stretches.inspect(|(rows, _)| taken.push(rows.start / GRAIN)))?;
        let mut list: Vec<(K, u32)> = list.into_iter().zip(0..).collect();
        list.sort_unstable();
        Some((list, taken))
    });
    control.check()?;
    let Some(lists) = lists.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
    let labels =
        |one: Range<usize>| lists[one].iter().flat_map(|own| &own.0).map(|l| l.0).collect();
    let levels: Vec<K> = fold_tree(0..lists.len(), 1, &labels, &|a, b| *a = united(a, &b));
    if levels.len() >= C::MISSING.index() {
        return Ok(None);
    }
    let ranks = map(lists.iter(), |(list, _)| {
        let (mut ranks, found) =
            (vec![0; list.len()], locate(list.len(), |i| Some(list[i].0), &levels));
        list.iter().zip(found).for_each(|(label, rank)| ranks[label.1 as usize] = rank);
        ranks
    });
    let (ranks, mut maps) = (ranks.collect::<Vec<_>>(), vec![&[][..]; rows.div_ceil(GRAIN)]);
    for ((_, taken), ranks) in lists.iter().zip(&ranks) {
        taken.iter().for_each(|&stretch| maps[stretch] = ranks);
    }
    each(codes.chunks_mut(GRAIN).zip(maps), |(codes, map)| renumber(codes, map));
    Ok(Some((C::wrap(codes), levels)))
}

/// Gives a label the next code, if there is one.
#[cold]
fn next<C: Code, K>(list: &mut Vec<K>, label: K) -> Option<C> {
    list.push(label);
    (list.len() < C::MISSING.index()).then(|| C::new(list.len() as u32 - 1))
}

fn number_keys<C: Code>(
    source: &dyn Keys,
    stretches: &mut Stretches<'_, '_, C>,
) -> Option<Vec<u64>> {
    let (mut known, mut list) = (HashMap::new(), Vec::new());
    for (rows, codes) in stretches {
        source.scan(rows, |block, keys, present| {
            for (i, (code, &key)) in codes[block].iter_mut().zip(keys).enumerate() {
                *code = if present.is_some_and(|present| !present[i]) {
                    C::MISSING
                } else {
                    *known.entry(key).or_insert_with(|| next(&mut list, key).unwrap_or(C::MISSING))
                };
            }
        });
        if list.len() >= C::MISSING.index() {
            return None;
        }
    }
    Some(list)
}

fn number_texts<'a, C: Code>(
    column: &Column<'a>,
    stretches: &mut Stretches<'_, '_, C>,
) -> Option<Vec<&'a [u8]>> {
    let (mut short, mut long, mut list) = (ShortTexts::new(), HashMap::new(), Vec::new());
    let mut buffer = [[0; 16]; BATCH];
    for (rows, codes) in stretches {
        for (chunk, own, place) in column.pieces(rows) {
            for (rows, codes) in blocks(own, BATCH).zip(codes[place].chunks_mut(BATCH)) {
                let words = chunk.words(rows.clone(), &mut buffer);
                short.encode(words, codes, |at| {
                    if !chunk.is_valid(rows.start + at) {
                        return Some(C::MISSING);
                    }
                    let text = chunk.text(rows.start + at);
                    if is_short(&words[at]) {
                        return next(&mut list, text);
                    }
                    *long.entry(text).or_insert_with(|| next(&mut list, text))
                })?;
            }
        }
    }
    Some(list)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn texts_get_their_ranks_on_either_side_of_the_narrow_codes() {
        let (mut rng, control) = (fastrand::Rng::with_seed(1), Control::default());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
        for levels in [1, 700, 65_534, 65_535, 65_536, 90_000] {
            // Short and long texts mingle, and some differ only by a zero at the end.
            let label = |i: usize| format!("{:1$}", i / 2, i / 2 % 16) + ["", "\0"][i % 2];
            let mut texts: Vec<String> = (0..100_000).map(|row| label(row % levels)).collect();
            rng.shuffle(&mut texts);
            let expected: Vec<String> = BTreeSet::from_iter(texts.clone()).into_iter().collect();
            let column = Column::from(&texts);
            let (codes, found) = pool.install(|| hash_text(&column, &control)).unwrap();
            assert_eq!(matches!(codes, Codes::Narrow(_)), levels < 65_535);
            assert!(texts.iter().enumerate().all(|(row, text)| expected[codes.get(row)] == *text));
            assert_eq!(found, Levels::Text(expected));
        }
    }
}
