"""A date that serves as a number counts in a prediction as it did in the fit."""

import pickle
from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import fextx

pytestmark = pytest.mark.filterwarnings("error::fextx.FextxWarning")

DAYS = np.arange(40) * 3  # after the first of January 2020
Y = 0.1 * DAYS + 5 * (DAYS >= 60) + np.random.default_rng(0).normal(size=40)
# The file's suffix and display format, its origin, and its ticks in a day.
FILES = {
    "Stata dates": ("dta", "%td", date(1960, 1, 1), 1),
    "Stata times": ("dta", "%tc", date(1960, 1, 1), 86_400_000),
    "SPSS dates": ("sav", "DATE11", date(1582, 10, 14), 86_400),
}
FRAMES = {"dates": pl.Date, "times": pl.Datetime("ns")}


def counted(form, days):
    origin, ticks = FILES[form][2:] if form in FILES else (date(1970, 1, 1), 1)
    return ((date(2020, 1, 1) - origin).days + days) * float(ticks)


def source(form, folder):
    if form in FRAMES:
        times = pl.select(datetime(2020, 1, 1) + pl.duration(days=pl.Series(DAYS))).to_series()
        return pl.DataFrame({"y": Y, "t": times.cast(FRAMES[form])})
    suffix, shown, _, _ = FILES[form]
    path, frame = folder / f"{form}.{suffix}", pd.DataFrame({"y": Y, "t": counted(form, DAYS)})
    getattr(pyreadstat, f"write_{suffix}")(frame, path, variable_format={"t": shown})
    return path


@pytest.mark.parametrize("new", [*FILES, *FRAMES])
@pytest.mark.parametrize("fitted", [*FILES, *FRAMES])
def test_the_same_dates_give_the_same_predictions_from_any_source(fitted, new, tmp_path):
    trend = "t" if fitted in FILES else "I(t)"
    fit = fextx.feols(f"y ~ {trend} + I(t >= {counted(fitted, 60)})", source(fitted, tmp_path))
    fit.save(tmp_path / "fit")
    rows = source(new, tmp_path)
    copies = fit.with_vcov("HC1"), fextx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))
    for each in (fit, *copies):
        np.testing.assert_allclose(each.predict(rows), fit.predict(), atol=1e-9)


def test_bare_numbers_are_taken_to_count_as_the_fit_did(tmp_path):
    fit = fextx.feols("y ~ I(t)", source("Stata dates", tmp_path))
    numbers = {"t": counted("Stata dates", DAYS)}
    np.testing.assert_allclose(fit.predict(numbers), fit.predict(), atol=1e-9)
