import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import hoptorch as ht
from hoptorch.cli import main


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    env = {**os.environ, "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    done = subprocess.run(
        [sys.executable, *launch, *map(str, arguments)], capture_output=True, text=True, env=env, timeout=200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_two_processes_give_what_one_gives():
    assert torchrun(Path(__file__).with_name("ranks.py")).count("passed") == 2 * 7


def test_capacity_shares_out_its_grid(tmp_path):
    config = tmp_path / "c.toml"
    config.write_text("counts = [6]\nprobes = 30\nseeds = 3\ndevice = 'cpu'\n[[models]]\norder = 'random'")
    assert torchrun("-m", "hoptorch", "capacity", config, "--out", tmp_path / "two").count("Wrote") == 1
    assert main(["capacity", str(config), "--out", str(tmp_path / "one")]) == 0
    assert (tmp_path / "two" / "results.csv").read_text() == (tmp_path / "one" / "results.csv").read_text()


def test_without_a_group_the_error_says_how_to_make_one():
    with pytest.raises(RuntimeError, match="process_group"):
        ht.distributed.store(ht.HopfieldNetwork(2), torch.ones(2))
