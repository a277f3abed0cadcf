"""Text as people's programs save it, and CSV that is safe to open in a spreadsheet."""

import codecs
import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def check_size(path: Path, limit: int) -> None:
    """Refuse, before reading it, a file of more than ``limit`` bytes."""
    size = path.stat().st_size
    if size > limit:
        raise ValueError(f"{path} is {size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB")


def read_text(path: Path, limit: int) -> str:
    """The text in UTF-8, or in what a byte-order mark declares, with every kind of line end as ``\\n``."""
    check_size(path, limit)
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """One line for each row, under a header of the first row's keys."""
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return float(f"{value:.6g}") if isinstance(value, float) else value


def write_rows(path: Path, rows: np.ndarray) -> None:
    """Numbers alone, a row on each line."""
    np.savetxt(path, rows, "%.6g", ",")
