"""What differs between devices: free memory, float types, chunk sizes and random numbers."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .ram import refusal, require_ram

_FITS_ANY_CARD = 1 << 28


def require_memory(size: float, device: torch.device, what: str, alternative: str) -> None:
    """Refuse at once, and not after minutes of swapping, work that needs ``size`` bytes and cannot fit."""
    if device.type == "cuda" and size >= _FITS_ANY_CARD:
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
        if size > free:
            raise refusal(what, size, free, f"on {device}", alternative)
    elif device.type not in ("cuda", "meta"):
        require_ram(size, what, alternative)


def widest_float(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which lack it."""
    return torch.float32 if device.type == "mps" else torch.float64


def float64_device(device: torch.device) -> torch.device:
    """Where float64 work for ``device`` is done."""
    return device if widest_float(device) == torch.float64 else torch.device("cpu")


def chunks(count: int, width: int, budget: int) -> Iterator[slice]:
    """Slices over ``count`` rows of ``width`` entries, each of about ``budget`` entries (a row at least)."""
    rows = max(1, budget // max(1, width))
    return (slice(start, min(start + rows, count)) for start in range(0, count, rows))


def spaced(count: int, most: int) -> Tensor:
    """At most ``most`` evenly spaced indices below ``count``: a sample that involves no chance."""
    most = min(count, most)
    return torch.arange(most, device="cpu") * count // max(most, 1)


def generator_device(generator: torch.Generator | None) -> torch.device:
    """Where to draw: a generator belongs to one device, and the global one that is used is the CPU's."""
    if generator is None:
        return torch.device("cpu")
    if not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be like torch.Generator().manual_seed(0), got {generator!r}")
    return generator.device


def uniform(shape: tuple[int, ...], generator: torch.Generator | None, device: torch.device) -> Tensor:
    """float32 numbers in [0, 1), drawn where the generator lives and then moved to ``device``."""
    source = device if generator is None else generator_device(generator)
    return torch.rand(shape, generator=generator, device=source, dtype=torch.float32).to(device)


def draw_seed(generator: torch.Generator | None) -> int:
    """One draw that seeds a private stream, so that a call uses the same amount of ``generator`` always."""
    return int(torch.randint(1 << 62, (), generator=generator, device=generator_device(generator)))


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
