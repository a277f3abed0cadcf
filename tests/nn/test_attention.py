import copy
import itertools

import pytest
import torch
from torch import nn

from hoptorch.nn import HopfieldAttention

SEPARATIONS = ["softmax", "sparsemax", "entmax15", "max"]
close = torch.testing.assert_close


def matching_layers(device, **options):
    theirs = nn.MultiheadAttention(12, 3, device=device, dtype=torch.float64, **options)
    for parameter in theirs.parameters():
        nn.init.normal_(parameter, std=0.4)
    ours = HopfieldAttention(12, 3, device=device, dtype=torch.float64, **options)
    ours.load_state_dict(theirs.state_dict())
    theirs.load_state_dict(ours.state_dict())
    return ours, theirs


@pytest.mark.filterwarnings("ignore:Support for mismatched")
@pytest.mark.parametrize("options", [{}, {"bias": False}, {"kdim": 5, "vdim": 7}], ids=str)
@pytest.mark.parametrize("batch_first", [True, False])
def test_one_softmax_step_is_multihead_attention(options, batch_first, device):
    ours, theirs = matching_layers(device, batch_first=batch_first, **options)
    sizes = [(4, 12), (6, theirs.kdim), (6, theirs.vdim)]
    inputs = [torch.randn(2, *size, dtype=torch.float64, device=device).requires_grad_() for size in sizes]
    unbatched = [tensor[1] for tensor in inputs]
    inputs = inputs if batch_first else [tensor.transpose(0, 1) for tensor in inputs]
    padding = torch.arange(6, device=device) >= torch.tensor([[6], [3]], device=device)
    causal = torch.ones(4, 6, dtype=torch.bool, device=device).triu(1)
    masks = [{}, {"attn_mask": torch.randn(6, 4, 6).to(inputs[0])}, {"attn_mask": causal, "is_causal": True}]
    for mask, padded, need, average in itertools.product(
        masks, (None, padding), (True, False), (True, False)
    ):
        call = {"key_padding_mask": padded, "need_weights": need, "average_attn_weights": average, **mask}
        results = []
        for module in (ours, theirs):
            output, weights = module(*inputs, **call)
            parameters = [parameter for _, parameter in sorted(module.named_parameters())]
            results.append((output, weights, torch.autograd.grad(output.square().sum(), inputs + parameters)))
        close(*results)
    close(ours(*unbatched, padding[1]), theirs(*unbatched, padding[1]))
    for need in (True, False):
        close(ours(*inputs, need_weights=need, is_causal=True), theirs(*inputs, None, need, causal))


@pytest.mark.parametrize("learn", [False, True])
def test_several_steps_match_the_formula_for_each_head(learn, device):
    options = {"beta": [0.5, 2.0], "learn_beta": learn, "steps": 3, "bias": False, "layer_norm": True}
    layer, x = HopfieldAttention(6, 2, device=device, **options), torch.randn(5, 6, device=device)
    q, k, v = (nn.functional.layer_norm(x, (6,)) @ layer.in_proj_weight.T).chunk(3, 1)
    heads = []
    for part, beta in ((slice(0, 3), 0.5), (slice(3, 6), 2.0)):
        state = q[:, part]
        for source in (k, k, v):
            state = (beta * state @ k[:, part].T).softmax(1) @ source[:, part]
        heads.append(state)
    close(layer(x, x, x)[0], layer.out_proj(torch.cat(heads, 1)))
    assert layer.beta.tolist() == pytest.approx([0.5, 2.0])
    assert layer.beta.requires_grad == learn


def test_tolerance_stops_each_query_independently(device):
    layer = HopfieldAttention(8, 2, steps=6, tolerance=0.3, device=device)
    x = torch.randn(6, 5, 8, device=device)
    whole = layer(x, x, x)[0]
    close(torch.stack([layer(row, row, row)[0] for row in x]), whole)
    layer.tolerance = None
    assert not torch.allclose(layer(x, x, x)[0], whole, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("separation", SEPARATIONS)
def test_fully_masked_rows_are_finite(separation, dtype, device):
    layer = HopfieldAttention(
        8, 2, steps=2, separation=separation, learn_beta=True, device=device, dtype=dtype
    )
    x = (3 * torch.randn(2, 4, 8, device=device, dtype=dtype)).requires_grad_()
    padding = torch.tensor([[True] * 4, [True, False, False, True]], device=device)
    lowest = torch.zeros_like(padding, dtype=dtype).masked_fill(padding, torch.finfo(dtype).min)
    for mask, need in itertools.product((lowest, padding), (False, True)):
        output, weights = layer(x, x, x, mask, need, is_causal=True)
        output.float().sum().backward()
        gradients = [tensor.grad for tensor in (x, *layer.parameters()) if tensor.grad is not None]
        assert all(tensor.isfinite().all() for tensor in (output, *gradients))
    assert not output[0].any()
    close(weights.float().sum(-1).cpu(), torch.tensor([[0.0] * 4, [0, 1, 1, 1]]), atol=0.02, rtol=0)
    assert not weights[1, :, 0].any()


@pytest.mark.parametrize("separation", SEPARATIONS[:3])
def test_gradcheck(separation, device):
    layer = HopfieldAttention(4, 2, steps=2, separation=separation, learn_beta=True, device=device).double()
    x = torch.randn(2, 3, 4, device=device, dtype=torch.float64, requires_grad=True)
    padding = torch.tensor([[True] * 3, [False, False, True]], device=device)

    def call(x, log_beta):
        return torch.func.functional_call(layer, {"log_beta": log_beta}, (x, x, x, padding, False))[0]

    assert torch.autograd.gradcheck(call, (x, layer.log_beta))


def test_dropout_is_for_training_only(device):
    layer, x = HopfieldAttention(8, dropout=0.5, device=device), torch.randn(50, 8, device=device)
    assert (layer(x, x, x)[1] == 0).float().mean().item() == pytest.approx(0.5, abs=0.05)
    assert not torch.equal(*(layer(x, x, x, need_weights=False)[0] for _ in range(2)))
    assert layer.eval()(x, x, x)[1].all()


@pytest.mark.filterwarnings("ignore:.*nested")
@pytest.mark.parametrize("steps", [1, 3])
def test_the_layer_works_in_a_transformer_and_eval_mode_does_not_bypass_it(steps, device):
    theirs = nn.Transformer(8, 2, 2, 1, 16, dropout=0, batch_first=True, device=device)
    ours = copy.deepcopy(theirs)
    for layer in [*ours.encoder.layers, *ours.decoder.layers]:
        for name in {"self_attn", "multihead_attn"} & set(dir(layer)):
            setattr(layer, name, HopfieldAttention(8, 2, steps=steps, device=device))
    ours.load_state_dict(theirs.state_dict())
    source, target = torch.randn(2, 2, 5, 8, device=device)
    padding = torch.arange(5, device=device) >= torch.tensor([[5], [2]], device=device)
    causal = {"tgt_mask": theirs.generate_square_subsequent_mask(5, device)}
    for masks in (causal, {**causal, "src_key_padding_mask": padding, "memory_key_padding_mask": padding}):
        trained = ours.train()(source, target, **masks)
        with torch.no_grad():
            close(ours.eval()(source, target, **masks), trained)
        assert torch.allclose(trained, theirs(source, target, **masks), atol=1e-5) == (steps == 1)


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("kind", [nn.TransformerEncoderLayer, nn.TransformerDecoderLayer])
def test_from_attention_replaces_a_transformer_layers_attention(kind, bias, batch_first, device):
    theirs = kind(8, 2, 16, 0.3, batch_first=batch_first, bias=bias, device=device, dtype=torch.float64)
    for module in theirs.modules():
        # The masks of nn.Dropout depend on memory layout, so turn them off. Attention dropout stays on.
        if isinstance(module, nn.Dropout):
            module.p = 0
    ours = copy.deepcopy(theirs)
    for name in {"self_attn", "multihead_attn"} & set(dir(ours)):
        setattr(ours, name, HopfieldAttention.from_attention(getattr(ours, name)))
    # The batch size equals the length, so that a wrong layout gives wrong values and no shape error.
    x, memory = torch.randn(2, 4, 4, 8, device=device, dtype=torch.float64)
    padding = torch.arange(4, device=device) >= torch.tensor([[4], [2], [3], [1]], device=device)
    causal = torch.ones(4, 4, dtype=torch.bool, device=device).triu(1)
    encoder = kind is nn.TransformerEncoderLayer
    calls = (
        [(x,), (x, causal, padding)]
        if encoder
        else [(x, memory), (x, memory, causal, None, padding, padding)]
    )
    for training, inputs in itertools.product((True, False), calls):
        outputs = []
        for layer in (ours, theirs):
            torch.manual_seed(1)  # the same units drop out
            with torch.set_grad_enabled(training):
                outputs.append(layer.train(training)(*inputs))
        close(*outputs)


def test_from_attention_keeps_mode_and_frozen_parameters_and_applies_options(device):
    source = nn.MultiheadAttention(8, 2, kdim=3, vdim=5, device=device).eval()
    source.out_proj.requires_grad_(False)
    layer = HopfieldAttention.from_attention(source, beta=[0.5, 4.0], learn_beta=True, layer_norm=True)
    assert not layer.training
    assert {name for name, p in layer.named_parameters() if not p.requires_grad} == {
        "out_proj.weight",
        "out_proj.bias",
    }
    assert layer.beta.tolist() == pytest.approx([0.5, 4.0])
    assert torch.equal(layer.k_proj_weight, source.k_proj_weight)
    for extra in ("add_bias_kv", "add_zero_attn"):
        with pytest.raises(ValueError, match=extra):
            HopfieldAttention.from_attention(nn.MultiheadAttention(8, 2, **{extra: True}))
    with pytest.raises(TypeError, match="got TransformerEncoderLayer"):
        HopfieldAttention.from_attention(nn.TransformerEncoderLayer(8, 2))


def test_invalid_arguments_raise_clear_errors():
    x, layer = torch.randn(2, 3, 4), HopfieldAttention(4)
    for call, message in [
        (lambda: HopfieldAttention(5, 2), "multiple of num_heads"),
        (lambda: HopfieldAttention(4, 2, beta=[1, 2, 3]), "3 values for 2 heads"),
        (lambda: HopfieldAttention(4, separation="soft"), "'sparsemax'"),
        (lambda: layer(x.transpose(0, 1), x, x), r"\(3, 2, 4\).*batch first"),
        (lambda: HopfieldAttention(4, batch_first=False)(x[:, :2], x, x), r"\(items, batch, 4\).*sequence"),
        (lambda: HopfieldAttention(4, 2, beta=torch.ones(2, device="meta")), "plain numbers"),
        (lambda: layer(x, x, x, torch.zeros(3, 2).bool()), r"\(3, 2\).*\(2, 3\)"),
        (lambda: layer(x, x, x, attn_mask=torch.zeros(3)), "queries, keys"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
