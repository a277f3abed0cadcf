"""The step that modern Hopfield memories and layers share: scores, a separation, and a weighted sum."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._separations import SEPARATIONS as SEPARATIONS
from ..._separations import separate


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


def causal_bias(like: Tensor, queries: int, keys: int) -> Tensor:
    """−inf wherever a key comes after the query."""
    return like.new_full((queries, keys), -torch.inf).triu(1)
