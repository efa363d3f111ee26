"""The pictures of the paper's study."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_tln import CSTLN, AssociativeMemory, ClosedLoop, Trace, plot

RADII = {
    "ellipsoid": "SDP, ellipsoid",
    "smaller": "LP, smaller side",
    "larger": "LP, larger side",
    "slab": "SDP, slabs",
    "cone": "cone, ours",
    "failure": "smallest failure found",
    "limit": "limit",
}


def _run(digits: Tensor, order: list[int]) -> tuple[CSTLN, Trace, list[Trace], Tensor]:
    """Learn the digits, then recall some from noisy cues, one after another."""
    torch.manual_seed(0)
    loop = ClosedLoop(AssociativeMemory((28, 28)), progress=False)
    learnt = loop.learn(digits)
    cues = digits[order] + 0.6 * torch.randn(len(order), 784)
    return loop.memory.network, learnt, [loop.infer(cue) for cue in cues], cues


def closed_loop(digits: Tensor) -> Figure:
    network, learnt, inferred, _ = _run(digits[:4], [0, 2])
    return plot.trace([learnt, *inferred], network)


def study(digits: Tensor, found: dict[str, np.ndarray], sizes: np.ndarray) -> Figure:
    order = [1, 4, 0]
    network, learnt, inferred, cues = _run(digits, order)
    figure, ax = plt.subplot_mosaic("AABBBB;CCDDEE", figsize=(13, 7.5), layout="constrained")
    _basins(ax["A"], network, learnt, inferred)
    plot.rates([learnt, *inferred], ax=ax["B"])
    ax["B"].axvline(learnt.time[-1].item(), color="black", linestyle="--", linewidth=1)
    rows = digits[order], cues, torch.stack([trace.value for trace in inferred])
    plot.recall(*(row.view(-1, 28, 28) for row in rows), ax=ax["C"])
    names = list(RADII)[:5]
    ax["D"].boxplot([found[name] for name in names])
    ax["D"].set_xticks(
        range(1, 6), [RADII[name].replace(",", "").replace(" ", "\n") for name in names]
    )
    ax["D"].set(ylabel="certified l2 radius", ylim=(0, None))
    _failures(ax["E"], found, sizes)
    titles = (
        "Paths over the basins in their plane",
        "Firing rates: learning, then three recalls",
        "Recall at σ = 0.6",
        "Certified radii",
        "Failures",
    )
    for letter, title in zip("ABCDE", titles, strict=True):
        ax[letter].set_title(f"{letter}  {title}", loc="left")
    return figure


def _basins(ax: Axes, network: CSTLN, learnt: Trace, inferred: list[Trace]) -> None:
    centre, axes = plot.principal_plane(network)
    grid = np.linspace(-1.4, 1.4, 240)
    points = np.stack(np.meshgrid(grid, grid), -1)
    index = network.settle(centre + points @ axes.T).index
    ax.pcolormesh(
        grid, grid, np.ma.masked_less(index.numpy(), 0), cmap="Pastel1", vmin=-0.5, vmax=8.5
    )
    for traces, style, label in ([learnt], "k--", "learning"), (inferred, "C0-", "inference"):
        path = (torch.cat([trace.state for trace in traces]).numpy() - centre) @ axes
        ax.plot(path[:, 0], path[:, 1], style, linewidth=1.2, label=label)
    plot.mark_attractors(ax, (network.attractors().numpy() - centre) @ axes)
    ax.legend(loc="upper center", ncols=2, fontsize="small")


def _failures(ax: Axes, found: dict[str, np.ndarray], sizes: np.ndarray) -> None:
    worst = np.sort(found["failure"])
    ax.step(
        [sizes[0], *worst, sizes[-1]],
        [*np.linspace(0, 1, len(worst) + 1), 1],
        where="post",
        label="worst direction",
    )
    ax.plot(sizes, found["random"].mean(0), label="random direction")
    ax.axvline(np.median(found["larger"]), color="black", linestyle=":", label="median LP radius")
    ax.set(xscale="log", xlabel="l2 norm of the noise", ylabel="failure rate")
    ax.legend(loc="center", bbox_to_anchor=(0.68, 0.8), fontsize="small")


def invariant_set() -> Figure:
    """Cut along the plane through two attractors and their saddle, so that the outline is exact."""
    network = CSTLN(4, epsilon=0.7, delta=2.5, dtype=torch.float64)
    (first, second, _), saddle = network.attractors(), network.saddles(0)
    middle = (first + second) / 2
    axes = torch.nn.functional.normalize(torch.stack([second - first, saddle - middle]))
    across, up = (
        torch.linspace(low, high, 400).double() for low, high in ((-1.6, 1.6), (-0.9, 1.3))
    )
    states = middle + torch.stack(torch.meshgrid(across, up, indexing="xy"), -1) @ axes
    index, inside = network.settle(states).index, network.in_polytope(states, 1)

    figure, ax = plt.subplots(figsize=(7, 4.6), layout="constrained")
    ax.pcolormesh(
        across, up, np.ma.masked_less(index.numpy(), 0), cmap="Pastel1", vmin=-0.5, vmax=8.5
    )
    ax.contour(across, up, inside.double(), [0.5], colors="firebrick")
    ax.plot([], [], color="firebrick", label="invariant polytope of neuron 1")
    plane = up[inside[:, len(across) // 2]]
    ax.plot([0, 0], plane[[0, -1]], "k--", label="separating plane")
    for path in network.trajectory(
        states[inside][:: int(inside.sum()) // 24], torch.linspace(0, 12, 200)
    ).unbind(1):
        ax.plot(*((path - middle) @ axes.T).T, color="0.35", linewidth=0.6)
    for state, marker, label in (
        (first, "o", "attractor 0"),
        (second, "s", "attractor 1"),
        (saddle, "X", "saddle"),
    ):
        ax.plot(*((state - middle) @ axes.T), marker, color="black", label=label)
    ax.set(xlabel="from attractor 0 to attractor 1", ylabel="towards the saddle")
    ax.set_title("4 neurons, ε = 0.7, δ = 2.5; colours are the sampled basins", loc="left")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
