"""The lines above the numbers: titles, and perhaps a header."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .dialect import Dialect, is_missing, is_quantity
from .labels import is_label_name
from .text_table import all_integers, is_binary, is_consecutive

_SAMPLE = 60
_TOO_LONG_FOR_CHANCE = 16

Rows = dict[int, np.ndarray]


class Preamble(NamedTuple):
    """The first ``length`` lines are no data; the one at ``header``, if any, names the ``width`` columns."""

    length: int
    header: int | None
    width: int


def find_preamble(
    path: Path, lines: list[str], numbers: list[int], dialect: Dialect, header: bool | None
) -> Preamble:
    """``lines`` are neither blank nor comments, and ``numbers`` say where they stand in the file."""
    width, rows = _sample(path, lines, numbers, dialect)
    found, named = None, False
    for place, line in enumerate(lines):
        cells = [cell.strip() for cell in dialect.split(line)]
        row, below = dialect.parse_cells(cells), [other for other in rows if other > place]
        if len(cells) != width:
            if not (_is_title(cells, row, rows, dialect) or (header and found is None)):
                return Preamble(place, found, width)
            if found is None and header is not False and _may_name(cells, width, dialect, header):
                found = place
            continue
        if header is False or not below:
            return Preamble(place, found, width)
        body = np.stack([rows[other] for other in below])
        numeric = np.isfinite(body).any(0)
        verdict: bool | None
        if named:  # only a line of units may follow
            verdict = not np.isfinite(row).any() and bool(_words(cells, row, numeric))
        elif header:
            verdict = found is None or not np.isfinite(row[numeric]).all()
        else:
            written = [cell for other in below[-5:] for cell in dialect.split(lines[other])]
            verdict = _is_header(cells, row, body, written)
        if verdict is None:
            raise ValueError(
                f"{path}, line {numbers[place]} may be a header or a pattern; pass --header or --no-header"
            )
        if not verdict:
            return Preamble(place, found, width)
        found, named = found if named else place, True
    raise ValueError(f"{path} has no rows of numbers")


def _sample(path: Path, lines: list[str], numbers: list[int], dialect: Dialect) -> tuple[int, Rows]:
    """The width of the lines that hold most numbers, and some of those lines, from the last one up."""
    places = range(len(lines) - 1, -1, -max(1, len(lines) // _SAMPLE))
    rows = {place: dialect.parse_cells(dialect.split(lines[place])) for place in places}
    widths: Counter[int] = Counter()
    for row in rows.values():
        widths[len(row)] += int(np.isfinite(row).sum())
    if not widths.total():
        example = f"; line {numbers[-1]} starts with {dialect.split(lines[-1])[0][:20]!r}" if lines else ""
        raise ValueError(f"{path} has no rows of numbers{example}")
    width = widths.most_common(1)[0][0]
    return width, {place: row for place, row in rows.items() if len(row) == width and np.isfinite(row).any()}


def is_caption(cells: list[str], dialect: Dialect) -> bool:
    """Whether a line that does not fit the table is words, and not a damaged row."""
    filled = [cell for cell in cells if not is_missing(cell)]
    words = [cell for cell in filled if math.isnan(dialect.parse_cell(cell))]
    return not filled or (bool(words) and 2 * len(words) >= len(filled))


def _is_title(cells: list[str], row: np.ndarray, rows: Rows, dialect: Dialect) -> bool:
    """Whether a line of another width is words, or the sizes of two-level patterns, as ``3 7 5`` is."""
    last = next(iter(rows.values()))
    if len(row) < 5 and len(last) in row and row.min() >= 1 and is_binary(np.stack(list(rows.values()))):
        return True
    cut_short = np.isfinite(row).any() and np.array_equal(np.isnan(row), np.isnan(last[: len(row)]))
    return not cut_short and is_caption(cells, dialect)


def _may_name(cells: list[str], width: int, dialect: Dialect, header: bool | None) -> bool:
    """Whether a line of another width is the header. R gives the column of row names no name."""
    if header and not is_caption(cells, dialect):
        return True
    if dialect.delimiter == " ":
        return bool(header) and len(cells) >= width - 1
    return len(cells) > width or (len(cells) == width - 1 and width > 2 and all(cells))


def _words(cells: list[str], row: np.ndarray, numeric: np.ndarray) -> list[str]:
    """The text that stands over columns of numbers."""
    return [
        cells[column] for column in np.flatnonzero(np.isnan(row) & numeric) if not is_missing(cells[column])
    ]


def _is_header(cells: list[str], row: np.ndarray, body: np.ndarray, written: list[str]) -> bool | None:
    """None if it may as well be a pattern. ``body`` is some rows below, and ``written`` their cells."""
    numeric = np.isfinite(body).any(0)
    words, figures = _words(cells, row, numeric), row[np.isfinite(row)]
    if not len(figures):
        return bool(words) or None
    numbered = is_consecutive(figures) and figures[0] in (0, 1)
    if words:
        if all(map(is_quantity, words)):
            return False
        if all_integers(figures) and (len(words) > len(figures) or all(map(is_label_name, words))):
            return True
        return None if is_consecutive(figures) and len(figures) > 2 else False
    titled = [cell for cell, value in zip(cells, row, strict=True) if np.isnan(value) and is_label_name(cell)]
    if not written[0].strip():  # an empty margin, and no corner above an index
        titled = list(filter(None, titled))
    if titled and numbered and (not numeric[0] or not numeric[-1] or figures[0] == 0):
        return True
    if any(titled) or (titled and numbered):
        return None
    if numbered:
        return _numbers_the_columns(figures, body[:, numeric], written)
    years = is_consecutive(figures) and 1800 < figures[0] < 2200
    return None if years else False


def _numbers_the_columns(figures: np.ndarray, body: np.ndarray, written: list[str]) -> bool | None:
    """For a first line of 0, 1, 2... as pandas writes, or of 1, 2, 3..."""
    if len(figures) >= _TOO_LONG_FOR_CHANCE:
        return True
    all_decimals = all(re.search(r"[^\d\s+-]", cell) for cell in written) and not all_integers(body)
    if len(figures) < 4:
        return (True if all_decimals else None) if figures[0] == 0 and not all_integers(body) else False
    if all_decimals or np.isin(body, (-1, 0, 1, 255)).all():
        return True
    return False if figures[0] == 1 and all_integers(body) else None
