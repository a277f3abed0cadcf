"""Whether a memory holds its patterns, and if not, why."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.devices import chunks
from .._utils.reporting import CapacityWarning, warn
from .trials import Trial

_GOOD_SHARE = 0.2


@dataclass(frozen=True)
class Diagnosis:
    """How well a memory holds its patterns. ``print`` it for a summary.

    Attributes:
        stable: for each pattern, whether it has no ``unstable_units``.
        margins: for each pattern, the least ξᵢhᵢ over its units; below zero, a unit flips. In a memory
            without weights, how much nearer it is to itself than to any other, as ``nearest`` measures.
        unstable_units: for each pattern, how many units would flip. With real-valued states, how many end
            on the wrong side or fade, or in a ``ModernHopfield`` end off by over 1% of the patterns' range.
        load: patterns for each unit, P / N.
        correlation: the mean size of the overlap (or cosine) of two patterns, in a sample. By chance it is
            0.8 / √N.
        recalled: the share of a sample that comes back, or very nearly, from ``noise``.
        advice: the cause of any failure, and what to change.
        noise: what was done to the sample, in words.
    """

    stable: Tensor
    margins: Tensor
    unstable_units: Tensor
    load: float
    correlation: float
    recalled: float
    advice: str
    noise: str = Trial.noise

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
                f"recalled:    {self.recalled:.0%} of a sample with {self.noise}",
                self.advice,
            ]
        )


def examine(trial: Trial) -> Diagnosis:
    count, size = trial.patterns.shape

    def of_each(measure: Callable[[slice], Tensor]) -> Tensor:
        return torch.cat([measure(part) for part in chunks(count, count + size, 1 << 23)])

    unstable, recalled = of_each(trial.unstable_units), trial.recalled()
    failing = recalled < 1 or unstable.any()
    advice = trial.advice() if failing else "The memory holds its patterns; nothing needs to change."
    margins, correlation = of_each(trial.margins), trial.correlation()
    return Diagnosis(
        unstable == 0, margins, unstable, count / size, correlation, recalled, advice, trial.noise
    )


def warn_of_losses(trial: Trial) -> bool:
    """Warn if a good share of a bounded sample would not be recalled, and say whether that is so."""
    lost, count = 1 - trial.recalled(), len(trial.patterns)
    if lost >= _GOOD_SHARE:
        warn(
            f"About {lost:.0%} of the {count:,} stored patterns would not be recalled. {trial.advice()} "
            "See diagnose(); check_capacity=False turns this off.",
            CapacityWarning,
        )
    return lost >= _GOOD_SHARE


def next_check(count: int) -> float:
    """Checks thin out as the store grows, so that adding patterns a few at a time stays cheap."""
    return count * (1.1 if count < 4096 else 2)
