"""Pairwise dynamics on the numba kernels."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..loop import Outcome
from ..orders import Orders
from ..simd.runtime import STEP_LIMIT, aligned_zeros, as_numpy, padded_copy, parallel_for
from ..simd.signs import full_mask, pack, pack_patterns
from ..simd.vectors import LANES
from . import numba_chains
from .couplings import Couplings, HebbianCouplings
from .numba_kernels import Descent, Noise, Run, noisy_sweep, recall_async, recall_greedy, recall_sync
from .numba_steps import Batch, Network, Work
from .reference import Compiled

_SPARSE = 1 / 8  # the most pairs that may be coupled, for chains to go by neighbours
_LONG = 8  # sweeps, which repay listing the neighbours
_CACHED = 1024  # units, up to which int16 rows are no quicker than floats, and not worth their own kernel
_INT16 = np.iinfo(np.int16)
# Without mask registers, multiplying by a byte for each sign is faster than selecting by a bit.
_HAS_MASKS = torch.backends.cpu.get_cpu_capability() == "AVX512"


class _Layout:
    """The counts as the kernels read them, in the narrowest types that provably cannot overflow."""

    def __init__(self, couplings: Couplings) -> None:
        size = couplings.size
        patterns = np.empty((0, size), np.int8)
        if isinstance(couplings, HebbianCouplings) and couplings.low_rank:
            patterns = as_numpy(couplings.patterns)
        self.packed = pack_patterns(patterns)
        unpacked = padded_copy(patterns[:0] if _HAS_MASKS else patterns, np.int8)
        self.spread = padded_copy(
            unpacked.reshape(-1, len(self.packed), LANES).swapaxes(0, 1), np.int8
        ).ravel()
        self.float_type = as_numpy(torch.empty(0, dtype=couplings.dtype, device="cpu")).dtype
        if couplings.matrix_free:
            counts, largest, reach = np.empty((0, size)), len(patterns), len(patterns) * size
        else:
            counts = as_numpy(couplings.counts)
            largest, reach = np.abs(counts).max(), np.abs(counts).sum(1).max()
        self.sum_type = np.dtype(np.int16) if reach < _INT16.max else self.float_type
        halved = largest < 2**15 and size > _CACHED
        row_type = np.int8 if largest < 2**7 else np.int16 if halved else self.sum_type
        self.rows = padded_copy(counts, row_type, odd=True)
        settled = (
            couplings.sums(torch.from_numpy(patterns)).numpy()
            if len(patterns) and len(counts)
            else counts[:0]
        )
        self.at_patterns = padded_copy(settled, self.sum_type)
        self.near = aligned_zeros((size, LANES), row_type)
        for start in range(0, size, LANES):
            word = slice(start, start + LANES)
            columns = patterns[:, word].astype(np.float32)
            block = columns.T @ columns if couplings.matrix_free else counts[word, word]
            self.near[word, : len(block)] = block
        self.cost = size * (4 * len(patterns) or size // 2)  # of one probe, roughly
        self._last: tuple = (None, None)
        self._spare: list[Work] = []

    @functools.cached_property
    def graph(self) -> numba_chains.Graph | None:
        """The neighbours, if they are few."""
        counts = self.rows[:, : len(self.rows)]
        sparse = len(counts) and np.count_nonzero(counts) <= _SPARSE * counts.size
        return numba_chains.Graph.of(counts, self.sum_type) if sparse else None

    def network(self, offset: ndarray, tie: str) -> Network:
        """The network under a bias and a tie rule. The last one is kept."""
        key, network = self._last
        if key != (offset.tobytes(), tie):
            low = np.ceil(-offset)
            limits = np.stack([low, low - 1 if tie == "positive" else np.floor(-offset)])
            if self.sum_type == np.int16:
                limits = limits.clip(-_INT16.max, _INT16.max)
            network = self.with_limits(*padded_copy(limits, self.sum_type))
            self._last = ((offset.tobytes(), tie), network)
        return network

    def with_limits(self, low: ndarray, high: ndarray) -> Network:
        return Network(self.rows, self.near, self.packed, self.spread, self.at_patterns, low, high)

    def for_probes(self, task: Callable[[int, int, Work], None], count: int) -> None:
        """Call ``task(start, stop, work)`` over the probes. Each ``Work`` is kept for a later task."""

        def with_work(start: int, stop: int) -> None:
            try:
                work = self._spare.pop()
            except IndexError:
                work = self._new_work()
            task(start, stop, work)
            self._spare.append(work)

        parallel_for(with_work, count, self.cost)

    def _new_work(self) -> Work:
        words, count = self.packed.shape
        longest = max(words * LANES, -(-count // LANES) * LANES)
        sums, factors, facing, bars = aligned_zeros((4, longest), self.sum_type)
        signs, free, marks = np.empty((3, words), np.uint64)
        return Work(
            signs, free, marks, sums[: words * LANES], np.empty(longest, np.int64), factors, facing, bars
        )


class NumbaPairwise(Compiled):
    @staticmethod
    def serves(couplings: Couplings, update: str, orders: Orders) -> bool:
        """Without the matrix, the kernels can update only all units at once or all in turn."""
        return not couplings.matrix_free or (update != "greedy" and orders.sequential)

    def kernel(self, states: Tensor, free: Tensor | None, orders: Tensor, max_steps: int) -> Outcome:
        layout, offset, count = self._layout(), as_numpy(self.offset), len(states)
        batch, network = self._batch(states, free), layout.network(offset, self.tie)
        converged, cycled = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
        run = Run(min(max_steps, STEP_LIMIT), converged, cycled, steps=np.zeros(count, np.int64))

        def task(start: int, stop: int, work: Work) -> None:
            if self.update == "async":
                recall_async(start, stop, batch, network, work, run, self._table(orders), self.orders.drawn)
            elif self.update == "sync":
                fixed = np.zeros(layout.packed.shape[1], np.bool_)
                recall_sync(start, stop, batch, network, work, run, np.empty_like(work.marks), fixed)
            else:
                gains = np.empty(len(work.sums), layout.float_type)
                descent = Descent(padded_copy(offset, offset.dtype), gains, self.orders.length)
                recall_greedy(start, stop, batch, network, work, run, descent)

        layout.for_probes(task, count)
        return Outcome(*map(torch.from_numpy, (batch.final, converged, cycled, run.steps)))

    def sweep(
        self, states: Tensor, free: Tensor | None, order: Tensor, noise: Tensor | None = None
    ) -> Tensor:
        layout, offset = self._layout(), self.offset[order]
        offsets = as_numpy(offset.expand(len(states), -1) if noise is None else noise + offset)
        batch, units = self._batch(states, free), self._table(order.int()[None])[0]
        ends = (_INT16.min, _INT16.max) if layout.sum_type == np.int16 else (-np.inf, np.inf)
        rule = Noise(offsets, self.tie == "positive", *np.array(ends, offsets.dtype))

        def task(start: int, stop: int, work: Work) -> None:
            network = layout.with_limits(*aligned_zeros((2, len(work.sums)), layout.sum_type))
            noisy_sweep(start, stop, batch, network, work, rule, units)

        layout.for_probes(task, len(states))
        return torch.from_numpy(batch.final)

    def run_chains(
        self,
        states: Tensor,
        free: Tensor | None,
        temperatures: Sequence[float],
        generator: torch.Generator | None,
    ) -> Tensor | None:
        graph = self._layout().graph if len(temperatures) >= _LONG and len(states) else None
        return None if graph is None else numba_chains.run(self, graph, states, free, temperatures, generator)

    def _layout(self) -> _Layout:
        return self.couplings.cache.get_or_compute("numba", lambda: _Layout(self.couplings))

    def _batch(self, states: Tensor, free: Tensor | None) -> Batch:
        layout = self._layout()
        sums = (
            np.empty((0, 0), layout.float_type)
            if layout.packed.size
            else as_numpy(self.couplings.sums(states))
        )
        free_bits = full_mask(states.shape[1]) if free is None else pack(as_numpy(free))
        return Batch(as_numpy(states), free_bits, sums, final=np.empty(states.shape, np.int8))

    def _table(self, orders: Tensor) -> ndarray:
        return np.empty((1, 0), np.uint32) if self.orders.sequential else as_numpy(orders).view(np.uint32)
