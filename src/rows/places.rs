//! Where the rows of a table lie in the frame that it was made from.

use crate::index::Selection;
use crate::matrix::{release, tabulate};
use crate::parallel::{GRAIN, map};

/// The rows that share a first place.
const RUN: usize = 32;

/// Ascending places, in little more than a byte each where few rows were dropped.
#[derive(Clone, PartialEq)]
pub(super) enum Places {
    /// The place of each run's first row, and each row's distance from that.
    Near {
        firsts: Vec<u32>,
        distances: Vec<u8>,
    },
    Far(Vec<u32>),
}

impl Places {
    pub(super) fn new(places: Vec<u32>) -> Self {
        let is_near = |run: &[u32]| run[run.len() - 1] - run[0] <= u32::from(u8::MAX);
        if !map(places.chunks(RUN * GRAIN), |part| part.chunks(RUN).all(is_near)).all(|near| near) {
            return Self::Far(places);
        }
        let firsts = tabulate(places.len().div_ceil(RUN), |run| places[run * RUN]);
        let distances = tabulate(places.len(), |row| (places[row] - firsts[row / RUN]) as u8);
        release(places);
        Self::Near { firsts, distances }
    }

    #[inline(always)]
    pub(super) fn get(&self, row: usize) -> u32 {
        match self {
            Self::Near { firsts, distances } => firsts[row / RUN] + u32::from(distances[row]),
            Self::Far(places) => places[row],
        }
    }

    /// Writes the places of the selected rows.
    #[inline(always)]
    pub(super) fn read(&self, rows: &Selection<'_>, out: &mut [u32]) {
        match self {
            Self::Near { firsts, distances } => {
                rows.read(distances, out, u32::from);
                let out = out[..rows.len()].iter_mut().enumerate();
                out.for_each(|(at, place)| *place += firsts[rows.row(at) / RUN]);
            }
            Self::Far(places) => rows.read(places, out, |place| place),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_read_back_however_far_apart() {
        for (step, is_near) in [(1, true), (8, true), (9, false)] {
            let all: Vec<u32> = (0..1_000).map(|row| 7 + row * step).collect();
            let (places, mut out) = (Places::new(all.clone()), [0; 100]);
            assert_eq!(matches!(places, Places::Near { .. }), is_near);
            assert!((0..all.len()).all(|row| places.get(row) == all[row]));
            places.read(&Selection::Run(900..1_000), &mut out);
            assert_eq!(out, all[900..]);
            places.read(&Selection::Picked(&[3, 64, 999]), &mut out);
            assert_eq!(out[..3], [all[3], all[64], all[999]]);
        }
    }
}
