"""What ``store`` and ``recall`` share: opening a memory, and reading the user's files for it."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from ..io.header import all_names
from ..io.serialization import load
from ..memories.base import Memory
from .messages import say
from .readers.files import read_sources
from .readers.source import Reading, Shape, Source, color_axis

_MOST_NOTES = 10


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
