"""``hoptorch recall``."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._utils.devices import chunks, uniform
from .._utils.images import (
    color_axis,
    extent,
)
from .._utils.reporting import progress_bar
from .._utils.validation import number
from ..io.atomic import filling
from ..memories.base import Memory
from ..memories.weighted import WeightedMemory
from . import inputs, scaling
from .comparison import StateComparator, judge
from .inputs import align_columns
from .messages import memory_errors_in_flags, say
from .outputs import Sheet, output_names, write_all
from .readers.files import find_files, give_titles
from .readers.source import Reading
from .text import write_csv

Row = dict[str, Any]
_FIRST = ("probe", "match", "kind", "nearest", "overlap", "changed", "steps", "converged", "output")
_CHUNK, _MOST_PROBES = 1 << 23, 4096


def run(arguments: Namespace) -> None:
    prob = number("--flip", arguments.flip, 0, 1, closed=True)
    memory, out = inputs.load_memory(arguments.memory), arguments.out
    if not memory.num_patterns and not isinstance(memory, WeightedMemory):
        raise ValueError(f"{arguments.memory} is empty; add to it with 'hoptorch store --append'")
    files = find_files(arguments.probes)
    sources = inputs.read(files, inputs.reading_for(arguments, memory.shape, memory.bank.real))
    known = _mask(arguments.mask, memory) if arguments.mask else None
    align_columns(memory, sources)
    give_titles(sources)
    outputs = output_names(sources)
    written = [*outputs, "results.csv", "sheet.png"]
    inputs.protect(
        [out / name for name in written], [arguments.memory, *files, *filter(None, [arguments.mask])]
    )
    found = scaling.scales_for(memory, sources, arguments.threshold, not arguments.no_rescale)
    states, comparator = (
        scaling.as_states(sources, found, scaling.dtype_for(memory, sources)),
        StateComparator(memory),
    )
    sheet = Sheet(
        comparator, not comparator.real and all(source.kind in ("drawing", "table") for source in sources)
    )
    comparator.require_room(min(states.numel(), max(_CHUNK, memory.num_units)))

    with filling(out, written) as folder:
        with memory_errors_in_flags():
            rows = _recall(comparator, states.flatten(1), known, prob, arguments.seed, sheet)
        origins = [
            (name, str(out / path)) for s, path in zip(sources, outputs, strict=True) for name in s.names
        ]
        rows = [
            dict.fromkeys(_FIRST) | row | {"probe": name, "output": path}
            for row, (name, path) in zip(rows, origins, strict=True)
        ]
        kept = None if known is None or prob else known.view(memory.shape).numpy()
        write_all([folder / name for name in outputs], sources, found, states.numpy(), kept)
        write_csv(folder / "results.csv", rows)
        sheet.figure(rows).savefig(folder / "sheet.png", dpi=110)
    if arguments.json:
        print(json.dumps(rows, indent=2))
    else:
        print("\n".join(_line(row, comparator, known is not None) for row in rows))
    _mention_doubts(rows, known is not None)


def _mask(path: Path, memory: Memory) -> Tensor:
    """Flat, and true where a unit is known."""
    reading = Reading(memory.shape, color=color_axis(memory.shape) is not None)
    sources = inputs.read(find_files([path]), reading)
    if (count := sum(len(source.values) for source in sources)) != 1:
        raise ValueError(f"{path} holds {count:,} patterns, but a mask is one")
    (source,) = sources
    ends = (0, source.white) if source.kind == "picture" else extent(source.original).span
    known = torch.from_numpy(source.values[0] > sum(ends) / 2)
    if (axis := color_axis(memory.shape)) is not None:
        known = (known.sum(axis, keepdim=True) > 1).expand_as(known)
    if known.all() or not known.any():
        raise ValueError(
            f"{path} is all one colour; make it white where pixels are known, and black elsewhere"
        )
    return known.flatten()


def _recall(
    comparator: StateComparator, states: Tensor, known: Tensor | None, prob: float, seed: int, sheet: Sheet
) -> list[Row]:
    """Replace the flat ``states`` by their recalls, a chunk at a time, and report on each."""
    memory, generator, rows = comparator.memory, torch.Generator().manual_seed(seed), []
    names, mask = inputs.names(memory), None if known is None else known.view(memory.shape)
    with progress_bar("recall", len(states), True, delay=2, unit="probe") as bar:
        for part in chunks(len(states), max(memory.num_units, _CHUNK // _MOST_PROBES), _CHUNK):
            probes = states[part] if comparator.real else states[part].float()
            if prob:
                hit = uniform(probes.shape, generator, probes.device) < prob
                probes = torch.where(hit, sum(comparator.span) - probes, probes)
            blanked = probes if known is None else probes.masked_fill(~known, torch.nan)
            result = memory.recall(comparator.to_memory(blanked), known=mask, generator=generator)
            recalled = comparator.from_memory(result.state)
            verdicts, nearest = judge(comparator, names, probes, recalled, known)
            moved = comparator.moved(probes, recalled) if known is None else (~known).expand_as(recalled)
            for verdict, count, steps, converged in zip(
                verdicts, *(x.tolist() for x in (moved.sum(1), result.steps, result.converged)), strict=True
            ):
                changed = float(f"{count / memory.num_units:.6g}")
                rows.append(verdict | {"changed": changed, "steps": steps, "converged": converged})
            sheet.add(nearest, blanked, recalled)
            states[part] = recalled
            bar.update(len(recalled))
    return rows


def _line(row: Row, comparator: StateComparator, masked: bool) -> str:
    forms = {"stored": "{}", "inverse": "the inverse of {}", "mixture": "none (a mixture; nearest is {})"}
    parts = [
        "none"
        if row["nearest"] is None
        else forms.get(row["kind"], "none (nearest is {})").format(row["nearest"])
    ]
    if row["doubtful"]:
        parts.append("doubtful")
    if row["nearest"] is not None and not comparator.real:
        parts.append(f"overlap {row['overlap']:.3f}")
    parts.append(f"{row['steps']} step{'' if row['steps'] == 1 else 's'}")
    parts.append("converged" if row["converged"] else "not converged")
    units = "pixels" if comparator.pictures else "values"
    parts.append(f"{_percent(row['changed'])} of {units} {'filled in' if masked else 'changed'}")
    line = f"{row['probe']} -> {', '.join(parts)}"
    if row["distance"] is None:
        return line
    spell = "{:.3g}".format if comparator.real else _percent
    line += f"; the probe was {spell(row['distance'])} from it"
    return line + (
        f" and {spell(row['runner_up_distance'])} from {row['runner_up']}" if row["runner_up"] else ""
    )


def _percent(share: float) -> str:
    """Only nothing is 0%, and only all is 100%."""
    if share in (0, 1) or 0.095 <= share < 0.995:
        return f"{share:.0%}"
    return ">99%" if share > 0.5 else f"{share:.1%}" if share >= 0.001 else "<0.1%"


def _mention_doubts(rows: list[Row], masked: bool) -> None:
    if doubtful := [row["probe"] for row in rows if row["doubtful"]]:
        cure = "The probe may be of nothing stored" + (
            ", or too little of it is known"
            if masked
            else "; if part of it is missing or covered, pass --mask"
        )
        say(
            "warning",
            f"{inputs.some_of(doubtful)}: the match is doubtful. {cure}",
        )
