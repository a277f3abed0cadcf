"""The fields of one block of units after another, for a sweep that changes the states as it goes.

States are ``spins`` of shape (units, batch), which the sweep keeps up to date.
"""

import torch
from torch import Tensor

from ..exact import matmul, project
from .couplings import Couplings, HebbianCouplings


class ThroughMatrix:
    """Fields from rows of the counts."""

    def __init__(self, couplings: Couplings, spins: Tensor) -> None:
        self.couplings, self.spins = couplings, spins

    def block(self, units: Tensor, old: Tensor) -> tuple[Tensor, Tensor]:
        """The sums at ``units``, whose spins are ``old``, and the counts between different ones of them."""
        rows = self.couplings.rows(units)
        sums = matmul(rows, self.spins, rows.dtype, (self.couplings.largest, 1))
        return sums, rows.index_select(1, units)

    def moved(self, change: Tensor) -> None:
        """Take in the change to the last block."""


class ThroughPatterns(ThroughMatrix):
    """The same from Hebbian overlaps, at P/N of the cost and without the matrix."""

    couplings: HebbianCouplings

    def __init__(self, couplings: HebbianCouplings, spins: Tensor) -> None:
        super().__init__(couplings, spins)
        self.overlaps = project(spins.T, couplings.patterns, couplings.overlap_dtype, 1).T

    def block(self, units: Tensor, old: Tensor) -> tuple[Tensor, Tensor]:
        self.columns = columns = self.couplings.patterns.index_select(1, units).float()
        dtype = self.couplings.dtype
        sums = matmul(columns.T, self.overlaps, dtype, (1, self.couplings.size))
        return sums.sub_(old, alpha=len(columns)), matmul(columns.T, columns, dtype, (1, 1))

    def moved(self, change: Tensor) -> None:
        self.overlaps += matmul(self.columns, change, torch.float32, (1, 2))


def block_fields(couplings: Couplings, spins: Tensor) -> ThroughMatrix:
    """The cheaper of the two."""
    if isinstance(couplings, HebbianCouplings) and couplings.low_rank:
        return ThroughPatterns(couplings, spins)
    return ThroughMatrix(couplings, spins)
