"""Other libraries that speed.py times hoptorch against. ``pip install ".[bench]"`` installs them.

Each function does the library's set-up, which is not timed, and returns the function of the probes that is.
It raises ``ImportError`` if its library is missing. The plain torch loops that hoptorch is also timed
against are in ``hoptorch/cli/check/baselines.py``.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

Method = Callable[[Tensor], Tensor]
"""A function from a batch of probes to the recalled states, or to the indices of the nearest patterns."""


def faiss_binary(patterns: Tensor, probes: Tensor, k: int) -> Method:
    """Exact search for the ``k`` nearest patterns by Hamming distance.

    The ``probes`` are packed into bits here, so that packing is not timed. The search ignores its argument.
    """
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    index = faiss.IndexBinaryFlat(patterns.shape[1])
    index.add(np.packbits(patterns.cpu().numpy() > 0, axis=1))
    packed_probes = np.packbits(probes.cpu().numpy() > 0, axis=1)

    def search(_: Tensor) -> Tensor:
        _distances, indices = index.search(packed_probes, k)
        return torch.from_numpy(indices)

    return search


def faiss_flat(patterns: Tensor, k: int) -> Method:
    """Exact search for the ``k`` nearest patterns by Euclidean distance."""
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    index = faiss.IndexFlatL2(patterns.shape[1])
    index.add(patterns.cpu().numpy())

    def search(probes: Tensor) -> Tensor:
        _distances, indices = index.search(probes.cpu().numpy(), k)
        return torch.from_numpy(indices)

    return search


def hopfieldkit(patterns: Tensor) -> Method:
    """Hebbian recall, one probe at a time."""
    from hopfieldkit import HopfieldNetwork

    network = HopfieldNetwork(patterns.shape[1]).fit(patterns.cpu().numpy())

    def recall(probes: Tensor) -> Tensor:
        states = [network.recall(probe) for probe in probes.cpu().numpy()]
        return torch.tensor(np.array(states))

    return recall


def dwave(weight: Tensor, temperatures: Sequence[float] = ()) -> Method:
    """One Gibbs sweep at each of the ``temperatures``, or steepest descent if there are none."""
    import dimod
    from dwave import samplers

    units = len(weight)
    couplings = -weight.cpu().double().triu(1).numpy()  # dimod's energy has the opposite sign to ours
    model = dimod.BinaryQuadraticModel(np.zeros(units), couplings, 0, "SPIN")

    def recall(probes: Tensor) -> Tensor:
        starts = (probes.cpu().numpy().astype(np.int8), list(range(units)))
        if temperatures:
            samples = samplers.SimulatedAnnealingSampler().sample(
                model,
                initial_states=starts,
                proposal_acceptance_criteria="Gibbs",
                beta_schedule_type="custom",
                beta_schedule=[1 / temperature for temperature in temperatures],
            )
        else:
            samples = samplers.SteepestDescentSolver().sample(model, initial_states=starts)
        unit_order = np.argsort(list(samples.variables))
        return torch.from_numpy(samples.record.sample[:, unit_order])

    return recall
