"""A restricted Boltzmann machine on MNIST: its test likelihood, filters, samples and completed digits."""

import time
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure

import common
import hoptorch as ht


@dataclass(kw_only=True)
class Config(common.Data):
    hidden: list[int]
    epochs: int | None = None
    ais_steps: int = 2000
    seed: int = 0


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    train, test = ((config.load(split).images.to(device) > 127).flatten(1) for split in ("train", "test"))
    figure, rows = Figure(figsize=(13, 2.6 * len(config.hidden)), layout="constrained"), []
    panels = figure.subplots(len(config.hidden), 3, squeeze=False, width_ratios=(2, 2, 2.7))
    for hidden, (filters, samples, completions) in zip(config.hidden, panels, strict=True):
        start = time.perf_counter()
        machine = ht.RestrictedBoltzmannMachine(784, hidden, device=device).fit(train, epochs=config.epochs)
        seconds = time.perf_counter() - start
        with torch.no_grad():
            log_z, annealed = (
                machine.log_partition(method, steps=config.ais_steps) for method in ("auto", "ais")
            )
            likelihood = machine.log_prob(test, log_z).mean().item()
        rows.append(
            {
                "hidden": hidden,
                "training_digits": len(train),
                "fit_seconds": seconds,
                "test_log_likelihood": likelihood,
                "log_z": float(log_z),
                "log_z_error": log_z.error.item(),
                "log_z_annealed": float(annealed),
                "log_z_annealed_error": annealed.error.item(),
            }
        )
        grid = {"shape": (28, 28), "columns": 6}
        ht.plot.patterns(machine.weight.T[:18], ax=filters, **grid).set_title(
            f"filters, {hidden} hidden units"
        )
        drawn = machine.sample(train[:18], sweeps=1000)
        ht.plot.patterns(drawn, ax=samples, **grid).set_title("samples, 1,000 sweeps from training digits")
        probes, known = ht.occlude(test[:8], "bottom")
        completed = machine.complete(probes, known, method="icm")
        ht.plot.comparison(test[:8], probes, completed, shape=(28, 28), ax=completions)
        completions.set(title="unseen digits, completed", yticklabels=["digit", "probe", "completed"])
    return rows, figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
