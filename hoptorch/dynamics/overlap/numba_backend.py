"""Dense and Bayesian dynamics on the numba kernels."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._utils.devices import chunks
from ..simd.runtime import as_numpy, parallel_for
from ..simd.signs import full_mask, pack, pack_patterns
from ..simd.vectors import LANES
from .numba_kernels import Batch, Weighting, Work, update, vote
from .numba_search import BLOCK, Columns
from .reference import Overlaps
from .tables import AGREE, BLANK, DISAGREE

_PLACES = 256  # on a shortlist
_LISTED = 1 << 21  # places held at once
_SCORES = 1 << 23  # that the definition holds at once


class NumbaOverlaps(Overlaps):
    """Where only the nearest patterns carry weight, a search lists them. Otherwise all are weighed."""

    streams = True

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        blank = states == 0
        if not blank.any():
            return states
        return self._by_search(states, blank, self._weighting(BLANK, BLANK), self._fill_by_definition)

    def target(self, states: Tensor, free: Tensor | None) -> Tensor:
        return self._by_search(states, free, self._weighting(AGREE, DISAGREE), self._update)

    def sweep(self, states: Tensor, free: Tensor | None, order: Tensor) -> Tensor:
        return self._update(states, free, order[:0] if self.orders.sequential else order)

    def _fill_by_definition(self, states: Tensor, blank: Tensor) -> Tensor:
        parts = chunks(len(states), len(self.patterns), _SCORES)
        return torch.cat([Overlaps.fill(self, states[part], blank[part]) for part in parts])

    def _update(self, states: Tensor, free: Tensor | None, order: Tensor | None = None) -> Tensor:
        """A step of all units at once, or a sweep in ``order``, which if it is empty is of all in turn."""
        batch, table, packed = _batch(states, free, order), self._weighting(AGREE, DISAGREE), self._packed()
        cost = self.patterns.numel() * (1 if order is None else 4)
        parallel_for(lambda a, b: update(a, b, batch, packed, table, self._work()), len(states), cost)
        return torch.from_numpy(batch.final)

    def _by_search(
        self, states: Tensor, free: Tensor | None, table: Weighting, otherwise: Callable[..., Tensor]
    ) -> Tensor:
        """A synchronous step from shortlists, and ``otherwise`` for a probe with too many near patterns."""
        if self._reach is None:
            return otherwise(states, free)
        final, columns, packed = (
            torch.empty_like(states),
            Columns.of(self.patterns, self.cache),
            self._packed(),
        )
        for part in chunks(len(states), _PLACES, _LISTED):
            rows, movable = states[part], None if free is None else free[part]
            batch, found = _batch(rows, movable, None), columns.shortlist(rows, _PLACES, self._reach)
            step = functools.partial(vote, batch=batch, packed=packed, table=table, found=found)
            parallel_for(lambda a, b, step=step: step(a, b, work=self._work()), len(rows), 64 * rows.shape[1])  # type: ignore[misc]
            final[part], crowded = torch.from_numpy(batch.final), torch.from_numpy(found.overflowed())
            if crowded.any():
                final[part][crowded] = otherwise(rows[crowded], None if movable is None else movable[crowded])
        return final

    @functools.cached_property
    def _reach(self) -> int | None:
        """How much farther than the nearest a pattern can be and have weight, if a search would pay."""
        exponents, (count, size) = as_numpy(self.exponents), self.patterns.shape
        if count < BLOCK or (np.diff(exponents) < 0).any():
            return None
        lowest = np.searchsorted(exponents, exponents - np.count_nonzero(as_numpy(self.scales)), "right")
        reach = int((np.arange(len(exponents)) - lowest).max()) // 2
        return reach if reach <= size // 8 else None

    def _weighting(self, agree: int, disagree: int) -> Weighting:
        mantissas = as_numpy(self.mantissas)
        return Weighting(
            mantissas[agree], mantissas[disagree], as_numpy(self.exponents), as_numpy(self.scales)
        )

    def _packed(self) -> ndarray:
        return self.cache.get_or_compute("packed", lambda: pack_patterns(as_numpy(self.patterns)))

    def _work(self) -> Work:
        (words, count), size = self._packed().shape, self.patterns.shape[1]
        signs, free = np.empty((2, words), np.uint64)
        distances = np.empty(count + LANES, np.int64)[:count]  # with the room that `hamming` needs
        known = np.full(3 * (size + 1), np.iinfo(np.int64).min)
        return Work(signs, free, distances, np.empty(count, np.int64), np.empty(count, np.uint32), known)


def _batch(states: Tensor, free: Tensor | None, order: Tensor | None) -> Batch:
    movable = full_mask(states.shape[1]) if free is None else pack(as_numpy(free))
    units = np.empty(0, np.uint32) if order is None else as_numpy(order).astype(np.uint32)
    return Batch(as_numpy(states), movable, np.empty(states.shape, np.int8), units, at_once=order is None)
