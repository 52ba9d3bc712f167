//! Tables of levels as dictionaries of arrays.

use pyo3::prelude::*;
use pyo3::types::PyList;

use super::convert::{self, Dict, array, dict};
use crate::{Center, Error, Fit, Label, Level, RankedLevel, Result, Shrinkage};

pub(super) fn center(name: Option<&str>) -> Result<Option<Center>> {
    match name {
        None => Ok(None),
        Some("mean") => Ok(Some(Center::Mean)),
        Some("weighted") => Ok(Some(Center::Weighted)),
        Some(other) => Err(Error::not_found("center", other, ["mean", "weighted"])),
    }
}

/// The levels' values in each of the effect's columns.
pub(super) fn labels<'py, 'l>(
    py: Python<'py>,
    columns: &[&str],
    levels: impl ExactSizeIterator<Item = &'l Level<'l>>,
) -> PyResult<Bound<'py, PyList>> {
    let mut labels: Vec<Vec<Label>> = vec![Vec::with_capacity(levels.len()); columns.len()];
    for level in levels {
        labels.iter_mut().zip(level.labels()).for_each(|(column, label)| column.push(label));
    }
    let columns = columns.iter().zip(&labels).map(|(name, all)| convert::labels(py, name, all));
    PyList::new(py, columns.collect::<PyResult<Vec<_>>>()?)
}

pub(super) fn shrinkage<'py>(
    py: Python<'py>,
    fit: &Fit<'_>,
    effect: &str,
    shrinkage: &Shrinkage<'_>,
) -> Dict<'py> {
    let rows = || shrinkage.levels.iter();
    let levels = || rows().map(|row| &row.level);
    Ok(dict!(py, shrinkage => [variance, raw_variance, warnings];
        labels: labels(py, &fit.effect_columns(effect)?, levels())?,
        n: array(py, levels().map(|level| level.observations as i64)),
        estimate: array(py, levels().map(|level| level.estimate.value)),
        std_error: array(py, levels().map(|level| level.estimate.std_error)),
        shrunk: array(py, rows().map(|row| row.shrunk)),
        shrunk_sd: array(py, rows().map(|row| row.shrunk_sd)),
        reliability: array(py, rows().map(|row| row.reliability)),
        component: array(py, levels().map(|level| i64::from(level.component)))
    ))
}

pub(super) fn ranks<'py>(
    py: Python<'py>,
    fit: &Fit<'_>,
    effect: &str,
    ranks: &[RankedLevel<'_>],
) -> Dict<'py> {
    let levels = || ranks.iter().map(|row| &row.level);
    Ok(dict!(py;
        labels: labels(py, &fit.effect_columns(effect)?, levels())?,
        rank: array(py, ranks.iter().map(|row| row.rank as i64)),
        rank_low: array(py, ranks.iter().map(|row| row.rank_low as i64)),
        rank_high: array(py, ranks.iter().map(|row| row.rank_high as i64)),
        warnings: Vec::from_iter(fit.doubt_of_small_levels(levels()))
    ))
}
