//! X'WX in the layout's coordinates.
//!
//! A keyed block against itself is diagonal, against another a table of intersections, and against
//! the dense values a sum for each level. The cost is O(rows) for each pair of blocks.

use serde::{Deserialize, Serialize};

use super::cells::{Cells, KnownCells};
use super::cross::Crosser;
use super::level_sums::LevelSums;
use super::row_loop::{Loaded, Multiplier, RowLoop, Target};
use crate::control::Control;
use crate::design::{Keyed, Layout, padded};
use crate::error::Result;
use crate::index::{Codebook, Schema};
use crate::matrix::{Matrix, Sparse, tabulate};
use crate::parallel::{split, threads, try_each};
use crate::rows::{Pass, Table};

#[derive(Serialize, Deserialize)]
pub(crate) struct Gram {
    /// For each pair of keyed blocks, in the order of [`pairs`]. An unscaled block has no table
    /// against itself: its diagonal is its sums of the constant. Each is absent until rows have
    /// been added, and once it has been taken. X'WX has none among the blocks of one basis.
    tables: Vec<Option<Sparse>>,
    /// Keyed coordinates by dense values, padded.
    pub(crate) sums: Matrix,
    /// Dense values by dense values, padded.
    pub(crate) products: Matrix,
}

/// The pairs of keyed blocks that have a table. Those of two effects come first.
fn pairs(layout: &Layout) -> Vec<(usize, usize)> {
    let count = layout.keyed.len();
    let all = (0..count).flat_map(|a| (a..count).map(move |b| (a, b)));
    let mut pairs: Vec<_> =
        all.filter(|&(a, b)| a != b || !layout.keyed[a].scale.is_empty()).collect();
    pairs.sort_by_key(|pair| pair.1 >= layout.effects);
    pairs
}

const ADVICE: &str = "use fewer regressors or levels, or allow more memory";

/// The `sums` of each of these keyed blocks.
fn targets<'s>(keyed: &[Keyed], sums: &'s mut Matrix) -> Vec<Target<'s>> {
    let width = sums.cols;
    let parts = split(&mut sums.data, keyed.iter().map(|block| block.levels * width));
    let target = |(b, sums): (usize, _)| Target {
        factor: keyed[b].factor,
        scaled_by: (!keyed[b].scale.is_empty()).then_some(b),
        sums,
    };
    parts.into_iter().enumerate().map(target).collect()
}

/// Fills the tables, those of two plain blocks from their `known` cells, which the first call finds.
fn fill_tables(
    row_loop: &RowLoop<'_>,
    tables: &mut [Option<Sparse>],
    weights: Option<&[f64]>,
    KnownCells(known): &mut KnownCells,
) -> Result<()> {
    let RowLoop { layout, table, control, .. } = *row_loop;
    let Some(weights) = weights else { return cross_tables(row_loop, tables, None, |_| true) };
    let is_unknown = |at: usize| known.get(at).is_none_or(Option::is_none);
    cross_tables(row_loop, tables, Some(weights), is_unknown)?;
    let threads = threads().div_ceil(known.iter().flatten().count().max(1));
    try_each(tables.iter_mut().zip(&*known), |(sum, cells)| {
        cells
            .iter()
            .try_for_each(|cells| cells.sum(weights, threads, control).map(|own| *sum = Some(own)))
    })?;
    for (sum, (a, b)) in tables.iter().zip(pairs(layout)).skip(known.len()) {
        let blocks = [&layout.keyed[a], &layout.keyed[b]];
        let is_plain = blocks.iter().all(|block| block.scale.is_empty());
        known.push(match sum.as_ref().filter(|_| is_plain) {
            Some(sum) => Cells::find(sum, blocks.map(|block| &table.codes[block.factor]), control)?,
            None => None,
        });
    }
    Ok(())
}

/// Adds to the tables whose places are `wanted`.
fn cross_tables(
    row_loop: &RowLoop<'_>,
    tables: &mut [Option<Sparse>],
    multipliers: Option<&[f64]>,
    wanted: impl Fn(usize) -> bool,
) -> Result<()> {
    let RowLoop { layout, table, control, .. } = *row_loop;
    let pairs = pairs(layout);
    for (a, left) in layout.keyed.iter().enumerate() {
        let codes = &table.codes[left.factor];
        let mut shared = Crosser::new(codes, left.levels, multipliers, control);
        let own = tables.iter_mut().zip(&pairs).enumerate().filter(|&(at, _)| wanted(at));
        for (_, (sum, &(first, b))) in own {
            // A basis is orthonormal under the rows' own weights.
            let is_known = row_loop.multiplier.is_none()
                && layout
                    .bases
                    .iter()
                    .any(|own| own.blocks.contains(&a) && own.blocks.contains(&b));
            if first == a && !is_known {
                Sparse::accumulate(sum, row_loop.cross(&mut shared, &[a, b])?);
            }
        }
    }
    Ok(())
}

impl Gram {
    fn sized(rows: usize, width: usize, control: &Control) -> Result<Self> {
        control.reserve(8 * ((rows + width) * width) as u64, "summing by level", ADVICE)?;
        Ok(Self {
            tables: Vec::new(),
            sums: Matrix::zeros(rows, width),
            products: Matrix::zeros(width, width),
        })
    }

    pub(crate) fn zero(layout: &Layout, control: &Control) -> Result<Self> {
        let tables = vec![None; pairs(layout).len()];
        Ok(Self {
            tables,
            ..Self::sized(layout.dense_offset, padded(layout.dense.len()), control)?
        })
    }

    /// X'WX of rows in memory that will be summed again, under other weights.
    pub(crate) fn of_recurring(
        table: &Table<'_>,
        layout: &Layout,
        known: &mut KnownCells,
        control: &Control,
    ) -> Result<Self> {
        let row_loop = RowLoop { table, layout, projection: None, multiplier: None, control };
        let mut gram = Self::zero(layout, control)?;
        gram.add_with(&row_loop, |tables, weights| fill_tables(&row_loop, tables, weights, known))?;
        Ok(gram)
    }

    pub(crate) fn add(&mut self, row_loop: &RowLoop<'_>) -> Result<()> {
        self.add_with(row_loop, |tables, own| cross_tables(row_loop, tables, own, |_| true))
    }

    fn add_with(
        &mut self,
        row_loop: &RowLoop<'_>,
        add_tables: impl FnOnce(&mut [Option<Sparse>], Option<&[f64]>) -> Result<()> + Send,
    ) -> Result<()> {
        let Self { tables, sums, products } = self;
        let targets = targets(&row_loop.layout.keyed, sums);
        if tables.is_empty() {
            return row_loop.run(targets, Some(products));
        }
        row_loop.run_beside(targets, products, |multipliers| add_tables(tables, multipliers))?;
        row_loop.control.within_limit(self.bytes(), "building the normal equations", ADVICE)
    }

    pub(crate) fn table_entries(&self) -> usize {
        self.tables.iter().flatten().map(|table| table.entry_count()).sum()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.tables.iter().flatten().map(Sparse::bytes).sum::<u64>()
            + 8 * self.sums.data.len() as u64
    }

    pub(crate) fn merge(&mut self, other: Self) {
        for (own, other) in self.tables.iter_mut().zip(other.tables) {
            other.into_iter().for_each(|other| Sparse::accumulate(own, other));
        }
        self.sums.add_scaled(1.0, &other.sums);
        self.products.add_scaled(1.0, &other.products);
    }

    /// Each level's entry between the blocks `a <= b` of one effect, in a meat.
    pub(crate) fn within_levels(&self, layout: &Layout, (a, b): (usize, usize)) -> Vec<f64> {
        let block = &layout.keyed[a];
        match self.effect_tables(layout).find(|&(pair, _)| pair == (a, b)) {
            Some((_, table)) => tabulate(block.levels, |code| table.row(code).1.iter().sum()),
            None => tabulate(block.levels, |code| self.sums[(block.offset + code, 0)]),
        }
    }

    /// The weight of each level of each effect. It means nothing for a block of slopes.
    pub(crate) fn effect_weights(&self, layout: &Layout) -> Vec<Vec<f64>> {
        let weights =
            |effect: &Keyed| tabulate(effect.levels, |l| self.sums[(effect.offset + l, 0)]);
        layout.effects().iter().map(weights).collect()
    }

    /// The tables of effect against effect, each with its two blocks.
    pub(crate) fn effect_tables(
        &self,
        layout: &Layout,
    ) -> impl Iterator<Item = ((usize, usize), &Sparse)> {
        let of_effects = pairs(layout).into_iter().take_while(|pair| pair.1 < layout.effects);
        of_effects.zip(&self.tables).filter_map(|(pair, table)| Some((pair, table.as_ref()?)))
    }

    /// Moves out the tables of each two blocks of the effects.
    pub(crate) fn take_effect_tables(&mut self, layout: &Layout) -> Vec<Option<Sparse>> {
        let all = self.tables.iter_mut().zip(pairs(layout));
        let of_effects = all.filter(|&(_, (a, b))| a < b && b < layout.effects);
        of_effects.map(|(table, _)| table.take()).collect()
    }

    /// Moves out the tables that the eliminated effect still has.
    pub(crate) fn take_eliminated_tables(&mut self, layout: &Layout) -> Vec<Sparse> {
        let own = self.tables.iter_mut().zip(pairs(layout)).filter(|(_, pair)| pair.0 == 0);
        own.filter_map(|(table, _)| table.take()).collect()
    }

    /// The eliminated effect's rows, before any table has been taken.
    pub(crate) fn level_sums(&self, layout: &Layout) -> LevelSums<'_> {
        let own = self.tables.iter().zip(pairs(layout)).filter(|(_, pair)| pair.0 == 0);
        LevelSums::new(layout, own.filter_map(|(table, _)| table.as_ref()), &self.sums)
    }

    /// Visits every stored entry of both triangles.
    #[inline(always)]
    pub(crate) fn for_each(&self, layout: &Layout, visit: impl FnMut(usize, usize, f64)) {
        self.for_each_after(layout, 0, visit);
    }

    /// The same, but for the sums of the first `skipped` blocks.
    #[inline(always)]
    pub(crate) fn for_each_after(
        &self,
        layout: &Layout,
        skipped: usize,
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        self.for_each_in_tables(layout, &mut visit);
        self.for_each_in_sums(layout, skipped, visit);
    }

    /// Only the entries between two keyed blocks that have a table.
    #[inline(always)]
    pub(crate) fn for_each_in_tables(
        &self,
        layout: &Layout,
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        for (table, (a, b)) in self.tables.iter().zip(pairs(layout)) {
            let Some(table) = table else { continue };
            let (top, left) = (layout.keyed[a].offset, layout.keyed[b].offset);
            for i in 0..table.rows() {
                for (j, value) in table.entries(i) {
                    visit(top + i, left + j, value);
                    if a != b {
                        visit(left + j, top + i, value);
                    }
                }
            }
        }
    }

    /// Only the other entries, but for the sums of the first `skipped` blocks.
    #[inline(always)]
    pub(crate) fn for_each_in_sums(
        &self,
        layout: &Layout,
        skipped: usize,
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        let (offset, dense) = (layout.dense_offset, layout.dense.len());
        for block in &layout.keyed[skipped..] {
            for i in block.range() {
                if block.scale.is_empty() {
                    visit(i, i, self.sums[(i, 0)]);
                }
                for (j, &value) in self.sums.row(i)[..dense].iter().enumerate() {
                    visit(i, offset + j, value);
                    visit(offset + j, i, value);
                }
            }
        }
        for (i, j) in (0..dense).flat_map(|i| (0..dense).map(move |j| (i, j))) {
            visit(offset + i, offset + j, self.products[(i.min(j), i.max(j))]);
        }
    }
}

/// Implements the parts of [`Pass`] that every pass into a [`Gram`] shares.
macro_rules! merges_grams {
    ($name:literal) => {
        const NAME: &'static str = $name;
        type Sums = Gram;

        fn merge(&self, sums: &mut Gram, other: Gram, _: &Schema) -> Result<()> {
            sums.merge(other);
            Ok(())
        }
    };
}

/// The pass that gives X'WX.
#[derive(Serialize, Deserialize)]
pub(crate) struct CrossProducts(pub(crate) Layout);

impl Pass for CrossProducts {
    merges_grams!("normal");

    fn zero(&self, _: &Codebook, control: &Control) -> Result<Gram> {
        Gram::zero(&self.0, control)
    }

    fn add(&self, sums: &mut Gram, table: &Table<'_>, control: &Control) -> Result<()> {
        sums.add(&RowLoop { table, layout: &self.0, projection: None, multiplier: None, control })
    }
}

/// The pass that counts, for each two coordinates, the observations in which neither is zero.
#[derive(Serialize, Deserialize)]
pub(crate) struct NonZeros(pub(crate) Layout);

impl Multiplier for NonZeros {
    fn fill(&self, Loaded { block, multipliers, .. }: &mut Loaded<'_>) {
        block.flatten();
        if block.has_frequencies() {
            *multipliers = block.weights;
        }
    }
}

impl Pass for NonZeros {
    merges_grams!("pattern");

    fn zero(&self, _: &Codebook, control: &Control) -> Result<Gram> {
        Gram::zero(&self.0, control)
    }

    fn add(&self, sums: &mut Gram, table: &Table<'_>, control: &Control) -> Result<()> {
        sums.add(&RowLoop {
            table,
            layout: &self.0,
            projection: None,
            multiplier: Some(self),
            control,
        })
    }
}

/// The pass that gives Z'WZ and Z's sums by level of the effects, for Z = X times `coefficients`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Projected {
    pub(crate) layout: Layout,
    pub(crate) coefficients: Matrix,
}

impl Pass for Projected {
    merges_grams!("projected");

    fn zero(&self, _: &Codebook, control: &Control) -> Result<Gram> {
        Gram::sized(self.layout.levels(), self.coefficients.cols, control)
    }

    fn add(&self, sums: &mut Gram, table: &Table<'_>, control: &Control) -> Result<()> {
        let (layout, projection) = (&self.layout, Some(&self.coefficients));
        let row_loop = RowLoop { table, layout, projection, multiplier: None, control };
        row_loop.run(targets(layout.effects(), &mut sums.sums), Some(&mut sums.products))
    }
}

/// The pass that gives those, and Z's products with every other coordinate: the dense ones apart.
#[derive(Serialize, Deserialize)]
pub(crate) struct ProjectedWithDesign {
    pub(crate) layout: Layout,
    pub(crate) coefficients: Matrix,
}

impl Pass for ProjectedWithDesign {
    const NAME: &'static str = "projected with design";
    type Sums = (Gram, Matrix);

    fn zero(&self, _: &Codebook, control: &Control) -> Result<Self::Sums> {
        let (layout, width) = (&self.layout, self.coefficients.cols);
        let gram = Gram::sized(layout.dense_offset, width, control)?;
        Ok((gram, Matrix::zeros(padded(layout.dense.len()), width)))
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        let ((gram, with_dense), layout) = (sums, &self.layout);
        let projection = Some(&self.coefficients);
        let row_loop = RowLoop { table, layout, projection, multiplier: None, control };
        with_dense.add_scaled(1.0, &row_loop.dense_by_projected()?);
        row_loop.run(targets(&layout.keyed, &mut gram.sums), Some(&mut gram.products))
    }

    fn merge(
        &self,
        sums: &mut Self::Sums,
        (gram, with_dense): Self::Sums,
        _: &Schema,
    ) -> Result<()> {
        sums.0.merge(gram);
        sums.1.add_scaled(1.0, &with_dense);
        Ok(())
    }
}
