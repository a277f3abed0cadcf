"""Measuring states against patterns."""

import math

import torch
from torch import Tensor

from ._checks import Data, as_tensor
from ._encoding import guess_encoding, to_signs
from ._patterns import pattern_axes


def overlap(a: Data, b: Data, *, ndim: int | None = None) -> Tensor:
    """The mean of aᵢbᵢ over a pattern's units in ±1 terms: 1 if equal, −1 if inverse, near 0 if unrelated.

    ``a`` and ``b`` are ±1, 0/1 or bool, and broadcast. Two batches are compared item by item, and an
    argument with fewer axes than the other is one pattern. For anything else, ``ndim`` says how many
    axes a pattern has: ``overlap(a[:, None], b, ndim=1)`` compares every pair.

    >>> overlap([[1, 1, 1, 1], [1, 1, 1, -1]], [1, 1, 1, 1])
    tensor([1.0000, 0.5000])
    """
    a, b = _signs("a", a), _signs("b", b)
    if ndim is None and a.ndim != b.ndim:
        ndim = min(a.ndim, b.ndim)
    try:
        agree = a * b.to(a.device)
    except RuntimeError:
        raise ValueError(
            f"shapes {tuple(a.shape)} and {tuple(b.shape)} do not broadcast; compare two batches of the "
            "same shape, or a batch with one pattern"
        ) from None
    ndim = pattern_axes(agree, ndim)
    return agree.flatten(-ndim).sum(-1, dtype=torch.int32) / math.prod(agree.shape[-ndim:])


def _signs(name: str, data: Data) -> Tensor:
    values = as_tensor(name, data)
    return to_signs(name, values, guess_encoding(values))
