"""From lines of text to rows of numbers."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...._utils.devices import chunks
from ...._utils.ram import require_ram
from ..source import Reading, counted
from .dialect import Dialect, sniff_dialect
from .labels import extract_declared_labels, is_label_name
from .preamble import find_preamble, is_caption
from .text_table import TextTable, is_consecutive, note_skipped_lines

_COMMENT = re.compile(r"\s*(#(?![\w/]+[!?]?\s*[,;\t|]\s*\"?[-+.\d]|\d+\s+[-+.\d])|%\s|//)")  # not "#1,0,1"
_BITS = re.compile(r"(?<![^\s,;])[01]{2,}(?![^\s,;])")


def read_delimited(
    path: Path, text: list[str], reading: Reading, advance: Callable[[float], None]
) -> TextTable:
    """The numbers in the lines of ``text``. ``advance`` is told each share of them that has been parsed."""
    comments = {number: line for number, line in enumerate(text, 1) if _COMMENT.match(line)}
    lines = ["" if number in comments else line for number, line in enumerate(text, 1)]
    lines = _spread_bits(_without_brackets(lines))
    dialect = sniff_dialect(path, lines, reading.decimal)
    _join_quoted(lines, dialect)
    open_ended = {
        number for number, line in enumerate(lines, 1) if line.rstrip(" ").endswith(dialect.delimiter)
    }
    lines = [dialect.trim(line) for line in lines]
    numbers = [number for number, line in enumerate(lines, 1) if line]
    preamble = find_preamble(
        path, [lines[number - 1] for number in numbers], numbers, dialect, reading.header
    )
    titles = [number for place, number in enumerate(numbers[: preamble.length]) if place != preamble.header]
    values, kept, captions = _parse(path, lines, numbers[preamble.length :], preamble.width, dialect, advance)
    texts = comments | {number: lines[number - 1] for number in (*titles, *captions)}
    table = TextTable(path, values, kept, list(range(preamble.width)), captions)
    table.find_blocks(texts)
    if preamble.header is not None:
        number = numbers[preamble.header]
        _name_columns(table, dialect.split(lines[number - 1]), reading)
        table.notes.append(f"line {number} is the header")
    table.notes += note_skipped_lines(sorted(texts))
    table.notes += ["commas are decimal"] if dialect.decimal == "," else []
    if open_ended.issuperset(kept) and len(table.columns) == preamble.width:
        table.notes.append(f"column {preamble.width + 1} is empty, and left out")

    def cells(column: int) -> list[str]:
        if column >= preamble.width:
            return [""] * len(kept)
        return [dialect.cell_at(lines[number - 1], column, preamble.width) for number in kept]

    extract_declared_labels(table, cells, reading)
    return table


def _without_brackets(lines: list[str]) -> list[str]:
    """Rows may be pasted from a program: ``[1, -1, 1],``."""
    if not any(re.match(r"\s*(\w+\s*=\s*)?[\[{(][\[{(\s]*[-+\d]", line) for line in lines[:20]):
        return lines
    return [re.sub(r"^\s*(\w+\s*=\s*)?[\[{(\s]*|[\]})\s,;]*$", "", line) for line in lines]


def _spread_bits(lines: list[str]) -> list[str]:
    """``0110`` is four units, where most lines are such a run, alone or with a label."""
    sample = [line for line in lines[:200] if re.search(r"\d", line)]
    cells = [re.split(r"[\s,;]+", line.strip(), maxsplit=2) for line in sample]
    runs = [
        max(each, key=len) for each in cells if len(each) == 1 or (len(each) == 2 and max(map(len, each)) > 8)
    ]
    runs = [run for run in runs if _BITS.fullmatch(run)]
    if 2 * len(runs) <= len(sample) or not any(run[0] == "0" or len(run) > 2 for run in runs):
        return lines
    shortest, mark = (len(runs[-1]) + 1) // 2, next((mark for mark in "\t;," if mark in sample[-1]), " ")
    return [_BITS.sub(lambda run: mark.join(run[0]) if len(run[0]) >= shortest else run[0], x) for x in lines]


def _join_quoted(lines: list[str], dialect: Dialect) -> None:
    """Bring a row whose quoted cell has line breaks on to its first line."""
    if not any(line.count('"') % 2 for line in lines):
        return
    reader, start = csv.reader(list(lines), delimiter=dialect.delimiter, skipinitialspace=True), 0
    for _ in reader:
        end = reader.line_num
        if end - start > 1:
            if not lines[end - 1].count('"') % 2:
                raise csv.Error(f"a quotation mark on line {start + 1} is never closed")
            lines[start:end] = [" ".join(lines[start:end]), *[""] * (end - start - 1)]
        start = end


def _parse(
    path: Path,
    lines: list[str],
    numbers: list[int],
    width: int,
    dialect: Dialect,
    advance: Callable[[float], None],
) -> tuple[np.ndarray, list[int], list[int]]:
    """The rows, in float32 if that holds them exactly; their line numbers; and those of the captions."""
    most = sum(len(lines[number - 1]) >= width - 1 for number in numbers)
    require_ram(6 * most * width, f"reading {path}", "split the file")
    values: np.ndarray = np.empty((most, width), np.float32)
    kept: list[int] = []
    captions: list[int] = []
    for part in chunks(len(numbers), width, 1 << 20):
        rows = dialect.parse_with_numpy([lines[number - 1] for number in numbers[part]])
        if rows is not None and rows.shape == (len(numbers[part]), width):
            kept += numbers[part]
        else:
            found = []
            for number in numbers[part]:
                cells = dialect.split(lines[number - 1])
                if len(cells) == width:
                    found.append(dialect.parse_cells(cells))
                    kept.append(number)
                elif is_caption(cells, dialect) or (len(cells) == 1 and width > 2):
                    captions.append(number)
                else:
                    raise _ragged(path, number, len(cells), width, kept)
            rows = np.array(found).reshape(-1, width)
        with np.errstate(over="ignore"):
            if values.dtype == np.float32 and not np.array_equal(
                rows.astype(np.float32), rows, equal_nan=True
            ):
                require_ram(10 * values.size, f"reading {path}", "split the file")
                values, narrow = np.empty(values.shape), values[: len(kept) - len(rows)]
                values[: len(narrow)] = narrow
        values[len(kept) - len(rows) : len(kept)] = rows
        advance(len(numbers[part]) / len(numbers))
    return values[: len(kept)], kept, captions


def _ragged(path: Path, number: int, count: int, width: int, earlier: list[int]) -> ValueError:
    others = f"line {earlier[0]} has" if earlier else "the other lines have"
    cure = "each row must be whole" if earlier else "pass --header if it is one"
    return ValueError(f"{path}, line {number}: {counted(count, 'value')}, but {others} {width}; {cure}")


def _name_columns(table: TextTable, header: list[str], reading: Reading) -> None:
    """A header may have a name too few, for R's row names, or more names than the rows have values."""
    names, width, first = [cell.strip() for cell in header], len(table.columns), table.values[:, 0]
    if len(names) != width and all(name.isdigit() for name in names):  # it gives sizes, and names nothing
        return
    if len(names) == width - 1 and (np.isnan(first).all() or is_consecutive(first)):
        table.header = ["", *names]
    elif len(names) >= width:
        let_go = {label.casefold() for label in reading.labels or ()}
        for column, name in enumerate(names[width:], width + 1):
            if not (is_label_name(name) or let_go & {name.casefold(), str(column)}):
                raise ValueError(
                    f"{table.path} has {len(names)} columns in its header, but {width} values in each row: "
                    f"column {column} ({name}) is empty; fill it in, or leave it out with --label {column}"
                )
        table.header, table.columns = names, list(range(len(names)))
        if len(names) > width:
            table.values = np.pad(table.values, ((0, 0), (0, len(names) - width)), constant_values=np.nan)
