//! The inner loops of a block's product with coefficients.
//!
//! Each adds a fixed number of terms to a fixed number of columns, so that the compiler unrolls it
//! and keeps the sums in registers.

use crate::matrix::Matrix;
use crate::matrix::panel::{Row, with_stride};
use crate::parallel::{BLOCK, vectorised};

/// Evaluates an expression with a slice of one to four terms taken as an array.
macro_rules! with_count {
    ($terms:ident, $body:expr) => {
        with_count!($terms, $body, 1, 2, 3, 4)
    };
    ($terms:ident, $body:expr, $($count:literal),*) => {
        $(if let Some(&$terms) = $terms.as_array::<$count>() {
            $body
        })else*
    };
}
pub(super) use with_count;

/// `W` columns of `len` rows of `out`, which has `width` values to a row.
pub(super) struct Strip<'a, const W: usize> {
    pub(super) len: usize,
    pub(super) width: usize,
    pub(super) out: &'a mut [f64],
    /// What every row holds, until the first terms are added and `out` holds the rows.
    pub(super) start: Option<Row<W>>,
}

impl<const W: usize> Strip<'_, W> {
    /// `add` gets a row's number, the width and the row's sums.
    #[inline(always)]
    fn update(&mut self, add: impl Fn(usize, usize, &mut Row<W>)) {
        let (len, width, start) = (self.len, self.width, self.start.take());
        let out = &mut *self.out;
        vectorised(
            #[inline(always)]
            move || {
                with_stride!(width, {
                    // With the choice inside one loop, the sums would be loaded number by number.
                    if let Some(start) = start {
                        for i in 0..len.min(BLOCK) {
                            let mut sums = start;
                            add(i, width, &mut sums);
                            sums.put(out, i, width);
                        }
                    } else {
                        for i in 0..len.min(BLOCK) {
                            let mut sums = Row::at(out, i, width);
                            add(i, width, &mut sums);
                            sums.put(out, i, width);
                        }
                    }
                })
            },
        );
    }

    /// Adds, for each term, a column of `values` times its coefficients.
    pub(super) fn add_values<const N: usize>(
        &mut self,
        values: &Matrix,
        terms: [(usize, Row<W>); N],
    ) {
        // Columns of one length share one check of the bounds.
        let (stride, len) = (values.cols, values.data.len() + 1 - values.cols);
        let columns = terms.map(|term| &values.data[term.0..][..len]);
        self.update(
            #[inline(always)]
            move |i, _, sums| {
                for k in 0..N {
                    sums.add(columns[k][i * stride], &terms[k].1);
                }
            },
        );
    }

    /// Adds, for each term, the row of its table that the row's code names.
    pub(super) fn add_levels<const N: usize>(&mut self, terms: [(&[f64], &[u32; BLOCK]); N]) {
        self.update(
            #[inline(always)]
            move |i, width, sums| {
                for (table, codes) in &terms {
                    sums.add(1.0, &Row::at(table, codes[i] as usize, width));
                }
            },
        );
    }

    pub(super) fn add_scaled_levels(
        &mut self,
        table: &[f64],
        codes: &[u32; BLOCK],
        scales: &[f64; BLOCK],
    ) {
        self.update(
            #[inline(always)]
            move |i, width, sums| sums.add(scales[i], &Row::at(table, codes[i] as usize, width)),
        );
    }

    pub(super) fn finish(mut self) {
        if self.start.is_some() {
            self.update(|_, _, _| {});
        }
    }
}
