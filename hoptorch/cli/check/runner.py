"""Running one case, and describing the machine."""

import importlib.util
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import __version__
from ..._utils.devices import evenly_spaced
from ..._utils.reporting import versions_of
from ...patterns import flip, random_patterns
from .cases import Case

_COMPARED = 32  # probes, spread over the batch
_SECONDS, _MOST_CALLS = 0.3, 25  # for one timing


class Finding(NamedTuple):
    """``status`` is "same", "differs" or "failed", and ``detail`` says how."""

    status: str
    detail: str = ""
    seconds: float | None = None
    naive_seconds: float | None = None


def backend_for(device: torch.device) -> str:
    """Named, not left to ``"auto"``, which would hide a kernel that fails."""
    if device.type == "cuda" and importlib.util.find_spec("triton") is not None:
        return "triton"
    return "numba" if device.type == "cpu" else "torch"


def measure(case: Case, device: torch.device) -> Finding:
    generator = torch.Generator().manual_seed(0)
    patterns = random_patterns(case.patterns, case.units, generator=generator)
    probes = flip(patterns[torch.arange(case.probes) % case.patterns], 0.1, generator=generator)
    rows = evenly_spaced(case.probes, _COMPARED)
    try:
        trio, there = case.prepare(patterns, device, backend_for(device)), probes.to(device)
        results = [part.cpu() for part in trio.ours(there)]
        wrong = _count_wrong([part[rows] for part in results], trio.definition(probes[rows]), case.tolerance)
        unsteady = _count_wrong([part.cpu() for part in trio.ours(there)], results, case.tolerance)
        times = _time(lambda: trio.ours(there)[0]), _time(lambda: trio.naive(there))
    except Exception as error:  # whatever a compiler or a driver raises; the other cases may still work
        return Finding("failed", f"{type(error).__name__}: {' '.join(str(error).split())}")
    if wrong:
        return Finding("differs", f"from the definition, for {wrong} of {len(rows)} probes", *times)
    if unsteady:
        return Finding(
            "differs", f"from one call to the next, for {unsteady} of {len(probes)} probes", *times
        )
    return Finding("same", "", *times)


def versions() -> dict[str, str | None]:
    build = {"torch": str(torch.__version__), "cuda": torch.version.cuda}
    return {"hoptorch": __version__, **versions_of("torch", "triton", "numba", "numpy")} | build


def hardware(device: torch.device) -> dict[str, Any]:
    facts = {"system": platform.platform(), "cpu": _cpu_name(), "threads": torch.get_num_threads()}
    if device.type != "cuda":
        return facts
    return {
        **facts,
        "gpu": torch.cuda.get_device_name(device),
        "capability": ".".join(map(str, torch.cuda.get_device_capability(device))),
        "memory_gb": round(torch.cuda.mem_get_info(device)[1] / 1e9, 1),
        "tf32": torch.backends.cuda.matmul.fp32_precision == "tf32",
    }


def _count_wrong(results: list[Tensor], expected: list[Tensor], tolerance: float) -> int:
    gaps = [
        (a.double() - b.double()).abs().reshape(len(a), -1) for a, b in zip(results, expected, strict=True)
    ]
    return int((~(torch.cat(gaps, 1) <= tolerance)).any(1).sum())


def _time(call: Callable[[], Tensor]) -> float:
    """The median time of a call, until its result is ready. A slow one is called once."""
    times: list[float] = []
    while sum(times) < _SECONDS and len(times) < _MOST_CALLS:
        start = time.perf_counter()
        call()[0, 0].item()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _cpu_name() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
