//! The right-hand sides of a first solve, with or without their rows at the eliminated levels.

use std::borrow::Cow;

use super::matrix::EffectsMatrix;
use super::schur::Eliminated;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::Matrix;

#[derive(Clone, Copy)]
pub(crate) enum RightSides<'a> {
    /// A row for every level, as the solution will have.
    Whole(&'a Matrix),
    /// `b₁ - B'D⁻¹b₀`, with the [`sizes`](Self::sizes) of the whole. The solution will have rows for
    /// the remaining levels only.
    Reduced { b: &'a Matrix, sizes: &'a [f64] },
}

impl<'a> From<&'a Matrix> for RightSides<'a> {
    fn from(whole: &'a Matrix) -> Self {
        Self::Whole(whole)
    }
}

impl<'a> RightSides<'a> {
    pub(super) fn count(self) -> usize {
        match self {
            Self::Whole(b) | Self::Reduced { b, .. } => b.cols,
        }
    }

    /// The squared length of each, with `A` scaled to a unit diagonal.
    pub(super) fn sizes(self, matrix: &EffectsMatrix) -> Vec<f64> {
        match self {
            Self::Whole(b) => b.squares(|level| matrix.weight(level).recip()),
            Self::Reduced { sizes, .. } => sizes.to_vec(),
        }
    }

    /// The right-hand sides of the Schur complement's system.
    pub(super) fn reduced(
        self,
        eliminated: &Eliminated,
        control: &Control,
    ) -> Result<Cow<'a, Matrix>> {
        match self {
            Self::Whole(b) => eliminated.reduce(b, control).map(Cow::Owned),
            Self::Reduced { b, .. } => Ok(Cow::Borrowed(b)),
        }
    }

    /// The solution, from that system's.
    pub(super) fn solution(
        self,
        eliminated: &Eliminated,
        x: Matrix,
        control: &Control,
    ) -> Result<Matrix> {
        match self {
            Self::Whole(b) => eliminated.back_substitute(Some(b), &x, control),
            Self::Reduced { .. } => Ok(x),
        }
    }
}
