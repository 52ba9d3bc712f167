//! Which of a model's effects are its units, and which column is its time.

use super::refusal;
use crate::design::Keyed;
use crate::error::Result;
use crate::family::{Derivatives, Information};
use crate::fit::result::Live;
use crate::index::{Factor, MISSING, Selection};
use crate::likelihood::{Fitted, Point};
use crate::rows::Table;

pub(super) struct Panel {
    /// The units' effect: its place in the model's list, and its block.
    pub(super) listed_unit: usize,
    pub(super) unit: Keyed,
    /// The other effects: none, one, or a gravity model's two.
    pub(super) others: Vec<Keyed>,
    /// The factor of the periods, if the effects tell it.
    pub(super) time: Option<usize>,
    /// In a gravity model, the factor of the countries in each of the `others`.
    pub(super) countries: Vec<usize>,
}

impl Panel {
    /// The units are the first effect, or else the pairs of a gravity model.
    pub(super) fn of(live: &Live<'_>) -> Result<Self> {
        let (design, schema) = (&live.system().design, live.rows.schema());
        let effects: Vec<Keyed> =
            design.listed.iter().map(|&b| design.layout.keyed[b].clone()).collect();
        let with_unit = |listed_unit: usize| {
            let mut others = effects.clone();
            let unit = others.remove(listed_unit);
            Self { listed_unit, unit, others, time: None, countries: Vec::new() }
        };
        let rank = live.system().effects.analysis().rank();
        let panel = match &effects[..] {
            [_] => Some(with_unit(0)),
            [first, second] if rank == first.levels.max(second.levels) => {
                return Err(refusal("with one effect nested in the other; leave out the coarser"));
            }
            [_, second] => {
                let is_column = matches!(schema.factors[second.factor], Factor::Column(_));
                Some(Self { time: is_column.then_some(second.factor), ..with_unit(0) })
            }
            [_, _, _] => {
                let readings = (0..3).filter_map(|unit| with_unit(unit).into_gravity(live));
                readings.max_by(|a, b| a.likeness(live).total_cmp(&b.likeness(live)))
            }
            _ => None,
        };
        panel.ok_or_else(|| {
            refusal(
                "for three or more effects, unless they are like exporter^year + importer^year + pair",
            )
        })
    }

    /// The same with its time and its countries, if the other two effects are like `i^t` and `j^t`.
    fn into_gravity(self, live: &Live<'_>) -> Option<Self> {
        let parts = |effect: &Keyed| match live.rows.schema().factors[effect.factor] {
            Factor::Pair(left, right) => Some([left, right]),
            _ => None,
        };
        let sides = [parts(&self.others[0])?, parts(&self.others[1])?];
        let time = sides[0].into_iter().find(|part| sides[1].contains(part))?;
        let countries = sides.map(|[left, right]| if left == time { right } else { left }).to_vec();
        (countries[0] != countries[1]).then_some(Self { time: Some(time), countries, ..self })
    }

    /// The share of their labels that exporters and importers have in common. Of `i^t + j^t + i^j`,
    /// only that tells which column is the time.
    fn likeness(&self, live: &Live<'_>) -> f64 {
        let levels = &live.problem.census.codebook.levels;
        let (exporters, importers) = (&levels[self.countries[0]], &levels[self.countries[1]]);
        let codes = exporters.codes_in(importers).unwrap_or_default();
        let common = codes.iter().filter(|&&code| code != MISSING).count();
        common as f64 / (exporters.len() + importers.len() - common) as f64
    }

    /// Each row's level of `part`, which is the factor of an `effect` or one of its two parts.
    pub(super) fn codes(table: &Table<'_>, effect: &Keyed, part: usize) -> Vec<u32> {
        let of_level = |level: usize| match table.schema.factors[effect.factor] {
            Factor::Pair(left, _) if part != effect.factor => {
                table.codebook.parts_of(effect.factor, level)[usize::from(part != left)]
            }
            _ => level as u32,
        };
        (0..table.rows).map(|row| of_level(table.codes[effect.factor].get(row))).collect()
    }

    /// The rows by unit, and within one by their `periods`. Fails if a unit has a period twice.
    pub(super) fn sorted<Period: Copy + Ord>(
        &self,
        table: &Table<'_>,
        units: &[u32],
        periods: &[Period],
    ) -> Result<Vec<usize>> {
        let key = |&row: &usize| (units[row], periods[row]);
        let mut rows: Vec<usize> = (0..table.rows).collect();
        rows.sort_unstable_by_key(key);
        match (self.time, rows.windows(2).find(|pair| key(&pair[0]) == key(&pair[1]))) {
            (Some(time), Some(pair)) => Err(refusal(format!(
                "that follows {} over {}: its level {:?} has two rows in one period",
                table.schema.name(self.unit.factor),
                table.schema.name(time),
                table.codebook.text(&table.schema, self.unit.factor, units[pair[0]] as usize)
            ))),
            _ => Ok(rows),
        }
    }
}

/// One of the derivatives of each row's log-likelihood.
pub(super) fn by_row(
    live: &Live<'_>,
    point: &Point,
    table: &Table<'_>,
    which: fn(Derivatives) -> f64,
) -> Result<Vec<f64>> {
    let likelihood = point.iterate.likelihood;
    let fill = |fitted: &mut Fitted<'_>, rows: &Selection<'_>, out: &mut [f64]| {
        fitted.load(rows);
        for (out, row) in out.iter_mut().zip(fitted.rows()) {
            *out = which(likelihood.derivatives(Information::Expected, row.outcome, row.predictor));
        }
    };
    table.collect(&live.control, || point.start(table), fill)
}
