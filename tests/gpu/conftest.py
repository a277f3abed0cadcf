import pytest
import torch

import standin


@pytest.fixture
def card():
    with standin.cuda() as card:
        yield card


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.fixture(params=["cuda", "mps"])
def accelerator(request, tf32):
    """Each stand-in in turn, with TF32 allowed."""
    with getattr(standin, request.param)() as card:
        yield card
