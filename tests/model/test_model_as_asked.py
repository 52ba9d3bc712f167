"""The model that is fitted is the one that was asked for, or the result says how it differs."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fextx

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")


@pytest.fixture
def panel():
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(120), 6)
    x, z, noise = rng.normal(size=(3, 120))
    treated, post = unit % 2, (t > 2) * 1
    y = x + 3 * treated * post + noise
    return pl.DataFrame(
        dict(y=y, x=x, z=z, e=z + noise, unit=unit, t=t, treated=treated, post=post)
    )


def estimates(fit):
    return pytest.approx(list(fit.coef().values()))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("term", "ref"),
    [
        ("i(t, treated)", {"t": 2}),
        ("C(t):treated", {"t": 2}),
        ("C(t, ref=2):treated", None),
        ("treated:C(t, Treatment(2))", None),
        ("C(t, ref=2):treated", {"t": 4}),
        ("C(t, ref=2) * treated", None),
    ],
)
def test_a_named_reference_is_the_one_left_out(panel, term, ref, stream):
    expected = fextx.feols("y ~ i(t, treated, ref=2) | unit + t", panel)
    fit = fextx.feols(f"y ~ {term} | unit + t", panel, ref=ref, stream=stream)
    assert list(fit.coef().values()) == estimates(expected)


def test_a_reference_goes_before_a_later_term_but_only_if_one_must(panel):
    fit = fextx.feols("y ~ i(t, treated) + treated | t", panel, ref={"t": 2})
    assert fit.dropped_terms == ["t::2:treated"]
    assert len(fextx.feols("y ~ i(t, x) | t", panel, ref={"t": 2}).coef()) == 6
    most = fextx.feols("y ~ i(t, treated) | unit + t", panel[1:], ref={"t": fextx.MOST_FREQUENT})
    assert most.dropped_terms == ["t::1:treated"]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "terms",
    [
        "treated:post",
        "post:treated",
        "treated * post",
        "i(t, treated, ref=2)",
        "C(t, ref=2):treated",
    ],
)
@pytest.mark.parametrize("labels", [{0: "without", 1: "with"}, {1: "yes"}], ids=str)
def test_labelled_zeros_and_ones_give_the_numbers_of_their_twin(
    panel, tmp_path, terms, labels, stream
):
    frame = pd.DataFrame(panel.to_dict(as_series=False))
    value_labels = dict.fromkeys(["treated", "post"], labels)
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=value_labels)
    formula = f"y ~ x + {terms} | unit + t"
    fit = fextx.feols(formula, tmp_path / "a.dta", stream=stream)
    assert list(fit.coef().values()) == estimates(fextx.feols(formula, panel))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("widened", [False, True])
def test_what_is_absorbed_up_to_single_precision_is_dropped(panel, widened, stream):
    single = {
        "age": 29 + pl.col("unit").sin() + pl.col("t"),
        "total": 100 + pl.col("x") + pl.col("z"),
        "north": 40.7 + 1e-3 * pl.col("e"),
    }
    dtype = pl.Float64 if widened else pl.Float32
    frame = panel.with_columns(**{k: v.cast(pl.Float32).cast(dtype) for k, v in single.items()})
    fit = fextx.feols("y ~ x + z + age + total + north | unit + t", frame, stream=stream)
    assert fit.dropped_terms == ["age", "total"] and len(fit.warnings) == 1
    assert np.isfinite(fit.predict(frame)).all()


def test_whole_numbers_in_single_precision_are_exact(panel):
    frame = panel.with_columns(big=(16_000_000 + (pl.col("x") > 0)).cast(pl.Float32))
    assert not fextx.feols("y ~ big | unit", frame).dropped_terms


MONTHS = [(2010 + k // 12, k % 12 + 1) for k in range(30)]


def serial_error(periods, vcov):
    x, y = np.random.default_rng(1).normal(size=(2, 30)).cumsum(axis=1)
    data = {"y": y, "x": x, "when": periods}
    return fextx.feols("y ~ x", data, vcov, vcov_kwargs={"time_id": "when", "lag": 3}).se()["x"]


@pytest.mark.parametrize("vcov", ["NW", "DK"])
@pytest.mark.parametrize(
    "periods",
    [
        [f"{year}m{month}" for year, month in MONTHS],
        [f"{year}-{month:02}-01" for year, month in MONTHS],
        [f"{month}/{year}" for year, month in MONTHS],
        [f"Q{k % 4 + 1} {1990 + k // 4}" for k in range(30)],
        [f"wave {k}" for k in range(30)],
        [str(k) for k in range(-15, 15)],
        pl.Series(
            [chr(200 - k) for k in range(30)], dtype=pl.Enum([chr(200 - k) for k in range(30)])
        ),
    ],
    ids=lambda periods: ascii(periods[10]),
)
def test_text_periods_are_put_in_time_order(periods, vcov):
    assert serial_error(periods, vcov) == pytest.approx(serial_error(list(range(30)), vcov))


@pytest.mark.parametrize(
    "periods",
    [
        [f"{'JFMAMJJASOND'[month - 1] * month} {year}" for year, month in MONTHS],
        [f"01/{month:02}/{year}" for year, month in MONTHS],
        [f"{year}.{month}" for year, month in MONTHS],
        [f"t{k}" for k in range(-15, 15)],
        ["2010m01", *(f"{year}m{month}" for year, month in MONTHS[:29])],
    ],
    ids=lambda periods: periods[0],
)
def test_text_without_a_clear_order_in_time_is_refused(periods):
    with pytest.raises(fextx.DataError, match=r"when.*order in time.*dates"):
        serial_error(periods, "NW")


@pytest.mark.parametrize("role", ["y ~ x | id", "y ~ C(id)", "y ~ x"])
@pytest.mark.parametrize(
    ("first", "dtype", "limit"),
    [(10**17, pl.Float64, "2^53"), (-(10**17), pl.Float64, "2^53"), (10**8, pl.Float32, "2^24")],
)
def test_float_ids_that_may_have_merged_are_warned_of(panel, role, first, dtype, limit):
    whole = panel.with_columns(id=first + 5 * pl.col("unit"))
    vcov = {"CRV1": "id"} if role == "y ~ x" else "iid"
    rounded = fextx.feols(role, whole.cast({"id": dtype}), vcov)
    assert any(limit in warning and '"id"' in warning for warning in rounded.warnings)
    assert not fextx.feols(role, whole, vcov).warnings


def test_large_float_ids_that_are_exact_and_a_single_precision_reference(panel):
    frame = panel.with_columns(id=1e8 * pl.col("unit"), dose=(pl.col("t") / 10).cast(pl.Float32))
    fit = fextx.feols("y ~ x | id + dose", frame, ref={"dose": 0.1})
    assert not fit.warnings
    assert fit.fixef("dose")["is_reference"].arg_true().to_list() == [1]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x | unit | e ~ twice", "its own instrument"),
        ("y ~ x | unit | e ~ z + hidden", "its own instrument"),
        ("y ~ x + x:e | unit | e ~ z", '"x:e" is treated as exogenous'),
        ("y ~ x + I(e**2) | unit | e ~ z", '"I(e ** 2)" is treated as exogenous'),
        ("y ~ x | unit | e ~ z + z:e", '"z:e" is treated as exogenous'),
        ("y ~ e | unit | exp(e) ~ z", '"e" is treated as exogenous'),
        ("y ~ x | unit | e + e:x ~ z + z:x", None),
        ("y ~ x | unit | I(e - x) ~ z", None),
    ],
)
def test_instruments_that_cannot_help_are_warned_of(panel, formula, words):
    frame = panel.with_columns(
        twice=2 * pl.col("e"), hidden=pl.col("e") + pl.col("x") - pl.col("z")
    )
    warnings = [each for each in fextx.feols(formula, frame).warnings if "are weak" not in each]
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_the_summary_shows_k_the_nested_effects_and_the_warnings(panel):
    frame = panel.with_columns(region=pl.col("unit") % 4)
    fit = fextx.feols("y ~ x | t + unit", frame, {"CRV1": "region"})
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert each.inference.nested == ["unit"]
        for text in (" ".join(str(each).split()), each._repr_html_()):
            assert "K = 7, without unit (nested in the clusters)" in text
            assert "has only 4 clusters" in text
    assert not fit.with_vcov({"CRV1": "region"}, ssc=fextx.ssc(k_fixef="full")).inference.nested


def test_the_summary_names_effects_whose_levels_cannot_all_be_compared():
    rng = np.random.default_rng(2)
    a, day = rng.integers(4, size=300), rng.integers(20, size=300)
    data = {
        "y": rng.normal(size=300),
        "a": a,
        "b": a // 2 * 2 + rng.integers(2, size=300),
        "day": day,
    }
    assert "only within groups, in a (2), b (2)." in str(fextx.feols("y ~ 1 | a + b + day", data))
    assert "compared" not in str(fextx.feols("y ~ 1 | a + day", data))


def test_the_printed_residual_sd_is_that_of_an_average_weight(panel):
    weighted = [panel.with_columns(w=scale * (1.0 + pl.col("unit"))) for scale in (1, 1e6)]
    plain, scaled = (fextx.feols("y ~ x | unit", frame, weights="w") for frame in weighted)
    assert str(plain) == str(scaled)
    assert scaled.sigma2 == pytest.approx(1e6 * plain.sigma2)
    assert f"{np.sqrt(plain.sigma2 / 10.5):.3f}" in str(plain)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("formula", "column", "change"),
    [
        ("y ~ x + treated | unit", "treated", 1 - pl.col("treated")),
        ("y ~ x + z + total", "total", pl.col("total") + 0.01),
        ("y ~ x + never | unit", "never", pl.lit(1e-3)),
        ("y ~ x + C(post) | unit + t", "post", 1 - pl.col("post")),
        ("y ~ x + total + z | unit | e ~ I(z**3)", "total", pl.col("x")),
    ],
)
def test_a_prediction_that_needs_a_dropped_regressor_is_nan(panel, formula, column, change, saved):
    frame = panel.with_columns(total=1e6 + pl.col("x") + pl.col("z"), never=0.0)
    fit = fextx.feols(formula, frame)
    fitted, fit = fit.predict(), pickle.loads(pickle.dumps(fit)) if saved else fit
    is_changed = pl.int_range(pl.len()) < 7
    new = frame.with_columns(pl.when(is_changed).then(change).otherwise(column).alias(column))
    with pytest.warns(fextx.FextxWarning, match="7 that depend on what was dropped") as seen:
        predicted = fit.predict(new)
    assert len(seen) == 1 and np.isnan(predicted[:7]).all()
    assert predicted[7:] == pytest.approx(fitted[7:])


def test_one_warning_gives_every_cause_of_a_missing_prediction(tmp_path):
    cells = [(w + 2 * i, f + 2 * i) for i in (0, 1) for w in (0, 1) for f in (0, 1)] * 2
    frame = pl.DataFrame(cells, schema=["w", "f"], orient="row")
    fit = fextx.feols("y ~ 1 | w + f", frame.with_columns(y=np.sin(np.arange(16))))
    new = {"w": [0, 0, 0, None, 1], "f": [3, 9, 8, 0, 1]}
    for ask in (
        fit.predict,
        fit.predict_interval,
        lambda d: fit.write_predictions(tmp_path / "p", d),
    ):
        with pytest.warns(fextx.FextxWarning) as seen:
            ask(new)
        [message] = [str(warning.message) for warning in seen]
        assert "2 with a level of f" in message and "1 with levels that the data never" in message
