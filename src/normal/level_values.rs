//! Finds the slopes' variables that several blocks of the effects span.
//!
//! The slopes of an effect add up to their variable. So do those of any other effect on the same
//! variable, and so do the levels of an effect that determines it, as the years do a trend.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::design::{Layout, SharedVariable};
use crate::error::Result;
use crate::index::{Codebook, Selection};
use crate::parallel::{BLOCK, blocks, try_each};
use crate::rows::Table;

/// A column of numbers, and a block of indicators whose levels may determine it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Candidate {
    number: usize,
    block: usize,
    factor: usize,
}

/// For each candidate, each level's value until some level is seen with two. NaN if not seen yet.
pub(crate) type Values = Vec<Option<Vec<f64>>>;

/// Records a level's value, if there is one. False on a contradiction.
#[inline(always)]
fn claim(known: &mut f64, value: f64) -> bool {
    if known.is_nan() {
        *known = value;
    }
    *known == value || value.is_nan()
}

/// What a pass looks for.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct LevelValues(Vec<Candidate>);

impl LevelValues {
    pub(super) fn new(layout: &Layout) -> Self {
        let mut candidates = Vec::new();
        for slopes in layout.effects().iter().filter(|effect| effect.is_scaled()) {
            for (block, other) in layout.effects().iter().enumerate() {
                let candidate = Candidate { number: slopes.scale[0], block, factor: other.factor };
                if !other.is_scaled() && other.factor != slopes.factor {
                    crate::index::intern(&mut candidates, candidate);
                }
            }
        }
        Self(candidates)
    }

    pub(super) fn zero(&self, codebook: &Codebook) -> Values {
        self.0.iter().map(|each| Some(vec![f64::NAN; codebook.len(each.factor)])).collect()
    }

    pub(super) fn add(
        &self,
        sums: &mut Values,
        table: &Table<'_>,
        control: &Control,
    ) -> Result<()> {
        try_each(sums.iter_mut().zip(&self.0), |(values, candidate)| {
            let (mut codes, mut buffer) = ([0; BLOCK], [0.0; BLOCK]);
            for rows in blocks(0..table.rows, BLOCK).map(Selection::Run) {
                let Some(known) = values else { break };
                control.check()?;
                table.codes[candidate.factor].read(&rows, &mut codes);
                let mut rows =
                    codes.iter().zip(table.numbers(candidate.number, &rows, &mut buffer));
                if !rows.all(|(&code, &value)| claim(&mut known[code as usize], value)) {
                    *values = None;
                }
            }
            Ok(())
        })
    }

    pub(super) fn merge(sums: &mut Values, other: Values) {
        for (own, other) in sums.iter_mut().zip(other) {
            own.take_if(|own| {
                other.is_none_or(|other| !own.iter_mut().zip(other).all(|(a, b)| claim(a, b)))
            });
        }
    }

    /// The variables that two blocks or more span, from what a pass `found`.
    pub(super) fn shared(&self, layout: &Layout, mut found: Values) -> Vec<SharedVariable> {
        let (effects, mut shared) = (layout.effects(), Vec::new());
        for (block, own) in effects.iter().enumerate().filter(|(_, own)| own.is_scaled()) {
            let slopes: Vec<usize> =
                (0..effects.len()).filter(|&e| effects[e].scale == own.scale).collect();
            if slopes[0] != block {
                continue;
            }
            // The last such effect is the smallest, and so the likeliest to be connected.
            let candidates =
                self.0.iter().zip(&mut found).filter(|(each, _)| each.number == own.scale[0]);
            let effect = candidates
                .filter_map(|(each, values)| Some((each.block, values.take()?)))
                .max_by_key(|found| found.0);
            if slopes.len() > 1 || effect.is_some() {
                shared.push(SharedVariable { slopes, effect });
            }
        }
        shared
    }
}
