//! The levels that occur, and their sizes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::pass::Pass;
use super::reader::Rows;
use super::scan::Precision;
use super::shards::MANY_CLUSTERS;
use super::table::Table;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::index::{Codebook, Levels, MISSING, Schema, Selection};
use crate::matrix::zeroed;
use crate::parallel::{BLOCK, each, map};

/// The pass that finds the levels.
#[derive(Serialize, Deserialize)]
pub(crate) struct CountLevels {
    /// The factors whose levels' sizes are wanted.
    counted: Vec<usize>,
    /// The factors that are left uncatalogued once they have more than `most_levels`.
    spared: Vec<usize>,
    most_levels: usize,
}

impl CountLevels {
    pub(crate) fn new(counted: Vec<usize>) -> Self {
        Self { counted, spared: Vec::new(), most_levels: MANY_CLUSTERS.get() }
    }

    /// If the rows are on other machines, the labels of these factors are sent only while they are few.
    pub(crate) fn sparing(self, factors: Vec<usize>, rows: &Rows<'_>) -> Self {
        Self { spared: if rows.are_remote() { factors } else { Vec::new() }, ..self }
    }

    /// Levels only grow as sums merge, so the outcome does not depend on the parts or their order.
    fn spare(&self, codebook: Arc<Codebook>, schema: &Schema) -> Arc<Codebook> {
        let has_many = |f: usize| self.spared.contains(&f) && codebook.len(f) > self.most_levels;
        match self.spared.iter().any(|&factor| has_many(factor)) {
            true => Arc::new(codebook.uncataloguing(schema, has_many)),
            false => codebook,
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Census {
    pub(crate) codebook: Arc<Codebook>,
    /// By factor, the observations of each level. Empty for a factor that is not counted.
    pub(crate) counts: Vec<Vec<u64>>,
    pub(crate) rows: u64,
    /// The rows, each as often as its frequency weight says.
    pub(crate) observations: u64,
    /// A value from the middle of each column of numbers.
    pub(crate) centres: Vec<f64>,
    pub(crate) precisions: Vec<Precision>,
    /// The counts of later batches that are yet to be merged in, each under half the one before.
    #[serde(skip)]
    waiting: Vec<Census>,
}

impl Pass for CountLevels {
    const NAME: &'static str = "survey";
    type Sums = Census;

    fn zero(&self, _: &Codebook, _: &Control) -> Result<Census> {
        Ok(Census::default())
    }

    fn add(&self, sums: &mut Census, table: &Table<'_>, control: &Control) -> Result<()> {
        let frequencies = table.schema.weight.filter(|_| table.schema.frequency);
        let frequencies = frequencies.map(|weight| table.column(weight, control)).transpose()?;
        let rows = table.rows as u64;
        let observations =
            frequencies.as_ref().map_or(rows, |weights| weights.iter().sum::<f64>() as u64);
        check_countable(observations, &table.schema)?;
        let precisions = (0..table.schema.numbers.len()).map(|n| table.precision(n)).collect();
        if sums.rows > 0 && Arc::ptr_eq(&sums.codebook, &table.codebook) {
            let counted = sums.counts.iter_mut().zip(&table.codes);
            let counted: Vec<_> = counted.filter(|(counts, _)| !counts.is_empty()).collect();
            each(counted.into_iter(), |(own, codes)| codes.add_counts(own, frequencies.as_deref()));
            let totals = Census { rows, observations, precisions, ..Census::default() };
            return sums.add_totals(&totals, &table.schema);
        }
        let count = |f: usize| table.codes[f].counts(table.codebook.len(f), frequencies.as_deref());
        let wanted = |f| {
            if self.counted.contains(&f) && table.codebook.has(f) { count(f) } else { Vec::new() }
        };
        let counts = map(0..table.codes.len(), wanted).collect();
        let codebook = self.spare(table.codebook.clone(), &table.schema);
        let (centres, waiting) = (centres(table), Vec::new());
        let mut last =
            Census { codebook, counts, rows, observations, centres, precisions, waiting };
        if sums.rows == 0 {
            return self.merge(sums, last, &table.schema);
        }
        // A merge costs the levels of both sides, so only those of like size are merged.
        while let Some(mut earlier) = sums.waiting.pop_if(|top| top.levels() <= 2 * last.levels()) {
            self.merge(&mut earlier, last, &table.schema)?;
            last = earlier;
        }
        if sums.levels() > 2 * last.levels() {
            sums.waiting.push(last);
            return Ok(());
        }
        self.finish(sums, &table.schema)?;
        self.merge(sums, last, &table.schema)?;
        let labels = control.memory_limit.map_or(0, |_| sums.codebook.bytes() as u64);
        let advice = "raise memory_limit, which counts bytes, or replace long labels by numbers";
        control.within_limit(labels, "keeping the levels' labels", advice)
    }

    fn finish(&self, sums: &mut Census, schema: &Schema) -> Result<()> {
        let Some(mut last) = sums.waiting.pop() else { return Ok(()) };
        while let Some(mut earlier) = sums.waiting.pop() {
            self.merge(&mut earlier, last, schema)?;
            last = earlier;
        }
        self.merge(sums, last, schema)
    }

    fn merge(&self, sums: &mut Census, other: Census, schema: &Schema) -> Result<()> {
        if other.rows == 0 {
            return Ok(());
        }
        if sums.rows == 0 {
            *sums = other;
            return Ok(());
        }
        let union = if Arc::ptr_eq(&sums.codebook, &other.codebook) {
            sums.codebook.clone()
        } else {
            self.spare(Arc::new(sums.codebook.union(schema, &other.codebook)?), schema)
        };
        sums.counts = sums.counts_in(schema, &union)?;
        other.add_counts(&mut sums.counts, schema, &union)?;
        sums.codebook = union;
        sums.add_totals(&other, schema)
    }
}

/// Refuses frequency weights whose sum a double no longer holds exactly.
fn check_countable(observations: u64, schema: &Schema) -> Result<()> {
    match schema.weight.and_then(|weight| schema.numbers[weight].as_deref()) {
        Some(name) if observations >= 1 << 53 => Err(Error::column(
            name,
            "counts more than 9e15 observations in all; use analytic weights",
        )),
        _ => Ok(()),
    }
}

/// The median of a few rows spread over the table, which no outlier moves.
fn centres(table: &Table<'_>) -> Vec<f64> {
    let count = table.rows.min(101);
    let rows: Vec<u32> = (0..count).map(|i| (i * table.rows / count) as u32).collect();
    let median = |number| {
        let mut values =
            table.numbers(number, &Selection::Picked(&rows), &mut [0.0; BLOCK]).to_vec();
        values.sort_unstable_by(f64::total_cmp);
        values.get(count / 2).copied().unwrap_or_default()
    };
    (0..table.schema.numbers.len()).map(median).collect()
}

impl Census {
    /// Counts restricted rows, and forgets the levels that only the rows left out had.
    pub(crate) fn occurring(rows: &mut Rows<'_>, control: &Control) -> Result<Self> {
        let schema = rows.schema().clone();
        let mut census =
            rows.run(&CountLevels::new((0..schema.factors.len()).collect()), control)?;
        if census.rows > 0 && census.counts.iter().any(|counts| counts.contains(&0)) {
            let occurring = census.codebook.filter(&schema, |f, code| census.counts[f][code] > 0);
            census.counts = census.counts_in(&schema, &occurring)?;
            census.codebook = Arc::new(occurring);
            rows.restrict(&census.codebook)?;
        }
        Ok(census)
    }

    /// Adds all that is not kept by level.
    fn add_totals(&mut self, other: &Self, schema: &Schema) -> Result<()> {
        self.rows += other.rows;
        self.observations += other.observations;
        for (own, &other) in self.precisions.iter_mut().zip(&other.precisions) {
            *own = other.max(*own);
        }
        check_countable(self.observations, schema)
    }

    fn levels(&self) -> usize {
        self.codebook.levels.iter().map(Levels::len).sum()
    }

    fn counts_in(&self, schema: &Schema, target: &Codebook) -> Result<Vec<Vec<u64>>> {
        let zeros =
            |(f, own): (usize, &Vec<u64>)| zeroed(if own.is_empty() { 0 } else { target.len(f) });
        let mut counts: Vec<_> = self.counts.iter().enumerate().map(zeros).collect();
        self.add_counts(&mut counts, schema, target)?;
        Ok(counts)
    }

    /// Adds to `totals`, which go by the codes of `target`.
    fn add_counts(
        &self,
        totals: &mut [Vec<u64>],
        schema: &Schema,
        target: &Codebook,
    ) -> Result<()> {
        let maps = self.codebook.codes_in(schema, target)?;
        for ((totals, codes), counts) in totals.iter_mut().zip(&maps).zip(&self.counts) {
            for (&code, &count) in codes.iter().zip(counts).filter(|c| *c.0 != MISSING) {
                totals[code as usize] += count;
            }
        }
        Ok(())
    }
}
