"""A modern Hopfield memory's dynamics: a similarity to each pattern, then a separation."""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, scaled_dot_product_attention, threshold

from ..._utils.devices import evenly_spaced, widest_float
from ..._utils.tracing import is_tracing, maybe_any, needs_grad
from ...functional.separations import separate, soft_maximum
from ...functional.similarities import Keys
from ..exact import matmul
from ..loop import Continuous
from .index import Candidates, Index

BETA_SAMPLE = 512
_SHARPNESS = 100
_SHORTLIST_LENGTH = 64


def blanks(states: Tensor) -> Tensor | None:
    """Where ``states`` are NaN, or None if it is known that they never are."""
    blank = states.isnan()
    return blank if maybe_any(blank) else None


def spread(patterns: Tensor, present: Tensor | None = None) -> Tensor:
    """The range of the data, of which ``tolerance`` is a fraction."""
    patterns = (
        patterns.detach()
        if present is None
        else torch.where(present[:, None], patterns, patterns[:1]).detach()
    )
    low, high = patterns.min().float(), patterns.max().float()
    return torch.where(high > low, high - low, torch.where(high == 0, 1, high.abs()))


def sharp_beta(patterns: Tensor, similarity: str, present: Tensor | None = None) -> Tensor:
    """A β at which the two most alike of a sample of distinct patterns are still far apart."""
    places = evenly_spaced(patterns.shape[0], BETA_SAMPLE).to(patterns.device)
    if present is not None:  # the same sample, with its last pattern repeated to make up the number
        count = present.sum().clamp(min=1)
        ranks = torch.arange(places.shape[0], device=patterns.device)
        places = torch.minimum(ranks * count // count.clamp(max=BETA_SAMPLE), count - 1)
    sample = patterns.detach()[places] if is_tracing() else patterns.detach()[places].cpu()
    sample = sample.to(widest_float(sample.device))
    scores = Keys(sample, "euclidean" if similarity == "dot" else similarity).scores(sample)
    gaps = scores.diagonal()[:, None] - scores
    distinct = gaps > torch.maximum(1e-9 * gaps.max(), 1e-14 * scores.abs().max())
    return torch.where(distinct.any(), _SHARPNESS / torch.where(distinct, gaps, gaps.max()).min(), 1)


class Modern(Continuous):
    """z ← Xᵀ separation(β · similarity(z, X)). NaN marks a blank."""

    tiled = True

    def __init__(
        self, index: Index, beta: float | Tensor, separation: str, tolerance: float | Tensor
    ) -> None:
        self.index, self.beta, self.separation, self.tolerance = index, beta, separation, tolerance
        self._skip_shortlists = False  # set once β has proved so low that most of them overflow

    @property
    def keys(self) -> Keys:
        return self.index.keys

    def weights(self, states: Tensor, blank: Tensor | None = None) -> Tensor:
        """``(B, P)``: separation(β · similarity), over the entries that are not ``blank``."""
        with torch.autocast(states.device.type, enabled=False):
            return separate(self.beta * self.keys.scores(states, blank), self.separation)

    def step(self, states: Tensor, values: Tensor | None = None, blank: Tensor | None = None) -> Tensor:
        """``weights(states) @ values``, as in ``functional.retrieve``. The default values are the patterns.

        Where the index can list the few patterns that have any weight, only those are summed.
        """
        shortlist = None if blank is not None else self._shortlist(states, values)
        if shortlist is None:
            return self._step_by_matmul(states, values, blank)
        weights = separate((self.beta * shortlist.scores).to(states.dtype), self.separation)
        counts = shortlist.filled.sum(1)
        result = embedding_bag(
            shortlist.indices[shortlist.filled],
            self.index.patterns if values is None else values,
            counts.cumsum(0) - counts,
            mode="sum",
            per_sample_weights=weights[shortlist.filled],
        )
        overflowed = counts == _SHORTLIST_LENGTH
        if overflowed.any():
            result[overflowed] = self._step_by_matmul(states[overflowed], values, None)
            self._skip_shortlists = 2 * int(overflowed.sum()) > len(states)
        return result

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        blank = blanks(states)
        return states if blank is None else torch.where(blank, self.step(states, blank=blank), states)

    def _shortlist(self, states: Tensor, values: Tensor | None) -> Candidates | None:
        """The patterns that have any weight, if a kernel can list them and no gradient is needed."""
        if is_tracing() or self._skip_shortlists or needs_grad(states, states if values is None else values):
            return None
        if self.separation == "softmax":  # this far below the best, all the patterns together weigh under eps
            cutoff = math.log(len(self.index) / torch.finfo(states.dtype).eps)
        else:
            cutoff = {"max": 0, "sparsemax": 1, "entmax15": 2}[self.separation]
        length = 1 if self.separation == "max" else _SHORTLIST_LENGTH
        return self.index.shortlist(states, length, cutoff / float(self.beta))

    def _step_by_matmul(self, states: Tensor, values: Tensor | None, blank: Tensor | None) -> Tensor:
        """``step`` over all the patterns, for as many states at a time as there is room for scores."""
        is_attention = self.separation == "softmax" and self.index.similarity != "manhattan"
        results = []
        with torch.autocast(states.device.type, enabled=False):
            for part in self.index.parts(states):
                if is_attention and values is None and blank is None and not is_tracing():
                    results.append(self._attend(states[part]))
                else:
                    weights = self.weights(states[part], None if blank is None else blank[part])
                    weights = threshold(weights, 1e-30, 0)  # denormal numbers make a matmul very slow
                    results.append(weights @ (self.keys.patterns if values is None else values))
        return torch.cat(results)

    def _attend(self, states: Tensor) -> Tensor:
        """A softmax step as attention. −½|z − ξ|² is z·ξ − ½|ξ|² plus a term that the softmax ignores."""
        keys, beta, queries = self.keys, float(self.beta), self.keys.query(states)
        bias = -beta / 2 * keys.squares if keys.similarity == "euclidean" else None
        if states.is_cpu:
            q, k, v = (x[None, None] for x in (queries, keys.keys, keys.patterns))  # one batch, one head
            bias = None if bias is None else bias.view(1, 1, 1, -1)
            return scaled_dot_product_attention(q, k, v, bias, scale=beta)[0, 0]
        # With one head, fused attention would leave most of a GPU's cores idle. Plain products fill them.
        scores = matmul(queries * beta, keys.keys.T, queries.dtype)
        return matmul(
            (scores if bias is None else scores.add_(bias)).softmax(1), keys.patterns, queries.dtype
        )

    def energy(self, states: Tensor) -> Tensor:
        """The energy. No step raises it, since a step minimises an upper bound that is tight at the state."""
        with torch.autocast(states.device.type, enabled=False):
            scores = self.beta * self.keys.scores(states)
        norms = torch.linalg.vector_norm(self.keys.patterns, dim=1)
        if self.keys.similarity == "cosine" and self.separation == "softmax":
            scores = scores + norms.clamp(min=1e-30).log()  # a pattern's pull grows with its norm
        uniform_scores = (
            torch.zeros_like(norms) if self.keys.present is None else self.keys.present.to(norms.dtype).log()
        )
        baseline = soft_maximum(uniform_scores, self.separation)
        energy = (baseline - soft_maximum(scores, self.separation)) / self.beta
        if self.keys.similarity == "dot":
            return energy + (states.square().sum(1) + norms.max().square()) / 2
        return energy


def why_no_energy(similarity: str, separation: str) -> str | None:
    """The reason that a pairing has no energy which its update is sure to lower, if it has none."""
    if similarity == "manhattan" and separation != "max":
        return "the update is a weighted mean, but Manhattan distances are lowered by a weighted median"
    if similarity == "cosine" and separation in ("sparsemax", "entmax15"):
        return "the weights ignore the patterns' lengths, but the update does not"
    return None
