//! One read of a column of numbers: its gaps, its precision, whether it can be a weight, and a
//! checksum.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::data::{Column, Kind};
use crate::error::{Error, Result};
use crate::parallel::{BLOCK, GRAIN, blocks, map, reduce, vectorised};
use crate::random::mix;

/// How a column's values have been rounded. It is read from the values, not from their type: the
/// readers of other programs' files widen single precision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Precision {
    /// Whole numbers or short fractions, which single precision holds exactly.
    #[default]
    Exact,
    Single,
    Double,
}

/// The bits of a double's significand, and how many of the last single precision lacks.
const SIGNIFICAND: u64 = (1 << 52) - 1;
const BEYOND_SINGLE: u32 = 29;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct ColumnScan {
    pub(super) precision: Precision,
    /// The bits that any finite value has.
    bits: u64,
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
            let BlockScan { gaps, bits, checksum } = vectorised(
                #[inline(always)]
                || summarise(values),
            );
            if gaps {
                scan.missing += values.iter().filter(|value| value.is_nan()).count() as u64;
                scan.infinite += values.iter().filter(|value| value.is_infinite()).count() as u64;
            }
            scan.bits |= bits;
            scan.checksum = mix(scan.checksum ^ checksum);
        }
        control.check().map(|()| scan)
    };
    let scan = reduce(0..column.len(), 4 * GRAIN, &lane, &|a, b| {
        a.missing += b.missing;
        a.infinite += b.infinite;
        a.bits |= b.bits;
        a.checksum = mix(a.checksum) ^ b.checksum;
    })?;
    Ok(ColumnScan { precision: precision(column, scan.bits), ..scan })
}

fn precision(column: &Column<'_>, bits: u64) -> Precision {
    let has_fraction = || {
        let mut buffer = [0.0; BLOCK];
        blocks(0..column.len(), BLOCK).any(|rows| {
            column.numbers(rows, &mut buffer).iter().any(|value| value.fract().abs() > 0.0)
        })
    };
    // Rounded values use the last few bits that they have.
    match (bits & SIGNIFICAND).trailing_zeros().checked_sub(BEYOND_SINGLE) {
        None => Precision::Double,
        Some(0..3) if column.kind() == Some(Kind::Float) && has_fraction() => Precision::Single,
        Some(_) => Precision::Exact,
    }
}

struct BlockScan {
    /// Whether any value is not finite.
    gaps: bool,
    bits: u64,
    /// A sum of the bits in which each place has its own weight.
    checksum: u64,
}

#[inline(always)]
fn summarise(values: &[f64]) -> BlockScan {
    let (mut gaps, mut all_bits, mut checksum) = (0, 0, 0u64);
    for (value, &weight) in values.iter().zip(&PLACE_WEIGHTS) {
        let bits = value.to_bits();
        gaps |= u64::from(!value.is_finite());
        all_bits |= if value.is_finite() { bits } else { 0 };
        let high = (bits >> 32) * (weight >> 32);
        checksum =
            checksum.wrapping_add(high).wrapping_add((bits & 0xffff_ffff) * (weight & 0xffff_ffff));
    }
    BlockScan { gaps: gaps != 0, bits: all_bits, checksum }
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
pub(super) fn check_weights(
    name: &str,
    column: &Column<'_>,
    frequency: bool,
    excluded: &[bool],
) -> Result<bool> {
    let lane = |rows| {
        let (mut zero, mut buffer) = (false, [0.0; BLOCK]);
        for block in blocks(rows, BLOCK) {
            for (row, &weight) in block.clone().zip(column.numbers(block, &mut buffer)) {
                if !weight.is_finite() || excluded.get(row) == Some(&true) {
                    continue;
                }
                if weight < 0.0 {
                    return Err(Error::column(name, format!("has the negative weight {weight}")));
                }
                if frequency && weight > 1e15 {
                    let problem = format!(
                        "has the frequency weight {weight:e}, which is too large: the most is 1e15; \
                         use analytic weights"
                    );
                    return Err(Error::column(name, problem));
                }
                if frequency && weight.fract() != 0.0 {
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
