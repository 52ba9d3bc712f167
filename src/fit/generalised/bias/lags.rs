//! The part of a unit's error that a predetermined regressor can depend on.
//!
//! For row t of a unit's T, with scores v and information W, it is Σ T / (T - l) vₜ₋ₗ / W over the lags l.

use super::panel::{Panel, by_row};
use super::{in_memory, refusal};
use crate::error::Result;
use crate::fit::result::Live;
use crate::likelihood::Point;
use crate::variance::places_in_time;

/// One value for each row. `variances` has each level's 1 / W.
pub(super) fn inherited(
    live: &Live<'_>,
    point: &Point,
    variances: &[f64],
    lags: usize,
) -> Result<Vec<f64>> {
    let (table, panel) = (in_memory(live, "with lags")?, Panel::of(live)?);
    let periods: Vec<u32> = match (panel.others.first(), panel.time) {
        (None, _) => (0..table.rows as u32).collect(),
        (Some(effect), Some(time)) => {
            let places = places_in_time(&table.schema, &table.codebook, time)?;
            Panel::codes(table, effect, time)
                .into_iter()
                .map(|code| places[code as usize])
                .collect()
        }
        (Some(_), None) => return Err(refusal("with lags unless the second effect is the period")),
    };
    let units = Panel::codes(table, &panel.unit, panel.unit.factor);
    let scores = by_row(live, point, table, |row| row.score)?;
    let (mut inherited, mut longest) = (vec![0.0; table.rows], 0);
    for rows in panel.sorted(table, &units, &periods)?.chunk_by(|&a, &b| units[a] == units[b]) {
        live.control.check()?;
        let (count, variance) =
            (rows.len(), variances[panel.unit.offset + units[rows[0]] as usize]);
        for lag in 1..=lags.min(count - 1) {
            let factor = variance * count as f64 / (count - lag) as f64;
            for (&row, &earlier) in rows[lag..].iter().zip(rows) {
                inherited[row] += factor * scores[earlier];
            }
        }
        longest = longest.max(count);
    }
    if lags >= longest {
        return Err(refusal(format!("with {lags} lags, as no unit has more than {longest} rows")));
    }
    Ok(inherited)
}
