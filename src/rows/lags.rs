//! Lags and leads in a panel, by time and not by row.
//!
//! The rows are dealt by unit and sorted by period within each. A lag is then one merge of each
//! unit's periods with themselves.

use super::calendar::{Step, Timeline};
use crate::control::Control;
use crate::data::Frame;
use crate::error::{Error, Result};
use crate::index::index_column;

#[derive(Clone, Copy, Debug, Default)]
struct Observation {
    time: i64,
    row: u32,
}

/// Where a row lies in a panel.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) unit: u32,
    pub(crate) period: i64,
}

/// Finds, for each row of a panel, the row of the same unit some periods earlier.
///
/// A period is the longest step that divides all the gaps between the panel's times. Dates are
/// counted in months if they are whole months apart. A gap in a unit's periods gives NaN.
///
/// ```
/// use fextx::{Frame, Lags};
///
/// let frame = Frame::new().with("firm", &["a", "a", "a"]).with("year", &[2001, 2002, 2004]);
/// let before = Lags::new(&frame, "firm", "year")?.of(&[1.0, 2.0, 4.0], 1)?;
/// assert!(before[0].is_nan() && before[1] == 1.0 && before[2].is_nan());
/// # Ok::<(), fextx::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Lags {
    /// The rows that have a unit and a time, by unit and then by time.
    observations: Vec<Observation>,
    /// Where each unit's begin, and the last one's end.
    starts: Vec<usize>,
    rows: usize,
    pub(crate) step: Step,
}

impl Lags {
    /// `time` holds numbers, dates, or text such as `2020-03-31`, `2020-03` or `2020Q1`. It is an
    /// error if a unit has two rows at one time.
    pub fn new(frame: &Frame<'_>, unit: &str, time: &str) -> Result<Self> {
        Self::with_step(frame, unit, time, None, &Control::default())
    }

    /// New rows take the `step` of those that were fitted.
    pub(crate) fn with_step(
        frame: &Frame<'_>,
        unit: &str,
        time: &str,
        step: Option<Step>,
        control: &Control,
    ) -> Result<Self> {
        let rows = frame.rows([unit, time].into_iter())?;
        control.reserve(32 * rows as u64, "finding the lags", "compute them beforehand")?;
        let (units, unit_levels, _) = index_column(unit, frame.column(unit)?, control)?;
        let (times, time_levels, _) = index_column(time, frame.column(time)?, control)?;
        let timeline = Timeline::of(time, &time_levels)?;
        let step = step.map_or_else(|| timeline.step(), Ok)?;
        let positions = timeline.positions(step)?;

        let placed = || {
            let is_placed = |&row: &usize| {
                units.get(row) < unit_levels.len() && times.get(row) < time_levels.len()
            };
            (0..rows).filter(is_placed).map(|row| (row, units.get(row)))
        };
        let mut starts = vec![0; unit_levels.len() + 1];
        placed().for_each(|(_, unit)| starts[unit + 1] += 1);
        (1..starts.len()).for_each(|unit| starts[unit] += starts[unit - 1]);
        let mut next = starts.clone();
        let mut observations = vec![Observation::default(); starts[unit_levels.len()]];
        for (row, unit) in placed() {
            let time = positions[times.get(row)];
            observations[next[unit]] = Observation { time, row: row as u32 };
            next[unit] += 1;
        }
        for (code, bounds) in starts.windows(2).enumerate() {
            control.check()?;
            let own = &mut observations[bounds[0]..bounds[1]];
            own.sort_unstable_by_key(|observation| observation.time);
            if let Some(pair) = own.windows(2).find(|pair| pair[0].time == pair[1].time) {
                return Err(Error::Data(format!(
                    "a lag needs one row for each {unit:?} and {time:?}, but {} has several at {}",
                    unit_levels.label(code),
                    time_levels.label(times.get(pair[0].row as usize))
                )));
            }
        }
        Ok(Self { observations, starts, rows, step })
    }

    /// For each row of the frame, unless it lacks a unit or a time.
    pub(crate) fn places(&self) -> Vec<Option<Place>> {
        let mut places = vec![None; self.rows];
        for (unit, bounds) in (0..).zip(self.starts.windows(2)) {
            for &Observation { time, row } in &self.observations[bounds[0]..bounds[1]] {
                places[row as usize] = Some(Place { unit, period: self.step.periods(time) });
            }
        }
        places
    }

    /// For each row, the value in its unit's row so many `periods` earlier, or later if they are
    /// negative. `values` has one entry for each row of the frame.
    pub fn of(&self, values: &[f64], periods: i32) -> Result<Vec<f64>> {
        if values.len() != self.rows {
            let (given, rows) = (values.len(), self.rows);
            return Err(Error::Data(format!("there are {given} values to lag, for {rows} rows")));
        }
        let distance = i128::from(periods) * i128::from(self.step.stride());
        let mut lagged = vec![f64::NAN; self.rows];
        for bounds in self.starts.windows(2) {
            let own = &self.observations[bounds[0]..bounds[1]];
            let mut sources = own.iter().peekable();
            for target in own {
                let wanted = i128::from(target.time) - distance;
                while sources.next_if(|source| i128::from(source.time) < wanted).is_some() {}
                if let Some(source) = sources.peek().filter(|own| i128::from(own.time) == wanted) {
                    lagged[target.row as usize] = values[source.row as usize];
                }
            }
        }
        Ok(lagged)
    }
}
