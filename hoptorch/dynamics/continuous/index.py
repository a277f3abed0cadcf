"""Real-valued patterns, and the ways to find those that are near a state."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._resources import chunks
from ..._similarities import Keys
from ..._tracing import maybe_any, values_hidden
from ..backends import use_numba
from ..ranking import least, nearest_first
from ..warmup import Job

Made = TypeVar("Made")
_SCORES = 1 << 25  # held at once
_SPARE = 8  # a matmul's rounding can misplace a near tie, so this many more are measured than are asked for
_MANY = 1024  # patterns; fewer are not worth a sketch
_SKETCH_COST = 256  # making one takes about as long as comparing this many probes with every pattern
_LEAST_COST = 16  # and fewer probes than this take as long, since reading the patterns is most of it


class Listed(NamedTuple):
    """For each state, some patterns. A place that is not ``filled`` holds none."""

    members: Tensor
    scores: Tensor  # their similarities less the best one's
    filled: Tensor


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
        self._plain = not in_graph and present is None
        self._own_keys = self._make_keys() if in_graph else None

    def __len__(self) -> int:
        return len(self._patterns)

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
        unmasked = blank is None or not maybe_any(blank)
        listed = self.shortlist(states, k, 0 if k == 1 else torch.inf) if unmasked else None
        if listed is not None:
            index = listed.members.sort().values
        else:
            count, parts = min(k + _SPARE, self._patterns.shape[0]), self.parts(states)
            index = torch.cat(
                [self._best(states[p], count, None if blank is None else blank[p]) for p in parts]
            )
        index, distance = nearest_first(index, self._distances(states, index, blank))
        return index[:, :k], distance[:, :k]

    def shortlist(self, states: Tensor, places: int, reach: float) -> Listed | None:
        """The best patterns whose similarity is within ``reach`` of the top, if a kernel can find them."""
        if not self._worth_a_sketch(states, places):
            return None
        from .numba_sketch import Sketch

        key = (self.similarity, self._dtype)
        with torch.autocast("cpu", enabled=False):
            sketch = self._cache.keep("sketch", lambda: Sketch(self.patterns, self.similarity), key)
            found = sketch.shortlist(states, places, reach)
        if found is None:
            return None
        scores = torch.from_numpy(found.best[:, None] - found.costs)
        return Listed(torch.from_numpy(found.indices), scores, scores >= -reach)

    @property
    def patterns(self) -> Tensor:
        """In ``dtype``, and with no gradient."""
        return self._cache.keep("plain", lambda: self._patterns.detach().to(self._dtype), self._dtype)

    def _worth_a_sketch(self, states: Tensor, places: int) -> bool:
        if not (self._plain and states.is_cpu and self.similarity != "manhattan" and len(states)):
            return False
        count, compared = len(self._patterns), self._cache.keep("compared", lambda: [0])
        compared[0] += max(len(states), _LEAST_COST)
        if count < max(_MANY, 8 * places) or compared[0] < _SKETCH_COST:
            return False
        return use_numba("auto", states.device, Job("sketch", 0, len(states) * self._patterns.numel()))

    def _best(self, states: Tensor, count: int, blank: Tensor | None) -> Tensor:
        with torch.no_grad(), torch.autocast(states.device.type, enabled=False):
            return least(-self.keys.scores(states, blank), count)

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
