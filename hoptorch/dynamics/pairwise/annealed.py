"""Annealed recall: relax the states to the box [−1, 1]ᴺ, and turn a convex energy into the network's own.

With a *curvature* g for each unit, K = diag(g) − W is positive semi-definite, and ½ sᵀKs − bᵀs is the
network's energy, plus a constant, at every corner of the box. docs/maths.md gives the steps.
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ..._utils.devices import chunk_budget, chunks, float64_device, require_memory
from ..exact import matmul
from ..loop import Outcome
from .reference import Pairwise

STEPS = 48  # more gain little
_TILE = 1 << 18  # numbers of a batch that stay in a CPU's cache

# At the first step and at the last. They were chosen on training digits and random patterns, at many loads.
_PULL = (0.6, 0.12)  # towards the probe
_PUSH = (0.08, 0.65)  # towards the corners
_STRIDE = (1.7, 0.6)  # a stiff unit swings for ever unless stride + 2 push < 2
_DAMPING, _DAMPING_BY_CROWDING = (0.001, 0.03), (10, 50)
_KNOWN = 3  # times the pull. A clamp would let one wrong unit drag all the others off the pattern


class Modes:
    """K's eigenvectors relative to diag(g), which solve (K + ρ diag(g)) x = y for any ρ in two products.

    Attributes:
        crowding: the typical eigenvalue of the soft modes, along which the patterns lie. It is near 0 while
            the weights pin the patterns down, and grows with the load.
        rounding: how far the weights' dtype may have moved an eigenvalue.
        trust: how hard the probe pulls each unit. It is least where the weights are surest.
    """

    def __init__(self, curvature: Tensor, values: Tensor, vectors: Tensor, rounding: float = 0.0) -> None:
        """``values`` and ``vectors`` are those of K scaled to a unit diagonal."""
        self.curvature, self.values, self.rounding = curvature.float(), values.float(), rounding
        self.vectors = (vectors / curvature.sqrt()[:, None]).float()
        softness = (1 - values).clamp(min=0).square()
        self.crowding = float((softness * values).sum() / softness.sum().clamp(min=1e-12))
        low = self.curvature.sort().values[len(values) // 10]
        self.trust = (low / self.curvature).clamp(max=1).sqrt()

    @classmethod
    def of(cls, weight: Tensor, curvature: Tensor) -> "Modes":
        """For the least multiple of ``curvature`` that is convex, so that edited weights anneal too."""
        size, device = len(weight), weight.device
        place = float64_device(device)
        require_memory(48 * size**2, place, f"annealing {size:,} units", "use update='greedy'")
        rounding = 2 * torch.finfo(weight.dtype).eps
        weight, curvature = weight.to(place).double(), curvature.to(place).double()
        values, vectors = torch.linalg.eigh(unit_scaled(weight, curvature))
        multiple = torch.where(values[-1] > 1e-9, values[-1], 1)  # no weights but rounding's need no multiple
        parts = (curvature * multiple, 1 - values / multiple, vectors)
        curvature, values, vectors = (part.float().to(device) for part in parts)
        return cls(curvature, values, vectors, rounding)

    def solve(self, right: Tensor, damping: float) -> Tensor:
        along = matmul(right, self.vectors, torch.float32).div_(self.values + damping)
        return matmul(along, self.vectors.T, torch.float32)


def unit_scaled(matrix: Tensor, curvature: Tensor) -> Tensor:
    root = curvature.sqrt()
    return matrix / root / root[:, None]


def anneal(
    modes: Modes, bias: Tensor, probes: Tensor, free: Tensor | None, steps: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """After each step of ADMM from float ``probes``: the states, and the point that they were made from."""
    first, last = (
        max(least, modes.rounding) + slope * modes.crowding**2
        for least, slope in zip(_DAMPING, _DAMPING_BY_CROWDING, strict=True)
    )
    growth = (last / first) ** (1 / max(steps - 1, 1))
    states, excess, evidence = probes, torch.zeros_like(probes), probes * modes.trust
    if free is not None:
        evidence = torch.where(free, evidence, _KNOWN * evidence)
    for step in range(steps):
        damping, done = first * growth**step, step / max(steps - 1, 1)
        pull, push, stride = (start + (end - start) * done for start, end in (_PULL, _PUSH, _STRIDE))
        lowest = modes.solve(torch.addcmul(bias, states - excess, modes.curvature, value=damping), damping)
        aim = torch.lerp(states, lowest, stride) + excess
        states = (torch.add(aim, evidence, alpha=pull) / (1 - push)).clamp(-1, 1)
        excess = (aim - states) / growth
        yield states, aim


class Annealed(Pairwise):
    """Annealing steps and then the sweeps of ``greedy``, which alone say whether a state has converged."""

    def __init__(self, greedy: Pairwise, modes: Modes, bias: Tensor) -> None:
        super().__init__(greedy.couplings, greedy.offset, "annealed", greedy.tie, greedy.orders)
        self.greedy, self.modes = greedy, modes
        self.bias = bias.detach().float().clamp(-1e20, 1e20)  # an infinite one would make every unit NaN

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        """Blanks stay 0, the middle of the box, where they are no evidence."""
        return states

    def run(self, states: Tensor, free: Tensor | None, max_steps: int, trace: bool = False) -> Outcome:
        start = states if free is None else self.greedy.fill(states, free)
        steps = min(STEPS, max_steps - 1)  # the last is always a sweep
        unsettled = self.differ(states, self.target(states, free)).nonzero()[:, 0]
        if steps < 1 or not len(unsettled):
            return self.greedy.run(start, free, max_steps, trace)
        kept = steps if trace else 1
        if trace:
            require_memory(16 * kept * states.numel(), states.device, "this trace", "trace fewer probes")
        frames = start.expand(kept, *start.shape).clone()
        for part in chunks(len(unsettled), states.shape[1], chunk_budget(states.device, _TILE)):
            rows = unsettled[part]
            frames[:, rows] = self._last_signs(
                states[rows], None if free is None else free[rows], steps, kept
            )
        out = self.greedy.run(frames[-1], free, max_steps - steps, trace)
        out.steps[unsettled] += steps
        if out.frames is not None:
            out.frames = torch.cat([start[None], frames[:-1], out.frames])
        return out

    def _last_signs(self, probes: Tensor, free: Tensor | None, steps: int, kept: int) -> Tensor:
        """The ±1 states after each of the last ``kept`` steps."""
        last = islice(anneal(self.modes, self.bias, probes.float(), free, steps), steps - kept, None)
        signs = torch.stack([states >= 0 for states, _ in last]).to(torch.int8) * 2 - 1
        return signs if free is None else torch.where(free, signs, probes)
