//! Panels of up to 16 columns, with each level's values side by side in whole vectors.

use std::ops::Range;

use super::{Matrix, tabulate};

/// One level's values in a panel of `W` columns.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(crate) struct Row<const W: usize>(pub(crate) [f64; W]);

impl<const W: usize> Default for Row<W> {
    fn default() -> Self {
        Self::ZERO
    }
}

impl<const W: usize> Row<W> {
    pub(crate) const ZERO: Self = Self([0.0; W]);

    #[inline(always)]
    pub(crate) fn padded(values: &[f64]) -> Self {
        Self(std::array::from_fn(|k| values.get(k).copied().unwrap_or(0.0)))
    }

    /// The `W` values from `at` on.
    #[inline(always)]
    pub(crate) fn read(values: &[f64], at: usize) -> Self {
        let mut row = Self::ZERO;
        row.0.copy_from_slice(&values[at..at + W]);
        row
    }

    /// The first `W` values of row `i`, in a table of `width` values to a row.
    #[inline(always)]
    pub(crate) fn at(values: &[f64], i: usize, width: usize) -> Self {
        if W <= 4 && width == W {
            Self(values.as_chunks().0[i])
        } else {
            Self::read(values, i * width)
        }
    }

    /// Writes what [`Self::at`] reads.
    #[inline(always)]
    pub(crate) fn put(&self, values: &mut [f64], i: usize, width: usize) {
        if W <= 4 && width == W {
            values.as_chunks_mut().0[i] = self.0;
        } else {
            self.write(values, i * width);
        }
    }

    #[inline(always)]
    pub(crate) fn write(&self, values: &mut [f64], at: usize) {
        values[at..at + W].copy_from_slice(&self.0);
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, scale: f64, other: &Self) {
        for k in 0..W {
            self.0[k] += scale * other.0[k];
        }
    }

    /// Adds the product of two rows, column by column.
    #[inline(always)]
    pub(crate) fn add_each(&mut self, a: &Self, b: &Self) {
        for k in 0..W {
            self.0[k] += a.0[k] * b.0[k];
        }
    }

    #[inline(always)]
    pub(crate) fn over(self, divisor: f64) -> Self {
        Self(self.0.map(|value| value / divisor))
    }

    #[inline(always)]
    pub(crate) fn times(mut self, scale: f64) -> Self {
        for k in 0..W {
            self.0[k] *= scale;
        }
        self
    }
}

/// The columns of a matrix, in panels.
pub(crate) fn panels(columns: usize) -> impl Iterator<Item = Range<usize>> {
    (0..columns).step_by(16).map(move |start| start..columns.min(start + 16))
}

/// Evaluates an expression with `W` set to the narrowest width that holds a panel.
macro_rules! with_width {
    ($panel:expr, $body:expr) => {
        $crate::matrix::panel::with_width!($panel, $body, 0..=4 => 4, 5..=8 => 8, 9..=12 => 12, _ => 16)
    };
    ($panel:expr, $body:expr, $($lengths:pat => $width:literal),*) => {
        match $panel.len() {
            $($lengths => {
                const W: usize = $width;
                $body
            })*
        }
    };
}
pub(crate) use with_width;

/// Runs a loop over `W` columns of rows of `$width`. Most fits have rows of one vector, so that
/// case is compiled by itself, with constant strides. Any other width gets a bound that the
/// compiler can see, which spares it checks for overflow.
macro_rules! with_stride {
    ($width:ident, $body:block) => {
        if W == 1 || (W == 4 && $width == 4) {
            let $width = W;
            $body
        } else {
            let $width = $width as u32 as usize;
            $body
        }
    };
}
pub(crate) use with_stride;

pub(crate) fn load<const W: usize>(from: &Matrix, panel: &Range<usize>) -> Vec<Row<W>> {
    tabulate(from.rows, |j| Row::padded(&from.row(j)[panel.clone()]))
}

pub(crate) fn store<const W: usize>(rows: &[Row<W>], to: &mut Matrix, panel: &Range<usize>) {
    to.update_rows(|j, row| row[panel.clone()].copy_from_slice(&rows[j].0[..panel.len()]));
}
