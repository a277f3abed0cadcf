"""``hoptorch store``."""

from argparse import Namespace
from typing import Any

from .._warnings import warn
from ..io.saved import describe as settings_of
from ..io.saved import save
from ..io.sources import SUFFIXES, describe, find_files, read_sources
from ..memories.base import Memory
from ..memories.hopfield import HopfieldNetwork
from ..memories.registry import MEMORIES, build
from . import shared

_BLURRING_RULES = ("hebbian", "centered", "storkey")


def run(arguments: Namespace) -> None:
    out, files = arguments.out, find_files(arguments.inputs)
    shared.protect([out], files)
    if out.is_dir() or out.suffix.lower() in SUFFIXES:
        raise ValueError(f"{out} names a folder or a data file; give -o a name like memory.safetensors")
    if out.exists() and not (arguments.append or arguments.force):
        raise ValueError(f"{out} exists; add to it with --append, or replace it with --force")
    memory = _existing(arguments) if arguments.append else None
    sources = read_sources(files, arguments.size if memory is None else memory.shape)
    names = [name for source in sources for name in source.names]
    if memory is None:
        memory = _new(arguments, sources[0].levels.shape[1:])
    low, high = shared.common_range(memory, sources)
    levels = shared.seen_by(memory, shared.stacked(sources))
    flat = (levels.flatten(1).amax(1) == levels.flatten(1).amin(1)).nonzero()[:, 0].tolist()
    if flat:
        which = names[flat[0]] + (f" and {len(flat) - 1:,} more" if len(flat) > 1 else "")
        warn(f"{which}: all one colour once cut to black and white; --memory modern keeps grey", UserWarning)

    earlier, checking = shared.names(memory), getattr(memory, "check_capacity", None)
    if isinstance(memory, HopfieldNetwork):
        memory.check_capacity = False  # the report below says it better
    memory.store(low + (high - low) * levels)
    if isinstance(memory, HopfieldNetwork):
        memory.check_capacity = bool(checking)
    memory.bank.names = earlier + names
    out.parent.mkdir(parents=True, exist_ok=True)
    save(memory, out)
    count = f"{len(names):,} pattern{'' if len(names) == 1 else 's'}"
    print(f"Stored {count} of {describe(memory.shape)} in {out} ({type(memory).__name__}).")
    print(shared.stability(memory))


def _new(arguments: Namespace, shape: tuple[int, ...]) -> Memory:
    kind = arguments.memory or ("hopfield" if arguments.rule else "bayesian")
    options: dict[str, Any] = {"degree": "exp"} if kind == "dense" else {}
    if kind in ("hopfield", "graded"):
        options["rule"] = arguments.rule or "ridge"
    elif arguments.rule:
        raise ValueError(f"--rule is for --memory hopfield or graded; a {kind} memory has none")
    if kind == "hopfield" and options["rule"] not in _BLURRING_RULES:
        options["update"] = "greedy"
    return build(kind, shape, options)


def _existing(arguments: Namespace) -> Memory:
    memory = shared.load_memory(arguments.out)
    kind = next(name for name, cls in MEMORIES.items() if type(memory) is cls)
    rule = settings_of(memory).get("rule", {}).get("name")
    size = arguments.size and describe(arguments.size)
    flags = (
        ("memory", arguments.memory, kind),
        ("rule", arguments.rule, rule),
        ("size", size, describe(memory.shape)),
    )
    for flag, given, saved in flags:
        if given not in (None, saved):
            raise ValueError(f"--{flag} {given} differs from the {saved} of {arguments.out}; leave it out")
    return memory
