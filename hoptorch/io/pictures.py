"""Pictures as grey levels from 0 (black) to 1 (white), as a viewer would show them."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from .._patterns import value_range
from .._warnings import warn

SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".jfif",
    ".bmp",
    ".gif",
    ".pbm",
    ".pgm",
    ".ppm",
    ".pnm",
    ".tif",
    ".tiff",
    ".webp",
)
MAX_PIXELS = 80_000_000
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP")


def read_picture(path: Path) -> np.ndarray:
    """float32, (height, width)."""
    too_large = ValueError(f"{path} has more than {MAX_PIXELS:,} pixels, which is the limit; shrink it")
    with path.open("rb") as file:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of bombs, which we refuse, and of odd metadata
                image = Image.open(file, formats=_FORMATS)
                if image.width * image.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a camera's preview
                grey = _grey(ImageOps.exif_transpose(image))
        except Image.DecompressionBombError:
            raise too_large from None
        except UnidentifiedImageError:
            raise ValueError(f"{path} is not a picture in any of {', '.join(_FORMATS)}") from None
        except Exception as error:  # Pillow's decoders raise many kinds
            raise ValueError(f"{path} cannot be read as a picture: {error}") from None
    if frames > 1:
        warn(f"{path} has {frames} frames; using the first", UserWarning)
    return grey


def _grey(image: Image.Image) -> np.ndarray:
    if image.mode.startswith(("I", "F")):  # converting these to "L" would clip them, not scale them
        values = np.asarray(image).astype(np.float32)
        ends = float(values.min()), float(values.max())
        low, high = (
            (0, 65535) if image.mode != "F" and 0 <= ends[0] <= ends[1] <= 65535 else value_range(*ends)
        )
        return (values - low) / (high - low)
    if not image.has_transparency_data:
        return np.asarray(image.convert("L"), np.float32) / 255
    grey, alpha = (np.asarray(band, np.float32) / 255 for band in image.convert("RGBA").convert("LA").split())
    drawn = grey[alpha > 0.5]
    paper = 0 if drawn.size and drawn.min() > 0.5 else 1  # white, unless the whole drawing is light
    return alpha * grey + (1 - alpha) * np.float32(paper)


def resize(grey: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each new pixel is the mean of the area that it covers."""
    if grey.shape == shape:
        return grey
    return np.asarray(Image.fromarray(grey).resize((shape[1], shape[0]), Image.Resampling.BOX))


def write_picture(path: Path, grey: np.ndarray) -> None:
    Image.fromarray(np.rint(np.atleast_2d(grey).clip(0, 1) * 255).astype(np.uint8)).save(path, "PNG")
