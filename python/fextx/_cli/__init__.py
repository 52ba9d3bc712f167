"""The `fextx` command. Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from fextx._cli.arguments import build_parser, in_flags
from fextx._cli.commands import run_components, run_demo, run_event_study, run_fit
from fextx._errors import FextxError, FextxWarning, FormulaError, SolverError
from fextx._text import plain

# The last two are what a shell reports for a process that SIGINT or SIGPIPE has ended.
_FAILED, _BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", FextxWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", str(message))
            status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _abandon_output()
        return _PIPE_CLOSED
    except FextxError as error:
        # Under its first line, a formula's error draws the formula with a caret.
        message = str(error).partition("\n")[0] if isinstance(error, FormulaError) else str(error)
        _report("error", message)
        return _FAILED if isinstance(error, SolverError) else _BAD_INPUT
    except MemoryError:
        _report("error", "out of memory; --memory-limit makes the fit read its rows in batches")
        return _FAILED
    except OSError as error:
        _report(
            "error", f"cannot write {error.filename or 'the output'}: {error.strerror or error}"
        )
        _abandon_output()
        return _FAILED
    return status


def _run(argv: Sequence[str] | None) -> int:
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit:  # after --help or --version
        return 0
    commands = {
        "fit": run_fit,
        "components": run_components,
        "event-study": run_event_study,
        "demo": run_demo,
    }
    result = commands[arguments.command](arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        if arguments.format == "text":
            sys.stdout.reconfigure(errors="backslashreplace")
        else:
            sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(result)
    return 0


def _report(kind: str, message: str) -> None:
    print(f"fextx: {kind}: {plain(in_flags(message))}", file=sys.stderr)


def _abandon_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
