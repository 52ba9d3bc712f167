//! A hash table of short texts, which is where a fit with text labels spends most of its indexing.
//!
//! A text of up to 12 bytes is one word: the bytes above a 32-bit length. The length needs 4 of those
//! bits, so a slot keeps the code in the other 28, and a lookup is one multiplication and one load.
//! The table is kept so empty that the first slot is nearly always the right one.

use std::hash::BuildHasher;

const CODE_BITS: u128 = 0xffff_fff0;
/// No text has a length of 15.
const EMPTY: u128 = u128::MAX;

pub(super) struct ShortTexts {
    slots: Vec<u128>,
    len: usize,
    /// Random, so that no fixed set of labels collides.
    seeds: [u64; 2],
}

impl ShortTexts {
    /// The codes that a slot can hold.
    pub(super) const CODES: usize = 1 << 28;

    pub(super) fn new() -> Self {
        let state = foldhash::fast::RandomState::default();
        Self { slots: vec![EMPTY; 256], len: 0, seeds: [0, 1].map(|i| state.hash_one(i)) }
    }

    #[inline(always)]
    fn home(&self, word: u128) -> usize {
        let product = u128::from(word as u64 ^ self.seeds[0])
            * u128::from((word >> 64) as u64 ^ self.seeds[1]);
        let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (hash >> 32) as usize & (self.slots.len() - 1)
    }

    /// The slot that has this text, or else the empty one where it belongs.
    fn find(&self, word: u128) -> usize {
        let mut at = self.home(word);
        while self.slots[at] & !CODE_BITS != word && self.slots[at] != EMPTY {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    #[inline(always)]
    pub(super) fn get(&self, word: u128) -> Option<u32> {
        let slot = self.slots[self.home(word)];
        if slot & !CODE_BITS == word { Some(slot as u32 >> 4) } else { self.displaced(word) }
    }

    #[cold]
    fn displaced(&self, word: u128) -> Option<u32> {
        let slot = self.slots[self.find(word)];
        (slot != EMPTY).then_some(slot as u32 >> 4)
    }

    /// Adds a text that is not there yet.
    pub(super) fn insert(&mut self, word: u128, code: u32) {
        self.len += 1;
        // A table that has outgrown the cache gains more from being small than from being empty.
        let room = match self.len {
            ..=1024 => 32,
            1025..=8192 => 16,
            8193..=65_536 => 8,
            _ => 2,
        };
        if self.len * room > self.slots.len() {
            let larger = vec![EMPTY; 2 * self.slots.len()];
            for slot in
                std::mem::replace(&mut self.slots, larger).into_iter().filter(|&slot| slot != EMPTY)
            {
                let at = self.find(slot & !CODE_BITS);
                self.slots[at] = slot;
            }
        }
        let at = self.find(word);
        self.slots[at] = word | u128::from(code) << 4;
    }
}
