//! Random numbers that follow from a seed and a position, a panel at a time.

use std::sync::LazyLock;

use statrs::function::erf::erf_inv;

use crate::matrix::panel::Row;
use crate::random::mix;

/// The draws in one round: a panel of the solver.
pub(super) const DRAWS: usize = 16;
pub(super) type Draw = Row<DRAWS>;

/// So many equally likely values have a kurtosis within 0.01 of the normal distribution's.
const QUANTILES: usize = 1 << 12;

static NORMAL: LazyLock<[f32; QUANTILES]> = LazyLock::new(|| {
    let quantile = |at: usize| erf_inv((2 * at + 1) as f64 / QUANTILES as f64 - 1.0);
    std::array::from_fn(|at| (std::f64::consts::SQRT_2 * quantile(at)) as f32)
});

#[derive(Clone, Copy)]
pub(super) struct Stream {
    key: u64,
    normal: &'static [f32; QUANTILES],
}

impl Stream {
    pub(super) fn new(seed: u64) -> Self {
        Self { key: mix(seed), normal: &NORMAL }
    }

    /// Numbers that are independent of these, and of those of any other `branch`.
    pub(super) fn branch(self, branch: u64) -> Self {
        Self { key: mix(mix(self.key ^ mix(branch))), ..self }
    }

    #[inline(always)]
    fn bits(self, position: usize) -> u64 {
        mix(mix(self.key.wrapping_add(position as u64)))
    }

    #[inline(always)]
    pub(super) fn normals(self, position: usize) -> Draw {
        let mut draw = Draw::ZERO;
        for (word, quad) in draw.0.as_chunks_mut::<4>().0.iter_mut().enumerate() {
            let bits = self.bits(DRAWS / 4 * position + word);
            for (k, value) in quad.iter_mut().enumerate() {
                *value = f64::from(self.normal[(bits >> (16 * k)) as usize % QUANTILES]);
            }
        }
        draw
    }

    pub(super) fn signs(self, position: usize) -> Draw {
        let bits = self.bits(position);
        Row(std::array::from_fn(|k| if bits >> k & 1 == 1 { -1.0 } else { 1.0 }))
    }
}
