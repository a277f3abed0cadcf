"""Real-valued patterns, and the ways to find those that are near a state."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._resources import chunks
from ..._similarities import Keys
from ..._tracing import values_hidden
from ..ranking import least, nearest_first

Made = TypeVar("Made")
_SCORES = 1 << 25  # held at once
_SPARE = 8  # a matmul's rounding can misplace a near tie, so this many more are measured than are asked for


class Keeper(Protocol):
    """A cache that lasts for as long as the patterns hold the same values."""

    def keep(self, name: str, make: Callable[[], Made], key: object = None) -> Made: ...


class Index:
    """``(P, N)`` patterns, compared in ``dtype``. Only the rows that are ``present`` count."""

    def __init__(
        self, patterns: Tensor, present: Tensor | None, cache: Keeper, similarity: str, dtype: torch.dtype
    ) -> None:
        self._patterns, self._present, self._cache = patterns, present, cache
        self.similarity, self._dtype = similarity, dtype
        in_graph = values_hidden() or (patterns.requires_grad and torch.is_grad_enabled())
        self._own_keys = self._make_keys() if in_graph else None

    @property
    def keys(self) -> Keys:
        return self._own_keys or self._cache.keep("keys", self._make_keys, (self.similarity, self._dtype))

    def parts(self, states: Tensor) -> list[slice]:
        """Runs of ``states`` whose scores fit in memory."""
        if values_hidden() or not len(states):
            return [slice(None)]
        return list(chunks(len(states), len(self._patterns), _SCORES))

    def nearest(self, states: Tensor, k: int, blank: Tensor | None) -> tuple[Tensor, Tensor]:
        """The ``(rows, k)`` indices and distances, over the entries that are not ``blank``."""
        parts = self.parts(states)
        found = [self._by_matmul(states[part], k, None if blank is None else blank[part]) for part in parts]
        return torch.cat([index for index, _ in found]), torch.cat([distance for _, distance in found])

    def _by_matmul(self, states: Tensor, k: int, blank: Tensor | None) -> tuple[Tensor, Tensor]:
        with torch.no_grad(), torch.autocast(states.device.type, enabled=False):
            index = least(-self.keys.scores(states, blank), min(k + _SPARE, self._patterns.shape[0]))
        index, distance = nearest_first(index, self._distances(states, index, blank))
        return index[:, :k], distance[:, :k]

    def _distances(self, states: Tensor, index: Tensor, blank: Tensor | None) -> Tensor:
        """From each state to its own row of patterns, measured directly, and so with nothing cancelled."""

        def seen(rows: Tensor) -> Tensor:
            return rows if blank is None else rows.masked_fill(blank, 0)

        measure, states = _DISTANCES[self.similarity], seen(states)
        columns = [measure(states, seen(self._patterns[picks].to(self._dtype))) for picks in index.unbind(1)]
        distances = torch.stack(columns, 1)
        return distances if self._present is None else distances.masked_fill(~self._present[index], torch.inf)

    def _make_keys(self) -> Keys:
        with torch.autocast(self._patterns.device.type, enabled=False):
            return Keys(self._patterns.to(self._dtype), self.similarity, self._present)


_DISTANCES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "euclidean": lambda a, b: torch.linalg.vector_norm(a - b, dim=1),
    "manhattan": lambda a, b: (a - b).abs().sum(1),
    "cosine": lambda a, b: (1 - (normalize(a) * normalize(b)).sum(1)).clamp(min=0),
    "dot": lambda a, b: -(a * b).sum(1),
}
