//! The rows that a model leaves out before it looks at their values.

use super::scan;
use crate::control::Control;
use crate::data::Frame;
use crate::error::{Error, Result};
use crate::index::{Subset, index_column};
use crate::matrix::tabulate;

/// For each row, whether it is outside the subset. Empty if the model takes every row.
pub(super) fn excluded(frame: &Frame<'_>, subset: &Subset, control: &Control) -> Result<Vec<bool>> {
    let mut excluded = Vec::new();
    if let Some((name, level)) = &subset.level {
        let (codes, levels, _) = index_column(name, frame.column(name)?, control)?;
        let wanted = levels.find(&level.label(0));
        excluded = tabulate(codes.len(), |row| Some(codes.get(row)) != wanted);
    }
    if let Some(name) = &subset.condition {
        let column = frame.column(name)?;
        scan::scan(name, column, control)?;
        let is_no_truth = |value: f64| value.is_finite() && value != 0.0 && value != 1.0;
        if scan::mark(column, &mut Vec::new(), is_no_truth) > 0 {
            return Err(Error::column(name, "chooses the rows, so it must be true or false"));
        }
        scan::mark(column, &mut excluded, |value| value != 1.0);
    }
    Ok(excluded)
}
