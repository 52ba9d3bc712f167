"""A saved fit answers as the original did, and a bad file gets a clear error."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from same_fit import MODELS, assert_same_fit, untidy_panel

import fextx

FRAME = untidy_panel(900)


@pytest.fixture
def saved(tmp_path):
    fextx.feols("y ~ x + sex | firm + year", FRAME).save(tmp_path / "fit")
    return tmp_path / "fit"


def rewrite(path, estimates=lambda content: content, **changes):
    with zipfile.ZipFile(path) as archive:
        manifest, content = json.loads(archive.read("manifest.json")), archive.read("fit.bin")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({**manifest, **changes}))
        archive.writestr("fit.bin", estimates(content))


@pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
@pytest.mark.parametrize("model", MODELS)
def test_a_loaded_fit_prints_tabulates_and_predicts(model, tmp_path):
    formula, options = MODELS[model]
    fit = fextx.feols(formula, FRAME, **options)
    fit = fit[-1] if isinstance(fit, fextx.Fits) else fit
    fit.fixef(se=True)
    fit.save(tmp_path / "fit")
    loaded = fextx.load(tmp_path / "fit")
    assert_same_fit(loaded, fit)
    assert (str(loaded), loaded.spec, loaded.iv) == (str(fit), fit.spec, fit.iv)
    np.testing.assert_array_equal(loaded.predict(FRAME), fit.predict(FRAME))
    term = next(iter(fit.coef()))
    assert loaded.wald_test(f"{term} = 1") == fit.wald_test(f"{term} = 1")


@pytest.mark.parametrize(
    "ask",
    [
        fextx.Fit.resid,
        fextx.Fit.predict,
        fextx.Fit.leverage,
        lambda fit: fit.with_vcov("hetero"),
        lambda fit: fit.with_vcov({"CRV1": "firm"}),
    ],
)
def test_what_needs_the_rows_says_so(ask, saved):
    with pytest.raises(fextx.DataError, match="rows"):
        ask(fextx.load(saved))


def test_the_files_size_does_not_follow_the_rows(saved, tmp_path):
    fextx.feols("y ~ x + sex | firm + year", untidy_panel(90_000)).save(tmp_path / "long")
    assert (tmp_path / "long").stat().st_size < 1.3 * saved.stat().st_size


def test_a_loaded_fit_never_takes_a_column_for_the_expression_of_it(tmp_path):
    fextx.ols(FRAME, y="y", x=[pl.col("pay").log()]).save(tmp_path / "same name")
    with pytest.raises(fextx.DataError, match="alias"):
        fextx.load(tmp_path / "same name").predict(FRAME)
    logged = pl.col("pay").log().alias("logged")
    fit = fextx.ols(FRAME, y="y", x=[logged])
    fit.save(tmp_path / "alias")
    predicted = fextx.load(tmp_path / "alias").predict(FRAME.select(logged))
    np.testing.assert_array_equal(predicted, fit.predict(FRAME))


def test_a_truncated_file_is_refused(saved):
    whole = saved.read_bytes()
    for length in range(50, len(whole), len(whole) // 20):
        saved.write_bytes(whole[:length])
        with pytest.raises(fextx.DataError, match="truncated"):
            fextx.load(saved)


def test_a_changed_byte_is_refused_or_harmless(saved):
    whole, expected = saved.read_bytes(), fextx.load(saved).coef()
    for place in [*range(0, len(whole), 23), *range(len(whole) - 140, len(whole))]:
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            assert fextx.load(saved).coef() == expected
        except fextx.FextxError as error:
            assert "fit" in str(error)


def test_a_foreign_file_is_refused(saved, tmp_path):
    np.savez(tmp_path / "arrays.npz", a=[1])
    (tmp_path / "empty").touch()
    (tmp_path / "pickle").write_bytes(pickle.dumps(fextx.load(saved)))
    rewrite(saved, format="something else")
    for path in tmp_path.iterdir():
        with pytest.raises(fextx.DataError, match="not a saved fextx fit"):
            fextx.load(path)


def test_a_newer_file_asks_for_an_upgrade(saved):
    rewrite(saved, version=3)
    with pytest.raises(fextx.DataError, match=r"version 3.*newer"):
        fextx.load(saved)


@pytest.mark.parametrize(
    "changes",
    [
        {"estimates": lambda content: content[: len(content) // 2]},
        {"estimates": lambda content: b""},
        {"version": "1"},
        {"formula": "~"},
        {"model": {}},
        {"warnings": "text"},
        {"warnings": [1]},
        {"label_types": {"firm": {"type": "Enum"}}},
        {"label_types": {"firm": {"type": "Enum", "categories": [10**400]}}},
        {"label_types": {"year": {"type": "Datetime", "unit": "us", "zone": True}}},
        {"label_types": {"year": {"type": "Decimal", "precision": 1.5, "scale": 0}}},
        {"time_scales": {"x": {"origin": 0, "tick": 0}}},
        {"formula": "y ~ z | firm + year"},
    ],
)
def test_a_sound_archive_with_damaged_contents_is_refused(changes, saved):
    rewrite(saved, **changes)
    with pytest.raises(fextx.DataError, match="damaged"):
        fextx.load(saved)


@pytest.mark.parametrize(
    ("effect", "dtype"),
    [
        ("firm", {"type": "Enum", "categories": ["other"]}),
        ("year", {"type": "Decimal", "precision": -1, "scale": 0}),
    ],
)
def test_levels_that_do_not_fit_their_saved_type_are_refused(effect, dtype, saved):
    rewrite(saved, label_types={effect: dtype})
    with pytest.raises(fextx.DataError, match="damaged"):
        fextx.load(saved).fixef(effect)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full(*_, **__):
        raise OSError("the disk is full")

    before, fit = saved.read_bytes(), fextx.feols("y ~ z", FRAME)
    monkeypatch.setattr(zipfile.ZipFile, "writestr", full)
    with pytest.raises(OSError, match="full"):
        fit.save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


@pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
@pytest.mark.parametrize(
    "model", ["robust", "clustered", "two-way", "fweights", "iv", "no-effects"]
)
def test_a_file_of_format_version_1_opens_whole(model):
    folder = Path(__file__).parents[1] / "saved" / "version-1"
    rows, loaded = pl.read_parquet(folder / "rows.parquet"), fextx.load(folder / f"{model}.fextx")
    formula, options = MODELS[model]
    fit = fextx.feols(formula, rows, **options)
    assert_same_fit(loaded, fit)
    assert loaded.spec == fit.spec
    assert next(iter(fit.coef())) in str(loaded)
    np.testing.assert_allclose(loaded.predict(rows), fit.predict(rows), rtol=1e-9, atol=1e-11)


@pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
@pytest.mark.parametrize(
    ("formula", "connected", "version"),
    [
        ("y ~ x1 | worker + firm", None, 1),
        ("y ~ x1 | worker + firm", "largest", 2),
        ("y ~ 1 | firm | x1 ~ x2 + year", None, 2),
    ],
)
def test_what_version_1_has_no_keys_for_is_written_in_version_2(
    formula, connected, version, tmp_path
):
    frame = fextx.simulate.panel(600)
    island = frame.head(30).with_columns(pl.col("worker", "firm") + 1000)
    fit = fextx.feols(formula, frame.vstack(island), "hetero", connected=connected)
    fit.save(tmp_path / "fit.fextx")
    with zipfile.ZipFile(tmp_path / "fit.fextx") as archive:
        manifest, content = json.loads(archive.read("manifest.json")), archive.read("fit.bin")
    assert manifest["version"] == content[11] == version
    assert (b"cragg_donald" in content or b"disconnected" in content) == (version == 2)
    loaded = fextx.load(tmp_path / "fit.fextx")
    assert (loaded.iv, loaded.sample) == (fit.iv, fit.sample)
