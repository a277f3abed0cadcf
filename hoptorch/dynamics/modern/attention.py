"""The softmax retrieval step of a modern Hopfield memory, computed as attention."""

import torch
from torch import Tensor
from torch.nn import functional

from ..exact import matmul


def attend_alone(queries: Tensor, keys: Tensor, values: Tensor, scale: float, bias: Tensor | None) -> Tensor:
    """Softmax attention between matrices, in the precision of their dtype. ``bias`` has one for each key.

    Fused attention gives a GPU's cores a few dozen queries each, so with one head most would stand idle.
    Plain products fill them, at the price of holding the scores.
    """
    if not queries.is_cpu:
        scores = matmul(queries * scale, keys.T, queries.dtype)
        return matmul((scores if bias is None else scores.add_(bias)).softmax(1), values, queries.dtype)
    # Fused attention expects a batch axis and a head axis.
    queries, keys, values = queries[None, None], keys[None, None], values[None, None]
    mask = None if bias is None else bias.view(1, 1, 1, -1)
    with torch.autocast("cpu", enabled=False):
        output = functional.scaled_dot_product_attention(queries, keys, values, mask, 0.0, False, scale=scale)
    return output[0, 0]
