"""The chain-structured threshold-linear network."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype
from torch_tln._utils.torch_compat import buffer_registry, in_transform
from torch_tln._utils.tracing import is_abstract, refuse_tracing, rowwise, uncompiled
from torch_tln._utils.validation import Data, as_tensor, positive_int
from torch_tln.dynamics import polytopes, settling, stepping
from torch_tln.dynamics.basins import known_attractor
from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.settling import Settled, Status
from torch_tln.dynamics.solver import Solver, SolverLike
from torch_tln.dynamics.tln import Network
from torch_tln.kernels.constants import RESTING


class CSTLN(Network):
    """A chain of n neurons with n - 1 attractors: attractor m has neurons m and m + 1 active.

    It holds no matrix, and one evaluation costs O(n). Its parameters are not trainable; for that,
    build `TLN(network.weight, network.bias, trainable=True)`.

    Args:
        n: The number of neurons.
        epsilon: Neighbours have the weight -1 + ε, with ε strictly between 0 and 1.
        delta: All other pairs have the weight -1 - δ, with δ above 0.
        c: The bias of every neuron, above 0.
        device: The device of `weight`, `bias`, `attractors` and `saddles`. It follows `.to()`.
        dtype: Their dtype, which also follows `.to()`. Half precision gives float32.

    Attributes:
        chain: The parameters as a `Chain`, with the constants that follow from them.

    Raises:
        ValueError: If a parameter is outside its range.

    Example:
        >>> from torch_tln import CSTLN
        >>> network = CSTLN(7)
        >>> network.settle(network.attractors(2) + 0.05).index
        tensor(2)
    """

    _like: Tensor

    def __init__(
        self,
        n: int,
        *,
        epsilon: float = 0.9,
        delta: float = 2.0,
        c: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.n = positive_int("n", n)
        self.chain = Chain(epsilon, delta, c)
        # This buffer holds no data. It follows `.to()`, and gives the closed forms their dtype.
        self.register_buffer("_like", torch.zeros((), device=device, dtype=dtype), persistent=False)

    def take_after(self, tensor: Tensor) -> None:
        """Follow a tensor's device and dtype in place of `.to()`. A memory calls this.

        Args:
            tensor: Any tensor of that device and dtype. It is not kept.
        """
        buffer_registry(self).pop("_like", None)
        self.__dict__["_like"] = tensor.new_zeros(())

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """W as a dense [n, n] matrix, built on request."""
        return self.chain.couple(torch.diag(torch.ones_like(self.bias)))

    @property
    def bias(self) -> Tensor:  # type: ignore[override]
        """θ as a vector [n], which is c everywhere."""
        return self._like.new_full((self.n,), self.chain.c, dtype=compute_dtype(self._like.dtype))

    @property
    def stable_step(self) -> float:
        """A step at which Euler's method is stable in every cell."""
        return min(0.05, 1 / ((1 + self.chain.delta) * self.n))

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
        return self.chain.couple(x) + self.chain.c

    def attractors(self, index: Data | int | None = None) -> Tensor:
        """Give the states of attractors in closed form (Lemma 1).

        Args:
            index: The attractors [...], from 0 to n - 2. By default all of them.

        Returns:
            States [..., n].

        Raises:
            ValueError: If an index is no integer in that range.
        """
        return self._place(index, (self.chain.rate,) * 2)

    def saddles(self, index: Data | int | None = None) -> Tensor:
        """Give the states of saddles in closed form (Lemma 2).

        Args:
            index: The saddles [...], from 0 to n - 3. Saddle m lies between the attractors m and
                m + 1. By default all of them.

        Returns:
            States [..., n].

        Raises:
            ValueError: If an index is no integer in that range.
        """
        return self._place(index, self.chain.saddle_rates)

    def in_polytope(self, x: Tensor, centre: Tensor | int) -> Tensor:
        """Test whether states lie in a neuron's invariant polytope (Theorem 2).

        Args:
            x: States [..., n].
            centre: The polytope's neuron, as one index or one per state [...].

        Returns:
            Boolean [...].

        Raises:
            ValueError: If the chain has no polytopes, or `centre` is no neuron.
        """
        self.chain.require_polytopes("in_polytope")
        neuron = indices("centre", centre, 0, self.n - 1, x.device)
        return (polytopes.slacks(self.chain, self.drive(x), neuron) >= 0).all(-1)

    @uncompiled
    def settle(self, start: Data, *, solver: SolverLike | None = None) -> Settled:
        """Find the attractor that each state flows to.

        The result is piecewise constant in the start, so it has no gradient.

        Args:
            start: States [..., n], which may have negative entries.
            solver: By default a state is followed only until its attractor is certain. With a
                `Solver`, a method's name or a dict, torchdiffeq integrates the whole batch to the
                solver's horizon instead.

        Returns:
            A `Settled`, with the final states, their attractors and their status.

        Raises:
            ValueError: If the last dimension is not n, a number is not finite, or n is 1.
            RuntimeError: If the solver fails.

        Example:
            >>> from torch_tln import CSTLN
            >>> CSTLN(4).settle([[1.0, 0.8, 0.0, 0.0], [0.0, 0.1, 0.9, 0.8]]).index
            tensor([0, 2])
        """
        if self.n < 2:
            raise ValueError("A chain of one neuron has no attractor to settle on; use n >= 2.")
        refuse_tracing()
        if in_transform():  # The batch goes in as a single row, and `vmap` may add more.
            whole = start if isinstance(start, Tensor) else self.checked(start)
            parts = rowwise(partial(self.settle, solver=solver), whole[None])
            return Settled(*(part[0] for part in parts))
        state = self.checked(start).detach()
        lead, state = state.shape[:-1], state.reshape(-1, self.n)
        if solver is None:
            outcomes, last = settling.integrate(
                self.chain, self.drive(stepping.clip_scale(self.chain, state))
            )
        else:
            times = [0, Solver.of(solver).horizon]
            last = self.drive(self.trajectory(state, times, solver=solver)[-1])
            outcomes = known_attractor(self.chain, last)
            resting = stepping.at_rest(self.chain, stepping.velocity(self.chain, last))
            outcomes = torch.where((outcomes < 0) & resting, RESTING, outcomes)
        index = outcomes.clamp(min=-1)
        status = torch.where(outcomes == RESTING, Status.SADDLE.value, Status.UNDECIDED.value)
        status = torch.where(outcomes >= 0, Status.ATTRACTOR.value, status)
        final = bumps(index, (self.chain.rate,) * 2, self.n, state.dtype)
        final = torch.where(outcomes[:, None] >= 0, final, last.relu())
        return Settled(final.reshape(*lead, self.n), index.reshape(lead), status.reshape(lead))

    def _place(self, index: Data | int | None, rates: tuple[float, ...]) -> Tensor:
        count, device = max(0, self.n - len(rates) + 1), self._like.device
        if index is None:
            first = torch.arange(count, device=device)
        else:
            first = indices("index", index, 0, count - 1, device)
        return bumps(first, rates, self.n, compute_dtype(self._like.dtype))

    def extra_repr(self) -> str:
        chain = self.chain
        return f"n={self.n}, epsilon={chain.epsilon}, delta={chain.delta}, c={chain.c}"


def bumps(first: Tensor, rates: tuple[float, ...], n: int, dtype: torch.dtype) -> Tensor:
    """States [..., n] that hold `rates` from neuron `first` [...] on, and zero elsewhere."""
    offset = torch.arange(n, device=first.device) - first[..., None]
    state = torch.zeros_like(offset, dtype=dtype)
    for position, rate in enumerate(rates):
        state = state.masked_fill(offset == position, rate)
    return state


def indices(name: str, index: Data | int, low: int, high: int, device: torch.device) -> Tensor:
    """`index` as a tensor of int64, checked to lie from `low` to `high`."""
    tensor = as_tensor(name, index)
    outside = not is_abstract(tensor) and ((tensor < low) | (tensor > high)).any()
    if tensor.is_floating_point() or outside:
        raise ValueError(f"{name} must hold integers from {low} to {high}.")
    return tensor.long().to(device)
