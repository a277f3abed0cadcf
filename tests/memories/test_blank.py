"""blank=True, and the warning for a placeholder that would count as evidence."""

import pytest
import torch

import hoptorch as ht
from helpers import outcomes

pytestmark = pytest.mark.filterwarnings("ignore::hoptorch.CapacityWarning", "error:.*blank=True")


@pytest.fixture
def photos(device):
    """Alike above, and from dark to bright below."""
    above = torch.randint(100, 140, (15, 4, 8, 3))
    below = torch.randint(20, (15, 4, 8, 3)) + 15 * torch.arange(15).view(-1, 1, 1, 1)
    return torch.cat([above, below], 1).to(device, torch.uint8)


def test_a_blacked_out_half_misleads_with_a_warning_and_not_when_it_is_blank(photos):
    memory = ht.ModernHopfield((8, 8, 3), device=photos.device).store(photos, torch.eye(15))
    probes, known = ht.occlude(photos, "bottom", fill=0)
    with pytest.warns(UserWarning, match="all hold 0.*blank=True") as caught:
        assert not torch.equal(memory.recall(probes, known=known).state, photos)
    assert [warning.filename for warning in caught] == [__file__]
    restored = memory.recall(probes, known=known, blank=True).state
    assert restored.dtype == torch.uint8 and torch.equal(restored, photos)
    for read in (memory.lookup, memory.association):
        assert read(probes, known, blank=True).argmax(1).tolist() == list(range(15))
        with pytest.warns(UserWarning, match="blank=True"):
            read(probes, known)


def test_guesses_nan_a_lone_unit_and_a_search_get_no_warning(photos):
    memory = ht.ModernHopfield((8, 8, 3), device=photos.device).store(photos)
    probes, known = ht.occlude(photos, "bottom")
    assert torch.equal(memory(photos, known), photos)
    assert torch.allclose(memory(probes, known), photos.float())
    memory(photos, torch.arange(192).view(8, 8, 3) > 0)
    memory.nearest(probes.nan_to_num(), known=known)


@pytest.mark.parametrize("junk", [-1, 1, 0.3, 77, torch.inf])
def test_blank_units_count_as_nan_whatever_they_hold(junk, new, draw):
    patterns = draw(4)
    memory, (probes, known) = new().store(patterns), ht.occlude(ht.flip(patterns, 0.1), "random", 0.6)
    blanked = memory.recall(probes.nan_to_num(junk), known=known, blank=True)
    assert outcomes(blanked) == outcomes(memory.recall(probes, known=known))


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.float32])
@pytest.mark.parametrize("kind", [ht.HopfieldNetwork, ht.DenseMemory, ht.BayesianMemory, ht.GradedNetwork])
def test_zeros_and_ones_can_be_blank(kind, dtype, device):
    """The zeros in the last two thirds of the probe are those of the second pattern."""
    patterns = torch.tensor([[1] * 4 + [0] * 4 + [1, 1, 1, 0] * 4, [1, 0] * 4 + [0] * 16], device=device).to(
        dtype
    )
    memory, known = kind(24, encoding="binary", device=device).store(patterns), torch.arange(24) < 8
    probe = patterns[0].masked_fill(~known.to(device), 0)
    assert not torch.allclose(memory(probe, known).float(), patterns[0].float(), atol=0.01)
    assert torch.allclose(memory(probe, known, blank=True).float(), patterns[0].float(), atol=0.01)


def test_the_posterior_ignores_blank_units():
    memory = ht.BayesianMemory(3, flip_prob=0.25).store([[1, 1, 1], [-1, -1, -1]])
    assert memory.posterior([1, -1, -1], [True, False, False], blank=True).tolist() == pytest.approx(
        [0.75, 0.25]
    )


def test_blank_needs_a_mask_and_known_units_are_still_checked(new, draw):
    memory = new().store(draw(2))
    with pytest.raises(ValueError, match="pass known="):
        memory.recall(draw(1), blank=True)
    with pytest.raises(ValueError, match="NaN"):
        memory.recall(draw(1) * torch.nan, known=draw(1) > 0, blank=True)


def test_blank_passes_through_graphs(new, draw):
    patterns = draw(3)
    memory, (probes, known) = new().store(patterns), ht.occlude(patterns, "random", 0.7, fill=-1)
    expected = memory(probes, known, blank=True)
    torch.compiler.reset()
    compiled = torch.compile(memory, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(probes, known, blank=True), expected)
    exported = torch.export.export(memory, (probes, known), {"blank": True}).module()
    torch.testing.assert_close(exported(probes, known, blank=True), expected)
    torch.testing.assert_close(torch.vmap(memory)(probes, known, blank=True), expected)


@pytest.mark.parametrize(
    "memory",
    [ht.ModernHopfield(8, beta=0.1, max_steps=2), ht.BayesianMemory(8, straight_through=True)],
    ids=["modern", "straight through"],
)
def test_no_gradient_reaches_a_blank_unit(memory):
    probes, known = ht.random_patterns(3, 8).requires_grad_(), torch.arange(8) < 5
    memory.store(ht.random_patterns(4, 8))(probes, known, blank=True).square().sum().backward()
    assert probes.grad[:, :5].all() and not probes.grad[:, 5:].any()
