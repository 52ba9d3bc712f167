"""Plots draw the fit's numbers in the right places."""

import io
import re
import sys

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import fextx

matplotlib.use("Agg")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(600), 6)
    x, noise = rng.normal(size=(2, 600))
    t = np.array([-10, -2, -1, 0, 1, 2])[period]
    frame = {"y": x + (unit % 2) * (t >= 0) + unit % 20 + noise, "x": x, "t": t, "unit": unit}
    return pl.DataFrame(frame).with_columns(
        treated=pl.col("unit") % 2,
        group=pl.format("g{}", pl.col("unit") % 20),
        name=pl.Series(list("abcdef")).gather(period),
    )


def points(ax, hollow=False):
    dots = [line for line in ax.lines if line.get_marker() != "None"]
    chosen = [line for line in dots if (line.get_markerfacecolor() == "white") == hollow]
    return np.concatenate([line.get_xydata() for line in chosen])


def bars(ax):
    return np.concatenate([collection.get_segments() for collection in ax.collections])


def texts(items):
    return [item.get_text() for item in items]


def test_coefplot_draws_estimates_and_intervals(data, ax):
    fit = fextx.feols("y ~ x + t", data)
    assert fextx.coefplot(fit, alpha=0.1, labels={"t": "Time"}, ax=ax) is ax
    tidy = fit.tidy(0.1)[1:]
    assert texts(ax.get_yticklabels()) == ["x", "Time"]
    np.testing.assert_equal(points(ax), np.column_stack([tidy["estimate"], [0, 1]]))
    np.testing.assert_equal(bars(ax)[:, :, 0], tidy.select("conf_low", "conf_high").to_numpy())
    assert "90%" in ax.get_xlabel()


def test_coefplot_lines_up_models_by_term(data, ax):
    fits = fextx.feols("y ~ sw(x + t, t)", data)
    fextx.coefplot(fits, coord_flip=False, ax=ax)
    assert points(ax)[:, 0] == pytest.approx([-0.1, 0.9, 1.1])
    assert points(ax)[2, 1] == fits[1].coef()["t"]
    assert texts(ax.get_legend().texts) == ["y ~ x + t", "y ~ t"]


@pytest.mark.parametrize("term", ["i(t, treated, ref=-1)", "treated:i(t, ref=-1)"])
def test_iplot_puts_periods_to_scale_with_the_reference(data, ax, term):
    fit = fextx.feols(f"y ~ x + {term} | unit + t", data)
    fextx.iplot(fit, ax=ax)
    assert points(ax)[:, 0].tolist() == [-10, -2, 0, 1, 2]
    assert points(ax)[:, 1].tolist() == list(fit.coef().values())[1:]
    assert points(ax, hollow=True).tolist() == [[-1, 0]]


@pytest.mark.filterwarnings("ignore:dropped as collinear")
@pytest.mark.parametrize("term", ["i(t)", "i(t, treated)", "treated:i(t)"])
def test_iplot_marks_a_reference_that_is_named_in_the_options(data, ax, term):
    effects = "unit" if term == "i(t)" else "unit + t"
    fextx.iplot(fextx.feols(f"y ~ x + {term} | {effects}", data, ref={"t": -1}), ax=ax)
    assert points(ax)[:, 0].tolist() == [-10, -2, 0, 1, 2]
    assert points(ax, hollow=True).tolist() == [[-1, 0]]


@pytest.mark.parametrize(("drop", "drawn"), [(None, 6), ("t::-1:x", 5)])
def test_iplot_never_draws_an_estimated_level_as_the_reference(data, ax, drop, drawn):
    fit = fextx.feols("y ~ i(t, x) | t", data, ref={"t": -1})
    fextx.iplot(fit, drop=drop, exact_match=True, ax=ax)
    assert len(points(ax)) == drawn
    assert "white" not in [line.get_markerfacecolor() for line in ax.lines]


def test_iplot_keeps_terms_of_one_column_apart(data, ax):
    fextx.iplot(fextx.feols("y ~ i(name, ref='c') + i(name, x, ref='c')", data), ax=ax)
    assert texts(ax.get_xticklabels()) == list("abcdef")
    assert texts(ax.get_legend().texts) == ["name", "name:x"]
    assert len(points(ax)) == 10


def test_levelplot_names_a_few_levels_from_the_highest_down(data, ax):
    fit = fextx.feols("y ~ x | group", data)
    fextx.levelplot(fit, labels={"g3": "Three"}, ax=ax)
    levels = fit.fixef("group", se=True).sort("estimate", descending=True)
    names = levels["group"].replace("g3", "Three").to_list()
    assert texts(ax.get_yticklabels()) == names
    for (low, row), (high, _) in bars(ax):
        assert (low, high) == levels.select("conf_low", "conf_high").row(int(row))
    assert points(ax, hollow=True).tolist() == [[0, names.index("g0")]]


def test_levelplot_names_its_reference_or_its_mean(data, ax):
    fit = fextx.feols("y ~ x | group", data)
    rows = (data["group"] == "g0").sum()
    label = fextx.levelplot(fit, labels={"g0": "Nought"}, ax=Figure().subplots()).get_xlabel()
    assert label.startswith(f"Difference from group Nought (the reference, n = {rows})")
    fextx.levelplot(fit, center="weighted", ax=ax)
    levels = fit.fixef("group", se=True, center="weighted").sort("estimate", descending=True)
    assert "from the mean over rows" in ax.get_xlabel()
    assert len(bars(ax)) == levels.height
    for (low, row), (high, _) in bars(ax):
        assert (low, high) == levels.select("conf_low", "conf_high").row(int(row))


@pytest.mark.parametrize("count", [20, 200, 2_000])
def test_levelplot_draws_a_shrinkage(ax, count):
    rng, level = np.random.default_rng(2), np.arange(5 * count) % count
    frame = {"y": rng.normal(size=count)[level] + rng.normal(size=5 * count), "shrunk": level}
    shrinkage = fextx.feols("y ~ 1 | shrunk", frame).shrink("shrunk")
    fextx.levelplot(shrinkage, alpha=0.1, ax=ax)
    levels, axis = shrinkage.levels.sort("shrunk_fixef"), int(count > 60)
    for line, column in [(ax.lines[0], "shrunk_fixef"), (ax.lines[-2], "estimate")]:
        drawn = line.get_xydata()[:, axis]
        assert (drawn[0], drawn[-1]) == (levels[column][0], levels[column][-1])
    if count <= 400:
        low, high = bars(ax)[0]
        assert high[axis] - low[axis] == pytest.approx(2 * 1.6448536 * levels["shrunk_sd"][0])
    assert texts(ax.get_legend().texts)[-1].startswith("Before shrinkage")
    with pytest.raises(fextx.FormulaError, match="not of 'other'"):
        fextx.levelplot(shrinkage, "other")


@pytest.mark.parametrize("name", ["n", "estimate", "effect", "note"])
def test_levelplot_of_an_effect_named_like_a_column_of_fixef(data, ax, name):
    expected = fextx.levelplot(fextx.feols("y ~ x | group", data), ax=Figure().subplots())
    fextx.levelplot(fextx.feols(f"y ~ x | {name}", data.rename({"group": name})), ax=ax)
    assert texts(ax.get_yticklabels()) == texts(expected.get_yticklabels())
    np.testing.assert_equal(bars(ax), bars(expected))


def test_levelplot_marks_intervals_that_mean_nothing(data, ax):
    fit = fextx.feols("y ~ x | unit", data, {"CRV1": "unit"})
    with pytest.warns(fextx.FextxWarning):
        fextx.levelplot(fit, ax=ax)
    assert len(bars(ax)) == 99
    assert texts(ax.get_legend().texts)[0].startswith("Unreliable")


def test_levelplot_shows_one_component(data, ax):
    fit = fextx.feols("y ~ x | unit + t^I(unit < 30)", data)
    fextx.levelplot(fit, "unit", ax=ax)
    assert "70 connected levels of 100" in ax.get_xlabel()


@pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
def test_levelplot_does_not_pass_off_a_second_reference_as_an_estimate(data):
    # The first group alone has the route 9, so the two cannot be told apart.
    route = pl.when(pl.col("group") == "g0").then(9).otherwise(pl.col("unit") % 3)
    fit = fextx.feols("y ~ x | group + route + t", data.with_columns(route=route))
    plots = [fextx.levelplot(fit, name, ax=Figure().subplots()) for name in ("group", "route")]
    remarks = [text for ax in plots if ax.get_legend() for text in texts(ax.get_legend().texts)]
    remarks += [ax.get_ylabel() for ax in plots]
    assert any("not all levels" in text or "connected levels" in text for text in remarks)


def test_levelplot_of_many_levels_is_small_and_keeps_the_extremes(ax):
    rng = np.random.default_rng(1)
    fit = fextx.feols("y ~ 1 | id", {"y": rng.normal(size=200_000), "id": np.arange(200_000) // 2})
    fextx.levelplot(fit, ax=ax)
    levels = fit.fixef("id", se=True).sort("estimate", descending=True)
    rank, estimate = ax.lines[0].get_xydata().T
    assert (rank[0], rank[-1]) == (100_000, 1)
    np.testing.assert_equal(estimate, levels["estimate"].to_numpy()[rank.astype(int) - 1])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        levels["conf_high"][0]
    )
    picture = io.BytesIO()
    ax.figure.savefig(picture, format="svg")
    assert picture.tell() < 300_000


def levels_of(count, effect="g"):
    rng, level = np.random.default_rng(2), np.arange(8 * count) % count
    y = 2 * rng.normal(size=count)[level] + rng.normal(size=8 * count)
    return fextx.feols(f"y ~ 1 | {effect}", {"y": y, effect: level})


def test_levelplot_counts_ranks_as_ranks_does(ax):
    fit = levels_of(70)
    fextx.levelplot(fit, center="mean", ax=ax)
    estimates = fit.fixef("g", center="mean")["estimate"]
    assert dict(points(ax).tolist()) == dict(zip(fit.ranks("g")["rank"], estimates, strict=True))


@pytest.mark.parametrize("effect", ["g", "rank"])
def test_levelplot_draws_the_sets_of_ranks(ax, effect):
    ranks = levels_of(12, effect).ranks(effect)
    level, rank, low, high = ranks.sort(ranks.columns[1]).to_numpy().T
    fextx.levelplot(ranks, labels={level[0]: "Best"}, ax=ax)
    assert texts(ax.get_yticklabels()) == ["Best", *map(str, level[1:])]
    assert points(ax)[:, 0].tolist() == rank.tolist()
    np.testing.assert_equal(bars(ax)[:, :, 0], np.column_stack([low, high]))


def test_levelplot_draws_many_sets_of_ranks_as_a_band(ax):
    fit = levels_of(70)
    ranks = fit.ranks("g")
    band = fextx.levelplot(ranks, ax=ax).collections[0].get_paths()[0]
    for _, rank, low, high in ranks.filter(pl.col("rank").is_between(2, 69)).rows():
        probes = [(rank, y) for y in (low - 0.1, low + 0.1, high - 0.1, high + 0.1)]
        assert band.contains_points(probes).tolist() == [False, True, True, False]
    with pytest.raises(fextx.FormulaError, match="pass the fit itself"):
        fextx.levelplot(fit.fixef("g"))
    with pytest.raises(fextx.FormulaError, match="give alpha"):
        fextx.levelplot(ranks, alpha=0.1)


def test_no_legend_hides_data(data):
    from matplotlib import pyplot

    fits = fextx.feols("y ~ i(t, treated, ref=-1) + csw0(x, unit) | t", data)
    for ax in [
        fextx.coefplot(fits),
        fextx.coefplot(fits, coord_flip=False),
        fextx.iplot(fits),
        fextx.iplot([*fits] * 5),
        fextx.levelplot(levels_of(8)),
        fextx.levelplot(levels_of(30).shrink("g")),
        fextx.levelplot(levels_of(100), ax=Figure((4, 3)).subplots()),
        fextx.levelplot(levels_of(500).shrink("g")),
        fextx.levelplot(levels_of(70).ranks("g")),
    ]:
        ax.figure.draw_without_rendering()
        box = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
        dots = [line.get_xydata() for line in ax.lines if line.get_transform() is ax.transData]
        paths = [path for each in ax.collections for path in each.get_paths()]
        (left, right), (low, high) = sorted(box.intervalx), sorted(box.intervaly)
        x, y = np.concatenate(dots).T
        assert not ((left < x) & (x < right) & (low < y) & (y < high)).any()
        assert not any(path.intersects_bbox(box, filled=False) for path in paths)
        pyplot.close(ax.figure)


def test_fits_without_errors_are_drawn_without_intervals(data, ax):
    fit = fextx.feols("y ~ x | unit", data, "none")
    assert fextx.coefplot(fit, ax=Figure().subplots()).get_xlabel() == "Estimate"
    assert not fextx.levelplot(fit, ax=ax).collections


def test_names_are_never_read_as_mathematics(data):
    from matplotlib import pyplot

    bad = r"_$\nonsense{$"
    frame = data.select("y", "x", (pl.col("name") + bad).alias(bad))
    indicators = fextx.feols(f"y ~ i(`{bad}`)", frame)
    for ax in [
        fextx.coefplot([indicators] * 2, model_names=[bad, "b"], title=bad),
        fextx.iplot([indicators] * 2, model_names=[bad, "b"], title=bad),
        fextx.levelplot(fextx.feols(f"y ~ x | `{bad}`", frame), title=bad),
    ]:
        ax.figure.savefig(io.BytesIO(), format="png")
        assert any(bad in text for text in texts(ax.get_xticklabels() + ax.get_yticklabels()))
        pyplot.close(ax.figure)


def test_what_cannot_be_plotted_is_explained(data, monkeypatch):
    plain, effects = (fextx.feols(f, data) for f in ("y ~ x", "y ~ 1 | unit + t"))
    for call, message in [
        (lambda: fextx.iplot(plain), "needs a model with i"),
        (lambda: fextx.iplot(plain, "t"), "no coefficient of i"),
        (lambda: fextx.coefplot(effects), "no coefficient"),
        (lambda: fextx.coefplot([]), "empty"),
        (lambda: fextx.coefplot("y ~ x"), "not str"),
        (lambda: fextx.coefplot(plain, model_names=["a", "b"]), "one name for each"),
        (lambda: fextx.levelplot(plain), "no fixed effects"),
        (lambda: fextx.levelplot(effects), "name the effect"),
        (lambda: fextx.levelplot(effects, "t", component=5), "component 5"),
    ]:
        with pytest.raises(fextx.FormulaError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=re.escape("pip install 'fextx[plots]'")):
        fextx.coefplot(plain)
