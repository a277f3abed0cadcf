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

POOLINGS = ("hopfield", "mean", "max")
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
    """Bags that hold different numbers of items.

    Attributes:
        items: The features of the items of all the bags, of shape (items, features).
        indices: Each bag's rows of ``items``, padded to the shape (bags, size of the largest bag).
        padding: True where ``indices`` is padding.
        labels: True for each positive bag.
    """

    items: Tensor
    indices: Tensor
    padding: Tensor
    labels: Tensor

    def __getitem__(self, bags: Tensor) -> "Bags":
        """Select some bags, and keep only their items."""
        present = ~self.padding[bags]
        items = self.items[self.indices[bags][present]]
        renumbered = present.flatten().cumsum(0).view(present.shape) - 1
        return Bags(items, renumbered, ~present, self.labels[bags])


def load(path: Path, device: torch.device) -> Bags:
    """Read a MATLAB file that gives each item's features, bag and label."""
    data = scipy.io.loadmat(str(path))

    def read(key: str) -> Tensor:
        array = data[key].toarray() if scipy.sparse.issparse(data[key]) else data[key]
        return torch.tensor(array.astype(np.float32), device=device)

    bag_ids = read("bag_ids").flatten()
    item_labels = read("labels").flatten()
    members = [(bag_ids == bag_id).nonzero()[:, 0] for bag_id in bag_ids.unique()]
    indices = nn.utils.rnn.pad_sequence(members, batch_first=True, padding_value=-1)
    bag_labels = torch.stack([item_labels[bag].max() > 0 for bag in members])
    return Bags(read("features"), indices, indices < 0, bag_labels)


class Classifier(nn.Module):
    """Standardise and embed each item, pool the items of each bag, and give one logit for the bag."""

    def __init__(self, config: Config, training: Bags, pooling: str, beta: float | None) -> None:
        super().__init__()
        self.mean = training.items.mean(0)
        self.std = training.items.std(0).clamp(min=1e-3)
        self.embed = nn.Sequential(
            nn.Dropout(config.dropout), nn.Linear(len(self.mean), config.width), nn.ReLU()
        )
        self.pooling = pooling
        if pooling == "hopfield":
            self.hopfield = HopfieldPooling(config.width, config.heads, beta=beta)
        self.head = nn.Linear(config.width, 1)

    def forward(self, bags: Bags) -> Tensor:
        standardised = ((bags.items - self.mean) / self.std).clamp(-5, 5)
        embedded = self.embed(standardised)[bags.indices]
        return self.head(self.pool(embedded, bags.padding))[:, 0]

    def pool(self, items: Tensor, padding: Tensor) -> Tensor:
        if self.pooling == "hopfield":
            return self.hopfield(items, padding)
        present = ~padding
        items = items * present[..., None]
        if self.pooling == "max":
            return items.amax(1)  # ReLU outputs are never negative, so zeroed padding cannot raise this
        return items.sum(1) / present.sum(1, keepdim=True)


def train(config: Config, bags: Bags, pooling: str, beta: float | None) -> Classifier:
    model = Classifier(config, bags, pooling, beta).to(bags.items.device)
    optimizer = torch.optim.AdamW(model.parameters(), config.lr, weight_decay=config.weight_decay, fused=True)
    for _ in range(config.steps):
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(model(bags), bags.labels.float()).backward()
        optimizer.step()
    return model.eval().requires_grad_(False)


def auc(scores: Tensor, labels: Tensor) -> float:
    """The area under the ROC curve in per cent, from the Mann-Whitney U statistic."""
    positive, negative = scores[labels].cpu(), scores[~labels].cpu()
    return float(100 * mannwhitneyu(positive, negative).statistic / (len(positive) * len(negative)))


def stratified_folds(bags: Bags, count: int) -> list[tuple[Bags, Bags]]:
    """Return ``count`` random (training, held-out) pairs, with each label spread evenly over the folds."""
    shuffled = torch.randperm(len(bags.labels), device=bags.labels.device)
    by_label = shuffled[bags.labels[shuffled].argsort(stable=True)]
    fold = torch.arange(len(by_label), device=by_label.device) % count
    return [(bags[by_label[fold != k]], bags[by_label[fold == k]]) for k in range(count)]


def best_beta(config: Config, training: Bags) -> float:
    """Choose β by cross-validation within the training bags."""
    folds = stratified_folds(training, config.inner_folds)

    def total_auc(beta: float) -> float:
        aucs = []
        for inner_training, validation in folds:
            model = train(config, inner_training, "hopfield", beta)
            aucs.append(auc(model(validation), validation.labels))
        return sum(aucs)

    return max(config.betas, key=total_auc)


def held_out_auc(config: Config, training: Bags, test: Bags, pooling: str) -> float:
    """Train an ensemble of ``config.voters`` models, and score the sum of their logits on ``test``."""
    beta = best_beta(config, training) if pooling == "hopfield" else None
    models = [train(config, training, pooling, beta) for _ in range(config.voters)]
    return auc(sum(model(test) for model in models), test.labels)


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    rows = []
    for name in config.datasets:
        bags = load(Path(config.data_dir, f"{name}_100x100.mat"), device)
        folds = []
        for _ in range(config.repeats):
            folds += stratified_folds(bags, config.folds)
        aucs = {pooling: [] for pooling in POOLINGS}
        for training, test in tqdm(folds, name):
            for pooling in POOLINGS:
                aucs[pooling].append(held_out_auc(config, training, test, pooling))
        for pooling in POOLINGS:
            rows.append(
                {
                    "dataset": name,
                    "pooling": pooling,
                    "auc": np.mean(aucs[pooling]),
                    "auc_std_over_folds": np.std(aucs[pooling], ddof=1),
                    "published": PUBLISHED.get(name, np.nan),
                }
            )
    return rows, draw(rows, config.datasets)


def draw(rows: common.Rows, datasets: list[str]) -> Figure:
    figure = Figure(figsize=(6.5, 3.5), layout="constrained")
    ax = figure.add_subplot(ylabel="AUC, with its spread over folds")
    positions = np.arange(len(datasets))
    for index, pooling in enumerate(POOLINGS):
        means = [row["auc"] for row in rows if row["pooling"] == pooling]
        stds = [row["auc_std_over_folds"] for row in rows if row["pooling"] == pooling]
        ax.errorbar(positions + 0.15 * (index - 1), means, stds, fmt="o", label=pooling)
    published = [PUBLISHED.get(name, np.nan) for name in datasets]
    ax.hlines(published, positions - 0.3, positions + 0.3, "k", label="published")
    ax.set_xticks(positions, datasets)
    ax.legend()
    return figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
