//! Which rows enter the fit: a survey of the levels, then the removal of singletons.
//!
//! Each level keeps its count and the XOR of its rows' codes in every effect. A level with one row
//! therefore names that row, and peeling runs on the levels alone, in O(levels).

use std::mem::take;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::codebook::Codebook;
use super::codes::{Code, Codes, MISSING, Selection, with_codes};
use super::rows::{Pass, Rows};
use super::schema::Schema;
use super::table::Table;
use crate::control::Control;
use crate::data::Data;
use crate::error::{Error, Result};
use crate::matrix::zeroed;
use crate::parallel::{BLOCK, lane_for, map, reduce, those, try_each};

/// The rows that were used, and why the others were not.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sample {
    /// Rows in the data.
    pub rows: u64,
    /// Rows in the fit.
    pub used: u64,
    /// Missing values, by column. A row may count under several.
    pub missing: Vec<(String, u64)>,
    /// Infinite values, by column.
    pub infinite: Vec<(String, u64)>,
    /// Rows dropped for a missing or infinite value.
    pub incomplete: u64,
    /// Complete rows dropped for a weight of zero.
    pub zero_weight: u64,
    /// Rows dropped because they were, or became, alone in a level.
    pub singletons: u64,
}

/// The pass that finds the levels.
#[derive(Serialize, Deserialize)]
pub(crate) struct Survey {
    /// The factors whose levels' sizes are wanted.
    pub(crate) counted: Vec<usize>,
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
}

impl Pass for Survey {
    const NAME: &'static str = "survey";
    type Sums = Census;

    fn zero(&self, _: &Codebook, _: &Control) -> Result<Census> {
        Ok(Census::default())
    }

    fn add(&self, sums: &mut Census, table: &Table<'_>, control: &Control) -> Result<()> {
        let frequencies = table.schema.weight.filter(|_| table.schema.frequency);
        let frequencies = frequencies.map(|weight| table.column(weight, control)).transpose()?;
        let count = |f: usize| table.codes[f].counts(table.codebook.len(f), frequencies.as_deref());
        let wanted = |f| if self.counted.contains(&f) { count(f) } else { Vec::new() };
        let counts = map(0..table.codes.len(), wanted).collect();
        let rows = table.rows as u64;
        let observations = frequencies.map_or(rows, |weights| weights.iter().sum::<f64>() as u64);
        let codebook = table.codebook.clone();
        let census = Census { codebook, counts, rows, observations, centres: centres(table) };
        self.merge(sums, census, &table.schema)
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
            Arc::new(sums.codebook.union(schema, &other.codebook)?)
        };
        let mut counts = sums.counts_in(schema, &union)?;
        for (own, other) in counts.iter_mut().zip(other.counts_in(schema, &union)?) {
            crate::parallel::add(own, &other);
        }
        (sums.codebook, sums.counts) = (union, counts);
        sums.rows += other.rows;
        sums.observations += other.observations;
        Ok(())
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

/// The pass that gives, for each effect, level and effect, the XOR of the codes of the level's rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct Links {
    effects: Vec<usize>,
}

impl Pass for Links {
    const NAME: &'static str = "links";
    /// At `a * effects + b`, the XORs of effect `b`'s codes by level of effect `a`.
    type Sums = Vec<Vec<u32>>;

    fn zero(&self, codebook: &Codebook, _: &Control) -> Result<Self::Sums> {
        let of = |a: usize| {
            self.effects.iter().map(move |&b| zeroed(if a == b { 0 } else { codebook.len(a) }))
        };
        Ok(self.effects.iter().flat_map(|&a| of(a)).collect())
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        let codes = |e: usize| &table.codes[self.effects[e]];
        let links: Vec<_> = sums.iter_mut().enumerate().filter(|link| !link.1.is_empty()).collect();
        try_each(links.into_iter(), |(i, xors)| {
            let (levels, (a, b)) = (xors.len(), (i / self.effects.len(), i % self.effects.len()));
            let add = |rows: Range<usize>, xors: &mut [u32]| {
                with_codes!(codes(a), a => with_codes!(codes(b), b => {
                    let pairs = a[rows.clone()].iter().zip(&b[rows]);
                    pairs.for_each(|(a, b)| xors[a.index()] ^= b.index() as u32);
                }));
                control.check()
            };
            let size = lane_for(table.rows, levels).max(4 * levels);
            if table.rows <= size {
                return add(0..table.rows, xors);
            }
            let lane = |rows| {
                let mut own = zeroed(levels);
                add(rows, &mut own).map(|()| own)
            };
            reduce(0..table.rows, size, &lane, &|a, b| xor(a, &b)).map(|all| xor(xors, &all))
        })
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        sums.iter_mut().zip(other).for_each(|(own, other)| xor(own, &other));
        Ok(())
    }
}

fn xor(own: &mut [u32], other: &[u32]) {
    own.iter_mut().zip(other).for_each(|(own, other)| *own ^= other);
}

impl Census {
    /// Settles the sample, and restricts `rows` to it. Singletons of the `effects` are dropped.
    pub(crate) fn settle(
        self,
        rows: &mut Rows<'_>,
        effects: &[usize],
        control: &Control,
    ) -> Result<(Self, Sample)> {
        let (schema, mut census) = (rows.schema().clone(), self);
        let mut sample = Sample::of(rows, census.rows);
        if census.rows == 0 {
            return Err(sample.exhausted());
        }
        rows.restrict(&census.codebook)?;
        let alone = |counts: &Vec<u64>| those(0..counts.len(), |level| counts[level] == 1);
        let singles: Vec<_> = effects.iter().map(|&f| alone(&census.counts[f])).collect();
        let lonely = effects.iter().zip(&singles).map(|(&f, levels)| (f, levels.len() as u64));
        let Some((worst, alone @ 1..)) = lonely.max_by_key(|effect| effect.1) else {
            return Ok((census, sample));
        };

        control.announce("dropping singletons");
        let links = rows.run(&Links { effects: effects.to_vec() }, control)?;
        let mut left: Vec<_> = effects.iter().map(|&f| take(&mut census.counts[f])).collect();
        peel(&mut left, links, singles);
        let alive =
            |f, code: usize| effects.iter().position(|&e| e == f).is_none_or(|e| left[e][code] > 0);
        rows.restrict(&Arc::new(census.codebook.filter(&schema, alive)))?;

        census = Self::occurring(rows, control)?;
        if census.rows == 0 {
            let cause = if alone == sample.used {
                format!(
                    "every level of {} has one row; a continuous column belongs among the regressors",
                    schema.name(worst)
                )
            } else {
                "every row is a singleton, or becomes one as the others go".to_owned()
            };
            return Err(Error::Data(format!("no rows are left: {cause}")));
        }
        (sample.singletons, sample.used) = (sample.used - census.rows, census.rows);
        Ok((census, sample))
    }

    /// Surveys restricted rows, and forgets the levels that only the rows left out had.
    fn occurring(rows: &mut Rows<'_>, control: &Control) -> Result<Self> {
        let schema = rows.schema().clone();
        let mut census =
            rows.run(&Survey { counted: (0..schema.factors.len()).collect() }, control)?;
        if census.rows > 0 && census.counts.iter().any(|counts| counts.contains(&0)) {
            let occurring = census.codebook.filter(&schema, |f, code| census.counts[f][code] > 0);
            census.counts = census.counts_in(&schema, &occurring)?;
            census.codebook = Arc::new(occurring);
            rows.restrict(&census.codebook)?;
        }
        Ok(census)
    }

    fn counts_in(&self, schema: &Schema, target: &Codebook) -> Result<Vec<Vec<u64>>> {
        let maps = self.codebook.codes_in(schema, target)?;
        let moved = |(f, counts): (usize, &Vec<u64>)| {
            let mut moved = vec![0; if counts.is_empty() { 0 } else { target.len(f) }];
            for (&code, &count) in maps[f].iter().zip(counts).filter(|c| *c.0 != MISSING) {
                moved[code as usize] = count;
            }
            moved
        };
        Ok(self.counts.iter().enumerate().map(moved).collect())
    }
}

impl<'a> Rows<'a> {
    /// The same sample of `used` rows, read from `data` with the further factors of `schema`.
    pub(crate) fn widen(
        &self,
        data: &Data<'a>,
        schema: Schema,
        used: u64,
        control: &Control,
    ) -> Result<Self> {
        let (known, mut wider) = (self.codebook(), Self::open(data, schema, control)?);
        let mut census = wider.run(&Survey { counted: Vec::new() }, control)?;
        let gaps = Sample::of(&wider, 0).missing;
        if census.rows > 0 {
            let maps = census.codebook.codes_in(self.schema(), &known)?;
            let in_sample =
                |f: usize, code: usize| maps.get(f).is_none_or(|map| map[code] != MISSING);
            wider.restrict(&Arc::new(census.codebook.filter(wider.schema(), in_sample)))?;
            census = Census::occurring(&mut wider, control)?;
        }
        let is_new = |name: &str| self.schema().columns().all(|old| old != name);
        if let Some((name, _)) = gaps.iter().find(|gap| census.rows < used && is_new(&gap.0)) {
            let problem =
                "is missing in rows that the fit used; fit the model again with these errors";
            return Err(Error::column(name, problem));
        }
        let same = match (&wider.table, &self.table, wider.tally.get().zip(self.tally.get())) {
            (Some(new), Some(old), _) => new.repeats(old),
            (None, None, Some((new, old))) => {
                new.incomplete != old.incomplete || new.fingerprints.starts_with(&old.fingerprints)
            }
            _ => false,
        };
        if same && census.rows == used && census.codebook.levels.starts_with(&known.levels) {
            Ok(wider)
        } else {
            Err(Error::Changed)
        }
    }
}

/// Takes rows that are alone in a level out of the `counts` until none is, beginning with each
/// effect's `singles`.
fn peel(counts: &mut [Vec<u64>], mut links: Vec<Vec<u32>>, singles: Vec<Vec<usize>>) {
    let effects = counts.len();
    let mut pending: Vec<(usize, usize)> = Vec::new();
    for (e, levels) in singles.into_iter().enumerate() {
        pending.extend(levels.into_iter().map(|level| (e, level)));
    }
    let mut row = Vec::new();
    while let Some((e, level)) = pending.pop() {
        if counts[e][level] != 1 {
            continue;
        }
        row.clear();
        row.extend(
            (0..effects)
                .map(|b| if b == e { level } else { links[e * effects + b][level] as usize }),
        );
        for (a, &own) in row.iter().enumerate() {
            counts[a][own] -= 1;
            if counts[a][own] == 1 {
                pending.push((a, own));
            }
            (0..effects)
                .filter(|&b| b != a)
                .for_each(|b| links[a * effects + b][own] ^= row[b] as u32);
        }
    }
}

impl Sample {
    pub(crate) fn of(rows: &Rows<'_>, used: u64) -> Self {
        let tally = rows.tally.get().cloned().unwrap_or_default();
        let by_column = |counts: &[u64]| {
            let mut named: Vec<(String, u64)> = Vec::new();
            for (name, &count) in rows.schema().columns().zip(counts) {
                if count > 0 && named.iter().all(|known| known.0 != name) {
                    named.push((name.to_owned(), count));
                }
            }
            named
        };
        Self {
            rows: tally.rows,
            used,
            missing: by_column(&tally.missing),
            infinite: by_column(&tally.infinite),
            incomplete: tally.incomplete,
            zero_weight: tally.zero_weight,
            singletons: 0,
        }
    }

    fn exhausted(&self) -> Error {
        if self.rows == 0 {
            return Error::Data("the data has no rows".into());
        }
        let missing = self.missing.iter().map(|(name, n)| format!("{name:?} is missing in {n}"));
        let infinite = self.infinite.iter().map(|(name, n)| format!("{name:?} is infinite in {n}"));
        let zero =
            (self.zero_weight > 0).then(|| format!("the weight is zero in {}", self.zero_weight));
        let causes: Vec<String> = missing.chain(infinite).chain(zero).collect();
        Error::Data(format!("no rows are left of {}: {}", self.rows, causes.join(", ")))
    }
}
