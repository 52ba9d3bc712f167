"""A result that cannot answer says why, in a sentence that reads well."""

import pickle
import warnings
import zipfile
import zlib

import numpy as np
import polars as pl
import pytest

import fextx

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")


@pytest.fixture(scope="module")
def data():
    unit, t = np.divmod(np.arange(120), 6)
    y, x = np.random.default_rng(0).normal(size=(2, 120))
    return pl.DataFrame({"y": y, "x": x, "unit": unit, "t": t, "tr": 1.0 * (unit < 8)})


def without_rows(fit):
    return pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        ([{"CRV2": "unit"}], "CRV2 has no form"),
        ([{"CRV3": "unit"}], "CRV3 has no form"),
        (["DK", {"time_id": "t"}], "DK has no form"),
        (["iid"], "before it was saved"),
        (["HC1"], "before it was saved"),
    ],
)
def test_a_saved_fit_warns_that_its_levels_have_no_errors(errors, cause, data):
    fit = without_rows(fextx.feols("y ~ x | t", data).with_vcov(*errors))
    with pytest.warns(fextx.FextxWarning, match=f"levels have no standard errors: .*{cause}"):
        table = fit.tidy(levels=True)
    assert table.filter(pl.col("std_error").is_not_nan())["term"].to_list() == ["x"]


def test_a_saved_fit_that_lacks_nothing_is_silent(data):
    with_errors = fextx.feols("y ~ x | t", data)
    with_errors.fixef(se=True)
    fits = [with_errors, fextx.feols("y ~ x", data), fextx.feols("y ~ x | t", data, "none")]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert [len(without_rows(fit).tidy(levels=True)) for fit in fits] == [7, 2, 7]


@pytest.mark.parametrize("term", ["tr", "I(1 - tr)", "C(t)[T.2]", "t::2"])
def test_a_question_about_a_dropped_term_says_that_it_was_dropped(term, data):
    levels = "i(t)" if "::" in term else "C(t)"
    fit = fextx.feols(f"y ~ x + tr + I(1 - tr) + {levels} | unit + t", data)
    for each in (fit, without_rows(fit)):
        for restriction in (f"{term} = 0", f"x = 2*{term}", f"`{term}`"):
            with pytest.raises(fextx.FextxError, match="dropped as collinear"):
                each.wald_test(restriction)
        with pytest.raises(fextx.FextxError, match="dropped as collinear"):
            each.contrast({term: 1})
    with pytest.raises(fextx.FormulaError, match="has no term 'trend'"):
        fit.wald_test("trend = 0")


def test_a_count_of_one_is_singular(data):
    with pytest.warns(fextx.FextxWarning, match="1 that depends on"):
        fextx.feols("y ~ x + tr | unit", data).predict(data.head(1).with_columns(tr=0.0))
    lone = data.with_columns(t=pl.Series([*data["t"][:-1], 9]))
    fit = fextx.feols("y ~ x | t", lone, "HC1", fixef_rm="none")
    with pytest.warns(fextx.FextxWarning, match="1 of the levels has one row or lies in"):
        fit.fixef(se=True)
    with pytest.warns(fextx.FextxWarning, match="1 prediction has "):
        fit.predict_interval(lone.tail(1))


@pytest.mark.parametrize("checksum", ["right", "wrong"])
def test_damage_is_told_once(checksum, data, tmp_path):
    path = tmp_path / "bad.fextx"
    fextx.feols("y ~ x | t", data).save(path)
    with zipfile.ZipFile(path) as archive:
        manifest, cut = archive.read("manifest.json"), archive.read("fit.bin")[:200]
    crc = zlib.crc32(cut) ^ (checksum == "wrong")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", manifest)
        archive.writestr("fit.bin", cut + crc.to_bytes(4, "little"))
    with pytest.raises(fextx.DataError, match=r"bad\.fextx is ") as caught:
        fextx.load(path)
    assert str(caught.value).removeprefix(str(path)).count("damaged") == 1


def test_a_frequency_weight_is_a_count_of_bounded_size(data):
    options = {"weights": "w", "weights_type": "fweights"}
    with pytest.raises(fextx.DataError, match=r"1\.5, which is not a count"):
        fextx.feols("y ~ x", data.with_columns(w=1.5), **options)
    with pytest.raises(
        fextx.DataError, match=r"frequency weight 2.*too large.*use analytic weights"
    ):
        fextx.feols("y ~ x", data.with_columns(w=2e15), **options)
