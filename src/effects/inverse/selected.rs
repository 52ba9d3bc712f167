//! The selected inverse: `A⁻` on its diagonal and on the pattern of `A`.
//!
//! With `Z = S⁻` and `m` the row of `D⁻¹B` for an eliminated level of weight `d`, that level's row
//! of `A⁻` is `-Z m` at the other effects and `1/d + m'Z m` on the diagonal. Both read `Z` only
//! where `S` has entries, so the selected inverse of a sparse factor is enough.

use faer::ColRef;

use crate::control::Control;
use crate::design::LevelPairs;
use crate::effects::direct::{Factorisation, SchurInverse};
use crate::effects::plan::{FLOP, PAIR};
use crate::effects::schur::{Assembled, Bands, Eliminated, Link, Schur, product_share};
use crate::effects::solve::Effects;
use crate::effects::state::FEWER;
use crate::error::{Error, Result};
use crate::linalg::{Part, invert_upper, row_squares};
use crate::matrix::{Matrix, Sparse, tabulate};
use crate::parallel::{map, vectorised};

/// `A⁻` where `A` has entries.
#[derive(PartialEq)]
pub(crate) struct SelectedInverse {
    /// For each effect, an entry for each level.
    pub(crate) diagonal: Vec<Vec<f64>>,
    /// For the effects (0, 1), (0, 2), ..., (1, 2), ...
    pub(crate) tables: Vec<Sparse>,
    /// Between the blocks of each effect that has slopes, in the order of their slots.
    pub(crate) siblings: Vec<f64>,
}

/// One row `m` of `D⁻¹B`, or a like vector, and `Z m` at the same levels.
#[derive(Default)]
pub(super) struct Means {
    levels: Vec<u32>,
    shares: Vec<f64>,
    image: Vec<f64>,
    /// The border's part of `m` and of `Z m`, with the zeros.
    border: Vec<f64>,
    border_image: Vec<f64>,
}

impl Means {
    #[inline(always)]
    fn load(&mut self, eliminated: &Eliminated, g: usize) {
        let scale = eliminated.weights()[g].recip();
        self.levels.clear();
        self.shares.clear();
        for Link { offset, table } in eliminated.links() {
            let (levels, weights) = table.row(g);
            self.levels.extend(levels.iter().map(|j| *offset as u32 + j));
            self.shares.extend(weights.iter().map(|weight| weight * scale));
        }
        self.image.clear();
    }

    /// Takes any vector among whose ascending `levels` `Z` is known.
    pub(super) fn set(&mut self, levels: &[u32], values: impl Iterator<Item = f64>) {
        levels.clone_into(&mut self.levels);
        self.shares.clear();
        self.shares.extend(values);
        self.image.clear();
    }

    /// `Z m`, given the [`border_corner`] of `Z`.
    #[inline(always)]
    pub(super) fn multiply(&mut self, z: &SchurInverse, corner: &Matrix) -> Result<&[f64]> {
        match z {
            SchurInverse::Dense(z) => self.multiply_dense(z),
            SchurInverse::Selected { on_schur, .. } => self.multiply_selected(on_schur, corner)?,
        }
        Ok(&self.image)
    }

    #[inline(always)]
    fn multiply_dense(&mut self, z: &Matrix) {
        self.image.resize(self.levels.len(), 0.0);
        for (a, (&j, &share)) in self.levels.iter().zip(&self.shares).enumerate() {
            let row = z.row(j as usize);
            let mut sum = share * row[j as usize];
            let later = self.levels[a + 1..].iter().zip(&self.shares[a + 1..]);
            for ((&l, other), image) in later.zip(&mut self.image[a + 1..]) {
                sum += other * row[l as usize];
                *image += share * row[l as usize];
            }
            self.image[a] += sum;
        }
    }

    #[inline(always)]
    fn multiply_selected(&mut self, z: &Assembled, corner: &Matrix) -> Result<()> {
        let (width, first) = (corner.rows, z.diagonal.len() - corner.rows);
        let core = self.levels.partition_point(|&j| (j as usize) < first);
        for part in [&mut self.border, &mut self.border_image] {
            part.clear();
            part.resize(width, 0.0);
        }
        for (&j, &share) in self.levels[core..].iter().zip(&self.shares[core..]) {
            self.border[j as usize - first] = share;
            let row = corner.row(j as usize - first);
            self.border_image.iter_mut().zip(row).for_each(|(image, z)| *image += share * z);
        }
        self.image.resize(core, 0.0);
        for a in 0..core {
            let (j, share) = (self.levels[a] as usize, self.shares[a]);
            let (columns, values) = z.row(j);
            let (mut sum, mut at) = (share * z.diagonal[j], 0);
            for b in a + 1..core {
                if columns.get(at) != Some(&self.levels[b]) {
                    at += columns[at..].partition_point(|&l| l < self.levels[b]);
                    if columns.get(at) != Some(&self.levels[b]) {
                        return Err(lost_link());
                    }
                }
                sum += self.shares[b] * values[at];
                self.image[b] += share * values[at];
                at += 1;
            }
            let edge = &values[values.len() - width..];
            self.border_image.iter_mut().zip(edge).for_each(|(image, z)| *image += share * z);
            self.image[a] += sum + edge.iter().zip(&self.border).map(|(z, m)| z * m).sum::<f64>();
        }
        self.image
            .extend(self.levels[core..].iter().map(|&j| self.border_image[j as usize - first]));
        Ok(())
    }
}

/// Where the results for a run of eliminated levels go: `m'Z m`, and each table of `B` if wanted.
struct Sink<'a> {
    diagonal: &'a mut [f64],
    tables: Vec<&'a mut [f64]>,
}

impl Sink<'_> {
    #[inline(always)]
    fn push(&mut self, eliminated: &Eliminated, g: usize, means: &Means) {
        let form: f64 = means.shares.iter().zip(&means.image).map(|(m, y)| m * y).sum();
        if let Some(entry) = self.diagonal.split_off_first_mut() {
            *entry = form;
        }
        let mut image = means.image.iter();
        for (out, Link { table, .. }) in self.tables.iter_mut().zip(eliminated.links()) {
            let (own, rest) = std::mem::take(out).split_at_mut(table.columns(g).len());
            own.iter_mut().zip(&mut image).for_each(|(entry, y)| *entry = -y);
            *out = rest;
        }
    }
}

/// The diagonal of `A⁻`, and then its entries between the blocks of each effect that has slopes.
pub(crate) fn inverse_diagonal(effects: &Effects, control: &Control) -> Result<Vec<f64>> {
    let (eliminated, grounded) =
        (effects.matrix().eliminated(), effects.analysis().grounded_in_schur());
    effects.with_state(|state| {
        if let Factorisation::Dense(r) = &*state.factor(grounded, 2, control)?
            && prefers_bands(eliminated, Part::Upper)
            && effects.matrix().siblings().is_empty()
        {
            control.announce("inverting the effects");
            let step = format!("the inverse for {} linked levels", r.rows);
            control.reserve(8 * r.data.len() as u64, &step, FEWER)?;
            return diagonal_from_root(eliminated, &invert_upper(r, control)?, control);
        }
        let z = state.inverse(grounded, control)?;
        let mut diagonal = level_forms(&state.schur, &z, control)?;
        let weights = eliminated.weights();
        diagonal.iter_mut().zip(weights).for_each(|(entry, weight)| *entry += weight.recip());
        Ok(diagonal)
    })
}

impl SelectedInverse {
    pub(crate) fn new(effects: &Effects, control: &Control) -> Result<Self> {
        let (matrix, grounded) = (effects.matrix(), effects.analysis().grounded_in_schur());
        let z = effects.with_state(|state| state.inverse(grounded, control))?;
        let schur = effects.with_state(|state| state.schur.clone());
        let bytes = matrix.tables().map(|table| table.bytes_as_floats()).sum();
        control.reserve(
            bytes,
            "the leverages",
            "use errors that need none, such as HC1 or CRV1",
        )?;

        let links = matrix.eliminated().links().iter();
        let mut values: Vec<_> = links.map(|link| vec![0.0; link.table.entry_count()]).collect();
        let first = eliminated_diagonal(&schur, &z, &mut values, control)?;
        let siblings = sibling_entries(&schur, &z, &values)?;
        for crossing in matrix.crossings() {
            let row = |i: usize| {
                let columns = crossing.table.columns(i).iter();
                columns.map(move |&l| (crossing.top + i, crossing.left + l as usize))
            };
            let places = (0..crossing.table.rows()).flat_map(row);
            values.push(places.map(|(j, l)| known_entry(&z, j, l)).collect::<Result<_>>()?);
        }
        let rest = z.diagonal();
        let later = matrix.spans().iter().map(|span| rest[span.clone()].to_vec());
        let fill = |(table, values): (&Sparse, _)| Sparse::floats(table.pattern().clone(), values);
        Ok(Self {
            diagonal: std::iter::once(first).chain(later).take(matrix.effects()).collect(),
            tables: matrix.tables().zip(values).map(fill).collect(),
            siblings,
        })
    }
}

/// The diagonal of `TZT'` for `T = [-D⁻¹B; I]`, and then its entries between the blocks of each
/// effect that has slopes.
pub(super) fn level_forms(schur: &Schur, z: &SchurInverse, control: &Control) -> Result<Vec<f64>> {
    let links = schur.eliminated().links().iter().filter(|_| schur.matrix().stacked() > 1);
    let entries = || links.clone().map(|link| link.table.entry_count());
    control.reserve(
        8 * entries().sum::<usize>() as u64,
        "the errors of the levels' slopes",
        FEWER,
    )?;
    let mut images: Vec<_> = entries().map(|count| vec![0.0; count]).collect();
    let mut forms = eliminated_rows(schur, z, &mut images, control)?;
    forms.extend(z.diagonal());
    forms.extend(sibling_entries(schur, z, &images)?);
    Ok(forms)
}

/// Those last entries, given `-Z m` on the pattern of each table of `B`.
fn sibling_entries(schur: &Schur, z: &SchurInverse, images: &[Vec<f64>]) -> Result<Vec<f64>> {
    let (eliminated, mut entries) = (schur.eliminated(), Vec::new());
    for &LevelPairs { first, second, levels, .. } in schur.matrix().siblings() {
        if let Some(j) = first.checked_sub(eliminated.len()) {
            let l = second - eliminated.len();
            for code in 0..levels {
                entries.push(known_entry(z, j + code, l + code)?);
            }
            continue;
        }
        entries.extend(tabulate(levels, |code| {
            let of_table = |(Link { table, .. }, image): (&Link, &Vec<f64>)| {
                let image = &image[table.starts[first + code]..];
                table.row(second + code).1.iter().zip(image).map(|(b, y)| b * y).sum::<f64>()
            };
            let sum: f64 = eliminated.links().iter().zip(images).map(of_table).sum();
            -sum / eliminated.weights()[second + code]
        }));
    }
    Ok(entries)
}

/// An entry of `Z` on the pattern of `S`.
fn known_entry(z: &SchurInverse, j: usize, l: usize) -> Result<f64> {
    z.get(j, l).ok_or_else(lost_link)
}

/// Only weights so far apart that their products underflow leave a link out of the pattern of `S`.
fn lost_link() -> Error {
    Error::Solver("a link between two levels was lost; drop the rows of negligible weight".into())
}

/// The eliminated effect's part of the diagonal of `A⁻`. Fills `tables`, if any, with `A⁻` on the
/// pattern of `B`.
fn eliminated_diagonal(
    schur: &Schur,
    z: &SchurInverse,
    tables: &mut [Vec<f64>],
    control: &Control,
) -> Result<Vec<f64>> {
    let mut diagonal = eliminated_rows(schur, z, tables, control)?;
    let weights = schur.eliminated().weights();
    diagonal.iter_mut().zip(weights).for_each(|(entry, weight)| *entry += weight.recip());
    Ok(diagonal)
}

/// `Z` among the border's levels.
pub(super) fn border_corner(schur: &Schur, z: &SchurInverse) -> Result<Matrix> {
    let (first, width) = (schur.core_order(), schur.border_width());
    let mut corner = Matrix::zeros(width, width);
    for (a, b) in (0..width).flat_map(|a| (0..width).map(move |b| (a, b))) {
        corner[(a, b)] = known_entry(z, first + a, first + b)?;
    }
    Ok(corner)
}

/// `m'Z m` for each eliminated level. Fills `tables`, if any, with `-Z m` on the pattern of `B`.
pub(super) fn eliminated_rows(
    schur: &Schur,
    z: &SchurInverse,
    tables: &mut [Vec<f64>],
    control: &Control,
) -> Result<Vec<f64>> {
    let eliminated = schur.eliminated();
    let mut diagonal = vec![0.0; eliminated.len()];
    if let SchurInverse::Dense(z) = z
        && prefers_bands(eliminated, Part::All)
    {
        let tables = tables.iter_mut().map(Vec::as_mut_slice).collect();
        by_bands(eliminated, z, Sink { diagonal: &mut diagonal, tables }, control)?;
        return Ok(diagonal);
    }
    let runs = eliminated.split_by_level(&mut diagonal, |g| g).into_iter();
    let mut runs: Vec<_> =
        runs.map(|(levels, diagonal)| (levels, Sink { diagonal, tables: Vec::new() })).collect();
    for (values, link) in tables.iter_mut().zip(eliminated.links()) {
        let pieces = eliminated.split_by_level(values, |g| link.table.starts[g]);
        for ((_, sink), (_, piece)) in runs.iter_mut().zip(pieces) {
            sink.tables.push(piece);
        }
    }
    let corner = border_corner(schur, z)?;
    let outcomes = eliminated.map_tasks(runs, |(levels, mut sink)| {
        let mut means = Means::default();
        vectorised(
            #[inline(always)]
            || {
                for g in levels {
                    control.check()?;
                    means.load(eliminated, g);
                    means.multiply(z, &corner)?;
                    sink.push(eliminated, g, &means);
                }
                Ok(())
            },
        )
    });
    outcomes.into_iter().collect::<Result<()>>()?;
    Ok(diagonal)
}

/// Whether products with a part of a dense matrix cost less than visiting each row's pairs.
fn prefers_bands(eliminated: &Eliminated, part: Part) -> bool {
    let fill = eliminated.entry_count() as f64;
    let cells = (eliminated.len() * eliminated.remaining()) as f64;
    let flops = product_share(eliminated) * if part == Part::Upper { 1.0 } else { 2.0 };
    PAIR / 2.0 * fill * fill > flops * FLOP * cells * cells
}

/// The diagonal of `A⁻` from the triangle `U` with `UU' = Z`, which costs half of what `Z` does.
/// Then `m'Z m` is the squared length of `m'U`.
fn diagonal_from_root(
    eliminated: &Eliminated,
    root: &Matrix,
    control: &Control,
) -> Result<Vec<f64>> {
    let mut bands = Bands::new(eliminated);
    let mut images = bands.zeros();
    let mut diagonal = Vec::new();
    for band in bands.ranges() {
        let out = images.view_mut().subrows_mut(0, band.len());
        bands.add_product(out, &band, root.view(), Part::Upper, control)?;
        let rows = images.data.chunks_mut(root.cols).zip(&eliminated.weights()[band]);
        diagonal.extend(map(rows, |(image, weight)| {
            let form = ColRef::from_slice(image).squared_norm_l2();
            image.fill(0.0);
            (1.0 + form / weight) / weight
        }));
    }
    diagonal.extend(row_squares(root));
    Ok(diagonal)
}

/// Multiplies bands of `D⁻¹B` by `Z`.
fn by_bands(eliminated: &Eliminated, z: &Matrix, mut sink: Sink, control: &Control) -> Result<()> {
    let mut bands = Bands::new(eliminated);
    let mut images = bands.zeros();
    let mut means = Means::default();
    for band in bands.ranges() {
        images.data.fill(0.0);
        let out = images.view_mut().subrows_mut(0, band.len());
        bands.add_product(out, &band, z.view(), Part::All, control)?;
        for (i, g) in band.enumerate() {
            let (image, scale) = (images.row(i), eliminated.weights()[g].recip());
            means.load(eliminated, g);
            means.image.extend(means.levels.iter().map(|&j| scale * image[j as usize]));
            sink.push(eliminated, g, &means);
        }
    }
    Ok(())
}
