"""Dense and Bayesian dynamics on the numba kernel."""

import numpy as np
import torch
from torch import Tensor

from ..simd.bits import all_set, pack, pack_patterns
from ..simd.runtime import array, for_rows
from ..simd.vectors import LANES
from .definition import Overlaps
from .numba_kernels import Batch, Weighting, Work, update


class NumbaOverlaps(Overlaps):
    def target(self, states: Tensor, free: Tensor | None) -> Tensor:
        return self._update(states, free, None, at_once=True)

    def sweep(self, states: Tensor, free: Tensor | None, order: Tensor) -> Tensor:
        return self._update(states, free, None if self.orders.sequential else order, at_once=False)

    def _update(self, states: Tensor, free: Tensor | None, order: Tensor | None, at_once: bool) -> Tensor:
        if "numba" not in self.prepared:
            self.prepared["numba"] = pack_patterns(array(self.patterns))
        packed, (count, size) = self.prepared["numba"], self.patterns.shape
        movable = all_set(size) if free is None else pack(array(free))
        units = np.empty(0, np.uint32) if order is None else array(order).astype(np.uint32)
        batch = Batch(array(states), movable, np.empty(states.shape, np.int8), units, at_once)
        table = Weighting(array(self.mantissas), array(self.exponents), array(self.scales))

        def task(start: int, stop: int) -> None:
            signs, free_bits = np.empty(len(packed), np.uint64), np.empty(len(packed), np.uint64)
            distances = np.empty(count + LANES, np.int64)[:count]  # with the room that `hamming` needs
            work = Work(signs, free_bits, distances, np.empty(count, np.uint32), np.empty(count))
            update(start, stop, batch, packed, table, work)

        for_rows(task, len(states), count * size * (1 if at_once else 16))
        return torch.from_numpy(batch.final)
