import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

import hoptorch as ht
from hoptorch import plot


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def result():
    patterns = ht.random_patterns(2, (6, 8))
    return ht.HopfieldNetwork((6, 8)).store(patterns).recall(ht.flip(patterns, 0.2), trace=True)


def test_a_grid_puts_each_pattern_in_its_place(ax):
    patterns = ht.random_patterns(5, (3, 4))
    assert plot.patterns(patterns.flatten(1), shape=(3, 4), columns=3, ax=ax) is ax
    sheet = ax.images[0].get_array()
    assert sheet.shape == (9, 16)
    assert np.array_equal(sheet[5:8, 6:10], patterns[4] > 0)
    with pytest.raises(ValueError, match="shape="):
        plot.patterns(torch.ones(5))


def test_a_comparison_has_labelled_rows_and_shows_blanks(ax):
    stored = ht.random_patterns(2, (4, 4))
    sheet = plot.comparison(stored, ht.occlude(stored)[0], -stored, ax=ax).images[0].get_array()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["stored", "probe", "recalled"]
    assert sheet.mask[8:10].all()
    assert np.array_equal(sheet[11:15, 1:5], stored[0] < 0)


def test_weights_are_centred_on_zero_on_a_new_figure():
    net = ht.HopfieldNetwork(4).store([1, -1, -1, 1])
    (image,) = plot.weights(net).images
    assert np.array_equal(image.get_array(), net.weight)
    assert image.get_clim() == (-1, 1)
    pyplot.close(image.figure)


def test_energy_has_a_line_for_each_probe(result, ax):
    assert [
        line.get_ydata().tolist() for line in plot.energy(result, ax=ax).lines
    ] == result.trace.energies.T.tolist()
    with pytest.raises(ValueError, match="trace=True"):
        plot.energy(ht.HopfieldNetwork(2).store([1, 1]).recall([1, 1]))


def test_capacity_takes_the_rows_of_a_csv(ax):
    rows = [
        {"model": model, "stored": stored, "exact": exact} for model, stored, exact in ["a90", "a21", "b31"]
    ]
    lines = plot.capacity(rows, ax=ax).lines
    assert {line.get_label(): line.get_xydata().tolist() for line in lines} == {
        "a": [[2, 1], [9, 0]],
        "b": [[3, 1]],
    }


def test_a_gif_has_a_frame_for_each_step(result, tmp_path):
    with Image.open(plot.animate(result, tmp_path / "recall.gif", zoom=1)) as gif:
        assert gif.n_frames == len(result.trace.states) > 1
        for index, states in enumerate(result.trace.states):
            gif.seek(index)
            assert np.array_equal(np.asarray(gif.convert("L"))[1:7, 1:9] < 128, states[0] > 0)


@pytest.mark.parametrize("scale", [lambda x: x, lambda x: x / 255, lambda x: x / 127.5 - 1])
def test_colour_is_drawn_true_wherever_the_channels_are(scale):
    photos = torch.randint(20, 200, (2, 8, 9, 3), dtype=torch.uint8)
    last, first = scale(photos), scale(photos).movedim(-1, 1)
    for images, options in [
        (last, {}),
        (first, {}),
        (last[0], {}),
        (first[0], {"channels": "first"}),
        (first.flatten(1), {"shape": (3, 8, 9)}),
    ]:
        sheet = plot.patterns(images, ax=Figure().add_subplot(), **options).images[0].get_array()
        assert np.array_equal(sheet[1:9, 1:10], photos[0])


def test_a_rounding_error_does_not_wash_colours_out(ax):
    sheet = plot.patterns(torch.tensor([-1e-6, 0.2, 1.000001]).expand(8, 8, 3), ax=ax).images[0].get_array()
    assert sheet[1, 1].tolist() == [0, 51, 255]


def test_blanks_are_blue_and_what_is_clear_is_white_in_colour(ax):
    photos = torch.rand(2, 6, 8, 4)
    photos[:, 0, :, 3] = 0
    sheet = plot.comparison(photos, ht.occlude(photos)[0], photos, ax=ax).images[0].get_array()
    assert sheet.shape == (22, 19, 3)
    assert (sheet[11:14] == sheet[0, 0]).all()
    assert (sheet[1, 1:9] == 255).all()


def test_three_grey_pictures_stay_grey_and_doubtful_axes_are_refused(ax, tmp_path):
    assert plot.patterns(torch.rand(3, 6, 8), ax=ax).images[0].get_array().ndim == 2
    with pytest.raises(ValueError, match="channels='first' or"):
        plot.patterns(torch.rand(2, 3, 8, 3))
    with pytest.raises(ValueError, match="1, 3 or 4 channels"):
        plot.patterns(torch.rand(2, 5, 6, 8), shape=(5, 6, 8))
    grey = torch.rand(3, 6, 8)
    traced = ht.ModernHopfield((6, 8)).store(grey).recall(grey, trace=True)
    with Image.open(plot.animate(traced, tmp_path / "grey.gif", zoom=1)) as gif:
        assert gif.size == (28, 8)


def test_a_gif_keeps_colour(tmp_path):
    flags = torch.randint(2, (1, 3, 6, 8)).float()
    traced = ht.ModernHopfield((3, 6, 8)).store(flags).recall(flags, trace=True)
    with Image.open(plot.animate(traced, tmp_path / "colour.gif", zoom=1)) as gif:
        assert np.array_equal(np.asarray(gif.convert("RGB"))[1:7, 1:9], 255 * flags[0].movedim(0, -1))
