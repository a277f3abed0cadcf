"""Rules by name, and running one."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._utils.devices import float64_device, require_memory
from .._utils.validation import choice
from ._denoising import Denoising
from ._iterative import Perceptron, ProbabilityFlow, PseudoLikelihood
from ._linear import Projection, Ridge
from ._local import Centered, Hebbian, Storkey

Rule: TypeAlias = Callable[[Tensor], Tensor | tuple[Tensor, Tensor | None]]

RULES: dict[str, Callable[..., Rule]] = {
    "hebbian": Hebbian,
    "centered": Centered,
    "storkey": Storkey,
    "projection": Projection,
    "ridge": Ridge,
    "pseudolikelihood": PseudoLikelihood,
    "probability_flow": ProbabilityFlow,
    "perceptron": Perceptron,
    "denoising": Denoising,
}


class Learnt(NamedTuple):
    """What a rule gives. Only weights that are learnt for annealing have a ``curvature``."""

    weight: Tensor
    bias: Tensor | None = None
    curvature: Tensor | None = None


@dataclasses.dataclass(frozen=True)
class AbsentRule:
    """Stands for a user's own rule, which a file cannot hold."""

    label: str

    def __call__(self, patterns: Tensor) -> Tensor:
        raise ValueError(
            f"this memory was saved with the rule {self.label}; to relearn, load(path, rule=...)"
        )


def describe_rule(rule: Any) -> dict[str, Any]:
    """``rule`` as plain data."""
    for name, kind in RULES.items():
        if type(rule) is kind:
            return {"name": name, **dataclasses.asdict(rule)}
    label = rule.label if isinstance(rule, AbsentRule) else getattr(rule, "__name__", type(rule).__name__)
    return {"name": "custom", "label": label}


def can_extend(rule: Rule) -> bool:
    """Whether ``rule`` adds patterns to the weights as they are, with no refit."""
    return hasattr(rule, "_extend")


def require_annealing(rule: Rule) -> None:
    if type(rule) not in (Ridge, Denoising):
        name = getattr(rule, "__name__", type(rule).__name__)
        raise ValueError(
            f"update='annealed' needs a convex form of the energy, which the {name} rule does not give; "
            "use rule='ridge' or rule='denoising', or else update='greedy'"
        )


def hebbian_scale(rule: Rule, count: Any, size: int) -> Any:
    """What multiplies Hebb's sum over ``count`` patterns, which may be a tensor."""
    return rule._factor(count, size) if isinstance(rule, Hebbian) else 1.0


def as_rule(rule: str | Rule | Mapping[str, Any]) -> Rule:
    """The rule that ``rule=`` stands for. Files give a rule with options as ``{"name": ..., **options}``."""
    if isinstance(rule, Mapping):
        options = dict(rule)
        kind = RULES[choice("rule name", options.pop("name", None), RULES)]
        for name in options:
            choice(f"{rule['name']} option", name, inspect.signature(kind).parameters)
        return kind(**options)
    if isinstance(rule, str):
        return RULES[choice("rule", rule, RULES)]()
    if isinstance(rule, type):
        raise TypeError(f"rule is the class {rule.__name__}; pass an instance, rule={rule.__name__}()")
    if not callable(rule):
        raise TypeError(f"rule must be a callable or one of {', '.join(map(repr, RULES))}; got {rule!r}")
    return rule


def learn(
    rule: Rule, patterns: Tensor, weight: Tensor | None, held: int, update: str, backend: str
) -> Learnt:
    """The weights and bias for int8 ``patterns``, of which ``weight``, if given, holds the first ``held``.

    Rules work in float64, out of reach of autocast and TF32, and so on the CPU for Apple's GPUs. ``update``
    and ``backend`` are the network's.
    """
    device = float64_device(patterns.device)
    count, size = patterns.shape
    require_memory(
        8 * size * (getattr(rule, "_matrices", 6) * size + 4 * count),
        device,
        f"the rule {rule!r} on {count:,} patterns of {size:,} units",
        "use smaller patterns, or rule='hebbian', which needs no N × N matrix",
    )
    with torch.autocast(device.type, enabled=False), torch.enable_grad():
        if weight is not None and hasattr(rule, "_extend"):
            # In the precision that the weights are kept in, so that two calls give what one gives.
            weight = weight.to(device, torch.promote_types(weight.dtype, torch.float32))
            learnt = rule._extend(weight, patterns.to(device), held)
        elif update == "annealed" and isinstance(rule, Ridge | Denoising):
            # Copies would count as likelihood, and draw in the probes of the other patterns.
            return Learnt(*rule._for_annealing(patterns.cpu().unique(dim=0).to(device).double()))
        elif type(rule) is Denoising:
            learnt = rule._train(patterns.to(device).double(), backend)
        else:
            learnt = rule(patterns.to(device).double())
    weight, bias = learnt if isinstance(learnt, tuple) else (learnt, None)
    return Learnt(weight, bias)
