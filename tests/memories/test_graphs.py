"""Models that hold a memory, under torch.compile, export, jit.trace, torch.func and ONNX."""

import pytest
import torch
from torch import nn

import hoptorch as ht
from hoptorch import functional as F

pytestmark = pytest.mark.filterwarnings(
    "ignore::hoptorch.CapacityWarning",
    "ignore::torch.jit.TracerWarning",
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
)
BATCH = {0: torch.export.Dim("batch")}
SIZES = pytest.mark.parametrize("most", [None, 6])


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Model(nn.Module):
    """All that a memory can be asked."""

    def __init__(self, memory):
        super().__init__()
        self.memory = memory

    def forward(self, probes, known):
        result = self.memory.recall(probes, known=known)
        asked = [getattr(self.memory, name, None) for name in ("posterior", "association", "step")]
        answers = [method(probes, known) for method in asked if method is not None]
        if self.memory.bank.has_values:
            answers.append(self.memory.lookup(probes, known))
        energy = self.memory.energy(result.state)
        return result.state, result.converged, result.cycled, result.steps, energy, *answers


@pytest.fixture
def inputs(draw):
    return lambda count: ht.occlude(draw(count), "random", 0.2)


def filled(memory, patterns):
    return (
        memory.store(patterns, patterns[:, 0])
        if isinstance(memory, ht.ModernHopfield)
        else memory.store(patterns)
    )


def assert_agree(graph, model, given):
    """A graph gives a weight to every row of a memory of fixed size, and none to the empty ones."""
    for ours, theirs in zip(graph(*given), model(*given), strict=True):
        ours = torch.as_tensor(ours, device=theirs.device)
        if ours.shape != theirs.shape:
            theirs = nn.functional.pad(theirs, (0, model.memory.max_patterns - theirs.shape[-1]))
        torch.testing.assert_close(ours, theirs, atol=2e-4, rtol=1e-4)


@SIZES
def test_compile_export_and_trace(most, new, draw, inputs):
    model = Model(filled(new(max_patterns=most), draw(4)))
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    exported = torch.export.export(model, inputs(3), dynamic_shapes=(BATCH, BATCH)).module()
    for graph in (compiled, exported):
        assert_agree(graph, model, inputs(7))
    filled(model.memory.clear(), draw(5))
    model.memory.max_steps = 1
    assert_agree(compiled, model, inputs(9))
    traced = torch.jit.trace(model, inputs(3), check_trace=False)  # last, since a newer torch has none
    assert_agree(traced, model, inputs(7))


def test_inductor_with_a_gradient_and_a_drawn_order(draw, device):
    net = ht.HopfieldNetwork((6, 8), order="permutation", straight_through=True).store(draw(9))
    modern = ht.ModernHopfield((6, 8), beta=0.05, trainable=True).store(draw(4))
    model, x = (
        nn.Sequential(nn.Linear(3, 8), ht.nn.Binarize(), net, modern).to(device),
        torch.randn(5, 6, 3, device=device),
    )
    results = []
    for run in (torch.compile(model, fullgraph=True), model):
        torch.manual_seed(1)
        results.append([y := run(x), torch.autograd.grad(y.square().sum(), list(model.parameters()))])
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ht.GradedNetwork, {"trainable": True, "gain": 0.02}),
        (ht.BayesianMemory, {"gain": 1.0, "flip_prob": 0.48}),
        (ht.ModernHopfield, {"trainable": True, "beta": 0.02, "separation": "sparsemax", "max_patterns": 6}),
    ],
)
def test_gradients_through_recall(kind, options, draw):
    memory = kind((6, 8), max_steps=3, dtype=torch.float64, device=draw(1).device, **options).store(draw(4))
    probes, parameters = (draw(3).double() / 2).requires_grad_(), dict(memory.named_parameters())
    variables = [probes, *parameters.values()]
    expected = torch.autograd.grad(memory(probes).square().sum(), variables)
    assert all(slope.any() for slope in expected)
    for graph in (
        torch.compile(memory, fullgraph=True, backend="aot_eager"),
        torch.export.export(memory, (probes,)).module(),
    ):
        torch.testing.assert_close(torch.autograd.grad(graph(probes).square().sum(), variables), expected)

    def loss(probe, parameters):
        return torch.func.functional_call(memory, parameters, (probe,)).square().sum()

    by_probe, by_parameter = torch.vmap(torch.func.grad(loss, (0, 1)), (0, None))(probes, parameters)
    torch.testing.assert_close([by_probe, *(slope.sum(0) for slope in by_parameter.values())], list(expected))


@SIZES
def test_vmap_and_grad(most, new, draw, inputs):
    memory, states = new(max_patterns=most).store(draw(4)), (0.8 * draw(5)).requires_grad_()
    (expected,) = torch.autograd.grad(memory.energy(states).sum(), states)
    torch.testing.assert_close(
        torch.vmap(torch.func.grad(memory.energy))(states), expected, atol=1e-4, rtol=1e-4
    )
    for given in (inputs(5), (draw(5),)):
        torch.testing.assert_close(torch.vmap(memory)(*given), memory(*given), atol=1e-3, rtol=0)


def test_vmap_over_many_memories(new, draw):
    memories, probes = [new(max_patterns=6).store(draw(count)) for count in (2, 4)], draw(5)
    recalled = torch.vmap(lambda state: torch.func.functional_call(memories[0], state, (probes,)))(
        torch.func.stack_module_state(memories)
    )
    torch.testing.assert_close(
        recalled, torch.stack([memory(probes) for memory in memories]), atol=1e-3, rtol=0
    )


def test_an_exported_program_runs_in_another_process(draw, python, tmp_path):
    net, probes = ht.HopfieldNetwork((6, 8), rule=lambda x: x.T @ x).store(draw(4)), draw(5).cpu()
    torch.export.save(torch.export.export(net, (probes[:2],), dynamic_shapes=(BATCH,)), tmp_path / "net.pt2")
    printed = python(
        f"""
        import torch
        from hoptorch import Memory
        program = torch.export.load({str(tmp_path / "net.pt2")!r})
        print(program.module()(torch.tensor({probes.tolist()})).tolist())
        """
    )
    assert printed == str(net(probes).tolist())


def test_a_compiled_recall_checks_its_input_and_sees_edits(draw):
    net, probes = ht.HopfieldNetwork((6, 8)).store(draw(3)), draw(9)
    compiled, weight = torch.compile(net, fullgraph=True, backend="eager"), net.weight
    for _ in range(2):
        weight.neg_()
        assert torch.equal(compiled(probes), ht.HopfieldNetwork.from_weights(weight, shape=(6, 8))(probes))
    with pytest.raises(ValueError, match="grey levels"):
        compiled(probes / 2)


def test_what_no_graph_can_hold_runs_between_graphs_or_is_refused(draw):
    net, patterns = ht.HopfieldNetwork((6, 8)), draw(2)

    def work(x):
        return net.store(x).recall(x, trace=True).trace.states[0], net.sample(x, temperature=0.1)

    assert all(torch.equal(x, patterns.cpu()) for x in torch.compile(work, backend="eager")(patterns))
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(lambda x: net.sample(x), patterns)


class Functional(nn.Module):
    def __init__(self, patterns):
        super().__init__()
        self.register_buffer("patterns", patterns.flatten(1))

    def forward(self, probes, known):
        states, known, weight = probes.nan_to_num(1).flatten(1), known.flatten(1), F.hebbian(self.patterns)
        swept = F.sweep(F.step(states, weight, known=known), weight, known=known, order=[5, 2, 40])
        pairings = [
            ("euclidean", "sparsemax"),
            ("cosine", "entmax15"),
            ("manhattan", "softmax"),
            ("dot", "max"),
        ]
        retrieved = [
            F.retrieve(states, self.patterns, beta=0.1, similarity=a, separation=b) for a, b in pairings
        ]
        return swept, F.energy(swept, weight), *retrieved


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (None, {}),
        (ht.HopfieldNetwork, {"update": "sync", "rule": "ridge", "tie": "positive"}),
        (ht.HopfieldNetwork, {"update": "sync", "rule": ht.rules.Hebbian("mean"), "max_patterns": 12}),
        (ht.BayesianMemory, {"max_patterns": 20}),
        (ht.ModernHopfield, {"beta": 0.1}),
        (ht.ModernHopfield, {"max_patterns": 12}),
    ],
)
def test_onnx(kind, options, tmp_path):
    import onnxruntime

    def inputs(count):
        return ht.occlude(ht.random_patterns(count, (6, 8)), "random", 0.2)

    patterns = ht.random_patterns(8, (6, 8))
    if kind is ht.ModernHopfield:
        patterns = patterns + torch.randn(8, 6, 8) / 4  # no ties, which rounding would settle
    model = Model(filled(kind((6, 8), max_steps=2, **options), patterns)) if kind else Functional(patterns)
    torch.onnx.export(
        model.eval(), inputs(3), tmp_path / "m.onnx", dynamic_shapes=(BATCH, BATCH), verbose=False
    )
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    assert_agree(
        lambda x, known: session.run(None, {"probes": x.numpy(), "known": known.numpy()}), model, inputs(60)
    )
