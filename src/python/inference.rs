//! The bootstrap, the delta method and the tests of instruments, as dictionaries.

use pyo3::prelude::*;

use super::convert::{self, Dict, dict};
use crate::index::intern;
use crate::model::{Dual, Transform};
use crate::{AndersonRubin, BootstrapTest, Estimate, Fit, Instrumented, RankTest, Result, Test};

pub(super) fn instrumented<'py>(py: Python<'py>, iv: &Instrumented) -> Dict<'py> {
    let test = |found: Option<Test>| found.map(|found| convert::test(py, found)).transpose();
    let rank_test =
        |found: RankTest| -> Dict<'py> { Ok(dict!(py, found => [statistic, p_value, df])) };
    let stages = iv.first_stage.iter().map(|(name, found)| Ok((name, convert::test(py, *found)?)));
    let effective_f = match iv.effective_f {
        Some(found) => Some(dict!(py, found => [statistic, critical_value])),
        None => None,
    };
    Ok(dict!(py;
        first_stage: stages.collect::<PyResult<Vec<_>>>()?,
        sargan: test(iv.sargan)?,
        wu_hausman: test(iv.wu_hausman)?,
        hansen_j: test(iv.hansen_j)?,
        cragg_donald: iv.cragg_donald.map(rank_test).transpose()?,
        kleibergen_paap: iv.kleibergen_paap.map(rank_test).transpose()?,
        effective_f: effective_f
    ))
}

pub(super) fn bootstrap<'py>(py: Python<'py>, test: &BootstrapTest) -> Dict<'py> {
    Ok(dict!(py,
        test => [estimate, statistic, p_value, conf_low, conf_high, reps, enumerated, warnings]
    ))
}

pub(super) fn anderson_rubin<'py>(py: Python<'py>, found: &AndersonRubin) -> Dict<'py> {
    let all = convert::test(py, found.test)?;
    all.set_item("intervals", &found.intervals)?;
    Ok(all)
}

/// The delta method for a program whose columns are the names of parameters.
pub(super) fn delta_method(fit: &Fit<'_>, function: &Transform<String>) -> Result<Estimate> {
    let mut names = Vec::new();
    let function = function.renamed(|name| intern(&mut names, name.clone()));
    fit.delta_method(&names, |values| {
        // Each row carries the derivative in one of the parameters.
        let dual = |of: usize, row| Dual { value: values[of], slope: f64::from(row == of) };
        let read = |&of: &usize| (0..values.len()).map(|row| dual(of, row)).collect();
        let rows = function.evaluate(values.len(), read).unwrap_or_default();
        (rows.first().map_or(f64::NAN, |row| row.value), rows.iter().map(|row| row.slope).collect())
    })
}
