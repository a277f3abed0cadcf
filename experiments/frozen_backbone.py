"""A memory on a frozen backbone, as a classifier that adds, forgets and rejects classes without training."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

import common
import hoptorch as ht

try:
    import timm
    from sklearn.base import clone
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import roc_auc_score
    from sklearn.model_selection import GridSearchCV
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.pipeline import Pipeline
    from sklearn.preprocessing import StandardScaler
except ModuleNotFoundError as error:
    raise SystemExit(f'{error}; from the clone, run: pip install ".[backbone]"') from None

CLASSES = 10
MEMORY, PROBE = "ridge readout", "linear probe"


@dataclass(kw_only=True)
class Config(common.Data):
    backbone: str
    pretrained: bool
    size: int
    train: int
    test: int
    per_class: list[int]
    neighbours: list[int]
    probe_penalties: list[float]
    folds: int
    seeds: int
    seed: int = 0


class Items(NamedTuple):
    """Unit-length features and their labels, on the CPU."""

    features: Tensor
    labels: Tensor

    def where(self, chosen: Tensor) -> "Items":
        return Items(self.features[chosen], self.labels[chosen])

    def draw(self, per_class: int) -> "Items":
        shuffled = self.where(torch.randperm(len(self.labels)))
        ranks = functional.one_hot(shuffled.labels).cumsum(0).gather(1, shuffled.labels[:, None])[:, 0]
        return shuffled.where(ranks <= per_class)


@torch.no_grad()
def embed(config: Config, device: torch.device) -> list[Items]:
    """The first of the training images and the last of the test images, through the backbone."""
    backbone = (
        timm.create_model(config.backbone, pretrained=config.pretrained, num_classes=0).eval().to(device)
    )
    mean, std = (
        torch.tensor(backbone.pretrained_cfg[key], device=device).view(3, 1, 1) for key in ("mean", "std")
    )

    def features(images: Tensor) -> Tensor:
        resized = functional.interpolate(images.to(device)[:, None] / 255, config.size, mode="bilinear")
        return functional.normalize(backbone((resized - mean) / std)).cpu()

    sets = []
    for split, part in (("train", slice(config.train)), ("test", slice(-config.test, None))):
        data = config.load(split)
        batches = tqdm(data.images[part].split(100), f"{split} features")
        sets.append(Items(torch.cat([features(batch) for batch in batches]), data.labels[part]))
    return sets


def remember(items: Items, device: torch.device, readout: str = "ridge") -> ht.ModernHopfield:
    memory = ht.ModernHopfield(items.features.shape[1], readout=readout, device=device)
    return memory.store(items.features, values=functional.one_hot(items.labels, CLASSES))


def tuned_rivals(config: Config, items: Items) -> dict[str, Any]:
    """Each with the settings that do best in cross-validation on ``items``."""
    fewest = len(items.labels) * (config.folds - 1) // config.folds
    votes = {"n_neighbors": [k for k in config.neighbours if k < fewest], "weights": ["uniform", "distance"]}
    probe = Pipeline([("scale", "passthrough"), ("fit", LogisticRegression(max_iter=2000))])
    scalings = [  # standardised features are √units long
        {"fit__C": [1 / penalty for penalty in config.probe_penalties]},
        {
            "fit__C": [1 / penalty / items.features.shape[1] for penalty in config.probe_penalties],
            "scale": [StandardScaler()],
        },
    ]
    searches = {"k nearest neighbours": (KNeighborsClassifier(), votes), PROBE: (probe, scalings)}
    return {
        name: GridSearchCV(*search, cv=config.folds).fit(*items).best_estimator_
        for name, search in searches.items()
    }


def accuracy(model: Any, test: Items) -> float:
    if isinstance(model, ht.ModernHopfield):
        return common.accuracy(model.lookup(test.features).cpu(), test.labels)
    return model.score(*test)


def add_classes(items: Items, test: Items, probe: Any, device: torch.device) -> common.Rows:
    """The memory is given only the new class. The probe is fitted again, to all of them."""
    memory, rows = remember(items.where(items.labels == 0), device), []
    for label in range(1, CLASSES):
        new, seen = items.where(items.labels == label), test.where(test.labels <= label)
        memory.store(new.features, values=functional.one_hot(new.labels, CLASSES))
        models = {MEMORY: memory, PROBE: clone(probe).fit(*items.where(items.labels <= label))}
        rows += [row("classes", name, label + 1, accuracy(model, seen)) for name, model in models.items()]
    return rows


def forget_class(memory: ht.ModernHopfield, items: Items, test: Items, label: int) -> common.Rows:
    rows = []
    for moment in ("before", "after"):
        if moment == "after":
            memory.forget(items.labels == label)
        rows.append(row("forget", moment, "that class", accuracy(memory, test.where(test.labels == label))))
        rows.append(row("forget", moment, "the others", accuracy(memory, test.where(test.labels != label))))
    return rows


def reject_classes(items: Items, test: Items, probe: Any, device: torch.device) -> common.Rows:
    """Each class in turn is never stored. The AUROC is for telling its test images from the others'."""
    rows = []
    for label in range(CLASSES):
        rest = items.where(items.labels != label)
        strangeness = {
            "nearest's distance": remember(rest, device).nearest(test.features).distance[:, 0].cpu(),
            "probe's confidence": -clone(probe).fit(*rest).predict_proba(test.features).max(1),
        }
        rows += [
            row("reject", name, label, roc_auc_score(test.labels == label, x))
            for name, x in strangeness.items()
        ]
    for name in strangeness:
        rows.append(
            row("reject", name, "mean", sum(x["score"] for x in rows if x["method"] == name) / CLASSES)
        )
    return rows


def row(task: str, method: str, case: int | str, score: float) -> dict[str, Any]:
    return {"task": task, "method": method, "case": case, "score": float(score)}


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    (pool, test), runs = embed(config, device), []
    torch.manual_seed(config.seed)  # so that the draws do not depend on how timm builds a model
    for _ in tqdm(range(config.seeds), "seeds"):
        for per_class in sorted(config.per_class):
            items = pool.draw(per_class)
            models = {MEMORY: remember(items, device), **tuned_rivals(config, items)}
            models["mean readout"] = remember(items, device, "mean")
            runs += [row("stored", name, len(items.labels), accuracy(x, test)) for name, x in models.items()]
        runs += add_classes(items, test, models[PROBE], device)
        runs += forget_class(models[MEMORY], items, test, int(torch.randint(CLASSES, ())))
        runs += reject_classes(items, test, models[PROBE], device)
    rows = common.over_seeds(runs, "score")
    return rows, draw(rows)


def draw(rows: common.Rows) -> Figure:
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    stored, added, rejected = figure.subplots(1, 3, width_ratios=(7, 5, 10))
    colours = {MEMORY: "C0", PROBE: "C1", "k nearest neighbours": "C2", "mean readout": "C7"}
    for ax, task in ((stored, "stored"), (added, "classes")):
        for method, colour in colours.items():
            points = [x for x in rows if (x["task"], x["method"]) == (task, method)]
            means, spreads = ([100 * x[key] for x in points] for key in ("score", "score_std"))
            ax.errorbar(
                [x["case"] for x in points], means, spreads, fmt="o-", ms=4, color=colour, label=method
            )
        ax.grid(alpha=0.3)
    counts = sorted({x["case"] for x in rows if x["task"] == "stored"})
    stored.set(xscale="log", xlabel="images stored", ylabel="test accuracy, %", title="Storing more images")
    stored.set_xticks(counts, [f"{count:,}" for count in counts])
    stored.minorticks_off()
    stored.legend(fontsize=9)
    added.set(xlabel="classes so far", title="Adding a class at a time")
    aurocs = [{**x, "AUROC": x["score"], "AUROC_std": x["score_std"]} for x in rows if x["task"] == "reject"]
    common.bars(rejected, aurocs, "case", "method", "AUROC")
    rejected.set(xlabel="the class that was never stored")
    return figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
