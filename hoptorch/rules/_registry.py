"""Rules by name, and running one."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .._checks import choice
from .._resources import require_memory
from ._linear import Projection, Ridge
from ._local import Hebbian, Storkey

Rule: TypeAlias = Callable[[Tensor], Tensor | tuple[Tensor, Tensor | None]]

RULES: dict[str, Callable[..., Rule]] = {
    "hebbian": Hebbian,
    "storkey": Storkey,
    "projection": Projection,
    "ridge": Ridge,
}


def as_rule(rule: str | Rule) -> Rule:
    """The rule that a user's ``rule=`` argument stands for."""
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
        8 * size * (6 * size + 3 * count),
        device,
        f"the rule {rule!r} on {count:,} patterns of {size:,} units",
        "use smaller patterns, or rule='hebbian', which needs no N × N matrix",
    )
    with torch.autocast(device.type, enabled=False):
        if weight is not None and hasattr(rule, "extend"):
            # In the precision that the weights are kept in, so that two calls give what one gives.
            weight = weight.to(device, torch.promote_types(weight.dtype, torch.float32))
            learnt = rule.extend(weight, held, patterns[held:].to(device).double())
        else:
            learnt = rule(patterns.to(device).double())
    return learnt if isinstance(learnt, tuple) else (learnt, None)
