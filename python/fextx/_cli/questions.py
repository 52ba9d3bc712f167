"""The flags of `fextx fit` that ask more of a fit than its table, and their answers."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from fextx._errors import DataError, FormulaError
from fextx._results.fit import BaseFit, Fit
from fextx._results.printing.layout import wrap
from fextx._results.printing.samples import sample_name
from fextx._results.printing.summary import p_text, test_text
from fextx._text import plain
from fextx.results import HypothesisTest

_WIDTH, _INDENT = 78, 17
_NUMBERS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


@dataclass(frozen=True)
class Answer:
    """`rows` are its numbers under the names of `tidy()`'s columns, and `text` says the same."""

    method: str
    label: str
    question: str
    text: str
    rows: Sequence[dict[str, Any]]


def add_questions(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("further inference").add_argument
    add(
        "--test",
        metavar="RESTRICTION",
        action="append",
        help="a Wald test of such as 'x1 = x2', or of a factor; repeat it for a joint test",
    )
    add("--test-pattern", metavar="REGEX", help="add to that test all the terms that match")
    add(
        "--contrast",
        metavar="TEXT",
        action="append",
        help="a function of the terms, such as 'x1 / x2', by the delta method; may be repeated",
    )
    add(
        "--wildboottest",
        metavar="PARAM",
        action="append",
        help="the wild cluster bootstrap of a term or a restriction; may be repeated",
    )
    add("--reps", metavar="N", type=int, help="its draws, which --seed fixes; default: 9999")
    add("--boot-weights", choices=["rademacher", "webb"], help="its weights; default: rademacher")
    add("--first-stage", action="store_true", help="give the first stages too")
    add("--anderson-rubin", action="store_true", help="the test and set for weak instruments")


def check_questions(arguments: argparse.Namespace, instrumented: Sequence[bool]) -> None:
    """Refuses before the fit what no fit could answer. `instrumented` is by model."""
    asks = (arguments.test, arguments.test_pattern, arguments.contrast, arguments.wildboottest)
    if arguments.aggregate is not None and any(asks):
        raise FormulaError(
            "--aggregate goes without tests and contrasts, which may name ATT themselves"
        )
    if not arguments.wildboottest:
        if arguments.reps is not None or arguments.boot_weights:
            raise FormulaError("--reps and --boot-weights go with --wildboottest")
    elif arguments.family or any(instrumented):
        raise FormulaError("--wildboottest needs least squares, without a family or instruments")
    elif not arguments.cluster or arguments.vcov not in (None, "CRV1"):
        raise FormulaError("--wildboottest needs --cluster, with CRV1 errors")
    if (arguments.first_stage or arguments.anderson_rubin) and not all(instrumented):
        raise FormulaError("--first-stage and --anderson-rubin need instruments, as in '| d ~ z'")


def with_first_stages(fits: Sequence[BaseFit]) -> list[BaseFit]:
    """Each fit after its first stages."""
    return [each for fit in fits if isinstance(fit, Fit) for each in (*fit.first_stage(), fit)]


def answer_each(
    fits: Sequence[BaseFit], arguments: argparse.Namespace
) -> dict[BaseFit, list[Answer]]:
    """Among several fits, an error names the one that cannot answer."""
    found = {}
    for fit in fits:
        try:
            found[fit] = list(_answers(fit, arguments))
        except (FormulaError, DataError) as error:
            if len(fits) == 1:
                raise
            sample = f" ({sample_name(fit.spec)})" if fit.spec.split else ""
            raise type(error)(f"{fit.spec.formula}{sample}: {error}") from error
    return found


def _answers(fit: BaseFit, arguments: argparse.Namespace) -> Iterator[Answer]:
    restrictions, pattern = arguments.test or [], arguments.test_pattern
    if restrictions or pattern is not None:
        test = fit.wald_test(*restrictions, pattern=pattern)
        question = ", ".join(restrictions if pattern is None else [*restrictions, pattern])
        yield Answer("wald_test", "Wald test", question, test_text(test), [_row(test)])
    for function in arguments.contrast or ():
        found = fit.contrast(function)
        text = f"{found.estimate:.6g} (std. error {found.std_error:.6g}), {p_text(found.p_value)}"
        text += f", 95% interval {_interval(found.conf_low, found.conf_high)}"
        yield Answer("contrast", "Contrast", function, text, [asdict(found)])
    if not isinstance(fit, Fit):
        return
    for param in arguments.wildboottest or ():
        yield _bootstrap(fit, param, arguments)
    if arguments.anderson_rubin:
        yield _anderson_rubin(fit)


def _bootstrap(fit: Fit, param: str, arguments: argparse.Namespace) -> Answer:
    given = {"reps": arguments.reps, "weights_type": arguments.boot_weights, "seed": arguments.seed}
    test = fit.wildboottest(param, **{name: own for name, own in given.items() if own is not None})
    draws = f"all {test.reps:,} patterns" if test.enumerated else f"{test.reps:,} draws"
    text = f"t = {test.statistic:.2f}, {p_text(test.p_value)}"
    text += f", 95% interval {_interval(test.conf_low, test.conf_high)}, from {draws}"
    return Answer("wildboottest", "Wild bootstrap", param, text, [asdict(test)])


def _anderson_rubin(fit: Fit) -> Answer:
    test = fit.anderson_rubin()
    text, intervals = test_text(test), test.intervals or []
    if test.intervals is not None:
        text += f", 95% set {' and '.join(_interval(*ends) for ends in intervals) or 'empty'}"
    rows = [{**_row(test), "conf_low": low, "conf_high": high} for low, high in intervals]
    names = ", ".join(name for name, _ in fit.iv.first_stage) if fit.iv else ""
    return Answer("anderson_rubin", "Anderson-Rubin", names, text, rows or [_row(test)])


def _row(test: HypothesisTest) -> dict[str, Any]:
    return {"statistic": test.statistic, "p_value": test.p_value}


def _interval(low: float, high: float) -> str:
    return f"[{low:.6g}, {high:.6g}]"


def as_text(fit: BaseFit, found: Sequence[Answer]) -> str:
    lines = [str(fit).rstrip("\n")]
    for answer in found:
        lines += wrap(f"{plain(answer.question)}: {answer.text}", _WIDTH, answer.label, _INDENT)
    return "\n".join(lines) + "\n"


def as_table(fit: BaseFit, found: Sequence[Answer]) -> pl.DataFrame:
    """The coefficients and then the answers, each row with its `model`, `outcome` and `method`."""
    rows = [{"method": "coefficient", **row} for row in fit.tidy().iter_rows(named=True)]
    for answer in found:
        rows += [{"method": answer.method, "term": answer.question, **row} for row in answer.rows]
    names: dict[str, str | None] = {"model": fit.spec.formula, "outcome": fit.spec.outcome}
    if fit.spec.split is not None:
        names["sample"] = fit.spec.sample
    texts = dict.fromkeys((*names, "method", "term"), pl.String)
    schema: dict[str, Any] = {**texts, **dict.fromkeys(_NUMBERS, pl.Float64)}
    return pl.DataFrame([{**names, **row} for row in rows], schema)
