"""What hoptorch is timed against: the textbook batched loops, and the packages of the `bench` extra."""

from collections.abc import Callable, Sequence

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


def until_still(step: Recaller) -> Recaller:
    """Repeat ``step`` on the whole batch until nothing changes."""

    def recall(states: Tensor) -> Tensor:
        for _ in range(100):
            before, states = states, step(states)
            if torch.equal(states, before):
                break
        return states

    return recall


def textbook_sync(weight: Tensor) -> Recaller:
    # Hebbian fields are whole numbers, so half the old state settles a tie, and nothing else.
    return until_still(lambda states: torch.addmm(states, states, weight, beta=0.5).sign_())


def faiss_binary(patterns: Tensor, probes: Tensor, k: int) -> Recaller:
    """The indices of the nearest. Neither building the index nor packing the ``probes`` is timed."""
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    index, packed = faiss.IndexBinaryFlat(patterns.shape[1]), np.packbits(probes.cpu().numpy() > 0, axis=1)
    index.add(np.packbits(patterns.cpu().numpy() > 0, axis=1))
    return lambda _: torch.from_numpy(index.search(packed, k)[1])


def faiss_flat(patterns: Tensor, k: int) -> Recaller:
    """The indices of the nearest. Building the index is not timed."""
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    index = faiss.IndexFlatL2(patterns.shape[1])
    index.add(patterns.cpu().numpy())
    return lambda probes: torch.from_numpy(index.search(probes.cpu().numpy(), k)[1])


def hopfieldkit(patterns: Tensor) -> Recaller:
    from hopfieldkit import HopfieldNetwork

    network = HopfieldNetwork(patterns.shape[1]).fit(patterns.cpu().numpy())
    return lambda probes: torch.tensor(np.array([network.recall(probe) for probe in probes.cpu().numpy()]))


def dwave(weight: Tensor, temperatures: Sequence[float] = ()) -> Recaller:
    """Steepest descent, or a Gibbs sweep at each temperature. Building the model is not timed."""
    import dimod
    from dwave import samplers

    model = dimod.BinaryQuadraticModel(
        np.zeros(len(weight)), -weight.cpu().double().triu(1).numpy(), 0, "SPIN"
    )

    def recall(probes: Tensor) -> Tensor:
        starts = (probes.cpu().numpy().astype(np.int8), list(range(len(weight))))
        if temperatures:
            schedule = {"beta_schedule_type": "custom", "beta_schedule": [1 / t for t in temperatures]}
            gibbs = {"proposal_acceptance_criteria": "Gibbs", **schedule}
            found = samplers.SimulatedAnnealingSampler().sample(model, initial_states=starts, **gibbs)
        else:
            found = samplers.SteepestDescentSolver().sample(model, initial_states=starts)
        return torch.from_numpy(found.record.sample[:, np.argsort(list(found.variables))])

    return recall
