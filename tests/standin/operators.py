"""What happens to each operator on a stand-in: it is counted, refused, or rounded as TF32 would round it."""

import functools
from dataclasses import dataclass, field
from importlib import resources

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_NO_LAUNCH = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "_local_scalar_dense"}
_WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "allclose", "_linalg_check_errors"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}  # the first factor


def tensors_in(tree):
    if isinstance(tree, Tensor):
        return [tree]
    branches = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list | tuple) else ()
    return [tensor for branch in branches for tensor in tensors_in(branch)]


@dataclass
class Work:
    """An operator that is not a view is one launch. A wait is the host stopping for the device."""

    launches: int = 0
    waits: int = 0
    float64_flops: int = 0  # those of the products, and one for each entry that any other operator reads
    product_flops: int = 0
    calls: list = field(default_factory=list)  # the name of each operator or kernel, and its tensors' shapes


class Operators(TorchDispatchMode):
    def __init__(self, card):
        super().__init__()
        self.card = card

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name, work = kwargs or {}, op.overloadpacket.__name__, self.card.work
        if torch.is_inference_mode_enabled():  # in which `matmul` and the like arrive whole
            with self:
                if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        if op.is_view:
            return op(*args, **kwargs)
        tensors = tensors_in((args, kwargs))
        if self.card.device.type == "mps":
            _require_mps_kernel(op, tensors)
        work.calls.append((name, [tuple(tensor.shape) for tensor in tensors]))
        work.launches += name not in _NO_LAUNCH
        masked = name in _INDEXING and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        work.waits += name in _WAITS or masked
        if name.rstrip("_") in _PRODUCTS:
            args = self._product(list(args), _PRODUCTS[name.rstrip("_")])
        else:
            work.float64_flops += max((x.numel() for x in tensors if x.dtype == torch.float64), default=0)
        return op(*args, **kwargs)

    def _product(self, args, first):
        a, b = args[first : first + 2]
        if not a.is_floating_point():
            raise NotImplementedError(f"a matrix product is not implemented for {a.dtype} on a GPU")
        flops = 2 * a.numel() * (b.shape[-1] if b.ndim > 1 else 1)
        self.card.work.product_flops += flops
        self.card.work.float64_flops += flops * (a.dtype == torch.float64)
        if (
            self.card.has_tf32
            and a.dtype == torch.float32
            and torch.backends.cuda.matmul.fp32_precision == "tf32"
        ):
            args[first : first + 2] = _as_tf32(a), _as_tf32(b)
        return args


def _as_tf32(values):
    """Rounded to 11 significant bits."""
    return ((values.view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)


def _require_mps_kernel(op, tensors):
    if any(tensor.dtype == torch.float64 and tensor.ndim for tensor in tensors):
        return  # no such tensor gets onto the device, so this is the CPU's share of a backward pass
    if op.name().removeprefix("aten::") in lacking_on_mps():
        raise NotImplementedError(
            f"The operator '{op.name()}' is not currently implemented for the MPS device"
        )


@functools.cache
def lacking_on_mps():
    """The operators that have a CUDA kernel and none for MPS, by the table that this torch was built from."""
    import yaml

    table = resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = {entry["func"].split("(")[0]: entry for entry in yaml.load(table.read_text(), yaml.CSafeLoader)}

    def keys(entry):
        own = {key.strip() for listed in entry.get("dispatch", ()) for key in listed.split(",")}
        return own | keys(entries[entry["structured_delegate"]]) if "structured_delegate" in entry else own

    served = {"MPS", "CompositeExplicitAutograd", "CompositeImplicitAutograd"}
    lacking = {name for name, entry in entries.items() if "CUDA" in keys(entry) and not keys(entry) & served}
    return lacking | {"logit_", "take"}  # these come only in a later torch than the oldest that is allowed
