"""The layers and the machines under the tools that build, load, copy and transform modules."""

import copy
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import hoptorch as ht
from hoptorch.nn import Binarize, HopfieldAttention, HopfieldLookup, HopfieldPooling

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*deprecated"),
    pytest.mark.filterwarnings("ignore:torch.distributed is disabled"),
]
close = torch.testing.assert_close
BETA = [0.5, 4.0]


class SelfAttention(HopfieldAttention):
    """Self-attention with one input, like the other modules here. It derives a padding mask from it."""

    def forward(self, x):
        padding = x[..., 0] > 0.7
        x = x if self.batch_first else x.movedim(-2, 0)
        output = super().forward(x, x, x, padding, False, is_causal=True)[0]
        return output if self.batch_first else output.movedim(0, -2)


MODULES = {
    "attention": partial(SelfAttention, 8, 2, beta=BETA, steps=2, tolerance=0.01),
    "sequence first": partial(SelfAttention, 8, 2, separation="entmax15", batch_first=False),
    "pooling": partial(HopfieldPooling, 8, 2, beta=BETA, num_queries=2, separation="sparsemax"),
    "lookup": partial(HopfieldLookup, 8, 5, 2, beta=BETA, learn_beta=True, layer_norm=True, kdim=3),
    "hard lookup": partial(HopfieldLookup, 8, 5, separation="max", bias=False),
    "machine": partial(ht.BoltzmannMachine, 8, 3),
    "rbm": partial(ht.RestrictedBoltzmannMachine, 8, 3),
}


@pytest.fixture(params=MODULES)
def build(request):
    return MODULES[request.param]


def perturbed(module):
    """Change ``module``'s state, so that it differs from that of any newly built module."""
    if hasattr(module, "fit"):
        module.fit(torch.rand(20, 8) < 0.3, epochs=2, progress=False)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(0.3 * torch.randn_like(parameter))
    return module


@pytest.fixture
def module(build, device):
    return perturbed(build(device=device))


@pytest.fixture
def x(device):
    return torch.rand(3, 4, 8, device=device)


def uninitialized(build, device):
    """Build a module on the meta device, move it to ``device``, and fill its tensors with NaN."""
    with torch.device("meta"):
        module = build()
    module.to_empty(device=device)
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.detach().fill_(torch.nan)
    return module


def assert_same(one, other, x):
    close(one.state_dict(), other.state_dict())
    close(one(x), other(x))


def test_a_load_restores_a_module_from_the_meta_device(build, module, x):
    filled, assigned = uninitialized(build, x.device), build(device="meta")
    filled.load_state_dict(module.state_dict())
    assigned.load_state_dict(module.state_dict(), assign=True)
    assert_same(filled, module, x)
    assert_same(assigned, module, x)


def test_a_pickle_that_held_beta_in_a_buffer_survives_to_empty():
    path = Path(__file__).parents[1] / "io/release-0.1.0/HopfieldPooling.module.pt"
    assert (
        torch.load(path, weights_only=False).to("meta").to_empty(device="cpu").attention.beta.tolist() == BETA
    )


def test_a_distributed_checkpoint_restores_a_module_in_place(build, module, x, tmp_path):
    dcp.save(module.state_dict(), checkpoint_id=tmp_path)
    loaded = uninitialized(build, x.device)
    dcp.load(loaded.state_dict(), checkpoint_id=tmp_path)
    assert_same(loaded, module, x)


def test_from_pretrained_restores_every_module(x, tmp_path):
    import transformers

    class Config(transformers.PretrainedConfig):
        model_type = "hopfield-layers"

    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.parts = nn.ModuleList(build() for build in MODULES.values())
            self.post_init()

        def _init_weights(self, module):
            if hasattr(module, "reset_parameters"):
                module.reset_parameters()

    model = Model(Config()).to(x.device)
    for part in model.parts:
        perturbed(part)
    model.save_pretrained(tmp_path)
    for loaded, part in zip(Model.from_pretrained(tmp_path).to(x.device).parts, model.parts, strict=True):
        assert_same(loaded, part, x)


def test_reset_parameters_matches_the_constructor(build, module, x):
    torch.manual_seed(1)
    fresh = build(device=x.device)
    for used in (module, uninitialized(build, x.device)):
        torch.manual_seed(1)
        used.reset_parameters()
        assert_same(used, fresh, x)


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("ema", [None, get_ema_multi_avg_fn(0.5)], ids=["swa", "ema"])
def test_averaged_model_matches_a_module_with_the_mean_parameters(build, ema, use_buffers, x):
    source, expected = build(device=x.device), build(device=x.device)
    first = copy.deepcopy(source.state_dict())
    average = AveragedModel(source, multi_avg_fn=ema, use_buffers=use_buffers)
    average.update_parameters(source)
    average(x)
    average.update_parameters(perturbed(source))
    expected.load_state_dict({name: (first[name] + last) / 2 for name, last in source.state_dict().items()})
    close(average(x), expected(x))
    assert getattr(average.module, "trained", True)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_and_per_sample_gradients_match_a_loop(module, x):
    model, x = nn.Sequential(module, Binarize(clip=20)).double(), x.double()

    def loss(parameters, sample):
        return (
            (torch.func.functional_call(model, parameters, sample) + module(sample).detach()).square().sum()
        )

    close(torch.vmap(model)(x), model(x))
    close(torch.vmap(module)(x), module(x))
    parameters = dict(model.named_parameters())
    to_parameters, to_samples = torch.vmap(torch.func.grad(loss, (0, 1)), (None, 0))(parameters, x)
    for index, sample in enumerate(x.clone().requires_grad_()):
        expected = torch.autograd.grad(
            loss(parameters, sample), [*parameters.values(), sample], materialize_grads=True
        )
        found = [gradients[index] for gradients in (*to_parameters.values(), to_samples)]
        close(found, list(expected))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_an_ensemble_runs_under_vmap(build, x):
    members = [perturbed(build(device=x.device)) for _ in range(2)]
    run = torch.vmap(lambda *state: torch.func.functional_call(members[0], state, x))
    close(run(*torch.func.stack_module_state(members)), torch.stack([member(x) for member in members]))


def test_one_graph_serves_any_batch(module, x):
    torch.compiler.reset()
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    torch._dynamo.mark_dynamic(x, 0)
    close(compiled(x), module(x))
    exported = torch.export.export(module, (x,), dynamic_shapes=({0: torch.export.Dim("batch")},)).module()
    traced, other = torch.jit.trace(module, x), torch.rand(7, 4, 8, device=x.device)
    with torch.compiler.set_stance("fail_on_recompile"):
        for graph in (compiled, exported, traced):
            close(graph(other), module(other))


def test_attention_traced_on_one_tensor_still_tells_its_inputs_apart(x):
    layer, inputs = HopfieldAttention(8, 2, beta=BETA, device=x.device), torch.randn(3, 2, 5, 8).to(x)
    close(torch.jit.trace(layer, (x, x, x))(*inputs), layer(*inputs))
