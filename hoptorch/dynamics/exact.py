"""Matrix products of whole numbers that stay exact whatever torch's precision settings are."""

import torch
from torch import Tensor

from .._resources import chunks
from .._tracing import recording

_TILE = 1 << 22


def safe_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """``dtype``, or float64 if torch has been allowed to round float32 products to TF32 or bfloat16."""
    backend = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}.get(device.type)
    if dtype != torch.float32 or backend is None:
        return dtype
    if recording():  # the settings may differ by the time that the graph runs
        return torch.float64
    return dtype if backend.matmul.fp32_precision in ("none", "ieee") else torch.float64


def matmul(a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
    """``a @ b`` in the full precision of ``dtype``, under autocast and TF32 too."""
    work = safe_dtype(dtype, a.device)
    with torch.autocast(a.device.type, enabled=False):
        return (a.to(work) @ b.to(work)).to(dtype)


def project(states: Tensor, patterns: Tensor, dtype: torch.dtype) -> Tensor:
    """``states @ patterns.T``, without a float copy of all the int8 patterns."""
    tiles = chunks(patterns.shape[0], patterns.shape[1], _TILE)
    parts = [matmul(states, patterns[tile].T, dtype) for tile in tiles]
    return parts[0] if len(parts) == 1 else torch.cat([matmul(states, patterns[:0].T, dtype), *parts], 1)


def combine(weights: Tensor, patterns: Tensor, dtype: torch.dtype) -> Tensor:
    """``weights @ patterns``, likewise."""
    tiles = chunks(patterns.shape[1], patterns.shape[0], _TILE)
    parts = [matmul(weights, patterns[:, tile], dtype) for tile in tiles]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
