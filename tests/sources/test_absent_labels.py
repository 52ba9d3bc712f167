"""A comparison with a label that no row holds is reported, and the report stays with the fit."""

import pickle

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from same_fit import untidy_panel

import fextx
from fextx import _memory

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")

# Sorted, so that the early batches lack a label that the later ones hold.
FRAME = untidy_panel(600).with_columns(pl.col("sex").replace({"F": "no", "M": "yes"})).sort("sex")
SEX = pl.col("sex")
SOURCES = {
    "polars": FRAME,
    "enum": FRAME.cast({"sex": pl.Enum(["Yes", "yes", "no"])}),
    "query": FRAME.lazy(),
    "pandas": FRAME.to_pandas().astype({"sex": object}),
    "categories": FRAME.to_pandas().astype({"sex": pd.CategoricalDtype(["no", "Yes", "yes"])}),
    "arrow": pa.table(FRAME.to_dict(as_series=False)),
}
WARNING = "The model compares column 'sex' with 'Yes', which no row holds. Did you mean 'yes'?"


@pytest.fixture(autouse=True)
def short_batches(monkeypatch):
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 100)


def absences(fit):
    return [message for message in fit.warnings if "no row holds" in message]


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("stream", [False, True])
def test_only_a_label_that_every_batch_lacks_is_reported(source, stream):
    data = SOURCES[source]
    assert not fextx.feols(
        "y ~ I(sex == 'yes') + I(z * (sex != 'no'))", data, stream=stream
    ).warnings
    with pytest.warns(fextx.FextxWarning, match="no row holds"):
        fit = fextx.feols("y ~ z + I(sex == 'Yes')", data, stream=stream)
    assert absences(fit) == [WARNING]


@pytest.mark.parametrize(
    "formula",
    [
        "I(sex == 'Yes') ~ z",
        "y ~ I('Yes' != sex):z",
        "y ~ z | I(sex == 'Yes')",
        "y ~ 1 | d ~ I(sex == 'Yes')",
    ],
)
def test_the_label_is_named_in_any_role_even_if_there_is_no_fit(formula):
    try:
        said = " ".join(fextx.feols(formula, FRAME).warnings)
    except fextx.FextxError as error:
        said = str(error)
    assert WARNING in said


def test_only_the_models_with_the_comparison_have_the_warning():
    fits = fextx.feols("y ~ z + sw(d, I(sex == 'Yes'))", FRAME)
    assert [absences(fit) for fit in fits] == [[], [WARNING]]


@pytest.mark.parametrize("source", ["polars", "query", "pandas", "file"])
@pytest.mark.parametrize("stream", [False, True])
def test_the_labels_in_polars_expressions_are_looked_for(source, stream, tmp_path):
    FRAME.write_parquet(tmp_path / "rows.parquet")
    data = SOURCES.get(source, tmp_path / "rows.parquet")
    for mistyped in (SEX == "Yes", pl.when(SEX != "Yes").then("d"), SEX.is_in(["no", "Yes"])):
        assert absences(fextx.ols(data, y="y", x=["z", mistyped], stream=stream)) == [WARNING]
    for sound in (SEX == "yes", SEX.str.to_titlecase() == "Yes", SEX > "o", SEX.replace("Yes", "")):
        assert not fextx.ols(data, y="y", x=["z", sound], stream=stream).warnings


def test_the_warning_stays_with_the_fit(tmp_path):
    fit = fextx.feols("y ~ z + I(sex == 'Yes')", FRAME)
    fit.save(tmp_path / "fit")
    others = [
        fit.with_vcov({"CRV1": "region"}),
        pickle.loads(pickle.dumps(fit)),
        fextx.load(tmp_path / "fit"),
    ]
    assert [absences(other) for other in others] == [[WARNING]] * 3


@pytest.mark.filterwarnings("error")
def test_new_rows_need_not_hold_the_label():
    fit = fextx.feols("y ~ I(sex == 'yes')", FRAME)
    assert fit.predict(FRAME[:2]) == pytest.approx(fit.predict()[:2])
