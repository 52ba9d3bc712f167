"""How Stata, SAS and SPSS count time. Only a column's display format shows that it holds dates."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

import polars as pl

from fextx._model.dates import TimeScale

_MILLISECOND, _SECOND, _DAY = 1_000, 1_000_000, 86_400_000_000
_UNIX = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Calendar:
    """A stored number is so many ticks after the origin."""

    origin: datetime
    tick: int  # in microseconds
    dtype: pl.DataType

    @property
    def scale(self) -> TimeScale | None:
        """None for times of day, which have no origin."""
        if self.dtype == pl.Time:
            return None
        return TimeScale(_microseconds(self.origin - _UNIX), self.tick)

    def type_of(self, numbers: pl.Series) -> pl.DataType | None:
        """A type that keeps these numbers apart, or `None` if they cannot be times."""
        moments = numbers.drop_nulls().cast(pl.Float64) * self.tick
        if self.dtype == pl.Time:
            return self.dtype if moments.is_between(0, _DAY, closed="left").all() else None
        first, last = (_microseconds(end - self.origin) for end in (datetime.min, datetime.max))
        if not moments.is_between(first, last).all():
            return None
        is_dates = self.dtype == pl.Date and (moments % _DAY == 0).all()
        return pl.Date() if is_dates else pl.Datetime("us")

    def times(self, numbers: pl.Series, dtype: pl.DataType) -> pl.Series:
        # The whole ticks go as integers, since a float cannot count microseconds since 1582.
        ticks = numbers.cast(pl.Float64)
        whole = ticks.floor()
        elapsed = whole.cast(pl.Int64) * self.tick
        elapsed += ((ticks - whole) * self.tick).round().cast(pl.Int64)
        return (elapsed - _microseconds(_UNIX - self.origin)).cast(pl.Datetime("us")).cast(dtype)

    def number(self, moment: date) -> float:
        """The number that is stored for a date or a timestamp."""
        if not isinstance(moment, datetime):
            moment = datetime.combine(moment, time())
        return _microseconds(moment.replace(tzinfo=None) - self.origin) / self.tick


def _microseconds(span: timedelta) -> int:
    return span // timedelta(microseconds=1)


_SIXTY, _GREGORIAN = datetime(1960, 1, 1), datetime(1582, 10, 14)
_WIDTH = r"[0-9]*\.?[0-9]*"
_SAS_DATETIMES = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|E|B)8601(DT|DN|DZ|DX|LX)"
    "|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DATES = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]"
    "|WORDDAT[EX]|YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(IS|E|B)8601DA"
    "|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|HDATE|HEBDATE"
)
_SAS_CLOCKS = "TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM"
# Stata's weeks, months, quarters and years count periods, not days, and stay numbers.
_FORMATS = {
    "Stata": {
        "%-?t?d.*": Calendar(_SIXTY, _DAY, pl.Date()),
        "%-?t[cC].*": Calendar(_SIXTY, _MILLISECOND, pl.Datetime("us")),
    },
    "SAS": {
        f"(?i:{_SAS_DATETIMES}){_WIDTH}": Calendar(_SIXTY, _SECOND, pl.Datetime("us")),
        f"(?i:{_SAS_DATES}){_WIDTH}": Calendar(_SIXTY, _DAY, pl.Date()),
        f"(?i:{_SAS_CLOCKS}){_WIDTH}": Calendar(_SIXTY, _SECOND, pl.Time()),
    },
    "SPSS": {
        f"(DATETIME|YMDHMS){_WIDTH}": Calendar(_GREGORIAN, _SECOND, pl.Datetime("us")),
        f"([AEJS]?DATE|MOYR|QYR|WKYR){_WIDTH}": Calendar(_GREGORIAN, _SECOND, pl.Date()),
        f"D?TIME{_WIDTH}": Calendar(_GREGORIAN, _SECOND, pl.Time()),
    },
}


def calendar_of(product: str, display_format: str | None) -> Calendar | None:
    for pattern, calendar in _FORMATS[product].items():
        if re.fullmatch(pattern, display_format or ""):
            return calendar
    return None
