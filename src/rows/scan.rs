//! One read of a column of numbers: its gaps, whether it can be a weight, and a checksum.

use crate::control::Control;
use crate::data::{Column, Kind};
use crate::error::{Error, Result};
use crate::parallel::{BLOCK, GRAIN, blocks, map, reduce, vectorised};
use crate::random::mix;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct ColumnScan {
    pub(super) missing: u64,
    pub(super) infinite: u64,
    /// Changes when a value does, or when two change places.
    pub(super) checksum: u64,
}

pub(super) fn scan(name: &str, column: &Column<'_>, control: &Control) -> Result<ColumnScan> {
    if column.dictionary.is_some() || matches!(column.kind(), None | Some(Kind::Time(_))) {
        let problem = "does not hold numbers; convert it, or use it as a categorical";
        return Err(Error::column(name, problem));
    }
    let lane = |rows| {
        let (mut scan, mut buffer) = (ColumnScan::default(), [0.0; BLOCK]);
        for block in blocks(rows, BLOCK) {
            let values = column.numbers(block.clone(), &mut buffer);
            let (gaps, checksum) = vectorised(
                #[inline(always)]
                || summarise(values),
            );
            if gaps {
                scan.missing += values.iter().filter(|value| value.is_nan()).count() as u64;
                scan.infinite += values.iter().filter(|value| value.is_infinite()).count() as u64;
            }
            scan.checksum = mix(scan.checksum ^ checksum);
        }
        control.check().map(|()| scan)
    };
    reduce(0..column.len(), 4 * GRAIN, &lane, &|a, b| {
        a.missing += b.missing;
        a.infinite += b.infinite;
        a.checksum = mix(a.checksum) ^ b.checksum;
    })
}

/// Whether any value is not finite, and a sum of the bits in which each place has its own weight.
#[inline(always)]
fn summarise(values: &[f64]) -> (bool, u64) {
    let (mut gaps, mut checksum) = (0, 0u64);
    for (value, &weight) in values.iter().zip(&PLACE_WEIGHTS) {
        let bits = value.to_bits();
        gaps |= u64::from(!value.is_finite());
        let high = (bits >> 32) * (weight >> 32);
        checksum =
            checksum.wrapping_add(high).wrapping_add((bits & 0xffff_ffff) * (weight & 0xffff_ffff));
    }
    (gaps != 0, checksum)
}

static PLACE_WEIGHTS: [u64; BLOCK] = {
    let (mut weights, mut state, mut i) = ([0; BLOCK], 1u64, 0);
    while i < BLOCK {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        weights[i] = state | 1 << 32 | 1;
        i += 1;
    }
    weights
};

/// Marks the rows whose value is `bad` in `dropped`, and returns how many were not marked before.
pub(super) fn mark(
    column: &Column<'_>,
    dropped: &mut Vec<bool>,
    bad: impl Fn(f64) -> bool + Sync,
) -> u64 {
    dropped.resize(column.len(), false);
    let lane = |(lane, dropped): (usize, &mut [bool])| {
        let (mut buffer, mut fresh, first) = ([0.0; BLOCK], 0, lane * GRAIN);
        for (rows, dropped) in
            blocks(first..first + dropped.len(), BLOCK).zip(dropped.chunks_mut(BLOCK))
        {
            for (dropped, &value) in dropped.iter_mut().zip(column.numbers(rows, &mut buffer)) {
                fresh += u64::from(bad(value) & !*dropped);
                *dropped |= bad(value);
            }
        }
        fresh
    };
    map(dropped.chunks_mut(GRAIN).enumerate(), lane).sum()
}

/// Refuses weights that have no meaning, and returns whether any is zero.
pub(super) fn check_weights(name: &str, column: &Column<'_>, frequency: bool) -> Result<bool> {
    let lane = |rows| {
        let (mut zero, mut buffer) = (false, [0.0; BLOCK]);
        for block in blocks(rows, BLOCK) {
            for &weight in column.numbers(block, &mut buffer).iter().filter(|w| w.is_finite()) {
                if weight < 0.0 {
                    return Err(Error::column(name, format!("has the negative weight {weight}")));
                }
                if frequency && (weight.fract() != 0.0 || weight > 1e15) {
                    let problem = format!(
                        "has the frequency weight {weight}, which is not a count; use analytic weights"
                    );
                    return Err(Error::column(name, problem));
                }
                zero |= weight == 0.0;
            }
        }
        Ok(zero)
    };
    reduce(0..column.len(), 4 * GRAIN, &lane, &|a, b| *a |= b)
}
