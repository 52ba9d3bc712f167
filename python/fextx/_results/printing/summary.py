"""One fit's regression table, for a terminal and for a notebook."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from fextx._results.printing.generalised import family_facts, family_notes, likelihood_facts
from fextx._results.printing.kinds import as_generalised, as_linear
from fextx._results.printing.layout import align, counted, decimals_for, number, scale_of, wrap
from fextx._results.printing.samples import sample_facts
from fextx._results.printing.staggered import effect_facts, estimator_name, treatment_facts
from fextx._text import display_width, plain

if TYPE_CHECKING:
    import polars as pl

    from fextx._results.fit import BaseFit, Fit
    from fextx.results import HypothesisTest, IvDiagnostics, RankTest

_Fact: TypeAlias = tuple[str, str]

_HEADINGS = ("Term", "Estimate", "Std. error", "t", "P>|t|", "2.5%", "97.5%")
_MOST_NAMES = 10
_MOST_HTML_ROWS = 500
_LEAST_WIDTH = 78
_SCALED_BY_K = ("iid", "HC1", "CRV1", "NW", "DK", "Conley")
# Beyond this the crate leaves the CRV2 test of all slopes to wald_test, because of its cost.
_MOST_TESTED_BY_CRV2 = 64
_ERRORS = {
    "none": "not computed",
    "iid": "iid",
    "NW": "Newey-West",
    "DK": "Driscoll-Kraay",
}


def summary_text(fit: BaseFit) -> str:
    """The table in ASCII, apart from the user's own names."""
    above, below = list(_model_facts(fit)), list(_fit_facts(fit))
    table = _ruled(_coefficient_rows(fit))
    width = max(display_width(table[0]) if table else 0, _LEAST_WIDTH)
    indent = max(len(label) for label, _ in above + below) + 2
    lines = [*wrap(_formula(fit), width), ""]
    lines += [line for label, text in above for line in wrap(text, width, label, indent)]
    if table:
        lines += ["", *table]
    lines += [line for label, text in below for line in wrap(text, width, label, indent)]
    return "\n".join(lines)


def table_text(fit: BaseFit, tidy: pl.DataFrame) -> str:
    """Other estimates of the fit, in the columns of `tidy()`, laid out as its own are."""
    return "\n".join(_ruled(_written_rows(fit, tidy)))


def _ruled(rows: list[Sequence[str]]) -> list[str]:
    """No lines if there is only the heading."""
    if len(rows) < 2:
        return []
    heading, *lines = ("  ".join(row) for row in align(rows, ">"))
    rule = "-" * display_width(heading)
    return [heading, rule, *lines, rule]


def summary_html(fit: BaseFit) -> str:
    """The table with inline styles only, in the colours of the page around it."""

    def cell(tag: str, text: str, side: str, style: str = "") -> str:
        style = f"text-align:{side};padding:2px 10px;vertical-align:top;{style}"
        return f'<{tag} style="{style}">{html.escape(plain(text))}</{tag}>'

    def table(rows: Sequence[str], style: str = "") -> str:
        body = "".join(f'<tr style="background:none">{row}</tr>' for row in rows)
        style = f"border-collapse:collapse;table-layout:auto;margin:8px 0;{style}"
        return f'<table style="{style}">{body}</table>'

    def facts(pairs: list[_Fact]) -> str:
        muted = "font-weight:normal;opacity:0.7;white-space:nowrap;width:9em"
        return table([cell("th", a, "left", muted) + cell("td", b, "left") for a, b in pairs])

    def row(tag: str, cells: Sequence[str], style: str = "") -> str:
        numbers = (cell(tag, text, "right", f"white-space:nowrap;{style}") for text in cells[1:])
        return cell(tag, cells[0], "left", style) + "".join(numbers)

    headings, *rows = _coefficient_rows(fit)
    below = list(_fit_facts(fit))
    if len(rows) > _MOST_HTML_ROWS:
        rest = counted(len(rows) - _MOST_HTML_ROWS, "more term")
        below.insert(0, ("Not shown", f"{rest}, which tidy() and summary() give"))
    lines = [row("th", headings, "border-bottom:1px solid")]
    lines += [row("td", cells) for cells in rows[:_MOST_HTML_ROWS]]
    rules = "border-top:2px solid;border-bottom:2px solid;font-variant-numeric:tabular-nums"
    return as_notebook_html(
        f'<div style="font-weight:bold;padding:2px 10px">{html.escape(plain(_formula(fit)))}</div>'
        + facts(list(_model_facts(fit)))
        + (table(lines, rules) if rows else "")
        + facts(below)
    )


def as_notebook_html(body: str) -> str:
    """Keep a notebook from typesetting what lies between two dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _formula(fit: BaseFit) -> str:
    return " ".join(line.strip() for line in fit.spec.formula.splitlines())


def _written_rows(fit: BaseFit, tidy: pl.DataFrame) -> list[Sequence[str]]:
    names = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    values = list(zip(*(tidy[name].to_numpy().tolist() for name in names), strict=True))
    decimals = decimals_for((scale_of(*row[:2]) for row in values), significant=2, least=4)
    headings = list(_HEADINGS)
    if math.isinf(fit.inference.df):
        headings[3:5] = "z", "P>|z|"
    rows: list[Sequence[str]] = [headings]
    for term, (estimate, error, t, p, low, high) in zip(tidy["term"], values, strict=True):
        b, se, start, stop = (number(x, decimals, error) for x in (estimate, error, low, high))
        rows.append((plain(term), b, se, number(t, 2, 1.0), _p_value(p), start, stop))
    return [row[:2] for row in rows] if fit.inference.name == "none" else rows


def _coefficient_rows(fit: BaseFit) -> list[Sequence[str]]:
    rows = _written_rows(fit, fit.tidy())
    if fit.inference.term_df is not None:
        dfs = ["df", *(number(df, 1, 1.0) for df in fit.inference.term_df.values())]
        return [(*row[:4], df, *row[4:]) for row, df in zip(rows, dfs, strict=True)]
    return rows


def _p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, 3, 1.0)


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {rest:,} more" if rest > 0 else "")


def _model_facts(fit: BaseFit) -> Iterator[_Fact]:
    if glm := as_generalised(fit):
        yield from family_facts(glm)
    yield from treatment_facts(fit)
    yield from sample_facts(fit.spec, fit._state.model.settings.panel)
    yield "Observations", f"{fit.nobs:,}"
    if fit.n_levels:
        effects = [f"{name} ({counted(count, 'level')})" for name, count in fit.n_levels.items()]
        yield "Fixed effects", ", ".join(effects)
    if fit.spec.weights is not None:
        frequency = fit.spec.weights_type == "fweights"
        yield "Weights", f"{fit.spec.weights} ({'frequency' if frequency else 'analytic'})"
    if (linear := as_linear(fit)) and linear.iv:
        yield "Instrumented", _listed([name for name, _ in linear.iv.first_stage]) + " (2SLS)"
    yield "Standard errors", _errors(fit)
    if _uses_k(fit):
        nested = fit.inference.nested
        without = f", without {_listed(nested)} (nested in the clusters)" if nested else ""
        yield "Parameters", f"K = {fit.inference.k:,}{without}"


def _uses_k(fit: BaseFit) -> bool:
    """Whether K scales the errors, or gives t other degrees of freedom than the residuals have."""
    inference = fit.inference
    if inference.name == "none":
        return False
    is_scaled = inference.name in _SCALED_BY_K and fit.spec.ssc.k_adj
    return is_scaled or (not inference.clusters and inference.df not in (fit.df_resid, math.inf))


def _errors(fit: BaseFit) -> str:
    inference = fit.inference
    name: str = inference.name
    if name.startswith("CRV"):
        by = [f"{column} ({counted(count, 'cluster')})" for column, count in inference.clusters]
        return f"{name}, clustered by {' and '.join(by)}"
    if inference.cutoff is not None:
        return f"Conley, within {inference.cutoff:,g} km ({inference.kernel} kernel)"
    if inference.lag is not None:
        over = [f"{column} ({counted(count, 'period')})" for column, count in inference.clusters]
        return f"{_ERRORS.get(name, name)}, {counted(inference.lag, 'lag')} of {', '.join(over)}"
    return _ERRORS.get(name, f"{name}, robust to heteroskedasticity")


def test_text(test: HypothesisTest) -> str:
    def degrees(df: float) -> str:
        return f"{df:.0f}" if float(df).is_integer() else f"{df:.1f}"

    name = f"chi2({degrees(test.df_num)})"
    if test.df_denom is not None:
        name = f"F({degrees(test.df_num)}, {degrees(test.df_denom)})"
    return f"{name} = {number(test.statistic, 2, 1.0)}, {p_text(test.p_value)}"


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {_p_value(p)}"


def _rank_test(test: RankTest) -> str:
    return f"F = {number(test.statistic, 2, 1.0)}; underidentification {p_text(test.p_value)}"


def _instrument_facts(iv: IvDiagnostics, *, is_iid: bool) -> Iterator[_Fact]:
    """A test that assumes iid errors gives way to one under the fit's own, or else says so."""
    assumption = "" if is_iid else " (assumes iid errors)"
    for name, test in iv.first_stage[:_MOST_NAMES]:
        yield "First stage", f"{name}: {test_text(test)}"
    if iv.kleibergen_paap and not is_iid:
        yield "Kleibergen-Paap", _rank_test(iv.kleibergen_paap)
    elif iv.cragg_donald:
        yield "Cragg-Donald", _rank_test(iv.cragg_donald) + assumption
    if effective := iv.effective_f:
        own, least = (number(x, 2, 1.0) for x in (effective.statistic, effective.critical_value))
        yield "Effective F", f"{own}; critical value {least} for a bias under 10%"
    if iv.wu_hausman:
        yield "Wu-Hausman", test_text(iv.wu_hausman) + assumption
    if iv.hansen_j and not is_iid:
        yield "Hansen's J", test_text(iv.hansen_j)
    elif iv.sargan:
        yield "Sargan", test_text(iv.sargan) + assumption


def _why_untested(fit: BaseFit) -> str | None:
    """None if there is no slope, or one lacks an error, which the table shows by itself."""
    inference, errors = fit.inference, fit.se()
    if not errors.keys() - {"Intercept"} or any(map(math.isnan, errors.values())):
        return None
    if inference.name == "CRV2" and len(errors) > _MOST_TESTED_BY_CRV2:
        return f"over {_MOST_TESTED_BY_CRV2} terms under CRV2; use wald_test"
    if inference.name.startswith("CRV") and not inference.clipped:
        return "too few clusters inform them"
    return "their covariance is singular"


def _least_squares_facts(fit: Fit) -> Iterator[_Fact]:
    shares = {"": fit.r2, "adjusted ": fit.adj_r2, "within ": fit.r2_within}
    listed = [name + number(r2, 4, 1.0) for name, r2 in shares.items() if r2 is not None]
    yield "R-squared", ", ".join(listed)
    average = fit._residual_sd()
    sigma = math.sqrt(fit.sigma2) if average is None else average
    spread = number(sigma, decimals_for([sigma], significant=4, least=0), 0.0)
    spread += " at a weight of one" if average is None else ""
    yield "Residual s.d.", f"{spread} on {counted(fit.df_resid, 'degree')} of freedom"


def _fit_facts(fit: BaseFit) -> Iterator[_Fact]:
    if linear := as_linear(fit):
        yield from _least_squares_facts(linear)
    if glm := as_generalised(fit):
        yield from likelihood_facts(glm)
    if estimator_name(fit):
        yield from effect_facts(fit, test_text)
    elif fit.f_test and not math.isnan(fit.f_test.statistic):
        yield "All slopes zero", test_text(fit.f_test)
    elif reason := _why_untested(fit):
        yield "All slopes zero", f"not tested: {reason}"
    if linear and (iv := linear.iv):
        yield from _instrument_facts(iv, is_iid=fit.inference.name == "iid")
    for line, reason in enumerate(dropped_rows(fit)):
        yield "" if line else "Dropped rows", reason
    separated = glm.separated_terms if glm else []
    collinear = [term for term in fit.dropped_terms if term not in separated]
    kinds = {"collinear": collinear, "separated": separated}
    if listed := [f"{_listed(terms)} ({kind})" for kind, terms in kinds.items() if terms]:
        yield "Dropped terms", "; ".join(listed)
    for note in (*_notes(fit), *(family_notes(glm) if glm else ())):
        yield "Note", note
    for warning in _warnings(fit):
        yield "Warning", warning


def _gaps(fit: BaseFit, counts: Mapping[str, int], kind: str) -> list[str]:
    """The columns of a basis share their gaps, and are named once."""

    def whole(name: str) -> str:
        return re.sub(r"(?<=\))\[\d+\]$", "", name) if name in fit._state.model.derived else name

    return list(dict.fromkeys(f"{whole(name)} {kind} in {n:,}" for name, n in counts.items() if n))


def dropped_rows(fit: BaseFit) -> Iterator[str]:
    sample = fit.sample
    if sample.excluded:
        yield f"{sample.excluded:,} outside the {'subset' if fit.spec.sample is None else 'sample'}"
    if sample.incomplete:
        causes = [*_gaps(fit, sample.missing, "missing"), *_gaps(fit, sample.infinite, "infinite")]
        yield f"{sample.incomplete:,} incomplete: {_listed(causes)}"
    if sample.zero_weight:
        yield f"{sample.zero_weight:,} with zero weight"
    if sample.treated_throughout:
        yield f"{sample.treated_throughout:,} in cohorts that are treated throughout"
    if sample.without_controls:
        yield f"{sample.without_controls:,} without an untreated comparison"
    if sample.disconnected:
        kind = "largest" if fit.spec.connected == "largest" else "leave-one-out"
        yield f"{sample.disconnected:,} outside the {kind} connected set"
    if sample.singletons:
        yield counted(sample.singletons, "singleton")
    if sample.perfect_fit:
        yield f"{sample.perfect_fit:,} in levels that are fitted perfectly"
    if sample.separated:
        yield f"{sample.separated:,} separated"


def _notes(fit: BaseFit) -> Iterator[str]:
    if fit.components > 1:
        yield (
            f"The effects form {fit.components:,} disconnected components. "
            "Levels can be compared only within one."
        )
    groups = {effect: fit._state.core.level_groups(effect) for effect in fit.n_levels}
    # The components account for as many groups in any effect.
    groups = {name: count for name, count in groups.items() if count > fit.components}
    alone = [name for name, count in groups.items() if count == fit.n_levels[name]]
    if split := [f"{name} ({count:,})" for name, count in groups.items() if name not in alone]:
        yield f"Levels can be compared only within groups, in {_listed(split)}."
    if alone:
        yield (
            f"No two levels can be compared in {_listed(alone)}: the other effects can stand in "
            "for their differences. That does not affect the coefficients."
        )


def _warnings(fit: BaseFit) -> Iterator[str]:
    for warning in fit.warnings:
        if not warning.startswith("dropped as collinear"):  # those terms have a line of their own
            yield plain(warning)
