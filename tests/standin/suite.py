"""The whole suite on a stand-in: ``pytest --device standin``, or ``--device standin-mps``."""

import contextlib
import threading
import time
from unittest import mock

import pytest
import torch

from . import HAS_TRITON, cuda, mps

DEVICES = {"standin": "cuda", "standin-mps": "mps"}
_INTERPRETED = 0.5  # seconds in each test


class Plugin:
    def __init__(self, name):
        self.name, self.spent = name, 0.0

    def pytest_collection_modifyitems(self, items):
        for item in items:
            if item.path.parent.name in ("gpu", "standin"):
                item.add_marker(pytest.mark.skip(reason="it makes a stand-in of its own"))

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self):
        with contextlib.ExitStack() as stack:
            self.card = stack.enter_context(cuda() if self.name == "standin" else mps())
            stack.enter_context(self.card.in_files())
            self.card.watchful = self.name != "standin"  # for speed: MPS must see every operator
            stack.enter_context(mock.patch("torch.distributed.checkpoint.save", _no_streams))
            for owner, name in (
                (torch, "compile"),
                (torch.export, "export"),
                (torch.jit, "trace"),
                (torch.onnx, "export"),
            ):
                stack.enter_context(mock.patch.object(owner, name, _no_graphs, create=True))
            stack.enter_context(
                mock.patch.object(threading.Thread, "run", self._in_thread(threading.Thread.run))
            )
            if HAS_TRITON and self.name == "standin":
                for owner, name, on_cpu in _launchers():
                    stack.enter_context(
                        mock.patch.object(owner, name, self._sampled(getattr(owner, name), on_cpu))
                    )
            return (yield)

    def pytest_runtest_setup(self):
        self.spent = 0.0
        self.card.work.calls = _Forgetful()

    def _in_thread(self, run):
        def call(thread):
            with self.card:
                run(thread)

        return call

    def _sampled(self, launcher, on_cpu):
        """The interpreter takes a millisecond for each flip, and tests make millions.

        So the CPU answers for a batch, and the kernel must agree on the first probe, while time allows.
        """

        def call(dynamics, states, free, *more):
            if hasattr(dynamics, "couplings") and not dynamics.couplings.matrix_free:
                assert self.card.holds(dynamics.couplings.counts)  # formed there, before the CPU asks
            with torch._C.DisableTorchFunction():
                result = on_cpu(dynamics, states, free, *more)
            parts = self.card.mark(_parts(result))
            if self.spent < _INTERPRETED:
                start, one = time.perf_counter(), lambda x: x[:1] if isinstance(x, torch.Tensor) else x
                sample = _parts(launcher(dynamics, states[:1], one(free), *more[:1], *map(one, more[1:])))
                assert all(torch.equal(ours, theirs[:1]) for ours, theirs in zip(sample, parts, strict=True))
                self.spent += time.perf_counter() - start
            return result

        return call


class _Forgetful(list):
    def append(self, item):
        pass


def _no_graphs(*args, **options):
    pytest.skip("no graph can be made for a stand-in")


def _no_streams(*args, **options):
    pytest.skip("a stand-in has no streams")


def _parts(result):
    return (
        [result]
        if isinstance(result, torch.Tensor)
        else [result.state, result.converged, result.cycled, result.steps]
    )


def _launchers():
    """Each method that launches a kernel, and the same work on a CPU."""
    from hoptorch._utils.cache import TensorCache
    from hoptorch.dynamics.orders import Orders
    from hoptorch.dynamics.overlap.numba_backend import NumbaOverlaps
    from hoptorch.dynamics.overlap.triton_backend import TritonOverlaps
    from hoptorch.dynamics.pairwise.numba_backend import NumbaPairwise
    from hoptorch.dynamics.pairwise.reference import Pairwise
    from hoptorch.dynamics.pairwise.triton_backend import TritonPairwise

    def orders(d, order):  # a trial sweeps only the start of an order
        return d.orders if order is None or len(order) == d.orders.length else Orders(order, len(order))

    def pairwise(d, order=None):
        kind = NumbaPairwise if NumbaPairwise.serves(d.couplings, d.update, orders(d, order)) else Pairwise
        return kind(d.couplings, d.offset, d.update, d.tie, orders(d, order))

    def overlaps(d, order):
        return NumbaOverlaps(d.patterns, d.table, "async", orders(d, order), TensorCache())

    return [
        (TritonPairwise, "kernel", lambda d, *args: pairwise(d).kernel(*args)),
        (TritonPairwise, "sweep", lambda d, *args: pairwise(d, args[2]).sweep(*args)),
        (TritonPairwise, "greedy_sweep", lambda d, *args: pairwise(d).greedy_sweep(*args)),
        (TritonOverlaps, "sweep", lambda d, *args: overlaps(d, args[2]).sweep(*args)),
    ]
