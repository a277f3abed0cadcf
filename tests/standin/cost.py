"""A GPU's time, on paper. docs/performance.md describes the model, which may be wrong by a factor of two.

A launch takes the longest of a fixed overhead, its bytes over the bandwidth, and its FLOPs over the rate for
their dtype. A host sync adds a fixed time.
"""

import math
from typing import NamedTuple

from torch import Tensor

LAUNCH_SECONDS = 8e-6
HOST_SYNC_SECONDS = 20e-6


class Rates(NamedTuple):
    """What a GPU sustains: bytes a second, and FLOPs a second for each kind of product."""

    bandwidth: float
    float16: float
    tf32: float
    float32: float
    float64: float


GPUS = {
    "T4": Rates(240e9, 25e12, 4e12, 4e12, 0.2e12),  # it has no TF32, and runs those products as float32
    "A100": Rates(1350e9, 230e12, 110e12, 17e12, 17e12),
}
CAPABILITIES = {"T4": 75, "A100": 80}

# These read only as many entries of their first argument as they return.
_GATHERS = {"index", "index_select", "gather", "embedding", "take"}
# These touch only as many entries of their first argument as their largest other argument has.
_SCATTERS = {
    "index_put_",
    "_index_put_impl_",
    "index_copy_",
    "index_add_",
    "index_fill_",
    "scatter_",
    "scatter_add_",
    "scatter_reduce_",
}
# These do not read their first argument.
_WRITERS = {
    "copy_",
    "fill_",
    "zero_",
    "zeros_like",
    "ones_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_full",
}


class Launch(NamedTuple):
    name: str
    num_bytes: int
    flops: int = 0
    kind: str = "float32"  # the field of `Rates` that its FLOPs run at

    def seconds(self, rates: Rates) -> float:
        return max(LAUNCH_SECONDS, self.num_bytes / rates.bandwidth, self.flops / getattr(rates, self.kind))


def bytes_moved(name, inputs, outputs):
    """Return how many bytes an operator reads and writes."""
    read, written = sum(map(size_in_memory, inputs[1:])), sum(map(size_in_memory, outputs))
    if not inputs or name in _WRITERS:
        return read + written
    if name in _GATHERS:
        return read + 2 * written
    if name.startswith("_embedding_bag"):
        return read + written + inputs[1].numel() * inputs[0][0].nbytes
    if name in _SCATTERS:
        return read + 2 * max((x.numel() for x in inputs[1:]), default=0) * inputs[0].itemsize
    return read + written + size_in_memory(inputs[0])


def size_in_memory(tensor: Tensor) -> int:
    """Return the bytes of ``tensor``, counting a broadcast axis once."""
    sizes = (size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride or not size)
    return math.prod(sizes) * tensor.itemsize
