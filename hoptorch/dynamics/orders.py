"""The order in which asynchronous sweeps visit the units."""

import functools

import torch
from torch import Tensor

from .._utils.devices import draw_seed

ORDERS = ("sequential", "permutation", "random")


class Orders:
    """The units of each sweep, on the CPU. Sweep t is the same however often, and whenever, it is read."""

    def __init__(self, order: str | Tensor, size: int, generator: torch.Generator | None = None) -> None:
        self._order, self._size = order, size
        self.sequential = isinstance(order, str) and order == "sequential"
        self.drawn = isinstance(order, str) and not self.sequential
        self.length = len(order) if isinstance(order, Tensor) else size
        self._seed = draw_seed(generator) if self.drawn else 0

    def __getitem__(self, sweep: int) -> Tensor:
        if isinstance(self._order, Tensor):
            return self._order
        if self.sequential:
            return torch.arange(self._size, device="cpu")
        generator = torch.Generator().manual_seed(self._seed + sweep)
        if self._order == "permutation":
            return torch.randperm(self._size, generator=generator, device="cpu")
        return torch.randint(self._size, (self._size,), generator=generator, device="cpu")

    def table(self, start: int, count: int) -> Tensor:
        """int32 rows for ``count`` sweeps from ``start``. A fixed order has one row, for every sweep."""
        if self.sequential:
            return _in_turn(self._size)
        rows = max(count, 1) if self.drawn else 1
        return torch.stack([self[start + row] for row in range(rows)]).int()


@functools.lru_cache(maxsize=8)
def _in_turn(size: int) -> Tensor:
    """It is shared, so never write to it."""
    return torch.arange(size, dtype=torch.int32, device="cpu")[None]
