//! How many the clusters are, which effects are nested in them, and how many parameters the others
//! add to K.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::effects::rank_of;
use crate::error::Result;
use crate::index::{Code, Codebook, Codes, Key, Schema, with_codes};
use crate::matrix::Matrix;
use crate::parallel::each;
use crate::regress::System;
use crate::rows::{ByCluster, ClusterRows, Met, Pass, Rows, Table};

pub(super) struct Clustering {
    /// The effects, by their places in the layout, each of whose levels lies in one cluster of some
    /// cluster variable. Slopes are never among them.
    pub(super) nested: Vec<usize>,
    /// By factor, its number of levels.
    pub(super) sizes: Vec<usize>,
}

impl Clustering {
    /// For these cluster `variables`. Of the uncatalogued factors, only those `counted` get a size.
    pub(super) fn new(
        system: &System,
        variables: &[usize],
        counted: &[usize],
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Self> {
        let (effects, codebook) = (system.design.layout.effects(), rows.codebook());
        let (mut nested, open): (Vec<usize>, Vec<usize>) = (0..effects.len())
            .filter(|&e| !effects[e].is_scaled())
            .partition(|&e| variables.contains(&effects[e].factor));
        let pairs = |&e: &usize| variables.iter().map(move |&cluster| (effects[e].factor, cluster));
        let pairs: Vec<_> = open.iter().flat_map(pairs).collect();
        let mut sizes: Vec<usize> = (0..codebook.levels.len()).map(|f| codebook.len(f)).collect();
        let unknown: Vec<usize> = counted.iter().copied().filter(|&f| !codebook.has(f)).collect();

        let are_nested: Vec<bool> =
            if !unknown.is_empty() || pairs.iter().any(|&(_, cluster)| !codebook.has(cluster)) {
                let pass = CountClusters { factors: unknown.clone(), pairs };
                let (counts, owners) = pass.reduced(rows, control)?;
                unknown.iter().zip(counts).for_each(|(&f, count)| sizes[f] = count[0] as usize);
                owners.iter().map(Option::is_some).collect()
            } else if pairs.is_empty() {
                Vec::new()
            } else {
                rows.run(&Nesting(pairs), control)?.iter().map(Option::is_some).collect()
            };
        for (e, in_each) in open.into_iter().zip(are_nested.chunks(variables.len().max(1))) {
            nested.extend(in_each.contains(&true).then_some(e));
        }
        Ok(Self { nested, sizes })
    }
}

/// What the effects that are not `nested` add to K: their rank if it is to be `exact`.
///
/// Slopes count as regressors do, by what they add to all the indicators.
pub(super) fn counted_levels(
    system: &System,
    nested: &[usize],
    exact: bool,
    control: &Control,
) -> Result<usize> {
    let (blocks, rank) = (system.design.layout.effects(), system.effects.analysis().rank());
    if exact && nested.is_empty() {
        return Ok(rank);
    }
    let matrix = system.effects.matrix().indicators();
    let effects: Vec<usize> = (0..blocks.len()).filter(|&e| !blocks[e].is_scaled()).collect();
    let of_slopes = if exact && system.design.layout.has_slopes() {
        let all: Vec<usize> = (0..effects.len()).collect();
        rank.saturating_sub(rank_of(matrix.of_effects(&all), control)?)
    } else {
        system.design.layout.levels() - matrix.levels()
    };
    let counted: Vec<usize> =
        (0..effects.len()).filter(|&e| !nested.contains(&effects[e])).collect();
    let levels: usize = counted.iter().map(|&e| matrix.weights(e).len()).sum();
    // One level that meets every level of a second effect connects the two, as is usual in a panel.
    let is_connected = |a, b| {
        let table = matrix.table(a, b);
        table.starts.windows(2).any(|row| row[1] - row[0] == table.cols)
    };
    let of_indicators = match counted[..] {
        [] => Ok(usize::from(!effects.is_empty())),
        _ if !exact || counted.len() == 1 => Ok(levels + 1 - counted.len()),
        [a, b] if is_connected(a, b) => Ok(levels - 1),
        _ if let [effect] = *nested
            && let Some(rank) = system.effects.rank_without(effect) =>
        {
            Ok(rank)
        }
        _ => rank_of(matrix.of_effects(&counted), control),
    };
    Ok(of_slopes + of_indicators?)
}

/// The pass that finds, for each listed effect and cluster variable, whether the first is nested.
#[derive(Serialize, Deserialize)]
pub(crate) struct Nesting(Vec<(usize, usize)>);

/// For each pair of an effect and a cluster variable, each level's cluster, until a level is seen in
/// two. A cluster is its code or its key, plus one, and zero is none yet.
type Owners<C> = Vec<Option<Vec<C>>>;

/// Records that a level lies in `cluster`. False on a contradiction.
#[inline(always)]
fn claim<C: Copy + Default + Ord>(owner: &mut C, cluster: C) -> bool {
    let agrees = *owner == C::default() || cluster == C::default() || *owner == cluster;
    *owner = cluster.max(*owner);
    agrees
}

fn merge_owners<C: Copy + Default + Ord>(owners: &mut Owners<C>, other: Owners<C>) {
    for (own, other) in owners.iter_mut().zip(other) {
        own.take_if(|own| {
            other.is_none_or(|other| !own.iter_mut().zip(other).all(|(a, b)| claim(a, b)))
        });
    }
}

impl Pass for Nesting {
    const NAME: &'static str = "nesting";
    type Sums = Owners<u32>;

    fn zero(&self, codebook: &Codebook, _: &Control) -> Result<Self::Sums> {
        Ok(self.0.iter().map(|pair| Some(vec![0; codebook.len(pair.0)])).collect())
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        each(sums.iter_mut().zip(&self.0), |(owners, &(effect, cluster))| {
            owners.take_if(|owners| {
                with_codes!(&table.codes[effect], levels => with_codes!(&table.codes[cluster], clusters => {
                    !levels.iter().zip(clusters).all(|(l, c)| claim(&mut owners[l.index()], c.index() as u32 + 1))
                }))
            });
        });
        control.check()
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        merge_owners(sums, other);
        Ok(())
    }
}

/// The pass that counts the levels of uncatalogued factors, and does the work of [`Nesting`].
#[derive(Serialize, Deserialize)]
pub(crate) struct CountClusters {
    factors: Vec<usize>,
    pairs: Vec<(usize, usize)>,
}

impl ByCluster for CountClusters {
    const NAME: &'static str = "count clusters";
    type Rider = Owners<Key>;

    fn factors(&self) -> &[usize] {
        &self.factors
    }

    fn bytes(&self, _: usize) -> usize {
        0
    }

    fn terms(
        &self,
        table: &Table<'_>,
        met: Vec<Met>,
        owners: &mut Owners<Key>,
        _: &Control,
    ) -> Result<Vec<ClusterRows>> {
        if owners.is_empty() {
            let unclaimed = |pair: &(usize, usize)| Some(vec![0; table.codebook.len(pair.0)]);
            *owners = self.pairs.iter().map(unclaimed).collect();
        }
        each(owners.iter_mut().zip(&self.pairs), |(owners, &(effect, cluster))| {
            let (levels, clusters) = (&table.codes[effect], &table.codes[cluster]);
            let owner = |row| table.key(cluster, clusters.get(row)).saturating_add(1);
            owners.take_if(|owners| {
                !(0..table.rows).all(|row| claim(&mut owners[levels.get(row)], owner(row)))
            });
        });
        let bare = |Met { keys, .. }| ClusterRows {
            dense: Matrix::zeros(keys.len(), 0),
            keys,
            tables: Vec::new(),
        };
        Ok(met.into_iter().map(bare).collect())
    }

    fn reduce(&self, clusters: ClusterRows, _: &Control) -> Result<Vec<f64>> {
        Ok(vec![clusters.keys.len() as f64])
    }

    fn merge_riders(owners: &mut Owners<Key>, other: Owners<Key>) {
        if owners.is_empty() { *owners = other } else { merge_owners(owners, other) }
    }
}
