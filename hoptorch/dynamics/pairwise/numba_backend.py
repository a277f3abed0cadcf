"""Pairwise dynamics on the numba kernels."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..loop import Outcome
from ..orders import Orders
from ..simd.bits import pack, pack_patterns
from ..simd.runtime import aligned, array, for_rows, padded
from ..simd.vectors import LANES
from . import numba_kernels as kernels
from .couplings import Couplings, HebbianCouplings
from .definition import Compiled

_KERNELS = {"async": kernels.recall_async, "sync": kernels.recall_sync, "greedy": kernels.recall_greedy}
_INT16 = np.iinfo(np.int16)
# Without mask registers, multiplying by a byte for each sign is faster than selecting by a bit.
_HAS_MASKS = torch.backends.cpu.get_cpu_capability() == "AVX512"


class _Layout:
    """The counts as the kernels read them, in the narrowest types that provably cannot overflow."""

    def __init__(self, couplings: Couplings) -> None:
        size = couplings.size
        patterns = np.empty((0, size), np.int8)
        if isinstance(couplings, HebbianCouplings) and couplings.low_rank:
            patterns = array(couplings.patterns)
        self.packed = pack_patterns(patterns)
        unpacked = padded(patterns[:0] if _HAS_MASKS else patterns, np.int8)
        self.spread = padded(unpacked.reshape(-1, len(self.packed), LANES).swapaxes(0, 1), np.int8).ravel()
        self.all_free = pack(np.ones((1, size), np.bool_))
        self.float_type = array(torch.empty(0, dtype=couplings.dtype, device="cpu")).dtype
        if couplings.matrix_free:
            counts, largest, reach = np.empty((0, size)), len(patterns), len(patterns) * size
        else:
            counts = array(couplings.counts)
            largest, reach = np.abs(counts).max(), np.abs(counts).sum(1).max()
        row_type = np.int8 if largest < 2**7 else np.int16 if largest < 2**15 else self.float_type
        self.sum_type = np.dtype(np.int16) if reach < _INT16.max else self.float_type
        self.rows = padded(counts, row_type, odd=True)
        self.near = aligned((size, LANES), row_type)
        for start in range(0, size, LANES):
            word = slice(start, start + LANES)
            columns = patterns[:, word].astype(np.float32)
            block = columns.T @ columns if couplings.matrix_free else counts[word, word]
            self.near[word, : len(block)] = block
        self.cost = size * (4 * len(patterns) or size // 2)  # of one probe, roughly
        self._last: tuple = (None, ())

    def network(self, offset: ndarray, tie: str) -> tuple[ndarray, ...]:
        """The counts, then limits: a +1 flips if its sum is below the first, a −1 if above the second."""
        key, network = self._last
        if key != (offset.tobytes(), tie):
            low = np.ceil(-offset)
            limits = np.stack([low, low - 1 if tie == "positive" else np.floor(-offset)])
            if self.sum_type == np.int16:
                limits = limits.clip(_INT16.min, _INT16.max)
            network = (self.rows, self.near, *padded(limits, self.sum_type))
            self._last = ((offset.tobytes(), tie), network)
        return network

    def scratch(self) -> tuple[tuple, tuple]:
        """One thread's ``work`` and ``spare``."""
        signs, free, marks, before = np.empty((4, len(self.packed)), np.uint64)
        width = len(signs) * LANES
        longest = max(width, self.packed.shape[1])
        lists = (np.empty(longest, np.int64), np.empty(longest, self.sum_type))
        spare = (marks, before, np.empty(width, self.float_type), np.zeros(self.packed.shape[1], np.bool_))
        return (signs, free, aligned((width,), self.sum_type), *lists, self.spread), spare


class NumbaPairwise(Compiled):
    @staticmethod
    def serves(couplings: Couplings, update: str, orders: Orders) -> bool:
        """Without the matrix, the kernels can update only all units at once or all in turn."""
        return not couplings.matrix_free or (update != "greedy" and orders.sequential)

    def kernel(self, states: Tensor, free: Tensor | None, orders: Tensor, max_steps: int) -> Outcome:
        layout, offset, count = self._layout(), array(self.offset), len(states)
        flags = np.zeros((2, count), np.bool_)
        results = (np.empty(states.shape, np.int8), *flags, np.zeros(count, np.int64))
        shared = (self._batch(states, free), results, layout.network(offset, self.tie), layout.packed)
        extra: tuple = ()
        if self.update == "async":
            extra = (self._table(orders), self.orders.drawn)
        elif self.update == "greedy":
            extra = (padded(offset, offset.dtype), self.orders.length)
        run = _KERNELS[self.update]
        for_rows(lambda a, b: run(a, b, shared, *layout.scratch(), max_steps, extra), count, layout.cost)
        return Outcome(*map(torch.from_numpy, results))

    def sweep(
        self, states: Tensor, free: Tensor | None, order: Tensor, noise: Tensor | None = None
    ) -> Tensor:
        layout, final = self._layout(), np.empty(states.shape, np.int8)
        offset = self.offset[order]
        offsets = array(offset.expand(len(states), -1) if noise is None else noise + offset)
        batch, units = self._batch(states, free), self._table(order.int()[None])[0]
        ends = (_INT16.min, _INT16.max) if layout.sum_type == np.int16 else (-np.inf, np.inf)
        rule = (offsets, self.tie == "positive", *np.array(ends, offsets.dtype))

        def task(start: int, stop: int) -> None:
            work = layout.scratch()[0]
            network = (layout.rows, layout.near, *aligned((2, len(work[2])), layout.sum_type))
            kernels.noisy_sweep(start, stop, (batch, final, network, layout.packed), work, rule, units)

        for_rows(task, len(states), layout.cost)
        return torch.from_numpy(final)

    def _layout(self) -> _Layout:
        prepared = self.couplings.prepared
        if "numba" not in prepared:
            prepared["numba"] = _Layout(self.couplings)
        return prepared["numba"]

    def _batch(self, states: Tensor, free: Tensor | None) -> tuple[ndarray, ndarray, ndarray]:
        """States, free units, and sums unless the kernel can get them faster through the patterns."""
        layout = self._layout()
        sums = (
            np.empty((0, 0), layout.float_type) if layout.packed.size else array(self.couplings.sums(states))
        )
        return array(states), layout.all_free if free is None else pack(array(free)), sums

    def _table(self, orders: Tensor) -> ndarray:
        return np.empty((1, 0), np.uint32) if self.orders.sequential else array(orders).view(np.uint32)
