import pytest
import torch

import standin


@pytest.fixture
def gpu():
    """A CUDA stand-in, active for the whole test."""
    with standin.cuda() as gpu:
        yield gpu


@pytest.fixture
def tf32():
    """Allow TF32 in float32 products."""
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.fixture(params=["cuda", "mps"])
def accelerator(request, tf32):
    """Each stand-in in turn, with TF32 allowed."""
    with getattr(standin, request.param)() as gpu:
        yield gpu
