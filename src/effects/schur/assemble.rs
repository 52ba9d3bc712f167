//! Forms the entries of `S = C - B'D⁻¹B`, row by row from sparse products or by dense blocks.

use std::ops::Range;

use super::bands::Bands;
use super::lanes::Lane;
use super::{Link, Schur, border};
use crate::control::Control;
use crate::error::Result;
use crate::matrix::{
    Entries, Entry, Lists, Matrix, Pattern, Sparse, SparseBuilder, even_runs, with_entries, zeroed,
};
use crate::parallel::{add_long, blocks, both, each, fold_tree, prefetch_item, split};

/// The rows of `B` that are looked up together.
const VISITS: usize = 32;

/// A symmetric matrix on the pattern of `S`.
pub(in crate::effects) struct Assembled {
    pub(in crate::effects) diagonal: Vec<f64>,
    /// The entries above the diagonal. Every row ends with all the border's columns to its right.
    pub(in crate::effects) upper: Sparse,
}

/// Row `j` of `B'D⁻¹B` while it is summed.
struct Accumulator {
    sums: Vec<f64>,
    touched: Vec<u32>,
}

/// `S` as a sparse matrix, at one operation for each pair of core entries in a row of `B`, and what
/// `inspect` makes of its pattern. That is known before the border's values are, so the other
/// threads have work even if `inspect` is serial.
pub(in crate::effects) fn assemble<T: Send>(
    schur: &Schur,
    inspect: impl FnOnce(&Pattern) -> Result<T> + Send,
    control: &Control,
) -> Result<(Assembled, T)> {
    let SparseBuilder { pattern, mut values } = assemble_core(schur, control)?;
    let border = || match &schur.border {
        Some(known) => Ok(known.clone()),
        None => border::columns(schur, control).map(Into::into),
    };
    let (found, border) = both(|| inspect(&pattern), border)?;
    let runs = even_runs(&pattern.starts);
    let entries = |rows: &Range<usize>| pattern.starts[rows.end] - pattern.starts[rows.start];
    let parts = split(&mut values, runs.iter().map(entries));
    each(runs.into_iter().zip(parts), |(rows, values)| {
        for j in rows.clone() {
            let right = &border.row(j)[(j + 1).saturating_sub(schur.core_order())..];
            let end = pattern.starts[j + 1] - pattern.starts[rows.start];
            values[end - right.len()..end].copy_from_slice(right);
        }
    });
    let diagonal = laplacian_diagonal(schur, &pattern, &values);
    Ok((Assembled { diagonal, upper: Sparse::floats(pattern, values) }, found))
}

/// The diagonal that makes each row add up to zero within its own effect, where rows do.
fn laplacian_diagonal(schur: &Schur, upper: &Pattern, values: &[f64]) -> Vec<f64> {
    let count = Lane::count(upper.entry_count(), schur.order());
    let lane = |lanes: Range<usize>| {
        let mut diagonal = vec![0.0; schur.order()];
        for j in (Lane { index: lanes.start, count }).rows(upper) {
            let spans = schur.spans();
            let end = spans[spans.partition_point(|span| span.end <= j)].end;
            let own_effect = upper.columns(j).iter().take_while(|&&l| (l as usize) < end);
            let mut total = 0.0;
            for (&l, &value) in own_effect.zip(&values[upper.starts[j]..]) {
                total += value;
                diagonal[l as usize] -= value;
            }
            diagonal[j] -= total;
        }
        diagonal
    };
    let mut diagonal = fold_tree(0..count, 1, &lane, &|sum, part| add_long(sum, &part));
    let mut direct = None;
    for (number, span) in schur.spans().iter().enumerate() {
        if !schur.matrix().sums_to_zero(number) {
            let direct = direct.get_or_insert_with(|| border::diagonal(schur));
            diagonal[span.clone()].copy_from_slice(&direct[span.clone()]);
        }
    }
    diagonal
}

/// The entries above the diagonal, with zeros in the border's columns.
fn assemble_core(schur: &Schur, control: &Control) -> Result<SparseBuilder> {
    let (eliminated, order) = (schur.eliminated(), schur.order());
    let visitors = visitors(schur);
    let runs = blocks(0..order, order.div_ceil(eliminated.runs()).max(1)).collect();
    let parts = eliminated.map_tasks(runs, |rows| assemble_rows(schur, rows, &visitors, control));
    drop(visitors);
    Ok(stack(order, parts.into_iter().collect::<Result<_>>()?))
}

/// For each core level, the eliminated levels that link it to a later core level.
fn visitors(schur: &Schur) -> Lists<u32> {
    let links = schur.core_links();
    let runs = links.first().map_or_else(Vec::new, |link| even_runs(&link.table.starts));
    Lists::sort(schur.core_order(), runs, |rows, buckets| {
        for (effect, Link { offset, table }) in links.iter().enumerate() {
            let skipped = usize::from(effect + 1 == links.len());
            for g in rows.clone() {
                let levels = table.columns(g);
                for &j in &levels[..levels.len() - skipped] {
                    buckets.push(*offset as u32 + j, g as u32);
                }
            }
        }
    })
}

fn assemble_rows(
    schur: &Schur,
    rows: Range<usize>,
    visitors: &Lists<u32>,
    control: &Control,
) -> Result<SparseBuilder> {
    let (order, core) = (schur.order(), schur.core_order());
    let mut out = SparseBuilder::new(order);
    let mut row = Accumulator { sums: vec![0.0; order], touched: Vec::new() };
    let crossings: Vec<_> = schur.crossings().iter().filter(|each| each.left < core).collect();
    for j in rows {
        control.check()?;
        if j < core {
            accumulate(schur, j, visitors, &mut row);
            row.sort(j + 1..core, schur.is_laplacian());
        }
        row.touched.extend(core.max(j + 1) as u32..order as u32);
        for crossing in &crossings {
            if (crossing.top..crossing.top + crossing.table.rows()).contains(&j) {
                let entries = crossing.table.entries(j - crossing.top);
                entries.for_each(|(l, weight)| row.sums[crossing.left + l] += weight);
            }
        }
        let columns = row.touched.drain(..).map(|l| l as usize);
        out.push(columns.map(|l| (l, std::mem::take(&mut row.sums[l]))));
    }
    Ok(out)
}

/// Sums the core's part of row `j` of `-B'D⁻¹B`, to the right of the diagonal.
fn accumulate(schur: &Schur, j: usize, visitors: &Lists<u32>, row: &mut Accumulator) {
    let effect = schur.spans().partition_point(|span| span.end <= j);
    let (links, totals) = (schur.core_links(), schur.eliminated().weights());
    let Link { offset, table: own } = &links[effect];
    let mut found = [(0.0, (&[][..], Entries::Floats(&[]))); VISITS];
    for visits in blocks(visitors.starts[j]..visitors.starts[j + 1], VISITS) {
        // The searches come first, so that they overlap: the loops after them have lengths
        // that the processor cannot foresee.
        for (visit, found) in visits.clone().zip(&mut found) {
            if let Some(&[near, .., far]) = visitors.items.get(visit + 8..visit + 17) {
                prefetch_item(&own.starts, far as usize);
                prefetch_item(totals, near as usize);
                prefetch_item(&own.indices, own.starts[near as usize]);
                let weights = own.row(near as usize).1;
                with_entries!(weights => prefetch_item(weights, 0));
            }
            let g = visitors.items[visit] as usize;
            let (levels, weights) = own.row(g);
            let at = levels.partition_point(|&l| (l as usize) < j - offset);
            let rest = (&levels[at + 1..], weights.slice(at + 1..levels.len()));
            *found = (weights.get(at) / totals[g], rest);
        }
        for (&g, &(share, rest)) in visitors.items[visits].iter().zip(&found) {
            row.subtract(*offset, share, rest);
            for later in &links[effect + 1..] {
                row.subtract(later.offset, share, later.table.row(g as usize));
            }
        }
    }
}

/// The upper triangle of `S` from products of bands of `B`.
pub(in crate::effects) fn assemble_dense(schur: &Schur, control: &Control) -> Result<Matrix> {
    let mut s = Bands::new(schur.eliminated()).eliminated_square(control)?;
    for crossing in schur.crossings() {
        for i in 0..crossing.table.rows() {
            let row = &mut s.row_mut(crossing.top + i)[crossing.left..];
            crossing.table.entries(i).for_each(|(l, weight)| row[l] += weight);
        }
    }
    let mut above = vec![0.0; schur.order()];
    for (number, span) in schur.spans().iter().enumerate() {
        for j in span.clone() {
            if !schur.matrix().sums_to_zero(number) {
                s[(j, j)] += schur.weights()[j];
                continue;
            }
            let right = &s.row(j)[j + 1..span.end];
            above[j + 1..].iter_mut().zip(right).for_each(|(sum, value)| *sum += value);
            s[(j, j)] = -above[j] - right.iter().sum::<f64>();
        }
    }
    Ok(s)
}

impl Accumulator {
    #[inline(always)]
    fn subtract(&mut self, offset: usize, share: f64, (levels, weights): (&[u32], Entries<'_>)) {
        let sums = &mut self.sums[offset..];
        with_entries!(weights => for (&l, weight) in levels.iter().zip(weights) {
            let sum = &mut sums[l as usize];
            if *sum == 0.0 {
                self.touched.push(offset as u32 + l);
            }
            *sum -= share * weight.value();
        });
    }

    /// Puts the touched columns, all of which lie in `range`, in ascending order. Unless the terms
    /// have `one_sign`, a touched column's sum may be zero.
    fn sort(&mut self, range: Range<usize>, one_sign: bool) {
        if one_sign && self.touched.len() * 8 > range.len() {
            self.touched.clear();
            self.touched.extend(range.filter(|&l| self.sums[l] != 0.0).map(|l| l as u32));
        } else {
            self.touched.sort_unstable();
            self.touched.dedup();
        }
    }
}

impl Assembled {
    /// The columns and entries to the right of the diagonal.
    #[inline(always)]
    pub(in crate::effects) fn row(&self, j: usize) -> (&[u32], &[f64]) {
        match self.upper.row(j) {
            (columns, Entries::Floats(values)) => (columns, values),
            (_, Entries::Counts(_) | Entries::LargeCounts(_)) => {
                unreachable!("a Schur complement is assembled in floats")
            }
        }
    }

    /// The upper triangle, as a dense matrix.
    pub(in crate::effects) fn to_dense(&self) -> Matrix {
        let order = self.diagonal.len();
        let mut s = Matrix::zeros(order, order);
        for (j, &entry) in self.diagonal.iter().enumerate() {
            let row = s.row_mut(j);
            row[j] = entry;
            self.upper.entries(j).for_each(|(l, value)| row[l] = value);
        }
        s
    }
}

/// The rows of all the parts in one table.
pub(in crate::effects) fn stack(cols: usize, parts: Vec<SparseBuilder>) -> SparseBuilder {
    let (mut starts, mut entries) = (vec![0], 0);
    for part in &parts {
        starts.extend(part.pattern.starts[1..].iter().map(|end| entries + end));
        entries += part.values.len();
    }
    let (mut indices, mut values) = (zeroed(entries), zeroed(entries));
    let lens = || parts.iter().map(|part| part.values.len());
    let places = split(&mut indices, lens()).into_iter().zip(split(&mut values, lens()));
    each(places.zip(parts), |((indices, values), part)| {
        indices.copy_from_slice(&part.pattern.indices);
        values.copy_from_slice(&part.values);
    });
    SparseBuilder { pattern: Pattern { cols, starts, indices }, values }
}
