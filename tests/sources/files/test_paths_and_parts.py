"""Paths, globs and files in parts; files that are damaged or that change; atomic writing."""

import errno
import os
import pickle
from datetime import date, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fextx import DataError
from fextx._sources.files import atomic, columnar, open_source

FRAME = pl.DataFrame({"x": [i / 4 for i in range(50)], "g": [f"g{i % 7}" for i in range(50)]})
WRITERS = {
    "parquet": lambda frame, path: frame.write_parquet(path, row_group_size=8),
    "arrow": lambda frame, path: frame.write_ipc(path, compression="zstd"),
    "arrows": pl.DataFrame.write_ipc_stream,
    "csv": pl.DataFrame.write_csv,
}


def source_of(path):
    return open_source(path, columns=["x", "g"], numeric=["x"], labels=["g"])


def in_parts(tmp_path, *columns):
    for i, column in enumerate(columns):
        pl.DataFrame({"g": column}).write_parquet(tmp_path / f"{i}.parquet")
    return open_source(tmp_path / "*.parquet", columns=["g"], labels=["g"])


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("rows", [1, 7, 1000])
def test_batches_and_pieces_hold_the_rows_in_order(tmp_path, monkeypatch, suffix, rows):
    monkeypatch.setattr(columnar, "_SLICE_ROWS", 10)
    monkeypatch.setattr(columnar, "_SPLIT_ROWS", 12)
    for i, part in enumerate([FRAME[:30], FRAME[:0], FRAME[30:].select("g", "x", unused=1)]):
        WRITERS[suffix](part, tmp_path / f"{i}.{suffix}")
    (tmp_path / "_SUCCESS").touch()
    source = source_of(tmp_path / "*")
    assert_frame_equal(source.read(), FRAME)
    for _ in range(2):
        batches = list(source.batches(rows))
        assert all(0 < batch.height <= rows for batch in batches)
        assert_frame_equal(pl.concat(batches), FRAME)
    pieces = pickle.loads(pickle.dumps(source.split()))
    assert len(pieces) == (5 if suffix in ("parquet", "arrow") else 2)
    assert_frame_equal(pl.concat(piece.read() for piece in pieces), FRAME)


@pytest.mark.parametrize("suffix", WRITERS)
def test_the_contents_decide_the_form_and_an_existing_name_is_no_glob(tmp_path, suffix):
    folder = tmp_path / "wave [1] 100%25"
    folder.mkdir()
    WRITERS[suffix](FRAME[:1], folder / "a1.txt")
    with (folder / "a[1].txt").open("wb") as out:
        WRITERS[suffix](FRAME, out)
    assert_frame_equal(source_of(folder / "a[1].txt").read(), FRAME)
    assert source_of(folder / "a*.txt").rows == 51


def test_a_partitioned_folder_gives_its_keys_as_columns(tmp_path):
    frame = FRAME.with_columns(year=pl.int_range(50) // 25 + 1990).sort("g", "year", "x")
    frame.to_pandas().to_parquet(tmp_path / "table", partition_cols=["g", "year"], index=False)
    assert_frame_equal(open_source(tmp_path / "table", columns=frame.columns).read(), frame)
    assert_frame_equal(open_source(tmp_path / "table", columns=["g"]).read(), frame.select("g"))


def test_names_that_polars_takes_for_patterns_are_plain_names(tmp_path):
    frame = pl.DataFrame({"^a.*$": [1], "*": [2], "ab": [3]})
    frame.write_parquet(tmp_path / "a.parquet")
    found = open_source(tmp_path / "a.parquet", columns=["*", "^a.*$"]).read()
    assert found.to_dict(as_series=False) == {"*": [2], "^a.*$": [1]}


def enum(values, order):
    return pl.Series(list(values), dtype=pl.Enum(list(order)))


@pytest.mark.parametrize(
    ("parts", "whole"),
    [
        ([pl.Series([-1], dtype=pl.Int32), [2**40]], pl.Series([-1, 2**40])),
        (
            [pl.Series([1], dtype=pl.UInt8), pl.Series([2**63], dtype=pl.UInt64)],
            pl.Series([1, 2**63], dtype=pl.UInt64),
        ),
        ([[1], pl.Series([0.5], dtype=pl.Float32), [True]], pl.Series([1.0, 0.5, 1.0])),
        ([enum("b", "cb"), enum("a", "ba")], enum("ba", "cba")),
        ([enum("a", "ca"), enum("b", "cba")], enum("ab", "cba")),
        ([pl.Series(["b"], dtype=pl.Categorical), ["a"]], pl.Series(["b", "a"])),
        ([pl.Series([], dtype=pl.String), [None], [1]], pl.Series([None, 1])),
        ([pl.Series([None], dtype=pl.Float64), ["a"]], pl.Series([None, "a"])),
        (
            [[date(2020, 1, 1)], [datetime(2020, 1, 1, 12)]],
            pl.Series([datetime(2020, 1, 1), datetime(2020, 1, 1, 12)]),
        ),
    ],
)
def test_harmless_differences_between_parts_vanish(tmp_path, parts, whole):
    source = in_parts(tmp_path, *parts)
    assert_frame_equal(source.read(), whole.to_frame("g"))
    assert all(batch.schema == source.schema for batch in source.batches(1))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([[7], ["007"]], r"Int64 in .*0.parquet but text in .*1.parquet"),
        ([[0.5], [2**53 + 1]], r"1.parquet: the value 9007199254740993"),
        ([[-1], pl.Series([2**63], dtype=pl.UInt64)], r"1.parquet: the value"),
    ],
)
def test_real_mismatches_name_the_file(tmp_path, parts, message):
    with pytest.raises(DataError, match=message):
        in_parts(tmp_path, *parts).read()


def test_a_part_without_the_column_or_with_text_for_numbers_is_named(tmp_path):
    FRAME.write_parquet(tmp_path / "a.parquet")
    FRAME.rename({"g": "G"}).write_parquet(tmp_path / "b.parquet")
    with pytest.raises(DataError, match=r"b.parquet: there is no column 'g'\. Did you mean 'G'"):
        source_of(tmp_path)
    with pytest.raises(DataError, match=r"a.parquet: column 'g' must hold numbers"):
        open_source(tmp_path / "a.parquet", columns=["g"], numeric=["g"])


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-20], lambda b: b[:8] + b"\xee" * 300 + b[308:]],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_part_is_named(tmp_path, suffix, damage):
    good, bad = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    WRITERS[suffix](FRAME, good)
    bad.write_bytes(damage(good.read_bytes()))
    with pytest.raises(DataError, match=f"b.{suffix}: the file is damaged"):
        list(source_of([good, bad]).batches(10))


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("when", ["between passes", "within a pass"])
def test_a_file_that_changes_is_an_error(tmp_path, suffix, when):
    path = tmp_path / f"a.{suffix}"
    WRITERS[suffix](FRAME, path)
    os.utime(path, (1, 1))
    source = source_of(path)
    batches = source.batches(10)
    if when == "within a pass":
        next(batches)
    WRITERS[suffix](FRAME.reverse(), path)
    with pytest.raises(DataError, match=f"a.{suffix}: the file changed"):
        list(batches)
    path.unlink()
    with pytest.raises(DataError, match="removed"):
        source.read()


def test_paths_that_give_no_file_say_why(tmp_path):
    for name, message in (("a.csv", "no file named"), ("*.csv", "no file matches"), ("", "folder")):
        with pytest.raises(FileNotFoundError, match=message) as caught:
            source_of(tmp_path / name)
        assert isinstance(caught.value, DataError)
    with pytest.raises(DataError, match="only local files"):
        source_of(f"file://{tmp_path}/a.csv")
    (tmp_path / "a.rds").touch()
    with pytest.raises(DataError, match="save it from R"):
        source_of(tmp_path / "a.rds")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.csv", "old")]
    with pytest.raises(FileNotFoundError, match=r"out\.csv"), atomic(tmp_path / "no" / "out.csv"):
        pass


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_a_write_keeps_a_link_and_the_permissions(tmp_path):
    path, link = tmp_path / "out.csv", tmp_path / "link.csv"
    path.touch(0o600)
    link.symlink_to(path)
    with atomic(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )


@pytest.mark.parametrize("write", [FRAME.write_parquet, FRAME.lazy().sink_parquet])
def test_a_write_that_does_not_fit_is_an_os_error(tmp_path, write):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(OSError) as caught, atomic(tmp_path / "out") as draft:
            write(draft)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(tmp_path / "out"))
    assert not list(tmp_path.iterdir())
