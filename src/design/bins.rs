//! The levels of one categorical part of a term, once its bins are made.
//!
//! A bin's indicator is the sum of its members' coordinates, so the rows are never recoded.

use std::cmp::Reverse;

use crate::error::{Error, Result};
use crate::index::{Label, Schema};
use crate::model::{Bin, LevelChoice, LevelSet, Reference};
use crate::rows::Census;

/// Stands for infinity at the end of a range, since JSON has none.
const ENDLESS: f64 = 1e308;

/// A bin is known by the code of one member, its *leader*. Any other level leads itself.
pub(crate) struct BinnedLevels<'c> {
    census: &'c Census,
    schema: &'c Schema,
    factor: usize,
    /// By code, as are the others.
    leaders: Vec<usize>,
    names: Vec<Option<&'c Label>>,
    places: Vec<u32>,
    is_left_out: Vec<bool>,
}

impl<'c> BinnedLevels<'c> {
    pub(crate) fn new(
        census: &'c Census,
        schema: &'c Schema,
        factor: usize,
        choice: &'c LevelChoice,
    ) -> Result<Self> {
        let len = census.codebook.len(factor);
        let mut levels = Self {
            census,
            schema,
            factor,
            leaders: (0..len).collect(),
            names: vec![None; len],
            places: census.codebook.places(schema, factor),
            is_left_out: vec![!choice.keep.is_empty(); len],
        };
        for bin in &choice.bins {
            levels.name_members(bin)?;
        }
        choice.bins.iter().for_each(|bin| levels.merge(bin));
        for set in &choice.keep {
            levels.leaders_in(set)?.into_iter().for_each(|own| levels.is_left_out[own] = false);
        }
        if levels.is_left_out.iter().all(|&is_left_out| is_left_out) {
            let problem = "has none of the levels that are to be kept";
            return Err(Error::column(&schema.name(factor), problem));
        }
        for set in &choice.omit {
            if let LevelSet::Level(label) = set {
                levels.find(label)?;
            }
            levels.leaders_in(set)?.into_iter().for_each(|own| levels.is_left_out[own] = true);
        }
        Ok(levels)
    }

    fn name_members(&mut self, bin: &'c Bin) -> Result<()> {
        let mut members = Vec::new();
        for set in &bin.members {
            members.extend(match *set {
                LevelSet::Level(ref label) => self.code(label).into_iter().collect(),
                LevelSet::Between(low, high) => self.between(low, high, |code| self.own(code))?,
            });
        }
        for code in members {
            if let Some(other) = self.names[code].filter(|&other| *other != bin.name) {
                return Err(Error::Model(format!(
                    "the level {} of {:?} is in two bins, {other} and {}",
                    self.own(code),
                    self.schema.name(self.factor),
                    bin.name
                )));
            }
            self.names[code] = Some(&bin.name);
        }
        Ok(())
    }

    /// A level with the bin's name joins and leads it, unless another bin has taken that level.
    fn merge(&mut self, bin: &'c Bin) {
        let is_free = |&code: &usize| self.names[code].is_none_or(|name| *name == bin.name);
        let namesake = self.code(&bin.name).ok().filter(is_free);
        namesake.into_iter().for_each(|code| self.names[code] = Some(&bin.name));
        let members = || (0..self.names.len()).filter(|&code| self.names[code] == Some(&bin.name));
        if let Some(leader) = namesake.or_else(|| members().min_by_key(|&code| self.places[code])) {
            members().for_each(|code| self.leaders[code] = leader);
        }
    }

    fn code(&self, label: &Label) -> Result<usize> {
        self.census.codebook.find(self.schema, self.factor, label)
    }

    fn own(&self, code: usize) -> Label {
        self.census.codebook.levels[self.factor].label(code)
    }

    /// The codes whose `label` is a number in the range.
    fn between(&self, low: f64, high: f64, label: impl Fn(usize) -> Label) -> Result<Vec<usize>> {
        if self.own(0).number().is_none() {
            let problem = format!("does not hold numbers, so it has no range {low}:{high}");
            return Err(Error::column(&self.schema.name(self.factor), problem));
        }
        // An open end stops short of the infinite level, which often marks the never treated.
        let is_inside = |value: f64| match value.is_infinite() {
            true => low == high && low == value.signum() * ENDLESS,
            false => (low..=high).contains(&value),
        };
        let codes = 0..self.leaders.len();
        Ok(codes.filter(|&code| label(code).number().is_some_and(is_inside)).collect())
    }

    fn leaders_in(&self, set: &LevelSet) -> Result<Vec<usize>> {
        let binned = |code: usize| self.names[code].cloned().unwrap_or_else(|| self.own(code));
        match *set {
            LevelSet::Between(low, high) => {
                let codes = self.between(low, high, binned)?;
                Ok(codes.into_iter().map(|code| self.leaders[code]).collect())
            }
            LevelSet::Level(ref label) => match self.find(label) {
                Err(Error::NotFound { .. }) => Ok(Vec::new()),
                found => Ok(vec![found?]),
            },
        }
    }

    /// The leader of the bin, or the level, that has this name.
    fn find(&self, label: &Label) -> Result<usize> {
        let is_named = |name: &Label| {
            name == label || name.number().is_some_and(|own| Some(own) == label.number())
        };
        if let Some(code) = self.names.iter().position(|name| name.is_some_and(is_named)) {
            return Ok(self.leaders[code]);
        }
        let code = self.code(label)?;
        match self.names[code] {
            None => Ok(code),
            Some(bin) => Err(Error::Model(format!(
                "the level {label} of {:?} is now part of the bin {bin}; name the bin",
                self.schema.name(self.factor)
            ))),
        }
    }

    /// The leader that `choice` names.
    pub(crate) fn reference(&self, choice: &Reference) -> Result<usize> {
        let leaders = self.in_order();
        Ok(match choice {
            Reference::Level(label) => self.find(label)?,
            Reference::First => leaders[0],
            Reference::MostFrequent => {
                let mut sizes = vec![0; self.leaders.len()];
                for (&leader, count) in self.leaders.iter().zip(&self.census.counts[self.factor]) {
                    sizes[leader] += count;
                }
                leaders.into_iter().min_by_key(|&own| Reverse(sizes[own])).unwrap_or_default()
            }
        })
    }

    /// The leaders, as users see them.
    pub(crate) fn in_order(&self) -> Vec<usize> {
        let codes = 0..self.leaders.len();
        let mut leaders: Vec<usize> = codes.filter(|&code| self.leaders[code] == code).collect();
        leaders.sort_unstable_by_key(|&leader| self.places[leader]);
        leaders
    }

    pub(crate) fn leader(&self, code: usize) -> usize {
        self.leaders[code]
    }

    /// Where a level's indicator is listed.
    pub(crate) fn place(&self, code: usize) -> u32 {
        self.places[self.leaders[code]]
    }

    /// Whether a level is a further reference, or is not kept.
    pub(crate) fn is_left_out(&self, code: usize) -> bool {
        self.is_left_out[self.leaders[code]]
    }

    pub(crate) fn text(&self, code: usize) -> String {
        self.names[code].map_or_else(|| self.own(code).to_string(), Label::to_string)
    }
}
