"""The options of a fit, checked before any data is read."""

from __future__ import annotations

import datetime
import decimal
import functools
import inspect
import math
import numbers
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Final, Literal, ParamSpec, TypeAlias, TypedDict, TypeVar, get_args

import numpy as np
import polars as pl

from fextx._errors import FormulaError
from fextx._messages import check_choice, check_unicode, nearest
from fextx._model.description import (
    MOST_FREQUENT,
    Clustered,
    Connected,
    Grouping,
    Independent,
    Kernel,
    Reference,
    Serial,
    Settings,
    Solver,
    Spatial,
    Ssc,
    VarianceEstimator,
    Weights,
)
from fextx._model.formula.dialects import advice_for_option, advice_for_value
from fextx._model.formula.factors import Level
from fextx._model.read_options import ReadOptions
from fextx._model.samples import Panel, check_panel, check_split, check_subset

Center: TypeAlias = Literal["mean", "weighted"]
# A tolerance and a seed, or None for exact results.
Simulation: TypeAlias = tuple[float, int] | None
Vcov: TypeAlias = str | Mapping[str, str] | None
VcovKwargs: TypeAlias = Mapping[str, str | float | None] | None

_P = ParamSpec("_P")
_R = TypeVar("_R")

_INDEPENDENT = {
    "iid": Independent("iid"),
    "hetero": Independent("hc1"),
    "HC0": Independent("hc0"),
    "HC1": Independent("hc1"),
    "HC2": Independent("hc2"),
    "HC3": Independent("hc3"),
    "none": Independent("none"),
}
_CLUSTERED: Final[dict[str, Literal["crv1", "crv2", "crv3"]]] = {
    "CRV1": "crv1",
    "CRV2": "crv2",
    "CRV3": "crv3",
}
_SOLVERS: tuple[Solver, ...] = get_args(Solver)
_DEFAULT_SSC = Ssc()
# No two neighbouring parts of these match the same character, which would take quadratic time.
_CLUSTER_NAME = re.compile(r"\s*(?:`((?:[^`]|``)+)`\s*|([^+^`\s][^+^`]*))([+^]|\Z)")
_SIZE = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*(?:([kKmMgGtT])([iI]?))?[bB]?")
# More threads than any machine has cores; starting them could exhaust the process.
_MOST_THREADS = 1024


def ssc(
    k_adj: bool = True,
    k_fixef: Literal["nonnested", "full", "none"] = "nonnested",
    *,
    k_exact: bool = True,
    G_adj: bool = True,
    G_df: Literal["min", "conventional"] = "min",
    vcov_fix: bool = True,
) -> Ssc:
    """Chooses the small-sample corrections of the standard errors.

    Args:
        k_adj: Scale for the K parameters that were estimated.
        k_fixef: Which levels count towards K: those of effects not nested in a cluster
            variable, all of them, or none.
        k_exact: Count levels by their exact rank. `False` assumes that each effect after the
            first has one redundant level, as fixest does.
        G_adj: Scale clustered errors by G / (G - 1).
        G_df: With several cluster variables, use the smallest G throughout, or each term's own.
        vcov_fix: Set the negative eigenvalues of a multi-way or Conley covariance to zero.
    """
    return Ssc(k_adj, k_fixef, k_exact, G_adj, G_df, vcov_fix)


class Keywords(TypedDict, total=False):
    """The keyword options that every way of fitting takes. `feols` describes them."""

    vcov_kwargs: VcovKwargs
    cluster: str | Sequence[str] | None
    subset: str | pl.Expr | None
    split: str | None
    fsplit: str | None
    panel: Sequence[str] | None
    weights: str | None
    weights_type: Literal["aweights", "fweights"]
    ssc: Ssc | Mapping[str, Any] | None
    fixef_rm: Literal["singleton", "none"]
    connected: Connected | None
    ref: Mapping[str, object] | None
    solver: Solver
    threads: int | None
    stream: bool | None
    memory_limit: int | str | None
    progress: bool | None
    read_options: ReadOptions | None


@dataclass(frozen=True)
class Resources:
    """How the work is done. None of it changes the answer."""

    threads: int | None = None
    stream: bool | None = None
    memory_limit: int | None = None
    progress: bool | None = None
    read_options: ReadOptions | None = None


@dataclass(frozen=True)
class Options:
    settings: Settings
    resources: Resources


def _refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            advice = advice_for_option(name) or nearest(name, sorted(known))
            raise TypeError(f"There is no option {name!r}. {advice}")


def advising_on_options(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Gives a function that lists its options the messages of one that takes `Keywords`."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: _P.args, **options: _P.kwargs) -> _R:
        _refuse_unknown(options, known)
        return function(*arguments, **options)

    return checked


def check_options(vcov: Vcov, given: Keywords) -> Options:
    _refuse_unknown(given, Keywords.__optional_keys__)
    weights = _weights(given.get("weights"), given.get("weights_type", "aweights"))
    removal = check_choice("fixef_rm", given.get("fixef_rm", "singleton"), ("singleton", "none"))
    panel = check_panel(given.get("panel"))
    vcov = _clustered_by(given.get("cluster"), vcov)
    settings = Settings(
        weights=weights,
        vcov=check_vcov(vcov, _in_panel(given.get("vcov_kwargs"), vcov, panel)),
        ssc=check_ssc(given.get("ssc")),
        drop_singletons=removal == "singleton",
        references=_references(given.get("ref")),
        solver=check_choice("solver", given.get("solver", "auto"), _SOLVERS),
        connected=_connected(given.get("connected")),
        subset=check_subset(given.get("subset")),
        split=check_split(given.get("split"), given.get("fsplit")),
        panel=panel,
    )
    resources = Resources(
        threads=check_threads(given.get("threads")),
        stream=_switch("stream", given.get("stream")),
        memory_limit=_bytes(given.get("memory_limit")),
        progress=_switch("progress", given.get("progress")),
        read_options=given.get("read_options"),
    )
    return Options(settings, resources)


def _clustered_by(cluster: object, vcov: Vcov) -> Vcov:
    """`cluster="a"` is `{"CRV1": "a"}`, unless `vcov` is the name of another clustered kind."""
    if cluster is None:
        return vcov
    names = [cluster] if isinstance(cluster, str) else cluster
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise FormulaError(f"cluster must name a column, or list several, not be {cluster!r:.60}.")
    kind = "CRV1" if vcov is None or vcov == "iid" else vcov
    if not isinstance(kind, str) or kind not in _CLUSTERED:
        raise FormulaError(f"cluster asks for clustered errors, and vcov for {vcov!r}. Give one.")
    return {kind: "+".join(names)}


def _in_panel(kwargs: VcovKwargs, vcov: Vcov, panel: Panel | None) -> VcovKwargs:
    """Errors that follow time take the panel's columns, unless they are given others."""
    if panel is None or vcov not in ("NW", "DK") or not isinstance(kwargs, Mapping | None):
        return kwargs
    return {"time_id": panel.time, "panel_id": panel.unit, **(kwargs or {})}


def check_threads(threads: object) -> int | None:
    return None if threads is None else check_whole("threads", threads, 1, _MOST_THREADS)


def check_alpha(alpha: float) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise FormulaError(f"alpha must lie strictly between 0 and 1, not {alpha!r}.")
    return float(alpha)


def check_simulation(tolerance: float | None, seed: int) -> Simulation:
    seed = check_seed(seed)
    if tolerance is None:
        return None
    if not isinstance(tolerance, numbers.Real) or not 0 < tolerance < 1:
        raise FormulaError(
            "tolerance must lie strictly between 0 and 1, as 0.02 does for 2%, or be None for "
            f"exact results, not {tolerance!r}."
        )
    return float(tolerance), seed


def check_center(center: object) -> Center | None:
    return None if center is None else check_choice("center", center, get_args(Center))


def check_levels(effect: str, levels: object) -> list[Level]:
    """Some levels of an effect, each given as `ref` takes it."""
    if isinstance(levels, str | bytes | Mapping) or not isinstance(levels, Iterable):
        raise FormulaError(f"levels must be a list of levels of {effect!r}, not {levels!r}.")
    checked = []
    for level in levels:
        try:
            checked.append(_level(effect, level))
        except FormulaError:
            raise FormulaError(f"{level!r} is not a level of {effect!r}.") from None
    return checked


def check_seed(seed: object) -> int:
    return check_whole("seed", seed, 0, 2**64 - 1)


def check_component(component: object) -> int | None:
    return None if component is None else check_whole("component", component, 0, 2**32 - 1)


def check_ssc(given: object) -> Ssc:
    if given is None:
        return _DEFAULT_SSC
    if isinstance(given, Mapping):  # what pyfixest.ssc returns
        for key in given:
            check_choice("A key of ssc", key, [field.name for field in fields(Ssc)])
        given = Ssc(**given)
    if not isinstance(given, Ssc):
        raise FormulaError(f"ssc must come from fextx.ssc(), not be {given!r}.")
    return given


def check_vcov(vcov: object, kwargs: VcovKwargs) -> VarianceEstimator:
    if isinstance(vcov, str) and vcov in ("NW", "DK"):
        return _serial(vcov, {} if kwargs is None else kwargs)
    if isinstance(vcov, str) and vcov in ("conley", "Conley"):
        return _spatial({} if kwargs is None else kwargs)
    if kwargs:
        raise FormulaError("vcov_kwargs goes only with vcov='NW', 'DK' or 'conley'.")
    if vcov is None:
        return _INDEPENDENT["iid"]
    if isinstance(vcov, str) and vcov in _INDEPENDENT:
        return _INDEPENDENT[vcov]
    if not isinstance(vcov, Mapping) or len(vcov) != 1:
        listed = ", ".join(map(repr, [*_INDEPENDENT, "NW", "DK", "conley"]))
        raise FormulaError(
            f"vcov must be one of {listed}, or name its clusters as in {{'CRV1': 'firm'}}, "
            f"not {vcov!r}. {advice_for_value('vcov', vcov) or ''}".rstrip()
        )
    [(name, text)] = vcov.items()
    check_choice("The key of vcov", name, _CLUSTERED)
    clusters = _clusters(text)
    if name != "CRV1" and len(clusters) > 1:
        raise FormulaError(f"{name} takes one cluster variable; for {text!r} use CRV1.")
    return Clustered(_CLUSTERED[name], clusters)


def _weights(column: object, weights_type: object) -> Weights | None:
    if column is not None and not isinstance(column, str):
        raise FormulaError(f"weights must name a column, not be a {type(column).__name__}.")
    check_choice("weights_type", weights_type, ("aweights", "fweights"))
    if column is None:
        return None
    check_unicode(column, "weights")
    return Weights(column, "frequency" if weights_type == "fweights" else "analytic")


def _connected(given: object) -> Connected | None:
    choices: tuple[Connected, ...] = get_args(Connected)
    return None if given is None else check_choice("connected", given, choices)


def _clusters(text: object) -> tuple[Grouping, ...]:
    """Reads "a + b^c" as (("a",), ("b", "c"))."""
    check_unicode(str(text), "The name of a cluster")
    clusters: list[list[str]] = [[]]
    position = 0
    while isinstance(text, str) and (match := _CLUSTER_NAME.match(text, position)):
        quoted, bare, joint = match.groups()
        clusters[-1].append(quoted.replace("``", "`") if quoted else bare.rstrip())
        if not joint:
            return tuple(map(tuple, clusters))
        if joint == "+":
            clusters.append([])
        position = match.end()
    raise FormulaError(
        f"Cannot read the clusters {text!r}. Write 'a', 'a+b' or 'a^b', with backticks round "
        "a name that contains + or ^."
    )


def _serial(vcov: str, kwargs: object) -> Serial:
    if not isinstance(kwargs, Mapping):
        raise FormulaError(f"vcov_kwargs must be a dict, not {kwargs!r}.")
    for key in kwargs:
        check_choice("A key of vcov_kwargs", key, ("time_id", "panel_id", "lag"))
    time, panel, lag = kwargs.get("time_id"), kwargs.get("panel_id"), kwargs.get("lag")
    if not isinstance(time, str):
        raise FormulaError(f"vcov={vcov!r} needs vcov_kwargs={{'time_id': the periods' column}}.")
    if panel is not None and not isinstance(panel, str):
        raise FormulaError(f"panel_id must name a column, not be {panel!r}.")
    check_unicode(time, "time_id")
    check_unicode(panel or "", "panel_id")
    lag = None if lag is None else check_whole("lag", lag, 0, 2**31 - 1)
    if vcov == "DK":  # sums over the units, so it has no use for their column
        return Serial("driscoll_kraay", time, None, lag)
    return Serial("newey_west", time, panel, lag)


def _spatial(kwargs: object) -> Spatial:
    if not isinstance(kwargs, Mapping):
        raise FormulaError(f"vcov_kwargs must be a dict, not {kwargs!r}.")
    for key in kwargs:
        check_choice("A key of vcov_kwargs", key, ("lat", "lon", "cutoff", "kernel"))
    lat, lon, cutoff = kwargs.get("lat"), kwargs.get("lon"), kwargs.get("cutoff")
    if not (isinstance(lat, str) and isinstance(lon, str)) or cutoff is None:
        raise FormulaError(
            "vcov='conley' needs vcov_kwargs={'lat': a column of degrees, 'lon': another, "
            "'cutoff': kilometres}."
        )
    is_number = isinstance(cutoff, numbers.Real) and not isinstance(cutoff, bool)
    if not (is_number and 0 < cutoff <= sys.float_info.max):
        raise FormulaError(f"cutoff must be a positive number of kilometres, not {cutoff!r}.")
    kernel: Kernel = check_choice("kernel", kwargs.get("kernel", "uniform"), get_args(Kernel))
    return Spatial(check_unicode(lat, "lat"), check_unicode(lon, "lon"), float(cutoff), kernel)


def _references(ref: object) -> dict[str, Reference]:
    if ref is None:
        return {}
    if not isinstance(ref, Mapping) or not all(isinstance(name, str) for name in ref):
        raise FormulaError(f"ref must map column names to levels, not be {ref!r}.")
    for name in ref:
        check_unicode(name, "A name in ref")
    return {
        name: MOST_FREQUENT if level is MOST_FREQUENT else _level(name, level)
        for name, level in ref.items()
    }


def _level(name: str, level: object) -> Level:
    if isinstance(level, tuple) and level:  # of a combined effect
        return "^".join(str(_level(name, part)) for part in level)
    if isinstance(level, np.datetime64):
        level = level.astype("datetime64[us]")
    if isinstance(level, np.generic):
        level = level.item()
    if isinstance(level, decimal.Decimal) and level.is_finite():
        return int(level) if level == int(level) else float(level)
    if isinstance(level, datetime.datetime):
        if level.tzinfo is not None:
            level = level.astimezone(datetime.timezone.utc).replace(tzinfo=None)
        # As the extension spells a level: no time at midnight, and a fraction in threes of digits.
        spelled = str(level).removesuffix(" 00:00:00")
        return spelled.removesuffix("000") if level.microsecond else spelled
    if isinstance(level, datetime.date):
        return str(level)
    if isinstance(level, str):
        return check_unicode(level, f"The reference of {name!r}")
    if isinstance(level, int) or (isinstance(level, float) and math.isfinite(level)):
        return level
    raise FormulaError(
        f"The reference of {name!r} must be one of its levels or fextx.MOST_FREQUENT, "
        f"not {level!r}."
    )


def check_whole(option: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise FormulaError(f"{option} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise FormulaError(f"{option} must be from {least} to {most}, not {value}.")
    return int(value)


def _switch(option: str, value: object) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise FormulaError(f"{option} must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def _bytes(limit: object) -> int | None:
    if limit is None:
        return None
    size = 0.0
    if isinstance(limit, str) and (match := _SIZE.fullmatch(limit.strip())):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        size = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(limit, numbers.Real) and not isinstance(limit, bool):
        with suppress(OverflowError):
            size = float(limit)
    if not 1 <= size < 2**63:
        raise FormulaError(
            f"memory_limit must be a positive number of bytes or a size such as '2GB', "
            f"not {limit!r}."
        )
    return int(size)
