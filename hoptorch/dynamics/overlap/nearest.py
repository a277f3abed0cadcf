"""The nearest two-level patterns, by Hamming distance."""

from typing import Any

import torch
from torch import Tensor

from ..._resources import chunks
from ..._tracing import values_hidden
from ..exact import project
from ..ranking import least, nearest_first

_SCORES = 1 << 24  # held at once


def nearest(
    states: Tensor,
    patterns: Tensor,
    k: int,
    prepared: dict[str, Any],
    present: Tensor | None = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """The ``(rows, k)`` indices and distances, for int8 states in which a 0 does not count."""
    if values_hidden() or not len(states):
        return _by_matmul(states, patterns, k, present)
    parts = chunks(len(states), len(patterns), _SCORES)
    indices, distances = zip(*(_by_matmul(states[part], patterns, k, None) for part in parts), strict=True)
    return torch.cat(indices), torch.cat(distances)


def _by_matmul(states: Tensor, patterns: Tensor, k: int, present: Tensor | None) -> tuple[Tensor, Tensor]:
    against = project(-states, patterns, torch.float32)
    index = least(against if present is None else against.masked_fill(~present, torch.inf), k)
    counted = (states != 0).sum(1, keepdim=True)
    return nearest_first(index, (counted + against.gather(1, index).long()) // 2)
