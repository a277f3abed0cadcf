"""A small memory trained by backpropagation through a frozen classifier, beside memories that only store."""

from dataclasses import dataclass

import frozen_classifier as base
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import common
import hoptorch as ht


@dataclass(kw_only=True)
class Config(base.Config):
    patterns: int
    steps: int
    batch_size: int
    lr: float
    closeness: float
    learnt_beta: float


def train(
    config: Config, memory: ht.Memory, classifier: nn.Module, images: Tensor, labels: Tensor
) -> ht.Memory:
    """From a damaged training digit, the memory is to give one that is close to it and rightly classified."""

    def loss(batch: Tensor) -> Tensor:
        damaged = base.damages(images[batch], config.flips).values()
        restored = torch.stack([base.through(memory)(each) for each in damaged])
        wrong = nn.functional.cross_entropy(
            classifier(restored.flatten(0, 1)), labels[batch].repeat(len(damaged))
        )
        return wrong + config.closeness * (restored - images[batch]).square().mean()

    return base.descend(
        memory, loss, torch.randint(len(images), (config.steps, config.batch_size)), config.lr
    )


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    (images, labels), (unseen, answers) = base.load(config, device)
    few, runs = config.patterns, []
    for _ in tqdm(range(config.seeds), "seeds"):
        order = torch.randperm(len(images))
        images, labels = images[order], labels[order]
        classifier = base.frozen_classifier(images, labels, config.classifier_steps)
        data = (classifier, images, labels)
        learnt = train(config, base.modern(images[:few], config.learnt_beta, trainable=True), *data)
        memories = {
            f"{few:,} stored": base.modern(images[:few], base.best_beta(config, few, *data)),
            f"{few:,} learnt": learnt,
            f"all {len(images):,} stored": base.modern(images, base.best_beta(config, len(images), *data)),
        }
        fronts = {name: base.through(memory) for name, memory in memories.items()}
        runs += base.score(fronts, classifier, base.damages(unseen, config.flips), answers)
    rows = common.over_seeds(runs, "accuracy")

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    chart, examples = figure.subplots(1, 2, width_ratios=(3, 2))
    common.bars(chart, rows, "input", "front", "accuracy")
    before, after = images[:16], learnt.patterns[:16].clamp(-1, 1)
    common.labelled_rows(
        examples, {"stored": before[:8], "learnt": after[:8], "stored ": before[8:], "learnt ": after[8:]}
    )
    examples.set_title("patterns before and after training")
    return rows, figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
