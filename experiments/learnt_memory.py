"""A small memory trained by backpropagation through a frozen classifier, beside memories that only store."""

from dataclasses import dataclass
from functools import partial

import frozen_classifier
import torch
from frozen_classifier import (
    best_beta,
    damage,
    evaluate,
    load,
    modern_memory,
    repair,
    train_and_freeze,
    train_classifier,
)
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import common
import hoptorch as ht


@dataclass(kw_only=True)
class Config(frozen_classifier.Config):
    patterns: int
    steps: int
    batch_size: int
    lr: float
    closeness: float
    learnt_beta: float


def train_memory(
    config: Config, memory: ht.Memory, classifier: nn.Module, images: Tensor, labels: Tensor
) -> ht.Memory:
    """Train the patterns so that a repaired digit is classified correctly and is close to the clean one."""

    def loss(batch: Tensor) -> Tensor:
        versions = damage(images[batch], config.flips).values()
        repaired = torch.stack([repair(memory, damaged) for damaged in versions])
        logits = classifier(repaired.flatten(0, 1))
        cross_entropy = nn.functional.cross_entropy(logits, labels[batch].repeat(len(versions)))
        squared_error = (repaired - images[batch]).square().mean()
        return cross_entropy + config.closeness * squared_error

    batches = torch.randint(len(images), (config.steps, config.batch_size))
    return train_and_freeze(memory, loss, batches, config.lr)


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    images, labels = load(config, "train", device)
    test_images, test_labels = load(config, "test", device)
    count = config.patterns
    runs = []
    for _ in tqdm(range(config.seeds), "seeds"):
        order = torch.randperm(len(images))
        images, labels = images[order], labels[order]
        classifier = train_classifier(images, labels, config.classifier_steps)

        learnt = modern_memory(images[:count], config.learnt_beta, trainable=True)
        train_memory(config, learnt, classifier, images, labels)
        small_beta = best_beta(config, count, classifier, images, labels)
        full_beta = best_beta(config, len(images), classifier, images, labels)
        memories = {
            f"{count:,} stored": modern_memory(images[:count], small_beta),
            f"{count:,} learnt": learnt,
            f"all {len(images):,} stored": modern_memory(images, full_beta),
        }
        preprocessors = {name: partial(repair, memory) for name, memory in memories.items()}
        runs += evaluate(preprocessors, classifier, damage(test_images, config.flips), test_labels)
    rows = common.average_over_seeds(runs, "accuracy")
    return rows, draw(rows, before=images[:16], after=learnt.patterns[:16].clamp(-1, 1))


def draw(rows: common.Rows, before: Tensor, after: Tensor) -> Figure:
    """Plot the accuracies, and 16 patterns before and after training."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    chart_ax, examples_ax = figure.subplots(1, 2, width_ratios=(3, 2))
    common.plot_bars(chart_ax, rows, group="input", series="front", metric="accuracy")
    # The trailing spaces let the same label appear twice as a key.
    examples = {"stored": before[:8], "learnt": after[:8], "stored ": before[8:], "learnt ": after[8:]}
    common.plot_image_rows(examples_ax, examples)
    examples_ax.set_title("patterns before and after training")
    return figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
