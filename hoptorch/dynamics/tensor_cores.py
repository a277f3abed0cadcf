"""float16 matrix products, which a GPU's tensor cores run much faster than float32 ones.

Tensor cores multiply float16 operands exactly and add in float32. float16 holds whole numbers up to 2,048, so
a product of signs and such numbers is exact for as long as its sums fit in float32.

Like the Triton kernels, these products run a self-test before their first use on a device. If that or any
later product fails, the user gets one warning, and float32 products of the same operands take over.
"""

import torch
from torch import Tensor

from .._utils.reporting import warn
from .._utils.tracing import is_tracing

LARGEST_INTEGER = 2048  # float16 holds every whole number up to this
_works: dict[torch.device, bool] = {}


def available(device: torch.device) -> bool:
    """Return whether eager code on ``device`` should prefer ``half_matmul``."""
    if device.type != "cuda" or is_tracing() or torch.backends.cuda.matmul.allow_fp16_accumulation:
        return False
    if device not in _works:
        if torch.cuda.is_current_stream_capturing():  # a CUDA graph cannot hold the self-test's host syncs
            return False
        _works[device] = torch.cuda.get_device_capability(device) >= (7, 0) and _passes_self_test(device)
    return _works[device]


def half_matmul(a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
    """Multiply float16 matrices, or batches of them, into a float32 or float16 ``dtype``. It has no gradient.

    For a float16 result, partial sums may be rounded to float16 too. That is exact if they are all whole
    numbers up to ``LARGEST_INTEGER``.
    """
    with torch.autocast(a.device.type, enabled=False):
        if available(a.device):
            try:
                return _product(a, b, dtype)
            except (torch.OutOfMemoryError, MemoryError):
                raise
            except Exception as error:  # torch and cuBLAS raise several kinds of error
                _give_up(a.device, error)
        return (a.float() @ b.float()).to(dtype)  # TF32 does not round what float16 holds


def _product(a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
    multiply = torch.mm if a.ndim == 2 else torch.bmm
    return multiply(a, b) if dtype == torch.float16 else multiply(a, b, out_dtype=dtype)


def _passes_self_test(device: torch.device) -> bool:
    """Compare with integer arithmetic, on odd sums that need nearly all the bits of float32."""
    generator = torch.Generator().manual_seed(0)
    whole = torch.randint(
        LARGEST_INTEGER // 2, LARGEST_INTEGER, (16, 8191), generator=generator, device="cpu"
    )
    signs = 1 - 2 * (torch.rand(8191, 16, generator=generator, device="cpu") < 0.1).long()
    cases = ((whole, signs, torch.float32), (signs[:2047].T, signs[:2047], torch.float16))
    try:
        with torch.autocast(device.type, enabled=False):
            for a, b, dtype in cases:
                if not torch.equal(
                    _product(a.half().to(device), b.half().to(device), dtype).cpu().long(), a @ b
                ):
                    raise ArithmeticError("its sums are not exact")
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:
        _give_up(device, error)
        return False
    return True


def _give_up(device: torch.device, error: Exception) -> None:
    _works[device] = False
    reason = f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"
    warn(f"a float16 product failed on {device} ({reason}); using slower float32 products", RuntimeWarning)
