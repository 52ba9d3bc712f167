//! The sandwich of many slopes, with the eliminated effect taken out of the scores.
//!
//! Let a cluster's score be `a` at the eliminated levels and `v` at the later coordinates, of which
//! those levels have the sparse means `U = D⁻¹C`. Its reduced score is `v - U'a`, and the meat of
//! these has only the later coordinates. Nothing dense has a row for each eliminated level.
//!
//! Where each level g holds many whole clusters, or the errors are robust, every one of its scores
//! would fill in to the whole of its means `u`. Their squares are expanded instead:
//!
//! ```text
//! Σ (v - au)(v - au)' = Σ vv' + ur' + ru'        r = (Σ a²) u / 2 - Σ av
//! ```

use std::borrow::Cow;
use std::ops::Range;

use super::quadratic::{Form, Quadratic};
use super::{ClusterMeat, MeatOf, RowMeat, SparseScores};
use crate::control::Control;
use crate::design::Layout;
use crate::error::{Error, Result};
use crate::index::{Code, Codes, Selection, with_codes};
use crate::linalg::{Lanes, SparseAccumulator, SparseVector};
use crate::matrix::Matrix;
use crate::normal::{Gram, Groups, LevelSums, RowLoop};
use crate::parallel::BLOCK;
use crate::rows::{FEWER_CLUSTERS, Table};
use crate::variance::sandwich::Sandwich;
use crate::variance::scores::Residual;

/// Squares are expanded where the clusters are more than so many times the levels that hold them.
const MANY_CLUSTERS: usize = 2;

/// `z'Mz`, where `z` has the influence on the later coordinates; and the rows of leverage one.
pub(in crate::variance) fn reduced_form(
    sandwich: &Sandwich<'_>,
    of: MeatOf<'_>,
    sums: &LevelSums<'_>,
    z: &Matrix,
) -> Result<(Form, u64)> {
    let Sandwich { system, rows, control, .. } = *sandwich;
    let (layout, residual) = (&system.design.layout, Residual::Coefficients(sandwich.residual()));
    let cells = z.rows * Quadratic::width(z);
    let work = (sums.pair_count() / 2).max(sums.entry_count() * z.cols / 2);
    let reducer = Reducer { layout, sums, z, lanes: Lanes::new(work, cells, control)?, control };
    let groupings = match of {
        MeatOf::Clusters(groupings) => groupings,
        MeatOf::Rows { leverage_power } => {
            let squared = sandwich.squared(residual, leverage_power)?;
            let pass = RowMeat { layout: layout.clone(), squared };
            let (gram, unit_leverage) = rows.run(&pass, control)?;
            return Ok((reducer.robust(&gram)?.finish(control)?, unit_leverage));
        }
    };
    let mut meat = Quadratic::new(z);
    if let Some(table) = &rows.table {
        for grouping in groupings {
            meat.add_scaled(grouping.weight, &reducer.of_rows(table, &residual, grouping.factor)?);
        }
    } else {
        let factors = groupings.iter().map(|grouping| grouping.factor).collect();
        let pass = ClusterMeat::of_all(layout.clone(), residual, factors);
        for (grouping, scores) in groupings.iter().zip(pass.scores(rows, control)?) {
            meat.add_scaled(grouping.weight, &reducer.of_scores(&scores)?);
        }
    }
    Ok((meat.finish(control)?, 0))
}

struct Reducer<'a> {
    layout: &'a Layout,
    sums: &'a LevelSums<'a>,
    z: &'a Matrix,
    lanes: Lanes,
    control: &'a Control,
}

impl<'a> Reducer<'a> {
    fn sum(
        &self,
        items: usize,
        lane: impl Fn(Range<usize>) -> Result<Quadratic<'a>> + Sync,
    ) -> Result<Quadratic<'a>> {
        self.lanes.sum(items, &lane, &|a, b| a.add_scaled(1.0, &b))
    }

    /// From the whole meat of robust errors, which has the pattern of X'X.
    fn robust(&self, gram: &Gram) -> Result<Quadratic<'a>> {
        let (levels, scores) = (self.sums.levels(), gram.level_sums(self.layout));
        let mut meat = self.sum(levels, |levels| {
            let mut meat = Quadratic::new(self.z);
            let (mut means, mut products) = Default::default();
            for level in levels {
                self.control.check()?;
                read_means(self.sums, level, &mut means);
                scores.read(level, &mut products);
                add_expansion(&mut meat, &means, scores.weight(level), &mut products)?;
            }
            Ok(meat)
        })?;
        gram.for_each_after(self.layout, 1, |i, j, value| {
            if i.min(j) >= levels {
                meat.add_entry(i - levels, j - levels, value);
            }
        });
        Ok(meat)
    }

    /// From rows in memory, so that no more than one cluster's score is held. `factor` has the clusters.
    fn of_rows(
        &self,
        table: &Table<'_>,
        residual: &Residual,
        factor: usize,
    ) -> Result<Quadratic<'a>> {
        let Self { layout, control, .. } = *self;
        let (codes, count) = (&table.codes[factor], table.codebook.len(factor));
        let (level_codes, levels) = (&table.codes[layout.keyed[0].factor], self.sums.levels());
        let bytes = 8 * (table.rows + count) as u64;
        control.reserve(bytes, "sorting the rows by cluster", FEWER_CLUSTERS)?;
        let expands = count > MANY_CLUSTERS * levels && lie_within(codes, count, level_codes);
        let (keys, key_count) = if expands { (level_codes, levels) } else { (codes, count) };
        let groups = Groups::new(keys, key_count);
        let order = groups.order(control)?;
        let row_loop =
            RowLoop { table, layout, projection: None, multiplier: Some(residual), control };
        self.sum(key_count, |keys| {
            let mut rows = Cow::from(&order[groups.rows(keys.clone())]);
            if expands {
                let first = groups.rows(keys.clone()).start;
                for own in keys.map(|level| groups.rows(level..level + 1)) {
                    let own = &mut rows.to_mut()[own.start - first..own.end - first];
                    with_codes!(codes, codes => own.sort_by_key(|&row| codes[row as usize].index()));
                }
            }
            let (mut reader, mut loaded) = (ScoreReader::new(self, expands), row_loop.start());
            let (mut clusters, mut open) = ([0; BLOCK], None);
            for rows in rows.chunks(BLOCK) {
                control.check()?;
                let rows = Selection::Picked(rows);
                row_loop.load(&mut loaded, &rows);
                codes.read(&rows, &mut clusters);
                for (i, &cluster) in clusters[..rows.len()].iter().enumerate() {
                    if open.replace(cluster) != Some(cluster) {
                        reader.close_cluster()?;
                    }
                    let (block, multiplier) = (&loaded.block, loaded.multipliers[i]);
                    for (keyed, own) in layout.keyed.iter().zip(&block.keyed) {
                        reader.add(keyed.offset + own.codes[i] as usize, multiplier * own.scales[i]);
                    }
                    for (j, value) in (layout.dense_offset..layout.order()).zip(block.values.row(i)) {
                        reader.add(j, multiplier * value);
                    }
                }
            }
            reader.finish()
        })
    }

    /// From the scores that a stream has summed.
    fn of_scores(&self, scores: &SparseScores) -> Result<Quadratic<'a>> {
        let (count, held_by) = (scores.clusters(), &scores.tables[0].1);
        let expands = count > MANY_CLUSTERS * self.sums.levels()
            && (0..count).all(|cluster| held_by.columns(cluster).len() == 1);
        let mut order: Vec<u32> = (0..count as u32).collect();
        if expands {
            order.sort_by_key(|&cluster| held_by.indices[cluster as usize]);
        }
        self.sum(count, |places| {
            let (mut reader, mut entries) = (ScoreReader::new(self, expands), Vec::new());
            for &cluster in &order[places] {
                self.control.check()?;
                scores.read(cluster as usize, &mut entries);
                entries.iter().for_each(|&(coordinate, value)| reader.add(coordinate, value));
                reader.close_cluster()?;
            }
            reader.finish()
        })
    }
}

/// Whether each of `count` clusters has all its rows in one level.
fn lie_within(clusters: &Codes, count: usize, levels: &Codes) -> bool {
    let mut holders = vec![u32::MAX; count];
    with_codes!(clusters, clusters => with_codes!(levels, levels => {
        clusters.iter().zip(levels).all(|(cluster, level)| {
            let level = level.index() as u32;
            [u32::MAX, level].contains(&std::mem::replace(&mut holders[cluster.index()], level))
        })
    }))
}

fn read_means(sums: &LevelSums<'_>, level: usize, means: &mut SparseVector) {
    sums.read(level, means);
    means.values.iter_mut().for_each(|value| *value /= sums.weight(level));
}

/// Adds `ur' + ru'`, from a level's `means`, its `squares` Σ a² and its `products` Σ av.
fn add_expansion(
    meat: &mut Quadratic<'_>,
    means: &SparseVector,
    squares: f64,
    products: &mut SparseVector,
) -> Result<()> {
    // Both have an entry wherever the level has a row.
    if products.indices != means.indices {
        return Err(Error::Changed);
    }
    let terms = products.values.iter_mut().zip(&means.values);
    terms.for_each(|(product, mean)| *product = squares * mean / 2.0 - *product);
    meat.add_pair(means, &products.values);
    Ok(())
}

/// One lane's meat, and the score of the cluster that it is reading.
struct ScoreReader<'a> {
    sums: &'a LevelSums<'a>,
    meat: Quadratic<'a>,
    /// `a` and `v`.
    at_levels: SparseAccumulator,
    later: SparseAccumulator,
    /// If squares are expanded.
    expansion: Option<Expansion>,
}

/// The sums over the latest clusters, which one level holds.
struct Expansion {
    level: Option<usize>,
    means: SparseVector,
    squares: f64,
    products: SparseAccumulator,
    spare: SparseVector,
}

impl Expansion {
    /// Adds the sums to the meat, and begins those of the `next` level.
    fn move_to(
        &mut self,
        next: Option<usize>,
        sums: &LevelSums<'_>,
        meat: &mut Quadratic<'_>,
    ) -> Result<()> {
        if self.level.is_some() {
            self.spare.clear();
            self.products.sum().entries().for_each(|(j, value)| self.spare.push(j, value));
            add_expansion(meat, &self.means, self.squares, &mut self.spare)?;
        }
        self.products.clear();
        (self.level, self.squares) = (next, 0.0);
        if let Some(level) = next {
            read_means(sums, level, &mut self.means);
            self.means.entries().for_each(|(j, _)| self.products.add(j, 0.0));
        }
        Ok(())
    }
}

impl<'a> ScoreReader<'a> {
    fn new(&Reducer { sums, z, .. }: &Reducer<'a>, expands: bool) -> Self {
        let expansion = expands.then(|| Expansion {
            level: None,
            means: SparseVector::default(),
            squares: 0.0,
            products: SparseAccumulator::new(sums.order()),
            spare: SparseVector::default(),
        });
        Self {
            sums,
            meat: Quadratic::new(z),
            at_levels: SparseAccumulator::new(sums.levels()),
            later: SparseAccumulator::new(sums.order()),
            expansion,
        }
    }

    #[inline(always)]
    fn add(&mut self, coordinate: usize, value: f64) {
        match coordinate.checked_sub(self.sums.levels()) {
            None => self.at_levels.add(coordinate, value),
            Some(later) => self.later.add(later, value),
        }
    }

    fn close_cluster(&mut self) -> Result<()> {
        let Self { sums, meat, at_levels, later, expansion } = self;
        for (level, a) in at_levels.sum().entries() {
            let Some(expansion) = expansion else {
                let scale = -a / sums.weight(level);
                sums.for_each(level, |j, value| later.add(j, scale * value));
                continue;
            };
            if expansion.level != Some(level) {
                expansion.move_to(Some(level), sums, meat)?;
            }
            expansion.squares += a * a;
            later.sum().entries().for_each(|(j, value)| expansion.products.add(j, a * value));
        }
        meat.add_square(later.sum());
        at_levels.clear();
        later.clear();
        Ok(())
    }

    fn finish(mut self) -> Result<Quadratic<'a>> {
        self.close_cluster()?;
        if let Some(expansion) = &mut self.expansion {
            expansion.move_to(None, self.sums, &mut self.meat)?;
        }
        Ok(self.meat)
    }
}
