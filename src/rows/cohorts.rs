//! The cells of a staggered treatment: which are treated and since when, and which have no comparison.
//!
//! A cell here is a level of the factor that pairs cohorts with periods, so all of this is read from
//! the codebook, and none of it from the rows.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::census::Census;
use super::reader::Rows;
use super::sample::Sample;
use crate::control::Control;
use crate::data::{Column, Kind};
use crate::error::{Error, Result};
use crate::index::{
    Codebook, Codes, Declared, Factor, Label, Levels, Schema, index_column, intern,
};
use crate::matrix::zeroed;
use crate::model::{Aggregate, EventKey, SunAbraham};
use crate::parallel::{BLOCK, GRAIN, blocks, each};

/// Times since treatment are rounded to one part in this, so that 2000.3 - 2000.1 is 0.2.
const RESOLUTION: f64 = 1e9;
const NOT_NUMBERS: &str = "must hold numbers, such as years, to give the time since treatment";

/// Indexes a column of cohorts, in which every value that is not finite is one level.
pub(super) fn index_cohorts(
    name: &str,
    column: &Column<'_>,
    control: &Control,
) -> Result<(Codes, Levels, Option<Declared>)> {
    if column.dictionary.is_some() || matches!(column.kind(), None | Some(Kind::Time(_))) {
        return Err(Error::column(name, NOT_NUMBERS));
    }
    let mut cohorts: Vec<f64> = zeroed(column.len());
    each(cohorts.chunks_mut(GRAIN).enumerate(), |(lane, out)| {
        let (mut buffer, first) = ([0.0; BLOCK], lane * GRAIN);
        for (rows, out) in blocks(first..first + out.len(), BLOCK).zip(out.chunks_mut(BLOCK)) {
            for (out, &value) in out.iter_mut().zip(column.numbers(rows, &mut buffer)) {
                *out = if value.is_finite() { value } else { f64::INFINITY };
            }
        }
    });
    index_column(name, &Column::from(&cohorts), control)
}

fn numbers(name: &str, levels: &Levels) -> Result<Vec<f64>> {
    let number = |code| match levels.label(code) {
        Label::Bool(value) => Ok(f64::from(value)),
        Label::Int(value) => Ok(value as f64),
        Label::UInt(value) => Ok(value as f64),
        Label::Float(value) => Ok(value + 0.0),
        Label::Text(_) | Label::Time { .. } => Err(Error::column(name, NOT_NUMBERS)),
    };
    (0..levels.len()).map(number).collect()
}

#[derive(Clone, Copy)]
pub(crate) struct Cell {
    pub(crate) cohort: f64,
    period: f64,
    /// The time since treatment, before any binning. `None` if the cohort is never treated.
    pub(crate) time: Option<f64>,
}

impl Cell {
    pub(crate) fn is_treated(&self) -> bool {
        self.time.is_some_and(|time| time >= 0.0)
    }
}

/// A time since treatment that occurs, and the first and last of the times that were binned into it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct EventTime {
    pub(crate) time: f64,
    pub(crate) first: f64,
    pub(crate) last: f64,
    /// Whether all its cells are references.
    pub(crate) is_reference: bool,
}

pub(crate) struct Cohorts<'t> {
    treatment: &'t SunAbraham,
    pub(crate) factor: usize,
    /// By code.
    pub(crate) cells: Vec<Cell>,
}

impl<'t> Cohorts<'t> {
    /// The factor of the cohorts, and that of the cells.
    pub(crate) fn factors(treatment: &SunAbraham, schema: &mut Schema) -> (usize, usize) {
        let cohorts = intern(&mut schema.factors, Factor::Cohort(treatment.cohort.clone()));
        let periods = schema.factor(&[&treatment.period]);
        (cohorts, intern(&mut schema.factors, Factor::Pair(cohorts, periods)))
    }

    pub(crate) fn new(
        treatment: &'t SunAbraham,
        schema: &Schema,
        codebook: &Codebook,
    ) -> Result<Self> {
        let (cohorts, factor) = Self::factors(treatment, &mut schema.clone());
        let cohorts = numbers(&treatment.cohort, &codebook.levels[cohorts])?;
        let periods = numbers(&treatment.period, &codebook.levels[schema.last_part(factor)])?;
        if periods.iter().any(|period| period.is_infinite()) {
            return Err(Error::column(&treatment.period, "has a period that is infinite"));
        }
        let last = periods.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let zero_is_never = !periods.contains(&0.0);
        let cell = |code| {
            let [cohort, period] = codebook.parts_of(factor, code);
            let (cohort, period) = (cohorts[cohort as usize], periods[period as usize]);
            let is_never = cohort > last || (cohort == 0.0 && zero_is_never);
            let time = match period - cohort {
                whole if whole.fract() == 0.0 => whole,
                fraction => (fraction * RESOLUTION).round() / RESOLUTION,
            };
            Cell { cohort, period, time: (!is_never).then_some(time + 0.0) }
        };
        Ok(Self { treatment, factor, cells: (0..codebook.len(factor)).map(cell).collect() })
    }

    /// The cells of each cohort, which are in the order of their periods.
    fn by_cohort(&self) -> impl Iterator<Item = &[Cell]> {
        self.cells.chunk_by(|a, b| a.cohort == b.cohort)
    }

    /// The number of cohorts that are treated.
    pub(crate) fn count(&self) -> usize {
        self.by_cohort().filter(|cells| cells[0].time.is_some()).count()
    }

    fn binned(&self, cell: &Cell) -> Option<f64> {
        cell.time.map(|time| self.treatment.binned(time))
    }

    /// The times before treatment, latest first, that a fit to the untreated rows would know. To it a
    /// cohort that begins after all of them is never treated.
    pub(crate) fn leads(&self) -> Vec<f64> {
        let untreated = || self.cells.iter().filter(|cell| !cell.is_treated());
        let last = untreated().map(|cell| cell.period).fold(f64::NEG_INFINITY, f64::max);
        let known = untreated().filter(|cell| cell.cohort <= last);
        let mut leads: Vec<f64> = known.filter_map(|cell| cell.time).collect();
        leads.sort_by(|a, b| b.total_cmp(a));
        leads.dedup();
        leads
    }

    pub(crate) fn require_treated(&self) -> Result<()> {
        if self.cells.iter().any(Cell::is_treated) {
            return Ok(());
        }
        let SunAbraham { cohort, period, .. } = self.treatment;
        Err(Error::Data(format!(
            "no treated row has a comparison: {cohort:?} must hold the {period:?} in which treatment \
             begins, some cohort needs rows both before and after that, and another must be \
             untreated then"
        )))
    }

    /// The time that these cells are measured from if they have no named reference.
    fn last_before(&self, cells: &[Cell]) -> Option<f64> {
        let times = cells.iter().filter_map(|cell| cell.time).filter(|&time| time < 0.0);
        times.reduce(f64::max).map(|time| self.treatment.binned(time))
    }

    fn is_at(&self, cell: &Cell, times: &[f64]) -> bool {
        self.binned(cell).is_some_and(|time| times.contains(&time))
    }

    /// For each cell, whether it is a reference.
    pub(crate) fn references(&self) -> Result<Vec<bool>> {
        let named = &self.treatment.references[..];
        let occurs = |time: &&f64| self.cells.iter().any(|cell| self.is_at(cell, &[**time]));
        if let Some(absent) = named.iter().find(|time| !occurs(time)) {
            let times = self.times(&[]).into_iter().map(|own| own.time.to_string());
            return Err(Error::not_found("time since treatment", &absent.to_string(), times));
        }
        let among = |cells: &[Cell]| -> Vec<bool> {
            let last = self.last_before(cells);
            let has_named = cells.iter().any(|cell| self.is_at(cell, named));
            let times = if has_named { named } else { last.as_slice() };
            cells.iter().map(|cell| self.is_at(cell, times)).collect()
        };
        Ok(match self.treatment.by {
            Aggregate::Cells => self.by_cohort().flat_map(among).collect(),
            Aggregate::Period | Aggregate::Cohort | Aggregate::Att => among(&self.cells),
        })
    }

    /// The cohorts that lack the others' references, each with the time that stands in for them.
    pub(crate) fn own_references(&self) -> Vec<(f64, f64)> {
        let (named, last) = (&self.treatment.references[..], self.last_before(&self.cells));
        let usual = if named.is_empty() { last.as_slice() } else { named };
        let lacks_them = |cells: &&[Cell]| !cells.iter().any(|cell| self.is_at(cell, usual));
        let own = |cells: &[Cell]| Some((cells[0].cohort, self.last_before(cells)?));
        self.by_cohort().filter(lacks_them).filter_map(own).collect()
    }

    /// The cells of each average, but for the `omitted` ones. That list may be cut short.
    pub(crate) fn groups(&self, by: Aggregate, omitted: &[bool]) -> Vec<(EventKey, Vec<usize>)> {
        let keyed = |(code, cell): (usize, &Cell)| {
            let key = EventKey { time: Some(self.binned(cell)?), cohort: Some(cell.cohort) };
            (omitted.get(code) != Some(&true)).then_some((key, code))
        };
        by.group(self.cells.iter().enumerate().filter_map(keyed))
    }

    /// The model's indicators, as sums of cells.
    pub(crate) fn indicators(&self) -> Result<Vec<(EventKey, Vec<usize>)>> {
        if self.treatment.by == Aggregate::Cells {
            self.require_treated()?;
        }
        Ok(self.groups(self.treatment.by, &self.references()?))
    }

    pub(crate) fn times(&self, references: &[bool]) -> Vec<EventTime> {
        let describe = |(key, codes): (EventKey, Vec<usize>)| {
            let times = || codes.iter().filter_map(|&code| self.cells[code].time);
            Some(EventTime {
                time: key.time?,
                first: times().reduce(f64::min)?,
                last: times().reduce(f64::max)?,
                is_reference: codes.iter().all(|&code| references.get(code) == Some(&true)),
            })
        };
        self.groups(Aggregate::Period, &[]).into_iter().filter_map(describe).collect()
    }

    /// For each cell, whether its cohort has no row before its treatment.
    fn treated_throughout(&self) -> Vec<bool> {
        self.by_cohort().flat_map(|cells| vec![cells[0].is_treated(); cells.len()]).collect()
    }

    /// For each cell, whether every cohort is treated by its period.
    fn without_controls(&self) -> Vec<bool> {
        let begins = |cell: &Cell| cell.time.map_or(f64::INFINITY, |_| cell.cohort);
        let last = self.cells.iter().map(begins).fold(f64::NEG_INFINITY, f64::max);
        self.cells.iter().map(|cell| cell.period >= last).collect()
    }
}

/// Restricts `rows` to the cells that have a comparison. The sample counts the others.
pub(crate) fn keep_comparable(
    treatment: &SunAbraham,
    mut census: Census,
    rows: &mut Rows<'_>,
    control: &Control,
) -> Result<(Census, Sample)> {
    let (schema, mut lost) = (rows.schema().clone(), [0; 2]);
    let tests = [Cohorts::treated_throughout, Cohorts::without_controls];
    for (lost, test) in lost.iter_mut().zip(tests) {
        if census.rows == 0 {
            break;
        }
        let cohorts = Cohorts::new(treatment, &schema, &census.codebook)?;
        let dropped = test(&cohorts);
        if !dropped.contains(&false) {
            let SunAbraham { cohort, period, .. } = treatment;
            return Err(Error::Data(format!(
                "no rows are left: every cohort is treated throughout; {cohort:?} must hold the \
                 {period:?} in which treatment begins"
            )));
        }
        if dropped.contains(&true) {
            let keep = |factor, code: usize| factor != cohorts.factor || !dropped[code];
            rows.restrict(&Arc::new(census.codebook.filter(&schema, keep)))?;
            let before = census.rows;
            census = Census::occurring(rows, control)?;
            *lost = before.saturating_sub(census.rows);
        }
    }
    let [treated_throughout, without_controls] = lost;
    Ok((census, Sample { treated_throughout, without_controls, ..Sample::default() }))
}
