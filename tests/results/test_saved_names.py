"""A saved fit keeps the names that it was fitted under, however the parser spells them today."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fextx
from fextx._model.encoding import encode_model
from fextx._model.formula import arithmetic, models

FOLDER = Path(__file__).parents[1] / "saved" / "version-1"
ROWS = pl.read_parquet(FOLDER / "rows.parquet").with_columns(pl.col("z").alias("log(w)"))


@pytest.fixture
def respell(monkeypatch):
    """Makes the parser print arithmetic without spaces."""
    spelling = arithmetic._Spelling

    def start():
        models._parse.cache_clear()
        monkeypatch.setattr(
            arithmetic, "_Spelling", lambda text, rank: spelling(text.replace(" ", ""), rank)
        )
        assert list(models.parse("y ~ I(x ** 2)")[0].derived) == ["I(x**2)"]

    yield start
    models._parse.cache_clear()


def assert_answers(fit, text, predictions):
    assert str(fit) == text
    assert np.isfinite(predictions).sum() > 100
    np.testing.assert_array_equal(fit.predict(ROWS), predictions)


def test_a_released_file_opens_whole(respell):
    before = fextx.load(FOLDER / "robust.fextx")
    text, predictions = str(before), before.predict(ROWS)
    respell()
    loaded = fextx.load(FOLDER / "robust.fextx")
    assert_answers(loaded, text, predictions)
    assert loaded.wald_test("I(x**2) = 0") == before.wald_test("I(x ** 2) = 0")
    assert "Square" in fextx.etable(loaded, type="text", labels={"I(x**2)": "Square"})


@pytest.mark.parametrize(
    "formula",
    [
        "I(y + 1) ~ I(x*z) + I(sex == 'F') | I(region // 10)",
        "y ~ C(region % 3) + i(year > 2002, x - 1e-7)",
        "y ~ `log(w)` + I(`log(w)` ** 2) | year | I(d / 2) ~ I(y2 + x)",
    ],
)
def test_every_kind_of_computed_column_is_found_again(formula, respell, tmp_path):
    fit = fextx.feols(formula, ROWS)
    text, predictions, pickled = str(fit), fit.predict(ROWS), pickle.dumps(fit)
    fit.save(tmp_path / "fit")
    respell()
    assert_answers(fextx.load(tmp_path / "fit"), text, predictions)
    assert_answers(pickle.loads(pickled), text, predictions)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.fextx")), ids=lambda path: path.stem)
def test_a_model_is_written_as_the_release_wrote_it(path):
    with zipfile.ZipFile(path) as archive:
        written = json.loads(archive.read("manifest.json"))["model"]
    assert encode_model(fextx.load(path)._state.model) == written
