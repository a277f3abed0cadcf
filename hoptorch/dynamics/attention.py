"""The step that modern Hopfield memories and layers share: scores, a separation, and a weighted sum."""

import torch
from torch import Tensor
from torch.nn import functional

SEPARATIONS = ("softmax", "sparsemax", "entmax15", "max")


def separate(scores: Tensor, separation: str) -> Tensor:
    """Weights that sum to 1 along the last axis. A score of −inf gets none; one score must be finite."""
    if separation == "softmax":
        return scores.softmax(-1)
    if separation == "max":  # the first among equals
        return torch.zeros_like(scores).scatter(-1, scores.argmax(-1, keepdim=True), 1)
    if not scores.numel():
        return scores
    # Nothing more than 2 below the top gets weight. Cutting the rest off keeps −inf out of the running sums.
    wide = scores.to(torch.promote_types(scores.dtype, torch.float32))
    near = (wide - wide.detach().amax(-1, keepdim=True)).clamp(min=-3)
    import entmax

    return getattr(entmax, separation)(near, dim=-1).to(scores.dtype)


def soft_maximum(scores: Tensor, separation: str) -> Tensor:
    """The convex function whose gradient is the separation: p·scores plus the matching entropy of p."""
    if separation == "softmax":
        return scores.logsumexp(-1)
    weights = separate(scores.detach(), separation)
    power = 1.5 if separation == "entmax15" else 2  # for "max", the entropy is zero under any power
    return (weights * scores).sum(-1) + (1 - weights.pow(power).sum(-1)) / (power * (power - 1))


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
    if causal:
        bias = causal_bias(scores)
    weights = functional.dropout(separate(scores if bias is None else scores + bias, separation), dropout)
    return weights @ values, weights


def causal_bias(scores: Tensor) -> Tensor:
    """−inf wherever a key comes after the query."""
    return scores.new_full(scores.shape[-2:], -torch.inf).triu(1)
