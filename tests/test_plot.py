import matplotlib.pyplot as plt
import pytest
import torch

from torch_tln import AssociativeMemory, ClosedLoop, plot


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
