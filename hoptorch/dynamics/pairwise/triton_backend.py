"""Asynchronous and greedy recall, and Gibbs sweeps, on the Triton kernels."""

import torch
from torch import Tensor

from ..._utils.devices import to_device_async
from ..fallback import guarded, trial_probes
from ..loop import Outcome
from ..orders import Orders
from ..triton_launch import flags, launch, padded
from . import triton_kernels as kernels
from .couplings import Couplings
from .reference import Compiled, Pairwise, block_fields

_LARGEST = 8192  # units, or places in an order, that one program's registers are asked to hold
_BLOCK = 1024  # places in an order, for one launch of a sweep
_DESCENT = {"SPAN": 2048, "num_warps": 8}


class TritonPairwise(Compiled):
    """A network with a small enough matrix takes one launch for a whole run. Others go sweep by sweep."""

    @staticmethod
    def serves(couplings: Couplings, update: str, orders: Orders) -> bool:
        """Synchronous updates are matrix products, which torch already does best."""
        return update != "sync"

    def run(self, states: Tensor, free: Tensor | None, max_steps: int, trace: bool = False) -> Outcome:
        kind = Compiled if _fits(self.couplings, self.orders) else Pairwise
        return kind.run(self, states, free, max_steps, trace)

    def advance(self, states: Tensor, free: Tensor | None, target: Tensor, step: int) -> Tensor:
        kind = Compiled if _fits(self.couplings, self.orders) else Pairwise
        return kind.advance(self, states, free, target, step)

    def kernel(self, states: Tensor, free: Tensor | None, orders: Tensor, max_steps: int) -> Outcome:
        out = Outcome.at_start(torch.empty_like(states, memory_format=torch.contiguous_format))
        launch(
            kernels.recall,
            len(states),
            states.contiguous(),
            flags(free, states),
            self.couplings.sums(states).contiguous(),
            self.narrow_counts(),
            self.offset,
            to_device_async(orders, states.device),
            out.state,
            out.converged.view(torch.int8),
            out.steps,
            states.shape[1],
            orders.shape[1],
            len(orders),
            min(max_steps, 2**31 - 1),
            int(self.orders.drawn),
            **self.recall_constants(),
        )
        return out

    def sweep(
        self, states: Tensor, free: Tensor | None, order: Tensor, noise: Tensor | None = None
    ) -> Tensor:
        """Matrix products give each block's sums for all the probes, and one launch settles the block."""
        spins = states.T.clone(memory_format=torch.contiguous_format)
        source, constants = block_fields(self.couplings, spins), self.sweep_constants(order)
        order = to_device_async(order.contiguous(), states.device)
        offsets = self._offsets(states, free, order, noise)
        for units, block_offsets in zip(order.split(_BLOCK), offsets.split(_BLOCK), strict=True):
            old = spins.index_select(0, units)
            sums, within = source.block(units, old)
            new, change = torch.empty_like(old), torch.empty_like(old, dtype=torch.float32)
            tensors = (old, sums.contiguous(), within.contiguous(), block_offsets, units, new, change)
            launch(kernels.settle, len(states), *tensors, *old.shape, **constants)
            source.moved(change)
            spins.index_copy_(0, units, new)
        return spins.T.contiguous()

    def greedy_sweep(self, states: Tensor, free: Tensor | None) -> Tensor:
        new, rows = states.clone(memory_format=torch.contiguous_format), self.greedy_rows()
        tensors = (new, flags(free, new), self.couplings.sums(states).contiguous(), rows, self.offset)
        constants = {"HEBBIAN": self.couplings.matrix_free, "TIE_UP": self.tie == "positive"}
        launch(kernels.descend, len(new), *tensors, *rows.shape, self.orders.length, **constants, **_DESCENT)
        return new

    def greedy_rows(self) -> Tensor:
        patterns = self.couplings.patterns
        return (
            patterns.contiguous()
            if patterns is not None and self.couplings.matrix_free
            else self.narrow_counts()
        )

    def recall_constants(self) -> dict[str, object]:
        mode = "greedy" if self.update == "greedy" else "sequential" if self.orders.sequential else "ordered"
        units = padded(self.couplings.size)
        places = padded(self.orders.length) if mode == "ordered" else units
        shape = {"UNITS": units, "PLACES": places, "num_warps": _warps(max(units, places))}
        return {"MODE": mode, "TIE_UP": self.tie == "positive", **shape}

    def sweep_constants(self, order: Tensor) -> dict[str, object]:
        places = padded(min(len(order), _BLOCK))
        return {"TIE_UP": self.tie == "positive", "PLACES": places, "num_warps": _warps(places)}

    def narrow_counts(self) -> Tensor:
        """The counts in the narrowest type that holds them, since reading a row is what a flip costs."""
        largest = self.couplings.largest
        dtype = torch.int8 if largest < 2**7 else torch.int16 if largest < 2**15 else self.couplings.dtype
        return self.couplings.cache.get_or_compute(
            "triton", lambda: self.couplings.counts.to(dtype).contiguous()
        )

    def _offsets(self, states: Tensor, free: Tensor | None, order: Tensor, noise: Tensor | None) -> Tensor:
        """What is added to the sum at each (place, probe). An infinity holds a clamped unit still."""
        offsets = self.offset[order] if noise is None else self.offset[order] + noise
        if free is not None:
            offsets = torch.where(free[:, order], offsets, states[:, order].to(offsets.dtype) * torch.inf)
        return offsets.expand(len(states), -1).T.contiguous()


class GuardedPairwise(Pairwise):
    """``TritonPairwise`` for as long as it proves right, and then the definition."""

    def __init__(self, couplings: Couplings, offset: Tensor, update: str, tie: str, orders: Orders) -> None:
        super().__init__(couplings, offset, update, tie, orders)
        self.fast = TritonPairwise(couplings, offset, update, tie, orders)
        self.runners = (self.fast, Pairwise(couplings, offset, update, tie, orders))

    def run(self, states: Tensor, free: Tensor | None, max_steps: int, trace: bool = False) -> Outcome:
        if not _fits(self.couplings, self.orders):
            return super().run(states, free, max_steps, trace)

        def trial(runner: Pairwise) -> list[Tensor]:
            out = runner.run(*trial_probes(self.couplings.size, self.orders.length, states.device), 2)
            return [out.state, out.converged, out.steps]

        binary = (
            self.couplings.dtype,
            self.fast.narrow_counts().dtype,
            *self.fast.recall_constants().items(),
        )
        return guarded(
            states.device, binary, self.runners, trial, lambda r: r.run(states, free, max_steps, trace)
        )

    def sweep(
        self, states: Tensor, free: Tensor | None, order: Tensor, noise: Tensor | None = None
    ) -> Tensor:
        def trial(runner: Pairwise) -> list[Tensor]:
            block, draws = order[:_BLOCK], torch.Generator().manual_seed(0)
            probes, few = trial_probes(self.couplings.size, len(block), states.device)
            heat = torch.randn((len(probes), len(block)), generator=draws, device="cpu", dtype=torch.float32)
            return [runner.sweep(probes, few, block, (heat * self.couplings.largest).to(states.device))]

        binary = (self.couplings.dtype, *self.fast.sweep_constants(order).items())
        return guarded(
            states.device, binary, self.runners, trial, lambda r: r.sweep(states, free, order, noise)
        )

    def greedy_sweep(self, states: Tensor, free: Tensor | None) -> Tensor:
        def trial(runner: Pairwise) -> list[Tensor]:
            return [
                runner.greedy_sweep(*trial_probes(self.couplings.size, self.couplings.size, states.device))
            ]

        binary = (self.couplings.dtype, self.fast.greedy_rows().dtype, self.couplings.matrix_free, self.tie)
        return guarded(states.device, binary, self.runners, trial, lambda r: r.greedy_sweep(states, free))


def _fits(couplings: Couplings, orders: Orders) -> bool:
    return not couplings.matrix_free and max(couplings.size, orders.length) <= _LARGEST


def _warps(length: int) -> int:
    return min(16, max(1, length // 256))
