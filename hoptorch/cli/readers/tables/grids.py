"""Whether a table's rows are patterns, or the rows of grids, and where one pattern ends."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..source import Shape, counted, describe
from .text_table import TextTable

_WIDEST_STACK = 32
_SAMPLE = 400
_GRID_OR_ROWS = "may be one grid, or a pattern on each row"
_USUAL_SIZES = [(5, 5), (5, 7), (10, 10), (8, 8), (7, 7), (6, 6), (7, 9), (3, 5)]  # width, height


class Grids(NamedTuple):
    """``(count, *shape)`` values, and the row at which each pattern starts."""

    values: np.ndarray
    starts: list[int]


def find_grids(table: TextTable, shape: Shape | None, company: list[TextTable]) -> Grids | None:
    """None if each row is a pattern. ``company`` is this command's tables of the same dimensions."""
    if shape is not None:
        return _of_shape(table, shape)
    if table.labels:
        return None
    if (grids := _between_gaps(table)) is not None:
        return grids
    if table.values.shape[1] == 1 and not table.header:
        raise ValueError(
            f"{table.path} has one value on each line; pass the size of one pattern, as --size WxH, "
            f"or --size {len(table.values)} if they are all one"
        )
    if not table.is_binary or table.header:
        return None
    if len(table.values) == 1:
        _question_one_line(table, company)
    elif _is_one_grid(table, company):
        return Grids(table.values[None], [0])
    else:
        _question_stack(table)
    return None


def _of_shape(table: TextTable, shape: Shape) -> Grids | None:
    (height, width), units, blocks = table.values.shape, math.prod(shape), table.blocks
    if width == units:
        return None
    grid = len(shape) == 2
    in_rows = grid and width == shape[1]
    on_one_line = height == 1 and (table.is_binary or (grid and units >= 16 and not _is_square(width)))
    wrapped = (
        table.is_binary
        and (not grid or width % shape[1] == 0)
        and all(len(block) * width == units for block in blocks)
    )
    if in_rows or wrapped or width == 1 or (on_one_line and width % units == 0):
        for block in blocks:
            if len(block) * width % units:
                raise ValueError(
                    f"{table.path}: the {counted(len(block), 'row')} of {width} from line "
                    f"{table.line_numbers[block.start]} cannot be cut into patterns of {describe(shape)}"
                )
        starts = [first // width for first in range(0, height * width, units)]
        return Grids(table.values.reshape(-1, *shape), starts)
    tall = len(blocks[0])
    if grid and table.is_binary and 2 < tall < 3 * width < 9 * tall and not 0 < width - units <= 2:
        raise ValueError(
            f"{table.path} has a grid {width} wide and {tall} high, "
            f"but patterns {shape[1]} wide and {shape[0]} high are needed"
        )
    return None


def _between_gaps(table: TextTable) -> Grids | None:
    blocks, width = table.blocks, table.values.shape[1]
    if len(blocks) < 2:
        return None
    height, count = Counter(map(len, blocks)).most_common(1)[0]
    drawn = bool(table.symbols) and width <= 3 * max(map(len, blocks))
    if not drawn and (
        height < 3 or not 1 < width <= 3 * height or height > 3 * width or 2 * count <= len(blocks)
    ):
        if table.is_binary and min(map(len, blocks)) > 2 and width <= 2 * height <= 4 * width:
            raise _uneven(table, height)
        return None
    if count < len(blocks):
        if table.is_binary:
            raise _uneven(table, height)
        return None
    if table.header and not table.is_binary:
        return None
    if not table.is_binary or (not table.symbols and _is_square(width) and width >= 2 * height):
        raise _unsure(table, f"has blank lines every {height} rows", f"{width}x{height}")
    return Grids(table.values.reshape(count, height, width), [block.start for block in blocks])


def _is_one_grid(table: TextTable, company: list[TextTable]) -> bool:
    height, width = table.values.shape
    if table.symbols:
        if _is_square(width) and width > 3 * height:
            return False
        if width >= 25 and width >= height and len(company) == 1 and not _looks_drawn(table.values):
            raise _unsure(table, _GRID_OR_ROWS, f"{width}x{height}")
        return not _stackings(height, width)
    if height < 4 or width < 3 or not width / 1.5 <= height <= 3 * width or _stackings(height, width):
        return False
    drawn = any(_looks_drawn(each.values) for each in company[:_SAMPLE] if each.is_binary)
    if _is_square(width) and not (drawn and height == width):  # as 26 letters of 5 × 5, one to a row, are
        if drawn and height < 1.5 * width:
            raise _unsure(table, _GRID_OR_ROWS, f"{width}x{height}")
        return False
    if not drawn and len(company) == 1 and width <= 8 and height >= max(5, width):
        raise _unsure(table, _GRID_OR_ROWS, f"{width}x{height}")
    return drawn or (len(company) > (1 if width <= 8 else 2) and height >= width)


def _question_stack(table: TextTable) -> None:
    height, width = table.values.shape
    heights = _stackings(height, width)
    if not heights or (width > _WIDEST_STACK and not table.symbols):
        return
    if table.symbols or _repeats_in_runs(table.values) or _is_smooth(table.values):
        raise _unsure(table, "looks like grids stacked with no gap", f"{width}x{heights[0]}")
    if width <= 12:
        table.notes.append(
            f"each row is a pattern (if they are stacked grids, pass --size {width}x{heights[0]})"
        )


def _question_one_line(table: TextTable, company: list[TextTable]) -> None:
    length = table.values.shape[1]
    fits = [(w, h) for w, h in _USUAL_SIZES if length % (w * h) == 0 and length > w * h]
    if not fits or len(company) > 1:
        return
    for width, height in fits:
        rows = table.values.reshape(-1, width)
        if not _is_square(length) and (_repeats_in_runs(rows) or _is_smooth(rows)):
            raise _unsure(table, "seems to hold all its patterns on one line", f"{width}x{height}")
    example = "{}x{}".format(*fits[0])
    table.notes.append(f"the line is one pattern (if it holds several, pass their size, as --size {example})")


def _stackings(height: int, width: int) -> list[int]:
    """The heights of upright grids that would fill the rows, the squarest first."""
    if width < 3:
        return []
    return [each for each in range(width, min(2 * width, height // 2) + 1) if height % each == 0]


def _looks_drawn(rows: np.ndarray) -> bool:
    """A drawing repeats its rows, or changes little from one to the next. A list of patterns does neither."""
    return len(np.unique(rows, axis=0)) <= 0.8 * len(rows) or _is_smooth(rows)


def _is_smooth(rows: np.ndarray) -> bool:
    high = rows[:_SAMPLE] == rows.max()
    share = high.mean(0)
    return len(rows) > 7 and (high[1:] != high[:-1]).mean() < 0.6 * (2 * share * (1 - share)).mean()


def _repeats_in_runs(rows: np.ndarray) -> bool:
    """Whether a row is the same as the next much more often than as any other."""
    _, kinds, counts = np.unique(rows[:_SAMPLE], axis=0, return_inverse=True, return_counts=True)
    repeats = int((np.diff(kinds.ravel()) == 0).sum())
    by_chance = (counts * (counts - 1)).sum() / counts.sum()
    return repeats >= max(3, by_chance + 2 * math.sqrt(by_chance))


def _is_square(width: int) -> bool:
    return width >= 16 and math.isqrt(width) ** 2 == width


def _uneven(table: TextTable, height: int) -> ValueError:
    odd = next(block for block in table.blocks if len(block) != height)
    if table.symbols.startswith(" "):
        cure = "if they have blank rows, pass their --size"
    else:
        cure = f"if each line is a pattern, pass --size {table.values.shape[1]}"
    return ValueError(
        f"{table.path}: the grid at line {table.line_numbers[odd.start]} has {counted(len(odd), 'row')}, "
        f"and another has {height}; make them alike, or {cure}"
    )


def _unsure(table: TextTable, reason: str, example: str) -> ValueError:
    return ValueError(
        f"{table.path} {reason}; pass the size of one pattern, such as --size {example}, "
        f"or --size {table.values.shape[1]} if each line is one"
    )
