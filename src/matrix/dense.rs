//! A dense matrix, stored by rows so that all the values of one level are adjacent.

use std::ops::{Index, IndexMut, Range};

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd;
use faer::{Mat, MatMut, MatRef, Par};
use serde::{Deserialize, Serialize};

use super::Aligned;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::ledger::admit;
use crate::parallel::{GRAIN, abandonable, add, blocks, map, update_chunks};
use crate::thresholds::Threshold;

/// An eigendecomposition below this order is over within a moment.
const BRIEF_ORDER: Threshold = Threshold::new(400).lowered_to(8);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Matrix {
    pub(crate) rows: usize,
    pub(crate) cols: usize,
    pub(crate) data: Aligned,
}

impl Matrix {
    pub(crate) fn zeros(rows: usize, cols: usize) -> Self {
        Self { rows, cols, data: Aligned::zeros(rows * cols) }
    }

    /// [`from_fn`](Self::from_fn) in parallel.
    pub(crate) fn tabulate(
        rows: usize,
        cols: usize,
        entry: impl Fn(usize, usize) -> f64 + Sync,
    ) -> Self {
        let mut matrix = Self::zeros(rows, cols);
        matrix.update_rows(|i, row| (0..).zip(row).for_each(|(j, own)| *own = entry(i, j)));
        matrix
    }

    pub(crate) fn from_fn(rows: usize, cols: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        admit(size_of::<f64>() * rows * cols);
        let mut data = Vec::with_capacity(rows * cols);
        for i in 0..rows {
            data.extend((0..cols).map(|j| entry(i, j)));
        }
        Self { rows, cols, data: data.into() }
    }

    /// Calls `change` with each row and its number, in parallel.
    pub(crate) fn update_rows(&mut self, change: impl Fn(usize, &mut [f64]) + Sync) {
        update_chunks(&mut self.data, self.cols.max(1), change);
    }

    /// For each column, the sum of its squares, each times the `scale` of its row.
    pub(crate) fn squares(&self, scale: impl Fn(usize) -> f64 + Sync) -> Vec<f64> {
        let lane = |rows: Range<usize>| {
            let column = |j| rows.clone().map(|i| self[(i, j)] * (self[(i, j)] * scale(i))).sum();
            (0..self.cols).map(column).collect::<Vec<f64>>()
        };
        let mut sums = vec![0.0; self.cols];
        let lanes = blocks(0..self.rows, (GRAIN / self.cols.max(1)).max(64));
        map(lanes, lane).for_each(|part| add(&mut sums, &part));
        sums
    }

    #[inline(always)]
    pub(crate) fn row(&self, i: usize) -> &[f64] {
        &self.data[i * self.cols..][..self.cols]
    }

    #[inline(always)]
    pub(crate) fn row_mut(&mut self, i: usize) -> &mut [f64] {
        &mut self.data[i * self.cols..][..self.cols]
    }

    pub(crate) fn transposed(&self) -> Self {
        Self::from_fn(self.cols, self.rows, |i, j| self[(j, i)])
    }

    pub(crate) fn diagonal(&self) -> Vec<f64> {
        (0..self.rows).map(|i| self[(i, i)]).collect()
    }

    /// The given columns, in that order.
    pub(crate) fn select(&self, cols: &[usize]) -> Self {
        Self::tabulate(self.rows, cols.len(), |i, j| self[(i, cols[j])])
    }

    /// These columns, and then those of `other`.
    pub(crate) fn beside(&self, other: &Self) -> Self {
        let entry = |i, j: usize| match j.checked_sub(self.cols) {
            None => self[(i, j)],
            Some(j) => other[(i, j)],
        };
        Self::tabulate(self.rows, self.cols + other.cols, entry)
    }

    /// A copy cut to this shape, or filled out to it with zeros.
    pub(crate) fn resized(&self, rows: usize, cols: usize) -> Self {
        let (mut resized, shared) = (Self::zeros(rows, cols), cols.min(self.cols));
        for i in 0..rows.min(self.rows) {
            resized.row_mut(i)[..shared].copy_from_slice(&self.row(i)[..shared]);
        }
        resized
    }

    /// For each of these `rows`, the row of `cols` numbers that `add` makes of it and zeros. Unless
    /// they are wider, they take this matrix's own memory.
    pub(crate) fn into_mapped(
        mut self,
        rows: Range<usize>,
        cols: usize,
        add: impl Fn(&[f64], &mut [f64]) + Sync,
    ) -> Self {
        if cols > self.cols {
            let mut mapped = Self::zeros(rows.len(), cols);
            mapped.update_rows(|i, out| add(self.row(rows.start + i), out));
            return mapped;
        }
        let mut out = vec![0.0; cols];
        for (i, row) in rows.clone().enumerate() {
            out.fill(0.0);
            add(self.row(row), &mut out);
            self.data[i * cols..][..cols].copy_from_slice(&out);
        }
        self.data.shrink_to(rows.len() * cols);
        Self { rows: rows.len(), cols, ..self }
    }

    /// This cut to so many rows, or filled out to them with zeros.
    pub(crate) fn with_rows(mut self, rows: usize) -> Self {
        self.data.resize(rows * self.cols);
        Self { rows, ..self }
    }

    /// The eigenvalues of a symmetric matrix in ascending order, and the eigenvectors as columns.
    pub(crate) fn eigen(&self) -> Result<(Vec<f64>, Self)> {
        let (order, params) = (self.rows, Default::default());
        let (mut values, mut vectors) = (Diag::zeros(order), Mat::zeros(order, order));
        let scratch = evd::self_adjoint_evd_scratch::<f64>(
            order,
            evd::ComputeEigenvectors::Yes,
            Par::Seq,
            params,
        );
        let mut scratch = MemBuffer::new(scratch);
        let stack = MemStack::new(&mut scratch);
        evd::self_adjoint_evd(
            self.view(),
            values.as_mut(),
            Some(vectors.as_mut()),
            Par::Seq,
            stack,
            params,
        )
        .map_err(|_| Error::Solver("an eigendecomposition did not converge".into()))?;
        Ok((
            values.column_vector().iter().copied().collect(),
            Self::from_fn(order, order, |i, j| vectors[(i, j)]),
        ))
    }

    /// [`eigen`](Self::eigen) for a matrix that may be so large that the user will not wait.
    pub(crate) fn into_eigen(self, control: &Control) -> Result<(Vec<f64>, Self)> {
        if self.rows < BRIEF_ORDER.get() {
            return self.eigen();
        }
        // faer's workspace, and the vectors by columns and by rows.
        let scratch = 6 * size_of_val(&self.data[..]);
        abandonable(move || self.eigen(), scratch, control)?
    }

    /// Adds `factor` times `other`, which has the same columns and no more rows.
    pub(crate) fn add_scaled(&mut self, factor: f64, other: &Self) {
        axpy(&mut self.data, factor, &other.data);
    }

    pub(crate) fn scaled(mut self, factor: f64) -> Self {
        self.data.iter_mut().for_each(|value| *value *= factor);
        self
    }

    /// The mean of this and its transpose.
    pub(crate) fn symmetrised(&self) -> Self {
        Self::from_fn(self.rows, self.cols, |i, j| (self[(i, j)] + self[(j, i)]) / 2.0)
    }

    pub(crate) fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(&self.data, self.rows, self.cols)
    }

    pub(crate) fn view_mut(&mut self) -> MatMut<'_, f64> {
        MatMut::from_row_major_slice_mut(&mut self.data, self.rows, self.cols)
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = f64;

    #[inline(always)]
    fn index(&self, (i, j): (usize, usize)) -> &f64 {
        &self.data[i * self.cols + j]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    #[inline(always)]
    fn index_mut(&mut self, (i, j): (usize, usize)) -> &mut f64 {
        &mut self.data[i * self.cols + j]
    }
}

#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + a * b)
}

/// `y += factor * x`.
#[inline(always)]
pub(crate) fn axpy(y: &mut [f64], factor: f64, x: &[f64]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y += factor * x);
}
