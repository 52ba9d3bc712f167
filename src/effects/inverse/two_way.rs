//! `Z = S⁻` and `K = Z diag(n) Z` for two effects, as far as one row of `B` can reach them.
//!
//! `K` is minus the derivative of `(S + t diag(n))⁻`, which stays on the pattern of `S`. The two
//! together cost about three times the selected inverse.

use super::selected::eliminated_rows;
use crate::control::Control;
use crate::effects::direct::{Factorisation, SchurInverse};
use crate::effects::schur::{Assembled, Schur};
use crate::effects::solve::Effects;
use crate::effects::state::FEWER;
use crate::error::Result;
use crate::linalg::mirror;
use crate::matrix::{Matrix, Sparse};

/// The factor, the inverse and its derivative.
const COPIES: u64 = 3;

/// A symmetric `Z` over the levels of `S`, seen from the rows `m` of `D⁻¹B`.
pub(crate) struct RowForms {
    /// `Zⱼⱼ`.
    pub(crate) diagonal: Vec<f64>,
    /// `-(Z m)ⱼ`, for each entry of `B`.
    pub(crate) images: Vec<f64>,
    /// `m'Z m`, for each eliminated level.
    pub(crate) forms: Vec<f64>,
}

impl RowForms {
    fn new(schur: &Schur, z: &SchurInverse, control: &Control) -> Result<Self> {
        let mut tables = [vec![0.0; schur.eliminated().entry_count()]];
        let forms = eliminated_rows(schur, z, &mut tables, control)?;
        let [images] = tables;
        Ok(Self { diagonal: z.diagonal(), images, forms })
    }

    /// Of `Z` and of `K`, where n is the weight of each level of the second of two effects.
    pub(crate) fn of_inverse_and_square(effects: &Effects, control: &Control) -> Result<[Self; 2]> {
        let (grounded, n) = (effects.analysis().grounded_in_schur(), effects.matrix().weights(1));
        let factor = effects.with_state(|state| state.factor(grounded, COPIES, control))?;
        let z = effects.with_state(|state| state.inverse(grounded, control))?;
        let schur = effects.with_state(|state| state.schur.clone());
        control.announce("differentiating the inverse");
        let step = format!("the derivative of the inverse for {} linked levels", n.len());
        let k = match (&*z, &*factor, schur.assembled()) {
            (SchurInverse::Selected { on_factor, .. }, Factorisation::Sparse(r), Some(s)) => {
                control.reserve(r.bytes() * 3 / 2 + 2 * s.upper.bytes(), &step, FEWER)?;
                let zeros = vec![0.0; s.upper.entry_count()];
                let upper = Sparse::floats(s.upper.pattern().clone(), zeros);
                let direction = Assembled { diagonal: n.to_vec(), upper };
                SchurInverse::selected(r.sandwich(on_factor, &direction, control)?, &s.upper)
            }
            (SchurInverse::Dense(z), ..) => {
                control.reserve(8 * z.data.len() as u64, &step, FEWER)?;
                let mut k = Matrix::from_fn(z.rows, z.cols, |j, l| n[j] * z[(j, l)]);
                factor.solve(&mut k, control)?;
                mirror(k.view_mut());
                SchurInverse::Dense(k)
            }
            _ => unreachable!("a selected inverse comes from a sparse factor of the entries"),
        };
        Ok([Self::new(&schur, &z, control)?, Self::new(&schur, &k, control)?])
    }
}
