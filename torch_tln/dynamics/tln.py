"""The threshold-linear network dx/dt = -x + relu(W x + θ)."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import compute_dtype
from torch_tln._utils.validation import Data, as_tensor, positive, require_finite
from torch_tln.dynamics import equilibria
from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.solver import FIXED, Solver, SolverLike


class Network(nn.Module):
    """The base of `TLN` and `CSTLN`: a network that follows dx/dt = -x + relu(W x + θ).

    It is a vector field that torchdiffeq can integrate. A subclass gives the attributes and
    `drive`.

    Attributes:
        n: The number of neurons.
        weight: W, [n, n].
        bias: θ, [n].
    """

    n: int
    weight: Tensor
    bias: Tensor

    def drive(self, x: Tensor) -> Tensor:
        """Compute the drive y = W x + θ, the input that each neuron gets.

        Args:
            x: States [..., n].

        Returns:
            The drives [..., n].

        Raises:
            ValueError: If the last dimension is not n.
        """
        raise NotImplementedError

    @property
    def stable_step(self) -> float:
        """A step at which Euler's method is stable in every cell."""
        return min(0.05, 1 / (1 + self.weight.abs().sum(1).max().item()))

    def forward(self, t: Tensor | float, x: Tensor) -> Tensor:
        """Evaluate the vector field dx/dt = -x + relu(W x + θ).

        Args:
            t: The time, which is ignored.
            x: States [..., n].

        Returns:
            dx/dt, [..., n].
        """
        return self.drive(x).relu() - x

    def energy(self, x: Tensor) -> Tensor:
        """Compute the energy ½ xᵀ(I - W)x - θᵀx, which never rises while x ≥ 0 if W is symmetric.

        Args:
            x: States [..., n].

        Returns:
            The energies [...].
        """
        return (x * (x - self.drive(x) - self.drive(torch.zeros_like(x)))).sum(-1) / 2

    def cell(self, x: Tensor) -> Tensor:
        """Find the cell of each state, which is the region around it where the network is linear.

        Args:
            x: States [..., n].

        Returns:
            Boolean [..., n], true for the neurons whose drive is positive.
        """
        return self.drive(x) > 0

    def equilibria(self) -> equilibria.Equilibria:
        """List all equilibria with their stability, by trying all 2ⁿ sets of active neurons.

        Returns:
            The `Equilibria`.

        Raises:
            ValueError: If there are more than 16 neurons, or the equilibria need not be isolated.
        """
        if self.n > equilibria.MAX_NEURONS:
            raise ValueError(
                f"Listing equilibria tries 2^n supports, so n is limited to "
                f"{equilibria.MAX_NEURONS}, not {self.n}. Follow `trajectory` from chosen starts "
                "instead; a chain has `attractors` and `saddles` in closed form."
            )
        return equilibria.find_equilibria(self.weight, self.bias)

    def trajectory(self, start: Data, times: Data, *, solver: SolverLike | None = None) -> Tensor:
        """Integrate the network with torchdiffeq. The result is differentiable.

        Args:
            start: The states [..., n] at `times[0]`.
            times: Two or more increasing times [T].
            solver: A `Solver`, a method's name or a dict. The default is `Solver()`.

        Returns:
            The states [T, ..., n].

        Raises:
            ValueError: If a shape is wrong, a number is not finite, or the times do not increase.
            RuntimeError: If the solve fails or diverges.

        Example:
            >>> from torch_tln import TLN
            >>> path = TLN([[0, -2], [-2, 0]], 1).trajectory([0.6, 0.4], [0, 10, 20])
            >>> path.shape, path[-1].argmax().item()
            (torch.Size([3, 2]), 0)
        """
        state = self.checked(start)
        moments = as_tensor("times", times).to(state.dtype, copy=True).to(state.device)
        require_finite("The times", moments)
        if moments.ndim != 1 or len(moments) < 2 or not (moments.diff() > 0).all():
            raise ValueError(
                "times must be two or more increasing numbers; the first is the start."
            )
        solver, check = Solver.of(solver), _DivergenceCheck(self, state)
        field = check if solver.method in FIXED else self
        path = solver.solve(field, state, moments, stable_step=self.stable_step)
        if path.numel() and check.diverged(path.detach()):
            raise RuntimeError("The solve diverged. Use a smaller step_size or an adaptive method.")
        return path

    def checked(self, states: Data) -> Tensor:
        """Convert states to a tensor that this network can integrate.

        Args:
            states: States [..., n]. A floating-point tensor keeps its device.

        Returns:
            The states, in float32 or float64.

        Raises:
            ValueError: If the last dimension is not n, or a number is not finite.
        """
        state = as_tensor("states", states)
        if not isinstance(states, Tensor) or not state.is_floating_point():
            state = state.to(self.bias.dtype, copy=True).to(self.bias.device)
        self._check_width(state)
        require_finite("The states", state)
        return state.to(compute_dtype(state.dtype))

    def _check_width(self, x: Tensor) -> None:
        if x.ndim == 0 or x.shape[-1] != self.n:
            raise ValueError(
                f"A state has one entry per neuron, so its shape must end in {self.n}, "
                f"not be {tuple(x.shape)}."
            )


class _DivergenceCheck:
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
    """A threshold-linear network with any weights: dx/dt = -x + relu(W x + θ).

    Nothing makes it settle: it may oscillate or diverge.

    Args:
        weight: W, [n, n]. It is copied, and an array or tensor of floats keeps its dtype.
        bias: θ, [n] or one number.
        trainable: Whether both are parameters. Otherwise they are buffers.

    Raises:
        ValueError: If a shape is wrong or a number is not finite.

    Example:
        >>> from torch_tln import TLN
        >>> rivals = TLN([[0, -2], [-2, 0]], 1)
        >>> rivals.equilibria().stable.tolist()
        [True, True, False]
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
            copy = tensor.clone(memory_format=torch.contiguous_format)
            if trainable:
                self.register_parameter(name, nn.Parameter(copy))
            else:
                self.register_buffer(name, copy)

    @classmethod
    def from_graph(
        cls, adjacency: Any, *, epsilon: float = 0.25, delta: float = 0.5, theta: float = 1.0
    ) -> Self:
        """Build the combinatorial network of a directed graph.

        Wⱼᵢ = -1 + ε if there is an edge from i to j, -1 - δ if there is none, and Wᵢᵢ = 0.

        Args:
            adjacency: A dense or sparse array [n, n] whose entry [i, j] is positive for an edge
                from i to j, or a NetworkX graph, whose neurons are in the order of its nodes. The
                weights of edges are ignored.
            epsilon: ε, strictly between 0 and 1.
            delta: δ, above 0.
            theta: The bias of every neuron, above 0.

        Returns:
            The network. It has the default dtype, unless `adjacency` is a float64 tensor.

        Raises:
            ValueError: If the array is not square or has a negative entry, a node has an edge to
                itself, or a parameter is outside its range.

        Example:
            >>> from torch_tln import TLN
            >>> TLN.from_graph([[0, 1], [0, 0]]).weight.tolist()
            [[0.0, -1.5], [-0.75, 0.0]]
        """
        chain, edges = Chain(epsilon, delta, positive("theta", theta)), _as_edges(adjacency)
        dtype = torch.float64 if getattr(adjacency, "dtype", None) is torch.float64 else None
        weight = torch.full(edges.shape, -1 - chain.delta, dtype=dtype, device=edges.device)
        return cls(weight.masked_fill(edges.T, -1 + chain.epsilon).fill_diagonal_(0), chain.c)

    def drive(self, x: Tensor) -> Tensor:
        """Compute the drive y = W x + θ, the input that each neuron gets.

        Args:
            x: States [..., n].

        Returns:
            The drives [..., n].

        Raises:
            ValueError: If the last dimension is not n.
        """
        self._check_width(x)
        return x @ self.weight.T.to(x.dtype) + self.bias.to(x.dtype)

    def extra_repr(self) -> str:
        return f"n={self.n}, trainable={self.weight.requires_grad}"


def _as_edges(graph: Any) -> Tensor:
    """[n, n], true at [i, j] for an edge from i to j. An undirected edge goes both ways."""
    if hasattr(graph, "adj") and hasattr(graph, "nodes"):
        graph = [[target in graph.adj[source] for target in graph.nodes] for source in graph.nodes]
    matrix = as_tensor("adjacency", graph)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(
            f"adjacency must be a graph with at least one node, or a square array [n, n], not of "
            f"shape {tuple(matrix.shape)}. Turn a list of edges into one of those first."
        )
    if matrix.dtype != torch.bool and not (matrix.float() >= 0).all():
        raise ValueError(
            "adjacency must hold zeros, and positive numbers for edges. To give the weights "
            "themselves, use TLN(weight, bias)."
        )
    if matrix.diagonal().any():
        raise ValueError("The graph has an edge from a node to itself. Remove such loops.")
    return matrix != 0
