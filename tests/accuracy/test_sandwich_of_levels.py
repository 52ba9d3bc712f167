"""Columns of the sandwich and the derivative of the inverse give the same errors of levels.

A design this small takes the columns, and with lowered thresholds it takes the derivative.
"""

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import assert_same_levels, both, close, quiet

pytestmark = quiet

FORMULA = "y ~ x + C(grade) | worker + firm + year"
CLUSTERS = ["worker", "spell", "household", "firm", "worker+year"]


@pytest.fixture(scope="module")
def jobs():
    """Two markets of firms along a line. Workers move to firms nearby, or stay."""
    rng, workers, years = np.random.default_rng(0), 180, 5
    worker, year = np.divmod(np.arange(workers * years), years)
    steps = rng.integers(4, size=len(worker)) * (worker % 5 > 0)
    firm = 40 * (worker % 2) + (worker * 40 // workers + steps) % 40
    columns = {"worker": worker, "firm": firm, "year": year, "household": worker // 2}
    columns |= {"spell": 2 * worker + (year > 1), "grade": rng.integers(3, size=len(worker))}
    x, noise = rng.normal(size=(2, len(worker)))
    weights = 10 ** rng.uniform(-1, 1, len(worker))
    return pl.DataFrame({**columns, "x": x, "y": x + noise * (1 + firm % 3), "w": weights})


@pytest.mark.parametrize("solver", ["cholesky", "qr", "sparse"])
@pytest.mark.parametrize("vcov", ["HC1", *({"CRV1": by} for by in CLUSTERS)], ids=str)
def test_every_level_has_the_dense_fits_error(jobs, vcov, solver, thresholds):
    assert_same_levels(*both(FORMULA, jobs, vcov, weights="w", solver=solver))


@pytest.mark.parametrize("vcov", ["HC3", {"CRV1": "household"}], ids=str)
def test_a_streamed_fit_and_its_predictions_have_the_same_errors(jobs, vcov, request):
    def errors(**options):
        fit = fextx.feols(FORMULA, jobs, vcov, solver="sparse", **options)
        return np.r_[fit.fixef(se=True)["std_error"], fit.predict_interval(jobs)["std_error"]]

    by_columns = errors()
    request.getfixturevalue("large_paths")
    close(errors(stream=True), by_columns)
