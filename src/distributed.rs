//! The workers' half of a fit on many machines.
//!
//! The driver fits a model to [`Data::remote`](crate::Data::remote). For each pass over the rows its
//! [`Executor`](crate::Executor) is handed a task, as bytes. Each worker runs [`accumulate`] on its
//! own rows, and the sums [`merge`] in any tree. No row travels, and no transport is assumed.
//!
//! ```
//! use fextx::{Data, Executor, Frame, Model, Monitor, Result, distributed};
//!
//! struct Parts<'a>(Vec<Frame<'a>>);
//!
//! impl Executor for Parts<'_> {
//!     fn execute(&self, task: &[u8]) -> Result<Vec<u8>> {
//!         let sums = self.0.iter().map(|part| distributed::accumulate(task, part, &Monitor::new()));
//!         distributed::merge(task, &sums.collect::<Result<Vec<_>>>()?)
//!     }
//! }
//!
//! let here = Frame::new().with("y", &[1.0, 3.0]).with("x", &[0.0, 1.0]);
//! let there = Frame::new().with("y", &[5.0, 7.0]).with("x", &[2.0, 3.0]);
//! let fit = Model::new("y").regressor("x").fit(Data::remote(Parts(vec![here, there])))?;
//! assert!((fit.coefficient("x")?.value - 2.0).abs() < 1e-12);
//! # Ok::<(), fextx::Error>(())
//! ```
//!
//! # Many clusters
//!
//! Under clustered errors a part's sums have a row for each cluster that it meets, so their merge has
//! one for every cluster. If [`cluster_bytes`] says that this is more than a machine should hold,
//! [`split`] every part's sums alike, merge each shard by itself, and [`finish`] it. What is left
//! of the shards is small, and their merge is the result.
//!
//! ```
//! use fextx::{Result, distributed};
//!
//! /// The total of the parts' `sums`, where no merge is to hold much more than `most` bytes.
//! fn total(task: &[u8], sums: &[Vec<u8>], most: u64) -> Result<Vec<u8>> {
//!     let ways = distributed::cluster_bytes(task)?.div_ceil(most).max(1) as usize;
//!     let mut shards = vec![Vec::new(); ways];
//!     for part in sums {
//!         let pieces = distributed::split(task, part, ways)?;
//!         shards.iter_mut().zip(pieces).for_each(|(shard, piece)| shard.push(piece));
//!     }
//!     let finish = |shard: &Vec<_>| distributed::finish(task, &distributed::merge(task, shard)?);
//!     distributed::merge(task, &shards.iter().map(finish).collect::<Result<Vec<_>>>()?)
//! }
//! ```

use std::mem::take;

use serde::Serialize;

use crate::control::{Control, Monitor};
use crate::data::Source;
use crate::error::{Error, Result};
use crate::likelihood::{
    AlongHinge, Balance, Exposure, Gradient, Loss, Moves, NonBinary, NullTheta, PartialEffects,
    ScoreBias, ThetaSums, Totals,
};
use crate::normal::{CrossProducts, LevelFactors, NonZeros, Projected, ProjectedWithDesign};
use crate::rows::{
    Arcs, CountLevels, Envelope, FindMatches, Links, Outcomes, Pass, Sharded, Task, Ties,
    TotalWeight, decode, encode,
};
use crate::variance::{
    ClusterMeat, ClusterScores, CountClusters, ExactRows, Nesting, ReliancePass, RowDraws, RowMeat,
    RowScores, ScoreProducts, ThetaByCluster, ThetaMeat, ThetaScores,
};

/// Runs a task over one part of the rows, and returns its sums.
pub fn accumulate(task: &[u8], rows: &dyn Source, monitor: &Monitor) -> Result<Vec<u8>> {
    open(task)?.accumulate(rows, &Control::new(monitor, None))
}

/// Adds up sums of one task, whether from [`accumulate`] or from earlier merges.
pub fn merge(task: &[u8], sums: &[impl AsRef<[u8]>]) -> Result<Vec<u8>> {
    open(task)?.merge(&sums.iter().map(AsRef::as_ref).collect::<Vec<_>>())
}

/// About how many bytes the clusters would take in the merge of all the parts' sums.
///
/// It is zero for a task whose sums cannot be [`split`].
pub fn cluster_bytes(task: &[u8]) -> Result<u64> {
    Ok(open(task)?.cluster_bytes())
}

/// Deals the clusters of some sums into so many shards, which may be merged and split again.
///
/// Until they are [finished](finish), only the same shard of different sums can be merged.
pub fn split(task: &[u8], sums: &[u8], ways: usize) -> Result<Vec<Vec<u8>>> {
    let work = open(task)?;
    let most = if work.cluster_bytes() == 0 { 1 } else { MOST_WAYS };
    if !(1..=most).contains(&ways) {
        let problem = format!("these sums cannot be split {ways} ways, only from 1 to {most}");
        return Err(Error::Model(problem));
    }
    work.split(sums, ways as u64)
}

/// Reduces a shard that has every part's sums to what the driver needs of its clusters.
///
/// The driver refuses the result unless all the shards were split off alike, and each was finished
/// once and whole. Sums that have no clusters come back as they are.
pub fn finish(task: &[u8], sums: &[u8]) -> Result<Vec<u8>> {
    open(task)?.finish(sums)
}

/// The most shards that one split makes.
const MOST_WAYS: usize = 1 << 16;

/// A task, whichever its pass.
trait Work {
    fn accumulate(&self, rows: &dyn Source, control: &Control) -> Result<Vec<u8>>;

    fn merge(&self, parts: &[&[u8]]) -> Result<Vec<u8>>;

    fn cluster_bytes(&self) -> u64;

    fn split(&self, sums: &[u8], ways: u64) -> Result<Vec<Vec<u8>>>;

    fn finish(&self, sums: &[u8]) -> Result<Vec<u8>>;
}

fn open(mut task: &[u8]) -> Result<Box<dyn Work>> {
    let (version, name): (String, String) = decode(&mut task)?;
    let own = env!("CARGO_PKG_VERSION");
    if version != own {
        return Err(Error::Format(format!(
            "the driver runs fextx {version} and this worker {own}; install the same"
        )));
    }
    macro_rules! passes {
        ($($pass:ty),*) => {
            match name.as_str() {
                $(<$pass>::NAME => Ok(Box::new(decode::<(Task, $pass)>(&mut task)?)),)*
                _ => Err(Error::Format(format!("there is no pass named {name:?}"))),
            }
        };
    }
    passes!(
        CountLevels,
        Links,
        FindMatches,
        Outcomes,
        Ties,
        Arcs,
        Balance,
        Gradient,
        Moves,
        Loss,
        AlongHinge,
        Exposure,
        NonBinary,
        PartialEffects,
        ScoreBias,
        TotalWeight,
        Totals,
        ThetaSums,
        NullTheta,
        ThetaScores,
        ThetaMeat,
        LevelFactors,
        CrossProducts,
        NonZeros,
        Projected,
        ProjectedWithDesign,
        Nesting,
        ReliancePass,
        ExactRows,
        RowScores,
        ClusterScores,
        RowDraws,
        RowMeat,
        Sharded<CountClusters>,
        Sharded<ScoreProducts>,
        Sharded<ClusterMeat>,
        Sharded<ThetaByCluster>
    )
}

impl<P: Pass> Work for (Task, P) {
    fn accumulate(&self, rows: &dyn Source, control: &Control) -> Result<Vec<u8>> {
        let (task, pass) = self;
        message(&task.accumulate(pass, rows, control)?)
    }

    fn merge(&self, parts: &[&[u8]]) -> Result<Vec<u8>> {
        let (task, pass) = self;
        let mut total = task.accumulate(pass, &Vec::new(), &Control::default())?;
        for mut part in parts.iter().copied() {
            let Envelope { row_counts, sums } = decode(&mut part)?;
            total.row_counts.merge(row_counts);
            pass.merge(&mut total.sums, sums, &task.schema)?;
        }
        pass.finish(&mut total.sums, &task.schema)?;
        message(&total)
    }

    fn cluster_bytes(&self) -> u64 {
        self.1.cluster_bytes()
    }

    fn split(&self, mut sums: &[u8], ways: u64) -> Result<Vec<Vec<u8>>> {
        let Envelope { mut row_counts, sums } = decode(&mut sums)?;
        // The first shard alone counts the rows.
        let shard = |sums| message(&Envelope { row_counts: take(&mut row_counts), sums });
        self.1.split(sums, ways)?.into_iter().map(shard).collect()
    }

    fn finish(&self, mut sums: &[u8]) -> Result<Vec<u8>> {
        let mut shard: Envelope<P::Sums> = decode(&mut sums)?;
        self.1.finish_shard(&mut shard.sums, &Control::default())?;
        message(&shard)
    }
}

fn message(sums: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    encode(&mut bytes, sums).map(|()| bytes)
}
