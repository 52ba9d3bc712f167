"""`--center` and `--shrink` write what the Python calls give."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fextx
from fextx._cli import main

MODEL = "y ~ x1 | firm + year"
SHRUNK = ["shrunk", "shrunk_sd", "reliability"]


@pytest.fixture(scope="module")
def data():
    return fextx.simulate.panel(2_000)


@pytest.fixture
def run(data, tmp_path):
    data.write_parquet(tmp_path / "rows.parquet")

    def levels(*flags, model=MODEL):
        out = tmp_path / "levels.parquet"
        status = main(["fit", str(tmp_path / "rows.parquet"), model, "--levels", str(out), *flags])
        return pl.read_parquet(out) if status == 0 else status

    return levels


def test_center(run, data):
    expected = fextx.feols(MODEL, data).fixef(se=True, center="weighted")
    assert_frame_equal(run("--center", "weighted"), expected)


@pytest.mark.parametrize("joint", [True, False])
def test_shrink_one_effect(run, data, capsys, joint):
    fit, written = fextx.feols(MODEL, data), run("--shrink", "firm", *["--no-joint"] * (not joint))
    shrinkage = fit.shrink("firm", joint=joint)
    assert_frame_equal(written.drop(SHRUNK), fit.fixef(se=True, center="mean"))
    assert_frame_equal(written.filter(effect="firm")[SHRUNK], shrinkage.levels[SHRUNK])
    assert written.filter(effect="year")["shrunk"].is_null().all()
    assert f"firm have a variance of {shrinkage.variance:.4g}" in capsys.readouterr().err


def test_shrink_every_effect_of_several_models(run):
    written = run("--shrink", model="y ~ x1 | csw(firm, year)")
    assert written["model"].n_unique() == 2
    assert written["shrunk"].is_not_null().all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--shrink", "frim"], "Did you mean 'firm'"),
        (["--shrink", "--center", "weighted"], "plain mean"),
        (["--shrink", "--no-level-errors"], "needs the levels' standard errors"),
        (["--no-joint"], "goes with --shrink"),
        (["--shrink", "firm", "--cluster", "firm"], "lies in one cluster"),
    ],
)
def test_what_has_no_answer_is_refused(run, capsys, tmp_path, flags, message):
    assert run(*flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "levels.parquet").exists()
