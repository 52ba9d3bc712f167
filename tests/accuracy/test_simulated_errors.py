"""Simulated errors of levels and leverages, against the exact ones."""

import importlib.util
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fextx
from fextx import _memory
from fextx._results import forecast

from .datasets import load, with_weights

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")

_spec = importlib.util.spec_from_file_location(
    "planner", Path(__file__).parents[2] / "benches" / "planner.py"
)
planner = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(planner)

TOLERANCE = 0.05
ESTIMATORS = {
    "iid": "iid",
    "HC1": "HC1",
    "by the first": {"CRV1": "e0"},
    "by the second": {"CRV1": "e1"},
    "two-way": {"CRV1": "e0 + e1"},
}


@cache
def shaped(shape, rows=16_000):
    rng = np.random.default_rng(0)
    effects = {f"e{i}": codes for i, codes in enumerate(planner.SHAPES[shape](rows, rng))}
    x, z, noise = rng.normal(size=(3, rows))
    frame = pl.DataFrame({"y": x + noise * (1 + abs(x)), "x": x, "d": x + z, "z": z, **effects})
    return f"y ~ x | {' + '.join(effects)}", with_weights(frame)


def iterated(formula, data, vcov="iid", **options):
    return fextx.feols(formula, data, vcov, solver="iterative", **options)


def check_errors(fit, tolerance=TOLERANCE, seed=0):
    """Returns each simulated error's distance from the exact one, in its reported deviations."""
    simulated = fit.fixef(se=True, tolerance=tolerance, seed=seed)
    both = simulated.with_columns(exact=fit.fixef(se=True)["std_error"])
    assert_frame_equal(simulated[:, :6], fit.fixef())
    scores = []
    for effect in both.filter(~pl.col("is_reference")).partition_by("effect"):
        found, exact, deviation = effect["std_error", "exact", "simulation_error"].to_numpy().T
        distance = np.where(np.isnan(found) & np.isnan(exact), 0, found / exact - 1)
        assert np.mean(abs(distance) <= tolerance) >= 0.99
        assert (abs(distance[deviation == 0]) < 1e-7).all()
        is_drawn = (deviation > 1e-6) & ~np.isnan(distance)
        scores.append(distance[is_drawn] / deviation[is_drawn])
    has_error = simulated["std_error"].is_not_nan() & both["exact"].is_not_nan()
    assert simulated["note"].filter(has_error).equals(fit.fixef(se=True)["note"].filter(has_error))
    return np.concatenate(scores)


def assert_honest(scores):
    assert len(scores) > 100
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.3
    assert np.mean(abs(scores) < 4) > 0.99


def check_leverages(fit, tolerance=TOLERANCE):
    found, exact = fit.leverage(tolerance), fit.leverage()
    assert (np.isnan(found) == np.isnan(exact)).all()
    found, exact = found[~np.isnan(exact)], exact[~np.isnan(exact)]
    assert ((found > 0) & (found <= 1 + 1e-9)).all()
    assert np.mean(abs(found - exact) <= tolerance * np.minimum(exact, 1 - exact) + 1e-9) >= 0.99
    return found - exact


@pytest.mark.parametrize("shape", planner.SHAPES)
def test_every_shape_of_graph(shape, large_paths):
    scores = [check_errors(iterated(*shaped(shape), vcov)) for vcov in ESTIMATORS.values()]
    assert_honest(np.concatenate(scores))
    check_leverages(iterated(*shaped(shape)))


@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "s"}, {"CRV1": "d"}])
def test_students_and_lecturers(vcov, large_paths):
    ratings = load("lme4", "InstEval", 20_000)
    assert_honest(check_errors(iterated("y ~ service | s + d + lectage", ratings, vcov)))


def test_leverages_of_students_and_lecturers(large_paths):
    fit = iterated("y ~ service | s + d + lectage", load("lme4", "InstEval", 20_000))
    assert abs(check_leverages(fit, 0.02)).max() > 1e-6


def test_a_register_is_simulated_unforced():
    data = fextx.simulate.register(400_000)
    assert_honest(check_errors(fextx.feols("y ~ x1 + x2 | worker + firm + year", data), 0.05))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"weights": "w", "vcov": "HC3"},
        {"weights": "copies", "weights_type": "fweights"},
        {"weights": "copies", "weights_type": "fweights", "vcov": "HC1"},
        {"weights": "w", "vcov": {"CRV1": "e2"}},
        {"fixef_rm": "none", "vcov": "HC0", "ref": {"e0": 77, "e1": fextx.MOST_FREQUENT}},
        {"solver": "sparse", "vcov": "HC1"},
    ],
    ids=str,
)
def test_weights_references_and_factors(options, large_paths):
    def fit():
        return fextx.feols(*shaped("heavy_tails"), **{"solver": "iterative", **options})

    assert_honest(check_errors(fit()))
    check_leverages(fit())


def test_instruments(large_paths):
    fit = iterated("y ~ 1 | e0 + e1 | d ~ z", shaped("random")[1], "HC1")
    assert_honest(check_errors(fit))
    with pytest.raises(fextx.FormulaError, match="no leverages"):
        fit.leverage(TOLERANCE)


def test_identical_rows_have_independent_signs(large_paths):
    formula, data = shaped("random", 4_000)
    assert_honest(check_errors(iterated(formula, pl.concat([data] * 3))))


def test_variances_that_are_zero_by_construction_stay_missing(large_paths):
    data = shaped("islands")[1].with_columns(island=pl.col("e1") // 10)
    fit = iterated("y ~ 1 | e0 + e1", data, {"CRV1": "island"})
    simulated, exact = fit.fixef(se=True, tolerance=TOLERANCE), fit.fixef(se=True)
    assert exact["std_error"].is_nan().mean() > 0.9
    assert_frame_equal(simulated.drop("simulation_error"), exact)


def test_a_tiny_tolerance_gives_exact_errors():
    fit = iterated(*shaped("equal_sizes"))
    assert (fit.fixef(se=True, tolerance=1e-300)["simulation_error"] == 0).all()


@pytest.mark.parametrize("vcov", ESTIMATORS.values(), ids=ESTIMATORS)
def test_the_seed_and_not_the_threads_fixes_the_bits(vcov, large_paths):
    def results(threads, seed):
        fit = iterated(*shaped("local_markets", 40_000), vcov, threads=threads)
        errors = fit.fixef(se=True, tolerance=0.1, seed=seed)["std_error"].to_numpy()
        return np.concatenate([errors, fit.leverage(0.1, seed)]).tobytes()

    assert results(1, 3) == results(5, 3) != results(5, 4)


@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "e1"}])
def test_a_stream_has_the_draws_of_the_frame(vcov, large_paths, monkeypatch):
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 3_001)
    formula, data = shaped("heavy_tails")
    streamed = iterated(formula, data, vcov, stream=True)
    in_memory = iterated(formula, data, vcov)
    found, expected = (
        fit.fixef(se=True, tolerance=TOLERANCE)["level", "estimate", "std_error", "note"]
        for fit in (streamed, in_memory)
    )
    assert_frame_equal(found, expected, rel_tol=1e-4)
    np.testing.assert_allclose(streamed.leverage(0.1), in_memory.leverage(0.1), rtol=1e-4)


def test_simulated_errors_are_never_taken_for_exact_ones(large_paths):
    fit = iterated(*shaped("random"))
    simulated = fit.fixef("e1", se=True, tolerance=TOLERANCE).filter(~pl.col("is_reference"))
    assert simulated["simulation_error"].min() > 0
    terms = fit.tidy(levels=True, tolerance=TOLERANCE)
    assert terms["simulation_error"][:2].to_list() == [0, 0]
    columns = ["std_error", "simulation_error"]
    assert_frame_equal(terms[columns].tail(len(simulated)), simulated[columns])
    with pytest.raises(fextx.DataError, match="simulated ones are not kept"):
        pickle.loads(pickle.dumps(fit)).fixef(se=True, tolerance=TOLERANCE)
    exact = fit.fixef(se=True)
    assert_frame_equal(exact, iterated(*shaped("random")).fixef(se=True))
    loaded = pickle.loads(pickle.dumps(fit)).fixef(se=True, tolerance=TOLERANCE)
    assert_frame_equal(loaded, exact.with_columns(simulation_error=0.0))


def test_a_long_exact_request_names_the_option_first(monkeypatch):
    monkeypatch.setattr(forecast, "_LONG_SECONDS", 1e-6)
    fit = iterated(*shaped("equal_sizes"))
    for request in (fit.leverage, lambda: fit.with_vcov("HC1").tidy(levels=True)):
        with pytest.warns(fextx.FextxWarning, match="may take about .* tolerance=0.02"):
            request()


def test_a_refusal_names_the_option_which_then_works():
    fit = fextx.feols(*shaped("equal_sizes", 100_000), memory_limit="100MB")
    for request in (fit.leverage, lambda **options: fit.fixef(se=True, **options)):
        with pytest.raises(fextx.ResourceError, match=r"tolerance=0\.02"):
            request()
        assert len(request(tolerance=TOLERANCE))


@pytest.mark.parametrize(
    "options",
    [{"tolerance": bad} for bad in (0, 1, -0.1, np.nan, np.inf, "0.02", True)]
    + [{"tolerance": 0.1, "seed": bad} for bad in (-1, 2**64, 1.5, None, True)],
    ids=str,
)
def test_a_bad_tolerance_or_seed_is_refused(options):
    fit = fextx.feols(*shaped("random"))
    for request in (fit.fixef, fit.tidy, fit.leverage):
        with pytest.raises(fextx.FormulaError, match=list(options)[-1]):
            request(**options)


def test_a_tolerance_that_would_be_ignored_says_what_to_add():
    fit = fextx.feols(*shaped("random"))
    for request, option in ((fit.fixef, "se=True"), (fit.tidy, "levels=True")):
        with pytest.warns(fextx.FextxWarning, match=option):
            request(tolerance=TOLERANCE)


def test_a_plot_of_the_levels_takes_a_tolerance():
    fit = fextx.feols(*shaped("equal_sizes", 100_000), memory_limit="100MB")
    assert fextx.levelplot(fit, "e1", tolerance=TOLERANCE).collections
