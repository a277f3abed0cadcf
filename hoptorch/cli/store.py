"""``hoptorch store``: fill a memory from files, save it, and report which patterns are stable."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._utils.devices import chunks, evenly_spaced
from .._utils.images import (
    color_axis,
    plane,
)
from .._utils.ram import ran_out, require_ram
from .._utils.reporting import progress_bar, warn
from .._utils.validation import choice
from ..io.atomic import locked, making
from ..io.serialization import describe as settings_of
from ..io.serialization import save
from ..memories.base import Memory
from ..memories.diagnosis import advice_for
from ..memories.registry import MEMORIES, build
from ..memories.weighted import WeightedMemory
from . import inputs, scaling
from .comparison import StateComparator
from .inputs import align_columns, mention_lost_ink, mention_photos
from .messages import in_flags, memory_errors_in_flags, say
from .readers.files import SUFFIXES, find_files, give_titles
from .readers.source import Reading, counted, describe

_BLURRING_RULES = ("hebbian", "centered", "storkey")
_WITH_WEIGHTS = ("hopfield", "graded")
_SIDE_FOR_WEIGHTS = 64  # they grow as the fourth power of it
_LISTED = 20
_BUDGET = 4e10  # products of a probe's unit and a pattern's, past which a sample is checked
_LEAST_SAMPLE, _CHUNK = 100, 1 << 22
_CROWDED = "Cause: a pattern is drawn into others that are much like it."


def run(arguments: Namespace) -> None:
    out, files = arguments.out, find_files(arguments.inputs)
    inputs.protect([out], files)
    if out.is_dir() or out.suffix.lower() in SUFFIXES:
        raise ValueError(f"{out} names a folder or a data file; give -o a name like memory.safetensors")
    with (
        making(out.parent),
        locked(out, lambda: say("note", f"waiting for another run to finish with {out}")),
    ):
        if out.exists() and not (arguments.append or arguments.force):
            raise ValueError(f"{out} exists; add to it with --append, or replace it with --force")
        memory, count = _filled(arguments, files)
        save(memory, out)
    print(
        f"Stored {counted(count, 'pattern')} of {describe(memory.shape)} in {out} ({type(memory).__name__})."
    )
    try:
        with memory_errors_in_flags():
            print(stability(memory))
    except Exception as error:  # the patterns are stored, and a failure here would have them stored twice
        if not ran_out(error):
            raise
        say("warning", "there is too little memory to check which patterns are stable")


def _filled(arguments: Namespace, files: list[Path]) -> tuple[Memory, int]:
    """The memory with the files' patterns in it, and how many those are."""
    if arguments.append:
        memory = _existing(arguments)
        sources = inputs.read(files, inputs.reading_for(arguments, memory.shape, memory.bank.real))
    else:
        kind, options = _recipe(arguments)
        sources = inputs.read(files, _new_reading(arguments, kind))
        with memory_errors_in_flags():
            memory = build(kind, sources[0].values.shape[1:], options)
    align_columns(memory, sources)
    earlier = inputs.names(memory)
    give_titles(sources, earlier)
    names = [name for source in sources for name in source.names]
    found = scaling.scales_for(memory, sources, arguments.threshold, not arguments.no_rescale)
    scaling.remember(memory, sources, arguments.threshold)
    if arguments.threshold is None:
        mention_photos(memory, sources)
    mention_lost_ink(sources, found)
    states = scaling.as_states(sources, found, scaling.dtype_for(memory, sources))
    if states.dtype == torch.float64:
        memory.double()
    _store(memory, states, arguments.out)
    memory.source_names = (earlier + names)[-memory.num_patterns :]
    return memory, len(names)


def _recipe(arguments: Namespace) -> tuple[str, dict[str, Any]]:
    network = arguments.rule or arguments.update
    kind = arguments.memory or ("hopfield" if network else "modern" if arguments.color else "bayesian")
    options: dict[str, Any] = {"degree": "exp"} if choice("memory", kind, MEMORIES) == "dense" else {}
    if arguments.color and kind != "modern":
        raise ValueError(f"--color needs a modern memory, and a {kind} one is black and white; leave one out")
    if kind in _WITH_WEIGHTS:
        options["rule"] = arguments.rule or "ridge"
    elif arguments.rule:
        raise ValueError(f"--rule is for --memory hopfield or graded; a {kind} memory has none")
    if kind == "hopfield":
        options["update"] = arguments.update or ("async" if options["rule"] in _BLURRING_RULES else "greedy")
    elif arguments.update:
        raise ValueError(f"--update is for --memory hopfield, not {kind}; leave one out")
    if arguments.update == "annealed" and options["rule"] not in ("ridge", "denoising"):
        raise ValueError("--update annealed needs --rule ridge or --rule denoising")
    return kind, options


def _new_reading(arguments: Namespace, kind: str) -> Reading:
    reading = dataclasses.replace(
        inputs.reading_for(arguments, arguments.size, kind == "modern"), color=arguments.color
    )
    if arguments.color and arguments.size:
        if len(arguments.size) != 2:
            raise ValueError("with --color, give --size a width and a height, such as 64x48")
        reading = dataclasses.replace(reading, shape=(3, *arguments.size))
    return dataclasses.replace(reading, longest_side=_SIDE_FOR_WEIGHTS) if kind in _WITH_WEIGHTS else reading


def _existing(arguments: Namespace) -> Memory:
    out, memory = arguments.out, inputs.load_memory(arguments.out)
    kind = next(name for name, cls in MEMORIES.items() if type(memory) is cls)
    rule = settings_of(memory).get("rule", {}).get("name")
    size = arguments.size and describe(arguments.size)
    flags = (
        ("memory", arguments.memory, kind),
        ("rule", arguments.rule, rule),
        ("update", arguments.update, getattr(memory, "update", None)),
        ("size", size, describe(plane(memory.shape))),
    )
    for flag, given, saved in flags:
        if given not in (None, saved):
            raise ValueError(f"--{flag} {given} differs from the {saved} of {out}; leave it out")
    if arguments.color and color_axis(memory.shape) is None:
        raise ValueError(f"{out} holds no colour; leave out --color, or store all the pictures anew")
    if memory.bank.has_values:
        raise ValueError(
            f"{out} has a value for each pattern, which files cannot give; add to it from Python"
        )
    return memory


def _store(memory: Memory, states: Tensor, out: Path) -> None:
    total, most = memory.num_patterns + len(states), memory.max_patterns
    if most is not None and total > most:
        if memory.when_full == "error":
            raise ValueError(
                f"{out} was made with room for {most:,} patterns, not {total:,}; choose another -o"
            )
        warn(f"{out} has room for {most:,} patterns, so the oldest {total - most:,} are dropped", UserWarning)
    what = f"storing {counted(total, 'pattern')} of {describe(memory.shape)}"
    require_ram(2 * total * states[0].nbytes, what, "use fewer, or a smaller --size")
    checking, memory.check_capacity = memory.check_capacity, False  # the report on stability says it better
    with memory_errors_in_flags():
        memory.store(states)
    memory.check_capacity = checking


def stability(memory: Memory) -> str:
    comparator, names = StateComparator(memory), inputs.names(memory)
    if isinstance(memory, WeightedMemory):
        report = memory.diagnose()
        checked, unstable = len(names), (~report.stable).nonzero()[:, 0]
        advice = in_flags(advice_for(memory).phrase) if report.recalled < 0.8 or len(unstable) else ""
    else:
        sample = evenly_spaced(len(names), _affordable(*comparator.patterns.shape))
        checked, unstable = len(sample), sample[_moved(comparator, sample) > 0]
        advice = _CROWDED if len(unstable) else ""
    which = "patterns" if checked == len(names) else f"patterns, sampled from the {len(names):,},"
    lines = [f"{checked - len(unstable):,} of {checked:,} {which} are stable."]
    lines += _details(comparator, names, unstable[:_LISTED]) if len(unstable) else []
    if len(unstable) > _LISTED:
        lines.append(f"  and {len(unstable) - _LISTED:,} more")
    return "\n".join([*lines, advice]).strip()


def _affordable(count: int, units: int) -> int:
    """How many of the patterns to check."""
    within_budget = int(_BUDGET / (count * units))
    return count if count <= within_budget else max(_LEAST_SAMPLE, min(within_budget, _CHUNK // units))


def _moved(comparator: StateComparator, index: Tensor) -> Tensor:
    """How many units of each of these patterns its recall changes."""
    counts = []
    comparator.require_room(min(len(index) * comparator.memory.num_units, _CHUNK))
    with progress_bar("checking", len(index), True, delay=2, unit=None) as bar:
        for part in chunks(len(index), comparator.memory.num_units, _CHUNK):
            stored = comparator.stored(index[part])
            counts.append(
                comparator.differ(
                    comparator.from_memory(comparator.memory(comparator.to_memory(stored))), stored
                ).sum(1)
            )
            bar.update(len(stored))
    return torch.cat(counts)


def _details(comparator: StateComparator, names: list[str], index: Tensor) -> list[str]:
    stored, unit = comparator.stored(index), "pixel" if comparator.pictures else "value"
    near = comparator.memory.nearest(comparator.to_memory(stored), min(2, len(names))).index
    others = torch.where(near[:, 0] == index, near[:, -1], near[:, 0])
    apart = comparator.differ(stored, comparator.stored(others)).sum(1)
    return [
        f"  not stable: {names[i]} ({counted(moved, unit)} changed"
        + (f"; {count:,} differ from {names[j]})" if j != i else ")")
        for i, j, moved, count in zip(
            *(x.tolist() for x in (index, others, _moved(comparator, index), apart)), strict=True
        )
    ]
