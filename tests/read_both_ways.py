"""Reading files whole, with a check that batches give the same rows."""

import polars as pl
from polars.testing import assert_frame_equal

from fextx import ReadOptions
from fextx._sources.files import open_source


def read_both_ways(path, *, numeric=(), labels=(), bare=(), **options):
    source = open_source(
        path,
        columns=[*numeric, *labels, *bare],
        numeric=numeric,
        labels=labels,
        options=ReadOptions(**options),
    )
    whole = source.read()
    assert (whole.schema, whole.height) == (source.schema, source.rows)
    assert_frame_equal(pl.concat(source.batches(whole.height // 3 + 1)), whole, check_exact=True)
    return whole
