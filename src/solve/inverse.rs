//! `A⁻` on its diagonal and on the pattern of `A`.
//!
//! With `Z = S⁻` and `m` the row of `D⁻¹B` for an eliminated level of weight `d`, that level's row
//! of `A⁻` is `-Z m` at the other effects and `1/d + m'Z m` on the diagonal. Both read `Z` only
//! where `S` has entries, so the selected inverse of a sparse factor is enough.

use faer::ColRef;

use super::assemble::Assembled;
use super::block::Block;
use super::effects::Effects;
use super::factor::Factor;
use super::plan::{FEWER, FLOP, PAIR};
use super::reduced::Reduced;
use super::supernodal::Panels;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{Part, invert_upper, row_squares};
use crate::matrix::{Matrix, Sparse};
use crate::parallel::{map, vectorised};

/// `Z`, at least on the pattern of `S`.
pub(super) enum Inverse {
    Dense(Matrix),
    /// On the pattern of the factor, and again on that of `S`, which is quicker to search.
    Selected(Panels, Assembled),
}

impl Inverse {
    pub(super) fn get(&self, j: usize, l: usize) -> Option<f64> {
        match self {
            Self::Dense(z) => Some(z[(j, l)]),
            Self::Selected(z, _) => z.get(j, l),
        }
    }

    fn diagonal(&self) -> Vec<f64> {
        match self {
            Self::Dense(z) => z.diagonal(),
            Self::Selected(_, z) => z.diagonal.clone(),
        }
    }
}

/// One row `m` of `D⁻¹B`, and `Z m` at the same levels.
#[derive(Default)]
struct Means {
    levels: Vec<u32>,
    shares: Vec<f64>,
    image: Vec<f64>,
    /// The border's part of `m` and of `Z m`, with the zeros.
    border: Vec<f64>,
    border_image: Vec<f64>,
}

impl Means {
    #[inline(always)]
    fn load(&mut self, reduced: &Reduced, g: usize) {
        let scale = reduced.eliminated()[g].recip();
        self.levels.clear();
        self.shares.clear();
        for (offset, table) in reduced.links() {
            let (levels, weights) = table.row(g);
            self.levels.extend(levels.iter().map(|j| offset as u32 + j));
            self.shares.extend(weights.iter().map(|weight| weight * scale));
        }
        self.image.clear();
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

    /// `corner` is `Z` among the border's levels.
    #[inline(always)]
    fn multiply_selected(&mut self, z: &Assembled, corner: &Matrix) {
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
                        continue;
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
    }
}

/// Where the results for a run of eliminated levels go: the diagonal, and each table of `B` if
/// wanted.
struct Sink<'a> {
    diagonal: &'a mut [f64],
    tables: Vec<&'a mut [f64]>,
}

impl Sink<'_> {
    #[inline(always)]
    fn push(&mut self, reduced: &Reduced, g: usize, means: &Means) {
        let form: f64 = means.shares.iter().zip(&means.image).map(|(m, y)| m * y).sum();
        if let Some(entry) = self.diagonal.split_off_first_mut() {
            *entry = reduced.eliminated()[g].recip() + form;
        }
        let mut image = means.image.iter();
        for (out, (_, table)) in self.tables.iter_mut().zip(reduced.links()) {
            let (own, rest) = std::mem::take(out).split_at_mut(table.columns(g).len());
            own.iter_mut().zip(&mut image).for_each(|(entry, y)| *entry = -y);
            *out = rest;
        }
    }
}

impl Effects {
    /// The diagonal of `A⁻`.
    pub(crate) fn inverse_diagonal(&self, control: &Control) -> Result<Vec<f64>> {
        if let Factor::Dense(r) = self.factored(2, control)?
            && prefers_bands(&self.reduced, Part::Upper)
        {
            control.announce("inverting the effects");
            control.reserve(8 * r.data.len() as u64, &step(r.rows), FEWER)?;
            return diagonal_from_root(&self.reduced, &invert_upper(r, control)?, control);
        }
        let z = self.inverted(control)?;
        let mut diagonal = self.eliminated_rows(z, &mut [], control)?;
        diagonal.extend(z.diagonal());
        Ok(diagonal)
    }

    /// `A⁻` at the entries of `block()`.
    pub(crate) fn inverse_on_pattern(&self, control: &Control) -> Result<Block> {
        let (reduced, z) = (&self.reduced, self.inverted(control)?);
        let bytes = reduced.block.pairs.iter().map(Sparse::bytes_as_floats).sum();
        control.reserve(
            bytes,
            "the leverages",
            "use errors that need none, such as HC1 or CRV1",
        )?;
        let mut values: Vec<Vec<f64>> =
            reduced.links().map(|(_, table)| vec![0.0; table.indices.len()]).collect();
        let first = self.eliminated_rows(z, &mut values, control)?;
        for (top, left, table) in reduced.crossings() {
            let entry = |i: usize, l: u32| z.get(top + i, left + l as usize).unwrap_or(0.0);
            let row = |i: usize| table.columns(i).iter().map(move |&l| entry(i, l));
            values.push((0..table.rows()).flat_map(row).collect());
        }
        let rest = z.diagonal();
        let later = reduced.spans.iter().map(|span| rest[span.clone()].to_vec());
        let like = |(table, values): (&Sparse, Vec<f64>)| {
            Sparse::new(table.cols, table.starts.clone(), table.indices.clone(), values)
        };
        Ok(Block {
            diagonal: std::iter::once(first)
                .chain(later)
                .take(reduced.block.diagonal.len())
                .collect(),
            pairs: reduced.block.pairs.iter().zip(values).map(like).collect(),
        })
    }

    pub(super) fn inverted(&self, control: &Control) -> Result<&Inverse> {
        if let Some(inverse) = self.inverse.get() {
            return Ok(inverse);
        }
        let (factor, order) = (self.factored(2, control)?, self.reduced.order());
        control.announce("inverting the effects");
        let step = step(order);
        let inverse = if let Factor::Sparse(r) = factor {
            let pattern = &self.planner.assembled(&self.reduced, control)?.upper;
            control.reserve(r.bytes() * 3 / 2 + pattern.bytes(), &step, FEWER)?;
            let z = r.invert(control)?;
            let restricted = z.restrict(pattern);
            Inverse::Selected(z, restricted)
        } else {
            let copies = if matches!(factor, Factor::Qr(_)) { 2 } else { 1 };
            control.reserve(copies * 8 * (order * order) as u64, &step, FEWER)?;
            Inverse::Dense(factor.invert(order, control)?)
        };
        Ok(self.inverse.get_or_init(|| inverse))
    }

    /// The first effect's part of the diagonal of `A⁻`. Fills `tables`, if any, with `A⁻` on the
    /// pattern of `B`.
    fn eliminated_rows(
        &self,
        z: &Inverse,
        tables: &mut [Vec<f64>],
        control: &Control,
    ) -> Result<Vec<f64>> {
        let reduced = &self.reduced;
        let mut diagonal = vec![0.0; reduced.eliminated().len()];
        if let Inverse::Dense(z) = z
            && prefers_bands(reduced, Part::All)
        {
            let tables = tables.iter_mut().map(Vec::as_mut_slice).collect();
            by_bands(reduced, z, Sink { diagonal: &mut diagonal, tables }, control)?;
            return Ok(diagonal);
        }
        let mut parts: Vec<_> = reduced
            .split_by_level(&mut diagonal, |g| g)
            .into_iter()
            .map(|(levels, diagonal)| (levels, Sink { diagonal, tables: Vec::new() }))
            .collect();
        for (values, (_, table)) in tables.iter_mut().zip(reduced.links()) {
            let pieces = reduced.split_by_level(values, |g| table.starts[g]);
            parts.iter_mut().zip(pieces).for_each(|(part, piece)| part.1.tables.push(piece.1));
        }
        let (first, width) = (reduced.core_order(), reduced.order() - reduced.core_order());
        let corner =
            Matrix::from_fn(width, width, |a, b| z.get(first + a, first + b).unwrap_or(0.0));
        let outcomes = reduced.map_parts(parts, |(levels, mut sink)| {
            let mut means = Means::default();
            vectorised(
                #[inline(always)]
                || {
                    for g in levels {
                        control.check()?;
                        means.load(reduced, g);
                        match z {
                            Inverse::Dense(z) => means.multiply_dense(z),
                            Inverse::Selected(_, z) => means.multiply_selected(z, &corner),
                        }
                        sink.push(reduced, g, &means);
                    }
                    Ok(())
                },
            )
        });
        outcomes.into_iter().collect::<Result<()>>()?;
        Ok(diagonal)
    }
}

fn step(order: usize) -> String {
    format!("the inverse for {order} linked levels")
}

/// Whether products with a part of a dense matrix cost less than visiting each row's pairs.
fn prefers_bands(reduced: &Reduced, part: Part) -> bool {
    let fill = reduced.link_count() as f64;
    let cells = (reduced.eliminated().len() * reduced.order()) as f64;
    let flops = reduced.product_share() * if part == Part::Upper { 1.0 } else { 2.0 };
    PAIR / 2.0 * fill * fill > flops * FLOP * cells * cells
}

/// The diagonal of `A⁻` from the triangle `U` with `UU' = Z`, which costs half of what `Z` does.
/// Then `m'Z m` is the squared length of `m'U`.
fn diagonal_from_root(reduced: &Reduced, root: &Matrix, control: &Control) -> Result<Vec<f64>> {
    let (mut buffer, mut images) = (reduced.band_buffer(), reduced.band_buffer());
    let mut diagonal = Vec::new();
    for band in reduced.bands() {
        let out = images.view_mut().subrows_mut(0, band.len());
        reduced.add_band_product(out, (&band, root.view(), Part::Upper), &mut buffer, control)?;
        let rows = images.data.chunks_mut(root.cols).zip(&reduced.eliminated()[band]);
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
fn by_bands(reduced: &Reduced, z: &Matrix, mut sink: Sink, control: &Control) -> Result<()> {
    let (mut buffer, mut images) = (reduced.band_buffer(), reduced.band_buffer());
    let mut means = Means::default();
    for band in reduced.bands() {
        images.data.fill(0.0);
        let out = images.view_mut().subrows_mut(0, band.len());
        reduced.add_band_product(out, (&band, z.view(), Part::All), &mut buffer, control)?;
        for (i, g) in band.enumerate() {
            let (image, scale) = (images.row(i), reduced.eliminated()[g].recip());
            means.load(reduced, g);
            means.image.extend(means.levels.iter().map(|&j| scale * image[j as usize]));
            sink.push(reduced, g, &means);
        }
    }
    Ok(())
}
