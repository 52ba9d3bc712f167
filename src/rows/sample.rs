//! Which rows enter the fit, and why the others do not.

use std::mem::take;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::census::{Census, CountLevels};
use super::reader::Rows;
use super::singletons::{Links, peel};
use crate::control::Control;
use crate::data::Data;
use crate::error::{Error, Result};
use crate::index::{MISSING, Schema};
use crate::parallel::those;

/// The rows that were used, and why the others were not.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sample {
    /// Rows in the data.
    pub rows: u64,
    /// Rows in the fit.
    pub used: u64,
    /// Rows outside the model's [subset](crate::Model::subset). No other count includes them.
    #[serde(default)]
    pub excluded: u64,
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
    /// Rows dropped because they lie outside the [connected set](crate::Connected).
    #[serde(default)]
    pub disconnected: u64,
    /// Rows of a generalised model dropped in levels whose outcomes are all zero, or all one.
    #[serde(default)]
    pub perfect_fit: u64,
    /// Its further rows that some combination of regressors and effects predicts perfectly.
    #[serde(default)]
    pub separated: u64,
    /// Under a staggered treatment, rows dropped because their cohort has none before it.
    #[serde(default)]
    pub treated_throughout: u64,
    /// Treated rows dropped because no untreated row tells what their outcome would have been.
    #[serde(default)]
    pub without_controls: u64,
    /// The observations in the fit whose cohort is never treated.
    #[serde(default)]
    pub never_treated: u64,
}

/// Settles the sample, and restricts `rows` to it. Singletons of the `effects` are dropped.
pub(crate) fn settle(
    mut census: Census,
    rows: &mut Rows<'_>,
    effects: &[usize],
    control: &Control,
) -> Result<(Census, Sample)> {
    let schema = rows.schema().clone();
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
    let links = match effects {
        [_] => Vec::new(),
        _ => rows.run(&Links { effects: effects.to_vec() }, control)?,
    };
    let mut left: Vec<_> = effects.iter().map(|&f| take(&mut census.counts[f])).collect();
    peel(&mut left, links, singles);
    let alive =
        |f, code: usize| effects.iter().position(|&e| e == f).is_none_or(|e| left[e][code] > 0);
    rows.restrict(&Arc::new(census.codebook.filter(&schema, alive)))?;

    census = Census::occurring(rows, control)?;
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

/// What the factors of a wider schema are wanted for.
#[derive(Default)]
pub(crate) struct FactorUses {
    /// Those whose labels must be known.
    pub(crate) listed: Vec<usize>,
    /// Those by which scores are only summed.
    pub(crate) clusters: Vec<usize>,
}

/// The same sample of `used` rows, read from `data` with the further columns of `schema`.
///
/// The factors that were uncatalogued may stay so, unless they are among those `listed`. New ones
/// may be too if they are among the `clusters`.
pub(crate) fn widen<'a>(
    rows: &Rows<'a>,
    data: &Data<'a>,
    schema: Schema,
    FactorUses { listed, clusters }: FactorUses,
    used: u64,
    control: &Control,
) -> Result<Rows<'a>> {
    let (known, mut wider) = (rows.codebook(), Rows::open(data, schema, control)?);
    wider.task.identifying = rows.task.identifying;
    let earlier = known.uncatalogued.keys().copied().filter(|factor| !listed.contains(factor));
    let new = clusters.into_iter().filter(|&factor| factor >= known.levels.len());
    let count = CountLevels::new(Vec::new()).sparing(earlier.chain(new).collect(), &wider);
    let mut census = wider.run(&count, control)?;
    let gaps = Sample::of(&wider, 0).missing;
    if census.rows > 0 {
        let maps = census.codebook.codes_in(rows.schema(), &known)?;
        let in_sample = |f: usize, code: usize| maps.get(f).is_none_or(|map| map[code] != MISSING);
        wider.restrict(&Arc::new(census.codebook.filter(wider.schema(), in_sample)))?;
        for certificate in rows.task.certificates_for(&wider.codebook())? {
            wider.exclude(certificate, control)?;
        }
        census = Census::occurring(&mut wider, control)?;
    }
    let is_new = |name: &str| rows.schema().columns().all(|old| old != name);
    if let Some((name, _)) = gaps.iter().find(|gap| census.rows < used && is_new(&gap.0)) {
        let problem = "is missing in rows that the fit used; fit the model again with these errors";
        return Err(Error::column(name, problem));
    }
    let same = match (&wider.table, &rows.table, wider.row_counts.get().zip(rows.row_counts.get()))
    {
        (Some(new), Some(old), _) => new.repeats(old),
        (None, None, Some((new, old))) => {
            new.incomplete != old.incomplete || new.fingerprint.repeats(&old.fingerprint)
        }
        _ => false,
    };
    let repeats = |f| !known.has(f) || census.codebook.levels.get(f) == Some(&known.levels[f]);
    if same && census.rows == used && (0..known.levels.len()).all(repeats) {
        Ok(wider)
    } else {
        Err(Error::Changed)
    }
}

impl Sample {
    pub(crate) fn of(rows: &Rows<'_>, used: u64) -> Self {
        let row_counts = rows.row_counts.get().cloned().unwrap_or_default();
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
            rows: row_counts.rows,
            used,
            excluded: row_counts.excluded,
            missing: by_column(&row_counts.missing),
            infinite: by_column(&row_counts.infinite),
            incomplete: row_counts.incomplete,
            zero_weight: row_counts.zero_weight,
            singletons: 0,
            disconnected: 0,
            perfect_fit: 0,
            separated: 0,
            treated_throughout: 0,
            without_controls: 0,
            never_treated: 0,
        }
    }

    /// Adds the rows that an `earlier` settling of the same data dropped.
    pub(crate) fn include(&mut self, earlier: &Self) {
        self.singletons += earlier.singletons;
        self.disconnected += earlier.disconnected;
        self.perfect_fit += earlier.perfect_fit;
        self.separated += earlier.separated;
        self.treated_throughout += earlier.treated_throughout;
        self.without_controls += earlier.without_controls;
    }

    pub(crate) fn exhausted(&self) -> Error {
        if self.rows == 0 {
            return Error::Data("the data has no rows".into());
        }
        let missing = self.missing.iter().map(|(name, n)| format!("{name:?} is missing in {n}"));
        let infinite = self.infinite.iter().map(|(name, n)| format!("{name:?} is infinite in {n}"));
        let zero =
            (self.zero_weight > 0).then(|| format!("the weight is zero in {}", self.zero_weight));
        let outside =
            (self.excluded > 0).then(|| format!("the subset leaves out {}", self.excluded));
        let causes: Vec<String> =
            outside.into_iter().chain(missing).chain(infinite).chain(zero).collect();
        Error::Data(format!("no rows are left of {}: {}", self.rows, causes.join(", ")))
    }
}
