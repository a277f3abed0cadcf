"""What every memory has."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._utils.devices import to_device
from .._utils.reporting import warn
from .._utils.tracing import eager_only, is_tracing
from .._utils.validation import (
    Data,
    Device,
    Shape,
    as_dtype,
    as_index_mask,
    as_mask,
    as_shape,
    as_tensor,
    flag,
    integer,
)
from ..dynamics.loop import Dynamics
from ..dynamics.orders import Order, Schedule
from ..rules.registry import Rule
from . import compat, diagnosis, notices, recalling, search
from .bank import Bank, Contents
from .batch import Batch
from .codecs import Codec
from .config import as_json, keywords, own_class, settings_of
from .diagnosis import Diagnosis, Trial
from .part import all_or_nothing
from .result import Nearest, Recall
from .synapses import Synapses


class Memory(nn.Module):
    """An associative memory: ``store`` patterns, then ``recall`` them from probes.

    Inputs are ``(..., *shape)``: tensors, arrays or nested lists, with any batch axes or none. They are
    never modified, and one probe's result does not depend on the others, but for the rounding of real
    numbers. Every memory takes these:

    Args:
        check_capacity: let ``store`` try a sample of the patterns, and give one ``CapacityWarning`` if a
            good share of them would not be recalled.
        max_patterns: make room for this many at once, so that every buffer keeps its shape. Tools that copy
            buffers need that: DistributedDataParallel, weight averaging, ``from_pretrained``.
        when_full: storing past ``max_patterns`` is an ``"error"``, or drops the ``"oldest"``.
    """

    # A memory has a `bank` of patterns, perhaps `synapses`, and a `codec` for input and output.
    # A kind of memory supplies `codec`, `_dynamics`, `_energy` and `_make_trial`.

    bank: Bank
    synapses: Synapses | None
    straight_through = False
    check_capacity = False

    def __init__(
        self,
        shape: Shape,
        max_steps: int,
        max_patterns: int | None,
        when_full: str,
        device: Device,
        dtype: torch.dtype | None,
        *,
        rule: str | Rule | None = None,
        real: bool = False,
        value_shape: tuple[int, ...] | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.shape = as_shape(shape)
        self.num_units = math.prod(self.shape)
        self.max_steps = integer("max_steps", max_steps, 0)
        like, trainable = torch.empty(0, device=device, dtype=as_dtype(dtype)), flag("trainable", trainable)
        self.bank = Bank(like, self.shape, max_patterns, when_full, real, value_shape, trainable and real)
        self.synapses = None if rule is None else Synapses(self.bank, rule, trainable)
        self._said: frozenset[str] = frozenset()
        self._next_check: float = 1

    @property
    def device(self) -> torch.device:
        return self.bank.filled.device

    @property
    def dtype(self) -> torch.dtype:
        return self.bank.filled.dtype

    @property
    def max_patterns(self) -> int | None:
        return self.bank.max_patterns

    @property
    def when_full(self) -> str:
        return self.bank.when_full

    @property
    def trainable(self) -> bool:
        return (self.bank if self.synapses is None else self.synapses).trainable

    @property
    def num_patterns(self) -> int:
        """How many patterns are stored."""
        return self.bank.count

    @property
    def patterns(self) -> Tensor:
        """A copy of the stored patterns, ``(num_patterns, *shape)``, in the module's encoding and dtype.

        Of a memory whose patterns train, this is their Parameter, or the part of it that is filled.
        """
        if self.bank.trainable:
            return self.bank.shown("patterns")
        return self.codec.write(self.bank.shown("patterns"), self.dtype)

    @property
    def codec(self) -> Codec:
        raise NotImplementedError

    def store(self, patterns: Data) -> Self:
        """Add ``(..., *shape)`` patterns. Two calls give what one call with both gives."""
        return self._store(patterns, None)

    @eager_only
    def forget(self, indices: int | slice | Sequence[int] | Tensor) -> Self:
        """Remove the patterns at ``indices`` (or under a bool mask). The rest keep their order."""
        keep = ~as_index_mask(indices, self.num_patterns)
        if keep.all():
            return self
        if self.synapses is not None:
            self.synapses.require_relearnable(self.synapses.by_hand(self.bank))
        if not keep.any():
            return self.clear()
        with all_or_nothing(self):
            self.bank.select(keep)
            if self.synapses is not None:
                self.synapses.learn(self.bank)
        warned = self._next_check == math.inf
        self._next_check = 1 if warned else min(self._next_check, diagnosis.next_check(self.num_patterns))
        return self

    @eager_only
    def clear(self) -> Self:
        """Remove every pattern, and zero any weights and bias, also if they were set by hand."""
        with all_or_nothing(self):
            self.bank.select(torch.zeros(self.num_patterns, dtype=torch.bool, device="cpu"))
            if self.synapses is not None:
                self.synapses.clear()
        self._next_check = 1
        return self

    def forward(self, probes: Data, known: Data | None = None, *, blank: bool = False) -> Tensor:
        """The ``state`` of ``recall``."""
        options: dict[str, Any] = {"blank": blank} if blank else {}  # a subclass's `recall` may not take it
        return self.recall(probes, known=known, **options).state

    def recall(
        self,
        probes: Data,
        *,
        known: Data | None = None,
        blank: bool = False,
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
                from the rest fills the blanks before the dynamics start; annealing starts them at 0.
            blank: make every unit that is not ``known`` blank, whatever it holds. Without it, a blacked-out
                part of a picture counts as evidence of black.
            max_steps, update, order: in place of the constructor's, for this call.
            trace: keep the state and the energy after every step.
            progress: show a bar.
            generator: the source of drawn orders.
        """
        probes, schedule = as_tensor("probes", probes), Schedule(update, order, generator)
        limit = integer("max_steps", self.max_steps if max_steps is None else max_steps, 0)
        result = recalling.recall(
            self, probes, recalling.Request(known, blank, limit, schedule, trace, progress)
        )
        if not self.straight_through:
            return result
        if blank and known is not None:
            probes = probes * as_mask(known, probes).to(probes.device)
        return replace(result, state=self._pass_gradient(result.state, probes))

    def energy(self, states: Data) -> Tensor:
        """One value for each state, which asynchronous recall never raises. Differentiable in ``states``."""
        return self._batch("states", states).each(self._energy(), relaxed=True)

    def nearest(self, probes: Data, k: int = 1, *, known: Data | None = None) -> Nearest:
        """The ``k`` stored patterns that are nearest to each probe, and how far they are. It is exact.

        Between two-level patterns, the distance is the number of units that differ. A ``ModernHopfield``
        uses its ``similarity``: |z − ξ|, |z − ξ|₁, 1 − cos, or −z·ξ. Only the ``known`` units count.
        """
        batch, contents = self._batch("probes", probes, known), self._contents()
        return search.nearest(batch, k, contents, self._search(contents, batch.codec.float_for(batch.values)))

    @eager_only
    def diagnose(self) -> Diagnosis:
        """Which stored patterns hold, why the others do not, and what to change. Print the result.

        It tries every pattern, so it costs about as much as recalling them all.
        """
        if not self.num_patterns:
            raise ValueError(f"this {type(self).__name__} is empty; call store(patterns) first")
        with torch.no_grad():
            return diagnosis.examine(self._make_trial(True))

    # What a kind of memory supplies.

    def _dynamics(self, schedule: Schedule, dtype: torch.dtype) -> Dynamics:
        """How states move. Real-valued ones will come as ``dtype``."""
        raise NotImplementedError

    def _energy(self) -> Callable[[Tensor], Tensor]:
        """The energy, as a function of flat float states."""
        raise NotImplementedError

    def _search(self, contents: Contents, dtype: torch.dtype) -> search.Search:
        return search.hamming_search(contents, getattr(self, "backend", "auto"))

    def _trace_energy(self) -> Callable[[Tensor], Tensor]:
        return self._energy()

    def _admit(self, count: int, values: Tensor | None) -> None:
        """Refuse, or warn of, ``count`` new patterns and their values, before they are stored."""

    def _make_trial(self, thorough: bool) -> Trial:
        """The memory, to be tried on its own patterns. Unless ``thorough``, that must be quick."""
        raise NotImplementedError

    # Storing and recalling.

    @eager_only
    def _store(self, patterns: Data, values: Data | None) -> Self:
        given = [as_tensor("patterns", patterns), *([] if values is None else [as_tensor("values", values)])]
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
            self._say_once("patterns")
        with all_or_nothing(self):
            flat, leading = self.codec.flatten("patterns", given[0])
            rows, attached = self.codec.read_patterns(flat), self.bank.read_values(leading, *given[1:])
            self._admit(len(rows), None if values is None else given[1])
            if self.synapses is not None:
                self.synapses.store(self.bank, rows)
            elif len(rows):
                self.bank.add(rows, attached)
            if not rows.is_meta:
                self._check_capacity()
        return self

    def _check_capacity(self) -> None:
        if self.check_capacity and self.num_patterns >= self._next_check:
            warned = diagnosis.warn_of_losses(self._make_trial(False))
            self._next_check = math.inf if warned else diagnosis.next_check(self.num_patterns)

    def _contents(self) -> Contents:
        """The stored patterns, of which there must be some unless weights were given or train."""
        contents = self.bank.contents()
        if not contents.patterns.shape[0] and not (self.synapses is not None and self.synapses.stand_alone()):
            raise ValueError(f"this {type(self).__name__} is empty; call store(patterns) first")
        return contents

    def _batch(self, name: str, data: Data, known: Data | None = None) -> Batch:
        scores = 0 if self.synapses is not None else self.bank.patterns.shape[0]
        # Real scores stream past, and their matmul wants many probes.
        return Batch(self.codec, name, data, known, scores // 4 if self.bank.real else scores)

    def _probes(self, probes: Data, known: Data | None, blank: bool) -> Batch:
        """A batch whose unknown units are read as ``blank`` says."""
        batch = self._batch("probes", probes, known)
        batch.codec.blank = flag("blank", blank)
        if batch.known is None:
            if blank:
                raise ValueError("blank=True blanks the units that are not known; pass known= too")
        elif self.bank.real and not (blank or is_tracing() or batch.values.is_meta):
            notices.check_placeholder(batch.values.reshape(batch.known.shape), batch.known)
        return batch

    def _pass_gradient(self, states: Tensor, probes: Tensor) -> Tensor:
        """``states``, whose gradient goes unchanged to the probes, and to a trainable field."""
        carriers = [to_device(probes, states.device).nan_to_num()] if probes.requires_grad else []
        if self.synapses is not None and self.synapses.trainable and states.is_floating_point():
            spins = self.codec.relax(states.reshape(-1, self.num_units).detach())
            carriers.append(self.synapses.field(self.bank)(spins).to(states.dtype).view(states.shape))
        return sum((carrier - carrier.detach() for carrier in carriers), states)

    def _say_once(self, topic: str) -> None:
        if topic not in self._said:
            warn(notices.ONCE[topic], UserWarning)
            self._said |= {topic}

    # Being a module.

    def _parts(self) -> list[Bank | Synapses]:
        return [self.bank] if self.synapses is None else [self.bank, self.synapses]

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(getattr(type(self), name, None), property):  # nn.Module would register a Parameter
            if name in ("patterns", "values"):
                raise AttributeError(
                    f"{name} cannot be set; use store, and trainable=True if they are to train"
                )
            object.__setattr__(self, name, value)
            if isinstance(value, nn.Parameter) and not self.trainable:
                self._say_once("parameter")
        else:
            super().__setattr__(name, value)
        if name in keywords(own_class(self)):
            with contextlib.suppress(AttributeError):  # the constructor has yet to set the others
                self._recipe = f"{own_class(self).__name__} {as_json(self)}"  # a graph's key to rebuild it

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        shape, *settings = settings_of(self).items()
        listed = [f"{name}={value!r}" for name, value in (*settings, ("num_patterns", self.num_patterns))]
        return ", ".join([str(shape[1]), *listed])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self.synapses is None or not recurse:
            return super()._apply(fn, recurse)
        self.synapses.adopt_edits()
        self.synapses.lent = ()
        recast = fn(self.bank.filled[:0]).dtype != self.dtype and not self.synapses.by_hand(self.bank)
        super()._apply(fn, recurse)
        if recast and not self.bank.filled.is_meta:
            self.synapses.reseal(self.bank)
        return self

    def state_dict(self, *args: Any, **options: Any) -> Any:
        state = super().state_dict(*args, **options)
        alone = not args and not options.get("prefix") and options.get("destination") is None
        return compat.StateDict.of(state) if alone else state

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict, *reports: Any
    ) -> None:
        if compat.accept(self, state, prefix, metadata.get("assign_to_params_buffers", False), reports[-1]):
            self._next_check = 1
        super()._load_from_state_dict(state, prefix, metadata, *reports)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "bank" in state["_modules"]:
            super().__setstate__(state)
        else:
            compat.unpickle_flat(self, state)
