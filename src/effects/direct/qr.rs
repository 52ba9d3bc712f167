//! Householder QR of `S` with column pivoting: `S P = Q R`, in 4q³/3 flops.
//!
//! Taking the longest remaining column first leaves the dependent ones to the end, where they
//! vanish together. `S` is symmetric, so each of its columns is stored as a row.

use faer::MatRef;

use super::Pivots;

use crate::control::Control;
use crate::error::Result;
use crate::linalg::solve_upper;
use crate::matrix::Matrix;
use crate::parallel::{each, try_each, vectorised};

/// The fewest columns that a thread is given.
const RUN: usize = 32;

pub(in crate::effects) struct Qr {
    /// The levels that are not grounded, which are the equations.
    free: Vec<usize>,
    /// The same levels in pivot order. Those after the first `rank` are dependent.
    columns: Vec<usize>,
    rank: usize,
    /// What each level's row and column were multiplied by.
    scales: Vec<f64>,
    /// Row `k` holds column `k` of `R`, and then reflector `k` without its leading one.
    packed: Matrix,
    strengths: Vec<f64>,
}

/// A dot product in 16 independent sums, so that it runs on vectors.
#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let mut sums = [0.0; 16];
    for (a, b) in a.iter().zip(b) {
        for k in 0..16 {
            sums[k] += a[k] * b[k];
        }
    }
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// Applies `I - strength v v'`, where `v` is a one followed by `tail`.
#[inline(always)]
fn reflect(strength: f64, tail: &[f64], x: &mut [f64]) {
    let step = strength * (x[0] + dot(tail, &x[1..]));
    x[0] -= step;
    x[1..].iter_mut().zip(tail).for_each(|(x, v)| *x -= step * v);
}

impl Qr {
    /// Factors the matrix whose upper triangle is `s`.
    pub(super) fn new(s: Matrix, pivots: &Pivots, control: &Control) -> Result<Self> {
        let free: Vec<usize> = (0..s.rows).filter(|&j| !pivots.grounded[j]).collect();
        let order = free.len();
        // In these units rounding is below one, in every direction.
        let scales: Vec<f64> =
            (0..s.rows).map(|j| pivots.floor(j, s[(j, j)]).sqrt().recip()).collect();
        let mut packed = Matrix::from_fn(order, order, |a, b| {
            let (j, l) = (free[a.min(b)], free[a.max(b)]);
            s[(j, l)] * scales[j] * scales[l]
        });
        drop(s);
        // A null vector's largest entry is pivoted last, so its squared length is at most the
        // order.
        let negligible = if pivots.probe_count() == 0 { 0.0 } else { order as f64 / 4.0 };
        let mut lengths: Vec<f64> = (0..order).map(|k| dot(packed.row(k), packed.row(k))).collect();
        let (mut columns, mut strengths) = (free.clone(), Vec::new());
        for k in 0..order {
            control.check()?;
            let best =
                (k..order).fold(k, |best, l| if lengths[l] > lengths[best] { l } else { best });
            if lengths[best] <= negligible {
                break;
            }
            columns.swap(k, best);
            (0..order).for_each(|i| packed.data.swap(k * order + i, best * order + i));
            let (done, later) = packed.data.split_at_mut((k + 1) * order);
            let (head, tail) = done[k * order + k..].split_at_mut(1);
            let diagonal = -lengths[best].sqrt().copysign(head[0]);
            let leading = head[0] - diagonal;
            tail.iter_mut().for_each(|v| *v /= leading);
            head[0] = diagonal;
            let (strength, tail) = (-leading / diagonal, &*tail);
            strengths.push(strength);
            let run = RUN.max(32_768 / (order - k));
            let runs = later.chunks_mut(run * order).zip(lengths[k + 1..].chunks_mut(run));
            each(runs, |(columns, lengths)| {
                vectorised(
                    #[inline(always)]
                    || {
                        for (column, length) in columns.chunks_mut(order).zip(lengths) {
                            reflect(strength, tail, &mut column[k..]);
                            *length = dot(&column[k + 1..], &column[k + 1..]);
                        }
                    },
                )
            });
        }
        Ok(Self { free, columns, rank: strengths.len(), scales, packed, strengths })
    }

    pub(super) fn dependent(&self) -> Vec<usize> {
        self.columns[self.rank..].to_vec()
    }

    /// Overwrites `x` with the least-squares solution that is zero at the dependent levels.
    pub(super) fn solve(&self, x: &mut Matrix, control: &Control) -> Result<()> {
        let order = self.free.len();
        let mut sides =
            Matrix::from_fn(x.cols, order, |c, i| x[(self.free[i], c)] * self.scales[self.free[i]]);
        try_each(sides.data.chunks_mut(RUN * order.max(1)), |sides| {
            vectorised(
                #[inline(always)]
                || {
                    for (k, &strength) in self.strengths.iter().enumerate() {
                        control.check()?;
                        for side in sides.chunks_mut(order) {
                            reflect(strength, &self.packed.row(k)[k + 1..], &mut side[k..]);
                        }
                    }
                    Result::Ok(())
                },
            )
        })?;
        let r: MatRef<f64> = self.packed.view().transpose().get(..self.rank, ..self.rank);
        solve_upper(r, sides.view_mut().transpose_mut().subrows_mut(0, self.rank), control)?;
        x.data.fill(0.0);
        for (k, &j) in self.columns[..self.rank].iter().enumerate() {
            (0..x.cols).for_each(|c| x[(j, c)] = sides[(c, k)] * self.scales[j]);
        }
        Ok(())
    }
}
