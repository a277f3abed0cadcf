"""Each Triton kernel gives the bits of the CPU's definition, and compiles as it is really launched."""

import pytest
import torch

import hoptorch as ht
import standin
from helpers import dynamics_of, outcomes, seed, symmetric
from hoptorch.dynamics.orders import Orders
from hoptorch.dynamics.pairwise.reference import Pairwise

triton = pytest.importorskip("triton", reason="Triton comes with torch on Linux only")
KERNELS = {"recall", "settle", "greedy_sweep", "sweep"}
ORDERS = ["sequential", "permutation", "random", [8, 0, 8, 3, 5, 1, 3, 7, 2, 6, 4] * 4]


def launched(work):
    return {name for name, _ in work.calls} & KERNELS


def assert_same_recall(card, kernel, memory, probes, **options):
    memory.backend = "torch"
    expected = outcomes(memory.recall(probes, generator=seed(), **options))
    memory.cuda().backend = "triton"
    assert outcomes(memory.recall(probes, generator=seed(), **options)) == expected
    assert launched(card.work) == {kernel}


@pytest.mark.parametrize("kernel", ["recall", "settle"])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("size", "spread"), [(13, 1), (20, 9000), (33, None), (9, "float64")])
def test_asynchronous_recall(card, tf32, monkeypatch, kernel, order, size, spread):
    if kernel == "settle":
        monkeypatch.setattr("hoptorch.dynamics.pairwise.triton_backend._MAX_IN_REGISTERS", 0)
        monkeypatch.setattr("hoptorch.dynamics.pairwise.triton_backend._SWEEP_BLOCK", 16)
    weight = symmetric(size).double() if spread == "float64" else symmetric(size, spread)
    net = ht.HopfieldNetwork.from_weights(weight, weight[0], tie="positive" if size == 13 else "keep")
    known = torch.rand(2, size) < 0.2 if size > 9 else None
    options = {"order": order, "known": known, "max_steps": 1 if size == 20 else 100}
    assert_same_recall(card, kernel, net, ht.random_patterns(2, size), **options)


@pytest.mark.parametrize(("spread", "tie"), [(1, "positive"), (1, "keep"), (None, "keep")])
@pytest.mark.parametrize("trace", [False, True])
@pytest.mark.parametrize("kernel", ["recall", "greedy_sweep"])
def test_greedy_recall(card, monkeypatch, kernel, spread, tie, trace):
    if kernel == "greedy_sweep":
        monkeypatch.setattr("hoptorch.dynamics.pairwise.triton_backend._MAX_IN_REGISTERS", 0)
        monkeypatch.setattr(
            "hoptorch.dynamics.pairwise.triton_backend._GREEDY_CONSTANTS", {"BLOCK_UNITS": 16}
        )
    weight = symmetric(35, spread)
    net = ht.HopfieldNetwork.from_weights(weight, weight[0], tie=tie, update="greedy")
    assert_same_recall(card, kernel, net, ht.random_patterns(2, 35), known=torch.rand(35) < 0.2, trace=trace)


def test_greedy_recall_under_hebbs_rule_without_its_matrix(card, monkeypatch):
    monkeypatch.setattr("hoptorch.dynamics.pairwise.couplings.LARGEST_MATRIX", 0)
    net = ht.HopfieldNetwork(40, update="greedy", check_capacity=False).store(ht.random_patterns(11, 40))
    assert_same_recall(card, "greedy_sweep", net, ht.random_patterns(3, 40))


@pytest.mark.parametrize("order", ["sequential", "random"])
def test_hebbs_rule_without_its_matrix(card, tf32, order):
    patterns = ht.random_patterns(6, 4200)
    net = ht.HopfieldNetwork(4200, order=order, check_capacity=False).store(patterns)
    assert_same_recall(card, "settle", net, ht.flip(patterns[:2], 0.01))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("rule", ["hebbian", "ridge"])
def test_a_noisy_sweep(card, tf32, monkeypatch, order, rule):
    monkeypatch.setattr("hoptorch.dynamics.pairwise.triton_backend._SWEEP_BLOCK", 32)
    net = ht.HopfieldNetwork(70, rule=rule, backend="torch").store(ht.random_patterns(4, 70))
    states, free = ht.random_patterns(2, 70, dtype=torch.int8), torch.rand(2, 70) < 0.8
    units = Orders(order if isinstance(order, str) else torch.tensor(order), 70)[0]
    plain = dynamics_of(net)
    noise = (torch.randn(2, len(units)) * plain.couplings.sums(states).abs().max()).round()
    expected = plain.sweep(states, free, units, noise)
    assert not torch.equal(expected, plain.sweep(states, free, units))
    net.cuda().backend = "triton"
    assert torch.equal(
        dynamics_of(net).sweep(states.cuda(), free.cuda(), units, noise.cuda()).cpu(), expected
    )
    assert launched(card.work) == {"settle"}


@pytest.mark.parametrize(
    ("count", "degree", "rectified", "order"),
    [
        (4, 2, False, ORDERS[0]),
        (9, 3, True, ORDERS[2]),
        (30, 25, True, ORDERS[3]),
        (1100, "exp", True, ORDERS[1]),
    ],
)
def test_asynchronous_dense_recall(card, count, degree, rectified, order):
    memory = ht.DenseMemory(22, degree=degree, rectified=rectified, order=order, check_capacity=False)
    memory.store(ht.random_patterns(count, 22))
    assert_same_recall(card, "sweep", memory, ht.random_patterns(3, 22), known=torch.rand(3, 22) < 0.2)


def test_the_kernels_take_an_empty_batch(card):
    for kind in (ht.HopfieldNetwork, ht.DenseMemory):
        assert kind(4, device="cuda").store([1, 1, 1, -1])(torch.ones(0, 4)).shape == (0, 4)
    assert ht.BoltzmannMachine(3, device="cuda").sample(0, sweeps=1).shape == (0, 3)


def test_under_triton_interpret_the_kernels_take_cpu_tensors(python):
    code = """
        import hoptorch as ht
        for kind in (ht.HopfieldNetwork, ht.DenseMemory):
            print(kind(5, backend="triton").store([1, 1, 1, -1, -1])([1, 1, 1, -1, 1]).tolist())
        """
    assert python(code, TRITON_INTERPRET="1").splitlines() == ["[1, 1, 1, -1, -1]"] * 2


@pytest.mark.parametrize("capability", [75, 80, 90])
def test_every_kernel_compiles_as_launched_and_its_trial_runs_the_same_binary(capability, monkeypatch):
    monkeypatch.setattr("hoptorch.dynamics.fallback._SELF_TEST_FREE_UNITS", 4)
    digits = ht.binarize(ht.datasets.sample_digits().images[:3]).flatten(1)
    wide, large = ht.random_patterns(2, 4096), ht.random_patterns(2, 5000)
    with standin.cuda(capability, compiled=True) as card:

        def network(patterns, **options):
            return ht.HopfieldNetwork(
                patterns.shape[1], check_capacity=False, device="cuda", **options
            ).store(patterns)

        def short_greedy_sweep():  # as the denoising rule makes
            d = dynamics_of(network(digits, rule="ridge", update="greedy"))
            short = type(d)(d.couplings, d.offset, "greedy", "keep", Orders(torch.arange(5), 784))
            probes = ht.flip(digits, 0.1).to("cuda", torch.int8)
            expected = Pairwise(d.couplings, d.offset, "greedy", "keep", short.orders).run(probes, None, 1)
            assert torch.equal(short.run(probes, None, 1).state, expected.state)

        calls = [
            short_greedy_sweep,
            lambda: network(wide)(wide[:1]),
            lambda: network(digits, rule="ridge", order="random", tie="positive", dtype=torch.float64)(
                digits
            ),
            lambda: network(digits, rule="ridge").sample(digits, temperature=0.01),
            lambda: network(large.repeat(900, 1), tie="positive")(ht.flip(large, 0.001)),
            lambda: network(large, update="greedy")(ht.flip(large[:1], 0.001)),
            lambda: ht.DenseMemory(784, degree=30, check_capacity=False, device="cuda").store(digits)(
                ht.flip(digits[:1], 0.003)
            ),
        ]
        greedy = network(digits, rule="ridge", update="greedy", dtype=torch.float64, tie="positive")
        calls.append(
            lambda: dynamics_of(greedy).greedy_sweep(ht.flip(digits, 0.002).to("cuda", torch.int8), None)
        )
        names = set()
        for call in calls:
            card.binaries.clear()
            call()
            trial, *real = card.binaries
            assert real and all(binary is trial for binary in real)
            assert f".target sm_{capability}" in trial.asm["ptx"] and trial.asm["cubin"]
            names.add(trial.name)
    assert names == KERNELS
