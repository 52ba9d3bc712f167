//! A hash table of short texts, which is where a fit with text labels spends most of its indexing.
//!
//! The slots hold only codes, so the table can be kept so empty that the first slot is nearly always
//! the right one, and still stay in the cache. Hashing is a loop of its own, in vectors, which also
//! leaves the lookups short enough to overlap.

use std::hash::BuildHasher;

use super::codes::Code;
use crate::data::{Word, is_short};
use crate::parallel::{prefetch, vectorised};

/// The most words that are hashed at once.
pub(super) const BATCH: usize = 128;

/// Stands for a code whose text is not short. No row has this word.
const UNUSED: Word = [0xfe; 16];

pub(super) struct ShortTexts<C> {
    slots: Vec<C>,
    /// By code.
    words: Vec<Word>,
    /// Random, so that no fixed set of labels collides.
    seeds: [u64; 2],
}

impl<C: Code> ShortTexts<C> {
    pub(super) fn new() -> Self {
        let state = foldhash::fast::RandomState::default();
        let seeds = [0, 1].map(|i| state.hash_one(i));
        Self { slots: vec![C::MISSING; 1024], words: Vec::new(), seeds }
    }

    /// Writes the code of each word, unless `other` fails. That gives the code for the place of a
    /// word which is new or not short. A new word's code must exceed all before, and not be missing.
    pub(super) fn encode(
        &mut self,
        words: &[Word],
        codes: &mut [C],
        mut other: impl FnMut(usize) -> Option<C>,
    ) -> Option<()> {
        let (mut homes, mut slots, mut at) = ([0; BATCH], 0, 0);
        loop {
            if slots != self.slots.len() {
                slots = self.slots.len();
                let (homes, seeds) = (homes.iter_mut().zip(words), self.seeds);
                vectorised(
                    #[inline(always)]
                    move || homes.for_each(|(out, word)| *out = home(word, seeds, slots)),
                );
            }
            at += self.encode_at_home(&words[at..], &homes[at..], &mut codes[at..]);
            let Some(word) = words.get(at) else { return Some(()) };
            codes[at] = match is_short(word).then(|| self.slots[self.find(word)]) {
                None => other(at)?,
                Some(code) if code != C::MISSING => code,
                Some(_) => other(at).inspect(|&code| self.insert(word, code))?,
            };
            at += 1;
        }
    }

    /// Goes on while each word is in its first slot, and returns how many were.
    #[inline(always)]
    fn encode_at_home(&self, words: &[Word], homes: &[u32], codes: &mut [C]) -> usize {
        let (slots, known) = (&self.slots[..], &self.words[..]);
        let elsewhere = |((word, &home), code): ((&Word, &u32), &mut C)| {
            prefetch(std::ptr::from_ref(word).wrapping_add(2 * BATCH));
            *code = slots[home as usize];
            known.get(code.index()) != Some(word)
        };
        words.iter().zip(homes).zip(codes).position(elsewhere).unwrap_or(words.len())
    }

    /// The slot that has this text, or else the empty one where it belongs.
    fn find(&self, word: &Word) -> usize {
        let mut at = home(word, self.seeds, self.slots.len()) as usize;
        while self.words.get(self.slots[at].index()).is_some_and(|other| other != word) {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    fn insert(&mut self, word: &Word, code: C) {
        self.words.resize(code.index(), UNUSED);
        self.words.push(*word);
        // A table that has outgrown the cache gains more from being small than from being empty.
        let room = match self.words.len() {
            ..=1024 => 32,
            1025..=65_536 => 16,
            _ => 4,
        };
        let mut unplaced = code.index()..self.words.len();
        if self.words.len() * room > self.slots.len() {
            self.slots = vec![C::MISSING; (self.words.len() * room).next_power_of_two()];
            unplaced.start = 0;
        }
        for code in unplaced.filter(|&code| self.words[code] != UNUSED) {
            let at = self.find(&self.words[code]);
            self.slots[at] = C::new(code as u32);
        }
    }
}

/// The NH hash of Black and others (1999), folded and mixed so that its high bits are good.
#[inline(always)]
fn hash(word: &Word, seeds: [u64; 2]) -> u32 {
    let half = |k: usize| {
        let bits = u64::from_le_bytes(word.as_chunks().0[k]).wrapping_add(seeds[k]);
        (bits >> 32) * (bits & 0xffff_ffff)
    };
    let sum = half(0).wrapping_add(half(1));
    ((sum ^ sum >> 32) as u32).wrapping_mul(0x9e37_79b1)
}

/// The first slot to try, among a power of two.
#[inline(always)]
fn home(word: &Word, seeds: [u64; 2], slots: usize) -> u32 {
    hash(word, seeds) >> 32u32.saturating_sub(slots.trailing_zeros())
}
