"""A weight for each pair of units and a bias for each unit, learnt by a rule or given by hand."""

import math
from typing import Any

import torch
from torch import Tensor

from .._utils.cache import TensorCache, hash_tensor
from .._utils.devices import require_memory, widest_float
from .._utils.tracing import is_tracing
from .._utils.validation import Data, as_tensor, as_weight, finite
from ..dynamics.pairwise.annealed import Modes
from ..dynamics.pairwise.couplings import LARGEST_MATRIX, Couplings, HebbianCouplings
from ..dynamics.pairwise.fields import Field, HebbianWeights, scaled, symmetric_part
from ..dynamics.pairwise.traced import GraphStep
from ..rules import Hebbian
from ..rules.registry import Rule, as_rule, can_extend, hebbian_scale, learn
from .bank import Bank, Contents
from .part import Part

BY_HAND = -1


def seal_of(weight: Tensor) -> int:
    """A number that any edit changes. It is never negative, and is 0 for the zeros of a new network."""
    return hash_tensor(weight) >> 65 if not weight.is_meta and weight.any() else 0


class Synapses(Part):
    """Under Hebb's rule the weights are *implied*: the patterns are the truth, and ``weight`` is (0, 0).

    A user who asks for implied weights is lent a picture of them. Only if they edit it does it become
    ``weight``, when the network is next used. A network that trains, or has a fixed size, always has one.

    Attributes:
        seal: ``seal_of`` the weights as the rule left them, or ``BY_HAND``. A buffer, so that it goes
            wherever they are copied: it is how a rule knows not to overwrite a user's weights.
        curvature: for each unit, what annealed recall needs beside the weights. Zeros if they were not learnt
            for it.
        lent: nothing, or the picture and what it was when it was lent.
        update, backend: those of the network, for a rule that follows them.
    """

    weight: Tensor
    bias: Tensor
    seal: Tensor
    curvature: Tensor
    update, backend = "async", "auto"

    def __init__(self, bank: Bank, rule: str | Rule, trainable: bool) -> None:
        super().__init__()
        self.rule, self.trainable, self.size = as_rule(rule), trainable, math.prod(bank.patterns.shape[1:])
        too_large = type(self.rule) is Hebbian and self.size > LARGEST_MATRIX
        self.always_matrix = trainable or (bank.max_patterns is not None and not too_large)
        self.lent: tuple[Tensor, ...] = ()
        self.hold("weight", self._zeros(bank.filled), trainable)
        self.hold("bias", bank.filled.new_zeros(self.size), trainable)
        self.hold("seal", bank.filled.new_zeros((), dtype=torch.long))
        self.hold("curvature", bank.filled.new_zeros(self.size))

    # Reading.

    def shown(self, bank: Bank) -> Tensor:
        """The matrix that users see, and may write to."""
        if self.weight.shape[0]:
            if (
                self.trainable
                and not is_tracing()
                and self.weight.requires_grad
                and not self.weight._backward_hooks
            ):
                self.weight.register_hook(_symmetric_gradient)  # for a loss made from the matrix itself
            return self.weight
        if is_tracing() or self.weight.is_meta:
            picture = self._through_patterns(bank).matrix(self.bias.dtype)
            return torch.where(torch.ne(*self.lent).any(), self.lent[0], picture) if self.lent else picture
        if not self._picture_edited():
            contents = bank.contents()
            picture = contents.cache.get_or_compute(
                "picture", lambda: self.picture(contents), self.bias.dtype
            )
            if not (self.lent and torch.equal(self.lent[1], picture)):
                with torch.inference_mode(False):
                    self.lent = (picture.clone(), picture)
        return self.lent[0]

    def picture(self, contents: Contents) -> Tensor:
        """The weights that Hebb's rule implies."""
        couplings = self._hebbian(contents)
        return scaled(couplings.counts, couplings.scale, self.bias.dtype)

    def by_hand(self, bank: Bank) -> bool:
        """Whether the weights are other than what the rule made of the patterns."""
        self.adopt_edits()
        if not len(self.weight) or self.weight.is_meta:
            return False
        if self.seal == BY_HAND:
            return True
        if type(self.rule) is Hebbian:
            return not torch.equal(self.weight, self.picture(bank.contents()))
        return seal_of(self.weight) != int(self.seal)

    def couplings(self, bank: Bank, contents: Contents) -> Couplings:
        """The weights as the exact whole numbers that discrete dynamics run on."""
        self.adopt_edits()
        if not len(self.weight):
            return self._hebbian(contents)

        def make() -> Couplings:
            if type(self.rule) is Hebbian and not self.by_hand(bank):
                return self._hebbian(contents)
            return Couplings.from_weight(self._matrix(cache))

        cache = self._cache()
        return cache.get_or_compute("couplings", make, key=contents.cache)

    def offset(self, couplings: Couplings) -> Tensor:
        """The bias, checked, in the units of ``couplings``."""

        def compute() -> Tensor:
            offset = couplings.offset(self.bias)
            if offset.isnan().any():
                raise ValueError("bias holds NaN; set it to finite values")
            return offset

        return couplings.cache.for_tensors("bias", self.bias).get_or_compute("offset", compute)

    def modes(self, couplings: Couplings) -> Modes:
        """The eigendecomposition that annealed recall runs on."""

        def compute() -> Modes:
            if not self.curvature.isfinite().all():
                raise ValueError(f"the weights for annealing overflow {self.curvature.dtype}; use float32")
            if not (self.curvature > 0).all():
                raise ValueError(
                    "no weights have been learnt for update='annealed'; call store(patterns) on a "
                    "HopfieldNetwork that has that update"
                )
            return Modes.of(self._matrix(self._cache()), self.curvature)

        return couplings.cache.for_tensors("curvature", self.curvature).get_or_compute("modes", compute)

    def graph_step(self, bank: Bank, tie: str) -> GraphStep:
        """Exact synchronous updates where values are hidden."""
        hebb = self._through_patterns(bank)
        if not self.weight.shape[0]:
            matrix, edited = (self.lent[0], torch.ne(*self.lent).any()) if self.lent else (None, None)
            return GraphStep(hebb, matrix, edited, self.bias, tie)
        if type(self.rule) is not Hebbian:
            return GraphStep(None, self.weight, None, self.bias, tie)
        edited = (self.weight != hebb.matrix(self.weight.dtype)).any() | (self.seal == BY_HAND)
        return GraphStep(hebb, self.weight, edited, self.bias, tie)

    def field(self, bank: Bank) -> Field:
        """The differentiable map from float states to their fields."""
        if is_tracing() or self.weight.requires_grad or self.weight.is_meta:
            if self.weight.shape[0] or self.lent:
                return Field(symmetric_part(self.shown(bank)), self.bias)
        else:
            self.adopt_edits()
            if len(self.weight):
                return Field(self._matrix(self._cache()), self.bias)
        return Field(self._through_patterns(bank), self.bias)

    def stiffness(self, field: Field) -> Tensor | float:
        """``field.stiffness()``, which is worth keeping."""
        if is_tracing() or not len(self.weight):
            return field.stiffness()
        return self._cache().get_or_compute("stiffness", lambda: float(field.stiffness()))

    def stand_alone(self) -> bool:
        """Whether there are weights to recall with, even with no patterns."""
        if is_tracing() or self.trainable:
            return self.weight.shape[0] > 0 or bool(self.lent)
        self.adopt_edits()
        return bool(self.seal == BY_HAND or self.weight.any())

    # Changing.

    def store(self, bank: Bank, patterns: Tensor) -> None:
        """Add ``patterns`` to the bank, and learn them."""
        by_hand = self.by_hand(bank)
        if by_hand and not can_extend(self.rule):
            raise ValueError(
                f"the weights were set by hand or trained, and {self.rule!r} would overwrite them; "
                "call clear() first"
            )
        if len(patterns):
            last = bank.cache.peek("patterns")
            earlier = bank.contents().cache.peek("hebbian") if last and last.peek("hebbian") else None
            before, held = bank.count, bank.add(patterns)
            if held < before:
                self.require_relearnable(by_hand)
            elif earlier is not None:  # its matrix, if it has formed one, is added to
                self._hebbian(bank.contents(), earlier)
            self.learn(bank, held, by_hand)

    def learn(self, bank: Bank, held: int = 0, by_hand: bool = False) -> None:
        """Follow a change to the patterns, of which the first ``held`` are as they were."""
        implied = type(self.rule) is Hebbian and not by_hand
        if implied and not self.always_matrix:
            return self.set(self._zeros(self.bias))
        if self.weight.is_meta:
            return self.set(self.bias.new_empty(self.size, self.size))
        contents = bank.contents()
        if implied:
            return self.set(self.picture(contents))
        start = self._matrix(self._cache()) if held or by_hand else None
        if start is None and can_extend(self.rule):
            start = self.bias.new_zeros(()).expand(self.size, self.size)
        weight, bias, curvature = learn(self.rule, contents.patterns, start, held, self.update, self.backend)
        try:
            self.set(as_weight(weight, self.size, self.bias, zero_diagonal=True), by_hand)
            if bias is not None:
                self.set_bias(bias, (self.size,))
            kept = torch.zeros_like(self.bias) if curvature is None else curvature.to(self.bias, copy=True)
            self.put("curvature", finite("curvature", kept))
        except ValueError as error:
            raise ValueError(f"the rule {self.rule!r} gave unusable weights: {error}") from None

    def require_relearnable(self, by_hand: bool) -> None:
        if by_hand:
            raise ValueError(
                "the weights were set by hand or trained, and relearning them would lose that; "
                "call clear(), then store the patterns to keep"
            )

    def clear(self) -> None:
        self.set(self._zeros(self.bias))
        for name in ("bias", "curvature"):
            self.put(name, torch.zeros_like(self.bias))

    def reseal(self, bank: Bank) -> None:
        """Say that the weights, which have just changed their dtype, are still the rule's."""
        if len(self.weight):
            self.set(self.picture(bank.contents()) if type(self.rule) is Hebbian else self.weight.detach())

    def set_weight(self, weight: Data) -> None:
        self.set(as_weight(weight, self.size, self.bias), by_hand=True)

    def set_bias(self, bias: Data, shape: tuple[int, ...]) -> None:
        bias = as_tensor("bias", bias).detach()
        if bias.shape not in ((self.size,), shape):
            raise ValueError(f"bias has shape {tuple(bias.shape)}; give one for each unit, ({self.size},)")
        self.put("bias", finite("bias", bias.flatten().to(self.bias, copy=True)))

    def adopt_edits(self) -> None:
        """Make an edited picture the weight. It is not copied: the user may hold it, and edit it again."""
        if not len(self.weight) and self._picture_edited():
            with torch.inference_mode(False):
                self.put("weight", self.lent[0])
                self.put("seal", torch.full_like(self.seal, BY_HAND))

    def __getstate__(self) -> dict[str, Any]:
        self.adopt_edits()
        return {**super().__getstate__(), "lent": ()}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if not is_tracing():
            self.adopt_edits()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def set(self, weight: Tensor, by_hand: bool = False) -> None:
        self.lent = ()
        self.put("weight", weight)
        self.put("seal", torch.full_like(self.seal, BY_HAND if by_hand else seal_of(weight)))

    def _zeros(self, like: Tensor) -> Tensor:
        if not self.always_matrix:
            return like.new_zeros(0, 0)
        what = f"a {self.size:,} × {self.size:,} weight matrix"
        require_memory(self.size**2 * like.itemsize, like.device, what, "use fewer units")
        return like.new_zeros(self.size, self.size)

    def _picture_edited(self) -> bool:
        return bool(self.lent) and not torch.equal(*self.lent)

    def _cache(self) -> TensorCache:
        return self.cache.for_tensors("weight", self.weight)

    def _matrix(self, cache: TensorCache) -> Tensor:
        """``weight``, checked. Of one that trains, only the symmetric part counts, and not the diagonal."""

        def make() -> Tensor:
            matrix = as_weight(
                symmetric_part(self.weight) if self.trainable else self.weight, self.size, self.bias
            )
            return self.weight.detach() if torch.equal(matrix, self.weight) else matrix

        return cache.get_or_compute("matrix", make)

    def _through_patterns(self, bank: Bank) -> HebbianWeights:
        contents = bank.contents()
        return HebbianWeights(contents.patterns, _number(contents), self._scale(contents))

    def _scale(self, contents: Contents) -> Any:
        return hebbian_scale(self.rule, _number(contents), self.size)

    def _hebbian(self, contents: Contents, earlier: Couplings | None = None) -> HebbianCouplings:
        return contents.cache.get_or_compute(
            "hebbian", lambda: HebbianCouplings(contents.patterns, self._scale(contents), earlier)
        )


def _number(contents: Contents) -> Any:
    """How many patterns there are: an int, or a tensor if Python cannot know."""
    if contents.present is None:
        return contents.patterns.shape[0]
    return contents.present.sum().to(widest_float(contents.present.device))


@torch.utils.hooks.unserializable_hook
def _symmetric_gradient(gradient: Tensor) -> Tensor:
    return symmetric_part(gradient).to(gradient.dtype)
