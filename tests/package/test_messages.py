"""Errors, warnings and progress show a user's text without letting it drive the terminal."""

import pickle

import numpy as np
import polars as pl
import pytest

import fextx
from fextx._model.options import Resources
from fextx._progress import Progress
from fextx._sources.files.part import MissingReaderError
from fextx._sources.files.paths import NoSuchFileError

NAME = "\x1b]0;title\x07\x9b\r\nforged\u2028\u202e"
SHOWN = r"\x1b]0;title\x07\x9b\r\nforged\u2028\u202e"
BROKEN = "a\ud800"


@pytest.fixture(scope="module")
def data():
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    cells = np.where(x > 0, NAME, "\x01")
    return pl.DataFrame({"y": y, "x": x, "s": cells, "up": x > 0, NAME: np.arange(60) % 3})


@pytest.mark.parametrize(
    "kind",
    [
        *(fextx.FormulaError, fextx.DataError, fextx.SolverError, fextx.ResourceError),
        *(fextx.FextxWarning, MissingReaderError, NoSuchFileError),
    ],
)
def test_every_class_spells_out_control_characters_and_pickles(kind):
    for error in (kind(NAME), pickle.loads(pickle.dumps(kind(NAME)))):
        assert type(error) is kind
        assert str(error) == error.args[0] == SHOWN


def test_a_warning_about_a_cell(data):
    with pytest.warns(fextx.FextxWarning) as seen:
        fextx.feols("y ~ up + s", data)
    assert SHOWN in str(seen[0].message)


def test_errors_of_the_extension_and_of_files(data, tmp_path):
    path = tmp_path / "\x1b[2J.parquet"
    path.write_bytes(b"PAR1 and no more")
    for call in (
        lambda: fextx.feols(f"y ~ x | `{NAME}`", data, ref={NAME: 9}),
        lambda: fextx.feols("y ~ x", path),
        lambda: fextx.load(path),
    ):
        with pytest.raises(fextx.FextxError) as caught:
            call()
        assert str(caught.value).isprintable() and r"\x1b" in str(caught.value)


def test_a_formulas_error_keeps_its_three_lines(data):
    with pytest.raises(fextx.FormulaError) as caught:
        fextx.feols("y ~ `\x1b\n` + ?", data)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        _, excerpt, caret = str(error).split("\n")
        assert excerpt.isprintable() and excerpt[len(caret) - 1] == "?"


def test_the_progress_line(capsys):
    with Progress(Resources(progress=True)) as (_, show):
        show(NAME)
    assert capsys.readouterr().err.endswith(SHOWN + "\n")


@pytest.mark.parametrize(
    "options",
    [
        {"fml": f"y ~ `{BROKEN}`"},
        {"fml": f"y ~ C(s, ref='{BROKEN}')"},
        {"ref": {BROKEN: 1}},
        {"ref": {"s": BROKEN}},
        {"ref": {"s": ("a", BROKEN)}},
        {"weights": BROKEN},
        {"vcov": {"CRV1": BROKEN}},
        {"vcov": "DK", "vcov_kwargs": {"time_id": BROKEN}},
        {"vcov": "NW", "vcov_kwargs": {"time_id": "x", "panel_id": BROKEN}},
    ],
    ids=ascii,
)
def test_half_a_surrogate_pair_in_a_model_is_refused(data, options):
    with pytest.raises(fextx.FormulaError, match="not valid Unicode"):
        fextx.feols(**{"fml": "y ~ s", "data": data, **options})


def test_half_a_surrogate_pair_in_a_restriction_is_refused(data):
    with pytest.raises(fextx.FormulaError, match="not valid Unicode"):
        fextx.feols("y ~ s", data).wald_test(f"s[T.{BROKEN}] = 0")
