//! Passes that sum by cluster on many machines, none of which need hold all the clusters.
//!
//! A part sends a row for each cluster that it meets. The rows can be split into shards by their
//! keys, and each shard merged by itself. Once a shard has every part's rows its clusters are
//! complete, and it is finished: reduced to a few numbers, such as the sum of their outer products.
//! The driver finishes whatever the workers did not.

use std::mem::take;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::cluster_rows::{ClusterRows, Met};
use super::pass::Pass;
use super::reader::Rows;
use super::table::Table;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::index::{Codebook, Key, Schema};
use crate::parallel::add;
use crate::thresholds::Threshold;

/// The driver lists no more clusters than this, and gathers the rows of no more unless it must.
pub(crate) const MANY_CLUSTERS: Threshold = Threshold::new(1 << 16).lowered_to(16);

pub(crate) const FEWER_CLUSTERS: &str =
    "use robust errors or coarser clusters, or allow more memory";

/// The most that a key takes in a message.
const KEY_BYTES: usize = 19;

/// A pass whose sums are some *terms*, each with a row for each cluster.
pub(crate) trait ByCluster: Serialize + DeserializeOwned + Sync + Sized {
    /// What a worker knows this kind of pass by.
    const NAME: &'static str;
    /// Sums that ride along, and are not by cluster.
    type Rider: Serialize + DeserializeOwned + Default;

    /// The factors whose levels are the clusters.
    fn factors(&self) -> &[usize];

    /// About what the sums of a cluster take, if it has so many rows of the data.
    fn bytes(&self, rows: usize) -> usize;

    /// The terms of one batch, which has `met` some clusters of each factor.
    fn terms(
        &self,
        table: &Table<'_>,
        met: Vec<Met>,
        rider: &mut Self::Rider,
        control: &Control,
    ) -> Result<Vec<ClusterRows>>;

    /// Takes complete clusters to numbers that add up over the clusters.
    fn reduce(&self, clusters: ClusterRows, control: &Control) -> Result<Vec<f64>>;

    /// Either may still be the default.
    fn merge_riders(_: &mut Self::Rider, _: Self::Rider) {}

    /// Each term reduced over all the clusters, and the rider.
    fn reduced(self, rows: &Rows<'_>, control: &Control) -> Result<(Vec<Vec<f64>>, Self::Rider)> {
        let bytes = |&factor: &usize| {
            let clusters = rows.codebook().expected_len(factor).max(1);
            clusters as u64 * (KEY_BYTES + self.bytes(rows.count() as usize / clusters + 1)) as u64
        };
        let pass = Sharded { cluster_bytes: self.factors().iter().map(bytes).sum(), pass: self };
        let mut sums = rows.run(&pass, control)?;
        pass.reduce_open(&mut sums, control)?;
        sums.finished.sort_by_key(|shard| shard.index);
        let count = sums.finished.len() as u64;
        let whole = (0..count).map(|index| Shard { index, count, rows: sums.rows });
        if count == 0 || !sums.finished.into_iter().eq(whole) {
            return Err(misuse("each shard must be finished once, when it has every part's sums"));
        }
        Ok((sums.reduced, sums.rider))
    }

    /// Each term with all its clusters, in the order of their keys. The driver must have the room.
    fn gathered(self, rows: &Rows<'_>, control: &Control) -> Result<Vec<ClusterRows>> {
        let sums = rows.run(&Sharded { pass: self, cluster_bytes: 0 }, control)?;
        let open = sums.open.ok_or(Error::Changed)?;
        Ok(open.terms.into_iter().flatten().collect())
    }
}

fn misuse(rule: &str) -> Error {
    Error::Format(format!("the sums by cluster were put together wrongly: {rule}"))
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Sharded<P> {
    pass: P,
    /// About what all the clusters' rows would take. Zero if they are to stay together.
    cluster_bytes: u64,
}

/// The keys that leave `index` when divided by `count`, in so many rows of the data.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Shard {
    index: u64,
    count: u64,
    rows: u64,
}

impl Shard {
    fn holds(&self, key: Key) -> bool {
        key as u64 % self.count == self.index
    }
}

/// A shard that is not finished.
#[derive(Serialize, Deserialize)]
struct Open {
    shard: Shard,
    /// For each term, pieces that are yet to be added up. A message has one.
    terms: Vec<Vec<ClusterRows>>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Shards<R> {
    /// The rows of the data that the rider has seen.
    rows: u64,
    rider: R,
    open: Option<Open>,
    finished: Vec<Shard>,
    /// For each term, the sum over those.
    reduced: Vec<Vec<f64>>,
}

impl<R> Shards<R> {
    fn add_open(&mut self, other: Open) -> Result<()> {
        let Some(Open { shard, terms }) = &mut self.open else {
            self.open = Some(other);
            return Ok(());
        };
        if (shard.index, shard.count) != (other.shard.index, other.shard.count) {
            return Err(misuse("different shards must be finished before they are merged"));
        }
        shard.rows += other.shard.rows;
        for (pieces, other) in terms.iter_mut().zip(other.terms) {
            pieces.extend(other);
            // Adding up costs the rows of all the pieces, so it waits until those have doubled.
            let rows: usize = pieces.iter().map(|piece| piece.keys.len()).sum();
            if rows >= 2 * pieces[0].keys.len() {
                add_up(pieces);
            }
        }
        Ok(())
    }

    fn add_reduced(&mut self, other: Vec<Vec<f64>>) {
        if self.reduced.is_empty() {
            self.reduced = other;
        } else {
            self.reduced.iter_mut().zip(other).for_each(|(own, other)| add(own, &other));
        }
    }
}

fn add_up(pieces: &mut Vec<ClusterRows>) {
    if pieces.len() > 1 || !pieces[0].keys.is_sorted() {
        *pieces = vec![ClusterRows::sum(pieces, |_| true)];
    }
}

impl<P: ByCluster> Sharded<P> {
    fn reduce_open(&self, sums: &mut Shards<P::Rider>, control: &Control) -> Result<()> {
        let Some(Open { shard, terms }) = sums.open.take() else { return Ok(()) };
        let reduced = terms.into_iter().flatten().map(|term| self.pass.reduce(term, control));
        sums.add_reduced(reduced.collect::<Result<_>>()?);
        sums.finished.push(shard);
        Ok(())
    }
}

impl<P: ByCluster> Pass for Sharded<P> {
    const NAME: &'static str = P::NAME;
    type Sums = Shards<P::Rider>;

    fn zero(&self, _: &Codebook, _: &Control) -> Result<Self::Sums> {
        Ok(Shards::default())
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        if table.rows == 0 {
            return Ok(());
        }
        let mut table = table.clone();
        let met =
            self.pass.factors().iter().map(|&factor| Met::add_to(&mut table, factor, control));
        let met = met.collect::<Result<_>>()?;
        let terms = self.pass.terms(&table, met, &mut sums.rider, control)?;
        let shard = Shard { index: 0, count: 1, rows: table.rows as u64 };
        sums.rows += shard.rows;
        sums.add_open(Open { shard, terms: terms.into_iter().map(|term| vec![term]).collect() })?;
        let pieces = sums.open.iter().flat_map(|open| open.terms.iter().flatten());
        let bytes = pieces.map(ClusterRows::bytes).sum();
        control.within_limit(bytes, "keeping the sums of one part's clusters", "use smaller parts")
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        sums.rows += other.rows;
        P::merge_riders(&mut sums.rider, other.rider);
        sums.finished.extend(other.finished);
        sums.add_reduced(other.reduced);
        other.open.map_or(Ok(()), |open| sums.add_open(open))
    }

    fn finish(&self, sums: &mut Self::Sums, _: &Schema) -> Result<()> {
        sums.open.iter_mut().flat_map(|open| &mut open.terms).for_each(add_up);
        Ok(())
    }

    fn cluster_bytes(&self) -> u64 {
        self.cluster_bytes
    }

    fn split(&self, mut sums: Self::Sums, ways: u64) -> Result<Vec<Self::Sums>> {
        let open = sums.open.take();
        // All that is not by cluster goes with the first.
        let mut shards: Vec<Self::Sums> = (0..ways).map(|_| take(&mut sums)).collect();
        let Some(Open { shard: whole, terms }) = open else { return Ok(shards) };
        let count = whole.count.checked_mul(ways).ok_or_else(|| misuse("too many shards"))?;
        for (way, own) in (0..).zip(&mut shards) {
            let shard = Shard { index: whole.index + way * whole.count, count, ..whole };
            let part = |term: &Vec<_>| vec![ClusterRows::sum(term, |key| shard.holds(key))];
            own.open = Some(Open { shard, terms: terms.iter().map(part).collect() });
        }
        Ok(shards)
    }

    fn finish_shard(&self, sums: &mut Self::Sums, control: &Control) -> Result<()> {
        if self.cluster_bytes > 0 { self.reduce_open(sums, control) } else { Ok(()) }
    }
}
