"""Warnings for calls that are valid, but will hardly do what was meant."""

import torch
from torch import Tensor

from .._utils.devices import chunks
from .._utils.reporting import warn

ONCE = {
    "parameter": "a Parameter given to a memory is copied, and will not train; build it with trainable=True",
    "patterns": "store keeps a copy, which no gradient flows back through. To train the patterns, use "
    "trainable=True; to train what made them, use hoptorch.functional; or pass them detached",
    "class numbers": "the values are whole numbers, which lookup averages: between classes 1 and 9 it "
    "finds 5. For classes, pass values=torch.nn.functional.one_hot(labels, num_classes) and take "
    "lookup(probes).argmax(-1); for quantities, pass floats",
}
"""What a memory says only the first time, by topic."""


def are_class_numbers(values: Tensor, count: int) -> bool:
    """Whether ``values`` are a single integer for each of ``count`` patterns."""
    return values.numel() == count > 0 and not values.is_floating_point() and values.dtype != torch.bool


def check_placeholder(probes: Tensor, known: Tensor) -> None:
    """Warn if the unknown units of one of the ``(batch, units)`` probes, two or more, all hold one number."""
    for part in chunks(len(probes), probes.shape[1], 1 << 23):
        rows, mask = probes[part].detach(), known[part].to(probes.device)
        first = rows.gather(1, mask.to(torch.uint8).argmin(1, keepdim=True))
        uniform = ((rows == first) | mask).all(1) & ((~mask).sum(1) > 1)
        if uniform.any():
            warn(
                f"the unknown units of a probe all hold {float(first[uniform][0]):g}, which counts as "
                "evidence; if it is only a placeholder, pass blank=True",
                UserWarning,
            )
            return
