//! A frame made ready for passes: its complete rows, with codes in place of labels.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::changes::Fingerprint;
use super::cohorts::index_cohorts;
use super::places::Places;
use super::scan::{self, ColumnScan, Precision};
use super::subset;
use crate::control::Control;
use crate::data::{Column, Frame};
use crate::error::{Error, Result};
use crate::index::{
    Code, Codebook, Codes, Factor, Key, Levels, MISSING, Schema, Selection, hash_level,
    index_column, index_pair, surviving, survivors, with_codes,
};
use crate::matrix::{tabulate, zeroed};
use crate::parallel::{BLOCK, GRAIN, add, blocks, both, map, try_each};
use crate::random::mix;

/// What indexing saw of the rows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RowCounts {
    pub(crate) rows: u64,
    pub(crate) excluded: u64,
    /// By column, in the order of [`Schema::columns`].
    pub(crate) missing: Vec<u64>,
    pub(crate) infinite: Vec<u64>,
    pub(crate) incomplete: u64,
    pub(crate) zero_weight: u64,
    /// What tells whether the rows have changed. Empty for rows in memory.
    pub(super) fingerprint: Fingerprint,
}

impl RowCounts {
    pub(crate) fn merge(&mut self, other: Self) {
        if self.rows == 0 {
            *self = other;
            return;
        }
        self.rows += other.rows;
        self.excluded += other.excluded;
        self.incomplete += other.incomplete;
        self.zero_weight += other.zero_weight;
        add(&mut self.missing, &other.missing);
        add(&mut self.infinite, &other.infinite);
        self.fingerprint.merge(other.fingerprint);
    }

    /// Whether another pass saw the same rows.
    pub(super) fn repeats(&self, earlier: &Self) -> bool {
        (self.rows, self.excluded, self.incomplete, self.zero_weight)
            == (earlier.rows, earlier.excluded, earlier.incomplete, earlier.zero_weight)
            && (&self.missing, &self.infinite) == (&earlier.missing, &earlier.infinite)
            && self.fingerprint.repeats(&earlier.fingerprint)
    }
}

fn marked(rows: &[bool]) -> u64 {
    rows.iter().filter(|&&is_marked| is_marked).count() as u64
}

#[derive(Clone)]
pub(crate) struct Table<'a> {
    pub(crate) schema: Arc<Schema>,
    pub(crate) codebook: Arc<Codebook>,
    pub(crate) codes: Vec<Codes>,
    pub(crate) rows: usize,
    numbers: Vec<Option<(Column<'a>, ColumnScan)>>,
    frame_rows: usize,
    /// Each row's place in the frame, once any row has been dropped.
    kept: Option<Places>,
    /// The batch's own labels, by which the factors that the codebook lacks are still coded.
    own: Option<Arc<Codebook>>,
}

impl<'a> Table<'a> {
    /// Indexes the frame by itself: the codebook has exactly the levels of its complete rows.
    pub(crate) fn index(
        frame: &Frame<'a>,
        schema: &Arc<Schema>,
        control: &Control,
    ) -> Result<(Self, RowCounts)> {
        let rows = frame.rows(schema.columns().chain(schema.subset.columns()))?;
        let mut row_counts = RowCounts { rows: rows as u64, ..RowCounts::default() };
        let number = |name: &Option<String>| {
            let Some(name) = name else { return Ok(None) };
            let column = frame.column(name)?;
            Ok(Some((column.clone(), scan::scan(name, column, control)?)))
        };
        let factor = |factor: &Factor| match factor {
            Factor::Column(name) => index_column(name, frame.column(name)?, control),
            Factor::Cohort(name) => index_cohorts(name, frame.column(name)?, control),
            _ => Ok((Codes::Narrow(Vec::new()), Levels::default(), None)),
        };
        let (numbers, indexed) = both(
            || map(schema.numbers.iter(), number).collect::<Result<Vec<_>>>(),
            || map(schema.factors.iter(), factor).collect::<Result<Vec<_>>>(),
        )?;

        let excluded = subset::excluded(frame, &schema.subset, control)?;
        let mut dropped = excluded.clone();
        row_counts.excluded = marked(&excluded);
        for (column, scan) in numbers.iter().flatten() {
            if scan.missing + scan.infinite > 0 {
                scan::mark(column, &mut dropped, |value| !value.is_finite());
            }
            let in_subset = |all: u64, is_gap: fn(f64) -> bool| match all.min(row_counts.excluded) {
                0 => all,
                _ => scan::mark(column, &mut excluded.clone(), is_gap),
            };
            row_counts.missing.push(in_subset(scan.missing, f64::is_nan));
            row_counts.infinite.push(in_subset(scan.infinite, f64::is_infinite));
        }
        let (mut codes, mut codebook) = (Vec::new(), Codebook::default());
        for (factor, (own, levels, declared)) in schema.factors.iter().zip(indexed) {
            if matches!(factor, Factor::Column(_) | Factor::Cohort(_)) {
                let mut missing = own.mark_missing(&mut dropped);
                if missing > 0 {
                    let is_uncounted = |&row: &usize| excluded[row] && own.get(row) >= levels.len();
                    missing -= (0..excluded.len()).filter(is_uncounted).count() as u64;
                }
                row_counts.missing.push(missing);
                row_counts.infinite.push(0);
            }
            codes.push(own);
            codebook.levels.push(levels);
            codebook.declared.push(declared);
        }

        row_counts.incomplete = marked(&dropped) - row_counts.excluded;
        if let Some(name) = schema.weight.and_then(|w| schema.numbers[w].as_deref()) {
            let column = frame.column(name)?;
            if scan::check_weights(name, column, schema.frequency, &excluded)? {
                row_counts.zero_weight = scan::mark(column, &mut dropped, |weight| weight == 0.0);
            }
        }

        let (schema, codebook) = (schema.clone(), Arc::new(codebook));
        let mut table = Self {
            schema,
            codebook,
            codes,
            rows,
            numbers,
            frame_rows: rows,
            kept: None,
            own: None,
        };
        if !dropped.is_empty() {
            table.drop_rows(&dropped)?;
            table.compact()?;
        }
        table.index_pairs(control)?;
        Ok((table, row_counts))
    }

    fn index_pairs(&mut self, control: &Control) -> Result<()> {
        let codebook = Arc::make_mut(&mut self.codebook);
        for (f, factor) in self.schema.factors.iter().enumerate() {
            if let Factor::Pair(left, right) = *factor {
                let parents = [&self.codes[left], &self.codes[right]];
                let levels = [codebook.len(left), codebook.len(right)];
                (self.codes[f], codebook.levels[f]) = index_pair(parents, levels, control)?;
            }
        }
        Ok(())
    }

    pub(super) fn drop_rows(&mut self, dropped: &[bool]) -> Result<()> {
        let Self { codes, kept, .. } = self;
        let places = || {
            surviving(dropped, |rows, out| match &*kept {
                Some(kept) => kept.read(&Selection::Run(rows), out),
                None => out.iter_mut().zip(rows).for_each(|(out, row)| *out = row as u32),
            })
        };
        let factors = || {
            for factor in codes.iter_mut().filter(|codes| codes.len() > 0) {
                factor
                    .replace(with_codes!(&*factor, codes => Code::wrap(survivors(dropped, codes))));
            }
            Ok(())
        };
        let (kept, ()) = both(|| Ok(places()), factors)?;
        (self.rows, self.kept) = (kept.len(), Some(Places::new(kept)));
        Ok(())
    }

    /// Takes the codes of `target`, and drops the rows that have a level outside it.
    pub(crate) fn recode(&mut self, target: &Arc<Codebook>) -> Result<()> {
        self.restore_parts();
        let mut dropped = Vec::new();
        let maps = self.codebook.codes_in(&self.schema, target)?;
        let renumber = |(f, codes): (usize, &mut Codes)| {
            codes.renumber(&maps[f], target.len(f));
            maps[f].contains(&MISSING)
        };
        let gaps: Vec<bool> = map(self.codes.iter_mut().enumerate(), renumber).collect();
        for (codes, _) in self.codes.iter().zip(gaps).filter(|factor| factor.1) {
            codes.mark_missing(&mut dropped);
        }
        if !dropped.is_empty() {
            self.drop_rows(&dropped)?;
        }
        let own = std::mem::replace(&mut self.codebook, target.clone());
        if !target.uncatalogued.is_empty() {
            self.own.get_or_insert(own);
        }
        Ok(())
    }

    /// What every machine knows the level with this code by.
    #[inline]
    pub(crate) fn key(&self, factor: usize, code: usize) -> Key {
        match &self.own {
            Some(own) if !self.codebook.has(factor) => hash_level(own, &self.schema, factor, code),
            _ => code as Key,
        }
    }

    /// Frees the codes of the factors that are only parts of `wanted` ones.
    pub(super) fn shed_parts(&mut self, wanted: &[usize]) {
        for factor in &self.schema.factors {
            let Factor::Pair(left, right) = *factor else { continue };
            for part in [left, right].into_iter().filter(|part| !wanted.contains(part)) {
                self.codes[part].replace(Codes::Narrow(Vec::new()));
            }
        }
    }

    /// Whether the factor's codes are held.
    pub(crate) fn holds(&self, factor: usize) -> bool {
        self.codes[factor].len() == self.rows
    }

    /// Makes the codes that were shed again, from those of the pairs.
    pub(super) fn restore_parts(&mut self) {
        for (f, factor) in self.schema.factors.iter().enumerate().rev() {
            let Factor::Pair(left, right) = *factor else { continue };
            for (side, part) in [left, right].into_iter().enumerate() {
                if self.holds(f) && !self.holds(part) {
                    let code = |row| self.codebook.parts_of(f, self.codes[f].get(row))[side];
                    self.codes[part] = Codes::Wide(tabulate(self.rows, code));
                }
            }
        }
    }

    /// Forgets the levels that no row has.
    pub(crate) fn compact(&mut self) -> Result<()> {
        let count = |(f, codes): (usize, &Codes)| codes.counts(self.codebook.len(f), None);
        let counts: Vec<_> = self.codes.iter().enumerate().map(count).collect();
        self.recode(&Arc::new(self.codebook.filter(&self.schema, |f, code| counts[f][code] > 0)))
    }

    /// A row's place in the frame.
    #[inline]
    pub(crate) fn frame_row(&self, row: usize) -> usize {
        self.kept.as_ref().map_or(row, |kept| kept.get(row) as usize)
    }

    /// One value for each row of the frame, and NaN for those that were dropped.
    pub(crate) fn to_frame_rows(&self, values: Vec<f64>) -> Vec<f64> {
        let Some(kept) = &self.kept else {
            return values;
        };
        let mut all = vec![f64::NAN; self.frame_rows];
        (0..).zip(values).for_each(|(row, value)| all[kept.get(row) as usize] = value);
        all
    }

    /// The selected values of a column of numbers. One that the schema leaves out is zero.
    #[inline(always)]
    pub(crate) fn numbers<'s>(
        &'s self,
        number: usize,
        rows: &Selection<'_>,
        buffer: &'s mut [f64],
    ) -> &'s [f64] {
        let buffer = &mut buffer[..rows.len()];
        match (&self.numbers[number], &self.kept, rows) {
            (None, ..) => buffer.fill(0.0),
            (Some((column, _)), None, Selection::Run(rows)) => {
                return column.numbers(rows.clone(), buffer);
            }
            (Some((column, _)), None, Selection::Picked(rows)) => column.gather(rows, buffer),
            (Some((column, _)), Some(kept), Selection::Run(rows))
                if !rows.is_empty()
                    && (kept.get(rows.end - 1) - kept.get(rows.start)) as usize + 1
                        == rows.len() =>
            {
                let first = kept.get(rows.start) as usize;
                return column.numbers(first..first + rows.len(), buffer);
            }
            (Some((column, _)), Some(kept), _) => {
                let mut places = [0; BLOCK];
                kept.read(rows, &mut places);
                column.gather(&places[..rows.len()], buffer);
            }
        }
        buffer
    }

    /// One value for each row, written a block at a time by `fill` with the state from `start`.
    pub(crate) fn collect<S>(
        &self,
        control: &Control,
        start: impl Fn() -> S + Sync,
        fill: impl Fn(&mut S, &Selection<'_>, &mut [f64]) + Sync,
    ) -> Result<Vec<f64>> {
        let mut values = zeroed(self.rows);
        try_each(values.chunks_mut(GRAIN).enumerate(), |(lane, values)| {
            let (mut state, first) = (start(), lane * GRAIN);
            for (rows, out) in
                blocks(first..first + values.len(), BLOCK).zip(values.chunks_mut(BLOCK))
            {
                fill(&mut state, &Selection::Run(rows), out);
            }
            control.check()
        })?;
        Ok(values)
    }

    /// Differs between tables whose numbers do.
    pub(crate) fn checksum(&self) -> u64 {
        self.numbers.iter().flatten().fold(0, |sum, (_, scan)| mix(sum) ^ scan.checksum)
    }

    pub(crate) fn precision(&self, number: usize) -> Precision {
        self.numbers[number].as_ref().map_or(Precision::Exact, |(_, scan)| scan.precision)
    }

    /// A copy of one column of numbers.
    pub(crate) fn column(&self, number: usize, control: &Control) -> Result<Vec<f64>> {
        self.collect(
            control,
            || [0.0; BLOCK],
            |buffer, rows, out| {
                out.copy_from_slice(self.numbers(number, rows, buffer));
            },
        )
    }

    /// Fails if the borrowed numbers are no longer those that were indexed.
    pub(crate) fn verify(&self, control: &Control) -> Result<()> {
        for (column, before) in self.numbers.iter().flatten() {
            if scan::scan("", column, control)? != *before {
                return Err(Error::Changed);
            }
        }
        Ok(())
    }

    /// Whether this table has the rows, the numbers and the codes of `earlier`.
    pub(crate) fn repeats(&self, earlier: &Self) -> bool {
        let scans = |table: &Self| table.numbers.iter().flatten().map(|n| n.1).collect::<Vec<_>>();
        let same = |(a, b): (&Codes, &Codes)| (0..b.len()).all(|row| a.get(row) == b.get(row));
        self.kept == earlier.kept
            && scans(self).starts_with(&scans(earlier))
            && self.codes.iter().zip(&earlier.codes).all(same)
    }
}
