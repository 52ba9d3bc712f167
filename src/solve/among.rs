//! `A⁻` among any few levels, as the cluster-robust corrections need for each cluster.
//!
//! Give each chosen level a column of `H`: its unit vector in the reduced coordinates, or minus its
//! row of `D⁻¹B` if it is eliminated. The answer is `H'S⁻H`, plus `1/d` at each eliminated level.

use super::effects::Effects;
use super::factor::Factor;
use super::inverse::Inverse;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{mirror, product};
use crate::matrix::Matrix;

/// All of `A⁻` is kept up to this order, or up to the second if the rows of `B` are long.
const SMALL: usize = 1_500;
const LARGE: usize = 20_000;
const LONG_ROW: usize = 64;
/// All of `S⁻` is kept beside a sparse factor up to this order.
const MODERATE: usize = 5_000;

const ADVICE: &str = "use smaller clusters, or CRV1";

impl Effects {
    /// Computes what makes `inverse_among` cheap.
    pub(crate) fn prepare_inverse(&self, control: &Control) -> Result<()> {
        let (order, levels) = (self.reduced.order(), self.grounded().len());
        let fits = |order: usize| control.fits(32 * (order * order) as u64);
        if matches!(self.inverted(control)?, Inverse::Selected(..))
            && self.whole_reduced.get().is_none()
            && order <= MODERATE
            && fits(order)
        {
            let z = self.factored(2, control)?.invert(order, control)?;
            self.whole_reduced.get_or_init(|| z);
        }
        let long = self.reduced.link_count() > LONG_ROW * (levels - order);
        if self.whole.get().is_none() && levels <= if long { LARGE } else { SMALL } && fits(levels)
        {
            let whole = self.inverse_among(&(0..levels as u32).collect::<Vec<_>>(), control)?;
            self.whole.get_or_init(|| whole);
        }
        Ok(())
    }

    /// The rows and columns of `A⁻` at `coordinates`, in their order.
    pub(crate) fn inverse_among(&self, coordinates: &[u32], control: &Control) -> Result<Matrix> {
        let (reduced, count) = (&self.reduced, coordinates.len());
        let at = |a: usize| coordinates[a] as usize;
        control.reserve(8 * (count * count) as u64, "a cluster's part of the inverse", ADVICE)?;
        if let Some(whole) = self.whole.get() {
            return Ok(Matrix::from_fn(count, count, |a, b| whole[(at(a), at(b))]));
        }
        let weights = reduced.eliminated();
        let (mut inner, outer): (Vec<usize>, Vec<usize>) =
            (0..count).partition(|&a| at(a) < weights.len());
        inner.sort_by_key(|&a| at(a));
        let mut levels: Vec<usize> = outer.iter().map(|&a| at(a) - weights.len()).collect();
        inner.iter().for_each(|&a| levels.extend(reduced.entries(at(a)).map(|entry| entry.0)));
        levels.sort_unstable();
        levels.dedup();
        let bytes = 8 * levels.len() * (levels.len() + 2 * count);
        control.reserve(bytes as u64, "a cluster's part of the inverse", ADVICE)?;

        let place = |j: usize| levels.partition_point(|&l| l < j);
        let mut columns = Matrix::zeros(count, levels.len());
        outer.iter().for_each(|&a| columns[(a, place(at(a) - weights.len()))] = 1.0);
        for &a in &inner {
            let scale = -weights[at(a)].recip();
            reduced.entries(at(a)).for_each(|(j, weight)| columns[(a, place(j))] = weight * scale);
        }
        let mut among = self.quadratic_form(&levels, &columns, control)?;
        mirror(among.view_mut());
        for same in inner.chunk_by(|&a, &b| at(a) == at(b)) {
            for &a in same {
                same.iter().for_each(|&b| among[(a, b)] += weights[at(a)].recip());
            }
        }
        Ok(among)
    }

    /// `H'S⁻H`, where `columns` is `H'` at `levels`, the only rows of `H` that are not zero.
    fn quadratic_form(
        &self,
        levels: &[usize],
        columns: &Matrix,
        control: &Control,
    ) -> Result<Matrix> {
        let (inverse, count) = (self.inverted(control)?, levels.len());
        let entry = |j: usize, l: usize| match self.whole_reduced.get() {
            Some(z) => Some(z[(j, l)]),
            None => inverse.get(j, l),
        };
        let mut z = Matrix::zeros(count, count);
        let known = (0..count).all(|a| {
            (a..count).all(|b| entry(levels[a], levels[b]).map(|value| z[(a, b)] = value).is_some())
        });
        if !known && let Factor::Sparse(r) = self.factored(2, control)? {
            let gram = |rows: &Matrix| {
                let half = r.half_solve(levels, rows, control)?;
                Result::Ok(product(half.view().transpose(), half.view()))
            };
            if columns.rows <= count {
                return gram(&columns.transposed());
            }
            z = gram(&Matrix::from_fn(count, count, |j, l| f64::from(j == l)))?;
        }
        mirror(z.view_mut());
        Ok(product(product(columns.view(), z.view()).view(), columns.view().transpose()))
    }
}
