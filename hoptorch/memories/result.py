"""What a recall and a search return."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class Trace:
    """A recall step by step. It begins with the probe, blanks filled, and repeats a finished probe's end.

    Attributes:
        states: ``(frames, ..., *shape)``.
        energies: ``(frames, ...)``.
    """

    states: Tensor
    energies: Tensor


@dataclass(frozen=True)
class Recall:
    """The outcome for each probe.

    Attributes:
        state: where it ended, in the shape, dtype and encoding of the probes.
        converged: whether that is a fixed point.
        cycled: whether synchronous updates fell into a 2-cycle; ``state`` is then the first s(t) = s(t−2).
        steps: how many sweeps changed something. Every step of annealing counts.
        trace: every step, if ``trace=True`` was passed.
    """

    state: Tensor
    converged: Tensor
    cycled: Tensor
    steps: Tensor
    trace: Trace | None = None


class Nearest(NamedTuple):
    """The stored patterns that are nearest to each probe: nearest first, and the lowest index among equals.

    Attributes:
        index: ``(..., k)``, their places in ``patterns``.
        distance: ``(..., k)``, how far each is.
    """

    index: Tensor  # type: ignore[assignment]  # it hides tuple.index
    distance: Tensor
