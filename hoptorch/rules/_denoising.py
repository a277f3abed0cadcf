"""A rule that is trained on recall itself, and so the only one that runs the dynamics."""

import functools
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor

from .._utils.devices import uniform
from .._utils.reporting import ConvergenceWarning, progress_bar, warn
from .._utils.validation import flag, integer, number
from ..dynamics import backends
from ..dynamics.exact import project
from ..dynamics.orders import Orders
from ..dynamics.pairwise.annealed import STEPS, Annealed, Modes
from ..dynamics.pairwise.couplings import Couplings
from ._iterative import symmetric_product
from ._linear import Ridge
from ._unrolled import UnrolledTrainer

_PROBES = 640  # recalled in each round
_STOPS = 4  # states kept from the course of each recall
_ROUND = 8  # steps of training on one round's states
_MIX = (26, 51, 179)  # stored patterns, false ends and states on the way, in one batch
_MARGIN = 20  # the median ξᵢhᵢ at the start, which sets how sharp the softmaxes of the loss are
_ENOUGH = 0.995
_UNROLLED_PROBES, _UNROLLED_COST = 256, 16  # of a step through annealed recall; the cost is in other steps
_UNROLLED_CHECKS = 25  # such steps between two looks at whether to stop


@dataclass(frozen=True)
class Denoising:
    """Starts from ``Ridge``, then trains the weights so that recall of noisy probes goes right.

    In a network with ``update="annealed"``, where it holds the most, it backpropagates through the annealing.
    In any other, it trains for ``update="greedy"``: in each state on the way, and in the false ones at the
    end, the flip that lowers the energy most should be one that mends a unit. Either takes about a minute
    where ``Ridge`` falls short.

    Args:
        flip_prob: the noise to train on. A little more than you expect works best.
        max_steps: of Adam. It stops once 99.5% of the probes come back exact, and warns if they never do.
            A step through the annealing counts as 16.
        seed: of the training noise, so that the same patterns always give the same weights.
        progress: show a bar once a fit has taken two seconds.
    """

    flip_prob: float = 0.13
    max_steps: int = 2000
    seed: int = 0
    progress: bool = True
    _matrices: ClassVar[int] = 8

    def __post_init__(self) -> None:
        number("flip_prob", self.flip_prob, 0, 0.5)
        integer("max_steps", self.max_steps)
        object.__setattr__(self, "seed", integer("seed", self.seed, 0))
        if self.seed >> 64:
            raise ValueError(f"seed must be below 2**64, got {self.seed}")
        flag("progress", self.progress)

    def __call__(self, patterns: Tensor) -> tuple[Tensor, Tensor]:
        return self._train(patterns, "auto")

    def _train(self, patterns: Tensor, backend: str) -> tuple[Tensor, Tensor]:
        weight, bias = (part.float() for part in Ridge()(patterns.detach().double()))
        patterns = patterns.detach().float()
        mean = patterns.mean(0)
        scale = _MARGIN / (patterns @ weight + bias).abs().median().clamp(min=1e-6)
        weight, drive = scale * weight, scale * (bias + weight @ mean)  # h = W (s − m) + drive
        optimizer = torch.optim.Adam([weight, drive], 0.2 / len(mean) ** 0.5, betas=(0.9, 0.99), fused=True)
        rate = _schedule(optimizer, self.max_steps)
        generator = torch.Generator().manual_seed(self.seed)
        signs = patterns.to(torch.int8)
        clean = torch.stack([signs, signs], 1)  # each example is a state and the pattern behind it
        false = clean[:0]
        with progress_bar("Denoising", self.max_steps, self.progress, delay=2) as bar:
            for step in range(self.max_steps):
                if step % _ROUND == 0:
                    bias = drive - weight @ mean
                    probes, *on_the_way, ends = self._recall(signs, weight, bias, generator, backend)
                    failed = (ends[:, 0] != ends[:, 1]).any(1)
                    missed = float((failed & _recoverable(probes[:, 0], probes[:, 1], signs)).float().mean())
                    if missed <= 1 - _ENOUGH:
                        break
                    false = torch.cat([ends[failed], false])[:1024]
                    pools = (clean, false, torch.cat(on_the_way))
                batch = torch.cat([_draw(pool, n, generator) for pool, n in zip(pools, _MIX, strict=True)])
                states, targets = batch.float().unbind(1)
                centered = states - mean
                errors = _slopes(torch.addmm(drive, centered, weight), states, targets)
                weight.grad, drive.grad = symmetric_product(centered, errors), errors.sum(0)
                optimizer.step()
                rate.step()
                bar.update()
            else:
                self._warn(missed)
        return weight.detach(), drive - weight @ mean

    def _for_annealing(self, patterns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weights, from the start or on the way, that miss the fewest of some probes held aside."""
        signs, generator = patterns.to(torch.int8), torch.Generator().manual_seed(self.seed)
        misses = functools.partial(_annealing_misses, *self._noisy(signs, _PROBES, generator), signs)
        best = Ridge()._for_annealing(patterns)
        if (least := misses(*best)) <= 1 - _ENOUGH:
            return best
        steps = -(-self.max_steps // _UNROLLED_COST)
        model = UnrolledTrainer(patterns.float(), *(part.float() for part in best), steps=steps)
        rate = _schedule(model.optimizer, steps)
        with progress_bar("Denoising", steps, self.progress, delay=2) as bar:
            for step in range(1, steps + 1):
                model.step(*(part.float() for part in self._noisy(signs, _UNROLLED_PROBES, generator)))
                rate.step()
                bar.update()
                if step % _UNROLLED_CHECKS == 0 or step == steps:
                    weights = model.weights()
                    if (missed := misses(*weights)) <= least:
                        best, least = weights, missed
                    if least <= 1 - _ENOUGH:
                        return best
        self._warn(least)
        return best

    def _noisy(self, signs: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Probes, and the patterns behind them."""
        targets = _draw(signs, count, generator)
        draws = uniform(targets.shape, generator, signs.device)
        return torch.where(draws < self.flip_prob, -targets, targets), targets

    def _warn(self, missed: float) -> None:
        warn(
            f"Denoising stopped after {self.max_steps} steps with {missed:.0%} of its "
            f"probes ({self.flip_prob:.0%} flipped) not exact; raise max_steps, or store fewer",
            ConvergenceWarning,
        )

    def _recall(
        self, signs: Tensor, weight: Tensor, bias: Tensor, generator: torch.Generator, backend: str
    ) -> list[Tensor]:
        """Examples from noisy probes, from a few stops in their greedy recall, and from its end."""
        size, couplings = signs.shape[1], Couplings.from_weight(weight)
        states, targets = self._noisy(signs, _PROBES, generator)
        # More stops come late, when the few units that are still wrong are the hard ones.
        shares = 1 - uniform((_STOPS,), generator, generator.device) ** 1.5
        stops = [0, *(shares.sort().values * self.flip_prob * size).tolist()]
        examples = [torch.stack([states, targets], 1)]
        for flips in [*(max(1, round(b - a)) for a, b in pairwise(stops)), size]:
            length = Orders(torch.arange(flips, device="cpu"), size)  # a greedy sweep is as long as its order
            greedy = backends.plain_pairwise(backend, couplings, bias, "greedy", length, _PROBES)
            states = greedy.run(states, None, 1).state
            examples.append(torch.stack([states, targets], 1))
        return examples


def _schedule(optimizer: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.LRScheduler:
    """A rate that rises quickly, and then falls to nothing."""

    def rate(step: int) -> float:
        done = (step + 1) / (steps + 1)
        return min(20 * done, 1 - done)

    return torch.optim.lr_scheduler.LambdaLR(optimizer, rate)


def _annealing_misses(
    probes: Tensor, targets: Tensor, patterns: Tensor, weight: Tensor, bias: Tensor, curvature: Tensor
) -> float:
    """The share of the ``probes`` that could come back exact, and do not."""
    greedy = backends.plain_pairwise("torch", Couplings.from_weight(weight), bias, "greedy")
    ends = Annealed(greedy, Modes.of(weight, curvature), bias).run(probes, None, STEPS + 1).state
    return float(((ends != targets).any(1) & _recoverable(probes, targets, patterns)).float().mean())


def _recoverable(states: Tensor, targets: Tensor, patterns: Tensor) -> Tensor:
    """Whether each state is nearer to its own pattern than to any other, without which no rule can help."""
    rivals = project(states, patterns, torch.float32)
    rivals.masked_fill_(project(targets, patterns, torch.float32) == patterns.shape[1], -torch.inf)
    return (states * targets).sum(1) > rivals.amax(1)


def _draw(pool: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return pool[torch.randint(len(pool), (count,), generator=generator, device="cpu").to(pool.device)]


def _slopes(fields: Tensor, states: Tensor, targets: Tensor) -> Tensor:
    """The gradient in the fields of the mean of softplus(best bad move − best good move).

    A move's worth is the energy that it frees, −sᵢhᵢ, and "best" is a log-sum-exp. Good moves mend a unit.
    Stopping is worth 0: it is the one good move from a stored pattern, and a bad move from anywhere else.
    """
    agree = states * targets
    stop = -agree.amin(1, keepdim=True)  # +1 where stopping is bad, as `agree` is +1 where flipping is
    worth, bad = torch.cat([-states * fields, torch.zeros_like(stop)], 1), torch.cat([agree, stop], 1)
    of_bad, of_good = worth + (bad - 1) * 1e4, worth - (bad + 1) * 1e4
    (bad_top, bad_shares), (good_top, good_shares) = _soft_maximum(of_bad), _soft_maximum(of_good)
    return (
        (bad_top - good_top).clamp(min=-20).sigmoid()
        * (bad_shares - good_shares)[:, :-1]
        * states
        / -len(states)
    )


def _soft_maximum(values: Tensor) -> tuple[Tensor, Tensor]:
    """Log-sum-exp and softmax, with a floor that keeps denormal numbers, which are slow, out of training."""
    top = values.amax(1, keepdim=True)
    shares = (values - top).clamp_(min=-20).exp_()
    total = shares.sum(1, keepdim=True)
    return top + total.log(), shares.div_(total)
