//! Simultaneous confidence sets for ranks, by the step-down method of Mogstad, Romano, Shaikh and
//! Wilhelm.
//!
//! With s the standard error of a difference, level j is *above* k if `(ψ_j - ψ_k) / s > c`. The
//! critical value c is a quantile of the largest `(z_j - z_k) / s` among the pairs that are still
//! open, over draws z from the estimates' distribution. Closing pairs lowers c, until none closes.
//!
//! A sandwich estimates each level's variance from that level's own rows, so the ratios have heavier
//! tails than the fit's degrees of freedom say. Each is then read as a t statistic with the fewer
//! degrees of freedom of its two levels, and turned into a normal deviate.
//!
//! For J levels it costs a factor of their covariance, and J² operations for each draw. A later step
//! repeats only the draws whose largest pair was closed.

use crate::control::Control;
use crate::error::{Error, Result};
use crate::linalg::{cholesky_dropping, product};
use crate::matrix::{Matrix, tabulate};
use crate::parallel::{map, those, vectorised};
use crate::random::mix;

/// The draws that share one reading of the pairs.
const LANES: usize = 16;
/// The draws: as many as so many operations allow, within these bounds.
const OPERATIONS: usize = 250_000_000;
const FEWEST_DRAWS: usize = 1_000;
const MOST_DRAWS: usize = 10_000;
/// Whatever it costs, so many of them lie beyond the quantile.
const IN_TAIL: f64 = 50.0;
/// Each variance is raised by this share, so that a singular covariance has a factor.
const MARGIN: f64 = 1e-8;
/// Up to so many degrees of freedom, a chi-squared draw is a sum of squares.
const SUMMED_DF: f64 = 50.0;

/// A level's rank, where one is the largest, and the ends of its confidence set.
#[derive(Clone, Copy, Default)]
pub(crate) struct RankSet {
    pub(crate) rank: usize,
    pub(crate) low: usize,
    pub(crate) high: usize,
}

/// Estimates, with their covariance and its degrees of freedom.
pub(crate) struct Ranking<'r> {
    pub(crate) estimates: &'r [f64],
    pub(crate) covariance: Matrix,
    pub(crate) df: DegreesOfFreedom,
}

pub(crate) enum DegreesOfFreedom {
    /// One estimate scales the whole covariance, as under iid errors.
    Shared(f64),
    ByLevel(Vec<f64>),
}

impl DegreesOfFreedom {
    /// The studentised difference `t` of two levels, on the scale of the draws.
    fn deviate(&self, t: f64, j: usize, k: usize) -> f64 {
        let Self::ByLevel(dfs) = self else { return t };
        // Wallace's approximation. Far in the tail of few degrees of freedom it is a little small.
        let df = dfs[j].min(dfs[k]);
        (8.0 * df + 1.0) / (8.0 * df + 3.0) * (df * (t * t / df).ln_1p()).sqrt()
    }
}

/// A draw's largest studentised difference, and the pair that has it.
#[derive(Clone, Copy, Default)]
struct Largest {
    value: f64,
    pair: (usize, usize),
}

impl Ranking<'_> {
    /// Sets that all hold their true ranks with probability `1 - alpha`.
    pub(crate) fn sets(self, alpha: f64, seed: u64, control: &Control) -> Result<Vec<RankSet>> {
        let (estimates, count) = (self.estimates, self.estimates.len());
        let draws = self.draws(alpha, seed, control)?;
        // One over the standard error of each ordered pair, and zero once it is closed.
        let (mut open, df) = (precisions(self.covariance), self.df);
        let mut largest = vec![Largest::default(); draws.rows];
        let mut stale: Vec<usize> = (0..draws.rows).collect();
        let (mut above, mut below) = (vec![0; count], vec![0; count]);
        while !stale.is_empty() {
            let of_batch = |batch| control.check().map(|()| largest_of(&draws, batch, &open));
            for (batch, found) in stale.chunks(LANES).zip(map(stale.chunks(LANES), of_batch)) {
                batch.iter().zip(found?).for_each(|(&draw, found)| largest[draw] = found);
            }
            let critical = quantile(&largest, 1.0 - alpha);
            for j in 0..count {
                for (k, precision) in open.row_mut(j).iter_mut().enumerate() {
                    let t = (estimates[j] - estimates[k]) * *precision;
                    if t > critical && df.deviate(t, j, k) > critical {
                        *precision = 0.0;
                        below[j] += 1;
                        above[k] += 1;
                    }
                }
            }
            let is_stale =
                |draw: usize| largest[draw].value > 0.0 && open[largest[draw].pair] == 0.0;
            stale = those(0..draws.rows, is_stale);
        }
        Ok(tabulate(count, |j| RankSet {
            rank: 1 + estimates.iter().filter(|&&other| other > estimates[j]).count(),
            low: 1 + above[j],
            high: count - below[j],
        }))
    }

    /// Rows with this covariance: from the multivariate t if its scale is one estimate, or else normal.
    fn draws(&self, alpha: f64, seed: u64, control: &Control) -> Result<Matrix> {
        let count = self.estimates.len();
        let affordable = (OPERATIONS / (count * count)).clamp(FEWEST_DRAWS, MOST_DRAWS);
        let draws = affordable.max((IN_TAIL / alpha).min(1e12) as usize);
        let bytes = 8 * (2 * draws + count + 4).saturating_mul(count + 4) as u64;
        control.reserve(bytes, "simulating the ranks", "choose a larger alpha")?;

        // A shift of all the levels changes no difference, and makes up for the centring.
        let shift = self.covariance.diagonal().into_iter().fold(f64::INFINITY, f64::min);
        let mut factor = Matrix::from_fn(count, count, |j, k| {
            self.covariance[(j, k)] * if j == k { 1.0 + MARGIN } else { 1.0 } + shift
        });
        if cholesky_dropping(&mut factor, 0.0, control)?.contains(&true) {
            return Err(Error::NotIdentified(
                "the covariance of the levels has a negative eigenvalue, as a multi-way clustered \
                 one can; use other errors for their ranks"
                    .into(),
            ));
        }
        let mut normals = Matrix::zeros(draws, count);
        normals.update_rows(|draw, row| {
            let mut stream = Normals::new(seed, draw);
            let scale = match self.df {
                DegreesOfFreedom::Shared(df) => stream.chi_squared_over_df(df).sqrt().recip(),
                DegreesOfFreedom::ByLevel(_) => 1.0,
            };
            row.iter_mut().for_each(|value| *value = scale * stream.draw());
        });
        control.check()?;
        Ok(product(normals.view(), factor.view()))
    }
}

/// A difference whose variance is lost in rounding is closed from the start, and orders nothing.
fn precisions(covariance: Matrix) -> Matrix {
    let (variances, mut pairs) = (covariance.diagonal(), covariance);
    pairs.update_rows(|j, row| {
        for (k, entry) in row.iter_mut().enumerate() {
            let terms = variances[j] + variances[k];
            let variance = terms - 2.0 * *entry;
            *entry = if variance > MARGIN * terms { variance.sqrt().recip() } else { 0.0 };
        }
    });
    pairs
}

/// For each of a `batch` of the `draws`.
fn largest_of(draws: &Matrix, batch: &[usize], open: &Matrix) -> Vec<Largest> {
    let of_level = |j: usize| std::array::from_fn(|lane| draws[(batch[lane % batch.len()], j)]);
    let z: Vec<[f64; LANES]> = (0..draws.cols).map(of_level).collect();
    let (mut best, mut rows) = ([0.0; LANES], [0; LANES]);
    for (j, own) in z.iter().enumerate() {
        let in_row = vectorised(
            #[inline(always)]
            || {
                let mut in_row = [0.0; LANES];
                for (other, precision) in z.iter().zip(open.row(j)) {
                    for lane in 0..LANES {
                        let value = (own[lane] - other[lane]) * precision;
                        in_row[lane] = if value > in_row[lane] { value } else { in_row[lane] };
                    }
                }
                in_row
            },
        );
        for lane in 0..LANES {
            if in_row[lane] > best[lane] {
                (best[lane], rows[lane]) = (in_row[lane], j);
            }
        }
    }
    let of_lane = |lane: usize| {
        let j = rows[lane];
        let value = |k: usize| (z[j][lane] - z[k][lane]) * open[(j, k)];
        let k = (0..z.len()).max_by(|&a, &b| value(a).total_cmp(&value(b))).unwrap_or(j);
        Largest { value: best[lane], pair: (j, k) }
    };
    (0..batch.len()).map(of_lane).collect()
}

/// The value that one more draw would stay below with at least this `probability`.
fn quantile(largest: &[Largest], probability: f64) -> f64 {
    let mut values: Vec<f64> = largest.iter().map(|draw| draw.value).collect();
    let place = (probability * (values.len() + 1) as f64).ceil() as usize;
    *values.select_nth_unstable_by(place.clamp(1, largest.len()) - 1, f64::total_cmp).1
}

/// Standard normal numbers that follow from a counter.
pub(super) struct Normals(u64);

impl Normals {
    /// The stream of one draw.
    pub(super) fn new(seed: u64, draw: usize) -> Self {
        Self(mix(mix(seed) ^ mix(draw as u64)))
    }

    fn uniform(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(1);
        ((mix(mix(self.0)) >> 12) as f64 + 0.5) / (1u64 << 52) as f64
    }

    /// By Box and Muller's transform.
    pub(super) fn draw(&mut self) -> f64 {
        (-2.0 * self.uniform().ln()).sqrt() * (std::f64::consts::TAU * self.uniform()).cos()
    }

    /// With many degrees of freedom it is Wilson and Hilferty's cube of a normal number.
    pub(super) fn chi_squared_over_df(&mut self, df: f64) -> f64 {
        if df <= SUMMED_DF {
            return (0..df as usize).map(|_| self.draw().powi(2)).sum::<f64>() / df;
        }
        let variance = 2.0 / (9.0 * df);
        (1.0 - variance + variance.sqrt() * self.draw()).powi(3)
    }
}
