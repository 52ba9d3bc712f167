"""The rows that are dropped as separated are those that a linear programme finds."""

import os
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from same_fit import assert_same_fit, separated_outcomes
from scipy import optimize

import fextx
from fextx import _memory

from .checks import SOLVERS, close, quiet
from .dense import indicators
from .glm_checks import assert_equals_dense

EMBARGO = {"y": [0, 0, 1, 3, 2, 6], "d": [1, 1, 0, 0, 0, 0], "x": [0, 1, 0, 0, 1, 1]}


def separated_rows(design, signs):
    """Maximises the rows that a combination moves towards their `signs`, and none against."""
    ends = signs != 0
    count, width = ends.sum(), design.shape[1]
    found = optimize.linprog(
        np.r_[np.zeros(width), -np.ones(count)],
        A_ub=np.c_[-signs[ends, None] * design[ends], np.eye(count)],
        b_ub=np.zeros(count),
        A_eq=np.c_[design[~ends], np.zeros((len(signs) - count, count))],
        b_eq=np.zeros(len(signs) - count),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    assert found.success
    separated = np.zeros(len(signs), dtype=bool)
    separated[ends] = found.x[width:] > 0.5
    return separated


@quiet
@pytest.mark.parametrize("number", range(1, 19))
def test_the_files_of_ppmlhdfe_lose_the_marked_rows(number):
    path = Path(os.environ.get("FEXTX_DATA", "")) / "separation" / f"{number:02d}.csv"
    if not path.exists():
        pytest.skip("FEXTX_DATA does not name a folder with ppmlhdfe's files in separation/")
    frame = pl.read_csv(path, infer_schema_length=None)
    regressors, effects = (
        " + ".join(name for name in frame.columns if name.startswith(start))
        for start in ("x", "id")
    )
    formula = f"y ~ {regressors or 1}" + (f" | {effects}" if effects else "")
    marked = frame["separated"].to_numpy() == 1
    for options in ({}, {"solver": "iterative"}, {"stream": True}):
        fit = fextx.fepois(formula, frame, fixef_rm="none", **options)
        np.testing.assert_array_equal(np.isnan(fit.predict()), marked)
        assert fit.sample.perfect_fit + fit.sample.separated == marked.sum()


@quiet
@pytest.mark.parametrize("seed", range(72))
def test_random_designs_lose_the_rows_of_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    rows, family = rng.integers(30, 120), ["poisson", "logit", "probit"][seed % 3]
    x = rng.normal(size=(rows, 3))
    x = np.round(x) if rng.random() < 0.5 else x
    a, b = rng.integers(0, rows // 5, rows), rng.integers(0, rows // 7, rows)
    latent = rng.uniform(0, 0.8) * x.sum(axis=1) + rng.logistic(size=rows)
    y = (latent > 1.5) * rng.integers(1, 9, rows) if family == "poisson" else 1 * (latent > 0)
    # Neither of two regressors separates by itself, but their difference does.
    if rng.random() < 0.5:
        x[:, 2] = x[:, 1] + (y == 0) * (rng.random(rows) < 0.2) * rng.integers(1, 50, rows)
    effects = ["a", "b"][: rng.integers(0, 3)]
    frame = pl.DataFrame(
        {"y": y, "x1": 1e4 * x[:, 0], "x2": x[:, 1], "x3": x[:, 2], "a": a, "b": b}
    )
    design = np.hstack([np.ones((rows, 1)), x, *(indicators(list(frame[e])) for e in effects)])
    expected = separated_rows(design, -1 * (y == 0) if family == "poisson" else 2 * y - 1)

    formula = "y ~ x1 + x2 + x3" + (" | " + " + ".join(effects) if effects else "")
    options = {"fixef_rm": "none", "solver": SOLVERS[seed % 4]}
    if expected.all():
        with pytest.raises(fextx.DataError, match="no rows are left"):
            fextx.feglm(formula, frame, family, **options)
    else:
        fit = fextx.feglm(formula, frame, family, **options)
        np.testing.assert_array_equal(np.isnan(fit.predict()), expected)


def test_the_rows_and_the_terms_are_reported(tmp_path):
    with pytest.warns(fextx.FextxWarning) as caught:
        fit = fextx.fepois("y ~ d + x", EMBARGO)
    assert "2 rows, which were dropped (separation); that leaves no estimate for d" in str(
        caught[0].message
    )
    assert (fit.sample.used, fit.sample.separated, fit.dropped_terms) == (4, 2, ["d"])
    close(fit.coef()["x"], np.log(2))
    assert "2 separated" in str(fit)
    fit.save(tmp_path / "fit.fextx")
    assert fextx.load(tmp_path / "fit.fextx").sample == fit.sample
    assert pickle.loads(pickle.dumps(fit)).sample == fit.sample
    with pytest.warns(fextx.FextxWarning):
        close(fit.predict(EMBARGO), [np.nan, np.nan, 2, 2, 4, 4])


def test_a_category_of_zeros_is_named():
    frame = {"y": [0, 0, 1, 3, 2, 6], "g": list("ccaabb")}
    with pytest.warns(fextx.FextxWarning, match=r"no estimate for g\[T.c\]"):
        assert list(fextx.fepois("y ~ g", frame).coef()) == ["Intercept", "g[T.b]"]


@quiet
@pytest.mark.parametrize("family", ["poisson", "negbin", "logit", "probit"])
def test_the_fit_is_that_of_the_other_rows(family):
    frame = separated_outcomes().drop_nulls().filter(pl.col("w") > 0)[:500]
    outcome = "works" if family in ("logit", "probit") else "visits"
    formula = f"{outcome} ~ x + z + banned | firm"
    fit = fextx.feglm(formula, frame, family, "HC1", weights="w")
    rest = assert_equals_dense(
        formula, frame.filter(z=pl.col("banned")), family, "HC1", weights="w"
    )
    assert fit.sample.separated > 0
    assert (fit.nobs, fit.rank, fit.dropped_terms) == (rest.nobs, rest.rank, ["banned"])
    close(fit.tidy()[:, 1:3], rest.tidy()[:, 1:3])


@quiet
def test_singletons_that_separation_leaves_go_too():
    frame = {"y": [0, 5, 1, 3, 2, 7], "d": [1, 0, 0, 0, 0, 0], "g": list("aabbcc")}
    sample = fextx.fepois("y ~ d | g", frame).sample
    assert (sample.used, sample.separated, sample.singletons) == (4, 1, 1)


@pytest.mark.parametrize("family", ["logit", "probit"])
@pytest.mark.parametrize("iwls_tol", [1e-8, 0.5])
def test_complete_separation_is_named(family, iwls_tol):
    x = np.random.default_rng(0).normal(size=2000)
    with pytest.raises(fextx.DataError, match="complete separation"):
        fextx.feglm("y ~ x", {"y": x > 0.3, "x": x}, family, iwls_tol=iwls_tol)


def test_a_combination_that_nearly_separates_drops_nothing():
    frame = {**EMBARGO, "d": [1, 1, 1e-5, 0, -1e-5, 0]}
    frame["y"] = [0, 0, 1, 3, 1, 6]
    assert fextx.fepois("y ~ d", frame).nobs == 6


@quiet
def test_the_check_is_named_as_in_pyfixest():
    for check in (None, ["fe", "ir"], ("ir",)):
        assert fextx.fepois("y ~ d + x", EMBARGO, separation_check=check).sample.separated == 2
    for check in (False, ["fe"], []):
        with pytest.raises(fextx.SolverError, match="separation"):
            fextx.fepois("y ~ d + x", EMBARGO, separation_check=check)
    for check in ("ir", ["simplex"], 1):
        with pytest.raises(fextx.FormulaError, match="separation_check"):
            fextx.fepois("y ~ d + x", EMBARGO, separation_check=check)


@quiet
@pytest.mark.parametrize(("outcome", "family"), [("visits", "poisson"), ("works", "logit")])
def test_a_stream_drops_the_same_rows_in_every_later_pass(outcome, family, tmp_path, monkeypatch):
    formula, frame = f"{outcome} ~ x + z + banned | firm^sex + year", separated_outcomes()
    expected = fextx.feglm(formula, frame, family)
    clustered = fextx.feglm(formula, frame, family, {"CRV1": "region"})
    assert expected.sample.separated > 0
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 511)
    fit = fextx.feglm(formula, frame.lazy(), family, stream=True)
    assert_same_fit(fit, expected)
    for own in (fit, expected):
        assert_same_fit(own.with_vcov({"CRV1": "region"}), clustered)
    fit.write_predictions(tmp_path / "own.parquet")
    close(pl.read_parquet(tmp_path / "own.parquet")["prediction"], expected.predict())


def test_the_check_adds_no_pass_to_a_fit_that_converges():
    frame, passes = separated_outcomes(), {True: [], False: []}
    for check, own in passes.items():

        def source(columns, *_, own=own):
            own.append(columns)
            yield frame.select(columns or pl.all())

        query = pl.io.plugins.register_io_source(source, schema=frame.schema)
        fextx.fepois("visits ~ x | firm + year", query, stream=True, separation_check=check)
    assert len(passes[True]) == len(passes[False])


@quiet
@pytest.mark.parametrize("seed", range(8))
def test_a_levels_own_slope_can_separate(seed):
    rng = np.random.default_rng(seed)
    (x, t), a = rng.normal(size=(2, 80)), np.arange(80) % 10
    family, y = ("logit", "poisson")[seed % 2], 1 * (2 * t + rng.logistic(size=80) > 2 * (seed % 2))
    levels = indicators(list(a))
    design = np.c_[x, levels, levels * t[:, None]]
    expected = separated_rows(design, 2 * y - 1 if family == "logit" else y - 1)
    frame = {"y": y, "x": x, "t": 2000 + t, "a": a}
    fit = fextx.feglm("y ~ x | a[t]", frame, family, fixef_rm="none")
    np.testing.assert_array_equal(np.isnan(fit.predict()), expected)
