//! Every unit's B and P from the selected inverse of `S` and its derivative, with no draws.
//!
//! With `Z = S⁻` and `K = Z diag(n) Z`, `h = f'Zf` and `q = f'Kf - N ū²`. Both read their matrix only
//! among one worker's firms. `ū = f'Zn / N` takes one more solve.

use super::bias::{Bias, Response, UnitBias, inflation};
use super::moments::Moments;
use super::panel::{Match, Panel, Side};
use crate::control::Control;
use crate::effects::{RowForms, SchurSystem};
use crate::error::Result;
use crate::matrix::{Matrix, zeroed};

/// The inverse and its derivative, as a multiple of the inverse.
const DERIVATIVE: f64 = 3.0;

/// In the planner's nanoseconds of one core, by the best factor that is known.
pub(crate) fn exact_cost(panel: &Panel, control: &Control) -> f64 {
    DERIVATIVE * panel.effects.inversion_cost(control)
}

struct Inverses {
    z: RowForms,
    k: RowForms,
    /// `Zn / N`.
    mean: Matrix,
}

impl Inverses {
    /// The match's h, and its q and c. `own_mean` is `s'Zn / N`.
    #[inline(always)]
    fn at(&self, pair: &Match<'_>, own_mean: f64, total: f64) -> (f64, Response) {
        if pair.is_stayer {
            return (0.0, Response::default());
        }
        let Self { z, k, mean } = self;
        let form = |of: &RowForms| {
            of.diagonal[pair.firm] + 2.0 * of.images[pair.at] + of.forms[pair.worker]
        };
        let shift = mean[(pair.firm, 0)] - own_mean;
        let spread = form(k) - total * shift * shift;
        let at_own_firms = -z.images[pair.at] - z.forms[pair.worker] - shift;
        (form(z), Response { spread, at_own_firms })
    }
}

pub(crate) fn exact_bias(panel: &Panel, control: &Control) -> Result<Bias> {
    let [z, k] = RowForms::of_inverse_and_square(&panel.effects, control)?;
    let weights = panel.weights(Side::Firms);
    let shares = Matrix::from_fn(weights.len(), 1, |firm, _| weights[firm] / panel.total);
    let mean = SchurSystem::new(&panel.effects, control).solve(shares, None)?;
    let inverses = Inverses { z, k, mean };

    let mut units: Vec<UnitBias> = zeroed(panel.units.items.len());
    let parts = panel.update_runs(&mut units, |workers, units| {
        let (mut units, mut spread, mut correction) = (units.iter_mut(), 0.0, Moments::default());
        for worker in workers {
            let share_of_mean =
                |pair: Match<'_>| pair.weight / pair.worker_weight * inverses.mean[(pair.firm, 0)];
            let own_mean = panel.matches_of(worker).map(share_of_mean).sum();
            for pair in panel.matches_of(worker) {
                let (h, response) = inverses.at(&pair, own_mean, panel.total);
                spread += pair.weight * response.spread;
                for (unit, bias) in pair.units.iter().zip(&mut units) {
                    let leverage = unit.weight * (pair.worker_weight.recip() + h);
                    let slope = UnitBias::slope(panel, &pair, unit, response);
                    *bias = UnitBias::new(slope, inflation(1.0 - leverage)?);
                    correction += bias.weight * unit.product(panel.fitted(&pair));
                }
            }
        }
        control.check().map(|()| (spread, correction))
    })?;
    let spread = parts.iter().map(|part| part.0).sum();
    let correction = parts.iter().fold(Moments::default(), |sum, part| sum + part.1);
    Ok(Bias { versions: vec![units], spread, correction, simulation: None })
}
