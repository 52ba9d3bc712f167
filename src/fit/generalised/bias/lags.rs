//! The part of a unit's error that a predetermined regressor can depend on.
//!
//! For period t of a unit that spans T periods, with scores v and information W, it is
//! Σ T / (T - l) vₜ₋ₗ / W over the lags l at which the unit has a row.

use super::panel::{Panel, by_row};
use super::{in_memory, refusal};
use crate::design::Keyed;
use crate::error::{Error, Result};
use crate::fit::result::Live;
use crate::likelihood::Point;
use crate::rows::{Lags, Table, periods_of_levels};
use crate::variance::places_in_time;

/// Each unit's rows, in the order of time.
#[derive(Debug, PartialEq)]
pub(crate) struct Histories {
    /// The place of the units' effect in the model's list.
    pub(super) listed_unit: usize,
    /// What was taken for granted in finding them.
    pub(super) warning: Option<String>,
    /// By unit, and then by period.
    visits: Vec<Visit>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Visit {
    /// The unit's coordinate.
    level: usize,
    period: i64,
    row: usize,
}

impl Histories {
    /// From the `declared` panel, or else from what the `effects` tell.
    pub(super) fn new(live: &Live<'_>, effects: &Panel, declared: Option<&Lags>) -> Result<Self> {
        let table = in_memory(live, "with lags")?;
        match declared {
            Some(declared) => Self::declared(live, table, declared),
            None => Self::implied(table, effects),
        }
    }

    fn declared(live: &Live<'_>, table: &Table<'_>, panel: &Lags) -> Result<Self> {
        let (design, places) = (&live.system().design, panel.places());
        if places.len() as u64 != live.rows.count() {
            let (given, rows) = (places.len(), live.rows.count());
            return Err(Error::Data(format!("the panel has {given} rows, and the data {rows}")));
        }
        let own: Option<Vec<_>> = (0..table.rows).map(|row| places[table.frame_row(row)]).collect();
        let own = own.ok_or_else(|| {
            refusal("with lags: the panel's unit or time is missing in rows that the fit used")
        })?;
        let (units, periods): (Vec<u32>, Vec<i64>) =
            own.iter().map(|place| (place.unit, place.period)).unzip();
        let mut effects =
            design.listed.iter().map(|&block| &design.layout.keyed[block]).enumerate();
        let (listed_unit, unit) = effects
            .find(|(_, effect)| groups_alike(&Panel::codes(table, effect, effect.factor), &units))
            .ok_or_else(|| refusal("with lags unless one of the effects is the panel's unit"))?;
        let mut rows: Vec<usize> = (0..table.rows).collect();
        rows.sort_unstable_by_key(|&row| (units[row], periods[row]));
        Ok(Self { listed_unit, warning: None, visits: visits(table, unit, &rows, &periods) })
    }

    /// A gravity model tells its units and its time. Of two effects, the units come first and are more.
    fn implied(table: &Table<'_>, effects: &Panel) -> Result<Self> {
        let Panel { listed_unit, unit, others, countries, .. } = effects;
        let is_gravity = !countries.is_empty();
        let Some(time) = effects.time.filter(|_| is_gravity || unit.levels > others[0].levels)
        else {
            return Err(refusal(
                "with lags while the rows' order in time is unknown; fit with panel=(unit, time)",
            ));
        };
        let (schema, codebook) = (&table.schema, &table.codebook);
        // Text such as "wave 2" has an order, but no distances.
        let of_levels = periods_of_levels(&codebook.levels[time]).map_or_else(
            || {
                places_in_time(schema, codebook, time)
                    .map(|all| all.into_iter().map(i64::from).collect())
            },
            Ok,
        )?;
        let codes = Panel::codes(table, &others[0], time);
        let periods: Vec<i64> = codes.into_iter().map(|code| of_levels[code as usize]).collect();
        let rows = effects.sorted(table, &Panel::codes(table, unit, unit.factor), &periods)?;
        let warning = (!is_gravity).then(|| {
            format!(
                "the lags take {:?} for the units and {:?} for the time, by the order of the effects; \
                 fit with panel=(unit, time) to say which they are",
                schema.name(unit.factor),
                schema.name(time)
            )
        });
        Ok(Self {
            listed_unit: *listed_unit,
            warning,
            visits: visits(table, unit, &rows, &periods),
        })
    }

    /// One value for each row. `variances` has each level's 1 / W.
    pub(super) fn inherited(
        &self,
        live: &Live<'_>,
        point: &Point,
        variances: &[f64],
        lags: usize,
    ) -> Result<Vec<f64>> {
        let scores = by_row(live, point, in_memory(live, "with lags")?, |row| row.score)?;
        let (mut inherited, mut longest, mut has_lag) = (vec![0.0; scores.len()], 0, false);
        for visits in self.visits.chunk_by(|a, b| a.level == b.level) {
            live.control.check()?;
            let span = visits[visits.len() - 1].period.abs_diff(visits[0].period) + 1;
            for (at, visit) in visits.iter().enumerate() {
                for earlier in visits[..at].iter().rev() {
                    let lag = visit.period.abs_diff(earlier.period);
                    if lag > lags as u64 {
                        break;
                    }
                    let factor = variances[visit.level] * span as f64 / (span - lag) as f64;
                    inherited[visit.row] += factor * scores[earlier.row];
                    has_lag = true;
                }
            }
            longest = longest.max(span);
        }
        if lags as u64 >= longest {
            Err(refusal(format!("with {lags} lags, as no unit has more than {longest} periods")))
        } else if !has_lag {
            Err(refusal(format!(
                "with lags, as a unit's rows are always over {lags} periods apart"
            )))
        } else {
            Ok(inherited)
        }
    }
}

fn visits(table: &Table<'_>, unit: &Keyed, rows: &[usize], periods: &[i64]) -> Vec<Visit> {
    let level = |row| unit.offset + table.codes[unit.factor].get(row);
    rows.iter().map(|&row| Visit { level: level(row), period: periods[row], row }).collect()
}

/// Whether two rows share one code exactly when they share the other.
fn groups_alike(left: &[u32], right: &[u32]) -> bool {
    let determines = |from: &[u32], to: &[u32]| {
        let mut seen = vec![None; from.iter().max().map_or(0, |&most| most as usize + 1)];
        from.iter().zip(to).all(|(&from, &to)| *seen[from as usize].get_or_insert(to) == to)
    };
    determines(left, right) && determines(right, left)
}
