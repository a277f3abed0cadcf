"""Every public class, rule and command gives the same results on each stand-in as on the CPU."""

import copy
import itertools
import json
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import hoptorch as ht
from helpers import assert_drawn_from, seed
from hoptorch.cli import main
from hoptorch.rules.registry import RULES

MEMORIES = {
    "hebb": (ht.HopfieldNetwork, {"straight_through": True}),
    "trainable": (ht.HopfieldNetwork, {"update": "sync", "trainable": True, "max_patterns": 5}),
    "ridge": (ht.HopfieldNetwork, {"rule": "ridge", "update": "greedy"}),
    "annealed": (ht.HopfieldNetwork, {"rule": "ridge", "update": "annealed"}),
    "dense": (ht.DenseMemory, {}),
    "bayesian": (ht.BayesianMemory, {"max_patterns": 5}),
    "bayesian tanh": (ht.BayesianMemory, {"gain": 2.0}),
    "modern": (ht.ModernHopfield, {}),
    "modern sparse": (ht.ModernHopfield, {"separation": "entmax15", "similarity": "dot"}),
    "modern cosine": (ht.ModernHopfield, {"similarity": "cosine"}),
    "modern manhattan": (ht.ModernHopfield, {"separation": "max", "similarity": "manhattan"}),
    "graded": (ht.GradedNetwork, {"rule": "projection", "gain": 3.0, "max_steps": 10}),
}


def assert_same(gpu, on_gpu, on_cpu, tolerance=1e-4):
    """Assert that each result is on the stand-in, and is close to the corresponding result from the CPU."""
    for actual, expected in zip(on_gpu, on_cpu, strict=True):
        assert actual.device == gpu.device
        torch.testing.assert_close(actual.cpu(), expected, atol=tolerance, rtol=tolerance, check_dtype=False)


@pytest.mark.parametrize("name", MEMORIES)
def test_memories_given_float64_arrays_match_the_cpu(accelerator, name, tmp_path):
    kind, options = MEMORIES[name]
    patterns = ht.random_patterns(4, (6, 8)).double()
    probes, known = ht.flip(patterns[:2], 0.1).numpy(), np.arange(8) < 6

    def results_on(device):
        memory = (
            kind((6, 8), check_capacity=False, device=device, **options).store(patterns.numpy()).forget(3)
        )
        ht.save(memory, tmp_path / "memory.safetensors")
        loaded = ht.load(tmp_path / "memory.safetensors", device=device)
        trace = memory.recall(probes[0], known=known, trace=True).trace
        blanked = memory.recall(probes, known=known, blank=True).state
        found = [memory(probes), blanked, trace.states[-1], memory.energy(probes), memory.patterns]
        return [*found, *memory.nearest(probes, 2), copy.deepcopy(loaded)(probes[0]), trace.energies[-1]]

    assert_same(accelerator, results_on(accelerator.device), results_on("cpu"), tolerance=2e-3)


def test_methods_specific_to_one_memory_match_the_cpu(accelerator):
    patterns, values = ht.random_patterns(3, 30).double(), torch.randn(3, 2).double()
    probes = ht.flip(patterns, 0.1).numpy()

    def results_on(device):
        net = ht.HopfieldNetwork(30, check_capacity=False, device=device).store(patterns)
        given = ht.HopfieldNetwork.from_weights(net.weight.cpu().double().numpy(), probes[0], device=device)
        modern, ridge = (
            ht.ModernHopfield(30, beta=0.1, readout=readout, device=device).store(patterns, values)
            for readout in ("mean", "ridge")
        )
        assert all(str(memory.diagnose()) for memory in (net, modern))
        return [
            *(method(probes) for method in (net.step, net.field, net.is_stable, net.conditional, given.step)),
            net.sample(probes, temperature=[10, 0.1], generator=seed()),
            ht.BayesianMemory(30, device=device).store(patterns).posterior(probes),
            *(method(probes) for method in (modern.lookup, modern.association, ridge.lookup)),
            ht.identify(net(probes), patterns).index,
            ht.overlap(net(probes), patterns),
        ]

    assert_same(accelerator, results_on(accelerator.device), results_on("cpu"), tolerance=2e-3)


def test_pattern_utilities_and_functional_match_the_cpu(accelerator, grey_digits):
    def results_on(device):
        patterns = ht.binarize(grey_digits[:3, ::4, ::4].to(device))
        probes, known = ht.occlude(ht.flip(patterns, 0.1, generator=seed()), "random", 0.3, generator=seed())
        rows, states = patterns.flatten(1), ht.random_patterns(2, 49, generator=seed(), device=device)
        weight = ht.functional.hebbian(rows)
        steps = [
            getattr(ht.functional, name)(states, weight) for name in ("field", "energy", "step", "sweep")
        ]
        return [
            probes.nan_to_num(),
            known,
            *steps,
            ht.functional.retrieve(states, rows, beta=0.1, similarity="dot"),
        ]

    assert_same(accelerator, results_on(accelerator.device), results_on("cpu"), tolerance=2e-3)


def test_plots_accept_gpu_tensors(accelerator):
    patterns = ht.random_patterns(2, (4, 5), device=accelerator.device)
    net = ht.HopfieldNetwork((4, 5), check_capacity=False, device=accelerator.device).store(patterns)
    result = net.recall(ht.flip(patterns, 0.2), trace=True)
    assert ht.plot.weights(net).images[0].get_array().tolist() == net.weight.tolist()
    plt.close("all")
    assert list(ht.plot.energy(result).lines[0].get_ydata()) == result.trace.energies[:, 0].tolist()
    assert ht.plot.patterns(patterns) and ht.plot.comparison(patterns, patterns, result.state)
    plt.close("all")


@pytest.mark.parametrize("rule", RULES)
def test_learning_rules_match_the_cpu(accelerator, monkeypatch, rule):
    monkeypatch.setattr("hoptorch.rules._denoising._PROBES", 2)
    patterns = ht.random_patterns(3, 40)
    rule = RULES[rule](max_steps=3) if "max_steps" in vars(RULES[rule]()) else rule
    with warnings.catch_warnings(action="ignore", category=ht.ConvergenceWarning):
        nets = [
            ht.HopfieldNetwork(40, rule=rule, check_capacity=False, device=d).store(patterns)
            for d in (accelerator.device, "cpu")
        ]
    assert_same(accelerator, *([net.weight, net.bias] for net in nets), tolerance=2e-3)


def test_training_through_annealed_recall_matches_the_cpu(accelerator, monkeypatch):
    misses = itertools.cycle([0.5, 0.4])  # so that the trained weights are kept
    monkeypatch.setattr("hoptorch.rules._denoising._annealing_misses", lambda *_: next(misses))
    patterns, rule = ht.random_patterns(30, 20), ht.rules.Denoising(0.2, max_steps=32)
    with pytest.warns(ht.ConvergenceWarning):
        nets = [
            ht.HopfieldNetwork(20, rule=r, update="annealed", check_capacity=False, device=d).store(patterns)
            for r, d in ((rule, accelerator.device), (rule, "cpu"), ("ridge", "cpu"))
        ]
    on_gpu, on_cpu, start = (net.weight.cpu() for net in nets)
    assert (on_gpu - on_cpu).norm() < (start - on_cpu).norm() / 10


def test_denoising_with_annealed_recall_works_at_a_low_load(accelerator, monkeypatch):
    monkeypatch.setattr("hoptorch.rules._denoising._PROBES", 4)
    patterns = ht.random_patterns(2, 60)
    net = ht.HopfieldNetwork(60, rule="denoising", update="annealed", device=accelerator.device)
    assert net.store(patterns)(ht.flip(patterns, 0.1)).tolist() == patterns.tolist()


def test_sampling_has_the_right_distribution(accelerator):
    net = ht.HopfieldNetwork.from_weights(
        [[0, 0.4], [0.4, 0]], [0.3, -0.2], backend="torch", device=accelerator.device
    )
    states = torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    for generator in (None, seed(), accelerator.generator(0)):
        ends = net.sample(torch.ones(4000, 2), sweeps=10, generator=generator)
        assert_drawn_from(ends, states, (-net.energy(states)).exp().cpu())


@pytest.mark.parametrize("kind", [ht.BoltzmannMachine, ht.RestrictedBoltzmannMachine])
def test_boltzmann_machines_evaluate_train_and_sample(accelerator, monkeypatch, kind):
    monkeypatch.setattr("hoptorch.machines.restricted._ROUNDS", 1)
    data, on_cpu = (torch.rand(6, 4) < 0.5).double().numpy(), kind(4, 2)
    on_gpu = copy.deepcopy(on_cpu).to(accelerator.device)
    assert_same(
        accelerator, *([m.log_prob(data), m.free_energy(data), m(data)] for m in (on_gpu, on_cpu)), 2e-3
    )
    before = on_gpu.log_prob(data).mean()
    on_gpu.fit(data, epochs=1, progress=False, generator=seed())
    with warnings.catch_warnings(action="ignore", category=ht.ConvergenceWarning):
        assert on_gpu.fit(data, method="exact", epochs=10, progress=False).log_prob(data).mean() > before
    estimate = on_gpu.log_partition("ais", chains=2, steps=3, generator=accelerator.generator(0))
    assert estimate.value.device == accelerator.device and estimate.value.isfinite()
    completed = on_gpu.complete(data, np.arange(4) < 2, sweeps=1)
    assert completed.device == accelerator.device and completed[:, :2].tolist() == data[:, :2].tolist()


@pytest.mark.parametrize("separation", ["softmax", "sparsemax"])
def test_layer_outputs_and_gradients_match_the_cpu(accelerator, separation):
    options = {"separation": separation, "learn_beta": True}
    x, padding = torch.randn(2, 5, 8), torch.arange(5).expand(2, 5) > 3
    layers = [
        (ht.nn.HopfieldAttention(8, 2, **options), lambda m, x, mask: m(x, x, x, key_padding_mask=mask)[0]),
        (ht.nn.HopfieldPooling(8, 2, **options), lambda m, x, mask: m(x)),
        (ht.nn.HopfieldLookup(8, 3, **options), lambda m, x, mask: m(x)),
        (ht.nn.Binarize(), lambda m, x, mask: m(x)),
    ]
    for layer, call in layers:
        results = []
        for device in (accelerator.device, "cpu"):
            given = x.to(device, copy=True).requires_grad_()
            output = call(copy.deepcopy(layer).to(device), given, padding.to(device))
            output.square().sum().backward()
            results.append([output, given.grad])
        assert_same(accelerator, *results, tolerance=1e-2)


def test_the_capacity_command_matches_the_cpu(accelerator, tmp_path):
    config = tmp_path / "c.toml"
    config.write_text(
        "counts = [2]\nprobes = 2\nseeds = 1\nflip = 0.01\n"
        "[[models]]\nrule = 'ridge'\n[[models]]\nname = 'bayesian'\nmemory = 'bayesian'"
    )
    for device in (accelerator.device.type, "cpu"):
        assert main(["capacity", str(config), "--device", device, "--out", str(tmp_path / device)]) == 0
    on_gpu, on_cpu = (tmp_path / device / "results.csv" for device in (accelerator.device.type, "cpu"))
    assert on_gpu.read_text() == on_cpu.read_text() and accelerator.work.launches > 100


@pytest.mark.parametrize("memory", ["bayesian", "hopfield", "modern"])
def test_the_store_recall_and_info_commands(gpu, tmp_path, capsys, memory):
    rows, file = tmp_path / "rows.npy", str(tmp_path / "memory.safetensors")
    np.save(rows, ht.random_patterns(2, 40).double().numpy())
    assert main(["store", str(rows), "-o", file, "--memory", memory]) == main(["info", file]) == 0
    capsys.readouterr()
    assert main(["recall", file, str(rows), "--flip", "0.05", "-o", str(tmp_path / "out"), "--json"]) == 0
    assert [found["match"] for found in json.loads(capsys.readouterr().out)] == [
        "rows.npy:[0]",
        "rows.npy:[1]",
    ]


def test_running_out_of_memory_prints_a_one_line_error(gpu, monkeypatch, capsys, tmp_path):
    def exhausted(*args, **options):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has a total\n...")

    monkeypatch.setattr(ht.HopfieldNetwork, "store", exhausted)
    assert main(["capacity", "--out", str(tmp_path)]) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith("hoptorch: error: CUDA out of memory")
