"""A shortened run of each experiment, from its own config with a few keys changed."""

import csv
import json
import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg  # so that its threads are there to be limited
import torch
from threadpoolctl import threadpool_limits

import common
import hoptorch as ht


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return "[" + ", ".join(map(toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


@pytest.fixture
def run(tmp_path, device, monkeypatch):
    def run(name, data_dir=None, **changes):
        config = {**tomllib.loads((common.CONFIGS / f"{name}.toml").read_text()), **changes}
        for model in config.get("models", []):
            model.pop("counts", None)
        (tmp_path / "c.toml").write_text("\n".join(f"{key} = {toml(value)}" for key, value in config.items()))
        flags = [
            tmp_path / "c.toml",
            "--out",
            tmp_path,
            "--device",
            device,
            *(["--data-dir", data_dir] if data_dir else []),
        ]
        script = str(Path(common.__file__).with_name(f"{name}.py"))
        monkeypatch.setattr("sys.argv", [script, *map(str, flags)])
        with pytest.raises(SystemExit) as ending:
            runpy.run_path(script, run_name="__main__")
        assert ending.value.code == 0
        assert list(tmp_path.glob("*.png"))
        with (tmp_path / "results.csv").open() as file:
            return list(csv.DictReader(file))

    return run


def column(rows, name, **where):
    return [float(row[name]) for row in rows if all(row[key] == value for key, value in where.items())]


@pytest.mark.parametrize("name", ["mnist_capacity", "mnist_noise", "mnist_completion"])
def test_mnist_recall(name, run, idx_folder):
    rows = run(name, idx_folder(), counts=[10], probes=10, seeds=1)
    assert max(column(rows, "exact", model="Hebb")) == 0
    assert min(column(rows, "exact", model="ridge, greedy")) > 0.5
    assert min(column(rows, "exact", model="ridge, annealed")) > 0.5


def test_random_capacity(run):
    rows = run("random_capacity", sizes=[400], loads=[0.05, 0.3], seeds=1)
    assert column(rows, "overlap") == pytest.approx([1, 0.35], abs=0.15)
    assert column(rows, "theory") == pytest.approx([1, 0], abs=1e-3)


def test_phase_diagram(run):
    rows = run("phase_diagram", size=1000, loads=[0.01], temperatures=[0.3, 0.6, 1.6], sweeps=20)
    assert column(rows, "overlap") == pytest.approx(column(rows, "theory"), abs=0.05)


def test_modern_completion(run, idx_folder):
    rows = run("modern_completion", idx_folder(), counts=[30], seeds=1)
    assert column(rows, "recalled", similarity="euclidean") == [1] * 4
    assert max(column(rows, "recalled", similarity="dot")) < 1


def test_mnist_rbm(run, idx_folder):
    (row,) = run("mnist_rbm", idx_folder(), hidden=[4], epochs=20, ais_steps=20)
    assert -300 < float(row["test_log_likelihood"]) < -100
    assert float(row["log_z_error"]) == 0


def test_frozen_backbone(run):
    """An untrained backbone needs no download, and its features still tell digits apart."""
    small = {
        "data": "sample",
        "pretrained": False,
        "backbone": "resnet10t",
        "size": 32,
        "train": 300,
        "test": 200,
    }
    with threadpool_limits(1, "blas"):  # threads only slow the rivals' tiny fits
        rows = run("frozen_backbone", **small, per_class=[2, 15], probe_penalties=[0.1], folds=2, seeds=1)
    few, many = column(rows, "score", task="stored", method="ridge readout")
    assert few < many > max(0.4, column(rows, "score", task="stored", method="mean readout")[1])
    assert column(rows, "score", task="classes", method="ridge readout")[-1] == many
    before, after = column(rows, "score", task="forget", case="that class")
    assert after == 0 < before
    assert column(rows, "score", task="reject", method="nearest's distance", case="mean")[0] > 0.55


def test_the_readme_example_with_an_untrained_backbone(monkeypatch):
    import timm

    (example,) = re.findall(
        r"^```py\n(.*?)^```", (common.CONFIGS.parent / "README.md").read_text("utf-8"), re.S | re.M
    )
    digits, create = ht.datasets.sample_digits(), timm.create_model

    def stand_in(train=True):
        part = slice(200) if train else slice(200, 300)
        return ht.datasets.Digits(digits.images[part], digits.labels[part], digits.source)

    monkeypatch.setattr(ht.datasets, "fashion_mnist", stand_in)
    monkeypatch.setattr(timm, "create_model", lambda name, pretrained, **options: create(name, **options))
    names = {}
    exec(example, names)
    train, test, embed = names["train"], names["test"], names["embed"]
    of_the_nearest = train.labels[torch.cdist(embed(test.images), embed(train.images)).argmin(1)]
    assert (names["guesses"] == test.labels).sum() > (of_the_nearest == test.labels).sum()


DIGITS = {"data": "sample", "train": 1000, "test": 200, "flips": [0.3], "classifier_steps": 200, "seeds": 1}


def test_frozen_classifier(run):
    rows = run("frozen_classifier", **DIGITS, betas=[0.01, 0.2])
    for damage in ("30% flipped", "half hidden"):
        nothing, _, *memories = column(rows, "accuracy", input=damage)
        assert min(memories) > nothing + 0.1


def test_learnt_memory(run):
    rows = run("learnt_memory", **DIGITS, betas=[0.1, 0.2], patterns=30, steps=100)
    stored, learnt = (np.mean(column(rows, "accuracy", front=f"30 {how}")) for how in ("stored", "learnt"))
    assert learnt > stored + 0.05


def test_mil_pooling(run, tmp_path):
    """A positive bag has one marked item."""
    features, labels = torch.randn(160, 6).numpy(), -np.ones(160)
    features[:80:4, 0], labels[:80] = 6, 1
    scipy.io.savemat(
        tmp_path / "toy_100x100.mat",
        {"features": features, "bag_ids": np.arange(160) // 4 + 1, "labels": labels},
    )
    rows = run(
        "mil_pooling", tmp_path, datasets=["toy"], folds=2, inner_folds=2, repeats=1, lr=0.02, dropout=0.0
    )
    assert min(column(rows, "auc")) > 80
