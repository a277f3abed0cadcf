"""What was recalled, as files of the same kind, range and size as the probes."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from .._utils.reporting import progress_bar
from .readers import pictures
from .readers.source import Source, color_axis, plane
from .readers.tables import write_drawing
from .scales import Scale
from .text import write_rows

_SUFFIXES = {"picture": ".png", "array": ".npy", "table": ".csv", "drawing": ".txt"}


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
