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

use crate::control::{Control, Monitor};
use crate::data::Source;
use crate::error::{Error, Result};
use crate::likelihood::{
    AlongHinge, Balance, Exposure, Gradient, Loss, Moves, NonBinary, NullTheta, PartialEffects,
    ScoreBias, ThetaSums, Totals,
};
use crate::normal::{CrossProducts, LevelFactors, NonZeros, Projected, ProjectedWithDesign};
use crate::rows::{
    Arcs, CountLevels, Envelope, FindMatches, Links, Outcomes, Pass, Task, Ties, TotalWeight,
    decode, encode,
};
use crate::variance::{
    ClusterMeat, ClusterScores, ExactRows, Nesting, ReliancePass, RowDraws, RowMeat, RowScores,
    ThetaMeat, ThetaScores,
};

/// Runs a task over one part of the rows, and returns its sums.
pub fn accumulate(task: &[u8], rows: &dyn Source, monitor: &Monitor) -> Result<Vec<u8>> {
    dispatch(task, &Job::Accumulate(rows, Control::new(monitor, None)))
}

/// Adds up sums of one task, whether from [`accumulate`] or from earlier merges.
pub fn merge(task: &[u8], sums: &[impl AsRef<[u8]>]) -> Result<Vec<u8>> {
    dispatch(task, &Job::Merge(sums.iter().map(AsRef::as_ref).collect()))
}

enum Job<'a> {
    Accumulate(&'a dyn Source, Control),
    Merge(Vec<&'a [u8]>),
}

fn dispatch(mut task: &[u8], job: &Job<'_>) -> Result<Vec<u8>> {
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
                $(<$pass>::NAME => run::<$pass>(task, job),)*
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
        ClusterMeat
    )
}

fn run<P: Pass>(mut task: &[u8], job: &Job<'_>) -> Result<Vec<u8>> {
    let (task, pass): (Task, P) = decode(&mut task)?;
    let total = match job {
        Job::Accumulate(rows, control) => task.accumulate(&pass, *rows, control)?,
        Job::Merge(parts) => {
            let mut total = task.accumulate(&pass, &Vec::new(), &Control::default())?;
            for mut part in parts.iter().copied() {
                let Envelope { row_counts, sums } = decode(&mut part)?;
                total.row_counts.merge(row_counts);
                pass.merge(&mut total.sums, sums, &task.schema)?;
            }
            total
        }
    };
    let mut bytes = Vec::new();
    encode(&mut bytes, &total)?;
    Ok(bytes)
}
