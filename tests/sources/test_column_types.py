"""The same values give the same fit, whichever library and type hold them."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from same_fit import assert_same_fit, assert_same_table, run_script, untidy_panel

import fextx

ROWS = 240
RNG = np.random.default_rng(1)
Y, X, G = RNG.normal(size=ROWS), RNG.integers(0, 120, ROWS), RNG.integers(0, 7, ROWS)
GAPPY = [None if row % 50 == 3 else int(value) for row, value in enumerate(X)]
TEXT = [None if row % 60 == 5 else "gfedcba"[code] for row, code in enumerate(G)]

POLARS_NUMBERS = [pl.Int8, pl.UInt8, pl.Int64, pl.Int128, pl.Float32, pl.Decimal(9, 0)]
PANDAS_NUMBERS = ["Int8", "UInt64", "Float32", "int8[pyarrow]", "double[pyarrow]", "object"]
NUMBERS = {
    **{f"polars {dtype}": pl.Series(GAPPY).cast(dtype) for dtype in POLARS_NUMBERS},
    **{f"pandas {dtype}": pd.Series(GAPPY, dtype=dtype) for dtype in PANDAS_NUMBERS},
    "polars cents": pl.Series(GAPPY).cast(pl.Decimal(9, 2)),
    "pandas sparse": pd.Series(GAPPY, dtype=float).astype(pd.SparseDtype(float)),
    "arrow chunks": pa.chunked_array([GAPPY[:7], [], GAPPY[7:]], pa.int16()),
    "arrow decimal": pa.array(GAPPY, pa.decimal128(9, 2)),
    "half": np.array(GAPPY, dtype=float).astype(np.float16),
    "big-endian": np.array(GAPPY, dtype=">f8"),
    "masked": np.ma.array(X, mask=[value is None for value in GAPPY]),
    "list": GAPPY,
    "decimals": [pd.NA if value is None else Decimal(value) for value in GAPPY],
}
LABELS = {
    "polars": pl.Series(TEXT),
    "polars categorical": pl.Series(TEXT, dtype=pl.Categorical),
    "polars enum": pl.Series(TEXT, dtype=pl.Enum(["unused", *"abcdefg"])),
    "pandas object": pd.Series([np.nan if each is None else each for each in TEXT], dtype=object),
    "pandas python": pd.Series(TEXT, dtype="string[python]"),
    "pandas arrow": pd.Series(TEXT, dtype="string[pyarrow]"),
    "pandas categorical": pd.Series(pd.Categorical(TEXT, categories=["unused", *"gfedcba"])),
    "arrow": pa.array(TEXT),
    "arrow dictionaries": pa.chunked_array(
        [pa.array(TEXT[:9]).dictionary_encode(), pa.array(TEXT[9:]).dictionary_encode()]
    ),
    "list": TEXT,
}


@pytest.mark.parametrize("form", NUMBERS)
def test_numbers_of_any_type_give_the_same_fit(form):
    formula = "y ~ x + x:v + I(x**2) | g"  # the products overflow eight bits
    plain = np.array(GAPPY, dtype=float)
    expected = fextx.feols(formula, {"y": Y, "x": plain, "v": plain[::-1], "g": G})
    data = {"y": Y, "x": NUMBERS[form], "v": np.array(GAPPY[::-1], dtype=float), "g": G}
    assert_same_fit(fextx.feols(formula, data), expected)


@pytest.mark.parametrize("form", NUMBERS)
def test_numbers_of_any_type_give_the_same_levels(form):
    expected = fextx.feols("y ~ g | x", {"y": Y, "x": GAPPY, "g": G}).fixef("x")
    levels = fextx.feols("y ~ g | x", {"y": Y, "x": NUMBERS[form], "g": G}).fixef("x")
    assert_same_table(levels.cast({"x": pl.Int64}), expected)


@pytest.mark.parametrize(
    "make", [np.array, pl.Series, pa.array, list, lambda flags: pd.Series(flags, dtype="boolean")]
)
def test_a_boolean_is_a_number(make):
    flags = X > 60
    expected = fextx.feols("y ~ x | g", {"y": Y, "x": flags.astype(float), "g": G})
    assert_same_fit(fextx.feols("y ~ x | g", {"y": Y, "x": make(flags), "g": G}), expected)


@pytest.mark.parametrize("form", LABELS)
@pytest.mark.parametrize("formula", ["y ~ x | g", "y ~ x*g", "y ~ x + I(g == 'c')"])
def test_text_of_any_type_gives_the_same_fit(form, formula):
    expected = fextx.feols(formula, pl.DataFrame({"y": Y, "x": X, "g": TEXT}))
    assert expected.sample.incomplete == TEXT.count(None)
    assert_same_fit(fextx.feols(formula, {"y": Y, "x": X, "g": LABELS[form]}), expected)


def test_a_long_categorical_ignores_the_labels_of_other_columns():
    other = pl.Series(["0 elsewhere", "zz elsewhere"], dtype=pl.Categorical)
    frame = pl.concat([pl.DataFrame({"y": Y, "x": X, "g": TEXT})] * 250)
    fit = fextx.feols("y ~ x | g", frame.cast({"g": other.dtype}))
    assert_same_fit(fit, fextx.feols("y ~ x | g", frame))


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame.to_pandas,
        lambda frame: frame.to_pandas(use_pyarrow_extension_array=True),
        pl.DataFrame.to_arrow,
        lambda frame: frame.to_arrow().to_reader(max_chunksize=100),
        pl.DataFrame.lazy,
        lambda frame: frame.to_dict(as_series=False),
    ],
)
def test_every_kind_of_frame_gives_the_same_fit(convert):
    frame, formula = untidy_panel(600), "log(pay) ~ x + sex | firm + year"
    expected = fextx.feols(formula, frame, {"CRV1": "region"})
    fit = fextx.feols(formula, convert(frame), {"CRV1": "region"})
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.predict(convert(frame)), expected.predict(frame))


def test_sliced_and_chunked_columns_are_read_in_place():
    whole = untidy_panel(900)
    cuts = {name: 13 + 37 * place for place, name in enumerate(whole.columns)}
    frame = pl.DataFrame(
        [pl.concat([whole[name][:cut], whole[name][cut:]]) for name, cut in cuts.items()]
    )[5:]
    chunks = frame.n_chunks("all")
    assert max(chunks) > 1
    fit = fextx.feols("log(pay) ~ x + sex | firm + year", frame)
    fit.predict(frame)
    assert frame.n_chunks("all") == chunks
    assert frame.equals(whole[5:])
    assert_same_fit(fit, fextx.feols(fit.spec.formula, pl.DataFrame(frame.to_dicts())))


def test_strided_unaligned_and_read_only_arrays():
    records = np.zeros(ROWS, dtype=[("g", "i1"), ("y", "f8"), ("x", "i4")])
    records["g"], records["y"], records["x"] = G, Y, X
    records.flags.writeable = False
    expected = fextx.feols("y ~ x | g", {"y": Y, "x": X, "g": G})
    assert_same_fit(fextx.feols("y ~ x | g", records), expected)
    assert_same_fit(fextx.feols("y ~ x | g", pd.DataFrame(records).iloc[::-1]), expected)


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([dt.timedelta(days=int(day)) for day in G]),
        pl.Series([dt.time(int(hour)) for hour in G]),
        pl.Series([[1]] * ROWS),
        pl.Series([b"a"] * ROWS),
        pd.Series(pd.to_timedelta(G, unit="D")),
        pa.array([{"a": 1}] * ROWS),
        X + 1j,
        ["a", "\ud800"] * (ROWS // 2),
        ["a", 1] * (ROWS // 2),
        np.ones((ROWS, 2)),
        X[1:],
        3.0,
        [dt.date(2020, 1, 1 + int(day)) for day in G],
    ],
)
def test_an_unusable_column_is_refused_by_name(column):
    with pytest.raises(fextx.DataError, match="'odd'"):
        fextx.feols("y ~ odd", {"y": Y, "odd": column})


@pytest.mark.parametrize("formula", ["g ~ x", "y ~ log(g)", "y ~ I(x == 'a')"])
def test_text_and_numbers_are_not_mistaken_for_each_other(formula):
    with pytest.raises(fextx.DataError, match="text"):
        fextx.feols(formula, {"y": Y, "x": X, "g": TEXT})


def test_a_column_of_nulls_is_named_as_the_cause():
    with pytest.raises(fextx.DataError, match="blank"):
        fextx.feols("blank ~ x", pl.DataFrame({"x": X, "blank": [None] * ROWS}))


def test_repeated_column_names_are_refused_only_when_used():
    frame = pd.DataFrame(np.c_[Y, X, G, G], columns=["y", "x", "g", "g"])
    assert fextx.feols("y ~ x", frame).nobs == ROWS
    with pytest.raises(fextx.DataError, match="several columns named 'g'"):
        fextx.feols("y ~ x | g", frame)


def test_pandas_needs_no_pyarrow():
    printed = run_script("""
        import sys
        sys.modules["pyarrow"] = None
        import numpy as np, pandas as pd, fextx
        rows = np.arange(60)
        frame = pd.DataFrame({
            "y": np.sin(rows), "x": pd.array(rows, dtype="Int32"), "text": list("abc") * 20,
            "group": pd.Categorical(rows % 4), "day": pd.to_datetime(rows % 5, unit="D", utc=True),
        })
        fit = fextx.feols("y ~ x + text | group + day", frame)
        print(fit.rank, fit.fixef("day").height, len(fit.predict(frame)))
    """)
    assert printed == "11 5 60"
