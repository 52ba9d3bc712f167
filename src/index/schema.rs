//! The columns that a group of models reads, and the role of each.

use serde::{Deserialize, Serialize};

use super::levels::Levels;

/// Something that gives each row a level.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Factor {
    Column(String),
    /// A column of cohorts, in which all values that are not finite are one level.
    Cohort(String),
    /// The combinations of two earlier factors that occur.
    Pair(usize, usize),
    /// A place held so that the other factors keep their numbers.
    Unused,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Schema {
    /// Columns read as numbers. `None` holds a place, like [`Factor::Unused`].
    pub(crate) numbers: Vec<Option<String>>,
    pub(crate) factors: Vec<Factor>,
    pub(crate) weight: Option<usize>,
    /// Whether a weight counts copies of its row.
    pub(crate) frequency: bool,
    pub(crate) subset: Subset,
}

/// The rows that are read at all.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Subset {
    /// A column that is one in them.
    pub(crate) condition: Option<String>,
    /// A column, and the one level that it has in them.
    pub(crate) level: Option<(String, Levels)>,
}

impl Subset {
    pub(crate) fn columns(&self) -> impl Iterator<Item = &str> {
        self.condition.iter().chain(self.level.iter().map(|(name, _)| name)).map(String::as_str)
    }
}

/// The position of `item`, which is appended if it is new.
pub(crate) fn intern<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}

impl Schema {
    pub(crate) fn number(&mut self, name: &str) -> usize {
        intern(&mut self.numbers, Some(name.to_owned()))
    }

    /// The factor that combines these columns, of which there is at least one.
    pub(crate) fn factor(&mut self, columns: &[impl AsRef<str>]) -> usize {
        let mut combined = None;
        for name in columns {
            let next = intern(&mut self.factors, Factor::Column(name.as_ref().to_owned()));
            let pair = |left| intern(&mut self.factors, Factor::Pair(left, next));
            combined = Some(combined.map_or(next, pair));
        }
        combined.unwrap_or_default()
    }

    /// The columns of a factor, each with its own factor.
    pub(crate) fn parts(&self, factor: usize) -> Vec<(&str, usize)> {
        match &self.factors[factor] {
            Factor::Column(name) | Factor::Cohort(name) => vec![(name, factor)],
            Factor::Pair(left, right) => [self.parts(*left), self.parts(*right)].concat(),
            Factor::Unused => Vec::new(),
        }
    }

    /// The factor of the last of a factor's columns.
    pub(crate) fn last_part(&self, factor: usize) -> usize {
        if let Factor::Pair(_, last) = self.factors[factor] { last } else { factor }
    }

    pub(crate) fn name(&self, factor: usize) -> String {
        self.parts(factor).iter().map(|part| part.0).collect::<Vec<_>>().join("^")
    }

    /// Every column that is read. One that has both roles comes twice.
    pub(crate) fn columns(&self) -> impl Iterator<Item = &str> {
        let labels = self.factors.iter().filter_map(|factor| match factor {
            Factor::Column(name) | Factor::Cohort(name) => Some(name),
            _ => None,
        });
        self.numbers.iter().flatten().chain(labels).map(String::as_str)
    }

    /// A schema that reads only these numbers and factors, under the same numbering.
    pub(crate) fn only(&self, numbers: &[usize], factors: &[usize]) -> Self {
        let mut kept = Self {
            numbers: vec![None; self.numbers.len()],
            factors: vec![Factor::Unused; self.factors.len()],
            ..Self::default()
        };
        numbers.iter().for_each(|&n| kept.numbers[n].clone_from(&self.numbers[n]));
        let mut pending = factors.to_vec();
        while let Some(f) = pending.pop() {
            kept.factors[f] = self.factors[f].clone();
            if let Factor::Pair(left, right) = self.factors[f] {
                pending.extend([left, right]);
            }
        }
        kept
    }
}
