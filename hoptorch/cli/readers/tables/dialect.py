"""How a table separates its cells and spells its numbers. That is decided once, for the whole file."""

import contextlib
import csv
import functools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_WORDS = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(r"|[-–—?.]+|n/?a|[+-]?(nan|inf(inity)?)|null|none|missing|<na>|#[a-z/0]+[!?a]", re.I)
_QUANTITY = re.compile(r"[$€£¥<>~≈(+-]*\s*\.?\d([\d.,'’\s]*\d)?\s*([%$€£¥)-]|[a-zµ°/²³]{0,4}| [a-z]+)", re.I)
_KEYED = re.compile(r"\w+(=-?[\d.]+|:-?\d*\.\d+)")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'’\s]\d{3})+(,\d*)?"),
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,250 is one and a quarter, or over a thousand
_SAMPLE, _SAMPLE_WIDTH = 20, 1000


@dataclass(frozen=True)
class Dialect:
    """A ``delimiter`` of ``" "`` stands for any run of white space."""

    delimiter: str
    decimal: str = "."

    def trim(self, line: str) -> str:
        """Without the empty cells at its end."""
        line = line.rstrip(" \t\xa0,;" + self.delimiter)
        while line.endswith(f'{self.delimiter}""'):
            line = line[:-3]
        return "" if line == '""' else line

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return line.split() if self.delimiter == " " else line.split(self.delimiter)
        line = " ".join(line.split()) if self.delimiter == " " else line
        return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))

    def cell_at(self, line: str, column: int, width: int) -> str:
        """One of a line's ``width`` cells, without splitting them all."""
        mark = None if self.delimiter == " " else self.delimiter
        if '"' in line:
            return self.split(line)[column].strip()
        if 2 * column < width:
            return line.split(mark, column + 1)[column].strip()
        return line.rsplit(mark, width - column)[column - width].strip()

    def parse_cell(self, cell: str) -> float:
        """NaN for a cell that is no number."""
        cell = cell.strip()
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^-\d{self.decimal}]", "", cell)
        elif "_" in cell or (self.decimal == "," and "." in cell):
            return math.nan
        try:
            return float(cell.replace(self.decimal, "."))
        except ValueError:
            return _WORDS.get(cell.lower(), math.nan)

    def parse_cells(self, cells: list[str]) -> np.ndarray:
        known = {cell: self.parse_cell(cell) for cell in set(cells)}
        return np.array([known[cell] for cell in cells])

    def parse_with_numpy(self, lines: list[str]) -> np.ndarray | None:
        """The lines through NumPy's parser, or None if they need a closer look. Text becomes NaN."""
        if self.decimal == ",":
            if self.delimiter == "," or any("." in line for line in lines):
                return None
            return Dialect(self.delimiter).parse_with_numpy([line.replace(",", ".") for line in lines])
        odd = [column for column, cell in enumerate(self.split(lines[0])) if not _is_plain(cell)]
        only_whole = not odd and not "".join(lines).encode().translate(None, b"0123456789+- \t,;|")
        for dtype in (np.int64, np.float64)[not only_whole :]:  # whole numbers parse several times as fast
            with contextlib.suppress(ValueError):
                rows = np.loadtxt(
                    lines,
                    dtype,
                    delimiter=None if self.delimiter == " " else self.delimiter,
                    converters=dict.fromkeys(odd, self.parse_cell),
                    comments=None,
                    quotechar='"',
                    ndmin=2,
                    encoding=None,
                )
                if dtype is np.float64 or -(2**53) < rows.min() <= rows.max() < 2**53:
                    return rows
        return None


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the ways to say that there is no value."""
    return _MISSING.fullmatch(cell.strip()) is not None


def is_quantity(cell: str) -> bool:
    """Whether the cell is a number with something about it, as 20%, 5 kg and x=3 are."""
    return bool(_QUANTITY.fullmatch(cell.strip()) or _KEYED.fullmatch(cell.strip()))


def sniff_dialect(path: Path, lines: list[str], decimal: str | None) -> Dialect:
    """``lines`` are all but the comments."""
    numeric = [line for line in lines if re.search(r"\d|true|false", line, re.I)]
    step = max(1, len(numeric) // _SAMPLE)
    delimiter = _delimiter([line[:_SAMPLE_WIDTH] for line in numeric[::-step]])
    return Dialect(delimiter, decimal or _decimal(path, numeric, delimiter))


def _delimiter(sample: list[str]) -> str:
    """The mark that leaves the greatest share of the cells numbers. White space is the last resort."""

    def cells(mark: str) -> list[str]:
        dialect = Dialect(mark)
        return [cell for line in sample for cell in dialect.split(dialect.trim(line)) if cell.strip()]

    def share(mark: str) -> float:
        found = cells(mark)
        return sum(map(_is_number, found)) / max(1, len(found))

    marks = [mark for mark in "\t;,|" if 2 * sum(mark in line for line in sample) >= len(sample)]
    best = max(marks, key=share, default=" ")
    joined = any(not _is_number(cell) and all(map(_is_number, cell.split())) for cell in cells(best))
    return " " if (joined or not share(best)) and share(" ") > share(best) else best


def _decimal(path: Path, lines: list[str], delimiter: str) -> str:
    """The first cell that can be read in only one way settles it."""
    point, comma, doubtful = Dialect(delimiter, "."), Dialect(delimiter, ","), None
    for cell in _cells_with(",", (line for line in lines if delimiter != "," or '"' in line), point):
        if _EITHER.fullmatch(cell):
            doubtful = doubtful or cell
        elif not math.isnan(comma.parse_cell(cell)):
            return ","
        elif not math.isnan(point.parse_cell(cell)):
            return "."
    if doubtful is None or any(
        math.isnan(comma.parse_cell(cell)) and not math.isnan(point.parse_cell(cell))
        for cell in _cells_with(".", lines, point)
    ):
        return "."
    raise ValueError(
        f"{path}: {doubtful} may be {comma.parse_cell(doubtful):g} or {point.parse_cell(doubtful):g}; "
        "pass --decimal comma or --decimal point"
    )


def _cells_with(mark: str, lines: Iterable[str], dialect: Dialect) -> Iterator[str]:
    return (cell.strip() for line in lines if mark in line for cell in dialect.split(line) if mark in cell)


@functools.lru_cache(4096)
def _is_number(cell: str) -> bool:
    return any(not math.isnan(Dialect(" ", decimal).parse_cell(cell)) for decimal in ".,")


def _is_plain(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return "_" not in cell
