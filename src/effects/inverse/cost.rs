//! What the diagonal of `A⁻MA⁻` costs by solves and by the derivative, in nanoseconds of one core.

use super::direction::TermSize;
use crate::effects::direct::{Factorisation, Symbolic};
use crate::effects::plan::{FLOP, PAIR};
use crate::effects::solve::Effects;

/// For one column among many: an entry of a sparse table in a product, and a level in a solve.
pub(crate) const TABLE_ENTRY: f64 = 0.4;
const SOLVED_LEVEL: f64 = 16.0;
/// An entry of `B` in all the passes that reduce terms, and an entry of a reduced term.
pub(super) const READ: f64 = 20.0;
pub(super) const TERM_ENTRY: f64 = 150.0;
/// A pair of levels in a reduced term, in `Ṡ` and in three products with the inverses.
const TERM_PAIR: f64 = 5.0 * PAIR;
/// An entry of a wider pattern, to order it and to look it up.
pub(super) const WIDER_ENTRY: f64 = 250.0;
/// In a sparse factorisation: a supernode, and an entry of its update.
const SUPERNODE: f64 = 1_000.0;
const UPDATE_ENTRY: f64 = 2.0;
/// The selected inverse has twice the flops of the factor, and each derivative twice its original's.
const FLOP_PASSES: f64 = 8.0;
/// One sweep makes the inverse, and two the derivative. The last reads two matrices.
const SWEEPS: f64 = 4.0;

/// The cost of `A⁻` times one column among many, if `S` has been factored.
pub(crate) fn solve_cost(effects: &Effects) -> Option<f64> {
    let matrix = effects.matrix();
    let (eliminated, order) = (matrix.eliminated(), matrix.eliminated().remaining() as f64);
    let factor_entries = match &*effects.with_state(|state| state.factor.clone())? {
        Factorisation::Sparse(r) => r.symbolic().numbers() as f64,
        _ => order * order / 2.0,
    };
    let sparse_product = TABLE_ENTRY * eliminated.entry_count() as f64;
    let dense_product = 2.0 * FLOP * eliminated.len() as f64 * order;
    // The factor and `B` are each passed twice.
    let one_way = 2.0 * FLOP * factor_entries + sparse_product.min(dense_product);
    Some(2.0 * one_way + SOLVED_LEVEL * matrix.levels() as f64)
}

/// What a step takes.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    pub(super) time: f64,
    pub(super) bytes: f64,
}

impl std::ops::Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { time: self.time + other.time, bytes: self.bytes + other.bytes }
    }
}

impl Cost {
    pub(super) fn time(time: f64) -> Self {
        Self { time, bytes: 0.0 }
    }

    /// Of the inverse and its derivative, given a factor of this order.
    pub(super) fn of_derivative(factor: &Factorisation, order: usize) -> Self {
        let cells = (order as f64).powi(2);
        let dense =
            |flops: f64, squares: f64| Self { time: FLOP * flops, bytes: 8.0 * squares * cells };
        match factor {
            Factorisation::Sparse(r) => Self::of_sweeps(r.symbolic(), 2.0),
            Factorisation::Dense(_) => dense(FLOP_PASSES * cells * order as f64 / 3.0, 2.5),
            Factorisation::Qr(_) => dense(9.0 * cells * order as f64, 4.0),
        }
    }

    /// The same for a sparse factor, where so many `copies` of it are yet to be made.
    pub(super) fn of_sweeps(symbolic: &Symbolic, copies: f64) -> Self {
        let (mut time, mut scratch) = (0.0, 0.0f64);
        for (rows, columns) in symbolic.tree.shapes() {
            let (rows, columns) = (rows as f64, columns as f64);
            let flops = ((rows + columns).powi(3) - columns.powi(3)) / 3.0;
            time += FLOP_PASSES * FLOP * flops;
            time += SWEEPS * (SUPERNODE + UPDATE_ENTRY * columns * columns / 2.0);
            scratch = scratch.max((columns + rows / 2.0).powi(2) + rows * columns);
        }
        Self { time, bytes: 8.0 * (copies * symbolic.numbers() as f64 + scratch) }
    }

    /// The least that those can cost if the factor takes so many flops.
    pub(super) fn of_flops(flops: f64) -> Self {
        Self::time(FLOP_PASSES * FLOP * flops)
    }

    /// Of making and using reduced terms, and of the eliminated levels' shares of each.
    pub(super) fn of_terms(sizes: &[TermSize], entry_bytes: f64) -> Self {
        let of_term = |size: &TermSize| {
            let levels = f64::from(size.levels);
            let time = TERM_ENTRY * levels + TERM_PAIR * levels * levels / 2.0;
            Self { time, bytes: entry_bytes * levels + 16.0 * f64::from(size.members) + 8.0 }
        };
        sizes.iter().map(of_term).fold(Self::default(), |sum, term| sum + term)
    }
}
