"""Collinear terms, dependent effects and disconnected designs, on every solver."""

import subprocess
import sys
from itertools import permutations, product

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import (
    SOLVERS,
    assert_equals_dense,
    close,
    each_solver,
    quiet,
    references_of,
    values,
)
from .datasets import random_frame
from .dense import sample

pytestmark = quiet


def grid(rows, columns, repeats=3, seed=0):
    """Every cell of a grid `a` by `b`, several times over, with noise in `x` and `y`."""
    rng = np.random.default_rng(seed)
    a, b, _ = np.array(list(product(range(rows), range(columns), range(repeats)))).T
    return sample({"a": a, "b": b, "x": rng.normal(size=len(a)), "y": rng.normal(size=len(a))})


def islands():
    """Two groups of two workers `a` and two firms `b`, with no worker in common."""
    return grid(4, 4).filter(pl.col("a") // 2 == pl.col("b") // 2)


def assert_same_fit(one, other):
    first, second = (fit.tidy(levels=True).sort("term") for fit in (one, other))
    assert first["term"].to_list() == second["term"].to_list()
    close(first["estimate"], second["estimate"], "estimates", scale=second["std_error"].to_numpy())
    close(first["std_error"], second["std_error"], "errors")


@each_solver
def test_a_sum_of_a_units_and_a_periods_value_is_dropped_and_named(solver):
    frame, rng = random_frame(1), np.random.default_rng(1)
    unit, period = frame["unit"].to_numpy(), frame["time"].rank("dense").to_numpy()
    frame = frame.with_columns(both=rng.normal(size=30)[unit] + rng.normal(size=30)[period])
    formula = "y ~ x1 + both + x2 | unit + time + c"
    assert assert_equals_dense(formula, frame, solver=solver).dropped_terms[0] == "both"
    with pytest.warns(fextx.FextxWarning, match="both"):
        fextx.feols(formula, frame, solver=solver)


@each_solver
@pytest.mark.parametrize("effects", ["", "| a + b + c"])
@pytest.mark.parametrize("vcov", ["iid", "HC3", {"CRV1": "k1"}], ids=str)
@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_t_statistics_do_not_depend_on_units(factor, shift, vcov, effects, solver):
    # On a binary grid, the shift loses none of the regressor's digits.
    frame = random_frame(2).with_columns((pl.col("x1") * 2**20).round() / 2**20)
    moved = frame.with_columns(pl.col("x1") * factor + shift)
    formula, terms = f"y ~ x1 + x2 {effects}", ["x1", "x2"]
    before, after = (fextx.feols(formula, data, vcov, solver=solver) for data in (frame, moved))
    assert not after.dropped_terms
    close(values(after.tstat(), terms), values(before.tstat(), terms))


@each_solver
@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "k1"}], ids=str)
def test_four_powers_of_large_values_are_all_kept(vcov, solver):
    frame = random_frame(3).with_columns(v=pl.col("x2") * 1000)
    formula = "y ~ v + I(v**2) + I(v**3) + I(v**4) | a + b"
    assert not assert_equals_dense(formula, frame, vcov, solver=solver).dropped_terms


@each_solver
@pytest.mark.parametrize("effects", list(map(" + ".join, permutations("abc"))))
def test_the_later_of_collinear_terms_goes(effects, solver):
    frame = random_frame(4).with_columns(x3=pl.col("x1") + pl.col("x2"))
    shuffled = frame.sample(fraction=1, shuffle=True, seed=len(solver))
    fit = fextx.feols(f"y ~ x1 + x2 + x3 + g | {effects}", shuffled, solver=solver)
    without = fextx.feols("y ~ x1 + x2 + g | a + b + c", frame)
    assert list(fit.dropped_terms) == ["x3"]
    assert_same_fit(fit, without)
    close(fit.predict(frame), without.predict(frame), "predictions", scale=1.0)


@each_solver
@pytest.mark.parametrize("rows", [20, 3_000_000])
def test_a_declared_level_without_rows_is_no_level(rows, solver):
    rng = np.random.default_rng(5)
    held = pl.Series(["b", "c", "e"], dtype=pl.Enum(list("abcde")))
    frame = pl.DataFrame({"y": rng.normal(size=rows), "x": rng.normal(size=rows)}).with_columns(
        f=held.gather(np.arange(rows) % 3), g=held.gather(np.arange(rows) // 3 % 3)
    )
    fit = fextx.feols("y ~ x + g | f", frame, {"CRV1": "f"}, solver=solver)
    assert (fit.rank, list(fit.coef())) == (6, ["x", "g[T.c]", "g[T.e]"])
    assert not fit.dropped_terms
    assert fit.inference.df == 2
    assert fit.fixef().select("level", "is_reference").rows() == [
        ("b", True),
        ("c", False),
        ("e", False),
    ]


@each_solver
@pytest.mark.parametrize("effects", list(map(" + ".join, permutations(["a", "b", "a^b"]))))
def test_cells_absorb_their_margins(effects, solver):
    fit = assert_equals_dense(f"y ~ x | {effects}", grid(3, 4), solver=solver)
    assert fit.rank == 1 + 12
    close(fit.se()["x"], fextx.feols("y ~ x | a^b", grid(3, 4)).se()["x"])


@each_solver
def test_islands_have_components_and_no_prediction_across_them(solver):
    fit = assert_equals_dense("y ~ x | a + b", islands(), solver=solver)
    assert (fit.rank, fit.components) == (1 + 6, 2)
    first, _, second, _ = components = fit.fixef("a")["component"].to_list()
    assert first != second
    assert components == fit.fixef("b")["component"].to_list() == [first, first, second, second]
    pairs = pl.DataFrame({"a": [0, 0, 3, 3], "b": [1, 2, 1, 2], "x": [0.0] * 4})
    assert np.isnan(fit.predict(pairs)).tolist() == [False, True, True, False]
    for column in fit.predict_interval(pairs):
        assert np.isnan(column.to_numpy()).tolist() == [False, True, True, False]


@each_solver
def test_age_period_and_cohort_lose_a_trend(solver):
    frame = grid(4, 4).with_columns(cohort=pl.col("b") - pl.col("a"))
    fit = assert_equals_dense("y ~ x | a + b + cohort", frame, solver=solver)
    assert fit.rank == 1 + 12
    # The second row's cohort contradicts its age and period.
    rows = pl.DataFrame({"a": [1, 1], "b": [2, 2], "cohort": [1, 0], "x": [0.0, 0.0]})
    assert np.isnan(fit.predict(rows)).tolist() == [False, True]


@pytest.mark.parametrize("seed", range(30))
def test_all_solvers_agree_on_the_rank_of_a_sparse_design(seed):
    rng = np.random.default_rng(seed)
    rows, island = 130, rng.integers(1 + seed % 4, size=130)
    a, b, c = (100 * island + rng.integers(size, size=rows) for size in (9, 7, 4))
    third = [c, a // 3, b - a, rng.integers(3, size=rows)][seed // 4 % 4]
    noise = {name: rng.normal(size=rows) for name in ("x", "y")}
    frame = sample({"a": a, "b": b, "c": third, "d": b % 2, "z": np.sqrt(a) + b, **noise})
    formula = "y ~ z + x | " + " + ".join(rng.permutation(list("abcd"[: 3 + seed % 2])))
    fits = [assert_equals_dense(formula, frame, "HC1", solver=solver) for solver in SOLVERS]
    for fit in fits[1:]:
        assert references_of(fit) == references_of(fits[0])
        assert fit.fixef()["component"].to_list() == fits[0].fixef()["component"].to_list()


@each_solver
def test_a_long_chain_of_firms_is_recovered(solver):
    rng, firms = np.random.default_rng(6), 2_000
    worker = np.repeat(np.arange(firms - 1), 4)
    firm = worker + np.arange(len(worker)) % 2
    ability, premium, x = (rng.normal(size=size) for size in (firms - 1, firms, len(worker)))
    y = 2 * x + ability[worker] + premium[firm]
    frame = pl.DataFrame({"y": y, "x": x, "worker": worker, "firm": firm})
    fit = fextx.feols("y ~ x | worker + firm", frame, solver=solver)
    assert fit.rank == 1 + 2 * firms - 2
    close(fit.fixef("firm")["estimate"], premium - premium[0], "firms", scale=1.0)
    close(fit.fixef("worker")["estimate"], ability - ability[0], "workers", scale=1.0)


@pytest.mark.parametrize("solver", ["auto", "sparse", "iterative"])
def test_pairs_of_levels_beyond_32_bits_stay_distinct(solver):
    """Every pair of `a` and `b` has a block of its own, so each model is a within regression."""
    rng, levels = np.random.default_rng(7), 70_000
    a = np.repeat(np.arange(levels), 3)
    x, y = rng.normal(size=(2, levels, 3))
    frame = pl.DataFrame({"a": a, "b": rng.permutation(levels)[a], "x": x.ravel(), "y": y.ravel()})
    x, y = x - x.mean(axis=1, keepdims=True), y - y.mean(axis=1, keepdims=True)
    slope = np.sum(x * y) / np.sum(x * x)
    scores = np.sum(x * (y - slope * x), axis=1) / np.sum(x * x)
    variance = scores @ scores * (len(a) - 1) / (len(a) - 2) * levels / (levels - 1)
    for effects, clusters in product(["a + b", "a^b"], ["a^b", "a+b"]):
        fit = fextx.feols(f"y ~ x | {effects}", frame, {"CRV1": clusters}, solver=solver)
        assert fit.rank == 1 + levels
        close([fit.coef()["x"], fit.se()["x"] ** 2], [slope, variance])


WIDE_INTERACTION = """
import resource
import numpy as np, polars as pl, fextx
rng = np.random.default_rng(8)
g, x = rng.integers(5_000, size=200_000), rng.normal(size=200_000)
frame = pl.DataFrame({"g": g, "x": x, "f": rng.integers(9, size=len(g)), "y": g / 5_000 * x})
slopes = np.array(list(fextx.feols("y ~ x:C(g) | f", frame).coef().values()))
print(np.abs(slopes - np.arange(5_000) / 5_000).max())
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_a_wide_interaction_is_never_expanded():
    command = [sys.executable, "-c", WIDE_INTERACTION]
    error, peak = map(float, subprocess.check_output(command, text=True).split())
    assert error < 1e-8
    assert peak < 200_000 * 5_000 * 8 / 4


def well_connected(levels, rows):
    rng = np.random.default_rng(9)
    a, b = np.arange(rows) % levels, rng.integers(levels, size=rows)
    x = rng.normal(size=rows)
    return pl.DataFrame({"a": a, "b": b, "x": x, "y": x + rng.normal(size=rows)})


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_a_dense_solve_too_large_for_memory_is_refused_with_its_size(solver):
    with pytest.raises(fextx.ResourceError, match=r"\d ?[GT]i?B") as refusal:
        fextx.feols("y ~ x | a + b", well_connected(400_000, 1_600_000), solver=solver)
    assert isinstance(refusal.value, MemoryError)


def test_levels_errors_too_large_for_memory_point_to_contrast():
    frame = well_connected(30_000, 300_000)
    fit = fextx.feols("y ~ x | a + b", frame, memory_limit="300MB", stream=False)
    assert abs(fit.coef()["x"] - 1) < 4 * fit.se()["x"]
    with pytest.raises(fextx.ResourceError, match="contrast"):
        fit.fixef(se=True)
    # Two levels of ten rows each differ by at least the noise of their own rows.
    assert 1 < fit.contrast({"a[T.1]": 1, "a[T.2]": -1}).std_error / np.sqrt(2 / 10) < 1.3
