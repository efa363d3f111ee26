"""Figures. Each function draws on `ax`, or on a new pyplot figure, and returns the figure."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from torch_tln._utils.validation import Data, as_tensor
from torch_tln.control import Trace
from torch_tln.dynamics import CSTLN

__all__ = ["path", "rates", "recall", "trace"]

#: With more neurons or attractors than this, they are not labelled.
LABELLED = 12

#: The colours of a cue's hidden pixels, and of the frame around a wrong recall.
HIDDEN, WRONG = "#5b7fa6", "#e8202a"


def recall(
    stored: Data, cues: Data, recalled: Data, *, wrong: Data | None = None, ax: Axes | None = None
) -> Figure:
    """Draw stored images, their cues and what was recalled, in three rows.

    Args:
        stored: Images [N, H, W], [N, C, H, W] or [N, H, W, C]. The channels are grey or RGB, with
            or without alpha. These images set the scale of all three rows.
        cues: Images of the same shape. Pixels with a NaN show as hidden.
        recalled: Images of the same shape.
        wrong: Boolean [N]. The recalls where it is true get a red frame.
        ax: The axes to draw on. By default a new pyplot figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If the shapes are not those of images, or do not match.

    Example:
        >>> import torch
        >>> from torch_tln import plot
        >>> from torch_tln.data import digits
        >>> images = digits().images[:4]
        >>> figure = plot.recall(images, images + 0.3 * torch.randn(4, 28, 28), images)
    """
    rows = [_channels_last(_array(row)) for row in (stored, cues, recalled)]
    if any(row.shape != rows[0].shape for row in rows):
        shapes = ", ".join(str(row.shape) for row in rows)
        raise ValueError(f"plot.recall needs three batches of images of one shape, not {shapes}.")
    count, height, width, channels = rows[0].shape
    marks = np.zeros(count) if wrong is None else _array(wrong)
    if marks.shape != (count,) or not np.isin(marks, (0, 1)).all():
        raise ValueError(f"wrong must hold one boolean for each of the {count} images.")
    figure, ax = _canvas(ax, (1 + 0.8 * count, 2.6))
    sheet = np.vstack([np.hstack(list(row)) for row in rows])
    if channels == 1:
        colours = plt.get_cmap("gray").with_extremes(bad=HIDDEN)
        low, high = _extremes(rows[0])
        ax.imshow(sheet[..., 0], cmap=colours, vmin=low, vmax=high, interpolation="nearest")
    else:
        ax.imshow(_as_rgb(sheet, *_colour_scale(rows[0])), interpolation="nearest")
    for column in np.flatnonzero(marks).tolist():
        corner = column * width - 0.5, 2 * height - 0.5
        frame = Rectangle(corner, width, height, fill=False, color=WRONG, linewidth=2.5, zorder=3)
        ax.add_patch(frame).set_clip_on(False)
    ax.set_yticks((np.arange(3) + 0.5) * height, ["stored", "cue", "recalled"])
    ax.set_xticks((np.flatnonzero(marks) + 0.5) * width - 0.5, ["wrong"] * int(marks.sum()))
    ax.tick_params(length=0)
    ax.tick_params("x", labelcolor=WRONG)
    return figure


def rates(traces: Trace | Sequence[Trace], *, ax: Axes | None = None) -> Figure:
    """Draw the firing rates and the gate over time.

    Args:
        traces: One `Trace` of a `ClosedLoop`, or several. Traces, and the cues of a batch, follow
            each other along the time axis.
        ax: The axes to draw on. By default a new pyplot figure is made.

    Returns:
        The figure.
    """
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
    """Draw the states' paths in the plane of the attractors' first two principal components.

    Args:
        traces: One `Trace` of a `ClosedLoop`, or several.
        network: The memory's chain, whose attractors are marked.
        ax: The axes to draw on. By default a new pyplot figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If the chain has no attractor.
    """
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
    """Draw `rates` and `path` side by side.

    Args:
        traces: One `Trace` of a `ClosedLoop`, or several.
        network: The memory's chain, whose attractors are marked.
        ax: A pair of axes to draw on. By default a new pyplot figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If the chain has no attractor.
    """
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
    """Draw and number the attractors, given as `points` [M, 2] in the principal plane."""
    ax.scatter(points[:, 0], points[:, 1], color="black", s=18, zorder=3)
    for index, point in enumerate(points if len(points) <= LABELLED else []):
        ax.annotate(str(index), tuple(point), xytext=(5, 5), textcoords="offset points")
    ax.set(xlabel="first component", ylabel="second component")


def _channels_last(images: np.ndarray) -> np.ndarray:
    """Images as [N, H, W, C]. If either end could be the channels, the commoner layout wins."""
    if images.ndim == 3 and images.size:
        return images[..., None]
    if images.ndim == 4 and images.size:
        for axis, channels in (1, 1), (1, 3), (3, 3), (3, 1), (1, 4), (3, 4), (1, 2), (3, 2):
            if images.shape[axis] == channels:
                return np.moveaxis(images, axis, -1)
    raise ValueError(
        "plot.recall needs batches of images [N, H, W], [N, C, H, W] or [N, H, W, C], with one to "
        f"four channels, not {images.shape}."
    )


def _extremes(images: np.ndarray) -> tuple[float, float]:
    """The least and the greatest finite entry, or a range around them if they are equal."""
    finite = images[np.isfinite(images)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    return (low, high) if low < high else (min(low, 0), max(high, 1))


def _colour_scale(images: np.ndarray) -> tuple[float, float]:
    """The values of black and white: 0 and 1, 255 or 65535 if that fits, or else the extremes."""
    low, high = _extremes(images)
    usual = (white for white in (1, 255, 65535) if low >= 0 and white / 8 < high <= white)
    return next(((0, white) for white in usual), (low, high))


def _as_rgb(sheet: np.ndarray, black: float, white: float) -> np.ndarray:
    """Pixels [H, W, C] as RGB [H, W, 3] in [0, 1], with white behind what is transparent."""
    pixels = ((sheet - black) / (white - black)).clip(0, 1)
    if sheet.shape[-1] != 3:
        pixels = 1 - pixels[..., -1:] * (1 - pixels[..., :-1])
    return np.where(np.isnan(sheet).any(-1, keepdims=True), to_rgb(HIDDEN), pixels)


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


def _array(data: Data) -> np.ndarray:
    return as_tensor("What is drawn", data).detach().cpu().double().numpy()
