"""Attention masks, as one bias on the scores."""

import torch
from torch import Tensor


def merge_masks(
    queries: Tensor, num_keys: int, padding: Tensor | None, mask: Tensor | None, causal: bool
) -> tuple[Tensor | None, Tensor | None]:
    """The bias for (batch, heads, items, features) ``queries``, and which of them may see no key at all.

    The bias of those is zero, which keeps the separation finite; the caller then zeroes what they retrieve.
    Causality alone needs no bias.
    """
    batch, heads, length, _ = queries.shape
    biases = []
    if padding is not None:
        if padding.shape != (batch, num_keys):
            raise ValueError(
                f"the padding mask has shape {tuple(padding.shape)}, not (batch, items) = {(batch, num_keys)}"
            )
        biases.append(_as_bias(padding, queries.dtype)[:, None, None])
    if mask is not None:
        if mask.shape not in ((length, num_keys), (batch * heads, length, num_keys)):
            raise ValueError(
                f"attn_mask has shape {tuple(mask.shape)}; give (queries, keys) = {(length, num_keys)}, "
                f"or add a first axis of batch × heads = {batch * heads}"
            )
        leading = (1, 1) if mask.ndim == 2 else (batch, heads)
        biases.append(_as_bias(mask, queries.dtype).reshape(*leading, length, num_keys))
    if not biases:
        return None, None
    if causal:
        biases.append(causal_bias(queries, length, num_keys))
    bias = sum(biases[1:], biases[0])
    blind = bias.isneginf().all(-1, keepdim=True)
    return bias.masked_fill(blind, 0), blind


def causal_bias(like: Tensor, queries: int, keys: int) -> Tensor:
    """−inf wherever a key comes after the query."""
    return like.new_full((queries, keys), -torch.inf).triu(1)


def _as_bias(mask: Tensor, dtype: torch.dtype) -> Tensor:
    if mask.dtype == torch.bool:
        return torch.zeros_like(mask, dtype=dtype).masked_fill(mask, -torch.inf)
    if not mask.is_floating_point():
        raise TypeError(
            f"a mask must be bool (True = ignore) or a float to add to the scores, got {mask.dtype}"
        )
    return mask.to(dtype)
