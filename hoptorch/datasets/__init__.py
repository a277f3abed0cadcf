"""Real images to store: a sample of MNIST that comes with the package, and the whole of it by download."""

import errno
import gzip
import http.client
import math
import os
import zlib
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..io.atomic import replacing

__all__ = ["Digits", "fashion_mnist", "mnist", "sample_digits"]

_FILES = [f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]
_FAILURES = (
    *(RuntimeError, OSError, ValueError, AssertionError, TypeError, KeyError),  # of torchvision's reader
    *(EOFError, zlib.error, http.client.HTTPException),  # of a file or a download that is cut short
)
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES)


@dataclass(frozen=True)
class Digits:
    """``images``, ``(count, 28, 28)`` uint8 with ink at 255; int64 ``labels``; and their ``source``."""

    images: Tensor
    labels: Tensor
    source: str


def sample_digits() -> Digits:
    """2,000 MNIST training digits, 200 of each class, in a fixed shuffled order. Needs no network.

    MNIST is by Yann LeCun, Corinna Cortes and Christopher Burges, under CC BY-SA 3.0.

    >>> sample_digits().images.shape
    torch.Size([2000, 28, 28])
    """
    with resources.files(__name__).joinpath("digits.npz").open("rb") as file, np.load(file) as data:
        images, labels = torch.from_numpy(data["images"]), torch.from_numpy(data["labels"])
    return Digits(images, labels.long(), "the 2,000 MNIST training digits in hoptorch")


def mnist(root: str | os.PathLike | None = None, *, train: bool = True, download: bool = True) -> Digits:
    """MNIST, through torchvision, from the IDX files (gzipped or not) in ``root/MNIST/raw``.

    ``root`` defaults to ``hoptorch`` in the user's cache folder. What is missing is downloaded, if allowed.
    """
    return _load("MNIST", root, train, download)


def fashion_mnist(
    root: str | os.PathLike | None = None, *, train: bool = True, download: bool = True
) -> Digits:
    """Fashion-MNIST, as ``mnist`` loads MNIST, from ``root/FashionMNIST/raw``."""
    return _load("FashionMNIST", root, train, download)


def _load(name: str, root: str | os.PathLike | None, train: bool, download: bool) -> Digits:
    import torchvision.datasets

    if root is None:
        root = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "hoptorch"
    root = Path(root).expanduser()
    raw = root / name / "raw"
    advice = f"Put these four files, gzipped or not, in {raw}: {', '.join(_FILES)}"
    try:
        _prepare(raw, download)
        data = getattr(torchvision.datasets, name)(str(root), train=train, download=download)
    except _FAILURES as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, OSError) and error.errno in _DISK_ERRORS:
            raise OSError(error.errno, error.strerror, str(raw)) from error
        if all(_is_whole(raw / file) for file in _FILES) or (not download and _all_present(raw)):
            raise ValueError(f"the {name} files are damaged ({reason}). {advice}") from error
        problem = f"could not be downloaded ({reason})" if download else "was not found"
        raise FileNotFoundError(f"{name} {problem}. {advice}") from error
    part = "training" if train else "test"
    return Digits(data.data, data.targets.long(), f"{name}, {len(data.data):,} {part} images, from {root}")


def _prepare(raw: Path, download: bool) -> None:
    """Unpack what torchvision did not download itself, and make it fetch again what was cut short.

    It takes any unpacked file for whole, and replaces a ``.gz`` only once it has decided to download.
    """
    for path in (raw / file for file in _FILES):
        zipped = path.with_suffix(".gz")
        if _is_whole(path):
            continue
        try:
            if zipped.exists():
                with gzip.open(zipped) as source, replacing(path) as partial:
                    partial.write_bytes(source.read())
        except (EOFError, zlib.error, OSError) as error:
            if not download or getattr(error, "errno", None):
                raise
        if download and path.exists() and not _is_whole(path):
            path.unlink()


def _is_whole(path: Path) -> bool:
    """Whether an IDX file of bytes has all that its header promises."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        axes = file.read(4)[3:]
        sizes = [int.from_bytes(file.read(4)) for _ in range(axes[0] if axes else 0)]
    return bool(sizes) and path.stat().st_size == 4 + 4 * len(sizes) + math.prod(sizes)


def _all_present(raw: Path) -> bool:
    return all((raw / file).exists() or (raw / f"{file}.gz").exists() for file in _FILES)
