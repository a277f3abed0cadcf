"""Whole recall calls against the textbook loops and other packages, on the same probes in one run.

Run it with nothing else running. `pip install ".[bench]"` adds dwave-samplers and hopfieldkit.
"""

import argparse
import dataclasses
import math
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import baselines
import torch
from baselines import Recaller
from torch import Tensor

import hoptorch as ht
from hoptorch import cli
from hoptorch._checks import usable_device
from hoptorch.io.text import write_csv

_SLACK = 0.02  # by how much the mean overlaps of equally good recalls may differ


@dataclasses.dataclass
class Case:
    """``rivals`` are built only when their turn comes. The yardstick is ``probes @ matrix``."""

    title: str
    probes: Tensor
    targets: Tensor
    matrix: Tensor
    ours: dict[str, Recaller]
    rivals: dict[str, Callable[[], Recaller]]


class Cases:
    """Each public method makes a case, with every size divided by ``shrink``."""

    def __init__(self, device: torch.device, shrink: int) -> None:
        self._device, self._shrink = device, shrink

    def _noisy(self, patterns: Tensor, count: int) -> tuple[Tensor, Tensor]:
        targets = patterns[torch.arange(max(1, count // self._shrink)) % len(patterns)]
        return ht.flip(targets, 0.1), targets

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
        ours = {f"hoptorch, {u}": self._network(digits, rule="ridge", update=u) for u in ("async", "greedy")}
        weight, bias = ours["hoptorch, async"].weight, ours["hoptorch, async"].bias
        rivals = {"textbook": lambda: baselines.textbook_async(weight, bias)}
        return Case("ridge, digits", *self._noisy(digits, 10_000), weight, ours, rivals)

    def gibbs(self) -> Case:
        patterns = self._random(100, 1024)
        rule = ht.rules.Hebbian("neurons")
        net, weight = self._network(patterns, rule=rule), rule(patterns)
        ours = {"hoptorch": lambda starts: net.sample(starts, temperature=0.5, sweeps=10)}
        rivals = {"dwave-samplers": lambda: baselines.dwave(weight, 0.5, 10)}
        return Case("Gibbs, 10 sweeps at T = 0.5", *self._noisy(patterns, 1024), weight, ours, rivals)

    def bayesian(self) -> Case:
        patterns = self._random(60_000, 784)
        memory = ht.BayesianMemory(patterns.shape[1], device=self._device).store(patterns)
        step = baselines.textbook_softmax(patterns, math.log(9) / 2)
        rivals = {"textbook": lambda: baselines.until_still(lambda states: step(states).sign())}
        return Case("Bayesian", *self._noisy(patterns, 10_000), patterns.T, {"hoptorch": memory}, rivals)

    def modern(self) -> Case:
        patterns = self._random(60_000, 784)
        memory = ht.ModernHopfield(patterns.shape[1], beta=1.0, device=self._device).store(patterns)
        step = baselines.textbook_softmax(patterns, 1.0, -patterns.square().sum(1) / 2)
        rivals = {"textbook": lambda: baselines.until_still(step, 2e-4)}
        return Case(
            "modern, softmax", *self._noisy(patterns, 10_000), patterns.T, {"hoptorch": memory}, rivals
        )


def timed(call: Callable[[], Tensor], device: torch.device) -> tuple[float, float, Tensor]:
    """The seconds of the first call, the median of the next (which fill about two seconds), and the result."""

    def once() -> tuple[float, Tensor]:
        start = time.perf_counter()
        result = call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter() - start, result

    if device.type == "cuda":
        torch.cuda.synchronize(device)
    first, result = once()
    times = [once()[0]]
    while sum(times) < 2 and len(times) < 201:
        times.append(once()[0])
    return first, statistics.median(times), result


def measure(case: Case, device: torch.device) -> list[dict[str, object]]:
    count = len(case.probes)
    print(f"\n{case.title}: {count:,} probes of {case.probes.shape[1]:,} units", flush=True)
    yardstick = timed(
        lambda: [(part @ case.matrix)[:1] for part in case.probes.split(10**8 // case.matrix.shape[1])][0],
        device,
    )[1]
    runs = {name: timed(lambda run=run: run(case.probes), device) for name, run in case.ours.items()}
    for name, build in case.rivals.items():
        try:
            rival = build()
        except ImportError:
            print(f"  {name} is not installed")
            continue
        runs[name] = rival_timed(rival, case.probes, device)

    rows, (_, best, _) = [], next(iter(runs.values()))
    print(
        f"  {'':22}{'first call':>12}{'seconds':>11}{'probes/s':>11}{'× first row':>13}{'× matmul':>10}{'overlap':>9}"
    )
    for name, (first, seconds, states) in runs.items():
        overlap = ht.overlap(states.to(device) > 0, case.targets).mean().item()
        figures = {"first_call": first, "seconds": seconds, "probes_per_second": count / seconds}
        ratios = {"times_first_row": seconds / best, "times_matmul": seconds / yardstick}
        rows.append(
            {
                "case": case.title,
                "units": case.probes.shape[1],
                "probes": count,
                "method": name,
                **figures,
                **ratios,
                "overlap": overlap,
            }
        )
        print(
            f"  {name:22}{first:12.4f}{seconds:11.5f}{count / seconds:11,.0f}{seconds / best:13.1f}{seconds / yardstick:10.2f}{overlap:9.4f}",
            flush=True,
        )
    overlaps = [row["overlap"] for row in rows]
    if max(overlaps) - min(overlaps) > _SLACK:
        raise ValueError(f"the recalls of '{case.title}' are not equally good, so their times do not compare")
    return rows


def rival_timed(rival: Recaller, probes: Tensor, device: torch.device) -> tuple[float, float, Tensor]:
    """Rivals have nothing to compile, so one that takes seconds is run only once."""
    start = time.perf_counter()
    result = rival(probes).cpu()
    first = time.perf_counter() - start
    return (first, first, result) if first > 2 else (first, *timed(lambda: rival(probes), device)[1:])


def main(argv: list[str] | None = None) -> int:
    names = [name for name in vars(Cases) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this, for a quick look")
    parser.add_argument("--out", type=Path, default=Path("results", "speed"))
    given = parser.parse_args(argv)

    def work() -> None:
        device, rows = usable_device(given.device), []
        print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads")
        for name in given.cases:
            torch.manual_seed(0)
            rows += measure(getattr(Cases(device, given.shrink), name)(), device)
        given.out.mkdir(parents=True, exist_ok=True)
        write_csv(given.out / "results.csv", rows)

    return cli.guarded(work)


if __name__ == "__main__":
    sys.exit(main())
