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
_LOAD_ERRORS = (
    *(RuntimeError, OSError, ValueError, AssertionError, TypeError, KeyError),  # from torchvision's reader
    *(EOFError, zlib.error, http.client.HTTPException),  # from a truncated file or download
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
        _unpack_and_drop_truncated(raw, download)
        data = getattr(torchvision.datasets, name)(str(root), train=train, download=download)
    except _LOAD_ERRORS as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, OSError) and error.errno in _DISK_ERRORS:
            raise OSError(error.errno, error.strerror, str(raw)) from error
        all_complete = all(_is_complete(raw / file) for file in _FILES)
        if all_complete or (not download and _all_present(raw)):
            raise ValueError(f"the {name} files are damaged ({reason}). {advice}") from error
        problem = f"could not be downloaded ({reason})" if download else "was not found"
        raise FileNotFoundError(f"{name} {problem}. {advice}") from error
    part = "training" if train else "test"
    return Digits(data.data, data.targets.long(), f"{name}, {len(data.data):,} {part} images, from {root}")


def _unpack_and_drop_truncated(raw: Path, download: bool) -> None:
    """Unpack any ``.gz`` files in ``raw``, and if ``download`` is allowed, delete truncated unpacked files.

    torchvision unpacks only what it has just downloaded, and assumes that any unpacked file is complete. It
    replaces a bad ``.gz`` only if an unpacked file is missing, so deleting one makes it download again.
    """
    for path in (raw / file for file in _FILES):
        zipped = path.with_suffix(".gz")
        if _is_complete(path):
            continue
        try:
            if zipped.exists():
                with gzip.open(zipped) as source, replacing(path) as partial:
                    partial.write_bytes(source.read())
        except (EOFError, zlib.error, OSError) as error:
            # A damaged archive can be downloaded again. An error with an errno comes from the file system.
            if not download or getattr(error, "errno", None):
                raise
        if download and path.exists() and not _is_complete(path):
            path.unlink()


def _is_complete(path: Path) -> bool:
    """Whether ``path`` is an IDX file of bytes whose length matches the shape in its header."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        magic = file.read(4)  # its last byte is the number of axes, and a 4-byte size follows for each
        ndim = magic[3] if len(magic) == 4 else 0
        sizes = [int.from_bytes(file.read(4)) for _ in range(ndim)]
    return bool(sizes) and path.stat().st_size == 4 + 4 * len(sizes) + math.prod(sizes)


def _all_present(raw: Path) -> bool:
    return all((raw / file).exists() or (raw / f"{file}.gz").exists() for file in _FILES)
