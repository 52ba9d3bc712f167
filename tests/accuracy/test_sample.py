"""Which rows enter a fit, and what happens when too few do."""

from itertools import permutations

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import assert_equals_dense, assert_matches, close, each_solver, quiet, reference
from .datasets import random_frame
from .dense import sample, to_pandas
from .test_rank import grid, islands

pytestmark = quiet


def with_rows(frame, **columns):
    """`frame` and some more rows, with noise in the columns that are not given."""
    rng, count = np.random.default_rng(1), len(next(iter(columns.values())))
    noise = {name: rng.normal(size=count) for name in frame.columns}
    return pl.concat([frame, sample(noise | columns)], how="vertical_relaxed")


@each_solver
@pytest.mark.parametrize("effects", list(map(" + ".join, permutations("abc"))))
def test_singletons_go_until_none_is_left(effects, solver):
    core = grid(4, 3).with_columns(c=pl.int_range(pl.len()) % 3)
    # A tail that hangs from a = 0: each row is alone only once the next has gone.
    frame = with_rows(core, a=[0, 10, 10, 11, 11], b=[10, 10, 0, 1, 11], c=[0, 1, 10, 10, 2])
    fit = assert_equals_dense(f"y ~ x | {effects}", frame, solver=solver)
    assert (fit.sample.singletons, fit.nobs) == (5, len(core))


@pytest.mark.parametrize("labels", [pl.Int64, pl.String])
def test_singletons_among_many_levels_are_those_that_filtering_finds(labels):
    rng, rows = np.random.default_rng(3), 200_000
    sizes = {"a": 45_000, "b": 6_000, "c": 5}
    frame = pl.DataFrame({name: rng.integers(size, size=rows) for name, size in sizes.items()})
    frame = frame.cast(labels).with_columns(x=rng.normal(size=rows), y=rng.normal(size=rows))
    kept, shared = frame, (pl.len().over("a") > 1) & (pl.len().over("b", "c") > 1)
    while len(fewer := kept.filter(shared)) < len(kept):
        kept = fewer
    fit, expected = (fextx.feols("y ~ x | a + b^c", f, {"CRV1": "a^c"}) for f in (frame, kept))
    assert (fit.sample.singletons, expected.sample.singletons) == (rows - len(kept), 0)
    assert fit.sample.singletons > 1_000
    assert fit.fixef("a")["a"].equals(expected.fixef("a")["a"])
    close([fit.coef()["x"], fit.se()["x"]], [expected.coef()["x"], expected.se()["x"]])


def test_a_row_with_several_copies_is_no_singleton():
    frame = with_rows(grid(4, 3).with_columns(n=1), a=[10, 11], b=[0, 0], n=[2, 1])
    fit = assert_equals_dense("y ~ x | a + b", frame, weights="n", weights_type="fweights")
    assert fit.fixef("a")["a"].to_list() == [0, 1, 2, 3, 10]


def test_a_null_in_a_combined_effect_drops_the_row_but_its_spellings_do_not():
    names = {0: "nan", 1: "NA", 2: "null", 3: "", 4: None}
    frame = grid(5, 2).with_columns(pl.col("a").replace_strict(names))
    fit = assert_equals_dense("y ~ x | a^b", frame)
    assert (fit.nobs, fit.sample.missing) == (24, {"a": 6})
    assert set(fit.fixef("a^b")["a"]) == {"nan", "NA", "null", ""}


@each_solver
def test_gaps_in_a_pandas_frame_with_a_disordered_index(solver):
    frame = random_frame(1).cast({"k1": float})
    gaps = {"y": [0, 7], "w": [7, 30, 31], "k1": [100]}
    frame = frame.with_columns(frame[name].scatter(rows, np.nan) for name, rows in gaps.items())
    table = to_pandas(frame).set_axis(np.random.default_rng(1).integers(50, size=len(frame)))
    formula, options = "y ~ x1 + g | a + b", {"vcov": {"CRV1": "k1"}, "weights": "w"}
    fit = fextx.feols(formula, table, solver=solver, **options)
    assert_matches(fit, *reference(formula, frame, **options))
    assert (fit.sample.missing, fit.sample.incomplete) == ({"y": 2, "w": 3, "k1": 1}, 5)


@pytest.mark.parametrize(("term", "value"), [("x2", np.inf), ("x2", -np.inf), ("log(x2)", 0.0)])
def test_infinity_drops_its_row_with_a_warning(term, value):
    frame = random_frame(2)
    with pytest.warns(fextx.FextxWarning, match="x2"):
        fit = fextx.feols(f"y ~ {term} | c", frame.with_columns(frame["x2"].scatter(5, value)))
    without = frame.with_columns(frame["x2"].scatter(5, None))
    assert_matches(fit, *reference(f"y ~ {term} | c", without))


@each_solver
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda frame: frame.clear(), "no rows|empty"),
        (lambda frame: frame.with_columns(y=pl.lit(None, pl.Float64)), "missing.*y|y.*missing"),
        (lambda frame: frame.with_columns(a=pl.int_range(pl.len())), "one row|singleton"),
        (lambda frame: frame.with_columns(w=0.0), "weight"),
        (lambda frame: frame.with_columns(w=pl.col("x")), "negative"),
    ],
    ids=["no rows", "no outcome", "only singletons", "no weight", "negative weights"],
)
def test_an_unusable_sample_is_an_error_that_names_the_cause(change, cause, solver):
    frame = change(grid(3, 3).with_columns(w=1.0))
    with pytest.raises(fextx.DataError, match=cause):
        fextx.feols("y ~ x | a + b", frame, weights="w", solver=solver)


def test_a_frequency_weight_must_be_whole():
    with pytest.raises(fextx.DataError, match="w"):
        fextx.feols("y ~ x1", random_frame(1), weights="w", weights_type="fweights")


@each_solver
@pytest.mark.parametrize("vcov", ["iid", "HC0", "HC1", "HC3"])
def test_fewer_rows_than_regressors_leave_no_errors(vcov, solver):
    frame = random_frame(3).head(2)
    fit = fextx.feols("y ~ x1 + x2 + x3 + w", frame, vcov, solver=solver)
    assert (fit.df_resid, list(fit.dropped_terms)) == (0, ["x2", "x3", "w"])
    close(fit.predict(), frame["y"])
    assert np.isnan(list(fit.se().values())).all()


@pytest.mark.parametrize("kind", ["CRV1", "CRV2", "CRV3"])
def test_one_cluster_gives_no_errors(kind):
    frame = grid(3, 3).with_columns(everyone=1)
    try:
        errors = fextx.feols("y ~ x | a", frame, {kind: "everyone"}).se()
    except fextx.DataError as refusal:
        assert "cluster" in str(refusal)
    else:
        assert np.isnan(errors["x"])


@each_solver
@pytest.mark.parametrize("weights_type", ["aweights", "fweights"])
def test_a_weight_of_zero_deletes_the_row(weights_type, solver):
    # The weightless rows are a whole level, and the only link between the islands.
    frame = with_rows(islands().with_columns(w=2), a=[-1, -1, 0], b=[0, 1, 3], w=[0, 0, 0])
    options = {"weights": "w", "weights_type": weights_type, "solver": solver}
    fit = assert_equals_dense("y ~ x | a + b", frame, **options)
    assert (fit.sample.zero_weight, fit.components, fit.n_levels["a"]) == (3, 2, 4)


@each_solver
@pytest.mark.parametrize("vcov", ["HC2", "HC3"])
def test_rows_with_leverage_one_are_counted_and_add_nothing(vcov, solver):
    # A level with one row, and the one mover between two islands.
    frame = with_rows(islands(), a=[9, 0], b=[0, 3])
    fit = assert_equals_dense("y ~ x | a + b", frame, vcov, fixef_rm="none", solver=solver)
    assert fit.inference.unit_leverage == 2
    assert np.isfinite(fit.se()["x"])


def test_a_clipped_variance_is_not_shown_as_certainty():
    frame = grid(6, 6, repeats=1).with_columns(y=(pl.col("a") + pl.col("b")) % 2 * 2.0 - 1)
    with pytest.warns(fextx.FextxWarning, match="negative|clip|positive"):
        fit = fextx.feols("y ~ 1", frame, {"CRV1": "a+b"})
    assert fit.inference.clipped
    assert np.isnan([fit.se()["Intercept"], fit.pvalue()["Intercept"]]).all()


@pytest.mark.parametrize(
    ("vcov", "noted"), [("iid", set()), ("HC1", {9}), ({"CRV1": "b"}, {8, 9})], ids=str
)
def test_a_levels_meaningless_error_has_a_note_and_one_warning(vcov, noted, recwarn):
    frame = with_rows(grid(4, 6), a=[8, 8, 9], b=[0, 0, 1])
    fit = fextx.feols("y ~ x | a", frame, vcov, fixef_rm="none")
    table = fit.fixef("a", se=True)
    assert {level for level, note in table.select("a", "note").rows() if note} == noted
    assert table.filter(is_reference=False)["std_error"].is_finite().all()
    assert len([w for w in recwarn if issubclass(w.category, fextx.FextxWarning)]) == bool(noted)
