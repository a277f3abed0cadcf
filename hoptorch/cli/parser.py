"""The arguments of every command. This imports nothing heavy, so that ``--help`` answers at once."""

import argparse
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
        epilog=_examples("capacity"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hoptorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _capacity(commands)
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
