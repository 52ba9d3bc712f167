//! Lets an iteration on the grounded system run as it would on the singular one.
//!
//! Grounding a level turns a zero eigenvalue into a small one, and each of those costs steps. Let P
//! subtract from a vector the null vector that agrees with it at the grounded levels. If M suits the
//! singular system, P M P' suits the grounded one just as well. P' gives the grounded levels the
//! residuals that make the whole residual orthogonal to the null vectors.
//!
//! Those are the graph's null vectors, in whose order both products are triangular. Each costs a
//! pass over the levels for each pair of effects.

use super::{RUN, by_runs};
use crate::effects::graph::{Graph, Side};
use crate::effects::matrix::EffectsMatrix;
use crate::matrix::panel::Row;
use crate::parallel::{map, vectorised};

pub(in crate::effects) struct Gauge {
    supports: Vec<Support>,
    /// In the graph's order.
    anchors: Vec<Anchored>,
    /// The null vectors of all the pairs are numbered in one sequence.
    vectors: usize,
}

/// The part that the null vectors of one pair have in one effect.
struct Support {
    /// Where the effect's levels begin.
    first: usize,
    /// Each level's null vector.
    vectors: Vec<u32>,
    sign: f64,
}

/// A grounded level, and the null vector that is one there.
struct Anchored {
    level: usize,
    vector: usize,
}

/// The sum of a residual over neighbouring levels of one null vector.
struct Total<const W: usize> {
    vector: usize,
    sum: Row<W>,
}

impl Support {
    #[inline(always)]
    fn vector_at(&self, level: usize) -> Option<usize> {
        self.vectors.get(level.wrapping_sub(self.first)).map(|&vector| vector as usize)
    }

    fn add_products<const W: usize>(&self, r: &[Row<W>], products: &mut [Row<W>]) {
        let runs = self.vectors.chunks(RUN).zip(r[self.first..].chunks(RUN));
        let totals = |(vectors, r): (&[u32], &[Row<W>])| {
            vectorised(
                #[inline(always)]
                || totals(vectors, r),
            )
        };
        for Total { vector, sum } in map(runs, totals).flatten() {
            products[vector].add(self.sign, &sum);
        }
    }
}

#[inline(always)]
fn totals<const W: usize>(vectors: &[u32], mut r: &[Row<W>]) -> Vec<Total<W>> {
    let mut totals = Vec::new();
    for neighbours in vectors.chunk_by(u32::eq) {
        let (own, mut sum);
        ((own, r), sum) = (r.split_at(neighbours.len()), Row::ZERO);
        own.iter().for_each(|row| sum.add(1.0, row));
        totals.push(Total { vector: neighbours[0] as usize, sum });
    }
    totals
}

impl Gauge {
    pub(in crate::effects) fn new(graph: &Graph, matrix: &EffectsMatrix) -> Self {
        // Only the pairs that have an anchor are numbered.
        let (mut firsts, mut vectors) = (vec![None; graph.partitions.len()], 0);
        let (spans, mut anchors) = (matrix.indicator_spans(), Vec::new());
        for anchor in &graph.anchors {
            let first = *firsts[anchor.pair].get_or_insert_with(|| {
                vectors += graph.partitions[anchor.pair].count;
                vectors - graph.partitions[anchor.pair].count
            });
            anchors.extend(spans[anchor.effect].as_ref().map(|span| Anchored {
                level: span.start + anchor.level as usize,
                vector: first + anchor.class as usize,
            }));
        }
        let mut supports = Vec::new();
        for (effect, span) in spans.iter().enumerate() {
            let Some(span) = span else { continue };
            for Side { pair, sign, partition } in graph.sides(matrix.indicators(), effect) {
                let Some(first) = firsts[pair] else { continue };
                let mut vectors = partition.classes;
                vectors.iter_mut().for_each(|vector| *vector += first as u32);
                supports.push(Support { first: span.start, vectors, sign });
            }
        }
        Self { supports, anchors, vectors }
    }

    /// The entries of P'r at the grounded levels, where `r` is zero. The others are those of `r`.
    pub(super) fn residuals<const W: usize>(&self, r: &[Row<W>]) -> Vec<(usize, Row<W>)> {
        let mut products = vec![Row::ZERO; self.vectors];
        self.supports.iter().for_each(|support| support.add_products(r, &mut products));
        let cancel = |&Anchored { level, vector }: &Anchored| {
            let residual = products[vector].times(-1.0);
            for support in &self.supports {
                if let Some(other) = support.vector_at(level) {
                    products[other].add(support.sign, &residual);
                }
            }
            (level, residual)
        };
        self.anchors.iter().rev().map(cancel).collect()
    }

    /// Replaces `z` by Pz.
    pub(in crate::effects) fn ground<const W: usize>(&self, z: &mut [Row<W>]) {
        let mut amounts = vec![Row::ZERO; self.vectors];
        for &Anchored { level, vector } in &self.anchors {
            let mut left = z[level];
            for support in &self.supports {
                if let Some(other) = support.vector_at(level) {
                    left.add(-support.sign, &amounts[other]);
                }
            }
            amounts[vector] = left;
        }
        for Support { first, vectors, sign } in &self.supports {
            by_runs(
                &mut z[*first..][..vectors.len()],
                #[inline(always)]
                |first, z| {
                    for (z, &vector) in z.iter_mut().zip(&vectors[first..]) {
                        z.add(-sign, &amounts[vector as usize]);
                    }
                },
            );
        }
    }
}
