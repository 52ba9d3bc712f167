"""Tables and plots know a term however it is spelled, keep names whole, and order periods."""

import datetime
import html
import io
import pickle
import random
import re

import maketables
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import fextx
from fextx._model.formula import quote
from fextx._report.periods import in_order

X = " \N{MULTIPLICATION SIGN} "


@pytest.fixture(scope="module")
def data():
    y, x, z = np.random.default_rng(0).normal(size=(3, 240))
    unit, t = np.divmod(np.arange(240), 6)
    g = np.array(list("abc"))[unit % 3]
    columns = {"y": y + x, "x": x, "z": z, "w": np.exp(z), "t": t, "unit": unit, "g": g}
    return pl.DataFrame(columns).with_columns(odd=pl.col("unit") % 2, **{"net pay": x * z * z})


def new_axes():
    return Figure().subplots()


def fits_of(data, *formulas):
    return [fextx.feols(formula, data) for formula in formulas]


def rows(models, **options):
    table = fextx.etable(models, "df", model_stats=[], **options)
    return [name for name in table.index if name != "Intercept"]


def ticks(ax):
    return [tick.get_text() for tick in ax.get_xticklabels()]


def plotted(models, **options):
    return ticks(fextx.coefplot(models, coord_flip=False, ax=new_axes(), **options))


@pytest.mark.parametrize(
    ("first", "second", "count"),
    [
        ("x:z", "z:x", 1),
        ("g*x", "x*C(g)", 5),
        ("i(t, x)", "x:C(t)", 6),
        ("C(g, ref='a')", "i(g, ref='a')", 2),
        ("log(w)", "np.log(w)", 1),
        ("x | t^odd", "x | odd:t", 2),
    ],
)
def test_spellings_of_a_term_share_a_row(data, first, second, count):
    fits = fits_of(data, f"y ~ {first}", f"y ~ {second}")
    table = fextx.etable(fits, "df")
    assert len(rows(fits)) == count
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()
    assert len(plotted(fits)) == count - ("|" in first)


def test_a_whole_float_is_the_same_level_as_its_integer(data):
    fits = [fextx.feols("y ~ i(t)", frame) for frame in (data, data.cast({"t": pl.Float64}))]
    assert rows(fits) == [f"t={t}" for t in range(1, 6)]


def test_a_column_named_like_an_interaction_is_not_that_interaction(data):
    fits = fits_of(data.rename({"w": "x:z"}), "y ~ x:z", "y ~ `x:z`")
    assert rows(fits) == [f"x{X}z", "x:z"]


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("I(x**2)", "I(x ** 2)"),
        ("np.log( w )", "log(w)"),
        ("`net pay`", "net pay"),
        ("z : x", "x:z"),
        ("C(g)[T.b]", "g[T.b]"),
        ("x:g[T.c]", "g[T.c]:x"),
        ("g::c:x", "g[T.c]:x"),
    ],
)
def test_options_take_a_term_in_any_spelling(data, typed, name):
    fit = fextx.feols("y ~ I(x**2) + log(w) + `net pay` + g*x + x:z", data)
    labels = {typed: "It"}
    cell = fextx.etable(fit, "df", labels=labels).loc["It"].item()
    assert cell.startswith(f"{fit.coef()[name]:.3f}")
    for exact in (False, True):
        options = {"labels": labels, "exact_match": exact}
        assert rows(fit, keep=typed, **options) == plotted(fit, keep=typed, **options) == ["It"]
        assert "It" not in rows(fit, drop=typed, **options) + plotted(fit, drop=typed, **options)
    assert rows(fit, order=[typed], labels=labels)[0] == "It"


def test_a_term_without_its_levels_stands_for_them_all(data):
    fit = fextx.feols("y ~ x + C(g) + i(t, z, ref=2)", data)
    assert rows(fit, drop=["C(g)", "i(t, z, ref=2)"]) == ["x"]


def test_labels_of_levels_and_columns_reach_interactions_and_outcomes(data):
    fit = fextx.feols("log(w) ~ g*x", data)
    labels = {"g[T.b]": "Bee", "g": "Group", "x": "Ex", "np.log(w)": "Wage"}
    expected = ["Bee", "Group=c", "Ex", f"Bee{X}Ex", f"Group=c{X}Ex"]
    assert rows(fit, labels=labels) == plotted(fit, labels=labels) == expected
    assert fextx.etable(fit, "df", labels=labels).columns[0][0] == "Wage"
    assert rows(fit, keep="g[T.c]", cat_template="{value} of {variable}") == ["c of g"]


def test_the_intercept_is_last_unless_it_is_placed(data):
    fit = fextx.feols("y ~ x", data)
    assert fextx.etable(fit, "df").index[1] == "Intercept"
    assert fextx.etable(fit, "df", keep=["Intercept", "x"]).index[0] == "Intercept"
    assert fextx.etable(fit, "df", order=["Intercept"]).index[0] == "Intercept"


def test_effects_in_any_spelling(data):
    fit = fextx.feols("y ~ 1 | g + t^odd", data)
    assert rows(fit, felabels={"odd : t": "Both"}, feorder=["odd^t"]) == ["Both", "g"]
    assert rows(fit, labels={"t": "Time", "g": "A"}, felabels={"g": "B"}) == ["B", f"Time{X}odd"]
    ax = fextx.levelplot(fit, "odd^t", labels={(1, 5): "Last", ("0", "4"): "Text"}, ax=new_axes())
    assert {"Last", "Text", "0, 5"} <= {tick.get_text() for tick in ax.get_yticklabels()}


AWKWARD = ["night: long", "a::b", "(0, 5]", "x]:y[", "T.1", "C(a)", ":", "{0}", "long " * 20 + "!"]


@pytest.mark.parametrize("text", AWKWARD)
def test_names_and_levels_stay_whole(data, text):
    frame = data.with_columns(pl.col("g").replace("b", text)).rename({"z": text})
    z = quote(text)
    for formula in (f"y ~ i(g, ref='a') + {z}", f"y ~ C(g, ref='a') + {z}"):
        fit = fextx.feols(formula, frame)
        assert set(rows(fit)) == {f"g={text}", "g=c", text}
        assert set(plotted(fit)) == set(fit.coef()) - {"Intercept"}
        direct = maketables.ETable(fit).df.loc["coef"].index.str.normalize("NFKC")
        assert {f"g={text}", text} < set(direct)
    fit = fextx.feols(f"y ~ i(g, {z}, ref='a')", frame)
    assert f"g={text}{X}{text}" in rows(fit)
    assert set(ticks(fextx.iplot(fit, ax=new_axes()))) == {"a", text, "c"}


def test_every_type_of_table_keeps_a_level_whole_and_honours_digits(data):
    frame = data.with_columns(pl.col("g").replace("b", "night: long"))
    fit = fextx.feols("y ~ x + i(g)", frame)
    for kind in ("text", "md", "tex", "html"):
        text = fextx.etable(fit, kind, digits=5, custom_model_stats={"Mean": [1 / 3]})
        for shown in ("g=night: long", f"{fit.se()['x']:.5f}", f"{fit.r2:.5f}", "0.33333"):
            assert re.search(re.escape(shown) + r"(?!\d)", html.unescape(text))


def test_digits_reach_a_cell_format_and_custom_rows(data):
    fit = fextx.feols("y ~ x", data)
    _, b, _, t, _, low, high = fit.tidy().row(1)[:7]
    custom = {"A": [np.float32(0.126), 7], "B": ["Yes", None]}
    table = fextx.etable(
        [fit, fit], "df", digits=2, coef_fmt="b* t:.1f [ci95l;ci95u]", custom_model_stats=custom
    )
    assert table.loc["x"].iloc[0] == f"{b:.2f}*** {t:.1f} [{low:.2f};{high:.2f}]"
    assert table.loc[["A", "B"]].to_numpy().tolist() == [["0.13", "7"], ["Yes", ""]]
    assert "*" not in fextx.etable(fit, coef_fmt="b:.2f* (se*)", signif_code=())


def test_options_are_used_or_refused(data):
    fit = fextx.feols("y ~ x", data)
    with pytest.raises(TypeError, match="Did you mean 'digits'"):
        fextx.etable(fit, digit=2)
    assert "p{4cm}" in fextx.etable(fit, "tex", tex_style={"first_col_width": "4cm"})
    assert "33px" in fextx.etable(fit, "html", gt_style={"table_font_size": "33px"})


def test_a_coefficient_without_an_error_has_no_stars_and_no_interval(data, monkeypatch):
    fit = fextx.feols("y ~ x + i(t, ref=2)", data)
    lacking = pl.col("term").is_in(["x", "t::3"])
    tidy = fit.tidy().with_columns(
        pl.when(lacking).then(np.nan).otherwise(pl.col(name)).alias(name)
        for name in ("std_error", "statistic", "p_value", "conf_low", "conf_high")
    )
    monkeypatch.setattr(fextx.Fit, "tidy", lambda *_: tidy)
    estimate = f"{fit.coef()['x']:.3f}"
    assert fextx.etable(fit, "df").loc["x"].item() == f"{estimate}\n(-)"
    assert fextx.etable(fit, "df", digits=3, coef_fmt="b* t").loc["x"].item() == f"{estimate} -"
    assert "*" not in maketables.ETable(fit).df.loc["coef", "x"].item()
    for plot, intervals in ((fextx.coefplot, 4), (fextx.iplot, 4)):
        ax = plot(fit, ax=new_axes())
        ax.figure.savefig(io.BytesIO(), format="png")
        assert sum(len(bar) == 2 for bar in ax.collections[0].get_segments()) == intervals


@pytest.mark.parametrize(
    "periods",
    [
        ["-inf", "-10", "-2", "0", "1.5", "1e3", "inf"],
        ["2009m12", "2010m1", "2010m2", "2010m10"],
        ["2010-9", "2010-10", "2011-1"],
        ["Q3 2009", "Q4 2009", "Q1 2010"],
        ["Dec 2009", "Jan 2010", "Feb 2010", "Apr 2010"],
        ["2010-Jan", "2010-Feb", "2011-Jan"],
        ["31dec2009", "01jan2010", "02jan2010", "01feb2010"],
        ["31.12.2009", "15.01.2010", "01.02.2010"],
        ["12/31/2009", "1/15/2010", "2/1/2010"],
        ["January", "February", "April"],
        ["2020-01-01", "2020-01-01 00:00:00.250001", "2020-01-01 00:00:00.500", "2020-01-02"],
        ["t-10", "t-2", "t0", "t+1", "t+10"],
        ["wave-1", "wave-2", "wave-10"],
        ["<-4", "-4", "-1", "0", "2", "10", ">10"],
        ["pre10", "pre2", "0", "post1", "post10"],
        ["April", "Bob", "May", "anne"],
    ],
    ids=lambda periods: periods[0],
)
def test_text_is_put_in_the_order_of_the_periods_that_it_spells(periods):
    assert in_order(random.Random(0).sample(periods, len(periods))) == periods


MONTHS = ["2009m12", "2010m1", "2010m2", "2010m9", "2010m10", "2010m11"]
STAGES = ["seed", "sprout", "leaf", "bud", "flower", "fruit"]
DAYS = [datetime.date(2020, month, 1) for month in range(7, 13)]


@pytest.mark.parametrize(
    ("levels", "column"),
    [
        (MONTHS, pl.Series),
        (DAYS, pl.Series),
        (STAGES, lambda values: pl.Series(values, dtype=pl.Enum(STAGES))),
        (STAGES, lambda values: pd.Series(pd.Categorical(values, STAGES, ordered=True))),
        (STAGES, lambda values: pa.array(pd.Categorical(values, STAGES, ordered=True))),
    ],
)
def test_periods_are_in_order_across_fits_with_their_reference(data, levels, column):
    names = list(map(str, levels))

    def fit(periods):
        part = data.filter(pl.col("t").is_in(periods))
        frame = {"y": part["y"].to_numpy(), "p": column([levels[t] for t in part["t"]])}
        return fextx.feols(f"y ~ i(p, ref='{names[3]}')", frame)

    fits = [fit([2, 3, 4, 5]), fit([0, 1, 3, 5])]
    ax = fextx.iplot(fits, ax=new_axes())
    assert ticks(ax) == names
    assert sorted(ax.lines[0].get_xdata().round()) == [2, 4, 5]
    assert rows(fits) == [f"p={name}" for name in names if name != names[3]]
    assert plotted(fits) == [f"p::{name}" for name in names if name != names[3]]


def test_a_stored_fit_places_the_reference_by_its_effect(data):
    frame = data.to_pandas()
    frame["p"] = pd.Categorical.from_codes(frame["t"], STAGES, ordered=True)
    fit = pickle.loads(pickle.dumps(fextx.feols("y ~ i(p, x, ref='bud') | p", frame)))
    assert ticks(fextx.iplot(fit, ax=new_axes())) == STAGES


def test_infinite_periods_stand_at_the_ends_of_the_scale(data):
    periods = pl.Series([-np.inf, -10, -2, -1, 0, np.inf]).gather(data["t"])
    fit = fextx.feols("y ~ i(`from event`, ref=-1)", data.with_columns(periods.alias("from event")))
    ax = fextx.iplot(fit, "`from event`", ax=new_axes())
    estimates, reference = ax.lines[:2]
    first, *finite, last = estimates.get_xdata()
    assert first < -10 and finite == [-10, -2, 0] and last > 0
    assert reference.get_xdata().tolist() == [-1]
    assert ax.get_xticks()[[0, -1]].tolist() == [first, last]
    assert (ticks(ax)[0], ticks(ax)[-1]) == ("\N{MINUS SIGN}inf", "inf")
