"""A memory in front of a frozen classifier that saw only clean digits, beside a median filter and nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import common
import hoptorch as ht


@dataclass(kw_only=True)
class Config(common.Data):
    train: int
    test: int
    flips: list[float]
    classifier_steps: int
    betas: list[float]
    seeds: int
    seed: int = 0


class Damaged(NamedTuple):
    """±1 digits, with background where they are not ``known``."""

    images: Tensor
    known: Tensor | None


Front = Callable[[Damaged], Tensor]


def load(config: Config, device: torch.device) -> list[tuple[Tensor, Tensor]]:
    """±1 digits and their labels: the first of the training set, and the last of the test set."""
    parts = {"train": slice(config.train), "test": slice(-config.test, None)}
    sets = [(config.load(split), part) for split, part in parts.items()]
    return [(ht.binarize(data.images[part]).to(device), data.labels[part].to(device)) for data, part in sets]


def damages(images: Tensor, flips: list[float]) -> dict[str, Damaged]:
    flipped = {f"{prob:.0%} flipped": Damaged(ht.flip(images, prob), None) for prob in flips}
    hidden = Damaged(*ht.occlude(images, "bottom", fill=-1))
    return {"clean": Damaged(images, None), **flipped, "half hidden": hidden}


def descend(module: nn.Module, loss: Callable[[Tensor], Tensor], batches: Tensor, lr: float) -> nn.Module:
    """Train ``module`` by Adam on the ``loss`` of each row of indices, and freeze it."""
    optimizer = torch.optim.Adam(module.parameters(), lr)
    rate = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        loss(batch).backward()
        optimizer.step()
        rate.step()
    return module.requires_grad_(False)


def frozen_classifier(images: Tensor, labels: Tensor, steps: int) -> nn.Module:
    convolutions = [nn.Conv2d(1, 8, 5, 2, 2), nn.ReLU(), nn.Conv2d(8, 16, 5, 2, 2), nn.ReLU()]
    head = [nn.Flatten(), nn.Linear(16 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)]
    model = nn.Sequential(nn.Unflatten(1, (1, 28)), *convolutions, *head).to(images.device)

    def loss(batch: Tensor) -> Tensor:
        return nn.functional.cross_entropy(model(images[batch]), labels[batch])

    return descend(model, loss, torch.randint(len(images), (steps, 64)), lr=0.003)


def through(memory: ht.Memory) -> Front:
    return lambda damaged: memory(damaged.images, damaged.known, blank=damaged.known is not None)


def median_filter(damaged: Damaged) -> Tensor:
    """The median of nine signs is the sign of their mean."""
    return nn.functional.avg_pool2d(nn.functional.pad(damaged.images, [1] * 4, value=-1), 3, 1).sign()


def score(
    fronts: dict[str, Front], classifier: nn.Module, tests: dict[str, Damaged], answers: Tensor
) -> common.Rows:
    return [
        {"front": name, "input": damage, "accuracy": common.accuracy(classifier(front(damaged)), answers)}
        for name, front in fronts.items()
        for damage, damaged in tests.items()
    ]


def modern(patterns: Tensor, beta: float, trainable: bool = False) -> ht.ModernHopfield:
    """One soft step. It is meant to blend its patterns, so it is not asked to recall each."""
    options = {"max_steps": 1, "check_capacity": False, "trainable": trainable, "device": patterns.device}
    return ht.ModernHopfield((28, 28), beta=beta, **options).store(patterns)


def best_beta(config: Config, count: int, classifier: nn.Module, images: Tensor, labels: Tensor) -> float:
    """For a memory of ``count`` digits, by the accuracy on a fifth of the training digits, kept out of it."""
    held = len(images) // 5
    tests = damages(images[-held:], config.flips)

    def total_accuracy(beta: float) -> float:
        fronts = {"": through(modern(images[:-held][:count], beta))}
        return sum(row["accuracy"] for row in score(fronts, classifier, tests, labels[-held:]))

    return max(config.betas, key=total_accuracy)


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    (images, labels), (unseen, answers) = load(config, device)
    bayesian, runs = ht.BayesianMemory((28, 28), device=device).store(images), []
    for _ in tqdm(range(config.seeds), "seeds"):
        classifier = frozen_classifier(images, labels, config.classifier_steps)
        beta = best_beta(config, len(images), classifier, images, labels)
        fronts = {
            "nothing": lambda damaged: damaged.images,
            "median filter": median_filter,
            "Bayesian memory": through(bayesian),
            "modern memory": through(modern(images, beta)),
        }
        runs += score(fronts, classifier, damages(unseen, config.flips), answers)
    rows = common.over_seeds(runs, "accuracy")

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    chart, examples = figure.subplots(1, 2, width_ratios=(3, 2))
    common.bars(chart, rows, "input", "front", "accuracy")
    *_, noisiest, hidden = damages(unseen[:4], config.flips).values()
    shown = [torch.cat([front(noisiest), front(hidden)]) for front in fronts.values()]
    common.labelled_rows(
        examples, {"unseen digit": unseen[:4].repeat(2, 1, 1), **dict(zip(fronts, shown, strict=True))}
    )
    examples.set_title("what the classifier is given")
    return rows, figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
