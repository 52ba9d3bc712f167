"""The summary and etable show the fit's numbers, and users' text stays text in them."""

import pickle
import re
import sys
from html.parser import HTMLParser

import maketables
import numpy as np
import polars as pl
import pytest

import fextx
from fextx._model.formula import quote
from fextx._text import display_width

NASTY = "<script>a</script> $b$ & 5%_#{c}\\d|~^*e*"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, w, noise = rng.normal(size=(4, 400))
    d = z + w + noise / 2
    columns = {"y": 2 * x + d + noise, "x": x, "z": z, "w": w, "d": d, "big": x * 1e9 + z * 1e9}
    return pl.DataFrame(columns | {"f": np.arange(400) % 20, "g": rng.choice(list("abc"), 400)})


@pytest.fixture(scope="module")
def fits(data):
    return fextx.feols("y ~ csw(x, I(z**2) + g) | sw0(f)", data, vcov={"CRV1": "f"})


@pytest.fixture(scope="module")
def nasty(data):
    """A fit with markup in every role."""
    roles = {"y": "y" + NASTY, "x": "x" + NASTY, "f": "f+" + NASTY}
    frame = data.rename(roles).with_columns(pl.col("g") + "\x1b[2J\n\u202e" + NASTY)
    y, x, f = map(quote, roles.values())
    return fextx.feols(f"{y} ~ {x} + g | {f}", frame, vcov={"CRV1": f})


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


def row_of(text, start):
    return next(line for line in text.splitlines() if line.startswith(start))[len(start) :].split()


def test_summary_shows_the_numbers_at_any_scale(data):
    fit = fextx.feols("y ~ x + big + I(w / 1e12)", data)
    for term, *values in fit.tidy().rows():
        shown = row_of(str(fit), term + " ")
        for at in (0, 1, 4, 5):
            assert float(shown[at]) == pytest.approx(values[at], abs=values[1] / 10)
    assert str(fit).isascii()


def test_summary_says_what_was_dropped_and_which_errors_were_used(data):
    row = pl.int_range(pl.len())
    frame = data.with_columns(
        x=pl.when(row >= 3).then("x"),
        f=pl.when(row == 9).then(99).otherwise("f"),
        weight=(row != 20).cast(pl.Float64),
    )
    with pytest.warns(fextx.FextxWarning, match="collinear"):
        fit = fextx.feols("y ~ x + I(2*x) | f", frame, {"CRV1": "f"}, weights="weight")
    for text in (str(fit), " ".join(Page(fit._repr_html_()).texts)):
        for fact in [
            "395",
            "f (20 levels)",
            "CRV1, clustered by f (20 clusters)",
            "weight (analytic)",
            "3 incomplete: x missing in 3",
            "1 with zero weight",
            "1 singleton",
            "I(2 * x) (collinear)",
        ]:
            assert fact in text


def test_summaries_of_other_kinds_of_model(data):
    iv = str(fextx.feols("y ~ x | f | d ~ z + w", data))
    assert all(word in iv for word in ["First stage", "d: F(2, ", "Sargan", "Wu-Hausman"])
    assert "Std. error" not in str(fextx.feols("y ~ x", data, "none"))
    assert "Term" not in str(fextx.feols("y ~ 1 | f", data))
    assert "2 disconnected components" in str(fextx.feols("y ~ x | f + I(f < 9)^g", data))
    kraay = fextx.feols("y ~ x", data, "DK", vcov_kwargs={"time_id": "f", "lag": 2})
    assert "Driscoll-Kraay, 2 lags of f (20 periods)" in str(kraay)


def test_wide_characters_keep_the_columns_straight(data):
    lines = str(fextx.feols("y ~ 年齢 + z", data.rename({"x": "年齢"}))).splitlines()
    assert len({display_width(line) for line in lines if line.startswith(("年齢", "z", "-"))}) == 1


def test_etable_cells_are_each_models_own(fits):
    table = fextx.etable(fits, "df")
    assert table.loc["x"].tolist() == [
        f"{fit.coef()['x']:.3f}***\n({fit.se()['x']:.3f})" for fit in fits
    ]
    assert table.loc["f"].tolist() == ["No", "No", "Yes", "Yes"]
    assert (table.loc["g=b"] == "").tolist() == [True, False, True, False]
    assert table.loc["R²"].tolist() == [f"{fit.r2:.3f}" for fit in fits]
    for kind in ("text", "md", "html", "tex"):
        assert f"({fits[3].se()['x']:.3f})" in fextx.etable(fits, kind)


def test_etable_never_rounds_a_small_coefficient_to_zero(data):
    fit = fextx.feols("y ~ big + I(w * 1e3)", data)
    for term in ("big", "I(w * 1000.0)"):
        shown = float(row_of(fextx.etable(fit), term)[0].rstrip("*"))
        assert shown == pytest.approx(fit.coef()[term], abs=fit.se()[term] / 10)


def test_etable_options(fits):
    options = {"labels": {"g": "Group"}, "model_stats": [], "show_fe": False}
    table = fextx.etable(fits, "df", keep=["^g", "I(z ** 2)"], drop="g[T.c]", **options)
    assert table.index.tolist() == ["Group=b", "I(z ** 2)"]
    assert "*" not in fextx.etable(fits, keep="x", signif_code=())
    assert f"[{fits[0].tstat()['x']:.1f}]" in fextx.etable(fits, coef_fmt="b:.2f [t:.1f]")
    assert r"$\beta$" in fextx.etable(fits, "tex", labels={"x": r"$\beta$"}, escape=False)


def test_models_without_coefficients_have_a_column(data):
    fits = fextx.feols("y ~ sw0(x) | f", data)
    for table in (fextx.etable(fits, "df"), fextx.etable(fits, "df", coef_fmt="b:.2f*")):
        assert (table.loc["x"] == "").tolist() == [True, False]
    assert row_of(fextx.etable(fits[0]), "Observations") == ["400"]
    assert maketables.ETable(fits).df.shape[1] == 2


def test_models_without_errors_show_estimates_alone(data):
    fit = fextx.feols("y ~ x", data, "none")
    assert fextx.etable(fit, "df").loc["x"].tolist() == [f"{fit.coef()['x']:.4f}"]
    assert not any("parentheses" in fextx.etable(fit, k) for k in ("text", "md", "html", "tex"))


def test_a_file_takes_its_type_from_its_suffix(fits, tmp_path):
    for suffix, kind in [("tex", "latex"), ("md", "markdown"), ("txt", "text")]:
        path = tmp_path / f"table.{suffix}"
        fextx.etable(fits, file_name=path)
        assert path.read_text(encoding="utf-8") == fextx.etable(fits, kind) + "\n"


def test_the_default_table_is_text_at_a_prompt_and_html_in_a_notebook(fits):
    table = fextx.etable(fits)
    assert repr(table) == table == pickle.loads(pickle.dumps(table))
    assert "table" in Page(table._repr_html_()).tags


def test_fits_work_in_maketables(fits):
    table = maketables.ETable(fits).df.droplevel(0)
    assert table.loc["x"].iloc[0].startswith(f"{fits[0].coef()['x']:.3f}***")
    assert table.loc["S.E. type"].tolist() == ["by f"] * 4
    assert table.loc["f"].tolist() == ["-", "-", "x", "x"]


def table_of(fit, kind):
    own = {"caption": "c" + NASTY, "notes": "n" + NASTY, "model_heads": ["h" + NASTY]}
    return fextx.etable(fit, kind, custom_model_stats={"r" + NASTY: ["v" + NASTY]}, **own)


def test_names_stay_text_in_html(nasty):
    for html, starts in [(nasty._repr_html_(), "x"), (table_of(nasty, "html"), "xycnhrv")]:
        page = Page(html)
        assert "script" not in page.tags
        assert all(start + NASTY in page.texts for start in starts)


def test_names_stay_text_on_a_terminal(nasty):
    for text in (str(nasty), table_of(nasty, "text")):
        assert text.replace("\n", "").isprintable()
        assert r"b\x1b[2J\n\u202e" in text
    assert "f+" + NASTY in table_of(nasty, "text")


def test_names_stay_text_in_latex(nasty):
    escaped = (
        r"\textless{}script\textgreater{}a\textless{}/script\textgreater{} \$b\$ \& 5\%\_\#\{c\}"
        r"\textbackslash{}d\textbar{}\textasciitilde{}\textasciicircum{}*e*"
    )
    table = table_of(nasty, "tex")
    assert table.count(escaped) == table.count("a\\textless") == 11
    assert "<" not in table


def test_names_stay_text_in_markdown(nasty):
    table = table_of(nasty, "md")
    bare = re.sub(r"\\.", "", table)
    assert not set(bare) & set("<>$&_*~^[]`")
    assert {line.count("|") for line in bare.splitlines() if line.startswith("|")} == {3}
    assert "x" + NASTY in re.sub(r"\\(.)", r"\1", table)
    assert fextx.etable(nasty, "md", caption="# a", notes="1. b").startswith("\\# a")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "pdf"}, "not 'pdf'"),
        ({"keep": "nothing"}, "matches none"),
        ({"drop": "("}, "regular expression"),
        ({"model_stats": ["hqic"]}, "not 'hqic'"),
        ({"model_heads": ["one"]}, "one entry per model"),
        ({"custom_model_stats": {"a": [1]}}, "1 values for 4 models"),
        ({"digits": -1}, "digits"),
        ({"signif_code": [0.05]}, "three p-values"),
        ({"type": "tex", "tab_label": "a}\\input{b"}, "tab_label"),
    ],
)
def test_bad_options(fits, options, message):
    with pytest.raises(fextx.FormulaError, match=message):
        fextx.etable(fits, **options)


def test_a_missing_extra_gives_its_command(fits, monkeypatch):
    monkeypatch.setitem(sys.modules, "maketables", None)
    with pytest.raises(ImportError, match=re.escape("pip install 'fextx[tables]'")):
        fextx.etable(fits)
