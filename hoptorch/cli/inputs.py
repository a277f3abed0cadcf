"""The inputs of ``store`` and ``recall``: opening a memory, and reading the user's files for it."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._utils.images import (
    color_axis,
)
from .._utils.reporting import warn
from ..io.header import all_names
from ..io.serialization import load
from ..memories.base import Memory
from .messages import say
from .readers.files import read_sources
from .readers.source import Reading, Shape, Source, listed
from .scaling import Scale

_MOST_NOTES = 10
_MOST_KEPT = 256  # names, which past this are those of pixels


def load_memory(path: Path) -> Memory:
    memory = load(path)
    if not isinstance(memory, Memory):
        raise ValueError(
            f"{path} holds a {type(memory).__name__}, which stores no patterns; use it from Python"
        )
    return memory


def names(memory: Memory) -> list[str]:
    return all_names(memory.source_names, memory.num_patterns)


def reading_for(arguments: Namespace, shape: Shape | None, real: bool) -> Reading:
    if real and arguments.threshold is not None:
        raise ValueError(
            "--threshold cuts into black and white, which a modern memory does not; leave it out"
        )
    return Reading(
        shape,
        color=shape is not None and color_axis(shape) is not None,
        real=real,
        header=arguments.header,
        labels=arguments.label and tuple(arguments.label),
        decimal={"point": ".", "comma": ","}.get(arguments.decimal),
        encoding=arguments.encoding,
    )


def read(files: list[Path], reading: Reading) -> list[Source]:
    """Read the files, and say what was decided about them: one line for all that were read alike."""
    sources = read_sources(files, reading)
    alike: dict[str, dict[Path, None]] = defaultdict(dict)
    for source in sources:
        if source.notes:
            alike["; ".join(source.notes)][source.path] = None
    for notes, paths in list(alike.items())[:_MOST_NOTES]:
        say("note", f"{some_of(list(map(str, paths)))}: {notes}")
    if rest := [str(path) for paths in list(alike.values())[_MOST_NOTES:] for path in paths]:
        say("note", f"{some_of(rest)}: there are notes on these too; read them alone to see")
    return sources


def some_of(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")


def protect(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to write over an input, under any of its names."""
    read = {(stat.st_dev, stat.st_ino) for stat in map(Path.stat, inputs)}
    for path in outputs:
        if path.exists() and (path.stat().st_dev, path.stat().st_ino) in read:
            raise ValueError(f"{path} is one of the inputs, and would be overwritten; choose another -o")


def align_columns(memory: Memory, sources: list[Source]) -> None:
    """Bring every table into the order of the memory's columns, which the first one stored sets."""
    for source in sources:
        own = [name.casefold() for name in source.columns]
        if not own or len(set(own)) < len(own) or len(own) > _MOST_KEPT:
            continue
        if not memory.num_patterns and "columns" not in memory.source_notes:
            memory.source_notes = memory.source_notes | {"columns": source.columns}
        names = memory.source_notes.get("columns", source.columns)
        wanted = [str(name).casefold() for name in names]
        if own != wanted and sorted(own) == sorted(wanted):
            source.order = np.array([own.index(name) for name in wanted])
            rows = source.values.reshape(len(source.values), -1)
            source.values = rows[:, source.order].reshape(source.values.shape)
            say("note", f"{source.path}: its columns are taken in the memory's order ({listed(names)})")
        elif own != wanted:
            place = next(place for place, name in enumerate(own) if name != wanted[place])
            mine, theirs = source.columns[place], names[place]
            warn(f"{source.path}: its column {mine} is taken for the memory's {theirs}", UserWarning)


def mention_photos(memory: Memory, sources: list[Source]) -> None:
    if color_axis(memory.shape) is not None:
        return
    if memory.bank.real and (greyed := [source.title for source in sources if source.colorful]):
        say("note", f"{some_of(greyed)}: stored in grey; --color keeps colour")
    elif not memory.bank.real and (photos := [source.title for source in sources if _is_photo(source)]):
        cure = "--color keeps colour, and --memory modern grey"
        warn(f"{some_of(photos)}: photos are cut to black and white; {cure}", UserWarning)


def mention_lost_ink(sources: list[Source], scales: list[Scale]) -> None:
    blank, faint = [], []
    for source, scale in zip(sources, scales, strict=True):
        if scale.cut is None:
            continue
        rows = source.values.reshape(len(source.values), -1)
        low, high = rows.min(1), rows.max(1)
        lost = ((low > scale.cut) | (high <= scale.cut)) & ((low < high) | (source.kind == "picture"))
        blank += [source.title + source.places[row] for row in np.flatnonzero(lost)]
        faint += [source.title] if _is_faint(source, scale.cut) else []
    if blank or faint:
        fate = "all one colour" if blank else "most of the ink is lost"
        warn(
            f"{some_of(blank or faint)}: {fate} once cut to black and white; "
            "move the cut with --threshold (0.9 keeps light ink), or keep grey with --memory modern",
            UserWarning,
        )


def _thumbnail(source: Source) -> np.ndarray:
    """A few thousand of a picture's levels, from 0 to 1."""
    values = source.values.ravel()
    return values[:: (values.size // 4000) | 1] / source.white


def _is_photo(source: Source) -> bool:
    """Whether many shades are common, as they are not in a drawing or a scan."""
    if source.kind != "picture":
        return False
    shares = np.bincount((_thumbnail(source).clip(0, 1) * 31).astype(int)) / len(_thumbnail(source))
    return bool(np.sort(shares)[:-4].sum() > 0.25)


def _is_faint(source: Source, cut: float) -> bool:
    """Whether most of the ink on a drawing's light paper is lighter than the cut."""
    if source.kind != "picture" or _is_photo(source):
        return False
    levels = _thumbnail(source)
    ink = levels[levels < np.median(levels) - 0.1]
    return len(ink) > 0 and np.median(levels) > 0.7 and (ink > cut / source.white).mean() > 0.75
