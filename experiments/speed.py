"""Whole recall calls against the textbook loops and other packages, on the same probes in one run.

Run it with nothing else running. `pip install ".[bench]"` adds faiss, dwave-samplers and hopfieldkit.
"""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from speed_cases import Case, Cases
from torch import Tensor

import hoptorch as ht
from hoptorch import cli
from hoptorch._utils.validation import usable_device
from hoptorch.cli.text import write_csv

Timing = tuple[float, float, Tensor]  # the first call's seconds, a later call's, and the result
_SLACK = 0.02  # by how much the qualities of equally good recalls may differ
_FEWEST_CALLS, _MOST_CALLS = 3, 201
_COLUMNS = {
    "first_call": ("first call", ".4f"),
    "seconds": ("seconds", ".5f"),
    "probes_per_second": ("probes/s", ",.0f"),
    "times_first_row": ("× first row", ".2f"),
    "times_matmul": ("× matmul", ".2f"),
    "of_first_rival": ("of 1st rival", ".3f"),
    "quality": ("quality", ".4f"),
}


def timed(
    call: Callable[[], Tensor], device: torch.device, seconds: float, *, once_if_slow: bool = False
) -> Timing:
    """The first call, then the median of ``seconds`` worth of calls. A slow rival is called just once.

    A kernel may be compiled in a later call than the first, so the time is counted in quickest calls.
    """

    def once() -> tuple[float, Tensor]:
        synchronize = torch.cuda.synchronize if device.type == "cuda" else lambda device: None
        synchronize(device)
        start = time.perf_counter()
        result = call()
        synchronize(device)
        return time.perf_counter() - start, result

    first, result = once()
    if once_if_slow and first > seconds:
        return first, first, result
    times = [once()[0] for _ in range(_FEWEST_CALLS if seconds else 1)]
    while len(times) * min(times) < seconds and len(times) < _MOST_CALLS:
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
    qualities = {name: case.quality(run[2]) for name, run in runs.items()}
    rival = next((runs[name][1] for name in case.rivals if name in runs), math.nan)
    rows = report(case.title, count, runs, (yardstick, rival), qualities)
    if max(qualities.values()) - min(qualities.values()) > _SLACK:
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
        rows += report(title, len(x), runs, (math.nan, math.nan), dict.fromkeys(runs, math.nan))
    return rows


def report(
    title: str,
    count: int,
    runs: dict[str, Timing],
    yardsticks: tuple[float, float],
    qualities: dict[str, float],
) -> list[dict[str, object]]:
    rows, (_, best, _) = [], next(iter(runs.values()))
    print(f"  {'':22}" + "".join(f"{heading:>13}" for heading, _ in _COLUMNS.values()))
    for name, (first, seconds, _) in runs.items():
        values = (
            first,
            seconds,
            count / seconds,
            *(seconds / other for other in (best, *yardsticks)),
            qualities[name],
        )
        figures = dict(zip(_COLUMNS, values, strict=True))
        rows.append({"case": title, "probes": count, "method": name, **figures})
        cells = (f"{figures[key]:13{form}}" for key, (_, form) in _COLUMNS.items())
        print(f"  {name:22}" + "".join(cells).replace("nan", "  -"))
    return rows


def main(argv: list[str] | None = None) -> int:
    names = [name for name in vars(Cases) if not name.startswith("_")] + ["attention"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", type=Path, help="the folder that holds MNIST, or is to")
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
                rows += measure(
                    getattr(Cases(device, given.shrink, given.data), name)(), device, given.seconds
                )
        given.out.mkdir(parents=True, exist_ok=True)
        write_csv(given.out / "results.csv", rows)

    return cli.guarded(work)


if __name__ == "__main__":
    sys.exit(main())
