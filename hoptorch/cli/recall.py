"""``hoptorch recall``."""

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from .. import plot
from .._checks import number
from .._metrics import identify, overlap
from .._resources import uniform
from ..io.sources import Source, find_files, read_sources
from ..io.text import write_csv
from ..memories.base import Memory
from ..memories.codecs import Levels
from . import shared

_ACROSS, _DOWN = 10, 4  # probes on the sheet
_THUMBNAIL = 128


def run(arguments: Namespace) -> None:
    prob = number("--flip", arguments.flip, 0, 1, closed=True)
    memory, out = shared.load_memory(arguments.memory), arguments.out
    files = find_files(arguments.probes)
    sources = read_sources(files, memory.shape)
    outputs = _output_paths(sources, out)
    inputs = [arguments.memory, *files, *filter(None, [arguments.mask])]
    shared.protect([*outputs, out / "sheet.png", out / "results.csv"], inputs)

    generator = torch.Generator().manual_seed(arguments.seed)
    low, high = shared.common_range(memory, sources)
    probes, known = shared.seen_by(memory, shared.stacked(sources)), None
    probes = torch.where(uniform(probes.shape, generator, probes.device) < prob, 1 - probes, probes)
    if arguments.mask:
        known = _mask(arguments.mask, memory)
        probes = probes.masked_fill(~known, torch.nan)
    result = memory.recall(low + (high - low) * probes, known=known, generator=generator)
    recalled, stored = shared.to_levels(memory, result.state), shared.to_levels(memory, memory.patterns)

    rows, closest = _matches(memory, recalled, stored, known)
    changed = ((recalled - probes).abs() > shared.SAME).flatten(1).float().mean(1).tolist()
    names = [name for source in sources for name in source.names]
    written = [str(path) for source, path in zip(sources, outputs, strict=True) for _ in source.names]
    rows = [
        {
            "probe": name,
            **row,
            "changed": round(share, 6),
            "steps": int(steps),
            "converged": bool(converged),
            "output": path,
        }
        for name, row, share, steps, converged, path in zip(
            names, rows, changed, result.steps, result.converged, written, strict=True
        )
    ]
    out.mkdir(parents=True, exist_ok=True)
    for source, path, part in zip(
        sources, outputs, recalled.split([len(s.names) for s in sources]), strict=True
    ):
        source.write_like(path, part.numpy())
    write_csv(out / "results.csv", rows)
    _sheet(closest, probes, recalled, names).savefig(out / "sheet.png", dpi=110)
    print(json.dumps(rows, indent=2) if arguments.json else "\n".join(map(_line, rows)))


def _output_paths(sources: list[Source], out: Path) -> list[Path]:
    """Names that differ even where case is ignored."""
    paths, taken = [], set()
    for source in sources:
        stem, copy = source.path.stem, 1
        while (stem.casefold(), source.suffix) in taken:
            copy += 1
            stem = f"{source.path.stem}-{copy}"
        taken.add((stem.casefold(), source.suffix))
        paths.append(out / f"{stem}.recalled{source.suffix}")
    return paths


def _mask(path: Path, memory: Memory) -> Tensor:
    masks = shared.stacked(read_sources(find_files([path]), memory.shape)) > 0.5
    if len(masks) != 1:
        raise ValueError(f"{path} holds {len(masks):,} patterns, but a mask is one")
    if masks.all() or not masks.any():
        raise ValueError(
            f"{path} is all one colour; make it white where pixels are known, and black elsewhere"
        )
    return masks[0]


def _matches(
    memory: Memory, recalled: Tensor, stored: Tensor, known: Tensor | None
) -> tuple[list[dict[str, Any]], Tensor]:
    """What each recall is, and the stored pattern nearest to it."""
    if not len(stored):  # a network of given weights
        nothing = {"match": None, "kind": "other", "nearest": None, "overlap": None}
        return [nothing] * len(recalled), recalled * torch.nan
    if isinstance(memory.codec, Levels):
        found = identify(recalled > 0.5, stored > 0.5)
        index, kinds, overlaps = found.index, found.kind.tolist(), found.overlap
    else:
        index, kinds = shared.nearest(recalled, stored), ["other"] * len(recalled)
        overlaps = overlap(recalled > 0.5, stored[index] > 0.5)
    right = (recalled - stored[index]).abs() <= shared.SAME
    if known is not None:
        right |= known  # clamped pixels keep their noise, which is no fault of the recall
    kinds = ["stored" if same else kind for same, kind in zip(right.flatten(1).all(1), kinds, strict=True)]
    names = shared.names(memory)
    rows = [
        {
            "match": names[i] if kind in ("stored", "inverse") else None,
            "kind": kind,
            "nearest": names[i],
            "overlap": round(m, 6),
        }
        for i, kind, m in zip(index.tolist(), kinds, overlaps.tolist(), strict=True)
    ]
    return rows, stored[index]


def _line(row: dict[str, Any]) -> str:
    if row["nearest"] is None:
        what = "none"
    else:
        forms = {"stored": "{}", "inverse": "the inverse of {}", "mixture": "none (a mixture; nearest is {})"}
        what = (
            forms.get(row["kind"], "none (nearest is {})").format(row["nearest"])
            + f", overlap {row['overlap']:.3f}"
        )
    steps = f"{row['steps']} step{'' if row['steps'] == 1 else 's'}"
    ending = f"{'converged' if row['converged'] else 'not converged'}, {row['changed']:.0%} of pixels changed"
    return f"{row['probe']} -> {what}, {steps}, {ending}"


def _sheet(stored: Tensor, probes: Tensor, recalled: Tensor, names: list[str]) -> Figure:
    """The first probes, each under its nearest stored pattern and over what was recalled."""
    count = min(len(names), _ACROSS * _DOWN)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = Figure(figsize=(1.2 + across, 3.4 * down), layout="constrained")
    for block in range(down):
        part = slice(block * _ACROSS, (block + 1) * _ACROSS)
        rows = [_thumbnails(levels[part]) for levels in (stored, probes, recalled)]
        ax = plot.comparison(*rows, ax=figure.add_subplot(down, 1, block + 1, anchor="W"))
        (left, right), labels = ax.get_xlim(), [name[-14:] for name in names[part]]
        places = [left + (right - left) * (i + 0.5) / len(labels) for i in range(len(labels))]
        ax.set_xticks(
            places,
            [label.encode("ascii", "replace").decode() for label in labels],
            fontsize=7,
            parse_math=False,
        )
    return figure


def _thumbnails(levels: Tensor) -> Tensor:
    """Small images with ink high, as ``plot`` draws them. Flat patterns are folded into squares."""
    if levels.ndim != 3:
        flat = levels.flatten(1)
        side = math.ceil(flat.shape[1] ** 0.5)
        levels = torch.nn.functional.pad(flat, (0, side**2 - flat.shape[1]), value=torch.nan).view(
            -1, side, side
        )
    stride = -(-max(levels.shape[1:]) // _THUMBNAIL)
    return 1 - levels[:, ::stride, ::stride]
