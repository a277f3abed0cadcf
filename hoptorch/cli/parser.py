"""The arguments of every command. This imports nothing heavy, so that ``--help`` answers at once."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hoptorch: error: {message} (see '{self.prog} --help')\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hoptorch",
        description="Hopfield networks and their family.",
        epilog=_examples(
            "capacity",
            "store letters/ -o letters.safetensors",
            "recall letters.safetensors letters/ --flip 0.2 -o recalled/",
            "info letters.safetensors",
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hoptorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_command in (_capacity, _store, _recall, _info):
        add_command(commands)
    return parser


def _examples(*lines: str) -> str:
    return "examples:" + "".join(f"\n  hoptorch {line}" for line in lines)


def _command(commands: Any, name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=_examples(*(f"{name} {example}".strip() for example in examples)),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _capacity(commands: Any) -> None:
    summary = "measure recall against the number of stored digits"
    add = _command(commands, "capacity", summary, "", "my.toml --out results/mine --device cpu").add_argument
    add(
        "config", nargs="?", type=Path, metavar="CONFIG.toml", help="settings (default: a short run, offline)"
    )
    add("-o", "--out", type=Path, metavar="DIR", help="for the results (default: results/<config's name>)")
    add("--device", help="cpu, cuda, cuda:1... (default: CUDA where there is one)")
    add("--data-dir", metavar="DIR", help="a local copy of the data set, in DIR/MNIST/raw or the like")
    add("--seed", type=int, help="in place of the config's")


def _store(commands: Any) -> None:
    examples = (
        "letters/ -o letters.safetensors",
        "more.png -o letters.safetensors --append",
        "photos/ -o photos.safetensors --memory modern --size 128x96",
        "digits.csv -o digits.safetensors --rule ridge",
    )
    add = _command(
        commands, "store", "store pictures, arrays or tables in a memory file", *examples
    ).add_argument
    add("inputs", nargs="+", type=Path, metavar="FILE_OR_FOLDER", help="pictures, .npy, .npz, or CSV rows")
    add("-o", "--out", required=True, type=Path, metavar="MEMORY", help="the .safetensors file to write")
    add("--memory", help="bayesian (the default), hopfield, dense, graded, or modern, which keeps grey")
    add(
        "--rule",
        help="a Hopfield network with this rule: ridge, denoising, projection, hebbian, centered, storkey, "
        "pseudolikelihood, probability_flow or perceptron",
    )
    add("--size", type=_size, metavar="WxH", help="resize to this (default: the commonest size)")
    add("--append", action="store_true", help="add to an existing memory")
    add("--force", action="store_true", help="replace an existing file")


def _recall(commands: Any) -> None:
    examples = (
        "letters.safetensors smudged.png -o recalled/",
        "letters.safetensors letters/ --flip 0.2 -o recalled/ --json",
        "letters.safetensors torn.png --mask intact.png -o recalled/",
    )
    add = _command(commands, "recall", "recall stored patterns from probes", *examples).add_argument
    add("memory", type=Path, metavar="MEMORY", help="a file from 'hoptorch store'")
    add("probes", nargs="+", type=Path, metavar="PROBE", help="files or folders, as for 'store'")
    add("-o", "--out", required=True, type=Path, metavar="DIR", help="for the results and sheet.png")
    add("--flip", type=float, default=0.0, metavar="P", help="first flip each pixel with this chance")
    add("--mask", type=Path, metavar="FILE", help="white where pixels are known, black where to fill in")
    add("--seed", type=int, default=0, help="for --flip (default: 0)")
    add("--json", action="store_true", help="print JSON, for scripts")


def _info(commands: Any) -> None:
    add = _command(commands, "info", "describe a memory file", "letters.safetensors").add_argument
    add("memory", type=Path, metavar="MEMORY", help="a file from 'hoptorch store' or hoptorch.save")
    add("--json", action="store_true", help="print JSON, for scripts")


def _size(text: str) -> tuple[int, int]:
    """(height, width)."""
    match = re.fullmatch(r"([1-9]\d*)\s*[xX×]\s*([1-9]\d*)", text.strip())
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a width and a height, such as 64x48")
    return int(match[2]), int(match[1])
