"""Folders and globs give every row of a table once, or say what they leave out."""

import os
import sys
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from read_both_ways import read_both_ways as read

from fextx import DataError, FextxWarning

pytestmark = pytest.mark.filterwarnings("error::fextx.FextxWarning")
needs_links = pytest.mark.skipif(os.name != "posix", reason="links")


def table(folder, *names):
    for i, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as out:
            pl.DataFrame({"x": [i]}).write_parquet(out)
    return folder


def rows(path):
    return sorted(read(path, numeric=["x"])["x"])


@pytest.mark.parametrize(
    ("mark", "message"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake.*scan_delta"),
        ("metadata/00001-5f2c.metadata.json", "Iceberg.*scan_iceberg"),
        ("metadata/v2.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("_spark_metadata/0", "Spark"),
    ],
)
def test_a_table_with_a_log_is_refused_from_any_side(tmp_path, mark, message):
    root = table(tmp_path / "lake" / "t [1]", "data/m=1/a.parquet", mark)
    for path in (root, root.parent, root / "data" / "m=1", root / "**" / "*.parquet"):
        with pytest.raises(DataError, match=message):
            rows(path)
    with pytest.warns(FextxWarning, match=message):
        assert rows([root / "data" / "m=1" / "a.parquet"]) == [0]


def test_a_folder_that_is_merely_named_metadata_is_no_log(tmp_path):
    table(tmp_path, "a.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "survey.metadata.json").write_text("{}")
    assert rows(tmp_path) == [0]


def test_parts_are_found_by_their_contents_and_the_rest_is_passed_over(tmp_path):
    parts = ["a.parquet", "000000_0", "b.parq", "c.parquet.gzip", "d.snappy", "_k=1/e.PQ"]
    table(tmp_path, *parts, "_metadata", "_temporary/0/a.parquet", ".a.parquet", ".git/objects/a")
    for name in ("README", "notes.md", "_SUCCESS", "schema.json", "000001_0"):
        (tmp_path / name).write_text("" if name[0] in "_0" else "About these data")
    assert rows(tmp_path) == list(range(len(parts)))


@pytest.mark.parametrize("name", ["a.parquet.bak", "_b.parquet", "_old/b.parquet", "m=2/b.csv"])
def test_data_that_is_left_out_is_named(tmp_path, name):
    table(tmp_path, "a.parquet", name)
    with pytest.warns(FextxWarning, match=f"{Path(name).name} is left out"):
        assert rows(tmp_path) == [0]


def test_a_glob_names_a_table_folder_that_it_matches(tmp_path):
    table(tmp_path, "2019.parquet", "2020.parquet/part-0.parquet")
    with pytest.warns(FextxWarning, match=r"2020\.parquet is left out"):
        assert rows(tmp_path / "*.parquet") == [0]
    assert rows(tmp_path / "**" / "*.parquet") == [0, 1]


@needs_links
@pytest.mark.parametrize("pattern", ["", "*/*.parquet", "**/*.parquet"])
def test_links_are_followed_and_give_no_row_twice(tmp_path, pattern):
    root = table(tmp_path, "t/m=1/a.parquet", "elsewhere/a.parquet") / "t"
    (root / "m=2").symlink_to(tmp_path / "elsewhere")
    assert read(root / pattern, numeric=["x", "m"]).rows() == [(0, 1), (1, 2)]
    (root / "latest").symlink_to("m=1")
    with pytest.warns(FextxWarning, match=r"latest.*read already"):
        assert read(root / pattern, numeric=["x", "m"]).rows() == [(0, 1), (1, 2)]
    (root / "m=3").symlink_to(tmp_path / "unmounted")
    with pytest.raises(DataError, match="m=3 may hold some of the rows"):
        rows(root / pattern)


@needs_links
@pytest.mark.parametrize("pattern", ["", "**/*.parquet"])
def test_a_loop_of_links_gives_no_row_twice(tmp_path, pattern):
    root = table(tmp_path, "a.parquet")
    (root / "again").symlink_to(root)
    with pytest.warns(FextxWarning, match=r"again.*left out"):
        assert rows(root / pattern) == [0]


@pytest.fixture
def unprivileged(tmp_path, monkeypatch):
    """A folder of the working directory that may not be read. Root may read anything."""
    table(tmp_path, "m=1/a.parquet", "m=2/a.parquet").chmod(0o755)
    rows(tmp_path)  # for what is imported on first use
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m=2").chmod(0)
    user = os.geteuid()
    os.seteuid(user or 65534)
    yield
    os.seteuid(user)
    (tmp_path / "m=2").chmod(0o755)


@needs_links
@pytest.mark.parametrize("pattern", [".", "*/*.parquet", "m=*/a.parquet", "**/*.parquet", "**"])
@pytest.mark.usefixtures("unprivileged")
def test_an_unreadable_folder_is_an_error(pattern):
    with pytest.raises(DataError, match=r"m=2 may hold some of the rows.*Permission denied"):
        rows(pattern)


@pytest.mark.parametrize(
    ("keys", "role", "values"),
    [
        (["09", "10"], "labels", ["09", "10"]),
        (["09", "10"], "numeric", [9.0, 10.0]),
        (["0.5", "1"], "bare", [0.5, 1.0]),
        (["1.234", "2.5e-1"], "numeric", [1.234, 0.25]),
        (["2019.0", "2020.0"], "labels", [2019, 2020]),
        (["1.1", "1.10"], "labels", ["1.1", "1.10"]),
        (["7", "7b"], "labels", ["7", "7b"]),
        (["-1", "NULL", "__HIVE_DEFAULT_PARTITION__"], "bare", [-1, None, None]),
        (["false", "true"], "bare", [False, True]),
        (["2020-01-31", "2020-02-01"], "labels", [date(2020, 1, 31), date(2020, 2, 1)]),
        (["New%20York", "a%2Fb"], "bare", ["New York", "a/b"]),
    ],
)
def test_keys_have_one_type_by_the_rules_for_text(tmp_path, keys, role, values):
    table(tmp_path, *(f"k={key}/a.parquet" for key in keys))
    found = read(tmp_path, **{role: ["k"]})["k"]
    assert (found.to_list(), found.dtype) == (values, pl.Series(values).dtype)


def test_a_key_that_is_no_number_names_its_folder(tmp_path):
    table(tmp_path, "k=1/a.parquet", "k=2/a.parquet", "k=other/a.parquet")
    with pytest.raises(DataError, match=r"k=other.a\.parquet: 'other' in column 'k' is not a n"):
        read(tmp_path, bare=["k"])


@pytest.mark.skipif(sys.platform != "linux", reason="few systems allow these names")
@pytest.mark.parametrize("name", ["a%20b", "a#1", "a\nb", "caf\udce9", "é ?", "m/../a"])
def test_any_name_is_read(tmp_path, name):
    table(tmp_path, "m/other.parquet", name)
    assert rows(tmp_path / name) == [1]
