"""What differs between a CPU and an accelerator: how much work to do at once, and which floats it holds."""

import torch
from torch import Tensor

from ._resources import widest_float

_ACCELERATOR_BUDGET = 1 << 25


def budget(device: torch.device, on_cpu: int) -> int:
    """How many numbers to work on at once: ``on_cpu`` suits a cache, but a GPU pays for every launch.

    It is the same on every card, so that ranks with different cards cut a batch alike.
    """
    return on_cpu if device.type == "cpu" else max(on_cpu, _ACCELERATOR_BUDGET)


def narrowed(values: Tensor, device: torch.device) -> Tensor:
    """``values``, where they are, in a type that ``device`` can hold."""
    return values.to(widest_float(device)) if values.dtype == torch.float64 else values


def moved(values: Tensor, device: torch.device) -> Tensor:
    """``values`` on ``device``, in a type that it can hold."""
    return narrowed(values, device).to(device)


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Our own ``values`` on ``device``. CUDA need not be waited for, since it takes a copy at once."""
    return values.to(device, non_blocking=device.type == "cuda")
