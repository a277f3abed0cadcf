"""The float16 loops that a GPU user would write instead of hoptorch. Each repeats until nothing changes.

They take float32 probes and give float32 states, as a memory does. Their weights and patterns are float16
already, since a user would convert those once.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from . import baselines

MAX_STEPS = 100


def sync_recall(probes: Tensor, weight: Tensor) -> Tensor:
    """Synchronous updates with whole-number weights. A tie gives +1."""
    return _until_unchanged(lambda states: (states @ weight + 0.5).sign(), probes)


def bayesian_recall(probes: Tensor, patterns: Tensor, beta: float) -> Tensor:
    return _until_unchanged(
        lambda states: ((beta * states @ patterns.T).softmax(1) @ patterns).sign(), probes
    )


def modern_recall(probes: Tensor, patterns: Tensor, half_squares: Tensor, beta: float) -> Tensor:
    """Euclidean softmax steps. ``half_squares`` is ½|ξ|² for each pattern."""
    return _until_unchanged(
        lambda states: modern_weights(states, patterns, half_squares, beta) @ patterns, probes
    )


def modern_weights(states: Tensor, patterns: Tensor, half_squares: Tensor, beta: float) -> Tensor:
    return (beta * torch.addmm(-half_squares, states, patterns.T)).softmax(1)


def cubic_recall(probes: Tensor, patterns: Tensor) -> Tensor:
    """Synchronous dense updates of degree 3, by the energy's gradient. Overlaps are scaled to fit float16."""
    units = patterns.shape[1]
    return _until_unchanged(
        lambda states: ((states @ patterns.T / units).relu().square() @ patterns).sign(), probes
    )


def graded_recall(probes: Tensor, weight: Tensor, gain: float, dt: float) -> Tensor:
    """Euler's method, to a tolerance that float16 can resolve."""
    return baselines.graded_recall(probes.half(), weight, gain, dt, tolerance=1e-3).float()


def _until_unchanged(step: Callable[[Tensor], Tensor], probes: Tensor) -> Tensor:
    states = probes.half()
    for _ in range(MAX_STEPS):
        states, previous = step(states), states
        if torch.equal(states, previous):
            break
    return states.float()
