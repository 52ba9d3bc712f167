//! An estimate of how many entries `S` has, from a sample that costs far less than forming it.

use std::ops::Range;

use super::{Link, Schur};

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
