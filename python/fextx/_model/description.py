"""One model in full. Every way of fitting builds this, and a fit keeps it.

`encoding` lays it out for the extension and for a saved file.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Final, Literal, NamedTuple, TypeAlias

from fextx._errors import FormulaError
from fextx._messages import check_choice
from fextx._model.formula.arithmetic import Expression
from fextx._model.formula.literals import Level, LevelChoice
from fextx._model.formula.models import EffectSlope, ModelFormula
from fextx._model.formula.sunab import Staggered
from fextx._model.piecewise import Learned
from fextx._model.samples import Panel, Split, Subset

Solver: TypeAlias = Literal["auto", "cholesky", "qr", "sparse", "iterative"]
Connected: TypeAlias = Literal["largest", "leave_out"]
Family: TypeAlias = Literal["poisson", "logit", "probit", "negbin", "gamma", "gaussian"]
Kernel: TypeAlias = Literal["uniform", "bartlett"]
Coding: TypeAlias = Literal["numeric", "treatment", "full", "indicator"]


class Rule(enum.Enum):
    """A way to choose a level without naming it."""

    FIRST = "first"
    MOST_FREQUENT = "most_frequent"

    def __repr__(self) -> str:
        return "fextx.MOST_FREQUENT" if self is Rule.MOST_FREQUENT else super().__repr__()


MOST_FREQUENT: Final = Rule.MOST_FREQUENT
# Dates, and the levels of a combined effect, go by their text.
Reference: TypeAlias = Rule | Level


class Part(NamedTuple):
    """One column of a term, and how it is coded.

    Attributes:
        label: How the names of coefficients spell the column, such as "C(year)".
        coding: "numeric" gives x; "treatment" f[T.a], without the reference; "full" f[a]; and
            "indicator" f::a, without `reference` if there is one.
        reference: Overrides the model's reference for the column.
        gives_way: Failing any reference, the level that goes first if regressors are collinear.
        sources: The data's columns that `column` was computed from. Only instruments need them.
        levels: The bins, further references and kept levels of an indicator.
    """

    column: str
    label: str
    coding: Coding
    reference: Reference | None = None
    gives_way: Reference | None = None
    sources: tuple[str, ...] = ()
    levels: LevelChoice = LevelChoice()

    @property
    def has_levels(self) -> bool:
        return self.coding != "numeric"


# The product of its parts.
Term: TypeAlias = tuple[Part, ...]
# Its levels are the combinations of the values of these columns.
Grouping: TypeAlias = tuple[str, ...]


@dataclass(frozen=True)
class Weights:
    column: str
    kind: Literal["analytic", "frequency"]


@dataclass(frozen=True)
class Independent:
    """Standard errors that take the rows to be independent, or no errors."""

    name: Literal["none", "iid", "hc0", "hc1", "hc2", "hc3"]

    @property
    def columns(self) -> tuple[str, ...]:
        return ()


@dataclass(frozen=True)
class Clustered:
    """Only "crv1" takes several cluster variables."""

    name: Literal["crv1", "crv2", "crv3"]
    clusters: tuple[Grouping, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for cluster in self.clusters for column in cluster)


@dataclass(frozen=True)
class Serial:
    """Standard errors that allow for correlation over time. Only "newey_west" has a `panel`."""

    name: Literal["newey_west", "driscoll_kraay"]
    time: str
    panel: str | None
    lag: int | None

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.time,) if self.panel is None else (self.time, self.panel)


@dataclass(frozen=True)
class Spatial:
    """Conley's errors, from columns of degrees and a cutoff in kilometres."""

    lat: str
    lon: str
    cutoff: float
    kernel: Kernel

    @property
    def columns(self) -> tuple[str, ...]:
        return self.lat, self.lon


VarianceEstimator: TypeAlias = Independent | Clustered | Serial | Spatial


@dataclass(frozen=True)
class Ssc:
    """Small-sample corrections, as `fextx.ssc` makes them."""

    k_adj: bool = True
    k_fixef: Literal["nonnested", "full", "none"] = "nonnested"
    k_exact: bool = True
    G_adj: bool = True
    G_df: Literal["min", "conventional"] = "min"
    vcov_fix: bool = True

    def __post_init__(self) -> None:
        for name in ("k_adj", "k_exact", "G_adj", "vcov_fix"):
            if not isinstance(getattr(self, name), bool):
                raise FormulaError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        check_choice("k_fixef", self.k_fixef, ("nonnested", "full", "none"))
        check_choice("G_df", self.G_df, ("min", "conventional"))


@dataclass(frozen=True)
class Generalised:
    """A model's family, and when its iteration stops."""

    family: Family
    tolerance: float
    most_steps: int
    keep_separated: bool = False


@dataclass(frozen=True)
class Settings:
    """What the options say of a model, as against what its formula says.

    Attributes:
        references: By column, or by the name of a combined effect.
        memory_limit: The bytes that the sums and the solver may take.
        decomposed: The effects whose variance is wanted, which then decide the leave-one-out set.
    """

    weights: Weights | None = None
    vcov: VarianceEstimator = field(default_factory=lambda: Independent("iid"))
    ssc: Ssc = field(default_factory=Ssc)
    drop_singletons: bool = True
    references: Mapping[str, Reference] = field(default_factory=dict)
    solver: Solver = "auto"
    memory_limit: int | None = None
    connected: Connected | None = None
    generalised: Generalised | None = None
    decomposed: tuple[str, ...] = ()
    subset: Subset | None = None
    split: Split | None = None
    panel: Panel | None = None

    @property
    def weight_columns(self) -> tuple[str, ...]:
        return () if self.weights is None else (self.weights.column,)

    def sampled(self, formula: ModelFormula) -> ModelFormula:
        """The formula, with the columns that choose its rows."""
        if self.subset is None and self.split is None:
            return formula
        subset, split = (each.variable if each else None for each in (self.subset, self.split))
        return replace(formula, subset=subset, split=split)


@dataclass(frozen=True)
class Model:
    """One outcome, with its terms coded.

    Attributes:
        formula: The text that a result shows.
        intercept: Ignored when there are `effects`, which are those with intercepts.
        derived: The columns to compute, by the names that the other attributes give them.
        learned: What their bases took from the rows.
    """

    formula: str
    outcome: str
    intercept: bool
    regressors: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    effects: tuple[Grouping, ...]
    derived: Mapping[str, Expression]
    settings: Settings
    offset: str | None = None
    effect_slopes: tuple[EffectSlope, ...] = ()
    staggered: Staggered | None = None
    learned: Learned = field(default_factory=dict)

    @property
    def slopes(self) -> tuple[Term, ...]:
        """The terms that get coefficients."""
        return self.regressors + self.endogenous

    @property
    def parts(self) -> list[Part]:
        return [part for term in self.slopes + self.instruments for part in term]

    @property
    def offsets(self) -> tuple[str, ...]:
        return () if self.offset is None else (self.offset,)

    @property
    def timing_columns(self) -> tuple[str, ...]:
        """The cohort and the period of a staggered treatment."""
        return () if self.staggered is None else (self.staggered.cohort, self.staggered.period)

    @property
    def effect_columns(self) -> list[str]:
        effects = (*self.effects, *(slope.effect for slope in self.effect_slopes))
        return [column for effect in effects for column in effect]

    @property
    def slope_columns(self) -> list[str]:
        """The numbers that the effects have slopes on."""
        return [slope.column for slope in self.effect_slopes]

    @property
    def effect_names(self) -> tuple[str, ...]:
        return (*map("^".join, self.effects), *(slope.name for slope in self.effect_slopes))

    def with_settings(self, settings: Settings) -> Model:
        return replace(self, settings=settings)

    def with_parts(self, change: Callable[[Part], Part]) -> Model:
        def changed(terms: Iterable[Term]) -> tuple[Term, ...]:
            return tuple(tuple(map(change, term)) for term in terms)

        return replace(
            self,
            regressors=changed(self.regressors),
            endogenous=changed(self.endogenous),
            instruments=changed(self.instruments),
        )
