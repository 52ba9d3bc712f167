//! Named columns.

use super::Column;
use crate::error::{Error, Result};

/// Named, borrowed columns. Those that a model uses must be equally long.
///
/// ```
/// let (pay, firm) = ([1.0, 2.0, 4.0], ["a", "a", "b"]);
/// let frame = fextx::Frame::new().with("pay", &pay).with("firm", &firm);
/// ```
#[derive(Clone, Debug, Default)]
pub struct Frame<'a> {
    columns: Vec<(String, Column<'a>)>,
}

impl<'a> Frame<'a> {
    /// A frame with no columns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a column, in place of any with the same name.
    #[must_use]
    pub fn with(mut self, name: impl Into<String>, column: impl Into<Column<'a>>) -> Self {
        let name = name.into();
        self.columns.retain(|(known, _)| *known != name);
        self.columns.push((name, column.into()));
        self
    }

    pub(crate) fn column(&self, name: &str) -> Result<&Column<'a>> {
        let found = self.columns.iter().find(|(known, _)| known == name);
        let names = self.columns.iter().map(|(name, _)| name);
        found.map(|(_, column)| column).ok_or_else(|| Error::not_found("column", name, names))
    }

    /// The length that the named columns share. With no names, that of the first column.
    pub(crate) fn rows<'n>(&self, names: impl Iterator<Item = &'n str>) -> Result<usize> {
        let mut first = None;
        for name in names {
            let len = self.column(name)?.len();
            let (other, rows) = *first.get_or_insert((name, len));
            if len != rows {
                return Err(Error::column(
                    name,
                    format!("has {len} rows, but {other:?} has {rows}"),
                ));
            }
        }
        let any = || self.columns.first().map_or(0, |(_, column)| column.len());
        let rows = first.map_or_else(any, |(_, rows)| rows);
        if rows >= u32::MAX as usize {
            return Err(Error::Data(format!(
                "{rows} rows are too many for one frame; stream them"
            )));
        }
        Ok(rows)
    }
}
