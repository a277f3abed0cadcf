"""Why each kind of memory loses its patterns, and what to change."""

import math
from typing import NamedTuple

from ..rules import Centered, Hebbian, Ridge, Storkey
from ..rules.registry import Rule

_BLENDING = Hebbian | Centered | Storkey
_BAYESIAN = "BayesianMemory, which has no such limit"
_CROWDED = "some patterns differ in hardly more units than the noise flips"


class Facts(NamedTuple):
    """How many patterns there are, of how many units, and the mean size of the overlap of two."""

    patterns: int
    units: int
    correlation: float

    @property
    def load(self) -> str:
        return f"the load is {self.patterns / self.units:.2g} patterns a unit"

    @property
    def likeness(self) -> str | None:
        chance = 0.8 / self.units**0.5
        if self.correlation <= 2 * chance:
            return None
        return f"they are correlated (mean overlap {self.correlation:.2f}; {chance:.2f} is chance)"

    @property
    def too_many_for_weights(self) -> bool:
        return self.units > 10_000 or self.patterns > self.units


def hopfield(facts: Facts, rule: Rule, update: str) -> str:
    if facts.too_many_for_weights:
        cure = f"use {_BAYESIAN}"
    elif update != "annealed":
        greedy_will_do = 3 * facts.patterns < facts.units and (
            update != "greedy" or isinstance(rule, _BLENDING)
        )
        cure = f"use rule='ridge', update='{'greedy' if greedy_will_do else 'annealed'}'"
    elif isinstance(rule, Ridge):
        cure = f"use rule='denoising', update='annealed', which holds more, or {_BAYESIAN}"
    else:
        cure = f"store fewer, or use {_BAYESIAN}"
    return _told(_limit_of_rule(facts, rule), cure)


def graded(facts: Facts, rule: Rule, gain: float, field: float) -> str:
    """``field`` is the mean of ξᵢhᵢ. A pattern of height m settles where m = tanh(gain · field · m)."""
    if 0 < gain * field < 2:
        cause = f"gain={gain:g} is too low for fields of about {field:.2g}, so the states fade"
        return _told(cause, f"use gain={10 / field:.2g}")
    if facts.too_many_for_weights:
        cure = f"use {_BAYESIAN}"
    else:
        cure = "use rule='ridge'" if isinstance(rule, _BLENDING) else f"store fewer, or use {_BAYESIAN}"
    return _told(_limit_of_rule(facts, rule), cure)


def dense(facts: Facts, degree: int | str) -> str:
    if degree == "exp":
        return _told(_CROWDED, "store fewer, or use more units")
    cause = f"degree {degree} is too low when {facts.likeness or facts.load}"
    return _told(cause, "use degree='exp', or a higher degree")


def bayesian(facts: Facts, flip_prob: float, gain: float | None) -> str:
    if gain is not None and gain < 0.1:
        return _told(f"gain={gain:g} is so low that the states fade", "use gain=3")
    if flip_prob > 0.1:
        cause = f"flip_prob={flip_prob:g} allows for so much noise that the patterns blend"
        return _told(cause, "use flip_prob=0.1")
    if gain is not None and gain < 2:
        return _told(f"gain={gain:g} makes the states so faint that the patterns blend", "use gain=3")
    return _told(_CROWDED, "store fewer, or use more units")


def modern(similarity: str, beta: float | None, sharp: float) -> str:
    """``sharp`` is the β that the memory would choose."""
    faults = []
    if beta is not None and beta < sharp:
        faults.append((f"beta={beta:g} blends the patterns", f"leave beta out (it would be {sharp:.2g})"))
    if similarity == "dot":
        faults.append(("under 'dot', long patterns swallow their neighbours", "use similarity='euclidean'"))
    elif similarity == "cosine" and not faults:
        faults.append(("'cosine' confuses patterns that point the same way", "use similarity='euclidean'"))
    if not faults:
        return _told("some patterns are too near one another for this beta", "use separation='max'")
    return _told(*(", and ".join(parts) for parts in zip(*faults, strict=True)))


def _limit_of_rule(facts: Facts, rule: Rule) -> str:
    name = getattr(rule, "__name__", type(rule).__name__)
    if facts.likeness and isinstance(rule, _BLENDING):
        return f"{facts.likeness}, and the {name} rule blends such patterns"
    if facts.likeness:
        return f"{facts.load}, and {facts.likeness}"
    if isinstance(rule, Hebbian):
        exact = 1 / (2 * math.log(max(facts.units, 2)))
        sooner = f"makes errors from about {exact:.2g} and " if exact < 0.13 else ""
        return f"{facts.load}; Hebb's rule {sooner}fails at 0.138"
    return f"{facts.load}, which is too much for the {name} rule"


def _told(cause: str, cure: str) -> str:
    return f"Cause: {cause}. Cure: {cure}."
