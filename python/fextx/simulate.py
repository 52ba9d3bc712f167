"""Seeded data with known coefficients, for examples, tests and benchmarks.

Each function documents the model that its outcome `y` follows. With `true_effects=True` the frame
also has a column `<effect>_effect` for every effect, holding the value that the row's level adds.
The same arguments give the same frame under the same version of NumPy.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._errors import DataError

__all__ = ["crossed", "gravity", "panel", "payroll", "register", "staggered"]

_Codes: TypeAlias = NDArray[np.int64]
_Floats: TypeAlias = NDArray[np.floating[Any]]

# Table 3 of Balmat and Reiter (2017): rows, then the levels of x3, x4 and x5.
_PARAMETER_SETS = (
    (10_000, 10, 15, 20),
    (25_000, 10, 20, 40),
    (50_000, 15, 30, 50),
    (100_000, 15, 40, 60),
    (150_000, 25, 40, 60),
    (250_000, 25, 50, 75),
    (500_000, 50, 75, 100),
    (1_000_000, 75, 150, 250),
    (1_500_000, 100, 250, 500),
    (2_000_000, 100, 500, 1_000),
    (5_000_000, 200, 1_000, 5_000),
    (10_000_000, 1_000, 5_000, 10_000),
    (25_000_000, 1_000, 5_000, 25_000),
)

_FIRST_YEAR, _PAYROLL_YEARS = 1988, 24
_BUREAUS, _OCCUPATIONS = 410, 792
_RACE_SHARES = {"A": 0.02, "B": 0.05, "C": 0.18, "D": 0.08, "E": 0.67}

_PANEL_YEARS, _WORKERS_PER_FIRM, _FIRMS_PER_MARKET = 10, 23, 200

_REGISTER_YEARS, _REGISTER_OCCUPATIONS = 10, 300
_REGISTERED_PER_FIRM, _FIRMS_PER_REGION = 10, 1_000


def crossed(parameter_set: int, *, seed: int = 2017, true_effects: bool = False) -> pl.DataFrame:
    """Two slopes and three uniformly crossed effects, at one of Balmat and Reiter's 13 sizes.

        y = 10 + 2.3 x1 + 5.5 x2 + effect(x3) + effect(x4) + effect(x5) + noise

    `x1` is uniform on (2, 4) and `x2` on (3, 5). `x3`, `x4` and `x5` are text labels whose effects
    are uniform on (0, 2.5). The noise is normal with a standard deviation of 10. Set 1 has 10,000
    rows and 45 levels, set 9 has 1.5 million and 850, and set 13 has 25 million and 31,000.
    """
    _check_integer("parameter_set", parameter_set, 1, len(_PARAMETER_SETS))
    rows, *sizes = _PARAMETER_SETS[parameter_set - 1]
    rng = _generator(seed)
    x1, x2 = rng.uniform(2, 4, rows), rng.uniform(3, 5, rows)
    outcome = _Outcome(10 + 2.3 * x1 + 5.5 * x2 + rng.normal(0, 10, rows), true_effects)
    labels = {}
    for name, size in zip(("x3", "x4", "x5"), sizes, strict=True):
        codes = rng.integers(size, size=rows)
        outcome.add(name, rng.uniform(0, 2.5, size)[codes])
        labels[name] = _padded(size).gather(codes)
    return pl.DataFrame({"y": outcome.y, "x1": x1, "x2": x2, **labels, **outcome.effects})


def payroll(rows: int, *, seed: int = 2017, true_effects: bool = False) -> pl.DataFrame:
    """Yearly files of employees, stacked, in the shape of Balmat and Reiter's federal pay data.

        y = 9 + 0.04 age - 0.0004 age2 + 0.05 educ - 0.05 female + 0.01 r + 0.005 female r
              + effect(bureau) + effect(occ) + effect(year) + effect(employee) + noise

    `y` is the logarithm of pay and `age2` the square of `age`. `sex` is "F" or "M". `race` is "A"
    to "E", for r = 0 to 4. There are up to 410 bureaus and 792 occupations, of very unequal size,
    with normal effects (standard deviations 0.1 and 0.3). Each `year` from 1988 to 2011 adds 0.02.
    An `employee` stays for about eight years, seldom moves, and has an effect of their own (0.15)
    that is independent of all else, so errors should be clustered on it. The noise has a standard
    deviation of 0.1. The original data has 24,574,480 rows.
    """
    _check_integer("rows", rows, 1)
    rng = _generator(seed)
    person, served, period = _stays(rows, 9, _PAYROLL_YEARS, rng)
    staff = int(person[-1]) + 1
    age = rng.uniform(20, 45, staff)[person] + served
    educ = rng.integers(9, size=staff).astype(np.float64)[person]
    female = (rng.random(staff) < 0.48).astype(np.int8)[person]
    race = rng.choice(len(_RACE_SHARES), staff, p=list(_RACE_SHARES.values()))[person]
    bureau = _careers(served == 0, _BUREAUS, 0.04, rng)
    occ = _careers(served == 0, _OCCUPATIONS, 0.08, rng)

    human_capital = 0.04 * age - 0.0004 * age**2 + 0.05 * educ
    gaps = 0.01 * race + female * (0.005 * race - 0.05)
    outcome = _Outcome(9 + human_capital + gaps + rng.normal(0, 0.1, rows), true_effects)
    outcome.add("bureau", rng.normal(0, 0.1, _BUREAUS)[bureau])
    outcome.add("occ", rng.normal(0, 0.3, _OCCUPATIONS)[occ])
    outcome.add("year", 0.02 * period)
    outcome.add("employee", rng.normal(0, 0.15, staff)[person])
    columns = {
        "y": outcome.y,
        "age": age,
        "age2": age**2,
        "educ": educ,
        "sex": pl.Series(["M", "F"]).gather(female),
        "race": pl.Series(list(_RACE_SHARES)).gather(race),
        "bureau": _padded(_BUREAUS, "B").gather(bureau),
        "occ": _padded(_OCCUPATIONS).gather(occ),
        "year": _FIRST_YEAR + period,
        # Nine digits with gaps, as personnel numbers are.
        "employee": (100_000_000 + 7 * rng.permutation(staff))[person],
    }
    return pl.DataFrame({**columns, **outcome.effects}).sort("year", "employee")


def panel(
    rows: int,
    mobility: Literal["random", "ring", "local"] = "random",
    *,
    seed: int = 2017,
    true_effects: bool = False,
) -> pl.DataFrame:
    """Workers seen for ten years, with a firm for every 23 of them.

        y = x1 + 0.5 x2 + effect(worker) + effect(firm) + effect(year) + noise

    The effects of `worker` and `firm` and the noise are standard normal, and each `year` from 0 to
    9 adds 0.1. `x1` is correlated with the firm's effect and `x2` with the worker's.

    `mobility` says how workers link the firms. "random": a new firm every year, which connects
    them well. "ring": always the next firm, which connects them barely. "local": a move in 3% of
    the years, nearly always inside a market of 200 firms.
    """
    _check_integer("rows", rows, 1)
    rng = _generator(seed)
    worker, year = np.divmod(np.arange(rows), _PANEL_YEARS)
    workers = int(worker[-1]) + 1
    firms = max(workers // _WORKERS_PER_FIRM, 2)
    if mobility == "random":
        firm = rng.integers(firms, size=rows)
    elif mobility == "ring":
        firm = np.arange(rows) % firms
    elif mobility == "local":
        firm = _local_employers(worker, year == 0, firms, rng)
    else:
        raise DataError(f"mobility must be 'random', 'ring' or 'local', not {mobility!r}")

    ability, premium = rng.normal(size=workers)[worker], rng.normal(size=firms)[firm]
    x1, x2 = rng.normal(0.3 * premium), rng.normal(0.3 * ability)
    outcome = _Outcome(rng.normal(x1 + 0.5 * x2), true_effects)
    outcome.add("worker", ability)
    outcome.add("firm", premium)
    outcome.add("year", 0.1 * year)
    ids = {"worker": worker, "firm": firm, "year": year}
    return pl.DataFrame({"y": outcome.y, "x1": x1, "x2": x2, **ids, **outcome.effects})


def register(rows: int, *, seed: int = 2017, true_effects: bool = False) -> pl.DataFrame:
    """Ten years of a country's jobs, in firms of every size that few workers link.

        y = 0.1 x1 + 0.05 x2 + effect(worker) + effect(firm) + effect(year) + noise

    A `worker` is seen for about seven years, and takes a new job in one year of seven. There is a
    `firm` for every ten workers, with a Pareto size, and a `region` for every thousand firms. One
    new job in five is in a random region, and the others are in the worker's own. `occ` has up to
    300 occupations. Neither it nor `region` adds to `y`.

    Larger firms pay more, and abler workers begin at firms that pay more. `x1` is correlated with
    the firm's effect and `x2` with the worker's. Each `year` from 0 to 9 adds 0.02. The noise's
    standard deviation falls from 0.3 in the smallest firms towards 0.1, so errors should be robust.
    """
    _check_integer("rows", rows, 1)
    rng = _generator(seed)
    worker, served, year = _stays(rows, 12, _REGISTER_YEARS, rng)
    workers, hired = int(worker[-1]) + 1, served == 0
    sizes = _firm_sizes(max(workers // _REGISTERED_PER_FIRM, 2), rng)
    firm = _regional_employers(worker, hired, sizes, rng)
    occ = _careers(hired, _REGISTER_OCCUPATIONS, 0.1, rng)

    premium = rng.normal(0.02 * np.log(sizes.ravel()), 0.15)[firm]
    ability = rng.normal(0.5 * premium[hired], 0.3)[worker]
    x1, x2 = rng.normal(premium), rng.normal(ability)
    noise_sd = (0.1 + 0.2 / np.sqrt(sizes.ravel()))[firm]
    outcome = _Outcome(rng.normal(0.1 * x1 + 0.05 * x2, noise_sd), true_effects)
    outcome.add("worker", ability)
    outcome.add("firm", premium)
    outcome.add("year", 0.02 * year)
    region = firm // sizes.shape[1]
    ids = {"worker": worker, "firm": firm, "year": year, "occ": occ, "region": region}
    return pl.DataFrame({"y": outcome.y, "x1": x1, "x2": x2, **ids, **outcome.effects})


def gravity(
    countries: int, years: int, *, seed: int = 2017, true_effects: bool = False
) -> pl.DataFrame:
    """The logarithm of each country's exports to every other, year by year.

        y = 0.3 agreement - 2 tariff
              + effect(exporter_year) + effect(importer_year) + effect(pair) + noise

    Fit the first two effects as `exporter^year` and `importer^year`. Both follow the country's
    size, which is a random walk. A `pair` is an exporter with an importer, and has a standard
    normal effect. A quarter of the pairs sign an `agreement` at some time, most of them pairs that
    trade much anyway, and it halves their `tariff`. The noise has a standard deviation of 0.5.
    """
    _check_integer("countries", countries, 2)
    _check_integer("years", years, 1)
    rng = _generator(seed)
    origins, destinations = np.nonzero(~np.eye(countries, dtype=bool))
    pairs = len(origins)
    pair, year = np.divmod(np.arange(pairs * years), years)
    exporter, importer = origins[pair], destinations[pair]

    growth = rng.normal(0.02, 0.1, (countries, years)).cumsum(axis=1)
    size = rng.normal(0, 2, (countries, 1)) + growth
    affinity = rng.normal(size=pairs)
    signs = rng.normal(affinity) > 0.95
    signed_in = np.where(signs, rng.integers(years, size=pairs), years)
    agreement = (year >= signed_in[pair]).astype(np.float64)
    tariff = rng.uniform(0, 0.3, len(pair)) * (1 - agreement / 2)
    outcome = _Outcome(rng.normal(0.3 * agreement - 2 * tariff, 0.5), true_effects)
    outcome.add("exporter_year", rng.normal(size, 0.2)[exporter, year])
    outcome.add("importer_year", rng.normal(size, 0.2)[importer, year])
    outcome.add("pair", affinity[pair])
    names = _padded(countries, "C")
    columns = {
        "y": outcome.y,
        "agreement": agreement,
        "tariff": tariff,
        "exporter": names.gather(exporter),
        "importer": names.gather(importer),
        "year": year,
        "pair": pair,
    }
    return pl.DataFrame({**columns, **outcome.effects})


def staggered(
    units: int, periods: int, *, seed: int = 2017, true_effects: bool = False
) -> pl.DataFrame:
    """A balanced panel whose units take up a treatment at different times, and keep it.

        y = x1 + treated (1 + 0.05 since) + effect(unit) + effect(period) + noise

    `cohort` is the first `period` in which a `unit` is `treated`, or null if never, as for 30%.
    `since` is `period - cohort`, or -1 for those, so `i(since, ref=-1)` is an event study. `cell`
    is `cohort * periods + period`, or 0 where `since` is -1, so `C(cell)` gives each cohort an
    event study of its own.

    `x1` and the noise are standard normal. So is a unit's effect, which is 0.5 higher if it is
    ever treated. Periods count from 0, and each adds 0.1.
    """
    _check_integer("units", units, 1)
    _check_integer("periods", periods, 2)
    rng = _generator(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    adopts, margin = rng.random(units) < 0.7, periods // 10
    cohort = np.where(adopts, rng.integers(1 + margin, periods - margin, units), 0)[unit]
    since = np.where(cohort > 0, period - cohort, -1)
    treated = (since >= 0).astype(np.int64)
    x1 = rng.normal(size=len(unit))
    outcome = _Outcome(rng.normal(x1 + treated * (1 + 0.05 * since)), true_effects)
    outcome.add("unit", rng.normal(0.5 * adopts)[unit])
    outcome.add("period", 0.1 * period)
    columns = {
        "y": outcome.y,
        "x1": x1,
        "treated": treated,
        "unit": unit,
        "period": period,
        "cohort": pl.Series(cohort).replace(0, None),
        "since": since,
        "cell": np.where(since == -1, 0, cohort * periods + period),
    }
    return pl.DataFrame({**columns, **outcome.effects})


class _Outcome:
    """A sum of effects that keeps its parts only if they are wanted: each is a full column."""

    def __init__(self, y: _Floats, keep: bool) -> None:
        self.y = y
        self.effects: dict[str, _Floats] = {}
        self._keep = keep

    def add(self, effect: str, values: _Floats) -> None:
        self.y += values
        if self._keep:
            self.effects[f"{effect}_effect"] = values


def _check_integer(name: str, value: object, low: int, high: int | None = None) -> None:
    if isinstance(value, Integral) and low <= int(value) and (high is None or int(value) <= high):
        return
    allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise DataError(f"{name} must be an integer {allowed}, not {value!r}")


def _generator(seed: int) -> np.random.Generator:
    _check_integer("seed", seed, 0)
    return np.random.default_rng(seed)


def _padded(levels: int, prefix: str = "") -> pl.Series:
    return pl.Series([prefix + str(code).zfill(5) for code in range(levels)])


def _by_popularity(levels: int, draws: int, rng: np.random.Generator) -> _Codes:
    """Levels whose frequencies fall off as one over their rank."""
    popularity = 1 / (3 + np.arange(levels))
    return rng.choice(levels, draws, p=popularity / popularity.sum())


class _Stays(NamedTuple):
    """For each row: whose it is, how many of theirs came before it, and its year."""

    person: _Codes
    served: _Codes
    period: _Codes


def _stays(rows: int, mean: int, years: int, rng: np.random.Generator) -> _Stays:
    """People who stay for a geometric number of years with this `mean`, but for `years` at most."""
    tenure = np.empty(0, np.int64)
    while tenure.sum() < rows:
        hired = rng.geometric(1 / mean, rows // 8 + 1)
        tenure = np.concatenate([tenure, np.minimum(hired, years)])
    tenure = tenure[: np.searchsorted(np.cumsum(tenure), rows) + 1]
    tenure[-1] -= tenure.sum() - rows
    person = np.repeat(np.arange(len(tenure)), tenure)
    served = np.arange(rows) - np.repeat(np.cumsum(tenure) - tenure, tenure)
    return _Stays(person, served, rng.integers(years + 1 - tenure)[person] + served)


def _careers(
    hired: NDArray[np.bool_], levels: int, turnover: float, rng: np.random.Generator
) -> _Codes:
    """A level that is drawn on hiring, and again in a share `turnover` of the later years."""
    drawn = hired | (rng.random(len(hired)) < turnover)
    return _by_popularity(levels, int(drawn.sum()), rng).take(np.cumsum(drawn) - 1)


def _local_employers(
    worker: _Codes, hired: NDArray[np.bool_], firms: int, rng: np.random.Generator
) -> _Codes:
    """Markets lie on a circle. One job in fifty is up to three markets away from home."""
    size = min(firms, _FIRMS_PER_MARKET)
    markets = firms // size
    drawn = hired | (rng.random(len(worker)) < 0.03)
    jobs = int(drawn.sum())
    home = rng.integers(markets, size=int(worker[-1]) + 1)[worker[drawn]]
    distance = np.where(rng.random(jobs) < 0.02, rng.integers(-3, 4, jobs), 0)
    employer: _Codes = size * ((home + distance) % markets) + _by_popularity(size, jobs, rng)
    return employer.take(np.cumsum(drawn) - 1)


def _firm_sizes(firms: int, rng: np.random.Generator) -> _Floats:
    """A row for each region, with sizes from one up. A cap keeps one firm from hiring everybody."""
    regions = max(firms // _FIRMS_PER_REGION, 2)
    sizes = 1 + rng.pareto(1.1, (regions, firms // regions))
    return np.minimum(sizes, max(firms / 20, 1))


def _regional_employers(
    worker: _Codes, hired: NDArray[np.bool_], sizes: _Floats, rng: np.random.Generator
) -> _Codes:
    """Each job is at a firm of its region, drawn in proportion to size."""
    regions = len(sizes)
    drawn = hired | (rng.random(len(worker)) < 1 / 7)
    jobs = int(drawn.sum())
    home = rng.integers(regions, size=int(worker[-1]) + 1)[worker[drawn]]
    away = ~hired[drawn] & (rng.random(jobs) < 0.2)
    region = np.where(away, rng.integers(regions, size=jobs), home)
    # The firms of region r divide the interval from r to r + 1 among them.
    ends = np.cumsum(sizes / sizes.sum(axis=1, keepdims=True))
    employer: _Codes = np.searchsorted(ends[:-1], region + rng.random(jobs))
    return employer.take(np.cumsum(drawn) - 1)
