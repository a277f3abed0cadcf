"""Between a memory's buffers and the other forms that it is kept in. docs/files.md describes them.

The *flat* form has a row for each stored pattern, and no weights where Hebb's rule implies them. Saved files
hold it, and so do the ``state_dict``s of 0.1.0.
"""

from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.encoding import to_signs
from .._utils.validation import as_weight, finite, leading_axes
from ..dynamics.pairwise.fields import HebbianWeights, symmetric_part
from ..rules import Hebbian
from ..rules.registry import hebbian_scale
from .bank import Bank
from .config import keywords, own_class
from .part import all_or_nothing
from .synapses import BY_HAND, Synapses, seal_of

Tensors = dict[str, Tensor]
_FLAT_NAMES = {
    "patterns": "bank.patterns",
    "values": "bank.values",
    "weight": "synapses.weight",
    "bias": "synapses.bias",
    "by_hand": "synapses.seal",
    "curvature": "synapses.curvature",
}


def flat_form(bank: Bank, synapses: Synapses | None) -> Tensors:
    tensors = {"patterns": bank.shown("patterns")}
    if bank.real:
        tensors["values"] = bank.shown("values") if bank.count else bank.filled[:0]
    if synapses is not None:
        by_hand, weight = synapses.by_hand(bank), synapses.weight
        if not by_hand and (type(synapses.rule) is Hebbian or not bank.count):
            weight = weight.new_empty(0, 0)
        elif synapses.trainable:
            weight = symmetric_part(weight).to(weight.dtype)
        tensors |= {"weight": weight, "bias": synapses.bias, "by_hand": torch.tensor(by_hand)}
        if synapses.curvature.any():
            tensors["curvature"] = synapses.curvature
    return {name: tensor.detach() for name, tensor in tensors.items()}


class StateDict(OrderedDict):
    """A ``state_dict`` in which the flat names can be looked up too. It pickles as a plain one."""

    @classmethod
    def of(cls, state: dict[str, Any]) -> "StateDict":
        answering = cls(state)
        vars(answering).update(vars(state))
        return answering

    def __missing__(self, name: str) -> Tensor:
        if _FLAT_NAMES.get(name) not in self:
            raise KeyError(name)
        return self["synapses.seal"] == BY_HAND if name == "by_hand" else self[_FLAT_NAMES[name]]

    def __reduce__(self) -> tuple:
        return OrderedDict, (), vars(self), None, iter(self.items())


def accept(memory: nn.Module, state: dict[str, Any], prefix: str, assign: bool, errors: list[str]) -> bool:
    """Prepare for a load. If ``state`` is unfit, add to ``errors``, and have torch load what it has."""
    try:
        with all_or_nothing(memory):
            _prepare(memory, state, prefix, assign)
    except (TypeError, ValueError) as error:
        state.update({prefix + key: tensor for key, tensor in _tensors(memory).items()})
        errors.append(f"cannot load {prefix.rstrip('.') or type(memory).__name__}: {error}")
        return False
    return True


def _prepare(memory: nn.Module, state: dict[str, Any], prefix: str, assign: bool) -> None:
    """Check ``state``, in either form, and size it and ``memory`` for torch's own loading."""
    own = _tensors(memory)
    flat = {
        name: state.pop(prefix + name)
        for name, key in _FLAT_NAMES.items()
        if key in own and prefix + name in state
    }
    given = {key: state[prefix + key] for key in own if prefix + key in state} | _from_flat(flat, own)
    if "bias" in flat:
        given.setdefault("synapses.curvature", torch.zeros_like(flat["bias"]).flatten())
    if len(given) < len(own) or any(
        type(x) not in (Tensor, nn.Parameter) or x.is_meta for x in given.values()
    ):
        return  # a part of a state, or shards of one: it must fit as it is
    bank, synapses = memory.get_submodule("bank"), getattr(memory, "synapses", None)
    assert isinstance(bank, Bank)
    _fit_patterns(given, bank)
    if synapses is not None:
        _fit_weights(given, synapses, given["bank.filled"].dtype if assign else bank.filled.dtype)
        synapses.lent = ()
    bank.names = []
    for key, tensor in given.items():
        part, name = key.split(".")
        grows = bank.max_patterns is None and not isinstance(own[key], nn.Parameter)
        if grows or tensor.shape != own[key].shape:
            getattr(memory, part).put(name, tensor.detach().to(own[key], copy=True))
        state[prefix + key] = tensor


def _tensors(memory: nn.Module) -> Tensors:
    parts = [(name, part) for name, part in memory.named_children() if isinstance(part, Bank | Synapses)]
    return {f"{name}.{each}": getattr(part, each) for name, part in parts for each in part.held}


def _from_flat(flat: Tensors, own: Tensors) -> Tensors:
    tensors = {_FLAT_NAMES[name]: tensor for name, tensor in flat.items()}
    if "patterns" in flat:
        patterns, shape = flat["patterns"], tuple(own["bank.patterns"].shape[1:])
        leading_axes("patterns", patterns, shape)
        patterns = patterns.reshape(-1, *shape)
        if not own["bank.patterns"].is_floating_point():
            patterns = to_signs("patterns", patterns, "bipolar")
        like = flat.get("bias", patterns if patterns.is_floating_point() else own["bank.filled"])
        tensors |= {
            "bank.patterns": patterns,
            "bank.filled": patterns.new_ones(len(patterns), dtype=like.dtype),
        }
    if "by_hand" in flat and "weight" in flat:
        by_hand = flat["by_hand"].any() and flat["weight"].numel()
        tensors["synapses.seal"] = flat["weight"].new_full(
            (), BY_HAND if by_hand else seal_of(flat["weight"]), dtype=torch.long
        )
    return tensors


def _fit_patterns(given: Tensors, bank: Bank) -> None:
    patterns, filled = given["bank.patterns"], given["bank.filled"]
    if patterns.shape[1:] != bank.patterns.shape[1:] or filled.shape != patterns.shape[:1]:
        raise ValueError(
            f"its patterns are {tuple(patterns.shape)}, not (count, *{tuple(bank.patterns.shape[1:])})"
        )
    count = int((filled > 0.5).sum())
    if count > (bank.max_patterns or count):
        raise ValueError(f"it has {count:,} patterns, and max_patterns is {bank.max_patterns:,}")
    values = given.get("bank.values")
    if values is not None and values.shape == (0,) and bank.value_shape is not None and not count:
        given["bank.values"] = values = values.new_zeros((len(patterns), *bank.value_shape))
    if values is not None and (values.shape != (0,) or bank.value_shape is not None):
        wanted = (len(patterns), *(values.shape[1:] if bank.value_shape is None else bank.value_shape))
        if values.shape != wanted:
            raise ValueError(f"its values are {tuple(values.shape)}, but one for each pattern makes {wanted}")
    for name in bank.held:
        rows = given[f"bank.{name}"]
        finite(name, rows[:count].to(getattr(bank, name).dtype))
        if len(rows) != (bank.max_patterns or count) and (
            name != "values" or len(rows) or bank.value_shape is not None
        ):
            given[f"bank.{name}"] = bank.fitted(rows[:count])


def _fit_weights(given: Tensors, synapses: Synapses, dtype: torch.dtype) -> None:
    weight, bias, seal, curvature = (given[f"synapses.{name}"] for name in synapses.held)
    size, count, rule = synapses.size, int((given["bank.filled"] > 0.5).sum()), synapses.rule
    if seal.numel() != 1:
        raise ValueError(f"its seal has shape {tuple(seal.shape)}, not ()")
    if bias.numel() != size:
        raise ValueError(f"its bias has shape {tuple(bias.shape)}, not ({size},)")
    if curvature.shape != (size,):
        raise ValueError(f"its curvature has shape {tuple(curvature.shape)}, not ({size},)")
    given["synapses.curvature"] = finite("curvature", curvature.to(dtype))
    given["synapses.bias"] = finite("bias", bias.to(dtype).flatten())
    if not weight.numel() and count and type(rule) is not Hebbian:
        raise ValueError("it holds no weights, which only Hebb's rule can do without; use rule='hebbian'")
    if not weight.numel() and not synapses.always_matrix:
        return
    patterns = given["bank.patterns"][:count].flatten(1)
    hebb = HebbianWeights(patterns, count, hebbian_scale(rule, count, size))
    if not weight.numel() or (
        type(rule) is Hebbian and seal != BY_HAND and torch.equal(weight, hebb.matrix(weight.dtype))
    ):
        weight, by_hand = hebb.matrix(dtype), False
    else:
        by_hand = seal_of(weight) != int(seal)
        checked = as_weight(
            symmetric_part(weight) if synapses.trainable else weight, size, weight.new_empty(0, dtype=dtype)
        )
        weight = weight if weight.dtype == dtype and torch.equal(weight, checked) else checked
    given["synapses.weight"] = weight
    given["synapses.seal"] = seal.new_full((), BY_HAND if by_hand else seal_of(weight))


def unpickle_flat(memory: Any, state: dict[str, Any]) -> None:
    """Make ``memory`` from the pickle of one of 0.1.0, which had no parts."""
    kind: Any = own_class(memory)
    buffers = state.pop("_buffers")
    like, patterns = buffers.pop("_like"), buffers.pop("_patterns")
    if "_rule" in state:
        state["rule"] = state.pop("_rule")
    arguments = {name: state.pop(name) for name in keywords(kind) if name in state}
    kind.__init__(memory, **arguments, device=like.device, dtype=like.dtype)
    values = buffers.pop("_values", like)
    if len(patterns):
        memory.bank.add(patterns, values if len(values) else None)
    memory.bank.names = state.pop("_names")
    if memory.synapses is not None:
        weight, seen = buffers.pop("_weight"), buffers.pop("_seen")
        by_hand = state.pop("_by_hand") or (weight is not None and not torch.equal(weight, seen))
        if by_hand or (len(patterns) and type(memory.rule) is not Hebbian):
            memory.synapses.set(weight, by_hand)
        memory.synapses.put("bias", buffers.pop("_bias"))
    memory._buffers.update(buffers)  # with what follows: hooks, and whatever a user or a subclass added
    memory._modules.update(state.pop("_modules"))
    vars(memory).update({name: x for name, x in state.items() if name not in ("_room", "_derived", "_cache")})
