"""Clusters that no merge and no driver holds all of. Dask's graphs run in this process."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from same_fit import GENERALISED, MODELS, assert_same_fit, assert_same_table, untidy_outcomes

import fextx
from fextx import _core, _merging

pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

pytestmark = [
    pytest.mark.usefixtures("large_paths"),
    pytest.mark.filterwarnings("ignore::fextx.FextxWarning"),
]

FRAME = untidy_outcomes(1200).with_columns(
    family=pl.col("worker") // 2,
    name=pl.when(pl.int_range(1200) % 53 != 0).then(pl.format("household no. {}", "worker")),
    day=pl.lit(date(2020, 1, 1)) + pl.duration(days="worker"),
    share=pl.col("worker") / 4,
)
FORMULA = "y ~ x + sex | firm + year"


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    cluster = fextx.distributed._Cluster
    monkeypatch.setattr(cluster, "start", lambda _: None)
    monkeypatch.setattr(cluster, "partitions", lambda _, frame: frame.to_delayed())
    monkeypatch.setattr(cluster, "compute", lambda _, graph: graph.compute(scheduler="sync"))
    monkeypatch.setattr(_merging, "FAN_IN", 2)
    monkeypatch.setattr(_merging, "SHARD_BYTES", 3000)


@pytest.fixture
def files(tmp_path):
    def write(frame=FRAME, parts=3):
        pieces = [frame.clear(), *frame.iter_slices(-(-frame.height // parts))]
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        for number, piece in enumerate(pieces):
            piece.write_parquet(folder / f"{number:02}.parquet")
        return str(folder / "*.parquet")

    return write


def assert_as_in_memory(formula, data, frame=FRAME, *, levels=True, fit="feols", **options):
    ours = getattr(fextx.distributed, fit)(formula, data, **options)
    theirs = getattr(fextx, fit)(formula, frame, **options)
    assert_same_fit(ours, theirs, levels=levels)
    if not isinstance(theirs, fextx.Fits):
        assert (ours.inference, ours.warnings) == (theirs.inference, theirs.warnings)
    return ours


@pytest.mark.parametrize(
    "clusters",
    ["worker", "name", "day", "share", "name^sex", "firm^year", "name + region", "sex + family"],
)
@pytest.mark.parametrize("order", ["z", "worker"])
def test_any_labels_in_any_order(clusters, order, files):
    assert_as_in_memory(FORMULA, files(FRAME.sort(order)), vcov={"CRV1": clusters})


@pytest.mark.parametrize("model", ["clustered", "two-way", "aweights", "outcomes", "slopes", "iv"])
def test_every_kind_of_model(model, files):
    formula, options = MODELS[model]
    assert_as_in_memory(formula, files(), **{"vcov": {"CRV1": "name"}, **options})


@pytest.mark.parametrize("model", ["logit", "negbin"])
def test_generalised_models(model, files):
    formula, options = GENERALISED[model]
    options = {**options, "vcov": {"CRV1": "name + region"}}
    assert_as_in_memory(formula, files(parts=2), fit="feglm", **options)


def test_separated_rows_and_average_effects(files):
    frame = FRAME.with_columns(banned=~pl.col("works") & (pl.col("region") < 3))
    formula, options = "works ~ log(pay) + banned | year", {"family": "logit", "cluster": "name"}
    fit = assert_as_in_memory(formula, files(frame, 1), frame, fit="feglm", **options)
    assert fit.sample.separated > 0
    expected = fextx.feglm(formula, frame, **options)
    assert_same_table(fit.average_effects(["pay"]), expected.average_effects(["pay"]))
    assert_same_fit(fit.with_vcov({"CRV1": "day"}), expected.with_vcov({"CRV1": "day"}))


def test_the_levels_meat_is_formed_by_shard_or_gathered(files):
    for effects in ("year + sex", "year + firm"):  # either side of the order that is formed
        assert_as_in_memory(f"y ~ x | {effects}", files(), vcov={"CRV1": "name + region"})
    assert_as_in_memory("y ~ x | year + family", files(), vcov={"CRV1": "worker"})


def test_nesting_is_decided_over_all_the_parts(files):
    formula, frame = "y ~ x | worker + year", FRAME.sort("year")
    fit = assert_as_in_memory(formula, files(frame), frame, cluster="family")
    assert fit.inference.nested == ["worker"]
    # Within each part every worker still has one family.
    moved = frame.with_columns(family=pl.col("family") + (pl.int_range(1200) >= 800))
    assert not assert_as_in_memory(formula, files(moved), moved, cluster="family").inference.nested


@pytest.mark.parametrize(("treated", "warning"), [(1, "single cluster"), (3, "few treated")])
def test_few_treated_clusters_are_found(treated, warning, files):
    frame = FRAME.with_columns(on=pl.col("region").is_between(1, treated) & (pl.col("z") > 0))
    fit = assert_as_in_memory("y ~ x + on | year", files(frame), frame, cluster="region")
    assert any(warning in each for each in fit.warnings)


def test_a_cohort_in_few_clusters_is_found(files):
    frame = fextx.simulate.staggered(120, 5)
    is_first = pl.col("cohort") == pl.col("cohort").min()
    town = pl.when(is_first).then(-1 - pl.col("unit") % 3).otherwise("unit")
    frame = frame.with_columns(town=town)
    formula = "y ~ sunab(cohort, period) | unit + period"
    ours = fextx.distributed.feols(formula, files(frame), cluster="town")
    theirs = fextx.feols(formula, frame, cluster="town")
    assert ours.se() == pytest.approx(theirs.se(), rel=1e-8)
    assert ours.warnings == theirs.warnings
    assert any("few treated" in each for each in ours.warnings)


def test_clusters_are_counted_in_the_final_sample(files):
    # The singletons take all but three clusters with them.
    row = pl.int_range(1200)
    frame = FRAME.with_columns(unit=pl.when(row < 100).then(row + 5).otherwise(row % 3))
    frame = frame.with_columns(town=pl.col("unit") * 7)
    fit = assert_as_in_memory("y ~ x | unit", files(frame), frame, cluster="town")
    assert any("only 3 clusters" in each for each in fit.warnings)
    lone = frame.with_columns(town=pl.when(row < 100).then("town").otherwise(0))
    with pytest.raises(fextx.DataError, match="one cluster only"):
        fextx.distributed.feols("y ~ x | unit", files(lone), cluster="town")


def test_other_errors_afterwards(files):
    ours = fextx.distributed.feols(FORMULA, files(), cluster="worker")
    theirs = fextx.feols(FORMULA, FRAME, cluster="worker")
    for vcov, options in [
        ({"CRV1": "worker^sex + day"}, {}),
        ("DK", {"vcov_kwargs": {"time_id": "worker", "lag": 2}}),
        ({"CRV1": "region"}, {}),
    ]:
        ours, theirs = ours.with_vcov(vcov, **options), theirs.with_vcov(vcov, **options)
        assert_same_fit(ours, theirs, levels=False)
    with pytest.raises(fextx.DataError, match="missing in rows that the fit used"):
        ours.with_vcov({"CRV1": "name"})


def test_the_bootstrap_and_a_saved_fit(files, tmp_path):
    ours = fextx.distributed.feols("y ~ d | worker + year", files(), cluster="family")
    theirs = fextx.feols("y ~ d | worker + year", FRAME, cluster="family")
    tests = [fit.wildboottest("d = 0.9", reps=99, seed=1) for fit in (ours, theirs)]
    for member in ("p_value", "conf_low", "conf_high"):
        assert getattr(tests[0], member) == pytest.approx(getattr(tests[1], member), rel=1e-8)
    ours.save(tmp_path / "fit")
    assert_same_table(fextx.load(tmp_path / "fit").tidy(), theirs.tidy())


def with_types(*types):
    """The rows, in parts whose workers have these types."""
    pieces = FRAME.iter_slices(FRAME.height // len(types))
    pieces = [
        piece.with_columns(pl.col("worker").abs().cast(own)).to_pandas()
        for piece, own in zip(pieces, types, strict=True)
    ]
    parts = [dask.delayed(piece) for piece in pieces]
    return dd.from_delayed(parts, meta=pieces[0].iloc[:0], verify_meta=False)


def test_equal_labels_of_other_types_are_one_cluster_and_text_is_refused():
    frame = FRAME.with_columns(pl.col("worker").abs())
    data = with_types(pl.Int64, pl.Float64, pl.UInt64, pl.Int16)
    assert_as_in_memory(FORMULA, data, frame, cluster="worker")
    with pytest.raises(fextx.DataError, match=r"worker.*give it one type"):
        fextx.distributed.feols(FORMULA, with_types(pl.Int64, pl.String), cluster="worker")


def test_ids_that_floats_have_rounded_are_still_noticed(files):
    frame = FRAME.with_columns(id=2.0**60 + 256.0 * pl.col("worker"))
    fit = assert_as_in_memory(FORMULA, files(frame), frame, cluster="id", levels=False)
    assert any("beyond 2^53" in each for each in fit.warnings)


def test_what_the_driver_cannot_gather_is_avoided_or_refused(files, monkeypatch):
    monkeypatch.setattr(_merging, "SHARD_BYTES", 2_000_000)
    row, rng = pl.int_range(60_000), np.random.default_rng(0)
    frame = pl.DataFrame({"y": rng.normal(size=60_000)})
    frame = frame.with_columns(id=row, firm=row % 50, kind=row % 7)
    # So many slopes would be taken through the meat, if the driver had the room.
    formula = "y ~ i(kind) | firm"
    fit = fextx.distributed.feols(formula, files(frame, 16), cluster="id", memory_limit="3MB")
    assert_same_fit(fit, fextx.feols(formula, frame, cluster="id"), levels=False)
    with pytest.raises(fextx.ResourceError, match="every cluster's scores by level on the driver"):
        fit.fixef(se=True)


@pytest.mark.parametrize("shuffled", [False, True])
def test_no_message_and_no_merge_has_all_the_clusters(shuffled, files, monkeypatch):
    clusters, parts, rng = 32_000, 16, np.random.default_rng(0)
    frame = pl.DataFrame(rng.normal(size=(2 * clusters, 4)), schema=["y", "a", "b", "c"])
    row = pl.int_range(2 * clusters)
    frame = frame.with_columns(id=row // 2, year=row % 5).sample(
        fraction=1, shuffle=shuffled, seed=0
    )
    accumulate, merge = _core.accumulate, _core.merge
    sizes = {"tasks": [], "parts": [], "merges": []}

    def accumulating(task, *arguments):
        sums = accumulate(task, *arguments)
        sizes["tasks"].append(len(task))
        sizes["parts"].append(len(sums))
        return sums

    def merging(task, sums, run):
        sizes["merges"].append(sum(map(len, sums)))
        return merge(task, sums, run)

    monkeypatch.setattr(_core, "accumulate", accumulating)
    monkeypatch.setattr(_core, "merge", merging)
    monkeypatch.setattr(_merging, "SHARD_BYTES", 100_000)
    assert_as_in_memory("y ~ a + b + c | year", files(frame, parts), frame, cluster="id")

    # The levels' errors have the longest rows: a key, four dense values and up to two years.
    row_bytes, met = 19 + 8 * 8 + 2 * 12, (1 + shuffled) * clusters // parts
    assert max(sizes["tasks"]) < 5000
    assert 19 * met < max(sizes["parts"]) < row_bytes * met
    assert max(sizes["merges"]) < 2.5 * row_bytes * met < row_bytes * clusters / 3
