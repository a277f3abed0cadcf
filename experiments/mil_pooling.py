"""HopfieldPooling beside mean and max pooling on the Elephant, Tiger and Fox bags, by cross-validation.

Nothing is chosen on a test fold: β is picked by cross-validation within the training bags. For each kind of
pooling, a few models are then trained on all of those bags, and vote on the test fold.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
import torch
from matplotlib.figure import Figure
from scipy.stats import mannwhitneyu
from torch import Tensor, nn
from tqdm import tqdm

import common
from hoptorch.nn import HopfieldPooling

PUBLISHED = {"elephant": 94.9, "tiger": 91.3, "fox": 64.05}  # Hopfield pooling, Ramsauer et al. (2020)


@dataclass
class Config:
    data_dir: str
    datasets: list[str]
    folds: int
    inner_folds: int
    repeats: int
    betas: list[float]
    voters: int
    width: int
    heads: int
    dropout: float
    steps: int
    lr: float
    weight_decay: float
    seed: int = 0


@dataclass
class Bags:
    """All the items, and for each bag the places of its own, padded."""

    items: Tensor
    places: Tensor
    padding: Tensor
    labels: Tensor

    def __getitem__(self, bags: Tensor) -> "Bags":
        present = ~self.padding[bags]
        places = present.flatten().cumsum(0).view(present.shape) - 1
        return Bags(self.items[self.places[bags][present]], places, ~present, self.labels[bags])


def load(path: Path, device: torch.device) -> Bags:
    data = scipy.io.loadmat(str(path))
    features, owners, labels = (
        torch.tensor(
            (data[key].toarray() if scipy.sparse.issparse(data[key]) else data[key]).astype("f4"),
            device=device,
        )
        for key in ("features", "bag_ids", "labels")
    )
    members = [(owners.flatten() == bag).nonzero()[:, 0] for bag in owners.unique()]
    places = nn.utils.rnn.pad_sequence(members, batch_first=True, padding_value=-1)
    return Bags(
        features, places, places < 0, torch.stack([labels.flatten()[bag].max() > 0 for bag in members])
    )


class Classifier(nn.Module):
    def __init__(self, config: Config, training: Bags, pooling: str, beta: float | None) -> None:
        super().__init__()
        self.mean, self.std = training.items.mean(0), training.items.std(0).clamp(min=1e-3)
        self.embed = nn.Sequential(
            nn.Dropout(config.dropout), nn.Linear(len(self.mean), config.width), nn.ReLU()
        )
        self.pooling = pooling
        self.hopfield = (
            HopfieldPooling(config.width, config.heads, beta=beta) if pooling == "hopfield" else None
        )
        self.decide = nn.Linear(config.width, 1)

    def forward(self, bags: Bags) -> Tensor:
        items = self.embed(((bags.items - self.mean) / self.std).clamp(-5, 5))[bags.places]
        if self.hopfield is not None:
            pooled = self.hopfield(items, bags.padding)
        else:
            items = items * ~bags.padding[..., None]  # no ReLU output is below this zero
            pooled = items.amax(1) if self.pooling == "max" else items.sum(1) / (~bags.padding).sum(1, True)
        return self.decide(pooled)[:, 0]


def train(config: Config, bags: Bags, pooling: str, beta: float | None) -> Classifier:
    model = Classifier(config, bags, pooling, beta).to(bags.items.device)
    optimizer = torch.optim.AdamW(model.parameters(), config.lr, weight_decay=config.weight_decay, fused=True)
    for _ in range(config.steps):
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(model(bags), bags.labels.float()).backward()
        optimizer.step()
    return model.eval().requires_grad_(False)


def auc(scores: Tensor, labels: Tensor) -> float:
    positive, negative = scores[labels].cpu(), scores[~labels].cpu()
    return float(100 * mannwhitneyu(positive, negative).statistic / (len(positive) * len(negative)))


def splits(bags: Bags, count: int) -> list[tuple[Bags, Bags]]:
    """Stratified (training, held-out) pairs."""
    order = torch.randperm(len(bags.labels), device=bags.labels.device)
    order = order[bags.labels[order].argsort(stable=True)]
    fold = torch.arange(len(order), device=order.device) % count
    return [(bags[order[fold != k]], bags[order[fold == k]]) for k in range(count)]


def best_beta(config: Config, training: Bags) -> float:
    inner = splits(training, config.inner_folds)

    def quality(beta: float) -> float:
        return sum(auc(train(config, part, "hopfield", beta)(held), held.labels) for part, held in inner)

    return max(config.betas, key=quality)


def held_out_auc(config: Config, training: Bags, test: Bags, pooling: str) -> float:
    beta = best_beta(config, training) if pooling == "hopfield" else None
    return auc(sum(train(config, training, pooling, beta)(test) for _ in range(config.voters)), test.labels)


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    poolings, rows = ("hopfield", "mean", "max"), []
    for name in config.datasets:
        bags = load(Path(config.data_dir, f"{name}_100x100.mat"), device)
        scores = []
        for training, test in tqdm(
            [pair for _ in range(config.repeats) for pair in splits(bags, config.folds)], name
        ):
            scores.append([held_out_auc(config, training, test, pooling) for pooling in poolings])
        for pooling, column in zip(poolings, np.transpose(scores), strict=True):
            figures = {"auc": column.mean(), "auc_std_over_folds": column.std(ddof=1)}
            rows.append(
                {"dataset": name, "pooling": pooling, **figures, "published": PUBLISHED.get(name, np.nan)}
            )

    figure = Figure(figsize=(6.5, 3.5), layout="constrained")
    ax, places = figure.add_subplot(ylabel="AUC, with its spread over folds"), np.arange(len(config.datasets))
    for shift, pooling in enumerate(poolings):
        means, spreads = zip(
            *((row["auc"], row["auc_std_over_folds"]) for row in rows[shift::3]), strict=True
        )
        ax.errorbar(places + 0.15 * (shift - 1), means, spreads, fmt="o", label=pooling)
    ax.hlines([row["published"] for row in rows[::3]], places - 0.3, places + 0.3, "k", label="published")
    ax.set_xticks(places, config.datasets)
    ax.legend()
    return rows, figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
