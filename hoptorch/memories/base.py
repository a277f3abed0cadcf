"""What every memory has."""

from typing import Any

import torch
from torch import Tensor

from .._checks import Data, Device, Shape, as_mask, as_tensor, choice, integer, leading_axes
from .._resources import chunks
from ..dynamics.loop import Dynamics, Outcome
from ..dynamics.orders import ORDERS
from .result import Recall, Trace
from .store import PatternStore

Order = str | Data
_CHUNK = 1 << 23  # units in the probes of one chunk


class Memory(PatternStore):
    """An associative memory: ``store`` patterns, then ``recall`` them from probes.

    Inputs are ``(..., *shape)``: tensors, arrays or nested lists, with any batch axes or none. They are
    never modified, and one probe's result does not depend on the others.
    """

    def __init__(
        self, shape: Shape, max_steps: int, device: Device, dtype: torch.dtype | None, *, signs: bool
    ) -> None:
        super().__init__(shape, device, dtype, signs=signs)
        self.max_steps = integer("max_steps", max_steps, 0)

    def forward(self, probes: Data, known: Data | None = None) -> Tensor:
        """``recall(probes, known=known).state``."""
        return self.recall(probes, known=known).state

    def recall(
        self,
        probes: Data,
        *,
        known: Data | None = None,
        max_steps: int | None = None,
        trace: bool = False,
        update: str | None = None,
        order: Order | None = None,
        generator: torch.Generator | None = None,
    ) -> Recall:
        """Run the dynamics on each probe.

        Args:
            probes: ``(..., *shape)``.
            known: a bool mask that broadcasts against the probes; true clamps a unit. Any other unit
                starts from the probe's value, or may be blank (NaN, or 0 among ±1). One synchronous step
                from the rest fills the blanks before the dynamics start.
            max_steps, update, order: in place of the constructor's, for this call.
            trace: keep the state and the energy after every step.
            generator: the source of drawn orders.
        """
        probes = as_tensor("probes", probes)
        leading = leading_axes("probes", probes, self.shape)
        flat = probes.reshape(-1, self.num_units)
        clamped = None if known is None else as_mask(known, probes).reshape(flat.shape)
        limit = integer("max_steps", self.max_steps if max_steps is None else max_steps, 0)
        self._require_patterns()
        dynamics = self._dynamics(update, order, generator)

        def solve(part: slice) -> Outcome:
            free = None if clamped is None else ~clamped[part].to(self.device)
            states = self._read("probes", flat[part].to(self.device), free)
            if free is not None:
                states = dynamics.fill(states, free)
            outcome = dynamics.run(states, free, limit, trace)
            outcome.state = self._write(outcome.state, probes.dtype)
            return outcome

        parts = [] if trace else list(chunks(len(flat), self._width(), _CHUNK))
        out = solve(slice(None)) if len(parts) < 2 else _gather(solve, parts)
        history = None
        if out.frames is not None:
            states = self._write(out.frames, probes.dtype).view(len(out.frames), *probes.shape)
            energies = torch.stack([self._trace_energy(frame) for frame in out.frames])
            history = Trace(states, energies.view(len(states), *leading))
        flags = (out.converged.view(leading), out.cycled.view(leading), out.steps.view(leading))
        return Recall(out.state.reshape(probes.shape), *flags, history)

    def energy(self, states: Data) -> Tensor:
        """One value for each state, which asynchronous recall never raises. Differentiable in ``states``."""
        values, leading = self._flatten("states", states)
        parts = values.split(max(1, _CHUNK // self._width()))
        return torch.cat([self._energy(self._relax(part)) for part in parts]).view(leading)

    # What a kind of memory supplies.

    def _dynamics(
        self, update: str | None, order: Order | None, generator: torch.Generator | None
    ) -> Dynamics:
        raise NotImplementedError

    def _energy(self, states: Tensor) -> Tensor:
        raise NotImplementedError

    def _relax(self, values: Tensor) -> Tensor:
        """Checked input as differentiable floats."""
        return self._read("states", values)

    def _trace_energy(self, frame: Tensor) -> Tensor:
        return self._energy(frame.to(self._float_for(frame)))

    def _width(self) -> int:
        """How many numbers the dynamics hold for one probe."""
        return self.num_units

    def _require_patterns(self) -> None:
        if not self.num_patterns:
            raise ValueError(f"this {type(self).__name__} is empty; call store(patterns) first")

    def _settings(self) -> dict[str, Any]:
        return {"max_steps": self.max_steps}

    # Helpers for them.

    def _float_for(self, values: Tensor) -> torch.dtype:
        """The type to compute in: never narrower than float32, the module or the input."""
        return torch.float64 if torch.float64 in (self.dtype, values.dtype) else torch.float32

    def _as_order(self, order: Order) -> str | Tensor:
        if isinstance(order, str):
            return choice("order", order, ORDERS)
        units = as_tensor("order", order)
        if units.is_floating_point() or units.dtype == torch.bool or units.ndim != 1 or not len(units):
            raise ValueError(
                f"order must be one of {ORDERS} or a 1-D tensor of unit indices; "
                f"got {units.dtype} of shape {tuple(units.shape)}"
            )
        units = units.to("cpu", torch.long, copy=True)
        if units.min() < 0 or units.max() >= self.num_units:
            raise ValueError(
                f"order holds indices from {int(units.min())} to {int(units.max())}, but the units are "
                f"numbered 0 to {self.num_units - 1}"
            )
        return units


def _gather(solve: Any, parts: list[slice]) -> Outcome:
    """Solve each part, straight into one result, so that the output is never held twice."""
    whole = None
    for part in parts:
        out = solve(part)
        if whole is None:
            whole = Outcome.at_start(out.state.new_empty((parts[-1].stop, out.state.shape[1])))
        whole.state[part], whole.steps[part] = out.state, out.steps
        whole.converged[part], whole.cycled[part] = out.converged, out.cycled
    assert whole is not None
    return whole
