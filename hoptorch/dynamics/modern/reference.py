"""A modern Hopfield memory's dynamics: a similarity to each pattern, then a separation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, threshold

from ..._utils.devices import evenly_spaced, widest_float
from ..._utils.tracing import is_tracing, maybe_any, needs_grad
from ...functional.separations import separate, soft_maximum
from ...functional.similarities import Keys
from ..loop import Continuous
from .attention import attend_alone
from .index import Index

BETA_SAMPLE = 512
_SHARPNESS = 100
_PLACES = 64  # on a shortlist


def blanks(states: Tensor) -> Tensor | None:
    """Where ``states`` are NaN, or None if it is known that they never are."""
    blank = states.isnan()
    return blank if maybe_any(blank) else None


def spread(patterns: Tensor, present: Tensor | None = None) -> Tensor:
    """The range of the data, which tolerances are a share of."""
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

    streams = True

    def __init__(
        self, index: Index, beta: float | Tensor, separation: str, tolerance: float | Tensor
    ) -> None:
        super().__init__(self._step, tolerance)
        self.index, self.beta, self.separation = index, beta, separation
        self._crowded = False  # β has proved so low that shortlists are a waste of time

    @property
    def keys(self) -> Keys:
        return self.index.keys

    def weights(self, states: Tensor, blank: Tensor | None = None) -> Tensor:
        with torch.autocast(states.device.type, enabled=False):
            return separate(self.beta * self.keys.scores(states, blank), self.separation)

    def mix(self, states: Tensor, values: Tensor, blank: Tensor | None = None) -> Tensor:
        """``weights(states) @ values``."""
        if blank is not None:
            return torch.cat([self._mix_all(states[p], values, blank[p]) for p in self.index.parts(states)])
        return self._mix_near(states, values, lambda rows: self._mix_all(rows, values))

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        blank = blanks(states)
        return (
            states
            if blank is None
            else torch.where(blank, self.mix(states, self.keys.patterns, blank), states)
        )

    def _step(self, states: Tensor) -> Tensor:
        return self._mix_near(states, None, self._step_by_all)

    def _mix_near(self, states: Tensor, values: Tensor | None, by_all: Callable[[Tensor], Tensor]) -> Tensor:
        """Sum the few ``values``, or patterns, that have weight; ``by_all`` for a state that has many."""

        def in_parts(rows: Tensor) -> Tensor:
            return torch.cat([by_all(rows[part]) for part in self.index.parts(rows)])

        if is_tracing() or self._crowded or needs_grad(states, states if values is None else values):
            return in_parts(states)
        places = 1 if self.separation == "max" else _PLACES
        listed = self.index.shortlist(states, places, self._reach(states.dtype) / float(self.beta))
        if listed is None:
            return in_parts(states)
        weights = separate((self.beta * listed.scores).to(states.dtype), self.separation)[listed.filled]
        counts = listed.filled.sum(1)
        mixed = embedding_bag(
            listed.members[listed.filled],
            self.index.patterns if values is None else values,
            counts.cumsum(0) - counts,
            mode="sum",
            per_sample_weights=weights,
        )
        crowded = counts == _PLACES
        if crowded.any():
            mixed[crowded], self._crowded = in_parts(states[crowded]), 2 * int(crowded.sum()) > len(states)
        return mixed

    def _reach(self, dtype: torch.dtype) -> float:
        """How far below the top a score has no weight; under softmax, even with all the others beside it."""
        if self.separation == "softmax":
            return math.log(len(self.index) / torch.finfo(dtype).eps)
        return {"max": 0, "sparsemax": 1, "entmax15": 2}[self.separation]

    def _mix_all(self, states: Tensor, values: Tensor, blank: Tensor | None = None) -> Tensor:
        weights = threshold(self.weights(states, blank), 1e-30, 0)  # denormals are very slow
        with torch.autocast(states.device.type, enabled=False):
            return weights @ values

    def _step_by_all(self, states: Tensor) -> Tensor:
        keys = self.keys
        if keys.similarity == "manhattan" or self.separation != "softmax" or is_tracing():
            return self._mix_all(states, keys.patterns)
        bias = -self.beta / 2 * keys.squares if keys.similarity == "euclidean" else None
        return attend_alone(keys.query(states), keys.keys, keys.patterns, float(self.beta), bias)

    def energy(self, states: Tensor) -> Tensor:
        """What each step lowers, because it minimises a bound that touches at the present state."""
        with torch.autocast(states.device.type, enabled=False):
            scores = self.beta * self.keys.scores(states)
        norms = torch.linalg.vector_norm(self.keys.patterns, dim=1)
        if self.keys.similarity == "cosine" and self.separation == "softmax":
            scores = scores + norms.clamp(min=1e-30).log()  # a pattern turns the state as hard as it is long
        evenly = (
            torch.zeros_like(norms) if self.keys.present is None else self.keys.present.to(norms.dtype).log()
        )
        level = soft_maximum(evenly, self.separation)
        energy = (level - soft_maximum(scores, self.separation)) / self.beta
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
