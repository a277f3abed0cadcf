"""Which columns are labels. Numbers are so only by a flag, by name, or where no pixel could be."""

import itertools
import math
import re
from collections.abc import Callable

import numpy as np

from ..source import Reading
from .dialect import is_missing, is_quantity
from .text_table import TextTable, all_integers, is_binary, is_consecutive

_LABEL = re.compile(r"labels?|class|category|target|name|file ?_?(name)?", re.I)
_INDEX = re.compile(r"|id|index|digit|letter|unnamed: \d+", re.I)  # labels, unless they hold fractions
_SMALLEST_PICTURE, _SURELY_A_PICTURE = 16, 64

Cells = Callable[[int], list[str]]


def is_label_name(name: str) -> bool:
    return bool(_LABEL.fullmatch(name) or _INDEX.fullmatch(name))


def extract_declared_labels(table: TextTable, cells: Cells, reading: Reading) -> None:
    """Take out the labels that ``--label`` or the header names, and text. What is left must be numbers."""
    if reading.labels is None:
        named = [column for column in table.columns if _named_as_label(table, column)]
    else:
        named = [_find(table, name) for name in reading.labels if name.lower() != "none"]
    table.move_to_labels({column: cells(column) for column in named})
    if reading.labels is None or named:
        empty = np.isnan(table.values).all(0)
        found = {column: cells(column) for column in itertools.compress(table.columns, empty)}
        table.move_to_labels(
            {column: texts for column, texts in found.items() if _is_text(table, column, texts)}
        )
    if not table.columns:
        raise ValueError(f"{table.path} has labels, but no columns of numbers")
    _require_numbers(table, cells)


def extract_inferred_labels(table: TextTable, reading: Reading) -> None:
    """Take out a column of numbers that is plainly no part of the patterns, and refuse where it may be."""
    units = None if reading.shape is None else math.prod(reading.shape)
    if reading.labels is not None or len(table.columns) == units:
        return
    found = _y(table, units) or _beside_small_values(table, units, reading.real) or _spare(table, units)
    if not found and units is None and not table.header and len(table.values) > 4:
        first = table.values[:, 0]
        if is_consecutive(first) and first[0] in (0, 1):
            raise _doubt(table, [0], "counts the rows")
    table.move_to_labels({table.columns[i]: [f"{x:.0f}" for x in table.values[:, i].tolist()] for i in found})


def _find(table: TextTable, name: str) -> int:
    width, names = len(table.columns), [each.casefold() for each in table.header]
    if re.fullmatch(r"-?\d+", name) and 0 < abs(int(name)) <= width:
        return int(name) - 1 if int(name) > 0 else width + int(name)
    if name.casefold() in names:
        return names.index(name.casefold())
    if name.lower() in ("first", "last"):
        return 0 if name.lower() == "first" else width - 1
    raise ValueError(
        f"{table.path} has no column {name}; give --label a number from 1 to {width}"
        + (", or a name from the header" if names else "")
    )


def _named_as_label(table: TextTable, column: int) -> bool:
    if not table.header or not is_label_name(name := table.header[column]) or (not name and column):
        return False
    values = table.values[:, column]
    if _INDEX.fullmatch(name) and not all_integers(values[np.isfinite(values)]):
        raise _doubt(table, [column], "is named like a label, but holds fractions")
    return True


def _is_text(table: TextTable, column: int, texts: list[str]) -> bool:
    """Whether a column with no number in it is labels. If it is not, it is a mistake."""
    if table.header and table.header[column]:
        return not any(map(is_quantity, texts)) and not all(map(is_missing, texts))
    if not any(texts):
        return column == 0 or all(earlier not in table.columns for earlier in range(column))  # a margin
    at_an_end = column in (*table.columns[:2], *table.columns[-2:])
    return at_an_end and not any(map(is_quantity, texts)) and not all(map(is_missing, texts))


def _require_numbers(table: TextTable, cells: Cells) -> None:
    sound = np.isfinite(table.values)
    if sound.all():
        return
    row, place = np.unravel_index(sound.argmin(), sound.shape)
    column = table.columns[place]
    cell, cure = cells(column)[row], f"leave the column out with {table.label_flag(column)}"
    if not sound[:, place].any() and not any(cells(column)):
        raise ValueError(
            f"{table.path}: column {table.describe_column(column)} is empty; fill it in, or {cure}"
        )
    if not row and not table.header and not is_missing(cell) and sound[1:, place].any():
        cure = "pass --header if the line is one"
    fault = f"holds {cell[:30]!r}, which is not a number" if cell else "is empty"
    raise ValueError(
        f"{table.path}, line {table.line_numbers[row]}: column {table.describe_column(column)} {fault}; correct it, or {cure}"
    )


def _doubt(table: TextTable, places: list[int], reason: str) -> ValueError:
    """``places`` index the present columns."""
    columns = [table.columns[place] for place in places]
    return ValueError(
        f"{table.path}: column {' and '.join(map(table.describe_column, columns))} {reason}; "
        f"pass {table.label_flag(*columns)} for a label, or {table.label_flag()} to keep it in the patterns"
    )


def _y(table: TextTable, units: int | None) -> list[int]:
    """``y`` is a label after x1, x2, x3, and a measurement beside x or z."""
    names = [table.header[column].lower() for column in table.columns] if table.header else []
    if "y" not in names[:1] + names[-1:] or len(names) < 3:
        return []
    place = names.index("y")
    if len(names) - 1 == units and all_integers(table.values[:, place]):
        return [place]
    if {"x", "z"} & set(names):
        return []
    rest = np.delete(table.values, place, 1)
    if all_integers(table.values[:, place]) and (
        _is_series(names[:place] + names[place + 1 :]) or not all_integers(rest)
    ):
        return [place]
    raise _doubt(table, [place], "may be a label or a measurement")


def _is_series(names: list[str]) -> bool:
    """As pixel0, pixel1... or 1x1, 1x2... are."""
    return len({re.sub(r"\d+", "0", name) for name in names}) == 1


def _beside_small_values(table: TextTable, units: int | None, real: bool) -> list[int]:
    """Whole numbers above 1, at an end of rows that otherwise lie within ±1."""
    values, width = table.values, len(table.columns)
    inner = values[:, 2:-1] if width > 5 else values[:, 1:-1]
    if width < 4 or inner.min() < -1 or inner.max() > 1:
        return []
    ends = [0, 1, width - 1] if width > 5 else [0, width - 1]
    found = [place for place in ends if values[:, place].max() > 1]
    if (
        not found
        or not all_integers(values[:, found])
        or (1 in found and 0 not in found and values[:, 0].min() < 0)
    ):
        return []
    found = [0, *found] if found[0] == 1 else found
    left = width - len(found)
    if units is not None:
        return found if left == units else []
    if _is_picture(left - 1) and not _is_picture(left):
        return []  # an index, and a label that happens to be small
    if _is_picture(left) and (left >= _SURELY_A_PICTURE or is_binary(inner)):
        return found
    if real and table.header:
        return []
    if not real and is_binary(inner) and sum(not is_consecutive(values[:, place]) for place in found) < 2:
        return found
    raise _doubt(table, found, "is unlike the others")


def _spare(table: TextTable, units: int | None) -> list[int]:
    """The one or two columns by which the rows are longer than a pattern, or than a square picture."""
    values, width = table.values, len(table.columns)
    size = math.isqrt(width) ** 2 if units is None else units
    spare = width - size
    if spare not in (1, 2) or width < 4 or (units is None and size < _SMALLEST_PICTURE):
        return []
    readings = [[*range(front), *range(width - spare + front, width)] for front in range(spare, -1, -1)]
    readings = [places for places in readings if all_integers(values[:, places])]
    if table.header:
        names = [table.header[column] for column in table.columns]
        odd_ones = [places for places in readings if _is_series(np.delete(names, places).tolist())]
        if len(odd_ones) == 1 and not _is_series(names):
            return odd_ones[0]
        if units is None and (_is_series(names) or size < _SURELY_A_PICTURE):
            return []
    inner = values[:, spare:-spare]
    low, high, bits = inner.min(), inner.max(), is_binary(inner)
    plain = [places for places in readings if all(_stands_out(values[:, i], low, high, bits) for i in places)]
    pixels = (low >= -1 and high <= 1) or (low >= 0 and high <= 255 and all_integers(inner))
    surely = units is not None or bits or (pixels and (size >= _SURELY_A_PICTURE or (low, high) == (0, 255)))
    if len(plain) == 1 and surely:
        return plain[0]
    likely = plain or [
        places for places in readings if is_consecutive(values[:, places[0]]) and len(values) > 2
    ]
    if units is None and not likely:
        if not readings or (spare == 2 and size < 784) or not pixels:
            return []
        if width % 10 == 0 and bits:  # people choose 50 units far more often than 7 × 7 and a label
            table.notes.append(f"all {width} columns are units (--label COLUMN leaves one out)")
            return []
    if not readings:
        return []
    raise _doubt(table, (likely or readings)[0], f"may be a label, since {width} is {size} and {spare} more")


def _stands_out(column: np.ndarray, low: float, high: float, bits: bool) -> bool:
    """Whether a column of whole numbers is unlike pixels from ``low`` to ``high``."""
    if bits:
        return not np.isin(column, (low, high)).all()
    if len(column) > 2 and is_consecutive(column):
        return True
    return column.max() > high or (high > 1 and 0 < column.max() < 100)


def _is_picture(units: int) -> bool:
    return units >= _SMALLEST_PICTURE and math.isqrt(units) ** 2 == units
