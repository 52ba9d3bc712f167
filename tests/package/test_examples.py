"""The scripts in examples/ run, and find what is known to be there."""

import runpy
from pathlib import Path

import matplotlib
import pytest
import statsmodels.formula.api as smf

matplotlib.use("Agg")
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_script(name):
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        names["plt"].close("all")
        assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return names

    return run_script


def test_pay_gap_recovers_the_simulated_gap(run):
    fit = run("pay_gap")["fits"][-1]
    assert abs(fit.coef()["sex[T.F]"] - -0.03) < 3 * fit.se()["sex[T.F]"] < 0.01
    assert "Age squared" in Path("pay_gap.tex").read_text()


def test_airlines_are_ranked_against_the_average_flight(run):
    carriers = run("rank_airlines")["carriers"]
    assert carriers["rank"].to_list() == list(range(1, 17))
    assert carriers["estimate"].is_sorted(descending=True)
    assert carriers["estimate"].dot(carriers["n"]) == pytest.approx(0, abs=1e-6)
    assert (carriers["conf_low"] < carriers["conf_high"]).all()
    assert carriers["rank"].is_between(carriers["rank_low"], carriers["rank_high"]).all()


def test_event_study_equals_a_regression_on_indicators(run):
    names = run("event_study")
    states = names["states"]
    years = [year for year in range(2000, 2011) if year != 2005]
    dummies = {f"d{year}": 1.0 * (states["treated"] & (states["year"] == year)) for year in years}
    formula = f"l_homicide ~ {' + '.join(dummies)} + C(sid) + C(year)"
    dense = smf.ols(formula, states.assign(**dummies)).fit().params
    expected = {f"year::{year}:treated": dense[f"d{year}"] for year in years}
    assert names["fit"].coef() == pytest.approx(expected, rel=1e-8)


def test_poisson_recovers_the_agreements_effect_and_least_squares_does_not(run):
    names = run("gravity")
    for name, covers in (("poisson", True), ("logarithms", False)):
        _, low, high = names[name].confint(0.01).row(1)
        assert (low < -2 < high) == covers
    _, low, high = names["poisson"].confint(0.01).row(0)
    assert low < 0.3 < high


def test_leaving_out_finds_the_true_variance_of_firms_and_the_sorting(run):
    names = run("workers_and_firms")
    for row in names["table"][1:].iter_rows(named=True):
        errors = {key: abs(row[key] - row["truth"]) for key in ("plug_in", "leave_out")}
        assert errors["leave_out"] < 3 * row["std_error"] < errors["plug_in"]
    assert names["premium"]["conf_low"][1] > 0


def test_the_wage_panel_goes_from_its_stata_file_to_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(EXAMPLES / "wage_panel.py"))
    men = names["men"].sort_values(["nr", "year"])  # nobody misses a year, so a shift is a lag
    union = men.groupby("nr")["union"]
    men = men.assign(before=union.shift(1), after=union.shift(-1), square=men["exper"] ** 2)
    men = men[men["hours"] >= 1000].dropna()
    formula = "lwage ~ union + before + after + married + square + C(nr) + C(year)"
    dense = smf.ols(formula, men).fit().params[-5:]
    assert list(names["dynamic"].coef().values()) == pytest.approx(dense.to_list(), rel=1e-8)
    table = Path("wage_panel.tex").read_text()
    assert all(text in table for text in ("Log hourly wage", "Union last year", "Hispanic"))


def test_the_staggered_policy_has_the_average_effects_that_r_finds(run):
    imputation, saturated, two_stage, _ = run("staggered_policy")["overall"]
    assert saturated.coef()["ATT"] == pytest.approx(0.0194028080015774, rel=1e-8)
    assert imputation.se()["ATT"] == pytest.approx(0.0566935508126784, rel=1e-8)
    assert two_stage.se()["ATT"] == pytest.approx(0.0570144803328818, rel=1e-8)


@pytest.mark.filterwarnings("ignore:the instruments are weak")
def test_the_instrument_study_reaches_its_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "instrument.py"))
    table = Path("instrument.tex").read_text(encoding="utf-8")
    for cell in ("0.168", "15.8", "0.050, 0.290", "0.071, 0.359", "0.26", "instruments are weak"):
        assert cell in table
