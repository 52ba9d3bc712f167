"""One budget for all that a fit holds."""

import subprocess
import sys
from functools import partial

import numpy as np
import polars as pl
import pytest

import fextx
from fextx import _core, _memory

RNG = np.random.default_rng(19)


def noise(rows, **columns):
    return pl.DataFrame({"y": RNG.normal(size=rows), "x": RNG.normal(size=rows), **columns})


def long_labels(levels):
    frame = noise(2 * levels, a=np.arange(2 * levels) // 2)
    return frame.with_columns(pl.col("a").cast(pl.String).str.zfill(400))


@pytest.mark.parametrize("stream", [False, True])
def test_labels_count_against_the_limit(stream):
    frame = long_labels(50_000)
    with pytest.raises(fextx.ResourceError, match="available"):
        fextx.feols("y ~ x | a", frame, stream=stream, memory_limit="20MB")
    # The overdraft ends with its call.
    assert fextx.feols("y ~ x | a", frame.head(2_000), memory_limit="20MB").nobs == 2_000


def test_a_streamed_level_takes_under_seventy_bytes():
    levels = 500_000
    frame = noise(2 * levels, a=RNG.permutation(2 * levels) // 2)
    fit = fextx.feols("y ~ x | a", frame, stream=True, memory_limit=70 * levels, threads=2)
    assert fit.coef() == pytest.approx(fextx.feols("y ~ x | a", frame).coef(), rel=1e-8)


def test_what_a_fit_holds_counts_in_its_later_calls():
    frame = long_labels(30_000).with_columns(g=pl.int_range(pl.len()) // 1_000)
    fit = fextx.feols("y ~ x | a", frame, {"CRV1": "g"}, memory_limit="60MB", stream=False)
    # The draws take 50 MB, and the labels 13 MB.
    with pytest.raises(fextx.ResourceError, match="draws"):
        fit.wildboottest("x", reps=1_250_000)


def test_a_limit_gives_the_same_bits_on_any_number_of_threads():
    frame = noise(30_000, a=RNG.integers(0, 3_000, 30_000), b=RNG.integers(0, 1_500, 30_000))
    fits = [
        fextx.feols("y ~ x | a + b", frame, {"CRV1": "a"}, memory_limit="20MB", threads=threads)
        for threads in (1, 2, 7)
    ]
    assert fits[0].tidy().equals(fits[1].tidy())
    assert fits[0].tidy().equals(fits[2].tidy())


@pytest.mark.parametrize("rows", [7, 300])
def test_levels_met_batch_by_batch_are_those_of_the_whole(monkeypatch, rows):
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: rows)
    # New levels come ever more seldom, so that counts of every size wait to be merged.
    frame = noise(900, a=np.sqrt(np.arange(900) * 40).astype(int), b=RNG.integers(0, 9, 900))
    frame = frame.with_columns(pl.col("a").cast(pl.String))
    whole, streamed = (
        fextx.feols("y ~ x | a + b", frame, stream=stream).fixef("a") for stream in (False, True)
    )
    assert streamed.select("a", "n").equals(whole.select("a", "n"))
    np.testing.assert_allclose(streamed["estimate"], whole["estimate"], atol=1e-9)


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"])
def test_threads_follow_the_scheduler(monkeypatch, name):
    monkeypatch.delenv("RAYON_NUM_THREADS", raising=False)
    cores = _core.default_threads()
    monkeypatch.setenv(name, "1")
    assert _core.default_threads() == 1
    monkeypatch.setenv(name, "100000")
    assert _core.default_threads() == cores


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux's limits are read")
def test_a_limit_on_address_space_gives_an_error_and_no_abort():
    child = """
import resource, numpy as np, fextx
data = {name: np.random.default_rng(ord(name)).integers(0, 12_000, 60_000) for name in "yxab"}
fextx.feols("y ~ x", data, threads=2)
now = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (now + (600 << 20),) * 2)
try:
    fextx.feols("y ~ x | a + b", data, solver="cholesky", threads=2)
except fextx.ResourceError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", child], capture_output=True, text=True)
    assert "a dense factor" in done.stdout, done.stderr


def test_rows_that_fextx_loads_count_against_the_limit(tmp_path):
    frame = noise(100_000, a=RNG.integers(0, 50, 100_000))
    frame.write_parquet(tmp_path / "rows.parquet")
    limits = [
        fextx.feols("y ~ x | a", data, memory_limit="100MB")._state.model.settings.memory_limit
        for data in (frame, frame.lazy(), tmp_path / "rows.parquet", frame.to_arrow().to_reader())
    ]
    assert limits == [100_000_000] + [100_000_000 - 2_400_000] * 3


def test_levels_errors_that_cannot_fit_are_refused_from_a_sample_and_others_are_not():
    rows = 24_000
    frame = noise(rows, a=np.arange(rows) // 3, b=RNG.integers(0, 6_000, rows))
    dense = noise(rows, a=np.arange(rows) // 8, b=RNG.integers(0, 4_000, rows))
    with pytest.raises(fextx.ResourceError, match="linked levels"):
        fextx.feols("y ~ x | a + b", dense, memory_limit="6MB").fixef(se=True)
    # As well connected, but through a few hubs, so that the factor is sparse.
    hubs = frame.with_columns(
        b=pl.when(pl.int_range(rows) % 3 > 0).then(pl.col("b") % 5).otherwise("b")
    )
    limited, free = (
        fextx.feols("y ~ x | a + b", hubs, memory_limit=limit, solver="iterative").fixef(
            "b", se=True
        )
        for limit in ("16MB", None)
    )
    np.testing.assert_allclose(limited["std_error"], free["std_error"], rtol=1e-8)


def test_the_staggered_estimators_take_a_limit():
    frame = fextx.simulate.staggered(300, 8)
    study = partial(fextx.event_study, frame, "y", "unit", "period", "cohort")
    stages = partial(fextx.did2s, frame, "y", "~ 0 | unit + period", "~ treated", "treated", "unit")
    for estimator in (study, stages):
        assert estimator(memory_limit="50MB").coef() == estimator().coef()
        with pytest.raises(fextx.ResourceError):
            estimator(memory_limit="2kB")
