"""What a reader warns of is said once, and stays with the fit."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from same_fit import untidy_panel

import fextx
from fextx._messages import recording_warnings, warn

FRAME = untidy_panel(300).drop_nulls()


@pytest.fixture
def folder(tmp_path):
    """Holds a part that is left out."""
    (tmp_path / "parts").mkdir()
    FRAME.write_parquet(tmp_path / "parts" / "a.parquet")
    FRAME.write_parquet(tmp_path / "parts" / "_b.parquet")
    return tmp_path / "parts"


@pytest.mark.parametrize("stream", [False, True])
def test_each_fit_keeps_and_prints_the_warning(folder, stream, tmp_path):
    with pytest.warns(fextx.FextxWarning, match="left out") as caught:
        fits = fextx.feols("y + y2 ~ x | year", folder, stream=stream)
        clustered = fits[0].with_vcov({"CRV1": "region"})
    [message] = [str(each.message) for each in caught]
    clustered.save(tmp_path / "fit")
    for fit in (*fits, clustered, fextx.load(tmp_path / "fit")):
        assert fit.warnings == [message]
        assert "left out" in " ".join(str(fit).split())
    assert fextx.feols("y ~ x | year", FRAME).warnings == []


def test_a_fit_that_fails_still_warns(folder):
    with pytest.warns(fextx.FextxWarning, match="left out"), pytest.raises(fextx.DataError):
        fextx.feols("y ~ absent", folder)


def test_a_warning_about_new_rows_is_not_the_fits(folder):
    fit = fextx.feols("y ~ x | year", FRAME)
    with pytest.warns(fextx.FextxWarning, match="left out"):
        fit.predict(folder)
    assert fit.with_vcov("hetero").warnings == []


def test_another_threads_warning_is_not_recorded():
    with pytest.warns(fextx.FextxWarning), ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # starts the thread, which may copy this one's context
        with recording_warnings() as recorded:
            pool.submit(warn, "theirs").result()
            warn("ours")
    assert recorded == ["ours"]
