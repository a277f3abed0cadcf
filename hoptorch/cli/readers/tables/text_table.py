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
        line_numbers: where each row stands in the file, counted from 1.
        columns: where each column stands in the file, counted from 0.
        caption_lines: the lines of text among the rows, which only grids may have.
        block_captions: the rows that follow a blank line or a caption, each with its block's caption or ``""``.
        header: the header's, for each column of the file, or none.
        labels: each label column's cells, by its place in the file.
        symbols: the paper and the ink, if the rows were drawn.
    """

    path: Path
    values: np.ndarray
    line_numbers: list[int]
    columns: list[int]
    caption_lines: list[int] = field(default_factory=list)
    block_captions: dict[int, str] = field(default_factory=dict)
    header: list[str] = field(default_factory=list)
    labels: dict[int, list[str]] = field(default_factory=dict)
    symbols: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def blocks(self) -> list[range]:
        """The runs of rows between gaps."""
        starts = sorted({0, *self.block_captions})
        return [range(a, b) for a, b in zip(starts, [*starts[1:], len(self.values)], strict=True)]

    @property
    def is_binary(self) -> bool:
        return is_binary(self.values)

    def find_blocks(self, texts: dict[int, str]) -> None:
        """``texts`` are the lines that are neither rows nor blank, by their numbers."""
        words = {number: text.strip(" \t#%/:=-") for number, text in texts.items()}
        for row, (before, number) in enumerate(itertools.pairwise([0, *self.line_numbers])):
            if number - before > 1:
                above = [words[between] for between in range(before + 1, number) if words.get(between)]
                self.block_captions[row] = above[-1] if above else ""
        below = {block.start: words.get(self.line_numbers[block[-1]] + 1, "") for block in self.blocks}
        if all(below.values()) and not words.get(self.line_numbers[0] - 1):
            self.block_captions = below

    def move_to_labels(self, labels: dict[int, list[str]]) -> None:
        """Move these columns of the file out of ``values``."""
        if labels:
            require_ram(self.values.nbytes, f"reading {self.path}", "split the file")
            self.values = self.values.compress([column not in labels for column in self.columns], 1)
            self.columns = [column for column in self.columns if column not in labels]
            self.labels = dict(sorted((self.labels | labels).items()))

    def describe_column(self, column: int) -> str:
        """How to speak of a column of the file."""
        name = self.header[column] if self.header else ""
        return f"{column + 1} ({name})" if name else str(column + 1)

    def label_flag(self, *more: int) -> str:
        """The ``--label`` that takes ``more`` columns beside the present labels."""
        return f"--label {','.join(str(column + 1) for column in sorted({*self.labels, *more})) or 'none'}"


def is_binary(values: np.ndarray) -> bool:
    """Whether all are 0/1, ±1 or 0/255."""
    return any(
        all(((part == low) | (part == high)).all() for part in (values[:1], values))
        for low, high in ((0, 1), (-1, 1), (0, 255))
    )


def all_integers(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def is_consecutive(values: np.ndarray) -> bool:
    return len(values) > 1 and all_integers(values[:1]) and bool((np.diff(values) == 1).all())


def note_skipped_lines(lines: list[int]) -> list[str]:
    """A note on lines that were taken for titles or comments."""
    return [f"skipped the text on line{'s' if len(lines) > 1 else ''} {listed(lines)}"] if lines else []
