"""How slopes in the effects are asked for, and how they are shown."""

import numpy as np
import polars as pl
import pytest
from same_fit import assert_same_fit, untidy_panel

import fextx

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
PANEL = untidy_panel(1500)


@pytest.mark.parametrize(
    ("effects", "names"),
    [
        ("firm[z]", ["firm", "firm[[z]]"]),
        ("firm[[z, d]] + year", ["year", "firm[[z]]", "firm[[d]]"]),
        ("firm:sex[z] + firm^sex[[z]]", ["firm^sex", "firm^sex[[z]]"]),
        ("firm[log(pay), I(z * d)]", ["firm", "firm[[log(pay)]]", "firm[[I(z * d)]]"]),
    ],
)
def test_slopes_are_listed_after_the_effects(effects, names):
    fit = fextx.feols(f"y2 ~ x | {effects}", PANEL)
    assert list(fit.spec.effects) == list(fit.n_levels) == names
    assert fit.fixef()["effect"].unique(maintain_order=True).to_list() == names
    np.testing.assert_allclose(fit.predict(PANEL), fit.predict())


def test_lists_of_columns_give_the_formulas_models():
    slopes = {"firm": ["z", (pl.col("d") * 1).alias("e")], ("region", "sex"): "z"}
    fit = fextx.ols(PANEL, y="y", x="x", fe=["firm", "year"], slopes=slopes)
    same = fextx.feols(fit.spec.formula, PANEL.with_columns(e="d"))
    assert fit.spec.effects == ("firm", "year", "firm[[z]]", "firm[[e]]", "region^sex[[z]]")
    assert_same_fit(fit, same)
    np.testing.assert_array_equal(fit.predict(PANEL), same.predict(PANEL.with_columns(e="d")))


def test_steps_may_add_slopes():
    fits = fextx.feols("y ~ x | firm + sw0(firm[[z]], region[z])", PANEL)
    for fit, effects in zip(fits, ["firm", "firm[z]", "firm + region[z]"], strict=True):
        assert_same_fit(fit, fextx.feols(f"y ~ x | {effects}", PANEL))


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ firm[z]", fextx.FormulaError, "among the effects"),
        ("y ~ x | firm[]", fextx.FormulaError, "the column of a slope"),
        ("y ~ x | firm[z + d]", fextx.FormulaError, "listed with ','"),
        ("y ~ x | firm[[z]", fextx.FormulaError, "never closed"),
        ("y ~ x | firm[C(year)]", fextx.FormulaError, "needs a number"),
        ("y ~ x | firm[z]^sex[d]", fextx.FormulaError, "two lists of slopes"),
        ("y ~ x | firm[sex]", fextx.DataError, "sex"),
        ("y ~ x | firm[I(z * 1e200)]", fextx.DataError, "too large or too small"),
        (f"y ~ x | firm[{', '.join(f'I(z + {k})' for k in range(16))}]", fextx.FormulaError, "15"),
    ],
)
def test_a_slope_that_has_no_meaning_is_refused(formula, error, message):
    with pytest.raises(error, match=message):
        fextx.feols(formula, PANEL)


@pytest.mark.parametrize("slopes", [["z"], {"firm": [1]}, {(): "z"}, {3: "z"}])
def test_slopes_of_the_wrong_shape_are_refused(slopes):
    with pytest.raises(fextx.FormulaError, match="slopes"):
        fextx.ols(PANEL, y="y", fe="firm", slopes=slopes)


def test_a_gap_in_a_slopes_variable_drops_its_row():
    fit = fextx.feols("y ~ z | region[x]", PANEL)
    assert fit.sample.missing == {"x": PANEL["x"].null_count()}
    assert np.isnan(fit.predict(PANEL)).tolist() == PANEL["x"].is_null().to_list()


def test_tables_have_a_row_for_the_slopes():
    pytest.importorskip("maketables")
    fits = fextx.feols("y ~ x | sw(firm, firm[year], firm^year)", PANEL)
    text = fextx.etable(fits, type="md", labels={"firm": "Firm", "year": "Year"})
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    marks = {row[0].replace("\\", ""): row[1:] for row in rows if row}
    yes, no = marks["Firm"][1:]
    assert marks["Firm[[Year]]"] == [no, yes, no]
    assert "firm[[year]] (" in str(fits[1])


def test_the_plot_of_slopes_leaves_out_those_without_an_estimate():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    frame = PANEL.with_columns(z=pl.when(pl.col("year") > 2001).then("z").otherwise(1.0))
    ax = fextx.levelplot(fextx.feols("y ~ x | year[z]", frame), "year[[z]]")
    assert len(ax.get_yticklabels()) == 4
    assert ax.get_xlabel().startswith("Slope on z")
    pyplot.close(ax.figure)


def test_variance_components_refuse_slopes():
    with pytest.raises(fextx.FormulaError, match="no slopes in the effects"):
        fextx.variance_components("y ~ x | worker[z] + firm", untidy_panel())
