//! Regressors: numbers, categoricals and their products.

use serde::{Deserialize, Serialize};

use super::level_choice::LevelChoice;
use crate::index::Label;

/// The level that the others are compared with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reference {
    /// The first level: by value, or as declared.
    #[default]
    First,
    /// The level with the most observations, and of several the first.
    MostFrequent,
    /// The level with this value, or this text.
    Level(Label),
}

impl Reference {
    /// The level with this value, or this text.
    pub fn level(label: impl Into<Label>) -> Self {
        Self::Level(label.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Coding {
    Numeric,
    /// `f[T.a]`, for every level but the reference.
    Treatment,
    /// `f[a]`, for every level.
    Full,
    /// `f::a`, for every level but a reference that the part itself names.
    Indicator,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) column: String,
    /// How the names of terms spell the column.
    pub(crate) label: String,
    pub(crate) coding: Coding,
    pub(crate) reference: Option<Reference>,
    /// The level whose columns are the first to go if the regressors are collinear.
    #[serde(default)]
    pub(crate) gives_way: Option<Reference>,
    /// The columns of the data that `column` was computed from, if it was.
    #[serde(default)]
    pub(crate) sources: Vec<String>,
    #[serde(default)]
    pub(crate) levels: LevelChoice,
}

impl Part {
    pub(crate) fn name(&self, level: &str) -> String {
        let label = &self.label;
        match self.coding {
            Coding::Numeric => label.clone(),
            Coding::Treatment => format!("{label}[T.{level}]"),
            Coding::Full => format!("{label}[{level}]"),
            Coding::Indicator => format!("{label}::{level}"),
        }
    }
}

/// One regressor, or one set of indicators. A column's name converts into a numeric term.
///
/// ```
/// use fextx::Term;
///
/// let sex_by_race = Term::categorical("sex").times(Term::categorical("race"));
/// let trend_by_state = Term::indicators("state").times("year");
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Term {
    pub(crate) parts: Vec<Part>,
}

impl Term {
    fn of(column: String, coding: Coding) -> Self {
        Self {
            parts: vec![Part {
                label: column.clone(),
                column,
                coding,
                reference: None,
                gives_way: None,
                sources: Vec::new(),
                levels: LevelChoice::default(),
            }],
        }
    }

    /// The column's numbers.
    pub fn numeric(column: impl Into<String>) -> Self {
        Self::of(column.into(), Coding::Numeric)
    }

    /// An indicator for each level but the reference, named like `sex[T.F]`.
    pub fn categorical(column: impl Into<String>) -> Self {
        Self::of(column.into(), Coding::Treatment)
    }

    /// An indicator for every level, named like `sex[F]`. If the regressors are collinear, that of
    /// a [reference](crate::Model::reference) which the model names is the first to go.
    pub fn indicators(column: impl Into<String>) -> Self {
        Self::of(column.into(), Coding::Full)
    }

    /// The interaction. Only the combinations of levels that occur get a column.
    #[must_use]
    pub fn times(mut self, other: impl Into<Self>) -> Self {
        self.parts.extend(other.into().parts);
        self
    }

    pub(crate) fn numbers(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter(|p| p.coding == Coding::Numeric).map(|p| p.column.as_str())
    }

    /// The columns of the data that the term is made from.
    pub(crate) fn sources(&self) -> impl Iterator<Item = &str> {
        self.parts
            .iter()
            .flat_map(|part| match &part.sources[..] {
                [] => std::slice::from_ref(&part.column),
                sources => sources,
            })
            .map(String::as_str)
    }

    /// Its name, without any level.
    pub(crate) fn name(&self) -> String {
        self.parts.iter().map(|part| part.label.as_str()).collect::<Vec<_>>().join(":")
    }

    /// The columns whose levels the term tells apart, sorted and each once.
    pub(crate) fn labels(&self) -> Vec<&str> {
        let parts = self.parts.iter().filter(|part| part.coding != Coding::Numeric);
        let mut columns: Vec<&str> = parts.map(|part| part.column.as_str()).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }
}

impl From<&str> for Term {
    fn from(column: &str) -> Self {
        Self::numeric(column)
    }
}

impl From<String> for Term {
    fn from(column: String) -> Self {
        Self::numeric(column)
    }
}
