"""Arrow files, and the Parquet files that polars cannot read or whose orders it would lose."""

from __future__ import annotations

import importlib.util
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from fextx._messages import warn
from fextx._sources.files.arrow_schema import ColumnarForm, is_known_zone
from fextx._sources.files.file import File
from fextx._sources.files.part import map_columns
from fextx._sources.files.schemas import common_order

_BATCH_ROWS = 2**17
_MOST_COMPRESSION = 2**16
# polars takes a fixed offset only in whole hours. These zones have kept theirs for decades.
_ZONES = {
    "+04:30": "Asia/Kabul",
    "+05:30": "Asia/Kolkata",
    "+05:45": "Asia/Kathmandu",
    "+06:30": "Asia/Yangon",
    "+09:30": "Australia/Darwin",
    "-09:30": "Pacific/Marquesas",
}
# What polars has no type for, by itself or inside a list or a struct.
_UNUSABLE = re.compile("_interval|_union<|list_view<|(list|struct|map)<.*(tz=[-+]|decimal256)")


@dataclass(frozen=True)
class PyarrowPart:
    file: File
    form: ColumnarForm
    positions: dict[str, int]
    schema: pl.Schema
    groups: dict[int, range]  # the rows in each row group or record batch
    start: int
    rows: int
    split_rows: int

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        stop = self.start + self.rows
        groups = [i for i, own in self.groups.items() if own.start < stop and self.start < own.stop]
        batches = _batches(self.file, self.form, self.positions, groups)
        offset = self.groups[groups[0]].start
        while offset < stop:
            with self.file.reading(self.form):
                _, arrays = next(batches)
                frame = pl.DataFrame([_series(self.file, *each) for each in arrays.items()])
                frame = map_columns(frame, lambda column, values: values.cast(self.schema[column]))
            yield frame[max(self.start - offset, 0) : stop - offset]
            offset += frame.height
            del arrays, frame

    def split(self) -> list[PyarrowPart]:
        if self.form == "an Arrow stream":
            return [self]
        return [
            replace(self, start=self.start + offset, rows=min(self.split_rows, self.rows - offset))
            for offset in range(0, self.rows, self.split_rows)
        ]


def has_pyarrow() -> bool:
    return importlib.util.find_spec("pyarrow") is not None


def open_with_pyarrow(
    file: File,
    form: ColumnarForm,
    locate: Callable[[Sequence[str]], dict[str, int]],
    split_rows: int,
) -> PyarrowPart:
    """Reads the ordered columns through once, or else any one, for the orders and the rows."""
    rows = 0
    groups: dict[int, range] = {}
    dictionaries: dict[str, list[Any]] = {}
    with file.reading(form), _opened(file) as stream:
        if next(_batches(file, form, {"": 0}), None) is None:
            return PyarrowPart(file, form, {}, pl.Schema(), {}, 0, 0, split_rows)
        reader = _reader(stream, form)
        stored = reader.schema_arrow if form == "Parquet" else reader.schema
        positions = locate(stored.names)
        schema = pl.Schema({c: _type(file, c, stored.field(i)) for c, i in positions.items()})
        ordered = [
            column
            for column, i in positions.items()
            if getattr(stored.field(i).type, "ordered", False) and schema[column] == pl.Categorical
        ]
        surveyed = {column: positions[column] for column in ordered or [next(iter(positions))]}
        for group, arrays in _batches(file, form, surveyed):
            first = groups[group].start if group in groups else rows
            rows += len(next(iter(arrays.values())))
            groups[group] = range(first, rows)
            for column in ordered:
                known, dictionary = dictionaries.setdefault(column, []), arrays[column].dictionary
                if not known or not known[-1].equals(dictionary):
                    known.append(dictionary)
        for column in ordered:
            is_kept = form != "Parquet" or _has_dictionary(reader, stored.names[positions[column]])
            orders = [pl.Series(each).drop_nulls().to_list() for each in dictionaries[column]]
            if is_kept and (dtype := common_order(orders)):
                schema[column] = dtype
            else:
                problem = f"column {column!r} is ordered, but the file holds no one order for it"
                warn(str(file.error(f"{problem}, so its levels are ordered as text")))
    return PyarrowPart(file, form, positions, schema, groups, 0, rows, split_rows)


def _has_dictionary(reader: Any, name: str) -> bool:
    """Parquet keeps an order only in its dictionary pages, which a writer may turn off."""
    leaf = [column.path for column in reader.schema].index(name)
    groups = (reader.metadata.row_group(i) for i in range(reader.num_row_groups))
    return all(group.column(leaf).has_dictionary_page for group in groups if group.num_rows)


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    import pyarrow as pa

    try:
        with pa.OSFile(os.fsencode(file.path)) as stream:
            yield stream
    except pa.ArrowMemoryError as error:
        asked = re.search("size ([0-9]+)", str(error))
        if asked and int(asked[1]) > _MOST_COMPRESSION * file.size:
            raise file.error("the file is damaged: it declares far more than it holds") from error
        raise


def _reader(stream: Any, form: ColumnarForm, fields: list[int] | None = None) -> Any:
    from pyarrow import ipc, parquet

    if form == "Parquet":
        return parquet.ParquetFile(stream, pre_buffer=False)
    opener = ipc.open_file if form == "Arrow" else ipc.open_stream
    return opener(stream, options=ipc.IpcReadOptions(included_fields=fields))


def _batches(
    file: File, form: ColumnarForm, positions: dict[str, int], groups: Sequence[int] | None = None
) -> Iterator[tuple[int, dict[str, Any]]]:
    """The arrays of each batch that has rows, with the number of its group."""
    fields = sorted(set(positions.values()))
    with _opened(file) as stream:
        reader = _reader(stream, form, fields)
        batches: Iterator[tuple[int, Any]]
        if form == "Parquet":
            stored = reader.schema_arrow.names
            names = [stored[i] for i in fields]
            batches = (
                (group, batch.select(names))
                for group in groups or range(reader.num_row_groups)
                for batch in reader.iter_batches(_BATCH_ROWS, [group], names, use_threads=False)
            )
        elif form == "Arrow":
            batches = ((i, reader.get_batch(i)) for i in groups or range(reader.num_record_batches))
        else:
            batches = enumerate(reader)
        for group, batch in batches:
            if form != "Parquet":
                batch.validate(full=True)  # pyarrow would follow a damaged offset anywhere
            if batch.num_rows:
                yield group, {c: batch.column(fields.index(i)) for c, i in positions.items()}


def _type(file: File, column: str, field: Any) -> pl.DataType:
    import pyarrow as pa

    # What an extension stores, such as the ordinals of pandas' periods, is not its values.
    extension = getattr(field.type, "extension_name", None)
    extension = extension or (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    if extension:
        raise _unusable(file, column, extension)
    if _UNUSABLE.search(str(field.type)):
        raise _unusable(file, column, field.type)
    if any(key.startswith(b"_PL_") for key in field.metadata or ()):
        return pl.DataFrame(pa.schema([field]).empty_table()).dtypes[0]
    dtype = _series(file, column, pa.nulls(0, field.type)).dtype
    return pl.Categorical() if pa.types.is_dictionary(field.type) and dtype == pl.String else dtype


def _series(file: File, column: str, array: Any) -> pl.Series:
    import pyarrow as pa
    from pyarrow import compute

    types = pa.types
    if types.is_dictionary(array.type):
        labels = array.dictionary
        if str(labels.type) == "string_view":  # which pyarrow cannot take from
            labels = labels.cast(pa.large_string())
        return _series(file, column, labels.take(array.indices))
    if types.is_run_end_encoded(array.type):
        return _series(file, column, compute.run_end_decode(array))
    kind = array.type
    if types.is_timestamp(kind) and kind.tz and not is_known_zone(kind.tz):
        array = array.cast(pa.timestamp(kind.unit, _ZONES.get(kind.tz, "UTC")))
    elif types.is_decimal(kind) and (kind.bit_width > 128 or kind.scale < 0):
        scale = min(max(kind.scale, 0), 38)
        try:
            array = array.cast(pa.decimal128(38, scale))
        except pa.ArrowInvalid:
            raise _unusable(file, column, kind) from None
    return pl.Series(array).alias(column)


def _unusable(file: File, column: str, kind: object) -> Exception:
    return file.error(
        f"column {column!r} has type {kind}, which a model cannot use; store it as numbers, "
        "text or dates"
    )
