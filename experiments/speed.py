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
from functools import partial
from pathlib import Path

import baselines
import torch
from baselines import Recaller
from torch import Tensor

import hoptorch as ht
from hoptorch import cli
from hoptorch._checks import usable_device
from hoptorch.io.text import write_csv

Timing = tuple[float, float, Tensor]  # the first call's seconds, a later call's, and the result
_SLACK = 0.02  # by how much the mean overlaps of equally good recalls may differ
_COLUMNS = {
    "first_call": ("first call", ".4f"),
    "seconds": ("seconds", ".5f"),
    "probes_per_second": ("probes/s", ",.0f"),
    "times_first_row": ("× first row", ".2f"),
    "times_matmul": ("× matmul", ".2f"),
    "overlap": ("overlap", ".4f"),
}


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


def timed(
    call: Callable[[], Tensor], device: torch.device, seconds: float, *, once_if_slow: bool = False
) -> Timing:
    """The first call, then the median of ``seconds`` worth of calls. A slow rival is called just once."""

    def once() -> tuple[float, Tensor]:
        synchronize = torch.cuda.synchronize if device.type == "cuda" else lambda device: None
        synchronize(device)
        start = time.perf_counter()
        result = call()
        synchronize(device)
        return time.perf_counter() - start, result

    first, result = once()
    times = [first if once_if_slow and first > seconds else once()[0]]
    while sum(times) < seconds and len(times) < 201:
        times.append(once()[0])
    return first, statistics.median(times), result


def measure(case: Case, device: torch.device, seconds: float) -> list[dict[str, object]]:
    count, size = case.probes.shape
    print(f"\n{case.title}: {count:,} probes of {size:,} units", flush=True)
    parts = case.probes.split(10**8 // case.matrix.shape[1])  # one part, unless the product is huge
    yardstick = sum(
        timed(partial(torch.mm, part, case.matrix), device, seconds / len(parts))[1] for part in parts
    )
    runs = {name: timed(partial(run, case.probes), device, seconds) for name, run in case.ours.items()}
    for name, build in case.rivals.items():
        try:
            runs[name] = timed(partial(build(), case.probes), device, seconds, once_if_slow=True)
        except ImportError:
            print(f"  {name} is not installed")
    overlaps = {
        name: ht.overlap(run[2].to(device) > 0, case.targets).mean().item() for name, run in runs.items()
    }
    rows = report(case.title, count, runs, yardstick, overlaps)
    if max(overlaps.values()) - min(overlaps.values()) > _SLACK:
        raise ValueError(f"the recalls of '{case.title}' are not equally good, so their times do not compare")
    return rows


def measure_attention(device: torch.device, shrink: int, seconds: float) -> list[dict[str, object]]:
    """Self-attention without the weights, in the same state as ``nn.MultiheadAttention``."""
    x, rows = torch.randn(16, 512 // shrink, 256, device=device), []
    theirs = torch.nn.MultiheadAttention(256, 8, batch_first=True, device=device)
    modules = {
        "MultiheadAttention": theirs,
        "HopfieldAttention": ht.nn.HopfieldAttention(256, 8, device=device),
    }
    modules["HopfieldAttention"].load_state_dict(theirs.state_dict())

    def call(module: torch.nn.Module, training: bool) -> Tensor:
        with torch.set_grad_enabled(training):
            output = module.train(training)(x, x, x, need_weights=False)[0]
        if training:
            output.sum().backward()
        return output.detach()

    for training, title in ((False, "attention, inference"), (True, "attention, forward and backward")):
        print(f"\n{title}: {tuple(x.shape)}, 8 heads", flush=True)
        runs = {
            name: timed(partial(call, module, training), device, 2 * seconds)
            for name, module in modules.items()
        }
        torch.testing.assert_close(*(run[2] for run in runs.values()), atol=1e-4, rtol=0)
        rows += report(title, len(x), runs, math.nan, dict.fromkeys(runs, math.nan))
    return rows


def report(
    title: str, count: int, runs: dict[str, Timing], yardstick: float, overlaps: dict[str, float]
) -> list[dict[str, object]]:
    rows, (_, best, _) = [], next(iter(runs.values()))
    print(f"  {'':22}" + "".join(f"{heading:>12}" for heading, _ in _COLUMNS.values()))
    for name, (first, seconds, _) in runs.items():
        values = (first, seconds, count / seconds, seconds / best, seconds / yardstick, overlaps[name])
        figures = dict(zip(_COLUMNS, values, strict=True))
        rows.append({"case": title, "probes": count, "method": name, **figures})
        cells = (f"{figures[key]:12{form}}" for key, (_, form) in _COLUMNS.items())
        print(f"  {name:22}" + "".join(cells).replace("nan", "  -"))
    return rows


def main(argv: list[str] | None = None) -> int:
    names = [name for name in vars(Cases) if not name.startswith("_")] + ["attention"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this, for a quick look")
    parser.add_argument("--seconds", type=float, default=3, help="how long to repeat each quick call")
    parser.add_argument("--out", type=Path, default=Path("results", "speed"))
    given = parser.parse_args(argv)

    def work() -> None:
        device, rows = usable_device(given.device), []
        print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads")
        for name in given.cases:
            torch.manual_seed(0)
            if name == "attention":
                rows += measure_attention(device, given.shrink, given.seconds)
            else:
                rows += measure(getattr(Cases(device, given.shrink), name)(), device, given.seconds)
        given.out.mkdir(parents=True, exist_ok=True)
        write_csv(given.out / "results.csv", rows)

    return cli.guarded(work)


if __name__ == "__main__":
    sys.exit(main())
