//! A hash table of short texts, which is where a fit with text labels spends most of its indexing.
//!
//! A text of up to 12 bytes is one word: the bytes above a 32-bit length. The slots hold only codes,
//! so the table can be kept so empty that the first slot is nearly always the right one, and still
//! stay in the cache.

use std::hash::BuildHasher;

use super::codes::Code;

pub(super) struct ShortTexts<C> {
    slots: Vec<C>,
    /// By code.
    words: Vec<u128>,
    /// Random, so that no fixed set of labels collides.
    seeds: [u64; 2],
}

/// Stands for a code whose text is not short. No word has this length.
const LONG: u128 = u128::MAX;

impl<C: Code> ShortTexts<C> {
    pub(super) fn new() -> Self {
        let state = foldhash::fast::RandomState::default();
        let seeds = [0, 1].map(|i| state.hash_one(i));
        Self { slots: vec![C::MISSING; 1024], words: Vec::new(), seeds }
    }

    /// The code of a word, if it has one. The closure owns what it reads, which keeps that in
    /// registers while the caller writes the codes.
    #[inline(always)]
    pub(super) fn lookup(&self) -> impl Fn(u128) -> Option<C> {
        let (slots, words, seeds) = (&self.slots[..], &self.words[..], self.seeds);
        move |word| {
            let code = slots[home(word, seeds, slots.len())];
            if words.get(code.index()) == Some(&word) { Some(code) } else { self.displaced(word) }
        }
    }

    #[cold]
    fn displaced(&self, word: u128) -> Option<C> {
        Some(self.slots[self.find(word)]).filter(|&code| code != C::MISSING)
    }

    /// The slot that has this text, or else the empty one where it belongs.
    fn find(&self, word: u128) -> usize {
        let mut at = home(word, self.seeds, self.slots.len());
        while self.words.get(self.slots[at].index()).is_some_and(|&other| other != word) {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    /// Adds a text that is not there yet, with a code above all others and below the missing one.
    pub(super) fn insert(&mut self, word: u128, code: C) {
        self.words.resize(code.index(), LONG);
        self.words.push(word);
        // A table that has outgrown the cache gains more from being small than from being empty.
        let room = match self.words.len() {
            ..=1024 => 32,
            1025..=8192 => 16,
            8193..=65_536 => 8,
            _ => 4,
        };
        let mut unplaced = code.index()..self.words.len();
        if self.words.len() * room > self.slots.len() {
            self.slots = vec![C::MISSING; (self.words.len() * room).next_power_of_two()];
            unplaced.start = 0;
        }
        for code in unplaced.filter(|&code| self.words[code] != LONG) {
            let at = self.find(self.words[code]);
            self.slots[at] = C::new(code as u32);
        }
    }
}

/// The first slot to try, among a power of two.
#[inline(always)]
fn home(word: u128, seeds: [u64; 2], slots: usize) -> usize {
    let product = u128::from(word as u64 ^ seeds[0]) * u128::from((word >> 64) as u64 ^ seeds[1]);
    let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (hash >> 32) as usize & (slots - 1)
}
