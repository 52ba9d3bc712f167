//! The inner loops of a sparse row's product with a panel.

use crate::matrix::panel::Row;
use crate::matrix::{Entries, Entry, Sparse, with_entries};
use crate::parallel::prefetch_item;

/// Vectors of more bytes than this are prefetched, this many entries ahead.
const CACHED_BYTES: usize = 512 << 10;
const AHEAD: usize = 32;
/// Prefetches what a row a little after row `i` will touch. A long row hides its own misses.
#[inline(always)]
pub(super) fn warm<T>(table: &Sparse, i: usize, items: &[T]) {
    if table.cols * size_of::<T>() > CACHED_BYTES
        && let Some(later) = table.indices.get(table.starts[i] + AHEAD..table.starts[i + 1] + AHEAD)
        && later.len() <= AHEAD
    {
        for &j in later {
            prefetch_item(items, j as usize);
        }
    }
}

/// Row `i` of `table` times the `part` of `items`.
#[inline(always)]
pub(super) fn gather<T, const W: usize>(
    table: &Sparse,
    i: usize,
    items: &[T],
    part: impl Fn(&T) -> &Row<W>,
) -> Row<W> {
    warm(table, i, items);
    let (levels, weights) = table.row(i);
    // Two sums, so that an addition need not wait for the one before it.
    let (mut even, mut odd, mut at) = (Row::ZERO, Row::ZERO, 0);
    with_entries!(weights => {
        while at + 1 < levels.len() {
            even.add(weights[at].value(), part(&items[levels[at] as usize]));
            odd.add(weights[at + 1].value(), part(&items[levels[at + 1] as usize]));
            at += 2;
        }
        if at < levels.len() {
            even.add(weights[at].value(), part(&items[levels[at] as usize]));
        }
    });
    even.add(1.0, &odd);
    even
}

/// Adds `value` times a sparse row to the `part` of `items`.
#[inline(always)]
pub(super) fn scatter<T, const W: usize>(
    (levels, weights): (&[u32], Entries<'_>),
    value: Row<W>,
    items: &mut [T],
    part: impl Fn(&mut T) -> &mut Row<W>,
) {
    const RUN: usize = 8;
    let (runs, rest) = levels.as_chunks::<RUN>();
    with_entries!(weights => {
        let (run_weights, rest_weights) = weights[..levels.len()].as_chunks::<RUN>();
        for (run, weights) in runs.iter().zip(run_weights) {
            // This row is in cache by now, which leaves memory free to fetch the next.
            prefetch_item(run, levels.len() + RUN);
            prefetch_item(weights, levels.len() + RUN);
            for k in 0..RUN {
                part(&mut items[run[k] as usize]).add(weights[k].value(), &value);
            }
        }
        for (&j, weight) in rest.iter().zip(rest_weights) {
            part(&mut items[j as usize]).add(weight.value(), &value);
        }
    });
}
