"""What hoptorch is timed against: the textbook batched loops, and two packages from the `bench` extra."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Recaller = Callable[[Tensor], Tensor]


def textbook_async(weight: Tensor, bias: Tensor | None = None) -> Recaller:
    """One ``states @ W[i]`` for each unit, in sweeps until nothing in the batch changes."""

    def recall(probes: Tensor) -> Tensor:
        states = probes.clone()
        for _ in range(100):
            before = states.clone()
            for i in range(len(weight)):
                field = states @ weight[i] if bias is None else states @ weight[i] + bias[i]
                states[:, i] = torch.where(field == 0, states[:, i], field.sign())
            if torch.equal(states, before):
                break
        return states

    return recall


def until_still(step: Recaller, tolerance: float = 0) -> Recaller:
    """Repeat ``step`` on the whole batch until nothing changes."""

    def recall(states: Tensor) -> Tensor:
        for _ in range(100):
            before, states = states, step(states)
            if torch.allclose(states, before, 0, tolerance) if tolerance else torch.equal(states, before):
                break
        return states

    return recall


def textbook_sync(weight: Tensor) -> Recaller:
    # Hebbian fields are whole numbers, so half the old state settles a tie, and nothing else.
    return until_still(lambda states: torch.addmm(states, states, weight, beta=0.5).sign_())


def textbook_softmax(patterns: Tensor, beta: float, bias: Tensor | float = 0) -> Recaller:
    """One step, a thousand probes at a time so that the scores fit in memory."""

    def step(states: Tensor) -> Tensor:
        return torch.cat(
            [(beta * (part @ patterns.T + bias)).softmax(1) @ patterns for part in states.split(1000)]
        )

    return step


def hopfieldkit(patterns: Tensor) -> Recaller:
    from hopfieldkit import HopfieldNetwork

    network = HopfieldNetwork(patterns.shape[1]).fit(patterns.cpu().numpy())
    return lambda probes: torch.tensor(np.array([network.recall(probe) for probe in probes.cpu().numpy()]))


def dwave(weight: Tensor, temperature: float = 0, sweeps: int = 0) -> Recaller:
    """Steepest descent, or Gibbs sweeps at a temperature. Building the model is not timed."""
    import dimod
    from dwave import samplers

    model = dimod.BinaryQuadraticModel(
        np.zeros(len(weight)), -weight.cpu().double().triu(1).numpy(), 0, "SPIN"
    )

    def recall(probes: Tensor) -> Tensor:
        starts = (probes.cpu().numpy().astype(np.int8), list(range(len(weight))))
        if temperature:
            schedule = {"beta_schedule_type": "custom", "beta_schedule": [1 / temperature] * sweeps}
            gibbs = {"proposal_acceptance_criteria": "Gibbs", **schedule}
            found = samplers.SimulatedAnnealingSampler().sample(model, initial_states=starts, **gibbs)
        else:
            found = samplers.SteepestDescentSolver().sample(model, initial_states=starts)
        return torch.from_numpy(found.record.sample[:, np.argsort(list(found.variables))])

    return recall
