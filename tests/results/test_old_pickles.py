"""What release 0.1 pickled still loads, though the modules that it names have moved."""

import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from same_fit import assert_same_fit, run_script

import fextx

FOLDER = Path(__file__).parents[1] / "saved" / "version-1"
ROWS = pl.read_parquet(FOLDER / "rows.parquet")


@pytest.fixture(scope="module")
def old():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


def test_a_fit_answers_as_a_new_one_does(old):
    options = {"ref": {"year": fextx.MOST_FREQUENT}, "ssc": fextx.ssc(False)}
    fit = fextx.feols("log(pay) ~ I(x**2) + sex | year | d ~ z", ROWS, "hetero", **options)
    assert_same_fit(old["fit"], fit, levels=False)
    # That release computed neither of these.
    lines = [line for line in str(fit).split("\n") if not line.startswith(("Kleib", "Effective"))]
    assert (old["fit"].spec, str(old["fit"])) == (fit.spec, "\n".join(lines))
    assert old["fit"].iv.kleibergen_paap is old["fit"].iv.effective_f is None
    assert old["contrast"].std_error == pytest.approx(fit.se()["d"], rel=1e-9)
    np.testing.assert_allclose(old["fit"].predict(ROWS), fit.predict(ROWS), rtol=1e-9)


def test_several_fits_answer_as_new_ones_do(old):
    fits = fextx.feols("y ~ csw(x, z) | year", ROWS)
    assert_same_fit(old["fits"], fits, levels=False)
    assert [fit.spec for fit in old["fits"]] == [fit.spec for fit in fits]


def test_a_fit_from_lists_of_columns_predicts_as_a_new_one_does(old):
    fit = fextx.ols(ROWS, y="y", x="x", fe="year", interactions=[("sex", "year")])
    assert old["listed"].spec == fit.spec
    np.testing.assert_allclose(old["listed"].predict(ROWS), fit.predict(ROWS), rtol=1e-9)


def test_errors_options_and_functions_are_todays(old):
    formula_error, missing_file = old["errors"]
    assert isinstance(formula_error, fextx.FormulaError)
    assert isinstance(missing_file, FileNotFoundError) and "absent.csv" in str(missing_file)
    assert old["read_options"] == fextx.ReadOptions(separator=";")
    names = ["feols", "ols", "load", "ssc", "etable", "iplot", "levelplot"]
    assert old["functions"] == [getattr(fextx, name) for name in names]


def test_a_pickle_loads_before_fextx_is_imported(old):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['fit'].nobs)"
    assert run_script(code, FOLDER / "objects.pickle") == str(old["fit"].nobs)
