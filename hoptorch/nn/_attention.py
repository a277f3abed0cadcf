"""Attention as retrieval from a modern Hopfield network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._checks import Device, choice, flag, integer, number
from ..dynamics.continuous.attention import SEPARATIONS, attend
from ._masks import merge_masks


class HopfieldAttention(nn.Module):
    """Multi-head attention in which each query first settles among the keys, q ← separation(β q Kᵀ) K.

    It is called like ``nn.MultiheadAttention(batch_first=True)``. With one step and softmax it loads that
    module's ``state_dict`` and gives its outputs. A query whose keys are all masked retrieves zeros.

    Args:
        embed_dim, num_heads, dropout, bias, kdim, vdim: as for ``nn.MultiheadAttention``.
        beta: one value, or one for each head. By default 1 / √(embed_dim / num_heads).
        learn_beta: train β for each head, as the parameter ``log_beta``.
        steps: how many retrievals. The last reads the values, and those before it read the keys.
        tolerance: hold a query still once a step would move it by no more than this. Each stops alone.
        separation: ``"softmax"``, ``"sparsemax"``, ``"entmax15"``, or ``"max"``, which trains only values.
        layer_norm: normalise queries, keys and values before they are projected.

    >>> x = torch.randn(2, 5, 16)
    >>> output, weights = HopfieldAttention(16, 4, steps=3)(x, x, x)
    >>> output.shape, weights.shape
    (torch.Size([2, 5, 16]), torch.Size([2, 5, 5]))
    """

    batch_first = True
    _qkv_same_embed_dim = False  # torch's Transformer layers take this to mean "call me, do not fuse me"
    _betas: Tensor | None

    def __init__(
        self,
        embed_dim: int,
        num_heads: int = 1,
        *,
        beta: float | Sequence[float] | Tensor | None = None,
        learn_beta: bool = False,
        steps: int = 1,
        tolerance: float | None = None,
        separation: str = "softmax",
        dropout: float = 0.0,
        bias: bool = True,
        kdim: int | None = None,
        vdim: int | None = None,
        layer_norm: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.embed_dim, self.num_heads = integer("embed_dim", embed_dim), integer("num_heads", num_heads)
        if embed_dim % num_heads:
            raise ValueError(f"embed_dim ({embed_dim}) must be a multiple of num_heads ({num_heads})")
        self.head_dim = embed_dim // num_heads
        self.kdim = integer("kdim", embed_dim if kdim is None else kdim)
        self.vdim = integer("vdim", embed_dim if vdim is None else vdim)
        self.steps = integer("steps", steps)
        self.tolerance = None if tolerance is None else number("tolerance", tolerance, closed=True)
        self.separation = choice("separation", separation, SEPARATIONS)
        self.dropout = number("dropout", dropout, 0, 1, closed=True)

        def projection(rows: int, columns: int, wanted: bool) -> nn.Parameter | None:
            weight = torch.empty(rows if wanted else 0, columns, device=device, dtype=dtype)
            return nn.Parameter(nn.init.xavier_uniform_(weight)) if wanted else None

        sizes = (embed_dim, self.kdim, self.vdim)
        packed = len(set(sizes)) == 1
        self.in_proj_weight = projection(3 * embed_dim, embed_dim, packed)
        self.q_proj_weight, self.k_proj_weight, self.v_proj_weight = (
            projection(embed_dim, n, not packed) for n in sizes
        )
        self.out_proj = nn.Linear(embed_dim, embed_dim, flag("bias", bias), device, dtype)
        self.in_proj_bias = nn.Parameter(self.out_proj.weight.new_zeros(3 * embed_dim)) if bias else None
        if bias:
            nn.init.zeros_(self.out_proj.bias)
        norms = [nn.LayerNorm(size, device=device, dtype=dtype) for size in sizes]
        self.norms = nn.ModuleList(norms if flag("layer_norm", layer_norm) else [])

        betas = self._as_betas(beta)
        each = self.out_proj.weight.new_tensor(betas)
        self.log_beta = nn.Parameter(each.log()) if flag("learn_beta", learn_beta) else None
        shared = not learn_beta and len(set(betas)) == 1
        self._scale = betas[0] if shared else 1.0  # one β goes into the fused kernel for nothing
        self.register_buffer("_betas", None if shared or learn_beta else each, persistent=False)

    @property
    def beta(self) -> Tensor:
        """β for each head."""
        each = self._each_beta()
        return self.out_proj.weight.new_full((self.num_heads,), self._scale) if each is None else each

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """The output, and the last step's weights if they are needed. ``is_causal`` needs no mask."""
        options = (need_weights, attn_mask, average_attn_weights, is_causal)
        if query.is_nested:  # as nn.TransformerEncoder hands over a padded batch in eval mode
            lengths, (padded, padding) = [len(row) for row in query.unbind()], _pad(key)
            output, weights = self.forward(_pad(query)[0], padded, _pad(value)[0], padding, *options)
            rows = [row[:length] for row, length in zip(output, lengths, strict=True)]
            return torch.nested.as_nested_tensor(rows, layout=query.layout), weights
        self._check(query, key, value)
        if query.ndim == 2:
            padding = None if key_padding_mask is None else key_padding_mask[None]  # type: ignore[assignment]
            output, weights = self.forward(query[None], key[None], value[None], padding, *options)
            return output[0], None if weights is None else weights[0]

        queries, keys, values = self._project(query, key, value)
        bias, blind = merge_masks(queries, key.shape[1], key_padding_mask, attn_mask, is_causal)
        each = self._each_beta()

        def retrieve(queries: Tensor, source: Tensor, last: bool) -> tuple[Tensor, Tensor | None]:
            return attend(
                queries if each is None else queries * each.to(queries.dtype)[:, None, None],
                keys,
                source,
                scale=self._scale,
                bias=bias,
                causal=is_causal and bias is None,
                separation=self.separation,
                dropout=self.dropout if last and self.training else 0.0,
                need_weights=last and need_weights,
            )

        for _ in range(self.steps - 1):
            moved = retrieve(queries, keys, False)[0]
            if self.tolerance is not None:
                still = (moved - queries).abs().amax(-1, keepdim=True) <= self.tolerance
                moved = torch.where(still, queries, moved)
            queries = moved
        output, weights = retrieve(queries, values, True)
        output = output if blind is None else output.masked_fill(blind, 0)
        output = self.out_proj(output.transpose(1, 2).flatten(2))
        if not need_weights or weights is None:
            return output, None
        weights = weights if blind is None else weights.masked_fill(blind, 0)
        return output, weights.mean(1) if average_attn_weights else weights

    def extra_repr(self) -> str:
        return f"{self.embed_dim}, {self.num_heads}, steps={self.steps}, separation={self.separation!r}"

    def _as_betas(self, beta: float | Sequence[float] | Tensor | None) -> list[float]:
        given = beta.tolist() if isinstance(beta, Tensor) else self.head_dim**-0.5 if beta is None else beta
        betas = list(given) if isinstance(given, Sequence) else [given] * self.num_heads
        if len(betas) != self.num_heads:
            raise ValueError(
                f"beta has {len(betas)} values for {self.num_heads} heads; give one, or one each"
            )
        return [number("beta", value) for value in betas]

    def _each_beta(self) -> Tensor | None:
        return self._betas if self.log_beta is None else self.log_beta.exp()

    def _check(self, query: Tensor, key: Tensor, value: Tensor) -> None:
        if not (
            query.ndim in (2, 3)
            and query.ndim == key.ndim == value.ndim
            and (query.shape[-1], key.shape[-1], value.shape[-1]) == (self.embed_dim, self.kdim, self.vdim)
            and query.shape[:-2] == key.shape[:-2]
            and key.shape[:-1] == value.shape[:-1]
        ):
            raise ValueError(
                f"query, key and value have shapes {tuple(query.shape)}, {tuple(key.shape)} and "
                f"{tuple(value.shape)}; they must be (batch, queries, {self.embed_dim}), "
                f"(batch, items, {self.kdim}) and (batch, items, {self.vdim}), batch first"
            )

    def _project(self, query: Tensor, key: Tensor, value: Tensor) -> list[Tensor]:
        """Queries, keys and values as (batch, heads, items, features)."""
        inputs = [query, key, value]
        if len(self.norms):
            inputs = [norm(x) for norm, x in zip(self.norms, inputs, strict=True)]
        packed, bias = self.in_proj_weight, self.in_proj_bias
        if packed is not None and inputs[0] is inputs[1] and inputs[1] is inputs[2]:
            parts = list(functional.linear(query, packed, bias).chunk(3, -1))
        else:
            apart = (self.q_proj_weight, self.k_proj_weight, self.v_proj_weight)
            weights, biases = (
                apart if packed is None else packed.chunk(3),
                [None] * 3 if bias is None else bias.chunk(3),
            )
            parts = [functional.linear(*each) for each in zip(inputs, weights, biases, strict=True)]  # type: ignore[arg-type]
        return [part.unflatten(-1, (self.num_heads, self.head_dim)).transpose(1, 2) for part in parts]


def _pad(nested: Tensor) -> tuple[Tensor, Tensor]:
    """A nested tensor as a padded one, and its padding mask."""
    padded = torch.nested.to_padded_tensor(nested, 0)
    lengths = torch.tensor([len(row) for row in nested.unbind()], device=nested.device)
    return padded, torch.arange(padded.shape[1], device=nested.device) >= lengths[:, None]
