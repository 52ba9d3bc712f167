//! Checks that the parts of loaded estimates fit together, so that no later index is out of range.

use std::sync::PoisonError;

use super::damaged;
use crate::data::Kind;
use crate::design::Layout;
use crate::error::Result;
use crate::fit::{Estimates, Parameters};
use crate::index::{Codebook, Factor, Levels, Schema};
use crate::matrix::Matrix;

/// The most columns in a combined factor. Its parts are found by recursion.
const MOST_PARTS: usize = 256;

fn require(holds: bool, part: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(format!("its {part} do not fit the rest"))) }
}

fn has_shape(matrix: &Matrix, rows: usize, cols: usize) -> bool {
    (matrix.rows, matrix.cols) == (rows, cols) && rows.checked_mul(cols) == Some(matrix.data.len())
}

pub(super) fn check(estimates: &Estimates) -> Result<()> {
    let Estimates { summary, coefficients, covariance, parameters, .. } = estimates;
    let terms = summary.terms.len();
    require(coefficients.len() == terms && has_shape(covariance, terms, terms), "coefficients")?;
    check_factors(&parameters.schema, &parameters.codebook)?;
    check_layout(&parameters.layout, &parameters.schema, &parameters.codebook)?;
    check_parameters(parameters)?;
    require(summary.effects.len() == parameters.layout.effects, "effects")?;
    let errors = estimates.level_errors.lock().unwrap_or_else(PoisonError::into_inner);
    let lens = errors.iter().flat_map(|errors| [errors.std_errors.len(), errors.notes.len()]);
    require(lens.into_iter().all(|len| len == parameters.layout.levels()), "levels' errors")
}

fn check_factors(schema: &Schema, codebook: &Codebook) -> Result<()> {
    let count = schema.factors.len();
    require(codebook.levels.len() == count && codebook.declared.len() == count, "labels")?;
    let declared = codebook.declared.iter().flatten().map(|declared| &declared.levels);
    let mut lists = codebook.levels.iter().chain(declared);
    require(!lists.any(|levels| matches!(levels, Levels::Keys(Kind::Time(..=0), _))), "times")?;

    // For each factor so far, its number of columns.
    let mut parts: Vec<usize> = Vec::new();
    for (factor, levels) in schema.factors.iter().zip(&codebook.levels) {
        parts.push(match (factor, levels) {
            (Factor::Unused, _) => 0,
            (Factor::Column(_) | Factor::Cohort(_), _) => 1,
            (&Factor::Pair(left, right), Levels::Keys(_, keys)) => {
                let earlier = parts.get(left).is_some_and(|count| (1..MOST_PARTS).contains(count));
                require(earlier && parts.get(right) == Some(&1), "combined factors")?;
                let is_known = |&key: &u64| {
                    key >> 32 < codebook.len(left) as u64
                        && (key as u32 as usize) < codebook.len(right)
                };
                require(keys.iter().all(is_known), "combined levels")?;
                parts[left] + 1
            }
            (Factor::Pair(..), Levels::Text(_)) => return require(false, "combined levels"),
        });
    }
    Ok(())
}

fn check_layout(layout: &Layout, schema: &Schema, codebook: &Codebook) -> Result<()> {
    let are_numbers = |numbers: &[usize]| numbers.iter().all(|&n| n < schema.numbers.len());
    let dense_end = layout.dense_offset.checked_add(layout.dense.len());
    require(dense_end.is_some() && !layout.dense.is_empty(), "coordinates")?;
    require(layout.dense.iter().all(|dense| are_numbers(&dense.numbers)), "coordinates")?;
    require(layout.effects <= layout.keyed.len(), "effects")?;
    let mut end = 0;
    for (place, block) in layout.keyed.iter().enumerate() {
        let is_read = schema.factors.get(block.factor).is_some_and(|f| *f != Factor::Unused);
        require(
            is_read && block.levels == codebook.len(block.factor) && block.levels > 0,
            "levels",
        )?;
        // A categorical regressor may follow the gap of one that only an instrument had.
        let follows = block.offset == end || (place >= layout.effects && block.offset > end);
        let fits = block.offset.checked_add(block.levels).is_some_and(|e| e <= layout.dense_offset);
        require(follows && fits && are_numbers(&block.scale), "coordinates")?;
        let is_named = |&number: &usize| schema.numbers[number].is_some();
        let is_slope = block.scale.len() <= 1 && block.scale.iter().all(is_named);
        require(place >= layout.effects || is_slope, "slopes")?;
        end = block.range().end;
    }
    Ok(())
}

fn check_parameters(parameters: &Parameters) -> Result<()> {
    let Parameters { layout, references, probes, .. } = parameters;
    let (effects, levels) = (layout.effects(), layout.levels());
    require(parameters.values.len() == layout.order(), "estimates")?;
    require([0, layout.order()].contains(&parameters.aliases.len()), "dropped regressors")?;
    let mut listed = parameters.listed.clone();
    listed.sort_unstable();
    require(listed.into_iter().eq(0..effects.len()), "effects")?;
    let mut own = effects.iter().zip(references);
    let in_range = own.all(|(effect, reference)| effect.range().contains(reference));
    require(references.len() == effects.len() && in_range, "references")?;
    let lens = [parameters.counts.len(), parameters.grounded.len(), parameters.components.len()];
    require(lens == [levels; 3], "levels")?;
    let Parameters { units, vanished, .. } = parameters;
    let are_levels = vanished.is_sorted() && vanished.iter().all(|&level| level < levels);
    require([0, levels].contains(&units.len()) && are_levels, "slopes")?;
    let no_probes = has_shape(probes, 0, 0);
    require(
        no_probes || (levels > 0 && probes.cols > 0 && has_shape(probes, levels, probes.cols)),
        "null vectors",
    )
}
