"""Under "auto", a kernel that is wrong, or does not compile or launch, costs one warning and no result."""

import warnings

import pytest
import torch

import hoptorch as ht
from helpers import seed

triton = pytest.importorskip("triton", reason="Triton comes with torch on Linux only")
PATTERNS = ht.random_patterns(3, 40, generator=seed())
PROBES = ht.flip(PATTERNS, 0.1, generator=seed())
LARGE, SPOTS = ht.random_patterns(1, 4100, generator=seed()), torch.arange(4100).clamp(max=1) * 2 - 1


def network(size=40, **options):
    return ht.HopfieldNetwork(size, check_capacity=False, device="cuda", **options)


CALLS = {
    "async": lambda **options: network(**options).store(PATTERNS)(PROBES),
    "greedy": lambda **options: network(update="greedy", **options).store(PATTERNS)(PROBES),
    "traced": lambda **options: network(**options).store(PATTERNS).recall(PROBES, trace=True).trace.states,
    "gibbs": lambda **options: (
        network(**options).store(PATTERNS).sample(PROBES, temperature=30, generator=seed())
    ),
    "large": lambda **options: network(4100, update="greedy", **options).store(LARGE)(LARGE * SPOTS),
    "dense": lambda **options: ht.DenseMemory(40, check_capacity=False, device="cuda", **options).store(
        PATTERNS
    )(PROBES),
}


def spoil(monkeypatch, fault, after=0):
    """Let ``after`` launches go well, and follow each later one with ``fault`` of its tensors."""
    run, launches = triton.JITFunction.run, []

    def spoilt(kernel, *args, **options):
        run(kernel, *args, **options)
        launches.append(kernel)
        if len(launches) > after:
            fault([arg for arg in args if isinstance(arg, torch.Tensor)])

    monkeypatch.setattr(triton.JITFunction, "run", spoilt)
    return launches


def crash(tensors):
    raise RuntimeError("Triton Error [CUDA]:\ntoo many resources requested")


def corrupt(tensors):
    signs = [tensor for tensor in tensors if tensor.dtype == torch.int8 and tensor.ndim == 2]
    written = signs[0] if len(tensors) in (5, 11) else signs[-1]  # two of the kernels work in place
    written.view(-1)[0] *= -1


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("fault", "after", "message"), [(crash, 0, "resources"), (crash, 1, "resources"), (corrupt, 0, "differs")]
)
def test_a_fault_gives_one_warning_and_the_torch_result(card, monkeypatch, call, fault, after, message):
    launches = spoil(monkeypatch, fault, after)
    with pytest.warns(RuntimeWarning, match=f"{message}.*torch back end") as caught:
        for name in (call, *CALLS):
            assert torch.equal(CALLS[name](), CALLS[name](backend="torch"))
    assert (len(caught), len(launches)) == (1, after + 1)


def test_each_configuration_has_one_trial(card, monkeypatch):
    launches, counts = spoil(monkeypatch, lambda tensors: None), []
    for size in (40, 40, 50, 70):
        network(size).store(torch.ones(size))(torch.ones(size))
        counts.append(len(launches))
    assert counts == [2, 3, 4, 6]


@pytest.mark.parametrize("call", CALLS)
def test_a_back_end_that_is_named_hides_no_error(card, monkeypatch, call):
    spoil(monkeypatch, crash)
    with pytest.raises(RuntimeError, match="resources"):
        CALLS[call](backend="triton")


def test_running_out_of_memory_is_no_fault_of_the_kernel(card, monkeypatch):
    def exhaust(tensors):
        raise torch.OutOfMemoryError("CUDA out of memory")

    launches = spoil(monkeypatch, exhaust)
    for _ in range(2):
        with pytest.raises(torch.OutOfMemoryError):
            CALLS["async"]()
    assert len(launches) == 2


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_denoising_rule_runs_on_the_networks_back_end(card, monkeypatch, backend):
    monkeypatch.setattr("hoptorch.rules._denoising._PROBES", 3)
    launches, rule = spoil(monkeypatch, lambda tensors: None), ht.rules.Denoising(max_steps=2)
    with warnings.catch_warnings(action="ignore", category=ht.ConvergenceWarning):
        assert torch.equal(network(rule=rule, backend=backend).store(PATTERNS)(PATTERNS).cpu(), PATTERNS)
    assert bool(launches) == (backend == "auto")
