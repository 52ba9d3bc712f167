//! How long a panel's period is, and where each of its times lies.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::index::{Label, Levels};

const HOUR: f64 = 3600e9;
const DAY: f64 = 24.0 * HOUR;
const MONTH: f64 = 365.2425 / 12.0 * DAY;
/// How far a gap may be from whole months, as between the months' last working days.
const MONTH_SLACK: f64 = 7.0 * DAY;
/// How far from whole days, as when the clocks change.
const DAY_SLACK: f64 = 2.0 * HOUR;
/// How far from whole periods, as a share of one, as when a twelfth of a year has been rounded.
const FRACTION_SLACK: f64 = 0.02;

/// The length of a period.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Step {
    Whole(u64),
    Fraction(f64),
    Nanoseconds(u64),
    Days(u64),
    Months(u64),
}

impl Step {
    /// The unit that times are counted in, and how far a gap may be from a multiple of it.
    fn unit(self) -> (f64, f64) {
        match self {
            Self::Whole(_) | Self::Nanoseconds(_) => (1.0, 0.0),
            Self::Fraction(size) => (size, FRACTION_SLACK * size),
            Self::Days(_) => (DAY, DAY_SLACK),
            Self::Months(_) => (MONTH, MONTH_SLACK),
        }
    }

    /// The units in a period.
    pub(super) fn stride(self) -> u64 {
        match self {
            Self::Fraction(_) => 1,
            Self::Whole(n) | Self::Nanoseconds(n) | Self::Days(n) | Self::Months(n) => n,
        }
    }

    /// The whole periods in so many units.
    pub(super) fn periods(self, units: i64) -> i64 {
        (i128::from(units) / i128::from(self.stride().max(1))) as i64
    }

    /// A gap in units, if it is a whole number of them.
    fn count(self, gap: f64) -> Option<i64> {
        let (unit, slack) = self.unit();
        let count = (gap / unit).round();
        let is_whole = (gap - count * unit).abs() <= slack && (count > 0.0 || gap == 0.0);
        (is_whole && count < i64::MAX as f64).then_some(count as i64)
    }
}

/// A time. Nanoseconds and large whole numbers would lose digits as floats.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Instant {
    whole: i128,
    fraction: f64,
    is_date: bool,
}

impl Instant {
    fn of(label: &Label) -> Option<Self> {
        let exact = |whole: i128, is_date| Some(Self { whole, fraction: 0.0, is_date });
        match *label {
            Label::Bool(value) => exact(value.into(), false),
            Label::Int(value) => exact(value.into(), false),
            Label::UInt(value) => exact(value.into(), false),
            Label::Float(value) => (value.abs() < u64::MAX as f64).then(|| Self {
                whole: value.floor() as i128,
                fraction: value - value.floor(),
                is_date: false,
            }),
            Label::Time { ticks, nanoseconds_per_tick } => {
                exact(i128::from(ticks) * i128::from(nanoseconds_per_tick), true)
            }
            Label::Text(ref text) => match text.parse::<i64>() {
                Ok(number) => exact(number.into(), false),
                Err(_) => {
                    exact(i128::from(read_date(text)?.and_utc().timestamp_micros()) * 1000, true)
                }
            },
        }
    }
}

/// An ISO date or time, a month as in `2020-03` or `2020m3`, or a quarter as in `2020Q1`.
fn read_date(text: &str) -> Option<NaiveDateTime> {
    let month_or_quarter = || {
        let (year, rest) = (text.get(..4)?.parse().ok()?, text.get(4..)?.to_lowercase());
        let rest = rest.trim_start_matches(['-', ' ']);
        let month = match rest.strip_prefix('q') {
            Some(quarter) => (3 * u32::from(quarter.parse::<u8>().ok()?)).checked_sub(2)?,
            None => rest.trim_start_matches('m').parse().ok()?,
        };
        NaiveDate::from_ymd_opt(year, month, 1)
    };
    let date = text.parse::<NaiveDate>().ok().or_else(month_or_quarter);
    date.map(|date| date.and_time(NaiveTime::MIN)).or_else(|| text.replace(' ', "T").parse().ok())
}

/// The distinct times of a column.
pub(super) struct Timeline<'n> {
    name: &'n str,
    /// The codes from the earliest on.
    order: Vec<usize>,
    /// From each of those to the next.
    gaps: Vec<f64>,
    are_dates: bool,
}

impl<'n> Timeline<'n> {
    pub(super) fn of(name: &'n str, levels: &Levels) -> Result<Self> {
        let mut times: Vec<(Instant, usize)> = Vec::new();
        for code in 0..levels.len() {
            let label = levels.label(code);
            let agrees = |own: &Instant| times.first().is_none_or(|t| t.0.is_date == own.is_date);
            let Some(instant) = Instant::of(&label).filter(agrees) else {
                let problem = format!(
                    "is the panel's time, but holds {:?}; give it numbers or dates",
                    label.to_string()
                );
                return Err(Error::column(name, problem));
            };
            times.push((instant, code));
        }
        times.sort_by(|(a, _), (b, _)| {
            a.whole.cmp(&b.whole).then(a.fraction.total_cmp(&b.fraction))
        });
        let gap = |a: Instant, b: Instant| (b.whole - a.whole) as f64 + (b.fraction - a.fraction);
        Ok(Self {
            name,
            order: times.iter().map(|&(_, code)| code).collect(),
            gaps: times.windows(2).map(|pair| gap(pair[0].0, pair[1].0)).collect(),
            are_dates: times.first().is_some_and(|(instant, _)| instant.is_date),
        })
    }

    /// The longest step that divides every gap.
    pub(super) fn step(&self) -> Result<Step> {
        let gaps = || self.gaps.iter().copied().filter(|&gap| gap > 0.0);
        let Some(least) = gaps().min_by(f64::total_cmp) else {
            return Err(Error::column(self.name, "is the panel's time, but has only one period"));
        };
        let counted_in = |unit: fn(u64) -> Step| {
            let divisor = |common, gap| Some(common_divisor(common, unit(1).count(gap)? as u64));
            gaps().try_fold(0, divisor).map(unit)
        };
        let step = if self.are_dates {
            // Four weeks are within the slack of a month, and are not one.
            let are_weeks = least % (7.0 * DAY) == 0.0 && gaps().all(|gap| gap % least == 0.0);
            let months = counted_in(Step::Months).filter(|_| !are_weeks);
            months.or_else(|| counted_in(Step::Days)).or_else(|| counted_in(Step::Nanoseconds))
        } else {
            // The mean of the single steps has less rounding than any one of them.
            let singles = || gaps().filter(|&gap| gap < 1.5 * least);
            let fraction = Step::Fraction(singles().sum::<f64>() / singles().count() as f64);
            counted_in(Step::Whole).or(Some(fraction))
        };
        step.ok_or_else(|| self.uneven())
    }

    /// By code, the units of `step` since the first time.
    pub(super) fn positions(&self, step: Step) -> Result<Vec<i64>> {
        let counts_dates = !matches!(step, Step::Whole(_) | Step::Fraction(_));
        if self.are_dates != counts_dates && !self.order.is_empty() {
            let kind = if counts_dates { "dates" } else { "numbers" };
            return Err(Error::column(
                self.name,
                format!("must hold {kind}, as it did in the fit"),
            ));
        }
        let mut positions = vec![0i64; self.order.len()];
        for (pair, &gap) in self.order.windows(2).zip(&self.gaps) {
            let later = step.count(gap).and_then(|count| positions[pair[0]].checked_add(count));
            positions[pair[1]] = later.ok_or_else(|| self.uneven())?;
        }
        Ok(positions)
    }

    fn uneven(&self) -> Error {
        let problem = "has times that are not whole periods apart; number the periods";
        Error::column(self.name, problem)
    }
}

/// By code, the periods since the first, if the levels are times that lie whole periods apart.
pub(crate) fn periods_of_levels(levels: &Levels) -> Option<Vec<i64>> {
    let timeline = Timeline::of("", levels).ok()?;
    let step = timeline.step().ok()?;
    let positions = timeline.positions(step).ok()?;
    Some(positions.into_iter().map(|position| step.periods(position)).collect())
}

fn common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { common_divisor(b, a % b) }
}
