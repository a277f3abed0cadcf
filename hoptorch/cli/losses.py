"""Saying what a memory will not keep of the user's pictures, and which flag would keep it."""

import numpy as np

from .._utils.reporting import warn
from ..memories.base import Memory
from .messages import say
from .readers.source import Source, color_axis
from .scales import Scale
from .shared import some_of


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
