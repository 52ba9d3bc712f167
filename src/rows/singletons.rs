//! Removes rows that are alone in a level, repeatedly.
//!
//! Each level keeps its count and the XOR of its rows' codes in every effect. A level with one row
//! therefore names that row, and peeling runs on the levels alone, in O(levels).

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::pass::Pass;
use super::table::Table;
use crate::control::Control;
use crate::error::Result;
use crate::index::{Code, Codebook, Codes, Schema, with_codes};
use crate::matrix::zeroed;
use crate::parallel::{lane_for, reduce, try_each};

/// The pass that gives, for each effect, level and effect, the XOR of the codes of the level's rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct Links {
    pub(super) effects: Vec<usize>,
}

impl Pass for Links {
    const NAME: &'static str = "links";
    /// At `a * effects + b`, the XORs of effect `b`'s codes by level of effect `a`.
    type Sums = Vec<Vec<u32>>;

    fn zero(&self, codebook: &Codebook, _: &Control) -> Result<Self::Sums> {
        let of = |a: usize| {
            self.effects.iter().map(move |&b| zeroed(if a == b { 0 } else { codebook.len(a) }))
        };
        Ok(self.effects.iter().flat_map(|&a| of(a)).collect())
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        let codes = |e: usize| &table.codes[self.effects[e]];
        let links: Vec<_> = sums.iter_mut().enumerate().filter(|link| !link.1.is_empty()).collect();
        try_each(links.into_iter(), |(i, xors)| {
            let (levels, (a, b)) = (xors.len(), (i / self.effects.len(), i % self.effects.len()));
            let add = |rows: Range<usize>, xors: &mut [u32]| {
                with_codes!(codes(a), a => with_codes!(codes(b), b => {
                    let pairs = a[rows.clone()].iter().zip(&b[rows]);
                    pairs.for_each(|(a, b)| xors[a.index()] ^= b.index() as u32);
                }));
                control.check()
            };
            let size = lane_for(table.rows, levels).max(4 * levels);
            if table.rows <= size {
                return add(0..table.rows, xors);
            }
            let lane = |rows| {
                let mut own = zeroed(levels);
                add(rows, &mut own).map(|()| own)
            };
            reduce(0..table.rows, size, &lane, &|a, b| xor(a, &b)).map(|all| xor(xors, &all))
        })
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        sums.iter_mut().zip(other).for_each(|(own, other)| xor(own, &other));
        Ok(())
    }
}

fn xor(own: &mut [u32], other: &[u32]) {
    own.iter_mut().zip(other).for_each(|(own, other)| *own ^= other);
}

/// Takes rows that are alone in a level out of the `counts` until none is, beginning with each
/// effect's `singles`.
pub(super) fn peel(counts: &mut [Vec<u64>], mut links: Vec<Vec<u32>>, singles: Vec<Vec<usize>>) {
    let effects = counts.len();
    let mut pending: Vec<(usize, usize)> = Vec::new();
    for (e, levels) in singles.into_iter().enumerate() {
        pending.extend(levels.into_iter().map(|level| (e, level)));
    }
    let mut row = Vec::new();
    while let Some((e, level)) = pending.pop() {
        if counts[e][level] != 1 {
            continue;
        }
        row.clear();
        row.extend(
            (0..effects)
                .map(|b| if b == e { level } else { links[e * effects + b][level] as usize }),
        );
        for (a, &own) in row.iter().enumerate() {
            counts[a][own] -= 1;
            if counts[a][own] == 1 {
                pending.push((a, own));
            }
            (0..effects)
                .filter(|&b| b != a)
                .for_each(|b| links[a * effects + b][own] ^= row[b] as u32);
        }
    }
}
