//! Fixed pseudo-random numbers, which depend on their arguments alone.

/// A fixed pseudo-random value of mean zero and variance one for a coordinate and a column.
pub(crate) fn jitter(coordinate: usize, column: usize) -> f64 {
    let mut bits = ((column as u64) << 32 | coordinate as u64).wrapping_add(0x9e37_79b9_7f4a_7c15);
    for multiplier in [0xbf58_476d_1ce4_e5b9, 0x94d0_49bb_1331_11eb] {
        bits = (bits ^ bits >> 29).wrapping_mul(multiplier);
    }
    ((bits >> 11) as f64 / (1u64 << 53) as f64 - 0.5) * 12f64.sqrt()
}

/// Spreads every bit of `word` over the result.
#[inline(always)]
pub(crate) fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x2545_f491_4f6c_dd1d) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}
