"""Whether a Hopfield network holds its patterns, and if not, why."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._resources import chunks, spaced
from ..dynamics.exact import project
from ..dynamics.pairwise.definition import Pairwise, sign_update
from ..rules import Centered, Hebbian, Projection, Ridge, Storkey
from ..rules.registry import Rule

_SAMPLE = 32
_NOISE = 0.05
_GOOD_SHARE = 0.2


@dataclass(frozen=True)
class Diagnosis:
    """How well a network holds its patterns. ``print`` it for a summary.

    Attributes:
        stable: for each pattern, whether it is a fixed point.
        margins: for each pattern, the least ξᵢhᵢ over its units; below zero, a unit flips.
        unstable_units: for each pattern, how many units would flip.
        load: patterns for each unit, P / N.
        correlation: the mean size of the overlap of two patterns, in a sample. By chance it is 0.8 / √N.
        recalled: the share of a sample that comes back, all but a few bits, with 5% of its units flipped.
        advice: the cause of any failure, and what to change.
    """

    stable: Tensor
    margins: Tensor
    unstable_units: Tensor
    load: float
    correlation: float
    recalled: float
    advice: str

    def __str__(self) -> str:
        unstable = (~self.stable).nonzero()[:, 0].tolist()
        listed = ", ".join(map(str, unstable[:10])) + (", ..." if len(unstable) > 10 else "")
        return "\n".join(
            [
                f"stable:      {int(self.stable.sum())} of {len(self.stable)} patterns"
                + (f" (not {listed})" if unstable else ""),
                f"margins:     least {self.margins.min():.3g}, median {self.margins.median():.3g}",
                f"load:        {self.load:.3g} patterns a unit",
                f"correlation: {self.correlation:.2f} (mean overlap of two patterns)",
                f"recalled:    {self.recalled:.0%} of a sample with {_NOISE:.0%} of the units flipped",
                self.advice,
            ]
        )


def diagnose(patterns: Tensor, dynamics: Pairwise, rule: Rule) -> Diagnosis:
    margins, wrong = [], []
    for part in chunks(len(patterns), patterns.shape[1], 1 << 23):
        fields = dynamics.couplings.sums(patterns[part]) + dynamics.offset
        margins.append((fields * patterns[part]).amin(1) * dynamics.couplings.scale)
        wrong.append((sign_update(fields, patterns[part], None, dynamics.tie) != patterns[part]).sum(1))
    unstable, recalled, correlation = torch.cat(wrong), _recalled(patterns, dynamics), _correlation(patterns)
    if recalled < 1 or unstable.any():
        advice = _advice(patterns, correlation, rule, dynamics.update)
    else:
        advice = "The network holds its patterns; nothing needs to change."
    load = len(patterns) / patterns.shape[1]
    return Diagnosis(unstable == 0, torch.cat(margins), unstable, load, correlation, recalled, advice)


def capacity_problem(patterns: Tensor, dynamics: Pairwise, rule: Rule) -> str | None:
    """The cause and the cure, if a good share of a bounded sample would not be recalled."""
    if isinstance(rule, Storkey) and rule.palimpsest:
        patterns = patterns[-max(1, patterns.shape[1] // 50) :]  # it is meant to forget the older ones
    lost = 1 - _recalled(patterns, dynamics)
    if lost < _GOOD_SHARE:
        return None
    advice = _advice(patterns, _correlation(patterns), rule, dynamics.update)
    return f"About {lost:.0%} of the {len(patterns):,} stored patterns would not be recalled. {advice}"


def _sample(patterns: Tensor, count: int) -> Tensor:
    return patterns[spaced(len(patterns), count)]


def _recalled(patterns: Tensor, dynamics: Pairwise) -> float:
    """A probe counts as recalled once half its noise is gone and it is much the nearest to its pattern."""
    sample, size = _sample(patterns, _SAMPLE), patterns.shape[1]
    generator, flips = torch.Generator().manual_seed(0), int(_NOISE * size)
    probes = sample.clone()
    for probe in probes:
        probe[torch.randperm(size, generator=generator, device="cpu")[:flips].to(probe.device)] *= -1
    wrong = (dynamics.run(probes, None, 50).state != sample).sum(1)
    distances = (size - project(sample, _sample(patterns, 1024), torch.float32)) / 2
    nearest = distances.masked_fill(distances == 0, size).amin(1)
    return float((wrong <= (nearest / 4).clamp(max=flips / 2)).float().mean())


def _correlation(patterns: Tensor) -> float:
    sample = _sample(patterns, 4 * _SAMPLE)
    count, size = sample.shape
    sizes = project(sample, sample, torch.float32).abs().fill_diagonal_(0)
    return float(sizes.sum()) / size / max(count * (count - 1), 1)


def _advice(patterns: Tensor, correlation: float, rule: Rule, update: str) -> str:
    count, size = patterns.shape
    name, chance = getattr(rule, "__name__", type(rule).__name__), 0.8 / size**0.5
    load = f"the load is {count / size:.2g} patterns a unit"
    if correlation > 2 * chance:
        likeness = f"they are correlated (mean overlap {correlation:.2f}; {chance:.2f} is chance)"
        blends = isinstance(rule, Hebbian | Centered | Storkey)
        cause = (
            f"{likeness}, and the {name} rule blends such patterns" if blends else f"{load}, and {likeness}"
        )
    elif isinstance(rule, Hebbian):
        cause = f"{load}; Hebb's rule makes errors from about {_exact_load(size):.2g} and fails at 0.138"
    else:
        cause = f"{load}, which is too much for the {name} rule"
    if size > 10_000 or count > size:
        cure = "use BayesianMemory, which has no such limit"
    elif isinstance(rule, Hebbian | Centered | Storkey) or update != "greedy":
        cure = "use rule='ridge', update='greedy'"
    elif isinstance(rule, Ridge | Projection):
        cure = "use rule='denoising', which holds more, or BayesianMemory, which has no such limit"
    else:
        cure = "store fewer, or use BayesianMemory, which has no such limit"
    return f"Cause: {cause}. Cure: {cure}."


def _exact_load(size: int) -> float:
    return min(0.138, 1 / (2 * math.log(max(size, 2))))
