"""A private Dask cluster on this machine, and Dask's failures as our errors."""

from __future__ import annotations

import copy
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from fextx import _core
from fextx._errors import DataError, FextxError, ResourceError


def start_local_cluster(workers: int | None) -> tuple[Any, Callable[[], None]]:
    """Its client, and a function that stops it.

    Loopback is open to every user of the machine, and whoever connects to Dask can run code. So
    each connection needs a certificate that is made here and shared with the workers alone.
    """
    import dask
    import distributed

    if find_spec("cryptography") is None:
        raise ImportError(
            "A local cluster needs cryptography, to keep other users out: "
            "pip install 'fextx[distributed]'"
        )
    library: Any = distributed
    with ExitStack() as stack:
        try:
            # Dask puts its scratch folder on `sys.path`, and by default all users share it.
            parent = dask.config.get("temporary-directory", None)
            scratch = tempfile.TemporaryDirectory("", "fextx-", parent, ignore_cleanup_errors=True)
            private = {
                "temporary-directory": stack.enter_context(scratch),
                # The status pages need no certificate, and are served even without a dashboard.
                "distributed.scheduler.http.routes": [],
                "distributed.worker.http.routes": [],
            }
            with dask.config.set(private):
                cluster = library.LocalCluster(
                    n_workers=workers or _core.default_threads(),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    security=True,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    # For the workers, also those that are restarted later.
                    config=copy.deepcopy(dask.config.config),
                    env={"POLARS_MAX_THREADS": "1"},
                )
            stack.callback(cluster.close)
            client = library.Client(cluster, set_as_default=False)
            stack.callback(client.close)
        except Exception as error:
            raise FextxError(
                f"The local Dask cluster did not start ({_cause(error)}). Its workers import your "
                'script, so fit under `if __name__ == "__main__":`, or pass a client.'
            ) from error
        return client, stack.pop_all().close


@contextmanager
def dask_errors() -> Iterator[None]:
    """Surrounds what Dask computes, where the cluster or the user's own graph may fail anyhow."""
    from distributed import KilledWorker
    from distributed.comm.core import CommClosedError

    try:
        yield
    except (FextxError, Warning):
        raise
    except KilledWorker as error:
        raise ResourceError(
            "Several workers in turn died on the same part of the data, most likely for lack "
            "of memory. Use smaller partitions or larger workers."
        ) from error
    except MemoryError as error:
        raise ResourceError(
            "A worker ran out of memory. Use smaller partitions or larger workers."
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise DataError(
            f"The Dask cluster gave up the pass over the rows ({_cause(error)}). It may have been "
            "closed or restarted."
        ) from error
    except Exception as error:
        is_import = isinstance(error, ImportError) or "deserialization" in str(error)
        advice = " The scheduler and the workers need the driver's packages." * is_import
        raise DataError(f"Dask could not compute the data ({_cause(error)}).{advice}") from error


def _cause(error: BaseException) -> str:
    text = str(error).strip().partition("\n")[0][:200]
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
