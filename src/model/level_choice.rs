//! Which levels of a categorical share an indicator, and which have none.

use serde::{Deserialize, Serialize};

use super::term::{Coding, Part, Reference, Term};
use crate::index::Label;

/// Some levels of a column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LevelSet {
    Level(Label),
    /// The numbers from the first to the second, both included.
    Between(f64, f64),
}

/// Levels that count as one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bin {
    pub(crate) name: Label,
    pub(crate) members: Vec<LevelSet>,
}

/// The bins are made first, so the other two name a bin and not its members.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LevelChoice {
    pub(crate) bins: Vec<Bin>,
    /// References beyond the part's own.
    pub(crate) omit: Vec<LevelSet>,
    /// Unless it is empty, the only levels that have indicators.
    pub(crate) keep: Vec<LevelSet>,
}

fn sets(levels: impl IntoIterator<Item = impl Into<Label>>) -> Vec<LevelSet> {
    levels.into_iter().map(|level| LevelSet::Level(level.into())).collect()
}

impl Term {
    /// The last categorical column of the term, whose names are like `f::a` from now on.
    fn choosing(mut self, choose: impl FnOnce(&mut Part)) -> Self {
        let last = self.parts.iter().rposition(|part| part.coding != Coding::Numeric);
        if let Some(part) = self.parts.get_mut(last.unwrap_or(0)) {
            part.coding = Coding::Indicator;
            choose(part);
        }
        self
    }

    /// Gives every level an indicator but these references, which must occur.
    ///
    /// Like [`only`](Self::only) and [`bin`](Self::bin), it applies to the term's last categorical
    /// column, or else makes its first column one. The coefficients are then named like `since::2`.
    ///
    /// ```
    /// use fextx::Term;
    ///
    /// let event_study = Term::indicators("since").bin(-4, -10..=-4).without([-1, -1000]);
    /// ```
    #[must_use]
    pub fn without(self, references: impl IntoIterator<Item = impl Into<Label>>) -> Self {
        self.choosing(|part| {
            for label in references.into_iter().map(Into::into) {
                match part.reference {
                    None => part.reference = Some(Reference::Level(label)),
                    Some(_) => part.levels.omit.push(LevelSet::Level(label)),
                }
            }
        })
    }

    /// Gives only these levels indicators. No row is dropped.
    #[must_use]
    pub fn only(self, levels: impl IntoIterator<Item = impl Into<Label>>) -> Self {
        self.choosing(|part| part.levels.keep.extend(sets(levels)))
    }

    /// Makes one level called `name` of these `members`, and of any level that has that name.
    #[must_use]
    pub fn bin(
        self,
        name: impl Into<Label>,
        members: impl IntoIterator<Item = impl Into<Label>>,
    ) -> Self {
        let bin = Bin { name: name.into(), members: sets(members) };
        self.choosing(|part| part.levels.bins.push(bin))
    }
}
