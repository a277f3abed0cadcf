"""Annealed recall: solve a convex relaxation of recall, and gradually push its solution to ±1.

Flipping one unit at a time gets stuck in spurious minima when a network holds many patterns. Annealed recall
avoids early decisions by letting the states take any value in the box [−1, 1]ᴺ.

The learning rule supplies a ``curvature`` g for each unit, such that K = diag(g) − W is positive
semi-definite. The quadratic ½ sᵀKs − bᵀs is then convex, and at every ±1 state it equals the network's energy
plus a constant. It is minimised over the box by ADMM (the alternating direction method of multipliers), in
which each step does three things:

1. Minimise the quadratic without the box, but with a penalty ρ on the distance from the current states.
   This is a linear solve, which ``Eigenbasis`` does in two matmuls.
2. Pull the result towards the probe, push it away from zero, and clip it to the box.
3. Update the dual variable, which accumulates the disagreement between the results of 1 and 2.

The pull fades and the push grows from step to step. Finally the states are rounded to ±1, and greedy sweeps
take them to a true fixed point. docs/maths.md gives the formulas.
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ..._utils.devices import chunk_budget, chunks, float64_device, require_memory
from ..._utils.reporting import Options
from ..exact import matmul
from ..loop import Outcome
from .reference import Pairwise

STEPS = 48  # more steps improve recall very little
_TILE = 1 << 18  # how many values of a batch to anneal at a time, so that they stay in the CPU's cache

# Each pair holds the value at the first step and at the last. They were tuned on MNIST training digits and on
# random patterns, at many loads.
_PULL = (0.6, 0.12)  # towards the probe
_PUSH = (0.08, 0.65)  # towards ±1
_RELAXATION = (1.7, 0.6)  # unless relaxation + 2 push < 2, a unit that the weights hold near 0 oscillates
_RHO_BASE = (0.001, 0.03)  # ρ = base + gain · soft_eigenvalue²
_RHO_GAIN = (10, 50)

# Known units are pulled this many times harder than the others. They are not clamped during the annealing,
# because one wrong known unit would then drag all the others away from the pattern.
_KNOWN_PULL_FACTOR = 3


class Eigenbasis:
    """The eigendecomposition of K relative to diag(g), which solves (K + ρ diag(g)) x = y for any ρ.

    Args:
        curvature: g.
        values, vectors: the eigenvalues and eigenvectors of ``normalize(K, g)``.
        rounding_error: how far rounding the weights to their dtype may have moved an eigenvalue.

    Attributes:
        soft_eigenvalue: a weighted mean of the eigenvalues below 1, whose eigenvectors are the directions in
            which the patterns lie. It is near 0 for a few patterns, and grows with the load.
        probe_weight: how hard the probe pulls each unit. It is smallest for units of high curvature, which
            the weights predict best from the other units.
    """

    def __init__(
        self, curvature: Tensor, values: Tensor, vectors: Tensor, rounding_error: float = 0.0
    ) -> None:
        self.curvature = curvature.float()
        self.values = values.float()
        self.vectors = (vectors / curvature.sqrt()[:, None]).float()
        self.rounding_error = rounding_error
        weights = (1 - values).clamp(min=0).square()
        self.soft_eigenvalue = float((weights * values).sum() / weights.sum().clamp(min=1e-12))
        lowest_decile = self.curvature.sort().values[len(values) // 10]
        self.probe_weight = (lowest_decile / self.curvature).clamp(max=1).sqrt()

    @classmethod
    def of(cls, weight: Tensor, curvature: Tensor) -> "Eigenbasis":
        """Decompose K, with g the smallest multiple of ``curvature`` that makes it positive semi-definite.

        Choosing the multiple here keeps the problem convex even after a user has edited the weights.
        """
        size, device = len(weight), weight.device
        eigh_device = float64_device(device)
        cure = ("use ", Options({"update": "greedy"}))
        require_memory(48 * size**2, eigh_device, f"annealing {size:,} units", cure)
        rounding_error = 2 * torch.finfo(weight.dtype).eps
        weight, curvature = weight.to(eigh_device).double(), curvature.to(eigh_device).double()
        values, vectors = torch.linalg.eigh(normalize(weight, curvature))
        # The multiple is the largest eigenvalue. If the weights are zero up to rounding, 1 will do.
        multiple = torch.where(values[-1] > 1e-9, values[-1], 1)
        curvature = (curvature * multiple).float().to(device)
        values = (1 - values / multiple).float().to(device)
        return cls(curvature, values, vectors.float().to(device), rounding_error)

    def solve(self, rhs: Tensor, rho: float) -> Tensor:
        """Solve (K + ρ diag(g)) x = y for each row y of ``rhs``."""
        coefficients = matmul(rhs, self.vectors, torch.float32).div_(self.values + rho)
        return matmul(coefficients, self.vectors.T, torch.float32)


def normalize(matrix: Tensor, curvature: Tensor) -> Tensor:
    """Divide entry (i, j) of ``matrix`` by √(gᵢ gⱼ). This gives K a unit diagonal."""
    root = curvature.sqrt()
    return matrix / root / root[:, None]


def admm_steps(
    modes: Eigenbasis, bias: Tensor, probes: Tensor, free: Tensor | None, steps: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Run ADMM from float ``probes``.

    After each step, yield the states (z in docs/maths.md) and their values before the pull, the push and
    the clipping (v). Training puts its loss on the latter.
    """
    first_rho, last_rho = (
        max(base, modes.rounding_error) + gain * modes.soft_eigenvalue**2
        for base, gain in zip(_RHO_BASE, _RHO_GAIN, strict=True)
    )
    rho_growth = (last_rho / first_rho) ** (1 / max(steps - 1, 1))
    states, dual = probes, torch.zeros_like(probes)
    evidence = probes * modes.probe_weight
    if free is not None:
        evidence = torch.where(free, evidence, _KNOWN_PULL_FACTOR * evidence)
    for step in range(steps):
        rho = first_rho * rho_growth**step
        progress = step / max(steps - 1, 1)
        pull, push, relaxation = (
            first + (last - first) * progress for first, last in (_PULL, _PUSH, _RELAXATION)
        )
        minimizer = modes.solve(torch.addcmul(bias, states - dual, modes.curvature, value=rho), rho)
        unclipped = torch.lerp(states, minimizer, relaxation) + dual
        states = (torch.add(unclipped, evidence, alpha=pull) / (1 - push)).clamp(-1, 1)
        dual = (unclipped - states) / rho_growth  # the dual variable is scaled by 1 / ρ, and ρ grows
        yield states, unclipped


class Annealed(Pairwise):
    """Annealing steps followed by the sweeps of ``greedy``. Only the sweeps decide convergence."""

    def __init__(self, greedy: Pairwise, modes: Eigenbasis, bias: Tensor) -> None:
        super().__init__(greedy.couplings, greedy.offset, "annealed", greedy.tie, greedy.orders)
        self.greedy, self.modes = greedy, modes
        self.bias = bias.detach().float().clamp(-1e20, 1e20)  # an infinite bias would make every unit NaN

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        """Leave blank units at 0, the middle of the box, so that the probe pulls them neither way."""
        return states

    def run(self, states: Tensor, free: Tensor | None, max_steps: int, trace: bool = False) -> Outcome:
        start = states if free is None else self.greedy.fill(states, free)
        steps = min(STEPS, max_steps - 1)  # leave at least one step for a greedy sweep
        # Probes that are already fixed points are not annealed.
        unstable = self.differ(states, self.target(states, free)).nonzero()[:, 0]
        if steps < 1 or not len(unstable):
            return self.greedy.run(start, free, max_steps, trace)
        num_frames = steps if trace else 1
        if trace:
            require_memory(
                16 * num_frames * states.numel(), states.device, "this trace", "trace fewer probes"
            )
        frames = start.expand(num_frames, *start.shape).clone()
        for part in chunks(len(unstable), states.shape[1], chunk_budget(states.device, _TILE)):
            rows = unstable[part]
            rows_free = None if free is None else free[rows]
            frames[:, rows] = self._anneal(states[rows], rows_free, steps, num_frames)
        out = self.greedy.run(frames[-1], free, max_steps - steps, trace)
        out.steps[unstable] += steps
        if out.frames is not None:
            out.frames = torch.cat([start[None], frames[:-1], out.frames])
        return out

    def _anneal(self, probes: Tensor, free: Tensor | None, steps: int, num_frames: int) -> Tensor:
        """Anneal ``probes``, and return the int8 signs after each of the last ``num_frames`` steps."""
        iterates = admm_steps(self.modes, self.bias, probes.float(), free, steps)
        last_iterates = islice(iterates, steps - num_frames, None)
        signs = torch.stack([states >= 0 for states, _ in last_iterates]).to(torch.int8) * 2 - 1
        return signs if free is None else torch.where(free, signs, probes)
