"""Settings for every test."""

import os

import pytest

# The reference computations are small, and BLAS threads only spin against those of fextx.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell or a scheduler that asks for one thread would leave the parallel paths untested.
for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
    os.environ.pop(name, None)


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
