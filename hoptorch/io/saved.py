"""Memories and machines in safetensors files. docs/files.md describes the format."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .._checks import Device, choice
from .._settings import LATER_SETTINGS, as_json, rebuild
from ..machines.base import Machine
from ..machines.boltzmann import BoltzmannMachine
from ..machines.restricted import RestrictedBoltzmannMachine
from ..memories.base import Memory
from ..memories.loading import flat_form
from ..memories.registry import MEMORIES
from ..rules.registry import AbsentRule, Rule
from .atomic import replacing

VERSION = 2  # the newest that can be read
_CLASSES: dict[str, Any] = {
    cls.__name__: cls for cls in (*MEMORIES.values(), BoltzmannMachine, RestrictedBoltzmannMachine)
}
_AbsentRule = AbsentRule  # where the pickles of 0.1.0 look for it


def save(memory: Memory | Machine, path: str | os.PathLike) -> None:
    """Write a memory or a machine, with its settings, to one safetensors file. The write is atomic."""
    if type(memory) not in _CLASSES.values():
        raise TypeError(
            f"save takes one of {', '.join(_CLASSES)} and then a path, got {type(memory).__name__}; "
            "for any other module, save its state_dict()"
        )
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in _tensors(memory).items()}
    settings = describe(memory)
    rebuild(type(memory), settings, "meta")  # a setting changed to nonsense must not reach the disk
    metadata = {
        "format": "hoptorch",
        "version": "2" if LATER_SETTINGS.keys() & settings else "1",
        "class": type(memory).__name__,
        "settings": json.dumps(settings),
        "names": json.dumps(memory.bank.names if isinstance(memory, Memory) else []),
    }
    with replacing(Path(path)) as partial:
        try:
            safetensors.torch.save_file(tensors, partial, metadata)
        except safetensors.SafetensorError as error:
            raise OSError(str(error)) from error


def load(path: str | os.PathLike, device: Device = None, *, rule: Rule | None = None) -> Any:
    """The memory or machine that ``save`` wrote, on the CPU unless ``device`` is given.

    One that was saved with a rule of your own recalls as it did, and needs that ``rule`` to go on storing.
    """
    path = Path(path)
    path.open("rb").close()  # for the operating system's own word on a missing or unreadable file
    try:
        with safetensors.safe_open(path, "pt") as file:
            model = _read(file, rule)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is not a safetensors file ({error})") from None
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{path} cannot be loaded: {' '.join(str(error).split())}") from None
    return model if device is None else model.to(device)


def describe(model: Memory | Machine) -> dict[str, Any]:
    """The constructor's arguments as plain data."""
    settings = json.loads(as_json(model))
    if settings.get("backend", "torch") != "torch":
        settings["backend"] = "auto"  # the file may be opened on another device, and the answers are the same
    return settings


def _tensors(model: Memory | Machine) -> dict[str, Tensor]:
    return flat_form(model.bank, model.synapses) if isinstance(model, Memory) else model.state_dict()


def _read(file: Any, rule: Rule | None) -> Any:
    metadata = file.metadata() or {}
    if metadata.get("format") != "hoptorch":
        raise ValueError("it is a safetensors file, but hoptorch.save did not write it")
    if missing := {"version", "class", "settings", "names"} - set(metadata):
        raise ValueError(f"its metadata lack {sorted(missing)}")
    if metadata["version"] not in map(str, range(1, VERSION + 1)):
        raise ValueError(
            f"it has format version {metadata['version']}, and this hoptorch reads up to {VERSION}; "
            "upgrade hoptorch"
        )
    cls = _CLASSES[choice("class", metadata["class"], _CLASSES)]
    settings, names = json.loads(metadata["settings"]), json.loads(metadata["names"])
    if not (
        isinstance(settings, dict) and isinstance(names, list) and all(isinstance(n, str) for n in names)
    ):
        raise ValueError("its settings or names are malformed")
    shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118
    _check_shapes(rebuild(cls, settings, "meta", rule), shapes)
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        model = rebuild(cls, settings, "cpu", rule)
        model.load_state_dict({name: file.get_tensor(name) for name in shapes})
    if isinstance(model, Memory):
        if len(names) > model.num_patterns:
            raise ValueError(f"it has {len(names)} names for {model.num_patterns} patterns")
        model.bank.names = names
    return model


def _check_shapes(model: Memory | Machine, shapes: dict[str, tuple[int, ...]]) -> None:
    """Hold the file's tensors against its settings. ``model`` is on the meta device, so takes no memory."""
    allowed: dict[str, list[Any]]
    if isinstance(model, Memory):
        count, size = shapes.get("patterns", ())[:1], model.num_units
        allowed = {"patterns": [(*count, *model.shape)], "weight": [(size, size), (0, 0)], "bias": [(size,)]}
        allowed |= {"by_hand": [()], "values": [(0,), count + shapes.get("values", ())[1:]]}
        allowed = {name: allowed[name] for name in _tensors(model)}
    else:
        allowed = {name: [tuple(tensor.shape)] for name, tensor in model.state_dict().items()}
    if set(shapes) != set(allowed):
        raise ValueError(f"it has the tensors {sorted(shapes)}, but its class needs {sorted(allowed)}")
    for name, shape in shapes.items():
        if shape not in allowed[name]:
            raise ValueError(f"its settings call for {name} of shape {allowed[name][0]}, but it has {shape}")
