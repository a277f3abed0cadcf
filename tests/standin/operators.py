"""The operators of a stand-in. Each is counted, and is refused or rounded as it would be on the device."""

import functools
from dataclasses import dataclass, field
from importlib import resources

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_NO_LAUNCH = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "_local_scalar_dense"}
_HOST_SYNCS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "allclose", "_linalg_check_errors"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# For each matrix product, the position of its first factor among the arguments.
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}


def tensors_in(tree):
    """Return all the tensors in nested lists, tuples and dicts."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, dict):
        tree = list(tree.values())
    if isinstance(tree, list | tuple):
        return [tensor for branch in tree for tensor in tensors_in(branch)]
    return []


@dataclass
class Counters:
    """The work that has been asked of a device."""

    launches: int = 0  # one for each Triton kernel, and for each operator that is not a view
    host_syncs: int = 0  # how often the host had to wait for the device
    float64_flops: int = 0  # those of the products, and one for each entry that any other operator reads
    product_flops: int = 0
    calls: list = field(default_factory=list)  # the name of each operator or kernel, and its tensors' shapes


class OperatorMode(TorchDispatchMode):
    """Intercepts the ATen operators that run on a stand-in."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name, work = op.overloadpacket.__name__, self.gpu.work
        if torch.is_inference_mode_enabled():  # composite operators such as `matmul` arrive undecomposed
            with self:
                if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        if op.is_view:
            return op(*args, **kwargs)
        tensors = tensors_in((args, kwargs))
        if self.gpu.device.type == "mps":
            _require_mps_kernel(op, tensors)
        work.calls.append((name, [tuple(tensor.shape) for tensor in tensors]))
        work.launches += name not in _NO_LAUNCH
        has_bool_index = name in _INDEXING and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        work.host_syncs += name in _HOST_SYNCS or has_bool_index
        if name.rstrip("_") in _PRODUCTS:
            args = self._product(list(args), _PRODUCTS[name.rstrip("_")])
        else:
            work.float64_flops += max((x.numel() for x in tensors if x.dtype == torch.float64), default=0)
        return op(*args, **kwargs)

    def _product(self, args, first):
        """Check and count a matrix product, and return its arguments as the device would round them."""
        a, b = args[first : first + 2]
        if not a.is_floating_point():
            raise NotImplementedError(f"a matrix product is not implemented for {a.dtype} on a GPU")
        flops = 2 * a.numel() * (b.shape[-1] if b.ndim > 1 else 1)
        self.gpu.work.product_flops += flops
        self.gpu.work.float64_flops += flops * (a.dtype == torch.float64)
        tf32_allowed = torch.backends.cuda.matmul.fp32_precision == "tf32"
        if self.gpu.has_tf32 and tf32_allowed and a.dtype == torch.float32:
            args[first : first + 2] = _as_tf32(a), _as_tf32(b)
        return args


def _as_tf32(values):
    """Round float32 to 11 significant bits, by adding half of the last place and clearing the low 13 bits."""
    return ((values.view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)


def _require_mps_kernel(op, tensors):
    if any(tensor.dtype == torch.float64 and tensor.ndim for tensor in tensors):
        return  # float64 cannot be on the device, so this is a part of a backward pass that runs on the CPU
    if op.name().removeprefix("aten::") in missing_on_mps():
        raise NotImplementedError(
            f"The operator '{op.name()}' is not currently implemented for the MPS device"
        )


@functools.cache
def missing_on_mps():
    """Return the operators that have a CUDA kernel but no MPS kernel, according to torch's own table."""
    import yaml

    table = resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = {entry["func"].split("(")[0]: entry for entry in yaml.load(table.read_text(), yaml.CSafeLoader)}

    def dispatch_keys(entry):
        keys = {key.strip() for listed in entry.get("dispatch", ()) for key in listed.split(",")}
        if "structured_delegate" in entry:
            keys |= dispatch_keys(entries[entry["structured_delegate"]])
        return keys

    runs_on_mps = {"MPS", "CompositeExplicitAutograd", "CompositeImplicitAutograd"}
    keys = {name: dispatch_keys(entry) for name, entry in entries.items()}
    missing = {name for name in entries if "CUDA" in keys[name] and not keys[name] & runs_on_mps}
    return missing | {"logit_", "take"}  # the oldest supported torch has no MPS kernel for these either
