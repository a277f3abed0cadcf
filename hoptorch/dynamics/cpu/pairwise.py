"""Pairwise dynamics on the numba kernels."""

import numpy as np
import torch
from torch import Tensor

from ..couplings import Couplings, HebbianCouplings
from ..loop import Outcome
from ..pairwise import Compiled
from . import pairwise_kernels as kernels
from .bits import pack
from .runtime import array, for_rows, mask, padded

_UPDATES = {"async": kernels.ASYNC, "sync": kernels.SYNC, "greedy": kernels.GREEDY}


class _Layout:
    """The counts as the kernels read them, in the narrowest types that provably cannot overflow."""

    def __init__(self, couplings: Couplings) -> None:
        sizes = couplings.counts.abs()
        largest, reach = float(sizes.max()), float(sizes.sum(1).max())
        rows = torch.int8 if largest < 2**7 else torch.int16 if largest < 2**15 else couplings.dtype
        sums = torch.int16 if rows == torch.int8 and reach < 2**15 else couplings.dtype
        self.rows = padded(couplings.counts, rows)
        self.like_sums = torch.empty(0, dtype=sums).numpy()
        self.like_ranks = np.empty(0, f"i{couplings.dtype.itemsize}")
        self.through_patterns = isinstance(couplings, HebbianCouplings) and couplings.low_rank
        patterns = torch.empty((0, couplings.size), dtype=torch.int8)
        if self.through_patterns and couplings.patterns is not None:
            patterns = couplings.patterns
        in_fours = torch.nn.functional.pad(patterns, (0, 0, 0, -len(patterns) % 4))
        self.hebbian = (padded(in_fours, sums), np.ascontiguousarray(pack(array(patterns)).T))


class NumbaPairwise(Compiled):
    def kernel(self, states: Tensor, free: Tensor | None, orders: Tensor, max_steps: int) -> Outcome:
        couplings = self.couplings
        if "numba" not in couplings.prepared:
            couplings.prepared["numba"] = _Layout(couplings)
        layout = couplings.prepared["numba"]
        sums = couplings.sums(states) if not layout.through_patterns else self.offset.new_empty((0, 0))
        out = Outcome.at_start(torch.empty_like(states, memory_format=torch.contiguous_format))
        offset = padded(self.offset, couplings.dtype)
        arguments = (
            (array(states), mask(free), array(sums)),
            (array(out.state), array(out.converged), array(out.cycled), array(out.steps)),
            (layout.rows, offset, self.tie == "positive", layout.like_sums, layout.like_ranks),
            layout.hebbian,
            array(orders).view(np.uint32),
            self.orders.drawn,
            _UPDATES[self.update],
            max_steps,
        )
        for_rows(lambda a, b: kernels.recall(a, b, *arguments), len(states), couplings.size**2 // 4)
        return out
