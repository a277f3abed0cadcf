"""Letters drawn with two characters, such as ``#`` and ``.``. Ink is 1, and paper 0."""

import itertools
import re
from collections import Counter
from pathlib import Path

import numpy as np

from ..source import Shape
from .text_table import TextTable, note_skipped_lines

_PALE_TO_DARK = " .·_-□░⬜○0oO+1xX*@#●■▓█⬛"
_SAMPLE = 2000


def read_ascii_art(path: Path, text: list[str], shape: Shape | None) -> TextTable | None:
    """The rows that are drawn in the lines of ``text``, or None if it is no drawing."""
    symbols = _symbols([_unquoted(line) for line in text[:_SAMPLE]])
    if symbols is None:
        return None
    lines = [_unquoted(line) for line in text]
    paper, ink = symbols[0], symbols[1]
    if paper != " ":
        lines = [_without_separators(line, symbols) for line in lines]
    rows = {number: line.rstrip() for number, line in enumerate(lines, 1) if _is_row(line, symbols)}
    width = (
        max(map(len, rows.values()))
        if paper == " "
        else Counter(map(len, rows.values())).most_common(1)[0][0]
    )
    if paper == " ":
        rows = _with_blank_rows(rows, lines, shape)
    elif width > 2:
        rows = {number: row for number, row in rows.items() if len(row) > 1}  # X and O caption their letters
    texts = {number: line for number, line in enumerate(lines, 1) if line.strip() and number not in rows}
    comments = {number for number in texts if re.match(r"# \w", text[number - 1])}
    _require_whole(path, rows, {number: texts[number] for number in texts.keys() - comments}, symbols, width)
    values = np.array([[cell == ink for cell in row.ljust(width)] for row in rows.values()], np.float32)
    if paper == " " and shape is not None and width == 2 * shape[-1] - 1 and not values[:, 1::2].any():
        values = values[:, ::2]  # a space between the cells
    table = TextTable(path, values, list(rows), list(range(values.shape[1])), symbols=symbols)
    table.find_blocks({number: text[number - 1] for number in texts})
    table.notes += [f"{ink!r} is 1 and {paper!r} is 0", *note_skipped_lines(list(texts))]
    return table


def write_drawing(path: Path, ink: np.ndarray, symbols: str) -> None:
    """``(count, height, width)`` bools, with a blank line between the grids."""
    grids = ("".join("".join(row) + "\n" for row in grid) for grid in np.where(ink, symbols[1], symbols[0]))
    path.write_text("\n".join(grids), "utf-8")


def _unquoted(line: str) -> str:
    """Rows may be pasted from a program: ``"..#..",``."""
    quoted = re.fullmatch(r"""[\s\[]*(["'])([^"']*)\1[\s,\]]*""", line)
    return (quoted[2] if quoted else line).replace("\xa0", " ")


def _symbols(lines: list[str]) -> str | None:
    """The paper and the ink, if at least half the lines are made of just two characters."""
    filled = [line.strip() for line in lines if line.strip()]
    allowed = {*_PALE_TO_DARK, *",;\t|"}
    drawn = [line for line in filled if allowed.issuperset(line[:_SAMPLE])]
    if not drawn or 2 * len(drawn) < len(filled):
        return None
    counts = Counter(itertools.chain.from_iterable(line[:200] for line in drawn))
    marks = [mark for mark, _ in counts.most_common() if mark not in " ,;\t|"]
    text = "\n".join(drawn)
    unlike_numbers = ("  " in text and "11" in text) if marks == ["1"] else (".." in text or "--" in text)
    if set(marks[:2]) <= set("01.-+") and not unlike_numbers:
        return None
    options = [
        "".join(sorted(pair, key=_PALE_TO_DARK.index))
        for pair in ([" ", *marks[:1]], marks[:2])
        if len(pair) == 2
    ]

    def covered(symbols: str) -> int:
        cleaned = filled if symbols[0] == " " else (_without_separators(line, symbols) for line in filled)
        rows = [line for line in cleaned if _is_row(line, symbols)]
        mixed = symbols[0] == " " or any(len(set(row)) == 2 for row in rows)  # else one only rules lines
        return len(rows) * mixed

    best = max(options, key=covered, default=None)
    return best if best is not None and 2 * covered(best) >= len(filled) else None


def _without_separators(line: str, symbols: str) -> str:
    cells = re.sub(r"[\s,;|]", "", line)
    apart = all(len(cell) == 1 for cell in re.split(r"[\s,;|]+", line.strip(" \t,;|")))
    return cells if apart or (set(cells) <= set(symbols) and " " not in line.strip()) else line.strip()


def _is_row(line: str, symbols: str) -> bool:
    return bool(line.strip()) and set(line.rstrip()) <= set(symbols)


def _with_blank_rows(rows: dict[int, str], lines: list[str], shape: Shape | None) -> dict[int, str]:
    """On paper of spaces, a blank line may be a row. The first reading that gives even grids is taken."""
    width, first = max(map(len, rows.values())), min(rows)
    blank = [number for number, line in enumerate(lines, 1) if not line.strip()]
    readings = [[], [number for number in blank if len(lines[number - 1]) >= width]]
    if shape is not None and len(shape) == 2:
        for start, stride in itertools.product((1, first), (shape[0] + 1, shape[0])):
            stop = start + -(-(max(rows) - start + 1) // stride) * stride
            places = [number for number in range(start, stop) if (number - start) % stride < shape[0]]
            if set(places) >= set(rows):
                readings.append([number for number in places if number > len(lines) or number in set(blank)])
    if len(readings[1]) < len(blank) - (not lines[-1]) or len(_heights(sorted(rows))) == 1:
        readings[:2] = readings[1::-1]  # the writer padded its rows, and not the lines between grids
    for extra in readings:
        heights = _heights(sorted([*rows, *extra]))
        even = len(set(heights)) == 1
        if all(height % shape[0] == 0 for height in heights) if shape and len(shape) == 2 else even:
            return dict(sorted((dict.fromkeys(extra, "") | rows).items()))
    return rows


def _heights(numbers: list[int]) -> list[int]:
    """The lengths of the runs of consecutive lines."""
    runs = itertools.groupby(number - place for place, number in enumerate(numbers))
    return [len(list(run)) for _, run in runs]


def _require_whole(path: Path, rows: dict[int, str], texts: dict[int, str], symbols: str, width: int) -> None:
    """A slip of the keyboard must not turn a row into a caption, or shift its cells."""
    for number, line in sorted(texts.items()):
        strays = [cell for cell in line.strip() if cell not in symbols]
        inside = number - 1 in rows and number + 1 in rows
        alike = line.count(symbols[1]) + (symbols[0] != " ") * line.count(symbols[0])
        if strays and len(line.rstrip()) <= width + 1 and alike >= max(len(strays), 1 if inside else 2):
            raise ValueError(
                f"{path}, line {number}: {strays[0]!r} is neither {symbols[1]!r} nor {symbols[0]!r}"
            )
    for number, row in rows.items():
        if symbols[0] != " " and len(row) != width:
            raise ValueError(f"{path}, line {number}: {len(row)} cells, but the other rows have {width}")
