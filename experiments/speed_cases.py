"""The cases that speed.py times."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import baselines
import torch
from baselines import Recaller
from torch import Tensor

import hoptorch as ht

Quality = Callable[[Tensor], float]  # of a result, with 1 for the best


def mean_overlap(targets: Tensor) -> Quality:
    return lambda states: ht.overlap(states.to(targets.device) > 0, targets).mean().item()


def share_found(targets: Tensor, patterns: Tensor) -> Quality:
    """Of states, or of the indices that a search gives."""

    def quality(result: Tensor) -> float:
        states = result if result.is_floating_point() else patterns[result[:, 0]]
        return ((states - targets).abs().amax(1) < 0.1).float().mean().item()

    return quality


def shifted_digits(count: int, root: Path | None) -> Tensor:
    """MNIST's test digits in [0, 1], and then copies that are shifted by a pixel, and by more if need be."""
    few = count <= 12_000  # then the digits in the package will do
    images = (ht.datasets.sample_digits() if few else ht.datasets.mnist(root, train=False)).images / 255
    shifts = sorted(itertools.product(range(-4, 5), repeat=2), key=lambda s: s[0] ** 2 + s[1] ** 2)
    copies = [images.roll(shift, (1, 2)) for shift in shifts[: -(-count // len(images))]]
    return torch.cat(copies)[:count].flatten(1)


@dataclasses.dataclass
class Case:
    """``rivals`` are built only when their turn comes. The yardstick is ``probes @ matrix``."""

    title: str
    probes: Tensor
    quality: Quality
    matrix: Tensor
    ours: dict[str, Recaller]
    rivals: dict[str, Callable[[], Recaller]]


class Cases:
    """Each public method makes a case, with every size divided by ``shrink``."""

    def __init__(self, device: torch.device, shrink: int, data: Path | None = None) -> None:
        self._device, self._shrink, self._data = device, shrink, data

    def _noisy(self, patterns: Tensor, count: int) -> tuple[Tensor, Quality]:
        targets = patterns[torch.arange(max(1, count // self._shrink)) % len(patterns)]
        return ht.flip(targets, 0.1), mean_overlap(targets)

    def _random(self, count: int, size: int) -> Tensor:
        return ht.random_patterns(max(2, count // self._shrink), size // self._shrink, device=self._device)

    def _network(self, patterns: Tensor, **options: object) -> ht.HopfieldNetwork:
        options = {"check_capacity": False, "device": self._device, **options}
        return ht.HopfieldNetwork(patterns.shape[1], **options).store(patterns)

    def _hebb(self, size: int, count: int, probes: int, update: str = "async") -> tuple[Case, Tensor]:
        patterns = self._random(count, size)
        weight = ht.rules.Hebbian()(patterns)
        textbook = baselines.textbook_async if update == "async" else baselines.textbook_sync
        ours, rivals = (
            {"hoptorch": self._network(patterns, update=update)},
            {"textbook": lambda: textbook(weight)},
        )
        return Case(f"Hebb, {update}", *self._noisy(patterns, probes), weight, ours, rivals), patterns

    def hebb(self) -> Case:
        case, patterns = self._hebb(1024, 100, 4096)
        plain = self._network(patterns)

        def without_onednn(probes: Tensor) -> Tensor:
            with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
                return plain(probes)

        case.ours |= {
            "hoptorch, random order": self._network(patterns, order="random"),
            "hoptorch, no oneDNN": without_onednn,
            "hoptorch, torch": self._network(patterns, backend="torch"),
        }
        case.rivals |= {
            "dwave-samplers": lambda: baselines.dwave(case.matrix),
            "hopfieldkit": lambda: baselines.hopfieldkit(patterns),
        }
        return case

    def sync(self) -> Case:
        return self._hebb(784, 40, 10_000, "sync")[0]

    def large(self) -> Case:
        return self._hebb(4096, 400, 1024)[0]

    def single(self) -> Case:
        case, patterns = self._hebb(1024, 100, 1)
        case.rivals["hopfieldkit"] = lambda: baselines.hopfieldkit(patterns)
        return case

    def ridge(self) -> Case:
        digits = (
            ht.binarize(ht.datasets.sample_digits().images[: 300 // self._shrink]).flatten(1).to(self._device)
        )
        updates = ("async", "greedy", "annealed")
        ours = {f"hoptorch, {u}": self._network(digits, rule="ridge", update=u) for u in updates}
        weight, bias = ours["hoptorch, async"].weight, ours["hoptorch, async"].bias
        rivals = {"textbook": lambda: baselines.textbook_async(weight, bias)}
        return Case("ridge, digits", *self._noisy(digits, 10_000), weight, ours, rivals)

    def gibbs(self) -> Case:
        patterns = self._random(100, 1024)
        rule = ht.rules.Hebbian("neurons")
        net, weight = self._network(patterns, rule=rule), rule(patterns)
        ours = {"hoptorch": lambda starts: net.sample(starts, temperature=0.5, sweeps=10)}
        rivals = {"dwave-samplers": lambda: baselines.dwave(weight, [0.5] * 10)}
        return Case("Gibbs, 10 sweeps at T = 0.5", *self._noisy(patterns, 1024), weight, ours, rivals)

    def _annealing(self, size: int, density: float) -> Case:
        """A spin glass with couplings of ±1. The quality is the energy, as a share of a chain's lowest."""
        size, temperatures = size // self._shrink, torch.logspace(0.5, -1, 1000 // self._shrink)
        upper = (ht.random_patterns(size, size) * (torch.rand(size, size) < density)).triu(1)
        net = ht.HopfieldNetwork.from_weights((upper + upper.T).to(self._device))
        temperatures *= (size * density) ** 0.5 / 2
        starts = ht.random_patterns(64, size, device=self._device)
        anneal = partial(net.sample, temperature=temperatures)
        lowest = net.energy(anneal(starts)).min()

        def quality(states: Tensor) -> float:
            return (net.energy(states.to(starts)).mean() / lowest).item()

        rivals = {"dwave-samplers": lambda: baselines.dwave(net.weight, temperatures.tolist())}
        title = f"annealing, {density:.0%} of pairs coupled"
        return Case(title, starts, quality, net.weight, {"hoptorch": anneal}, rivals)

    def annealing(self) -> Case:
        return self._annealing(800, 0.06)

    def annealing_sparse(self) -> Case:
        return self._annealing(2000, 0.01)

    def dense(self) -> Case:
        digits = ht.binarize(ht.datasets.sample_digits().images[: 2000 // self._shrink])
        digits = digits.flatten(1).to(self._device)
        ours = {"hoptorch": ht.DenseMemory(784, degree=30, device=self._device).store(digits)}
        return Case("dense, degree 30, digits", *self._noisy(digits, 2000), digits.T, ours, {})

    def graded(self) -> Case:
        patterns = self._random(100, 1024)
        net = ht.GradedNetwork(patterns.shape[1], device=self._device).store(patterns)
        probes, quality = self._noisy(patterns, 1000)
        title = f"graded, {1 - net.recall(probes).converged.float().mean():.1%} unconverged"
        return Case(title, probes, quality, ht.rules.Hebbian()(patterns), {"hoptorch": net}, {})

    def _bulk(self, digits: bool) -> tuple[Tensor, Tensor]:
        """60,000 grey patterns, and the places of 2,000 of them."""
        count = 60_000 // self._shrink
        patterns = shifted_digits(count, self._data) if digits else torch.rand(count, 784)
        return patterns.to(self._device), torch.randperm(count)[: 2000 // self._shrink]

    def _bayesian(self, title: str, digits: bool) -> Case:
        grey, picks = self._bulk(digits)
        patterns = ht.binarize(grey)
        probes, memory = (
            ht.flip(patterns[picks], 0.1),
            ht.BayesianMemory(784, device=self._device).store(patterns),
        )
        ours = {"hoptorch": memory} | _searches(memory)
        rivals = {f"faiss, k = {k}": partial(baselines.faiss_binary, patterns, probes, k) for k in (1, 10)}
        return Case(title, probes, share_found(patterns[picks], patterns), patterns.T, ours, rivals)

    def bayesian(self) -> Case:
        return self._bayesian("Bayesian, digits", digits=True)

    def bayesian_random(self) -> Case:
        return self._bayesian("Bayesian, random patterns", digits=False)

    def _modern(self, title: str, digits: bool) -> Case:
        patterns, picks = self._bulk(digits)
        probes = patterns[picks] + 0.3 * torch.randn_like(patterns[picks])
        ours = {
            f"hoptorch, {name}": ht.ModernHopfield(784, separation=name, device=self._device).store(patterns)
            for name in ("softmax", "max", "sparsemax", "entmax15")
        }
        ours |= _searches(ours["hoptorch, softmax"])
        rivals = {f"faiss, k = {k}": partial(baselines.faiss_flat, patterns, k) for k in (1, 10)}
        return Case(title, probes, share_found(patterns[picks], patterns), patterns.T, ours, rivals)

    def modern(self) -> Case:
        return self._modern("modern, digits", digits=True)

    def modern_random(self) -> Case:
        return self._modern("modern, random patterns", digits=False)


def _searches(memory: ht.Memory) -> dict[str, Recaller]:
    return {f"nearest, k = {k}": lambda probes, k=k: memory.nearest(probes, k).index for k in (1, 10)}
