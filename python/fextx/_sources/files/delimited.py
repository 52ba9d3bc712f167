"""CSV, TSV and their relatives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from fextx._sources.files.decoding import (
    LEGACY,
    UndecodableError,
    chunks,
    count_lines,
    declared_encoding,
)
from fextx._sources.files.file import File
from fextx._sources.files.layout import HEADER_SEARCH_LINES, SAMPLE_ROWS, Layout, find_layout
from fextx._sources.files.part import Request
from fextx._sources.files.records import Block, blocks
from fextx._sources.files.survey import Survey


@dataclass(frozen=True)
class DelimitedCells:
    file: File
    encoding: str
    layout: Layout | None  # None for an empty file
    last_line: int | None

    def blocks(self) -> Iterator[Block]:
        if self.layout is not None:
            text = chunks(self.file, self.encoding)
            yield from blocks(self.file, text, self.layout, self.last_line)


def survey_delimited(file: File, request: Request) -> Survey:
    with file.reading("a table of text"):
        encoding = declared_encoding(file) or request.options.encoding
        try:
            return _survey(file, encoding or "utf-8", request)
        except UndecodableError:
            if encoding:
                raise
        return _survey(file, LEGACY, request)


def _survey(file: File, encoding: str, request: Request) -> Survey:
    found = find_layout(file, _head(file, encoding, request), request)
    if found is None:
        return Survey.of(DelimitedCells(file, encoding, None, None), request)
    layout, sample = found
    survey = Survey.of(DelimitedCells(file, encoding, layout, request.options.last_line), request)
    survey.sample = sample
    if layout.separator == "," or layout.width == 1:
        survey.usual_decimal = "."
    # R quotes every text, so that a bare NA is never a label.
    if (
        layout.quotes_text
        and any("NA" in tally.markers for tally in survey.tallies.values())
        and not any(b'"NA"' in chunk for chunk in chunks(file, encoding))
    ):
        survey.missing += ("NA",)
    return survey


def _head(file: File, encoding: str, request: Request) -> str:
    wanted = (request.options.header_line or HEADER_SEARCH_LINES) + SAMPLE_ROWS
    head, lines, is_blank = [], 0, True
    for chunk in chunks(file, encoding, 2**16):
        head.append(chunk)
        lines += count_lines(chunk)
        is_blank = is_blank and chunk.isspace()
        if lines >= wanted and not is_blank:
            break
    return b"".join(head).decode()
