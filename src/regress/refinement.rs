//! The triangular factor R of the variables net of the effects, to the accuracy of a QR decomposition.
//!
//! R first comes from the normal equations, which square the condition number. Where that could
//! cost digits, the rows are read again as Z = (V - FΘ) R⁻¹. Z is nearly orthonormal, so its own
//! factor is accurate, and so is the product of the two.
//!
//! Reading all of Z takes `rows × variables²` multiplications. With hundreds of variables, or
//! wide categorical ones, only the doubtful columns are read, and the others are taken to be
//! orthonormal among themselves.

use super::system::{ROUNDING, System};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{cholesky_above, cholesky_dropping, invert_upper, product};
use crate::matrix::{Matrix, axpy, dot};
use crate::normal::{Projected, ProjectedWithDesign};
use crate::rows::Rows;
use crate::thresholds::Threshold;

/// The share of a sum of squares below which the normal equations cannot tell it from zero.
const UNRESOLVED: f64 = 1e-11;
/// The relative error that the first factor may have without being refined.
const TOLERATED: f64 = 5e-12;
/// The same for one column, where not all can be read.
const TOLERATED_IN_PART: f64 = 1e-10;
/// The multiplications, in millions, that a round may take.
const BUDGET: Threshold = Threshold::new(200_000);
/// So many variables are read whole whatever it costs.
const FEW_VARIABLES: Threshold = Threshold::new(256);
/// So many doubtful regressors are read whatever it costs.
const FEW_DOUBTFUL: usize = 32;
/// The most coefficients, 64 MB, of the columns that are read where Θ is implicit.
const WIDE_CELLS: usize = 1 << 23;
/// What is left of a regressor is of no use to any model below this share of its floor.
const SHARE_OF_FLOOR: f64 = 0.01;
/// Each round gains about as many digits as the first factor had.
const MOST_ROUNDS: usize = 3;

/// R made invertible: a variable that vanished keeps its own scale, and no other leans on it.
struct Basis {
    vanished: Vec<bool>,
    upper: Matrix,
    inverse: Matrix,
}

impl Basis {
    fn new(r: &Matrix, vanished: Vec<bool>, squares: &[f64], control: &Control) -> Result<Self> {
        let mut upper = r.clone();
        for j in (0..upper.rows).filter(|&j| vanished[j]) {
            upper.row_mut(j).fill(0.0);
            upper[(j, j)] = if squares[j] > 0.0 { squares[j].sqrt() } else { 1.0 };
        }
        Ok(Self { vanished, inverse: invert_upper(&upper, control)?, upper })
    }
}

/// Replaces the cross-products in `system.r` by their factor. `squares` is the diagonal of V'WV.
pub(super) fn factor(
    system: &mut System,
    squares: &[f64],
    rows: &Rows<'_>,
    control: &Control,
) -> Result<()> {
    let m = squares.len();
    // Rounding errors are in proportion to what was subtracted, which large effects inflate.
    let sizes: Vec<f64> = system.norms.iter().map(|norms| norms.with_effects.powi(2)).collect();
    for (j, size) in sizes.iter().enumerate() {
        if system.r[(j, j)] <= UNRESOLVED * size {
            (0..m).for_each(|i| (system.r[(i, j)], system.r[(j, i)]) = (0.0, 0.0));
        }
    }
    let vanished = cholesky_dropping(&mut system.r, UNRESOLVED, control)?;
    let mut basis = Basis::new(&system.r, vanished, squares, control)?;
    let unit = system.effects.report().residual.max(f64::EPSILON);
    let inflation = |j: usize| sizes[j] * dot(basis.inverse.row(j), basis.inverse.row(j));
    let is_sound = |j: usize| unit * inflation(j).max(1.0) <= TOLERATED;
    if (0..m).all(|j| is_sound(j) && !(basis.vanished[j] && squares[j] > 0.0)) {
        return Ok(());
    }

    let affordable = (1e6 * BUDGET.get() as f64 / rows.count() as f64).sqrt() as usize;
    let mut chosen: Vec<usize> = (0..m).collect();
    if m > affordable.max(FEW_VARIABLES.get()) || system.is_wide() {
        let room = if system.is_wide() { WIDE_CELLS / system.design.layout.order() } else { m };
        let errors: Vec<f64> = basis.inverse.squares(|j| unit * sizes[j]);
        chosen = doubtful(system, &basis, &errors, affordable.min(room).max(FEW_DOUBTFUL));
        let unread = (0..m).filter(|j| !chosen.contains(j) && !basis.vanished[*j]);
        system.doubt = Some(unread.map(|j| errors[j]).fold(0.0, f64::max));
    }
    for _ in 0..MOST_ROUNDS {
        if chosen.is_empty() {
            break;
        }
        control.announce("refining");
        system.reserve_lifted(3 * chosen.len(), "refining ill-conditioned regressors", control)?;
        let mut second = match chosen.len() == m {
            true => reread_all(system, &basis, rows, control)?,
            false => reread_some(system, &basis, &chosen, rows, control)?,
        };
        let least = |j: usize| {
            let noise =
                if chosen.len() == m { 0.0 } else { noise(system, j) / basis.upper[(j, j)] };
            (ROUNDING * second[(j, j)]).max(noise * noise)
        };
        let least: Vec<f64> = (0..m).map(least).collect();
        cholesky_above(&mut second, &least, control)?;
        system.r = product(second.view(), basis.upper.view());
        let length = |j: usize| (0..=j).map(|i| second[(i, j)].powi(2)).sum::<f64>().sqrt();
        let is_settled = |&j: &usize| {
            // An outcome is followed down to its rounding, since nothing drops it on the way.
            let floor = if is_outcome(system, j) { system.rounding(j) } else { system.floors[j] };
            length(j) * basis.upper[(j, j)] <= floor || second[(j, j)] > 0.1 * length(j)
        };
        let unsettled: Vec<usize> = (0..m).filter(|j| !is_settled(j)).collect();
        if unsettled.is_empty() {
            break;
        }
        chosen.extend(unsettled);
        chosen.sort_unstable();
        chosen.dedup();
        let vanished = (0..m).map(|j| system.r[(j, j)] <= ROUNDING * squares[j].sqrt()).collect();
        basis = Basis::new(&system.r, vanished, squares, control)?;
    }
    Ok(())
}

fn is_outcome(system: &System, variable: usize) -> bool {
    system.design.roles.iter().any(|roles| roles.outcome == variable)
}

/// The norm at or below which what is left of a variable gets no row of R, where only some columns
/// are read. Rounding error would take a share of the later columns there, and the unread ones would
/// no longer be orthonormal once that row had vanished.
fn noise(system: &System, variable: usize) -> f64 {
    let own = match is_outcome(system, variable) {
        true => system.rounding(variable),
        false => SHARE_OF_FLOOR * system.floors[variable],
    };
    own.max(ROUNDING * system.norms[variable].centred)
}

/// The columns of Z to read: up to `most` doubtful ones, the worst first, and then every outcome.
fn doubtful(system: &System, basis: &Basis, errors: &[f64], most: usize) -> Vec<usize> {
    let (design, weighted) = (&system.design, system.design.layout.working.is_weighted());
    let doubt = |j: usize| match (basis.vanished[j], design.variables[j].is_indicator) {
        _ if system.norms[j].centred == 0.0 => 0.0,
        (false, _) => errors[j],
        (true, false) => f64::INFINITY,
        // So little of an indicator can be left only by very light rows.
        (true, true) if weighted => 2.0 * TOLERATED_IN_PART,
        (true, true) => 0.0,
    };
    let mut chosen: Vec<usize> = (0..errors.len()).collect();
    chosen.retain(|&j| doubt(j) > TOLERATED_IN_PART);
    chosen.sort_by(|&a, &b| doubt(b).total_cmp(&doubt(a)));
    chosen.truncate(most);
    if !chosen.is_empty() {
        chosen.extend(design.roles.iter().map(|roles| roles.outcome));
    }
    chosen.sort_unstable();
    chosen.dedup();
    chosen
}

/// Z'WZ, once what is left of the effects has been taken out of Z and into Θ.
fn reread_all(
    system: &mut System,
    basis: &Basis,
    rows: &Rows<'_>,
    control: &Control,
) -> Result<Matrix> {
    let layout = system.design.layout.clone();
    let gram =
        rows.run(&Projected { layout, coefficients: system.lift(&basis.inverse) }, control)?;
    take_out_effects(system, &gram.sums, &gram.products, &basis.upper, control)
}

/// The same from the `chosen` columns of Z alone.
fn reread_some(
    system: &mut System,
    basis: &Basis,
    chosen: &[usize],
    rows: &Rows<'_>,
    control: &Control,
) -> Result<Matrix> {
    let (m, layout) = (basis.upper.rows, system.design.layout.clone());
    let pass =
        ProjectedWithDesign { layout, coefficients: system.lift(&basis.inverse.select(chosen)) };
    let (gram, with_dense) = rows.run(&pass, control)?;
    drop(pass);

    // (V - FΘ)'WZ, and from that the products of every column of Z with the chosen ones.
    let mut with_variables =
        system.theta().transposed_times(&gram.sums, chosen.len(), control)?.scaled(-1.0);
    for (j, variable) in system.design.variables.iter().enumerate() {
        for &coordinate in &variable.coordinates {
            let sums = match coordinate.checked_sub(system.design.layout.dense_offset) {
                Some(dense) => with_dense.row(dense),
                None => gram.sums.row(coordinate),
            };
            axpy(with_variables.row_mut(j), 1.0, sums);
        }
    }
    let with_all = product(basis.inverse.view().transpose(), with_variables.view());

    let own_rows = Matrix::from_fn(chosen.len(), m, |s, j| basis.upper[(chosen[s], j)]);
    let among = take_out_effects(system, &gram.sums, &gram.products, &own_rows, control)?;
    let mut products = Matrix::from_fn(m, m, |i, j| f64::from(i == j && !basis.vanished[j]));
    for (s, &j) in chosen.iter().enumerate() {
        for i in (0..m).filter(|&i| !basis.vanished[i]) {
            (products[(i, j)], products[(j, i)]) = (with_all[(i, s)], with_all[(i, s)]);
        }
    }
    for (s, &j) in chosen.iter().enumerate() {
        chosen.iter().enumerate().for_each(|(t, &i)| products[(i, j)] = among[(t, s)]);
    }
    Ok(products)
}

/// The `products` of some columns of Z, net of the effects. Those are found from the columns' `sums`
/// by level, and join Θ through the columns' rows of R.
fn take_out_effects(
    system: &mut System,
    sums: &Matrix,
    products: &Matrix,
    rows_of_r: &Matrix,
    control: &Control,
) -> Result<Matrix> {
    let count = rows_of_r.rows;
    let left = sums.resized(system.design.layout.levels(), count);
    let correction = system.effects.solve(&left, control)?;
    system.theta.correct(&system.design, &left, &correction, rows_of_r);
    let mut products = products.resized(count, count);
    products.add_scaled(-1.0, &product(correction.view().transpose(), left.view()));
    Ok(products.symmetrised())
}
