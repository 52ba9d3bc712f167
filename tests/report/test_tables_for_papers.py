"""What a paper's table needs: the outcome's mean, labels, notes, other packages, Word and CSV."""

import csv
import pickle
import re

import docx
import maketables
import numpy as np
import polars as pl
import pyreadstat
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS

import fextx

LABELS = {"y": "Log pay", "x": "Years: 50% & up", "g": "Group", "f": "Firm", "z": "Z", "w": "Z"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, w, noise = rng.normal(size=(4, 400))
    d, g = z + w + noise / 2, rng.choice(list("abc"), 400)
    columns = {"y": 50 - 2 * x + d + noise, "x": x, "z": z, "w": w, "d": d, "g": g}
    counts = {"count": rng.poisson(np.exp(x / 2)) * 1000, "k": rng.integers(1, 4, 400)}
    return pl.DataFrame(columns | counts | {"f": np.arange(400) % 20, "h": np.arange(400) % 7})


def row(models, name, **options):
    return fextx.etable(models, "df", **options).loc[name].tolist()


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("weights_type", [None, "aweights", "fweights"])
def test_the_mean_is_that_of_the_rows_used(data, weights_type, tmp_path):
    frame = data.with_columns(x=pl.when(pl.col("f") > 2).then("x"), yes=pl.col("z") > 0.3)
    used = frame.drop_nulls()
    options = {"weights": "k", "weights_type": weights_type} if weights_type else {}
    weights = used["k"].to_numpy() if weights_type else np.ones(used.height)
    for fit in [
        fextx.feols("y ~ x | f", frame, **options),
        fextx.feols("y ~ 0 + x", frame, stream=True, **options),
        fextx.feols("y ~ x | f | d ~ z", frame, **options),
        fextx.fepois("count ~ x | f", frame, offset="log(k)", **options),
        fextx.feglm("yes ~ x", frame, "probit", **options),
        fextx.feglm("y ~ x", frame, "gaussian", **options),
    ]:
        y = used[fit.spec.outcome].cast(pl.Float64).to_numpy()
        mean = np.average(y, weights=weights)
        fit.save(tmp_path / "fit")
        shown = row([fit, fextx.load(tmp_path / "fit")], "Mean of outcome", digits=10)
        assert list(map(float, shown)) == pytest.approx([mean, mean], rel=1e-8)
        if isinstance(fit, fextx.Fit):
            variance = np.average((y - mean) ** 2, weights=weights) * fit.nobs / (fit.nobs - 1)
            [shown] = row(fit, "S.d. of outcome", digits=10, model_stats=["outcome_sd"])
            assert float(shown) == pytest.approx(variance**0.5, rel=1e-8)


def test_the_mean_of_a_centred_outcome_is_zero(data):
    fit = fextx.feols("y ~ x", data.with_columns(pl.col("y") - pl.col("y").mean()))
    assert row(fit, "Mean of outcome") == ["0.000"]


def test_all_coefficients_have_the_same_decimals(data):
    fits = fextx.feols("y ~ csw(x, I(z * 100), I(w * 1e9))", data)
    for options in ({}, {"coef_fmt": "b* (se) [ci95l; ci95u]"}):
        table = fextx.etable(fits, "df", model_stats=[], **options)
        small, rest = table.iloc[2, 2], " ".join(table.drop(table.index[2]).to_numpy().ravel())
        assert {len(digits) for digits in re.findall(r"\.(\d+)", rest)} == {5}
        assert float(re.match(r"[^*\s]+", small)[0]) == pytest.approx(fits[2].tidy()[3, 1], 1e-3)
    assert r"$\times10^{-10}$" in fextx.etable(fits, "tex")
    assert "cell: Coefficient (Std. Error)" in words(fextx.etable(fits, coef_fmt="b (se)"))
    own = {"A": [0.5, 0.25, 3], "B": [0.5, 1 / 3, None]}
    assert row(fits, "A", custom_model_stats=own) == ["0.50", "0.25", "3"]
    assert row(fits, "B", custom_model_stats=own) == ["0.500", "0.333", ""]


def test_a_row_of_small_numbers_has_one_notation(data):
    fits = [fextx.feols("y ~ x", data.with_columns(pl.col("x") * units)) for units in (5e3, 5e4)]
    assert fits[1].se()["x"] < 1e-5 < fits[0].se()["x"]
    cells = fextx.etable(fits, "df").iloc[0]
    assert [cell.count("e-0") for cell in cells] == [2, 2]


def test_the_note_gives_the_errors_the_weights_and_the_instruments(data):
    clustered = fextx.feols("y ~ x | f", data, {"CRV1": "f"})
    text = words(fextx.etable([clustered] * 2, labels={"f": "firm"}))
    assert text.endswith("Errors are clustered by firm.")
    assert "Fixed effects firm Yes Yes" in text
    fits = [
        clustered,
        fextx.feols("y ~ x | d ~ z + w", data, "HC1", weights="k"),
        fextx.fepois("count ~ x | f", data, {"CRV1": "f"}),
        fextx.feols("y ~ x", data, {"CRV1": "f + g^h"}),
    ]
    assert words(fextx.etable(fits, labels={"d": "Dose"})).endswith(
        "In (1), (3) errors are clustered by f. In (2) errors are robust to heteroskedasticity "
        "(HC1). In (4) errors are clustered by f and g \N{MULTIPLICATION SIGN} h. In (2) rows are "
        "weighted by k. In (2) Dose is instrumented by z and w."
    )
    assert row(fits, "Model") == ["OLS", "2SLS", "Poisson", "OLS"]
    assert row(fits[1], "Model") == ["2SLS"]


@pytest.mark.parametrize("form", ["dta", "sav", "xport", "pandas"])
def test_the_datas_own_labels_are_shown_and_saved(data, form, tmp_path):
    source = frame = data.drop("count").to_pandas()
    if form == "pandas":
        maketables.set_var_labels(frame, LABELS)
    else:
        source = tmp_path / f"rows.{form.replace('xport', 'xpt')}"
        getattr(pyreadstat, f"write_{form}")(frame, source, column_labels=LABELS)
    fit = fextx.feols("y ~ x + g + z + w | f", source, {"CRV1": "f"})
    fit.save(tmp_path / "fit")
    for each in (fit, fextx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        table = fextx.etable(each, "df", labels={"g": "Team"}, model_stats=[])
        # z and w have one label between them.
        assert table.index.tolist() == [LABELS["x"], "Team=b", "Team=c", "z", "w", "Firm"]
        assert table.columns[0][0] == "Log pay"
    assert "clustered by Firm" in words(fextx.etable(fit))
    assert "Firm" not in fextx.etable(fit, variable_labels=False)
    assert "Group=b" in maketables.ETable(fit).df.loc["coef"].index


def test_other_packages_share_our_rows(data):
    import pyfixest

    frame = data.to_pandas()
    frame["v"] = np.exp(frame["w"])
    ours = fextx.feols("y ~ x:z + g + log(v)", frame)
    theirs = [
        smf.ols("y ~ z:x + C(g) + np.log(v)", frame).fit(),
        pyfixest.feols("y ~ x:z + i(g, ref='a') + np.log(v)", frame, "iid"),
        IV2SLS.from_formula("y ~ 1 + x:z + g + np.log(v)", frame).fit(
            cov_type="unadjusted", debiased=True
        ),
    ]
    table = fextx.etable([theirs[0], ours, *theirs[1:]], "df", model_stats=["N", "r2"])
    assert len(table) == len(ours.coef()) + 2
    assert (table.nunique(axis="columns") == 1).all()
    logit = sm.Logit(frame["z"] > 0, sm.add_constant(frame[["x"]])).fit(disp=0)
    table = fextx.etable([ours, logit], "df", keep=["Intercept"], model_stats=["family", "aic"])
    assert table.iloc[:, 1].tolist()[1:] == ["Logit", f"{logit.aic:.3f}"]
    assert table.iloc[0, 1].startswith(f"{logit.params['const']:.3f}")
    with pytest.raises(fextx.FormulaError, match="not str"):
        fextx.etable([ours, "y ~ x"])
    with pytest.raises(fextx.FormulaError, match="not DataFrame"):
        fextx.etable(data)


def test_csv_is_safe_in_a_spreadsheet(data, tmp_path):
    fit = fextx.feols("y ~ x + z | f", data)
    path, labels = tmp_path / "table.csv", {"z": '=1+1,"a";@b'}
    text = fextx.etable(fit, file_name=path, labels=labels, caption="-c")
    assert path.read_text(encoding="utf-8") == f"\ufeff{text}\n"
    rows = list(csv.reader(text.splitlines()))
    assert {len(each) for each in rows} == {2}
    assert rows[:3] == [["'-c", ""], ["", "y"], ["", "[1]"]]
    assert rows[3:5] == [["x", f"{fit.coef()['x']:.3f}***"], ["", f"[{fit.se()['x']:.3f}]"]]
    assert rows[5][0] == "'=1+1,\"a\";'@b"
    assert rows[-1][0].startswith("Standard errors in brackets.")


def test_word_holds_the_same_cells(data, tmp_path):
    fits = fextx.feols("y ~ x | sw0(f)", data)
    fextx.etable(
        fits, file_name=tmp_path / "t.docx", labels={"x": "<w:p>\x00\uffff"}, caption="Pay"
    )
    document = docx.Document(tmp_path / "t.docx")
    cells = {r.cells[0].text: [c.text for c in r.cells[1:]] for r in document.tables[0].rows}
    assert cells[r"<w:p>\x00\uffff"] == row(fits, "x")
    assert cells["f"] == ["No", "Yes"]
    assert document.paragraphs[0].text.endswith("Pay")


def test_html_keeps_the_order_of_columns_whose_headings_recur(data):
    fits = [fextx.feols(f"{outcome} ~ x", data) for outcome in ("y", "z", "y")]
    assert re.findall(r">\s*\((\d)\)\s*<", fextx.etable(fits, "html")) == ["1", "2", "3"]


def test_components_have_their_shares_of_the_total_variance():
    jobs = fextx.simulate.panel(3_000)
    result = fextx.variance_components("y ~ x1 | worker + firm", jobs)
    table = fextx.etable(result, "df", digits=10).iloc[:, 0]
    total = jobs.filter(result.fit.used())["y"].var()
    assert float(table["Variance of outcome"]) == pytest.approx(total, rel=1e-8)
    assert float(table["Variance net of controls"]) == pytest.approx(result.outcome_variance)
    _, firms, covariance, _ = result.table["leave_out"]
    assert table["var(firm), share"] == f"{firms / total:.1%}"
    assert table["2 cov(worker, firm), share"] == f"{2 * covariance / total:.1%}"


def test_results_tabulate_and_plot_themselves(data):
    from matplotlib.figure import Figure

    fits = fextx.feols("y ~ i(h, ref=2) + sw0(x)", data)
    for result in (fits, fits[0], fextx.fepois("count ~ i(h, ref=2)", data)):
        assert result.etable("md", digits=2) == fextx.etable(result, "md", digits=2)
        for name in ("coefplot", "iplot"):
            own = getattr(result, name)(alpha=0.2, ax=Figure().subplots())
            expected = getattr(fextx, name)(result, alpha=0.2, ax=Figure().subplots())
            np.testing.assert_equal(*(ax.collections[0].get_segments() for ax in (own, expected)))
        with pytest.raises(AttributeError, match="with_vcov"):
            result.vcov("hetero")


@pytest.mark.filterwarnings("ignore:the instruments are weak")
def test_the_tests_of_instruments_are_rows():
    frame = fextx.simulate.panel(600)
    iv = fextx.feols("y ~ 1 | x1 ~ x2 + year", frame, "hetero")
    keys = ["cragg_donald", "kleibergen_paap", "effective_f", "hansen_pvalue"]
    table = fextx.etable([iv, fextx.feols("y ~ x1", frame)], "df", model_stats=keys)
    tests = iv.iv
    expected = {
        "Cragg-Donald F": tests.cragg_donald.statistic,
        "Kleibergen-Paap F": tests.kleibergen_paap.statistic,
        "Effective F": tests.effective_f.statistic,
        "Hansen's J, p-value": tests.hansen_j.p_value,
    }
    for label, value in expected.items():
        assert table.loc[label].to_list() == [f"{value:.3f}", "-"]
