//! Checks the outcome of a generalised model, and drops the levels that it fits perfectly.
//!
//! A level whose outcomes are all zero, or all one in a binary model, has an infinite effect and says
//! nothing of the other parameters. Dropping it can leave a singleton, and dropping that another such
//! level, so the two alternate until neither is left.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::census::Census;
use super::pass::Pass;
use super::reader::Rows;
use super::sample::Sample;
use super::table::Table;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::index::{Codebook, Schema, Selection};
use crate::model::Family;
use crate::parallel::{BLOCK, blocks, lane_for, reduce};

/// The bits of a level that has a row which minus infinity, or plus infinity, would not fit.
const ABOVE: u8 = 1;
const BELOW: u8 = 2;

/// The pass that finds the range of the outcome, in all and in each level of some effects.
#[derive(Serialize, Deserialize)]
pub(crate) struct Outcomes {
    pub(crate) family: Family,
    pub(crate) outcome: usize,
    pub(crate) effects: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Ranges {
    least: f64,
    most: f64,
    /// The least value that the family does not allow, or NaN.
    refused: f64,
    /// By effect and level.
    bounded: Vec<Vec<u8>>,
}

impl Ranges {
    fn merge(&mut self, other: Self) {
        self.least = self.least.min(other.least);
        self.most = self.most.max(other.most);
        self.refused = self.refused.min(other.refused);
        for (own, other) in self.bounded.iter_mut().zip(other.bounded) {
            own.iter_mut().zip(other).for_each(|(own, other)| *own |= other);
        }
    }
}

impl Pass for Outcomes {
    const NAME: &'static str = "outcomes";
    type Sums = Ranges;

    fn zero(&self, codebook: &Codebook, _: &Control) -> Result<Ranges> {
        Ok(Ranges {
            least: f64::INFINITY,
            most: f64::NEG_INFINITY,
            refused: f64::NAN,
            bounded: self.effects.iter().map(|&f| vec![0; codebook.len(f)]).collect(),
        })
    }

    fn add(&self, sums: &mut Ranges, table: &Table<'_>, control: &Control) -> Result<()> {
        let lane = |rows| {
            let mut ranges = self.zero(&table.codebook, control)?;
            let (mut buffer, mut bits, mut codes) = ([0.0; BLOCK], [0; BLOCK], [0; BLOCK]);
            for rows in blocks(rows, BLOCK).map(Selection::Run) {
                let outcomes = table.numbers(self.outcome, &rows, &mut buffer);
                let is_known = self.family.specialise(
                    #[inline(always)]
                    |family| {
                        let mut is_known = true;
                        for (bits, &outcome) in bits.iter_mut().zip(outcomes) {
                            let boundary = family.boundary(outcome);
                            *bits =
                                ABOVE * u8::from(boundary >= 0) + BELOW * u8::from(boundary <= 0);
                            is_known &= family.allows(outcome)
                                & (ranges.least <= outcome)
                                & (outcome <= ranges.most);
                        }
                        is_known
                    },
                );
                for &outcome in outcomes.iter().take_while(|_| !is_known) {
                    ranges.least = ranges.least.min(outcome);
                    ranges.most = ranges.most.max(outcome);
                    if !self.family.allows(outcome) {
                        ranges.refused = ranges.refused.min(outcome);
                    }
                }
                for (&factor, levels) in self.effects.iter().zip(&mut ranges.bounded) {
                    table.codes[factor].read(&rows, &mut codes);
                    for (&code, bits) in codes[..rows.len()].iter().zip(&bits) {
                        levels[code as usize] |= bits;
                    }
                }
            }
            control.check().map(|()| ranges)
        };
        let levels = sums.bounded.iter().map(Vec::len).sum();
        sums.merge(reduce(0..table.rows, lane_for(table.rows, levels), &lane, &Ranges::merge)?);
        Ok(())
    }

    fn merge(&self, sums: &mut Ranges, other: Ranges, _: &Schema) -> Result<()> {
        sums.merge(other);
        Ok(())
    }
}

impl Outcomes {
    fn name<'s>(&self, schema: &'s Schema) -> &'s str {
        schema.numbers[self.outcome].as_deref().unwrap_or_default()
    }

    /// A constant outcome is refused, unless it is what dropping perfectly fitted rows has left.
    fn check(&self, ranges: &Ranges, schema: &Schema, is_left: bool) -> Result<()> {
        let (family, name) = (self.family.name(), self.name(schema));
        let problem = if !ranges.refused.is_nan() {
            let (value, range) = (ranges.refused, self.family.range());
            let (least, most) = (ranges.least, ranges.most);
            // As with 1 and 2, or with -1 and 1.
            let is_coded = most.fract() == 0.0 && (most - least == 1.0 || most == -least);
            let remedy = match self.family.is_binary() && is_coded {
                true => format!("; say which value counts as 1, as in I({name} == {most})"),
                false => String::new(),
            };
            format!(
                "has the value {value}, but the outcome of a {family} model must be {range}{remedy}"
            )
        } else if ranges.least == ranges.most
            && (!is_left || self.family.boundary(ranges.most) != 0)
        {
            let value = ranges.least;
            format!("is {value} in every row that is used, so a {family} model has nothing to fit")
        } else {
            return Ok(());
        };
        Err(Error::column(name, problem))
    }

    /// Settles the sample by the other rules, which `narrow` applies, and by this one in turn. The
    /// weight of the rows that this one drops is added to `perfect_weight`.
    pub(crate) fn settle(
        &self,
        census: Census,
        rows: &mut Rows<'_>,
        narrow: impl Fn(Census, &mut Rows<'_>) -> Result<(Census, Sample)>,
        perfect_weight: &mut f64,
        control: &Control,
    ) -> Result<(Census, Sample)> {
        let schema = rows.schema().clone();
        let (mut census, mut sample) = narrow(census, rows)?;
        loop {
            control.announce("looking for perfectly fitted levels");
            let ranges = rows.run(self, control)?;
            let is_left = sample.perfect_fit > 0 || !rows.task.certificates.is_empty();
            self.check(&ranges, &schema, is_left)?;
            if ranges.bounded.iter().flatten().all(|&bits| bits == ABOVE | BELOW) {
                return Ok((census, sample));
            }
            let is_finite = |factor, code: usize| {
                let effect = self.effects.iter().position(|&own| own == factor);
                effect.is_none_or(|effect| ranges.bounded[effect][code] == ABOVE | BELOW)
            };
            let weight = census.weight(rows, control)?;
            rows.restrict(&Arc::new(census.codebook.filter(&schema, is_finite)))?;
            let left = Census::occurring(rows, control)?;
            if left.rows == 0 {
                return Err(Error::Data(format!(
                    "no rows are left: the effects fit {:?} perfectly, as each row has a level in \
                     which it never varies",
                    self.name(&schema)
                )));
            }
            sample.perfect_fit += census.rows - left.rows;
            *perfect_weight += weight - left.weight(rows, control)?;
            let further;
            (census, further) = narrow(left, rows)?;
            sample.singletons += further.singletons;
            sample.disconnected += further.disconnected;
            sample.used = census.rows;
        }
    }
}
