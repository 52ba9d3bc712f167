//! Narrows the sample to a connected set.
//!
//! Whole levels are dropped, never some of a level's rows for their own sake, so the set is a
//! codebook like any other and serves streams and other machines too.

use std::cmp::Reverse;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::census::Census;
use super::mobility::Mobility;
use super::pass::Pass;
use super::reader::Rows;
use super::sample::{Sample, settle};
use super::table::Table;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::index::{Code, Codebook, Codes, Schema, with_codes};
use crate::matrix::{Lists, Pattern, Sparse, even_runs};
use crate::parallel::{GRAIN, blocks, map};

/// The two effects whose graph decides a connected set, as factors. `workers` has more levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Linked {
    pub(crate) workers: usize,
    pub(crate) firms: usize,
}

impl Linked {
    /// The two of these effects that have the most levels, if there are two.
    pub(crate) fn largest(effects: &[usize], codebook: &Codebook) -> Option<Self> {
        let mut sorted = effects.to_vec();
        sorted.sort_by_key(|&factor| Reverse(codebook.len(factor)));
        Some(Self { workers: *sorted.first()?, firms: *sorted.get(1)? })
    }

    /// Those of a leave-one-out set. They are the `named` effects, or else the largest two. One that
    /// is named alone is linked with the largest, unless that is itself.
    pub(crate) fn to_leave_out(
        named: &[String],
        effects: &[usize],
        schema: &Schema,
        codebook: &Codebook,
    ) -> Result<Option<Self>> {
        let find = |name: &String| effects.iter().copied().find(|&f| schema.name(f) == *name);
        let named: Vec<usize> = named.iter().filter_map(find).collect();
        Ok(match named[..] {
            [] => Some(Self::largest(effects, codebook).ok_or_else(too_few)?),
            [firms] => Self::largest(effects, codebook)
                .filter(|largest| codebook.len(largest.workers) > codebook.len(firms))
                .map(|largest| Self { firms, ..largest }),
            _ => Self::largest(&named, codebook),
        })
    }
}

/// The pass that finds which workers and firms share a row.
#[derive(Serialize, Deserialize)]
pub(crate) struct FindMatches(Linked);

impl Pass for FindMatches {
    const NAME: &'static str = "matches";
    /// Workers by firms. Only the pattern matters.
    type Sums = Sparse;

    fn zero(&self, codebook: &Codebook, _: &Control) -> Result<Sparse> {
        Ok(Sparse::empty(codebook.len(self.0.workers), codebook.len(self.0.firms)))
    }

    fn add(&self, sums: &mut Sparse, table: &Table<'_>, control: &Control) -> Result<()> {
        let (workers, firms) = (&table.codes[self.0.workers], &table.codes[self.0.firms]);
        let runs = blocks(0..table.rows, table.rows.div_ceil(64).max(GRAIN)).collect();
        let lists = Lists::sort(sums.rows(), runs, |rows, buckets| {
            with_codes!(workers, workers => with_codes!(firms, firms => {
                let mut last = None;
                for pair in workers[rows.clone()].iter().zip(&firms[rows]) {
                    if last.replace(pair) != Some(pair) {
                        buckets.push(pair.0.index() as u32, pair.1.index() as u32);
                    }
                }
            }));
        });
        control.check()?;
        sums.add(Sparse::ones(distinct(&lists, sums.cols)));
        control.check()
    }

    fn merge(&self, sums: &mut Sparse, other: Sparse, _: &Schema) -> Result<()> {
        sums.add(other);
        Ok(())
    }
}

/// The pattern whose rows have the items of these lists.
fn distinct(lists: &Lists<u32>, cols: usize) -> Pattern {
    let parts = map(even_runs(&lists.starts).into_iter(), |run| {
        let (mut ends, mut indices, mut own) = (Vec::new(), Vec::new(), Vec::new());
        for key in run {
            lists.list(key).clone_into(&mut own);
            own.sort_unstable();
            own.dedup();
            indices.extend_from_slice(&own);
            ends.push(indices.len());
        }
        (ends, indices)
    });
    let mut pattern = Pattern::empty(0, cols);
    for (ends, indices) in parts {
        let before = pattern.indices.len();
        pattern.starts.extend(ends.iter().map(|end| before + end));
        pattern.indices.extend(indices);
    }
    pattern
}

/// A rule for a connected set.
#[derive(Clone, Copy)]
pub(crate) enum ConnectedSet<'e> {
    /// The component with the most observations, in the graph of the largest two of these effects.
    Largest(&'e [usize]),
    /// Saggio's rule: keep the component with the most firms, remove the workers who hold it
    /// together, and repeat until none does. Workers with one observation then go as singletons.
    LeaveOut(Linked),
}

/// The rows that a rule has dropped.
#[derive(Default)]
struct Dropped {
    disconnected: u64,
    singletons: u64,
}

impl ConnectedSet<'_> {
    /// Settles the sample like [`settle`], within this set.
    ///
    /// The set comes first. A singleton of a further effect may be all that links two parts of it, so
    /// the two steps take turns until neither drops a row.
    pub(crate) fn settle(
        self,
        mut census: Census,
        rows: &mut Rows<'_>,
        peeled: &[usize],
        control: &Control,
    ) -> Result<(Census, Sample)> {
        let mut dropped = Dropped::default();
        loop {
            let linked = self.linked(&census)?;
            census = self.narrow(linked, census, rows, &mut dropped, control)?;
            let sample;
            (census, sample) = settle(census, rows, peeled, control)?;
            dropped.singletons += sample.singletons;
            if sample.singletons == 0 && self.linked(&census)? == linked {
                let Dropped { disconnected, singletons } = dropped;
                return Ok((census, Sample { disconnected, singletons, ..sample }));
            }
        }
    }

    fn linked(self, census: &Census) -> Result<Linked> {
        match self {
            Self::Largest(effects) => {
                Linked::largest(effects, &census.codebook).ok_or_else(too_few)
            }
            Self::LeaveOut(linked) => Ok(linked),
        }
    }

    fn narrow(
        self,
        linked: Linked,
        census: Census,
        rows: &mut Rows<'_>,
        dropped: &mut Dropped,
        control: &Control,
    ) -> Result<Census> {
        control.announce("finding the connected set");
        let (schema, counts) = (rows.schema().clone(), &census.counts[linked.workers]);
        let matches = rows.run(&FindMatches(linked), control)?;
        if (0..matches.rows()).any(|worker| matches.columns(worker).is_empty()) {
            return Err(Error::Changed);
        }
        let mut graph = Mobility::new(&matches, counts);
        if let Self::LeaveOut(_) = self {
            prune(&mut graph, [linked.workers, linked.firms].map(|f| schema.name(f)), control)?;
        } else {
            graph.keep_largest(|component| component.observations, control)?;
        }
        let [mut workers, firms] = graph.survivors();
        let mut alone = 0;
        if let Self::LeaveOut(_) = self {
            for (is_kept, _) in workers.iter_mut().zip(counts).filter(|worker| *worker.1 == 1) {
                alone += u64::from(std::mem::take(is_kept));
            }
        }
        if !workers.contains(&false) {
            return Ok(census);
        }
        let is_kept = |factor: usize, code: usize| {
            (factor != linked.workers || workers[code]) && (factor != linked.firms || firms[code])
        };
        rows.restrict(&Arc::new(census.codebook.filter(&schema, is_kept)))?;
        let narrowed = Census::occurring(rows, control)?;
        dropped.singletons += alone;
        dropped.disconnected += census.rows - narrowed.rows - alone;
        Ok(narrowed)
    }
}

/// Leaves in the graph what stays connected without any one worker.
fn prune(graph: &mut Mobility<'_>, [worker, firm]: [String; 2], control: &Control) -> Result<()> {
    if !graph.has_movers() {
        return Err(Error::NotIdentified(format!(
            "there are no movers: no level of {worker:?} has rows in two levels of {firm:?}, so \
             the two effects cannot be told apart"
        )));
    }
    loop {
        let largest = graph.keep_largest(|part| (part.firms, part.observations), control)?;
        if largest.firms < 2 {
            return Err(Error::NotIdentified(format!(
                "there are too few movers: no two levels of {firm:?} stay connected whichever one \
                 level of {worker:?} is left out, so the leave-one-out set is empty"
            )));
        }
        if !graph.remove_articulation_points(&largest) {
            return Ok(());
        }
    }
}

fn too_few() -> Error {
    Error::Model("a connected set needs two effects, such as workers and firms".into())
}
