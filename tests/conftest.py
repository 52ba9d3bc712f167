"""Settings for every test."""

import os

import pytest

# The reference computations are small, and BLAS threads only spin against those of fextx.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def large_paths():
    """Makes small designs take the paths that are meant for large ones."""
    from fextx import _core

    _core.lower_thresholds(True)
    yield
    _core.lower_thresholds(False)


@pytest.fixture(params=["usual", "lowered"])
def thresholds(request):
    """Runs a test on the usual paths, and again on those for large designs."""
    if request.param == "lowered":
        request.getfixturevalue("large_paths")
