"""Measuring states against patterns."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ._checks import Data, as_tensor, leading_axes, number
from ._encoding import guess_encoding, to_signs
from ._patterns import pattern_axes
from ._resources import chunks
from .dynamics.exact import matmul
from .dynamics.overlap.nearest import nearest

KINDS = ("stored", "inverse", "mixture", "other")
_CANDIDATES = 16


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


@dataclass(frozen=True)
class Identity:
    """What each state is.

    Attributes:
        kind: a NumPy array of ``"stored"``, ``"inverse"``, ``"mixture"`` or ``"other"``.
        index: the pattern that is nearest, itself or by its inverse.
        overlap: the overlap with that pattern, negative if its inverse is the nearer.
        parts: ``(..., 3)``; the patterns in a mixture in rising order, and −1 for any other kind.
    """

    kind: np.ndarray
    index: Tensor
    overlap: Tensor
    parts: Tensor


def identify(states: Data, patterns: Data, *, tolerance: float = 0.0) -> Identity:
    """Tell whether each state is one of the ``patterns``, the inverse of one, a mixture, or none of these.

    A mixture is sign(±ξ₁ ± ξ₂ ± ξ₃), the commonest false memory of Hebb's rule. Its parts are sought
    among the 16 patterns nearest to the state.

    Args:
        states: ``(..., *shape)``, as ±1, 0/1 or bool.
        patterns: ``(count, *shape)``.
        tolerance: the share of units that may be wrong in a match.

    >>> identify([[1, 1, -1], [-1, -1, 1], [1, 1, 1]], [[1, 1, -1]]).kind.tolist()
    ['stored', 'inverse', 'other']
    """
    signs, stored = _signs("states", states), _signs("patterns", patterns)
    if stored.ndim < 2 or not stored.numel():
        raise ValueError(f"patterns must be (count, *shape) with at least one, got {tuple(stored.shape)}")
    leading = leading_axes("states", signs, tuple(stored.shape[1:]))
    stored = stored.flatten(1).to(signs.device)
    count, size = stored.shape
    signs = signs.reshape(-1, size)
    allowed = number("tolerance", tolerance, 0, 0.5, closed=True) * size
    index = signs.new_zeros(len(signs), dtype=torch.long)
    best, parts = torch.zeros_like(index), index.new_full((len(signs), 3), -1)
    prepared: dict[str, object] = {}
    for part in chunks(len(signs), 2 * _CANDIDATES * size, 1 << 25):
        near, sums = _strongest(signs[part], stored, 1, prepared)
        index[part], best[part] = near[:, 0], sums[:, 0]
        rest = (size - best[part].abs() > 2 * allowed).nonzero()[:, 0]
        if count >= 3 and len(rest):
            near, sums = _strongest(signs[part][rest], stored, min(_CANDIDATES, count), prepared)
            parts[part.start + rest] = _mixtures(signs[part][rest], stored, near, sums, allowed)
    matched = size - best.abs() <= 2 * allowed
    codes = torch.where(matched, (best < 0).long(), torch.where(parts[:, 0] >= 0, 2, 3))
    kind = np.array(KINDS)[codes.cpu().numpy()].reshape(leading)
    return Identity(kind, index.view(leading), (best / size).view(leading), parts.view(*leading, 3))


def _strongest(states: Tensor, stored: Tensor, k: int, prepared: dict[str, object]) -> tuple[Tensor, Tensor]:
    """The ``k`` patterns with the largest |ξ·s|, and those sums. A pattern wins a tie with an inverse."""
    size = states.shape[1]
    (own, near), (inverse, far) = (nearest(signs, stored, k, prepared) for signs in (states, -states))
    sums = torch.cat([size - 2 * near, 2 * far - size], 1)
    strengths = torch.cat([sums[:, :k], (-sums[:, k:]).masked_fill(sums[:, k:] == 0, -1)], 1)
    order = strengths.sort(dim=1, descending=True, stable=True).indices[:, :k]
    return torch.cat([own, inverse], 1).gather(1, order), sums.gather(1, order)


def _mixtures(states: Tensor, stored: Tensor, near: Tensor, sums: Tensor, allowed: float) -> Tensor:
    """A state is the majority of three patterns just when no two of them disagree with it at one unit."""
    facing = torch.where(sums < 0, -1, 1).to(torch.int8)
    against = (stored[near] * facing[..., None] * states[:, None]).clamp_(max=0).neg_().float()
    shared = matmul(against, against.mT, torch.float32)
    triples = torch.combinations(torch.arange(near.shape[1], device=near.device), 3)
    a, b, c = triples.T
    chosen = triples[(shared[:, a, b] + shared[:, a, c] + shared[:, b, c]).argmin(1)]
    rows = torch.arange(len(chosen), device=near.device)[:, None]
    wrong = (against[rows, chosen].sum(1) >= 2).sum(1, keepdim=True)
    return torch.where(wrong <= allowed, near.gather(1, chosen).sort().values, -1)


def _signs(name: str, data: Data) -> Tensor:
    values = as_tensor(name, data)
    return to_signs(name, values, guess_encoding(values))
