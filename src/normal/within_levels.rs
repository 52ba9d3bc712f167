//! Finds the orthogonal [`Basis`] of each effect that has slopes.
//!
//! Each level keeps the factor `R'DR` of its few columns, which a row updates by Gentleman's
//! rotations. No sum of squares is subtracted, so calendar years and their squares keep their digits.
//! It costs one pass, and a second if some level's columns are far from orthogonal.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::level_values::{LevelValues, Values};
use crate::control::Control;
use crate::design::{
    Basis, Design, Layout, MOST_COLUMNS, RowBlock, SharedVariable, SlopeLevels, packed,
};
use crate::error::{Error, Result};
use crate::index::{Codebook, Schema, Selection};
use crate::matrix::{Matrix, tabulate};
use crate::parallel::{BLOCK, GRAIN, blocks, lane_for, map, reduce, split, try_each};
use crate::rows::{Pass, Rows, Table};
use crate::thresholds::Threshold;

/// A slope vanishes if the level's earlier columns leave less than this share of its spread.
const COLLINEAR: f64 = 1e-9;
/// Or less than these shares of its size, in double and in single precision.
const ROUNDING: f64 = 1e-13;
const SINGLE_ROUNDING: f64 = f32::EPSILON as f64;
/// A column that shrinks by more than this is orthogonal only after a second round.
const SHRINKAGE: f64 = 256.0;
/// Each lane has its own copy of the factors up to this many numbers.
const COPIED_CELLS: Threshold = Threshold::new(1 << 18).lowered_to(32);

/// A level's sums are its rows, its weight, and from here on its packed R, with D on the diagonal.
const TRIANGLE: usize = 2;

/// Adds a row `z` of this weight to a factor, from column `from` on.
#[inline(always)]
fn rotate(triangle: &mut [f64], z: &mut [f64], mut weight: f64, from: usize) {
    for b in from..z.len() {
        let (pivot, before) = (z[b], triangle[packed(b) + b]);
        let after = before + weight * pivot * pivot;
        triangle[packed(b) + b] = after;
        if b + 1 == z.len() || after == 0.0 {
            continue;
        }
        let scale = after.recip();
        let (kept, taken) = (before * scale, weight * pivot * scale);
        for a in b + 1..z.len() {
            let (r, value) = (&mut triangle[packed(a) + b], z[a]);
            z[a] -= pivot * *r;
            // The two are equal. The first leaves a constant exact, and the second cannot cancel.
            *r = if kept >= 0.25 { *r + taken * z[a] } else { kept * *r + taken * value };
        }
        weight *= kept;
    }
}

/// Row `b` of a packed R.
fn row_of(triangle: &[f64], b: usize, columns: usize) -> [f64; MOST_COLUMNS] {
    let mut row = [0.0; MOST_COLUMNS];
    row[b] = 1.0;
    (b + 1..columns).for_each(|a| row[a] = triangle[packed(a) + b]);
    row
}

fn merge(sums: &mut Matrix, other: &Matrix, columns: usize) {
    sums.update_rows(|level, own| {
        let (totals, other) = other.row(level).split_at(TRIANGLE);
        let (own_totals, own) = own.split_at_mut(TRIANGLE);
        crate::parallel::add(own_totals, totals);
        for b in (0..columns).filter(|&b| other[packed(b) + b] != 0.0) {
            rotate(own, &mut row_of(other, b, columns)[..columns], other[packed(b) + b], b);
        }
    });
}

/// The pass that gives each level's sums, for each effect that has slopes.
#[derive(Serialize, Deserialize)]
pub(crate) struct LevelFactors {
    layout: Layout,
    /// Rides along, to spare a stream a pass.
    values: LevelValues,
}

/// The blocks of each effect that has slopes.
fn with_slopes(layout: &Layout) -> impl Iterator<Item = Range<usize>> {
    layout.effect_blocks().filter(|blocks| layout.keyed[blocks.end - 1].is_scaled())
}

impl LevelFactors {
    fn add_effect(
        &self,
        effect: Range<usize>,
        sums: &mut Matrix,
        table: &Table<'_>,
        control: &Control,
    ) -> Result<()> {
        let (levels, width, columns) = (sums.rows, sums.cols, effect.len());
        // The sums begin at level `first`.
        let add_rows = |block: &mut RowBlock<'_>, rows: &Selection<'_>, first, sums: &mut [f64]| {
            block.load(rows);
            let (keyed, mut z) = (&block.keyed[effect.clone()], [0.0; MOST_COLUMNS]);
            for (i, &weight) in block.weights[..block.len].iter().enumerate() {
                let own = &mut sums[(keyed[0].codes[i] as usize - first) * width..][..width];
                own[0] += 1.0;
                own[1] += weight;
                if let [one, slope] = keyed {
                    rotate(&mut own[TRIANGLE..], &mut [one.scales[i], slope.scales[i]], weight, 0);
                    continue;
                }
                z.iter_mut().zip(keyed).for_each(|(z, column)| *z = column.scales[i]);
                rotate(&mut own[TRIANGLE..], &mut z[..columns], weight, 0);
            }
        };
        if sums.data.len() > COPIED_CELLS.get() {
            let codes = &table.codes[self.layout.keyed[effect.start].factor];
            let ranges = codes.level_ranges(levels);
            let parts = split(&mut sums.data, ranges.iter().map(|own| own.levels.len() * width));
            return try_each(parts.into_iter().zip(ranges), |(sums, range)| {
                let (mut block, first) = (RowBlock::new(&self.layout, table), range.levels.start);
                codes.for_rows_in(&range, control, |rows| add_rows(&mut block, rows, first, sums))
            });
        }
        let lane = |rows| {
            let (mut block, mut own) =
                (RowBlock::new(&self.layout, table), Matrix::zeros(levels, width));
            for rows in blocks(rows, BLOCK) {
                control.check()?;
                add_rows(&mut block, &Selection::Run(rows), 0, &mut own.data);
            }
            Ok(own)
        };
        let size = lane_for(table.rows, levels * columns);
        let all = reduce(0..table.rows, size, &lane, &|a, b| merge(a, &b, columns))?;
        merge(sums, &all, columns);
        Ok(())
    }
}

impl Pass for LevelFactors {
    const NAME: &'static str = "level factors";
    type Sums = (Vec<Matrix>, Values);

    fn zero(&self, codebook: &Codebook, control: &Control) -> Result<Self::Sums> {
        let zero = |effect: Range<usize>| {
            let (levels, width) =
                (self.layout.keyed[effect.start].levels, TRIANGLE + packed(effect.len()));
            let advice = "use fewer slopes or levels, or allow more memory";
            control.reserve(16 * (levels * width) as u64, "the slopes of each level", advice)?;
            Ok(Matrix::zeros(levels, width))
        };
        Ok((
            with_slopes(&self.layout).map(zero).collect::<Result<_>>()?,
            self.values.zero(codebook),
        ))
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        self.values.add(&mut sums.1, table, control)?;
        let mut effects = with_slopes(&self.layout).zip(&mut sums.0);
        effects.try_for_each(|(effect, sums)| self.add_effect(effect, sums, table, control))
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        for ((effect, own), other) in with_slopes(&self.layout).zip(&mut sums.0).zip(other.0) {
            merge(own, &other, effect.len());
        }
        LevelValues::merge(&mut sums.1, other.1);
        Ok(())
    }
}

/// What is left of a level's column, and what it had, as weighted sums of squares.
struct Squares {
    left: f64,
    about_mean: f64,
    about_zero: f64,
}

/// One round of a basis, and the most that a column shrank in it.
struct Round {
    coefficients: Matrix,
    shrinkage: f64,
}

/// The next round of `basis`. `vanishes` is asked of a column and a level. A column that cannot be
/// scaled is the error.
fn next_round(
    basis: &Basis,
    sums: &Matrix,
    vanishes: impl Fn(usize, usize, &Squares) -> bool + Sync,
) -> std::result::Result<Round, usize> {
    let (columns, first) = (basis.blocks.len(), basis.first);
    let width = packed(columns) - first;
    let mut coefficients = Matrix::zeros(sums.rows, width);
    let runs = blocks(0..sums.rows, GRAIN).zip(coefficients.data.chunks_mut(GRAIN * width));
    let run = |(levels, out): (Range<usize>, &mut [f64])| {
        let (mut triangle, mut most) = (vec![0.0; packed(columns)], 1.0f64);
        for (level, out) in levels.zip(out.chunks_mut(width)) {
            triangle.copy_from_slice(&sums.row(level)[TRIANGLE..]);
            for a in first..columns {
                let part = |b: usize| triangle[packed(b) + b] * triangle[packed(a) + b].powi(2);
                let left = triangle[packed(a) + a];
                let about_mean = left + (first..a).map(part).sum::<f64>();
                let about_zero = about_mean + (0..first).map(part).sum::<f64>();
                let mut scale = (sums[(level, 1)] / left).sqrt();
                if !about_zero.is_finite() {
                    return Err(a);
                } else if vanishes(a, level, &Squares { left, about_mean, about_zero }) {
                    // The later columns get back what its rounding error took of them.
                    let mut row = row_of(&triangle, a, columns);
                    rotate(&mut triangle, &mut row[..columns], left, a + 1);
                    (a..columns).for_each(|later| triangle[packed(later) + a] = 0.0);
                    scale = 0.0;
                } else if scale.is_normal() {
                    most = most.max(about_zero / left);
                } else {
                    return Err(a);
                }
                out[packed(a) - first..][..a].copy_from_slice(&triangle[packed(a)..][..a]);
                out[packed(a) - first + a] = scale;
            }
        }
        Ok(most.sqrt())
    };
    let shrinkage = map(runs, run).try_fold(1.0f64, |most, own| own.map(|own| most.max(own)))?;
    Ok(Round { coefficients, shrinkage })
}

/// Gives a design the bases for its weights. The first time decides which slopes vanish.
pub(crate) fn orthogonalise(design: &mut Design, rows: &Rows<'_>, control: &Control) -> Result<()> {
    let Design { layout, single_slopes, slope_levels, .. } = design;
    if !layout.has_slopes() {
        return Ok(());
    }
    layout.bases.clear();
    let empty = |blocks: Range<usize>| {
        let first = usize::from(!layout.keyed[blocks.start].is_scaled());
        Arc::new(Basis { blocks, first, rounds: Vec::new() })
    };
    layout.bases = with_slopes(layout).map(empty).collect();

    for _ in ["from the columns", "from their first basis"] {
        let values =
            if slope_levels.is_none() { LevelValues::new(layout) } else { LevelValues::default() };
        let pass = LevelFactors { layout: layout.clone(), values };
        let (all_sums, found) = rows.run(&pass, control)?;
        let mut shrinkage = 1.0f64;
        for (basis, sums) in layout.bases.iter_mut().zip(&all_sums) {
            let (start, keyed) = (basis.blocks.start, &layout.keyed[basis.blocks.clone()]);
            let vanishes = |a: usize, code: usize, squares: &Squares| match &*slope_levels {
                Some(known) => known.vanished[keyed[a].offset + code],
                None => is_collinear(squares, single_slopes.contains(&(start + a))),
            };
            let round = next_round(basis, sums, vanishes).map_err(|a| {
                let name = rows.schema().numbers[keyed[a].scale[0]].as_deref();
                let problem = "is too large or too small for a slope: its weighted sum of squares \
                               in a level is out of range; rescale it";
                Error::column(name.unwrap_or_default(), problem)
            })?;
            shrinkage = shrinkage.max(round.shrinkage);
            Arc::make_mut(basis).rounds.push(round.coefficients);
        }
        let shared = match slope_levels.take() {
            Some(known) => known.shared.clone(),
            None => Arc::new(pass.values.shared(layout, found)),
        };
        *slope_levels = Some(Arc::new(describe_levels(layout, &all_sums, shared)));
        if shrinkage <= SHRINKAGE {
            break;
        }
    }
    Ok(())
}

fn is_collinear(&Squares { left, about_mean, about_zero }: &Squares, is_single: bool) -> bool {
    let rounding = if is_single { SINGLE_ROUNDING } else { ROUNDING };
    left.sqrt() <= (COLLINEAR * about_mean.sqrt()).max(rounding * about_zero.sqrt())
}

fn describe_levels(
    layout: &Layout,
    sums: &[Matrix],
    shared: Arc<Vec<SharedVariable>>,
) -> SlopeLevels {
    let vanished = tabulate(layout.levels(), |level| layout.vanishes(level));
    let (eliminated, columns) = (layout.keyed[0].levels, layout.eliminated_blocks());
    let is_saturated = |code: usize| {
        let rank = (0..columns).filter(|a| !vanished[a * eliminated + code]).count();
        sums[0][(code, 0)] <= rank as f64
    };
    SlopeLevels {
        weights: sums.iter().map(|sums| tabulate(sums.rows, |code| sums[(code, 1)])).collect(),
        saturated: if columns > 1 { tabulate(eliminated, is_saturated) } else { Vec::new() },
        vanished,
        shared,
    }
}
