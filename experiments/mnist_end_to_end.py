"""An encoder, a memory and a classifier, trained end to end on noisy MNIST, beside the same without it."""

from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import common
import hoptorch as ht


@dataclass(kw_only=True)
class Config(common.Data):
    memories: list[str]
    code: int
    training_flip: float
    test_flips: list[float]
    steps: int
    batch_size: int
    lr: float
    seeds: int
    seed: int = 0


def build(memory: str, code: int) -> nn.Module:
    """Each memory has a control that lacks only the memory: "none" for "lookup", "signs" for "hopfield"."""
    middles = {
        "none": lambda: [],
        "lookup": lambda: [ht.nn.HopfieldLookup(code, 64, 4)],
        "signs": lambda: [ht.nn.Binarize(clip=1)],
        "hopfield": lambda: [
            ht.nn.Binarize(clip=1),
            ht.HopfieldNetwork(code, rule="projection", straight_through=True).store(
                ht.random_patterns(10, code)
            ),
        ],
    }
    if memory not in middles:
        raise ValueError(f"unknown memory {memory!r}; choose from {list(middles)}")
    convolutions = [nn.Conv2d(1, 8, 5, 2, 2), nn.ReLU(), nn.Conv2d(8, 16, 5, 2, 2), nn.ReLU()]
    encoder = [*convolutions, nn.Flatten(), nn.Linear(16 * 7 * 7, code), nn.LayerNorm(code)]
    return nn.Sequential(*encoder, *middles[memory](), nn.Linear(code, 10))


def train(config: Config, model: nn.Module, images: Tensor, labels: Tensor) -> nn.Module:
    optimizer = torch.optim.Adam(model.parameters(), config.lr)
    rate = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, config.steps)
    for batch in torch.randint(len(images), (config.steps, config.batch_size)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(
            model(ht.flip(images[batch], config.training_flip)), labels[batch]
        ).backward()
        optimizer.step()
        rate.step()
    return model.eval().requires_grad_(False)


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    (images, labels), (unseen, answers) = (
        (ht.binarize(data.images)[:, None].to(device), data.labels.to(device))
        for data in map(config.load, ("train", "test"))
    )
    tests = [ht.flip(unseen, prob) for prob in config.test_flips]
    figure, rows = Figure(figsize=(6, 3.8), layout="constrained"), []
    ax = figure.add_subplot(xlabel="share of pixels flipped", ylabel="test accuracy")
    for memory in config.memories:
        accuracies = []
        for _ in tqdm(range(config.seeds), memory):
            model = train(config, build(memory, config.code).to(device), images, labels)
            accuracies.append([(model(noisy).argmax(1) == answers).float().mean().item() for noisy in tests])
        means, spreads = np.mean(accuracies, 0), np.std(accuracies, 0)
        for prob, mean, spread in zip(config.test_flips, means, spreads, strict=True):
            rows.append({"memory": memory, "flip": prob, "accuracy": mean, "accuracy_std": spread})
        ax.errorbar(config.test_flips, means, spreads, marker="o", label=memory)
    ax.legend()
    return rows, figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
