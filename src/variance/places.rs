//! Conley's sums over the pairs of places that lie within a cutoff of each other on the globe.
//!
//! The places are sorted into bands of latitude, half a cutoff high, and within those by longitude.
//! A place's candidates are then a few runs of that order, with about 1.6 for each true neighbour.
//! So the cost is a sort, and a few vector operations for each neighbouring pair.

use std::f64::consts::{FRAC_PI_2, PI, TAU};
use std::ops::Range;

use crate::control::Control;
use crate::error::{Error, Result};
use crate::index::Label;
use crate::matrix::{Matrix, axpy, tabulate};
use crate::model::Kernel;
use crate::parallel::{BLOCK, blocks, each, try_each, vectorised};
use crate::rows::{FEWER_CLUSTERS, Rows};

/// The Earth's mean radius in kilometres.
const RADIUS: f64 = 6371.0;
/// The radians by which a search is widened, so that rounding loses no neighbour.
const MARGIN: f64 = 1e-9;
/// Up to this sine, six terms of its series give the arc sine to the last digit, and on vectors.
const SMALL_SINE: f64 = 0.05;
/// The places whose neighbours tell how much of the map a neighbourhood covers.
const SAMPLED: usize = 128;
/// The places in one thread's task.
const TASK: usize = 256;

/// Which of a place's neighbours are summed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Neighbours {
    /// Those that precede it in the order, and half of itself. Symmetry supplies the rest.
    Earlier,
    All,
}

#[derive(Clone, Copy, Debug, Default)]
struct Place {
    band: i64,
    /// In radians. The longitude lies from zero to a whole turn.
    latitude: f64,
    longitude: f64,
    /// Its level in the pair of the two columns.
    level: usize,
}

impl Place {
    fn point(&self) -> [f64; 3] {
        let ((height, radius), (sin, cos)) = (self.latitude.sin_cos(), self.longitude.sin_cos());
        [radius * cos, radius * sin, height]
    }
}

#[derive(Debug)]
pub(crate) struct Places {
    /// In kilometres.
    pub(super) cutoff: f64,
    pub(super) kernel: Kernel,
    limit: Limit,
    sorted: Vec<Place>,
    /// The coordinates of their points on the unit sphere, one axis at a time.
    points: [Vec<f64>; 3],
    /// The number and the places of each band that has any.
    bands: Vec<(i64, Range<usize>)>,
}

/// The degrees of each level of a column, which may reach `most` either way.
fn degrees(rows: &Rows<'_>, factor: usize, what: &str, most: f64) -> Result<Vec<f64>> {
    let levels = &rows.codebook().levels[factor];
    let read = |code| {
        let label = levels.label(code);
        let value = match &label {
            &Label::Float(value) => value,
            &Label::Int(value) => value as f64,
            &Label::UInt(value) => value as f64,
            Label::Text(text) => text.trim().parse().unwrap_or(f64::NAN),
            Label::Bool(_) | Label::Time { .. } => f64::NAN,
        };
        if value.abs() <= most {
            return Ok(value);
        }
        let problem = format!(
            "holds {:?}, but a {what} is a number of degrees from -{most} to {most}",
            label.to_string()
        );
        Err(Error::column(&rows.schema().name(factor), problem))
    };
    (0..levels.len()).map(read).collect()
}

/// The cutoff as an angle at the Earth's centre, with the margin.
fn reach(cutoff: f64) -> f64 {
    cutoff / RADIUS + MARGIN
}

fn band_of(latitude: f64, cutoff: f64) -> i64 {
    (2.0 * latitude / reach(cutoff)).floor() as i64
}

impl Places {
    /// `factor` is the pair of the columns of latitudes and of longitudes.
    pub(super) fn new(
        rows: &Rows<'_>,
        factor: usize,
        cutoff: f64,
        kernel: Kernel,
        control: &Control,
    ) -> Result<Self> {
        let (codebook, columns) = (rows.codebook(), rows.schema().parts(factor));
        let count = codebook.len(factor);
        control.reserve(96 * count as u64, "sorting the places", "round the coordinates")?;
        let latitudes = degrees(rows, columns[0].1, "latitude", 90.0)?;
        let longitudes = degrees(rows, columns[1].1, "longitude", 360.0)?;
        let mut sorted = tabulate(count, |level| {
            let [north, east] = codebook.parts_of(factor, level);
            let latitude = latitudes[north as usize].to_radians();
            let longitude = longitudes[east as usize].rem_euclid(360.0).to_radians();
            Place { band: band_of(latitude, cutoff), latitude, longitude, level }
        });
        // Numbers are in order of latitude already, which this sort sees at once.
        sorted.sort_unstable_by_key(|place| place.band);
        let by_band: Vec<_> = sorted.chunk_by_mut(|a, b| a.band == b.band).collect();
        each(by_band.into_iter(), |band| {
            band.sort_unstable_by(|a, b| {
                a.longitude.total_cmp(&b.longitude).then(a.level.cmp(&b.level))
            });
        });
        control.check()?;

        let points = tabulate(count, |at| sorted[at].point());
        let points = [0, 1, 2].map(|axis| tabulate(count, |at| points[at][axis]));
        let mut bands: Vec<(i64, Range<usize>)> = Vec::new();
        for band in sorted.chunk_by(|a, b| a.band == b.band) {
            let start = bands.last().map_or(0, |last| last.1.end);
            bands.push((band[0].band, start..start + band.len()));
        }
        Ok(Self { cutoff, kernel, limit: Limit::of(cutoff), sorted, points, bands })
    }

    /// Replaces `runs` by some runs of the order that hold all the neighbours of the place `at`.
    fn candidates(&self, at: usize, which: Neighbours, runs: &mut Vec<Range<usize>>) {
        let (place, reach) = (self.sorted[at], reach(self.cutoff));
        // The tangent of the longitude that the cap spans either way, which is a little more than it.
        let ([x, y, _], sine) = (&self.points, self.limit.sine_of_reach);
        let span = sine / (x[at] * x[at] + y[at] * y[at] - sine * sine).max(0.0).sqrt();
        let is_polar = place.latitude.abs() + reach >= FRAC_PI_2 || span >= FRAC_PI_2;
        let (west, east) = (place.longitude - span, place.longitude + span);
        let lowest = band_of(place.latitude - reach, self.cutoff);
        let (highest, end) = match which {
            Neighbours::Earlier => (place.band, at),
            Neighbours::All => (band_of(place.latitude + reach, self.cutoff), self.sorted.len()),
        };

        runs.clear();
        let first = self.bands.partition_point(|band| band.0 < lowest);
        for (_, band) in self.bands[first..].iter().take_while(|band| band.0 <= highest) {
            let band = band.start..band.end.min(end);
            let places = &self.sorted[band.clone()];
            let from = |longitude| band.start + places.partition_point(|p| p.longitude < longitude);
            if is_polar {
                runs.push(band);
            } else if west < 0.0 || east > TAU {
                runs.push(band.start..from(east.rem_euclid(TAU)));
                runs.push(from(west.rem_euclid(TAU))..band.end);
            } else {
                runs.push(from(west)..from(east));
            }
        }
    }

    /// Writes the kernel's weight between the place `at` and each place of a run.
    #[inline(always)]
    fn weigh(&self, at: usize, run: Range<usize>, weights: &mut [f64]) {
        let ([x, y, z], limit) = (&self.points, self.limit);
        let own = [x[at], y[at], z[at]];
        let others = x[run.clone()].iter().zip(&y[run.clone()]).zip(&z[run]);
        for (chord_squared, ((x, y), z)) in weights.iter_mut().zip(others) {
            let gap = [x - own[0], y - own[1], z - own[2]];
            *chord_squared = gap[0] * gap[0] + gap[1] * gap[1] + gap[2] * gap[2];
        }
        let per_half_angle = 2.0 * RADIUS / self.cutoff;
        match self.kernel {
            Kernel::Uniform => {
                for weight in weights {
                    *weight = if *weight <= limit.chord_squared { 1.0 } else { 0.0 };
                }
            }
            // The series only grows, so a place beyond its range still gets no weight.
            Kernel::Bartlett if limit.is_small => {
                for weight in weights {
                    let half_angle = small_arc_sine(weight.sqrt() / 2.0);
                    *weight = (1.0 - half_angle * per_half_angle).max(0.0);
                }
            }
            Kernel::Bartlett => {
                for weight in weights {
                    let half_angle = (weight.sqrt() / 2.0).min(1.0).asin();
                    *weight = (1.0 - half_angle * per_half_angle).max(0.0);
                }
            }
        }
    }

    /// For each place, the sum of its neighbours' `scores` under the kernel. Both have a row for each
    /// level, and padded columns.
    pub(super) fn sums(
        &self,
        scores: &Matrix,
        which: Neighbours,
        control: &Control,
    ) -> Result<Matrix> {
        let (count, width) = (scores.rows, scores.cols);
        let step = "summing the scores around each place";
        control.reserve(16 * (count * width) as u64, step, FEWER_CLUSTERS)?;
        let mut in_order = Matrix::zeros(count, width);
        in_order.update_rows(|at, row| row.copy_from_slice(scores.row(self.sorted[at].level)));

        let mut sums = Matrix::zeros(count, width);
        let tasks = blocks(0..count, TASK).zip(sums.data.chunks_mut(TASK * width));
        try_each(tasks, |(places, sums)| {
            let (mut runs, mut weights) = (Vec::new(), [0.0; BLOCK]);
            vectorised(
                #[inline(always)]
                || {
                    for (at, sum) in places.zip(sums.chunks_exact_mut(width)) {
                        self.candidates(at, which, &mut runs);
                        for run in runs.iter().flat_map(|run| blocks(run.clone(), BLOCK)) {
                            let weights = &mut weights[..run.len()];
                            self.weigh(at, run.clone(), weights);
                            add_rows(weights, &in_order.data[run.start * width..], sum);
                        }
                        if which == Neighbours::Earlier {
                            axpy(sum, 0.5, in_order.row(at));
                        }
                    }
                },
            );
            control.check()
        })?;

        let mut by_level = in_order;
        for (at, place) in self.sorted.iter().enumerate() {
            by_level.row_mut(place.level).copy_from_slice(sums.row(at));
        }
        Ok(by_level)
    }

    /// The share of all pairs of places that count as correlated, from an even sample of the places.
    pub(crate) fn share_of_pairs(&self) -> f64 {
        let count = self.sorted.len();
        let (mut runs, mut weights, mut total) = (Vec::new(), [0.0; BLOCK], 0.0);
        let sample = (0..count).step_by(count.div_ceil(SAMPLED));
        for at in sample.clone() {
            self.candidates(at, Neighbours::All, &mut runs);
            for run in runs.iter().flat_map(|run| blocks(run.clone(), BLOCK)) {
                let weights = &mut weights[..run.len()];
                self.weigh(at, run, weights);
                total += weights.iter().sum::<f64>();
            }
        }
        total / (sample.len() * count) as f64
    }
}

/// The cutoff on the unit sphere.
#[derive(Clone, Copy, Debug)]
struct Limit {
    sine_of_reach: f64,
    chord_squared: f64,
    /// Whether [`small_arc_sine`] serves up to it.
    is_small: bool,
}

impl Limit {
    fn of(cutoff: f64) -> Self {
        let angle = cutoff / RADIUS;
        let half_chord = if angle < PI { (angle / 2.0).sin() } else { f64::INFINITY };
        Self {
            sine_of_reach: reach(cutoff).sin(),
            chord_squared: 4.0 * half_chord * half_chord,
            is_small: half_chord <= SMALL_SINE,
        }
    }
}

#[inline(always)]
fn small_arc_sine(sine: f64) -> f64 {
    let s = sine * sine;
    let tail = 5.0 / 112.0 + s * (35.0 / 1152.0 + s * (63.0 / 2816.0));
    sine * (1.0 + s * (1.0 / 6.0 + s * (3.0 / 40.0 + s * tail)))
}

/// Adds to `sum` the first of some `rows` of its padded width, each times its weight.
#[inline(always)]
fn add_rows(weights: &[f64], rows: &[f64], sum: &mut [f64]) {
    let (rows, sum) = (rows.as_chunks::<4>().0, sum.as_chunks_mut::<4>().0);
    let (stride, (fours, rest)) = (sum.len(), weights.as_chunks::<4>());
    for (column, sum) in sum.iter_mut().enumerate() {
        // Four sums side by side hide the latency of an addition.
        let mut parts = [[0.0; 4]; 4];
        for (weights, rows) in fours.iter().zip(rows.chunks_exact(4 * stride)) {
            for (i, part) in parts.iter_mut().enumerate() {
                axpy(part, weights[i], &rows[i * stride + column]);
            }
        }
        for (i, &weight) in (4 * fours.len()..).zip(rest) {
            axpy(&mut parts[0], weight, &rows[i * stride + column]);
        }
        parts.iter().for_each(|part| axpy(sum, 1.0, part));
    }
}
