"""The picture of a polytope, the cone and the true basin in one plane."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from torch import Tensor

from benchmarks import report
from torch_tln.dynamics.cone import in_cone

#: The attractor that is shown, and half the picture's width in units of its smallest failure.
OWN, REACH = 1, 2.4


def cone_in_a_plane(digits: Tensor) -> Figure:
    """Cut through a stored digit along its smallest failure, and so as to wake the last neuron."""
    memory = report.filled(digits)
    network, key = memory.network, digits[OWN]
    failure = memory.find_failure(key)
    size = failure.radius.item()
    directions = torch.stack([failure.noise, memory.encoder.drive().weight[:, -1]], 1)
    basis, triangle = torch.linalg.qr(directions)
    plane = (basis * triangle.diagonal().sign()).T

    grid = torch.linspace(-REACH * size, REACH * size, 600)
    points = torch.stack(torch.meshgrid(grid, grid, indexing="xy"), -1)
    states = memory.encoder(key[None]) + points @ memory.encoder(plane)
    index = network.settle(states).index
    cone = in_cone(network.chain, network.drive(states), torch.tensor(OWN))
    polytopes = network.in_polytope(states, OWN) | network.in_polytope(states, OWN + 1)

    figure, ax = plt.subplots(figsize=(8.6, 5.6), layout="constrained")
    others = np.ma.masked_less(index.numpy(), 0)
    ax.pcolormesh(grid, grid, others, cmap="Greys", vmin=-3, vmax=22)
    handles: list[Patch | Line2D] = [Patch(color="0.88", label="other digits' basins")]
    for region, colour, label in (
        (index == OWN, "#fdd9a0", "the rest of the true basin"),
        (cone, "#9ecae1", "the cone"),
        (polytopes & (index == OWN), "#3182bd", "the paper's polytopes"),
    ):
        ax.contourf(grid, grid, region.float(), [0.5, 1.5], colors=colour)
        handles.append(Patch(color=colour, label=label))
    for method, name, style in ("cone", "cone", "-"), ("lp", "LP", "--"):
        radius = memory.certify(key, method=method).radius.item()
        label = f"{name} radius, {radius:.2f}"
        handles.append(ax.add_patch(Circle((0, 0), radius, fill=False, ls=style, label=label)))
    handles += ax.plot(0, 0, "ko", markersize=4, label="the stored digit")
    handles += ax.plot(size, 0, "X", color="firebrick", label=f"smallest failure found, {size:.2f}")
    ax.set(
        aspect="equal",
        xlabel="l2 noise along the smallest failure",
        ylabel="l2 noise at a right angle, which wakes a distant neuron",
    )
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure
