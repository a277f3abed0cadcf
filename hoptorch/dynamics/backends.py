"""The one place that chooses a back end. Work that a back end has no kernel for goes to torch."""

import functools
from importlib import import_module

import torch
from torch import Tensor

from .._tracing import values_hidden
from .._warnings import warn
from .orders import Orders
from .overlap.definition import Overlaps
from .pairwise.couplings import Couplings
from .pairwise.definition import Pairwise
from .warmup import Job, is_due

BACKENDS = ("auto", "torch", "numba", "triton")
OVERLAP_BACKENDS = ("auto", "torch", "numba")
_NATIVE = {"cpu": "numba", "cuda": "triton"}
MANY = 1 << 40  # probes, where the caller does not count them
_MODULES = {"numba": ".simd.runtime", "triton": ".pairwise.triton_backend"}


def pairwise(
    backend: str, couplings: Couplings, update: str, orders: Orders, probes: int = MANY
) -> type[Pairwise]:
    """The class that runs ``update`` on ``couplings``, for this many ``probes``."""
    size = couplings.size
    job = Job(update, 60 if update == "sync" else 6 * size, probes * size * min(size, 4096))
    if use_numba(backend, couplings.device, job):
        from .pairwise.numba_backend import NumbaPairwise

        if NumbaPairwise.serves(couplings, update, orders):
            return NumbaPairwise
    if (backend != "auto" or couplings.device.type != "cpu") and _resolve(
        backend, couplings.device
    ) == "triton":
        from .pairwise.triton_backend import TritonPairwise

        served = TritonPairwise.serves(couplings, update, orders)
        if served and (backend != "auto" or _trusted(TritonPairwise, couplings.device)):
            return TritonPairwise
    return Pairwise


def overlaps(backend: str, patterns: Tensor, update: str, probes: int = MANY) -> type[Overlaps]:
    """The class that runs a dense or Bayesian memory."""
    launches, passes = (100, 2) if update == "sync" else (60 * patterns.shape[1], 100)
    if use_numba(backend, patterns.device, Job("overlaps", launches, probes * patterns.numel() * passes)):
        from .overlap.numba_backend import NumbaOverlaps

        return NumbaOverlaps
    return Overlaps


def quick_signs(backend: str, values: Tensor, off: int) -> Tensor | None:
    """A batch of 1 and ``off`` as int8 signs, if a kernel can do it. None leaves it to torch."""
    plain = values.is_cpu and values.dtype == torch.float32
    if plain and use_numba(backend, values.device, Job("signs", 20, 20 * values.numel())):
        from .simd.signs import read_signs

        return read_signs(values, off)
    return None


def use_numba(backend: str, device: torch.device, job: Job) -> bool:
    """Whether a numba kernel is to do ``job``. Under ``"auto"``, small jobs do not wait for one to load."""
    if values_hidden() or backend not in ("auto", "numba"):
        return False
    if backend == "auto" and not (device.type == "cpu" and is_due(job)):
        return False
    return _resolve(backend, device) == "numba"


def _resolve(backend: str, device: torch.device) -> str:
    """A back end that can run. One that is asked for by name and cannot is an error."""
    name = _NATIVE.get(device.type, "torch") if backend == "auto" else backend
    if name == "torch":
        return name
    problem = _import_problem(name)
    if problem and backend == "auto":
        _fall_back(problem)
        return "torch"
    if problem:
        raise ImportError(f"{problem}; install it, or use backend='torch'")
    interpreted = name == "triton" and import_module(_MODULES[name], __package__).interpreted()
    if name != _NATIVE.get(device.type) and not interpreted:
        raise ValueError(f"backend={name!r} does not run on {device}; move the model, or use backend='auto'")
    return name


@functools.cache
def _import_problem(name: str) -> str | None:
    try:
        import_module(_MODULES[name], __package__)
    except Exception as error:  # a broken LLVM or a NumPy mismatch raises more than ImportError
        return f"{name} cannot load ({type(error).__name__}: {error})"
    return None


@functools.cache
def _fall_back(problem: str) -> None:
    warn(f"{problem}; using the slower torch back end", RuntimeWarning)


@functools.cache
def _trusted(kind: type[Pairwise], device: torch.device) -> bool:
    """Whether ``kind`` gives the torch back end's answers on a small case, in each of its modes."""
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn((3, 70, 70), generator=generator, device="cpu").to(device)
    weight = draws[0].triu(1) + draws[0].triu(1).T
    states, free = (draws[1, :4] > 0).to(torch.int8) * 2 - 1, draws[2, :4] < 1
    cases = [
        ("async", "sequential", weight.round()),
        ("async", "random", weight),
        ("greedy", "sequential", weight),
    ]
    try:
        for update, order, matrix in cases:
            couplings = Couplings.from_weight(matrix)
            setup = (
                couplings,
                couplings.offset(draws[2, -1].round()),
                update,
                "keep",
                Orders(order, 70, generator),
            )
            ours, theirs = (cls(*setup).run(states, free, 5) for cls in (kind, Pairwise))
            for field in ("state", "converged", "steps"):
                if not torch.equal(getattr(ours, field), getattr(theirs, field)):
                    raise ArithmeticError(f"its {update} {field} differs from torch's")
    except Exception as error:  # whatever the compiler or the driver raises
        _fall_back(f"the Triton kernel failed its check on {device} ({type(error).__name__}: {error})")
        return False
    return True
