//! Panels of up to 16 columns, with each level's values side by side in whole vectors.

use std::ops::Range;

use crate::matrix::Matrix;

/// One level's values in a panel of `W` columns.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Row<const W: usize>(pub(super) [f64; W]);

impl<const W: usize> Row<W> {
    pub(super) const ZERO: Self = Self([0.0; W]);

    #[inline(always)]
    pub(super) fn padded(values: &[f64]) -> Self {
        Self(std::array::from_fn(|k| values.get(k).copied().unwrap_or(0.0)))
    }

    #[inline(always)]
    pub(super) fn add(&mut self, scale: f64, other: &Self) {
        for k in 0..W {
            self.0[k] += scale * other.0[k];
        }
    }

    /// Adds the product of two rows, column by column.
    #[inline(always)]
    pub(super) fn add_each(&mut self, a: &Self, b: &Self) {
        for k in 0..W {
            self.0[k] += a.0[k] * b.0[k];
        }
    }

    #[inline(always)]
    pub(super) fn times(mut self, scale: f64) -> Self {
        for k in 0..W {
            self.0[k] *= scale;
        }
        self
    }
}

/// The columns of a matrix, in panels.
pub(super) fn panels(columns: usize) -> impl Iterator<Item = Range<usize>> {
    (0..columns).step_by(16).map(move |start| start..columns.min(start + 16))
}

/// Evaluates an expression with `W` set to the narrowest width that holds a panel.
macro_rules! with_width {
    ($panel:expr, $body:expr) => {
        with_width!($panel, $body, 0..=4 => 4, 5..=8 => 8, 9..=12 => 12, _ => 16)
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
pub(super) use with_width;

pub(super) fn load<const W: usize>(from: &Matrix, panel: &Range<usize>) -> Vec<Row<W>> {
    (0..from.rows).map(|j| Row::padded(&from.row(j)[panel.clone()])).collect()
}

pub(super) fn store<const W: usize>(rows: &[Row<W>], to: &mut Matrix, panel: &Range<usize>) {
    for (j, row) in rows.iter().enumerate() {
        to.row_mut(j)[panel.clone()].copy_from_slice(&row.0[..panel.len()]);
    }
}

/// Asks for the cache lines of `items[index]`, if there is such an item.
#[inline(always)]
pub(super) fn prefetch<T>(items: &[T], index: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..size_of::<T>().div_ceil(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        let address = items.as_ptr().wrapping_add(index).wrapping_byte_add(64 * line);
        // SAFETY: every x86-64 processor has SSE, and a prefetch of any address cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (items, index);
}
