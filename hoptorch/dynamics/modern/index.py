"""Real-valued patterns, and the ways to find those that are near a state."""

from __future__ import annotations  # torch 2.9 cannot compile the `|` of an inner function's types

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._utils.cache import TensorCache
from ..._utils.devices import chunk_budget, chunks
from ..._utils.tracing import is_tracing, maybe_any, needs_grad
from ...functional.similarities import Keys
from ..backends import Job, use_numba
from ..exact import kept_bits
from ..ranking import smallest_k, sort_by_distance

_SCORES = 1 << 25  # the most scores that are held at once
_TILE = 1 << 20  # entries of patterns that are measured at once
_SPARE = 8  # candidates that are measured at first, beyond the k that were asked for
_MANY = 1024  # with fewer patterns than this, a PCA index does not pay
_INDEX_COST = 256  # building the index takes about as long as a full search for this many probes
_LEAST_COST = 16  # a search for fewer probes takes as long as for this many: it is bound by memory


class Candidates(NamedTuple):
    """A fixed number of slots for each state. Those that are ``filled`` hold a pattern."""

    indices: Tensor
    scores: Tensor  # each similarity minus the best one
    filled: Tensor


class Index:
    """``(P, N)`` patterns, compared in ``dtype``. Only the rows that are ``present`` count."""

    def __init__(
        self,
        patterns: Tensor,
        present: Tensor | None,
        cache: TensorCache,
        similarity: str,
        dtype: torch.dtype,
    ) -> None:
        self._patterns, self._present, self._cache = patterns, present, cache
        self.similarity, self._dtype = similarity, dtype
        tracked = is_tracing() or needs_grad(patterns)
        self._indexable = not tracked and present is None
        self._own_keys = self._make_keys() if tracked else None

    def __len__(self) -> int:
        return len(self._patterns)

    @property
    def keys(self) -> Keys:
        return self._own_keys or self._cache.get_or_compute(
            "keys", self._make_keys, (self.similarity, self._dtype)
        )

    def parts(self, states: Tensor) -> list[slice]:
        """Slices of ``states`` that are small enough for their scores to fit in memory."""
        if is_tracing() or not len(states):
            return [slice(None)]
        return list(chunks(len(states), len(self._patterns), _SCORES))

    def nearest(self, states: Tensor, k: int, blank: Tensor | None) -> tuple[Tensor, Tensor]:
        """The ``(rows, k)`` indices and distances, over the entries that are not ``blank``."""
        unmasked = blank is None or not maybe_any(blank)
        shortlist = self.shortlist(states, k, 0 if k == 1 else torch.inf) if unmasked else None
        if shortlist is not None:
            index = shortlist.indices.sort().values
        else:
            with torch.no_grad(), torch.autocast(states.device.type, enabled=False):
                parts = self.parts(states)
                index = torch.cat([self._by_matmul(states[p], k, _rows(blank, p)) for p in parts])
        return sort_by_distance(index, self._distances(states, index, blank))

    def shortlist(self, states: Tensor, length: int, cutoff: float) -> Candidates | None:
        """The best patterns whose similarity is within ``cutoff`` of the top, if a kernel can find them."""
        if not self._worth_indexing(states, length):
            return None
        from .numba_pca import PCAIndex

        key = (self.similarity, self._dtype)
        with torch.autocast("cpu", enabled=False):
            pca = self._cache.get_or_compute("pca", lambda: PCAIndex(self.patterns, self.similarity), key)
            found = pca.shortlist(states, length, cutoff)
        if found is None:
            return None
        scores = torch.from_numpy(found.best[:, None] - found.costs)
        return Candidates(torch.from_numpy(found.indices), scores, scores >= -cutoff)

    @property
    def patterns(self) -> Tensor:
        """The patterns in ``dtype``, detached."""
        return self._cache.get_or_compute(
            "detached", lambda: self._patterns.detach().to(self._dtype), self._dtype
        )

    def _worth_indexing(self, states: Tensor, length: int) -> bool:
        if not (self._indexable and states.is_cpu and self.similarity != "manhattan" and len(states)):
            return False
        count, compared = len(self._patterns), self._cache.get_or_compute("compared", lambda: [0])
        compared[0] += max(len(states), _LEAST_COST)
        if count < max(_MANY, 8 * length) or compared[0] < _INDEX_COST:
            return False
        return use_numba("auto", states.device, Job("sketch", 0, len(states) * self._patterns.numel()))

    def _by_matmul(self, states: Tensor, k: int, blank: Tensor | None) -> Tensor:
        """The nearest ``k``, in order of index. A matmul picks candidates to measure exactly."""
        bounds, total = self._lower_bounds(states, blank), self._patterns.shape[0]

        def among(count: int, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
            """The nearest of ``count`` candidates, and whether some other pattern could be as near."""
            candidates = smallest_k(bounds[rows], count)
            distances = self._distances(states[rows], candidates, _rows(blank, rows))
            best = smallest_k(distances, k)
            uncertain = bounds[rows].gather(1, candidates).amax(1) <= distances.gather(1, best).amax(1)
            return candidates.gather(1, best), uncertain

        count = min(k + _SPARE, total)
        index, uncertain = among(count, slice(None))
        while count < total and not is_tracing() and uncertain.any():
            count, rows = min(8 * count, total), uncertain.nonzero()[:, 0]
            index[rows], uncertain[rows] = among(count, rows)
        return index

    def _lower_bounds(self, states: Tensor, blank: Tensor | None) -> Tensor:
        """``(rows, P)`` distances, each lowered by as much as rounding may have raised it."""
        keys, size = self.keys, states.shape[1]
        rounding = torch.finfo(states.dtype).eps * (32 + 4 * size**0.5)
        if states.dtype == torch.float32 and not is_tracing():
            rounding += 2.0 ** (2 - kept_bits(states.device))
        queries = keys.query(states if blank is None else states.masked_fill(blank, 0))
        queries = queries if blank is None else queries.masked_fill(blank, 0)
        lengths, costs = torch.linalg.vector_norm(queries, dim=1, keepdim=True), -keys.scores(states, blank)
        if self.similarity == "euclidean":
            return (2 * (costs - rounding * (lengths.square() + keys.squares))).clamp(min=0).sqrt()
        if self.similarity == "manhattan":
            return costs - rounding * size**0.5 * (lengths + keys.squares.sqrt())
        if self.similarity == "cosine":
            return 1 + costs - rounding
        return costs - rounding * lengths * keys.squares.sqrt()

    def _distances(self, states: Tensor, index: Tensor, blank: Tensor | None) -> Tensor:
        """From each state to the patterns in its row of ``index``, by differences, to keep precision."""

        def seen(rows: Tensor) -> Tensor:
            return rows if blank is None else rows.masked_fill(blank[:, None], 0)

        measure, own = _DISTANCES[self.similarity], seen(states[:, None])
        width = (
            index.shape[1] if is_tracing() else chunk_budget(states.device, _TILE) // max(1, states.numel())
        )
        parts = index.split(max(1, width), 1)
        distances = torch.cat([measure(own, seen(self._patterns[part].to(self._dtype))) for part in parts], 1)
        return distances if self._present is None else distances.masked_fill(~self._present[index], torch.inf)

    def _make_keys(self) -> Keys:
        with torch.autocast(self._patterns.device.type, enabled=False):
            return Keys(self._patterns.to(self._dtype), self.similarity, self._present)


def _rows(blank: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    return None if blank is None else blank[rows]


_DISTANCES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "euclidean": lambda a, b: torch.linalg.vector_norm(a - b, dim=2),
    "manhattan": lambda a, b: (a - b).abs().sum(2),
    "cosine": lambda a, b: (1 - (normalize(a, dim=2) * normalize(b, dim=2)).sum(2)).clamp(min=0),
    "dot": lambda a, b: -(a * b).sum(2),
}
