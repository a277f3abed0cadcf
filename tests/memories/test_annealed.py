import copy

import numpy as np
import pytest
import torch
from safetensors import safe_open

import hoptorch as ht
from helpers import outcomes, seed, share_exact
from hoptorch.dynamics.pairwise.annealed import Eigenbasis, admm_steps
from hoptorch.rules import _unrolled


def network(patterns, update="annealed", rule="ridge", **options):
    options = {"rule": rule, "update": update, "device": patterns.device, "check_capacity": False, **options}
    return ht.HopfieldNetwork(patterns.shape[1:], **options).store(patterns)


@pytest.fixture
def high_load(device):
    """More patterns than greedy updates can recall, and their probes."""
    patterns = ht.random_patterns(200, 300, device=device)
    return patterns, ht.flip(patterns, 0.12)


def reference_annealing(matrix, bias, probe, known, steps):
    """The steps of docs/maths.md for one probe, each by a linear solve."""
    g = np.diag(matrix)
    values = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(g, g)))
    soft_eigenvalue = np.average(values, weights=np.maximum(1 - values, 0) ** 2)
    probe_weight = np.sqrt(np.minimum(np.sort(g)[len(g) // 10] / g, 1))
    rhos = np.geomspace(0.001 + 10 * soft_eigenvalue**2, 0.03 + 50 * soft_eigenvalue**2, steps)
    z, dual = probe, 0
    settings = np.linspace((0.6, 0.08, 1.7), (0.12, 0.65, 0.6), steps)
    for rho, (pull, push, relaxation) in zip(rhos, settings, strict=True):
        x = np.linalg.solve(matrix + rho * np.diag(g), bias + rho * g * (z - dual / rho))
        v = relaxation * x + (1 - relaxation) * z + dual / rho
        z = np.clip((v + pull * probe_weight * np.where(known, 3, 1) * probe) / (1 - push), -1, 1)
        dual = rho * (v - z)
    return z


def test_admm_steps_match_the_documented_formulas():
    # Recall shows only signs, so the real-valued iterates have to be checked on the private function.
    patterns = np.sign(np.random.default_rng(0).random((30, 40)) - np.linspace(0.1, 0.9, 40))
    precision = np.linalg.inv(np.cov(patterns.T, bias=True) + 0.01 * np.eye(40))
    g, bias = np.diag(precision).copy(), precision @ patterns.mean(0)
    weight = np.diag(g) - precision
    least = np.linalg.eigvals(weight / g).real.max()
    probes, known = np.where(np.arange(40) % 7 == 0, 0, np.roll(patterns, 1, 1))[:4], np.arange(40) % 7 == 1
    modes = Eigenbasis.of(torch.tensor(weight), torch.tensor(5 * g))
    *_, (states, _) = admm_steps(
        modes, torch.tensor(bias).float(), torch.tensor(probes).float(), torch.tensor(~known), 6
    )
    expected = [reference_annealing(np.diag(least * g) - weight, bias, probe, known, 6) for probe in probes]
    assert (np.abs(expected) < 0.9).any()
    np.testing.assert_allclose(states, expected, atol=2e-3)


def test_ridge_holds_600_digits(digits):
    shares = []
    for draw in digits[:1800].split(600):
        shares.append(share_exact(network(draw)(ht.flip(draw, 0.1)), draw))
    assert sum(shares) / 3 >= 0.9


@pytest.mark.parametrize(("count", "noise"), [(20, 0.3), (100, 0.3), (200, 0.2), (300, 0.3), (400, 0.2)])
def test_annealing_is_no_worse_than_greedy_in_heavy_noise(digits, count, noise):
    patterns = digits[:count]
    probes = ht.flip(patterns, noise)
    annealed, greedy = (share_exact(network(patterns, u)(probes), patterns) for u in ("annealed", "greedy"))
    assert annealed >= max(greedy, 0.8)


@pytest.mark.parametrize(
    ("count", "size", "on"), [(1, 30, 0.5), (2, 30, 0.5), (200, 300, 0.5), (150, 300, 0.15)]
)
def test_annealing_recalls_random_and_sparse_patterns(device, count, size, on):
    patterns = (torch.rand(count, size) < on).to(device)
    assert share_exact(network(patterns)(ht.flip(patterns, 0.1)), patterns) >= 0.98


@pytest.mark.parametrize("max_steps", [47, 48, 100])
def test_a_unit_that_no_weight_decides_follows_the_probe(device, max_steps):
    patterns = torch.ones(2, 100, device=device)
    patterns[1, 0] = -1
    probes = patterns.clone()
    probes[:, 1] = -1
    assert torch.equal(network(patterns, max_steps=max_steps)(probes), patterns)


def test_duplicate_patterns_count_once(device):
    patterns = ht.random_patterns(6, 24, device=device)
    assert torch.equal(
        network(torch.cat([patterns, patterns[:1].repeat(10, 1)])).weight, network(patterns).weight
    )


def test_a_few_patterns_survive_bfloat16(device):
    for patterns in ht.random_patterns(8, (3, 256), device=device):
        targets = patterns.repeat(10, 1)
        assert torch.equal(network(patterns, dtype=torch.bfloat16)(ht.flip(targets, 0.1)), targets)


def test_an_infinite_bias_decides_its_unit_and_gives_fixed_points(high_load):
    patterns, probes = high_load
    net = network(patterns)
    net.bias[0] = torch.inf
    result = net.recall(probes)
    assert (result.state[:, 0] == 1).all() and (result.state.abs() == 1).all() and result.converged.all()


def test_loading_a_state_dict_with_a_bias_key_keeps_the_curvature(high_load):
    patterns, probes = high_load
    net = network(patterns)
    state, before = net.state_dict(), net(probes)
    state["bias"] = state["bias"].clone()
    net.load_state_dict(state)
    assert torch.equal(net(probes), before)


def test_float16_overflow_raises_a_clear_error():
    net = network(torch.arange(784) // 5 != torch.tensor([[-1], [0], [1]])).half()
    with pytest.raises(ValueError, match="overflow torch.float16"):
        net(torch.ones(784))


def test_annealing_completes_half_of_400_digits_and_keeps_known_units(digits):
    patterns = digits[:400]
    probes, known = ht.occlude(patterns, "bottom")
    net = network(patterns)
    assert share_exact(net(probes, known), patterns) > 0.95
    noisy = ht.flip(patterns[:20], 0.2)
    for max_steps in (0, 1, 2, 100):
        states = net.recall(noisy, known=known[:20], blank=True, max_steps=max_steps).state
        assert torch.equal(states[:, :14], noisy[:, :14]) and (states.abs() == 1).all()


def test_a_few_wrong_known_units_do_not_drag_the_rest_away(digits):
    patterns = digits[:100]
    probes, known = ht.flip(patterns, 0.1), torch.rand(patterns.shape, device=digits.device) < 0.2
    assert share_exact(network(patterns)(probes, known), torch.where(known, probes, patterns)) > 0.9


def test_recall_succeeds_in_any_batch_and_on_any_back_end(high_load, backends):
    patterns, probes = high_load
    for backend in backends:
        net = network(patterns, backend=backend)
        assert share_exact(net(probes.repeat(20, 1)), patterns.repeat(20, 1)) > 0.95
        assert share_exact(torch.stack([net(probe) for probe in probes[:20]]), patterns[:20]) > 0.9


@pytest.mark.parametrize("max_steps", [0, 1, 2, 7, 100, 10**12])
def test_converged_steps_and_trace_agree_with_the_states(high_load, max_steps):
    patterns, probes = high_load
    net, probes = network(patterns), torch.cat([patterns[:1], probes, ht.flip(patterns, 0.5)])
    result = net.recall(probes, max_steps=max_steps, trace=True)
    fields = result.state.double() @ net.weight.double() + net.bias
    margins, rounding = (result.state * fields).amin(1), 1e-5 * net.weight.abs().sum(1).max()
    assert (margins[result.converged] > -rounding).all() and (margins[~result.converged] < rounding).all()
    assert result.steps[0] == 0 and result.steps.max() == len(result.trace.states) - 1 <= max_steps
    assert torch.equal(result.trace.states[0], probes) and torch.equal(result.trace.states[-1], result.state)
    assert (result.trace.states.abs() == 1).all() and (result.trace.states[:, 0] == patterns[0]).all()
    assert outcomes(result) == outcomes(net.recall(probes, max_steps=max_steps))


def test_recall_follows_the_weights_and_never_reads_the_patterns(high_load):
    patterns, probes = high_load
    net, other = network(patterns), network(-patterns.flip(1))
    assert share_exact(network(patterns, "greedy")(probes), patterns) < 0.8
    assert share_exact(other(probes), patterns) == 0
    # Copy everything but the patterns. A state_dict shares its memory with the module.
    source = net.state_dict()
    for key, tensor in other.state_dict().items():
        if key.endswith(("weight", "bias", "curvature")):
            tensor.data.copy_(source[key])
    assert torch.equal(other.patterns, -patterns.flip(1))
    assert share_exact(other(probes), patterns) > 0.95
    other.weight, other.bias = net.weight / 1024, net.bias / 1024  # the same energy, in other units
    assert torch.equal(other(probes), net(probes))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_annealing_works_in_other_dtypes_and_after_save_and_load(high_load, dtype, tmp_path):
    patterns, probes = high_load
    net = network(patterns).to(dtype)
    ht.save(net, tmp_path / "net.safetensors")
    with safe_open(tmp_path / "net.safetensors", "pt") as file:
        assert file.metadata()["version"] == "2"
        assert file.get_slice("curvature").get_shape() == [300]
    greedy = network(patterns, "greedy").to(dtype)
    assert share_exact(net(probes), patterns) > max(share_exact(greedy(probes), patterns), 0.8)
    assert torch.equal(ht.load(tmp_path / "net.safetensors", net.device)(probes), net(probes))


def test_weights_that_cannot_anneal_raise_an_error_with_advice(high_load):
    patterns, probes = high_load
    for rule in ("hebbian", "projection", lambda patterns: patterns.T @ patterns):
        with pytest.raises(ValueError, match="rule does not give; use rule='ridge' or rule='denoising'"):
            network(patterns, rule=rule)
        with pytest.raises(ValueError, match="rule does not give"):
            network(patterns, "greedy", rule).recall(probes, update="annealed")
    greedy = network(patterns[:50], "greedy")
    greedy.update = "annealed"
    with pytest.raises(ValueError, match="no weights have been learnt for update='annealed'; call store"):
        greedy(probes)
    assert torch.equal(greedy.store(patterns[50:])(probes), network(patterns)(probes))


def test_denoising_trains_through_the_annealing(digits):
    patterns = digits[:280, 4:24:2, 4:24].flatten(1)
    probes, state = ht.flip(patterns.repeat(4, 1), 0.05, generator=seed()), torch.get_rng_state()
    rule = ht.rules.Denoising(flip_prob=0.07, max_steps=960, progress=False)
    with pytest.warns(ht.ConvergenceWarning, match="960 steps"), torch.inference_mode():
        trained = network(patterns, rule=rule)
    assert torch.equal(torch.get_rng_state(), state)
    ours, ridge = (share_exact(net(probes), patterns.repeat(4, 1)) for net in (trained, network(patterns)))
    assert 1 - ours < (1 - ridge) / 2
    assert torch.equal(copy.deepcopy(trained)(probes), trained(probes))


@pytest.mark.parametrize("draw", range(6))
def test_training_starts_from_ridge_though_most_units_never_change(digits, draw):
    patterns = digits[20 * draw : 20 * draw + 20].flatten(1).float()
    start = [
        part.float().to(digits.device)
        for part in ht.rules.Ridge()._fit_for_annealing(patterns.cpu().double())
    ]
    weights = _unrolled.UnrolledTrainer(patterns, *start, steps=1).weights()
    torch.testing.assert_close(weights, start, rtol=1e-3, atol=1e-3 * float(start[2].max()))


def test_denoising_keeps_ridge_weights_that_are_good_enough(digits):
    assert torch.equal(network(digits[:50], rule="denoising").weight, network(digits[:50]).weight)


def test_the_linear_solve_gradient_matches_autograd(monkeypatch):
    monkeypatch.setattr(_unrolled, "_CLIPPED_FRACTION", 0)
    root, rhs, upstream = torch.randn(6, 9), torch.randn(3, 6, requires_grad=True), torch.randn(3, 6)
    matrix = (root @ root.T).requires_grad_()
    modes = _unrolled._DifferentiableModes(matrix)
    plain = torch.linalg.solve(matrix + 0.3 * matrix.diagonal().diag(), rhs.T).T
    ours, theirs = (torch.autograd.grad(x, (rhs, matrix), upstream) for x in (modes.solve(rhs, 0.3), plain))
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-4)
