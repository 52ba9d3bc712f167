//! From a column of labels to its sorted levels and each row's code, in parallel and in O(rows).
//!
//! Integers in a compact range are marked in a bitmap and ranked by counting bits. Anything else
//! is hashed.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::codebook::{Declared, pair_key};
use super::codes::{Code, Codes, MISSING, ranks, renumber};
use super::hash::{hash_keys, hash_text};
use super::keys::{Cells, Keys};
use super::levels::Levels;
use crate::control::Control;
use crate::data::{Column, Kind};
use crate::error::{Error, Result};
use crate::matrix::zeroed;
use crate::parallel::{GRAIN, blocks, each, reduce, split, try_each, vectorised};

pub(crate) fn index_column(
    name: &str,
    column: &Column<'_>,
    control: &Control,
) -> Result<(Codes, Levels, Option<Declared>)> {
    let (mut codes, levels) = match column.kind() {
        None => hash_text(column, control)?,
        Some(kind) => {
            let (codes, keys) = index_keys(column, column.len(), None, control)?;
            (codes, Levels::Keys(kind, keys))
        }
    };
    let Some((labels, ordered)) = &column.dictionary else {
        return Ok((codes, levels, None));
    };

    let (label_codes, all, _) = index_column(name, labels, control)?;
    let mut unlabelled = vec![false; labels.len()];
    label_codes.mark_missing(&mut unlabelled);
    let mut map = Vec::with_capacity(levels.len());
    for code in 0..levels.len() {
        let position = match levels.label(code) {
            super::Label::Int(..0) => None,
            super::Label::Int(i) if (i as usize) < labels.len() => Some(i as usize),
            super::Label::UInt(i) if (i as usize) < labels.len() => Some(i as usize),
            other => return Err(Error::column(name, format!("has no label for its code {other}"))),
        };
        map.push(
            position.filter(|&i| !unlabelled[i]).map_or(MISSING, |i| label_codes.get(i) as u32),
        );
    }
    let mut unused = vec![true; all.len()];
    map.iter().filter(|&&code| code != MISSING).for_each(|&code| unused[code as usize] = false);
    let levels = all.without(&unused);
    renumber(&mut map, &ranks(&unused));
    codes.renumber(&map, levels.len());
    let declared = ordered.then(|| {
        let mut positions = vec![0; all.len()];
        for i in (0..labels.len()).rev().filter(|&i| !unlabelled[i]) {
            positions[label_codes.get(i)] = i as u32;
        }
        Declared { levels: all, positions }
    });
    Ok((codes, levels, declared))
}

/// The combinations of two factors, none of whose codes is missing.
pub(crate) fn index_pair(
    [left, right]: [&Codes; 2],
    levels: [usize; 2],
    control: &Control,
) -> Result<(Codes, Levels)> {
    let width = levels[1].max(1) as u64;
    let bounds = (0, (levels[0] as u64 * width).saturating_sub(1));
    let (codes, keys) =
        index_keys(&Cells { left, right, width }, left.len(), Some(bounds), control)?;
    let keys = keys.iter().map(|key| pair_key((key / width) as u32, (key % width) as u32));
    Ok((codes, Levels::Keys(Kind::Unsigned, keys.collect())))
}

fn index_keys(
    source: &dyn Keys,
    rows: usize,
    bounds: Option<(u64, u64)>,
    control: &Control,
) -> Result<(Codes, Vec<u64>)> {
    let (low, high) = bounds.map_or_else(|| extremes(source, rows, control), Ok)?;
    let span = high.saturating_sub(low);
    // At 64 places a row, the bitmap is no larger than the column.
    if span >= (64 * rows as u64).clamp(1 << 12, u64::from(MISSING) - 1) {
        return hash_keys(source, rows, control);
    }
    if span < u64::from(u16::MAX) {
        ranked::<u16>(source, rows, low, span as usize, control)
    } else {
        ranked::<u32>(source, rows, low, span as usize, control)
    }
}

fn extremes(source: &dyn Keys, rows: usize, control: &Control) -> Result<(u64, u64)> {
    let widen = |(low, high): (u64, u64), key: &u64| (low.min(*key), high.max(*key));
    let lane = |rows| {
        let mut bounds = (u64::MAX, 0);
        source.scan(rows, |_, keys, present| {
            bounds = match present {
                None => vectorised(
                    #[inline(always)]
                    || keys.iter().fold(bounds, widen),
                ),
                Some(p) => keys.iter().zip(p).filter(|k| *k.1).map(|k| k.0).fold(bounds, widen),
            };
        });
        control.check().map(|()| bounds)
    };
    reduce(0..rows, 4 * GRAIN, &lane, &|a, b| *a = (a.0.min(b.0), a.1.max(b.1)))
}

fn ranked<C: Code>(
    source: &dyn Keys,
    rows: usize,
    low: u64,
    span: usize,
    control: &Control,
) -> Result<(Codes, Vec<u64>)> {
    let marks: Vec<AtomicU64> = (0..=span / 64).map(|_| AtomicU64::new(0)).collect();
    let mut codes = zeroed::<C>(rows);
    try_each(codes.chunks_mut(4 * GRAIN).enumerate(), |(lane, codes)| {
        let start = lane * 4 * GRAIN;
        source.scan(start..start + codes.len(), |block, keys, present| {
            let (codes, marks) = (&mut codes[block], &marks[..]);
            vectorised(
                #[inline(always)]
                move || {
                    for (code, key) in codes.iter_mut().zip(keys) {
                        *code = C::new(key.wrapping_sub(low) as u32);
                    }
                    for (code, _) in codes.iter_mut().zip(present.unwrap_or(&[])).filter(|c| !*c.1)
                    {
                        *code = C::MISSING;
                    }
                    for code in codes.iter().filter(|&&code| code != C::MISSING) {
                        let (word, bit) = (&marks[code.index() / 64], 1 << (code.index() % 64));
                        if word.load(Relaxed) & bit == 0 {
                            word.fetch_or(bit, Relaxed);
                        }
                    }
                },
            );
        });
        control.check()
    })?;

    let (words, keys) = list_marks(marks, low);
    if keys.len() <= span {
        each(codes.chunks_mut(4 * GRAIN), |codes| {
            vectorised(
                #[inline(always)]
                || {
                    for code in codes.iter_mut().filter(|code| **code != C::MISSING) {
                        let (bits, before) = words[code.index() / 64];
                        *code =
                            C::new(before + (bits & ((1 << (code.index() % 64)) - 1)).count_ones());
                    }
                },
            );
        });
    }
    Ok((C::wrap(codes), keys))
}

/// Each word of a bitmap with the marks before it, and the marked keys. The first bit is `low`.
fn list_marks(marks: Vec<AtomicU64>, low: u64) -> (Vec<(u64, u32)>, Vec<u64>) {
    let mut count = 0;
    let word = |word: AtomicU64| {
        let (bits, before) = (word.into_inner(), count);
        count += bits.count_ones();
        (bits, before)
    };
    let words: Vec<_> = marks.into_iter().map(word).collect();
    let (mut keys, parts) = (zeroed(count as usize), || blocks(0..words.len(), GRAIN / 8));
    let before = |w: usize| words.get(w).map_or(count, |word| word.1) as usize;
    let outputs = split(&mut keys, parts().map(|part| before(part.end) - before(part.start)));
    each(outputs.into_iter().zip(parts()), |(keys, part)| {
        let mut at = 0;
        for w in part {
            let mut bits = words[w].0;
            while bits != 0 {
                keys[at] = low + (64 * w) as u64 + u64::from(bits.trailing_zeros());
                (at, bits) = (at + 1, bits & (bits - 1));
            }
        }
    });
    (words, keys)
}
