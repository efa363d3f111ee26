import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.colors import to_rgb

from torch_tln import AssociativeMemory, ClosedLoop, plot


@pytest.mark.slow
def test_traces_of_a_growing_chain_and_of_a_batch_are_drawn_together():
    loop = ClosedLoop(AssociativeMemory(3))
    traces = [
        loop.learn(torch.eye(3)[:1]),
        loop.learn(torch.eye(3)[1:]),
        loop.infer(torch.eye(3)[:2]),
    ]
    rates, path = plot.trace(traces, loop.memory.network).axes
    assert (len(rates.lines), len(path.lines)) == (4, 4)
    assert rates.lines[3].get_ydata().max() == pytest.approx(traces[1].state[:, 3].max().item())
    figure, ax = plt.subplots()
    assert plot.rates(traces[0], ax=ax) is figure
    assert len(ax.lines) == 2
    figure = plt.figure()
    assert plot.rates(traces[0], ax=figure.subfigures(1, 2)[0].subplots()) is figure


def test_flat_patterns_cannot_be_drawn_as_images():
    with pytest.raises(ValueError, match="images"):
        plot.recall(*torch.zeros(3, 2, 784))


def drawn(figure):
    pixels = np.asarray(figure.axes[0].images[0].get_array())
    plt.close(figure)
    return pixels


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(
    "scaled",
    [
        lambda x: x,
        lambda x: (255 * x).round().byte(),
        lambda x: (65535 * x).numpy().astype(np.uint16),
        lambda x: 2 * x - 1,
        lambda x: 4095 * x,
        lambda x: list(x.bfloat16().requires_grad_()),
    ],
)
def test_colour_images_are_drawn_in_any_layout_and_scale(scaled, last):
    images = torch.rand(3, 2, 3, 5, 7)
    images[0, 0, :2, 0, 0] = torch.tensor([0.0, 1.0])
    rows = [scaled(row.movedim(1, -1) if last else row) for row in images]
    expected = images.permute(0, 3, 1, 4, 2).reshape(15, 14, 3)
    assert drawn(plot.recall(*rows)) == pytest.approx(expected.numpy(), abs=0.004)


@pytest.mark.parametrize("white", [1, 255])
def test_pale_colours_are_not_stretched_and_noise_is_clipped(white):
    stored = white * torch.tensor([0.5, 0.6, 0.7]).view(1, 3, 1, 1).expand(1, 3, 5, 5)
    cues = stored + white * torch.tensor([-9, 9, 0]).view(3, 1, 1)
    cues[0, 1, 0, 0] = torch.nan
    pixels = drawn(plot.recall(stored, cues, stored))
    assert pixels[0, 0] == pytest.approx([0.5, 0.6, 0.7])
    assert pixels[5, 0] == pytest.approx(to_rgb(plot.HIDDEN))
    assert pixels[5, 1] == pytest.approx([0, 1, 0.7])


@pytest.mark.parametrize(
    ("pixel", "colour"), [([255, 0, 0, 51], [1, 0.8, 0.8]), ([0, 51], [0.8, 0.8, 0.8])]
)
def test_transparent_pixels_are_drawn_on_white(pixel, colour):
    images = np.tile(np.array(pixel, np.uint8), (2, 6, 6, 1))
    images[1, ..., -1] = 255
    assert drawn(plot.recall(images, images, images))[0, 0] == pytest.approx(colour)


@pytest.mark.parametrize("shape", [(2, 5, 3), (2, 1, 5, 3), (2, 5, 3, 1)])
def test_grey_images_stay_grey(shape):
    images = torch.rand(shape)
    assert drawn(plot.recall(images, images, images))[:5, 3:] == pytest.approx(
        images[1].squeeze().numpy()
    )


def test_wrong_recalls_are_framed():
    images = torch.rand(3, 4, 6, 8)
    ax = plot.recall(*images, wrong=torch.tensor([False, True, False, True])).axes[0]
    assert [frame.get_bbox().bounds for frame in ax.patches] == [
        (x, 11.5, 8, 6) for x in (7.5, 23.5)
    ]
    assert not plot.recall(*images).axes[0].patches
    with pytest.raises(ValueError, match="one boolean for each"):
        plot.recall(*images, wrong=[0, 1, 2, 3])
