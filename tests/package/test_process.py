"""A fit in a process that forks, has threads, is interrupted, or changes its data."""

import copy
import io
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from same_fit import assert_same_table, run_script, untidy_panel

import fextx
from fextx import _progress
from fextx._model.options import Resources

FORMULA = "y ~ x + sex | worker + firm + year"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_fits_again():
    printed = run_script(f"""
        import os, signal, warnings
        import fextx
        from same_fit import untidy_panel
        warnings.simplefilter("ignore")
        frame = untidy_panel(300_000).to_pandas().astype({{"sex": "category", "firm": object}})

        def answer():
            fit = fextx.feols({FORMULA!r}, frame, {{"CRV1": "region"}}, threads=2)
            return fit.coef(), fit.se(), fit.predict(frame).tobytes()

        before = answer()
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(0 if answer() == before else 1)
        print(os.waitpid(child, 0)[1])
    """)
    assert printed == "0"


def test_any_number_of_threads_gives_the_same_bits():
    frame = untidy_panel(200_000)

    def answer(threads):
        fit = fextx.feols(FORMULA, frame, {"CRV1": "region"}, threads=threads)
        levels = fit.fixef("firm", se=True)[["estimate", "std_error"]].to_numpy()
        return fit.coef(), fit.covariance.tobytes(), fit.rss, levels.tobytes()

    alone = answer(1)
    with ThreadPoolExecutor(4) as pool:
        assert all(each == alone for each in pool.map(answer, [2, 8, 2, 3]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["worker + firm + year", "firm + occ^year + region^year"])
def test_the_paths_for_many_threads_give_the_same_bits(effects, weights, thresholds):
    frame = fextx.simulate.register(150_000).with_columns(w=1 + pl.col("x1").abs())

    def answer(threads):
        formula, options = f"y + I(y**2) ~ x1 * x2 | {effects}", {"solver": "iterative"}
        fits = fextx.feols(
            formula, frame, {"CRV1": "firm"}, weights=weights, threads=threads, **options
        )
        single = fextx.feols(
            f"y ~ x1 | {effects}", frame, {"CRV1": "firm"}, threads=threads, **options
        )
        return [
            (fit.coef(), fit.covariance.tobytes(), fit.rss) for fit in (*fits.to_list(), single)
        ]

    assert answer(1) == answer(3) == answer(64)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("vcov", ["HC1", "HC3"])
@pytest.mark.parametrize("solver", ["auto", "sparse", "iterative"])
def test_stages_that_run_side_by_side_give_the_same_bits(solver, vcov):
    """Separate markets need a further solve, which may run beside the errors."""
    rng, worker = np.random.default_rng(2), np.arange(120_000) // 5
    frame = {name: rng.normal(size=len(worker)) for name in "xy"}
    firm = worker % 150 * 40 + rng.integers(40, size=len(worker))
    frame |= {"worker": worker, "firm": firm, "year": rng.integers(4, size=len(worker))}

    def answer(threads):
        fit = fextx.feols(
            "y ~ x | worker + firm + year", frame, vcov, solver=solver, threads=threads
        )
        levels = fit.fixef("firm")[["estimate", "component"]].to_numpy()
        return fit.coef(), fit.se(), fit.solver.name, levels.tobytes()

    assert answer(1) == answer(2) == answer(5)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("stream", [False, True])
def test_ctrl_c_stops_a_fit_and_the_next_one_works(stream):
    printed = run_script(f"""
        import os, signal, sys
        import numpy as np, fextx
        signal.signal(signal.SIGINT, signal.default_int_handler)

        class InterruptsAtTheFirstStage:
            lines = 0
            def write(self, text):
                self.lines += 1
                if self.lines == 2:  # the first line comes before the extension starts
                    os.kill(os.getpid(), signal.SIGINT)
            def flush(self): pass

        rng = np.random.default_rng(0)
        data = {{name: rng.integers(0, 9000, 900_000) for name in "yxab"}}
        sys.stderr = InterruptsAtTheFirstStage()
        try:
            fextx.feols("y ~ x | a + b", data, solver="cholesky", stream={stream}, progress=True)
        except KeyboardInterrupt:
            print("interrupted")
        sys.stderr = sys.__stderr__
        print(fextx.feols("y ~ x", data).nobs)
    """)
    assert printed.split() == ["interrupted", "900000"]


@pytest.mark.parametrize("column", ["y", "x", "g"])
@pytest.mark.parametrize("stream", [False, True])
def test_data_changed_after_the_fit_gives_the_fits_own_answer_or_an_error(column, stream):
    rng = np.random.default_rng(0)
    arrays = {"y": rng.normal(size=500), "x": rng.normal(size=500), "g": rng.integers(0, 9, 500)}
    expected = fextx.feols("y ~ x | g", copy.deepcopy(arrays), "hetero")
    fit = fextx.feols("y ~ x | g", pd.DataFrame(arrays, copy=False), "hetero", stream=stream)
    arrays[column][:250] = arrays[column][250:]
    for ask in (
        lambda fit: fit.fixef(se=True)["std_error"].to_numpy(),
        lambda fit: fit.with_vcov({"CRV1": "g"}).covariance,
        fextx.Fit.resid,
    ):
        try:
            answer = ask(fit)
        except fextx.DataError as error:
            assert "changed" in str(error)
        else:
            np.testing.assert_allclose(answer, ask(expected), atol=1e-12)


def test_a_pickle_prints_and_predicts_in_a_new_process(tmp_path):
    frame = untidy_panel(600)
    fit = fextx.feols("y ~ log(pay) + sex | firm + year", frame)
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = """
        import pickle, sys
        import numpy as np
        from same_fit import untidy_panel
        fit = pickle.load(open(sys.argv[1], "rb"))
        print(fit, np.nansum(fit.predict(untidy_panel(600))))
    """
    assert run_script(code, tmp_path / "fit") == f"{fit} {np.nansum(fit.predict(frame))}".strip()


def test_a_pickles_size_follows_the_parameters_and_not_the_rows():
    small, large = (
        len(pickle.dumps(fextx.feols("y + y2 ~ x | year", untidy_panel(rows), {"CRV1": "worker"})))
        for rows in (1000, 100_000)
    )
    assert large < 1.1 * small


def test_a_copy_keeps_the_rows_and_a_pickle_says_that_it_has_none():
    fit = fextx.feols("y ~ x | firm", untidy_panel(300))
    np.testing.assert_array_equal(copy.deepcopy(fit).resid(), fit.resid())
    restored = pickle.loads(pickle.dumps(fit))
    assert_same_table(restored.fixef("firm"), fit.fixef("firm"))
    with pytest.raises(fextx.DataError, match="rows"):
        restored.resid()


def test_importing_loads_nothing_heavy():
    printed = run_script("""
        import sys, fextx
        fextx.feols("y ~ x", {"y": [1.0, 3, 2, 5], "x": [1, 2, 3, 4]}).tidy()
        print({"pandas", "pyarrow", "scipy", "dask", "matplotlib"} & set(sys.modules))
    """)
    assert printed == "set()"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("progress", "stream", "early", "late"),
    [
        (None, io.StringIO, False, False),
        (None, Terminal, False, True),
        (False, Terminal, False, False),
        (True, Terminal, True, True),
        (True, io.StringIO, True, True),
    ],
)
def test_progress_shows_where_and_when_it_should(progress, stream, early, late, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    clock = iter([0.0, 0.1, 2.5, 2.6])
    monkeypatch.setattr(_progress, "monotonic", lambda: next(clock))
    with _progress.Progress(Resources(progress=progress)) as (_, show):
        for stage in ("indexing", "solving", "solving") if show else ():
            show(stage)
    shown = sys.stderr.getvalue()
    assert ("indexing" in shown, "solving" in shown) == (early, late)
    if stream is Terminal:
        assert "\n" not in shown and shown.rstrip("\r").rpartition("\r")[2].strip() == ""
    else:
        assert shown.count("\n") == early + late and "\r" not in shown


@pytest.mark.parametrize("progress", [None, True])
def test_reading_is_a_stage_that_a_log_shows_only_when_asked(progress, capsys, tmp_path):
    untidy_panel(300).write_csv(tmp_path / "rows.csv")
    fextx.feols("y ~ x | year", tmp_path / "rows.csv", progress=progress)
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.count("reading the files") == 1 if progress else not printed.err


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_no_work_starts_threads_beyond_those_asked_for():
    printed = run_script("""
        import os
        os.environ["RAYON_NUM_THREADS"] = "40"
        import numpy as np, pandas as pd, fextx
        rng = np.random.default_rng(0)
        frame = pd.DataFrame({name: rng.integers(0, 9, 500) for name in ("y", "z", "x", "g")})
        frame["g"] = pd.Categorical(frame["g"], ordered=True)
        fits = fextx.feols("y + z ~ x | g", frame, threads=1)
        fits[0].fixef("g", center="mean"), fits[1].tidy(), str(fits[0])
        name = lambda task: open(f"/proc/self/task/{task}/comm").read()
        print(sum(name(task) == name(os.getpid()) for task in os.listdir("/proc/self/task")) < 40)
    """)
    assert printed == "True"


def test_returning_a_first_array_runs_no_python_that_ctrl_c_could_break():
    printed = run_script("""
        import sys
        import numpy as np, fextx
        from fextx import _core
        from fextx._progress import Run
        square, run, calls = np.eye(2), Run(threads=1), []
        sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
        _core.cholesky(square, run)
        sys.setprofile(None)
        print(calls)
    """)
    assert printed == "[]"
