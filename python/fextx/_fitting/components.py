"""Decomposing the outcome's variance, from a formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from fextx import _core
from fextx._errors import FormulaError
from fextx._fitting.estimate import estimate
from fextx._messages import check_choice, nearest, warn
from fextx._model.description import Solver
from fextx._model.formula.models import ModelFormula, read_formula
from fextx._model.options import Keywords, check_options, check_simulation
from fextx._model.read_options import ReadOptions
from fextx._results.components import Origin, VarianceComponents, components_of
from fextx._results.forecast import warn_if_long
from fextx._sources.recipe import Needs
from fextx._sources.rows import DataLike, rows_to_fit


def variance_components(
    fml: str,
    data: DataLike,
    *,
    of: str | Sequence[str] | None = None,
    leave_out: Literal["match", "row"] = "match",
    weights: str | None = None,
    weights_type: Literal["aweights", "fweights"] = "aweights",
    se: bool = False,
    tolerance: float | None = None,
    seed: int = 0,
    solver: Solver = "auto",
    threads: int | None = None,
    stream: bool | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
    read_options: ReadOptions | None = None,
) -> VarianceComponents:
    """The variances and the covariance of one or two effects, corrected for estimation noise.

    The model is fitted to the effects' leave-one-out connected set. Its regressors and further
    effects are then taken out of the outcome, and count as known.

    Args:
        fml: `outcome ~ controls | effects`, such as "pay ~ age | worker + firm + year".
        data: Whatever `feols` takes, a path included.
        of: One or two of the effects; by default the first two. One is estimated together with the
            model's largest effect, if that is another.
        leave_out: "match" allows the rows of one worker at one firm to share noise. "row" takes
            all rows to be independent.
        se: Whether to compute standard errors of the leave-out estimates.
        tolerance: Allows simulation where that is quicker. With 0.02, at least 99% of the
            estimates lie within 2% of the exact ones.
        seed: Fixes the draws of that simulation.

    The other options are those of `feols`.

    Raises:
        FormulaError: The formula or an option cannot be understood.
        DataError: The data cannot tell the effects apart, as when there are no movers.
        ResourceError: The work would need more memory than there is.
    """
    formula = _one_model(fml)
    decomposed = _choose_effects(of, formula)
    by_match = check_choice("leave_out", leave_out, ("match", "row")) == "match"
    simulation = check_simulation(tolerance, seed)
    keywords = Keywords(
        weights=weights,
        weights_type=weights_type,
        connected="leave_out",
        solver=solver,
        threads=threads,
        stream=stream,
        memory_limit=memory_limit,
        progress=progress,
        read_options=read_options,
    )
    options = check_options("iid", keywords)
    options = replace(options, settings=replace(options.settings, decomposed=decomposed))
    rows = rows_to_fit(data, Needs.of([formula], options.settings, {}), options.resources)
    [fit] = estimate([formula], rows, options)
    with fit._state.running() as run:
        decomposer = _core.Decomposer(fit._state.core, by_match, run)
        if simulation is None:
            warn_if_long("variance components", decomposer.exact_seconds, run)
        core = decomposer.estimate(bool(se), simulation, run)
    result = components_of(fit, Origin(core, formula), simulation, bool(se))
    for message in core.summary()["warnings"]:
        warn(message)
    return result


def _one_model(fml: str) -> ModelFormula:
    formula, *others = read_formula(fml)
    if others:
        raise FormulaError(
            f"Variance components take one model, and the formula has {len(others) + 1}."
        )
    if formula.endogenous:
        raise FormulaError("Variance components need least squares, without instruments.")
    if not formula.effects:
        raise FormulaError("Variance components need effects, as in 'pay ~ 1 | worker + firm'.")
    return formula


def _choose_effects(of: object, formula: ModelFormula) -> tuple[str, ...]:
    effects = ["^".join(columns) for columns in formula.effect_columns]
    if of is None:
        return tuple(effects[:2])
    names = [of] if isinstance(of, str) else of
    if not isinstance(names, list | tuple) or len(names) not in (1, 2):
        raise FormulaError(
            f"of must name one or two effects, as in ['worker', 'firm'], not {of!r}."
        )
    for name in names:
        if not isinstance(name, str) or name not in effects:
            raise FormulaError(f"The model has no effect {name!r}. {nearest(name, effects)}")
    if len(set(names)) < len(names):
        raise FormulaError(f"of names {names[0]!r} twice.")
    return tuple(names)
