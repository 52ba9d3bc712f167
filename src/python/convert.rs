//! The crate's results as dictionaries and arrays.

use numpy::{PyArray1, PyArray2, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict, PyList};

use crate::variance::{check_alpha, critical_value};
use crate::{Error, Estimate, Family, Glm, Kernel, Label, Solver, Summary, Test, Unidentified};

pub(super) type Dict<'py> = PyResult<Bound<'py, PyDict>>;

/// A dictionary of the listed fields of a value, if one is given, and of further keys.
macro_rules! dict {
    ($py:expr $(, $source:expr => [$($field:ident),*])? $(; $($key:ident: $value:expr),*)?) => {{
        let dict = pyo3::types::PyDict::new($py);
        $($(dict.set_item(pyo3::intern!($py, stringify!($field)), &$source.$field)?;)*)?
        $($(dict.set_item(pyo3::intern!($py, stringify!($key)), $value)?;)*)?
        dict
    }};
}
pub(super) use dict;

pub(super) fn from_json<T: serde::de::DeserializeOwned>(text: &str) -> PyResult<T> {
    Ok(serde_json::from_str(text)
        .map_err(|error| Error::Model(format!("an option is not valid: {error}")))?)
}

pub(super) fn array<T: numpy::Element>(
    py: Python<'_>,
    values: impl Iterator<Item = T>,
) -> Bound<'_, PyArray1<T>> {
    PyArray1::from_iter(py, values)
}

pub(super) fn square(py: Python<'_>, entries: Vec<f64>) -> PyResult<Bound<'_, PyArray2<f64>>> {
    let order = entries.len().isqrt();
    PyArray1::from_vec(py, entries).reshape([order, order])
}

/// Estimates with their errors and intervals.
pub(super) fn intervals(
    py: Python<'_>,
    rows: impl Iterator<Item = Estimate> + Clone,
    alpha: f64,
) -> Dict<'_> {
    check_alpha(alpha)?;
    let mut last = (f64::NAN, f64::NAN);
    let mut margin = |row: Estimate| {
        if row.df != last.0 {
            last = (row.df, critical_value(alpha, row.df));
        }
        last.1 * row.std_error
    };
    Ok(dict!(py;
        estimate: array(py, rows.clone().map(|row| row.value)),
        std_error: array(py, rows.clone().map(|row| row.std_error)),
        conf_low: array(py, rows.clone().map(|row| row.value - margin(row))),
        conf_high: array(py, rows.map(|row| row.value + margin(row)))
    ))
}

/// The same with t statistics and p-values.
pub(super) fn table(
    py: Python<'_>,
    rows: impl Iterator<Item = Estimate> + Clone,
    alpha: f64,
) -> Dict<'_> {
    let table = intervals(py, rows.clone(), alpha)?;
    table.set_item("statistic", array(py, rows.clone().map(|row| row.statistic())))?;
    table.set_item("p_value", array(py, rows.map(|row| row.p_value())))?;
    Ok(table)
}

pub(super) fn test(py: Python<'_>, test: Test) -> Dict<'_> {
    Ok(dict!(py, test => [statistic, p_value, df_num, df_denom]))
}

pub(super) fn unidentified<'py>(py: Python<'py>, causes: &Unidentified) -> Dict<'py> {
    Ok(dict!(py, causes => [unseen, unseen_in, unlinked, aliased, infinite]))
}

/// One column's labels, which all have one type.
pub(super) fn labels<'py>(py: Python<'py>, column: &str, labels: &[Label]) -> Dict<'py> {
    macro_rules! values {
        ($pattern:pat => $value:expr) => {
            array(
                py,
                labels.iter().filter_map(|l| if let $pattern = *l { Some($value) } else { None }),
            )
            .into_any()
        };
    }
    let (values, tick) = match labels.first() {
        Some(Label::Bool(_)) => (values!(Label::Bool(value) => value), None),
        Some(Label::Int(_)) => (values!(Label::Int(value) => value), None),
        Some(Label::UInt(_)) => (values!(Label::UInt(value) => value), None),
        Some(Label::Float(_)) => (values!(Label::Float(value) => value), None),
        Some(Label::Time { nanoseconds_per_tick: tick, .. }) => {
            (values!(Label::Time { ticks, .. } => ticks), Some(*tick))
        }
        Some(Label::Text(_)) | None => {
            (PyList::new(py, labels.iter().map(Label::to_string))?.into_any(), None)
        }
    };
    Ok(dict!(py; column: column, values: values, nanoseconds_per_tick: tick))
}

fn glm<'py>(py: Python<'py>, glm: &Glm, summary: &Summary) -> Dict<'py> {
    let family = match glm.family {
        Family::Gaussian => "gaussian",
        Family::Poisson => "poisson",
        Family::Logit => "logit",
        Family::Probit => "probit",
        Family::NegativeBinomial => "negbin",
        Family::Gamma => "gamma",
    };
    let correction = match &glm.bias_correction {
        Some(own) => Some(dict!(py, own => [lags, unit, adjusted_errors])),
        None => None,
    };
    Ok(dict!(py,
        glm => [loglik, loglik_null, deviance, pearson, pseudo_r2, dispersion, theta, theta_std_error,
            iterations, is_count, separated_terms];
        aic: summary.aic(),
        bic: summary.bic(),
        family: family,
        bias_correction: correction
    ))
}

pub(super) fn summary<'py>(py: Python<'py>, summary: &Summary) -> Dict<'py> {
    let Summary { sample, inference, solver, .. } = summary;
    let optional = |found: Option<Test>| found.map(|found| test(py, found)).transpose();
    let iv = summary.iv.as_ref().map(|iv| super::inference::instrumented(py, iv));
    let kernel = inference.kernel.map(|kernel| match kernel {
        Kernel::Uniform => "uniform",
        Kernel::Bartlett => "bartlett",
    });
    let name = match solver.name {
        Solver::Auto | Solver::Cholesky => "cholesky",
        Solver::Qr => "qr",
        Solver::Sparse => "sparse",
        Solver::Iterative => "iterative",
    };
    Ok(dict!(py,
        summary => [outcome, terms, dropped_terms, effects, components, nobs, rank, df_resid, rss, sigma2, residual_sd, r2,
            adj_r2, r2_within, outcome_mean, outcome_sd, timings, warnings];
        f_test: optional(summary.f_test)?,
        iv: iv.transpose()?,
        glm: summary.glm.as_ref().map(|own| glm(py, own, summary)).transpose()?,
        sample: dict!(py, sample => [rows, used, excluded, incomplete, zero_weight, singletons, disconnected, perfect_fit, separated,
            treated_throughout, without_controls, never_treated];
            missing: sample.missing.clone().into_py_dict(py)?,
            infinite: sample.infinite.clone().into_py_dict(py)?),
        inference: dict!(py, inference => [name, k, df, clusters, k_factor, g_factor, lag, unit_leverage, clipped, nested, cutoff];
            kernel: kernel),
        solver: dict!(py, solver => [residual, iterations, eliminated, reduced_order]; name: name)
    ))
}
