"""What every memory has."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import Data, Device, Shape, as_tensor, choice, integer
from .._progress import progress_bar
from ..dynamics.loop import Dynamics, Outcome
from ..dynamics.orders import ORDERS, Orders
from .batch import Batch
from .result import Recall, Trace
from .store import PatternStore

Order = str | Data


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
        progress: bool = False,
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
            progress: show a bar.
            generator: the source of drawn orders.
        """
        options = (known, max_steps, trace, progress, update, order, generator)
        if torch.compiler.is_compiling():  # a loop that ends when the data say so runs outside the graph
            return torch.compiler.disable(self._recall)(probes, *options)
        return self._recall(probes, *options)

    def energy(self, states: Data) -> Tensor:
        """One value for each state, which asynchronous recall never raises. Differentiable in ``states``."""
        batch = Batch(self, "states", states)
        energies = [self._energy(self._relax(batch.rows(part))) for part in batch.parts()]
        return torch.cat(energies).view(batch.leading)

    # What a kind of memory supplies.

    def _dynamics(
        self, update: str | None, order: Order | None, generator: torch.Generator | None
    ) -> Dynamics:
        raise NotImplementedError

    def _dynamics_for(
        self, probes: Tensor, update: str | None, order: Order | None, generator: torch.Generator | None
    ) -> Dynamics:
        return self._dynamics(update, order, generator)

    def _attach(self, states: Tensor, probes: Tensor) -> Tensor:
        """The result, with a gradient to the probes if the dynamics have none of their own."""
        return states

    def _energy(self, states: Tensor) -> Tensor:
        raise NotImplementedError

    def _relax(self, values: Tensor) -> Tensor:
        """Checked input as differentiable floats."""
        return self._read("states", values)

    def _trace_energy(self, frame: Tensor) -> Tensor:
        return self._energy(frame.to(self._float_for(frame)))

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

    def _orders(self, update: str, order: Order, generator: torch.Generator | None) -> Orders:
        order = self._as_order(order)
        return Orders(order if update == "async" else "sequential", self.num_units, generator)

    def _only_synchronous(self, update: str | None, order: Order | None) -> None:
        if update not in (None, "sync") or order is not None:
            raise ValueError(f"a {type(self).__name__} updates all units at once; leave out update and order")

    def _for_probes(self, function: Callable[[Tensor], Tensor], probes: Data, known: Data | None) -> Tensor:
        """``function`` of checked probes, blanks and all, chunk by chunk."""
        batch = Batch(self, "probes", probes, known)
        self._require_patterns()
        result = torch.cat([function(batch.read(part)[0]) for part in batch.parts()])
        return result.view(batch.leading + result.shape[1:])

    def _recall(
        self,
        probes: Data,
        known: Data | None,
        max_steps: int | None,
        trace: bool,
        progress: bool,
        update: str | None,
        order: Order | None,
        generator: torch.Generator | None,
    ) -> Recall:
        batch = Batch(self, "probes", probes, known)
        limit = integer("max_steps", self.max_steps if max_steps is None else max_steps, 0)
        self._require_patterns()
        return self._run(
            batch, self._dynamics_for(batch.values, update, order, generator), limit, trace, progress
        )

    def _run(
        self, batch: Batch, dynamics: Dynamics, limit: int, trace: bool = False, progress: bool = False
    ) -> Recall:
        parts = [slice(0, len(batch))] if trace else batch.parts()
        whole = Outcome.at_start(batch.room()) if len(parts) > 1 else None
        with progress_bar("recall", len(batch), progress, unit="probe") as bar:
            for part in parts:
                states, free = batch.read(part)
                out = dynamics.run(
                    states if free is None else dynamics.fill(states, free), free, limit, trace
                )
                out.state = batch.write(out.state, part, free)
                if whole is not None:  # straight into one result, so that the output is never held twice
                    whole.state[part], whole.steps[part] = out.state, out.steps
                    whole.converged[part], whole.cycled[part] = out.converged, out.cycled
                bar.update(len(states))
        out, history = whole or out, None
        if out.frames is not None:
            states = batch.write(out.frames, part, free).view(len(out.frames), *batch.values.shape)
            energies = torch.stack([self._trace_energy(frame) for frame in out.frames])
            history = Trace(states, energies.view(len(states), *batch.leading))
        state = self._attach(out.state.reshape(batch.values.shape), batch.values)
        converged, cycled, steps = (x.view(batch.leading) for x in (out.converged, out.cycled, out.steps))
        return Recall(state, converged, cycled, steps, history)
