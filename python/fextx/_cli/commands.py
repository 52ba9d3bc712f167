"""The commands. Each returns what it has for standard output."""

from __future__ import annotations

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import polars as pl

import fextx
from fextx import simulate
from fextx._cli import questions
from fextx._cli.arguments import components_options, event_study_options, fit_options
from fextx._cli.tables import as_csv, as_json, write_table
from fextx._errors import DataError, FormulaError
from fextx._messages import nearest
from fextx._model.formula import parse
from fextx._model.options import check_center, check_simulation
from fextx._results.fit import BaseFit
from fextx._results.printing.samples import sample_name
from fextx._results.printing.summary import dropped_rows, table_text
from fextx._results.ranking import shrinkage_columns
from fextx._sources.files import atomic
from fextx._sources.files.paths import find_files
from fextx._text import plain

_PAY_MODEL = "y ~ age + age2 + educ + sex*race | bureau + occ + year"
_SHRUNK = ("shrunk", "shrunk_sd", "reliability")
_LEVEL_SUFFIXES_REFUSED = (".xlsx", ".xls", ".dta", ".sav", ".gz", ".zip", ".arrow", ".feather")


def run_fit(arguments: argparse.Namespace) -> str:
    options = fit_options(arguments)
    _check_request(arguments)
    with ExitStack() as stack:
        sources = [stack.enter_context(_rereadable(name)) for name in arguments.files]
        _check_outputs(arguments, sources)
        data = sources[0] if len(sources) == 1 else sources
        estimator = fextx.feols if arguments.family is None else fextx.feglm
        result = estimator(arguments.formula, data, **options)
        fits: Sequence[BaseFit] = [result] if isinstance(result, BaseFit) else result
        _report_dropped_rows(fits)
        answers = questions.answer_each(fits, arguments)
        shown = questions.with_first_stages(fits) if arguments.first_stage else fits
        if arguments.levels is not None:
            levels = _levels(fits, arguments)
            draft = stack.enter_context(atomic(arguments.levels))
            write_table(levels, draft, Path(arguments.levels).suffix.lower())
        if arguments.save is not None:
            fits[0].save(arguments.save)
    if arguments.aggregate is not None:
        return _with_aggregates(
            fits, [fit.aggregate(arguments.aggregate) for fit in fits], arguments
        )
    if arguments.format == "text":
        return "\n".join(questions.as_text(fit, answers.get(fit, [])) for fit in shown)
    if arguments.first_stage or any(answers.values()):
        tables = (questions.as_table(fit, answers.get(fit, [])) for fit in shown)
        return _as_data(pl.concat(tables), arguments.format)
    return _as_data(result.tidy(), arguments.format)


def run_event_study(arguments: argparse.Namespace) -> str:
    with ExitStack() as stack:
        sources = [stack.enter_context(_rereadable(name)) for name in arguments.files]
        data = sources[0] if len(sources) == 1 else sources
        study = fextx.event_study(data, **event_study_options(arguments))
    _report_dropped_rows([study._fit])
    if arguments.aggregate is not None:
        return _with_aggregates([study._fit], [study.aggregate(arguments.aggregate)], arguments)
    return f"{study}\n" if arguments.format == "text" else _as_data(study.tidy(), arguments.format)


def _with_aggregates(
    fits: Sequence[BaseFit], tables: Sequence[pl.DataFrame], arguments: argparse.Namespace
) -> str:
    """As text each follows its fit's summary. As data they stand alone."""
    pairs = list(zip(fits, tables, strict=True))
    if arguments.format == "text":
        return "\n".join(f"{fit}\n\n{table_text(fit, table)}\n" for fit, table in pairs)
    if len(fits) == 1:
        return _as_data(tables[0], arguments.format)

    def named(fit: BaseFit, table: pl.DataFrame) -> pl.DataFrame:
        sample = [pl.lit(fit.spec.sample, pl.String).alias("sample")] if fit.spec.split else []
        return table.select(pl.lit(fit.spec.formula).alias("model"), *sample, pl.all())

    return _as_data(pl.concat(named(*pair) for pair in pairs), arguments.format)


def run_components(arguments: argparse.Namespace) -> str:
    options = components_options(arguments)
    _check_common_slips(arguments)
    with ExitStack() as stack:
        sources = [stack.enter_context(_rereadable(name)) for name in arguments.files]
        result = fextx.variance_components(
            arguments.formula, sources[0] if len(sources) == 1 else sources, **options
        )
    _report_dropped_rows([result.fit])
    return f"{result}\n" if arguments.format == "text" else _as_data(result.table, arguments.format)


def _as_data(table: pl.DataFrame, form: str) -> str:
    return as_json(table) if form == "json" else as_csv(table, for_terminal=sys.stdout.isatty())


def run_demo(arguments: argparse.Namespace) -> str:
    print(f"Simulating a payroll of {arguments.rows:,} rows...", file=sys.stderr)
    payroll = simulate.payroll(arguments.rows, seed=arguments.seed)
    started = time.perf_counter()
    fit = fextx.feols(
        _PAY_MODEL,
        payroll,
        vcov={"CRV1": "employee"},
        ref={"sex": "M", "race": "E", "bureau": fextx.MOST_FREQUENT, "occ": fextx.MOST_FREQUENT},
        threads=arguments.threads,
    )
    assert isinstance(fit, fextx.Fit)
    levels = fit.fixef(se=True)
    seconds = time.perf_counter() - started
    _report_dropped_rows([fit])
    lines = [
        str(fit).rstrip("\n"),
        "",
        f"The largest of the {levels.height:,} levels, as differences from each reference:",
        "",
        f"{'Effect':<8}{'Level':<8}{'Rows':>10}{'Estimate':>12}{'Std. error':>12}",
    ]
    for effect in levels.partition_by("effect"):
        largest = effect.sort("is_reference", "n", descending=True, maintain_order=True).head(4)
        for row in largest.iter_rows(named=True):
            numbers = (
                f"{'reference':>12}"
                if row["is_reference"]
                else f"{row['estimate']:>12.4f}{row['std_error']:>12.4f}"
            )
            lines.append(f"{row['effect']:<8}{row['level']:<8}{row['n']:>10,}{numbers}")
    lines += ["", f"The fit and every level's clustered error took {seconds:.2f} s."]
    return "\n".join(lines) + "\n"


def _report_dropped_rows(fits: Sequence[BaseFit]) -> None:
    for fit in fits:
        sample = fit.sample
        dropped = sample.rows - sample.used
        if dropped > sample.excluded:
            own = f" ({sample_name(fit.spec)})" if fit.spec.split else ""
            model = f"{fit.spec.formula}{own}: " if len(fits) > 1 else ""
            reasons = "; ".join(dropped_rows(fit))
            note = f"{model}dropped {dropped:,} of {sample.rows:,} rows ({reasons})"
            print(f"fextx: note: {plain(note)}", file=sys.stderr)


def _check_common_slips(arguments: argparse.Namespace) -> None:
    if "~" not in arguments.formula and any("~" in name[1:] for name in arguments.files):
        raise FormulaError(
            f"the formula comes after the file, in quotes: fextx {arguments.command} FILE 'y ~ x'"
        )
    has_draws = arguments.tolerance is not None or vars(arguments).get("wildboottest")
    if arguments.seed is not None and not has_draws:
        others = " or --wildboottest" if arguments.command == "fit" else ""
        raise FormulaError(f"--seed goes with --tolerance{others}")


def _check_request(arguments: argparse.Namespace) -> None:
    """Refuses before the fit what could otherwise be refused only after it."""
    _check_common_slips(arguments)
    models = parse(arguments.formula)
    if arguments.aggregate is not None and not all(model.staggered for model in models):
        raise FormulaError("--aggregate needs sunab(cohort, period) in the formula")
    questions.check_questions(arguments, [bool(model.endogenous) for model in models])
    if arguments.save is not None and len(models) > 1:
        raise FormulaError(f"--save takes one model, and the formula has {len(models)}")
    if arguments.save is not None and (arguments.split or arguments.fsplit):
        raise FormulaError("--save takes one model; choose its sample with --subset")
    if arguments.tolerance is not None and (arguments.levels is None or arguments.no_level_errors):
        raise FormulaError("--tolerance is for the standard errors that --levels writes")
    check_simulation(arguments.tolerance, arguments.seed or 0)
    if arguments.no_joint and not arguments.shrink:
        raise FormulaError("--no-joint goes with --shrink")
    if arguments.levels is None:
        for flag in ("no_level_errors", "center", "shrink"):
            if vars(arguments)[flag]:
                raise FormulaError(f"--{flag.replace('_', '-')} goes with --levels")
        return
    if arguments.shrink:
        effects = ["^".join(each) for model in models for each in model.effect_columns]
        slopes = [slope.name for model in models for slope in model.effect_slopes]
        _check_shrinking(arguments, effects + slopes)
    if not any(model.effects for model in models):
        raise FormulaError("--levels needs effects in the formula, as in 'y ~ x | firm'")
    if Path(arguments.levels).suffix.lower() in _LEVEL_SUFFIXES_REFUSED:
        raise FormulaError(f"--levels writes .csv, .tsv, .json or .parquet, not {arguments.levels}")


def _check_shrinking(arguments: argparse.Namespace, effects: Sequence[str]) -> None:
    if arguments.center == "weighted":
        raise FormulaError("--shrink measures the levels from their plain mean: use --center mean")
    if arguments.no_level_errors or arguments.vcov == "none":
        raise FormulaError("--shrink needs the levels' standard errors")
    for name in filter(None, arguments.shrink):
        if name not in effects and name.replace(":", "^") not in effects:
            hint = nearest(name, dict.fromkeys(effects))
            raise FormulaError(f"--shrink names {name!r}, which is not an effect. {hint}")


def _check_outputs(arguments: argparse.Namespace, sources: Sequence[str]) -> None:
    inputs = find_files(sources)
    taken: set[str] = set()
    for flag, name in (("--levels", arguments.levels), ("--save", arguments.save)):
        if name is None:
            continue
        path = os.path.realpath(os.path.expanduser(name))
        folder = os.path.dirname(path)
        if name == "-" or os.path.isdir(path) or name.endswith(("/", os.sep)):
            raise DataError(f"{flag} needs a file's name, not {name!r}")
        if path in taken:
            raise DataError(f"--levels and --save both name {name}")
        taken.add(path)
        if os.path.exists(name) and not os.path.isfile(name):
            continue  # a pipe or a device
        if not os.path.isdir(folder):
            raise DataError(f"{flag} {name}: there is no folder {folder}")
        if os.path.exists(path):
            if _is_open_as(path, 0) or any(os.path.samefile(path, file.path) for file in inputs):
                raise DataError(f"{flag} {name} would overwrite the input; choose another name")
            if _is_open_as(path, 1):
                raise DataError(f"{flag} {name} is also the standard output; choose another name")
        if not os.access(folder, os.W_OK) or (
            os.path.exists(path) and not os.access(path, os.W_OK)
        ):
            raise DataError(f"{flag} {name}: permission to write it is denied")


def _is_open_as(path: str, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(descriptor))
    except OSError:
        return False


@contextmanager
def _rereadable(name: str) -> Iterator[str]:
    """The name itself, or that of a temporary copy of a pipe: the rows are read several times."""
    if name != "-" and not Path(name).is_fifo():
        yield name
        return
    with tempfile.TemporaryDirectory(prefix="fextx-") as folder:
        copy = os.path.join(folder, "input")
        with open(copy, "wb") as out, ExitStack() as stack:
            pipe = sys.stdin.buffer if name == "-" else stack.enter_context(open(name, "rb"))
            shutil.copyfileobj(pipe, out)
        try:
            yield copy
        except DataError as error:
            shown = "standard input" if name == "-" else name
            raise DataError(str(error).replace(copy, shown)) from error


def _levels(fits: Sequence[BaseFit], arguments: argparse.Namespace) -> pl.DataFrame:
    def table(fit: BaseFit) -> pl.DataFrame:
        se = not arguments.no_level_errors and arguments.vcov != "none"
        center = check_center("mean" if arguments.shrink else arguments.center)
        seed = arguments.seed or 0
        tolerance = arguments.tolerance if se else None
        levels = fit.fixef(se=se, center=center, tolerance=tolerance, seed=seed)
        return levels.hstack(_shrunk(fit, arguments)) if arguments.shrink else levels

    def keys(fit: BaseFit) -> list[pl.Expr]:
        sample = [pl.lit(fit.spec.sample, pl.String).alias("sample")] if fit.spec.split else []
        return [pl.lit(fit.spec.formula).alias("model"), *sample]

    if len(fits) == 1 and fits[0].spec.split is None:
        return table(fits[0])
    return pl.concat(table(fit).select(*keys(fit), pl.all()) for fit in fits if fit.spec.effects)


def _shrunk(fit: BaseFit, arguments: argparse.Namespace) -> pl.DataFrame:
    """Further columns for `fixef()`, which are null at the effects that were not named."""
    parts = []
    for effect, count in fit.n_levels.items():
        if not any(
            not name or effect in (name, name.replace(":", "^")) for name in arguments.shrink
        ):
            parts.append(pl.DataFrame(schema=dict.fromkeys(_SHRUNK, pl.Float64)).clear(count))
            continue
        joint, seed = not arguments.no_joint, arguments.seed or 0
        shrinkage = fit.shrink(effect, joint=joint, tolerance=arguments.tolerance, seed=seed)
        parts.append(shrinkage_columns(shrinkage)[1].select(_SHRUNK))
        note = (
            f"the true effects of {effect} have a variance of {shrinkage.variance:.4g}, and their "
            f"estimates one of {shrinkage.raw_variance:.4g}"
        )
        print(f"fextx: note: {plain(note)}", file=sys.stderr)
    return pl.concat(parts)
