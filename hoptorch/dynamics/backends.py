"""The one place that chooses a back end."""

import functools
from importlib import import_module

import torch

from .._warnings import warn
from .couplings import Couplings
from .orders import Orders
from .pairwise import Pairwise

BACKENDS = ("auto", "torch", "numba")


@functools.cache
def _numba_problem() -> str | None:
    """Why numba cannot load, if it cannot."""
    try:
        import_module(".cpu.runtime", __package__)
    except Exception as error:  # a broken LLVM or a NumPy mismatch raises more than ImportError
        return f"numba cannot load ({type(error).__name__}: {error})"
    return None


@functools.cache
def _warn_once(problem: str) -> None:
    warn(f"{problem}; using the slower torch back end", RuntimeWarning)


def use_numba(backend: str, device: torch.device) -> bool:
    """Whether the CPU kernels serve this call. Asking for them by name where they cannot is an error."""
    if backend == "numba" and device.type != "cpu":
        raise ValueError(
            f"backend='numba' runs on the CPU, and this model is on {device}; use backend='auto'"
        )
    if backend not in ("auto", "numba") or device.type != "cpu":
        return False
    problem = _numba_problem()
    if problem and backend == "numba":
        raise ImportError(f"{problem}; reinstall it, or use backend='torch'")
    if problem:
        _warn_once(problem)
    return problem is None


def pairwise(backend: str, couplings: Couplings, update: str, orders: Orders) -> type[Pairwise]:
    """The class that runs ``update`` on ``couplings``."""
    if use_numba(backend, couplings.device):
        from .cpu.pairwise import NumbaPairwise

        if NumbaPairwise.serves(couplings, update, orders.sequential):
            return NumbaPairwise
    return Pairwise
