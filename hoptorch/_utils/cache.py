"""What is worked out from a module's tensors, kept for only as long as they hold the same values.

Tools write to buffers by routes that leave no mark (``.data``, NumPy views, collectives, fused optimisers),
so neither identity nor torch's version counter will do. Each use reads the values again: a CPU hashes
them, and any other device compares them with a copy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
import xxhash
from torch import Tensor

Made = TypeVar("Made")
_IN_NUMPY = (torch.int8, torch.float32, torch.float64)


def digest(tensor: Tensor) -> int:
    """A 128-bit hash of the bytes of ``tensor``."""
    if not tensor.numel():
        return 0
    if tensor.is_cpu and tensor.dtype in _IN_NUMPY and tensor.is_contiguous():  # a few microseconds quicker
        return xxhash.xxh3_128_intdigest(tensor.detach().numpy().data)
    octets = tensor.detach().cpu().contiguous().view(-1).as_strided((tensor.numel(),), (1,)).view(torch.uint8)
    return xxhash.xxh3_128_intdigest(octets.numpy().data)


class Cache(dict[str, Any]):
    """Things made from one set of values."""

    def keep(self, name: str, make: Callable[[], Made], key: object = None) -> Made:
        """``make()``, made again only if ``key`` changes. It is fit for autograd, whatever the mode."""
        entry = self.get(name)
        if entry is None or entry[0] != key:
            with torch.inference_mode(False), torch.no_grad():
                entry = self[name] = (key, make())
        return entry[1]


class _Seen(NamedTuple):
    marks: list[tuple]
    copies: list[Tensor]
    cache: Cache


class Derived:
    """Hands out the cache for the values that some tensors hold now. A copy or a pickle starts empty."""

    def __init__(self) -> None:
        self._seen: _Seen | None = None

    def __reduce__(self) -> tuple:
        return Derived, ()

    def of(self, *sources: Tensor) -> Cache:
        marks = [(x.data_ptr(), x.shape, x.dtype, x.device, x.is_cpu and digest(x)) for x in sources]
        elsewhere, seen = [x.detach() for x in sources if not x.is_cpu and x.numel()], self._seen
        if seen is None or seen.marks != marks or not all(map(torch.equal, elsewhere, seen.copies)):
            self._seen = seen = _Seen(marks, [x.clone() for x in elsewhere], Cache())
        return seen.cache

    def has(self, name: str) -> bool:
        """Whether the last cache holds ``name``. It may be out of date."""
        return self._seen is not None and name in self._seen.cache
