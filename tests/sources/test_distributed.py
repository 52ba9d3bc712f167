"""Fits on a real Dask cluster of worker processes, on loopback."""

import os
import signal
import sys
import threading
import warnings

import numpy as np
import polars as pl
import pytest
from same_fit import (
    GENERALISED,
    MODELS,
    assert_same_fit,
    assert_same_table,
    run_script,
    separated_outcomes,
    untidy_outcomes,
)

import fextx

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

FRAME = untidy_outcomes()
FORMULA = "y ~ x + sex | worker + firm"
CLUSTERED = {"CRV1": "region"}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for number, part in enumerate([FRAME[:1000], FRAME.clear(), FRAME[1000:1001], FRAME[1001:]]):
        part.write_parquet(folder / f"{number}.parquet")
    return str(folder / "*.parquet")


@pytest.mark.parametrize("connected", ["largest", "leave_out"])
def test_a_connected_set_spans_the_parts(connected, client, files):
    formula = "y ~ x | worker + firm^region"
    fit = fextx.distributed.feols(formula, files, client=client, connected=connected)
    assert fit.sample.disconnected > 0
    assert_same_fit(fit, fextx.feols(formula, FRAME, connected=connected), levels=False)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_equals_the_fit_in_memory(model, client, files):
    formula, options = MODELS[model]
    fit = fextx.distributed.feols(formula, files, client=client, **options)
    assert_same_fit(fit, fextx.feols(formula, FRAME, **options))


@pytest.mark.parametrize("model", ["poisson", "logit", "negbin"])
def test_generalised_models_equal_the_fits_in_memory(model, client, files):
    formula, options = GENERALISED[model]
    fit = fextx.distributed.feglm(formula, files, client=client, **options)
    assert_same_fit(fit, fextx.feglm(formula, FRAME, **options))


def test_many_clusters_are_shuffled_between_the_workers(client, large_paths, monkeypatch):
    monkeypatch.setattr(fextx._merging, "SHARD_BYTES", 5000)
    formula = "y ~ x | year + sex"
    frame = dd.from_pandas(FRAME.to_pandas(), npartitions=9)
    fit = fextx.distributed.feols(formula, frame, {"CRV1": "worker"}, client=client)
    assert_same_fit(fit, fextx.feols(formula, FRAME, {"CRV1": "worker"}), levels=False)


@pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
def test_a_staggered_treatment_spans_the_parts(client):
    frame = fextx.simulate.staggered(200, 6).with_columns(w=1.0 + pl.col("unit") % 3)
    model = "y ~ sunab(cohort, period) + x1 | unit + period"
    options = {"cluster": "unit", "weights": "w"}
    parts = dd.from_pandas(frame.sort("cohort").to_pandas(), npartitions=4)
    fit = fextx.distributed.feols(model, parts, client=client, **options)
    assert fit.se() == pytest.approx(fextx.feols(model, frame, **options).se(), rel=1e-8)


def test_separation_bias_corrections_and_average_effects(client):
    formula, frame = "works ~ log(pay) + sex + I(banned - z) | firm", separated_outcomes()
    parts = dd.from_pandas(frame.to_pandas(), npartitions=2)
    fit = fextx.distributed.feglm(formula, parts, "logit", client=client).bias_corrected()
    expected = fextx.feglm(formula, frame, "logit").bias_corrected()
    assert fit.sample.separated > 0
    assert_same_fit(fit, expected)
    assert_same_table(fit.average_effects(["pay", "sex"]), expected.average_effects(["pay", "sex"]))


@pytest.mark.parametrize("partitions", [1, 11])
def test_the_partitioning_does_not_matter(partitions, client):
    # Sorting gives each partition other levels, and the filter empties some.
    frame = dd.from_pandas(FRAME.sort("worker").to_pandas(), npartitions=partitions)
    frame = frame[frame.worker < 400].astype({"firm": "category", "sex": object})
    fit = fextx.distributed.feols(FORMULA, frame, client=client).with_vcov(CLUSTERED)
    assert_same_fit(fit, fextx.feols(FORMULA, FRAME.filter(FRAME["worker"] < 400), CLUSTERED))


@pytest.mark.parametrize("vcov", ["iid", "HC1", CLUSTERED])
def test_simulated_errors_hold_though_partitions_are_copies(vcov, client, large_paths):
    frame = dd.concat([dd.from_pandas(FRAME.to_pandas(), npartitions=1)] * 3)
    fit = fextx.distributed.feols(FORMULA, frame, vcov, client=client)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fextx.FextxWarning)
        simulated, exact = fit.fixef(se=True, tolerance=0.1), fit.fixef(se=True)
    assert simulated["simulation_error"].mean() > 0
    distances = (simulated["std_error"] / exact["std_error"] - 1).abs().drop_nans()
    assert distances.quantile(0.99) < 0.1
    assert distances.mean() < 1.5 * simulated["simulation_error"].mean()


def test_a_label_is_absent_only_if_no_partition_holds_it(client, files):
    by_sex = dd.from_pandas(FRAME.sort("sex").to_pandas(), npartitions=11)
    for data in (by_sex, files):
        assert not fextx.distributed.feols("y ~ I(sex == 'M')", data, client=client).warnings
        with pytest.warns(fextx.FextxWarning):
            fit = fextx.distributed.feols("y ~ z + I(sex == 'm')", data, client=client)
        assert "'m', which no row holds. Did you mean 'M'?" in fit.warnings[0]


def test_a_named_index_serves_as_a_column(client):
    frame = dd.from_pandas(FRAME.to_pandas(), npartitions=3).set_index("region")
    fit = fextx.distributed.feols(FORMULA, frame, client=client).with_vcov(CLUSTERED)
    assert_same_fit(fit, fextx.feols(FORMULA, FRAME, CLUSTERED))


@pytest.mark.parametrize(
    "rearrange",
    [
        lambda frame: frame.shuffle("worker"),
        lambda frame: frame.shuffle("worker", shuffle_method="disk").shuffle("year"),
        lambda frame: frame.shuffle("worker").optimize(),
        lambda frame: frame.sort_values("z"),
        lambda frame: frame.merge(frame[["z"]], on="z", broadcast=False),
    ],
)
def test_no_shuffle_goes_through_one_machines_disk(rearrange, client, monkeypatch):
    def opened(*_, **__):
        raise AssertionError("a shuffle used the local disk")

    # This is what Dask settles on when no client is its default.
    with dask.config.set({"dataframe.shuffle.method": "disk"}):
        frame = rearrange(dd.from_pandas(FRAME.to_pandas(), npartitions=3))
        monkeypatch.setattr("dask.dataframe.dask_expr._shuffle.DiskShuffle._layer", opened)
        fit = fextx.distributed.feols("y ~ z | worker + year", frame, client=client)
    assert_same_fit(fit, fextx.feols("y ~ z | worker + year", FRAME), levels=False)


def test_rows_stay_on_the_workers_where_the_fit_predicts(client, files):
    frame = dd.read_parquet(files)
    fit = fextx.distributed.feols(FORMULA, frame, client=client)
    with pytest.raises(fextx.DataError, match="workers"):
        fit.resid()
    parts = client.compute(frame.to_delayed())
    predictions = np.concatenate(client.gather(client.map(fit.predict, parts)))
    np.testing.assert_allclose(predictions, fextx.feols(FORMULA, FRAME).predict(FRAME))


def test_a_workers_error_keeps_its_type(client, files):
    with pytest.raises(fextx.DataError, match="'sex'"):
        fextx.distributed.feols("sex ~ x", files, client=client)
    with pytest.raises(fextx.DataError, match="region"):
        fextx.distributed.feols("y ~ regoin", dd.read_parquet(files), client=client)
    with pytest.raises(fextx.DataError, match="Dask DataFrame"):
        fextx.distributed.feols(FORMULA, FRAME, client=client)


def test_a_pass_after_the_client_has_closed_says_so(client, files):
    with distributed.Client(client.cluster, set_as_default=False) as other:
        fit = fextx.distributed.feols(FORMULA, files, client=other)
    with pytest.raises(fextx.DataError, match="closed"):
        fit.with_vcov("hetero")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_killing_a_worker_in_the_middle_changes_nothing(client, tmp_path):
    pieces = [part.to_pandas() for part in FRAME.iter_slices(500)]

    def read(number):
        if number == 4:
            with open(tmp_path / "readers", "a") as log:
                print(os.getpid(), file=log)
            if len((tmp_path / "readers").read_text().split()) == 2:  # the second pass
                os.kill(os.getpid(), signal.SIGKILL)
        return pieces[number]

    frame = dd.from_map(read, range(len(pieces)), meta=pieces[0].iloc[:0])
    fit = fextx.distributed.feols(FORMULA, frame, CLUSTERED, client=client)
    _, killed, *later = (tmp_path / "readers").read_text().split()
    assert later and killed not in later
    assert_same_fit(fit, fextx.feols(FORMULA, FRAME, CLUSTERED))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_the_workers(client, files):
    driver, release = os.getpid(), distributed.Event()

    def interrupt(part):
        os.kill(driver, signal.SIGINT)
        release.wait(60)
        return part

    frame = dd.from_pandas(FRAME.to_pandas(), npartitions=1)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fextx.distributed.feols(
                FORMULA, frame.map_partitions(interrupt, meta=frame._meta), client=client
            )
        assert any(client.run(lambda dask_worker: dask_worker.state.executing_count).values())
    finally:
        signal.signal(signal.SIGINT, previous)
        release.set()
    assert fextx.distributed.feols("y ~ z", files, client=client).nobs == FRAME.height


@pytest.mark.parametrize(
    ("failure", "kind", "message"),
    [
        (KeyError("wage"), fextx.DataError, "KeyError: 'wage'"),
        (MemoryError(), fextx.ResourceError, "ran out of memory"),
        (ModuleNotFoundError("No module named 'fextx'"), fextx.DataError, "driver's packages"),
    ],
)
def test_a_failure_of_the_users_graph_is_our_error(failure, kind, message, client):
    def fail(part):
        raise failure

    frame = dd.from_pandas(FRAME.to_pandas(), npartitions=2)
    frame = frame.map_partitions(fail, meta=frame._meta)
    for data in (frame, frame.sort_values("z")):  # a sort computes while it is planned
        with pytest.raises(kind, match=message) as caught:
            fextx.distributed.feols("y ~ z", data, client=client)
        assert type(caught.value.__cause__) is type(failure)


def test_a_client_that_closes_during_a_pass_is_our_error(client):
    began, release = distributed.Event(), distributed.Event()
    frame = dd.from_pandas(FRAME.to_pandas(), npartitions=1)
    frame = frame.map_partitions(lambda p: (began.set(), release.wait(60), p)[2], meta=frame._meta)
    other = distributed.Client(client.cluster, set_as_default=False)
    closer = threading.Thread(target=lambda: (began.wait(60), other.close()))
    closer.start()
    try:
        with pytest.raises(fextx.DataError, match="closed"):
            fextx.distributed.feols("y ~ z", frame, client=other)
    finally:
        release.set()
        closer.join()


def test_a_cluster_that_does_not_start_is_our_error(files, monkeypatch, tmp_path):
    def fail(**_):
        raise RuntimeError("Nanny failed to start.")

    monkeypatch.setattr(distributed, "LocalCluster", fail)
    with (
        dask.config.set(temporary_directory=str(tmp_path)),
        pytest.raises(fextx.FextxError, match=r"Nanny failed.*__main__"),
    ):
        fextx.distributed.feols(FORMULA, files)
    assert not list(tmp_path.iterdir())


def test_its_own_cluster_is_private_and_ends_with_the_fit(files):
    code = """
        import gc, http.client, os, ssl, sys, psutil, fextx
        fit = fextx.distributed.feols("y ~ z | year", sys.argv[1], threads=1)
        def listening():
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            sockets = [each for member in family for each in member.net_connections()]
            return {each.laddr.ip for each in sockets if each.status == "LISTEN"}
        print(fit.with_vcov("hetero").fixef(se=True).height, listening())

        own = fit._state.rows._cluster._client
        def demands(server):
            arguments = server.security.get_listen_args(type(server).__name__.lower())
            return arguments["ssl_context"].verify_mode == ssl.CERT_REQUIRED
        [worker] = own.run(
            lambda dask_worker: (
                dask_worker.address, dask_worker.http_server.port, dask_worker.local_directory
            )
        ).values()
        scheduler, [nanny] = own.cluster.scheduler, own.cluster.workers.values()
        addresses = scheduler.address, nanny.address, worker[0]
        assert all(each.startswith("tls://") for each in addresses)
        assert demands(scheduler)
        for port in (scheduler.http_server.port, worker[1]):
            connection = http.client.HTTPConnection("127.0.0.1", port)
            connection.request("GET", "/health")
            assert connection.getresponse().status == 404
            connection.close()
        scratch = os.path.dirname(os.path.dirname(worker[2]))
        assert os.name == "nt" or os.stat(scratch).st_mode & 0o077 == 0

        del fit
        gc.collect()
        print(listening(), os.path.exists(scratch))
    """
    assert run_script(code, files).splitlines() == ["6 {'127.0.0.1'}", "set() False"]


def test_a_missing_extra_gives_the_command(files, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"pip install 'fextx\[distributed\]'"):
        fextx.distributed.feols(FORMULA, files)


def test_samples_and_bases_span_the_parts(client, files):
    partitioned = dd.from_pandas(FRAME.to_pandas(), npartitions=2)
    for formula, data, options in [
        ("y ~ bs(x, 4) + cut(x, [-9, 0, 9])", files, {"subset": "x > -1"}),
        ("y ~ scale(x)", partitioned, {"subset": pl.col("x") > -1, "split": "x > 0"}),
    ]:
        fits = fextx.distributed.feols(formula, data, client=client, **options)
        assert_same_table(fits.tidy(), fextx.feols(formula, FRAME, **options).tidy())
    with pytest.raises(fextx.FormulaError, match="sees only its own"):
        fextx.distributed.feols(FORMULA, files, client=client, subset=pl.len().over("firm") > 5)
    with pytest.raises(fextx.FormulaError, match="compute the lags beforehand"):
        fextx.distributed.feols("y ~ l(x)", files, client=client, panel=("worker", "firm"))
