//! Decides the rank: finds the dependence that the pattern does not show, among three effects or slopes.
//!
//! Each solver meets the null space in its own order. So that all ground the same levels, its
//! vectors are brought to echelon form from the last level backwards. That grounds each level that
//! depends on the ones before it, as a Cholesky factorisation in natural order does.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::direct::Factorisation;
use super::iterative::{Iteration, Outcome, Preconditioner, Scaling, Supervisor};
use super::plan::Direct;
use super::schur::{Crossing, Schur};
use super::sets::Sets;
use super::state::SolverState;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::{Matrix, axpy};
use crate::random::jitter;

/// Entries below this share of a null vector's largest are always taken as rounding.
const LEAST_NOISE: f64 = 1e-7;
/// And those above this share never are.
const MOST_NOISE: f64 = 1e-3;
/// How far a believable size must exceed an estimate of the error.
const MARGIN: f64 = 100.0;
/// The fewest and the most null vectors that are dense at one time.
const FIRST_BATCH: usize = 4;
const BATCH: usize = 64;

/// A null vector's entries in ascending order of level, in units of its error. All exceed one.
type Null = Vec<(u32, f64)>;

/// Factors `S`, and adds the dependent levels to `grounded`.
pub(super) fn factor_and_ground(
    state: &mut SolverState,
    method: Direct,
    grounded: &mut Vec<bool>,
    control: &Control,
) -> Result<Arc<Factorisation>> {
    if !state.schur.may_hide_dependence() {
        return state.factorise_settled(method, grounded, control);
    }
    let keep = |state: &mut SolverState, factor| Ok(state.factor.insert(Arc::new(factor)).clone());
    let with = |levels: &[usize]| {
        let mut all = grounded.clone();
        levels.iter().for_each(|&j| all[j] = true);
        all
    };
    let factor = state.factorise(method, grounded, false, control)?;
    let found = factor.dependent(grounded);
    if found.is_empty() {
        return keep(state, factor);
    }
    let last = canonical_levels(&factor, &state.schur, &found, control)?;
    let (as_found, canonical) = (with(&found), with(&last));
    if as_found == canonical && method != Direct::Qr {
        *grounded = canonical;
        return keep(state, factor);
    }
    drop(factor);
    if last.len() == found.len() {
        let factor = state.factorise(method, &canonical, false, control)?;
        if factor.dependent(&canonical).is_empty() {
            *grounded = canonical;
            return keep(state, factor);
        }
    }
    // Rounding has blurred the null vectors. The levels first found still fix them, and the rank.
    *grounded = as_found;
    state.factorise_settled(method, grounded, control)
}

/// The levels at which the null vectors of a factor end, given the `dependent` ones that it met.
fn canonical_levels(
    factor: &Factorisation,
    schur: &Schur,
    dependent: &[usize],
    control: &Control,
) -> Result<Vec<usize>> {
    let project = |x: &Matrix| {
        let mut part = schur.times(x, control)?;
        factor.solve(&mut part, control)?;
        part.data.iter_mut().zip(x.data.iter()).for_each(|(part, x)| *part = x - *part);
        Result::Ok(part)
    };
    let null_vectors = |x: &Matrix| {
        let rough = project(x)?;
        Result::Ok(sparsify(&rough, &project(&rough)?))
    };
    // Many dependences are mostly small ones, which a few random vectors show all at once.
    for count in [FIRST_BATCH, BATCH].into_iter().filter(|&count| 4 * count < dependent.len()) {
        let mut random = Matrix::zeros(schur.order(), count);
        for &j in dependent {
            random.row_mut(j).iter_mut().zip(0..).for_each(|(entry, k)| *entry = jitter(j, k));
        }
        let mut levels = Vec::new();
        for piece in pieces(&null_vectors(&random)?, schur) {
            levels.extend(last_levels(piece, control)?);
        }
        if levels.len() == dependent.len() {
            return Ok(levels);
        }
    }
    let (mut vectors, mut held) = (Vec::new(), 0);
    for batch in dependent.chunks(BATCH) {
        let units = Matrix::from_fn(schur.order(), batch.len(), |j, k| f64::from(j == batch[k]));
        let found = null_vectors(&units)?;
        held += found.iter().map(|vector| size_of_val(&vector[..]) as u64).sum::<u64>();
        control.reserve(held, "finding the dependent levels", "drop a redundant effect")?;
        vectors.extend(found);
    }
    last_levels(vectors, control)
}

/// What a search for dependent levels came to.
pub(super) enum Search {
    /// It grounded some, and saw no sign of more.
    Found,
    /// What is left of a random vector is rounding.
    Exhausted,
    Stalled,
}

/// Grounds dependent levels by projecting random vectors on the null space, from the `drawn`th on.
///
/// A few random null vectors end at the last few dependent levels of each of their pieces, so the
/// rounds need not know how many there are.
pub(super) fn iterate_and_ground(
    supervisor: &mut dyn Supervisor,
    preconditioner: &impl Preconditioner,
    diagonal: &[f64],
    grounded: &mut [bool],
    mut drawn: usize,
    control: &Control,
) -> Result<Search> {
    let mut count = FIRST_BATCH;
    loop {
        let scaling = Scaling { diagonal, grounded };
        let mut iteration = Iteration { supervisor, preconditioner, scaling, control, steps: 0 };
        let mut project = |mut x: Matrix| {
            let (mut zeros, probes) = (Matrix::zeros(x.rows, x.cols), x.cols);
            let outcome = iteration.solve(&mut zeros, &mut x, probes)?;
            Result::Ok((outcome == Outcome::Converged).then_some(x))
        };
        let Some(rough) = project(scaling.probes(drawn, count))? else {
            return Ok(Search::Stalled);
        };
        if !(0..count).any(|k| scaling.is_left(|j| rough[(j, k)])) {
            return Ok(Search::Exhausted);
        }
        let Some(refined) = project(rough.clone())? else { return Ok(Search::Stalled) };
        let mut most = 0;
        for piece in pieces(&sparsify(&rough, &refined), supervisor.schur()) {
            let levels = last_levels(piece, control)?;
            levels.iter().for_each(|&j| grounded[j] = true);
            most = most.max(levels.len());
        }
        match most {
            0 => return Ok(Search::Exhausted),
            _ if most < count => return Ok(Search::Found),
            _ => (drawn, count) = (drawn + count, BATCH.min(4 * count)),
        }
    }
}

/// Cuts null vectors into pieces that share no row of the data, each of which is a null vector too.
///
/// Islands, and other dependences among a few levels each, then come out of the same few vectors.
fn pieces(vectors: &[Null], schur: &Schur) -> Vec<Vec<Null>> {
    let mut values = Matrix::zeros(schur.order(), vectors.len());
    let mut moves = vec![false; schur.order()];
    for (k, vector) in vectors.iter().enumerate() {
        for &(j, value) in vector {
            (values[(j as usize, k)], moves[j as usize]) = (value, true);
        }
    }
    let (mut sets, mut sums) = (Sets::new(schur.order()), vec![0.0; vectors.len()]);
    for (g, total) in schur.eliminated().weights().iter().enumerate() {
        let moving = || schur.eliminated().entries(g).filter(|&(j, _)| moves[j]);
        let Some((first, _)) = moving().next() else { continue };
        sums.fill(0.0);
        moving().for_each(|(j, weight)| axpy(&mut sums, weight, values.row(j)));
        // An eliminated level that stands still links nothing.
        if sums.iter().any(|sum| sum.abs() > total / MARGIN) {
            moving().for_each(|(j, _)| _ = sets.join(first as u32, j as u32));
        }
    }
    for Crossing { top, left, table } in schur.crossings() {
        for i in (0..table.rows()).filter(|i| moves[top + i]) {
            let others = table.columns(i).iter().map(|&l| left + l as usize);
            others.filter(|&l| moves[l]).for_each(|l| _ = sets.join((top + i) as u32, l as u32));
        }
    }
    let (classes, mut pieces) = (sets.into_partition().classes, BTreeMap::new());
    for (k, vector) in vectors.iter().enumerate() {
        for &entry in vector {
            let piece = pieces.entry(classes[entry.0 as usize]);
            piece.or_insert_with(|| vec![Null::new(); vectors.len()])[k].push(entry);
        }
    }
    pieces.into_values().collect()
}

/// The columns that a second projection left nearly as they were, without their rounding.
fn sparsify(rough: &Matrix, refined: &Matrix) -> Vec<Null> {
    let (mut largest, mut change) = (vec![0.0f64; rough.cols], vec![0.0f64; rough.cols]);
    for j in 0..rough.rows {
        for (k, (before, after)) in rough.row(j).iter().zip(refined.row(j)).enumerate() {
            largest[k] = largest[k].max(after.abs());
            change[k] = change[k].max((after - before).abs());
        }
    }
    let unit = |(&largest, &change): (&f64, &f64)| {
        let noise = (MARGIN * change).min(MOST_NOISE * largest).max(LEAST_NOISE * largest);
        if change < largest { noise } else { f64::INFINITY }
    };
    let units: Vec<f64> = largest.iter().zip(&change).map(unit).collect();
    let mut vectors = vec![Null::new(); rough.cols];
    for j in 0..rough.rows {
        for ((vector, unit), value) in vectors.iter_mut().zip(&units).zip(refined.row(j)) {
            if value.abs() > *unit {
                vector.push((j as u32, value / unit));
            }
        }
    }
    vectors
}

/// The levels at which the vectors end, once no two of them end at the same one.
fn last_levels(vectors: Vec<Null>, control: &Control) -> Result<Vec<usize>> {
    fn file(vector: Null, by_end: &mut BTreeMap<u32, Vec<Null>>) {
        if vector.iter().any(|entry| entry.1.abs() > MARGIN) {
            by_end.entry(vector[vector.len() - 1].0).or_default().push(vector);
        }
    }
    let end = |vector: &Null| vector[vector.len() - 1].1;
    let (mut by_end, mut levels) = (BTreeMap::new(), Vec::new());
    vectors.into_iter().for_each(|vector| file(vector, &mut by_end));
    while let Some((level, mut rivals)) = by_end.pop_last() {
        control.check()?;
        levels.push(level as usize);
        rivals.sort_by(|a, b| end(a).abs().total_cmp(&end(b).abs()));
        if let Some((pivot, others)) = rivals.split_last() {
            for other in others {
                file(subtract(other, end(other) / end(pivot), pivot), &mut by_end);
            }
        }
    }
    Ok(levels)
}

/// `a - ratio * b`, without the last entry, which cancels.
fn subtract(a: &Null, ratio: f64, b: &Null) -> Null {
    let (mut i, mut k, mut out) = (0, 0, Null::new());
    while i + 1 < a.len() || k + 1 < b.len() {
        let (level, mut value) = (a[i].0.min(b[k].0), 0.0);
        if a[i].0 == level {
            value += a[i].1;
            i += 1;
        }
        if b[k].0 == level {
            value -= ratio * b[k].1;
            k += 1;
        }
        if value.abs() > 1.0 {
            out.push((level, value));
        }
    }
    out
}
