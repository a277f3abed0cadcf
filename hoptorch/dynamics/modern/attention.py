"""The step that modern Hopfield memories and layers share: scores, a separation, and a weighted sum."""

import torch
from torch import Tensor
from torch.nn import functional

from ...functional.separations import separate
from ..exact import matmul


def attend(
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    *,
    scale: float,
    bias: Tensor | None = None,
    causal: bool = False,
    separation: str = "softmax",
    dropout: float = 0.0,
    need_weights: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """``separate(scale · queries keysᵀ + bias) @ values``, and the weights. Axes: batch, head, item, unit.

    Softmax without the weights is fused, and never holds the scores. ``causal`` replaces ``bias``.
    """
    if separation == "softmax" and not need_weights:
        fused = functional.scaled_dot_product_attention(
            queries, keys, values, bias, dropout, causal, scale=scale
        )
        return fused, None
    scores = (queries * scale) @ keys.mT
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))  # a large mask overflows float16
    if causal:
        bias = causal_bias(scores, *scores.shape[-2:])
    weights = functional.dropout(separate(scores if bias is None else scores + bias, separation), dropout)
    weights = weights.to(values.dtype)
    return weights @ values, weights


def attend_alone(queries: Tensor, keys: Tensor, values: Tensor, scale: float, bias: Tensor | None) -> Tensor:
    """Softmax attention between matrices, in the precision of their dtype. ``bias`` has one for each key.

    Fused attention gives a GPU's cores a few dozen queries each, so with one head most would stand idle.
    Plain products fill them, at the price of holding the scores.
    """
    if not queries.is_cpu:
        scores = matmul(queries * scale, keys.T, queries.dtype)
        return matmul((scores if bias is None else scores.add_(bias)).softmax(1), values, queries.dtype)
    parts = (part[None, None] for part in (queries, keys, values))
    with torch.autocast("cpu", enabled=False):
        return attend(*parts, scale=scale, bias=None if bias is None else bias.view(1, 1, 1, -1))[0][0, 0]


def causal_bias(like: Tensor, queries: int, keys: int) -> Tensor:
    """−inf wherever a key comes after the query."""
    return like.new_full((queries, keys), -torch.inf).triu(1)
