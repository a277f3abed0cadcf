"""The work that is checked: at least one case for each kernel, at sizes that are really used."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...dynamics import backends
from ...dynamics.overlap.tables import flip_beta
from ...dynamics.pairwise.couplings import Couplings
from ...functional import hebbian, retrieve
from ...memories.base import Memory
from ...memories.bayesian import BayesianMemory
from ...memories.dense import DenseMemory
from ...memories.graded import GradedNetwork
from ...memories.hopfield import HopfieldNetwork
from ...memories.modern import ModernHopfield
from . import baselines as naive

Job = Callable[[Tensor], list[Tensor]]
"""Probes to results, each of which has a row for each probe. The first is what the naive loop gives."""
_PLAIN: dict[str, Any] = {"backend": "torch", "check_capacity": False}


class Trio(NamedTuple):
    """One piece of work three ways. The ``definition`` runs on the CPU, and the others on the device."""

    ours: Job
    definition: Job
    naive: naive.Step


class Case(NamedTuple):
    """``prepare`` takes patterns on the CPU, a device and a back end."""

    name: str
    units: int
    patterns: int
    probes: int
    prepare: Callable[[Tensor, torch.device, str], Trio]
    tolerance: float = 0.0


def _recall(memory: Memory, probes: Tensor) -> list[Tensor]:
    result = memory.recall(probes, generator=torch.Generator().manual_seed(0))
    return [result.state, result.converged, result.cycled, result.steps]


def _both(memory: Any, device: torch.device, backend: str, job: Callable = _recall) -> tuple[Job, Job]:
    """A copy of ``memory`` on the device, and ``memory`` itself. So they have the very same weights."""
    there = copy.deepcopy(memory).to(device)
    there.backend = backend
    return functools.partial(job, there), functools.partial(job, memory)


def _network(patterns: Tensor, **options: Any) -> HopfieldNetwork:
    return HopfieldNetwork(patterns.shape[1], **_PLAIN, **options).store(patterns)


def _with_matrix(patterns: Tensor, device: torch.device, backend: str, **options: Any) -> Trio:
    net = _network(patterns, **options)
    jobs = _both(net, device, backend)
    weight, bias = (part.to(device) for part in (copy.deepcopy(net).weight, net.bias))

    def step(states: Tensor) -> Tensor:
        if net.update == "sync":
            return naive.signs(states @ weight + bias, states)
        order = range(len(bias)) if net.order == "sequential" else torch.randperm(len(bias)).tolist()
        return naive.sweep(states, weight, bias, order)

    if net.update in ("greedy", "annealed"):
        return Trio(*jobs, lambda probes: naive.greedy(probes, weight, bias))
    return Trio(*jobs, functools.partial(naive.until_still, step))


def _without_matrix(patterns: Tensor, device: torch.device, backend: str) -> Trio:
    step = functools.partial(naive.sweep_by_overlaps, patterns=patterns.to(device), field=torch.mv)
    return Trio(*_both(_network(patterns), device, backend), functools.partial(naive.until_still, step))


def _gibbs(patterns: Tensor, device: torch.device, backend: str) -> Trio:
    """One sweep. Devices draw different noise, so each chain's noise is made from its own start."""
    size, weight = patterns.shape[1], hebbian(patterns)
    strengths = (torch.rand(size, generator=torch.Generator().manual_seed(0)).logit(1e-6) * size / 4).round()

    def prepared(device: torch.device, backend: str) -> Job:
        couplings, heat = Couplings.from_weight(weight.to(device)), strengths.to(device)
        dynamics = backends.plain_pairwise(backend, couplings, torch.zeros_like(heat), "async")
        order = dynamics.orders[0]
        return lambda chains: [dynamics.sweep(chains.to(torch.int8), None, order, heat * chains.flip(1))]

    there, heat = weight.to(device), strengths.to(device)
    jobs = prepared(device, backend), prepared(patterns.device, "torch")
    return Trio(*jobs, lambda chains: naive.sweep(chains, there, heat * chains.flip(1), range(size)))


def _sparse_chains(patterns: Tensor, device: torch.device, backend: str) -> Trio:
    """Sweeps too cold for the noise, which differs between devices, to turn a unit. The bias bars ties."""
    units, sweeps = torch.arange(patterns.shape[1]), 8
    weight, bias = hebbian(patterns) * ((units[:, None] + units) % 20 == 0), torch.full(units.shape, 0.5)
    net, there = HopfieldNetwork.from_weights(weight, bias, **_PLAIN), (weight.to(device), bias.to(device))

    def in_turn(chains: Tensor) -> Tensor:
        for _ in range(sweeps):
            chains = naive.sweep(chains, *there, units.tolist())
        return chains

    jobs = _both(
        net, device, backend, lambda net, chains: [net.sample(chains, temperature=0.01, sweeps=sweeps)]
    )
    return Trio(*jobs, in_turn)


def _dense(patterns: Tensor, device: torch.device, backend: str, update: str) -> Trio:
    memory, there = DenseMemory(patterns.shape[1], update=update, **_PLAIN), patterns.to(device)

    def step(states: Tensor) -> Tensor:
        if update == "sync":
            return naive.cubic_step(states, there)
        return naive.sweep_by_overlaps(states, there, naive.cubic_field)

    return Trio(*_both(memory.store(patterns), device, backend), functools.partial(naive.until_still, step))


def _bayesian(patterns: Tensor, device: torch.device, backend: str) -> Trio:
    memory, there = BayesianMemory(patterns.shape[1], **_PLAIN).store(patterns), patterns.to(device)

    def step(states: Tensor) -> Tensor:
        return naive.attention(states, there, flip_beta(memory.flip_prob)).sign()

    return Trio(*_both(memory, device, backend), functools.partial(naive.until_still, step))


def _nearest(patterns: Tensor, device: torch.device, backend: str) -> Trio:
    memory, there = BayesianMemory(patterns.shape[1], **_PLAIN).store(patterns), patterns.to(device)

    def search(memory: Memory, probes: Tensor) -> list[Tensor]:
        found = memory.nearest(probes, 3)
        return [found.distance, found.index]

    jobs = _both(memory, device, backend, search)
    return Trio(*jobs, lambda probes: (there.shape[1] - (probes @ there.T).topk(3).values) / 2)


def _modern(patterns: Tensor, device: torch.device, backend: str) -> Trio:
    """One step, at a β that blends many patterns, against the formula in float64."""
    size, there = patterns.shape[1], patterns.to(device)
    beta = 10 / size
    memory = ModernHopfield(size, beta=beta, max_steps=1, check_capacity=False, device=device).store(patterns)
    return Trio(
        lambda probes: [memory(probes)],
        lambda probes: [retrieve(probes.double(), patterns.double(), beta=beta)],
        lambda probes: naive.attention(probes, there, beta),
    )


def _nearest_real(patterns: Tensor, device: torch.device, backend: str) -> Trio:
    memory, there = (
        ModernHopfield(patterns.shape[1], check_capacity=False, device=device),
        patterns.to(device),
    )
    memory.store(patterns)
    return Trio(
        lambda probes: [memory.nearest(probes, 3).distance],
        lambda probes: [torch.cdist(probes.double(), patterns.double()).topk(3, largest=False).values],
        lambda probes: torch.cdist(probes, there).topk(3, largest=False).values,
    )


def _graded(patterns: Tensor, device: torch.device, backend: str) -> Trio:
    """Against the same network in float64."""
    net = GradedNetwork(patterns.shape[1], tolerance=1e-6, check_capacity=False, device=device).store(
        patterns
    )
    wide, weight = copy.deepcopy(net).cpu().double(), hebbian(patterns).to(device)
    dt = 1 / (1 + net.gain * len(patterns))
    return Trio(
        lambda probes: [net(probes)],
        lambda probes: [wide(probes.double())],
        lambda probes: naive.euler(probes, weight, net.gain, dt),
    )


CASES = (
    Case("Hebb, sync", 784, 40, 10_000, functools.partial(_with_matrix, update="sync")),
    Case("Hebb, async", 1024, 60, 1024, _with_matrix),
    Case("Hebb, async, large", 4096, 200, 64, _with_matrix),
    Case("Hebb, async, no matrix", 16_384, 520, 32, _without_matrix),
    Case(
        "Ridge, permuted order",
        784,
        200,
        1000,
        functools.partial(_with_matrix, rule="ridge", order="permutation"),
    ),
    Case("Ridge, greedy", 784, 200, 1000, functools.partial(_with_matrix, rule="ridge", update="greedy")),
    Case("Ridge, annealed", 784, 400, 1000, functools.partial(_with_matrix, rule="ridge", update="annealed")),
    Case("Hebb, greedy, no matrix", 5000, 50, 32, functools.partial(_with_matrix, update="greedy")),
    Case("Gibbs, one sweep", 1024, 100, 1024, _gibbs),
    Case("Sparse chains", 1024, 100, 256, _sparse_chains),
    Case("Dense, sync", 784, 10_000, 1000, functools.partial(_dense, update="sync")),
    Case("Dense, async", 784, 2000, 128, functools.partial(_dense, update="async")),
    Case("Bayesian", 784, 10_000, 1000, _bayesian),
    Case("Nearest 3", 784, 10_000, 1000, _nearest),
    Case("Modern, one step", 784, 10_000, 1000, _modern, tolerance=1e-4),
    Case("Modern, nearest 3", 784, 10_000, 1000, _nearest_real, tolerance=1e-4),
    Case("Saturated graded", 1024, 30, 1024, _graded, tolerance=1e-4),
)
