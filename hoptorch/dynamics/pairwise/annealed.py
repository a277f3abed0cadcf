"""Annealed recall: relax the states to the box [−1, 1]ᴺ, and turn a convex energy into the network's own.

With a *curvature* g for each unit, K = diag(g) − W is positive semi-definite, and ½ sᵀKs − bᵀs is the
network's energy, plus a constant, at every corner of the box. docs/maths.md gives the steps.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._devices import budget
from ..._resources import chunks, require_memory
from ..exact import matmul
from ..loop import Outcome
from .definition import Pairwise

STEPS = 48  # more gain little
_TILE = 1 << 18  # numbers of a batch that stay in a CPU's cache

# At the first step and at the last. They were chosen on training digits and random patterns, at many loads.
_PULL = (0.6, 0.12)  # towards the probe
_PUSH = (0.08, 0.7)  # towards the corners
_DAMPING, _DAMPING_BY_CROWDING = (0.001, 0.03), (10, 50)
_OVERSHOOT = 1.5
_KNOWN = 3  # times the pull. A clamp would let one wrong unit drag all the others off the pattern


class Modes:
    """K's eigenvectors relative to diag(g), which solve (K + ρ diag(g)) x = y for any ρ in two products.

    Attributes:
        crowding: the typical eigenvalue of the soft modes, along which the patterns lie. It is near 0 while
            the weights pin the patterns down, and grows with the load.
        trust: how hard the probe pulls each unit. It is least where the weights are surest.
    """

    def __init__(self, curvature: Tensor, values: Tensor, vectors: Tensor) -> None:
        """``values`` and ``vectors`` are those of K scaled to a unit diagonal."""
        self.curvature, self.values = curvature.float(), values.float()
        self.vectors = (vectors / curvature.sqrt()[:, None]).float()
        softness = (1 - values).clamp(min=0).square()
        self.crowding = float((softness * values).sum() / softness.sum().clamp(min=1e-12))
        low = self.curvature.sort().values[len(values) // 10]
        self.trust = (low / self.curvature).clamp(max=1).sqrt()

    @classmethod
    def of(cls, weight: Tensor, curvature: Tensor) -> "Modes":
        """For the least multiple of ``curvature`` that is convex, so that edited weights anneal too."""
        size, device = len(weight), weight.device
        place = torch.device("cpu") if device.type == "mps" else device
        require_memory(48 * size**2, place, f"annealing {size:,} units", "use update='greedy'")
        weight, curvature = weight.to(place).double(), curvature.to(place).double()
        values, vectors = torch.linalg.eigh(unit_scaled(weight, curvature))
        multiple = torch.where(values[-1] > 0, values[-1], 1)
        parts = (curvature * multiple, 1 - values / multiple, vectors)
        return cls(*(part.float().to(device) for part in parts))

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
        least + slope * modes.crowding**2 for least, slope in zip(_DAMPING, _DAMPING_BY_CROWDING, strict=True)
    )
    growth = (last / first) ** (1 / max(steps - 1, 1))
    states, excess, evidence = probes, torch.zeros_like(probes), probes * modes.trust
    if free is not None:
        evidence = torch.where(free, evidence, _KNOWN * evidence)
    for step in range(steps):
        damping, done = first * growth**step, step / max(steps - 1, 1)
        pull, push = (start + (end - start) * done for start, end in (_PULL, _PUSH))
        lowest = modes.solve(torch.addcmul(bias, states - excess, modes.curvature, value=damping), damping)
        aim = torch.lerp(states, lowest, _OVERSHOOT) + excess
        states = (torch.add(aim, evidence, alpha=pull) / (1 - push)).clamp(-1, 1)
        excess = (aim - states) / growth
        yield states, aim


class Annealed(Pairwise):
    """Annealing steps and then the sweeps of ``greedy``, which alone say whether a state has converged."""

    def __init__(self, greedy: Pairwise, modes: Modes, bias: Tensor) -> None:
        super().__init__(greedy.couplings, greedy.offset, "annealed", greedy.tie, greedy.orders)
        self.greedy, self.modes, self.bias = greedy, modes, bias.detach().float()

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        """Blanks stay 0, the middle of the box, where they are no evidence."""
        return states

    def run(self, states: Tensor, free: Tensor | None, max_steps: int, trace: bool = False) -> Outcome:
        start = states if free is None else self.greedy.fill(states, free)
        steps = min(STEPS, max_steps - 1)  # the last is always a sweep
        if steps < 1:
            return self.greedy.run(start, free, max_steps, trace)
        unsettled = self.differ(states, self.target(states, free))
        moving = unsettled[:, None] if free is None else unsettled[:, None] & free
        kept = steps if trace else 1
        if trace:
            require_memory(16 * kept * states.numel(), states.device, "this trace", "trace fewer probes")
        frames = start.expand(kept, *start.shape).clone()
        for part in chunks(len(states), states.shape[1], budget(states.device, _TILE)):
            mask = None if free is None else free[part]
            for step, (relaxed, _) in enumerate(
                anneal(self.modes, self.bias, states[part].float(), mask, steps)
            ):
                if step >= steps - kept:
                    signs = (relaxed >= 0).to(torch.int8) * 2 - 1
                    frames[step - steps, part] = torch.where(moving[part], signs, start[part])
        out = self.greedy.run(frames[-1], free, max_steps - steps, trace)
        out.steps += steps * unsettled
        if out.frames is not None:
            out.frames = torch.cat([start[None], frames[:-1], out.frames])
        return out
