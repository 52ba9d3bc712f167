//! Passes over the rows, wherever those are.
//!
//! A pass adds a table to its sums, and merges two sums. Rows in memory are one table, indexed
//! once. A stream is indexed batch by batch in every pass, here or on other machines.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::codebook::Codebook;
use super::schema::Schema;
use super::table::{Table, Tally};
use crate::control::Control;
use crate::data::{Data, Origin, Source};
use crate::error::{Error, Result};

pub(crate) trait Pass: Serialize + DeserializeOwned + Sync {
    /// What a worker knows this kind of pass by.
    const NAME: &'static str;
    type Sums: Serialize + DeserializeOwned;

    fn zero(&self, codebook: &Codebook, control: &Control) -> Result<Self::Sums>;

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()>;

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, schema: &Schema) -> Result<()>;
}

/// How a batch is read, which with a pass is all that a worker needs.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Task {
    pub(crate) schema: Arc<Schema>,
    /// The sample's levels. Until they are known, each batch keeps its own.
    pub(crate) codebook: Option<Arc<Codebook>>,
    memory_limit: Option<u64>,
}

pub(crate) type Envelope<P> = (Tally, <P as Pass>::Sums);

impl Task {
    pub(crate) fn accumulate<P: Pass>(
        &self,
        pass: &P,
        source: &dyn Source,
        control: &Control,
    ) -> Result<Envelope<P>> {
        let control = &Control { memory_limit: self.memory_limit, ..control.clone() };
        let codebook = self.codebook.clone().unwrap_or_default();
        let mut sums = pass.zero(&codebook, control)?;
        let tally = self.read(source, control, &mut |table| pass.add(&mut sums, table, control))?;
        Ok((tally, sums))
    }

    fn read(
        &self,
        source: &dyn Source,
        control: &Control,
        each: &mut dyn FnMut(&Table<'_>) -> Result<()>,
    ) -> Result<Tally> {
        let mut total = Tally::default();
        source.read(&mut |frame| {
            if frame.rows(self.schema.columns())? == 0 {
                return control.check();
            }
            let (mut table, mut tally) = Table::index(frame, &self.schema, control)?;
            tally.fingerprints = table.fingerprints()?;
            total.merge(tally);
            if let Some(codebook) = &self.codebook {
                table.recode(codebook)?;
            }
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

pub(crate) struct Rows<'a> {
    pub(crate) data: Data<'a>,
    pub(crate) task: Task,
    /// What the first pass saw. Every later one must see the same.
    pub(crate) tally: std::sync::OnceLock<Tally>,
    pub(crate) table: Option<Table<'a>>,
}

impl<'a> Rows<'a> {
    pub(crate) fn open(data: &Data<'a>, schema: Schema, control: &Control) -> Result<Self> {
        let task =
            Task { schema: Arc::new(schema), codebook: None, memory_limit: control.memory_limit };
        let mut rows =
            Self { data: data.clone(), task, tally: std::sync::OnceLock::new(), table: None };
        if let Origin::Memory(frame) = &data.0 {
            let (table, tally) = Table::index(frame, &rows.task.schema, control)?;
            (rows.table, rows.tally) = (Some(table), tally.into());
        }
        Ok(rows)
    }

    pub(crate) fn schema(&self) -> &Arc<Schema> {
        &self.task.schema
    }

    pub(crate) fn codebook(&self) -> Arc<Codebook> {
        self.task.codebook.clone().unwrap_or_default()
    }

    /// From now on rows are coded by `codebook`, and those with other levels are left out.
    pub(crate) fn restrict(&mut self, codebook: &Arc<Codebook>) -> Result<()> {
        self.task.codebook = Some(codebook.clone());
        match &mut self.table {
            Some(table) if !Arc::ptr_eq(&table.codebook, codebook) => table.recode(codebook),
            _ => Ok(()),
        }
    }

    /// Fails if rows in memory have changed. A stream is checked by each of its passes.
    pub(crate) fn verify(&self, control: &Control) -> Result<()> {
        self.table.as_ref().map_or(Ok(()), |table| table.verify(control))
    }

    pub(crate) fn run<P: Pass>(&self, pass: &P, control: &Control) -> Result<P::Sums> {
        let (tally, sums): Envelope<P> = match (&self.table, &self.data.0) {
            (Some(table), _) => {
                let mut sums = pass.zero(&table.codebook, control)?;
                pass.add(&mut sums, table, control)?;
                return Ok(sums);
            }
            (_, Origin::Memory(frame)) => self.task.accumulate(pass, frame, control)?,
            (_, Origin::Stream(source)) => self.task.accumulate(pass, source.as_ref(), control)?,
            (_, Origin::Remote(executor)) => {
                let mut task = Vec::new();
                encode(&mut task, &(env!("CARGO_PKG_VERSION"), P::NAME))?;
                encode(&mut task, &(&self.task, pass))?;
                decode(&mut executor.execute(&task)?.as_slice())?
            }
        };
        self.compare(tally).map(|()| sums)
    }

    /// Calls `each` on the tables in the order of the rows.
    pub(crate) fn for_each_table(
        &self,
        control: &Control,
        each: &mut dyn FnMut(&Table<'_>) -> Result<()>,
    ) -> Result<()> {
        match (&self.table, &self.data.0) {
            (Some(table), _) => each(table),
            (_, Origin::Stream(source)) => {
                self.compare(self.task.read(source.as_ref(), control, each)?)
            }
            _ => Err(Error::Model(
                "the rows are on other machines; ask for their values batch by batch".into(),
            )),
        }
    }

    fn compare(&self, tally: Tally) -> Result<()> {
        if *self.tally.get_or_init(|| tally.clone()) == tally {
            Ok(())
        } else {
            Err(Error::Changed)
        }
    }

    /// The rows of the data, dropped ones included.
    pub(crate) fn count(&self) -> u64 {
        self.tally.get().map_or(0, |tally| tally.rows)
    }
}
