"""What a decomposition says of itself, and what it refuses."""

import copy
import json
import pickle

import numpy as np
import polars as pl
import pytest
from accuracy.connected_sets import jobs
from same_fit import assert_same_table

import fextx
from fextx._cli import main

FORMULA = "y ~ x | worker + firm + year"
FRAME = jobs(workers=300, firms=50, move=0.25)
RESULT = fextx.variance_components(FORMULA, FRAME, se=True)


def test_the_sample_accounts_for_every_row():
    sample, kept = RESULT.sample, FRAME.filter(~np.isnan(RESULT.fit.resid()))
    assert sample.rows == sample.used + sample.disconnected + sample.singletons == len(FRAME)
    assert sample.linked == ("worker", "firm")
    assert sample.matches == kept.n_unique(["worker", "firm"])
    firms = kept.group_by("worker").agg(pl.col("firm").n_unique())["firm"]
    assert sample.movers == (firms > 1).sum()


def test_the_summary_has_the_estimates_their_shares_and_the_caveat():
    text = " ".join(str(RESULT).split())
    _, *firm = RESULT.table.row(1)
    assert "var(firm) " + " ".join(f"{value:.4f}" for value in firm) in text
    shares = [2 * value / RESULT.outcome_variance for value in RESULT.table.row(2)[1:4]]
    assert "2 cov(worker, firm) " + " ".join(f"{share:.1%}" for share in shares) in text
    assert "var(worker) is an upper bound" in text
    assert f"{RESULT.sample.disconnected} outside the leave-one-out connected set" in text
    by_row = str(fextx.variance_components(FORMULA, FRAME, leave_out="row"))
    assert "upper bound" not in by_row and "Std. error" not in by_row


def test_names_stay_text():
    frame = FRAME.rename({"firm": "<b>\x1b"})
    result = fextx.variance_components("y ~ 1 | worker + `<b>\x1b`", frame)
    assert "\x1b" not in str(result) + fextx.etable(result)
    assert "<b>" not in result._repr_html_() + fextx.etable(result, "html")


def test_components_stand_beside_fits_in_a_table():
    table = fextx.etable([fextx.feols(FORMULA, FRAME), RESULT], "df", digits=5)
    _, plug_in, _, leave_out, error = RESULT.table.row(1)
    assert table.loc["var(firm), leave-out"].tolist() == ["", f"{leave_out:.5f}\n({error:.5f})"]
    assert table.loc["var(firm), plug-in"].tolist() == ["", f"{plug_in:.5f}"]
    assert f"{RESULT.fit.coef()['x']:.5f}" in table.loc["x"].iloc[1]
    alone = " ".join(
        fextx.etable(fextx.variance_components("y ~ 1 | worker + firm", FRAME)).split()
    )
    assert "In (1) the leave-out var(worker) is an upper bound" in alone
    assert "iid" not in alone


def test_a_negative_variance_is_shown_with_a_warning():
    frame = {"y": [0.0, 2.0, 0.0, 2.0], "g": ["a", "a", "b", "b"]}
    with pytest.warns(fextx.FextxWarning, match=r"var\(g\) is negative"):
        result = fextx.variance_components("y ~ 1 | g", frame)
    assert result.table.row(0)[:4] == pytest.approx(("var(g)", 0, -2 / 3, -2 / 3))
    assert "is negative" in result.warnings[0]


def test_many_known_parameters_get_a_warning():
    frame = jobs(workers=1500, firms=200, move=0.4)
    with pytest.warns(fextx.FextxWarning, match="count as known.*name a second effect"):
        fextx.variance_components("y ~ 1 | worker + firm", frame, of="worker")


def test_a_pickle_keeps_the_table_and_not_the_rows():
    loaded = pickle.loads(pickle.dumps(RESULT))
    assert str(loaded) == str(RESULT)
    with pytest.raises(fextx.DataError, match="needs the data's rows"):
        loaded.project("firm", "x")
    assert copy.deepcopy(RESULT).project("firm", "x").equals(RESULT.project("firm", "x"))


def test_a_projection_reads_any_source_again():
    expected = RESULT.project("firm", "premium")
    for data in (FRAME.to_pandas(), FRAME.lazy(), FRAME.to_arrow().to_reader()):
        assert_same_table(
            fextx.variance_components(FORMULA, data).project("firm", "premium"), expected
        )


def test_a_projection_refuses_rows_that_have_changed():
    data = {name: FRAME[name].to_numpy(writable=True) for name in FRAME.columns}
    result = fextx.variance_components(FORMULA, data)
    data["firm"][:] = np.roll(data["firm"], 1)
    with pytest.raises(fextx.DataError, match="changed"):
        result.project("firm", "x")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "need effects"),
        ("y + x ~ 1 | worker + firm", {}, "one model"),
        ("y ~ 1 | worker + firm | x ~ w", {}, "without instruments"),
        (FORMULA, {"of": "frim"}, "Did you mean 'firm'"),
        (FORMULA, {"of": ["worker", "firm", "year"]}, "one or two effects"),
        (FORMULA, {"of": []}, "one or two effects"),
        (FORMULA, {"of": ["firm", "firm"]}, "twice"),
        (FORMULA, {"leave_out": "spell"}, "'match', 'row'"),
        (FORMULA, {"tolerance": 2}, "between 0 and 1"),
    ],
)
def test_a_request_without_meaning_is_refused(formula, options, message):
    with pytest.raises(fextx.FormulaError, match=message):
        fextx.variance_components(formula, FRAME, **options)


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        (FORMULA, FRAME.with_columns(firm=pl.col("worker") % 9), "no movers"),
        (FORMULA, FRAME.clear(), "no rows"),
        (FORMULA + " + region^year", FRAME.with_columns(region=pl.col("firm") % 3), "absorbs"),
        ("y ~ 1 | x", FRAME, "has one row"),
    ],
)
def test_data_without_an_answer_says_why(formula, frame, message):
    with pytest.raises(fextx.DataError, match=message):
        fextx.variance_components(formula, frame)


def test_a_row_that_outweighs_the_rest_cannot_be_left_out():
    frame = FRAME.with_columns(w=pl.when(year=0).then(1e13).otherwise(1.0))
    with pytest.raises(fextx.DataError, match="weights are so uneven"):
        fextx.variance_components("y ~ 1 | worker", frame, weights="w")


def test_a_factor_that_does_not_fit_names_the_tolerance():
    rng = np.random.default_rng(0)
    worker, firm = np.repeat(np.arange(10_000), 3), rng.integers(0, 3_000, 30_000)
    frame = {"y": rng.normal(np.sin(worker) + np.cos(firm), 0.1), "worker": worker, "firm": firm}
    options = {"fml": "y ~ 1 | worker + firm", "data": frame, "memory_limit": "12MB"}
    with pytest.raises(fextx.ResourceError, match=r"pass tolerance=0\.02"):
        fextx.variance_components(**options)
    result = fextx.variance_components(**options, tolerance=0.02)
    assert result.draws > 0
    assert result.table["leave_out"][:2].to_list() == pytest.approx([0.5, 0.5], abs=0.02)


@pytest.mark.parametrize(
    ("effect", "covariates", "error", "message"),
    [
        ("year", "x", fextx.FormulaError, "was not decomposed"),
        ("firm", "1", fextx.FormulaError, "one list of terms"),
        ("firm", "x | year", fextx.FormulaError, "one list of terms"),
        ("firm", ["x"], fextx.FormulaError, "must be text"),
        ("firm", "premum", fextx.DataError, "premium"),
        ("firm", "log(0 * w)", fextx.DataError, "no row .* has all the covariates"),
    ],
)
def test_a_projection_without_meaning_is_refused(effect, covariates, error, message):
    with pytest.raises(error, match=message):
        RESULT.project(effect, covariates)


def test_the_command_prints_the_same(tmp_path, capsys):
    FRAME.write_parquet(path := str(tmp_path / "jobs.parquet"))
    assert main(["components", path, FORMULA, "--se"]) == 0
    out, err = capsys.readouterr()
    assert out == f"{RESULT}\n"
    assert "outside the leave-one-out connected set" in err
    flags = ["--of", "firm", "--leave-out", "row", "--weights", "w", "--format", "json"]
    assert main(["components", path, FORMULA, *flags]) == 0
    table = fextx.variance_components(FORMULA, FRAME, of="firm", leave_out="row", weights="w").table
    assert json.loads(capsys.readouterr().out) == table.fill_nan(None).to_dicts()
    assert main(["components", path, FORMULA, "--seed", "1"]) == 2
    assert "--seed goes with --tolerance" in capsys.readouterr().err
