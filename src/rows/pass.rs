//! A pass over the rows, and the messages that carry it to other machines.
//!
//! A pass adds a table to its sums, and merges two sums. Rows in memory are one table, indexed
//! once. A stream is indexed batch by batch in every pass, here or on other machines.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::certificate::Certificate;
use super::changes::Fingerprint;
use super::table::{RowCounts, Table};
use crate::control::Control;
use crate::data::Source;
use crate::error::{Error, Result};
use crate::index::{Codebook, MISSING, Schema};

pub(crate) trait Pass: Serialize + DeserializeOwned + Sync {
    /// What a worker knows this kind of pass by.
    const NAME: &'static str;
    type Sums: Serialize + DeserializeOwned;

    fn zero(&self, codebook: &Codebook, control: &Control) -> Result<Self::Sums>;

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()>;

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, schema: &Schema) -> Result<()>;

    /// Completes sums to which the last table has been added.
    fn finish(&self, _: &mut Self::Sums, _: &Schema) -> Result<()> {
        Ok(())
    }

    /// See [`cluster_bytes`](crate::distributed::cluster_bytes). Unless it is zero, the sums can be
    /// split into shards, and each finished.
    fn cluster_bytes(&self) -> u64 {
        0
    }

    fn split(&self, sums: Self::Sums, _ways: u64) -> Result<Vec<Self::Sums>> {
        Ok(vec![sums])
    }

    fn finish_shard(&self, _: &mut Self::Sums, _: &Control) -> Result<()> {
        Ok(())
    }
}

/// How a batch is read, which with a pass is all that a worker needs.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Task {
    pub(crate) schema: Arc<Schema>,
    /// The sample's levels. Until they are known, each batch keeps its own.
    pub(crate) codebook: Option<Arc<Codebook>>,
    /// Of the separated rows, which are left out. They are coded by that codebook.
    pub(super) certificates: Arc<Vec<Certificate>>,
    /// How many factors the fit began with. Standard errors may add more later.
    pub(super) identifying: usize,
    pub(super) memory_limit: Option<u64>,
}

/// A pass's sums, and what it saw of the rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct Envelope<S> {
    pub(crate) row_counts: RowCounts,
    pub(crate) sums: S,
}

impl Task {
    pub(crate) fn accumulate<P: Pass>(
        &self,
        pass: &P,
        source: &dyn Source,
        control: &Control,
    ) -> Result<Envelope<P::Sums>> {
        let control = &control.limited_to(self.memory_limit);
        let codebook = self.codebook.clone().unwrap_or_default();
        let mut sums = pass.zero(&codebook, control)?;
        let row_counts =
            self.read(source, control, &mut |table| pass.add(&mut sums, table, control))?;
        pass.finish(&mut sums, &self.schema)?;
        Ok(Envelope { row_counts, sums })
    }

    /// Takes a batch to the sample's codes, and drops the rows that are not in the sample.
    pub(crate) fn narrow(&self, table: &mut Table<'_>, control: &Control) -> Result<()> {
        if let Some(codebook) = &self.codebook {
            table.recode(codebook)?;
        }
        self.certificates.iter().try_for_each(|certificate| certificate.apply(table, control))
    }

    /// The certificates under a `codebook` that has no other levels, but perhaps further factors.
    pub(super) fn certificates_for(&self, codebook: &Codebook) -> Result<Vec<Certificate>> {
        let Some(own) = self.codebook.as_ref().filter(|_| !self.certificates.is_empty()) else {
            return Ok(Vec::new());
        };
        let codes = codebook.codes_in(&self.schema, own)?;
        if codes.iter().any(|codes| codes.contains(&MISSING)) {
            return Err(Error::Changed);
        }
        Ok(self.certificates.iter().map(|certificate| certificate.recoded(&codes)).collect())
    }

    pub(super) fn read(
        &self,
        source: &dyn Source,
        control: &Control,
        each: &mut dyn FnMut(&Table<'_>) -> Result<()>,
    ) -> Result<RowCounts> {
        let mut total = RowCounts::default();
        source.read(&mut |frame| {
            if frame.rows(self.schema.columns())? == 0 {
                return control.check();
            }
            let (mut table, mut row_counts) = Table::index(frame, &self.schema, control)?;
            row_counts.fingerprint = Fingerprint::of(&table, self.identifying);
            total.merge(row_counts);
            self.narrow(&mut table, control)?;
            each(&table)
        })?;
        Ok(total)
    }
}

/// Appends a message. Both ends run one version, so it carries no names or types.
pub(crate) fn encode(bytes: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    postcard::to_io(value, bytes).map(drop).map_err(|error| Error::Format(error.to_string()))
}

/// Reads one message from the front of `bytes`.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T> {
    let damaged = |error| Error::Format(format!("a message is damaged or not fextx's: {error}"));
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(damaged)?;
    *bytes = rest;
    Ok(value)
}
