"""Asynchronous dense recall on the Triton kernel. Synchronous updates stay with torch's matrix products."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.devices import to_device_async
from ..fallback import guarded, trial_probes
from ..triton_launch import flags, launch
from . import triton_kernels as kernels
from .digits import DigitOverlaps
from .tables import AGREE, DISAGREE

_SHAPE = {"UNITS": 16, "TILE": 256, "SPAN": 1024, "num_warps": 8}
_TRIAL_PLACES = 40


class TritonOverlaps(DigitOverlaps):
    def sweep(self, states: Tensor, free: Tensor | None, order: Tensor) -> Tensor:
        by_unit = self.cache.get_or_compute("transposed", self.patterns.T.contiguous)
        weigher, new = self.weigher, states.clone(memory_format=torch.contiguous_format)
        places = self._places(states).int().contiguous()
        mantissas, scales = weigher.factors
        launch(
            kernels.sweep,
            len(new),
            new,
            flags(free, new),
            places,
            torch.empty_like(places),
            torch.empty_like(places, dtype=torch.long),
            by_unit,
            to_device_async(order.contiguous(), new.device),
            mantissas[AGREE],
            mantissas[DISAGREE],
            weigher.exponents,
            scales,
            *by_unit.shape,
            len(order),
            weigher.last,
            **_SHAPE,
        )
        return new


class GuardedOverlaps(TritonOverlaps):
    """``TritonOverlaps`` for as long as it proves right, and then torch."""

    def sweep(self, states: Tensor, free: Tensor | None, order: Tensor) -> Tensor:
        def trial(sweep: Callable[..., Tensor]) -> list[Tensor]:
            probes, some = trial_probes(states.shape[1], 2 * _TRIAL_PLACES, states.device)
            return [sweep(self, probes, some, order[:_TRIAL_PLACES])]

        sweeps = (TritonOverlaps.sweep, DigitOverlaps.sweep)
        return guarded(states.device, "dense", sweeps, trial, lambda sweep: sweep(self, states, free, order))
