"""Tables whose headers name the same columns in another order."""

import numpy as np

from .._utils.reporting import warn
from ..memories.base import Memory
from .messages import say
from .readers.source import Source, listed

_MOST_KEPT = 256  # names, which past this are those of pixels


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
