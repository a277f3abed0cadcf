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

BACKENDS = ("auto", "torch", "numba", "triton")
OVERLAP_BACKENDS = ("auto", "torch", "numba")
_NATIVE = {"cpu": "numba", "cuda": "triton"}
_MODULES = {"numba": ".simd.runtime", "triton": ".pairwise.triton_backend"}


def pairwise(backend: str, couplings: Couplings, update: str, orders: Orders) -> type[Pairwise]:
    """The class that runs ``update`` on ``couplings``."""
    name = _resolve(backend, couplings.device)
    if name == "numba":
        from .pairwise.numba_backend import NumbaPairwise

        if NumbaPairwise.serves(couplings, update, orders):
            return NumbaPairwise
    if name == "triton":
        from .pairwise.triton_backend import TritonPairwise

        served = TritonPairwise.serves(couplings, update, orders)
        if served and (backend != "auto" or _trusted(TritonPairwise, couplings.device)):
            return TritonPairwise
    return Pairwise


def overlaps(backend: str, device: torch.device) -> type[Overlaps]:
    """The class that runs a dense or Bayesian memory."""
    if values_hidden():
        return Overlaps
    if (device.type == "cpu" or backend == "numba") and _resolve(backend, device) == "numba":
        from .overlap.numba_backend import NumbaOverlaps

        return NumbaOverlaps
    return Overlaps


def quick_signs(backend: str, values: Tensor, off: int) -> Tensor | None:
    """A large batch of 1 and ``off`` as int8 signs, if a kernel can do it. None leaves it to torch."""
    large = backend != "torch" and not values_hidden() and values.numel() >= 1 << 16
    if (
        large
        and values.is_cpu
        and values.dtype == torch.float32
        and _resolve(backend, values.device) == "numba"
    ):
        from .simd.signs import read_signs

        return read_signs(values, off)
    return None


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
