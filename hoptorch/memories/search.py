"""``nearest``, from a user's probes to a search of the patterns."""

from __future__ import annotations  # torch 2.9 cannot compile the `|` of an inner function's types

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.encoding import from_signs
from .._utils.validation import integer
from ..dynamics.overlap import nearest as two_level
from .bank import Contents
from .batch import Batch
from .result import Nearest

Search = Callable[[Tensor, int, Tensor | None], tuple[Tensor, Tensor]]
"""``(states, k, mask of the units to leave out)`` to the indices and the distances."""


def hamming_search(contents: Contents, backend: str) -> Search:
    """Counts the units that differ. A graded state stands for its nearer level."""

    def search(states: Tensor, k: int, unknown: Tensor | None) -> tuple[Tensor, Tensor]:
        signs = from_signs(states, "bipolar", torch.int8)
        signs = signs if unknown is None else signs.masked_fill(unknown, 0)
        return two_level.nearest(signs, contents.patterns, k, contents.cache, contents.present, backend)

    return search


def nearest(batch: Batch, k: int, contents: Contents, search: Search) -> Nearest:
    k, count = integer("k", k), contents.patterns.shape[0]
    if k > count:
        cure = f"pass k={count} or less" if count else "call store(patterns) first"
        raise ValueError(f"k is {k}, but the memory holds {count} patterns; {cure}")
    indices, distances = [], []
    for part in batch.parts(streamed=True):
        states, unknown = batch.read(part)
        index, distance = search(states, k, unknown)
        indices.append(index)
        distances.append(distance)
    return Nearest(*(torch.cat(found).view(*batch.leading, k) for found in (indices, distances)))
