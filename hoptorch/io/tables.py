"""CSV and text files with a pattern on each row."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._warnings import warn
from .text import read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_BYTES = 500_000_000
_LABEL = re.compile(
    r"|labels?|class|category|target|y|digit|letter|name|file ?_?(name)?|id|index|unnamed: \d+"
)
_WORDS = {"true": 1.0, "false": 0.0}

Row = tuple[int, list[str]]


def read_table(path: Path, size: int | None) -> tuple[np.ndarray, list[str]]:
    """The numbers, and for each row its line and any label. ``size`` is a pattern's, if that is known."""
    try:
        header, rows = _past_heading(_rows(read_text(path, MAX_BYTES)))
        lines, ends, numbers = _parse(path, rows)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}") from None
    if not lines:
        raise ValueError(f"{path} has no rows of numbers")
    values = np.stack(numbers)
    labels = _label_columns(path, header, values, size)
    kept = [column for column in range(values.shape[1]) if column not in labels]
    if not kept:
        raise ValueError(f"{path} has labels, but no columns of numbers")
    for row, column in np.argwhere(~np.isfinite(values[:, kept]))[:1]:
        raise ValueError(f"{path}, line {lines[row]}: column {kept[column] + 1} is empty or not a number")
    shown = [column if column < 2 else column - values.shape[1] for column in labels]
    tags = [", ".join(cells[column] for column in shown if -2 <= column < 2) for cells in ends]
    return values[:, kept], [
        f"{line} ({tag})" if tag else str(line) for line, tag in zip(lines, tags, strict=True)
    ]


def _rows(text: str) -> Iterator[Row]:
    """The cells of each line that has any, less empty ones at its end."""
    lines = text.replace("\u2212", "-").split("\n")
    data = [
        line.strip() for line in lines if re.search(r"\d|true|false", line, re.I) and not line.startswith("#")
    ]
    sample = re.sub(r'"[^"]*"', "", max(data[-3:], key=len, default=""))
    delimiter = next((mark for mark in "\t;,|" if mark in sample), " ")
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        while cells and not cells[-1].strip():
            cells.pop()
        if len(cells) == 1 and re.fullmatch(r"[01]{2,}", cells[0].strip()):
            cells = list(cells[0].strip())
        if cells and not (cells[0].startswith("#") and not _is_data(cells)):
            yield reader.line_num, cells


def _number(cell: str) -> float:
    """NaN for a cell that is no number. A comma is a decimal one, unless it could mark thousands."""
    cell = cell.strip().lower()
    try:
        return float(cell if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) else cell.replace(",", "."))
    except ValueError:
        return _WORDS.get(cell, math.nan)


def _is_data(cells: list[str]) -> bool:
    numbers = [value for value in map(_number, cells) if not math.isnan(value)]
    counting = len(numbers) > 3 and numbers[0] in (0, 1) and all(np.diff(numbers) == 1)  # column numbers
    return len(numbers) >= max(2, len(cells) - 4) and 2 * len(numbers) > len(cells) and not counting


def _past_heading(rows: Iterator[Row]) -> tuple[list[str], Iterator[Row]]:
    """The last line before the numbers begin, and the rows from there."""
    header: list[str] = []
    for row in rows:
        if _is_data(row[1]):
            return header, itertools.chain([row], rows)
        header = row[1]
    return header, rows


def _parse(path: Path, rows: Iterator[Row]) -> tuple[list[int], list[list[str]], list[np.ndarray]]:
    """For each row its line, the two cells at either end, and its numbers."""
    lines: list[int] = []
    ends: list[list[str]] = []
    numbers: list[np.ndarray] = []
    for line, cells in rows:
        try:
            values = np.array(cells, np.float32)
        except ValueError:
            values = np.array([_number(cell) for cell in cells], np.float32)
        if numbers and len(values) != len(numbers[0]):
            raise ValueError(
                f"{path}, line {line}: {len(values)} values, but line {lines[0]} has {len(numbers[0])}; "
                "each row must be one whole pattern"
            )
        lines.append(line)
        ends.append([cell.strip() for cell in (*cells[:2], *cells[-2:])])
        numbers.append(values)
    return lines, ends, numbers


def _label_columns(path: Path, header: list[str], values: np.ndarray, size: int | None) -> list[int]:
    """Those that the header names as labels, text at either end, or one end that cannot be pixels."""
    width = values.shape[1]
    if len(header) == width + 1 > 8:
        raise ValueError(f"{path} has {len(header)} columns in its header, but {width} values in each row")
    names = [name.strip().lower() for name in header] if len(header) == width else []
    edges = sorted({0, 1, width - 2, width - 1})
    named = [column for column in edges if names and _LABEL.fullmatch(names[column])]
    labels = sorted({*named, *(column for column in edges if np.isnan(values[:, column]).all())})
    if labels or width == size or width < 4:
        return labels
    two_level = np.abs(values[:, 1:-1]).max() <= 1
    one_spare = width - 1 == size or (size is None and width > 16 and math.isqrt(width - 1) ** 2 == width - 1)
    suspects = [
        column
        for column, cells in ((0, values[:, 0]), (width - 1, values[:, -1]))
        if (cells == cells.round()).all()
        and np.isfinite(cells).all()
        and (cells.max() > 1 if two_level else one_spare and 0 < cells.max() < 100)
    ]
    if len(suspects) > 1 or (one_spare and not suspects and not two_level):
        raise ValueError(
            f"{path} seems to have a label column, but not plainly which; name it 'label' in a header"
        )
    if suspects:
        warn(f"{path}: taking column {suspects[0] + 1} for labels", UserWarning)
    return suspects
