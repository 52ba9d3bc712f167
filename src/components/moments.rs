//! The two variances and the covariance, which every step handles together.

use std::ops::{Add, AddAssign, Mul, Sub};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Moments {
    /// Of α with itself, of ψ with itself, and of the one with the other.
    pub(crate) workers: f64,
    pub(crate) firms: f64,
    pub(crate) cross: f64,
}

impl Moments {
    pub(super) fn to_array(self) -> [f64; 3] {
        [self.workers, self.firms, self.cross]
    }

    pub(super) fn from_slice(values: &[f64]) -> Self {
        Self { workers: values[0], firms: values[1], cross: values[2] }
    }
}

impl Add for Moments {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self {
            workers: self.workers + other.workers,
            firms: self.firms + other.firms,
            cross: self.cross + other.cross,
        }
    }
}

impl AddAssign for Moments {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Moments {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self + other * -1.0
    }
}

impl Mul<f64> for Moments {
    type Output = Self;

    #[inline(always)]
    fn mul(self, scale: f64) -> Self {
        Self { workers: self.workers * scale, firms: self.firms * scale, cross: self.cross * scale }
    }
}

/// A row of the table of components.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Statistic {
    WorkerVariance,
    FirmVariance,
    Covariance,
    Correlation,
}

impl Statistic {
    /// A correlation is NaN unless both variances are positive.
    pub(crate) fn of(self, moments: Moments) -> f64 {
        let Moments { workers, firms, cross } = moments;
        match self {
            Self::WorkerVariance => workers,
            Self::FirmVariance => firms,
            Self::Covariance => cross,
            Self::Correlation if workers > 0.0 && firms > 0.0 => {
                cross / (workers.sqrt() * firms.sqrt())
            }
            Self::Correlation => f64::NAN,
        }
    }

    fn gradient(self, at: Moments) -> [f64; 3] {
        match self {
            Self::WorkerVariance => [1.0, 0.0, 0.0],
            Self::FirmVariance => [0.0, 1.0, 0.0],
            Self::Covariance => [0.0, 0.0, 1.0],
            Self::Correlation => {
                let half = -self.of(at) / 2.0;
                [half / at.workers, half / at.firms, self.of(Moments { cross: 1.0, ..at })]
            }
        }
    }
}

/// The covariance of estimated moments.
#[derive(Clone, Copy, Default)]
pub(crate) struct MomentsCovariance([[f64; 3]; 3]);

impl MomentsCovariance {
    /// Adds `scale` times `ab'`. Only the symmetric part of the sum is ever read.
    #[inline(always)]
    pub(super) fn add_product(&mut self, scale: f64, a: Moments, b: Moments) {
        for (row, a) in self.0.iter_mut().zip(a.to_array()) {
            row.iter_mut().zip(b.to_array()).for_each(|(entry, b)| *entry += scale * a * b);
        }
    }

    pub(super) fn add(&mut self, scale: f64, other: &Self) {
        crate::matrix::axpy(self.0.as_flattened_mut(), scale, other.0.as_flattened());
    }

    /// The standard deviation of a statistic of these moments, by the delta method.
    pub(crate) fn deviation(&self, statistic: Statistic, moments: Moments) -> f64 {
        let gradient = statistic.gradient(moments);
        let image = self.0.map(|row| crate::matrix::dot(&row, &gradient));
        crate::matrix::dot(&image, &gradient).sqrt()
    }
}
