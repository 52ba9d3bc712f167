//! Runs passes over rows in memory, in a stream or on other machines.

use std::sync::{Arc, OnceLock};

use super::certificate::Certificate;
use super::pass::{Envelope, Pass, Task, decode, encode};
use super::table::{RowCounts, Table};
use crate::control::Control;
use crate::data::{Data, Origin};
use crate::error::{Error, Result};
use crate::index::{Codebook, Codes, Schema, with_codes};

#[derive(Clone)]
pub(crate) struct Rows<'a> {
    pub(crate) data: Data<'a>,
    pub(crate) task: Task,
    /// What the first pass saw. Every later one must see the same.
    pub(crate) row_counts: OnceLock<RowCounts>,
    pub(crate) table: Option<Table<'a>>,
}

impl<'a> Rows<'a> {
    pub(crate) fn open(data: &Data<'a>, schema: Schema, control: &Control) -> Result<Self> {
        let task = Task {
            identifying: schema.factors.len(),
            schema: Arc::new(schema),
            codebook: None,
            certificates: Arc::default(),
            memory_limit: control.memory_limit,
        };
        let mut rows = Self { data: data.clone(), task, row_counts: OnceLock::new(), table: None };
        if let Origin::Memory(frame) = &data.0 {
            let (table, row_counts) = Table::index(frame, &rows.task.schema, control)?;
            (rows.table, rows.row_counts) = (Some(table), row_counts.into());
        }
        Ok(rows)
    }

    pub(crate) fn schema(&self) -> &Arc<Schema> {
        &self.task.schema
    }

    pub(crate) fn codebook(&self) -> Arc<Codebook> {
        self.task.codebook.clone().unwrap_or_default()
    }

    /// The memory of the labels, and of the codes of rows that are held.
    pub(crate) fn bytes(&self) -> u64 {
        let codes = self.table.iter().flat_map(|table| &table.codes);
        let codes: usize =
            codes.map(|codes| with_codes!(codes, all => size_of_val(&all[..]))).sum();
        (codes + self.codebook().bytes()) as u64
    }

    /// From now on rows are coded by `codebook`, and those with other levels are left out.
    pub(crate) fn restrict(&mut self, codebook: &Arc<Codebook>) -> Result<()> {
        self.task.certificates = Arc::new(self.task.certificates_for(codebook)?);
        self.task.codebook = Some(codebook.clone());
        match &mut self.table {
            Some(table) if !Arc::ptr_eq(&table.codebook, codebook) => table.recode(codebook),
            _ => Ok(()),
        }
    }

    /// Frees the memory of factors that are only parts of `wanted` ones, until the next restriction.
    pub(crate) fn shed_parts(&mut self, wanted: &[usize]) {
        self.table.iter_mut().for_each(|table| table.shed_parts(wanted));
    }

    /// Whether they are on other machines.
    pub(crate) fn are_remote(&self) -> bool {
        matches!(self.data.0, Origin::Remote(_))
    }

    /// Whether passes can read the factor.
    pub(crate) fn has(&self, factor: usize) -> bool {
        factor < self.schema().factors.len()
            && self.table.as_ref().is_none_or(|table| table.holds(factor))
    }

    /// From now on the rows that `certificate` separates are left out.
    pub(crate) fn exclude(&mut self, certificate: Certificate, control: &Control) -> Result<()> {
        if let Some(table) = &mut self.table {
            table.restore_parts();
            certificate.apply(table, control)?;
        }
        Arc::make_mut(&mut self.task.certificates).push(certificate);
        Ok(())
    }

    /// Fails if rows in memory have changed. A stream is checked by each of its passes.
    pub(crate) fn verify(&self, control: &Control) -> Result<()> {
        self.table.as_ref().map_or(Ok(()), |table| table.verify(control))
    }

    pub(crate) fn run<P: Pass>(&self, pass: &P, control: &Control) -> Result<P::Sums> {
        let Envelope { row_counts, sums } = match (&self.table, &self.data.0) {
            (Some(table), _) => {
                let mut sums = pass.zero(&table.codebook, control)?;
                pass.add(&mut sums, table, control)?;
                return pass.finish(&mut sums, self.schema()).map(|()| sums);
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
        self.compare(row_counts).map(|()| sums)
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

    fn compare(&self, row_counts: RowCounts) -> Result<()> {
        if row_counts.repeats(self.row_counts.get_or_init(|| row_counts.clone())) {
            Ok(())
        } else {
            Err(Error::Changed)
        }
    }

    /// The rows of the data, dropped ones included.
    pub(crate) fn count(&self) -> u64 {
        self.row_counts.get().map_or(0, |row_counts| row_counts.rows)
    }
}
