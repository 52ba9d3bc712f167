"""Lags go by time. A join on the unit and the earlier time is their reference."""

import numpy as np
import polars as pl
import pytest

import fextx
from fextx import DataError, FextxWarning, FormulaError, ResourceError

PANEL = ("unit", "t")


@pytest.fixture(scope="module")
def rows():
    """Shuffled, with absent rows, missing values, and a period that nobody has."""
    rng, n = np.random.default_rng(5), 30 * 14
    full = pl.DataFrame(
        {
            "unit": np.repeat([f"u{unit}" for unit in range(30)], 14),
            "t": np.tile(np.arange(14), 30),
            "y": rng.poisson(4, n) + 1.0,
            "x": pl.Series(rng.uniform(1, 3, n)).scatter(rng.choice(n, 12), None),
            "job": rng.choice(["a", "b"], n),
        }
    )
    return full.filter(pl.col("t") != 9).sample(fraction=0.9, shuffle=True, seed=1)


def joined(rows, **lags):
    for name, (column, periods) in lags.items():
        earlier = rows.select("unit", pl.col("t") + periods, pl.col(column).alias(name))
        rows = rows.join(earlier, on=["unit", "t"], how="left", maintain_order="left")
    return rows


def assert_same(fit, expected):
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose(fit.tidy().drop("term"), expected.tidy().drop("term"), rtol=1e-8)


@pytest.mark.parametrize(
    ("ours", "by_hand"),
    [
        ("y ~ l(x, 0:2) + f(x) | unit", "y ~ x + x1 + x2 + next | unit"),
        ("d(log(y)) ~ d(x, 2) + l(x, -1)", "I(log(y) - log(y1)) ~ I(x - x2) + next"),
        ("y ~ d(d(x)) + log(l(x)):job", "y ~ I(x - 2*x1 + x2) + log(x1):job"),
        ("y ~ l(job == 'a') | unit | x ~ l(x, [1, 2])", "y ~ I(job1 == 'a') | unit | x ~ x1 + x2"),
        ("y ~ x | C(l(y) > 4) + job[l(x)]", "y ~ x | C(y1 > 4) + job[x1]"),
    ],
)
@pytest.mark.filterwarnings("error", "ignore:the instruments are weak")
def test_lags_equal_a_join_on_time(rows, ours, by_hand):
    lags = {"x1": ("x", 1), "x2": ("x", 2), "next": ("x", -1), "y1": ("y", 1), "job1": ("job", 1)}
    fit, expected = fextx.feols(ours, rows, panel=PANEL), fextx.feols(by_hand, joined(rows, **lags))
    assert_same(fit, expected)
    np.testing.assert_allclose(fit.resid(), expected.resid(), atol=1e-9)


def test_lags_come_before_the_subset_and_the_split(rows):
    options = {"subset": "t >= 4", "split": "job"}
    fits = fextx.fepois("y ~ l(x) | unit", rows.to_pandas(), panel=PANEL, **options)
    expected = fextx.fepois("y ~ x1 | unit", joined(rows, x1=("x", 1)), **options)
    for fit, other in zip(fits, expected, strict=True):
        assert_same(fit, other)


def test_leads_of_the_outcome_are_several_models(rows):
    fits = fextx.feols("f(y, 0:2) ~ x | unit", rows, panel=PANEL)
    assert [fit.spec.outcome for fit in fits] == ["f(y, 0)", "f(y, 1)", "f(y, 2)"]
    assert_same(fits[2], fextx.feols("later ~ x | unit", joined(rows, later=("y", -2))))


def month(t):
    return pl.date(2019 + t // 12, t % 12 + 1, 1)


T = pl.col("t")
NOON = pl.datetime(2021, 3, 20, 12) + pl.duration(days=T)
TIMES = {
    "5": 1950 + 5 * T,
    "0.25": 2000 + T / 4,
    "1 month": month(T).dt.month_end(),
    "3 months": pl.format("{}Q{}", 2000 + T // 4, T % 4 + 1),
    "12 months": month(12 * T).cast(pl.String),
    "28 days": pl.date(2020, 1, 6) + pl.duration(days=28 * T),
    "1 day": NOON.dt.replace_time_zone("Europe/London"),  # the clocks change meanwhile
    "30 minutes": pl.datetime(2021, 3, 20) + pl.duration(minutes=30 * T),
}


@pytest.mark.parametrize("period", TIMES)
def test_a_period_is_found_from_the_times(rows, period):
    fit = fextx.feols("y ~ l(x, 1:2)", rows.with_columns(t=TIMES[period]), panel=PANEL)
    assert_same(fit, fextx.feols("y ~ l(x, 1:2)", rows, panel=PANEL))
    assert f"unit by t, with a period of {period}\n" in str(fit)


@pytest.mark.filterwarnings("ignore:Some predictions")
def test_new_rows_keep_the_fits_period(rows, tmp_path):
    rows.write_parquet(tmp_path / "rows.parquet")
    fit = fextx.feols("y ~ l(x) + l(x, 2) | unit", tmp_path / "rows.parquet", panel=PANEL)
    fit.save(tmp_path / "fit")
    for own in (fit, fextx.load(tmp_path / "fit")):
        predicted = own.predict(rows.drop("y"))
        np.testing.assert_allclose(predicted[fit.used()], fit.predict()[fit.used()])
        assert np.isnan(own.predict(rows.filter(T % 2 == 0))).all()
    with pytest.raises(DataError, match="must hold numbers, as it did in the fit"):
        fit.predict(rows.with_columns(t=month(T)))


def test_rows_without_a_unit_or_a_time_have_no_lag_and_give_none():
    rows = {"unit": [1, 1, 1, 1, None, None, 1], "t": [1, 2, 3, 4, 1, 2, None], "y": range(7)}
    fit = fextx.feols("l(y) ~ 1", pl.DataFrame(rows), panel=PANEL)
    assert fit.used().tolist() == [False, True, True, True, False, False, False]


def test_doubtful_times_are_refused_or_warned_of(rows):
    def fit(data):
        return fextx.feols("y ~ l(x)", data, panel=PANEL)

    with pytest.raises(DataError, match="but u7 has several at 3"):
        fit(pl.concat([rows, rows.head(2).with_columns(unit=pl.lit("u7"), t=pl.lit(3, pl.Int64))]))
    with pytest.raises(DataError, match='holds "wave 0"; give it numbers or dates'):
        fit(rows.with_columns(t=pl.format("wave {}", T)))
    with pytest.raises(DataError, match="not whole periods apart"):
        fit(rows.with_columns(t=T.sqrt()))
    with pytest.warns(FextxWarning, match="dates written as digits"):
        fit(rows.with_columns(t=201901 + T // 12 * 100 + T % 12))


def test_what_cannot_be_streamed_says_so_before_any_pass(rows, tmp_path):
    with pytest.raises(FormulaError, match=r"l\(x\) needs the panel's columns"):
        fextx.feols("y ~ l(x)", tmp_path / "absent.csv")
    with pytest.raises(FormulaError, match="compute the lags beforehand"):
        fextx.feols("y ~ l(x)", tmp_path / "absent.csv", panel=PANEL, stream=True)
    with pytest.raises(ResourceError, match="compute the lags beforehand"):
        fextx.feols("y ~ l(x)", rows.to_arrow().to_reader(), panel=PANEL, memory_limit="10kB")
    rows.write_parquet(tmp_path / "rows.parquet")
    with pytest.raises(ResourceError, match="compute the lags beforehand"):
        fextx.feols("y ~ l(x)", tmp_path / "rows.parquet", panel=PANEL, memory_limit="10kB")


def test_errors_over_time_take_the_panels_columns(rows):
    named = {"time_id": "t", "panel_id": "unit", "lag": 2}
    fit = fextx.feols("y ~ x", rows, "NW", vcov_kwargs={"lag": 2}, panel=PANEL)
    assert fit.se() == fextx.feols("y ~ x", rows, "NW", vcov_kwargs=named).se()


def test_each_lag_has_an_average_effect_through_its_transforms(rows):
    fit = fextx.fepois("y ~ l(x) + I(l(x)**2) + d(log(x)) | unit", rows, panel=PANEL)
    by_hand = "y ~ x1 + I(x1**2) + I(log(x) - log(x1)) | unit"
    expected = fextx.fepois(by_hand, joined(rows, x1=("x", 1))).average_effects()
    assert fit.average_effects()["term"].to_list() == ["l(x)", "x"]
    np.testing.assert_allclose(fit.average_effects().drop("term"), expected.drop("term"), 1e-8)
    assert fit.average_effects("l(x, 1)").equals(fit.average_effects("l(x)"))
