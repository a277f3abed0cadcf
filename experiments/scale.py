"""The memory and time that large problems take on the CPU. It reads the peak size from Linux's /proc."""

import argparse
import re
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from speed_cases import shifted_digits
from torch import Tensor

import hoptorch as ht

Row = tuple[str, float, float]  # a case, its gigabytes and its seconds


def gigabytes(name: str) -> float:
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def measure(call: Callable[[], Tensor], expected: Tensor | None = None) -> tuple[float, float]:
    """The peak memory beyond what was held before and the result, and the seconds."""
    before, start = gigabytes("VmRSS"), time.perf_counter()
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    result = call()
    figures = gigabytes("VmHWM") - before - result.nbytes / 1e9, time.perf_counter() - start
    if expected is not None and not torch.equal(result[-len(expected) :].sign(), expected):
        raise ArithmeticError("the probes did not come back as their patterns")
    return figures


def large_images() -> Iterator[Row]:
    """Run this first, since its figure is the peak of the whole process."""
    patterns = ht.random_patterns(200, (512, 512))
    net, probes = ht.HopfieldNetwork((512, 512)).store(patterns), ht.flip(patterns[:64], 0.1)
    for update in ("sync", "async"):
        net.update = update
        peak = gigabytes("VmHWM")
        _, seconds = measure(partial(net, probes), patterns[:64])
        yield f"Hebb, 512 × 512, {update}, whole process", max(peak, gigabytes("VmHWM")), seconds


def many_probes(calls: int = 7) -> Iterator[Row]:
    patterns = ht.random_patterns(10, 784, dtype=torch.int8)
    net, probes = ht.HopfieldNetwork(784).store(patterns), ht.flip(patterns.repeat(1000, 1), 0.1)
    for copies in (10, 100):
        call = partial(net, probes.repeat(copies, 1))
        sizes, times = zip(*(measure(call, patterns) for _ in range(calls)), strict=True)
        yield f"Hebb, {len(probes) * copies:,} probes", max(sizes), statistics.median(times)


def many_patterns(units: int = 784, max_steps: int = 100) -> Iterator[Row]:
    patterns = ht.random_patterns(60_000, units)
    probes = ht.flip(patterns[:10_000], 0.1)
    for kind in (ht.BayesianMemory, ht.ModernHopfield):
        memory = kind(units, max_steps=max_steps).store(patterns)
        expected = patterns[:10_000] if max_steps else None
        yield f"{kind.__name__}, 60,000 patterns", *measure(partial(memory, probes), expected)


def ten_times_the_digits(root: Path | None) -> Iterator[Row]:
    """The first call also makes the search's index, which later calls use."""
    for count in (60_000, 600_000):
        grey = shifted_digits(count, root)
        targets = grey[torch.randperm(count)[:2000]]
        memory = ht.BayesianMemory(784, check_capacity=False).store(grey > 0.5)
        call = partial(memory, ht.flip(ht.binarize(targets), 0.1))
        for turn in ("first", "second"):
            yield f"Bayesian, {count:,} digits, {turn} call", *measure(call)
        memory = ht.ModernHopfield(784, check_capacity=False).store(grey)
        call = partial(memory, targets + 0.3 * torch.randn_like(targets))
        yield f"modern, {count:,} digits, first call", *measure(call)
        for separation in ("softmax", "max", "sparsemax", "entmax15"):
            memory.separation = separation
            yield f"modern, {count:,} digits, {separation}", *measure(call)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds MNIST, or is to")
    root = parser.parse_args().data
    torch.manual_seed(0)
    for cases in (large_images(), many_probes(), many_patterns(), ten_times_the_digits(root)):
        for case, size, seconds in cases:
            print(f"{case:44}{size:6.2f} GB{seconds:8.2f} s", flush=True)
