//! The diagonal of `A⁻MA⁻`, as minus the derivative of that of `(A + tM)⁻` at zero.
//!
//! With `Z = S⁻` and `Ṡ` the derivative of `S`, the levels of `S` have `K = ZṠZ`. An eliminated
//! level `g` of weight `d`, with the row `m` of `D⁻¹B` and the row `u` of `M[-D⁻¹B; I]`, has
//!
//! ```text
//! M_gg / d² - 2 u'Zm / d + m'Km
//! ```
//!
//! So `Z` and `K` are read only where `S` or `Ṡ` has entries, and the cost is about three times that
//! of the selected inverse. Where `Ṡ` has entries that `S` lacks, `S` is factored again on the wider
//! pattern. Rounding is that of the sum `x'Mx` for a column `x` of `A⁻`.

use std::ops::Range;
use std::sync::Arc;

use super::cost::{Cost, READ, TERM_ENTRY, WIDER_ENTRY};
use super::direction::{Direction, ReducedTerms, TermEntry, TermSize, count_reads, measure, runs};
use super::selected::{Means, border_corner, level_forms};
use crate::control::Control;
use crate::effects::direct::{
    Factorisation, MOST_ENTRIES, Ordering, Pivots, SchurInverse, Supernodal, Symbolic,
};
use crate::effects::schur::{Assembled, Schur};
use crate::effects::solve::Effects;
use crate::error::Result;
use crate::linalg::{mirror, sandwich};
use crate::matrix::Matrix;
use crate::parallel::{BLOCK, blocks, map};

/// For an entry of a sparse `Ṡ`: itself, `Z` and `K` there, and the workspace of an ordering.
const ENTRY_BYTES: f64 = 40.0;

/// The diagonal of `A⁻MA⁻`, and then its entries between the blocks of each effect that has slopes.
///
/// It is `None` if `S` has no factor, if the derivative does not fit in
/// memory, or if it would take longer than `budget`, in nanoseconds of one core.
pub(crate) fn sandwich_diagonal(
    effects: &Effects,
    m: &impl Direction,
    budget: f64,
    control: &Control,
) -> Result<Option<Vec<f64>>> {
    let (schur, factor) = effects.with_state(|state| (state.schur.clone(), state.factor.clone()));
    let Some(factor) = factor else { return Ok(None) };
    let derivative = Derivative { effects, schur: &schur, factor: &factor, budget, control };
    let Some(terms) = derivative.reduce(m)? else { return Ok(None) };
    let Some(Inverses { z, k }) = derivative.inverses(&terms)? else { return Ok(None) };
    let mut diagonal = level_forms(&schur, &k, control)?;
    add_own_terms(&schur, &terms, &z, &mut diagonal, control)?;
    Ok(Some(diagonal))
}

/// `tr(ZṠZṠ)`, which is that of `(A⁻M)²` if no term has an eliminated level and `M` has no rest.
///
/// It is `None` where [`sandwich_diagonal`] would be.
pub(crate) fn sandwich_trace(
    effects: &Effects,
    m: &impl Direction,
    budget: f64,
    control: &Control,
) -> Result<Option<f64>> {
    let (schur, factor) = effects.with_state(|state| (state.schur.clone(), state.factor.clone()));
    let Some(factor) = factor else { return Ok(None) };
    let derivative = Derivative { effects, schur: &schur, factor: &factor, budget, control };
    let Some(terms) = derivative.reduce(m)? else { return Ok(None) };
    let Some(Inverses { k, .. }) = derivative.inverses(&terms)? else { return Ok(None) };
    let corner = border_corner(&schur, &k)?;
    // A term `ab' + ba'` of `Ṡ` adds `2 b'Ka`.
    let lane = |some: Range<usize>| {
        let (mut vector, mut sum) = (Means::default(), 0.0);
        for (levels, values) in some.map(|term| terms.term(term)) {
            vector.set(levels, values.iter().map(|[a, _]| *a));
            let image = vector.multiply(&k, &corner)?;
            sum += image.iter().zip(values).map(|(ka, [_, b])| ka * b).sum::<f64>();
        }
        control.check().map(|()| 2.0 * sum)
    };
    map(blocks(0..m.terms(), BLOCK), lane).sum::<Result<f64>>().map(Some)
}

/// `Z` and `K`, at least on the patterns of `S` and `Ṡ`.
struct Inverses {
    z: Arc<SchurInverse>,
    k: SchurInverse,
}

/// Each step learns more about the cost of the next ones, and gives `None` if that is too high.
struct Derivative<'a> {
    effects: &'a Effects,
    schur: &'a Schur,
    factor: &'a Factorisation,
    budget: f64,
    control: &'a Control,
}

impl<'a> Derivative<'a> {
    fn affords(&self, cost: Cost) -> bool {
        cost.time <= self.budget && self.control.fits(cost.bytes as u64)
    }

    /// `S`, if its factor is sparse, and that factor.
    fn sparse(&self) -> Option<(&'a Assembled, &'a Supernodal)> {
        match self.factor {
            Factorisation::Sparse(r) => Some((self.schur.assembled()?, r)),
            _ => None,
        }
    }

    fn reduce<D: Direction>(&self, m: &'a D) -> Result<Option<ReducedTerms<'a, D>>> {
        let Self { schur, control, .. } = *self;
        let sweeps = Cost::of_derivative(self.factor, schur.order());
        let least = Cost::time(TERM_ENTRY * schur.eliminated().entry_count() as f64);
        if !self.affords(sweeps + least) {
            return Ok(None);
        }
        let reading = Cost::time(READ * count_reads(schur.eliminated(), m, control)?);
        if !self.affords(sweeps + least + reading) {
            return Ok(None);
        }
        let sizes = measure(schur, m, control)?;
        let terms = Cost::of_terms(&sizes, ReducedTerms::<D>::ENTRY_BYTES);
        if !self.affords(sweeps + reading + terms + self.pattern_cost(&sizes)) {
            return Ok(None);
        }
        ReducedTerms::new(schur, m, &sizes, control).map(Some)
    }

    /// The most memory that a sparse `Ṡ` takes, and the least time that a wider factor adds.
    fn pattern_cost(&self, sizes: &[TermSize]) -> Cost {
        let Some((s, _)) = self.sparse() else { return Cost::default() };
        let widening =
            sizes.iter().filter(|size| size.members as usize > self.schur.matrix().stacked());
        let cliques = widening.map(|size| f64::from(size.in_core));
        let pairs: f64 = cliques.clone().map(|levels| levels * levels / 2.0).sum();
        let added = pairs.min((self.schur.core_order() as f64).powi(2) / 2.0);
        let bytes = ENTRY_BYTES * (s.upper.entry_count() as f64 + added);
        Cost { bytes, ..Cost::of_flops(cliques.fold(0.0, f64::max).powi(3) / 3.0) }
    }

    fn known_inverse(&self) -> Result<Arc<SchurInverse>> {
        let grounded = self.effects.analysis().grounded_in_schur();
        self.effects.with_state(|state| state.inverse(grounded, self.control))
    }

    fn inverses(&self, terms: &ReducedTerms<'_, impl Direction>) -> Result<Option<Inverses>> {
        let Some((s, r)) = self.sparse() else {
            let z = self.known_inverse()?;
            let k = self.dense_sandwich(terms.sum_dense(self.control)?)?;
            return Ok(Some(Inverses { z, k: SchurInverse::Dense(k) }));
        };
        let moved = terms.sum_sparse(&s.upper, self.control)?;
        let wider;
        let (r, z) = if moved.upper.entry_count() == s.upper.entry_count() {
            (r, self.known_inverse()?)
        } else {
            wider = self.wider_factor(s, &moved)?;
            let Some(Factorisation::Sparse(r)) = &wider else { return Ok(None) };
            (r, Arc::new(SchurInverse::selected(r.invert(self.control)?, &moved.upper)))
        };
        let SchurInverse::Selected { on_factor, .. } = &*z else { return Ok(None) };
        self.control.announce("differentiating the inverse");
        let k = SchurInverse::selected(r.sandwich(on_factor, &moved, self.control)?, &moved.upper);
        Ok(Some(Inverses { z, k }))
    }

    /// `K`, from the upper triangle of `Ṡ`.
    fn dense_sandwich(&self, mut moved: Matrix) -> Result<Matrix> {
        self.control.announce("differentiating the inverse");
        if let Factorisation::Dense(r) = self.factor {
            sandwich(r.view(), moved.view_mut(), self.control)?;
            return Ok(moved);
        }
        mirror(moved.view_mut());
        self.factor.solve(&mut moved, self.control)?;
        moved = moved.transposed();
        self.factor.solve(&mut moved, self.control)?;
        mirror(moved.view_mut());
        Ok(moved)
    }

    /// A factor of `S` whose pattern covers that of `Ṡ`.
    fn wider_factor(&self, s: &Assembled, moved: &Assembled) -> Result<Option<Factorisation>> {
        let Self { schur, control, .. } = *self;
        let entries = moved.upper.entry_count() as f64;
        // The flops are the sum of the squared lengths of the rows, which is least if they are equal.
        let least = Cost::of_flops(entries * entries / schur.order() as f64);
        // The ordering may be in vain, so it has to be small beside what it could save.
        if entries > MOST_ENTRIES || !self.affords(least + Cost::time(4.0 * WIDER_ENTRY * entries))
        {
            return Ok(None);
        }
        let ordering = Ordering::new(&moved.upper, schur.core_order(), control)?;
        control.check()?;
        if !self.affords(Cost { bytes: 24.0 * ordering.entries, ..Cost::of_flops(ordering.flops) })
        {
            return Ok(None);
        }
        let symbolic = Arc::new(Symbolic::new(&moved.upper, &ordering)?);
        if !self.affords(Cost::of_sweeps(&symbolic, 3.0)) {
            return Ok(None);
        }
        let grounded = self.effects.analysis().grounded_in_schur();
        let pivots = Pivots { schur, grounded, settled: true };
        let factor = Factorisation::sparse(s, symbolic, &pivots, control)?;
        // Rounding can hide a very light link in one order and not in another.
        Ok(factor.dependent(grounded).is_empty().then_some(factor))
    }
}

/// Adds `M_gg / d² - 2 u'Zm / d` to each eliminated level.
///
/// A term adds `2 p_g q_g` to `M_gg`, and `p_g b + q_g a` to `u`. Two rows `g` and `h` of one
/// level get `M_gh / (d_g d_h) - u_g'Zm_h / d_g - u_h'Zm_g / d_h`.
fn add_own_terms(
    schur: &Schur,
    terms: &ReducedTerms<'_, impl Direction>,
    z: &SchurInverse,
    diagonal: &mut [f64],
    control: &Control,
) -> Result<()> {
    let (eliminated, corner) = (schur.eliminated(), border_corner(schur, z)?);
    let parts = eliminated.map_tasks(runs(terms.direction.terms()), |run| {
        let (mut entries, mut vector, mut shares) = (Vec::new(), Means::default(), Vec::new());
        // `Za` and `Zb`, which are current at the levels of the term.
        let mut images = vec![[0.0; 2]; schur.order()];
        for term in run {
            control.check()?;
            let (levels, values) = terms.term(term);
            for side in 0..2 {
                vector.set(levels, values.iter().map(|pair| pair[side]));
                let image = vector.multiply(z, &corner)?;
                levels.iter().zip(image).for_each(|(&j, &y)| images[j as usize][side] = y);
            }
            terms.direction.read_term(term, &mut entries);
            entries.retain(|entry| entry.level < eliminated.len());
            for &TermEntry { level, values: [p, q] } in &entries {
                let total = eliminated.weights()[level];
                let (p, q) = (p / total, q / total);
                let crossed = |(j, weight): (usize, f64)| {
                    let [of_a, of_b] = images[j];
                    weight * (p * of_b + q * of_a)
                };
                let form =
                    |g| eliminated.entries(g).map(crossed).sum::<f64>() / eliminated.weights()[g];
                shares.push((level, 2.0 * (p * q - form(level))));
                for pair in schur.matrix().siblings() {
                    let (code, other) = match level {
                        _ if (pair.first..pair.first + pair.levels).contains(&level) => {
                            (level - pair.first, pair.second)
                        }
                        _ if (pair.second..pair.second + pair.levels).contains(&level) => {
                            (level - pair.second, pair.first)
                        }
                        _ => continue,
                    };
                    let found = entries.binary_search_by_key(&(other + code), |entry| entry.level);
                    let other_q = found.map_or(0.0, |at| entries[at].values[1]);
                    let own = p * other_q / eliminated.weights()[other + code];
                    shares.push((pair.slot + code, own - form(other + code)));
                }
            }
            entries.clear();
        }
        Result::Ok(shares)
    });
    for shares in parts {
        shares?.into_iter().for_each(|(level, share)| diagonal[level] += share);
    }
    Ok(())
}
