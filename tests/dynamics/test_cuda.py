"""What can be checked of the CUDA path without a GPU."""

import collections
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import hoptorch as ht
from helpers import dynamics_of
from hoptorch.dynamics.orders import Orders
from hoptorch.dynamics.pairwise.couplings import Couplings, HebbianCouplings
from hoptorch.dynamics.pairwise.definition import Pairwise
from hoptorch.dynamics.pairwise.sampling import noise

needs_triton = pytest.mark.skipif(sys.platform != "linux", reason="Triton comes with torch on Linux only")
SYNCHRONISING = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "index", "index_put_", "unique")


class Counter(TorchDispatchMode):
    """Counts the operations that are not views, each of which is a launch on a GPU."""

    def __init__(self):
        super().__init__()
        self.calls = collections.Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view:
            self.calls[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("rule", ["hebbian", "projection"])
def test_a_sweep_takes_two_launches_a_unit_and_never_waits(rule):
    net = ht.HopfieldNetwork(512, rule=rule, backend="torch").store(ht.random_patterns(10, 512))
    dynamics, states = dynamics_of(net, "async"), ht.random_patterns(7, 512, dtype=torch.int8)
    with Counter() as counter:
        dynamics.sweep(states, states > 0, torch.arange(512))
    assert 2 * 512 <= counter.calls.total() <= 2.5 * 512
    assert sum(counter.calls[name] for name in SYNCHRONISING) == 0


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA tensors need a CUDA build of torch")
@pytest.mark.parametrize("hebbian", [False, True])
def test_the_tensor_code_runs_on_fake_cuda_tensors(hebbian):
    """Fake tensors have no values, so reading one back fails, as does mixing in a tensor on the CPU."""
    order = torch.tensor([3, 1, 3, 0, 7])
    with FakeTensorMode(allow_non_fake_inputs=True):
        states = torch.ones(4, 8, dtype=torch.int8, device="cuda:0")
        weight = torch.ones(8, 8, device="cuda:0")
        couplings = HebbianCouplings(states.narrow(0, 0, 2), 1.0) if hebbian else Couplings(weight, 1.0)
        dynamics = Pairwise(
            couplings, couplings.offset(weight.sum(0)), "async", "positive", Orders("sequential", 8)
        )
        spins = states.float()
        results = [
            dynamics.target(states, states > 0),
            dynamics.sweep(states, states > 0, order, noise((4, 5), states.device, 1.0, None)),
            dynamics.burst(spins, couplings.sums(states), torch.zeros_like(spins), 3),
        ]
    assert [(str(result.device), len(result)) for result in results] == [("cuda:0", 4)] * 3


@needs_triton
def test_the_triton_kernel_matches_torch_in_the_interpreter(python):
    printed = python(
        """
        import itertools, torch
        import hoptorch as ht
        from helpers import dynamics_of, outcomes, seed, symmetric
        from hoptorch.dynamics import backends
        from hoptorch.dynamics.pairwise.triton_backend import TritonPairwise

        torch.manual_seed(0)
        orders = ("sequential", "permutation", "random", [2, 0, 2] * 15)
        modes = [("greedy", None), *(("async", order) for order in orders)]
        weights = [symmetric(13, 1), symmetric(20, 900), symmetric(33), symmetric(9).double()]
        cases = []
        for (update, order), (i, weight) in itertools.product(modes, enumerate(weights)):
            net = ht.HopfieldNetwork.from_weights(weight, weight[0], tie=("positive", "keep")[i % 2])
            known = torch.rand(2, len(weight)) < 0.2 if i < 3 else None
            options = {"update": update, "order": order, "known": known, "max_steps": 1 if i == 1 else 100}
            cases.append((net, ht.random_patterns(2, len(weight)), options))
        digits = ht.binarize(ht.datasets.sample_digits().images[:2])
        for rule, update in (("hebbian", "async"), ("ridge", "greedy")):
            net = ht.HopfieldNetwork((28, 28), rule=rule).store(digits)
            cases.append((net, ht.flip(digits, 0.02), {"update": update}))
        for net, probes, options in cases:
            ends = [net.recall(probes, generator=seed(), **options) for net.backend in ("triton", "torch")]
            assert outcomes(ends[0]) == outcomes(ends[1]), options
        net.backend = "triton"
        trusted = backends._trusted(TritonPairwise, torch.device("cpu"))
        print(type(dynamics_of(net, "greedy")).__name__, trusted)
        """,
        TRITON_INTERPRET="1",
    )
    assert printed == "TritonPairwise True"


@needs_triton
@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(
    ("mode", "counts", "sums", "units"),
    [("sequential", "i8", "fp32", 1024), ("ordered", "fp32", "fp32", 1024), ("greedy", "i16", "fp64", 4096)],
)
def test_the_triton_kernel_compiles(capability, mode, counts, sums, units):
    import triton
    from triton.backends.compiler import GPUTarget

    from hoptorch.dynamics.pairwise.triton_kernels import recall

    pointers = ["i8", "i8", sums, counts, sums, "i32", "i8", "i8", "i64"]
    types = [*(f"*{name}" for name in pointers), *["i32"] * 5, *["constexpr"] * 4]
    constants = {"MODE": mode, "TIE_UP": capability == 90, "UNITS": units, "PLACES": units}
    source = triton.compiler.ASTSource(recall, dict(zip(recall.arg_names, types, strict=True)), constants)
    compiled = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": units // 256})
    assert f".target sm_{capability}" in compiled.asm["ptx"]
    assert compiled.asm["cubin"]
