//! Submatrices of `A⁻` among any few levels, as CRV2 and CRV3 need for each cluster.
//!
//! Give each chosen level a column of `H`: its unit vector among the levels of `S`, or minus its row
//! of `D⁻¹B` if it is eliminated. The answer is `H'S⁻H`, plus `1/d` at each eliminated level.

use std::sync::Arc;

use crate::control::Control;
use crate::effects::direct::{Factorisation, SchurInverse};
use crate::effects::schur::Eliminated;
use crate::effects::solve::Effects;
use crate::error::Result;
use crate::linalg::{mirror, product};
use crate::matrix::Matrix;
use crate::thresholds::Threshold;

/// All of `A⁻` is kept up to this order, or up to the second if the rows of `B` are long.
const SMALL: Threshold = Threshold::new(1_500);
const LARGE: Threshold = Threshold::new(20_000);
const LONG_ROW: usize = 64;
/// All of `S⁻` is kept beside a sparse factor up to this order.
const MODERATE: Threshold = Threshold::new(5_000);

const STEP: &str = "a cluster's part of the inverse";
const ADVICE: &str = "use smaller clusters, or CRV1";

pub(crate) struct Submatrices<'a> {
    eliminated: &'a Eliminated,
    factor: Arc<Factorisation>,
    inverse: Arc<SchurInverse>,
    /// All of `A⁻`, where that is small.
    whole: Option<Matrix>,
}

impl<'a> Submatrices<'a> {
    /// For a few submatrices.
    pub(in crate::effects) fn new(effects: &'a Effects, control: &Control) -> Result<Self> {
        let grounded = effects.analysis().grounded_in_schur();
        effects.with_state(|state| {
            let inverse = state.inverse(grounded, control)?;
            let factor = state.factor(grounded, 2, control)?;
            Ok(Self { eliminated: effects.matrix().eliminated(), factor, inverse, whole: None })
        })
    }

    /// For many submatrices: it first computes what makes each cheap.
    pub(crate) fn prepared(effects: &'a Effects, control: &Control) -> Result<Self> {
        let mut this = Self::new(effects, control)?;
        let (order, levels) = (this.eliminated.remaining(), effects.matrix().levels());
        let fits = |order: usize| control.fits(32 * (order * order) as u64);
        if matches!(*this.inverse, SchurInverse::Selected { .. })
            && order <= MODERATE.get()
            && fits(order)
        {
            this.inverse = Arc::new(SchurInverse::Dense(this.factor.invert(order, control)?));
        }
        let long_rows = this.eliminated.entry_count() > LONG_ROW * this.eliminated.len();
        if levels <= if long_rows { LARGE.get() } else { SMALL.get() } && fits(levels) {
            this.whole = Some(this.among(&(0..levels as u32).collect::<Vec<_>>(), control)?);
        }
        Ok(this)
    }

    /// The rows and columns of `A⁻` at `coordinates`, in their order.
    pub(crate) fn among(&self, coordinates: &[u32], control: &Control) -> Result<Matrix> {
        let (eliminated, count) = (self.eliminated, coordinates.len());
        let at = |a: usize| coordinates[a] as usize;
        control.reserve(8 * (count * count) as u64, STEP, ADVICE)?;
        if let Some(whole) = &self.whole {
            return Ok(Matrix::from_fn(count, count, |a, b| whole[(at(a), at(b))]));
        }
        let weights = eliminated.weights();
        let (mut inner, outer): (Vec<usize>, Vec<usize>) =
            (0..count).partition(|&a| at(a) < weights.len());
        inner.sort_by_key(|&a| at(a));
        let mut levels: Vec<usize> = outer.iter().map(|&a| at(a) - weights.len()).collect();
        inner.iter().for_each(|&a| levels.extend(eliminated.entries(at(a)).map(|(j, _)| j)));
        levels.sort_unstable();
        levels.dedup();
        control.reserve((8 * levels.len() * (levels.len() + 2 * count)) as u64, STEP, ADVICE)?;

        let place = |j: usize| levels.partition_point(|&l| l < j);
        let mut columns = Matrix::zeros(count, levels.len());
        outer.iter().for_each(|&a| columns[(a, place(at(a) - weights.len()))] = 1.0);
        for &a in &inner {
            let scale = -weights[at(a)].recip();
            for (j, weight) in eliminated.entries(at(a)) {
                columns[(a, place(j))] = weight * scale;
            }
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
        let count = levels.len();
        let mut z = Matrix::zeros(count, count);
        let mut copy = |a: usize, b: usize| {
            self.inverse.get(levels[a], levels[b]).map(|value| z[(a, b)] = value).is_some()
        };
        let known = (0..count).all(|a| (a..count).all(|b| copy(a, b)));
        if !known && let Factorisation::Sparse(r) = &*self.factor {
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
