//! Estimates of how many entries `S` and its factor have, that cost far less than forming them.

use std::ops::Range;

use super::{Link, Schur};
use crate::matrix::{Lists, Pattern, even_runs};

/// The share of the pairs in rows of `B` that are distinct, among those of a few of the levels.
pub(in crate::effects) fn distinct_share(schur: &Schur, pairs: f64) -> f64 {
    let wanted = (schur.eliminated().entry_count() / 32).clamp(256, 32_768);
    let stride = (2.0 * pairs) as usize / wanted;
    let mask = stride.min(schur.core_order() / 8).next_power_of_two() as u32 - 1;

    let lane = |rows: Range<usize>| {
        let mut visits = Vec::new();
        for Link { offset, table } in schur.core_links() {
            let entries = table.starts[rows.start]..table.starts[rows.end];
            let found = entries.clone().zip(&table.indices[entries]);
            for (at, &j) in found.filter(|&(_, j)| j & mask == mask / 2) {
                visits.push((
                    offset + j as usize,
                    table.starts.partition_point(|&start| start <= at) - 1,
                ));
            }
        }
        visits
    };
    let mut visits = schur.eliminated().map_lanes(lane).concat();
    visits.sort_unstable();
    let mut seen_by = vec![usize::MAX; schur.core_order()];
    let (mut all, mut distinct) = (1.0, 1.0);
    for (j, g) in visits {
        for Link { offset, table } in schur.core_links() {
            for l in table.columns(g).iter().map(|&l| offset + l as usize).filter(|&l| l != j) {
                all += 1.0;
                distinct += f64::from(std::mem::replace(&mut seen_by[l], j) != j);
            }
        }
    }
    distinct / all
}

/// The order of the entries that a factor of the `core` would have in breadth-first order.
///
/// Each layer of the search separates those before it from those after, and would fill in. Minimum
/// degree does better, but where no layer is wide it cannot meet a wide front either.
pub(in crate::effects) fn envelope(upper: &Pattern, core: usize) -> f64 {
    let later = |j: usize| upper.columns(j).iter().copied().take_while(|&l| (l as usize) < core);
    let earlier = Lists::sort(core, even_runs(&upper.starts[..=core]), |rows, buckets| {
        rows.for_each(|j| later(j).for_each(|l| buckets.push(l, j as u32)));
    });
    let (mut seen, mut entries) = (vec![false; core], 0.0);
    let (mut layer, mut next) = (Vec::new(), Vec::new());
    for first in 0..core {
        if !std::mem::replace(&mut seen[first], true) {
            layer.push(first as u32);
        }
        while !layer.is_empty() {
            entries += (layer.len() as f64).powi(2);
            for j in layer.drain(..).map(|j| j as usize) {
                let neighbours = earlier.list(j).iter().copied().chain(later(j));
                next.extend(
                    neighbours.filter(|&l| !std::mem::replace(&mut seen[l as usize], true)),
                );
            }
            std::mem::swap(&mut layer, &mut next);
        }
    }
    entries
}
