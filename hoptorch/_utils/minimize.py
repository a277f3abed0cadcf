"""Smooth minimisation to a tolerance, with a progress bar and a warning if it falls short."""

import contextlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .reporting import ConvergenceWarning, progress_bar, warn


class _Converged(Exception):
    """Raised to stop L-BFGS at the point that it has just evaluated.

    torch's own stopping test looks at the gradient's largest entry, and we want to test its norm.
    """


def minimize(
    parameters: Sequence[Tensor],
    objective: Callable[[], Tensor],
    *,
    label: str,
    max_steps: int,
    tolerance: float,
    progress: bool,
) -> None:
    """Run L-BFGS until the gradient's norm has fallen to ``tolerance`` times its initial value.

    ``objective`` returns the loss and sets each parameter's ``grad``. A step is one call of it.
    """
    norms: list[float] = []

    def closure() -> Tensor:
        loss = objective()
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        norms.append(float(torch.nn.utils.get_total_norm(gradients)))
        bar.update()
        if norms[-1] <= max(tolerance * norms[0], 1e-10):
            raise _Converged
        return loss

    optimizer = torch.optim.LBFGS(
        parameters,
        max_iter=max_steps,
        max_eval=max_steps,
        history_size=6,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    with progress_bar(label, max_steps, progress, delay=2) as bar, contextlib.suppress(_Converged):
        optimizer.step(closure)
        # If L-BFGS returns early, no step can lower the loss at this precision, which needs no warning.
        if len(norms) >= max_steps:
            warn(
                f"{label} stopped after {len(norms)} steps with the gradient at {min(norms) / norms[0]:.1e} "
                f"of its first size, above the tolerance of {tolerance:g}; allow more steps",
                ConvergenceWarning,
            )
