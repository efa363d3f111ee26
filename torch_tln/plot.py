"""Figures. Each function draws on `ax`, or on a new pyplot figure, and returns the figure."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_tln.control import Trace
from torch_tln.dynamics import CSTLN

__all__ = ["path", "rates", "recall", "trace"]

#: With more neurons or attractors than this, they are not labelled.
LABELLED = 12


def recall(stored: Tensor, cues: Tensor, recalled: Tensor, *, ax: Axes | None = None) -> Figure:
    """Three rows of greyscale images [N, H, W]. Entries of a cue that are NaN show as hidden."""
    rows = [_array(row) for row in (stored, cues, recalled)]
    rows = [row[:, 0] if row.ndim == 4 and row.shape[1] == 1 else row for row in rows]
    if any(row.ndim != 3 or row.shape != rows[0].shape for row in rows):
        raise ValueError("plot.recall needs three batches of images, all of one shape [N, H, W].")
    count, height, _ = rows[0].shape
    figure, ax = _canvas(ax, (1 + 0.8 * count, 2.6))
    colours = plt.get_cmap("gray").with_extremes(bad="#5b7fa6")
    sheet = np.block([list(row) for row in rows])
    ax.imshow(sheet, cmap=colours, vmin=rows[0].min(), vmax=rows[0].max(), interpolation="nearest")
    ax.set_yticks((np.arange(3) + 0.5) * height, ["stored", "cue", "recalled"])
    ax.set_xticks([])
    ax.tick_params(length=0)
    return figure


def rates(traces: Trace | Sequence[Trace], *, ax: Axes | None = None) -> Figure:
    """Firing rates and the gate over time. Several traces, or a batch's cues, follow each other."""
    runs = _runs(traces)
    state, gate = (np.concatenate([run[part] for run in runs]) for part in (0, 1))
    first = traces if isinstance(traces, Trace) else traces[0]
    time = np.arange(len(state)) * (first.time[:2].diff().sum().item())
    figure, ax = _canvas(ax, (8, 3))
    ax.fill_between(time, gate, color="0.88", linewidth=0, label="gate")
    for neuron, rate in enumerate(state.T):
        ax.plot(time, rate, linewidth=1.2, label=str(neuron) if len(state.T) <= LABELLED else None)
    ax.set(xlabel="time", ylabel="firing rate")
    ax.margins(x=0)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    return figure


def path(traces: Trace | Sequence[Trace], network: CSTLN, *, ax: Axes | None = None) -> Figure:
    """The states' paths in the plane of the first two principal components of the attractors."""
    runs = _runs(traces, network.n)
    centre, axes = principal_plane(network)
    figure, ax = _canvas(ax, (4, 4))
    for state, _ in runs:
        ax.plot(*((state[:, -network.n :] - centre) @ axes).T, linewidth=1.2)
    mark_attractors(ax, (_array(network.attractors()) - centre) @ axes)
    return figure


def trace(
    traces: Trace | Sequence[Trace], network: CSTLN, *, ax: Sequence[Axes] | None = None
) -> Figure:
    """`rates` and `path` side by side; `ax` is a pair."""
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(11, 3.4), width_ratios=(2.4, 1), layout="constrained")[1]
    rates(traces, ax=ax[0])
    return path(traces, network, ax=ax[1])


def principal_plane(network: CSTLN) -> tuple[np.ndarray, np.ndarray]:
    """The attractors' mean [n] and their two leading principal axes [n, 2]."""
    if network.n < 2:
        raise ValueError("This chain has no attractor to draw. Store a pattern first.")
    points = _array(network.attractors())
    return points.mean(0), np.linalg.svd(points - points.mean(0))[2][:2].T


def mark_attractors(ax: Axes, points: np.ndarray) -> None:
    ax.scatter(points[:, 0], points[:, 1], color="black", s=18, zorder=3)
    for index, point in enumerate(points if len(points) <= LABELLED else []):
        ax.annotate(str(index), tuple(point), xytext=(5, 5), textcoords="offset points")
    ax.set(xlabel="first component", ylabel="second component")


def _runs(traces: Trace | Sequence[Trace], width: int = 0) -> list[tuple[np.ndarray, np.ndarray]]:
    """One (state [T, n], gate [T]) per path, padded to the longest chain."""
    listed = [traces] if isinstance(traces, Trace) else list(traces)
    width = max(width, *(one.state.shape[-1] for one in listed))
    runs: list[tuple[np.ndarray, np.ndarray]] = []
    for one in listed:
        state = torch.nn.functional.pad(one.state, (0, width - one.state.shape[-1]))
        states = _array(state).reshape(len(state), -1, width).swapaxes(0, 1)
        runs.extend(zip(states, _array(one.gate).reshape(len(state), -1).T, strict=True))
    return runs


def _canvas(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")
    figure = ax.figure.figure  # The root, also from a subfigure.
    return figure, ax


def _array(tensor: Tensor) -> np.ndarray:
    return torch.as_tensor(tensor).detach().cpu().double().numpy()
