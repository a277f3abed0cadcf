"""A modern Hopfield memory's dynamics: a similarity to each pattern, then a separation."""

import torch
from torch import Tensor

from ..._resources import spaced
from ..._separations import separate, soft_maximum
from .attention import attend
from .graded import Continuous

SIMILARITIES = ("euclidean", "dot", "cosine", "manhattan")
BETA_SAMPLE = 512
_SHARPNESS = 100


class Keys:
    """Real patterns made ready to be compared with states."""

    def __init__(self, patterns: Tensor, similarity: str) -> None:
        self.patterns, self.similarity = patterns, similarity
        self.keys = patterns
        self.spread = spread(patterns)
        if similarity == "euclidean":  # about the mean, so that an offset in the data costs no precision
            self.centre = patterns.mean(0)
            self.keys = patterns - self.centre
        elif similarity == "cosine":
            self.keys = _unit(patterns)
        self.squares = torch.linalg.vector_norm(self.keys, dim=1).square()

    def query(self, states: Tensor) -> Tensor:
        if self.similarity == "euclidean":
            return states - self.centre
        return _unit(states) if self.similarity == "cosine" else states

    def scores(self, states: Tensor) -> Tensor:
        """The similarity of each state to each pattern, over the entries that are not NaN."""
        blank = states.isnan()
        absent = blank.to(states.dtype) if blank.any() else None
        if self.similarity == "manhattan":
            scores = -torch.cdist(states.masked_fill(blank, 0), self.keys, p=1)
            return scores if absent is None else scores + absent @ self.keys.abs().T
        queries = self.query(states.masked_fill(blank, 0)).masked_fill(blank, 0)
        scores = queries @ self.keys.T
        if self.similarity == "dot" or (self.similarity == "cosine" and absent is None):
            return scores
        squares = self.squares if absent is None else (1 - absent) @ self.keys.square().T
        if self.similarity == "cosine":
            return scores / squares.sqrt().clamp(min=1e-12)
        return scores - (squares + queries.square().sum(1, keepdim=True)) / 2


def spread(values: Tensor) -> float:
    """The range of the data, which tolerances are a share of."""
    low, high = map(float, values.aminmax())
    return high - low or abs(high) or 1.0


def sharp_beta(patterns: Tensor, similarity: str) -> float:
    """A β at which the two most alike of a sample of distinct patterns are still far apart."""
    sample = patterns[spaced(len(patterns), BETA_SAMPLE)].cpu().double()
    scores = Keys(sample, "euclidean" if similarity == "dot" else similarity).scores(sample)
    gaps = scores.diagonal()[:, None] - scores
    gaps = gaps[gaps > max(1e-9 * float(gaps.max()), 1e-14 * float(scores.abs().max()))]
    return _SHARPNESS / float(gaps.min()) if len(gaps) else 1.0


class Modern(Continuous):
    """z ← Xᵀ separation(β · similarity(z, X)). NaN marks a blank."""

    def __init__(self, keys: Keys, beta: float, separation: str, tolerance: float) -> None:
        super().__init__(self._step, tolerance * keys.spread)
        self.keys, self.beta, self.separation = keys, beta, separation

    def weights(self, states: Tensor) -> Tensor:
        with torch.autocast(states.device.type, enabled=False):
            return separate(self.beta * self.keys.scores(states), self.separation)

    def mix(self, states: Tensor, values: Tensor) -> Tensor:
        """``weights(states) @ values``."""
        weights = torch.nn.functional.threshold(self.weights(states), 1e-30, 0)  # denormals are very slow
        with torch.autocast(states.device.type, enabled=False):
            return weights @ values

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        blank = states.isnan()
        return torch.where(blank, self.mix(states, self.keys.patterns), states) if blank.any() else states

    def _step(self, states: Tensor) -> Tensor:
        keys = self.keys
        if keys.similarity == "manhattan" or self.separation != "softmax":
            return self.mix(states, keys.patterns)
        bias = (-self.beta / 2 * keys.squares).view(1, 1, 1, -1) if keys.similarity == "euclidean" else None
        parts = (part[None, None] for part in (keys.query(states), keys.keys, keys.patterns))
        with torch.autocast(states.device.type, enabled=False):
            return attend(*parts, scale=self.beta, bias=bias)[0][0, 0]

    def energy(self, states: Tensor) -> Tensor:
        """What each step lowers, because it minimises a bound that touches at the present state."""
        with torch.autocast(states.device.type, enabled=False):
            scores = self.beta * self.keys.scores(states)
        norms = torch.linalg.vector_norm(self.keys.patterns, dim=1)
        if self.keys.similarity == "cosine" and self.separation == "softmax":
            scores = scores + norms.clamp(min=1e-30).log()  # a pattern turns the state as hard as it is long
        level = soft_maximum(scores.new_zeros(len(norms)), self.separation)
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


def _unit(rows: Tensor) -> Tensor:
    return torch.nn.functional.normalize(rows, dim=1)
