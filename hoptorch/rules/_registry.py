"""Rules by name, and running one."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._checks import choice
from .._resources import require_memory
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


def learn(rule: Rule, patterns: Tensor, weight: Tensor | None, held: int) -> tuple[Tensor, Tensor | None]:
    """The weights and bias for int8 ``patterns``, of which ``weight``, if given, holds the first ``held``.

    Rules work in float64, out of reach of autocast and TF32, and so on the CPU for Apple's GPUs.
    """
    device = torch.device("cpu") if patterns.device.type == "mps" else patterns.device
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
        else:
            learnt = rule(patterns.to(device).double())
    return learnt if isinstance(learnt, tuple) else (learnt, None)
