"""Which axis of a picture holds its colours."""

from collections.abc import Sequence

from .validation import choice

COUNTS = (1, 3, 4)  # grey, RGB and RGBA
_AXES = {"first": -3, "last": -1}
_LEAST_SIDE = {3: 8, 4: 16}


def channel_axis(shape: Sequence[int], channels: str | None) -> int:
    """−3 or −1, for pictures that fill the last three axes of ``shape``.

    Unless ``channels`` says, they come last if that axis is the shortest of the three and could count them.
    """
    if channels is not None:
        if len(shape) < 3:
            raise ValueError(f"a picture with channels has three axes, but the shape is {tuple(shape)}")
        return _AXES[choice("channels", channels, _AXES)]
    first, middle, last = shape[-3:]
    if last in COUNTS and last < min(first, middle):
        return -1
    if first == last == 4 or (last == 3 and first in (2, 3)):
        raise ValueError(
            f"pictures of shape {(first, middle, last)} could have their channels at either end; "
            "pass channels='first' or channels='last'"
        )
    return -3


def could_be_one_picture(shape: Sequence[int]) -> bool:
    """Whether three axes look less like a batch of narrow patterns than like (height, width, colours)."""
    return len(shape) == 3 and shape[2] in _LEAST_SIDE and min(shape[:2]) >= _LEAST_SIDE[shape[2]]
