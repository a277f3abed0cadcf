"""The sparse separations against the entmax package."""

import entmax
import pytest
import torch

from hoptorch.functional.separations import separate


@pytest.mark.parametrize("separation", ["sparsemax", "entmax15"])
@pytest.mark.parametrize("scale", [0, 0.01, 1, 30])
@pytest.mark.parametrize("ties", [False, True])
def test_weights_and_gradients(separation, scale, ties):
    scores = torch.randn(50, 300, dtype=torch.float64)
    scores = (scale * (scores.round() if ties else scores)).requires_grad_()
    ours, theirs = separate(scores, separation), getattr(entmax, separation)(scores, dim=-1)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(separate(scores.float(), separation), theirs.float())
    if not ties:  # a score exactly at the level has no gradient
        pull = torch.randn_like(scores)
        torch.testing.assert_close(*(torch.autograd.grad(y, scores, pull) for y in (ours, theirs)))
