//! Grounded levels that carry very little of their component's weight.
//!
//! The solvers leave out a grounded level's own equation, so they place the other levels against it
//! through the sum of all the other equations. That sum cancels down to the grounded level's
//! weight, and loses as many digits as that is a small share of the whole.

use super::graph::Graph;
use super::schur::Schur;
use crate::error::{Error, Result};
use crate::matrix::Matrix;

/// Below this share of the weight, the loss could show in the tenth digit.
const LIGHT: f64 = 1e-6;

/// Refuses a component whose grounded levels are lost in the rounding of the others.
///
/// Returns for each component whether they are light.
pub(super) fn find_light(schur: &Schur, graph: &Graph) -> Result<Vec<bool>> {
    let mut weights = vec![(0.0, 0.0); graph.class_count];
    for (j, &class) in graph.classes.iter().enumerate() {
        let (held, total) = &mut weights[class as usize];
        *total += schur.weights()[j];
        *held += if graph.grounded[j] { schur.weights()[j] } else { 0.0 };
    }
    if let (Some(_), Some(unlinked)) = (schur.matrix().slopes(), weights.last_mut()) {
        // The last class is no component, and has no reference.
        *unlinked = (1.0, 1.0);
    }
    let light = |(held, total): (f64, f64)| match held / total {
        share if share < 8.0 * schur.noise() => Err(Error::Solver(format!(
            "a reference level has only {share:.0e} of its effect's weight, too little to measure \
             the other levels from; choose a heavier one, or drop the rows of negligible weight"
        ))),
        share => Ok(share < LIGHT),
    };
    weights.into_iter().map(light).collect()
}

/// Shifts each light component so that its grounded level's own equation holds.
///
/// This is valid for a consistent right-hand side only, of which `residual` is what `x` leaves.
pub(super) fn recentre(
    schur: &Schur,
    graph: &Graph,
    light: &[bool],
    grounded: &[bool],
    residual: &Matrix,
    x: &mut Matrix,
) {
    if !light.contains(&true) {
        return;
    }
    let (diagonal, mut anchors) = (schur.diagonal(), vec![(0, 0); light.len()]);
    for j in (0..x.rows).filter(|&j| grounded[j]) {
        let (anchor, count) = &mut anchors[graph.classes[j] as usize];
        (*anchor, *count) = (j, *count + 1);
    }
    for j in (0..x.rows).filter(|&j| !grounded[j]) {
        let class = graph.classes[j] as usize;
        if let (true, (anchor, 1)) = (light[class], anchors[class]) {
            let shifts = residual.row(anchor).iter().map(|r| r / diagonal[anchor]);
            x.row_mut(j).iter_mut().zip(shifts).for_each(|(x, shift)| *x -= shift);
        }
    }
}
