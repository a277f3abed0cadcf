import numpy as np
import pytest
import torch
from PIL import Image

import hoptorch as ht
from helpers import seed


def test_random_patterns_are_fair_and_seeded():
    patterns = ht.random_patterns(100, (20, 50), generator=seed())
    assert patterns.shape == (100, 20, 50)
    assert patterns.unique().tolist() == [-1, 1]
    assert abs(patterns.mean()) < 4 / 100_000**0.5
    assert torch.equal(patterns, ht.random_patterns(100, (20, 50), generator=seed()))
    with pytest.raises(TypeError, match="cannot hold -1"):
        ht.random_patterns(1, 4, dtype=torch.uint8)


@pytest.mark.parametrize(
    "images",
    [
        np.array([0, 127, 128, 255], np.uint8),
        np.array([0, 32767, 32768, 65535], np.uint16),
        [0, 127, 128, 255],
        [0.0, 127.0, 128.0, 255.0],
        [0.0, 0.5, 0.51, 1.0],
        [-1.0, 0.0, 0.1, 1.0],
        [False, False, True, True],
        [0, 0, 1, 1],
    ],
)
def test_binarize_cuts_in_the_middle(images):
    assert ht.binarize(images).tolist() == [-1, -1, 1, 1]


def test_binarize_warns_of_bytes_that_are_already_binary():
    with pytest.warns(UserWarning, match="threshold=0.5"):
        assert ht.binarize(torch.tensor([0, 1], dtype=torch.uint8)).tolist() == [-1, -1]


def test_binarize_needs_a_threshold_for_an_unknown_range():
    with pytest.raises(ValueError, match="threshold="):
        ht.binarize([-0.42, 2.8])
    assert ht.binarize([-0.42, 2.8], threshold=-1).tolist() == [1, 1]
    with pytest.raises(ValueError, match="NaN"):
        ht.binarize([torch.nan])


@pytest.mark.parametrize(
    "convert", [lambda s: s, lambda s: s > 0, lambda s: (s > 0).byte(), lambda s: (s + 1) / 2]
)
def test_flip_keeps_the_encoding_and_flips_the_share(convert, device):
    signs = ht.random_patterns(100, 1000, device=device)
    flipped = ht.flip(convert(signs), 0.1, generator=seed())
    assert flipped.dtype == convert(signs).dtype
    assert torch.equal(flipped, convert(ht.flip(signs, 0.1, generator=seed())))
    assert (flipped != convert(signs)).float().mean().item() == pytest.approx(0.1, abs=0.004)


def test_flip_refuses_percentages_and_grey_levels():
    with pytest.raises(ValueError, match="from 0 to 1"):
        ht.flip([1, -1], 10)
    with pytest.raises(ValueError, match="binarize"):
        ht.flip([0, 200], 0.1)
    assert ht.flip([1, 1], 1, encoding="binary").tolist() == [0, 0]


@pytest.mark.parametrize(
    ("region", "where"),
    [
        ("top", np.s_[:1]),
        ("bottom", np.s_[3:]),
        ("left", np.s_[:, :2]),
        ("right", np.s_[:, 6:]),
        ("center", np.s_[1:3, 2:6]),
    ],
)
def test_occlude_hides_the_region(region, where):
    states, expected = ht.random_patterns(3, (4, 8)), torch.ones(4, 8, dtype=torch.bool)
    expected[where] = False
    probes, known = ht.occlude(states, region, 0.25)
    assert (known == expected).all()
    assert torch.equal(probes.isnan(), ~known)
    assert torch.equal(probes[known], states[known])
    assert torch.equal(ht.occlude(states[0], region, 0.25, ndim=2)[1], expected)


def test_occlude_draws_a_mask_for_each_pattern():
    states = ht.random_patterns(300, (8, 8), dtype=torch.int8)
    probes, known = ht.occlude(states, "box", 0.25, fill=0)
    assert probes.dtype == torch.int8
    assert ((probes == 0).sum((1, 2)) == 16).all()
    assert len(known.unique(dim=0)) == 25
    assert ht.occlude(states, "random", 0.25)[1].float().mean().item() == pytest.approx(0.75, abs=0.015)


@pytest.mark.parametrize("region", ["top", "bottom", "left", "right", "center", "box"])
@pytest.mark.parametrize("count", [1, 3, 4])
def test_occlude_hides_the_same_pixels_wherever_the_channels_are(region, count):
    grey = ht.occlude(torch.rand(5, 6, 8), region, generator=seed())[1]
    first = ht.occlude(torch.rand(5, count, 6, 8), region, generator=seed())[1]
    last = ht.occlude(torch.rand(5, 6, 8, count), region, generator=seed())[1]
    assert (first == grey[:, None]).all()
    assert (last == grey[..., None]).all()


def test_occlude_refuses_ambiguous_axes():
    upper = (torch.arange(12) < 6).view(12, 1, 1)
    with pytest.raises(ValueError, match="channels='last' for the picture, or ndim=2"):
        ht.occlude(torch.rand(12, 10, 3))
    assert (ht.occlude(torch.rand(12, 10, 3), channels="last")[1] == upper).all()
    assert (ht.occlude(torch.rand(12, 10, 3), ndim=3)[1] == upper).all()
    assert (ht.occlude(torch.rand(12, 12, 3), ndim=2)[1] == upper[..., 0]).all()
    with pytest.raises(ValueError, match="either end"):
        ht.occlude(torch.rand(2, 3, 12, 3))
    assert (ht.occlude(torch.rand(2, 3, 12, 3), channels="first")[1] == upper[..., 0]).all()
    with pytest.raises(ValueError, match="three axes"):
        ht.occlude(torch.rand(12, 12), channels="last")


@pytest.mark.parametrize("shape", [(26, 6, 3), (2, 1, 6, 3), (2, 8, 6, 6), (2, 64, 4, 4), (2, 3, 4, 4)])
def test_occlude_does_not_mistake_narrow_patterns_for_colour(shape):
    rows = shape[-2]
    assert (ht.occlude(torch.rand(shape))[1] == (torch.arange(rows) < rows // 2)[:, None]).all()


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_occlude_takes_a_pil_image_for_one_picture(mode):
    known = ht.occlude(Image.new(mode, (10, 12)))[1]
    assert known[:6].all() and not known[6:].any()
