"""The threshold-linear network dx/dt = -x + relu(W x + θ)."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import compute_dtype
from torch_tln._utils.validation import Data, as_tensor, positive, require_finite
from torch_tln.dynamics import equilibria
from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.graphs import as_edges
from torch_tln.dynamics.solver import FIXED, Solver, SolverLike


class Network(nn.Module):
    """What `TLN` and `CSTLN` share. A subclass gives `n`, `weight`, `bias` and `drive`."""

    n: int
    weight: Tensor
    bias: Tensor

    def drive(self, x: Tensor) -> Tensor:
        """y = W x + θ, for x [..., n]."""
        raise NotImplementedError

    @property
    def stable_step(self) -> float:
        """A step at which Euler's method is stable in every cell."""
        return min(0.05, 1 / (1 + self.weight.abs().sum(1).max().item()))

    def forward(self, t: Tensor | float, x: Tensor) -> Tensor:
        """dx/dt = -x + relu(y), for x [..., n]."""
        return self.drive(x).relu() - x

    def energy(self, x: Tensor) -> Tensor:
        """½ xᵀ(I - W)x - θᵀx [...], which never rises while x ≥ 0 if W is symmetric."""
        return (x * (x - self.drive(x) - self.drive(torch.zeros_like(x)))).sum(-1) / 2

    def cell(self, x: Tensor) -> Tensor:
        """The support of the cell that holds x: true where the drive is positive, [..., n]."""
        return self.drive(x) > 0

    def equilibria(self) -> equilibria.Equilibria:
        """All equilibria with their stability, for at most 16 neurons."""
        if self.n > equilibria.MAX_NEURONS:
            raise ValueError(
                f"Listing equilibria tries 2^n supports, so n is limited to "
                f"{equilibria.MAX_NEURONS}, not {self.n}. Follow `trajectory` from chosen starts "
                "instead; a chain has `attractors` and `saddles` in closed form."
            )
        return equilibria.find_equilibria(self.weight, self.bias)

    def trajectory(self, start: Data, times: Data, *, solver: SolverLike | None = None) -> Tensor:
        """The states [T, ..., n] at `times` [T], from `start` [..., n], by torchdiffeq."""
        state = self.checked(start)
        moments = as_tensor("times", times).to(state.dtype).to(state.device)
        require_finite("The times", moments)
        if moments.ndim != 1 or len(moments) < 2 or not (moments.diff() > 0).all():
            raise ValueError(
                "times must be two or more increasing numbers; the first is the start."
            )
        solver, watch = Solver.of(solver), _Watch(self, state)
        field = watch if solver.method in FIXED else self
        path = solver.solve(field, state, moments, stable_step=self.stable_step)
        if path.numel() and watch.diverged(path.detach()):
            raise RuntimeError("The solve diverged. Use a smaller step_size or an adaptive method.")
        return path

    def checked(self, states: Data) -> Tensor:
        state = as_tensor("states", states)
        if not isinstance(states, Tensor) or not state.is_floating_point():
            state = state.to(self.bias.dtype).to(self.bias.device)
        self._check_width(state)
        require_finite("The states", state)
        return state.to(compute_dtype(state.dtype))

    def _check_width(self, x: Tensor) -> None:
        if x.ndim == 0 or x.shape[-1] != self.n:
            raise ValueError(
                f"A state has one entry per neuron, so its shape must end in {self.n}, "
                f"not be {tuple(x.shape)}."
            )


class _Watch:
    """A network's vector field that notes the lowest rate at any step of a solve.

    Since dx/dt ≥ -x, no true rate falls below min(x(0), 0). A step that is too long makes the
    rates swing through that floor long before they overflow.
    """

    def __init__(self, network: Network, start: Tensor) -> None:
        self.network, self.lowest = network, start.new_zeros(())

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x)

    def callback_step(self, t: Tensor, x: Tensor, dt: Tensor) -> None:
        """torchdiffeq calls this before each step."""
        self.lowest = self.lowest.minimum(x.detach().min())

    def diverged(self, path: Tensor) -> bool:
        """Whether the path [T, ..., n] overflowed, or fell further than a stable solve could."""
        lowest, highest = path.aminmax()
        given = path[0].abs().max().maximum(self.network.bias.abs().max().to(path))
        floor = path[0].min().clamp(max=0) - given.maximum(highest / 100)
        return not (highest.isfinite() & (lowest.minimum(self.lowest) >= floor))


class TLN(Network):
    """A threshold-linear network with any `weight` [n, n] and `bias` [n] (or one number).

    Nothing makes it settle: it may oscillate or diverge. With `trainable`, both are parameters.
    """

    def __init__(self, weight: Data, bias: Data | float, *, trainable: bool = False) -> None:
        super().__init__()
        w, theta = as_tensor("weight", weight).detach(), as_tensor("bias", bias).detach()
        if not w.is_floating_point() or isinstance(weight, list | tuple):
            w = w.to(torch.get_default_dtype())
        if w.ndim != 2 or not 0 < w.shape[0] == w.shape[1] or theta.shape not in ((), (len(w),)):
            raise ValueError(
                f"weight must be square, [n, n], and bias [n] or one number; they have shapes "
                f"{tuple(w.shape)} and {tuple(theta.shape)}."
            )
        self.n = len(w)
        for name, tensor in ("weight", w), ("bias", theta.to(w.dtype).to(w.device).expand(self.n)):
            require_finite(f"The entries of {name}", tensor)
            if trainable:
                self.register_parameter(name, nn.Parameter(tensor.clone()))
            else:
                self.register_buffer(name, tensor.clone())

    @classmethod
    def from_graph(
        cls, adjacency: Any, *, epsilon: float = 0.25, delta: float = 0.5, theta: float = 1.0
    ) -> Self:
        """The combinatorial network of a directed graph.

        Wⱼᵢ = -1 + ε if there is an edge from i to j, -1 - δ if there is none, and Wᵢᵢ = 0.

        Args:
            adjacency: An array [n, n] whose entry [i, j] is positive for an edge from i to j, or a
                NetworkX graph, whose neurons are in the order of its nodes. Weights are ignored.
        """
        chain, edges = Chain(epsilon, delta, positive("theta", theta)), as_edges(adjacency)
        dtype = torch.float64 if getattr(adjacency, "dtype", None) is torch.float64 else None
        weight = torch.full(edges.shape, -1 - chain.delta, dtype=dtype, device=edges.device)
        return cls(weight.masked_fill(edges.T, -1 + chain.epsilon).fill_diagonal_(0), chain.c)

    def drive(self, x: Tensor) -> Tensor:
        self._check_width(x)
        return x @ self.weight.T.to(x.dtype) + self.bias.to(x.dtype)

    def extra_repr(self) -> str:
        return f"n={self.n}, trainable={self.weight.requires_grad}"
