"""Text as people's programs save it, and CSV that is safe to open in a spreadsheet."""

import codecs
import csv
import gzip
import io
import locale
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .._utils.devices import chunks
from .._utils.ram import require_ram
from ..io.atomic import replacing

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path, limit: int) -> str:
    """The text in UTF-8, or in what a byte-order mark declares, with every kind of line end as ``\\n``."""
    return _decode(path, _read_bytes(path, limit), None, "save it as UTF-8")


def read_any_text(path: Path, limit: int, encoding: str | None) -> tuple[str, str | None]:
    """As ``read_text``, or in ``encoding``, or else in a Windows code page, which is then returned too.

    Numbers are the same in every code page, so a wrong guess can only misspell a label.
    """
    data = _read_bytes(path, limit)
    try:
        text, guess = _decode(path, data, encoding, "name another with --encoding"), None
    except ValueError:
        if encoding or _declared(data):
            raise
        local = locale.getencoding()
        guess = local if re.fullmatch(r"cp(125\d|9\d\d|874)", local) else "cp1252"
        text = _plain_line_ends(data.decode(guess, "replace"))
    if "\0" in text:
        raise ValueError(f"{path} is not text; if it is a spreadsheet, export it as CSV")
    return text, guess


def seems_text(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096)
    return bool(_declared(start)) or not re.search(rb"[\0-\x08\x0e-\x19]", start)


def _read_bytes(path: Path, limit: int) -> bytes:
    """The file's contents, unpacked if they are gzipped."""
    size = path.stat().st_size
    if size > limit:
        raise ValueError(f"{path} is {size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB")
    _require_room(path, size)
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    unpacked = bytearray()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while len(unpacked) <= limit and (block := file.read(1 << 24)):
                unpacked += block
                _require_room(path, len(unpacked))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} cannot be unpacked: {error}") from None
    if len(unpacked) > limit:
        raise ValueError(f"{path} unpacks to more than the limit of {limit / 1e6:,.0f} MB")
    return bytes(unpacked)


def _require_room(path: Path, size: int) -> None:
    require_ram(2 * size, f"reading {path}", "split the file")


def _declared(data: bytes) -> str | None:
    if data[:2].count(0) == 1 and len(data) > 1 and not data.startswith(codecs.BOM_UTF32_BE):  # no mark
        return "utf-16-le" if data[0] else "utf-16-be"
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def _decode(path: Path, data: bytes, encoding: str | None, cure: str) -> str:
    encoding = encoding or _declared(data) or "utf-8"
    try:
        return _plain_line_ends(data.decode(encoding).removeprefix("\ufeff"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not {encoding.upper()} text; {cure}") from None


def _plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """One line for each row, under a header of the first row's keys."""
    with (
        replacing(path) as partial,
        partial.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return float(f"{value:.6g}") if isinstance(value, float) else value


def write_rows(path: Path, rows: np.ndarray) -> None:
    """Numbers alone, a row on each line, to the precision of their type."""
    with path.open("wb") as file:
        for part in chunks(len(rows), rows.shape[1], 1 << 20):
            distinct = np.unique(rows[part])  # pictures have few, and spelling a number is the slow step
            spelt = np.array([f"{str(value).removesuffix('.0')}," for value in distinct + 0], "S")
            for row in spelt[np.searchsorted(distinct, rows[part])]:
                file.write(row.tobytes().replace(b"\0", b"")[:-1] + b"\n")
