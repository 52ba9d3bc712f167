//! The levels of every factor of a schema.
//!
//! A pair's levels are keys made of its two parents' codes, so whatever renumbers a factor also
//! rewrites the pairs built on it. Codes are ranks, so that rewriting keeps the keys sorted.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::codes::{MISSING, ranks};
use super::levels::{Label, Levels, locate};
use super::schema::{Factor, Schema};
use super::uncatalogued::Sketch;
use crate::data::Kind;
use crate::error::{Error, Result};
use crate::matrix::tabulate;

/// The order in which a column's levels were declared.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Declared {
    /// Every declared level, whether or not it occurs.
    pub(crate) levels: Levels,
    pub(crate) positions: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Codebook {
    pub(crate) levels: Vec<Levels>,
    pub(crate) declared: Vec<Option<Declared>>,
    /// The factors that have no levels here, since they have too many. So has any pair built on one.
    pub(crate) uncatalogued: BTreeMap<usize, Sketch>,
}

pub(super) fn pair_key(left: u32, right: u32) -> u64 {
    u64::from(left) << 32 | u64::from(right)
}

fn rekey(key: u64, left: &[u32], right: &[u32]) -> Option<u64> {
    let (left, right) = (left[(key >> 32) as usize], right[key as u32 as usize]);
    (left != MISSING && right != MISSING).then(|| pair_key(left, right))
}

impl Codebook {
    pub(crate) fn len(&self, factor: usize) -> usize {
        self.levels[factor].len()
    }

    /// The memory of the labels.
    pub(crate) fn bytes(&self) -> usize {
        self.levels.iter().map(Levels::bytes).sum()
    }

    /// Whether the factor's levels are catalogued.
    #[inline]
    pub(crate) fn has(&self, factor: usize) -> bool {
        !self.uncatalogued.contains_key(&factor)
    }

    /// The number of levels, or an estimate of it for a factor that is uncatalogued.
    pub(crate) fn expected_len(&self, factor: usize) -> usize {
        self.uncatalogued.get(&factor).map_or(self.len(factor), Sketch::levels)
    }

    /// See [`Levels::rounded_beyond`].
    pub(crate) fn rounded_beyond(&self, factor: usize) -> Option<u32> {
        match self.uncatalogued.get(&factor) {
            Some(sketch) => sketch.rounded_beyond,
            None => self.levels[factor].rounded_beyond(),
        }
    }

    /// The same, with sketches in place of the `chosen` factors and the pairs built on them.
    pub(crate) fn uncataloguing(&self, schema: &Schema, chosen: impl Fn(usize) -> bool) -> Self {
        let mut less = Self { uncatalogued: self.uncatalogued.clone(), ..Self::default() };
        for (f, factor) in schema.factors.iter().enumerate() {
            let lacks_part = matches!(*factor, Factor::Pair(a, b) if !(less.has(a) && less.has(b)));
            if lacks_part || chosen(f) {
                less.uncatalogued.entry(f).or_insert_with(|| Sketch::of(self, schema, f));
            }
            less.levels.push(if less.has(f) { self.levels[f].clone() } else { Levels::default() });
            less.declared.push(self.declared[f].clone().filter(|_| less.has(f)));
        }
        less
    }

    fn pair_keys(&self, factor: usize) -> &[u64] {
        match &self.levels[factor] {
            Levels::Keys(_, keys) => keys,
            Levels::Text(_) => &[],
        }
    }

    /// A pair's keys once its parents are renumbered; `None` where a parent's level is gone.
    fn rekeyed<'s>(
        &'s self,
        factor: usize,
        left: &'s [u32],
        right: &'s [u32],
    ) -> impl Iterator<Item = Option<u64>> {
        self.pair_keys(factor).iter().map(|&key| rekey(key, left, right))
    }

    /// The codes that a level of a pair has in its two factors.
    pub(crate) fn parts_of(&self, pair: usize, code: usize) -> [u32; 2] {
        let key = self.pair_keys(pair)[code];
        [(key >> 32) as u32, key as u32]
    }

    /// The code that a level has in each of its factor's columns.
    pub(crate) fn split(&self, schema: &Schema, factor: usize, code: usize) -> Vec<usize> {
        let Factor::Pair(left, right) = schema.factors[factor] else {
            return vec![code];
        };
        let [first, second] = self.parts_of(factor, code).map(|part| part as usize);
        [self.split(schema, left, first), self.split(schema, right, second)].concat()
    }

    /// A level as text. The parts of a combined level are joined with `^`.
    pub(crate) fn text(&self, schema: &Schema, factor: usize, code: usize) -> String {
        let Factor::Pair(left, right) = schema.factors[factor] else {
            return self.levels[factor].label(code).to_string();
        };
        let [first, second] = self.parts_of(factor, code).map(|part| part as usize);
        // A caret inside a part is escaped, so that distinct levels have distinct names.
        let part = |factor: usize, code: usize| match schema.factors[factor] {
            Factor::Pair(..) => self.text(schema, factor, code),
            _ => self.text(schema, factor, code).replace('\\', "\\\\").replace('^', "\\^"),
        };
        format!("{}^{}", part(left, first), part(right, second))
    }

    /// The level with this value or, failing that, this text.
    pub(crate) fn find(&self, schema: &Schema, factor: usize, label: &Label) -> Result<usize> {
        let plain = matches!(schema.factors[factor], Factor::Column(_));
        let wanted = label.to_string();
        let texts = || (0..self.len(factor)).map(|code| self.text(schema, factor, code));
        let by_value = plain.then(|| self.levels[factor].find(label)).flatten();
        by_value.or_else(|| texts().position(|text| text == wanted)).ok_or_else(|| {
            Error::not_found(format!("{} level", schema.name(factor)), &wanted, texts())
        })
    }

    /// Each level's place in the order that users see: as declared, or else by value.
    pub(crate) fn places(&self, schema: &Schema, factor: usize) -> Vec<u32> {
        let mut places = vec![0; self.len(factor)];
        for (place, code) in self.order(schema, factor).into_iter().enumerate() {
            places[code as usize] = place as u32;
        }
        places
    }

    /// The codes in the order that users see.
    pub(crate) fn order(&self, schema: &Schema, factor: usize) -> Vec<u32> {
        let mut order: Vec<u32> = (0..self.len(factor) as u32).collect();
        if let Factor::Pair(left, right) = schema.factors[factor] {
            let (left, right) = (self.places(schema, left), self.places(schema, right));
            let keys: Vec<_> = self.rekeyed(factor, &left, &right).collect();
            order.sort_by_key(|&code| keys[code as usize]);
        } else if let Some(declared) = &self.declared[factor] {
            let codes = self.levels[factor].codes_in(&declared.levels).unwrap_or_default();
            let position = |code: u32| declared.positions.get(*codes.get(code as usize)? as usize);
            order.sort_by_key(|&code| position(code));
        }
        order
    }

    /// For each factor, each level's code in `target`, or [`MISSING`]. It keeps its own code if the
    /// factor is uncatalogued there.
    pub(crate) fn codes_in(&self, schema: &Schema, target: &Self) -> Result<Vec<Vec<u32>>> {
        let mut maps: Vec<Vec<u32>> = Vec::new();
        for (f, factor) in schema.factors.iter().enumerate() {
            maps.push(match *factor {
                _ if !target.has(f) => (0..self.len(f) as u32).collect(),
                Factor::Pair(left, right) => {
                    let key = |code| rekey(self.pair_keys(f)[code], &maps[left], &maps[right]);
                    locate(self.len(f), key, target.pair_keys(f))
                }
                _ => self.levels[f].codes_in(&target.levels[f]).ok_or_else(|| {
                    mismatch(schema, f, [self, target].map(|book| book.levels[f].describe()))
                })?,
            });
        }
        Ok(maps)
    }

    /// The levels of the factors that `schema` reads.
    pub(crate) fn only(self: Arc<Self>, schema: &Schema) -> Arc<Self> {
        if !schema.factors.contains(&Factor::Unused) {
            return self;
        }
        let own = |(f, factor): (usize, &Factor)| match factor {
            Factor::Unused => Default::default(),
            _ => (self.levels[f].clone(), self.declared[f].clone()),
        };
        let (levels, declared) = schema.factors.iter().enumerate().map(own).unzip();
        Arc::new(Self { levels, declared, ..Self::default() })
    }

    /// The levels for which `keep(factor, code)` holds, and the pairs of those.
    pub(crate) fn filter(
        &self,
        schema: &Schema,
        keep: impl Fn(usize, usize) -> bool + Sync,
    ) -> Self {
        let (mut levels, mut gone) = (Vec::new(), Vec::<Vec<bool>>::new());
        for (f, factor) in schema.factors.iter().enumerate() {
            let mut dropped = tabulate(self.len(f), |code| !keep(f, code));
            levels.push(match *factor {
                Factor::Column(_) | Factor::Cohort(_) => self.levels[f].without(&dropped),
                Factor::Pair(left, right) => {
                    let (left, right) = (ranks(&gone[left]), ranks(&gone[right]));
                    let keys = self.rekeyed(f, &left, &right).zip(&mut dropped);
                    let kept = keys.filter_map(|(key, dropped)| {
                        *dropped |= key.is_none();
                        key.filter(|_| !*dropped)
                    });
                    Levels::Keys(Kind::Unsigned, kept.collect())
                }
                Factor::Unused => Levels::default(),
            });
            gone.push(dropped);
        }
        Self { levels, declared: self.declared.clone(), uncatalogued: self.uncatalogued.clone() }
    }

    /// The levels of both. Declared orders that disagree give way to the order by value.
    pub(crate) fn union(&self, schema: &Schema, other: &Self) -> Result<Self> {
        if self.uncatalogued.keys().ne(other.uncatalogued.keys()) {
            let in_either = |f| !(self.has(f) && other.has(f));
            let [own, other] = [self, other].map(|book| book.uncataloguing(schema, in_either));
            return own.union(schema, &other);
        }
        let mut union = Self::default();
        for ((&f, own), other) in self.uncatalogued.iter().zip(other.uncatalogued.values()) {
            let both = own.union(other);
            let both = both.ok_or_else(|| mismatch(schema, f, [&other.holds, &own.holds]))?;
            union.uncatalogued.insert(f, both);
        }
        let mut maps: Vec<[Vec<u32>; 2]> = Vec::new();
        for (f, factor) in schema.factors.iter().enumerate() {
            let sides = [(0, self), (1, other)].map(|(side, book)| match *factor {
                Factor::Pair(left, right) => {
                    let keys = book.rekeyed(f, &maps[left][side], &maps[right][side]);
                    Cow::Owned(Levels::Keys(Kind::Unsigned, keys.flatten().collect()))
                }
                _ => Cow::Borrowed(&book.levels[f]),
            });
            let both = sides[0].union(&sides[1]);
            let both = both
                .ok_or_else(|| mismatch(schema, f, [sides[1].describe(), sides[0].describe()]))?;
            let has_as_part =
                |pair: &Factor| matches!(*pair, Factor::Pair(a, b) if a == f || b == f);
            maps.push(match schema.factors.iter().any(has_as_part) {
                true => sides.map(|side| side.codes_in(&both).unwrap_or_default()),
                false => Default::default(),
            });
            union.levels.push(both);
            let agreed = self.declared[f] == other.declared[f];
            union.declared.push(self.declared[f].clone().filter(|_| agreed));
        }
        Ok(union)
    }
}

fn mismatch(schema: &Schema, factor: usize, [found, known]: [&str; 2]) -> Error {
    let problem = format!(
        "holds {found} that cannot be matched with the {known} that it held before; give it one type"
    );
    Error::column(&schema.name(factor), problem)
}
