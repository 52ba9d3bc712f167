"""A `Model` as the JSON that the extension reads and that a saved fit holds, and back."""

from __future__ import annotations

import math
import sys
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, TypeVar, get_args

from fextx._messages import check_unicode
from fextx._model.description import (
    Clustered,
    Coding,
    Connected,
    Family,
    Generalised,
    Grouping,
    Independent,
    Kernel,
    Model,
    Part,
    Reference,
    Rule,
    Serial,
    Settings,
    Solver,
    Spatial,
    Ssc,
    Term,
    VarianceEstimator,
    Weights,
)
from fextx._model.formula.arithmetic import Expression, read_expression
from fextx._model.formula.factors import read_column_or_arithmetic
from fextx._model.formula.literals import Bin, Level, LevelChoice, LevelSet, Range
from fextx._model.formula.models import EffectSlope, parse
from fextx._model.formula.sunab import Staggered, TimeBin
from fextx._model.formula.tokens import Cursor, check_length
from fextx._model.piecewise import LearnedBasis, Piecewise, Polynomial
from fextx._model.samples import Panel, Split, Subset, check_subset, named_query

if TYPE_CHECKING:
    from fextx._core import _Model, _Part, _Reference, _Ssc, _Term, _Vcov

_T = TypeVar("_T")
# JSON has no infinity, so this ends a range that has no end.
_ENDLESS = 1e308


def encode_model(model: Model) -> _Model:
    settings, weights = model.settings, model.settings.weights
    encoded: _Model = {
        "outcome": model.outcome,
        "intercept": model.intercept,
        "regressors": list(map(_encode_term, model.regressors)),
        "endogenous": list(map(_encode_term, model.endogenous)),
        "instruments": list(map(_encode_term, model.instruments)),
        "effects": list(map(list, model.effects)),
        "weights": None if weights is None else {weights.kind: weights.column},
        "vcov": encode_vcov(settings.vcov),
        "ssc": encode_ssc(settings.ssc),
        "drop_singletons": settings.drop_singletons,
        "references": {name: _encode_reference(each) for name, each in settings.references.items()},
        "solver": settings.solver,
        "memory_limit": settings.memory_limit,
    }
    if settings.connected is not None:
        encoded["connected"] = settings.connected
    if settings.decomposed:
        encoded["decomposed"] = list(settings.decomposed)
    if (glm := settings.generalised) is not None:
        encoded["family"] = glm.family
        encoded["convergence"] = {"tolerance": glm.tolerance, "most_steps": glm.most_steps}
        if glm.keep_separated:
            encoded["keep_separated"] = True
    if (offset := model.offset) is not None:
        encoded["offset"] = offset
        computed = model.derived.get(offset)
        encoded["offset_columns"] = list(computed.columns) if computed else [offset]
    if slopes := model.effect_slopes:
        encoded["slopes"] = [
            {"effect": list(each.effect), "column": each.column} for each in slopes
        ]
    if treatment := model.staggered:
        bins = [each._asdict() for each in treatment.bins]
        references = list(treatment.references)
        encoded["staggered"] = {**asdict(treatment), "references": references, "bins": bins}
    if model.learned:
        encoded["learned"] = {call: _encode_basis(each) for call, each in model.learned.items()}
    _encode_samples(settings, encoded)
    return encoded


def _encode_samples(settings: Settings, encoded: _Model) -> None:
    if subset := settings.subset:
        encoded["subset"] = subset.variable.name
        encoded["condition"] = {"polars" if subset.is_query else "formula": subset.text}
    if split := settings.split:
        encoded["split"] = {
            "by": split.variable.text,
            "full": split.has_whole,
            "level": split.level,
        }
    if panel := settings.panel:
        encoded["panel"] = {"unit": panel.unit, "time": panel.time, "step": panel.step}


def _encode_basis(basis: LearnedBasis) -> dict[str, Any]:
    return {"columns": [column.encoded() for column in basis.columns], "bounds": basis.bounds}


def encode_vcov(vcov: VarianceEstimator) -> _Vcov:
    if isinstance(vcov, Independent):
        return vcov.name
    if isinstance(vcov, Clustered):
        clusters = list(map(list, vcov.clusters))
        return {vcov.name: clusters if vcov.name == "crv1" else clusters[0]}
    if isinstance(vcov, Spatial):
        return {"conley": asdict(vcov)}
    if vcov.name == "newey_west":
        return {vcov.name: {"time": vcov.time, "panel": vcov.panel, "lag": vcov.lag}}
    return {vcov.name: {"time": vcov.time, "lag": vcov.lag}}


def encode_ssc(ssc: Ssc) -> _Ssc:
    encoded: _Ssc = {
        "k_adj": ssc.k_adj,
        "k_fixef": ssc.k_fixef,
        "k_exact": ssc.k_exact,
        "g_adj": ssc.G_adj,
        "g_df": ssc.G_df,
    }
    if not ssc.vcov_fix:
        encoded["vcov_fix"] = False
    return encoded


def _encode_term(term: Term) -> _Term:
    return {"parts": list(map(_encode_part, term))}


def _encode_part(part: Part) -> _Part:
    encoded: _Part = {
        "column": part.column,
        "label": part.label,
        "coding": part.coding,
        "reference": None if part.reference is None else _encode_reference(part.reference),
    }
    if part.sources:
        encoded["sources"] = list(part.sources)
    if part.gives_way is not None:
        encoded["gives_way"] = _encode_reference(part.gives_way)
    if any(part.levels):
        bins, omit, keep = part.levels
        encoded["levels"] = {
            "bins": [{"name": name, "members": _encode_sets(members)} for name, members in bins],
            "omit": _encode_sets(omit),
            "keep": _encode_sets(keep),
        }
    return encoded


def _encode_sets(sets: tuple[LevelSet, ...]) -> list[dict[str, Any]]:
    def encode(own: LevelSet) -> dict[str, Any]:
        if not isinstance(own, Range):
            return {"level": own}
        return {"between": [min(max(end, -_ENDLESS), _ENDLESS) for end in own]}

    return list(map(encode, sets))


def _encode_reference(reference: Reference) -> _Reference:
    return reference.value if isinstance(reference, Rule) else {"level": reference}


def decode_model(formula: str, encoded: Any) -> Model:
    """The inverse of `encode_model`. Any other JSON raises a KeyError, TypeError or ValueError."""
    model = Model(
        formula=formula,
        outcome=text_of(encoded["outcome"]),
        intercept=of_type(bool, encoded["intercept"]),
        regressors=_decode_terms(encoded["regressors"]),
        endogenous=_decode_terms(encoded["endogenous"]),
        instruments=_decode_terms(encoded["instruments"]),
        effects=_decode_groupings(encoded["effects"]),
        derived={},
        settings=_decode_settings(encoded),
        offset=text_of(encoded["offset"]) if "offset" in encoded else None,
        effect_slopes=tuple(map(_decode_slope, of_type(list, encoded.get("slopes", [])))),
        staggered=_decode_staggered(encoded["staggered"]) if "staggered" in encoded else None,
    )
    derived = _derived_columns(model, texts_of(encoded.get("offset_columns", [])))
    for chooser in (model.settings.subset, model.settings.split):
        if chooser and (expression := chooser.variable.expression):
            derived[chooser.variable.name] = expression
    described = of_type(dict, encoded.get("learned", {}))
    learned = {text_of(call): _decode_basis(each) for call, each in described.items()}
    model = replace(model, derived=derived, learned=learned)
    _check_computable(model)
    return model


def _check_computable(model: Model) -> None:
    for name, expression in model.derived.items():
        if expression.has_lags and model.settings.panel is None:
            raise ValueError(f"it has no panel for {name!r:.60}")
        for column in (own for kind, own in expression.program if kind == "basis"):
            basis = model.learned.get(column.basis.call)
            if basis is None or column.place >= len(basis.columns):
                raise ValueError(f"it lacks what {name!r:.60} learned from the data")


def of_type(kind: type[_T], value: object) -> _T:
    if not isinstance(value, kind):
        raise TypeError(f"{value!r:.60} stands where a {kind.__name__} should")
    return value


def text_of(value: object) -> str:
    return check_unicode(of_type(str, value), "a name")


def texts_of(value: object) -> tuple[str, ...]:
    return tuple(map(text_of, of_type(list, value)))


def _one_of(choices: tuple[str, ...], value: object) -> Any:
    if value not in choices:
        raise ValueError(f"{value!r:.60} is not one of {', '.join(choices)}")
    return value


def _derived_columns(model: Model, offset_columns: tuple[str, ...]) -> dict[str, Expression]:
    """Compiles each computed column from its stored name, which is its arithmetic.

    The formula says only which names are the data's own. So it does not matter whether today's
    parser would spell a name as the one that fitted the model did.
    """
    stored = frozenset(parse(model.formula)[0].columns + offset_columns)
    derived = {}
    of_terms = (part.column for part in model.parts)
    of_effects = (*model.effect_columns, *model.slope_columns)
    for name in (model.outcome, *of_terms, *of_effects, *model.offsets, *model.timing_columns):
        if name in stored or name in derived:
            continue
        check_length(name, "name of a column")
        cursor = Cursor(name)
        derived[name] = read_expression(cursor)
        if cursor.peek().kind != "end" or not stored.issuperset(derived[name].columns):
            raise ValueError(f"its model has the column {name!r:.60}, which its formula lacks")
    return derived


def _decode_terms(encoded: Any) -> tuple[Term, ...]:
    terms = tuple(tuple(map(_decode_part, term["parts"])) for term in of_type(list, encoded))
    if not all(terms):
        raise ValueError("a term has no column")
    return terms


def _decode_part(encoded: Any) -> Part:
    reference, gives_way = encoded["reference"], encoded.get("gives_way")
    return Part(
        column=text_of(encoded["column"]),
        label=text_of(encoded["label"]),
        coding=_one_of(get_args(Coding), encoded["coding"]),
        reference=None if reference is None else _decode_reference(reference),
        gives_way=None if gives_way is None else _decode_reference(gives_way),
        sources=texts_of(encoded.get("sources", [])),
        levels=_decode_levels(encoded["levels"]) if "levels" in encoded else LevelChoice(),
    )


def _decode_levels(encoded: Any) -> LevelChoice:
    def one(own: Any) -> LevelSet:
        if "between" not in own:
            return _decode_level(own["level"])
        ends = _numbers_of(own["between"])
        return Range(*(end * math.inf if abs(end) >= _ENDLESS else end for end in ends))

    def sets(listed: object) -> tuple[LevelSet, ...]:
        return tuple(map(one, of_type(list, listed)))

    bins = (Bin(_decode_level(own["name"]), sets(own["members"])) for own in encoded["bins"])
    return LevelChoice(tuple(bins), sets(encoded["omit"]), sets(encoded["keep"]))


def _numbers_of(value: object) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or not all(
        isinstance(each, int | float) and abs(each) <= sys.float_info.max for each in value
    ):
        raise TypeError(f"{value!r:.60} stands where finite numbers should")
    return tuple(value)


def _decode_basis(encoded: Any) -> LearnedBasis:
    def piece(own: Any) -> Polynomial:
        return Polynomial(_numbers_of([own["origin"]])[0], _numbers_of(own["coefficients"]))

    def column(own: Any) -> Piecewise:
        decoded = Piecewise(_numbers_of(own["breaks"]), tuple(map(piece, own["pieces"])))
        if len(decoded.pieces) != len(decoded.breaks) + 1:
            raise ValueError("a basis does not have one more piece than it has breaks")
        return decoded

    columns = tuple(map(column, of_type(list, encoded["columns"])))
    if encoded["bounds"] is None:
        return LearnedBasis(columns)
    low, high = _numbers_of(encoded["bounds"])
    return LearnedBasis(columns, (low, high))


def _decode_reference(encoded: Any) -> Reference:
    if isinstance(encoded, str):
        return Rule(encoded)
    return _decode_level(encoded["level"])


def _decode_level(level: object) -> Level:
    return level if isinstance(level, int | float) else text_of(level)


def _decode_groupings(encoded: Any) -> tuple[Grouping, ...]:
    groupings = tuple(map(texts_of, of_type(list, encoded)))
    if not all(groupings):
        raise ValueError("an effect or a cluster variable has no column")
    return groupings


def _decode_slope(encoded: Any) -> EffectSlope:
    [effect] = _decode_groupings([encoded["effect"]])
    return EffectSlope(effect, text_of(encoded["column"]))


def _decode_staggered(encoded: Any) -> Staggered:
    def decode_bin(own: Any) -> TimeBin:
        return TimeBin(*(of_type(float, own[key]) for key in TimeBin._fields))

    return Staggered(
        cohort=text_of(encoded["cohort"]),
        period=text_of(encoded["period"]),
        references=tuple(of_type(float, time) for time in of_type(list, encoded["references"])),
        bins=tuple(map(decode_bin, of_type(list, encoded["bins"]))),
        shows_att=of_type(bool, encoded["shows_att"]),
    )


def _decode_settings(encoded: Any) -> Settings:
    weights = None
    if encoded["weights"] is not None:
        [(kind, column)] = of_type(dict, encoded["weights"]).items()
        weights = Weights(text_of(column), _one_of(("analytic", "frequency"), kind))
    references = of_type(dict, encoded["references"])
    limit, connected = encoded["memory_limit"], encoded.get("connected")
    return Settings(
        weights=weights,
        vcov=_decode_vcov(encoded["vcov"]),
        ssc=_decode_ssc(of_type(dict, encoded["ssc"])),
        drop_singletons=of_type(bool, encoded["drop_singletons"]),
        references={text_of(name): _decode_reference(each) for name, each in references.items()},
        solver=_one_of(get_args(Solver), encoded["solver"]),
        memory_limit=None if limit is None else of_type(int, limit),
        connected=None if connected is None else _one_of(get_args(Connected), connected),
        decomposed=texts_of(encoded.get("decomposed", [])),
        generalised=_decode_generalised(encoded) if "family" in encoded else None,
        subset=_decode_subset(encoded["condition"]) if "subset" in encoded else None,
        split=_decode_split(encoded["split"]) if "split" in encoded else None,
        panel=_decode_panel(encoded["panel"]) if "panel" in encoded else None,
    )


def _decode_subset(encoded: Any) -> Subset | None:
    if "polars" in encoded:
        return named_query(text_of(encoded["polars"]))
    return check_subset(text_of(encoded["formula"]))


def _decode_split(encoded: Any) -> Split:
    variable, level = read_column_or_arithmetic(text_of(encoded["by"]), "split"), encoded["level"]
    return Split(
        variable, of_type(bool, encoded["full"]), None if level is None else text_of(level)
    )


def _decode_panel(encoded: Any) -> Panel:
    if (step := encoded["step"]) is not None:
        [(unit, length)] = of_type(dict, step).items()
        if _numbers_of([length])[0] <= 0:
            raise ValueError("its panel's period has no length")
        step = {_one_of(("whole", "fraction", "nanoseconds", "days", "months"), unit): length}
    return Panel(text_of(encoded["unit"]), text_of(encoded["time"]), step)


def _decode_ssc(encoded: dict[str, Any]) -> Ssc:
    required = (encoded[key] for key in ("k_adj", "k_fixef", "k_exact", "g_adj", "g_df"))
    return replace(Ssc(*required), vcov_fix=encoded.get("vcov_fix", True))


def _decode_generalised(encoded: Any) -> Generalised:
    return Generalised(
        family=_one_of(get_args(Family), encoded["family"]),
        tolerance=of_type(float, encoded["convergence"]["tolerance"]),
        most_steps=of_type(int, encoded["convergence"]["most_steps"]),
        keep_separated=of_type(bool, encoded.get("keep_separated", False)),
    )


def _decode_vcov(encoded: Any) -> VarianceEstimator:
    if isinstance(encoded, str):
        return Independent(_one_of(("none", "iid", "hc0", "hc1", "hc2", "hc3"), encoded))
    [(name, value)] = of_type(dict, encoded).items()
    if name in ("crv1", "crv2", "crv3"):
        return Clustered(name, _decode_groupings(value if name == "crv1" else [value]))
    if name == "conley":
        lat, lon, cutoff = text_of(value["lat"]), text_of(value["lon"]), value["cutoff"]
        return Spatial(lat, lon, of_type(float, cutoff), _one_of(get_args(Kernel), value["kernel"]))
    panel, lag = of_type(dict, value).get("panel"), value["lag"]
    return Serial(
        name=_one_of(("newey_west", "driscoll_kraay"), name),
        time=text_of(value["time"]),
        panel=None if panel is None else text_of(panel),
        lag=None if lag is None else of_type(int, lag),
    )
