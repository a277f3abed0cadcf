"""The nearest two-level patterns, by Hamming distance."""

import torch
from torch import Tensor

from ..._utils.cache import TensorCache
from ..._utils.devices import chunks
from ..._utils.tracing import is_tracing
from ..backends import Job, use_numba
from ..exact import project
from ..ranking import least, nearest_first

_SCORES = 1 << 24  # held at once
_FEW = 64  # patterns, which would leave the kernel's blocks nearly empty


def nearest(
    states: Tensor,
    patterns: Tensor,
    k: int,
    cache: TensorCache,
    present: Tensor | None = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """The ``(rows, k)`` indices and distances, for int8 states in which a 0 does not count."""
    if is_tracing() or not len(states):
        return _by_matmul(states, patterns, k, present)
    job = Job("hamming", 50, len(states) * patterns.numel())
    if len(patterns) >= _FEW and states.is_cpu and use_numba(backend, states.device, job):
        from .numba_search import Columns

        return Columns.of(patterns, cache).nearest(states, k)
    parts = chunks(len(states), len(patterns), _SCORES)
    indices, distances = zip(*(_by_matmul(states[part], patterns, k, None) for part in parts), strict=True)
    return torch.cat(indices), torch.cat(distances)


def _by_matmul(states: Tensor, patterns: Tensor, k: int, present: Tensor | None) -> tuple[Tensor, Tensor]:
    against = project(-states, patterns, torch.float32)
    if present is not None:  # an empty place is farther than any pattern can be
        against = against.masked_fill(~present, 2 * states.shape[1] + 2)
    index = least(against, k)
    counted = (states != 0).sum(1, keepdim=True)
    return nearest_first(index, (counted + against.gather(1, index).long()) // 2)
