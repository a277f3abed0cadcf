"""A text file's numbers, before it is known how they make up patterns."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...._utils.ram import require_ram
from ..source import listed


@dataclass
class TextTable:
    """Rows of numbers, all of one length.

    Attributes:
        lines: where each row stands in the file, counted from 1.
        columns: where each column stands in the file, counted from 0.
        captions: the lines of text among the rows, which only grids may have.
        gaps: the rows that follow a blank line or a caption, each with its block's caption or ``""``.
        names: the header's, for each column of the file, or none.
        labels: each label column's cells, by its place in the file.
        symbols: the paper and the ink, if the rows were drawn.
    """

    path: Path
    values: np.ndarray
    lines: list[int]
    columns: list[int]
    captions: list[int] = field(default_factory=list)
    gaps: dict[int, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    labels: dict[int, list[str]] = field(default_factory=dict)
    symbols: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def blocks(self) -> list[range]:
        """The runs of rows between gaps."""
        starts = sorted({0, *self.gaps})
        return [range(a, b) for a, b in zip(starts, [*starts[1:], len(self.values)], strict=True)]

    @property
    def two_level(self) -> bool:
        return two_level(self.values)

    def find_gaps(self, texts: dict[int, str]) -> None:
        """``texts`` are the lines that are neither rows nor blank, by their numbers."""
        words = {number: text.strip(" \t#%/:=-") for number, text in texts.items()}
        for row, (before, number) in enumerate(itertools.pairwise([0, *self.lines])):
            if number - before > 1:
                above = [words[between] for between in range(before + 1, number) if words.get(between)]
                self.gaps[row] = above[-1] if above else ""
        below = {block.start: words.get(self.lines[block[-1]] + 1, "") for block in self.blocks}
        if all(below.values()) and not words.get(self.lines[0] - 1):
            self.gaps = below

    def take_labels(self, labels: dict[int, list[str]]) -> None:
        """Move these columns of the file out of ``values``."""
        if labels:
            require_ram(self.values.nbytes, f"reading {self.path}", "split the file")
            self.values = self.values.compress([column not in labels for column in self.columns], 1)
            self.columns = [column for column in self.columns if column not in labels]
            self.labels = dict(sorted((self.labels | labels).items()))

    def column(self, column: int) -> str:
        """How to speak of a column of the file."""
        name = self.names[column] if self.names else ""
        return f"{column + 1} ({name})" if name else str(column + 1)

    def flag(self, *more: int) -> str:
        """The ``--label`` that takes ``more`` columns beside the present labels."""
        return f"--label {','.join(str(column + 1) for column in sorted({*self.labels, *more})) or 'none'}"


def two_level(values: np.ndarray) -> bool:
    """Whether all are 0/1, ±1 or 0/255."""
    return any(
        all(((part == low) | (part == high)).all() for part in (values[:1], values))
        for low, high in ((0, 1), (-1, 1), (0, 255))
    )


def whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def counts_up(values: np.ndarray) -> bool:
    return len(values) > 1 and whole(values[:1]) and bool((np.diff(values) == 1).all())


def skipped(lines: list[int]) -> list[str]:
    """A note on lines that were taken for titles or comments."""
    return [f"skipped the text on line{'s' if len(lines) > 1 else ''} {listed(lines)}"] if lines else []
