"""What ``store``, ``recall`` and ``info`` share: between grey levels and a memory, and what it holds."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._patterns import value_range
from .._resources import chunks
from .._warnings import warn
from ..io.saved import load
from ..io.sources import Source
from ..memories.base import Memory
from ..memories.codecs import Levels
from ..memories.hopfield import HopfieldNetwork

SAME = 0.02  # grey levels this close everywhere are the same picture
_LISTED = 20


def load_memory(path: Path) -> Memory:
    memory = load(path)
    if not isinstance(memory, Memory):
        raise ValueError(
            f"{path} holds a {type(memory).__name__}, which stores no patterns; use it from Python"
        )
    return memory


def stacked(sources: list[Source]) -> Tensor:
    return torch.from_numpy(np.concatenate([source.levels for source in sources]))


def common_range(memory: Memory, sources: list[Source]) -> tuple[float, float]:
    """The states that levels 0 and 1 stand for. Tables and arrays of real values are brought to that scale.

    A file's own range is only a guess from its values: rows of small measurements may happen to lie in
    [0, 1]. They are read as they are, unless the memory holds what can only be grey levels up to 255.
    """
    numbers = [source for source in sources if source.suffix != ".png" and source.high <= 255]
    if isinstance(memory.codec, Levels) or not numbers:
        return _range(memory)
    if memory.num_patterns:
        (low, high), largest = _range(memory), float(memory.bank.contents().patterns.detach().max())
    else:
        widest = max(numbers, key=lambda source: source.high - source.low)
        low, high, largest = widest.low, widest.high, float(widest.values(widest.levels).max())
    for source in numbers:
        if (source.low, source.high) == (low, high):
            continue
        if low <= source.low and source.high <= high and largest < 128:
            source.levels = (source.values(source.levels) - low) / (high - low)
            source.low, source.high = low, high
        else:
            scales = f"[{source.low}, {source.high}] to the memory's [{low}, {high}]"
            warn(f"{source.path}: rescaling from {scales}", UserWarning)
    return low, high


def names(memory: Memory) -> list[str]:
    """The file behind each pattern, or its number if it was stored from Python."""
    return [*memory.bank.names, *(f"#{i}" for i in range(len(memory.bank.names), memory.num_patterns))]


def _range(memory: Memory) -> tuple[float, float]:
    if isinstance(memory.codec, Levels):
        return (0, 1) if memory.codec.encoding == "binary" else (-1, 1)
    return (
        value_range(*map(float, memory.bank.contents().patterns.detach().aminmax()))
        if memory.num_patterns
        else (0, 1)
    )


def seen_by(memory: Memory, levels: Tensor) -> Tensor:
    """``levels``, cut in the middle if the memory has only two."""
    return (levels > 0.5).float() if isinstance(memory.codec, Levels) else levels


def to_levels(memory: Memory, states: Tensor) -> Tensor:
    low, high = _range(memory)
    return seen_by(memory, (states.detach().float() - low) / (high - low))


def nearest(levels: Tensor, stored: Tensor, skip: Tensor | None = None) -> Tensor:
    """For each of ``levels``, the closest of ``stored``, other than the one that ``skip`` gives for it."""
    a, b, found = levels.flatten(1), stored.flatten(1), []
    for part in chunks(len(a), len(b), 1 << 24):
        distances = torch.cdist(a[part], b)
        if skip is not None:
            distances.scatter_(1, skip[part, None], torch.inf)
        found.append(distances.argmin(1))
    return torch.cat(found)


def stability(memory: Memory) -> str:
    """Which stored patterns do not come back as themselves, and why."""
    patterns, labels = memory.patterns, names(memory)
    stored = to_levels(memory, patterns)
    moved = ((to_levels(memory, memory(patterns)) - stored).abs() > SAME).flatten(1).sum(1)
    if isinstance(memory, HopfieldNetwork):
        report = memory.diagnose()
        unstable, advice = (
            ~report.stable,
            report.advice if report.recalled < 0.8 or not report.stable.all() else "",
        )
    else:
        unstable = moved > 0
        advice = "Cause: a pattern is drawn into others that are much like it." if unstable.any() else ""
    lines = [f"{int((~unstable).sum()):,} of {len(labels):,} patterns are stable."]
    shown = unstable.nonzero()[:_LISTED, 0]
    for i, j in zip(
        shown.tolist(), nearest(stored[shown], stored, shown).tolist() if len(shown) else [], strict=True
    ):
        apart = int(((stored[i] - stored[j]).abs() > SAME).sum())
        lines.append(
            f"  not stable: {labels[i]} ({int(moved[i]):,} pixels change; {apart:,} differ from {labels[j]})"
        )
    if unstable.sum() > _LISTED:
        lines.append(f"  and {int(unstable.sum()) - _LISTED:,} more")
    return "\n".join([*lines, _as_flags(advice)]).strip()


def _as_flags(advice: str) -> str:
    """A diagnosis names its cure in Python; say it as the command line would."""
    advice = advice.replace("rule='ridge', update='greedy'", "--rule ridge").replace(
        "rule='denoising'", "--rule denoising"
    )
    return advice.replace("BayesianMemory", "--memory bayesian")


def protect(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to write over an input, under any of its names."""
    read = {(stat.st_dev, stat.st_ino) for stat in map(Path.stat, inputs)}
    for path in outputs:
        if path.exists() and (path.stat().st_dev, path.stat().st_ino) in read:
            raise ValueError(f"{path} is one of the inputs, and would be overwritten; choose another -o")
