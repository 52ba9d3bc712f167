"""The command's arguments, and what they mean to `feols`."""

from __future__ import annotations

import argparse
import csv
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NoReturn

import fextx
from fextx._cli.questions import add_questions
from fextx._errors import FormulaError
from fextx._model.family import FAMILIES
from fextx._model.formula.dialects import advice_for_option, advice_for_value
from fextx._model.read_options import ReadOptions

_CLUSTERED = ("CRV1", "CRV2", "CRV3")
_OVER_TIME = ("NW", "DK")
_VCOV = ("iid", "hetero", "HC0", "HC1", "HC2", "HC3", *_CLUSTERED, *_OVER_TIME, "conley", "none")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_EXAMPLES = """examples:
  fextx fit pay.csv 'log(pay) ~ age + sex | occ + year' --cluster employee
  fextx fit pay.dta 'pay ~ age | occ' --ref occ=Clerk --levels occ.csv
  fextx fit trade.csv 'flow ~ rta | pair + year' --family poisson --cluster pair
  fextx fit 'parts/*.parquet' 'y ~ x | firm' --memory-limit 2GB --format json
  fextx components jobs.csv 'log(pay) ~ age | worker + firm + year' --se"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if advice := _advice(message):
            raise FormulaError(f"{message}. {advice}")
        raise FormulaError(f"{message}; see '{self.prog} --help'")


def _advice(message: str) -> str | None:
    """Our spelling of another program's flag or value, which argparse has refused."""
    if choice := re.match(r"argument --(family|vcov): invalid choice: '([^']*)'", message):
        return advice_for_value(choice[1], choice[2])
    flags = re.findall(r" --(\w+)", message) if message.startswith("unrecognized") else []
    if "exposure" in flags:
        return "Its logarithm is the offset: --offset 'log(pop)'."
    return advice_for_option("absorb") if "absorb" in flags else None


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fextx",
        description="Exact regression with very large fixed effects.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fextx {fextx.__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{fit,components,event-study,demo}"
    )
    fit = commands.add_parser(
        "fit",
        help="fit a model to a file",
        description="Fit a model to a file, and print the regression table.",
        usage="%(prog)s FILE [FILE ...] FORMULA [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    _add_input(fit, "y ~ x1 + x2 | firm + year")
    for add_group in (
        _add_model,
        _add_sample,
        _add_errors,
        add_questions,
        _add_output,
        _add_reading,
        _add_resources,
    ):
        add_group(fit)
    components = commands.add_parser(
        "components",
        help="decompose the outcome's variance into one or two effects",
        description="Estimate the effects' variances and covariance, corrected for their noise.",
        usage="%(prog)s FILE [FILE ...] FORMULA [options]",
        allow_abbrev=False,
    )
    _add_input(components, "pay ~ age | worker + firm + year")
    for add_group in (_add_components, _add_reading, _add_resources):
        add_group(components)
    study = commands.add_parser(
        "event-study",
        help="estimate the effects of a staggered treatment",
        description="Estimate a staggered treatment's effects by time since it began.",
        usage="%(prog)s FILE ... --outcome COL --unit COL --period COL --cohort COL [options]",
        allow_abbrev=False,
    )
    for add_group in (_add_files, _add_event_study, _add_reading):
        add_group(study)
    demo = commands.add_parser(
        "demo",
        help="fit a pay model to a simulated payroll",
        description="Simulate a payroll, and fit a pay model with an error for every level.",
        allow_abbrev=False,
    )
    demo.add_argument("--rows", type=_count, default=3_000_000, help="default: 3,000,000")
    demo.add_argument("--seed", type=int, default=2017, help="default: %(default)s")
    demo.add_argument("--threads", type=_count, metavar="N", help="default: every core")
    demo.set_defaults(format="text")
    return parser


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="Parquet, Arrow, CSV, TSV, Stata, SAS, SPSS or Excel; a glob; - for standard input",
    )


def _add_input(parser: argparse.ArgumentParser, example: str) -> None:
    _add_files(parser)
    parser.add_argument("formula", metavar="FORMULA", help=f"such as '{example}'")


def _add_aggregate(add: Callable[..., object]) -> None:
    add(
        "--aggregate",
        choices=["att", "period", "cohort", "cells"],
        help="average a staggered treatment's effects; csv and json then give only these",
    )


def _add_event_study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("event study").add_argument
    add("--outcome", metavar="COL", required=True, help="the outcome")
    add("--unit", metavar="COL", required=True, help="the units")
    add("--period", metavar="COL", required=True, help="the periods, which are numbers")
    add("--cohort", metavar="COL", required=True, help="the first treated period; empty if never")
    add(
        "--estimator",
        choices=["imputation", "saturated", "did2s", "twfe"],
        default="imputation",
        help="default: imputation",
    )
    add("--controls", metavar="TERMS", help="such as 'income | region^year'")
    add("--cluster", metavar="COL", help="default: the units")
    add("--weights", metavar="COL", help="a column of analytic weights")
    add("--subset", metavar="CONDITION", help="the rows to use, such as 'age >= 25'")
    add("--first", metavar="TIME", type=float, help="bin earlier times since treatment into this")
    add("--last", metavar="TIME", type=float, help="bin later ones into this")
    _add_aggregate(add)
    add("--format", choices=["text", "csv", "json"], default="text", help="default: text")
    add("--threads", metavar="N", type=_count, help="default: every core")


def _add_weights(add: Callable[..., object]) -> None:
    add("--weights", metavar="COL", help="a column of weights")
    add("--weights-type", choices=["aweights", "fweights"], help="analytic (default) or frequency")


def _add_components(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("components").add_argument
    add(
        "--of",
        metavar="EFFECT",
        action="append",
        help="an effect to decompose; may be given twice; default: the first two",
    )
    add("--leave-out", choices=["match", "row"], default="match", help="default: match")
    _add_weights(add)
    add("--se", action="store_true", help="add the leave-out estimates' standard errors")
    add(
        "--tolerance",
        type=float,
        metavar="SHARE",
        help="allow simulation, with 99%% of the estimates within this share, such as 0.02",
    )
    add("--seed", type=int, metavar="N", help="the seed of that simulation (default 0)")
    add(
        "--format",
        choices=["text", "csv", "json"],
        default="text",
        help="csv and json give the table at full precision",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--family", choices=FAMILIES, help="fit by maximum likelihood; default: least squares")
    add("--offset", metavar="EXPR", help="a column, or such as 'log(pop)', with a coefficient of 1")
    add("--iwls-tol", metavar="TOL", type=float, help="when the iteration stops; default: 1e-8")
    add("--iwls-maxiter", metavar="N", type=_count, help="when it is given up; default: 100")
    add(
        "--separation-check",
        action=argparse.BooleanOptionalAction,
        help="drop rows that are predicted perfectly, or else fail on them; default: drop",
    )
    _add_weights(add)
    add("--ref", metavar="COL=LEVEL", action="append", help="a reference level; may be repeated")
    add(
        "--ref-most-frequent",
        metavar="COL",
        action="append",
        help="take the most frequent level as the reference; may be repeated",
    )
    add("--fixef-rm", choices=["singleton", "none"], help="drop singletons (default) or keep them")
    add("--connected", choices=["largest", "leave_out"], help="keep only this connected set")


def _add_sample(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sample")
    add, splits = group.add_argument, group.add_mutually_exclusive_group()
    add("--subset", metavar="CONDITION", help="fit only such rows, as in 'age >= 25'")
    splits.add_argument("--split", metavar="COL", help="fit each value of a column apart")
    splits.add_argument("--fsplit", metavar="COL", help="the same, after the whole sample")
    add("--panel", metavar="UNIT,TIME", type=_pair, help="the columns for l(x), f(x) and d(x)")


def _add_errors(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("standard errors").add_argument
    add(
        "--vcov",
        metavar="NAME",
        type=lambda text: {name.lower(): name for name in _VCOV}.get(text.lower(), text),
        choices=_VCOV,
        help=f"{', '.join(_VCOV)}; default: iid, or CRV1 with --cluster",
    )
    add(
        "--cluster",
        metavar="COL",
        action="append",
        help="cluster on a column; a+b for two ways, a^b for their combination",
    )
    add("--time-id", metavar="COL", help="the period, for NW and DK")
    add("--panel-id", metavar="COL", help="the unit, for NW")
    add("--lag", metavar="N", type=int, help="the longest lag, for NW and DK")
    add("--lat", metavar="COL", help="the latitude in degrees, for conley")
    add("--lon", metavar="COL", help="the longitude in degrees, for conley")
    add("--cutoff", metavar="KM", type=float, help="how far rows are correlated, for conley")
    add("--kernel", choices=["uniform", "bartlett"], help="for conley; default: uniform")
    add("--no-vcov-fix", action="store_true", help="keep the covariance's negative eigenvalues")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--format",
        choices=["text", "csv", "json"],
        default="text",
        help="csv and json give the coefficients at full precision",
    )
    _add_aggregate(add)
    add(
        "--levels",
        metavar="OUT",
        help="write every level of every effect, with its error, as .csv, .tsv, .json or .parquet",
    )
    add(
        "--center",
        choices=["mean", "weighted"],
        help="measure the levels from their mean, or their mean over rows, not from a reference",
    )
    add(
        "--shrink",
        metavar="EFFECT",
        nargs="?",
        action="append",
        help="add the empirical Bayes estimates of an effect's levels, or of every effect's; may "
        "be repeated, and implies --center mean",
    )
    add("--no-joint", action="store_true", help="shrink each level by its own error alone")
    add("--no-level-errors", action="store_true", help="write only the levels' estimates")
    add(
        "--tolerance",
        type=float,
        metavar="SHARE",
        help="allow simulated errors of levels, 99%% of them within this share, such as 0.02",
    )
    add("--seed", type=int, metavar="N", help="the seed of that simulation (default 0)")
    add("--save", metavar="OUT", help="write the fit, for fextx.load")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (found from the file unless given)").add_argument
    add(
        "--separator",
        metavar="CHAR",
        type=lambda text: _SEPARATOR_NAMES.get(text, text),
        help="between cells: a character, tab or space",
    )
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--missing", metavar="TEXT", action="append", help="a missing value; may be repeated")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--header-line", metavar="N", type=_count, help="the line with the column names")
    add("--column-names", metavar="A,B,...", type=_names, help="for a file without a header")
    add("--last-line", metavar="N", type=_count, help="the table's last line, above any notes")
    add("--sheet", metavar="NAME", help="a workbook's sheet")


def _add_resources(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("resources").add_argument
    add("--threads", metavar="N", type=_count, help="default: every core")
    add(
        "--memory-limit",
        metavar="SIZE",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="such as 2GB; larger data is read in batches",
    )
    add("--stream", action="store_true", default=None, help="read in batches whatever the size")
    add("--solver", choices=["auto", "cholesky", "qr", "sparse", "iterative"], help="default: auto")


def _names(text: str) -> list[str]:
    """Separated by commas, with double quotes round one that holds a comma."""
    try:
        return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        raise argparse.ArgumentTypeError(f"{text!r} is not one line of names") from None


def _pair(text: str) -> list[str]:
    if len(names := _names(text)) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not two columns, as in firm,year")
    return names


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,15}|[0-9]{1,3}([,_][0-9]{3}){1,4}", text) or not text.strip(
        "0,_"
    ):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text.replace(",", ""))


def _shared_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of every command that reads a file."""
    options = _given(arguments, "weights", "weights_type")
    options |= _given(arguments, "threads", "memory_limit", "stream", "solver")
    if arguments.weights_type and not arguments.weights:
        raise FormulaError("--weights-type needs --weights")
    return {**options, "read_options": _read_options(arguments)}


def _read_options(arguments: argparse.Namespace) -> ReadOptions:
    return ReadOptions(**{field.name: vars(arguments)[field.name] for field in fields(ReadOptions)})


def event_study_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `event_study`."""
    return {
        "yname": arguments.outcome,
        "idname": arguments.unit,
        "tname": arguments.period,
        "gname": arguments.cohort,
        "xfml": arguments.controls,
        "window": (arguments.first, arguments.last),
        "read_options": _read_options(arguments),
        **_given(arguments, "estimator", "subset", "cluster", "weights", "threads"),
    }


def fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `feols` or `feglm`."""
    options = _shared_options(arguments) | _given(arguments, "fixef_rm", "connected")
    options |= _given(arguments, "subset", "split", "fsplit", "panel")
    generalised = ("family", "offset", "iwls_tol", "iwls_maxiter", "separation_check")
    for name, value in _given(arguments, *generalised).items():
        if arguments.family is None:
            raise FormulaError(f"--{name.replace('_', '-')} needs --family")
        options[name] = value
    if references := _references(arguments):
        options["ref"] = references
    if arguments.no_vcov_fix:
        options["ssc"] = fextx.ssc(vcov_fix=False)
    return {**options, **_vcov(arguments)}


def components_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `variance_components`."""
    own = _given(arguments, "of", "leave_out", "se", "tolerance", "seed")
    return _shared_options(arguments) | own


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """A flag that was not given leaves its default alone."""
    return {name: value for name in names if (value := vars(arguments)[name]) is not None}


def _references(arguments: argparse.Namespace) -> dict[str, object]:
    pairs: list[tuple[str, object]] = []
    for text in arguments.ref or ():
        column, equals, level = text.partition("=")
        if not (column.strip() and equals):
            raise FormulaError(f"--ref takes COL=LEVEL, not {text!r}")
        pairs.append((column.strip(), level))
    pairs += [(column, fextx.MOST_FREQUENT) for column in arguments.ref_most_frequent or ()]
    references = dict(pairs)
    for column, chosen in pairs:
        if references[column] != chosen:
            raise FormulaError(f"{column!r} is given two reference levels")
    return references


def _vcov(arguments: argparse.Namespace) -> dict[str, object]:
    name = arguments.vcov or ("CRV1" if arguments.cluster else "iid")
    timing = {k: v for k in ("time_id", "panel_id", "lag") if (v := vars(arguments)[k]) is not None}
    if arguments.cluster and name not in _CLUSTERED:
        raise FormulaError(f"--cluster goes with --vcov CRV1, CRV2 or CRV3, not {name}")
    if timing and name not in _OVER_TIME:
        raise FormulaError("--time-id, --panel-id and --lag go with --vcov NW or DK")
    spatial = _given(arguments, "lat", "lon", "cutoff", "kernel")
    if name == "conley":
        if not spatial.keys() >= {"lat", "lon", "cutoff"}:
            raise FormulaError("--vcov conley needs --lat, --lon and --cutoff")
        return {"vcov": name, "vcov_kwargs": spatial}
    if spatial:
        raise FormulaError("--lat, --lon, --cutoff and --kernel go with --vcov conley")
    if name in _CLUSTERED:
        if not arguments.cluster:
            raise FormulaError(f"--vcov {name} needs --cluster")
        return {"vcov": {name: "+".join(arguments.cluster)}}
    if name in _OVER_TIME:
        if "time_id" not in timing and arguments.panel is None:
            raise FormulaError(f"--vcov {name} needs --time-id, or --panel")
        return {"vcov": name, "vcov_kwargs": timing}
    return {"vcov": name}


def in_flags(message: str) -> str:
    """A message that names a read option as Python does, with the flag in its place."""

    def flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        # After a space, a value that starts with a dash would pass for another flag.
        return f"--{name.replace('_', '-')}{'=' if value[1:2] == '-' else ' '}{value}"

    message = message.replace("ReadOptions(column_names=[...])", "--column-names A,B,...")
    message = message.replace("panel=('firm', 'year')", "--panel firm,year")
    message = message.replace("panel=(unit, time)", "--panel UNIT,TIME")
    return re.sub(r"""ReadOptions\((\w+)=(\d+|'(?:[^'\\]|\\.)*'|"[^"]*")\)""", flag, message)
