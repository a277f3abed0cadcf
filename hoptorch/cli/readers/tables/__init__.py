"""Text files: tables with a pattern on each row, and grids. docs/files.md gives the rules.

No number is dropped or changed on a guess. Each step decides once for the whole file, notes what it decided,
and where two readings are plausible, refuses and names the flag that settles it.
"""

import csv
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...text import read_any_text
from ..source import Reading, Source, counted, describe, folded, plane
from .ascii_art import read_ascii_art, write_drawing
from .delimited import read_delimited
from .grids import Grids, find_grids
from .labels import extract_inferred_labels
from .text_table import TextTable

__all__ = ["SUFFIXES", "read_tables", "write_drawing"]

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_BYTES = 500_000_000


def read_tables(paths: list[Path], reading: Reading, advance: Callable[[float], None]) -> list[Source]:
    """A source for each file. They are read together, since a folder of letters is plainer than any one."""
    tables = [_read(path, reading, advance) for path in paths]
    _pad_drawings(tables, reading)
    company = defaultdict(list)
    for table in tables:
        company[table.values.shape].append(table)
    return [_patterns(table, reading, company[table.values.shape]) for table in tables]


def _read(path: Path, reading: Reading, advance: Callable[[float], None]) -> TextTable:
    text, code_page = read_any_text(path, MAX_BYTES, reading.encoding)
    lines = text.replace("\u2212", "-").split("\n")
    del text
    if (table := read_ascii_art(path, lines, reading.shape and plane(reading.shape))) is not None:
        advance(1)
    else:
        try:
            table = read_delimited(path, lines, reading, advance)
        except csv.Error as error:
            raise ValueError(f"{path} is not a table: {error}") from None
    if code_page:
        table.notes.append(f"the text is read as {code_page} (--encoding names another)")
    return table


def _pad_drawings(tables: list[TextTable], reading: Reading) -> None:
    """Editors trim the spaces at the end of a line, which leaves an I narrower than an M."""
    spaced = [table for table in tables if table.symbols.startswith(" ")]
    if reading.shape is not None and len(plane(reading.shape)) == 2:
        width = plane(reading.shape)[1]
    else:
        width = max((table.values.shape[1] for table in spaced), default=0)
    for table in spaced:
        table.values = np.pad(table.values, ((0, 0), (0, max(0, width - table.values.shape[1]))))


def _patterns(table: TextTable, reading: Reading, company: list[TextTable]) -> Source:
    grids = find_grids(table, reading.shape and plane(reading.shape), company)
    values, places = _rows(table, reading) if grids is None else (grids.values, _grid_places(table, grids))
    if grids is not None:
        table.notes.append(f"{counted(len(values), 'grid')} of {describe(values.shape[1:])}")
        if not table.symbols and reading.shape is None and len(values) == 1:
            table.notes[-1] += f" (if each row is a pattern, pass --size {values.shape[2]})"
    table.notes += _on_labels(table)
    source = Source(
        table.path, "drawing" if table.symbols else "table", values, places, table.notes, table.symbols
    )
    if table.header and grids is None:
        source.columns = [table.header[column] for column in table.columns]
    return source


def _rows(table: TextTable, reading: Reading) -> tuple[np.ndarray, list[str]]:
    if table.caption_lines:
        raise ValueError(
            f"{table.path}, line {table.caption_lines[0]}: this is not a row of {table.values.shape[1]} numbers, "
            f"as line {table.line_numbers[0]} is; correct it, or start it with # to skip it"
        )
    if not table.symbols:
        extract_inferred_labels(table, reading)
    values, (count, width) = table.values, table.values.shape
    if reading.shape is None:
        if count == width > 4 and not table.labels and not table.header:
            table.notes.append(f"each row is a pattern (if it is one picture, pass --size {width}x{count})")
        values = folded(values, reading.real)
    tags = [", ".join(filter(None, cells)) for cells in zip(*table.labels.values(), strict=True)] or [
        ""
    ] * count
    return values, [_place(line, tag) for line, tag in zip(table.line_numbers, tags, strict=True)]


def _grid_places(table: TextTable, grids: Grids) -> list[str]:
    if len(grids.starts) == 1:
        return [""]
    if len(set(grids.starts)) < len(grids.starts):
        return [f":[{place}]" for place in range(len(grids.starts))]
    first_label = next(iter(table.labels.values()), None)
    return [
        _place(
            table.line_numbers[row],
            first_label[row] if first_label else table.block_captions.get(row, "")[:40],
        )
        for row in grids.starts
    ]


def _place(line: int, tag: str) -> str:
    return f":{line} ({tag})" if tag else f":{line}"


def _on_labels(table: TextTable) -> list[str]:
    used = [table.describe_column(column) for column, cells in table.labels.items() if any(cells)]
    empty = [table.describe_column(column) for column, cells in table.labels.items() if not any(cells)]
    notes = [f"column {name} is empty, and left out" for name in empty]
    if used:
        notes.append(f"labels are in column{'s' if len(used) > 1 else ''} {' and '.join(used)}")
    elif table.header:
        notes.append("no column is a label")
    return notes
