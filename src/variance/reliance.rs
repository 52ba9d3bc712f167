//! Finds the coefficients that rest on one cluster, without the leverages that CRV2 has for it.
//!
//! A cluster's residuals are orthogonal to whatever only that cluster informs, so CRV1 misses its
//! noise there. Two signs show it: a regressor that is constant outside one cluster, as with one
//! treated unit; and a partial leverage that one cluster has nearly all of, as with one control.
//! The first sign also finds a few treated clusters, whose noise CRV1 sees but understates.
//!
//! A sample of the rows clears nearly every coefficient. All the rows are read only for the others.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::sandwich::Sandwich;
use crate::control::Control;
use crate::design::{Keyed, Layout, RowBlock, padded};
use crate::error::Result;
use crate::index::{Codebook, Schema, Selection};
use crate::matrix::Matrix;
use crate::parallel::{BLOCK, blocks, lane_for, reduce};
use crate::random::mix;
use crate::rows::{Pass, Rows, Table};
use crate::thresholds::Threshold;

/// The share of a coefficient's partial leverage with which one cluster carries it.
const NEARLY_ALL: f64 = 0.85;
/// A sample clears a coefficient if it finds this share of its partial leverage outside any cluster.
const ELSEWHERE: f64 = 0.4;
/// The sample is one row in this many, but has at least so many rows.
const SPARSEST: usize = 256;
const LEAST_SAMPLE: Threshold = Threshold::new(2048).lowered_to(64);
/// Clusters beyond these numbers share their sums: in a sample, and in all the rows.
const SAMPLE_BUCKETS: usize = 1021;
const BUCKETS: usize = 65_521;

/// A regressor that is constant outside this many clusters, or fewer, has few that are treated.
pub(crate) const FEW_TREATED: usize = 4;

/// The clusters in which something was seen, until they are more than a few.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Seen {
    count: u32,
    /// The lower halves of their keys.
    clusters: [u64; FEW_TREATED],
}

impl Seen {
    fn is_in_many(&self) -> bool {
        self.count as usize > FEW_TREATED
    }

    #[inline(always)]
    fn add(&mut self, cluster: u64) {
        let count = self.count as usize;
        if !self.is_in_many() && !self.clusters[..count].contains(&cluster) {
            self.clusters[count % FEW_TREATED] = cluster;
            self.count += 1;
        }
    }

    fn join(mut self, other: Self) -> Self {
        if other.is_in_many() {
            return other;
        }
        other.clusters[..other.count as usize].iter().for_each(|&cluster| self.add(cluster));
        self
    }
}

/// The coefficients that rest on one cluster, and the others whose regressors vary in only a few.
#[derive(Clone, Default)]
pub(super) struct Reliance {
    pub(super) on_one: Vec<usize>,
    pub(super) on_few: Vec<usize>,
}

/// Which rows to look at, and for which cluster variables.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Search {
    variables: Vec<usize>,
    /// One row in this many.
    stride: usize,
}

/// What a search found for one cluster variable.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Evidence {
    /// By coordinate after the effects', where it is not zero and where it is not at its shift.
    non_zero: Vec<Seen>,
    off_centre: Vec<Seen>,
    /// Buckets of clusters by coefficients: the weighted squares of the rows' influence.
    leverages: Matrix,
}

impl Evidence {
    fn merge(&mut self, other: Self) {
        let own = self.non_zero.iter_mut().chain(&mut self.off_centre);
        let others = other.non_zero.into_iter().chain(other.off_centre);
        own.zip(others).for_each(|(own, other)| *own = own.join(other));
        self.leverages.add_scaled(1.0, &other.leverages);
    }

    fn add(&mut self, block: &RowBlock<'_>, influence: &Matrix, clusters: &[u64]) {
        let layout = block.layout;
        for (i, &cluster) in clusters.iter().enumerate() {
            let mut note = |coordinate: usize, value: f64, shift: f64| {
                let at = coordinate - layout.levels();
                if value != -shift {
                    self.non_zero[at].add(cluster);
                }
                if value != 0.0 {
                    self.off_centre[at].add(cluster);
                }
            };
            for (keyed, rows) in layout.keyed.iter().zip(&block.keyed).skip(layout.effects) {
                note(keyed.offset + rows.codes[i] as usize, rows.scales[i], 0.0);
            }
            for (j, (product, &value)) in layout.dense.iter().zip(block.values.row(i)).enumerate() {
                note(layout.dense_offset + j, value, product.shift);
            }
            let sums = self.leverages.row_mut((cluster % self.leverages.rows as u64) as usize);
            for (sum, moved) in sums.iter_mut().zip(influence.row(i)) {
                *sum += block.weights[i] * moved * moved;
            }
        }
    }

    /// Where a regressor is not zero, and where it is not at its centre.
    fn support(&self, layout: &Layout, coordinates: &[usize]) -> [Seen; 2] {
        [&self.non_zero, &self.off_centre].map(|seen| {
            coordinates.iter().fold(Seen::default(), |all, &c| all.join(seen[c - layout.levels()]))
        })
    }

    /// One column's partial leverage: in its largest bucket, and in all.
    fn leverage(&self, column: usize) -> (f64, f64) {
        let sums = (0..self.leverages.rows).map(|bucket| self.leverages[(bucket, column)]);
        sums.fold((0.0, 0.0), |(largest, total), sum| (sum.max(largest), total + sum))
    }
}

impl Search {
    pub(super) fn sample(variables: Vec<usize>, rows: u64) -> Self {
        Self { variables, stride: (rows as usize / LEAST_SAMPLE.get()).clamp(1, SPARSEST) }
    }

    pub(super) fn zero(&self, layout: &Layout, width: usize, codebook: &Codebook) -> Vec<Evidence> {
        let unseen = vec![Seen::default(); layout.order() - layout.levels()];
        let most = if self.stride > 1 { SAMPLE_BUCKETS } else { BUCKETS };
        let buckets =
            |factor| if codebook.has(factor) { codebook.len(factor).min(most) } else { most };
        let empty = |&factor: &usize| Evidence {
            non_zero: unseen.clone(),
            off_centre: unseen.clone(),
            leverages: Matrix::zeros(buckets(factor), width),
        };
        self.variables.iter().map(empty).collect()
    }

    pub(super) fn merge(sums: &mut [Evidence], other: Vec<Evidence>) {
        sums.iter_mut().zip(other).for_each(|(own, other)| own.merge(other));
    }

    /// `influence` has the coefficients by coordinate that give each row's.
    pub(super) fn add(
        &self,
        sums: &mut [Evidence],
        table: &Table<'_>,
        layout: &Layout,
        influence: &Matrix,
        control: &Control,
    ) -> Result<()> {
        // The place within each stride varies, so that no period of a panel is favoured.
        let row = |draw: usize| draw * self.stride + mix(draw as u64) as usize % self.stride;
        let lane = |draws: Range<usize>| {
            let mut sums = self.zero(layout, influence.cols, &table.codebook);
            let (mut block, mut projected) = (RowBlock::new(layout, table), Matrix::default());
            let (mut codes, mut clusters) = ([0; BLOCK], [0; BLOCK]);
            for draws in blocks(draws, BLOCK) {
                control.check()?;
                let picked: Vec<u32> =
                    draws.map(row).filter(|&r| r < table.rows).map(|r| r as u32).collect();
                let rows = Selection::Picked(&picked);
                block.load(&rows);
                block.project(influence, &mut projected);
                for (&factor, evidence) in self.variables.iter().zip(&mut sums) {
                    table.codes[factor].read(&rows, &mut codes);
                    for (cluster, &code) in clusters.iter_mut().zip(&codes[..rows.len()]) {
                        *cluster = table.key(factor, code as usize) as u64;
                    }
                    evidence.add(&block, &projected, &clusters[..rows.len()]);
                }
            }
            Ok(sums)
        };
        let draws = table.rows.div_ceil(self.stride);
        let lane_size = lane_for(draws, sums[0].leverages.rows);
        let found = reduce(0..draws, lane_size, &lane, &|a, b| Self::merge(a, b))?;
        Self::merge(sums, found);
        Ok(())
    }

    /// The coefficients that rest on few clusters, given what this search `found` with the influence
    /// of all of them, or of none. `influence` is by variable, and `sizes` are the partial leverages'
    /// totals.
    pub(super) fn conclude(
        &self,
        sandwich: &Sandwich<'_>,
        found: &[Evidence],
        influence: &Matrix,
        sizes: &[f64],
    ) -> Result<Reliance> {
        let Sandwich { system, regression, rows, control, .. } = *sandwich;
        let (layout, with_leverages) = (&system.design.layout, found[0].leverages.cols > 0);
        let support = |evidence: &Evidence, j: usize| {
            evidence.support(layout, &system.design.variables[regression.kept[j]].coordinates)
        };
        let rests = |evidence: &Evidence, j: usize, column: usize| {
            let (largest, total) =
                if with_leverages { evidence.leverage(column) } else { (0.0, 0.0) };
            support(evidence, j).iter().any(|seen| seen.count == 1) || largest > NEARLY_ALL * total
        };
        let has_few = |evidence: &Evidence, j: usize| {
            support(evidence, j).iter().any(|seen| seen.count > 0 && !seen.is_in_many())
        };
        // From all the rows, with a column of partial leverages for each of the suspects.
        let judge = |found: &[Evidence], suspects: &[usize]| {
            let mut reliance = Reliance::default();
            for (column, &j) in suspects.iter().enumerate() {
                if found.iter().any(|evidence| rests(evidence, j, column)) {
                    reliance.on_one.push(j);
                } else if found.iter().any(|evidence| has_few(evidence, j)) {
                    reliance.on_few.push(j);
                }
            }
            reliance
        };
        let mut suspects: Vec<usize> = (0..regression.kept.len()).collect();
        if self.stride == 1 {
            return Ok(judge(found, &suspects));
        }
        let is_clear = |evidence: &Evidence, j: usize| {
            let is_spread = || {
                let (largest, total) = evidence.leverage(j);
                (total - largest) * self.stride as f64 >= ELSEWHERE * sizes[j]
            };
            // Where all the clusters are few, the fit says so anyway.
            let enough = if evidence.leverages.rows > FEW_TREATED { FEW_TREATED as u32 } else { 1 };
            support(evidence, j).iter().all(|seen| seen.count > enough)
                && (!with_leverages || is_spread())
        };
        suspects.retain(|&j| !found.iter().all(|evidence| is_clear(evidence, j)));
        if suspects.is_empty() {
            return Ok(Reliance::default());
        }
        let influence =
            system.lift(&influence.select(if with_leverages { &suspects } else { &[] }));
        let search = Self { stride: 1, ..self.clone() };
        let found =
            rows.run(&ReliancePass { layout: layout.clone(), influence, search }, control)?;
        Ok(judge(&found, &suspects))
    }
}

/// For each group of a factor's levels, the fewest clusters of any of the cluster `variables` that
/// its rows lie in. The count stops at one more than [`FEW_TREATED`].
pub(crate) fn count_clusters(
    rows: &Rows<'_>,
    codebook: &Codebook,
    factor: usize,
    groups: &[&[usize]],
    variables: &[usize],
    control: &Control,
) -> Result<Vec<usize>> {
    let levels = codebook.len(factor);
    let layout = Layout {
        keyed: vec![Keyed { factor, scale: Vec::new(), offset: 0, levels }],
        dense_offset: levels,
        ..Layout::default()
    };
    let count = |search: Search| -> Result<Vec<usize>> {
        let influence = Matrix::zeros(levels, 0);
        let found =
            rows.run(&ReliancePass { layout: layout.clone(), influence, search }, control)?;
        let fewest = |group: &&[usize]| {
            let counts = found.iter().map(|evidence| evidence.support(&layout, group)[0].count);
            counts.min().unwrap_or(0) as usize
        };
        Ok(groups.iter().map(fewest).collect())
    };
    let sample = Search::sample(variables.to_vec(), rows.count());
    let counts = count(sample.clone())?;
    match sample.stride == 1 || counts.iter().all(|&count| count > FEW_TREATED) {
        true => Ok(counts),
        false => count(Search { stride: 1, ..sample }),
    }
}

/// A search as a pass of its own.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReliancePass {
    pub(super) layout: Layout,
    pub(super) influence: Matrix,
    pub(super) search: Search,
}

impl Pass for ReliancePass {
    const NAME: &'static str = "reliance";
    type Sums = Vec<Evidence>;

    fn zero(&self, codebook: &Codebook, _: &Control) -> Result<Self::Sums> {
        Ok(self.search.zero(&self.layout, padded(self.influence.cols), codebook))
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        self.search.add(sums, table, &self.layout, &self.influence, control)
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        Search::merge(sums, other);
        Ok(())
    }
}
