"""Write what a release stores, for later releases to be tested against. Run it once, with that release.

python scripts/make_release_fixtures.py tests/io/release-VERSION
"""

import sys
import tempfile
import warnings
from pathlib import Path

import torch
from torch import nn

import hoptorch as ht

SHAPE = (3, 4)


def doubled(patterns):
    return 2 * patterns.T @ patterns


def memories():
    """Each case is a memory, and the constructor's arguments for one that can load its ``state_dict``."""
    scaled = {"name": "hebbian", "scale": "neurons"}
    options = {
        "hebb": (ht.HopfieldNetwork, {"rule": scaled, "tie": "positive", "order": [3, 1, 2] * 4}),
        "hebb-read": (ht.HopfieldNetwork, {"update": "sync", "encoding": "binary"}),
        "hebb-edited": (ht.HopfieldNetwork, {"rule": scaled}),
        "ridge": (ht.HopfieldNetwork, {"rule": "ridge", "update": "greedy"}),
        "ridge-edited": (ht.HopfieldNetwork, {"rule": "ridge"}),
        "storkey-half": (ht.HopfieldNetwork, {"rule": "storkey", "dtype": torch.float16}),
        "absent-rule": (ht.HopfieldNetwork, {"rule": "ridge"}),
        "dense": (ht.DenseMemory, {"degree": 4}),
        "bayesian": (ht.BayesianMemory, {"flip_prob": 0.2, "straight_through": True}),
        "bayesian-tanh": (ht.BayesianMemory, {"gain": 3.0}),
        "modern": (ht.ModernHopfield, {}),
        "modern-values": (ht.ModernHopfield, {"beta": 0.3, "separation": "entmax15", "max_steps": 3}),
        "annealed": (ht.HopfieldNetwork, {"rule": "ridge", "update": "annealed"}),
        "hebb-room": (ht.HopfieldNetwork, {"max_patterns": 6, "when_full": "oldest"}),
        "modern-ridge-values": (ht.ModernHopfield, {"readout": "ridge", "max_patterns": 6, "value_shape": 2}),
        "modern-trainable": (ht.ModernHopfield, {"trainable": True, "check_capacity": False}),
        "graded": (ht.GradedNetwork, {"rule": "projection", "gain": 3.0}),
    }
    for name, (kind, settings) in options.items():
        memory, patterns = kind(SHAPE, **settings), ht.random_patterns(4, SHAPE) > 0
        if name == "absent-rule":
            with tempfile.TemporaryDirectory() as folder:
                ht.save(kind(SHAPE, rule=doubled).store(patterns), Path(folder, "file"))
                memory = ht.load(Path(folder, "file"))
        elif name.endswith("values"):
            memory.store(patterns, torch.randn(4, 2))
        else:
            for pattern in patterns:
                memory.store(pattern)
        if name.endswith(("read", "edited")):
            memory.weight.mul_(-1 if name.endswith("edited") else 1)
        probes = ht.random_patterns(30, SHAPE)
        if name == "annealed":  # rounding decides where a stranger ends
            probes = memory.patterns * (1 - 2 * torch.eye(4, 12)).view(4, *SHAPE)
        elif kind is ht.ModernHopfield:  # and where a probe ends that is equally near two patterns
            probes = probes + 0.1 * torch.randn(probes.shape)
        yield name, memory, (SHAPE,), settings, ((probes + 1) / 2 if name == "hebb-read" else probes,)


def others():
    bits, items = (torch.rand(20, 5) < 0.4).float(), torch.randn(2, 3, 8)
    for kind in (ht.BoltzmannMachine, ht.RestrictedBoltzmannMachine):
        yield kind.__name__, kind(5, 2).fit(bits, epochs=5, progress=False), (5, 2), {}, (bits,)
    layers = [
        (ht.nn.HopfieldAttention, (8, 2), {"beta": [0.5, 4.0], "steps": 2}, (items, items, items)),
        (ht.nn.HopfieldPooling, (8, 2), {"beta": [0.5, 4.0], "separation": "sparsemax"}, (items,)),
        (ht.nn.HopfieldLookup, (8, 3, 2), {"learn_beta": True, "layer_norm": True}, (items,)),
        (ht.nn.Binarize, ("binary",), {"clip": 1.0}, (items,)),
    ]
    for kind, arguments, settings, inputs in layers:
        yield kind.__name__, kind(*arguments, **settings), arguments, settings, inputs


def write(out: Path) -> None:
    out.mkdir(parents=True)  # never over the files of a release
    for name, module, arguments, settings, inputs in (*memories(), *others()):
        torch.save(module, out / f"{name}.module.pt")  # first, while an edit is still unnoticed
        record = {"arguments": arguments, "settings": settings, "inputs": inputs}
        with torch.no_grad():
            record |= {"state": nn.Sequential(module).state_dict(), "output": module(*inputs)}
            if isinstance(module, ht.Memory):
                record |= {"patterns": module.patterns, "energy": module.energy(*inputs)}
        torch.save(record, out / f"{name}.pt")
        if not type(module).__module__.startswith("hoptorch.nn"):
            ht.save(module, out / f"{name}.safetensors")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ht.CapacityWarning)
    torch.manual_seed(0)
    write(Path(sys.argv[1]))
