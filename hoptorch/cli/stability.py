"""Which stored patterns do not come back as themselves, and why."""

import torch
from torch import Tensor

from .._utils.devices import chunks, evenly_spaced
from .._utils.reporting import progress_bar
from ..memories.base import Memory
from ..memories.weighted import WeightedMemory
from . import shared
from .gauge import Gauge
from .messages import as_flags
from .readers.source import counted

_LISTED = 20
_BUDGET = 4e10  # products of a probe's unit and a pattern's, past which a sample is checked
_LEAST_SAMPLE, _CHUNK = 100, 1 << 22
_CROWDED = "Cause: a pattern is drawn into others that are much like it."


def stability(memory: Memory) -> str:
    gauge, names = Gauge(memory), shared.names(memory)
    if isinstance(memory, WeightedMemory):
        report = memory.diagnose()
        checked, unstable = len(names), (~report.stable).nonzero()[:, 0]
        advice = report.advice if report.recalled < 0.8 or len(unstable) else ""
    else:
        sample = evenly_spaced(len(names), _affordable(*gauge.patterns.shape))
        checked, unstable = len(sample), sample[_moved(gauge, sample) > 0]
        advice = _CROWDED if len(unstable) else ""
    which = "patterns" if checked == len(names) else f"patterns, sampled from the {len(names):,},"
    lines = [f"{checked - len(unstable):,} of {checked:,} {which} are stable."]
    lines += _details(gauge, names, unstable[:_LISTED]) if len(unstable) else []
    if len(unstable) > _LISTED:
        lines.append(f"  and {len(unstable) - _LISTED:,} more")
    return "\n".join([*lines, as_flags(advice)]).strip()


def _affordable(count: int, units: int) -> int:
    """How many of the patterns to check."""
    within_budget = int(_BUDGET / (count * units))
    return count if count <= within_budget else max(_LEAST_SAMPLE, min(within_budget, _CHUNK // units))


def _moved(gauge: Gauge, index: Tensor) -> Tensor:
    """How many units of each of these patterns its recall changes."""
    counts = []
    gauge.require_room(min(len(index) * gauge.memory.num_units, _CHUNK))
    with progress_bar("checking", len(index), True, delay=2, unit=None) as bar:
        for part in chunks(len(index), gauge.memory.num_units, _CHUNK):
            stored = gauge.stored(index[part])
            counts.append(
                gauge.differ(gauge.from_memory(gauge.memory(gauge.to_memory(stored))), stored).sum(1)
            )
            bar.update(len(stored))
    return torch.cat(counts)


def _details(gauge: Gauge, names: list[str], index: Tensor) -> list[str]:
    stored, unit = gauge.stored(index), "pixel" if gauge.pictures else "value"
    near = gauge.memory.nearest(gauge.to_memory(stored), min(2, len(names))).index
    others = torch.where(near[:, 0] == index, near[:, -1], near[:, 0])
    apart = gauge.differ(stored, gauge.stored(others)).sum(1)
    return [
        f"  not stable: {names[i]} ({counted(moved, unit)} changed"
        + (f"; {count:,} differ from {names[j]})" if j != i else ")")
        for i, j, moved, count in zip(
            *(x.tolist() for x in (index, others, _moved(gauge, index), apart)), strict=True
        )
    ]
