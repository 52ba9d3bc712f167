//! How precisely a step solves for the effects, where it does so by conjugate gradients.
//!
//! A Newton step of length s leaves an error of about s², so digits beyond that are wasted. Only the
//! last step's regressors must be exact, since the standard errors rest on them.

use crate::effects::Warm;
use crate::fit::problem::Solved;
use crate::likelihood::Reach;
use crate::matrix::dot;
use crate::model::Solver;

/// No step is solved less precisely than this.
const ROUGHEST: f64 = 1e-3;
/// The share of the next step's expected length that this one's error may be.
const OF_NEXT_STEP: f64 = 0.02;
/// Nor need the step itself be solved more precisely than this.
const FINEST: f64 = 1e-6;
/// The relative error that a rough solve may leave in the slopes' information.
const OF_INFORMATION: f64 = 1e-2;
/// A step may be the last if the square of the one before is within this multiple of the tolerance.
const HOPEFUL: f64 = 30.0;
/// A late step may be heading for infinity if it moves rows so many times further out than in.
const ONE_SIDED: f64 = 10.0;

/// A preconditioner is kept after a step that moves no row further than this. Few rows move that far.
const SIMILAR: f64 = 2.0;

#[derive(Clone, Copy)]
pub(super) enum Precision {
    /// Every digit of the step too, which has to tell whether it moves any row inwards.
    Probing,
    Full,
    /// A relative residual.
    Rough(f64),
}

impl Precision {
    /// For the step that follows so many `steps`, the last of which moved a row or τ by `last_move`.
    pub(super) fn after(
        last: &Solved,
        steps: usize,
        reach: Reach,
        last_move: f64,
        tolerance: f64,
    ) -> Self {
        let (system, regression) = (&last.system, &last.regressions[0]);
        if steps > 2 && reach.outwards > ONE_SIDED * reach.inwards {
            return Self::Probing;
        }
        // What a rough solve leaves of a collinear regressor would pass for a real one.
        if last_move * last_move <= HOPEFUL * tolerance || !regression.dropped.is_empty() {
            return Self::Full;
        }
        // Slopes in the effects get a new basis at every step, so that digits do not carry over.
        if system.design.layout.has_slopes() {
            return Self::Full;
        }
        let inflation = |(j, &variable): (usize, &usize)| {
            let root = regression.root.row(j);
            system.norms[variable].with_effects.powi(2) * dot(root, root)
        };
        let worst = regression.kept.iter().enumerate().map(inflation).fold(1.0, f64::max);
        let wanted = (OF_NEXT_STEP * last_move * last_move).clamp(FINEST, ROUGHEST);
        Self::Rough(wanted.min(OF_INFORMATION / worst))
    }

    /// The regressors' effects begin at those of the `last` step, and the new residual's at zero.
    pub(super) fn start(self, last: &Solved, last_move: f64) -> Warm {
        let (mut warm, residual) = (last.system.warm(), last.regressions[0].outcome);
        warm.start.update_rows(|_, row| row[residual] = 0.0);
        if last_move > SIMILAR {
            warm.drop_preconditioner();
        }
        match self {
            Self::Probing => {}
            Self::Full => warm.enough[residual] = FINEST,
            Self::Rough(enough) => warm.enough.fill(enough),
        }
        warm
    }

    /// Whether a step of this precision can be the last.
    pub(super) fn serves(self, solved: &Solved) -> bool {
        !matches!(self, Self::Rough(_))
            || solved.system.effects.report().solver != Solver::Iterative
    }
}
