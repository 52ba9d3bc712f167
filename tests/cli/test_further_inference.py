"""The flags of `fextx fit` for Conley errors, tests, contrasts, the bootstrap and instruments."""

import io

import numpy as np
import polars as pl
import pytest

import fextx
from fextx._cli import main

RNG = np.random.default_rng(0)
DATA = pl.DataFrame(RNG.normal(size=(240, 5)), ["x", "z", "noise", "lat", "lon"]).with_columns(
    d=pl.col("z") + pl.col("noise"), y=pl.col("x") + pl.col("noise"), g=pl.int_range(240) % 12
)


@pytest.fixture
def run(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "data.parquet")

    def command(formula, flags):
        status = main(["fit", str(path), formula, *flags.split()])
        out, error = capsys.readouterr()
        return pl.read_csv(io.StringIO(out)) if "csv" in flags else (status, out + error)

    return command


def test_conley_errors(run):
    flags = "--vcov conley --lat lat --lon lon --cutoff 30 --kernel bartlett --no-vcov-fix"
    options = {"lat": "lat", "lon": "lon", "cutoff": 30, "kernel": "bartlett"}
    expected = fextx.feols("y ~ x", DATA, "conley", vcov_kwargs=options).se()
    assert run("y ~ x", f"{flags} --format csv")["std_error"].to_list() == list(expected.values())


def test_the_answers_follow_the_coefficients(run):
    flags = "--cluster g --test x=1 --test-pattern ^z --contrast z/x --wildboottest z"
    flags += " --reps 99 --boot-weights webb --seed 3"
    fit = fextx.feols("y ~ x + z | g", DATA, {"CRV1": "g"})
    bootstrap = fit.wildboottest("z", 99, weights_type="webb", seed=3)
    table = run("y ~ x + z | g", f"{flags} --format csv")
    assert table["method", "term", "p_value"].rows()[2:] == [
        ("wald_test", "x=1, ^z", fit.wald_test("x = 1", "z").p_value),
        ("contrast", "z/x", fit.contrast("z / x").p_value),
        ("wildboottest", "z", bootstrap.p_value),
    ]
    assert f"Wild bootstrap   z: t = {bootstrap.statistic:.2f}" in run("y ~ x + z | g", flags)[1]


def test_instruments(run):
    formula, flags = "y ~ x | g | d ~ z", "--first-stage --anderson-rubin"
    table = run(formula, f"{flags} --format csv")
    assert table["outcome", "term"].rows() == [
        tuple(pair) for pair in ("dx", "dz", "yx", "yd", "yd")
    ]
    assert (
        table["conf_low", "conf_high"].rows()[-1:]
        == fextx.feols(formula, DATA).anderson_rubin().intervals
    )
    status, text = run(formula, flags)
    assert status == 0 and text.startswith("d ~ x + z | g") and "95% set [" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vcov conley --lat lat", "needs --lat, --lon and --cutoff"),
        ("--cutoff 5", "go with --vcov conley"),
        ("--wildboottest x", "needs --cluster"),
        ("--wildboottest x --cluster g --family gaussian", "needs least squares"),
        ("--reps 9", "go with --wildboottest"),
        ("--anderson-rubin", "need instruments"),
    ],
)
def test_flags_that_do_not_apply(run, flags, message):
    status, text = run("y ~ x", flags)
    assert status == 2 and message in text
