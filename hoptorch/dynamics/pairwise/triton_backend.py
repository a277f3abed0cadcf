"""Asynchronous and greedy recall on the Triton kernel."""

import contextlib

import torch
import triton
from torch import Tensor

from ..loop import Outcome
from ..orders import Orders
from . import triton_kernels as kernels
from .couplings import Couplings
from .definition import Compiled

_LARGEST = 8192  # units, or places in an order, that one program's registers are asked to hold


def interpreted() -> bool:
    """Whether the kernel runs in Triton's interpreter, which takes CPU tensors."""
    return not isinstance(kernels.recall, triton.JITFunction)


class TritonPairwise(Compiled):
    @staticmethod
    def serves(couplings: Couplings, update: str, orders: Orders) -> bool:
        """Synchronous updates are matrix products, which torch already does best."""
        return (
            update != "sync" and not couplings.matrix_free and max(couplings.size, orders.length) <= _LARGEST
        )

    def kernel(self, states: Tensor, free: Tensor | None, orders: Tensor, max_steps: int) -> Outcome:
        out = Outcome.at_start(torch.empty_like(states, memory_format=torch.contiguous_format))
        if not len(states):
            return out
        free = torch.ones_like(states, dtype=torch.bool) if free is None else free
        mode = "greedy" if self.update == "greedy" else "sequential" if self.orders.sequential else "ordered"
        units, places = (max(32, triton.next_power_of_2(n)) for n in (states.shape[1], orders.shape[1]))
        with torch.cuda.device(states.device) if states.is_cuda else contextlib.nullcontext():
            kernels.recall[(len(states),)](
                states.contiguous(),
                free.contiguous().view(torch.int8),
                self.couplings.sums(states).contiguous(),
                self._counts(),
                self.offset,
                orders.to(states.device),
                out.state,
                out.converged.view(torch.int8),
                out.steps,
                states.shape[1],
                orders.shape[1],
                len(orders),
                min(max_steps, 2**31 - 1),
                int(self.orders.drawn),
                MODE=mode,
                TIE_UP=self.tie == "positive",
                UNITS=units,
                PLACES=places,
                num_warps=min(16, max(1, units // 256)),
            )
        return out

    def _counts(self) -> Tensor:
        prepared, counts = self.couplings.prepared, self.couplings.counts
        if "triton" not in prepared:
            largest = float(counts.abs().max())
            prepared["triton"] = counts.to(
                torch.int8 if largest < 2**7 else torch.int16 if largest < 2**15 else counts.dtype
            )
        return prepared["triton"]
