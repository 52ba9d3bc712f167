//! A covariance of combinations of the parameters, and what a reader must be told about it.

use super::reliance::Reliance;
use super::satterthwaite::Loadings;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::product;
use crate::matrix::Matrix;

/// An eigenvalue of a matrix with unit diagonal is negative, and not rounding error, below this.
const NEGATIVE: f64 = -1e-10;

/// One combination in each column.
pub(crate) struct Combinations {
    /// The weights on the levels with the slopes held at zero, if any is not zero.
    pub(crate) levels: Option<Matrix>,
    /// The weights on the whitened slopes.
    pub(crate) slopes: Matrix,
}

#[derive(Default)]
pub(crate) struct Covariance {
    pub(crate) matrix: Matrix,
    /// Under CRV2: each combination's degrees of freedom, and what those of a joint test come from.
    pub(crate) dfs: Option<Vec<f64>>,
    pub(super) loadings: Option<Loadings>,
    pub(crate) unit_leverage: u64,
    /// The combinations whose variance is zero by construction or lost in rounding. It is NaN.
    pub(crate) degenerate: Vec<usize>,
    /// The combinations that rest on one cluster, whose own noise the estimator cannot see.
    pub(crate) on_one_cluster: Vec<usize>,
    /// Those whose regressors are constant outside a few clusters, whose noise CRV1 understates.
    pub(crate) on_few_clusters: Vec<usize>,
    /// Whether it had negative eigenvalues, and whether they were set to zero.
    pub(crate) indefinite: bool,
    pub(crate) clipped: bool,
}

impl From<Matrix> for Covariance {
    fn from(matrix: Matrix) -> Self {
        Self { matrix, ..Self::default() }
    }
}

impl Covariance {
    pub(super) fn with_reliance(self, Reliance { on_one, on_few }: Reliance) -> Self {
        Self { on_one_cluster: on_one, on_few_clusters: on_few, ..self }
    }

    /// Makes a combination's variance and covariances NaN, since zero would claim perfect precision.
    fn blank(&mut self, j: usize) {
        for i in 0..self.matrix.rows {
            (self.matrix[(i, j)], self.matrix[(j, i)]) = (f64::NAN, f64::NAN);
        }
    }

    /// Blanks each combination whose variance is not finite, or within its floor of zero.
    pub(super) fn blank_degenerate(&mut self, floors: &[f64]) {
        let has_variance = |j: usize| {
            self.matrix[(j, j)].is_finite()
                && self.matrix[(j, j)].abs() > floors[j].max(f64::MIN_POSITIVE)
        };
        self.degenerate = (0..self.matrix.rows).filter(|&j| !has_variance(j)).collect();
        self.degenerate.clone().into_iter().for_each(|j| self.blank(j));
    }

    /// Whether the combinations that have a variance have a negative eigenvalue.
    pub(super) fn is_indefinite(&self, control: &Control) -> Result<bool> {
        let known: Vec<usize> =
            (0..self.matrix.rows).filter(|j| !self.matrix[(*j, *j)].is_nan()).collect();
        let size = |j: usize| self.matrix[(j, j)].abs().sqrt();
        let correlation = |a: usize, b: usize| {
            self.matrix[(known[a], known[b])] / size(known[a]) / size(known[b])
        };
        let scaled = Matrix::from_fn(known.len(), known.len(), correlation);
        Ok(!known.is_empty() && scaled.into_eigen(control)?.0[0] < NEGATIVE)
    }

    /// Sets the negative eigenvalues of the `whitened` slopes' covariance to zero, and takes this
    /// from it through the `weights` of its combinations.
    ///
    /// The whitened slopes have the metric of X'WX, so the result does not depend on the regressors'
    /// units, origins or coding. A combination of whose variance nothing is left is blanked.
    pub(super) fn clip(
        &mut self,
        whitened: Matrix,
        weights: &Matrix,
        control: &Control,
    ) -> Result<()> {
        let (values, vectors) = whitened.into_eigen(control)?;
        let root = Matrix::from_fn(vectors.rows, vectors.cols, |i, j| {
            vectors[(i, j)] * values[j].max(0.0).sqrt()
        });
        let half = product(weights.view().transpose(), root.view());
        let before = self.matrix.diagonal();
        self.matrix = product(half.view(), half.view().transpose());
        for (j, before) in before.into_iter().enumerate() {
            if before.is_nan() || self.matrix[(j, j)] <= -NEGATIVE * before.abs() {
                self.blank(j);
            }
        }
        self.clipped = true;
        Ok(())
    }
}
