"""Dates and times in a formula's arithmetic: as days since 1970, and against a date in quotes."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from fextx._errors import DataError

_SECOND = 10**9
_NANOSECONDS = {"D": 86_400 * _SECOND, "s": _SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_EPOCH = dt.datetime(1970, 1, 1)
_OFFSET = r"[+-](?:[01]\d|2[0-3]):[0-5]\d"
_ISO_8601 = re.compile(
    rf"(?P<date>\d{{4}}-\d\d-\d\d)(?:[T ](?P<minute>\d\d:\d\d)"
    rf"(?::(?P<second>\d\d)(?:\.(?P<fraction>\d{{1,9}}))?)?(?P<offset>Z|{_OFFSET})?)?",
    re.ASCII,
)


class Moment(NamedTuple):
    """A date in quotes. Without a time of day it is midnight."""

    clock: dt.datetime
    nanosecond: int
    offset: str | None


def parse_moment(text: str) -> Moment | None:
    if not (match := _ISO_8601.fullmatch(text)):
        return None
    whole = f"{match['date']}T{match['minute'] or '00:00'}:{match['second'] or '00'}"
    try:
        clock = dt.datetime.fromisoformat(whole)
    except ValueError:
        return None
    return Moment(clock, int((match["fraction"] or "").ljust(9, "0")), match["offset"])


class TimeScale(NamedTuple):
    """How numbers stand for times: as so many ticks after an origin."""

    origin: int  # in microseconds after the start of 1970
    tick: int  # in microseconds


DAYS_SINCE_1970 = TimeScale(0, _NANOSECONDS["D"] // _NANOSECONDS["us"])


class Recount(NamedTuple):
    """Turns the numbers of one scale into those of another."""

    given: TimeScale
    wanted: TimeScale

    def apply(self, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
        # By way of whole microseconds, so that a time on a threshold stays on it.
        microseconds = np.round(np.asarray(numbers, np.float64) * self.given.tick)
        return (microseconds + float(self.given.origin - self.wanted.origin)) / self.wanted.tick


class Times(NamedTuple):
    """A column of dates or times."""

    # Gives datetime64 values with NaT for missing. They are in UTC if there is a zone.
    read: Callable[[], NDArray[Any]]
    zone: dt.tzinfo | str | None = None

    def days(self) -> NDArray[np.float64]:
        """Days since 1970-01-01, and NaN for missing."""
        values = self.read()
        whole, rest = np.divmod(
            values.view(np.int64), per_day := _NANOSECONDS["D"] // _tick(values)
        )
        return np.where(np.isnat(values), np.nan, whole + rest / per_day)

    def compare(self, moment: Moment) -> NDArray[np.float64]:
        """-1 before the moment, 0 at it, 1 after it and NaN for missing.

        It compares whole ticks, since days in float64 cannot tell nanoseconds apart.
        """
        values = self.read()
        cut, rest = divmod(self._nanoseconds(moment), _tick(values))
        ticks, limits = values.view(np.int64), np.iinfo(np.int64)
        cut = min(max(cut, limits.min), limits.max)
        signs = np.where(ticks > cut, 1.0, -1.0)
        if rest == 0:
            signs[ticks == cut] = 0.0
        signs[np.isnat(values)] = np.nan
        return signs

    def _nanoseconds(self, moment: Moment) -> int:
        """A moment without an offset is read on the clocks of the column's own zone."""
        elapsed = moment.clock - _EPOCH
        if zone := moment.offset or self.zone:
            elapsed -= _offset(moment.clock, _tzinfo(zone))
        return elapsed // dt.timedelta(seconds=1) * _SECOND + moment.nanosecond


def _tick(values: NDArray[Any]) -> int:
    return _NANOSECONDS[np.datetime_data(values.dtype)[0]]


def _tzinfo(zone: dt.tzinfo | str) -> dt.tzinfo:
    if isinstance(zone, dt.tzinfo):
        return zone
    if zone in ("Z", "UTC"):
        return dt.timezone.utc
    with suppress(ValueError):
        return dt.timezone(dt.datetime.strptime(zone, "%z").utcoffset() or dt.timedelta())
    try:
        return ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise DataError(
            f"The time zone {zone!r} is not known here. Give the date an offset, as in "
            "'2020-01-04T00:00+01:00'."
        ) from None


def _offset(clock: dt.datetime, zone: dt.tzinfo) -> dt.timedelta:
    """How far ahead of UTC the zone is when its clocks show `clock`.

    It goes by way of UTC, because pytz's zones are wrong when they are merely attached.
    """
    offset = dt.timedelta()
    with suppress(OverflowError):  # within a day of the year 1 or 10000
        for _ in range(2):
            instant = (clock - offset).replace(tzinfo=dt.timezone.utc)
            offset = instant.astimezone(zone).utcoffset() or dt.timedelta()
    return offset
