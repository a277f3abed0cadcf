"""The step that modern Hopfield memories and layers share: scores, a separation, and a weighted sum."""

import entmax
import torch
from torch import Tensor
from torch.nn import functional

SEPARATIONS = ("softmax", "sparsemax", "entmax15", "max")


def separate(scores: Tensor, separation: str) -> Tensor:
    """Weights that sum to 1 along the last axis. A score of −inf gets none; one score must be finite."""
    if separation == "softmax":
        return scores.softmax(-1)
    if not scores.numel():
        return scores
    if separation == "max":  # the first among equals
        return torch.zeros_like(scores).scatter(-1, scores.argmax(-1, keepdim=True), 1)
    # Nothing more than 2 below the top gets weight. Cutting the rest off keeps −inf out of the running sums.
    near = (scores - scores.detach().amax(-1, keepdim=True)).clamp(min=-3)
    if not torch.compiler.is_compiling():
        return getattr(entmax, separation)(near, dim=-1)
    # torch.compile cannot trace entmax's autograd functions. Call it opaquely, and add its Jacobian.
    weights, nudge = _opaque_entmax(near.detach(), separation), near - near.detach()
    slopes = weights.sign() if separation == "sparsemax" else weights.sqrt()
    return weights + slopes * (nudge - (slopes * nudge).sum(-1, keepdim=True) / slopes.sum(-1, keepdim=True))


@torch.library.custom_op("hoptorch::entmax", mutates_args=())
def _opaque_entmax(scores: Tensor, separation: str) -> Tensor:
    return getattr(entmax, separation)(scores, dim=-1).contiguous()


@_opaque_entmax.register_fake
def _(scores: Tensor, separation: str) -> Tensor:
    return scores.new_empty(scores.shape)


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
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))  # a large mask overflows float16
    if causal:
        bias = causal_bias(scores, *scores.shape[-2:])
    weights = functional.dropout(separate(scores if bias is None else scores + bias, separation), dropout)
    weights = weights.to(values.dtype)
    return weights @ values, weights


def causal_bias(like: Tensor, queries: int, keys: int) -> Tensor:
    """−inf wherever a key comes after the query."""
    return like.new_full((queries, keys), -torch.inf).triu(1)
