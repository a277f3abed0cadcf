"""The softmax retrieval step of a modern Hopfield memory, computed as attention."""

import torch
from torch import Tensor
from torch.nn import functional

from ..exact import matmul


def attend_alone(queries: Tensor, keys: Tensor, values: Tensor, scale: float, bias: Tensor | None) -> Tensor:
    """``softmax(scale · queries keysᵀ + bias) @ values`` for matrices, in the precision of their dtype.

    ``bias`` has one value for each key. The CPU uses fused attention, which never stores the scores. On a
    GPU the fused kernel gives each core a few dozen queries, so with a single head most cores would be idle.
    Two plain matmuls use all of them, at the cost of storing the scores.
    """
    if not queries.is_cpu:
        scores = matmul(queries * scale, keys.T, queries.dtype)
        if bias is not None:
            scores.add_(bias)
        return matmul(scores.softmax(1), values, queries.dtype)
    # Fused attention expects a batch axis and a head axis.
    queries, keys, values = queries[None, None], keys[None, None], values[None, None]
    mask = None if bias is None else bias.view(1, 1, 1, -1)
    with torch.autocast("cpu", enabled=False):
        output = functional.scaled_dot_product_attention(queries, keys, values, mask, 0.0, False, scale=scale)
    return output[0, 0]
