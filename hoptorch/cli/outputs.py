"""The files that ``recall`` writes: the recalled patterns, and a contact sheet of them."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional

from .. import plot
from .._utils.images import (
    color_axis,
    plane,
)
from .._utils.reporting import progress_bar
from .comparison import StateComparator
from .readers import pictures
from .readers.source import Source
from .readers.tables import write_drawing
from .scaling import Scale
from .text import write_rows

_SUFFIXES = {"picture": ".png", "array": ".npy", "table": ".csv", "drawing": ".txt"}
_ACROSS, _DOWN = 10, 4
_THUMBNAIL = 128
_LETTERS = 16


def output_names(sources: list[Source]) -> list[str]:
    """Names that differ even where case is ignored."""
    names, taken = [], set()
    copies: dict[tuple[str, str], int] = {}
    for source in sources:
        path, suffix = source.path, _SUFFIXES[source.kind]
        stem = first = (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem
        while (stem.casefold(), suffix) in taken:
            copies[first, suffix] = copies.get((first, suffix), 1) + 1
            stem = f"{first}-{copies[first, suffix]}"
        taken.add((stem.casefold(), suffix))
        names.append(f"{stem}.recalled{suffix}")
    return names


def write_all(
    paths: list[Path], sources: list[Source], scales: list[Scale], states: np.ndarray, kept: np.ndarray | None
) -> None:
    """``kept`` marks the pixels that recall left as they were."""
    parts = np.split(states, np.cumsum([len(source.places) for source in sources])[:-1])
    pool = ThreadPoolExecutor(min(4, os.cpu_count() or 1))
    try:
        with progress_bar("writing", len(paths), True, delay=2, unit=None) as bar:
            for _ in pool.map(_write, paths, sources, scales, parts, [kept] * len(paths)):
                bar.update()
    finally:
        pool.shutdown(cancel_futures=True)


def _write(path: Path, source: Source, scale: Scale, states: np.ndarray, kept: np.ndarray | None) -> None:
    values = scale.values(states)
    if source.kind == "array":
        np.save(path, values)
    elif source.kind == "table":
        rows = values.reshape(len(values), -1)
        write_rows(path, rows if source.order is None else rows[:, source.order.argsort()])
    elif source.kind == "drawing":
        size = plane(values.shape[1:])
        ink = values.reshape(len(values), -1, size[-1]) > 0.5
        write_drawing(path, ink if len(size) > 1 else ink.swapaxes(0, 1), source.symbols)
    elif (axis := color_axis(values.shape[1:])) is None:
        pictures.write_picture(path, values[0].reshape(plane(values.shape[1:])) / source.white)
    else:
        known = None if kept is None else np.moveaxis(kept, axis, 0)
        pictures.write_picture(
            path, _at_own_size(source, np.moveaxis(values[0], axis, 0) / source.white, known)
        )


def _at_own_size(source: Source, levels: np.ndarray, kept: np.ndarray | None) -> np.ndarray:
    """A colour picture at the probe's size, with the probe's own detail wherever it was kept."""
    if levels.shape[1:] == source.size:
        return levels
    levels = pictures.enlarge(levels, source.size)
    if kept is None:
        return levels
    probe = pictures.read_picture(source.path, color=True)
    wholly = pictures.enlarge(kept[0], source.size) > 0.999
    return np.where(wholly, probe.values[0] / np.float32(probe.white), levels)


class Sheet:
    """Keeps thumbnails of the first probes. High values are white, unless they are ``dark_ink``."""

    def __init__(self, comparator: StateComparator, dark_ink: bool) -> None:
        self._gauge, self._dark_ink = comparator, dark_ink
        self._columns: list[Tensor] = []

    def add(self, stored: Tensor, probes: Tensor, recalled: Tensor) -> None:
        if room := _ACROSS * _DOWN - len(self._columns):
            self._columns += torch.stack([self._thumbnails(x[:room]) for x in (stored, probes, recalled)], 1)

    def figure(self, rows: list[dict[str, Any]]) -> Figure:
        across, down = min(len(self._columns), _ACROSS), -(-len(self._columns) // _ACROSS)
        shape = self._columns[0].shape[1:]
        side, tall = (1.1 if across > 4 else 1.8), min(max(shape[-2] / shape[-1], 0.3), 1.5)
        figure = Figure(figsize=(0.9 + side * across, (0.55 + 3 * side * tall) * down), layout="constrained")
        for block in range(down):
            part = slice(block * _ACROSS, min((block + 1) * _ACROSS, len(self._columns)))
            ax = plot.comparison(
                *torch.stack(self._columns[part], 1),
                shape=tuple(shape),
                channels="first",
                ax=figure.add_subplot(down, 1, block + 1, anchor="W"),
            )
            (left, right), shown = ax.get_xlim(), rows[part]
            places = [left + (right - left) * (i + 0.5) / len(shown) for i in range(len(shown))]
            ax.set_xticks(places, [_caption(row) for row in shown], fontsize=7, parse_math=False)
            for label, row in zip(ax.get_xticklabels(), shown, strict=True):
                label.set_color("firebrick" if row["doubtful"] or row["match"] is None else "black")
        return figure

    def _thumbnails(self, levels: Tensor) -> Tensor:
        """In colour even if grey, so that ``plot`` leaves their shades true. Flat patterns are folded."""
        shape, shades = self._gauge.memory.shape, self._gauge.shades(levels)
        shades = 1 - shades if self._dark_ink else shades
        if (axis := color_axis(shape)) is not None:
            images = shades.view(-1, *shape).movedim(1 + axis, 1)
        elif len(plane(shape)) == 2:
            images = shades.view(-1, 1, *plane(shape))
        else:
            across = math.ceil(shades.shape[1] ** 0.5) if shades.shape[1] > 8 else shades.shape[1]
            spare = -shades.shape[1] % across
            images = functional.pad(shades, (0, spare), value=torch.nan).view(len(shades), 1, -1, across)
        images = images.expand(-1, 3, -1, -1)
        stride = -(-max(images.shape[-2:]) // _THUMBNAIL)
        if self._gauge.real and stride > 1:
            return functional.avg_pool2d(images, stride, ceil_mode=True)
        return images[..., ::stride, ::stride]


def _caption(row: dict[str, Any]) -> str:
    """The probe's name over the match's. The font has few letters beyond Latin, Greek and Cyrillic."""
    match = "no match" if row["match"] is None else row["match"] + ("?" if row["doubtful"] else "")
    lines = [name if len(name) <= _LETTERS else f"…{name[1 - _LETTERS :]}" for name in (row["probe"], match)]
    return "".join(c if " " <= c < "\u0500" or c in "…\n→" else "?" for c in "\n→ ".join(lines))
